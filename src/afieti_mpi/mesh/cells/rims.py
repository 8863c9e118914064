"""The rims of what a place picks, where they lie inside its faces.

From each witness of the place, a line runs along each axis to the end of its cell. Where it leaves
the place, it has met the rim. The rim *follows the mesh* if it keeps that parameter for some way.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from .parts import LONG, THIN, Parts

_SECTIONS, _ROUNDS = 16, 10  # each round cuts an interval into so many, which ends at round-off
_BESIDE = 3  # so many tolerances from a rim, a point is clearly on one side of it
_SAMPLES = np.linspace(0, 1, 9)  # along each axis of a cell, to measure a part

# A strip beyond a knot of the geometry is the user's allowance for round-off, and no wish, if it is
# narrower than this share of its part. That share is larger for a strip round a corner, such as
# `x < 0.01` picks beside the face x = 0.
_ALLOWANCE, _ALLOWANCE_ROUND_A_CORNER = 1e-3, 2e-2
_CORNER = np.cos(np.radians(30))


class Rims(NamedTuple):
    """Points of rims, each of which was met along one axis of a chart."""

    witness: Indices  # from which it was met
    axis: Indices
    outward: Indices  # 1 if the place ends as the parameter grows, and −1 if it begins
    parameter: Array
    follows: Mask  # whether the rim follows the mesh there

    def take(self, which: Mask) -> "Rims":
        return Rims(*(column[which] for column in self))


class Stretch(NamedTuple):
    """The range of one parameter of a chart that is covered by a part with an oblique rim."""

    part: int
    chart: int
    axis: int
    low: float
    high: float
    chord: float  # the mean length of the part's sections, in this parameter


@dataclass(frozen=True, eq=False)
class _Rays:
    """Lines through points of some cells, each along one axis, in the cells' unit cubes."""

    parts: Parts
    cell: Indices
    axis: Indices
    nodes: Array  # (n, m)

    def take(self, which: Mask) -> "_Rays":
        return _Rays(self.parts, self.cell[which], self.axis[which], self.nodes[which])

    @property
    def start(self) -> Array:
        return self.nodes[np.arange(len(self.cell)), self.axis]

    def tolerance(self, axis: Indices) -> Array:
        """Return the tolerance along an axis of each cell, as a share of the cell."""
        tolerance = self.parts.place.tolerance
        return np.asarray(tolerance / np.maximum(self.parts.lengths[axis, self.cell], tolerance))

    def picks(self, along: Array, across: Array | float = 0.0, share: float = 1.0) -> Mask:
        """Tell which points (n, k) of the lines are picked, with this share of the tolerance.

        The lines may be moved `across` first.
        """
        place, (n, k), m = self.parts.place, along.shape, self.nodes.shape[1]
        if not n or place.where is None:
            return np.ones(along.shape, bool)
        moved = self.nodes[:, None] + np.asarray(across)[..., None]
        nodes = np.where(np.eye(m, dtype=bool)[self.axis, None], along[..., None], moved)
        points = self.parts.locate(self.cell.repeat(k), nodes.reshape(-1, m))
        return place.where(points, share * place.tolerance).reshape(n, k)

    def last_picked(self, inner: Array, outer: Array, share: float) -> Array:
        """Return where each line leaves the place, between a point inside and one outside."""
        width = outer - inner
        for _ in range(_ROUNDS):
            width = width / _SECTIONS
            inside = self.picks(inner[:, None] + np.outer(width, range(1, _SECTIONS)), share=share)
            inner = inner + width * np.cumprod(inside, axis=1).sum(axis=1)
        return inner


def find_rims(parts: Parts) -> Rims:
    """Return points on all rims of a place's areas, and the ends of its lines along the mesh."""
    low, high = parts.corners
    units = (parts.witnesses.parameters - low.T[parts.holders]) / (high - low).T[parts.holders]
    witness, axis, end = np.indices((len(units), parts.atlas.m, 2)).reshape(3, -1)
    lines, outward = _Rays(parts, parts.holders[witness], axis, units[witness]), 2 * end - 1

    # A rim may lie on the end of a cell, but one on a C0 knot or the face's end needs no knot.
    step = outward * lines.tolerance(axis)
    is_last = np.array([low, high])[end, axis, lines.cell] == end
    spans = parts.atlas.spans[parts.cells.span]
    ends_span = np.array([parts.cells.low == spans.low, parts.cells.high == spans.high])
    kinked = [[not any(c.geometry.bases[k].smoothness) for k in c.axes] for c in parts.atlas.charts]
    is_kink = np.array(kinked)[parts.witnesses.chart[witness], axis]
    is_last |= ends_span[end, axis, lines.cell] & is_kink
    beyond = np.where(is_last, end, end + THIN * step)
    inside = lines.picks(np.c_[beyond, lines.start - THIN * step])
    kept = ~inside[:, 0] & inside[:, 1]
    lines, witness, axis = lines.take(kept), witness[kept], axis[kept]
    outward, step, beyond = outward[kept], step[kept], beyond[kept]

    # The tolerance moves a rim in proportion, so two tolerances tell where it is without any.
    inner = lines.start - THIN * step
    full, half = (lines.last_picked(inner, beyond, share) for share in (1.0, 0.5))
    at = np.where(np.abs(half - full) < _BESIDE * np.abs(step), 2 * half - full, full)
    follows: Mask = np.ones(len(at), bool)
    if parts.atlas.m == 2:
        sideways = lines.tolerance(1 - axis)[:, None]
        shifts = np.minimum(LONG * sideways, 0.5) * [-1, -0.5, 0.5, 1]
        before, after = (np.outer(at + k * step, np.ones(4)) for k in (-_BESIDE, _BESIDE))
        ends = lines.picks(before, shifts) & ~lines.picks(after, shifts)
        deep = np.outer(at - THIN * step, np.ones(2))
        is_line = ~lines.picks(deep, THIN * sideways * [-1, 1]).any(axis=1)
        follows = np.asarray(ends[:, :2].all(axis=1) | ends[:, 2:].all(axis=1) | is_line)
    parameter = low[axis, lines.cell] + at * (high - low)[axis, lines.cell]
    return _without_allowances(parts, Rims(witness, axis, outward, parameter, follows))


