"""The stiffness K and mass M of one direction, in the bases that make them simple."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array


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
