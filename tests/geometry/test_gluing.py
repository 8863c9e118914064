"""Interfaces are found from the shape, however it is numbered, placed and written down."""

import json

import numpy as np
import pytest
from shapes import (
    bent_box,
    block,
    box,
    mapped,
    orientations,
    refined,
    rotated,
    rotation,
    sector,
    shifted,
    shuffled,
    turned,
    twisted_ring,
)
from topologies import assert_closed, counts, joins, topology_of

from afieti_mpi import Geometry, InputError, Patch
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.measures import volume
from afieti_mpi.geometry.model import Records
from afieti_mpi.geometry.shapes import ball

CUBES = [block([0, 0, 0], [1, 1, 1]), block([1, 0, 0], [2, 1, 1])]
SHAPES = {
    "ball": (ball().patches, (18, 6, 1)),
    "bent box": (bent_box([3, 2, 2]).patches, (20, 32, 1)),
    "bent square": (bent_box([3, 3], degree=3).patches, (12, 12, 1)),
    "tube": ([sector(1, 2, 0, 360, 1)], (1, 4, 1)),
    "ring": ([sector(1, 2, 10, 370)], (1, 2, 1)),
    "half tubes": ([sector(1, 2, 0, 180, 1), sector(1, 2, 180, 360, 1)], (2, 8, 1)),
    "nested tubes": ([sector(r, r + 1, 0, 360, z) for r in (1, 2) for z in (1, -1)], (8, 8, 1)),
    "cylinder": ([sector(0, 1, a, a + 120, 2) for a in (0, 120, 240)], (3, 9, 1)),
    "one-patch cylinder": ([sector(0, 1, 0, 360, 2)], (1, 3, 1)),
}


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_orientation_with_unsymmetric_knots(dimension):
    pair = bent_box([2, 1, 1][:dimension]).patches
    first, second = (refined(patch, 2, [[0.3], [0.2, 0.45], [0.9]]) for patch in pair)
    for axes, flips in orientations(dimension):
        patches = [first, turned(second, (axes, flips))]
        topology = topology_of(patches)
        normal = axes.index(0)
        assert topology.interfaces.sides.tolist() == [[1, 2 * normal + flips[normal]]]
        sign = np.linalg.det(np.eye(dimension)[list(axes)]) * (-1) ** sum(flips)
        assert topology.handedness.tolist() == [1, sign]
        assert topology.patches == tuple(patch._nurbs for patch in patches)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e6), (1e-6, 1)])
def test_size_place_and_numbering_do_not_matter(name, scale, shift):
    patches, expected = SHAPES[name]
    geometry = Geometry(shuffled(patches, np.random.default_rng(1)))
    topology = topology_of(rotated(geometry, scale * rotation(geometry.dimension), shift).patches)
    assert counts(topology) == expected
    assert not topology.warnings


@pytest.mark.parametrize("name", SHAPES)
def test_six_digits_are_enough(name):
    rng = np.random.default_rng(2)
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"))
    patches, expected = SHAPES[name]
    geometry = Geometry(shuffled(patches, rng))
    written = []
    for patch in rotated(geometry, rotation(geometry.dimension), 0.7).patches:
        points = patch.control_points
        weights = rng.uniform(1, 3) * (1 if patch.weights is None else patch.weights)
        weights = np.broadcast_to(weights, points.shape[:-1])[..., None]
        points = rounded(points * weights) / rounded(weights)
        written.append(Patch(map(rounded, patch.knots), points, rounded(weights)[..., 0]))
    topology = topology_of(written)
    assert counts(topology) == expected
    assert not topology.warnings
    exact = sum(volume(patch._nurbs) for patch in patches)
    assert sum(map(volume, topology.patches)) == pytest.approx(exact, rel=3e-5)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("quarter_turns", [1, 2])
def test_a_ring_may_close_with_a_twist(count, quarter_turns):
    topology = topology_of(twisted_ring(count, quarter_turns))
    assert counts(topology) == (count, 4 * count, 1)
    assert topology.interfaces.flips.sum() == quarter_turns


def test_other_degrees_knots_ranges_and_weight_factors_make_the_same_face():
    first = refined(sector(1, 2, height=1), 2, [[], [0.3], [0.5]])
    second = refined(sector(2, 3, height=1), 3, [[0.5], [0.6], [0.1, 0.2]])
    second = Patch([7 * k - 1 for k in second.knots], second.control_points, 3 * second.weights)
    topology = topology_of([first, second])
    assert counts(topology) == (1, 10, 1)
    assert topology.patches == (first._nurbs, second._nurbs)


