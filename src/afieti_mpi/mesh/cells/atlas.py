"""Many faces, or many volumes, in Bézier form, so that one array operation serves cells of all.

A *chart* is one face or volume, with m = d − 1 or d parametric axes. A *span* is a knot span of its
geometry, and a *cell* is a box of parameters within a span. The control points of a cell's Bézier
form hold it in their convex hull, which gives rigorous bounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from math import comb
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...geometry.stacks import equal_keys
from ...problem.expressions import intervals
from ...problem.expressions.bounds import PROBES, Enclosure
from ...problem.expressions.intervals import Interval
from ...splines.basis import Basis, prolongation
from ...splines.kronecker import kron_apply
from ...splines.nurbs import Nurbs
from ..chains import nearest

# Numbers per intermediate array, which bounds the memory and keeps the work in the cache.
_CHUNK = 250_000


class Chart(NamedTuple):
    """A side of a patch or piece, or its volume if `side` is None."""

    geometry: Nurbs
    bases: tuple[Basis, ...]  # whose elements the cells follow; they contain the geometry's
    side: int | None
    handedness: float = 1.0

    @property
    def axes(self) -> list[int]:
        """The parametric axes of the patch that run along the chart."""
        return [k for k in range(len(self.bases)) if self.side is None or k != self.side // 2]


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes in coordinates that count elements: element i of an axis runs from i to i + 1."""

    span: Indices  # (n,)
    low: Array  # (m, n)
    high: Array  # (m, n)

    def __len__(self) -> int:
        return len(self.span)

    def __getitem__(self, which: slice | Indices | Mask) -> "Cells":
        return Cells(self.span[which], self.low[:, which], self.high[:, which])

    @staticmethod
    def joined(parts: Sequence["Cells"]) -> "Cells":
        """Return the cells of all the parts, in order."""
        columns = zip(*((part.span, part.low, part.high) for part in parts), strict=True)
        return Cells(*(np.concatenate(column, axis=-1) for column in columns))

    def divided(self, counts: Indices, on_knots: bool = False) -> tuple["Cells", Indices]:
        """Cut each cell into (m, n) equal parts per axis, and return them with their parents.

        With `on_knots`, cuts through several elements move to the nearest boundary between them.
        """
        sizes = counts.prod(axis=0)
        parent = np.repeat(np.arange(len(self)), sizes)
        number = np.arange(len(parent)) - (np.cumsum(sizes) - sizes)[parent]
        counts, start, end = counts[:, parent], self.low[:, parent], self.high[:, parent]
        index = number // (np.cumprod(counts, axis=0) // counts) % counts
        low, high = (start + (end - start) * ((index + k) / counts) for k in (0, 1))
        if on_knots:
            low, high = (np.where(end - start > 1, np.rint(t), t) for t in (low, high))
        kept = (high > low).all(axis=0)
        return Cells(self.span[parent], low, high)[kept], parent[kept]


