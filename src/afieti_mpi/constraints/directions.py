"""The directions in which nodes are constrained, whatever has chosen them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices
from ..parallel.rows import Rows
from .runs import sums_by
from .space import Space


@dataclass(eq=False)
class Directions:
    """The constraints n·u = g at this rank's masters, without their values g.

    The directions n of one node are orthonormal. On a curved roller, u there stands for u + T·F·u,
    where F zeroes the constrained directions. No method communicates.
    """

    space: Space
    torn_nodes: Indices  # the constrained nodes, as local torn nodes, ascending
    nodes: Indices  # the same, among the masters
    projectors: Array  # (nodes, c, c), onto their directions
    coupling: Rows | None = None  # T, on the glued dofs; None on all ranks or on none

    @cached_property
    def rows(self) -> tuple[Indices, Array]:
        """For each constraint, its index in `nodes` and its direction."""
        c = self.space.components
        values = np.einsum("nii->ni", self.projectors).copy()
        vectors = np.broadcast_to(np.eye(c), self.projectors.shape).copy()
        slanted = np.abs(self.projectors * (1 - np.eye(c))).max(axis=(1, 2)) > 1e-14
        values[slanted], vectors[slanted] = np.linalg.eigh(self.projectors[slanted])
        node, column = np.nonzero(values > 0.5)
        return node, vectors[node, :, column]

    def vectors(self, values: Array) -> Array:
        """Return Σ value·direction over each node's constraints, of shape (nodes, c)."""
        node, directions = self.rows
        return sums_by(node, values[:, None] * directions, len(self.nodes))

    def converted(self, other: "Directions", values: Array) -> Array:
        """Return the components along our directions of values that are given along others."""
        if other is self:
            return values
        both = np.union1d(self.nodes, other.nodes)
        vectors = np.zeros((len(both), self.space.components))
        vectors[np.searchsorted(both, other.nodes)] = other.vectors(values)
        node, directions = self.rows
        return np.asarray((vectors[np.searchsorted(both, self.nodes[node])] * directions).sum(1))


def block_rows(comm: MPI.Intracomm, bounds: Indices, nodes: Indices, blocks: Array) -> Rows:
    """Return the matrix on the glued dofs that has the blocks (nodes, c, c) at some masters."""
    first, last = bounds[comm.rank : comm.rank + 2]
    dofs = blocks.shape[1] * nodes[:, None] + np.arange(blocks.shape[1])
    return Rows.of(comm, last - first, bounds, (dofs[:, :, None], first + dofs[:, None], blocks))
