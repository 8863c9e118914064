"""Continuity across interfaces: the prolongation Z from glued to torn dofs, and the average L back.

Of the copies of a function that pieces share, one is the master. A copy on a conforming interface
equals its master. On the finer side of a nested one, it follows from several by knot insertion.
Inside the slave face of a tie, it follows from many by the mortar projection.

All that concerns the blocks' functions. Where ranks share a block, `Cuts` leads on to its pieces.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..base.arrays import Array, Indices, Mask
from ..geometry.topology import FREE, entity_codes, entity_index, entity_number
from ..mesh.piece import Piece
from ..parallel.rows import Rows, bounds_of, index_type
from ..splines.banded import Matrix
from ..splines.basis import Basis, prolongation
from ..splines.fitting import restriction
from ..splines.kronecker import kron_apply, outer
from .cuts import Cuts, kronecker
from .mortar import projections
from .space import Space


@dataclass(frozen=True, eq=False)
class _Nested:
    """An edge or face whose master is coarser. Its nodes include those of its rim."""

    nodes: Indices  # ours, local; of a cutout, those that it owns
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
        self.cuts, self._is_cut = Cuts(space), mesh.summary.cutouts > 0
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
        self.finer: Mask = ((axes >= 0) & (counts != mesh.shapes[mesh.wholes, None])).any(axis=2)
        self.conforming = mesh.summary.conforming

        # The global node that each local one is a copy of. It is −1 inside a finer or tied entity,
        # and where another piece owns the function.
        self._parents = np.where(self.cuts.is_owned, space.first + np.arange(space.nodes), -1)
        for k, piece in enumerate(pieces):
            nodes, index, entities = _on_boundary(piece)
            targets = self.targets(k, entities, index)
            self._parents[space.bounds[k] + nodes] = np.where(self.finer[k, entities], -1, targets)
        nested = (self._nest(k, pieces[k], e) for k, e in np.argwhere(self.finer))
        self._nested = [entity for entity in nested if entity]
        self.ties = [panel for tie in mesh.ties for panel in projections(self.cuts, tie)]
        for tie in self.ties:
            self._parents[tie.nodes] = -1
        is_master = self._parents == space.first + np.arange(space.nodes)
        self.masters: Indices = np.flatnonzero(is_master)
        self.others: Indices = np.flatnonzero(~is_master)
        self.size = space.components * len(self.masters)

    def targets(self, k: Indices | int, entities: Indices | int, index: Indices) -> Indices:
        """Return the masters' global nodes at indices (n, d) into entities of our k-th block.

        Indices run along our axes, and count the functions of the master's bases.
        """
        nodes = self._starts[k, entities] + (self._steps[k, entities] * index).sum(-1)
        return self.cuts.located(nodes)

    def master_bases(self, k: int, entity: int) -> tuple[Basis, ...]:
        """Return our k-th block's bases, with the master's in their place along the entity."""
        masters = self._masters
        theirs = self._bases[masters.patch[k, entity]]
        along = zip(masters.axes[k, entity], masters.flips[k, entity], strict=True)
        return tuple(
            ours if axis < 0 else theirs[axis].turned(flip)
            for ours, (axis, flip) in zip(self.space.mesh.pieces[k].whole.bases, along, strict=True)
        )

    def prolongation(self, nodes: Indices | None = None) -> Rows:
        """Return Z, which takes glued dofs to torn ones. Collective.

        Given some local nodes, it returns only their rows, node by node.
        """
        return self._by_component(self._to_pieces, nodes)

    def block_prolongation(self) -> Rows:
        """Return the map to the blocks' functions, node by node at those that count. Collective."""
        return self._by_component(self._scalar_prolongation, np.arange(self.space.nodes))

    def restriction(self) -> Rows:
        """Return the matrix of `at_masters`, which is a left inverse of Z."""
        space = self.space
        rows = self.cuts.unclamping[self.masters].tocoo()
        c, first = space.components, space.components * space.first
        entries = c * rows.row[:, None] + np.arange(c), first + space.dofs[rows.col]
        return Rows.of(space.comm, self.size, c * space.rank_bounds, (*entries, rows.data[:, None]))

    def at_masters(self, torn: Array) -> Array:
        """Return the glued dofs, (masters, components), of a continuous torn vector."""
        return self.cuts.unclamped(torn)[self.space.dofs[self.masters]]

    @cached_property
    def points(self) -> Array:
        """The control point of each master."""
        return self.space.block_points[self.masters]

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
        shares = self.block_averaging(weights)
        if self._is_cut:
            local = Rows.diagonal(self.space.comm, self.cuts.unclamping, self.space.rank_bounds)
            shares = local.transposed_times(shares)
        return self._by_component(shares, nodes)

    def block_averaging(self, weights: Array) -> Rows:
        """Return Lᵀ for one component and the blocks' functions, at the nodes that count."""
        if self._is_cut:
            weights = self.cuts.cutting.scaled(weights).transposed().matrix.sum(axis=1)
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
        return shares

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
    def _to_pieces(self) -> Rows:
        """Z for a field of one component."""
        to_blocks = self._scalar_prolongation
        return self.cuts.cutting @ to_blocks if self._is_cut else to_blocks

    @cached_property
    def _scalar_prolongation(self) -> Rows:
        """The same, to the blocks' functions."""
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
        """Return the rows of all torn dofs, or those of some nodes, node by node."""
        if nodes is None:
            return by_component(scalar, self.space.dofs)
        c = self.space.components
        picked = scalar.with_matrix(scalar.matrix[nodes])
        return by_component(picked, np.arange(c * len(nodes)).reshape(-1, c))

    def _nest(self, k: int, piece: Piece, entity: int) -> _Nested | None:
        """Return the transfers between a finer entity of our k-th block and its master.

        A cutout has the part for the functions that it owns, if there are any.
        """
        codes, whole = entity_codes(self.space.dimension)[entity], piece.whole
        axes, theirs = self._masters.axes[k, entity], self.master_bases(k, entity)
        owned = piece.cutout.owned() if piece.cutout else [np.ones(n, bool) for n in piece.shape]
        refines, coarsens, ours, masters, inner_ours, inner_masters = [], [], [], [], [], []
        for a, (basis, other, part) in enumerate(
            zip(whole.bases, theirs, entity_index(codes), strict=True)
        ):
            functions = np.arange(basis.size)[part]
            refine, coarsen = _transfers(basis, other if axes[a] >= 0 else None, len(functions))
            mine = np.flatnonzero(owned[a][functions])
            if not len(mine):
                return None
            used = np.union1d(refine[mine].nonzero()[1], coarsen[:, mine].nonzero()[0])
            refines.append(refine[mine][:, used])
            coarsens.append(coarsen[used][:, mine])
            ours.append(functions[mine])
            masters.append(used)
            inner_ours.append(interior((len(functions),), codes[[a]] == FREE)[mine])
            inner_masters.append(interior((refine.shape[1],), axes[[a]] >= 0)[used])
        refine, coarsen = kronecker(refines), kronecker(coarsens)
        if whole.geometry.weights is not None:
            coarse = _master_weights(whole, codes, axes >= 0, theirs, masters)
            fine = refine @ coarse
            refine = csr_array(diags_array(1 / fine) @ refine @ diags_array(coarse))
            coarsen = csr_array(diags_array(1 / coarse) @ coarsen @ diags_array(fine))
        index = np.stack(np.meshgrid(*masters, indexing="ij"), axis=-1).reshape(-1, len(codes))
        return _Nested(
            self.cuts.at(k, np.ix_(*ours)).ravel() - self.space.first,
            self.targets(k, entity, index),
            outer(inner_ours).ravel(),
            outer(inner_masters).ravel(),
            refine,
            coarsen,
        )


