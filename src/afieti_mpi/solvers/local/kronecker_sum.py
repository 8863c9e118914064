"""The separable matrices that stand in for the stiffness of like pieces, and their eigenpairs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Array
from ...splines.banded import Matrix
from ...splines.basis import Basis
from ...splines.gauss import gauss


class AxisPencil(NamedTuple):
    """A matrix pencil (K, M) in two M-orthonormal bases, whose vectors are columns.

    The modes are its eigenvectors, which make K diagonal. The arrow modes are the eigenvectors of
    the interior, between two vectors that carry the end values. They make K an arrow matrix, which
    is diagonal but for its first and last rows and columns. Every array may have further axes in
    front, which number the pencils of a batch.
    """

    eigenvalues: Array  # (n,)
    modes: Array  # (n, n)
    arrow: Array  # (3, n): the diagonal, then the first and last columns without their ends
    arrow_modes: Array  # (n, n)
    arrow_inverse: Array  # (n, n): the inverse of the arrow modes

    @staticmethod
    def of(stiffness: Array, mass: Array) -> "AxisPencil":
        """Solve the eigenproblems of a batch. The null space of each K must be the constants."""
        eigenvalues, modes = _eigenpairs(stiffness, mass)
        eigenvalues[..., 0] = 0  # its round-off could outweigh the shift on a thin piece
        size = mass.shape[-1]
        inner, ends = slice(1, -1), slice(None, None, size - 1)
        arrow, basis = np.zeros((*mass.shape[:-2], 3, size)), np.zeros(mass.shape)
        basis[..., ends, ends] = np.eye(2)
        if size > 2:
            interior = ..., inner, inner
            arrow[..., 0, inner], vectors = _eigenpairs(stiffness[interior], mass[interior])
            basis[interior] = vectors
            basis[..., inner, ends] = -vectors @ (vectors.mT @ mass[..., inner, ends])
        pair = basis[..., ends].copy()
        arrow[..., 0, ends], turn = _eigenpairs(pair.mT @ stiffness @ pair, pair.mT @ mass @ pair)
        basis[..., ends] = pair = pair @ turn
        arrow[..., 1:, inner] = pair.mT @ stiffness @ basis[..., inner]
        inverse = basis.mT @ mass
        inverse[..., ends, inner] = 0
        return AxisPencil(eigenvalues, modes, arrow, basis, inverse)

    def times(self, factors: Array) -> "AxisPencil":
        """Return the batch in which K is multiplied by each of the factors.

        The modes are broadcast, not copied, so that the compiled kernels store them only once.
        """
        eigenvalues = factors[..., None] * self.eigenvalues
        shape = (*eigenvalues.shape, eigenvalues.shape[-1])
        modes, arrow_modes, arrow_inverse = (
            matrix if matrix.shape == shape else np.broadcast_to(matrix, shape)
            for matrix in (self.modes, self.arrow_modes, self.arrow_inverse)
        )
        arrow = factors[..., None, None] * self.arrow
        return AxisPencil(eigenvalues, modes, arrow, arrow_modes, arrow_inverse)

    def shifted(self, multiples: Array) -> "AxisPencil":
        """Return the batch in which each K has the given multiple of M added. Its modes stay."""
        arrow = self.arrow.copy()
        arrow[..., 0, :] += multiples[..., None]
        return self._replace(eigenvalues=self.eigenvalues + multiples[..., None], arrow=arrow)

    def split(self) -> list["AxisPencil"]:
        """Return the pencils, or smaller batches, along the first axis of a batch."""
        return list(map(AxisPencil, *self))

    def arrow_matrix(self) -> Array:
        """Return the K of a single pencil in the arrow modes, as a dense matrix."""
        matrix = np.zeros_like(self.modes)
        matrix[[0, -1]] = self.arrow[1:]
        return np.asarray(matrix + matrix.T + np.diag(self.arrow[0]))


def _eigenpairs(stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Solve K·v = λ·M·v for a batch, by the Cholesky factor of M, with no loop in Python."""
    inverse_factor = np.linalg.inv(np.linalg.cholesky(mass).mT)
    values, vectors = np.linalg.eigh(inverse_factor.mT @ stiffness @ inverse_factor)
    return np.maximum(values, 0), inverse_factor @ vectors


@dataclass(frozen=True, eq=False)
class Direction:
    """The matrices K = ∫k·N′·N′ᵀ and M = ∫m·N·Nᵀ of one direction, by piece and component.

    The weights are those of a quadrature rule, times k or m at its points. They have the shape
    (pieces, components, points), or (1, 1, points) if all pieces and components share them.
    If the piece's stiffness has another rule, `measured` has that, and gives the diagonals.
    """

    basis: Basis
    points: Array
    stiffness_weights: Array
    mass_weights: Array
    measured: "Direction | None" = None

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
        if self.measured:
            return self.measured.diagonals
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
