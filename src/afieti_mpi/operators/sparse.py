"""A sparse term on few of the torn dofs, such as that of springs or of convection."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..mesh.local import LocalMesh
from .algebra import Term


class SurfaceTerm(Term):
    """A positive semidefinite matrix S on the boundaries of the pieces.

    `matrix_on` gives it on a mesh's torn dofs, in the user's units, and does not communicate.

    Attributes:
        matrix: S, on all of this rank's torn dofs.
        dofs: The dofs on which it acts, in ascending order.
        block: S on those alone.
    """

    name, definite, floating = "surface", True, False

    def __init__(self, mesh: LocalMesh, matrix_on: Callable[[LocalMesh], csr_array]) -> None:
        self.mesh, self._matrix_on = mesh, matrix_on
        self.matrix = self._integrated(mesh)
        self.dofs = np.flatnonzero(self.matrix.diagonal())
        self.block = csr_array(self.matrix[self.dofs][:, self.dofs])

    def apply(self, x: Array, out: Array) -> None:
        out[:] = 0
        self.add(1.0, x, out)

    def add(self, factor: float, x: Array, out: Array) -> None:
        out[self.dofs] += factor * (self.block @ x[self.dofs])

    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    def assemble(self, mesh: LocalMesh) -> csr_array:
        return self.matrix.copy() if mesh is self.mesh else self._integrated(mesh)

    def added_to(self, factor: float, matrix: csr_array, mesh: LocalMesh) -> csr_array:
        """The entries lie within the pattern of a stiffness, which is too large to copy."""
        entries = self.assemble(mesh).tocoo()
        if entries.nnz:
            matrix[entries.row, entries.col] += factor * entries.data
        return matrix

    def _integrated(self, mesh: LocalMesh) -> csr_array:
        matrix = csr_array(self._matrix_on(mesh) / self.mesh.summary.stiffness)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
