"""The primal system: conjugate gradients on the glued dofs, with any preconditioner for them."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array
from ..operators.algebra import Operator
from ..operators.torn import TornOperator
from ..parallel.petsc import Keeper, multiply
from ..parallel.shells import Shell, shell_matrix, shell_preconditioner
from .checks import piece_energies
from .glued import GluedSpace
from .method import Displacements, ScaledCase, TornState


class Inverse(Protocol):
    """A symmetric positive definite approximation of (Zᵀ·A·Z)⁻¹ on the free glued dofs."""

    name: str  # of the method that it makes
    krylov: str  # the KSP type that suits it
    description: str  # for -ksp_view
    coarse_dofs: int

    @property
    def solver(self) -> PETSc.KSP | None:
        """The solver inside it, for -ksp_view."""

    @property
    def coarse(self) -> str | None:
        """How its coarse problem is solved, if it has one."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write the image of x, whose constrained components are zero, to y. Collective."""


# A factory puts the PETSc objects that it makes in the Keeper.
InverseFactory: TypeAlias = Callable[[Keeper, GluedSpace, TornOperator], Inverse]


def supported_inverse(glued: GluedSpace, inverse: Inverse, unit: float = 1.0) -> Shell:
    """Return a PC shell for the supported stiffness, when that is multiplied by `unit`.

    It is F·inverse·Fᵀ/unit + (I − F₀), with the F and F₀ of `glued.py`.
    """
    action = glued.supported_inverse(inverse.apply, 1 / unit)
    return Shell(action, inverse.description, lambda: inverse.solver)


class Primal(Displacements):
    """The `Method` whose unknowns are the glued dofs. `keep` owns its PETSc objects."""

    def __init__(
        self,
        keep: Keeper,
        glued: GluedSpace,
        operator: Operator,
        approximation: TornOperator,
        make_inverse: InverseFactory,
    ) -> None:
        self.context, self.glued = glued.context, glued
        self.operator, self.approximation = operator, approximation
        self.inverse = inverse = make_inverse(keep, glued, approximation)
        self.name, self.krylov = inverse.name, inverse.krylov
        self.coarse, self.coarse_dofs = inverse.coarse, inverse.coarse_dofs
        product = glued.supported(lambda x, y: glued.product(self.operator, x, y))
        shell = Shell(product, "glued stiffness, matrix-free")
        self.matrix = shell_matrix(keep, shell, glued.size, glued.block)
        shell = supported_inverse(glued, inverse)
        self.preconditioner = shell_preconditioner(keep, shell, self.matrix)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.glued.supported_inverse(self.inverse.apply)(x, y)

    def right_hand_side(self, case: ScaledCase) -> Array:
        forces = self._unbalanced_forces(case, self.lifting(case))
        self.glued.zero_reactions(forces)
        return forces

    def state(self, case: ScaledCase, x: Array) -> TornState:
        displacement = self._displacement(case, x)
        forces = self._unbalanced_forces(case, displacement)
        return TornState(displacement, -self.glued.constrained_part(forces), violation=0.0)

    def unknowns(self, case: ScaledCase, displacement: Array) -> Array:
        x = self.glued.at_masters(displacement)
        self.glued.zero_constrained(x)
        return x

    def error_energies(self, residual: Array, correction: Array) -> Array:
        error = multiply(self.glued.prolongation, correction)
        return piece_energies(self, error)

    def lifting(self, case: ScaledCase) -> Array:
        return self._displacement(case, np.zeros(self.glued.size))

    def moved(self, x: Array) -> Array:
        free = x.copy()
        self.glued.zero_constrained(free)
        return multiply(self.glued.prolongation, free)

    def add_load(self, forces: Array, out: Array) -> None:
        glued = multiply(self.glued.prolongation, forces, transposed=True)
        self.glued.zero_reactions(glued)
        out += glued

    def _displacement(self, case: ScaledCase, x: Array) -> Array:
        return multiply(self.glued.prolongation, self.glued.with_values(x, case.values))

    def _unbalanced_forces(self, case: ScaledCase, displacement: Array) -> Array:
        """Return Zᵀ·(f − A·u)."""
        inner = np.zeros_like(displacement)
        if displacement.any():
            self.context.guard(self.operator.apply, displacement, inner)
        return multiply(self.glued.prolongation, case.forces - inner, transposed=True)
