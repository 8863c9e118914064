"""Quadrature on cells that a switch cuts, with all nodes on one side of it or the other.

The integral over a cell is taken one axis after another. Each 1D integral is split where the switch
crosses the edges that the remaining axes span, so that its integrand is smooth in between. The
axis across the switch comes last. This is exact for a flat switch, and of high order otherwise.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from ...base.arrays import Array, Indices
from ...problem.expressions.program import neighbours
from .atlas import Atlas, Cells, Points

# The values of the switches' gaps, given the switch's label for each of (n, d) points.
Gaps = Callable[[Indices, Array], Array]

_ROOT_TOLERANCE = 1e-12  # as a share of the cell's edge
_CLEAR = 1.5  # tolerances from a switch, which allows for the change of its slope within a cell
_MOST_STEPS = 30  # false position at least halves the error of a nearly linear gap in each


def cut_rule(
    atlas: Atlas,
    cells: Cells,
    switches: Indices,
    gaps: Gaps,
    rule: tuple[Array, Array],
    tolerance: float,
) -> tuple[Points, Indices]:
    """Return the rule on the cells, and the cell of each of its points.

    `switches` (m, n) labels the switch that cuts each axis of each cell, or is negative. `rule`
    has the nodes and weights on [0, 1]. A cut within `tolerance` of a cell's boundary is ignored.
    """
    m, locate = atlas.m, atlas.locator(cells)
    order = axis_order(locate, switches, gaps)

    def crossings(cell: Indices, axis: Indices, starts: Array) -> Array:
        found, labels = np.zeros(len(cell)), switches[axis, cell]
        cut, along = labels >= 0, np.eye(m)[axis]
        found[cut] = roots(locate, gaps, cell[cut], labels[cut], starts[cut], along[cut], tolerance)
        return found

    cell, nodes, weights = nested_rule(order, m, crossings, rule)
    return atlas.scattered_rule(cells, cell, nodes, weights), cell


def nested_rule(
    order: Indices,
    steps: int,
    crossings: Callable[[Indices, Indices, Array], Array],
    rule: tuple[Array, Array],
) -> tuple[Indices, Array, Array]:
    """Return the cells, the nodes (n, m) in the unit cube and the weights of a rule in stretches.

    Args:
        order: Each cell's axes, (m, cells). The rule runs along the first `steps` of them.
        steps: The nodes are 0 along the other axes.
        crossings: Where the lines in some cells, along some axes and from some starts, are cut;
            or 0 for those that are not.
        rule: The nodes and weights of one stretch, on [0, 1].
    """
    m, count = order.shape
    cell, nodes, weights = np.arange(count), np.zeros((count, m)), np.ones(count)
    for step in range(steps):
        axis, later = order[step, cell], np.eye(m)[order[step + 1 :, cell]]
        corners = np.array(list(product((0.0, 1.0), repeat=m - 1 - step)))
        starts = (nodes + np.tensordot(corners, later, 1)).reshape(-1, m)
        found = crossings(np.tile(cell, len(corners)), np.tile(axis, len(corners)), starts)
        ends = np.zeros(len(cell)), np.ones(len(cell))
        breaks = np.sort(np.vstack([*ends, found.reshape(len(corners), -1)]).T, axis=1)
        lengths = np.diff(breaks, axis=1)
        row, part = np.nonzero(lengths > 10 * _ROOT_TOLERANCE)
        places = breaks[row, part, None] + lengths[row, part, None] * rule[0]
        weights = np.outer(weights[row] * lengths[row, part], rule[1]).ravel()
        row = np.repeat(row, len(rule[0]))
        cell, nodes = cell[row], nodes[row]
        nodes[np.arange(len(row)), axis[row]] = places.ravel()
    return cell, nodes, weights


def clear_of_switches(
    points: Points, cell: Indices, switches: Indices, gaps: Gaps, tolerance: float
) -> Points:
    """Return a `cut_rule` in which no comparison sees equality, as it does near its switch.

    A point within the tolerance of a switch takes the position of a clear one on the same side.
    If there is none, it is left out: so a line, or an area that ends at the cell, leaves nothing.
    """
    m, d = len(switches), points.positions.shape[1]
    firsts = np.searchsorted(cell, np.arange(switches.shape[1])).clip(max=len(cell) - 1)
    sides, clearance = cell << m, np.full(len(cell), np.inf)
    for axis, labels in enumerate(switches):
        cut, rows = np.flatnonzero(labels >= 0), np.flatnonzero(labels[cell] >= 0)
        first = points.positions[firsts[cut]]
        around = gaps(np.tile(labels[cut], 2 * d), neighbours(first, tolerance).reshape(-1, d))
        changes = np.abs(around.reshape(2, d, -1) - gaps(labels[cut], first))
        bands = np.zeros(len(labels))
        bands[cut] = np.nansum(np.fmin(*changes), axis=0)  # a gap may jump beside its cell
        values = gaps(labels[cell[rows]], points.positions[rows])
        sides[rows] += (values > 0) << axis
        clearance[rows] = np.fmin(clearance[rows], np.abs(values) / bands[cell[rows]].clip(1e-300))
    order = np.lexsort((-clearance, sides))
    clearest = order[np.searchsorted(sides[order], sides)]
    source = np.where(clearance < _CLEAR, clearest, np.arange(len(cell)))
    return points._replace(positions=points.positions[source]).take(clearance[source] >= _CLEAR)


def axis_order(locate: Callable[[Indices, Array], Array], switches: Indices, gaps: Gaps) -> Indices:
    """Return each cell's axes (m, n), by how much the gap of their switch changes along them."""
    change = np.zeros(switches.shape)
    axis, cell = np.nonzero(switches >= 0)
    step = np.eye(len(switches))[axis] / 2
    ends = [gaps(switches[axis, cell], locate(cell, 0.5 + sign * step)) for sign in (-1, 1)]
    change[axis, cell] = np.abs(ends[1] - ends[0])
    return np.argsort(change, axis=0, kind="stable")


