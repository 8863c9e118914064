"""Inertia relief: the loads on a free body are balanced by the inertia of its acceleration.

With R the free motions and M the mass, the acceleration is R·a, where RᵀMR·a = Rᵀf. The loads
f − M·R·a are then in equilibrium, and of all their answers the one with RᵀM·u = 0 is taken.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array
from ..constraints.nullspace import FreeModes, PartModes
from ..constraints.space import Space
from ..parallel.comm import total
from ..results.entries import Acceleration


class InertiaRelief:
    """The free motions of a body on this rank's torn dofs. Every method is collective.

    `mass` returns the product of M, in the user's units, with a torn vector.
    """

    def __init__(
        self, space: Space, free: Sequence[FreeModes], mass: Callable[[Array], Array]
    ) -> None:
        self._space, self._mass, self._modes = space, mass, PartModes(space)
        parts = np.repeat(space.mesh.parts, np.diff(space.bounds))
        self._parts = np.repeat(space.mesh.parts, space.components * np.diff(space.bounds))
        self._motions, self._momenta = self._with_momenta(self._modes.at(parts, space.points))
        masses = self._modes.inner_products(self._parts, self._motions, self._momenta)
        self._inverse = np.zeros_like(masses)
        for part in free:
            kept = part.amplitudes
            reduced = kept.T @ masses[part.part] @ kept
            self._inverse[part.part] = kept @ np.linalg.solve(reduced, kept.T)

    def inertia(self, forces: Array) -> Array:
        """Return the nodal forces M·R·a that the loads spend on accelerating the body."""
        inertia = self._projected(forces, self._motions, self._momenta)
        return inertia + self._projected(forces - inertia, self._motions, self._momenta)

    def rates(self, forces: Array) -> Array:
        """Return the acceleration R·a of each torn dof under some nodal forces."""
        return self._projected(forces, self._motions, self._motions)

    def rigid_part(self, displacement: Array) -> Array:
        """Return the free motion that is closest to a displacement, in the norm of the mass."""
        return self._projected(displacement, self._momenta, self._motions)

    def acceleration(self, forces: Array) -> Acceleration:
        """Return the acceleration under some nodal forces, at the centre of mass.

        For a body of several parts, these are the rigid motion's that has the same momenta.
        """
        space, d = self._space, self._space.dimension
        masses = self._momenta[space.dofs[:, 0], 0]
        mass, *moments = total(space.comm, np.r_[masses.sum(), masses @ space.points])
        modes = space.mesh.null_modes(space.points - np.array(moments) / mass)
        motions, momenta = self._with_momenta(modes)
        sums = total(space.comm, motions.T @ np.column_stack([momenta, self.inertia(forces)]))
        rates = np.linalg.solve(sums[:, :-1], sums[:, -1])
        return Acceleration(rates[:d], rates[d:])

    def _with_momenta(self, modes: Array) -> tuple[Array, Array]:
        """Return nodal modes (nodes, c, m) as torn columns, and their products with M."""
        columns = [self._space.scatter(mode) for mode in np.moveaxis(modes, 2, 0)]
        return np.column_stack(columns), np.column_stack([self._mass(c) for c in columns])

    def _projected(self, vector: Array, tests: Array, basis: Array) -> Array:
        """Return basis·(RᵀMR)⁻¹·testsᵀ·vector, part by part."""
        sums = self._modes.inner_products(self._parts, tests, vector[:, None])
        return np.asarray(np.einsum("nm,nm->n", basis, (self._inverse @ sums)[self._parts, :, 0]))
