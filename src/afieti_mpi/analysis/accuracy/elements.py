"""A rank's elements in one row, so that what is known of each is a plain array."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...fem.grid import GridBasis
from ...geometry.stacks import groups
from ...mesh.piece import Piece
from ...results.tiles import element_at, grids
from ...splines.basis import Basis
from ...splines.gauss import gauss
from ...splines.kronecker import along
from ...splines.nurbs import cofactors

PieceBases = tuple[Basis, ...]


class ElementRow:
    """The elements of the richer of two meshes on the same pieces: piece by piece, in C order.

    Each lies in an element of the poorer mesh, which is here called its cell.

    Attributes:
        starts: The number of each piece's first element, and the total.
        members: The position in `pieces` of each element.
        widths: (d, elements): those of each one's cell, in the parameters.
    """

    def __init__(self, pieces: Sequence[Piece], poorer: Sequence[Piece], dimension: int) -> None:
        self.pieces, self.dimension = pieces, dimension
        self.starts = np.cumsum([0, *(prod(counts_of(piece.bases)) for piece in pieces)])
        self.members = np.repeat(np.arange(len(pieces)), np.diff(self.starts))
        pairs = [(p.bases, q.bases) for p, q in zip(pieces, poorer, strict=True)]
        self.widths = self.joined([_widths(*pair) for pair in pairs], dimension)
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

    def by_piece(self, values: Array) -> Array:
        """Sum some values (…, elements) over each piece."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1) if len(self) else values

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
        """Add to some elements those of their pieces within their reaches, (d, elements)."""
        found = chosen.copy()
        for member in np.unique(self.members[chosen]).tolist():
            own = self.of_piece(chosen, member)
            lengths, near = self.of_piece(reaches, member)[:, own].mean(axis=1), 1.0 * own
            for axis, basis in enumerate(self.pieces[member].bases):
                middles = basis.middles
                near = along(
                    1.0 * (np.abs(middles[:, None] - middles) <= lengths[axis]), near, axis
                )
            self.of_piece(found, member)[:] = near > 0
        return found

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
        """Return the element of each row of a position in `pieces`, and parameters."""
        members, found = rows[:, 0].astype(int), np.empty(len(rows), np.int64)
        for (member,), own in groups(members):
            bases = self.pieces[member].bases
            index = tuple(map(element_at, bases, rows[own, 1:].T))
            found[own] = self.starts[member] + np.ravel_multi_index(index, counts_of(bases))
        return found

    def corners(self, element: int) -> Array:
        """Return the parameters (d, 2) between which an element lies."""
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
        """(d, elements): those of the elements themselves, in the parameters."""
        return self.joined([_widths(p.bases, p.bases) for p in self.pieces], self.dimension)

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
        """Return the middles, and ∂ξₐ/∂xᵢ there as (i, a, elements)."""
        d = self.dimension
        points, inverses = np.empty((d, len(self))), np.empty((d, d, len(self)))
        for basis in grids(self.pieces, lambda p: [tuple(gauss(b.edges, 1) for b in p.bases)]):
            numbers = self.under(basis)[0].reshape(basis.shape)
            determinants, normals = cofactors(basis.jacobians)
            points[:, numbers] = basis.x
            inverses[:, :, numbers] = normals / np.abs(determinants).clip(1e-300)
        return points, inverses


def counts_of(bases: PieceBases) -> tuple[int, ...]:
    """Return the number of elements along each axis."""
    return tuple(len(basis.breaks) + 1 for basis in bases)


@lru_cache(maxsize=256)
def holders(bases: PieceBases, others: PieceBases) -> Indices:
    """Return the element of other bases that holds the middle of each element of some."""
    index = np.ix_(*map(_holders, bases, others))
    return np.asarray(np.ravel_multi_index(index, counts_of(others))).ravel()


def _holders(basis: Basis, other: Basis) -> Indices:
    return element_at(other, basis.middles)


@lru_cache(maxsize=256)
def _widths(bases: PieceBases, others: PieceBases) -> Array:
    axes = [np.diff(o.edges)[_holders(b, o)] for b, o in zip(bases, others, strict=True)]
    return np.array(np.meshgrid(*axes, indexing="ij"))
