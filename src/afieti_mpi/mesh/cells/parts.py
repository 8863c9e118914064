"""The connected parts of what a `where` picks on some faces, be they areas, lines or points.

The faces are divided until the picked set is one piece in each cell. Points of that set, its
*witnesses*, include those on the cell's boundary, and so show which cells it joins.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...geometry.stacks import groups
from ...geometry.topology import components
from ...problem.expressions.bounds import UNRESOLVED
from ...splines.basis import KNOT_TOLERANCE
from ...splines.search import meeting
from .atlas import Atlas, Cells, Points
from .cutting import cut_rule
from .integrand import Integrand

_MOST_CELLS = 30_000  # beyond the spans; then the parts are left to the check after the solve
_FEW_CELLS = 64  # so few cells are cut in four at once, since each step has a fixed cost
THIN = 25  # a set that ends within so many tolerances on both sides is a line or a point
LONG = 100 * THIN  # a line that keeps its parameter for so many tolerances is a parametric one
_TOUCHING = 4  # sets that come within so many tolerances of each other are one
_ENDS_AND_MIDDLE = np.array([0.0, 0.5, 1.0]), np.ones(3)


@dataclass(frozen=True, eq=False)
class Parts:
    """The cells in which a place picks something, and the witnesses of that."""

    atlas: Atlas
    place: Integrand
    cells: Cells
    lengths: Array  # (m, cells)
    switches: Indices  # (m, cells): the label of the switch that cuts each axis, if any
    witnesses: Points
    holders: Indices  # the cell of each witness

    @cached_property
    def labels(self) -> Indices:
        """The number of the part that each cell belongs to."""
        witnesses, charts = self.witnesses, self.atlas.chart_of[self.cells.span]
        margin = _TOUCHING * self.place.tolerance
        low, high = self.corners
        # On one face, a witness joins the cells whose parameters hold it. The face's number is a
        # further coordinate, which keeps the faces apart.
        reach = margin * self.rates
        boxes = np.vstack([low - reach, 2 * charts]).T, np.vstack([high + reach, 2 * charts]).T
        point, cell = holding(np.c_[witnesses.parameters, 2 * witnesses.chart], *boxes)
        # On the rim of its face, it joins the cells of other faces that hold it in space.
        ends = np.abs(witnesses.parameters - 0.5).max(axis=1) > 0.5 - KNOT_TOLERANCE
        rim, outer = np.flatnonzero(ends), np.unique(self.holders[ends])
        box = self.atlas.enclose(self.cells[outer]).box
        near, other = holding(witnesses.positions[rim], box.low.T - margin, box.high.T + margin)
        apart = witnesses.chart[rim[near]] != charts[outer[other]]
        first, second = np.r_[point, rim[near[apart]]], np.r_[cell, outer[other[apart]]]
        return components(len(self.cells), self.holders[first], second)

    @cached_property
    def boxes(self) -> Array:
        """The lowest and highest coordinates (parts, 2, d) of each part's witnesses."""
        boxes = np.full((self.labels.max(initial=-1) + 1, 2, self.atlas.d), np.inf)
        positions = self.witnesses.positions
        np.minimum.at(boxes, self.labels[self.holders], np.stack([positions, -positions], axis=1))
        return boxes * [[1], [-1]]

    def cells_by_chart(self) -> list[list[tuple[int, Array, Array]]]:
        """Return for each part its charts, each with the corners (m, n) of the part's cells."""
        charts, (low, high) = self.atlas.chart_of[self.cells.span], self.corners
        found: list[list[tuple[int, Array, Array]]] = [[] for _ in self.boxes]
        for (chart, part), cells in groups(charts, self.labels):
            found[part].append((chart, low[:, cells], high[:, cells]))
        return found

    def knots(self) -> Iterator[tuple[int, int, float]]:
        """Yield (chart, axis, parameter) for each parametric line or point inside a face."""
        witnesses, m = self.witnesses, self.atlas.m
        sizes = np.linalg.norm(self.boxes[:, 1] - self.boxes[:, 0], axis=1)
        is_point = (sizes < 2 * THIN * self.place.tolerance)[self.labels[self.holders]]
        if self.place.sampled:  # its cells are not divided, so one may hold several points
            is_point = ~self._reaches.any(axis=0)
        for axis, along in enumerate(witnesses.parameters.T):
            rows = np.flatnonzero(np.abs(along - 0.5) < 0.5 - KNOT_TOLERANCE)
            rows = rows[self._is_thin_inside(rows, axis, np.zeros(len(rows)))]
            is_line = np.zeros(len(rows), bool)
            if m > 1:
                # In a sharp corner, a wider set looks thin too. So it must be thin further on.
                onward = self._picks(rows, 1 - axis, np.array([[-LONG, LONG]]))
                aside = np.where(onward[:, 0], -LONG, LONG)
                is_line = onward.any(axis=1) & self._is_thin_inside(rows, axis, aside)
            rows = rows[is_point[rows] | is_line]
            keys = np.c_[witnesses.chart[rows], np.rint(along[rows] / KNOT_TOLERANCE)]
            rows = rows[np.unique(keys, axis=0, return_index=True)[1]]
            for row, shift in zip(rows, self._to_middle(rows, axis), strict=True):
                rate = self.place.tolerance * self.rates[axis, self.holders[row]]
                yield int(witnesses.chart[row]), axis, float(along[row] + shift * rate)

    def planes(self) -> set[tuple[int, int | None, float]] | None:
        """Return the charts on which each part is widest, with the axes across it there.

        An entry is (chart, axis, parameter), or (chart, None, 0) for an area. The result is None if
        a part is a line that follows no axis.
        """
        witnesses, part = self.witnesses, self.labels[self.holders]
        rows, long = np.arange(len(part)), np.array([[-LONG, LONG]])
        along = np.array([self._picks(rows, a, long).any(axis=1) for a in range(self.atlas.m)])
        widest = np.zeros(len(self.boxes), int)
        np.maximum.at(widest, part, along.sum(axis=0))
        sizes = np.linalg.norm(self.boxes[:, 1] - self.boxes[:, 0], axis=1)
        if ((widest == 0) & (sizes > 2 * LONG * self.place.tolerance)).any():
            return None
        kept = along.sum(axis=0) == widest[part]
        found: set[tuple[int, int | None, float]] = {
            (chart, None, 0.0) for chart in witnesses.chart[kept].tolist()
        }
        for axis, row in np.argwhere(kept & ~along).tolist():
            found.add((int(witnesses.chart[row]), axis, float(witnesses.parameters[row, axis])))
        return found

    def _is_thin_inside(self, rows: Indices, axis: int, aside: Array) -> Mask:
        """Tell whether the place is thin along an axis, and apart from the face's rim.

        It is tried so many tolerances `aside` from these witnesses, along the other axis.
        """
        along = self.witnesses.parameters[rows, axis]
        # Next to a collapsed edge, the band around a face's rim is wide in the parameter.
        rates = self.place.tolerance * self.rates[axis, self.holders[rows]]
        to_rim = ((along.round() - along) / rates)[:, None]
        meets_rim = (np.abs(to_rim) < THIN) & self._picks(rows, axis, to_rim, aside)
        is_wide = self._picks(rows, axis, np.array([[-THIN, THIN]]), aside).any(axis=1)
        return np.asarray(~meets_rim[:, 0] & ~is_wide)

    def _to_middle(self, rows: Indices, axis: int) -> Array:
        """Return how many tolerances these witnesses are from the middle of the picked band."""
        if not len(rows):
            return np.zeros(0)
        steps, both = np.arange(1, 33), np.tile(rows, 2)
        edges, width = np.zeros(len(both)), np.repeat([-THIN, THIN], len(rows)).astype(float)
        for _ in range(5):
            width /= len(steps)
            inside = self._picks(both, axis, edges[:, None] + width[:, None] * steps)
            edges += width * np.cumprod(inside, axis=1).sum(axis=1)
        return np.asarray(edges.reshape(2, -1).mean(axis=0))

    def _picks(
        self, rows: Indices, axis: int, tolerances: Array, aside: Array | float = 0.0
    ) -> Mask:
        """Return whether the points are picked that lie so many tolerances from these witnesses.

        They are first moved so many tolerances `aside`, along the other axis.
        """
        cell = self.holders[rows]
        shifts = tolerances * self.place.tolerance * self.rates[axis, cell, None]
        if not len(rows):
            return np.zeros(shifts.shape, bool)
        starts, other = self.witnesses.parameters[rows], self.atlas.m - 1 - axis
        starts[:, other] += aside * self.place.tolerance * self.rates[other, cell]
        parameters = np.repeat(starts.clip(0, 1)[:, None], shifts.shape[1], axis=1)
        parameters[..., axis] = np.clip(parameters[..., axis] + shifts, 0, 1)
        moved = np.abs(parameters[..., axis] - self.witnesses.parameters[rows, axis, None])
        spans = self.atlas.spans[self.cells.span[cell]]
        low, high = (corner.T[:, None] for corner in self.atlas.corners(spans))
        nodes = ((parameters - low) / (high - low)).reshape(-1, self.atlas.m)
        points = self.atlas.locator(spans)(np.repeat(np.arange(len(rows)), shifts.shape[1]), nodes)
        on_face = moved > np.abs(shifts) / 2
        return np.asarray(self.place.inside(points).reshape(shifts.shape) & on_face)

    @cached_property
    def has_area(self) -> Mask:
        """Whether the place reaches away from each witness along all axes."""
        return np.asarray(self._reaches.all(axis=0))

    @cached_property
    def _reaches(self) -> Mask:
        rows, both = np.arange(len(self.holders)), np.array([[-THIN, THIN]])
        return np.array([self._picks(rows, a, both).any(axis=1) for a in range(self.atlas.m)])

    @cached_property
    def locate(self) -> Callable[[Indices, Array], Array]:
        """The function from the cells' numbers and points of their unit cubes to positions."""
        return self.atlas.locator(self.cells)

    @cached_property
    def corners(self) -> tuple[Array, Array]:
        """The lowest and the highest parameters (m, cells)."""
        return self.atlas.corners(self.cells)

    @cached_property
    def rates(self) -> Array:
        """The change of each parameter per length, (m, cells)."""
        low, high = self.corners
        return np.asarray((high - low) / np.maximum(self.lengths, 1e-3 * self.place.tolerance))


