"""The separable matrices that stand in for the stiffness of like pieces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Array
from ...splines.banded import Matrix
from ...splines.basis import Basis
from ...splines.gauss import gauss
from .pencil import AxisPencil


@dataclass(frozen=True, eq=False)
class Direction:
    """The matrices K = ∫k·N′·N′ᵀ and M = ∫m·N·Nᵀ of one direction, by piece and component.

    The weights are those of a quadrature rule, times k or m at its points. They have the shape
    (pieces, components, points), or (1, 1, points) if all pieces and components share them.
    """

    basis: Basis
    points: Array
    stiffness_weights: Array
    mass_weights: Array

    @staticmethod
    def uniform(basis: Basis) -> "Direction":
        """Return the direction in which k = m = 1."""
        points, weights = gauss(basis.edges, basis.degree + 1)
        return Direction(basis, points, weights[None, None], weights[None, None])

    @property
    def shared(self) -> bool:
        """Whether all pieces and components have the same K and M."""
        return self.mass_weights.size == len(self.points)

    @cached_property
    def diagonals(self) -> list[Array]:
        """The diagonals of K and of M."""
        return [
            (weights.reshape(-1, len(self.points)) @ table**2).reshape(*weights.shape[:2], -1)
            for table, weights in self._forms
        ]

    @cached_property
    def pencils(self) -> AxisPencil:
        """The eigenpairs of (K, M), which cost the cube of the basis's size."""
        matrices = []
        for table, weights in self._forms:
            if isinstance(table, np.ndarray):
                matrices.append((table.T * weights[..., None, :]) @ table)
            else:
                matrices.append(np.array([[_gram(table, w).toarray() for w in p] for p in weights]))
        return AxisPencil.of(*matrices)

    def matrices(self, piece: int, component: int) -> list[csr_array]:
        """Return K and M for one component of one piece, as sparse matrices."""
        index = (0, 0) if self.shared else (piece, component)
        return [_gram(table, weights[index]) for table, weights in self._forms]

    @cached_property
    def _forms(self) -> list[tuple[Matrix, Array]]:
        values, derivatives = self.basis.collocation(self.points)
        return [(derivatives, self.stiffness_weights), (values, self.mass_weights)]


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """The matrices Â = Σₐ cₐ·M₁ ⊗ … ⊗ Kₐ ⊗ … ⊗ M_d + m·M̂, for each component of some pieces.

    M̂ is M₁ ⊗ … ⊗ M_d.
    """

    directions: list[Direction]
    moduli: Array  # the numbers cₐ, of shape (pieces, components, d)
    masses: Array  # the numbers m, one per piece

    def diagonals(self) -> tuple[Array, Array]:
        """Return the diagonals of Â and of M̂, which broadcast to (pieces, components, n₁, …)."""
        total, mass = np.zeros((1, 1)), np.ones((1, 1))  # of Â and of the mass, on the axes so far
        for axis, direction in enumerate(self.directions):
            k, m = direction.diagonals
            k = self.moduli[..., axis, None] * k
            k, m = (line.reshape(*line.shape[:2], *[1] * axis, -1) for line in (k, m))
            total = total[..., None] * m + mass[..., None] * k
            mass = mass[..., None] * m
        return total + self.masses.reshape(-1, *[1] * (mass.ndim - 1)) * mass, mass

    def pencils(self, axis: int, with_mass: bool) -> list[list[AxisPencil]]:
        """Return the pencils (cₐ·Kₐ, Mₐ) of one direction, by piece and then by component.

        One direction must carry the mass term, as m·Mₐ added to its cₐ·Kₐ.
        """
        batch = self.directions[axis].pencils.times(self.moduli[..., axis])
        if with_mass:
            batch = batch.shifted(self.masses[:, None])
        return [piece.split() for piece in batch.split()]

    def matrices(self, axis: int, piece: int) -> list[tuple[csr_array, csr_array]]:
        """Return the sparse matrices cₐ·Kₐ and Mₐ of one direction of one piece, by component."""
        pairs = []
        for component, modulus in enumerate(self.moduli[piece, :, axis].tolist()):
            stiffness, mass = self.directions[axis].matrices(piece, component)
            pairs.append((modulus * stiffness, mass))
        return pairs


def _gram(table: Matrix, weights: Array) -> csr_array:
    sparse = csr_array(table)
    return csr_array(sparse.T @ (sparse * weights[:, None]))
