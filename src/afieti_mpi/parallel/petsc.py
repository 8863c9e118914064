"""Making distributed PETSc objects, and destroying them in the same order on every rank."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array, Indices
from ..base.errors import InputError
from .comm import together
from .rows import Rows

_Object = TypeVar("_Object", bound=PETSc.Object)
LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


class Keeper(ExitStack):
    """Owns PETSc objects until it closes: the garbage collector's order could deadlock.

    Every method is collective. A size counts this rank's entries.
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
        """Return a Vec to multiply the matrix by, and one for the product."""
        return self(matrix.createVecRight()), self(matrix.createVecLeft())

    def view(self, size: int) -> PETSc.Vec:
        """Return a Vec for `viewing`. Its own array is never touched, so it takes no memory."""
        sizes: Any = (size, PETSc.DECIDE)
        unused: Any = np.empty(size)
        return self(PETSc.Vec().createWithArray(unused, sizes, comm=self.comm))

    def matrix(self, rows: Rows, block: int = 1) -> PETSc.Mat:
        """Return the rows as a Mat, whose nodes have `block` rows and columns each."""
        # PETSc stores two parts: our own columns, and the others.
        whole = rows.matrix
        outside = (whole.indices < rows.first) | (whole.indices >= rows.first + rows.width)
        starts = np.searchsorted(np.flatnonzero(outside), whole.indptr)
        own = whole.indptr - starts, whole.indices[~outside] - rows.first, whole.data[~outside]
        others = starts, whole.indices[outside], whole.data[outside]
        with together(self.comm):
            blocks: Any = [(*petsc_indices(i, j), values) for i, j, values in (own, others)]
        sizes: Any = ((whole.shape[0], PETSc.DECIDE), (rows.width, PETSc.DECIDE))
        matrix = self(PETSc.Mat().createAIJWithArrays(sizes, blocks, comm=self.comm))
        matrix.setBlockSize(block)
        return matrix


def petsc_indices(starts: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Return the row starts and the columns of a sparse matrix in PETSc's integers, if they fit."""
    if starts[-1] > LARGEST_INDEX:
        raise InputError(
            f"a sparse matrix has {starts[-1]:,} entries on one rank, which overflow PETSc's "
            "32-bit indices; use more ranks, or a PETSc configured --with-64-bit-indices"
        )
    return starts.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False)


def new_vector(comm: Any, values: Array, block: int = 1) -> PETSc.Vec:
    """Return a Vec with a copy of this rank's values. Collective."""
    sizes: Any = (values.size, PETSc.DECIDE)
    vector = PETSc.Vec().createMPI(sizes, block, comm=comm)
    vector.array_w[:] = values.ravel()
    return vector


@contextmanager
def viewing(view: PETSc.Vec, values: Any) -> Iterator[PETSc.Vec]:
    """Let PETSc work on an array in place."""
    if not values.flags.writeable:
        # petsc4py would copy it. Such an array is an input, which PETSc only reads.
        interface = values.__array_interface__ | {"data": (values.ctypes.data, False)}
        values = np.asarray(SimpleNamespace(__array_interface__=interface, base=values))
    view.placeArray(values)
    try:
        yield view
    finally:
        view.resetArray()


def multiply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """Multiply by this rank's part of a vector, for use outside the iterations. Collective."""
    right, left = matrix.createVecRight(), matrix.createVecLeft()
    given, result = (left, right) if transposed else (right, left)
    given.array_w[:] = values.ravel()
    (matrix.multTranspose if transposed else matrix.mult)(given, result)
    product = np.array(result.array_r)
    right.destroy()
    left.destroy()
    return product


def set_near_null_space(keep: Keeper, matrix: PETSc.Mat, modes: Array) -> None:
    """Attach modes of shape (nodes, dofs per node, count), made orthonormal. Collective."""
    basis: list[PETSc.Vec] = []
    for mode in np.moveaxis(modes, 2, 0):
        vector = keep(matrix.createVecRight())
        vector.array_w[:] = mode.ravel()
        for earlier in [*basis, *basis]:  # the second pass removes the round-off of the first
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    matrix.setNearNullSpace(keep(PETSc.NullSpace().create(vectors=basis, comm=keep.comm)))
