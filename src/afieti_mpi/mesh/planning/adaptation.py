"""Choosing the knots and the degree that lower an error to a goal with the fewest new functions.

A knot runs through a whole family of directions. So the errors are summed over each slab between
two knots. Cutting a slab into m parts divides a smooth error by mᵖ. A solution can be singular at
an anchor: an end of a family, or a knot at which its functions have a kink. The error of the slab
there lies at its tip, and falls far more slowly, so layers close in on that.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...problem.tables.mesh import Mesh
from ...splines.basis import Basis
from ..chains import Bases, KnotChain, find_families, mapped, shapes_of
from ..ties import with_room
from .enrichment import smoother
from .grading import THINNEST
from .plan import Plan

# No element is thinner than this share of its piece, which leaves the richer mesh room for a tip.
FINEST = 2.6 * THINNEST
# The degree is not raised beyond this, where the kernels and the iteration slow down.
_HIGHEST_DEGREE = 6
# A step aims at this share of what is asked for, since its forecast is rough.
AIM = 0.7
# The most knots that a slab gets in one step, and the most layers at a tip.
_MOST_KNOTS, _MOST_LAYERS = 12, 6
# A stress that does not settle at a tip gets at most this many, which show if it is singular.
# In the first so many steps, single points get nothing else meanwhile.
_TESTING_LAYERS, _TESTING_STEPS = 2, 2
# Each layer leaves this share of the tip's element.
_RATIO = 0.3
# In the richer mesh a tip is this share of its slab. Of a smooth error it then holds at most the
# second number times what lies between the tips. A singular one leaves a tail there too.
_TIP, _SMOOTH_TIP, _TAIL = 0.2, 0.75, 2.0
# What holds this share of the error around a point is refined for the sake of that point.
_MAIN_CAUSE = 0.25
# The error at a tip falls as a power of its width: by default, and at least and at most. A crack
# has 1/2, and a clamped corner about 0.7.
_RATE, _LOWEST_RATE, _HIGHEST_RATE = 0.65, 0.35, 1.0
# A slab's error is not smooth if it has fallen more slowly than this, and if one of its parts holds
# the second share of it.
_SLOW, _IN_ONE_PART = 1.6, 0.5
# While the error has yet to fall to this share, smooth errors at single points fall with it. The
# forecast is then rougher still, and a step aims lower by the second factor.
_FAR, _FROM_AFAR = 0.15, 0.4
# A step aims no lower than this many times the error that all its possible knots would leave.
_REACHABLE = 2.0
# The richer mesh is the first of these that is cheap: so many tips within each other, and whether
# all elements are halved; up to so many dofs, or so many times those that the degree alone gives.
_RICHER = (
    (3, True, 3_000, 1.0),
    (2, True, 8_000, 1.0),
    (2, False, 20_000, 1.5),
    (1, False, 40_000, 2.5),
    (0, False, 0, 1.0),
)
# This comes first once a step that was not far from its goal has left so many times the error
# foreseen, since a degree more then gains too little.
_IF_SLOW, _MISSED = (2, True, 60_000, 1.0), 1.3


class Slabs(NamedTuple):
    """What the slabs of the richer mesh along one axis of one piece ask for."""

    edges: Array
    errors: Array  # squared
    needy: Array  # like `errors`, but only around the points whose stress has not settled
    needs: Array  # the factor by which that must fall
    floors: Array  # the least width of their parts, beside a force or a support without an area


@dataclass(frozen=True, eq=False)
class _Chain:
    """The slabs of one family. An array (3, slabs) has the smooth part, and then each tip's."""

    knots: Basis
    cost: float  # the nodes that one more knot adds
    errors: Array  # (3, slabs)
    needs: Array  # (3, slabs)
    rates: Array  # (3, slabs): an error falls as this power of the width; ∞ for the degree's own
    floors: Array  # the least width of each slab's parts

    def left(self, degree: int, smoothness: int, gain: float) -> Array:
        """Return what 0, 1, … knots or layers leave of each error, (3, slabs, counts), or ∞.

        A higher degree leaves the share `gain` of a smooth error.
        """
        counts, widths = np.arange(_MOST_KNOTS + 1), np.diff(self.knots.edges)[:, None]
        # What counts is the number of functions, and a few elements have more than one each.
        elements = np.minimum(1 / widths, len(widths))
        share = elements / (elements + smoothness)
        cut, layered = 1 + counts * share, np.maximum(_RATIO**-counts * share**0.7, 1)
        shrinking = np.array([cut, layered, layered])
        rates = self.rates.clip(max=degree)[..., None]
        raised = np.where(np.isinf(self.rates), gain, (self.knots.degree / degree) ** rates[..., 0])
        factors = (raised[..., None] * shrinking**-rates) ** 2
        parts = np.array([counts + 1.0, *2 * [_RATIO**-counts]])[:, None]
        allowed = widths / parts >= self.floors[:, None]
        allowed[1:, :, _MOST_LAYERS + 1 :] = False
        enough = (factors * self.needs[..., None] ** 2 <= 1) | ~np.roll(allowed, -1, axis=2)
        enough[..., -1] = enough[1:, :, _TESTING_LAYERS] = True
        least = enough.argmax(axis=2)[..., None]
        allowed = (allowed & (counts >= least)) | (counts == least)
        return np.where(allowed, self.errors[..., None] * factors, np.inf)

    def new_knots(self, counts: Indices) -> Iterator[float]:
        """Yield the knots for the counts (3, slabs)."""
        spans = pairwise(self.knots.edges.tolist())
        for (low, high), floor, (cuts, *layers) in zip(
            spans, self.floors, counts.T.tolist(), strict=True
        ):
            cuts = max(cuts - sum(count > 1 for count in layers), 0)  # a first layer is a cut too
            step = (high - low) / (cuts + 1)
            yield from (low + step * k for k in range(1, cuts + 1))
            spared = int(np.log(cuts + 1) / -np.log(_RATIO) + 0.3)  # the cuts shrink the tips too
            for end, sign, count in zip((low, high), (1, -1), layers, strict=True):
                widths = step * _RATIO ** np.arange(1, count - spared + 1)
                yield from (end + sign * widths[widths >= floor]).tolist()


