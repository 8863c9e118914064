"""Where to cut the patches: at the edges of overlaps, and on through every face that is glued."""

from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.limits import MAX_PATCHES
from ...splines.nurbs import Nurbs
from .faces import Turn
from .overlaps import ROUNDED_PARAMETER

# Cuts that go round a ring may never close. So an axis takes at most this many from its neighbours.
MOST_CARRIED = 32
# In a wall of bricks the blocks grow like a power of the patches. So there may be this many per
# patch, beyond a number that any problem can afford.
_BLOCKS_PER_PATCH, _AFFORDABLE = 30, 1000

Direction = tuple[int, int]  # a patch and one of its axes


class Joint(NamedTuple):
    """A rectangle on each of two faces, which are to be paired block by block."""

    faces: tuple[int, int]
    turn: Turn
    ranges: Array  # (2, axes, 2): on each face and along its own axes, the lowest and highest


class CutParameter(NamedTuple):
    """A parameter at which to cut, or within `tolerance` of which there must be a cut."""

    direction: Direction
    value: float
    tolerance: float


def directions_of(face: int, dimension: int) -> list[Direction]:
    """Return the directions along a face, which is numbered 2d·patch + side."""
    patch, side = divmod(face, 2 * dimension)
    return [(patch, axis) for axis in range(dimension) if axis != side // 2]


def carried_cuts(
    patches: Sequence[Nurbs], cuts: Iterable[CutParameter], joints: Iterable[Joint]
) -> list[list[Array]] | None:
    """Return the cuts along each axis of each patch, with 0 and 1, or None if they are too many."""
    d = len(patches[0].bases)
    links: dict[Direction, list[tuple[Array, Direction, Array]]] = defaultdict(list)
    for faces, turn, ranges in joints:
        first, second = (directions_of(face, d) for face in faces)
        for k, (axis, flip) in enumerate(zip(*turn, strict=True)):
            order = slice(None, None, -1 if flip else 1)
            links[first[k]].append((ranges[0, k], second[axis], ranges[1, axis, order]))
            links[second[axis]].append((ranges[1, axis], first[k], ranges[0, k, order]))

    edges: dict[Direction, list[float]] = defaultdict(lambda: [0.0, 1.0])
    carried: dict[Direction, int] = defaultdict(int)
    pending = deque((cut, False) for cut in cuts)
    while pending:
        (direction, value, tolerance), is_carried = pending.popleft()
        known = edges[direction]
        place = bisect_left(known, value, 1, len(known) - 1)
        if min(value - known[place - 1], known[place] - value) <= tolerance:
            continue
        if is_carried:
            carried[direction] += 1
        if carried[direction] > MOST_CARRIED:
            return None
        knots = patches[direction[0]].bases[direction[1]].edges
        knot = float(knots[np.abs(knots - value).argmin()])
        value = knot if abs(knot - value) <= min(tolerance, ROUNDED_PARAMETER) else value
        known.insert(place, value)
        for (low, high), other, (start, end) in links[direction]:
            if low + tolerance < value < high - tolerance:
                rate = (end - start) / (high - low)
                cut = CutParameter(other, start + rate * (value - low), abs(rate) * tolerance)
                pending.append((cut, True))

    found = [[np.array(edges[patch, axis]) for axis in range(d)] for patch in range(len(patches))]
    blocks = sum(prod(len(along) - 1 for along in row) for row in found)
    limit = min(_AFFORDABLE + _BLOCKS_PER_PATCH * len(patches), MAX_PATCHES)
    return found if blocks <= limit else None
