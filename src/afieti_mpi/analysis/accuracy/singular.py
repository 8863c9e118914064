"""Recognising the points at which a solution is singular, from a sequence of refinements."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ...base.arrays import Array, Mask
from .indicators import WorstElement

# At a singular point the error per volume grows as its element shrinks, by this factor at least.
_SHRUNK = 2.0
# A point is named only if its error per volume is this share of the body's mean energy density.
_NOTICEABLE = 1e-3
# A probe lies on a singular point if its foreseen error stays above the first number, while its
# stress grows by more than the second in each of three steps.
_DOUBT, _GROWTH = 0.02, 0.05
_MOST_NAMED = 4


def on_singular_points(sizes: Sequence[Array], doubts: Array) -> Mask:
    """Return which probes lie on a singular point, from their stresses' sizes in each step."""
    growing = np.diff(sizes[-4:], axis=0) > _GROWTH * np.array(sizes[-4:])[1:]
    return np.asarray((growing.sum(axis=0) == 3) & (doubts > _DOUBT))


class SingularPoints:
    """The first rank's record of the pieces whose worst element gets worse as it shrinks."""

    def __init__(self) -> None:
        self._last: dict[int, WorstElement] = {}
        self._singular: set[int] = set()

    def update(
        self, by_rank: Sequence[dict[int, WorstElement]], volume: float
    ) -> list[list[float]]:
        """Take the worst elements of a step, and return the singular points, worst first."""
        for number, hot in chain(*map(dict.items, by_rank)):
            last = self._last.setdefault(number, hot)
            if hot.density * volume < _NOTICEABLE:
                self._singular.discard(number)
            elif last.volume < _SHRUNK * hot.volume:
                continue
            elif hot.density > last.density:
                self._singular.add(number)
            elif hot.density < last.density / _SHRUNK:
                self._singular.discard(number)
            self._last[number] = hot
        found = [self._last[number] for number in sorted(self._singular)]
        found.sort(key=lambda hot: -round(np.log(hot.density), 3))
        points: list[Array] = []
        for hot in found:
            near = 2 * hot.volume ** (1 / len(hot.point))
            if all(np.linalg.norm(hot.point - point) > near for point in points):
                points.append(hot.point)
            if len(points) == _MOST_NAMED:
                break
        return [point.tolist() for point in points]
