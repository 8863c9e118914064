"""Sparse algebra on matrices that are dealt to the ranks by rows, for the set-up.

PETSc's own products insert row by row, which takes several times as long on matrices with a few
entries a row. Here only the rows that another rank needs are sent, and scipy does the rest.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array, vstack

from ..arrays import Array, Indices
from ..parallel import exchange


def bounds_of(comm: MPI.Intracomm, count: int) -> Indices:
    """Where each rank's items start, and the last one's end. Collective."""
    counts = np.zeros(comm.size, dtype=np.int64)
    comm.Allgather(np.array([count], dtype=np.int64), counts)
    return np.concatenate([[0], np.cumsum(counts)])


@dataclass(frozen=True, eq=False)
class Rows:
    """This rank's rows, with global column numbers. `@` and `transposed` are collective."""

    comm: MPI.Intracomm
    matrix: csr_array
    bounds: Indices  # of the ranks' columns

    def __post_init__(self) -> None:
        # On unsorted rows, scipy's sums would take work arrays of the global size.
        self.matrix.sum_duplicates()

    @staticmethod
    def of(
        comm: MPI.Intracomm,
        count: int,
        bounds: Indices,
        entries: tuple[Indices, Indices, Array | float],
    ) -> "Rows":
        """`count` rows, from local row numbers, global column numbers and values."""
        rows, columns, values = (a.ravel() for a in np.broadcast_arrays(*entries))
        rows, columns = rows.astype(np.int32), columns.astype(index_type(bounds[-1]))
        matrix = coo_array((values, (rows, columns)), (count, bounds[-1])).tocsr()
        matrix.eliminate_zeros()
        return Rows(comm, matrix, bounds)

    @staticmethod
    def diagonal(comm: MPI.Intracomm, block: csr_array, bounds: Indices) -> "Rows":
        """From rows that are on this rank's own columns, which they number from 0."""
        columns = block.indices.astype(index_type(bounds[-1])) + int(bounds[comm.rank])
        shape = block.shape[0], bounds[-1]
        return Rows(comm, csr_array((block.data, columns, block.indptr), shape), bounds)

    @property
    def first(self) -> int:
        """This rank's first column."""
        return int(self.bounds[self.comm.rank])

    @property
    def width(self) -> int:
        """The number of this rank's columns."""
        return int(self.bounds[self.comm.rank + 1]) - self.first

    def but(self, matrix: csr_array) -> "Rows":
        """Other rows on the same columns."""
        return Rows(self.comm, matrix, self.bounds)

    def scaled(self, factors: Array) -> "Rows":
        """Each row times its factor."""
        rows = self.matrix
        values = rows.data * np.repeat(factors, np.diff(rows.indptr))
        return self.but(csr_array((values, rows.indices, rows.indptr), rows.shape))

    def __matmul__(self, right: "Rows") -> "Rows":
        left, far = self._compact()
        wishes = {rank: (self.comm.rank, far[part]) for rank, part in self._by_owner(far).items()}
        asked = exchange(self.comm, wishes)
        sent = exchange(self.comm, {rank: right.matrix[rows - self.first] for rank, rows in asked})
        needed = right.but(csr_array(vstack([right.matrix, *sent], "csr"))) if sent else right
        rows, far = needed._compact()
        product = left @ rows
        return right.but(right._global(product, far))

    def transposed(self) -> "Rows":
        bounds = bounds_of(self.comm, self.matrix.shape[0])
        rows, far = self._compact()
        turned = Rows.diagonal(self.comm, rows.T.tocsr(), bounds).matrix
        theirs = turned[self.width :]
        parcels = {rank: (far[part], theirs[part]) for rank, part in self._by_owner(far).items()}
        own = turned[: self.width] if len(far) else turned
        if received := exchange(self.comm, parcels):
            numbers = np.concatenate([numbers for numbers, _ in received]) - self.first
            more = vstack([rows for _, rows in received], "csr").tocoo()
            entries = numbers[more.row], more.col, more.data
            own = own + Rows.of(self.comm, self.width, bounds, entries).matrix
        return Rows(self.comm, own, bounds)

    def _compact(self) -> tuple[csr_array, Indices]:
        """The rows on our own columns and then those of other ranks; and the latter's numbers."""
        rows, columns = self.matrix, self.matrix.indices - self.first
        outside = np.flatnonzero((columns < 0) | (columns >= self.width))
        far, places = np.unique(rows.indices[outside], return_inverse=True)
        columns[outside] = self.width + places
        shape = rows.shape[0], self.width + len(far)
        return csr_array((rows.data, columns, rows.indptr), shape), far

    def _global(self, rows: csr_array, far: Indices) -> csr_array:
        """The inverse of `_compact`."""
        columns = rows.indices.astype(index_type(self.bounds[-1]))
        outside = np.flatnonzero(columns >= self.width)
        columns[outside] = far[columns[outside] - self.width] - self.first
        shape = rows.shape[0], self.bounds[-1]
        return csr_array((rows.data, columns + self.first, rows.indptr), shape)

    def _by_owner(self, columns: Indices) -> dict[int, slice]:
        """Which of the ascending columns each rank has."""
        cuts = np.searchsorted(columns, self.bounds)
        return {k: slice(cuts[k], cuts[k + 1]) for k in np.flatnonzero(np.diff(cuts)).tolist()}


def index_type(size: int) -> type[np.signedinteger]:
    return np.int32 if size < 2**31 else np.int64