class Points(NamedTuple):
    """Scattered points of the charts, with their weights in a quadrature rule."""

    chart: Indices  # (n,)
    parameters: Array  # (n, m)
    positions: Array  # (n, d)
    normals: Array  # (n, d): outward, of length 1; in a volume (n, 0)
    weights: Array  # (n,)

    def take(self, which: slice | Indices | Mask) -> "Points":
        """Return some of the points."""
        return Points(*(column[which] for column in self))

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        """Return the points of all the parts, in order."""
        return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Atlas:
    """The Bézier forms of some charts with m axes in d dimensions, all raised to one degree."""

    def __init__(self, charts: Sequence[Chart], d: int, m: int, degree: int) -> None:
        self.charts, self.d, self.m, self._degree = charts, d, m, degree
        self._rational = any(chart.geometry.weights is not None for chart in charts)
        self.is_multilinear = degree == 1 and not self._rational
        edges = [[chart.bases[k].edges for k in chart.axes] for chart in charts]
        sizes = np.array([[len(along) for along in row] for row in edges], int).reshape(-1, m)
        self.elements = sizes.T - 1  # (m, charts)
        self._edges = np.concatenate([np.empty(0), *(along for row in edges for along in row)])
        self._offsets = (np.cumsum(sizes) - sizes.ravel()).reshape(-1, m).T
        self._origins = np.array([chart.geometry.origin.ravel() for chart in charts]).reshape(-1, d)
        self._outward = np.array([_outward(chart) for chart in charts])

        keys = [tuple((c.geometry.bases[k], c.bases[k]) for k in c.axes) for c in charts]
        no_nets = np.empty((0, d + 1 if self._rational else d, *[degree + 1] * m))
        groups = [(no_nets, np.empty(0, int), np.empty((0, 2, m)))]
        groups += [self._spans(keys[alike[0]], alike) for alike in equal_keys(keys)]
        self._nets, self.chart_of, ends = map(np.concatenate, zip(*groups, strict=True))
        self.spans = Cells(np.arange(len(ends)), ends[:, 0].T, ends[:, 1].T)
        self._start, self._end = self.corners(self.spans)
        # The round-off in the differences of control points.
        reach = np.abs(self._origins).max(axis=1, initial=0)
        self._noise = 1e-13 * np.array([c.geometry.diameter for c in charts]) + 4e-15 * reach

    def corners(self, cells: Cells) -> tuple[Array, Array]:
        """Return the lowest and the highest parameters (m, n) of the cells."""
        chart = self.chart_of[cells.span]

        def parameters(coordinates: Array) -> Array:
            element = np.minimum(coordinates.astype(int), self.elements[:, chart] - 1)
            first, share = self._offsets[:, chart] + element, coordinates - element
            return np.asarray((1 - share) * self._edges[first] + share * self._edges[first + 1])

        return parameters(cells.low), parameters(cells.high)

    def chunks(self, count: int, numbers: int = 0) -> Iterator[slice]:
        """Yield one or more ranges of cells, few enough to keep so many more numbers for each."""
        step = max(1, _CHUNK // ((self.d + 1) * (self._degree + 1) ** self.m + numbers))
        return (slice(start, start + step) for start in range(0, max(count, 1), step))

    def enclose(self, cells: Cells) -> Enclosure:
        """Return bounds on the cells' coordinates and on their derivatives."""
        nets, chart = self._restricted(cells), self.chart_of[cells.span]
        centres = kron_apply([_bernstein(self._degree, np.array([0.5]))[0]] * self.m, nets)
        if self._rational:
            centres = centres[:, :-1] / centres[:, -1:]
            nets[:, :-1] -= centres * nets[:, -1:]
        else:
            nets = nets - centres
        box = _hull(nets[:, :-1] / nets[:, -1:] if self._rational else nets)
        steps = [_hull(self._degree * np.diff(nets, axis=2 + k)) for k in range(self.m)]
        tangents = Interval(*(np.stack(ends, axis=1) for ends in zip(*steps, strict=True)))
        if self._rational:  # the derivative of P/W is (P′ − W′·P/W)/W
            rates = Interval(*(end[-1] for end in tangents))
            drift = intervals.apply("multiply", rates, Interval(*(end[:, None] for end in box)))
            tangents = intervals.apply("subtract", Interval(*(e[:-1] for e in tangents)), drift)
            tangents = intervals.apply("divide", tangents, _hull(nets[:, -1:]))
        level = tangents.largest <= self._noise[chart]
        middle = centres.reshape(-1, self.d) + self._origins[chart]
        return Enclosure(
            Interval(*(end + middle.T for end in box)),
            Interval(*(np.where(level, 0.0, end) for end in tangents)),
            middle,
            lambda which: self.on_grid(cells[which], PROBES),
        )

    def on_grid(self, cells: Cells, nodes: Array) -> Array:
        """Return the positions (n, points, d) of a tensor grid of the unit cube in every cell."""
        values = kron_apply([_bernstein(self._degree, nodes)[0]] * self.m, self._restricted(cells))
        values = values.reshape(*values.shape[:2], len(nodes) ** self.m).swapaxes(1, 2)
        if self._rational:
            values = values[..., :-1] / values[..., -1:]
        return np.asarray(values + self._origins[self.chart_of[cells.span], None])

    def tensor_rule(self, cells: Cells, nodes: Array, weights: Array) -> Points:
        """Return the rule that has these nodes and weights along each axis of every cell."""
        values, slopes = _bernstein(self._degree, nodes)
        nets, axes = self._restricted(cells), range(self.m)
        jet = [kron_apply([slopes if k == j else values for k in axes], nets) for j in (-1, *axes)]
        index = np.indices([len(nodes)] * self.m).reshape(self.m, -1).T
        low, high = (corner.T[:, None] for corner in self.corners(cells))
        return self._points(
            np.repeat(self.chart_of[cells.span], len(index)),
            (low + (high - low) * nodes[index]).reshape(-1, self.m),
            np.array([np.moveaxis(part, 1, 0).reshape(nets.shape[1], -1) for part in jet]),
            np.tile(weights[index].prod(axis=1), len(cells)),
        )

    def scattered_rule(self, cells: Cells, cell: Indices, nodes: Array, weights: Array) -> Points:
        """Return the rule whose nodes (n, m) and weights are given in their cells' unit cubes."""
        low, high = (corner.T[cell] for corner in self.corners(cells))
        jet = self._jet(self._restricted(cells), cell, nodes, derivatives=True)
        chart = self.chart_of[cells.span[cell]]
        return self._points(chart, low + (high - low) * nodes, jet, weights)

    def locator(self, cells: Cells) -> "partial[Array]":
        """Return the function from cell numbers and (n, m) points of the unit cube to positions."""
        origins = self._origins[self.chart_of[cells.span]]
        return partial(self._positions, self._restricted(cells), origins)

    def _positions(self, nets: Array, origins: Array, cell: Indices, nodes: Array) -> Array:
        values = self._jet(nets, cell, nodes, derivatives=False)[0]
        if self._rational:
            values = values[:-1] / values[-1]
        return np.asarray(values.T + origins[cell])

    def _jet(self, nets: Array, cell: Indices, nodes: Array, derivatives: bool) -> Array:
        """Return the homogeneous coordinates, and their m derivatives if asked, as (·, c, n)."""
        result = np.empty((1 + self.m if derivatives else 1, nets.shape[1], len(cell)))
        nets = np.ascontiguousarray(np.moveaxis(nets, 0, -1))
        for rows in self.chunks(len(cell)):
            jet = [nets.take(cell[rows], axis=-1)]
            for along in nodes[rows].T[::-1]:
                values, slopes = (
                    np.ascontiguousarray(t.T) for t in _bernstein(self._degree, along)
                )
                pairs = [(part, values) for part in jet]
                if derivatives:
                    pairs.insert(1, (jet[0], slopes))
                jet = [np.einsum("...in,in->...n", *pair) for pair in pairs]
            result[..., rows] = jet
        return result

    def _points(self, chart: Indices, parameters: Array, jet: Array, weights: Array) -> Points:
        values, tangents = jet[0], jet[1:]
        if self._rational:
            values = values[:-1] / values[-1]
            tangents = (tangents[:, :-1] - values * tangents[:, -1:]) / jet[0, -1]
        if self.d == 2:
            normals = np.array([tangents[0, 1], -tangents[0, 0]])
        else:
            a, b = tangents[:2]
            normals = np.array([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
        if self.m == self.d:
            stretch, normals = np.abs((normals * tangents[-1]).sum(axis=0)), normals[:0]
        else:
            stretch = np.sqrt((normals**2).sum(axis=0))
            normals = normals * self._outward[chart] / np.where(stretch > 0, stretch, 1)
        positions = values.T + self._origins[chart]
        return Points(chart, parameters, positions, normals.T, weights * stretch)

    def _restricted(self, cells: Cells) -> Array:
        """Return the cells' own Bézier control points, as (n, c, degree + 1, …)."""
        start, end = self._start[:, cells.span], self._end[:, cells.span]
        low, high = ((corner - start) / (end - start) for corner in self.corners(cells))
        nets = self._nets[cells.span]
        nodes, inverse = _interpolation(self._degree)
        shape = (len(cells), nets.shape[1] * len(nodes) ** (self.m - 1), len(nodes))
        for a, b in zip(low, high, strict=True):
            values = _bernstein(self._degree, a[:, None] + (b - a)[:, None] * nodes)[0]
            lines = np.moveaxis(nets, 2, -1).reshape(shape)
            nets = (lines @ (inverse @ values).swapaxes(1, 2)).reshape(nets.shape)
        return nets

    def _spans(
        self, bases: Sequence[tuple[Basis, Basis]], members: list[int]
    ) -> tuple[Array, Indices, Array]:
        """Return the nets, charts and ends (spans, 2, m) of the spans of charts that are alike."""
        q, m = self._degree, self.m
        nets = np.array([self._homogeneous(self.charts[number]) for number in members])
        broken = [Basis(q, own.breaks, (0,) * len(own.breaks)) for own, _ in bases]
        maps = [prolongation(own, new) for (own, _), new in zip(bases, broken, strict=True)]
        axes = tuple(range(2, 2 + m))
        windows = np.lib.stride_tricks.sliding_window_view(
            kron_apply(maps, nets), [q + 1] * m, axes
        )
        spans = np.moveaxis(windows[:, :, *[slice(None, None, q)] * m], 1, 1 + m)
        cuts = [np.searchsorted(mesh.edges, nearest(mesh.edges, own.edges)) for own, mesh in bases]
        index = np.indices([len(along) - 1 for along in cuts]).reshape(m, -1)
        ends = np.array([[along[i], along[i + 1]] for along, i in zip(cuts, index, strict=True)]).T
        return (
            spans.reshape(-1, *spans.shape[1 + m :]),
            np.repeat(members, len(ends)),
            np.tile(ends.astype(float), (len(members), 1, 1)),
        )

    def _homogeneous(self, chart: Chart) -> Array:
        net = chart.geometry.homogeneous()
        if chart.side is not None:
            net = net.take(-(chart.side % 2), axis=1 + chart.side // 2)
        if self._rational and chart.geometry.weights is None:
            return np.concatenate([net, np.ones_like(net[:1])])
        return net


def highest_degree(charts: Sequence[Chart]) -> int:
    """Return the degree that an atlas of these charts needs."""
    return max((c.geometry.bases[k].degree for c in charts for k in c.axes), default=1)


def _outward(chart: Chart) -> float:
    """Return the sign that makes the cross product of a side's tangents point outward."""
    axis, end = divmod(chart.side or 0, 2)
    return chart.handedness * (2 * end - 1) * (1 - 2 * (axis % 2))


def _hull(nets: Array) -> Interval:
    """Return the range (c, n) of each component of nets (n, c, …)."""
    flat = np.ascontiguousarray(nets.reshape(*nets.shape[:2], int(np.prod(nets.shape[2:]))).T)
    return Interval(flat.min(axis=0), flat.max(axis=0))


def _bernstein(degree: int, t: Array) -> tuple[Array, Array]:
    """Return the Bernstein polynomials at the points, and their derivatives, on a new last axis."""
    s = 1 - t
    lower = np.zeros((degree + 2, *t.shape))
    for i in range(degree):
        lower[i + 1] = comb(degree - 1, i) * t**i * s ** (degree - 1 - i)
    values, slopes = t * lower[:-1] + s * lower[1:], degree * (lower[:-1] - lower[1:])
    order = (*range(1, t.ndim + 1), 0)
    return values.transpose(order), slopes.transpose(order)


@cache
def _interpolation(degree: int) -> tuple[Array, Array]:
    """Return Chebyshev points, and the matrix from values there to Bézier coefficients."""
    nodes = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    return nodes, np.linalg.inv(_bernstein(degree, nodes)[0])
