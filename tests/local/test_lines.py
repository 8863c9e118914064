import tracemalloc

import numpy as np
import pytest
from cases import METHODS, manufactured, report
from local_maps import assert_inverts_a_kronecker_sum, random_kronecker_sum
from pieces import image
from shapes import box

from afieti_mpi.solvers.local.diagonalization import diagonalize
from afieti_mpi.solvers.local.kronecker_sum import Direction, KroneckerSum
from afieti_mpi.solvers.local.lines import LineSolver
from afieti_mpi.splines.basis import Basis


@pytest.mark.parametrize(
    ("shape", "components", "degree", "scaled"),
    [
        ((300, 2), 2, 1, True),
        ((7, 300), 1, 5, False),
        ((300, 3, 4), 1, 2, True),
        ((4, 300, 3), 3, 2, False),
        ((2, 3, 300), 3, 3, True),
    ],
)
def test_a_long_direction_is_solved_by_banded_matrices(shape, components, degree, scaled):
    assert_inverts_a_kronecker_sum(LineSolver, shape, components, scaled, degree)


@pytest.mark.parametrize("shift", [1e-14, 1e-6, 1e8])
def test_banded_neumann_solves_find_the_constant_whatever_the_shift(shift):
    matrix, _, mass = random_kronecker_sum((300, 4), 2)
    (solver,) = diagonalize(matrix, np.array([shift]), None)
    np.testing.assert_allclose(image(solver.neumann, shift * mass.sum(axis=1)), 1, rtol=1e-8)


def test_the_memory_of_a_long_piece_grows_like_its_dofs():
    def peak(length):
        tracemalloc.start()
        try:
            matrix = KroneckerSum(
                [Direction.uniform(Basis(2).subdivided(n, 1)) for n in (length, 2)],
                np.ones((1, 2, 2)),
                np.zeros(1),
            )
            list(diagonalize(matrix, np.ones(1), None))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4000) < 11 * peak(400)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("subdivisions", [[1, 320], [320, 1, 1]])
def test_both_methods_find_a_quadratic_field_on_long_knot_vectors(method, subdivisions):
    d = len(subdivisions)
    field = {d: ["x * y", "x**2 - y", "y * z"][:d]}
    patches = box([2, 1, 1][:d], [2, 1, 1][:d])
    problem = manufactured(patches, field, degree=2, subdivisions=subdivisions)
    assert report(problem, method=method)["error"]["l2"] < 1e-6
