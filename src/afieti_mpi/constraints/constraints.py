"""All that the solvers see of the interfaces and the supports."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array, Indices
from ..parallel.petsc import Keeper, multiply
from ..parallel.rows import Rows, bounds_of
from .interfaces import Copies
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


class Constraints:
    """The continuity of the field, and its constrained directions. Every method is collective.

    A rank's multipliers are those of its copies, then those of its constrained directions.

    Attributes:
        slip: Y, which takes the free directions of the glued dofs to what they add along the
            constrained ones. It is None unless a roller is curved.
    """

    def __init__(self, keep: Keeper, copies: Copies, dirichlet: Directions) -> None:
        self._keep, self.space, self.copies, self.dirichlet = keep, copies.space, copies, dirichlet
        self.constrained_nodes: Indices = dirichlet.torn_nodes
        self.multipliers = self.space.components * len(copies.others) + len(dirichlet.rows[0])
        self._bounds = bounds_of(keep.comm, copies.size)
        self._first = int(self._bounds[keep.comm.rank])
        self._prolongation: PETSc.Mat | None = None
        self.slip: Rows | None = None
        if coupling := dirichlet.coupling:
            held = block_rows(keep.comm, self._bounds, dirichlet.nodes, dirichlet.projectors)
            self.slip = coupling.with_matrix(coupling.matrix - (coupling @ held).matrix)

    def set_up_prolongation(self) -> PETSc.Mat:
        """Return Z, which takes the glued dofs to the torn ones. AF-IETI needs none. Collective."""
        if self._prolongation is None:
            self._prolongation = self._keep.matrix(self.copies.prolongation())
        return self._prolongation

    def lumped(self, diagonal: Array) -> Array:
        """Return |Z|ᵀ times a positive diagonal on the torn dofs, which is one on the glued dofs.

        A tie's rows of Z have entries of both signs, so Zᵀ itself could give zero or less.
        """
        if not self.space.mesh.summary.tied:
            return multiply(self.set_up_prolongation(), diagonal, transposed=True)
        rows = self.copies.prolongation()
        shares = rows.with_matrix(abs(rows.matrix)).scaled(diagonal)
        return np.asarray(shares.transposed().matrix.sum(axis=1))

    def nodal_rows(self) -> Rows:
        """Return N₀, which has a row n on the glued dofs for each constrained direction."""
        node, directions = self.dirichlet.rows
        c = self.space.components
        columns = self._first + c * self.dirichlet.nodes[node, None] + np.arange(c)
        entries = np.arange(len(node))[:, None], columns, directions
        return Rows.of(self.space.comm, len(node), self._bounds, entries)

    def dirichlet_rows(self) -> Rows:
        """Return N = N₀·(I + Y), the supports' constraints on the glued dofs."""
        rows = self.nodal_rows()
        return rows.with_matrix(rows.matrix + (rows @ self.slip).matrix) if self.slip else rows

    def free(self, rows: Rows, transposed: bool = False) -> Rows:
        """Return rows·F or rows·Fᵀ, where F = I − N₀ᵀ·N makes glued dofs meet N·u = 0."""
        left, right = self.nodal_rows(), self.dirichlet_rows()
        held = right.transposed_times(left) if transposed else left.transposed_times(right)
        return rows.with_matrix(rows.matrix - (rows @ held).matrix)

    def forces(self, reactions: Array) -> tuple[Indices, Array]:
        """Return the local torn nodes on which reactions λ act, and the forces Nᵀ·λ there."""
        if not self.slip:
            return self.constrained_nodes, self.dirichlet.vectors(reactions)
        forces = self.dirichlet_rows().transposed().times(reactions)
        return self.copies.masters, forces.reshape(-1, self.space.components)
