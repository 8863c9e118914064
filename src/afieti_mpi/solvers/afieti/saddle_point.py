"""What both forms of AF-IETI share: torn displacements, and multipliers for B·u = c.

The constraints enforce both the interfaces and the supports. The unknowns on a rank are its
displacements, and then its multipliers.
"""

from abc import abstractmethod

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...base.arrays import Array
from ...operators.algebra import Operator
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import together, total
from ...parallel.petsc import Keeper, multiply, viewing
from ...parallel.rows import Rows
from ...parallel.shells import Shell, shell_matrix, shell_preconditioner
from ..checks import piece_energies, piece_sums
from ..factorisations import coarse_solver, multigrid_solver
from ..local.solver import LocalSolvers
from ..method import Context, Displacements, ScaledCase, TornState
from .coarse_problem import Projection
from .jumps import jump, scaled_jump

# The Neumann solve is shifted by this times μ/H², for a piece of diameter H and modulus μ.
_SHIFT = 3.0


class SaddlePoint(Displacements):
    """The common part of the two `Method`s of AF-IETI. Every call is collective.

    `dual` names the scaling of the multipliers' preconditioner, and `coarse` the coarse solver.
    """

    name, krylov = "afieti", "minres"
    system: str  # the matrix, for -ksp_view

    def __init__(
        self,
        keep: Keeper,
        context: Context,
        operator: Operator,
        approximation: TornOperator,
        dual: str,
        coarse: str,
    ) -> None:
        self.context, self.operator, self.approximation = context, operator, approximation
        self._keep, self._dual, self.coarse = keep, dual, coarse
        constraints, mesh = context.constraints, operator.mesh
        self._size, multipliers = constraints.space.size, constraints.multipliers
        self._torn_view, self._dual_view = keep.view(self._size), keep.view(multipliers)
        self._work = keep.vector(self._size)
        with context.clock.phase("local"), together(context.comm):
            diameters = np.array([piece.geometry.diameter for piece in mesh.pieces])
            shifts = _SHIFT / mesh.summary.stiffness * (mesh.moduli / diameters**2)
            self._local = LocalSolvers(keep, approximation, context.local, shifts)
        weights = approximation.weights if dual == "weighted" else None
        with context.clock.phase("constraints"):
            plain = scaled = jump(constraints)
            self._jump = self._scaled_jump = keep.matrix(plain)
            if dual != "plain":
                equal = np.ones(constraints.space.nodes)
                scaled = scaled_jump(constraints, equal if weights is None else weights)
                self._scaled_jump = keep.matrix(scaled)
        self.projection = Projection(keep, context, (plain, scaled), weights, self._coarse_solver)
        self.coarse_dofs = self.projection.dofs

        self._product = Shell(self._multiply, f"AF-IETI saddle point: {self.system}, matrix-free")
        self.matrix = shell_matrix(keep, self._product, self._size + multipliers)
        description = (
            "AF-IETI block preconditioner: diag(Neumann solves, projected Schur complements)\n"
            f"pieces {mesh.summary.pieces}, local solver {context.local}, "
            f"dual {dual}\ncoarse problem on {self.coarse_dofs} rigid motions:"
        )
        self._inverse = Shell(self.precondition, description, lambda: self.projection.solver)
        self.preconditioner = shell_preconditioner(keep, self._inverse, self.matrix)

    @abstractmethod
    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write the product with the system's matrix."""

    def lifting(self, case: ScaledCase) -> Array:
        return np.zeros(self._size)

    def moved(self, x: Array) -> Array:
        return x[: self._size]

    def add_load(self, forces: Array, out: Array) -> None:
        out[: self._size] += forces

    def _coarse_solver(self, projection: Projection, matrix: Rows) -> PETSc.KSP:
        """Return the inverse of the coarse matrix, or a multigrid cycle for it."""
        keep, prefix = self._keep, f"{self.context.prefix}coarse_"
        if self.coarse == "multigrid":
            return multigrid_solver(keep, matrix, prefix, projection.null_basis.of_body())
        return coarse_solver(keep, matrix, prefix)

    def _parts(self, values: Array) -> tuple[Array, Array]:
        """Return views of a vector's displacements and multipliers, or forces and jumps."""
        return values[: self._size], values[self._size :]

    def _constrained_product(self, w: Array, multipliers: Array, out: Array) -> None:
        """Write the forces A·w + Bᵀ·λ, and after them the jumps B·w."""
        forces, jumps = self._parts(out)
        with event("stiffness"):
            self.context.guard(self.operator.apply, w, forces)
        with (
            viewing(self._dual_view, multipliers) as given,
            viewing(self._torn_view, forces) as result,
        ):
            self._jump.multTransposeAdd(given, result, result)
        with viewing(self._torn_view, w) as given, viewing(self._dual_view, jumps) as result:
            self._jump.mult(given, result)

    def _closing_forces(self, jumps: Array, spare: Array, out: Array) -> None:
        """Write B_D·S·B_Dᵀ·jumps, where S is the Schur complement. `spare` is a torn vector."""
        with viewing(self._dual_view, jumps) as given:
            self._scaled_jump.multTranspose(given, self._work)
        with event("schur"):
            self.context.guard(self._local.schur, self._work.array_r, spare)
        with viewing(self._torn_view, spare) as given, viewing(self._dual_view, out) as result:
            self._scaled_jump.mult(given, result)

    def _state(self, case: ScaledCase, displacement: Array, multipliers: Array) -> TornState:
        jumps = np.abs(multiply(self._jump, displacement) - self._constraint_values(case))
        (violation,) = total(self.context.comm, [jumps.max(initial=0)], MPI.MAX)
        reactions = -multipliers[len(jumps) - len(case.values) :]
        return TornState(displacement, reactions, float(violation))

    def _holding_multipliers(self, case: ScaledCase, displacement: Array) -> Array:
        """Return λ = B_D·(f − A·u), which takes up the pieces' unbalanced forces."""
        inner = np.empty_like(displacement)
        self.context.guard(self.operator.apply, displacement, inner)
        with Keeper(self.context.comm) as keep:
            scaled = self._scaled_jump
            if self._dual == "plain":  # its B_D is B, which is no left inverse of Bᵀ
                weights = self.approximation.weights
                scaled = keep.matrix(scaled_jump(self.context.constraints, weights))
            return multiply(scaled, case.forces - inner)

    def error_energies(self, residual: Array, correction: Array) -> Array:
        """Add the energy of the local corrections to that of the jumps' harmonic extensions."""
        jumps = residual[self._size :].copy()
        with viewing(self._dual_view, jumps) as view:
            self.projection.apply_transposed(view)
        gaps = multiply(self._scaled_jump, jumps, transposed=True)
        forces = np.empty_like(gaps)
        self.context.guard(self._local.schur, gaps, forces)
        local = piece_energies(self, correction[: self._size])
        return np.asarray(local + np.abs(piece_sums(self.context, gaps * forces)))

    def _constraint_values(self, case: ScaledCase) -> Array:
        """Return c, which is zero across the interfaces."""
        interfaces = self.context.constraints.multipliers - len(case.values)
        return np.concatenate([np.zeros(interfaces), case.values])
