"""Making distributed PETSc objects, and destroying them in the same order on every rank."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array

from ..arrays import Array, Indices

_Object = TypeVar("_Object", bound=PETSc.Object)


class Keeper(ExitStack):
    """Owns PETSc objects until it closes: the garbage collector's order could deadlock.

    Every method is collective. A shape counts this rank's rows and columns.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        super().__init__()
        self.comm: Any = comm  # petsc4py takes it in place of its own kind

    def __enter__(self) -> Self:
        return self

    def __call__(self, thing: _Object) -> _Object:
        self.callback(thing.destroy)
        return thing

    def vector(self, size: int, block: int = 1) -> PETSc.Vec:
        return self(new_vector(self.comm, np.zeros(size), block))

    def vectors(self, matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """One to multiply the matrix by, and one for the product."""
        return self(matrix.createVecRight()), self(matrix.createVecLeft())

    def view(self, size: int) -> PETSc.Vec:
        """A Vec to use with `viewing`. Its own array is never touched, so it takes no memory."""
        sizes: Any = (size, PETSc.DECIDE)
        unused: Any = np.empty(size)
        return self(PETSc.Vec().createWithArray(unused, sizes, comm=self.comm))

    def matrix(
        self, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array | float
    ) -> PETSc.Mat:
        """From entries with local row and global column numbers. Zeros are left out."""
        rows, columns, entries = (a.ravel() for a in np.broadcast_arrays(rows, columns, values))
        if not entries.all():
            rows, columns, entries = (a[entries != 0] for a in (rows, columns, entries))
        size = shape[0], int(columns.max(initial=0)) + 1
        return self.from_rows(coo_array((entries, (rows, columns)), size).tocsr(), shape[1])

    def from_rows(self, rows: csr_array, columns: int) -> PETSc.Mat:
        """From this rank's rows, with global column numbers."""
        rows.sort_indices()
        sizes: Any = ((rows.shape[0], PETSc.DECIDE), (columns, PETSc.DECIDE))
        csr: Any = (
            rows.indptr.astype(PETSc.IntType, copy=False),
            rows.indices.astype(PETSc.IntType, copy=False),
            rows.data,
        )
        matrix = self(PETSc.Mat().create(self.comm))
        matrix.setSizes(sizes)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCSR(csr)
        return matrix

    def product(self, *factors: PETSc.Mat) -> PETSc.Mat:
        """Multiplied from the right."""
        *others, result = factors
        for factor in reversed(others):
            last, result = result, factor.matMult(result)
            if last is not factors[-1]:
                last.destroy()
        # A copy is rid of the work arrays that a product keeps, and of its hold on the factors.
        copy = self(result.duplicate(copy=True))
        result.destroy()
        return copy

    def transpose(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self(matrix.transpose(PETSc.Mat()))


def new_vector(comm: Any, values: Array, block: int = 1) -> PETSc.Vec:
    """A Vec with a copy of this rank's values. Collective."""
    sizes: Any = (values.size, PETSc.DECIDE)
    vector = PETSc.Vec().createMPI(sizes, block, comm=comm)
    vector.array_w[:] = values.ravel()
    return vector


def local_rows(matrix: PETSc.Mat) -> csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


@contextmanager
def viewing(view: PETSc.Vec, values: Any) -> Iterator[PETSc.Vec]:
    """Let PETSc work on an array in place."""
    view.placeArray(values)
    try:
        yield view
    finally:
        view.resetArray()


def multiply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """The product with this rank's part of a vector, for use outside the iterations. Collective."""
    right, left = matrix.createVecRight(), matrix.createVecLeft()
    given, result = (left, right) if transposed else (right, left)
    given.array_w[:] = values.ravel()
    (matrix.multTranspose if transposed else matrix.mult)(given, result)
    product = np.array(result.array_r)
    right.destroy()
    left.destroy()
    return product