def roots(
    locate: Callable[[Indices, Array], Array],
    gaps: Gaps,
    cell: Indices,
    labels: Indices,
    starts: Array,
    along: Array,
    tolerance: float,
) -> Array:
    """Return the t at which the gap vanishes on each line start + t·along, or else 0.

    A root within the tolerance of an end does not count.
    """

    def gap(lines: Indices, t: Array) -> Array:
        return gaps(labels[lines], locate(cell[lines], starts[lines] + t[:, None] * along[lines]))

    ends = locate(cell, starts), locate(cell, starts + along)
    found = np.nan_to_num(bracketed_roots(gap, *(gaps(labels, end) for end in ends)))
    margin = np.minimum(found, 1 - found) * np.linalg.norm(ends[1] - ends[0], axis=1)
    return np.where(margin > tolerance, found, 0.0)


def bracketed_roots(f: Callable[[Indices, Array], Array], at_start: Array, at_end: Array) -> Array:
    """Return a root in [0, 1] of each function that changes sign there, or else NaN.

    f(rows, t) evaluates some of the functions, whose values at 0 and 1 are given. The search is by
    false position, in its Illinois form.
    """
    found = np.full(len(at_start), np.nan)
    active = np.flatnonzero(
        (np.minimum(at_start, at_end) < 0) & (np.maximum(at_start, at_end) >= 0)
    )
    a, b, at_a, at_b = np.zeros(len(active)), np.ones(len(active)), at_start[active], at_end[active]
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        found[active] = t = b - at_b * (b - a) / (at_b - at_a)
        at_t = f(active, t)
        crossed = np.sign(at_t) != np.sign(at_b)
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        going = np.abs(at_t) > _ROOT_TOLERANCE * np.abs(at_end - at_start)[active]
        going &= np.abs(t - b) > _ROOT_TOLERANCE
        active, a, b, at_a, at_b = (v[going] for v in (active, a, t, at_a, at_t))
    return found
