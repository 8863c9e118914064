"""The local solvers know a law only through the operator."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pytest
from local_maps import assert_solves
from pieces import make_operator, matrix_of, mismatch, piece_of, textbook, with_law
from scipy.linalg import eigvalsh
from scipy.sparse import csr_array, kron

from afieti_mpi.solvers.local.solver import LOCAL_SOLVERS


@dataclass(frozen=True)
class Conductor:
    """Heat conduction that is orthotropic, and grows exponentially along x at the given rate."""

    rate: float
    components = 1

    @property
    def uniform(self):
        return self.rate == 0

    def tangent(self, points, jacobians=None):
        d = points.shape[1]
        conductivity = np.diag([1.0, 5.0, 0.2][:d]).reshape(1, d, 1, d)
        return np.multiply.outer(np.exp(self.rate * points[:, 0]), conductivity)

    def null_modes(self, points):
        return np.ones((len(points), 1, 1))


def piece_mass(piece, density):
    """Return the mass matrix of a box whose density depends on x alone."""
    factors = []
    for axis, (basis, rule) in enumerate(zip(piece.bases, make_operator(piece).rules, strict=True)):
        weights = rule.weights * piece.geometry.jacobian[axis, axis]
        if axis == 0:
            weights = weights * density(piece.centre[0] + rule.points - 0.5)  # the box is 1 long
        values = basis.table(rule.points)[0]
        factors.append(csr_array((values.T * weights) @ values))
    return reduce(kron, factors)


@pytest.mark.parametrize(
    ("rate", "elements"), [(1.5, (3, 5)), (0, (2, 3, 2)), (1.5, (2, 3, 2)), (0, (2, 300))]
)
def test_geometric_is_exact_for_a_separable_conductor_in_a_box(rate, elements):
    piece = replace(piece_of("box", 2, elements), law=Conductor(rate))
    operator = make_operator(piece)
    stiffness = operator.assemble()
    # The shift's mass is graded like the conductivity, by a factor that is 1 at the centre.
    mass = piece_mass(piece, lambda x: np.exp(rate * (x - piece.centre[0])))
    with closing(next(LOCAL_SOLVERS["geometric"]([operator], [2.0]))) as solver:
        assert_solves(solver, piece.shape, stiffness, stiffness + 2 * mass)


@pytest.mark.parametrize(("physics", "uniform"), [("heat", False), ("solid", True)])
@pytest.mark.parametrize("elements", [(3, 4), (2, 1, 2)])
def test_each_solver_is_positive_definite_and_the_exact_one_is_exact(physics, uniform, elements):
    piece = with_law(piece_of("rational", 2, elements), physics, uniform)
    stiffness, mass = textbook(piece)
    operator, shifted = make_operator(piece), stiffness + 2 * mass
    with closing(next(LOCAL_SOLVERS["exact"]([operator], [2.0]))) as solver:
        assert_solves(solver, piece.shape, stiffness, shifted)
    for name in ("geometric", "parametric"):
        with closing(next(LOCAL_SOLVERS[name]([operator], [2.0]))) as solver:
            inverse = matrix_of(solver.neumann, len(mass))
        assert mismatch(inverse, inverse.T) < 1e-11
        assert eigvalsh(inverse)[0] > 0
