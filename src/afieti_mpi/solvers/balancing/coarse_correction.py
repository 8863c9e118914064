"""The coarse correction of the balancing method: a solve in its coarse space."""

from petsc4py import PETSc

from ...base.arrays import Array
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.petsc import Keeper
from ..factorisations import coarse_solver, multigrid_solver
from .coarse_space import CoarseSpace


class CoarseCorrection:
    """C = T·Z_c·A_c⁻¹·Z_cᵀ·Tᵀ on torn vectors, for one operator. Every method is collective."""

    def __init__(self, keep: Keeper, space: CoarseSpace, operator: TornOperator) -> None:
        self._space, context = space, space.context
        prefix = f"{context.prefix}coarse_"
        with context.clock.phase("coarse_matrix"):
            matrix = space.matrix(operator)
        with context.clock.phase("coarse_factor"):
            if space.kind == "direct":
                self.solver: PETSc.KSP = coarse_solver(keep, matrix, prefix)
            else:
                self.solver = multigrid_solver(keep, matrix, prefix, space.null_modes())
        self._load, self._work = keep.vectors(space.prolongation)
        self._answer = keep(self._load.duplicate())

    def apply(self, forces: Array, out: Array) -> None:
        """Write C times the forces."""
        space, guard = self._space, self._space.context.guard
        with event("coarse"):
            guard(space.transfer.restrict, forces, self._work.array_w)
            space.prolongation.multTranspose(self._work, self._load)
            self.solver.solve(self._load, self._answer)
            space.prolongation.mult(self._answer, self._work)
            guard(space.transfer.prolong, self._work.array_r, out)
