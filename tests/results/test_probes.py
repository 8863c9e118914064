"""Displacement and stress at physical points."""

import numpy as np
import pytest
from known_fields import SLOPES, block, frame_of, hooke, linear, mapped, ring, solution_of
from mpi4py import MPI

from afieti_mpi import InputError
from afieti_mpi.parallel.comm import is_on_every_rank
from afieti_mpi.problem.conditions import Probe
from afieti_mpi.results.sites.located import Sites

ROW = [block([k, 0], [k + 1, 1]) for k in range(4)]
STIFFER = [(1.0 + k, 2.0 + k) for k in range(4)]
everywhere = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["1", "n"]
)


def in_tube(count, seed):
    radius, angle, z = np.random.default_rng(seed).uniform([1, 0, 0], [3, 6.2, 1], (count, 3)).T
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


@everywhere
def test_each_rank_gets_the_values_at_its_points(comm):
    solution = solution_of([ring(1, 2, 1.0, 4), ring(2, 3, 1.0, 4)], comm=comm)
    for points in (in_tube(500, 0), in_tube(1, 0), in_tube(30 * comm.rank, comm.rank), []):
        expected = linear(np.reshape(points, (-1, 3)))
        displacement, stress = solution.displacement(points), solution.stress(points)
        assert displacement.shape == expected.shape
        assert stress.shape == (len(points), 3, 3)
        assert np.allclose(displacement, expected, rtol=0, atol=1e-11)
        assert np.allclose(stress, hooke(SLOPES), rtol=0, atol=1e-11)


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_only_plane_strain_has_stress_out_of_the_plane(plane):
    (stress,) = solution_of([ring(1, 2)], plane=plane).stress([[1, 1]])
    assert np.allclose(stress, hooke(SLOPES[:2, :2], plane=plane))
    assert (stress[2, 2] == 0) == (plane == "stress")


@everywhere
def test_on_an_interface_the_first_patch_wins(comm):
    def expected(*numbers):
        return [hooke(SLOPES[:2, :2], STIFFER[k]) for k in numbers]

    solution = solution_of(ROW, lame=STIFFER, comm=comm)
    points = [[1, 0.5], [2.000001, 0], [3, 1], [3.001, 1]]
    assert np.allclose(solution.stress(points), expected(0, 1, 2, 3))
    assert np.allclose(solution.displacement(points), linear(np.array(points)), 0, 1e-13)
    assert np.allclose(solution.stress([[1, 0.5], [2, 0]], patch=1), expected(1, 1))
    pieces = solution_of(ROW, lame=STIFFER, numbers=[1, 1, 1, 0], comm=comm)
    assert np.allclose(pieces.stress(points), expected(0, 1, 3, 3))


def test_a_point_in_a_thin_layer_takes_the_layers_stress():
    layers = [block([0, 0], [1, 1]), block([0, 1], [1, 1 + 2e-6])]
    stress = solution_of(layers, lame=STIFFER).stress([[0.5, 1 + 1e-6]])
    assert np.allclose(stress, hooke(SLOPES[:2, :2], STIFFER[1]))


def test_on_a_kink_the_lower_side_wins():
    solution = solution_of(ROW, lambda x: np.abs(x - 1 / 3) * [1, 0], subdivisions=3, continuity=0)
    stress = solution.stress([[1 / 3 + step, 0.5] for step in (-1e-15, 0, 1e-15, 1e-4)])
    assert np.allclose(stress, [hooke(np.diag([sign, 0.0])) for sign in (-1, -1, -1, 1)])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 100)])
def test_boundary_points_given_to_six_digits_are_inside(scale, shift):
    angles = np.linspace(0, np.pi / 2, 40)
    exact = np.column_stack([np.cos(angles), np.sin(angles)])
    exact = np.concatenate([exact, 1.5 * exact]) * scale + shift
    rounded = np.array([[float(f"{x:.6g}") for x in point] for point in exact])
    solution = solution_of([mapped(ring(1, 1.5), scale * np.eye(2), shift)])
    assert np.abs(solution.displacement(rounded) - linear(exact)).max() < 1e-5 * (scale + shift)
    with pytest.raises(InputError, match="outside the part"):
        solution.displacement([[0.99 * scale + shift, shift]])


def test_a_far_off_part_keeps_its_digits_and_its_outside():
    solution = solution_of([mapped(ring(1, 2), np.eye(2), 1e6)], lambda x: linear(x - 1e6))
    assert np.allclose(solution.stress([[1e6 + 1, 1e6 + 1]]), hooke(SLOPES[:2, :2]), atol=1e-7)
    with pytest.raises(InputError, match=r"\(1000000.5, 1000000.5\) is outside"):
        solution.stress([[1e6 + 0.5, 1e6 + 0.5]])


@everywhere
@pytest.mark.parametrize(
    ("points", "patch", "message"),
    [
        ([[1, 1], [5, 1]], None, r"points\[1\]: \(5, 1\) is outside the part.*x from 0 to 4"),
        ([[1e300, -1e300]], None, "outside the part"),
        ([[3, 1]], 0, "outside patch 0"),
        ([[1, 1]], 4, "patches run 0 to 3"),
        ([[1, 1]], 0.5, "patches run 0 to 3"),
        ([[1, np.nan]], None, "not finite"),
        ([[1, 1, 1]], None, r"shape \(n, 2\), not \(1, 3\)"),
        ([[1, 1], [1]], None, "array of real numbers"),
        ("here", None, "array of real numbers"),
    ],
)
def test_bad_points_on_one_rank_are_refused_on_all(comm, points, patch, message):
    solution = solution_of(ROW, comm=comm)
    for mine in ((points, patch), (points, patch) if comm.rank == comm.size - 1 else ([], None)):
        with pytest.raises(InputError, match=message) as caught:
            solution.stress(*mine)
        assert is_on_every_rank(caught.value)


@everywhere
def test_probes_are_checked_before_the_solve(comm):
    pieces = frame_of(solution_of([ring(1, 2)], comm=comm)).pieces
    probes = [Probe(f"a.toml: probe {k}", np.array([x, 0.0]), None) for k, x in ((1, 2), (2, 0.9))]
    Sites(comm, 2, pieces, probes[:1])
    with pytest.raises(InputError, match=r"^a.toml: probe 2: \(0.9, 0\) is outside"):
        Sites(comm, 2, pieces, probes)
