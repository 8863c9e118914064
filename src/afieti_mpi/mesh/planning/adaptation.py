"""Choosing the knots that lower an estimated error to a goal with the fewest new functions.

A knot runs through a whole family of directions. So the errors are summed over each slab between
two knots. Cutting a slab into m parts divides a smooth error by mᵖ. Where the last step has shown
a far lower rate at one end of a slab, the knots close in on that end instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices
from ...splines.basis import Basis
from ..chains import Bases, KnotChain, find_families, mapped
from ..ties import with_room
from .grading import THINNEST
from .plan import Plan

# The most knots that a slab gets in one step; and in the first, before any rate is known.
MOST_KNOTS, _FIRST_KNOTS = 8, 3
# The error of a slab lies at one end if the last part there holds this share of it, and if it has
# fallen at less than the second number times the rate of a smooth one.
_AT_END, _SLOW = 0.5, 0.8
# A crack has the rate 1/2. Lower ones come from features that the mesh has yet to resolve.
_LOWEST_RATE = 0.5
# A step aims no lower than this many times the error that all its possible knots would leave.
_REACHABLE = 2.0


class Slabs(NamedTuple):
    """What the slabs of elements along one axis of one piece ask for."""

    errors: Array  # squared
    needs: Array  # the factor by which the error must fall for the sake of the probes


@dataclass(frozen=True, eq=False)
class _Chain:
    """The slabs of one family."""

    knots: Basis
    errors: Array
    needs: Array
    cost: float  # the nodes that one more knot adds
    rates: Array  # the error of a slab falls as this power of the width of its worst part
    ends: Indices  # −1 or 1 if that part is at its start or its end, and 0 if it is anywhere

    def factors(self, most: int) -> Array:
        """Return what 0 to `most` knots leave of each slab's squared error; ∞ if too many."""
        counts = np.arange(most + 1)
        shrinking = np.where(self.ends[:, None] == 0, counts + 1.0, 2.0**counts)
        fits = np.diff(self.knots.edges)[:, None] / shrinking >= THINNEST
        return np.where(fits | (counts == 0), shrinking ** (-2 * self.rates[:, None]), np.inf)

    def refined(self, counts: Indices, smoothness: int) -> Basis:
        """Return the basis with so many new knots in each slab."""
        new: list[float] = []
        spans = pairwise(self.knots.edges.tolist())
        for (low, high), count, end in zip(spans, counts.tolist(), self.ends, strict=True):
            steps = np.arange(1, count + 1)
            if end == 0:
                shares = steps / (count + 1)
            else:
                shares = 0.5**steps if end < 0 else 1 - 0.5**steps
            new += (low + (high - low) * shares).tolist()
        return Basis.of(self.knots.degree, [*self.knots.pairs, *((t, smoothness) for t in new)])


