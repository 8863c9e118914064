"""Sections are swept exactly, geometries survive being written, and splines are taken over."""

from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import meshes
import numpy as np
import pytest
import samples
from cases import LINEAR, UNIT, both_methods, manufactured, report
from shapes import box

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.measures import face_measure, volume
from afieti_mpi.geometry.model import NamedId, boundaries_of, subdomains_of
from afieti_mpi.geometry.shapes import ball


def strip(start, width=1):
    """Two patches side by side, from x = start on, and 2 high."""
    flat = box([width, 2], [2, 1])
    patches = [af.Patch(p.knots, p.control_points + np.array([start, 0])) for p in flat.patches]
    return af.Geometry(patches, flat.boundaries, {"core": [0]}, plane="stress")


def sizes(geometry):
    patches = find_topology(geometry).patches
    areas = {
        name: sum(face_measure(patches[p], side)[0] for p, side in faces)
        for _, name, faces in boundaries_of(geometry)
    }
    return sum(map(volume, patches)), areas


@pytest.mark.parametrize("height", [3, -3])
def test_extrusion(height):
    solid = strip(1).extruded(height)
    total, areas = sizes(solid)
    assert total == pytest.approx(6)
    assert areas == pytest.approx({"x0": 6, "x1": 6, "y0": 3, "y1": 3, "bottom": 2, "top": 2})
    assert solid.subdomains == {"core": (0,)}
    assert solid.boundaries["top"] == ("0:w1", "1:w1")
    assert (solid.patches[0].control_points[:, :, -1, 2] == height).all()


def test_a_section_yields_the_names_of_the_new_faces():
    solid = replace(strip(1), boundaries={"top": ["0:v1"]}).extruded(3)
    assert sizes(solid)[1] == pytest.approx({"section top": 1.5, "bottom": 2, "top": 2})
    assert "section top" in find_topology(solid).warnings[0]


@pytest.mark.parametrize("start", [0, 1, -1])
@pytest.mark.parametrize("degrees", [30, -100, 270, 360])
def test_revolution_follows_pappus(start, degrees):
    total, areas = sizes(strip(start).revolved(degrees))
    angle = np.radians(abs(degrees))
    assert total == pytest.approx(2 * angle * abs(start + 0.5), rel=1e-9)
    assert areas["x1"] == pytest.approx(2 * angle * (start + 1), rel=1e-9)
    assert areas.get("end", 0) == pytest.approx(2 * (degrees != 360))


def test_a_positive_turn_is_right_handed():
    assert strip(1).revolved(90).patches[0].control_points[0, 0, -1].tolist() == [0, 0, -1]


@both_methods
def test_a_revolved_rectangle_gives_lames_solution(method):
    supports = [af.Support(boundary=["y0", "y1"], y=0)]
    supports += [af.Support(where="z == 0", z=0), af.Support(where="x == 0", x=0)]
    mesh = af.Mesh(degree=3, subdivisions=[3, 1, 3])
    problem = af.Problem(
        strip(1).revolved(360), mesh, [UNIT], supports, [af.Pressure(1, boundary="x0")]
    )
    radii, direction = np.array([[1.0], [1.3], [2.0]]), np.array([0.6, 0, 0.8])
    expected = 1.3 / 3 * (0.4 * radii + 4 / radii) * direction
    found = af.solve(problem, method=method).displacement(radii * direction + [0, 1, 0])
    assert np.abs(found - expected).max() < 1e-4 * expected.max()


def test_a_section_on_the_axis_reproduces_a_linear_field():
    problem = manufactured(strip(0).revolved(360), LINEAR, degree=3, subdivisions=[1, 1, 4])
    assert report(problem, rtol=1e-10)["error"]["relative_h1"] < 1e-5


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (lambda: strip(-0.3).revolved(90), "crosses the y axis"),
        (lambda: strip(1).revolved(400), "more than a whole turn"),
        (lambda: strip(1).extruded(0), "no volume"),
        (lambda: strip(1).extruded("2"), "extrude"),
        (lambda: ball().extruded(1), "for a 2D geometry"),
        (lambda: ball().write("ball.stl"), "G.Smo .xml or GeoPDEs .txt"),
        (lambda: af.Geometry.of([1]), "spline 0: 1 is not a spline"),
    ],
)
def test_refusals(sweep, message):
    with pytest.raises(af.InputError, match=message):
        sweep()


