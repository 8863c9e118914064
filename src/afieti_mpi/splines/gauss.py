"""Gauss rules along one direction: on each element, and for whole spline spaces.

The latter take about (p + 2)/2 points per element, in place of p + 1. Their points and weights
solve a nonlinear system: the rule must integrate every B-spline of a target space exactly. Newton's
method solves it, with continuation from a rule at the Greville points.
"""

from functools import cache, lru_cache
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbsv

from ..base.arrays import Array
from .basis import KNOT_TOLERANCE, Basis

# Longer runs of elements are cut. That adds under 2% of points, and like runs share one rule.
_LONGEST_RUN = 64
# Knots this close to even spacing differ from it by round-off, and take the rule of even ones.
_KNOT_ROUND_OFF = 1e-15

# The continuation starts with this fraction of the way. It gives up after so many steps, or when a
# step is this short, and then element Gauss is used, which is exact too.
_FIRST_STEP, _MOST_STEPS, _SHORTEST_STEP = 0.25, 200, 1e-8
# Newton's method converges in a few iterations or not at all.
_MOST_NEWTON_ITERATIONS = 12
# The integrals need only be roughly right on the way, but right to round-off at its end.
_ROUGH_TOLERANCE, _FINAL_TOLERANCE = 1e-6, 2e-15
# Below this error Newton's method converges quadratically, unless round-off has stopped it.
_QUADRATIC_BELOW = 1e-9
# An iteration that has stalled at this error is accepted, since the sums have as much round-off.
_SUM_ROUND_OFF = 2e-14


class Rule(NamedTuple):
    """A quadrature rule on [0, 1], whose points are in ascending order."""

    points: Array
    weights: Array

    @staticmethod
    def at(points: Array) -> "Rule":
        """Return points that only sample a function, each with the weight 1."""
        return Rule(points, np.ones(len(points)))


MIDDLE = Rule.at(np.array([0.5]))