def _without_allowances(parts: Parts, rims: Rims) -> Rims:
    """Move onto a knot of the geometry each rim that lies just beyond it."""
    if not len(rims.witness):
        return rims
    cell = parts.holders[rims.witness]
    part, spans = parts.labels[cell], parts.atlas.spans[parts.cells.span[cell]]
    low, high = (ends[rims.axis, np.arange(len(cell))] for ends in parts.atlas.corners(spans))
    behind, ahead = np.where(rims.outward > 0, [low, high], [high, low])
    rates, least = parts.rates[rims.axis, cell], THIN * parts.place.tolerance
    # The second of a part's sizes is its width, whether it is flat or a strip round a face.
    widths = np.sort(parts.boxes[:, 1] - parts.boxes[:, 0])[part, 1]
    shares = np.where(_turns_a_corner(parts)[part], _ALLOWANCE_ROUND_A_CORNER, _ALLOWANCE)
    back = np.abs(rims.parameter - behind) < rates * np.maximum(shares * widths, least)
    on = np.abs(rims.parameter - ahead) < rates * least
    parameter = np.select([on, back], [ahead, behind], rims.parameter)
    moved = rims._replace(parameter=parameter, follows=rims.follows | back | on)
    return moved.take((parameter > 0) & (parameter < 1))


def _turns_a_corner(parts: Parts) -> Mask:
    """Tell for each part whether its area has normals that are far apart."""
    rows = np.flatnonzero(parts.has_area)
    part, normals = parts.labels[parts.holders[rows]], parts.witnesses.normals[rows]
    first = np.zeros((len(parts.boxes), parts.atlas.d))
    first[part] = normals
    return np.bincount(part, (normals * first[part]).sum(axis=1) < _CORNER, len(first)) > 0


def oblique_stretches(parts: Parts, rims: Rims) -> Iterator[Stretch]:
    """Yield what the parts cover of each chart on which their rims cross the mesh's lines."""
    if rims.follows.all():
        return
    charts, part = parts.witnesses.chart, parts.labels[parts.holders]
    groups = part * len(parts.atlas.charts) + charts
    oblique = rims.witness[~rims.follows]
    chords = _mean_chords(parts, np.isin(parts.labels, part[oblique]))
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    low, high = np.ones((len(first), 2)), np.zeros((len(first), 2))
    for extreme, ends in ((np.minimum, low), (np.maximum, high)):
        extreme.at(ends, group, parts.witnesses.parameters)
        extreme.at(ends, (group[rims.witness], rims.axis), rims.parameter)
    for k, row in zip(*np.unique(group[oblique], return_index=True), strict=True):
        witness = oblique[row]
        for axis in range(2):
            chord = chords[part[witness]] * parts.rates[axis, parts.holders[witness]]
            where = int(part[witness]), int(charts[witness]), axis
            yield Stretch(*where, float(low[k, axis]), float(high[k, axis]), float(chord))


def _mean_chords(parts: Parts, cells: Mask) -> Array:
    """Return the mean length of each part's sections along both axes, from samples of its cells.

    The sections along one axis add up to the area, and each has two ends.
    """
    points = parts.atlas.on_grid(parts.cells[cells], _SAMPLES)
    inside = parts.place.inside(points.reshape(-1, parts.atlas.d))
    inside = inside.reshape(-1, len(_SAMPLES), len(_SAMPLES))
    lengths, labels, count = parts.lengths[:, cells], parts.labels[cells], len(parts.boxes)
    areas = inside.mean(axis=(1, 2)) * lengths.prod(axis=0)
    ends = sum(
        np.diff(inside, axis=1 + k).sum(axis=1 + k).mean(axis=1) * lengths[1 - k] for k in (0, 1)
    )
    area, rim = (np.bincount(labels, values, count) for values in (areas, ends))
    sizes = np.linalg.norm(parts.boxes[:, 1] - parts.boxes[:, 0], axis=1)
    return np.asarray(np.minimum(4 * area / np.maximum(rim, parts.place.tolerance), sizes))
