"""Which rank gets what: whole blocks where they balance, and otherwise boxes of their elements.

A *block* is a piece of the plan. The ranks are halved again and again, and so is the body. Where no
plane between two blocks gives both halves their due, the one block in the way is cut.
"""

from bisect import bisect_right
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, chain, repeat
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.basis import Basis
from ..forecast.pieces import seconds
from ..planning.plan import Plan

# Blocks stay whole up to this imbalance, since a cut costs about as much.
TOLERATED_IMBALANCE = 1.1
# A halving needs no cut if it leaves each rank at most this share of the mean load.
_EVEN = 1.05
# The layers of functions that a cut repeats count with this share, since they bring no more points.
_OF_LAYERS = 0.25
_TO_KINK = 2  # a cut may move by so many elements to a C0 knot
# A cut along long and thin elements counts as dearer by this power of their aspect ratio. It makes
# slender pieces, whose bending the local solvers do not see.
_OF_ASPECT = 0.1
# With few elements per rank, a halving that looks good may leave halves that do not divide well.
# Beyond this imbalance, groups of up to so many ranks try the next best ones, up to so many.
_UNEVEN, _SEARCHED_RANKS, _TRIES = 1.15, 32, 3


@dataclass(frozen=True, eq=False)
class Layout:
    """The pieces of all ranks. The first ones have their blocks' numbers, and the rest follow."""

    blocks: Indices  # (pieces,)
    boxes: Array  # (pieces, d, 2): their ranges in the blocks' parameters, which end on knots
    owners: Indices  # (pieces,)

    @property
    def is_cut(self) -> Mask:
        """Which pieces are less than their blocks."""
        return np.asarray(np.bincount(self.blocks)[self.blocks] > 1)


def whole_blocks(plan: Plan, ranks: int) -> Layout:
    """Deal the blocks as they are."""
    blocks = len(plan.patch)
    boxes = np.broadcast_to([0.0, 1.0], (blocks, plan.dimension, 2))
    owners = partition(plan.topology.boxes.mean(axis=1), plan.costs, ranks)
    return Layout(np.arange(blocks), boxes, owners)


def shared_blocks(plan: Plan, ranks: int) -> Layout:
    """Deal the blocks, and cut as few as the balance needs."""
    dealer = _Dealer(plan)
    shares = dealer.dealt(plan.costs, ranks)
    loads = _loads(shares)
    if loads.max() > _UNEVEN * loads.mean():
        # Cuts add work, and more to some blocks than to others. The first deal tells how much.
        boxes = [*chain.from_iterable(shares)]
        weights = np.bincount([box.block for box in boxes], [box.cost for box in boxes])
        again = dealer.dealt(weights, ranks, _UNEVEN * loads.mean())
        shares = min(shares, again, key=lambda some: _loads(some).max() ** 2 / _loads(some).mean())
    found = [(box, rank) for rank, boxes in enumerate(shares) for box in boxes]
    found.sort(key=lambda pair: (any(pair[0].low), pair[0].block, pair[0].low))
    boxes, owners = map(list, zip(*found, strict=True))
    blocks = np.array([box.block for box in boxes])
    return Layout(blocks, np.array([dealer.ranges(box) for box in boxes]), np.array(owners))


def partition(centres: Array, costs: Array, ranks: int) -> Indices:
    """Return the rank of each piece, by recursive bisection of the centres into equal costs."""
    owners, centres = np.empty(len(costs), dtype=np.int64), _rounded(centres, centres)
    pending = [(np.arange(len(costs)), 0, min(ranks, len(costs)))]
    while pending:
        pieces, first, count = pending.pop()
        if count == 1:
            owners[pieces] = first
            continue
        low, high, share = _bisect(centres[pieces], costs[pieces], count)
        pending += [(pieces[low], first, share), (pieces[high], first + share, count - share)]
    return owners


def _bisect(centres: Array, costs: Array, ranks: int) -> tuple[Indices, Indices, int]:
    """Cut across the longest axis, unless another evens the load clearly better."""
    share = ranks // 2
    cuts = np.arange(share, len(costs) - (ranks - share) + 1)  # every rank gets a piece
    loads, choices = [], []
    for turn, order in enumerate(_orders(centres)):
        before = np.cumsum(costs[order])[cuts - 1]
        load = np.maximum(before / share, (costs.sum() - before) / (ranks - share))
        loads.append(load.min() * 1.05**turn)
        choices.append((order, cuts[load.argmin()]))
    order, cut = choices[np.argmin(loads)]
    return order[:cut], order[cut:], share


def _orders(centres: Array) -> Iterator[Indices]:
    """Yield the order of some points along each axis, from the longest to the shortest."""
    axes = np.argsort(-np.ptp(centres, axis=0), kind="stable")
    return (np.lexsort(centres[:, np.roll(axes, -turn)[::-1]].T) for turn in range(len(axes)))