def gauss(edges: Array, order: int) -> Rule:
    """Return the rule with `order` Gauss points in each interval between the edges."""
    points, weights = _legendre(order)
    widths = edges[1:, None] - edges[:-1, None]
    return Rule((edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel())


@cache
def _legendre(order: int) -> Rule:
    points, weights = np.polynomial.legendre.leggauss(order)
    return Rule((points + 1) / 2, weights / 2)


@lru_cache(maxsize=1024)
def spline_rule(basis: Basis, geometry: Basis) -> Rule:
    """Return a rule that is exact for products of two of the basis's functions or derivatives.

    The rule is made of separate ones between the geometry's knots. So an unrefined patch, whose
    Jacobian may vary much within an element, gets element Gauss. The result is cached and shared.
    """
    edges = basis.edges
    cuts = {0, len(edges) - 1}
    cuts.update(i for i, smoothness in enumerate(basis.smoothness, start=1) if smoothness < 1)
    cuts.update(np.searchsorted(edges, np.array(geometry.breaks) - KNOT_TOLERANCE).tolist())
    parts = []
    for start, end in pairwise(sorted(cuts)):
        runs = ceil((end - start) / _LONGEST_RUN)
        for a, b in pairwise(start + (end - start) * k // runs for k in range(runs + 1)):
            parts.append(_run_rule(basis.degree, edges[a : b + 1], basis.smoothness[a : b - 1]))
    return Rule(*map(np.concatenate, zip(*parts, strict=True)))


def _run_rule(degree: int, edges: Array, smoothness: tuple[int, ...]) -> Rule:
    """Return the rule for a run of elements: the optimal one if it is found and saves points."""
    if degree > 1 and smoothness:
        length = edges[-1] - edges[0]
        breaks = (edges[1:-1] - edges[0]) / length
        even = np.arange(1, len(edges) - 1) / (len(edges) - 1)
        if np.abs(breaks - even).max() * length < _KNOT_ROUND_OFF:
            breaks = even
        space = Basis(2 * degree, tuple(breaks.tolist()), tuple(s - 1 for s in smoothness))
        rule = _optimal_rule(space)
        if rule is not None and len(rule.points) < (degree + 1) * (len(edges) - 1):
            return Rule(edges[0] + length * rule.points, length * rule.weights)
    return gauss(edges, degree + 1)


@lru_cache(maxsize=256)
def _optimal_rule(space: Basis) -> Rule | None:
    """Return an exact rule with one point per two functions of the space, or None on failure."""
    if space.size % 2:
        space = _with_one_more_knot(space)
    moments = _Moments(space)
    rule = Rule(space.greville.reshape(-1, 2).mean(axis=1), moments.exact.reshape(-1, 2).sum(1))
    start = moments.linearised(rule)[0]
    done, step = 0.0, _FIRST_STEP
    for _ in range(_MOST_STEPS):
        goal = min(done + step, 1.0)
        moved = moments.matched(rule, start + goal * (1 - start), final=goal == 1)
        if moved is None:
            step = (goal - done) / 2
            if step < _SHORTEST_STEP:
                break
        elif goal == 1:
            return moved
        else:
            rule, done, step = moved, goal, 1.5 * step
    return None


def _with_one_more_knot(space: Basis) -> Basis:
    """Add a knot at ½, which keeps a mirror symmetry, or just before it if ½ is already C⁰."""
    at = int(np.abs(space.edges - 0.5).argmin())
    if abs(space.edges[at] - 0.5) > KNOT_TOLERANCE:
        knot = (0.5, space.degree - 1)
    elif space.smoothness[at - 1] > 0:
        knot = (space.edges[at], space.smoothness[at - 1] - 1)
    else:
        knot = (space.edges[at - 1 : at + 1].mean(), space.degree - 1)
    return Basis.of(space.degree, [*space.pairs, knot])


class _Moments:
    """The moments of a rule: its integrals of a space's B-splines, divided by the exact ones."""

    def __init__(self, space: Basis) -> None:
        self.space, self.order = space, space.degree + 1
        self.exact = (space.knots[self.order :] - space.knots[: -self.order]) / self.order

    def linearised(self, rule: Rule) -> tuple[Array, Array, Array]:
        """Return the moments, and what their Jacobian is made of.

        These are the numbers of the functions that are nonzero at each point, and their values and
        derivatives there, divided by their exact integrals.
        """
        first, jet = self.space.nonzero_functions(rule.points)
        rows = first[:, None] + np.arange(self.order)
        table = np.moveaxis(jet / self.exact[rows], 0, -1)
        terms = rule.weights[:, None] * table[..., 0]
        return np.bincount(rows.ravel(), terms.ravel(), self.space.size), rows, table

    def matched(self, rule: Rule, target: Array, final: bool) -> Rule | None:
        """Move a rule's points and weights by Newton's method until it has the target moments.

        Return None if that diverges, or if points cross or weights become negative.
        """
        size, last = self.space.size, np.inf
        columns = np.arange(size).reshape(-1, 1, 2)
        for _ in range(_MOST_NEWTON_ITERATIONS):
            moments, rows, table = self.linearised(rule)
            miss = np.abs(moments - target).max()
            if miss < (_FINAL_TOLERANCE if final else _ROUGH_TOLERANCE):
                return rule
            if not miss < (last / 2 if miss < _QUADRATIC_BELOW else last):
                # Round-off in the points limits the moments of short elements.
                floor = _KNOT_ROUND_OFF / np.diff(self.space.edges).min()
                return rule if miss < max(floor, _SUM_ROUND_OFF) else None
            offsets = rows[..., None] - columns
            below, above = max(offsets.max(), 0), max(-offsets.min(), 0)
            band = np.zeros((2 * below + above + 1, size), order="F")
            band[below + above + offsets, columns] = table
            *_, change, singular = dgbsv(below, above, band, target - moments, overwrite_ab=True)
            if singular:
                return None
            rule = Rule(rule.points + change[1::2] / rule.weights, rule.weights + change[::2])
            if not (np.diff(rule.points, prepend=0, append=1).min() > 0 and rule.weights.min() > 0):
                return None
            last = miss
        return None
