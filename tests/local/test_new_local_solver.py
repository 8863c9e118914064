"""A local solver that the package does not know serves both methods."""

from functools import partial

import numpy as np
import pytest
from cases import METHODS, manufactured, report
from shapes import box

import afieti_mpi as af
from afieti_mpi.solvers.local.solver import LOCAL_SOLVERS


class DenseSolver:
    """The four maps as dense matrices, straight from their definitions."""

    def __init__(self, operator, shift):
        inside = np.zeros((operator.piece.law.components, *operator.piece.shape), dtype=bool)
        inside[:, *[slice(1, -1)] * (inside.ndim - 1)] = True
        inner, outer = inside.ravel(), ~inside.ravel()
        matrix = operator.assemble().toarray()
        extension = np.zeros_like(matrix)
        extension[np.ix_(inner, outer)] = -np.linalg.solve(
            matrix[np.ix_(inner, inner)], matrix[np.ix_(inner, outer)]
        )
        harmonic = np.diag(outer) + extension
        self.neumann = partial(np.matmul, np.linalg.inv(operator.assemble(shift).toarray()))
        self.schur = partial(np.matmul, harmonic.T @ matrix @ harmonic)
        self.extend = partial(np.matmul, extension)
        self.extend_transposed = partial(np.matmul, extension.T)
        self.closed = False

    def close(self):
        self.closed = True


@pytest.mark.parametrize("method", METHODS)
def test_one_factory_is_all_that_a_new_local_solver_needs(method, monkeypatch):
    made = []

    def factory(operator, shift):
        made.append(DenseSolver(operator, shift))
        return made[-1]

    field = {2: ["x**3 + y", "x * y**2"]}
    problem = manufactured(box([3, 2], [3, 2]), field, degree=3, subdivisions=4)
    exact = report(problem, method=method, local="exact")
    monkeypatch.setitem(LOCAL_SOLVERS, "geometric", partial(map, factory))
    solution = af.solve(problem, method=method)
    assert [solver.closed for solver in made] == [True]  # the six translates share it
    dense = solution.report()  # its estimate makes another, in the enriched space
    assert dense["error"]["l2"] < 1e-7
    assert abs(dense["iterations"] - exact["iterations"]) <= 1
    assert all(solver.closed for solver in made)
