"""The matrices that tie a torn body together and hold it: Z, the averages, B and B_D."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from ..arrays import Array
from .copies import Copies
from .held import Held
from .petsc import Keeper, local_rows


class Glue:
    """A rank's multipliers are those of its copies, then those of its held directions.

    Every method is collective.
    """

    def __init__(self, keep: Keeper, copies: Copies, held: Held) -> None:
        self.copies, self.held, self.layout = copies, held, copies.layout
        self.spread = copies.spread(keep)  # Z
        self._first = self.spread.getOwnershipRangeColumn()[0]
        self._tied = self.layout.dofs[copies.others].ravel()
        self.multipliers = len(self._tied) + len(held.rows[0])

    def held_rows(self) -> csr_array:
        """N, constraints × glued dofs: this rank's rows. It does not communicate."""
        place, directions = self.held.rows
        row, component = np.nonzero(directions)
        columns = self._first + self.layout.dimension * self.held.nodes[place[row]] + component
        shape = len(place), self.spread.getSize()[1]
        return csr_array((directions[row, component], (row, columns)), shape)

    def free(self, keep: Keeper) -> PETSc.Mat:
        """K = I − NᵀN, which removes the held directions from glued dofs."""
        d, size = self.layout.dimension, self.copies.size
        dofs = np.arange(size).reshape(-1, d)
        held, loose = dofs[self.held.nodes], np.delete(dofs, self.held.nodes, axis=0).ravel()
        blocks = np.eye(d) - self.held.projectors
        blocks[np.abs(blocks) < 1e-14] = 0
        rows = np.r_[loose, np.repeat(held, d, axis=1).ravel()]
        columns = np.r_[loose, np.tile(held, d).ravel()]
        values = np.r_[np.ones(len(loose)), blocks.ravel()]
        return keep.matrix((size, size), rows, self._first + columns, values)

    def jump(self, keep: Keeper) -> PETSc.Mat:
        """B: each copy less what its masters make of it, and each held direction."""
        layout, size = self.layout, self.copies.size
        with Keeper(layout.comm) as scratch:
            masters = self._first_torn + layout.dofs[self.copies.masters].ravel().astype(np.int64)
            select = scratch.matrix((size, layout.size), np.arange(size), masters, 1.0)
            return self._copy_less(keep, self.spread, select)

    def scaled_jump(self, keep: Keeper, weights: Array) -> PETSc.Mat:
        """B_D, where B_Dᵀ = (I − Z·K·L)·J and J is the plain right inverse of B."""
        with Keeper(self.layout.comm) as scratch:
            shares = scratch.product(self.copies.shares(scratch, weights), self.free(scratch))
            return self._copy_less(keep, shares, scratch.transpose(self.spread))

    @property
    def _first_torn(self) -> int:
        return self.layout.dimension * self.layout.first

    def _copy_less(self, keep: Keeper, left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
        """The copies' rows of I − left·right, above N·right."""
        with Keeper(self.layout.comm) as scratch:
            rows = csr_array(vstack([-local_rows(left)[self._tied], self.held_rows()], "csr"))
            result = keep.product(scratch.from_rows(rows, self.copies.size), right)
            shape = self.multipliers, self.layout.size
            columns = self._first_torn + self._tied.astype(np.int64)
            result.axpy(1.0, scratch.matrix(shape, np.arange(len(columns)), columns, 1.0))
            return result
