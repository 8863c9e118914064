"""Finding where a solution is singular, from how its stress behaves as the elements there shrink.

Where the stress is smooth, what a richer mesh changes of it falls like a power of the elements'
size. At a singular point the picture repeats itself at every scale, so that change keeps its share
of the stress. Each element inherits a record from the one that it was cut from, and is tested
against that once it is far smaller.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Mask
from ...mesh.planning.slabs import FINEST
from ...parallel.comm import together
from ...results.frame import Frame
from ...results.sample import Sample
from .blocks import segments_of
from .comparison import Difference, size_of, stress_name
from .elements import AS_LARGE, ElementRow, PieceBases, holders_along

# A cell is tested once it has shrunk by this factor, in the directions that its error lies in.
# Five equal parts reach it, whatever the round-off.
_SHRUNK = 4.999
# It is rough if its unrest has fallen more slowly than this power of its size, and is above the
# second number.
_SLOWEST_RATE, _LEAST_UNREST = 0.35, 0.015
# Below this width the richer mesh has too few tips for a test, so a rough cell stays so.
_AT_LIMIT = 25 * FINEST
# An error that comes from elsewhere is even across a cell. Its own peaks at this many means.
_PEAKED = 2.0
# Its stress is unbounded if that has grown faster than this power, which is 1/2 at a crack,
# and if the richer mesh raises it by the second factor again.
_GROWTH, _STILL_GROWING = 0.03, 1.04
# Of a singular stress, a higher degree alone changes about as much as this many tips.
_BY_DEGREE = 0.4
_MOST_NAMED = 4


class RecordBox(NamedTuple):
    """The rows of a `Record`, and then the widths and shares, on a box of a block's elements."""

    bases: PieceBases  # of the block
    firsts: tuple[int, ...]  # the box's first element along each axis
    rows: Array  # (rows, e₁, …, e_d)

    def within(self, spans: Array) -> "RecordBox":
        """Return the elements that reach into some ranges (d, 2) of the block's parameters."""
        firsts, own = [], []
        for basis, first, (start, end) in zip(self.bases, self.firsts, spans, strict=True):
            firsts.append(max(first, bisect_right(basis.breaks, start)))
            own.append(slice(firsts[-1] - first, bisect_left(basis.breaks, end) + 1 - first))
        return RecordBox(self.bases, tuple(firsts), self.rows[:, *own])


# For each of our pieces, boxes that cover it.
Records = Sequence[Sequence[RecordBox]]


@dataclass(frozen=True, eq=False)
class Record:
    """What each element's cell has shown when it was last tested. The last two are 0 or 1."""

    unrest: Array  # the richer mesh's relative change of the stress, as a logarithm and per tip
    stress: Array  # the poorer mesh's largest, or the least that counts
    rough: Array  # the stress does not settle
    growing: Array  # it is unbounded