@pytest.mark.parametrize("name", ["a.xml", "a.txt"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_writing_keeps_the_shape_the_ids_and_the_names(tmp_path, name, dimension):
    boundaries = {9: ["0:u0"], NamedId(1, 'a <b> & "é" # 3'): ["0:v0", "0:v1"], "12": ["0:u1"]}
    part = samples.pair(dimension, samples.orientations(dimension)[-2])[0]
    part = af.Geometry(part.patches, boundaries, {0: [1], "all of it": [0, 1]})
    part.write(tmp_path / name)
    back = af.Geometry.read(tmp_path / name)
    samples.assert_same_shape(part, back)
    assert (boundaries_of(back), subdomains_of(back)) == (boundaries_of(part), subdomains_of(part))
    assert len(find_topology(back).interfaces) == 1
    assert not find_topology(back).warnings


@pytest.mark.parametrize("dimension", [2, 3])
def test_gotools_files(tmp_path, dimension):
    part = samples.pair(dimension)[0]
    (path := tmp_path / "a.g2").write_text(text := meshes.g2(part))
    samples.assert_same_shape(part, af.Geometry.read(path))
    path.write_text(text + "210 1 0 0\n")
    with pytest.raises(af.InputError, match="patch 2: its class 210 is a trimmed surface"):
        af.Geometry.read(path)


@pytest.mark.parametrize("dimension", [2, 3])
def test_splines_by_their_attributes(dimension):
    part, splinepy, geomdl = samples.pair(dimension)[0], [], []
    for patch in part.patches:
        knots, degrees = [*patch.knots], [basis.degree for basis in patch._bases]
        nets = patch.control_points, patch.weights[..., None]
        points, weights = (net.reshape(-1, net.shape[-1], order="F") for net in nets)
        splinepy.append(
            SimpleNamespace(
                degrees=degrees, knot_vectors=knots, control_points=points, weights=weights
            )
        )
        points, weights = (n.swapaxes(0, 1).reshape(-1, n.shape[-1], order="F") for n in nets)
        geomdl.append(
            SimpleNamespace(degree=degrees, knotvector=knots, ctrlpts=points, weights=weights)
        )
    samples.assert_same_shape(part, af.Geometry.of(geomdl))
    interfaces = np.full((2, 2 * dimension), -1)
    interfaces[1, 2] = -4
    joined = af.Geometry.of(SimpleNamespace(patches=splinepy, interfaces=interfaces))
    samples.assert_same_shape(part, joined)
    assert joined.boundaries[4] == ("1:v0",)
    assert len(af.Geometry.of(splinepy[0]).patches) == 1
    geomdl[1].trims = (object(),)
    with pytest.raises(af.InputError, match="spline 1: it is trimmed"):
        af.Geometry.of(geomdl)


def test_gismo_gets_each_face_once_in_its_smallest_boundary(tmp_path):
    boundaries = {"all": ["0:u0", "0:v0", "0:u1"], "end": ["0:u0"], "same": ["0:u0"]}
    af.Geometry(strip(1).patches, boundaries).write(tmp_path / "a.xml")
    records = ElementTree.parse(tmp_path / "a.xml").iterfind("MultiPatch/boundary[@name]")
    listed = {record.get("name"): " ".join(record.text.split()) for record in records}
    assert listed == {"all": "0 3 0 2", "end": "0 1", "same": ""}
    read = boundaries_of(af.Geometry.read(tmp_path / "a.xml"))
    assert [sorted(side for _, side in faces) for *_, faces in read] == [[0, 1, 2], [0], [0]]
