"""The coarse space of the balancing method: glued splines on fewer knots, and their matrix."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from ...base.arrays import Array, Indices
from ...constraints.interfaces import Copies
from ...constraints.space import Space
from ...operators.algebra import Term
from ...operators.torn import TornOperator
from ...parallel.comm import together
from ...parallel.rows import Rows
from ..method import Context
from .levels import refinements
from .transfer import Transfer

# The coarse space has no supports; they act as springs this much stiffer than their nodes.
_PENALTY = 10.0
# Nor has it ties, whose springs are this much stiffer than the slave nodes.
_TIE_PENALTY = 1.0


class CoarseSpace:
    """The glued coarse space, which every operator on the same constraints can share.

    Every method is collective.

    Attributes:
        transfer: T, from its torn dofs to those of the mesh.
        prolongation: Z_c, from its glued dofs to its torn ones.
        refinements: For each further level, the map from its glued dofs to those of the one before.
        cell_sizes: The longest edge H_c of the typical coarse cell of each of this rank's pieces.
    """

    def __init__(self, context: Context) -> None:
        self.context, comm, fine = context, context.comm, context.constraints.space
        with context.clock.phase("coarse_matrix"):
            coarse = fine.mesh.coarsen()
            with together(comm):
                self.layout = layout = Space(comm, coarse)
                self._copies, self.transfer = Copies(layout), Transfer(layout, fine)
                self.cell_sizes = cells_of(layout)
            self._gluing = self._copies.prolongation()
            self.prolongation = context.keep.matrix(self._gluing)
            self.refinements = refinements(fine.mesh, self._copies)
        self._terms: WeakKeyDictionary[Term, Rows] = WeakKeyDictionary()

    def matrix(self, operator: TornOperator) -> Rows:
        """Return A_c: the operator's form in this space, with springs for supports and ties.

        If it has a mass, its terms are kept, so that another shift needs only their sum.
        """
        rows = self._supported(operator)
        springs = [self._tie_springs(operator)] if operator.mesh.summary.tied else []
        if self.context.constraints.slip:
            springs.append(self._coupled_springs(operator))
        for roots in springs:
            rows = rows.with_matrix(rows.matrix + roots.transposed_times(roots).matrix)
        return rows

    def _supported(self, operator: TornOperator) -> Rows:
        springs, comm, mesh = self._springs(operator), self.context.comm, self.layout.mesh
        if operator.mass is None:
            with together(comm):
                matrix = operator.assemble(mesh)
            return self._glued(matrix, springs)
        rows = self._glued(springs)
        for term, factor in operator.terms.items():
            if term not in self._terms:
                with together(comm):
                    matrix = term.assemble(mesh)
                self._terms[term] = self._glued(matrix)
            share = factor / operator.terms[operator.stiffness]
            rows = rows.with_matrix(rows.matrix + share * self._terms[term].matrix)
        return rows

    def null_modes(self) -> Array:
        """Return the law's null modes at the glued nodes, of shape (nodes, components, modes)."""
        mesh = self.layout.mesh
        points = self.transfer.coarse_points()
        if mesh.cutouts:
            points = self._copies.cuts.unclamping @ points
        points = points[self._copies.masters]
        return mesh.null_modes(points - mesh.summary.part_boxes.mean(axis=(0, 1)))

    def _springs(self, operator: TornOperator) -> csr_array:
        """Return the matrix, on our torn dofs, of a spring along each constrained direction."""
        constraints = self.context.constraints
        if constraints.slip:  # they then reach other ranks' nodes, and are `_coupled_springs`
            return csr_array(coo_array((self.layout.size, self.layout.size)))
        (place, directions), roots = constraints.dirichlet.rows, self._roots(operator)[:, None]
        with together(self.context.comm):
            held = self.transfer.rows(constraints.constrained_nodes[place], directions * roots)
            return csr_array(held.T @ held)

    def _roots(self, operator: TornOperator) -> Array:
        """Return the root of the stiffness of the spring along each constrained direction."""
        constraints = self.context.constraints
        fine, held = constraints.space, constraints.dirichlet
        lumped = constraints.lumped(fine.scatter(operator.weights[:, None]))[:: fine.components]
        return np.asarray(np.sqrt(_PENALTY * lumped[held.nodes[held.rows[0]]]))

    def _coupled_springs(self, operator: TornOperator) -> Rows:
        """Return the supports' constraints, on the glued dofs and times the root of a stiffness."""
        constraints = self.context.constraints
        copies, c = constraints.copies, constraints.space.components
        held = constraints.dirichlet_rows().scaled(self._roots(operator))
        used = _used_columns(held)
        nodes, directions = copies.masters[used // c], np.eye(c)[used % c]
        return held @ self._fine_values(copies.size, used, nodes, directions)

    def _tie_springs(self, operator: TornOperator) -> Rows:
        """Return the jumps across the ties, on the glued dofs and times the root of a stiffness."""
        copies = self.context.constraints.copies
        fine, (tied, jumps) = copies.space, copies.tie_jumps()
        nodes, parts = _used_columns(jumps), []
        jumps = jumps.scaled(np.sqrt(_TIE_PENALTY * operator.weights[tied]))
        for direction in np.eye(fine.components):
            directions = np.tile(direction, (len(nodes), 1))
            parts.append((jumps @ self._fine_values(fine.nodes, nodes, nodes, directions)).matrix)
        return self._gluing.with_matrix(csr_array(vstack(parts, "csr")))

    def _fine_values(self, count: int, places: Indices, nodes: Indices, directions: Array) -> Rows:
        """Return `count` rows: nᵀ·T·Z_c for some fine nodes at the given places, and else zero."""
        with together(self.context.comm):
            rows = self.transfer.rows(nodes, directions).tocoo()
            values = csr_array((rows.data, (places[rows.row], rows.col)), (count, rows.shape[1]))
        return self._times_gluing(values)

    def _glued(self, *terms: csr_array) -> Rows:
        """Return Z_cᵀ·(the sum of some torn matrices)·Z_c. The sum is left to the one product."""
        gluing = self._gluing
        repeated = gluing.with_matrix(csr_array(vstack([gluing.matrix] * len(terms), "csr")))
        return repeated.transposed_times(self._times_gluing(csr_array(vstack(terms, "csr"))))

    def _times_gluing(self, rows: csr_array) -> Rows:
        """Return rows·Z_c. The space is conforming, so without cuts Z_c only renumbers."""
        gluing = self._gluing
        if self.layout.mesh.cutouts:
            return gluing.after(rows)
        arrays = rows.data, gluing.matrix.indices[rows.indices], rows.indptr
        return gluing.with_matrix(csr_array(arrays, (rows.shape[0], gluing.matrix.shape[1])))


def _used_columns(rows: Rows) -> Indices:
    """Return those of this rank's columns in which any rank has an entry. Collective."""
    return np.flatnonzero(np.diff(rows.transposed().matrix.indptr))


def cells_of(layout: Space) -> Array:
    """Return for each piece the longest edge of the cell around a typical point."""
    mesh, shares = layout.mesh, np.empty(layout.shapes.shape)
    for batch in mesh.batches:
        shares[batch] = [(np.diff(basis.edges) ** 2).sum() for basis in mesh.bases[batch.start]]
    return np.asarray((mesh.extents * shares).max(axis=1))