def find_parts(atlas: Atlas, place: Integrand) -> Parts | None:
    """Return the parts of a place, or None if it is too intricate.

    A Python function is only tried at the corners and the middles of the elements and their edges.
    """
    cells, budget = atlas.spans, _MOST_CELLS + 4 * len(atlas.spans)
    if place.sampled:
        cells = cells.divided((cells.high - cells.low).astype(int), on_knots=True)[0]
    bounded = replace(place, where=None) if place.sampled else place
    found, labels, sizes = [], [], []
    while True:
        bounds, lengths = bounded.bounds(atlas, cells, closed=True)
        axes = (bounds.switches == UNRESOLVED) & (lengths > place.tolerance / 2)
        axes |= (cells.high - cells.low > 1) & (bounds.range.high > 0)  # down to single elements
        going = axes.any(axis=0)
        kept = ~going & (bounds.range.high > 0)
        found.append(cells[kept])
        labels.append(bounds.switches[:, kept])
        sizes.append(lengths[:, kept])
        if not going.any():
            break
        counts = np.where(axes[:, going], 4 if going.sum() <= _FEW_CELLS else 2, 1)
        cells = cells[going].divided(counts, on_knots=True)[0]
        if (budget := budget - len(cells) * max(1, place.size // 200)) < 0:
            return None
    cells, switches, lengths = Cells.joined(found), np.hstack(labels), np.hstack(sizes)
    points, holders = cut_rule(atlas, cells, switches, place.gaps, _ENDS_AND_MIDDLE, 0.0)
    inside = place.inside(points.positions)
    used, holders = np.unique(holders[inside], return_inverse=True)
    cells, witnesses = cells[used], points.take(inside)
    return Parts(atlas, place, cells, lengths[:, used], switches[:, used], witnesses, holders)


def holding(points: Array, low: Array, high: Array) -> tuple[Indices, Indices]:
    """Return the pairs of a point and a box (n, k) that holds it, as two arrays of numbers."""
    if not len(points):
        return np.zeros(0, int), np.zeros(0, int)
    return meeting(np.stack([points, points], axis=1), np.stack([low, high], axis=1))