class Adapter:
    """The steps of one refinement, on the pieces of a plan. It remembers the rates that it sees.

    The degree and the continuity stay, if the user's `mesh` has them.
    """

    def __init__(self, plan: Plan, mesh: Mesh) -> None:
        self._families = find_families(plan.topology)
        shapes = [patch.bases for patch in plan.topology.patches]
        self._shapes = [family.knots(shapes) for family in self._families]
        self._is_fixed, self._is_smooth = mesh.degree is not None, mesh.continuity is None
        self._chains: Sequence[_Chain | None] = [None] * len(self._families)
        self._foreseen, self._is_slow, self._steps = np.inf, False, 0

    def richer(self, plan: Plan) -> tuple[Plan, int]:
        """Return a mesh that leaves a small part of every kind of error, and its depth of tips.

        Its degree is one higher. It has tips, and halves the elements, as far as that is cheap, and
        wherever the error has been seen to fall slowly.
        """
        knots = [family.knots(plan.bases) for family in self._families]
        raised = [self._raised(basis, k, True) for k, basis in enumerate(knots)]

        def bases(depth: int, halved: bool) -> Bases:
            new = map(partial(_halves_and_tips, depth=depth, halved=halved), knots, self._chains)
            return self._with_knots(plan, raised, new, plan.degree)

        plain = _dofs(plan, bases(0, False))
        for depth, halved, most, growth in (_IF_SLOW, *_RICHER) if self._is_slow else _RICHER:
            if _dofs(plan, found := bases(depth, halved)) <= max(most, growth * plain):
                break
        return self._planned(plan, found, plan.degree), depth

    def halved(self, plan: Plan) -> Plan:
        """Return the mesh with twice the elements along each direction."""
        knots = [family.knots(plan.bases) for family in self._families]
        new = ((basis.edges[1:] + basis.edges[:-1]) / 2 for basis in knots)
        return self._planned(
            plan, self._with_knots(plan, knots, new, plan.smoothness), plan.smoothness
        )

    def observe(self, plan: Plan, slabs: Mapping[int, Sequence[Slabs]]) -> None:
        """Take the errors of the solutions on a mesh, by piece and axis."""
        self._plan, self._steps = plan, self._steps + 1
        chains = [_chain(plan, family, slabs) for family in self._families]
        self._is_slow |= sum(chain.errors.sum() for chain in chains) > _MISSED**2 * self._foreseen
        self._chains = list(map(_with_rates, chains, self._chains))

    def next(self, goal: float, most_dofs: float) -> Plan | None:
        """Return the mesh that should leave the squared error `goal`, or None if no knot helps.

        If that has too many dofs, the goal and the needs give way.
        """
        plan, chains = self._plan, [chain for chain in self._chains if chain]
        self._foreseen = goal
        is_far = goal < _FAR**2 * sum(chain.errors.sum() for chain in chains)
        if is_far:
            goal, self._foreseen = goal * _FROM_AFAR**2, np.inf
        # A tip that proves singular is no longer waited for, and neither is what lies around it.
        is_testing = self._steps <= _TESTING_STEPS and any(c.needs[1:].any() for c in chains)
        if is_far or is_testing:
            chains = [replace(chain, needs=chain.needs * [[0], [1], [1]]) for chain in chains]
        rises = [0] if self._is_fixed else range(1 + np.clip(_HIGHEST_DEGREE - plan.degree, 0, 2))
        for _ in range(60):
            options = [self._refined(chains, goal, rise) for rise in rises]
            bases, smoothness, _ = min(options, key=lambda option: option[2])
            if bases == plan.bases:
                return None
            if _dofs(plan, bases) <= most_dofs:
                return self._planned(plan, bases, smoothness)
            goal, chains = 1.5 * goal, [replace(c, needs=c.needs**0.8 / 1.05) for c in chains]
        return None

    def _refined(
        self, chains: Sequence[_Chain], goal: float, rise: int
    ) -> tuple[Bases, int, float]:
        """Return bases of a degree so much higher, their new knots' smoothness, and their cost."""
        plan, errors = self._plan, sum(chain.errors.sum() for chain in chains)
        # A smooth error is about the degree's power of one number, which the next degree gains.
        gain = np.clip(errors ** (0.5 / plan.degree), 0.2, 0.8) ** rise
        smoothness = plan.smoothness + (rise if self._is_smooth else 0)
        left = np.hstack([chain.left(plan.degree + rise, smoothness, gain) for chain in chains])
        counts = [len(chain.floors) for chain in chains]
        costs = np.repeat([chain.cost for chain in chains], counts)
        left = left.reshape(-1, left.shape[2])
        reachable = max(goal, _REACHABLE * left.min(axis=1).sum())
        chosen = _cheapest(left, np.tile(costs, 3), reachable).reshape(3, -1)
        new = map(_Chain.new_knots, chains, np.split(chosen, np.cumsum(counts)[:-1], axis=1))
        knots = [chain.knots for chain in chains]
        for _ in range(rise):
            knots = [self._raised(basis, k, self._is_smooth) for k, basis in enumerate(knots)]
        bases, degree = (
            self._with_knots(plan, knots, map(list, new), smoothness),
            plan.degree + rise,
        )
        # A solve's time grows with the dofs and the degree. Later steps must make up what is left.
        later = (reachable / goal) ** (plan.dimension / (2 * degree))
        return bases, smoothness, _dofs(plan, bases) * (degree + 1) * later

    def _raised(self, knots: Basis, family: int, is_smooth: bool) -> Basis:
        if is_smooth and knots.degree > 1:  # at degree 1, a kink that is needed looks like any knot
            return smoother(knots, self._shapes[family])
        return knots.elevated(knots.degree + 1)

    def _with_knots(
        self,
        plan: Plan,
        bases: Sequence[Basis],
        knots: Iterator[Sequence[float] | Array],
        smoothness: int,
    ) -> Bases:
        """Return the pieces' bases, from each family's basis and its further knots."""
        changes = []
        for family, basis, own in zip(self._families, bases, knots, strict=True):
            new = Basis.of(basis.degree, [*basis.pairs, *((t, smoothness) for t in own)])
            new = new.union(new.mirrored) if family.closes_reversed else new
            changes.append((family, partial(_instead, new)))
        return mapped(plan.bases, changes)

    def _planned(self, plan: Plan, bases: Bases, smoothness: int) -> Plan:
        if plan.ties:
            bases = with_room(bases, plan.ties, smoothness)
            changes = [(f, partial(Basis.union, other=f.knots(bases))) for f in self._families]
            bases = mapped(bases, changes)
        return replace(plan, degree=bases[0][0].degree, smoothness=smoothness).with_bases(bases)


