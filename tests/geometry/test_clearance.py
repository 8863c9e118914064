"""A gap is judged against the thickness too, however the faces meet, and an overlap is named."""

import re

import meshes
import numpy as np
import pytest
from shapes import block, extruded, mapped, refined, rotated, rotation, sector, shuffled
from topologies import topology_of

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.model import Records

KINDS = ["whole", "junction", "tie", "on a block", "shells", "tied shells"]
every_pair = pytest.mark.parametrize(("kind", "d"), [(kind, d) for kind in KINDS for d in (2, 3)])


def sheets(kind, d, thickness, gap):
    """Two sheets about 1 long, the second of which lies on the first but for a gap."""
    low, high = gap, gap + thickness
    if kind.endswith("shells"):
        start, end = (0, 90) if kind == "shells" else (20, 75)
        flat = [sector(1 - thickness, 1), sector(1 + low, 1 + high, start, end)]
    else:
        upper = block([0, low], [1, high])
        if kind == "junction":
            upper = block([0.3, low], [1.4, high])
        if kind == "tie":
            upper = mapped(refined(upper, 2), lambda x: x + [0.4, 0] * x * (1 - x))
        flat = [block([0, -1 if kind == "on a block" else -thickness], [1, 0]), upper]
    return flat if d == 2 else [extruded(patch) for patch in flat]


def anywhere(patches, rng):
    """The patches in any order, orientation, position and unit of length."""
    geometry, scale = af.Geometry(shuffled(patches, rng)), 10 ** rng.uniform(-3, 3)
    turn = rotation(geometry.dimension, rng.integers(1000))
    return rotated(geometry, scale * turn, scale * rng.uniform(-2, 2)).patches, scale


def seeded(kind, d):
    return np.random.default_rng([KINDS.index(kind), d])


@every_pair
def test_a_gap_between_sheets_stays_open_until_the_advised_tolerance_is_set(kind, d):
    rng = seeded(kind, d)
    thickness = 10 ** rng.uniform(-3.3, -2.5)
    gap = thickness * 10 ** rng.uniform(-2.5, -1.5)
    patches, scale = anywhere(sheets(kind, d, thickness, gap), rng)
    topology = topology_of(patches)
    assert topology.parts.tolist() == [0, 1]
    (warning,) = topology.warnings
    found = re.search(r"a gap of (\S+), .* left open, and tolerance = (\S+) would", warning)
    assert float(found[1]) == pytest.approx(gap * scale, rel=0.01)
    assert topology_of(patches, tolerance=float(found[2])).parts.tolist() == [0, 0]


@every_pair
def test_an_overlap_of_sheets_is_glued_and_named(kind, d):
    rng = seeded(kind, d)
    thickness = 10 ** rng.uniform(-3.3, -2.5)
    depth = thickness * 10 ** rng.uniform(-2.5, -1.5)
    patches, scale = anywhere(sheets(kind, d, thickness, -depth), rng)
    topology = topology_of(patches)
    assert topology.parts.tolist() == [0, 0]
    (warning,) = topology.warnings
    assert "gap" not in warning
    found = re.search(r"an overlap of (\S+), .* interference", warning)
    assert float(found[1]) == pytest.approx(depth * scale, rel=0.01)


@every_pair
def test_sheets_that_touch_are_joined_despite_six_digits(kind, d):
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"))
    patches, _ = anywhere(sheets(kind, d, 1e-3, 0), seeded(kind, d))
    topology = topology_of([mapped(patch, rounded) for patch in patches])
    assert topology.parts.tolist() == [0, 0]


@pytest.mark.parametrize("kind", ["whole", "junction", "tie"])
def test_a_gap_that_opens_like_a_wedge_stays_open(kind):
    lower, upper = sheets(kind, 3, 2e-3, 0)
    upper = mapped(upper, lambda x: x + [0, 2e-4, 0] * x[..., :1])
    assert topology_of([lower, upper]).parts.tolist() == [0, 1]


@pytest.mark.parametrize("kind", ["whole", "tie"])
def test_an_interface_record_joins_sheets_across_a_gap_within_the_tolerance(kind):
    records = Records(joined=(((0, 3), (1, 2)),))
    topology = topology_of(sheets(kind, 2, 2e-3, 1e-4), _records=records)
    assert topology.parts.tolist() == [0, 0]
    assert re.search("a gap of 0.0001, .* closed and glued", topology.warnings[0])


def test_a_record_across_an_overlap_is_refused_by_that_name():
    patches = [block([0, 0], [1, 1]), block([0.99, 0], [2, 1])]
    with pytest.raises(af.InputError, match=r"the overlap is 0\.01,"):
        topology_of(patches, _records=Records(joined=(((0, 1), (1, 0)),)))


@pytest.mark.parametrize("kind", ["whole", "tie"])
@pytest.mark.parametrize("root", [[], [block([-0.01, -0.01], [0, 0.01])]])
def test_the_loaded_leaf_of_a_pair_bends_alone(kind, root):
    t = 2e-3
    problem = af.Problem(
        af.Geometry([*sheets(kind, 2, t, 1e-5), *root], plane="stress"),
        af.Mesh(degree=6, subdivisions=1),
        [af.Material(1e9, 0), *[af.Material(1e14, 0, patches=[2])] * len(root)],
        [af.Support(where=f"x == {-0.01 if root else 0}", displacement=[0, 0])],
        [af.Force([0, 1], faces=["1:u1"])],
    )
    tips = af.solve(problem).displacement([[1, t / 2], [1, -t / 2]])[:, 1]
    assert tips == pytest.approx([4 / (1e9 * t**3), 0], rel=0.01, abs=1e-4)


@pytest.mark.parametrize("kind", ["quad", "hexahedron"])
@pytest.mark.parametrize("rows", [1, 2])
def test_a_mesh_is_said_to_be_left_open_only_if_it_is(tmp_path, kind, rows):
    d = 2 if kind == "quad" else 3
    left = meshes.voxels(kind, np.ones([1] * d, int))
    right = meshes.voxels(
        kind, np.ones([1, rows, 1][:d], int), lambda x: x / [1, rows, 1][:d] + np.eye(d)[0]
    )
    cells = np.r_[left.cells, right.cells + len(left.points)]
    mesh = meshes.Mesh(kind, np.r_[left.points, right.points], cells, np.ones(len(cells), int))
    (tmp_path / "a.inp").write_text(meshes.inp(mesh))
    apart, glued = (
        find_topology(af.Geometry.read(tmp_path / "a.inp", glue=glue)) for glue in ("auto", "all")
    )
    assert apart.parts.tolist() == [0, 1]
    assert 'set glue = "all"' in apart.warnings[0]
    assert glued.parts.tolist() == [0, 0]
    assert not any("open" in warning or "glue =" in warning for warning in glued.warnings)
