"""All-Floating IETI: a saddle-point system for MINRES, in displacements w and multipliers χ.

    [ A     Bᵀ·P ] [w]   [ f − Bᵀλ₀ ]
    [ Pᵀ·B  0    ] [χ] = [ Pᵀ·c     ]

The constraints B·u = c enforce both the interfaces and the supports; `coarse_problem.py` defines
P and λ₀. The preconditioner is diag(P_u·A_σ⁻¹·P_u, P·B_D·S·B_Dᵀ·Pᵀ), where A_σ⁻¹ is each piece's
shifted Neumann solve, S its Schur complement, and P_u projects off its null space.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...base.arrays import Array
from ...mesh.local import LocalMesh
from ...operators.algebra import Operator
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import total
from ...parallel.petsc import Keeper, multiply, viewing
from ..method import Context, ScaledCase, TornState
from .saddle_point import SaddlePoint
from .unprojected import Unprojected

# The most coarse dofs on a cut through the body that `auto` factorises: a cube of 12³ pieces, or a
# square of 166². There its two solves per iteration cost as much as three cycles, even on one rank.
_LARGEST_CUT = 500
# Round-off gathers outside the projections' range as the residual falls. In a long run it would
# add a quarter to the iterations, so after this many the preconditioner projects its input again.
_TRUSTED_STEPS = 100


def afieti_method(
    keep: Keeper, context: Context, operator: Operator, approximation: TornOperator, dual: str
) -> SaddlePoint:
    """Return the form of AF-IETI that suits the coarse solver and the operator. Collective."""
    coarse = context.coarse
    if coarse == "auto":
        coarse = "multigrid" if _cut(context.comm, operator.mesh) > _LARGEST_CUT else "direct"
    floating = operator.floating and approximation.floating
    form = Afieti if coarse == "direct" and floating else Unprojected
    return form(keep, context, operator, approximation, dual, coarse)


def _cut(comm: MPI.Intracomm, mesh: LocalMesh) -> float:
    """Estimate the coarse dofs on a cut through the body, whose cube a factorisation costs.

    A solid of N pieces with S outer faces is about 2N/S pieces thick, and has N·√(2/S) on a cut.
    """
    pieces, (faces,) = mesh.summary.pieces, total(comm, [mesh.outer.sum()])
    across = pieces * np.sqrt(2 / faces) if mesh.dimension == 3 else np.sqrt(pieces)
    return float(across * mesh.null_modes(np.zeros((1, mesh.dimension))).shape[2])


class Afieti(SaddlePoint):
    """The `Method` of the paper. It needs an exact coarse solve, and A·R = 0."""

    system = "[A, B^T P; P^T B, 0]"

    def right_hand_side(self, case: ScaledCase) -> Array:
        multipliers = self.projection.equilibrating_multipliers(case.forces)
        forces = case.forces - multiply(self._jump, multipliers, transposed=True)
        self.context.guard(self.approximation.remove_null, forces)  # the coarse solve's round-off
        jumps = self._projected(self.projection.apply_transposed, self._constraint_values(case))
        return np.concatenate([forces, jumps])

    def state(self, case: ScaledCase, x: Array) -> TornState:
        (w, chi), values = self._parts(x), self._constraint_values(case)
        displacement = w + self.projection.closing_motion(multiply(self._jump, w) - values)
        multipliers = self._projected(self.projection.apply, chi)
        multipliers += self.projection.equilibrating_multipliers(case.forces)
        return self._state(case, displacement, multipliers)

    def unknowns(self, case: ScaledCase, displacement: Array) -> Array:
        w = displacement.copy()
        self.context.guard(self.approximation.remove_null, w)
        equilibrating = self.projection.equilibrating_multipliers(case.forces)
        return np.concatenate([w, self._holding_multipliers(case, w) - equilibrating])

    @contextmanager
    def shortcuts(self) -> Iterator[None]:
        """Skip two of an iteration's four coarse solves, if those are direct.

        In MINRES, the input of the matrix is made of the preconditioner's outputs, and conversely,
        so both are projected already.
        """
        if self.projection.solver.getType() != "preonly":
            yield
            return
        steps = count()

        def precondition(x: PETSc.Vec, y: PETSc.Vec) -> None:
            self.precondition(x, y, projected=next(steps) < _TRUSTED_STEPS)

        with (
            self._product.acting(partial(self._multiply, projected=True)),
            self._inverse.acting(precondition),
        ):
            yield

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec, projected: bool = False) -> None:
        (forces, jumps), (w, multipliers) = self._parts(x.array_r), self._parts(y.array_w)
        guard = self.context.guard
        if not projected:
            forces, jumps = forces.copy(), self._projected(self.projection.apply_transposed, jumps)
            guard(self.approximation.remove_null, forces)
        self._closing_forces(jumps, w, multipliers)  # w is free until the Neumann solves
        with viewing(self._dual_view, multipliers) as result:
            self.projection.apply(result)
        with event("neumann"):
            guard(self._local.neumann, forces, w)

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, projected: bool = False) -> None:
        (w, multipliers), out = self._parts(x.array_r), y.array_w
        if not projected:
            multipliers = self._projected(self.projection.apply, multipliers)
        self._constrained_product(w, multipliers, out)
        with viewing(self._dual_view, out[self._size :]) as result:
            self.projection.apply_transposed(result)

    def _projected(self, project: Callable[[PETSc.Vec], object], values: Array) -> Array:
        """Return a projected copy of this rank's multipliers or jumps."""
        values = values.copy()
        with viewing(self._dual_view, values) as view:
            project(view)
        return values