def _instead(new: Basis, _: Basis) -> Basis:
    return new


def _dofs(plan: Plan, bases: Bases) -> float:
    return float(plan.components * shapes_of(bases).prod(axis=1, dtype=float).sum())


def _anchors(knots: Basis) -> Mask:
    """Tell whether each slab starts at an anchor, and whether it ends at one: (2, slabs)."""
    kinks = np.r_[True, np.less(knots.smoothness, min(knots.degree - 1, 1)), True]
    return np.array([kinks[:-1], kinks[1:]])


def _halves_and_tips(knots: Basis, earlier: _Chain | None, depth: int, halved: bool) -> Array:
    """Return the further knots of the richer mesh."""
    edges, widths = knots.edges, np.diff(knots.edges)
    wanted = np.repeat([[halved], [depth > 0], [depth > 0]], len(widths), axis=1)
    floors = np.full(len(widths), THINNEST)
    if earlier:
        parents = np.searchsorted(earlier.knots.edges, edges[:-1] + widths / 2) - 1
        wanted |= np.isfinite(earlier.rates[0, parents])
        wanted[1:] |= earlier.errors[1:, parents] > 0
        floors = np.where(earlier.floors > FINEST, earlier.floors, THINNEST)[parents]
    wanted[1:] &= _anchors(knots)
    steps = np.outer([0.5, *_TIP ** np.arange(1, max(depth, 1) + 1)], widths)
    fits = steps >= floors / 2
    rising, falling = edges[:-1] + steps, edges[1:] - steps
    tips = rising[1:][fits[1:] & wanted[1]], falling[1:][fits[1:] & wanted[2]]
    return np.concatenate([rising[0][fits[0] & wanted[0]], *tips])