def test_weights_that_are_not_proportional_are_tied():
    # (1 + t)·(1 − t, t) gives the line x = t in degree 2, with the weight function 1 + t.
    points = [[[x, y] for y in (0, 1 / 3, 1)] for x in (1, 2)]
    odd = Patch([[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], points, [[1, 1.5, 2]] * 2)
    assert joins(topology_of([block([0, 0], [1, 1]), odd])) == (2, 0, 1, 1)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("sag", [0.004, 0.1, 0.3])
@pytest.mark.parametrize("degree", [2, 4])
def test_the_same_corners_do_not_make_an_interface(dimension, sag, degree):
    left, right = box([2, 1, 1][:dimension], [2, 1, 1][:dimension]).patches
    right = refined(right, degree)
    points = right.control_points.copy()
    points[:-1, *[degree // 2] * (dimension - 1), 0] += sag * np.linspace(3, 1, degree)
    assert counts(topology_of([left, Patch(right.knots, points)])) == (0, 4 * dimension, 2)


def test_a_slit_stays_open_unless_all_is_glued():
    records = Records("cut.txt", apart=frozenset({(0, 1), (1, 0)}), warnings=("an earlier one",))
    slit = topology_of(CUBES, _records=records)
    assert counts(slit) == (0, 12, 2)
    assert slit.warnings[0] == "an earlier one"
    assert slit.warnings[1].startswith("cut.txt: faces 0:u1 and 1:u0")
    assert 'glue = "all"' in slit.warnings[1]
    assert counts(topology_of(CUBES, _records=records, glue="all")) == (1, 10, 1)


@pytest.mark.parametrize(
    "records",
    [
        Records(apart=frozenset({(0, 1)})),
        Records(joined=(((1, 0), (0, 1)),), apart=frozenset({(0, 1), (1, 0)})),
    ],
)
def test_a_label_on_an_interface_is_no_slit(records):
    assert counts(topology_of(CUBES, _records=records)) == (1, 10, 1)


def test_a_record_across_a_gap_is_refused():
    records = Records("part.xml", joined=(((0, 1), (1, 0)),))
    patches = [CUBES[0], shifted(CUBES[1], [0.01, 0, 0])]
    with pytest.raises(InputError, match=r"^part.xml: .*0:u1 and 1:u0.*gap is 0.01,.*= 0.0078"):
        topology_of(patches, _records=records)
    assert counts(topology_of(patches, _records=records, tolerance=0.0078)) == (1, 10, 1)


def test_a_record_may_pair_collapsed_sides_but_not_one_with_a_whole_side():
    patches = [sector(0, 1), sector(0, 1, 90, 180)]
    assert counts(topology_of(patches, _records=Records(joined=(((0, 0), (1, 0)),)))) == (1, 4, 1)
    with pytest.raises(InputError, match="do not coincide"):
        topology_of(patches, _records=Records(joined=(((0, 0), (1, 1)),)))


def test_a_box_of_many_patches():
    geometry = box([1, 2, 3], [7, 6, 5])
    topology = find_topology(rotated(geometry, rotation(3)))
    assert counts(topology) == (6 * 6 * 5 + 7 * 5 * 5 + 7 * 6 * 4, 2 * (42 + 35 + 30), 1)
    assert all(patch.jacobian is not None for patch in topology.patches)


def test_mirrored_patches_are_left_handed():
    mirrored = [mapped(patch, lambda x: x * [-1, 1, 1]) for patch in ball().patches]
    assert topology_of(mirrored).handedness.tolist() == [-1] * 7


def test_the_corpus(data):
    for name, entry in json.loads((data / "corpus/expected.json").read_text()).items():
        if entry["outcome"] == "refuse":
            with pytest.raises(InputError, match=name):
                find_topology(Geometry.read(data / "corpus" / name))
            continue
        topology = find_topology(Geometry.read(data / "corpus" / name))
        assert_closed(topology)
        keys = "patches", "interfaces", "boundary_faces", "connected_parts"
        assert (len(topology.patches), *counts(topology)) == tuple(map(entry.get, keys)), name
        total = sum(map(volume, topology.patches))
        assert total == pytest.approx(entry["volume"], rel=5e-8), name
