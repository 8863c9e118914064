"""Cells, boxes that meet, and the way from physical points back to parameters."""

import numpy as np
import pytest
from known_fields import block, mapped, ring

from afieti_mpi import Geometry
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs
from afieti_mpi.splines.search import cut_cells, locate, meeting, straight_edges

SKEW = np.array([[1, 5, 0], [0, 1, 0], [0.3, 0, 0.01]])


def coil(turns=6, wire=0.04, pitch=0.05):
    """A square wire whose turns nearly touch."""
    along = Basis(3).subdivided(8 * turns, 2)
    angle, radius, lift = np.meshgrid(
        2 * np.pi * turns * along.greville, [1, 1 + wire], [0, wire], indexing="ij"
    )
    points = [radius * np.cos(angle), radius * np.sin(angle), pitch * angle / (2 * np.pi) + lift]
    return Nurbs((along, Basis(1), Basis(1)), np.array(points))


def lopsided():
    arc = ring(1, 2)
    return Nurbs(arc.bases, arc.coefficients, arc.weights * [1, 30, 900])


PATCHES = {
    "skewed": mapped(block([0, 0, 0], [1, 1, 1]), SKEW),
    "closed": ring(1, 2, quarters=4),
    "shell": ring(1, 1.0001, 50.0, quarters=3),
    "collapsed": ring(0, 1, 1.0, quarters=4),
    "far off": mapped(ring(1, 2, 1.0), np.eye(3), 1e6),
    "tiny": mapped(ring(1, 2, 1.0), 1e-9 * SKEW),
    "coil": coil(),
    "lopsided weights": lopsided(),
}


def assert_finds_its_own_points(patch, count):
    random = np.random.default_rng(1)
    parameters = np.clip(random.uniform(-0.1, 1.1, (count, len(patch.bases))), 0, 1)
    parameters[: count // 10] **= 8
    points = patch.at_points(parameters).values.T
    found, distances = locate(patch, points, 1e-6 * patch.diameter)
    round_off = 1e-11 * patch.diameter + 1e-15 * np.abs(points).max()
    assert distances.max() <= round_off
    assert np.abs(patch.at_points(found).values.T - points).max() <= round_off


@pytest.mark.parametrize("name", PATCHES)
def test_points_in_and_on_a_patch_are_found(name):
    assert_finds_its_own_points(PATCHES[name], 1000)


@pytest.mark.parametrize(
    "name", ["gismo/spring.xml", "gismo/horseshoe.xml", "geopdes/geo_sphere.txt"]
)
def test_points_of_real_parts_are_found(data, name):
    for patch in Geometry.read(data / "corpus" / name).patches[:2]:
        assert_finds_its_own_points(patch._nurbs, 500)


@pytest.mark.parametrize("name", PATCHES)
def test_the_boxes_of_cells_hold_them(name):
    patch = PATCHES[name]
    cells = cut_cells(patch, straight_edges(patch))
    assert np.diff(cells.ranges, axis=1).prod(axis=2).sum() == pytest.approx(1)
    parameters = cells.parameters(np.random.default_rng(0).random((20, len(patch.bases))))
    points = patch.at_points(parameters.reshape(-1, len(patch.bases))).values.T
    points = points.reshape(parameters.shape)
    assert ((cells.boxes[:, :1] <= points) & (points <= cells.boxes[:, 1:])).all()


def test_the_distance_outside_is_the_true_one():
    angles = np.linspace(0, 2 * np.pi, 50)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for radius in (1 - 1e-4, 2 + 1e-4):
        assert locate(PATCHES["closed"], radius * circle, 1e-3)[1] == pytest.approx(1e-4, rel=1e-3)
    assert (locate(PATCHES["closed"], 0.5 * circle, 1e-3)[1] > 0.49).all()
    skewed = mapped(block([0, 0], [1, 1]), SKEW[:2, :2])
    assert locate(skewed, np.array([[0.5, -1e-4]]), 2e-4)[1] == pytest.approx(1e-4, rel=1e-3)


def test_the_gap_between_the_turns_of_a_coil_is_outside():
    patch = PATCHES["coil"]
    parameters = np.column_stack([np.linspace(0.05, 0.75, 200), np.full(200, 0.5), np.ones(200)])
    points = patch.at_points(parameters).values.T + np.array([0, 0, 0.005])
    assert locate(patch, points, 0.01)[1] == pytest.approx(0.005, rel=0.01)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (5, 700), (300, 129), (1024, 513)])
def test_the_tree_finds_all_boxes_that_meet(m, n):
    rng = np.random.default_rng(m)
    first, second = (np.cumsum(rng.random((k, 2, 3)) ** [[1], [9]], axis=1) for k in (m, n))
    meet = (first[:, None, 0] <= second[:, 1]) & (second[:, 0] <= first[:, None, 1])
    found = np.stack(meeting(first, second), axis=1).tolist()
    assert sorted(found) == np.argwhere(meet.all(axis=2)).tolist()
