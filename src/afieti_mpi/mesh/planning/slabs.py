"""The errors of a mesh, by slab: what kind they are, and what new knots would leave of them.

A knot runs through a whole family of directions. So the errors are summed over each slab between
two knots. Cutting a slab into m parts divides a smooth error by mᵖ. A solution can be singular at
an anchor: an end of a family, or a knot at which its functions have a kink. The error of the slab
there lies at its tip, and falls far more slowly, so layers close in on that.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.basis import Basis
from ..chains import KnotChain
from .grading import THINNEST
from .plan import Plan

# No element is thinner than this share of its piece, which leaves the richer mesh room for a tip.
FINEST = 2.6 * THINNEST
# A step aims at this share of what is asked for, since its forecast is rough.
AIM = 0.7
# The most knots that a slab gets in one step, and the most layers at a tip.
_MOST_KNOTS, _MOST_LAYERS = 12, 6
# A stress that does not settle at a tip gets at most this many, which show if it is singular.
_TESTING_LAYERS = 2
# Each layer leaves this share of the tip's element.
_RATIO = 0.3
# In the richer mesh a tip is this share of its slab. Of a smooth error it then holds at most the
# second number times what lies between the tips. A singular one leaves a tail there too.
TIP, _SMOOTH_TIP, _TAIL = 0.2, 0.75, 2.0
# What holds this share of the error around a point is refined for the sake of that point.
_MAIN_CAUSE = 0.25
# The error at a tip falls as a power of its width: by default, and at least and at most. A crack
# has 1/2, and a clamped corner about 0.7.
_RATE, _LOWEST_RATE, _HIGHEST_RATE = 0.65, 0.35, 1.0
# A slab's error is not smooth if it has fallen more slowly than this, and if one of its parts holds
# the second share of it, which is more than either of two symmetric halves does.
_SLOW, _IN_ONE_PART = 1.6, 0.505


class Slabs(NamedTuple):
    """What the slabs of the richer mesh along one axis of one piece ask for."""

    middles: Array  # in the parameter of its block
    errors: Array  # squared
    needy: Array  # like `errors`, but only around the points whose stress has not settled
    needs: Array  # the factor by which that must fall
    floors: Array  # the least width of their parts, beside a force or a support without an area


# By block and axis, those of all its pieces.
BlockSlabs = Mapping[tuple[int, int], Sequence[Slabs]]


@dataclass(frozen=True, eq=False)
class FamilyErrors:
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


def anchors_of(knots: Basis) -> Mask:
    """Tell whether each slab starts at an anchor, and whether it ends at one: (2, slabs)."""
    kinks = np.r_[True, np.less(knots.smoothness, min(knots.degree - 1, 1)), True]
    return np.array([kinks[:-1], kinks[1:]])


def errors_of(plan: Plan, family: KnotChain, slabs: BlockSlabs) -> FamilyErrors:
    """Sum a family's errors by slab, and tell those at the tips from the smooth ones."""
    knots = family.knots(plan.bases)
    edges, widths = knots.edges, np.diff(knots.edges)
    columns, cost = [], 0.0
    for block, axis, flip in family.members:
        columns += [[1 - s.middles if flip else s.middles, *s[1:]] for s in slabs[block, axis]]
        cost += plan.nodes[block] / plan.shapes[block, axis]
    middles, given, needy, asked, least = np.hstack(columns)
    slab = np.searchsorted(edges, middles) - 1
    place = (middles - edges[slab]) / widths[slab]
    anchors = anchors_of(knots)
    row = np.select(
        [(place < TIP) & anchors[0, slab], (place > 1 - TIP) & anchors[1, slab]], [1, 2]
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
    return FamilyErrors(knots, cost, errors, needs, rates, floors.clip(FINEST))


def _by_kind(found: Array) -> Array:
    """Turn the errors between the tips and in them, (3, slabs), into smooth and singular ones."""
    tips, wholes = _TAIL * (found[1:] - _SMOOTH_TIP * found[0]).clip(0), found.sum(axis=0)
    tips *= wholes / np.maximum(tips.sum(axis=0), wholes).clip(1e-300)
    return np.vstack([(wholes - tips.sum(axis=0)).clip(0), tips])


def with_rates(chain: FamilyErrors, earlier: FamilyErrors | None) -> FamilyErrors:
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
