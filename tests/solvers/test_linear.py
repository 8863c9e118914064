"""The linear solver takes any operator, and another for its preconditioner."""

import numpy as np
import pytest
from cases import ALL_METHODS, close, hanging, on_any_ranks, part_of
from shapes import sector

import afieti_mpi as af
from afieti_mpi.solvers.linear import RightHandSide

RING = [sector(1, 2, start, start + 45) for start in (0, 45)]


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("sigma", [-0.05, 3.0])  # the first makes the operator indefinite
def test_a_new_operator_keeps_the_ksp_and_may_keep_the_preconditioner(sigma, method, launch):
    problem = hanging(RING, [af.Material(1.0, 0.3, density=1.0)], subdivisions=3)
    with af.Solver(problem, method=method, rtol=1e-10) as solver:
        system, linear = part_of(solver).system, part_of(solver).solver
        ksp, points = linear.ksp, system.constraints.copies.points
        glued = points[:, :1] * np.cos(points)  # zero on the clamp
        field = system.constraints.copies.prolongation().times(glued.ravel())
        operator = 7 * (system.operator + sigma * system.set_up_mass())
        given = RightHandSide(operator.times(field), system.constraints.at_rest())
        for approximation in [system.operator, None] if sigma > 0 else [system.operator]:
            linear.set_operators(operator, approximation)
            answer = linear.solve(given)
            assert answer.outcome.converged
            assert not len(field) or close(answer.field, field, 1e-6)
            assert linear.ksp is ksp
