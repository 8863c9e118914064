"""Sparse matrices that are distributed by rows, with the products that the set-up needs.

Only the rows that another rank needs are sent, and scipy does the arithmetic. On several ranks this
is quicker than PETSc's own products; benchmarks/sparse_products.py compares the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array, csr_array

from ..base.arrays import Array, Indices
from .comm import exchange


def bounds_of(comm: MPI.Intracomm, count: int) -> Indices:
    """Return the global number of each rank's first item, and then the total. Collective."""
    counts = np.zeros(comm.size, dtype=np.int64)
    comm.Allgather(np.array([count], dtype=np.int64), counts)
    return np.concatenate([[0], np.cumsum(counts)])


class _Csr(NamedTuple):
    """Compressed rows as plain arrays, which are far quicker to cut, join and send than scipy's."""

    data: Array
    indices: Indices
    indptr: Indices

    @staticmethod
    def of(matrix: csr_array) -> "_Csr":
        return _Csr(matrix.data, matrix.indices, matrix.indptr)

    @staticmethod
    def stacked(parts: Sequence["_Csr"]) -> "_Csr":
        if len(parts) == 1:
            return parts[0]
        data, indices, _ = zip(*parts, strict=True)
        counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        starts = np.cumsum(counts, dtype=index_type(sum(map(len, data))))
        return _Csr(np.concatenate(data), np.concatenate(indices), starts)

    def rows(self, start: int, stop: int) -> "_Csr":
        starts = self.indptr[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        return _Csr(self.data[entries], self.indices[entries], starts - starts[0])

    def matrix(self, columns: int) -> csr_array:
        return csr_array((self.data, self.indices, self.indptr), (len(self.indptr) - 1, columns))


@dataclass(frozen=True, eq=False)
class Rows:
    """This rank's rows of a matrix, with global column numbers.

    A rank owns a range of the columns; the others that its rows use are its ghost columns.
    Products and transposes are collective.
    """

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
        """Make `count` rows from triplets of local row, global column and value."""
        rows, columns, values = (a.ravel() for a in np.broadcast_arrays(*entries))
        rows, columns = rows.astype(np.int32), columns.astype(index_type(bounds[-1]))
        matrix = coo_array((values, (rows, columns)), (count, bounds[-1])).tocsr()
        matrix.eliminate_zeros()
        return Rows(comm, matrix, bounds)

    @staticmethod
    def diagonal(comm: MPI.Intracomm, block: csr_array, bounds: Indices) -> "Rows":
        """Make a block-diagonal matrix from this rank's block, whose columns count from 0."""
        block.sum_duplicates()  # the result shares its values, and would sort them alone
        columns = block.indices.astype(index_type(bounds[-1])) + int(bounds[comm.rank])
        shape = block.shape[0], bounds[-1]
        return Rows(comm, csr_array((block.data, columns, block.indptr), shape), bounds)

    @property
    def first(self) -> int:
        """The global number of this rank's first column."""
        return int(self.bounds[self.comm.rank])

    @property
    def width(self) -> int:
        """The number of this rank's columns."""
        return int(self.bounds[self.comm.rank + 1]) - self.first

    def with_matrix(self, matrix: csr_array) -> "Rows":
        """Return other rows whose columns are distributed like these."""
        return Rows(self.comm, matrix, self.bounds)

    def scaled(self, factors: Array) -> "Rows":
        """Return the matrix with each row multiplied by its factor."""
        rows = self.matrix
        values = rows.data * np.repeat(factors, np.diff(rows.indptr))
        return self.with_matrix(csr_array((values, rows.indices, rows.indptr), rows.shape))

    def __matmul__(self, right: "Rows") -> "Rows":
        """Return the product, for which the rows of `right` at our ghost columns are fetched."""
        left, ghosts = self._compact(self.matrix)
        requests = {
            rank: (self.comm.rank, ghosts[part]) for rank, part in self._by_owner(ghosts).items()
        }
        asked = exchange(self.comm, requests)
        parcels = {rank: _Csr.of(right.matrix[rows - self.first]) for rank, rows in asked}
        used = np.zeros(left.shape[1], dtype=bool)  # often only the pieces' surfaces
        used[left.indices] = True
        own = _Csr.of(right.matrix[np.flatnonzero(used[: self.width])])
        rows, ghosts = right._compact(_Csr.stacked([own, *exchange(self.comm, parcels)]))
        places = np.cumsum(used, dtype=left.indices.dtype) - 1
        left = _Csr(left.data, places[left.indices], left.indptr).matrix(rows.shape[0])
        return right.with_matrix(right._global(left @ rows, ghosts))

    def after(self, left: csr_array) -> "Rows":
        """Return left·self for a matrix whose columns are our own rows. It does not communicate."""
        rows, ghosts = self._compact(self.matrix)
        return self.with_matrix(self._global(left @ rows, ghosts))

    def times(self, vectors: Array) -> Array:
        """Return the product with a vector, or with columns, of which this rank gives its part."""
        count = prod(vectors.shape[1:])
        bounds = np.r_[0, np.full(self.comm.size, count)]
        product = self @ Rows(self.comm, csr_array(vectors.reshape(-1, count)), bounds)
        return np.asarray(product.matrix.toarray().reshape(-1, *vectors.shape[1:]))

    def transposed(self) -> "Rows":
        """Return the transpose, whose rows are distributed as our columns are."""
        bounds = bounds_of(self.comm, self.matrix.shape[0])
        rows, ghosts = self._compact(self.matrix)
        return self._collected(Rows.diagonal(self.comm, rows.T.tocsr(), bounds), ghosts)

    def transposed_times(self, right: "Rows") -> "Rows":
        """Return selfᵀ·right, where the rows of both are distributed alike."""
        (left, ghosts), (rows, columns) = self._compact(self.matrix), right._compact(right.matrix)
        product = right._global(left.T.tocsr() @ rows, columns)
        return self._collected(right.with_matrix(product), ghosts)

    def _collected(self, rows: "Rows", ghosts: Indices) -> "Rows":
        """Given a row for each of our own and ghost columns, sum them on the columns' owners."""
        whole, width = _Csr.of(rows.matrix), self.width
        parcels = {
            rank: (ghosts[part], whole.rows(width + part.start, width + part.stop))
            for rank, part in self._by_owner(ghosts).items()
        }
        own = whole.rows(0, width).matrix(rows.bounds[-1])
        if received := exchange(self.comm, parcels):
            numbers = np.concatenate([numbers for numbers, _ in received]) - self.first
            more = _Csr.stacked([part for _, part in received])
            entries = numbers.repeat(np.diff(more.indptr)), more.indices, more.data
            own = own + Rows.of(self.comm, width, rows.bounds, entries).matrix
        return rows.with_matrix(own)

    def _compact(self, rows: "csr_array | _Csr") -> tuple[csr_array, Indices]:
        """Renumber the columns as our own and then the ghosts, and return the ghosts too."""
        columns = rows.indices - self.first
        outside = np.flatnonzero((columns < 0) | (columns >= self.width))
        ghosts, places = np.unique(rows.indices[outside], return_inverse=True)
        columns[outside] = self.width + places
        return _Csr(rows.data, columns, rows.indptr).matrix(self.width + len(ghosts)), ghosts

    def _global(self, rows: csr_array, ghosts: Indices) -> csr_array:
        """Restore the global column numbers after `_compact`, overwriting the given rows."""
        columns = rows.indices.astype(index_type(self.bounds[-1]), copy=False)
        outside = np.flatnonzero(columns >= self.width)
        columns[outside] = ghosts[columns[outside] - self.width] - self.first
        columns += self.first
        return _Csr(rows.data, columns, rows.indptr).matrix(self.bounds[-1])

    def _by_owner(self, columns: Indices) -> dict[int, slice]:
        """Return the slice of the ascending columns that each rank owns."""
        owners = np.searchsorted(self.bounds, columns, side="right") - 1
        ranks, starts = np.unique(owners, return_index=True)
        cuts = pairwise([*starts.tolist(), len(columns)])
        return {rank: slice(*ends) for rank, ends in zip(ranks.tolist(), cuts, strict=True)}


def index_type(size: int) -> type[np.signedinteger]:
    """Return the smallest integer type of scipy's that can number `size` items."""
    return np.int32 if size < 2**31 else np.int64