class Adapter:
    """The steps of one refinement, on the pieces of a plan. It remembers the rates that it sees."""

    def __init__(self, plan: Plan) -> None:
        self._families = find_families(plan.topology)
        self._chains: Sequence[_Chain | None] = [None] * len(self._families)
        self._steps = 0

    def observe(self, plan: Plan, slabs: Mapping[int, Sequence[Slabs]]) -> None:
        """Take the errors of a solution, by piece and axis."""
        self._plan, self._steps = plan, self._steps + 1
        pairs = zip(self._families, self._chains, strict=True)
        self._chains = [_chain(plan, family, slabs, before) for family, before in pairs]

    def bases(self, goal: float, most: int = MOST_KNOTS) -> Bases | None:
        """Return the bases that should leave the squared error `goal`, or None if no knot helps."""
        chains = [chain for chain in self._chains if chain]
        most = min(most, _FIRST_KNOTS) if self._steps == 1 else most
        factors = np.vstack([chain.factors(most) for chain in chains])
        errors = np.hstack([chain.errors for chain in chains])
        needs = np.hstack([chain.needs for chain in chains])
        costs = np.repeat([chain.cost for chain in chains], [len(chain.errors) for chain in chains])
        enough = factors <= needs[:, None].clip(1) ** -2
        least = np.where(enough.any(axis=1), enough.argmax(axis=1), factors.argmin(axis=1))
        left = np.where(np.isinf(factors), np.inf, errors[:, None] * np.minimum(factors, 1))
        left[np.arange(most + 1) < least[:, None]] = np.inf
        counts = _cheapest(left, costs, max(goal, _REACHABLE * left.min(axis=1).sum()))
        if not counts.any():
            return None
        changes = []
        for family, chain in zip(self._families, chains, strict=True):
            own, counts = np.split(counts, [len(chain.errors)])
            basis = chain.refined(own, self._plan.smoothness)
            if family.closes_reversed:
                basis = basis.union(basis.mirrored)
            changes.append((family, partial(Basis.union, other=basis)))
        bases = mapped(self._plan.bases, changes)
        if not self._plan.ties:
            return bases
        bases = with_room(bases, self._plan.ties, self._plan.smoothness)
        changes = [(f, partial(Basis.union, other=f.knots(bases))) for f in self._families]
        return mapped(bases, changes)


def _cheapest(left: Array, costs: Array, goal: float) -> Indices:
    """Pick a column in each row of errors, so that they sum to the goal at the least cost.

    At the optimum, the last knot of every slab gains the same per node. That price is bisected.
    """
    rows, prices = np.arange(len(left)), costs[:, None] * np.arange(left.shape[1])
    low, high = np.log(goal / prices.sum()) - 10, 0.0
    for _ in range(40):
        middle = (low + high) / 2
        is_met = left[rows, (left + np.exp(middle) * prices).argmin(axis=1)].sum() <= goal
        low, high = (middle, high) if is_met else (low, middle)
    return np.asarray((left + np.exp(low) * prices).argmin(axis=1))


def _chain(
    plan: Plan, family: KnotChain, slabs: Mapping[int, Sequence[Slabs]], before: _Chain | None
) -> _Chain:
    """Sum a family's errors by slab, and take their rates from its chain of the step before."""
    knots = family.knots(plan.bases)
    edges, cost = knots.edges, 0.0
    middles, (errors, needs) = (edges[1:] + edges[:-1]) / 2, np.zeros((2, len(edges) - 1))
    for piece, axis, flip in family.members:
        own = plan.bases[piece][axis].turned(flip).edges
        given, asked = (column[:: -1 if flip else 1] for column in slabs[piece][axis])
        holders = np.searchsorted(own, middles) - 1
        errors += given[holders] * np.diff(edges) / np.diff(own)[holders]
        needs = np.maximum(needs, asked[holders])
        cost += plan.nodes[piece] / plan.shapes[piece, axis]
    rates, ends = np.full(len(errors), float(plan.degree)), np.zeros(len(errors), np.int64)
    if before is not None:
        starts = np.searchsorted(middles, before.knots.edges)
        for k, (first, stop) in enumerate(pairwise(starts.tolist())):
            if stop == first + 1:
                rates[first], ends[first] = before.rates[k], before.ends[k]
                continue
            worst, whole = first + int(errors[first:stop].argmax()), errors[first:stop].sum()
            if before.ends[k]:  # the layers' own errors are smooth, and do not count
                worst = first if before.ends[k] < 0 else stop - 1
                whole = errors[worst]
            if not errors[worst] > _AT_END * whole or not before.errors[k]:
                continue
            shrunk = (edges[stop] - edges[first]) / (edges[worst + 1] - edges[worst])
            rate = np.log(before.errors[k] / whole) / (2 * np.log(shrunk))
            if rate < _SLOW * min(plan.degree, 2):
                rates[worst] = max(rate, _LOWEST_RATE)
                ends[worst] = {first: -1, stop - 1: 1}.get(worst, 0)
    return _Chain(knots, errors, needs, cost, rates, ends)