@dataclass(frozen=True, eq=False)
class Singularities:
    """The evidence on one field, in each of our elements."""

    elements: ElementRow
    record: Record
    widths: Array  # (d, elements): the cells' at the last test
    shares: Array  # likewise, the part of their error in each direction

    @staticmethod
    def of(
        elements: ElementRow,
        found: Difference,
        least: Array,
        shares: Array,
        is_small: Mask,
        depth: int,
        earlier: Records | None,
    ) -> "Singularities":
        """Test the cells that have shrunk.

        Args:
            least: The stress that counts at least, in each element.
            shares: (d, elements): the part of each cell's error that lies in each direction.
            is_small: Whether each cell is small enough to tell a corner from a tight curve.
            depth: The tips that the richer mesh has within each other.
            earlier: The `records` of the last step, if it has any.
        """
        change, higher, stress = map(
            elements.cell_maximum, (found.change, found.stress, found.reported)
        )
        stress = np.maximum(stress, least)
        unrest = -np.log1p(-(change / np.maximum(higher, least)).clip(max=0.99))
        unrest /= max(depth, _BY_DEGREE)
        if earlier is None:
            record = Record(unrest, stress, *np.zeros((2, len(elements))))
            return Singularities(elements, record, elements.widths, shares)
        old, widths, old_shares = _inherited(elements, earlier)
        shrunk = np.exp(((shares + old_shares) / 2 * np.log(widths / elements.widths)).sum(axis=0))
        tested = (shrunk >= _SHRUNK) & is_small
        persists = unrest * np.where(tested, shrunk**_SLOWEST_RATE, 3) > old.unrest
        persists |= (old.rough > 0) & ((shares * (elements.widths < _AT_LIMIT)).sum(axis=0) > 0.5)
        squares, volumes = elements.cell_sum(np.array([found.missed_squares, found.volume]))
        is_own = change**2 * volumes > _PEAKED**2 * squares
        rough = persists & is_own & (unrest > _LEAST_UNREST) & (tested | (old.rough > 0))
        growing = rough & np.where(tested, stress > old.stress * shrunk**_GROWTH, old.growing > 0)
        growing &= elements.cell_maximum(found.higher) > _STILL_GROWING * stress
        record = Record(
            unrest=np.where(tested, unrest, old.unrest),
            stress=np.where(tested, stress, old.stress),
            rough=1.0 * rough,
            growing=1.0 * growing,
        )
        widths, shares = np.where(tested, [elements.widths, shares], [widths, old_shares])
        return Singularities(elements, record, widths, shares)

    @property
    def rough(self) -> Mask:
        return self.record.rough > 0

    def records(self) -> list[RecordBox]:
        """Return the evidence by piece, for the next step."""
        elements = self.elements
        rows = np.vstack([*vars(self.record).values(), self.widths, self.shares])
        return [
            RecordBox(
                piece.whole.bases,
                tuple(segment.elements.start for segment in segments_of(piece)),
                elements.of_piece(rows, member),
            )
            for member, piece in enumerate(elements.pieces)
        ]

    def worst_points(
        self, richer: Frame, sizes: Array, loaded: Mask, apart: float
    ) -> list[tuple[float, Array]]:
        """Return the size and the point of a few of the worst singular elements, so far apart.

        Those that are `loaded` without an area need no evidence, and come first. Collective.
        """
        elements = self.elements
        singular = np.flatnonzero(((self.record.growing > 0) & (sizes > 1)) | loaded)
        sizes = np.where(loaded, 1e6 * sizes, sizes).clip(1e-300)
        # Of elements that are equal but for the solver's tolerance, the first counts.
        scores, boxes = np.round(np.log(sizes[singular]), 2), np.empty((elements.dimension, 0))
        with together(richer.comm):
            if len(singular):
                boxes = np.rint(elements.middles[:, singular] / apart)
        worst = elements.foremost(singular, scores, boxes, 2**elements.dimension * _MOST_NAMED)
        with together(richer.comm):
            return [(float(sizes[k]), _worst_corner(elements, richer, k)) for k in worst]


def _worst_corner(elements: ElementRow, richer: Frame, element: int) -> Array:
    """Return the corner of an element at which the stress is largest."""
    member, corners = elements.members[element], [*product(*elements.corners(element))]
    inside = corners + 0.01 * (np.mean(corners, axis=0) - corners)
    values = size_of(Sample.at(richer, member, inside)[stress_name(richer)][:, 0])
    corner = np.array([corners[np.argmax(values >= AS_LARGE * values.max())]])
    point: Array = elements.pieces[member].geometry.at_points(corner, derivatives=False).values
    return point[:, 0]


def distinct_points(found: list[tuple[float, Array]], near: float) -> list[list[float]]:
    """Return the worst few of the `worst_points` of all ranks that are not `near` a worse one."""
    points: list[Array] = []
    found = sorted(found, key=lambda each: each[1].round(9).tolist())
    while found and len(points) < _MOST_NAMED:
        largest = max(size for size, _ in found)
        points.append(next(point for size, point in found if size >= AS_LARGE * largest))
        found = [each for each in found if np.linalg.norm(each[1] - points[-1]) > near]
    return [point.tolist() for point in points]


def _inherited(elements: ElementRow, earlier: Records) -> tuple[Record, Array, Array]:
    """Return the record, widths and shares of the earlier element around each of ours."""
    count = len(fields(Record))
    rows = np.empty((count + 2 * elements.dimension, len(elements)))
    for member, (piece, boxes) in enumerate(zip(elements.pieces, earlier, strict=True)):
        for box in boxes:
            ours, theirs = [], []
            axes = zip(segments_of(piece), box.bases, box.firsts, box.rows.shape[1:], strict=True)
            for segment, basis, first, size in axes:
                index = holders_along(segment.whole, basis)[segment.elements] - first
                ours.append(slice(*np.searchsorted(index, [0, size])))
                theirs.append(index[ours[-1]])
            picked = box.rows[np.ix_(np.arange(len(rows)), *theirs)]
            elements.of_piece(rows, member)[:, *ours] = picked
    widths, shares = np.split(rows[count:], 2)
    return Record(*rows[:count]), widths, shares
