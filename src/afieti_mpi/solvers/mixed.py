"""The mixed form under any method: its system, bordered by the pressure, for MINRES.

    [ A   Bᵀ ] [x]   [ b ]
    [ B  −C  ] [p] = [ g ]

A and b are the method's own, for the laws' mild parts. The preconditioner is the method's too, and
beside it the inverse of the pressure's mass. Neither depends on the bulk modulus, and the pair of
spaces is stable, so the iterations do not either. A rigid motion changes no volume, and so
AF-IETI's projections leave B as it is.

The direct method has a factor of the whole matrix instead, and needs no Krylov solver.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array
from ..operators.algebra import Operator
from ..parallel.clock import event
from ..parallel.petsc import Keeper, viewing
from ..parallel.shells import Action, Shell, shell_matrix, shell_preconditioner
from .direct import Direct
from .method import Displacements, Method, Pressed, ScaledCase, TornState
from .pressure import GluedPressure
from .primal import Primal


class WithPressure(Method):
    """The `Method` whose unknowns on a rank are another's, and then the glued pressures.

    Those are divided by the operator's unit, like the forces. `keep` owns its PETSc objects.
    """

    def __init__(self, keep: Keeper, inner: Displacements, pressure: GluedPressure) -> None:
        self.inner, self._pressure, self.krylov = inner, pressure, "minres"
        self._blocks, self._gluing = pressure.blocks, pressure.gluing
        self.name, self.context, self.approximation = inner.name, inner.context, inner.approximation
        self.coarse, self.coarse_dofs = inner.coarse, inner.coarse_dofs
        self._size = inner.matrix.getLocalSize()[0]
        self._views = keep.view(self._size), keep.view(self._size)
        self._forces = np.empty(self.context.constraints.space.size)
        self._volumes = np.empty(self._blocks.size)
        shell = Shell(self._multiply, f"{inner.name} bordered by the pressure, matrix-free")
        self.matrix = shell_matrix(keep, shell, self._size + pressure.size)
        self.preconditioner = shell_preconditioner(keep, self._shell(), self.matrix)

    @property
    def operator(self) -> Operator:
        return self.inner.operator

    @operator.setter
    def operator(self, operator: Operator) -> None:
        self.inner.operator = operator

    def right_hand_side(self, case: ScaledCase) -> Array:
        volumes = -self._blocks.volumes(self.inner.lifting(case))
        if case.swelling is not None:
            volumes -= case.swelling
        return np.concatenate([self.inner.right_hand_side(case), self._gluing.summed(volumes)])

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, image = x.array_r, y.array_w
        self._on_inner(self.inner.precondition, given, image)
        with event("pressure"):
            volumes, local = given[self._size :] / self.operator.unit, self._blocks.precondition
            image[self._size :] = self._pressure.inverse(self.context.guard, local, volumes)

    def state(self, case: ScaledCase, x: Array) -> TornState:
        p, unit = self._gluing.torn(x[self._size :]), self.operator.unit
        forces, volumes = self._blocks.forces(p), unit * self._blocks.compressed(p)
        state = self.inner.state(replace(case, forces=case.forces - forces), x[: self._size])
        sizes = unit * self._blocks.energies(p)
        return replace(state, pressed=Pressed(p, forces, float(p @ volumes), sizes))

    def unknowns(self, case: ScaledCase, displacement: Array) -> Array:
        """The torn displacement may be followed by the torn pressure, in the user's units."""
        u, p = np.split(displacement, [len(self._forces)])
        p = self._gluing.fitted(p / self.operator.unit if len(p) else np.zeros(self._blocks.size))
        pressed = replace(case, forces=case.forces - self._blocks.forces(self._gluing.torn(p)))
        return np.concatenate([self.inner.unknowns(pressed, u), p])

    def error_energies(self, residual: Array, correction: Array) -> Array:
        size = self._size
        own = self._pressure.piece_sums(residual[size:] * correction[size:])
        return np.asarray(self.inner.error_energies(residual[:size], correction[:size]) + abs(own))

    def _shell(self) -> Shell:
        description = f"diag(the preconditioner of {self.name}, the pressure's inverse mass):"
        return Shell(self.precondition, description, lambda: self.inner.preconditioner)

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, image, unit = x.array_r, y.array_w, self.operator.unit
        self._on_inner(self.inner.matrix.mult, given, image)
        # In the user's units, so that the one product gives B·u − unit·C·p.
        u = self.inner.moved(given[: self._size])
        with event("pressure"):
            p = self._gluing.torn(unit * given[self._size :])
            self.context.guard(self._blocks.apply, u, p, self._forces, self._volumes)
            image[self._size :] = self._gluing.summed(self._volumes)
        self.inner.add_load(self._forces / unit, image[: self._size])

    def _on_inner(self, action: Action, given: Array, image: Array) -> None:
        with (
            viewing(self._views[0], given[: self._size]) as x,
            viewing(self._views[1], image[: self._size]) as y,
        ):
            action(x, y)


class WithMixedFactor(WithPressure):
    """The same system, with the factor of its whole matrix as M.

    That is indefinite, so a residual is measured by the error M·r behind it: by its strain energy,
    and by about ∫ p²/μ dx.
    """

    def __init__(
        self, keep: Keeper, inner: Primal, factor: Direct, pressure: GluedPressure
    ) -> None:
        self._glued, self._factor = inner.glued, factor
        super().__init__(keep, inner, pressure)
        self.krylov = "preonly"

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        given, image = x.array_r, y.array_w

        def solve(forces: PETSc.Vec, moved: PETSc.Vec) -> None:
            solved = self._factor.solve_mixed(forces.array_r, given[self._size :])
            moved.array_w[:], image[self._size :] = solved

        self._on_inner(self._glued.supported_inverse(solve), given, image)

    def error_energies(self, residual: Array, correction: Array) -> Array:
        own = self.inner.error_energies(residual[: self._size], correction[: self._size])
        return np.asarray(own + self._pressed(correction))

    def square(self, residual: Array, correction: Array) -> float:
        # With the pressure's sign turned, the terms in B cancel, and u·K·u + p·C·p is left.
        of_forces, of_volumes = np.split(residual * correction, [self._size])
        return float(of_forces.sum() - of_volumes.sum() + self._pressed(correction).sum())

    def _pressed(self, x: Array) -> Array:
        return self.operator.unit * self._blocks.energies(self._gluing.torn(x[self._size :]))

    def _shell(self) -> Shell:
        return Shell(self.precondition, self._factor.description, lambda: self._factor.solver)


def with_pressure(keep: Keeper, inner: Displacements, pressure: GluedPressure) -> WithPressure:
    """Return the mixed form of a method."""
    if isinstance(inner, Primal) and isinstance(inner.inverse, Direct) and inner.inverse.pressure:
        return WithMixedFactor(keep, inner, inner.inverse, pressure)
    return WithPressure(keep, inner, pressure)
