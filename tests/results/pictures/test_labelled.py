"""The picture of a geometry names what a problem file can refer to."""

from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from shapes import box

from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.topology import face_name
from afieti_mpi.results.pictures import labelled

ODD = ("_$x^$ <&> 梁", '"$1" \\frac')


def texts(tmp_path, monkeypatch, topology, boundaries=(), picked=()):
    monkeypatch.setattr(labelled, "QUADS", 1000)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        labelled.draw_geometry(topology, boundaries, picked, tmp_path / "part.svg")
    return [node.text for node in ElementTree.parse(tmp_path / "part.svg").iterfind(".//{*}text")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dimension", [2, 3])
def test_every_side_and_boundary_is_named(tmp_path, monkeypatch, dimension):
    topology = find_topology(box([30, 1, 1][:dimension], [2, 1, 1][:dimension]))
    boundaries = [(ODD[0], [(0, 0)]), ("far", [(1, 1)]), ("empty", [])]
    picked = [(ODD[1], np.zeros((1, dimension))), ("nothing", np.zeros((0, dimension)))]
    found = texts(tmp_path, monkeypatch, topology, boundaries, picked)
    assert {face_name(face) for face in np.argwhere(topology.outer)} <= set(found)
    assert found.count(ODD[0]) == found.count("far") == 2  # on the part, and in the legend
    assert ODD[1] in found


def test_many_patches_get_numbers_only(tmp_path, monkeypatch):
    found = texts(tmp_path, monkeypatch, find_topology(box([1, 1, 1], [4, 4, 4])))
    assert {"0", "21", "63"} & set(found) == {"0", "63"}  # 21 is inside
    assert "0:u0" not in found
