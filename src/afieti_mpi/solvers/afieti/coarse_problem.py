"""The coarse problem of AF-IETI, and the projection of the multipliers that it defines.

The columns of R span the null space of each piece. With G = B·R and a weight Q, the projection is
P = I − Q·G·C·Gᵀ, where C is the inverse of GᵀQG. If C is only a multigrid cycle, P is no longer a
projection, and serves in the preconditioner of `unprojected.py` alone.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array
from ...parallel.clock import event
from ...parallel.petsc import Keeper, multiply
from ...parallel.rows import Rows, bounds_of
from ..method import Context
from .rigid_motions import NullBasis


class Projection:
    """P and Pᵀ, for Q = B_D·D·B_Dᵀ, or for Q = I if no weights D are given. It is collective.

    `jumps` are B and B_D. `invert` returns C, given G and Q·G in this object, and GᵀQG.
    """

    def __init__(
        self,
        keep: Keeper,
        context: Context,
        jumps: tuple[Rows, Rows],
        weights: Array | None,
        invert: Callable[["Projection", Rows], PETSc.KSP],
    ) -> None:
        comm, space, (jump, scaled_jump) = context.comm, context.constraints.space, jumps
        with context.clock.phase("coarse_matrix"):
            self.null_basis = basis = NullBasis(space)
            modes = Rows.diagonal(comm, basis.sparse(), bounds_of(comm, basis.shape[1]))
            g = qg = jump @ modes
            self.g = self.qg = keep.matrix(g)
            if weights is not None:
                # B_Dᵀ·G is R less a continuous field, on which B_D·D vanishes if all faces match
                # and no roller is curved.
                summary = space.mesh.summary
                if summary.tied or not summary.conforming or context.constraints.slip:
                    modes = scaled_jump.transposed_times(g)
                qg = scaled_jump @ modes.scaled(space.scatter(weights[:, None]))
                self.qg = keep.matrix(qg)
            matrix = g.transposed_times(qg)
            del g, qg, modes  # before the factors take their memory
        with context.clock.phase("coarse_factor"):
            self.solver = invert(self, matrix)
        self.dofs: int = self.g.getSize()[1]
        self._load, self._amplitudes = (keep(self.g.createVecRight()) for _ in range(2))

    def apply(self, multipliers: PETSc.Vec, motions: Array | None = None) -> None:
        """Multiply by P, in place. Given amplitudes α of the null modes, add Q·G·α."""
        self.g.multTranspose(multipliers, self._load)
        amplitudes = self._negated_solve()
        if motions is not None:
            amplitudes.array_w[:] += motions
        self.qg.multAdd(amplitudes, multipliers, multipliers)

    def apply_transposed(self, jumps: PETSc.Vec) -> Array:
        """Multiply by Pᵀ, in place. Return the amplitudes C·GᵀQ·jumps of what that takes away."""
        self.qg.multTranspose(jumps, self._load)
        self.g.multAdd(self._negated_solve(), jumps, jumps)
        return np.negative(self._amplitudes.array_r)

    def add_motion(self, forces: Array, factor: float, out: Array) -> None:
        """Add factor·R·C·Rᵀ·forces, by which the pieces move under their resultants."""
        self._load.array_w[:] = self.null_basis.resultants(forces)
        out -= self.null_basis.motion(factor * self._negated_solve().array_r)

    def equilibrating_multipliers(self, forces: Array) -> Array:
        """Return λ₀ = Q·G·(GᵀQG)⁻¹·Rᵀf, which holds every piece in equilibrium with its loads."""
        self._load.array_w[:] = self.null_basis.resultants(forces)
        return -multiply(self.qg, self._negated_solve().array_r)

    def closing_motion(self, jumps: Array) -> Array:
        """Return the torn vector −R·(GᵀQG)⁻¹·GᵀQ·jumps, which closes the jumps best."""
        self._load.array_w[:] = multiply(self.qg, jumps, transposed=True)
        return self.null_basis.motion(self._negated_solve().array_r)

    def _negated_solve(self) -> PETSc.Vec:
        """Return −C times `_load`, in a vector that the next call overwrites."""
        with event("coarse"):
            self.solver.solve(self._load, self._amplitudes)
        self._amplitudes.scale(-1.0)
        return self._amplitudes
