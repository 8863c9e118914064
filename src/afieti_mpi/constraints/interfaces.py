"""Continuity across interfaces: the prolongation Z from glued to torn dofs, and the average L back.

Of the copies of a function that pieces share, one is the master. A copy on a conforming interface
equals its master. On the finer side of a nested one, it follows from several by knot insertion.
Inside the slave face of a tie, it follows from many by the mortar projection.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array, diags_array, kron

from ..base.arrays import Array, Indices, Mask
from ..geometry.topology import FREE, entity_codes, entity_index, entity_number
from ..mesh.piece import Piece
from ..parallel.rows import Rows, bounds_of, index_type
from ..splines.banded import Matrix
from ..splines.basis import Basis, prolongation
from ..splines.fitting import restriction
from .mortar import projections
from .space import Space


@dataclass(frozen=True, eq=False)
class _Nested:
    """An edge or face whose master is coarser. Its nodes include those of its rim."""

    nodes: Indices  # ours, local
    targets: Indices  # those of the master's piece, global
    inner_nodes: Mask  # not on the rim
    inner_targets: Mask
    refine: csr_array  # T, nodes × targets
    coarsen: csr_array  # T⁺, targets × nodes


class Copies:
    """The relation of this rank's nodes to their masters. Making it does not communicate.

    `masters` and `others` divide the local nodes. The glued dofs are the masters' components, node
    by node, and this rank has `size` of them.
    """

    def __init__(self, space: Space) -> None:
        mesh, masters = space.mesh, space.mesh.masters
        self.space, self._masters, self._bases = space, masters, mesh.bases
        pieces, codes = mesh.pieces, entity_codes(space.dimension)
        axes, flips = masters.axes, masters.flips
        # The master's node at an index into one of our entities is start + steps·index.
        shapes = mesh.shapes[masters.patch]
        strides = shapes.prod(axis=2, keepdims=True) // np.cumprod(shapes, axis=2)
        counts, steps = (np.take_along_axis(a, axes, 2) * (axes >= 0) for a in (shapes, strides))
        corners = (codes[masters.entity] == 1) * (shapes - 1) * strides
        offsets = (corners + flips * (counts - 1) * steps).sum(axis=2)
        self._starts = mesh.starts[masters.patch] + offsets
        self._steps = np.where(flips, -steps, steps)
        # (own pieces, 3ᵈ): the entities that are finer than their masters
        self.finer: Mask = ((axes >= 0) & (counts != space.shapes[:, None])).any(axis=2)
        self.conforming = mesh.summary.conforming

        # The global node that each local one is a copy of; −1 inside a finer or tied entity.
        self._parents = space.first + np.arange(space.nodes)
        for k, piece in enumerate(pieces):
            nodes, index, entities = _boundary_nodes(piece.shape)
            targets = self.targets(k, entities, index)
            self._parents[space.bounds[k] + nodes] = np.where(self.finer[k, entities], -1, targets)
        self._nested = [self._nest(k, pieces[k], e) for k, e in np.argwhere(self.finer)]
        self.ties = [panel for tie in mesh.ties for panel in projections(mesh, tie)]
        for tie in self.ties:
            self._parents[tie.nodes] = -1
        is_master = self._parents == space.first + np.arange(space.nodes)
        self.masters: Indices = np.flatnonzero(is_master)
        self.others: Indices = np.flatnonzero(~is_master)
        self.size = space.components * len(self.masters)

    def targets(self, k: Indices | int, entities: Indices | int, index: Indices) -> Indices:
        """Return the masters' global nodes at indices (n, d) into entities of our k-th piece.

        Indices run along our axes, and count the functions of the master's bases.
        """
        return np.asarray(self._starts[k, entities] + (self._steps[k, entities] * index).sum(-1))

    def master_bases(self, k: int, entity: int) -> tuple[Basis, ...]:
        """Return our k-th piece's bases, with the master's in their place along the entity."""
        masters = self._masters
        theirs = self._bases[masters.patch[k, entity]]
        along = zip(masters.axes[k, entity], masters.flips[k, entity], strict=True)
        return tuple(
            ours if axis < 0 else theirs[axis].turned(flip)
            for ours, (axis, flip) in zip(self._bases[k], along, strict=True)
        )

    def prolongation(self, nodes: Indices | None = None) -> Rows:
        """Return Z, which takes glued dofs to torn ones. Collective.

        Given some local nodes, it returns only their rows, node by node.
        """
        return self._by_component(self._scalar_prolongation, nodes)

    def tie_jumps(self) -> tuple[Indices, Rows]:
        """Return our tied nodes, and for each its value less its projection, on the torn nodes."""
        nodes = np.concatenate([np.zeros(0, int), *(tie.nodes for tie in self.ties)])
        space, entries = self.space, [tie.entries() for tie in self.ties]
        own = nodes, space.first + nodes, -np.ones(len(nodes))
        rows, columns, values = map(np.concatenate, zip(own, *entries, strict=True))
        matrix = Rows.of(space.comm, space.nodes, space.rank_bounds, (rows, columns, -values))
        return nodes, matrix.with_matrix(matrix.matrix[nodes])

    def averaging(self, weights: Array, nodes: Indices | None = None) -> Rows:
        """Return Lᵀ, where the partition of unity L averages the copies, so that L·Z = I.

        `weights` has one positive number per local node. Given some local nodes, it returns only
        their rows, node by node. Collective.
        """
        entries = []
        for nested in self._nested:
            totals = nested.refine.T @ weights[nested.nodes] * nested.inner_targets
            block = nested.coarsen.tocoo()
            values = totals[block.row] * block.data
            entries.append((nested.nodes[block.col], nested.targets[block.row], values))
        mean = (self._step(weights, entries) @ self._injection()).transposed()
        shares = mean.scaled(1 / mean.matrix.sum(axis=1)).transposed()
        if self.space.mesh.summary.tied:
            shares = shares.with_matrix(shares.matrix + (self._yielding(weights) @ shares).matrix)
        return self._by_component(shares, nodes)

    def _yielding(self, weights: Array) -> Rows:
        """Return the transpose of the map from a torn field to what the ties' masters give way."""
        space, (nodes, jumps) = self.space, self.tie_jumps()
        comm, bounds, own = space.comm, space.rank_bounds, np.arange(space.nodes)
        targets = np.concatenate([np.zeros(0, int), *(tie.targets for tie in self.ties)])
        picked = Rows.of(comm, len(targets), bounds, (np.arange(len(targets)), targets, 1.0))

        def at_targets(values: Array) -> list[Array]:
            diagonal = Rows.of(comm, space.nodes, bounds, (own, space.first + own, values))
            found = (picked @ diagonal).matrix.sum(axis=1)
            return np.split(found, np.cumsum([len(tie.targets) for tie in self.ties], dtype=int))

        loads = np.concatenate([weights[:0], *(tie.loads for tie in self.ties)])
        totals = picked.scaled(loads).transposed().matrix.sum(axis=1)
        entries = [(own[:0], own[:0], weights[:0])]
        for tie, theirs, total in zip(
            self.ties, at_targets(weights), at_targets(totals), strict=False
        ):
            entries.append(tie.yielding(weights[tie.nodes], theirs, tie.loads / total).entries())
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        moves = Rows.of(comm, space.nodes, bounds, (rows, columns, values))
        return jumps.transposed_times(moves.with_matrix(moves.matrix[nodes]))

    @cached_property
    def _scalar_prolongation(self) -> Rows:
        """Z for a field of one component."""
        entries = [tie.entries() for tie in self.ties]
        for nested in self._nested:
            block = nested.refine[nested.inner_nodes].tocoo()
            rows = nested.nodes[nested.inner_nodes][block.row]
            entries.append((rows, nested.targets[block.col], block.data))
        step, matrix = self._step(np.ones(self.space.nodes), entries), self._injection()
        # A finer face leads to a face, whose edges lead to edges, whose ends lead to vertices.
        depth = 1 if self.conforming else self.space.dimension
        if self.space.mesh.summary.tied:
            depth += 1
        for _ in range(depth):
            matrix = step @ matrix
        return matrix

    def _step(self, weights: Array, entries: list[tuple[Indices, Indices, Array]]) -> Rows:
        """Return the given entries, and each conforming copy's weight in its parent's column."""
        space, plain = self.space, np.flatnonzero(self._parents >= 0)
        parts = zip((plain, self._parents[plain], weights[plain]), *entries, strict=True)
        rows, columns, values = map(np.concatenate, parts)
        return Rows.of(space.comm, space.nodes, space.rank_bounds, (rows, columns, values))

    def _injection(self) -> Rows:
        """Return the matrix that puts each glued node's value at its master, and 0 elsewhere."""
        comm, count = self.space.comm, len(self.masters)
        bounds = bounds_of(comm, count)
        entries = self.masters, bounds[comm.rank] + np.arange(count), 1.0
        return Rows.of(comm, self.space.nodes, bounds, entries)

    def _by_component(self, scalar: Rows, nodes: Indices | None) -> Rows:
        """Return the matrix that applies a scalar one to every component."""
        d, dofs = self.space.components, self.space.dofs
        if nodes is None:
            place = np.empty(dofs.size, dtype=np.int32)
            place[dofs.ravel()] = np.arange(dofs.size, dtype=np.int32)
            node, component = np.divmod(place, d)
        else:
            node, component = np.repeat(nodes, d), np.tile(np.arange(d, dtype="i4"), len(nodes))
        rows, bounds = scalar.matrix[node], d * scalar.bounds
        columns = d * rows.indices.astype(index_type(bounds[-1]))
        columns += np.repeat(component, np.diff(rows.indptr))
        matrix = csr_array((rows.data, columns, rows.indptr), (len(node), bounds[-1]))
        return Rows(scalar.comm, matrix, bounds)

    def _nest(self, k: int, piece: Piece, entity: int) -> _Nested:
        """Return the transfers between a finer entity of our k-th piece and its master."""
        codes = entity_codes(self.space.dimension)[entity]
        axes = self._masters.axes[k, entity]
        refines: list[Matrix] = []
        coarsens: list[Matrix] = []
        for code, axis, ours, theirs in zip(
            codes, axes, piece.bases, self.master_bases(k, entity), strict=True
        ):
            if axis >= 0:
                refines.append(prolongation(theirs, ours))
                coarsens.append(restriction(theirs, ours))
            else:  # along a collapsed axis, all functions are copies of one
                copies = ours.size if code == FREE else 1
                refines.append(np.ones((copies, 1)))
                coarsens.append(np.full((1, copies), 1 / copies))
        refine, coarsen = _kron(refines), _kron(coarsens)
        nodes = np.arange(np.prod(piece.shape)).reshape(piece.shape)[entity_index(codes)]
        if piece.weights is not None:
            coarse = coarsen @ piece.weights.ravel()[nodes.ravel()]
            fine = refine @ coarse
            refine = csr_array(diags_array(1 / fine) @ refine @ diags_array(coarse))
            coarsen = csr_array(diags_array(1 / coarse) @ coarsen @ diags_array(fine))
        shape = tuple(matrix.shape[1] for matrix in refines)
        return _Nested(
            self.space.bounds[k] + nodes.ravel(),
            self.targets(k, entity, np.indices(shape).reshape(len(shape), -1).T),
            interior(nodes.shape, codes == FREE).ravel(),
            interior(shape, axes >= 0).ravel(),
            refine,
            coarsen,
        )


def _kron(matrices: list[Matrix]) -> csr_array:
    product = csr_array(matrices[0])
    for matrix in matrices[1:]:
        product = kron(product, csr_array(matrix), format="csr")
    return product


def interior(shape: tuple[int, ...], axes: Mask) -> Mask:
    """Tell which nodes of a grid are at neither end of the given axes."""
    mask = np.zeros(shape, dtype=bool)
    mask[tuple(slice(1, -1) if axis else slice(None) for axis in axes)] = True
    return mask


def entities_at(index: Indices, shape: tuple[int, ...]) -> Indices:
    """Return the vertex, edge, face or interior that each index (n, d) lies inside."""
    return entity_number(np.where(index == 0, 0, np.where(index == np.array(shape) - 1, 1, FREE)))


@lru_cache(maxsize=32)
def _boundary_nodes(shape: tuple[int, ...]) -> tuple[Indices, Indices, Indices]:
    """Return the numbers, indices (n, d) and entities of the nodes on a piece's boundary."""
    outside = ~interior(shape, np.ones(len(shape), dtype=bool))
    index = np.argwhere(outside)
    return np.flatnonzero(outside), index, entities_at(index, shape)
