"""AF-IETI with the projections moved from the matrix into the preconditioner.

    [ A  Bᵀ ] [u]   [ f ]
    [ B  0  ] [λ] = [ c ]

The answer then does not depend on the coarse solve C, so one multigrid cycle will do, and A need
not have a null space. With the P of `coarse_problem.py`, the preconditioner's two blocks are

    for u:  P_u·A_σ⁻¹·P_u + R·C·Rᵀ/ε
    for λ:  P·B_D·S·B_Dᵀ·Pᵀ + ε·Q·G·C·Gᵀ·Q

With an exact C and a small ε, the rigid motions and the multipliers Q·G·α that balance them have
the eigenvalues ±1, and the others are those of the projected form. Where springs or mass
resist the motions R, C inverts GᵀQG + RᵀAR/ε.
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ...base.arrays import Array
from ...kernels.dispatch import Map
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import together, total
from ...parallel.petsc import multiply, viewing
from ...parallel.rows import Rows
from ..method import ScaledCase, TornState
from .coarse_problem import Projection
from .rigid_motions import NullBasis
from .saddle_point import SaddlePoint

# ε is this times the ratio of B_D·S·B_Dᵀ to Q on the jumps of rigid pieces. A smaller ε suits an
# exact C, and a larger one covers what a cycle leaves; 0.25 to 0.5 differ by 5% in iterations.
_BALANCE = 0.4
# The neighbours hold a piece by about this share of ε·D. Ten times more or less adds a tenth to the
# iterations.
_HELD_SHARE = 0.3
_NOTHING = 1e-10  # a smaller ratio is round-off


class Unprojected(SaddlePoint):
    """The `Method` for an inexact coarse solve, or for pieces that have no null space."""

    system = "[A, B^T; B, 0]"

    def right_hand_side(self, case: ScaledCase) -> Array:
        return np.concatenate([case.forces, self._constraint_values(case)])

    def state(self, case: ScaledCase, x: Array) -> TornState:
        return self._state(case, *self._parts(x))

    def unknowns(self, case: ScaledCase, displacement: Array) -> Array:
        return np.concatenate([displacement, self._holding_multipliers(case, displacement)])

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (forces, jumps), (u, multipliers) = self._parts(x.array_r), self._parts(y.array_w)
        guard, projection = self.context.guard, self.projection
        multipliers[:] = jumps
        with viewing(self._dual_view, multipliers) as view:
            motions = projection.apply_transposed(view)
        self._closing_forces(multipliers, u, multipliers)  # u is free until the Neumann solves
        with viewing(self._dual_view, multipliers) as view:
            projection.apply(view, self._epsilon * motions)

        balanced: Array = self._work.array_w
        balanced[:] = forces
        with event("neumann"):
            guard(self.approximation.remove_null, balanced)
            guard(self._neumann, balanced, u)
        projection.add_motion(forces, 1 / self._epsilon, u)

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._constrained_product(*self._parts(x.array_r), y.array_w)

    def _coarse_solver(self, projection: Projection, matrix: Rows) -> PETSc.KSP:
        operator, basis = self.approximation, projection.null_basis
        self._epsilon = _BALANCE * self._schur_over_weight(projection)
        self._neumann: Map = self._local.neumann
        if not operator.floating:
            with together(matrix.comm):
                if operator.surface is not None:
                    gamma = _HELD_SHARE * self._epsilon
                    self._neumann = WithoutMotions(self._neumann, operator, basis, gamma)
                blocks = basis.blocks(operator.apply) / self._epsilon
                pieces, size = np.arange(len(blocks) + 1), basis.shape[1]
                own = bsr_array((blocks, pieces[:-1], pieces), (size, size)).tocsr()
            resistance = Rows.diagonal(matrix.comm, own, matrix.bounds).matrix
            matrix = matrix.with_matrix(matrix.matrix + resistance)
        return super()._coarse_solver(projection, matrix)

    def _schur_over_weight(self, projection: Projection) -> float:
        """Return jᵀ·B_D·S·B_Dᵀ·j over jᵀ·Q·j, for the jumps j = G·α of scattered amplitudes."""
        count = projection.null_basis.count
        numbers = np.array([piece.number for piece in self.operator.mesh.pieces], dtype=float)
        amplitudes = np.cos((count * numbers[:, None] + np.arange(count)) ** 2)  # on any ranks
        jumps, weighted = (multiply(g, amplitudes) for g in (projection.g, projection.qg))
        forces = np.empty_like(jumps)
        self._closing_forces(jumps, np.empty(self._size), forces)
        self.context.guard.raise_together(self.context.comm)
        schur, weight = total(self.context.comm, [jumps @ forces, jumps @ weighted])
        # A lone piece that is held nowhere, or on all its boundary, gives nothing to go by.
        return float(schur / weight) if schur > _NOTHING * weight > 0 else 1.0


class WithoutMotions:
    """The Neumann solve N of pieces on springs, as T·N·Tᵀ with T = I − R·(RᵀWR)⁻¹·RᵀW.

    The coarse solve moves each piece as its neighbours allow. A Neumann solve that moved it too
    would make it far too soft. The plain projection off those motions would strain stiff springs,
    so T is orthogonal in W = S + γ·D, with the surface term S and the diagonal D of the rest.
    """

    def __init__(
        self, neumann: Map, operator: TornOperator, basis: NullBasis, gamma: float
    ) -> None:
        self._neumann, self._surface, self._basis = neumann, operator.surface, basis
        self._diagonal, self._work = gamma * operator.volume.diagonal(), np.empty(basis.shape[0])
        self._inverses = np.linalg.inv(basis.blocks(self._weigh))

    def __call__(self, forces: Array, out: Array) -> None:
        self._weigh(self._response(forces), self._work)
        self._neumann(np.subtract(forces, self._work, out=self._work), out)
        self._weigh(out, self._work)
        out -= self._response(self._work)

    def _weigh(self, x: Array, out: Array) -> None:
        np.multiply(self._diagonal, x, out=out)
        if self._surface is not None:
            self._surface.add(1.0, x, out)

    def _response(self, forces: Array) -> Array:
        """Return R·(RᵀWR)⁻¹·Rᵀ·forces."""
        resultants = self._basis.resultants(forces).reshape(-1, self._basis.count, 1)
        return self._basis.motion(self._inverses @ resultants)