def _rounded(points: Array, body: Array) -> Array:
    """Return points as shares of the size of some others, so rounded that rows of a grid tie."""
    size = np.ptp(body, axis=0).max() or 1.0
    return np.asarray(np.round((points - body.min(axis=0)) / size, 9))


@dataclass(frozen=True, eq=False)
class _Box:
    """Some of a block's elements, from `low` up to `high` along each axis."""

    block: int
    low: tuple[int, ...]
    high: tuple[int, ...]
    centre: Array
    weight: float  # its share of the block's
    cost: float  # that of a piece, with the layers that it repeats


def _loads(shares: list[list[_Box]]) -> Array:
    return np.array([sum(box.cost for box in boxes) for boxes in shares])


class _Halving(NamedTuple):
    """The boxes `before` one go to `share` ranks, and with them any share of that one."""

    load: float  # per rank, of the busier half
    price: float  # that with what any cut adds
    share: int
    before: int
    axis: int | None = None
    share_of_box: float = 0.0


class _Dealer:
    """Divides a plan's blocks among ranks."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._centres = plan, plan.topology.boxes.mean(axis=1)
        self._body = plan.topology.boxes.reshape(-1, plan.dimension)

    def dealt(self, weights: Array, ranks: int, limit: float = np.inf) -> list[list[_Box]]:
        """Return each rank's boxes. They even the weights, and try to cost at most the `limit`."""
        plan, start = self._plan, (0,) * self._plan.dimension
        centres, mean = _rounded(self._centres, self._body), weights.sum() / ranks
        ends = ([len(basis.breaks) + 1 for basis in bases] for bases in plan.bases)
        columns = map(tuple, ends), centres, weights.tolist(), plan.costs.tolist()

        known: dict[Hashable, list[list[_Box]]] = {}  # a search comes to the same boxes again

        def divided(boxes: list[_Box], ranks: int) -> list[list[_Box]]:
            key = ranks, frozenset((box.block, box.low, box.high) for box in boxes)
            if key not in known:
                known[key] = halved(boxes, ranks) if ranks > 1 else [boxes]
            return known[key]

        def halved(boxes: list[_Box], ranks: int) -> list[list[_Box]]:
            if len(boxes) > 1:
                order = next(_orders(np.array([box.centre for box in boxes])))
                boxes = [boxes[k] for k in order.tolist()]
            options = sorted(
                self._halvings(boxes, ranks),
                key=lambda one: (one.axis is not None or one.price > _EVEN * mean, one.price),
            )
            found: list[list[list[_Box]]] = []
            kinds = {option.axis: option for option in reversed(options)}.values()
            tries = dict.fromkeys([*options[:2], *sorted(kinds, key=lambda one: one.price)])
            for option in [*tries][: _TRIES if ranks <= _SEARCHED_RANKS else 1]:
                if found and option.load > limit:
                    continue
                low, high = self._halves(boxes, option)
                found.append(divided(low, option.share) + divided(high, ranks - option.share))
                if _loads(found[-1]).max() <= limit:
                    break
            idle: list[list[_Box]] = [[] for _ in range(ranks - 1)]
            return min(found, key=lambda some: _loads(some).max(), default=[boxes, *idle])

        return divided(list(map(_Box, range(len(weights)), repeat(start), *columns)), ranks)

    def _halves(self, boxes: list[_Box], halving: _Halving) -> tuple[list[_Box], list[_Box]]:
        low, high, axis = boxes[: halving.before], boxes[halving.before :], halving.axis
        if axis is None:
            return low, high
        box = high.pop(0)
        first, second = self._parts(box, axis, halving.share_of_box)
        if low or high:  # each part should join the boxes that it is next to
            first, second = map(self._placed, (first, second))
            ahead = (high or [box])[0].centre - (low or [box])[-1].centre
            if (second.centre - first.centre) @ ahead < 0:
                second, first = map(self._placed, self._parts(box, axis, 1 - halving.share_of_box))
        return [*low, first], [second, *high]

    def _halvings(self, boxes: list[_Box], ranks: int) -> Iterator[_Halving]:
        """Yield the ways to halve some boxes in their order, with and without a cut."""
        sums = [*accumulate((box.weight for box in boxes), initial=0.0)]
        shares = {ranks // 2, ranks // 3, 2 * ranks // 5} - {0}

        def load(share: int, first: float) -> float:
            return max(first / share, (sums[-1] - first) / (ranks - share))

        for share in sorted({*shares, *(ranks - share for share in shares)}):
            due = sums[-1] * share / ranks
            before = bisect_right(sums, due) - 1
            for place in (before, before + 1):
                if 0 < place < len(boxes):
                    even = load(share, sums[place])
                    yield _Halving(even, even, share, place)
            box, wanted = boxes[before], (due - sums[before]) / boxes[before].weight
            if len(boxes) == 1 and 2 * share > ranks:  # the mirror image of an earlier way
                continue
            for axis, aspect in self._aspects(box).items():
                basis = self._plan.bases[box.block][axis]
                for element, taken in self._places(box, axis, wanted):
                    # Each of the box's ranks gains its share of the layers that both parts have.
                    layers = (basis.smoothness[element - 1] + 1) / self._shape(box)[axis]
                    added = _OF_LAYERS * layers * min(1, box.weight / sums[-1] * ranks)
                    even = load(share, sums[before] + taken * box.weight)
                    price = even * (1 + added) * aspect**_OF_ASPECT
                    yield _Halving(even, price, share, before, axis, taken)

    def _aspects(self, box: _Box) -> dict[int, float]:
        """Return, for each axis across which a box can be cut, how thin its elements are."""
        lengths, sizes = self._plan.extents[box.block].tolist(), {}
        for axis, (start, end) in enumerate(self.ranges(box)):
            if (elements := box.high[axis] - box.low[axis]) > 1:
                sizes[axis] = lengths[axis] * (end - start) / elements
        return {axis: max(sizes.values()) / size for axis, size in sizes.items()}

    def _places(self, box: _Box, axis: int, share: float) -> list[tuple[int, float]]:
        """Return the nearest `_cut`, and any C0 knot beside it, where a cut repeats less."""
        smoothness, low, high = self._plan.bases[box.block][axis].smoothness, box.low, box.high
        nearest, _ = self._cut(box, axis, share)
        beside = range(
            max(nearest - _TO_KINK, low[axis] + 1), min(nearest + _TO_KINK + 1, high[axis])
        )
        kinks = sorted((k for k in beside if not smoothness[k - 1]), key=lambda k: abs(k - nearest))
        return [(k, self._share(box, axis, k)) for k in dict.fromkeys([nearest, *kinks[:1]])]

    def _share(self, box: _Box, axis: int, element: int) -> float:
        """Return the share of a box's weight that lies before an element."""
        marks, low = _marks(self._plan.bases[box.block][axis]), box.low[axis]
        return (marks[element] - marks[low]) / (marks[box.high[axis]] - marks[low])

    def _cut(self, box: _Box, axis: int, share: float) -> tuple[int, float]:
        """Return the element before which a box has about a share of its weight, and that share."""
        low, high = box.low[axis], box.high[axis]
        marks = _marks(self._plan.bases[box.block][axis])
        wanted = marks[low] + share * (marks[high] - marks[low])
        after = bisect_right(marks, wanted, low + 1, high - 1)
        element = min(max(after - 1, low + 1), after, key=lambda k: abs(marks[k] - wanted))
        return element, self._share(box, axis, element)

    def _parts(self, box: _Box, axis: int, share: float) -> tuple[_Box, _Box]:
        """Cut a box across an axis, so that the first part has about this share of its weight."""
        plan, (element, share) = self._plan, self._cut(box, axis, share)

        def at_cut(corner: tuple[int, ...]) -> tuple[int, ...]:
            return (*corner[:axis], element, *corner[axis + 1 :])

        parts = replace(box, high=at_cut(box.high)), replace(box, low=at_cut(box.low))
        shapes = np.array([self._shape(part) for part in parts])
        costs = seconds(shapes, plan.degree, plan.curved[[box.block] * 2])
        first, second = (
            replace(part, weight=own * box.weight, cost=cost)
            for part, own, cost in zip(parts, (share, 1 - share), costs.tolist(), strict=True)
        )
        return first, second

    def _placed(self, box: _Box) -> _Box:
        """Return a part with its own centre, which only a box among others needs."""
        middle = np.mean(self.ranges(box), axis=1)[None]
        centre = self._plan.topology.patches[box.block].at_points(middle, derivatives=False).values
        return replace(box, centre=_rounded(centre.ravel(), self._body))

    def _axes(self, box: _Box) -> Iterator[tuple[Basis, int, int]]:
        return zip(self._plan.bases[box.block], box.low, box.high, strict=True)

    def ranges(self, box: _Box) -> list[tuple[float, float]]:
        """Return a box in its block's parameters."""
        return [(basis.edges[low], basis.edges[high]) for basis, low, high in self._axes(box)]

    def _shape(self, box: _Box) -> list[int]:
        """Return the number of functions along each axis."""
        return [
            basis.degree * (high - low) + 1 - sum(basis.smoothness[low : high - 1])
            for basis, low, high in self._axes(box)
        ]


@lru_cache(maxsize=256)
def _marks(basis: Basis) -> list[float]:
    """Return the number of functions before each edge, where a multiple knot's count half."""
    repeats = basis.degree - np.array([basis.degree - 1, *basis.smoothness, basis.degree - 1])
    return [*(np.cumsum(repeats) - repeats / 2).tolist()]