def _cheapest(left: Array, costs: Array, goal: float) -> Indices:
    """Pick a column in each row of errors, so that they sum to the goal at the least cost.

    At the optimum, the last knot of every slab gains the same per node. That price is bisected.
    """
    rows, prices = np.arange(len(left)), costs[:, None] * np.arange(left.shape[1])
    low, high = np.log(goal / prices.sum()) - 10, 10.0
    for _ in range(30):
        middle = (low + high) / 2
        is_met = left[rows, (left + np.exp(middle) * prices).argmin(axis=1)].sum() <= goal
        low, high = (middle, high) if is_met else (low, middle)
    return np.asarray((left + np.exp(low) * prices).argmin(axis=1))


def _chain(plan: Plan, family: KnotChain, slabs: Mapping[int, Sequence[Slabs]]) -> _Chain:
    """Sum a family's errors by slab, and tell those at the tips from the smooth ones."""
    knots = family.knots(plan.bases)
    edges, widths = knots.edges, np.diff(knots.edges)
    columns, cost = [], 0.0
    for piece, axis, flip in family.members:
        own = slabs[piece][axis]
        middles = (own.edges[1:] + own.edges[:-1]) / 2
        columns.append([1 - middles if flip else middles, *own[1:]])
        cost += plan.nodes[piece] / plan.shapes[piece, axis]
    middles, given, needy, asked, least = np.hstack(columns)
    slab = np.searchsorted(edges, middles) - 1
    place = (middles - edges[slab]) / widths[slab]
    anchors = _anchors(knots)
    row = np.select(
        [(place < _TIP) & anchors[0, slab], (place > 1 - _TIP) & anchors[1, slab]], [1, 2]
    )
    found, (needs, floors) = np.zeros((2, 3, len(widths))), np.zeros((2, len(widths)))
    np.maximum.at(floors, slab, least)
    for sums, values in zip(found, (given, needy), strict=True):
        np.add.at(sums, (row, slab), values)
    np.maximum.at(needs, slab, asked / AIM)
    errors, causes = map(_by_kind, found)
    is_cause = causes >= _MAIN_CAUSE * causes.sum(axis=0)
    is_cause[0] &= ~is_cause[1:].any(axis=0)  # first see whether the tip is singular
    needs = needs * is_cause
    rates = np.repeat([[np.inf], [_RATE], [_RATE]], len(widths), axis=1)
    return _Chain(knots, cost, errors, needs, rates, floors.clip(FINEST))


def _by_kind(found: Array) -> Array:
    """Turn the errors between the tips and in them, (3, slabs), into smooth and singular ones."""
    tips, wholes = _TAIL * (found[1:] - _SMOOTH_TIP * found[0]).clip(0), found.sum(axis=0)
    tips *= wholes / np.maximum(tips.sum(axis=0), wholes).clip(1e-300)
    return np.vstack([(wholes - tips.sum(axis=0)).clip(0), tips])


def _with_rates(chain: _Chain, earlier: _Chain | None) -> _Chain:
    """Return a chain with the rates at which its errors have fallen since the step before."""
    if earlier is None:
        return chain
    edges, rates = chain.knots.edges, chain.rates.copy()
    widths, olds = np.diff(edges), np.diff(earlier.knots.edges)
    starts = np.searchsorted(edges[:-1] + widths / 2, earlier.knots.edges).tolist()
    for k, (first, stop) in enumerate(pairwise(starts)):
        if stop == first + 1:
            rates[:, first] = earlier.rates[:, k]
            continue
        worst = first + int(chain.errors[0, first:stop].argmax())
        nows = chain.errors[0, first:stop].sum(), chain.errors[1, first], chain.errors[2, stop - 1]
        # Where layers have been cut, their own errors would count too.
        is_local = (
            chain.errors[0, worst] > _IN_ONE_PART * nows[0] and not earlier.errors[1:, k].any()
        )
        for row, (slab, now) in enumerate(zip((worst, first, stop - 1), nows, strict=True)):
            if not now or not earlier.errors[row, k]:
                continue
            rate = np.log(earlier.errors[row, k] / now) / (2 * np.log(olds[k] / widths[slab]))
            if row:
                rates[row, slab] = np.clip(rate, _LOWEST_RATE, _HIGHEST_RATE)
            elif rate < _SLOW and is_local:
                rates[row, slab] = max(rate, _RATE)
    return replace(chain, rates=rates)
