"""A segment of a basis: its splines between two parameters, with an open knot vector of their own.

As many functions of the whole basis reach a segment as the segment has itself, and the two sets
differ only beside its ends. Segments that tile [0, 1] each *own* the functions whose Greville
points they hold.
"""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..base.arrays import Array
from .banded import dense
from .basis import KNOT_TOLERANCE, Basis, prolongation
from .fitting import end_functions
from .gauss import Rule, gauss


class Corner(NamedTuple):
    """The dense block of a matrix that elsewhere is the identity."""

    rows: slice
    columns: slice
    block: Array


@dataclass(frozen=True, eq=False)
class Segment:
    """The part [start, end] of a basis. Make one by `segment_of`, which shares it."""

    whole: Basis
    start: float
    end: float

    @property
    def is_whole(self) -> bool:
        return (self.start, self.end) == (0, 1)

    @cached_property
    def basis(self) -> Basis:
        """Its own basis, on [0, 1]."""
        return self.whole if self.is_whole else self.whole.restricted(self.start, self.end)

    @cached_property
    def elements(self) -> slice:
        """The elements of the whole basis that lie in it, if its ends are knots."""
        first = bisect_right(self.whole.breaks, self.start + KNOT_TOLERANCE)
        return slice(first, first + len(self.basis.breaks) + 1)

    @cached_property
    def functions(self) -> slice:
        """The functions of the whole basis that are not zero on it."""
        return slice(*self._ranges[:2])

    @cached_property
    def owned(self) -> slice:
        """Those of them that it owns."""
        return slice(*self._ranges[2:])

    @cached_property
    def clamping(self) -> csr_array:
        """The knot insertion from the coefficients of `functions` to those of its own basis."""
        matrix = csr_array(prolongation(self.whole, self.basis, self.start, self.end))
        return csr_array(matrix[:, self.functions])

    @cached_property
    def unclamping(self) -> csr_array:
        """The rows of the inverse of `clamping` for the owned functions. The others are zero.

        Those others would be extrapolated from their tails, and so would lose many digits.
        """
        size, order = self.basis.size, self.basis.degree + 1
        ends = np.union1d(np.arange(order), size - 1 - np.arange(order))
        inverse = np.linalg.inv(dense(self.clamping[ends][:, ends]))
        row, column = np.nonzero(inverse)
        corners = csr_array((inverse[row, column], (ends[row], ends[column])), (size, size))
        numbers = np.arange(self.functions.start, self.functions.stop)
        is_owned = (numbers >= self.owned.start) & (numbers < self.owned.stop)
        middle = diags_array(1.0 * ~np.isin(np.arange(size), ends))
        return csr_array(diags_array(1.0 * is_owned) @ (corners + middle))

    @cached_property
    def reach(self) -> slice:
        """The functions of the whole basis whose `fit` sees the segment."""
        margin = _margin(self.whole)
        first, last = self.functions.start - margin, self.functions.stop + margin
        return slice(max(first, 0), min(last, self.whole.size))

    @cached_property
    def fit(self) -> list[Corner]:
        """Its share of a local L² fit by the whole basis, of splines that differ on each segment.

        The shares of a tiling add up, and give back a spline of the whole basis. Rows and columns
        both count from the start of `reach`; the columns are its own functions, in the places of
        `functions`. The cuts must be knots of the whole basis.
        """
        reach, own = self.reach, self.functions
        depth = self.whole.degree + _margin(self.whole)
        low = (reach.start, own.start + depth) if self.start > 0 else ()
        high = (own.stop - depth, reach.stop) if self.end < 1 else ()
        spans = [span for span in (low, high) if span]
        if spans and self.basis.size < len(spans) * (2 * depth):
            spans = [(reach.start, reach.stop)]
        corners = []
        for first, last in spans:
            block = np.array([self._share(function) for function in range(first, last)])
            used = np.flatnonzero(block.any(axis=0))
            shift = own.start - reach.start
            rows = slice(first - reach.start, last - reach.start)
            columns = slice(shift + used[0], shift + used[-1] + 1)
            corners.append(Corner(rows, columns, block[:, used[0] : used[-1] + 1].copy()))
        return corners

    def rule(self, whole: Rule) -> Rule:
        """Return the points of a rule on the whole basis that lie in the segment, on [0, 1]."""
        if self.is_whole:
            return whole
        some = slice(*np.searchsorted(whole.points, [self.start, self.end]))
        length = self.end - self.start
        return Rule((whole.points[some] - self.start) / length, whole.weights[some] / length)

    def _share(self, function: int) -> Array:
        """Return the row of `fit` for one function of the whole basis."""
        points, weights = _dual(self.whole, function)
        tolerance = KNOT_TOLERANCE if len(points) == 1 else 0.0
        inside = (points >= self.start - tolerance) & (points <= self.end + tolerance)
        own = (points[inside] - self.start) / (self.end - self.start)
        first, (values, _) = self.basis.nonzero_functions(own.clip(0, 1))
        values = values * weights[inside, None]
        if len(points) == 1 and 0 < points[0] < 1:  # on a cut, a value is the mean of both sides'
            on_cut = np.abs(points[0] - np.array([self.start, self.end])).min() <= tolerance
            values *= 0.5 if on_cut else 1.0
        columns = first[:, None] + np.arange(self.basis.degree + 1)
        return np.bincount(columns.ravel(), values.ravel(), self.basis.size).astype(float)

    @cached_property
    def _ranges(self) -> list[int]:
        return [*self.whole.functions_on(*np.array([[self.start], [self.end]])).ravel().tolist()]


@lru_cache(maxsize=1024)
def segment_of(whole: Basis, start: float, end: float) -> Segment:
    """Return the part [start, end] of a basis."""
    return Segment(whole, start, end)


def _margin(basis: Basis) -> int:
    """Return the knot spans that a fit sees beyond its function's support.

    With so many, the square of its norm in L² is below 1.2 up to degree 5. Without any it is 5.
    """
    return max(1, basis.degree - 2)


@lru_cache(maxsize=1024)
def _dual(basis: Basis, function: int) -> Rule:
    """Return the points and the weights of a sum that finds one coefficient of any spline.

    It is the value for a function that is 1 at a knot, and otherwise an L² fit that stops at such
    knots. All elements count alike, which keeps it stable in H¹ on a graded mesh.
    """
    knots, ends, margin = basis.knots, end_functions(basis), _margin(basis)
    after = int(np.searchsorted(ends, function))
    if ends[after] == function:
        return Rule.at(basis.greville[[function]])
    low = knots[max(function - margin, ends[after - 1] + 1)]
    high = knots[min(function + basis.degree + 1 + margin, ends[after] + 1)]
    edges = basis.edges[(basis.edges >= low) & (basis.edges <= high)]
    points = gauss(edges, basis.degree + 1).points
    roots = np.sqrt(gauss(np.arange(len(edges), dtype=float), basis.degree + 1).weights)
    first, (values, _) = basis.nonzero_functions(points)
    table = np.zeros((len(points), first[-1] - first[0] + basis.degree + 1))
    columns = first[:, None] - first[0] + np.arange(basis.degree + 1)
    np.put_along_axis(table, columns, roots[:, None] * values, axis=1)
    norms, own = np.linalg.norm(table, axis=0), function - first[0]
    return Rule(points, np.linalg.pinv(table / norms)[own] / norms[own] * roots)
