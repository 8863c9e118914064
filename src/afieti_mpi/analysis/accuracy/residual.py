"""The error of a solution, from its residual in the enriched space.

The residual is orthogonal to the mesh's own space. So its error is mostly local, and a few steps of
CG with the pieces' own solvers find it. Only a locked mesh has an error that is long and smooth,
and that takes a whole solve.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array
from ...constraints.space import Space
from ...discrete.system import System
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...mesh.planning.enrichment import MOST_FACTORED, MOST_LAYERED
from ...operators.algebra import Operator
from ...operators.torn import TornOperator
from ...parallel.comm import together
from ...parallel.petsc import Keeper, multiply
from ...parallel.shells import krylov_solver
from ...problem.settings import Settings
from ...results.frame import Equations
from ...solvers.balancing.preconditioner import LocalCorrection
from ...solvers.balancing.transfer import Transfer
from ...solvers.checks import piece_energies, piece_sums
from ...solvers.glued import GluedSpace
from ...solvers.linear import LinearSolver, RightHandSide, scaled_case
from ...solvers.method import Context, ScaledCase
from ...solvers.primal import Primal
from .blocks import PieceBlocks
from .smoothing import detail_energies

_PREFIX = "afieti_estimate_"
# The steps of CG, up to so many dofs. Three find most of a local error, but the thin layers of a
# small space need more.
_STEPS = {MOST_LAYERED: 12, 100_000: 6, inf: 3}
# While the last so many steps add this share of the energy, what they find depends on the pieces,
# and so on the ranks. In a small space they then go on, up to the last number.
_LAST_STEPS, _STILL_ADDING, _MOST_STEPS = 4, 0.01, 100
# The next degree leaves a part of a singularity, and those steps a part of the rest. So the error
# is this many times what they find, which leans high for a smooth solution.
_UNSEEN = 1.2
# A whole solve need not be accurate. Balancing gives way to a factor after so many steps.
_WHOLE, _PATIENCE = Settings(rtol=1e-4, max_iterations=1000), 400

# A right side, as a sum of some with their factors.
Terms: TypeAlias = Iterable[tuple[float, RightHandSide]]


class Residual:
    """The enriched problem, on which the error of each solve is found. All is collective."""

    def __init__(self, keep: Keeper, equations: Equations, rich: LocalMesh) -> None:
        comm, self._keep, self._equations = keep.comm, keep, equations
        self.dofs = rich.components * rich.summary.nodes
        self._blocks = PieceBlocks(comm, rich)
        self.system = system = System(keep, rich, equations.supports, equations.robin, free=True)
        with together(comm):
            self._transfer = Transfer(Space(comm, equations.mesh), system.space)
            torn = TornOperator(system.operator)
        glued = GluedSpace(Context(keep, system.constraints))
        self._method = Primal(keep, glued, system.operator, torn, LocalCorrection)
        steps = next(count for most, count in _STEPS.items() if self.dofs <= most)
        limit = _MOST_STEPS if self.dofs <= MOST_LAYERED else steps
        self._ksp = krylov_solver(keep, "cg", self._method.preconditioner, _PREFIX, 1e-2, limit)
        self._forces, self._step = keep.vectors(self._method.matrix)
        if limit > steps:
            self._ksp.addConvergenceTest(_settling_test(steps, self._forces, self._step))

    def prolonged(self, dofs: Sequence[Array]) -> Array:
        """Return a frame's field on the enriched torn dofs."""
        field = np.empty(self.system.space.size)
        self._transfer.prolong(np.concatenate([np.empty(0), *dofs], axis=None), field)
        return field

    def local_error(self, field: Array, terms: Terms) -> Array:
        """Return the short waves in the error of a field that has been solved for a right side."""
        system, method, constraints = self.system, self._method, self.system.constraints
        forces, values = np.zeros_like(field), np.zeros(len(constraints.dirichlet.rows[0]))
        for factor, given in terms:
            case = scaled_case(system.operator, constraints, given)
            field = field - factor * constraints.null_motion(given.prescribed)
            forces += factor * case.forces
            values += factor * case.values
        case = ScaledCase(forces, values)
        x = method.unknowns(case, field)
        self._forces.array_w[:] = method.right_hand_side(case) - multiply(method.matrix, x)
        self._ksp.solve(self._forces, self._step)
        method.context.guard.raise_together(system.space.comm)
        x = x + np.nan_to_num(self._step.array_r, nan=0.0, posinf=0.0, neginf=0.0)
        return np.asarray(_UNSEEN * (method.state(case, x).displacement - field))

    def set_up_solver(self) -> LinearSolver:
        """Return the solver that `whole_error` needs."""
        system, choice = self.system, self._equations.choice
        if system.space.dimension == 2 or self.dofs <= MOST_FACTORED:
            choice = replace(choice, method="direct", patience=None)
        else:
            choice = replace(choice, method="balancing", patience=_PATIENCE)
        solver = LinearSolver(
            self._keep, system.constraints, system.free_modes, choice, _WHOLE, _PREFIX
        )
        solver.set_operators(system.operator)
        return solver

    def whole_error(self, solver: LinearSolver, field: Array, terms: Terms) -> Array:
        """Return all of the error that the enriched space holds, up to a free rigid motion."""
        return sum((factor * solver.solve(given).field for factor, given in terms), -field)

    def energies(self, error: Array) -> list[Array]:
        """Divide each block's energy of an error among its elements and enriched directions."""
        system, own, pieces = self.system, self._equations.mesh.pieces, self.system.mesh.pieces
        wholes = system.operator.unit * piece_energies(self._method, error)
        with together(system.space.comm):
            if system.surface:
                springs = error * Operator.of(system.surface).times(error)
                wholes += np.abs(piece_sums(self._method.context, springs))
        targets = [
            tuple(None if a == b else a for a, b in zip(p.whole.bases, q.whole.bases, strict=True))
            for p, q in zip(own, pieces, strict=True)
        ]
        details = detail_energies(self._blocks, pieces, system.space.by_piece(error), targets)
        shares = [s + 1e-200 for s in map(_by_own_element, details, own, pieces)]
        wholes, sums = self._blocks.combined(np.array([wholes, [s.sum() for s in shares]]))
        return [whole * (s / all_of) for whole, s, all_of in zip(wholes, shares, sums, strict=True)]


def _settling_test(
    fewest: int, forces: PETSc.Vec, solution: PETSc.Vec
) -> Callable[[PETSc.KSP, int, float], Any]:
    """Return a test that stops CG, after the `fewest` steps, once its energy has settled."""
    energies: list[float] = []

    def test(_: PETSc.KSP, step: int, norm: float) -> Any:
        energies[step:] = [solution.dot(forces).real]
        if step >= fewest and energies[step - _LAST_STEPS] > (1 - _STILL_ADDING) * energies[step]:
            return PETSc.KSP.ConvergedReason.CONVERGED_ITS
        return PETSc.KSP.ConvergedReason.ITERATING

    return test


def _by_own_element(energies: Array, piece: Piece, enriched: Piece) -> Array:
    """Add the energies of the end layers to those of the elements that they lie in."""
    for axis, (own, rich) in enumerate(zip(piece.bases, enriched.bases, strict=True), start=1):
        if len(own.breaks) < len(rich.breaks):
            middles = rich.middles
            energies = np.add.reduceat(energies, np.searchsorted(middles, own.edges[:-1]), axis)
    return energies
