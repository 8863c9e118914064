"""The search for the largest value of a scalar field over this rank's pieces.

It is a branch and bound. On a grid of spacing h, a function exceeds the values at a cell's corners
by at most Σ h²·|∂²f| / 8 over the axes, and second differences estimate that. Each cell that
might beat the best value so far gets a finer grid of its own, until none is left. A local zoom then
takes the best point to its summit. Nothing here communicates.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from math import prod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Indices
from ..fem.batch import PieceBatch
from ..fem.grid import GridBasis
from ..fem.tiles import TILE_POINTS
from ..geometry.stacks import equal_keys
from ..mesh.cutouts import in_piece
from ..mesh.piece import kind
from ..problem.fields import Field
from ..splines.basis import Basis
from ..splines.search import lengths
from .frame import Frame
from .sample import Sample
from .tiles import element_at, kinks_of

# Values this close are equal but for the solver's tolerance, which varies with the ranks.
TIE = 1e-6
# A cell is given up if it cannot beat the best value by this share.
_TOLERANCE = 1e-4
# The excess over a cell's corners, as a share of the second difference: twice that of a parabola.
_EXCESS = 0.25
_CELL = np.linspace(0, 1, 5)  # the grid of a cell, along each axis
_ZOOM = np.linspace(-1, 1, 9)  # that of a zoom
_MOST_ZOOMS = 16
_IDLE_ZOOMS = 5  # without a gain; after so many, the first grid's spacing no longer shows
# A field of round-off, or one with a jump, never stops looking promising. So a level searches at
# most this many cells, and one more for so many elements, which costs less than the first grid.
_LEAST_CELLS, _ELEMENTS_PER_CELL = 256, 8


@dataclass(frozen=True)
class Peaked:
    """A given temperature on one piece, in which it has peaks that are finer than the mesh."""

    temperature: Field
    peaks: Sequence[Array] = field(compare=False)  # the parameters of each

    def __call__(self, points: Array) -> Array:
        return self.temperature(points)


class ParameterBoxes(NamedTuple):
    """Boxes of parameters, each within one element."""

    members: Indices  # (n,): positions in `frame.pieces`
    lows: Array  # (n, d)
    highs: Array  # (n, d)
    bounds: Array  # (n,): what the field may reach in each
    means: Array  # (n,): of the values at its corners

    def take(self, rows: Array) -> "ParameterBoxes":
        """Return some of the cells."""
        return ParameterBoxes(*(column[rows] for column in self))


class Point(NamedTuple):
    """A value, with its piece and its parameters, and the spacing of the grid that found it."""

    value: float
    member: int
    parameters: Array
    spacing: Array


def size_of(sample: Sample, name: str) -> Array:
    """Return a scalar quantity, or the length of a vector, of shape (m, q)."""
    field = sample[name]
    return np.asarray(field[0] if len(field) == 1 else lengths(field))


class Boxes:
    """Samples a solution on small grids, which like pieces and aligned boxes share."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._alone: dict[int, PieceBatch] = {}  # a large piece is dear to set up, and is met again
        elements = sum(prod(len(b.edges) - 1 for b in piece.bases) for piece in frame.pieces)
        self.budget = _LEAST_CELLS + elements // _ELEMENTS_PER_CELL

    def values(self, name: str, members: Sequence[int], lines: Sequence[Array]) -> Array:
        """Return a quantity's size on one tensor grid in like pieces, of shape (m, q₁, …, q_d)."""
        frame = self.frame
        batch = self._alone.get(members[0]) if len(members) == 1 else None
        if batch is None:
            batch = PieceBatch.of(frame.pieces, members)
            if len(members) == 1:
                self._alone[members[0]] = batch
        grid = []
        for basis, points in zip(batch.bases, lines, strict=True):
            # A singular point of a map is told by comparing it with the middle of its element.
            elements = np.unique(element_at(basis, points))
            middles = (basis.edges[elements] + basis.edges[elements + 1]) / 2
            grid.append(points if batch.is_affine else np.r_[points, middles])
        found = size_of(Sample(frame, GridBasis.at(batch, grid)), name)
        found = found.reshape(len(members), *map(len, grid))
        found = found[:, *(slice(len(points)) for points in lines)]
        return np.where(np.isfinite(found), found, np.nan)

    def in_block(self, name: str, number: int, lines: Sequence[Array]) -> Array:
        """Return the `values` on a grid of a shared block, with −∞ beyond our piece of it."""
        found = np.full([len(points) for points in lines], -np.inf)
        for member, piece in enumerate(self.frame.pieces):
            if piece.whole.number == number:
                masks, own = zip(
                    *(in_piece(piece, *line) for line in enumerate(lines)), strict=True
                )
                if all(map(len, own)):
                    found[np.ix_(*masks)] = np.fmax(self.values(name, [member], own)[0], -np.inf)
        return found

    def in_cells(self, name: str, cells: ParameterBoxes) -> Iterator[tuple[ParameterBoxes, Array]]:
        """Yield the cells in groups, each with the values (n, 5, …, 5) on their grids."""
        keys = (kind(self.frame.pieces[member]) for member in cells.members.tolist())
        waiting = [cells.take(np.array(rows)) for rows in equal_keys(keys)]
        while waiting:
            some = waiting.pop()
            members, member = np.unique(some.members, return_inverse=True)
            # As complex numbers, the intervals along an axis sort by both their ends.
            axes = [
                np.unique(ends, return_inverse=True) for ends in (some.lows + 1j * some.highs).T
            ]
            counts = [len(members), *(len(spans) for spans, _ in axes)]
            indices = [member, *(index for _, index in axes)]
            if prod(counts) * len(_CELL) ** len(axes) > 2 * TILE_POINTS:
                widest = int(np.argmax(counts))
                lower = indices[widest] < counts[widest] // 2
                waiting += [some.take(lower), some.take(~lower)]
                continue
            lines = [_between(spans.real, spans.imag).ravel() for spans, _ in axes]
            found = self.values(name, members.tolist(), lines)
            # The axes become (member, interval, point, interval, point, …), and each cell takes
            # the points of its own intervals.
            found = found.reshape(len(members), *(n for k in counts[1:] for n in (k, len(_CELL))))
            yield some, found[member, *(i for index in indices[1:] for i in (index, slice(None)))]


