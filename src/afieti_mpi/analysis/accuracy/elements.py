"""A rank's elements in one row, so that what is known of each is a plain array."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import chain
from math import prod

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...fem.grid import GridBasis
from ...geometry.stacks import groups
from ...mesh.piece import Piece
from ...results.tiles import element_at, grids
from ...splines.basis import Basis
from ...splines.gauss import gauss
from ...splines.nurbs import cofactors
from ...splines.segment import Segment
from .blocks import Lines, PieceBlocks, segments_of

PieceBases = tuple[Basis, ...]

# A value ties with the largest from this share of it on. Those at symmetric places differ by the
# solver's error, which depends on the method and the ranks.
AS_LARGE = 0.99


class ElementRow:
    """The elements of the richer of two meshes on the same pieces: piece by piece, in C order.

    Each lies in an element of the poorer mesh, which is here called its cell.

    Attributes:
        blocks: Those of the richer mesh.
        starts: The number of each piece's first element, and the total.
        members: The position in `pieces` of each element.
        widths: (d, elements): those of each one's cell, in the parameters of its block.
    """

    def __init__(self, blocks: PieceBlocks, poorer: Sequence[Piece]) -> None:
        pieces, dimension = blocks.mesh.pieces, blocks.mesh.dimension
        self.blocks, self.pieces, self.dimension = blocks, pieces, dimension
        self.starts = np.cumsum([0, *(prod(counts_of(piece.bases)) for piece in pieces)])
        self.members = np.repeat(np.arange(len(pieces)), np.diff(self.starts))
        pairs = [(p.bases, q.bases) for p, q in zip(pieces, poorer, strict=True)]
        self.widths = self._widths_of(poorer)
        self._cell_counts = [counts_of(cells) for _, cells in pairs]
        self._cell_starts = np.cumsum([0, *map(prod, self._cell_counts)])
        cells = np.concatenate([np.empty(0, np.int64), *(holders(*pair) for pair in pairs)])
        self._cells = cells + self._cell_starts[self.members]

    def __len__(self) -> int:
        return int(self.starts[-1])

    @staticmethod
    def joined(by_piece: Sequence[Array], rows: int) -> Array:
        """Return arrays (rows, e₁, …, e_d) of the pieces as one, (rows, elements)."""
        return np.hstack([np.empty((rows, 0)), *(a.reshape(rows, -1) for a in by_piece)])

    def of_piece(self, values: Array, member: int) -> Array:
        """Return one piece's part of some values (…, elements), as (…, e₁, …, e_d)."""
        own = values[..., self.starts[member] : self.starts[member + 1]]
        return own.reshape(*values.shape[:-1], *counts_of(self.pieces[member].bases))

    def by_block(self, values: Array) -> Array:
        """Give each piece the sum of some values (…, elements) over its block. Collective."""
        sums = np.add.reduceat(values, self.starts[:-1], axis=-1) if len(self) else values
        return self.blocks.combined(sums)

    def by_cell(self, values: Array) -> list[Array]:
        """Sum some values (k, elements) over each cell, and return them by piece, (k, e₁, …)."""
        sums = np.split(self._cell_sums(values), self._cell_starts[1:-1], axis=1)
        return [own.reshape(-1, *c) for own, c in zip(sums, self._cell_counts, strict=False)]

    def cell_sum(self, values: Array) -> Array:
        """Give each element the sum of some values (k, elements) over its cell."""
        return np.asarray(self._cell_sums(values)[:, self._cells])

    def cell_maximum(self, values: Array) -> Array:
        """Give each element the largest in its cell of some values that are not negative."""
        largest = np.zeros(self._cell_starts[-1])
        np.maximum.at(largest, self._cells, values)
        return np.asarray(largest[self._cells])

    def around(self, chosen: Mask, reaches: Array) -> Mask:
        """Add to some elements those of their blocks within the reaches (pieces, d). Collective."""
        members = np.flatnonzero(self.by_block(1.0 * chosen)).tolist()
        near = [1.0 * self.of_piece(chosen, member) for member in members]
        for axis in range(self.dimension):
            lines = []
            for member, own in zip(members, near, strict=True):
                piece = self.pieces[member]
                spans, middles = (
                    [s.elements for s in segments_of(piece)],
                    piece.whole.bases[axis].middles,
                )
                matrix = 1.0 * (np.abs(middles[:, None] - middles) <= reaches[member, axis])
                firsts, shape = [span.start for span in spans], counts_of(piece.whole.bases)
                lines.append(Lines(member, own, firsts, shape, matrix, spans[axis]))
            near = self.blocks.along(axis, lines)
        found = chosen.copy()
        for member, own in zip(members, near, strict=True):
            self.of_piece(found, member)[:] = own > 0
        return found

    def foremost(self, elements: Indices, scores: Array, labels: Array, count: int) -> list[int]:
        """Return ours among the so many best of some elements of all ranks. Collective.

        Of those in one block that have the same `labels` (k, elements), only the best counts. Of
        equal scores, the first in the order of the blocks and of their elements counts as higher.
        """
        comm, groups = (
            self.blocks.comm,
            np.vstack([self.blocks.numbers[self.members[elements]], labels]),
        )
        order = np.lexsort((elements, groups[0], -scores))
        firsts = np.sort(np.unique(groups[:, order], axis=1, return_index=True)[1])
        own = [
            (
                (-scores[k], groups[0, k], self._in_block(elements[k])),
                tuple(groups[:, k]),
                elements[k],
            )
            for k in order[firsts[:count]]
        ]
        best: dict[tuple[float, ...], tuple[int, int]] = {}
        for _, group, element, rank in sorted(
            chain(*comm.allgather([(*row, comm.rank) for row in own]))
        ):
            best.setdefault(group, (rank, int(element)))
        return [element for rank, element in [*best.values()][:count] if rank == comm.rank]

    def _in_block(self, element: int) -> tuple[int, ...]:
        """Return the index of an element along each axis of its block."""
        member = self.members[element]
        piece = self.pieces[member]
        index = np.unravel_index(element - self.starts[member], counts_of(piece.bases))
        return tuple(
            int(k) + s.elements.start for k, s in zip(index, segments_of(piece), strict=True)
        )

    def _widths_of(self, cells: Sequence[Piece]) -> Array:
        pairs = zip(self.pieces, cells, strict=True)
        return self.joined(
            [_widths(segments_of(p), q.whole.bases) for p, q in pairs], self.dimension
        )

    def _cell_sums(self, values: Array) -> Array:
        return np.array([np.bincount(self._cells, row, self._cell_starts[-1]) for row in values])

    def under(self, basis: GridBasis) -> tuple[Indices, list[Indices]]:
        """Return the elements (m, e₁, …) of a grid, and along each axis their first points."""
        bases, members = basis.batch.bases, basis.batch.indices
        axes = [
            np.unique(element_at(own, points), return_index=True)
            for own, points in zip(bases, basis.grid, strict=True)
        ]
        inner = np.ravel_multi_index(np.ix_(*(found for found, _ in axes)), counts_of(bases))
        return np.add.outer(self.starts[members], inner), [firsts for _, firsts in axes]

    def holding(self, rows: Array) -> Indices:
        """Return the element of each of the `PieceBlocks.points`, or −1 if it is another rank's."""
        members, found = rows[:, 0].astype(int), np.empty(len(rows), np.int64)
        for (member,), own in groups(members):
            piece = self.pieces[member]
            axes = zip(segments_of(piece), rows[own, 1:].T, strict=False)
            index = np.array([element_at(s.whole, t) - s.elements.start for s, t in axes])
            counts = counts_of(piece.bases)
            inner = np.ravel_multi_index(tuple(index), counts, mode="clip")
            is_own = ((index.T >= 0) & (counts > index.T)).all(axis=1)
            found[own] = np.where(is_own, self.starts[member] + inner, -1)
        return found

    def corners(self, element: int) -> Array:
        """Return the parameters (d, 2) of its piece between which an element lies."""
        member = self.members[element]
        bases = self.pieces[member].bases
        index = np.unravel_index(element - self.starts[member], counts_of(bases))
        return np.array([basis.edges[k : k + 2] for basis, k in zip(bases, index, strict=True)])

    def distances(self, point: Array) -> Array:
        """Return how far each element's middle is from a point, in its own `widths`."""
        middles, inverses = self._middles
        steps = np.einsum("ian,in->an", inverses, point[:, None] - middles)
        return np.asarray(np.abs(steps / self.widths).max(axis=0))

    @property
    def own_widths(self) -> Array:
        """(d, elements): those of the elements themselves, in the parameters of their blocks."""
        return self._widths_of(self.pieces)

    @property
    def lengths(self) -> Array:
        """The `widths` in space, about."""
        return np.asarray(self.widths / np.linalg.norm(self._middles[1], axis=0).clip(1e-300))

    @property
    def middles(self) -> Array:
        """The points (d, elements) in the middles."""
        return self._middles[0]

    @cached_property
    def _middles(self) -> tuple[Array, Array]:
        """Return the middles, and ∂ξₐ/∂xᵢ of the blocks there as (i, a, elements)."""
        d = self.dimension
        points, inverses = np.empty((d, len(self))), np.empty((d, d, len(self)))
        for basis in grids(self.pieces, lambda p: [tuple(gauss(b.edges, 1) for b in p.bases)]):
            numbers = self.under(basis)[0].reshape(basis.shape)
            determinants, normals = cofactors(basis.jacobians)
            points[:, numbers] = basis.x
            inverses[:, :, numbers] = normals / np.abs(determinants).clip(1e-300)
        for k in self.blocks.mesh.cutouts:
            inverses[..., self.starts[k] : self.starts[k + 1]] *= np.diff(self.blocks.spans[k])
        return points, inverses


def counts_of(bases: PieceBases) -> tuple[int, ...]:
    """Return the number of elements along each axis."""
    return tuple(len(basis.breaks) + 1 for basis in bases)


@lru_cache(maxsize=256)
def holders(bases: PieceBases, others: PieceBases) -> Indices:
    """Return the element of other bases that holds the middle of each element of some."""
    index = np.ix_(*map(holders_along, bases, others))
    return np.asarray(np.ravel_multi_index(index, counts_of(others))).ravel()


@lru_cache(maxsize=256)
def holders_along(basis: Basis, other: Basis) -> Indices:
    """Return the same for one axis."""
    return element_at(other, basis.middles)


@lru_cache(maxsize=256)
def _widths(segments: tuple[Segment, ...], others: PieceBases) -> Array:
    pairs = zip(segments, others, strict=True)
    axes = [np.diff(o.edges)[holders_along(s.whole, o)[s.elements]] for s, o in pairs]
    return np.array(np.meshgrid(*axes, indexing="ij"))
