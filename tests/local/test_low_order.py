"""The low-order solve, alone and in balancing."""

from dataclasses import replace

import numpy as np
import pytest
from cases import UNIT, hanging
from mpi4py import MPI
from shapes import bent_box, block, mapped, refined, sector

import afieti_mpi as af
from afieti_mpi.kernels.dispatch import low_order
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.solvers.local.low_order import suits

CLAMP = {"faces": ["0:u1"]}


def matrix_of(solve, size):
    columns = np.empty((size, size))
    for unit, column in zip(np.eye(size), columns, strict=True):
        solve(unit, column)
    return columns


def tangent_of(c, d):
    """Conduction, or elasticity with both of Lamé's constants 1."""
    one = np.eye(d)
    if c == 1:
        return one[None, :, None]
    return sum(np.einsum(f"{pair}->ikjl", one, one) for pair in ("ik,jl", "ij,kl", "il,kj"))


@pytest.mark.parametrize(("c", "d"), [(1, 2), (2, 2), (1, 3), (3, 3)])
def test_the_factor_of_one_element_inverts_its_shifted_matrix(c, d):
    """No entry is dropped there, and the matrix of a parallelepiped has a closed form."""
    rng = np.random.default_rng(d)
    jacobian, tangent = np.eye(d) + 0.3 * rng.normal(size=(d, d)), tangent_of(c, d)
    corners = np.indices((2,) * d).reshape(d, -1)
    values = np.where(corners[:, :, None] == corners[:, None], 1.816, 0.184) / 2
    slopes = [(2 * corners[k, :, None] - 1) * np.delete(values, k, 0).prod(0) for k in range(d)]
    gradients = np.einsum("km,kaq->maq", np.linalg.inv(jacobian), slopes)
    volume, size = abs(np.linalg.det(jacobian)), c * 2**d
    matrix = np.einsum("ikjl,kaq,lbq->iajb", tangent, gradients, gradients).reshape(size, size)
    matrix = (matrix + 0.7 * np.eye(size)) * volume / 2**d
    springs = rng.random((c, *[2] * d))
    diagonal = matrix.diagonal() * (1 + springs.ravel()) * 1.005
    np.fill_diagonal(matrix, diagonal)
    solve = low_order((jacobian @ corners).reshape(d, *[2] * d), tangent, springs, 0.7)
    assert matrix_of(solve, size) @ matrix == pytest.approx(np.eye(size), abs=1e-4)


@pytest.mark.parametrize("shape", [(5, 4), (2, 6), (4, 3, 5), (3, 2, 2)])
def test_the_solve_is_symmetric_and_definite_on_any_grid_and_at_any_scale(shape):
    rng, d = np.random.default_rng(0), len(shape)
    points = np.indices(shape) + 0.4 * rng.normal(size=(d, *shape))
    points[:, 0] = points[:, 0, :1]  # a collapsed side
    solve, size = low_order(points, tangent_of(d, d), 0 * points, 0.0), points.size
    matrix = matrix_of(solve, size)
    assert np.abs(matrix - matrix.T).max() < 1e-4 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix).min() > 0
    image = np.empty(size)
    solve(1e-200 * np.eye(size)[3], image)
    assert 1e200 * image == pytest.approx(matrix[3])


def test_a_grid_that_overflows_has_no_solve():
    points = np.full((2, 3, 3), np.nan)
    points[:, 1:] = 1e30 * np.indices((2, 3))
    assert low_order(points, np.full((2,) * 4, np.inf), np.zeros((2, 3, 3)), 0.0) is None


def wedge(d):
    """A sector of a disc or of a cylinder, whose side u0 is collapsed."""
    patch = sector(0, 1, 0, 90, 1) if d == 3 else sector(0, 1)
    return hanging([patch], clamp=CLAMP, degree=3, subdivisions=11 if d == 3 else 44)


def sheared():
    def shear(x):
        return x + 2.5 * x[..., ::-1] ** 2 * [1, 0]

    patch = mapped(refined(block([0, 0], [1, 0.8]), 2), shear)
    return hanging([patch], clamp=CLAMP, degree=3, subdivisions=44)


def test_it_is_chosen_for_collapsed_and_skewed_patches_alone():
    mild = hanging(bent_box([1, 1]), clamp=CLAMP, degree=3, subdivisions=44)
    slender = replace(wedge(2), mesh=af.Mesh(3, [300, 6]))
    problems = wedge(2), wedge(3), sheared(), mild, slender
    assert [suits(make_plan(p).piece(0)) for p in problems] == [True] * 3 + [False] * 2


@pytest.mark.parametrize("problem", [wedge(2), wedge(3), sheared()], ids=["2D", "3D", "sheared"])
def test_balancing_has_the_same_answer_in_far_fewer_iterations(problem, monkeypatch):
    ours = af.solve(problem, method="balancing").report()
    monkeypatch.setattr("afieti_mpi.solvers.balancing.preconditioner.suits", lambda _: False)
    separable = af.solve(problem, method="balancing").report()
    assert ours["strain_energy"] == pytest.approx(separable["strain_energy"], rel=1e-9)
    assert ours["iterations"] < 0.7 * separable["iterations"]


def test_it_serves_modes_in_any_units():
    light, steel = replace(UNIT, density=1.0), af.Material(young=2e11, poisson=0.3, density=8e3)
    first, second = (
        af.modes(replace(wedge(2), materials=[material], loads=[]), 3, method=method).frequencies
        for material, method in ((light, "direct"), (steel, "balancing"))
    )
    assert second == pytest.approx(5e3 * np.array(first), rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("d", [2, 3])
def test_the_overlapping_pieces_of_a_shared_patch_take_few_more_iterations(d):
    alone, shared = (
        af.solve(wedge(d), comm, method="balancing").report() for comm in (MPI.COMM_SELF, None)
    )
    assert shared["strain_energy"] == pytest.approx(alone["strain_energy"], rel=1e-9)
    assert shared["iterations"] <= 1.3 * alone["iterations"]