class Search:
    """The state of the search for one quantity.

    Attributes:
        best: The largest value that is known. The caller may raise it to that of other ranks.
    """

    def __init__(self, boxes: Boxes, name: str) -> None:
        self._boxes, self._name = boxes, name
        self.best = -np.inf
        self._cells: list[ParameterBoxes] = []
        self._leaders: list[tuple[Array, Indices, Array, Array]] = []  # columns of `Point`s

    @property
    def is_open(self) -> bool:
        """Whether some cell might hold a larger value."""
        return any(cells.bounds.max() > self._bar for cells in self._cells)

    @property
    def _bar(self) -> float:
        return self.best + _TOLERANCE * abs(self.best)

    def add_tile(self, members: Sequence[int], lines: Sequence[Array], values: Array) -> None:
        """Take in the values (m, q) on one tensor grid in some pieces."""
        values = values.reshape(len(members), *map(len, lines))
        each = [np.broadcast_to(points, (len(members), len(points))) for points in lines]
        self._add(np.asarray(members), each, values, lines)

    def add_cells(self, cells: ParameterBoxes) -> None:
        """Search some cells."""
        for some, values in self._boxes.in_cells(self._name, cells):
            lines = [_between(*ends) for ends in zip(some.lows.T, some.highs.T, strict=True)]
            self._add(some.members, lines, values, [_CELL] * len(lines))

    def deepen(self) -> None:
        """Search the cells that are left, which leaves smaller ones."""
        waiting, self._cells = self._cells, []
        if not waiting:
            return
        cells = ParameterBoxes(*map(np.concatenate, zip(*waiting, strict=True)))
        cells = cells.take(cells.bounds > self._bar)
        if len(cells.members) > (budget := self._boxes.budget):
            # Of the copies of a cell that a part's symmetry makes, the first will do.
            marks = np.round(np.array([cells.bounds, cells.means]) / (TIE * abs(self.best) or 1))
            order = np.lexsort([*cells.lows.T[::-1], cells.members, *-marks[::-1]])
            first = np.diff(marks[:, order], prepend=np.inf).any(axis=0)
            cells = cells.take(order[first][:budget])
        self.add_cells(cells)

    def leader(self) -> Point | None:
        """Return the first of our points that tie with the best value, if there is one."""
        if not self._leaders:
            return None
        columns = zip(*self._leaders, strict=True)
        values, members, parameters, spacings = map(np.concatenate, columns)
        tied = np.flatnonzero(values >= self.best - TIE * abs(self.best))
        if not len(tied):
            return None
        pieces = [self._boxes.frame.pieces[member] for member in members[tied].tolist()]
        blocks = [(piece.patch, piece.whole.number) for piece in pieces]
        first = min(blocks)
        own = tied[[block == first for block in blocks]]  # a rank has one piece of a block
        k = own[np.lexsort(parameters[own].T[::-1])[0]]
        return Point(values[k], int(members[k]), parameters[k], spacings[k])

    def _add(
        self, members: Indices, lines: Sequence[Array], values: Array, pattern: Sequence[Array]
    ) -> None:
        """Take in the values on n grids, whose lines (n, qₖ) are spaced like the `pattern`.

        Keep each grid's top if it ties with the best value, and the cells that may beat that.
        """
        flat = values.reshape(len(values), -1)
        tops = np.fmax.reduce(flat, axis=1)
        self.best = float(np.fmax.reduce(tops, initial=self.best))
        tie = TIE * abs(self.best)
        if len(rows := np.flatnonzero(tops >= self.best - tie)):
            first = (flat[rows] >= tops[rows, None] - tie).argmax(axis=1)
            index = list(np.unravel_index(first, values.shape[1:]))
            at = np.array([line[rows, k] for line, k in zip(lines, index, strict=True)]).T
            spacing = np.array([np.diff(line[rows]).max(axis=1) for line in lines]).T
            self._leaders.append((tops[rows], members[rows], at, spacing))

        bounds = values.copy()
        for axis, points in enumerate(pattern, start=1):
            excess = np.moveaxis(values, axis, -1) @ _excesses(points.tobytes())
            bounds += np.moveaxis(np.abs(excess), -1, axis)
        rows = np.flatnonzero((bounds > self._bar).reshape(len(values), -1).any(axis=1))
        if not len(rows):
            return
        bounds, sums = bounds[rows], values[rows]
        for axis in range(1, values.ndim):  # from the grids' points to the cells between them
            lower, upper = ((*[slice(None)] * axis, part) for part in (slice(-1), slice(1, None)))
            bounds, sums = np.fmax(bounds[lower], bounds[upper]), sums[lower] + sums[upper]
        proper = reduce(np.logical_and.outer, [np.diff(points) > 1e-15 for points in pattern])
        chosen = (bounds > self._bar) & proper
        row, *index = np.nonzero(chosen)
        if len(row):
            lows, highs = (
                np.array([line[rows[row], k + end] for line, k in zip(lines, index, strict=True)]).T
                for end in (0, 1)
            )
            means = sums[chosen] / 2 ** len(lines)
            self._cells.append(
                ParameterBoxes(members[rows[row]], lows, highs, bounds[chosen], means)
            )


