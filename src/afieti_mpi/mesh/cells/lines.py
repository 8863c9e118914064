"""Quadrature on a place that has no area: lines, on or across the elements, or points.

The faces are divided until the place is one piece in each cell. A line there runs along the cell's
boundary, or along a switch. Neighbouring cells, faces and ranks find the same line or point, so
each of its points is shared among all that have found it.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ...splines.gauss import gauss
from .atlas import Points
from .cutting import axis_order, roots
from .parts import THIN, Parts, holding

# Gauss points per segment, at least. The polynomial through them follows a quarter of a circle to
# about 1e-7 of its radius.
_LEAST_ORDER = 12
_SHORTEST = 8  # a segment that is shorter, in tolerances, may lie across the line
# A point is projected on a segment by so many Gauss–Newton steps, from the nearest of some samples.
_PROJECTIONS, _SAMPLES = 4, 9


class Join(Protocol):
    """Concatenates an array over the ranks, as `parallel.comm.Steps.join` does."""

    def __call__(self, values: Array, boxes: Array = ..., around: Array = ...) -> Array:
        """Return all rows, or at least those whose `boxes` hold one of the points `around`."""


@dataclass(frozen=True, eq=False)
class Thin:
    """What a place picks on this rank, in which lines and points may be found more than once."""

    lines: Points  # the nodes of all segments, one segment after another
    segments: Array  # (segments, order, d): the Legendre coefficients of each, on [−1, 1]
    points: Points  # some points of the place, among which are all that lie on no line
    reach: float  # the distance within which two finds are the same


def find_thin(parts: Parts, order: int) -> Thin:
    """Return the segments and points of some parts, with at least `order` nodes per segment."""
    atlas, order = parts.atlas, max(order, _LEAST_ORDER)
    reach, nodes, weights = THIN * parts.place.tolerance, *gauss(np.array([0.0, 1.0]), order)
    cell, unit = np.zeros(0, int), np.zeros((0, order, atlas.m))
    if atlas.m == 2:
        cell, unit = _segments(parts, nodes)
    flat = unit.reshape(-1, atlas.m)
    lines = atlas.scattered_rule(parts.cells, cell.repeat(order), flat, np.ones(len(flat)))
    positions = lines.positions.reshape(len(cell), order, atlas.d)
    segments = np.linalg.inv(legendre.legvander(2 * nodes - 1, order - 1)) @ positions
    tangents = legendre.legvander(2 * nodes - 1, order - 2) @ legendre.legder(segments, axis=1)
    lengths = 2 * weights * np.linalg.norm(tangents, axis=2)
    inside = parts.place.inside(lines.positions).reshape(lengths.shape)
    inside &= lengths.sum(axis=1, keepdims=True) > _SHORTEST * parts.place.tolerance
    kept = inside.all(axis=1)
    if parts.place.sampled and inside[~kept].any():
        raise InputError(
            f"{parts.place.label}: its line ends inside an element, which a Python function cannot "
            "tell exactly; write its where as an expression"
        )
    lines = lines._replace(weights=lengths.ravel()).take(np.repeat(kept, order))
    return Thin(lines, segments[kept], parts.witnesses, reach)


def _segments(parts: Parts, nodes: Array) -> tuple[Indices, Array]:
    """Return the cells of the curves that a line may follow, and their nodes (n, order, 2)."""
    locate, gaps, switches = parts.atlas.locator(parts.cells), parts.place.gaps, parts.switches
    across_switch = axis_order(locate, switches, gaps)[1]

    def crossings(cell: Indices, axis: int, other: Array) -> Array:
        """Return where an axis meets its switch, at these values of the other axis; or 0."""
        found, cut = np.zeros(len(cell)), switches[axis, cell] >= 0
        starts, along = np.outer(other[cut], np.eye(2)[1 - axis]), np.eye(2)[[axis] * cut.sum()]
        found[cut] = roots(locate, gaps, cell[cut], switches[axis, cell[cut]], starts, along, 0.0)
        return found

    every, cells, units = np.arange(len(parts.cells)), [], []
    for along, across in ((0, 1), (1, 0)):
        ends = [np.full(len(every), end) for end in (0.0, 1.0)]
        breaks = np.sort([*ends, *(crossings(every, along, end) for end in ends)], axis=0).T
        cell, part = np.nonzero(np.diff(breaks, axis=1) > 0)
        t = breaks[cell, part, None] + np.diff(breaks, axis=1)[cell, part, None] * nodes
        on_switch = crossings(cell.repeat(len(nodes)), across, t.ravel()).reshape(t.shape)
        # A switch that cuts both axes is followed along one of them only.
        once = (switches[0, cell] != switches[1, cell]) | (across_switch[cell] == across)
        followed, everywhere = once & (on_switch > 0).all(axis=1), np.ones(len(cell), bool)
        boundaries = [(np.full(t.shape, end), everywhere) for end in (0.0, 1.0)]
        for s, used in (*boundaries, (on_switch, followed)):
            cells.append(cell[used])
            units.append(np.stack([t, s] if along == 0 else [s, t], axis=2)[used])
    return np.concatenate(cells), np.concatenate(units)


def shared_rule(own: Thin, join: Join) -> tuple[Points, float, int]:
    """Return this rank's share of a rule on all lines, or on all points if there is no line.

    The other results are the length of the lines, and the number of points that lie on none.
    A rank receives only the segments and points that lie near its own.
    """
    rule, margins = own.lines, 4 * own.reach * np.array([[-1], [1]])
    # No Legendre polynomial exceeds 1 on a segment.
    widths = np.abs(own.segments[:, 1:]).sum(axis=1)
    boxes = own.segments[:, :1] + np.stack([-widths, widths], axis=1) + margins
    segments = join(own.segments, boxes, np.r_[rule.positions, own.points.positions])
    lone = own.points.take(_passing(segments, own.points.positions, 4 * own.reach, ends=True) == 0)
    points = join(lone.positions, lone.positions[:, None] + margins, lone.positions)
    near = holding(lone.positions, points - 2 * own.reach, points + 2 * own.reach)[0]
    lone = lone._replace(weights=1 / np.bincount(near, minlength=len(lone.chart)))
    finds = _passing(segments, rule.positions, own.reach, ends=False)
    rule = rule._replace(weights=rule.weights / finds)
    length, count = join(np.array([[rule.weights.sum(), lone.weights.sum()]])).sum(axis=0)
    return rule if length else lone, float(length), round(count)


def _passing(segments: Array, points: Array, reach: float, ends: bool) -> Indices:
    """Count for each point the segments that pass within `reach`, or with `ends` also end there."""
    grid = np.linspace(-1, 1, _SAMPLES)
    samples = legendre.legvander(grid, segments.shape[1] - 1) @ segments
    steps = np.linalg.norm(np.diff(samples, axis=1), axis=2).max(axis=1)
    # Without its ends, a short segment is passed by only those points that are as near as that.
    reaches = np.full(len(steps), reach) if ends else np.minimum(reach, _SAMPLES * steps)
    margin = (reaches + steps / 2)[:, None]
    point, segment = holding(points, samples.min(axis=1) - margin, samples.max(axis=1) + margin)
    t = grid[np.linalg.norm(samples[segment] - points[point, None], axis=2).argmin(axis=1)]
    curves, slopes = segments[segment], legendre.legder(segments, axis=1)[segment]
    for _ in range(_PROJECTIONS):
        polynomials = legendre.legvander(t, segments.shape[1] - 1)
        miss = np.einsum("nk,nkd->nd", polynomials, curves) - points[point]
        tangent = np.einsum("nk,nkd->nd", polynomials[:, :-1], slopes)
        t = np.clip(t - (miss * tangent).sum(axis=1) / (tangent**2).sum(axis=1), -1, 1)
    passes = (np.linalg.norm(miss, axis=1) <= reaches[segment]) & (ends | (np.abs(t) < 1))
    return np.bincount(point[passes], minlength=len(points))
