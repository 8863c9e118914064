"""The profiles of a datum along parametric lines that pass through all of its features.

The subdivision that integrates a load finds each peak, wave and jump. A few lines through its cells
then reduce the search for knots to one dimension.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...problem.expressions.bounds import SMOOTH
from ...splines.basis import KNOT_TOLERANCE
from .adaptive import subdivide
from .atlas import Atlas, Cells, Chart, highest_degree
from .integrand import Integrand

_EFFORT = 0.1  # a tenth of the cells that an integral may have, since these need not be as exact
_MOST_LINES = 48  # through the cells of one chart, along one axis
_REGULAR = np.array([0.02, 0.47, 0.98])  # more lines pass through these, whatever the cells
_IN_CELL = np.array([1e-4, 0.46, 1 - 1e-4])  # where a line may pass through a cell
# On so few charts, lines are drawn also where the cells show nothing. They have so many intervals
# in all, and find thinner layers in a Python function than the cells do.
_FEW_CHARTS, _INTERVALS = 32, 256
_MOST_INTERVALS = 2048
# Samples keep this far from the ends of an interval, on which a jump is apt to lie.
_INSET = 1e-8
_IN_INTERVAL = np.array([0.0, 0.21, 0.52, 0.77, 1.0])
# Each round cuts an interval into so many sections, which end near round-off.
_SECTIONS, _ROUNDS, _NARROWEST = 8, 13, 1e-13
_MOST_BRACKETS = 50_000
# A jump follows the mesh if, at one of these distances from its line, it has moved no further than
# on a circle whose radius is this many times the patch.
_ASIDE, _STRAIGHT = (1e-2, 1e-3, 1e-4), 25.0


class Jumps(NamedTuple):
    """The jumps that some lines meet, in the order of the lines and then along each."""

    line: Indices
    at: Array
    follows: Mask  # whether it keeps its parameter beside the line


@dataclass(frozen=True, eq=False)
class Profiles:
    """Some lines along one axis of a chart, on which an integrand is `outside` beyond its place."""

    chart: Chart
    axis: int  # of the patch
    through: Array  # (lines, d): the parameters of a point of each
    edges: Array  # of intervals, in which the integrand is smooth but for one jump
    integrand: Integrand
    outside: float

    @cached_property
    def inset(self) -> float:
        """The distance from an interval's end beyond which a `where` sees no equality with it."""
        if not self.integrand.where:
            return _INSET
        ends = self._positions(np.arange(len(self.through))[:, None], np.array([0.0, 0.5]))
        length = 2 * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=-1).max()
        return float(min(10 * self.integrand.tolerance / max(length, 1e-300), 1e-2))

    def within(self, low: Array, high: Array, shares: Array) -> Array:
        """Return the parameters (n, k) at some shares of n intervals, clear of their ends."""
        inset = np.minimum(self.inset, (high - low) / 4)
        inner = (low + inset)[:, None] + np.outer(high - low - 2 * inset, shares)
        return np.asarray(inner.clip(self.inset, 1 - self.inset))

    @cached_property
    def points(self) -> Array:
        """The ascending parameters of the samples."""
        return self.within(self.edges[:-1], self.edges[1:], _IN_INTERVAL).ravel()

    @cached_property
    def weights(self) -> Array:
        """The length that each sample stands for."""
        return np.diff(np.r_[0, (self.points[1:] + self.points[:-1]) / 2, 1])

    def on_all(self, at: Array) -> Array:
        """Return the values (lines, …, components) at the same parameters of every line."""
        return self.values(np.arange(len(self.through)).reshape(-1, *[1] * at.ndim), at)

    def values(self, line: Indices, at: Array) -> Array:
        """Return the values (…, components) at parameters of some lines; NaN if not finite."""
        positions = self._positions(line, at)
        points, value = positions.reshape(-1, positions.shape[-1]), self.integrand.value
        inside = self.integrand.inside(points)
        found = value(points[inside]) if value else np.ones((inside.sum(), 1))
        values = np.full((len(points), found.shape[1]), self.outside)
        values[inside] = np.where(np.isfinite(found), found, np.nan)
        return values.reshape(*positions.shape[:-1], found.shape[1])

    def jumps(self, samples: Array, least: Array) -> Jumps:
        """Return the jumps between the `samples` that exceed `least`, (lines, samples − 1)."""
        steps = _size(np.diff(samples, axis=1))
        line, start = np.nonzero(steps > least)
        largest = np.sort(np.argsort(-steps[line, start])[:_MOST_BRACKETS])
        line, start = line[largest], start[largest]
        low, width, least = self.points[start], np.diff(self.points)[start], least[line, start]
        height = np.zeros(len(line))
        for _ in range(_ROUNDS):
            if not len(line):
                break
            width = np.maximum(width / _SECTIONS, _NARROWEST)
            cuts = low[:, None] + np.outer(width, np.arange(_SECTIONS + 1))
            changes = np.diff(self.values(line[:, None], cuts), axis=1)
            # A slope changes all sections alike.
            excess = _size(changes - np.median(changes, axis=1, keepdims=True))
            low, height = low + width * excess.argmax(axis=1), excess.max(axis=1)
            # A comparison has a value of its own on its switch, which may split a jump in two.
            kept = height > least / 2
            line, low, width, least, height = (c[kept] for c in (line, low, width, least, height))
        at = low + width / 2
        inner = np.minimum(at, 1 - at) > 2 * KNOT_TOLERANCE
        line, at, height = line[inner], at[inner], height[inner]
        return Jumps(line, at, self._follow(line, at, height))

    def _follow(self, line: Indices, at: Array, height: Array) -> Mask:
        """Tell which jumps are met at the same parameter on lines beside their own."""
        others = [axis for axis in self.chart.axes if axis != self.axis]
        if not len(at) or not others:
            return np.ones(len(at), bool)
        # The axes are those of the direction aside, the distance, and the line or the jump.
        distances, d = np.outer(_ASIDE, [-1, 1]).reshape(-1, 1), self.through.shape[1]
        moved = self.through + distances[..., None] * np.eye(d)[others, None, None]
        exists = np.asarray(((moved >= 0) & (moved <= 1)).all(axis=-1))
        beside = replace(self, through=moved.reshape(-1, d).clip(0, 1))
        sides = at[:, None] + distances[..., None] ** 2 / (2 * _STRAIGHT) * np.array([-1, 1])
        values = beside.values(np.arange(exists.size).reshape(exists.shape)[..., line, None], sides)
        stays = exists[..., line] & (_size(values[..., 1, :] - values[..., 0, :]) > height / 4)
        return np.asarray(stays.any(axis=1).all(axis=0))

    @cached_property
    def _curves(self) -> Array:
        """The homogeneous control points (lines, n, ·) of the lines."""
        geometry = self.chart.geometry
        net = np.moveaxis(geometry.homogeneous(), (1 + self.axis, 0), (-2, -1))[None]
        for axis, basis in enumerate(geometry.bases):
            if axis != self.axis:
                net = np.einsum("li,li...->l...", basis.table(self.through[:, axis])[0], net)
        return np.asarray(net)

    def _positions(self, line: Indices, at: Array) -> Array:
        geometry = self.chart.geometry
        first, (functions, _) = geometry.bases[self.axis].nonzero_functions(at.ravel())
        terms = (
            self._curves[line, first.reshape(at.shape) + k] * column.reshape(*at.shape, 1)
            for k, column in enumerate(functions.T)
        )
        points = sum(terms, np.zeros(1))
        if geometry.weights is not None:
            points = points[..., :-1] / points[..., -1:]
        return np.asarray(points + geometry.origin.ravel())