def by_component(scalar: Rows, dofs: Indices) -> Rows:
    """Return the matrix that applies a scalar one to every component, with these rows (n, c)."""
    c = dofs.shape[1]
    place = np.empty(dofs.size, dtype=np.int32)
    place[dofs.ravel()] = np.arange(dofs.size, dtype=np.int32)
    node, component = np.divmod(place, c)
    rows, bounds = scalar.matrix[node], c * scalar.bounds
    columns = c * rows.indices.astype(index_type(bounds[-1]))
    columns += np.repeat(component, np.diff(rows.indptr))
    matrix = csr_array((rows.data, columns, rows.indptr), (len(node), bounds[-1]))
    return Rows(scalar.comm, matrix, bounds)


def _transfers(ours: Basis, theirs: Basis | None, count: int) -> tuple[Matrix, Matrix]:
    """Return T and T⁺ along an entity's axis. Without a master's, all its functions are one."""
    if theirs is None:
        return np.ones((count, 1)), np.full((1, count), 1 / count)
    return prolongation(theirs, ours), restriction(theirs, ours)


def _master_weights(
    block: Piece, codes: Indices, spans: Mask, bases: tuple[Basis, ...], functions: list[Indices]
) -> Array:
    """Return the weights of some functions of a master's bases, as a finer block's map has them."""
    factors = []
    for ours, shape, theirs, part, is_span, some in zip(
        block.bases, block.geometry.bases, bases, entity_index(codes), spans, functions, strict=True
    ):
        refined = prolongation(shape, ours)[part]
        coarsen = _transfers(ours, theirs if is_span else None, refined.shape[0])[1]
        factors.append(coarsen[some] @ refined)
    return kron_apply(factors, np.asarray(block.geometry.weights)).ravel()


def interior(shape: tuple[int, ...], axes: Mask) -> Mask:
    """Tell which nodes of a grid are at neither end of the given axes."""
    mask = np.zeros(shape, dtype=bool)
    mask[tuple(slice(1, -1) if axis else slice(None) for axis in axes)] = True
    return mask


def entities_at(index: Indices, shape: tuple[int, ...]) -> Indices:
    """Return the vertex, edge, face or interior that each index (n, d) lies inside."""
    return entity_number(np.where(index == 0, 0, np.where(index == np.array(shape) - 1, 1, FREE)))


def _on_boundary(piece: Piece) -> tuple[Indices, Indices, Indices]:
    """Return those of a piece's nodes that count and lie on its block's boundary.

    The result has their numbers in the piece, and their indices (n, d) and entities in the block.
    """
    nodes, index, entities = _boundary_nodes(piece.shape)
    if cutout := piece.cutout:
        index = index + [segment.functions.start for segment in cutout.segments]
        entities = entities_at(index, cutout.whole.shape)
        kept = (
            cutout.is_owned.ravel()[nodes]
            & (entity_codes(len(piece.shape)) != FREE).any(1)[entities]
        )
        return nodes[kept], index[kept], entities[kept]
    return nodes, index, entities


@lru_cache(maxsize=32)
def _boundary_nodes(shape: tuple[int, ...]) -> tuple[Indices, Indices, Indices]:
    """Return the numbers, indices (n, d) and entities of the nodes on a piece's boundary."""
    outside = ~interior(shape, np.ones(len(shape), dtype=bool))
    index = np.argwhere(outside)
    return np.flatnonzero(outside), index, entities_at(index, shape)