def summit(start: Point, bases: Sequence[Basis], on_grid: Callable[[list[Array]], Array]) -> Point:
    """Climb from a point to the local maximum. The place moves only for more than a tie.

    `on_grid` gives the values on a tensor grid of the parameters of these bases.
    """
    value, member, centre, spacing = start
    limits = []  # a stress jumps at a kink
    for basis, t in zip(bases, centre, strict=True):
        kinks = kinks_of(basis)
        above = [np.nextafter(knot, 0) for knot in kinks if knot > t]
        limits.append((max([0.0, *(k for k in kinks if k <= t)]), min([1.0, *above])))
    placed, idle = start, 0
    for _ in range(_MOST_ZOOMS):
        along = zip(centre, spacing, limits, strict=True)
        lines = [np.unique(np.clip(t + h * _ZOOM, *ends)) for t, h, ends in along]
        found = on_grid(lines)
        gain = np.fmax.reduce(found, axis=None) - value
        if not gain > 1e-12 * abs(value):
            idle, spacing = idle + 1, spacing / 4
            if idle == _IDLE_ZOOMS:
                break
            continue
        # Of the points that are about as high, the nearest: round-off must not lead the way.
        high = np.argwhere(found >= value + 0.99 * gain)
        points = np.array([line[index] for line, index in zip(lines, high.T, strict=True)]).T
        steps = np.abs(points - centre) / spacing
        nearest = steps.sum(axis=1).argmin()
        value, centre, idle = found[*high[nearest]], points[nearest], 0
        if value > placed.value + TIE * abs(value):
            placed = Point(value, member, centre, spacing)
        if steps[nearest].max() < 0.99:  # the summit is within the box
            spacing = spacing / 4
    return placed._replace(value=value)


def _between(lows: Array, highs: Array) -> Array:
    """Return the grids (n, 5) of some intervals, with their very ends."""
    points = lows[:, None] + np.outer(highs - lows, _CELL)
    points[:, -1] = highs
    return np.asarray(points)


@lru_cache(maxsize=256)
def _excesses(line: bytes) -> Array:
    """Return the matrix that takes values on a line to how far the cells at each may exceed them.

    A point at an end, or beside a kink, has the second difference of its neighbour.
    """
    steps = np.diff(np.frombuffer(line))
    proper = np.r_[False, steps > 1e-15, False]  # the cells below and above each point
    matrix = np.zeros((len(steps) + 1,) * 2)
    for point, column in enumerate(matrix.T):
        centre = point
        if not proper[point]:
            centre += 1
        elif not proper[point + 1]:
            centre -= 1
        below, above = steps[centre - 1 : centre + 1]
        curvature = np.array([above, -below - above, below]) * 2 / (below * above * (below + above))
        column[centre - 1 : centre + 2] = _EXCESS * max(below, above) ** 2 * curvature
    return matrix
