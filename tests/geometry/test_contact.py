"""Patches that touch over an area are joined or refused. Lines and points join nothing."""

import numpy as np
import pytest
from shapes import (
    block,
    box,
    extruded,
    mapped,
    refined,
    rotated,
    rotation,
    sector,
    shifted,
    shuffled,
)
from topologies import counts, joins, topology_of

from afieti_mpi import Geometry, InputError, Patch
from afieti_mpi.geometry.shapes import ball

SQUARE = block([0, 0], [1, 1])
CUBE = block([0, 0, 0], [1, 1, 1])
LINE = [0, 0, 1, 1]


def spun(patch, degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.eye(len(patch.knots))
    matrix[:2, :2] = [[c, s], [-s, c]]
    return mapped(patch, lambda x: x @ matrix)


def strip(bottom, top=2.0):
    """A patch of degree 1 above a polygon."""
    return Patch(
        [[0, *range(len(bottom)), len(bottom) - 1], LINE], [[p, (p[0], top)] for p in bottom]
    )


def versions(patches):
    """The patches as they are, and drawn out if plane; then renumbered, turned and far away."""
    for group in (
        [patches, list(map(extruded, patches))] if len(patches[0].knots) == 2 else [patches]
    ):
        yield group
        for seed, scale, shift in ((0, 1e-6, 0), (1, 1, 1e6)):
            geometry = Geometry(shuffled(group, np.random.default_rng(seed)))
            yield rotated(geometry, scale * rotation(geometry.dimension, seed), shift).patches


PARTIAL = {
    "half": [SQUARE, block([1, 0], [2, 0.5])],
    "T-junction": [SQUARE, block([1, 0], [2, 0.5]), block([1, 0.5], [2, 1])],
    "offset": [SQUARE, block([1, 0.4], [2, 1.4])],
    "barely offset": [SQUARE, block([1, 0.003], [2, 1.003])],
    "barely touching": [SQUARE, block([1, 0.995], [2, 2])],
    "within the tolerance": [SQUARE, block([1.0001, 0.4], [2, 1.4])],
    "small on large": [SQUARE, block([1, 0.3], [1.001, 0.301])],
    "thin on thick": [SQUARE, block([1, 0.3], [2, 0.3001])],
    "corners": [CUBE, block([1, 0.99, 0.99], [2, 2, 2])],
    "crossed bars": [block([-70, 0, 0], [30, 1, 1]), block([0, -22, 1], [1, 78, 2])],
    "arcs": [sector(1, 2), sector(2, 3, 80, 170)],
    "ring and arc": [sector(1, 2, 0, 360), sector(2, 3, 200, 215)],
    "rings, seams apart": [sector(1, 2, 0, 360), sector(2, 3, 33, 393)],
    "half open": [SQUARE, strip([(0, 1), (0.5, 1), (1, 1.2)])],
    "small foot": [SQUARE, strip([(0, 1.1), (0.4, 1), (0.45, 1), (1, 1.1)])],
}
# The blocks, interfaces and ties of those that do not have 4, 3 and 0.
JOINS = {
    "half": (3, 2, 0),
    "T-junction": (4, 4, 0),
    "corners": (8, 9, 0),
    "crossed bars": (6, 5, 0),
    "arcs": (4, 2, 1),
    "ring and arc": (4, 3, 1),
    "rings, seams apart": (2, 2, 1),
    "small foot": (6, 5, 0),
}
OVERLAPPING = {
    "twice": [SQUARE, SQUARE],
    "three on a face": [SQUARE, block([1, 0], [2, 1]), block([1, 0], [3, 1])],
    "nearly three on a face": [SQUARE, block([1, 0], [2, 1]), block([1.0001, 0], [3, 1])],
    "half": [SQUARE, block([0.5, 0], [1.5, 1])],
    "slightly": [SQUARE, block([0.97, 0], [2, 1])],
    "corner": [SQUARE, block([0.99, 0.99], [2, 2])],
    "inside": [SQUARE, block([0.2, 0.2], [0.3, 0.3])],
    "deep inside": [*box([3, 3], [3, 3]).patches, block([1.2, 1.2], [1.3, 1.3])],
    "crossed bars": [block([-70, 0], [30, 1]), block([0, -22], [1, 78])],
    "tip": [SQUARE, shifted(spun(SQUARE, -45), [0.99, 0.3])],
    "arcs": [sector(1, 2), sector(1, 2, 85, 170)],
    "cap": [block([-2, 1.99], [3, 3]), sector(1, 2, 20, 110)],
    "itself": [sector(1, 2, 0, 380)],
    "glued at the other end": [sector(1, 2, 0, 180), sector(1, 2, 180, 370)],
}
TOUCHING = {
    "corner": [SQUARE, block([1, 1], [2, 2])],
    "corner, roughly": [SQUARE, block([0.9999, 0.9999], [2, 2])],
    "point": [CUBE, block([1, 1, 1], [2, 2, 2])],
    "part of an edge": [CUBE, block([1, 1, 0.3], [2, 2, 1.7])],
    "tip on a face": [SQUARE, shifted(spun(SQUARE, -45), [1, 0.3])],
    "tangent": [block([-2, 2], [3, 3]), sector(1, 2, 20, 110)],
    "tangent at a knot": [block([-2, 2], [3, 3]), sector(1, 2, 0, 180)],
    "cusp": [block([0, 2], [2, 3]), sector(1, 2)],
    "two rollers": [sector(1, 2, -30, 40), shifted(sector(0.5, 1, 130, 220), [3, 0])],
    "pin in a wider hole": [sector(2, 3, -45, 45), shifted(sector(0, 1.5, -40, 50), [0.5, 0])],
    "wire": [
        block([0, 0, 0], [1, 1, -1]),
        mapped(
            sector(0, 1e-3, -60, 30, 1), lambda x: x[..., [1, 2, 0]] * [1, 1, -1] + [0.4, 0, 1e-3]
        ),
    ],
    "ball on a plate": [*ball().patches, block([-1, -2, 1], [2, 1, 2])],
    "narrow notch": [sector(0, 1, 0, 90), sector(0, 1.5, 95, 180)],
}


@pytest.mark.parametrize("name", PARTIAL)
def test_contact_over_part_of_a_face_is_joined(name):
    for patches in versions(PARTIAL[name]):
        assert joins(topology_of(patches)) == (*JOINS.get(name, (4, 3, 0)), 1)


def test_faces_that_overlap_askew_are_refused():
    for patches in versions([CUBE, shifted(spun(CUBE, 37), [0.9, 0.8, 1])]):
        with pytest.raises(InputError, match=r"patches 0 and 1 touch at .* covers only part"):
            topology_of(patches)


@pytest.mark.parametrize("name", OVERLAPPING)
def test_overlaps_are_refused(name):
    for patches in versions(OVERLAPPING[name]):
        with pytest.raises(InputError, match=r"patches \d and \d overlap|patch 0 overlaps itself"):
            topology_of(patches)


@pytest.mark.parametrize("name", TOUCHING)
def test_contact_in_a_line_or_a_point_joins_nothing(name):
    for patches in versions(TOUCHING[name]):
        assert counts(topology_of(patches))[2] == 2


@pytest.mark.parametrize("factor", [1.02, 1.2, 3])
@pytest.mark.parametrize("pair", [(SQUARE, block([1, 0], [2, 1])), (sector(1, 2), sector(2, 3))])
def test_other_parametrisations_are_tied(pair, factor):
    # Weights times a geometric series leave a Bézier curve in its place.
    second = refined(pair[1], 2)
    weights = np.ones((3, 3)) if second.weights is None else second.weights
    second = Patch(second.knots, second.control_points, weights * factor ** np.arange(3))
    for patches in versions([pair[0], second]):
        topology = topology_of(patches)
        assert joins(topology) == (2, 0, 1, 1)
        assert not topology.warnings


def test_a_hanging_face_is_found_among_many():
    patches = list(box([6, 6, 6], [6, 6, 6]).patches)
    patches[86:87] = block([2, 2, 2], [2.5, 3, 3]), block([2.5, 2, 2], [3, 3, 3])
    topology = topology_of(patches)
    assert joins(topology) == (7 * 36, 6 * 36 + 2 * 7 * 30, 0, 1)
    assert topology.outer.sum() == 6 * 36
