"""From physical points back to parameters."""

import numpy as np
import pytest
from known_fields import block, mapped, ring

from afieti_mpi.geometry.locate import Pointwise, locate
from afieti_mpi.geometry.model import Geometry
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs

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
    function = Pointwise(patch)
    points = function.offsets(parameters) + function.origin
    found, distances = locate(patch, points, 1e-6 * patch.diameter)
    round_off = 1e-11 * patch.diameter + 1e-15 * np.abs(points).max()
    assert distances.max() <= round_off
    assert np.abs(function.offsets(found) + function.origin - points).max() <= round_off


@pytest.mark.parametrize("name", PATCHES)
def test_points_in_and_on_a_patch_are_found(name):
    assert_finds_its_own_points(PATCHES[name], 1000)


@pytest.mark.parametrize(
    "name", ["gismo/spring.xml", "gismo/horseshoe.xml", "geopdes/geo_sphere.txt"]
)
def test_points_of_real_parts_are_found(data, name):
    for patch in Geometry.read(data / "corpus" / name).patches[:2]:
        assert_finds_its_own_points(patch._nurbs, 500)


def test_scattered_values_agree_with_the_grid():
    patch, grid = PATCHES["collapsed"], [np.array([0, 0.3, 0.5, 1])] * 3
    values, slopes = patch.jet(grid)
    parameters = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, 3)
    function = Pointwise(patch)
    assert np.allclose((function.offsets(parameters) + function.origin).T, values.reshape(3, -1))
    assert np.allclose(np.moveaxis(function.slopes(parameters), 0, -1), slopes.reshape(3, 3, -1))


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
    function = Pointwise(patch)
    points = function.offsets(parameters) + function.origin + [0, 0, 0.005]
    assert locate(patch, points, 0.01)[1] == pytest.approx(0.005, rel=0.01)
