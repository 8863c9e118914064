"""All that the solvers see of the interfaces and the supports."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array, Indices
from ..parallel.petsc import Keeper, multiply
from ..parallel.rows import Rows, bounds_of
from .directions import Directions, block_rows
from .interfaces import Copies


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
        self.slip: Rows | None = None
        if coupling := dirichlet.coupling:
            held = block_rows(keep.comm, self._bounds, dirichlet.nodes, dirichlet.projectors)
            self.slip = coupling.with_matrix(coupling.matrix - (coupling @ held).matrix)

    @cached_property
    def prolongation(self) -> PETSc.Mat:
        """Z, which takes the glued dofs to the torn ones."""
        return self._keep.matrix(self.copies.prolongation())

    def lumped(self, diagonal: Array) -> Array:
        """Return |Z|ᵀ times a positive diagonal on the torn dofs, which is one on the glued dofs.

        A tie's rows of Z have entries of both signs, so Zᵀ itself could give zero or less.
        """
        if not self.space.mesh.summary.tied:
            return multiply(self.prolongation, diagonal, transposed=True)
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
