"""The coarse correction of the balancing method: a solve in its coarse space."""

from petsc4py import PETSc

from ...base.arrays import Array
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.options import given_options
from ...parallel.petsc import Keeper
from ..factorisations import coarse_solver, multigrid_solver, nested_solver
from .coarse_space import CoarseSpace

# PETSc's options that suit a cycle through the levels. Any other is meant for another solver.
_OF_THE_CYCLE = ("ksp_", "mg_", "pc_mg_")


class CoarseCorrection:
    """C = T·Z_c·A_c⁻¹·Z_cᵀ·Tᵀ on torn vectors, for one operator. Every method is collective.

    Attributes:
        kind: What stands for A_c⁻¹: "direct" or "multigrid".
    """

    def __init__(self, keep: Keeper, space: CoarseSpace, operator: TornOperator) -> None:
        self._space, context = space, space.context
        prefix = f"{context.prefix}coarse_"
        solver, is_asked = space.layout.mesh.summary.solver, context.coarse == "multigrid"
        given = [name.removeprefix(prefix) for name in given_options(prefix)]
        if solver != "algebraic" and not all(name.startswith(_OF_THE_CYCLE) for name in given):
            solver = "algebraic" if is_asked else "direct"
        self.kind = "multigrid" if is_asked or solver != "direct" else "direct"
        with context.clock.phase("coarse_matrix"):
            matrix = space.matrix(operator)
        with context.clock.phase("coarse_factor"):
            if solver == "direct":
                self.solver: PETSc.KSP = coarse_solver(keep, matrix, prefix, is_repeated=False)
            elif solver == "splines":
                self.solver = nested_solver(keep, matrix, space.refinements, prefix)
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