def find_profiles(
    charts: Sequence[Chart], integrand: Integrand, outside: float
) -> Iterator[tuple[int, Profiles]]:
    """Yield the profiles along each axis of each chart that may have a feature, with its number.

    The charts have their geometry's bases. An InputError is raised for values that are not finite.
    """
    d, m = len(charts[0].bases), len(charts[0].axes)
    atlas = Atlas(charts, d, m, highest_degree(charts))
    found = subdivide(atlas, integrand, np.asarray, atlas.spans, _EFFORT)
    cells = Cells.joined([found.coarse, found.fine])
    if not len(cells):
        return
    low, high = atlas.corners(cells)
    busy = high - low < 1
    busy[:, len(found.coarse) :] |= found.switches != SMOOTH
    everywhere = integrand.value and not integrand.value.constant and len(charts) <= _FEW_CHARTS
    chart_of = atlas.chart_of[cells.span]
    wanted = np.unique(chart_of if everywhere else chart_of[busy.any(axis=0)])
    kept = np.flatnonzero(np.isin(chart_of, wanted))
    kept = kept[np.argsort(chart_of[kept], kind="stable")]
    if not len(kept):
        return
    low, high, busy, chart_of = low[:, kept], high[:, kept], busy[:, kept], chart_of[kept]
    units, marks = _most_unusual(atlas, cells[kept], integrand)
    through = (low + (high - low) * units).T
    regular = np.array(list(product(_REGULAR, repeat=m)))
    even = np.linspace(0, 1, 1 + (_INTERVALS // len(charts) if everywhere else 4))
    for number, rows in zip(wanted.tolist(), _runs(chart_of, wanted), strict=True):
        chart = charts[number]
        for k, axis in enumerate(chart.axes):
            if not (everywhere or busy[k, rows].any()):
                continue
            lines = _chosen(low[k, rows], high[k, rows], marks[rows], through[rows], k)
            lines = np.unique(np.vstack([lines, regular]) * (np.arange(m) != k), axis=0)
            if chart.side is not None:
                lines = np.insert(lines, chart.side // 2, chart.side % 2, axis=1)
            edges = np.unique(np.r_[low[k, rows], high[k, rows]])
            edges = edges[:: -(-len(edges) // _MOST_INTERVALS)]
            edges = np.unique(np.r_[edges, even].round(7))
            yield number, Profiles(chart, axis, lines, edges, integrand, outside)


def _runs(ascending: Indices, values: Indices) -> Iterator[slice]:
    return map(slice, np.searchsorted(ascending, values), np.searchsorted(ascending, values + 1))


def _most_unusual(atlas: Atlas, cells: Cells, integrand: Integrand) -> tuple[Array, Array]:
    """Return the point (m, n) of each cell whose value is furthest from the usual, and how far."""
    positions = atlas.on_grid(cells, _IN_CELL)
    points = positions.reshape(-1, atlas.d)
    inside = integrand.inside(points)
    sizes = inside.astype(float)
    if integrand.value:
        sizes[inside] = _size(integrand.value(points[inside]))
    sizes = sizes.reshape(positions.shape[:2])
    volumes = np.broadcast_to((cells.high - cells.low).prod(axis=0)[:, None], sizes.shape)
    marks = np.abs(sizes - np.quantile(sizes, 0.5, weights=volumes, method="inverted_cdf"))
    # Of points that are as unusual, the one nearest to the middle wins.
    units = np.array(list(product(_IN_CELL, repeat=atlas.m)))
    best = (marks * (1 - 1e-3 * np.abs(units - 0.5).sum(axis=1))).argmax(axis=1)
    return units[best].T, marks.max(axis=1)


def _chosen(low: Array, high: Array, marks: Array, through: Array, axis: int) -> Array:
    """Return a point in the most unusual cell of each interval, for no more than so many lines."""
    order = np.argsort(-marks, kind="stable")
    firsts = order[np.unique(np.c_[low, high][order], axis=0, return_index=True)[1]]
    lines = np.unique(through[firsts] * (np.arange(through.shape[1]) != axis), axis=0)
    # Lines that are far apart pass through different features.
    chosen = [int(np.linalg.norm(lines - through[order[0]], axis=1).argmin())]
    distances = np.full(len(lines), np.inf)
    while len(chosen) < min(len(lines), _MOST_LINES):
        distances = np.minimum(distances, np.linalg.norm(lines - lines[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.asarray(lines[chosen])


def _size(values: Array) -> Array:
    """Return the sum of the components' absolute values, or 0 where that is not finite."""
    sizes = np.abs(values).sum(axis=-1)
    return np.where(np.isfinite(sizes), sizes, 0.0)
