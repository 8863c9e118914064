"""B-spline bases on [0, 1], and the maps between nested ones."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline

from ..base.arrays import Array, Indices
from .banded import MOST_DENSE_COLUMNS, BandedInverse, Matrix, dense, from_rows

# Knots this close are one knot: files carry as few as six digits.
KNOT_TOLERANCE = 2e-6
_ROUND_OFF = 1e-13  # of a parameter

# Tables with up to this many entries are cached, since patches ask for the same ones many times.
_LARGEST_CACHED_TABLE = 20_000


@dataclass(frozen=True)
class Basis:
    """The B-splines of one degree on an open knot vector.

    A basis is hashable, so that what is computed from it can be shared between patches.
    """

    degree: int
    breaks: tuple[float, ...] = ()  # the distinct inner knots
    smoothness: tuple[int, ...] = ()  # continuous derivatives at each: degree − multiplicity

    @staticmethod
    def of(degree: int, breaks: Iterable[tuple[float, int]]) -> "Basis":
        """Make a basis from (knot, smoothness) pairs, in any order.

        Knots that coincide become the one given first, with the lowest of their smoothnesses.
        """
        pairs = list(breaks)
        clusters: list[list[int]] = []
        for index in sorted(range(len(pairs)), key=lambda i: pairs[i][0]):
            if clusters and pairs[index][0] - pairs[clusters[-1][0]][0] <= KNOT_TOLERANCE:
                clusters[-1].append(index)
            else:
                clusters.append([index])
        return Basis(
            degree,
            tuple(float(pairs[min(cluster)][0]) for cluster in clusters),
            tuple(int(min(pairs[i][1] for i in cluster)) for cluster in clusters),
        )

    @staticmethod
    def from_knots(degree: int, knots: Array) -> "Basis":
        """Make a basis from an open knot vector on any range, merging knots that coincide."""
        inner = (knots[degree + 1 : len(knots) - degree - 1] - knots[0]) / (knots[-1] - knots[0])
        starts = np.flatnonzero(np.diff(inner, prepend=-1.0) > KNOT_TOLERANCE)
        counts = np.diff(starts, append=len(inner))
        return Basis(degree, tuple(inner[starts].tolist()), tuple((degree - counts).tolist()))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.degree, self.breaks, self.smoothness))

    @cached_property
    def size(self) -> int:
        """The number of functions."""
        return self.degree + 1 + self.degree * len(self.breaks) - sum(self.smoothness)

    @cached_property
    def edges(self) -> Array:
        """The ends of the elements, 0 and 1 included."""
        return np.array([0.0, *self.breaks, 1.0])

    @property
    def middles(self) -> Array:
        """The middles of the elements."""
        return np.asarray((self.edges[1:] + self.edges[:-1]) / 2)

    @cached_property
    def knots(self) -> Array:
        """The open knot vector, in which each knot is repeated by its multiplicity."""
        return np.repeat(self.edges, self.degree - np.array([-1, *self.smoothness, -1]))

    @cached_property
    def greville(self) -> Array:
        """The Greville points, which are the coefficients of the identity function."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        # A multiple knot's mean must be that knot, to the last bit.
        return np.asarray(windows[:, 0] + (windows - windows[:, :1]).mean(axis=1))

    @cached_property
    def interpolator(self) -> Array | BandedInverse:
        """The map from values at the Greville points to coefficients, for use in `kron_apply`."""
        if self.size <= MOST_DENSE_COLUMNS:
            return np.linalg.inv(self.table(self.greville)[0])
        first, (values, _) = self.nonzero_functions(self.greville)
        return BandedInverse.of_rows(values, first)

    def first_functions(self, points: Array) -> Indices:
        """Return, for each point, the first of the degree + 1 functions on its element."""
        spans = np.searchsorted(self.knots[: self.size], points, side="right")
        return np.asarray(np.maximum(spans - self.degree - 1, 0))

    def nonzero_functions(self, points: Array) -> tuple[Indices, Array]:
        """Evaluate only the degree + 1 functions on each point's element.

        Return `first_functions`, and the values and first derivatives in an array of shape
        (2, points, degree + 1).
        """
        order, first = self.degree + 1, self.first_functions(points)
        sums = _with_derivatives(interleaved(self), points)
        columns = (first[:, None] + np.arange(order)) % order
        return first, sums[:, np.arange(len(first))[:, None], columns]

    def collocation(self, points: Array) -> tuple[Matrix, Matrix]:
        """Return the matrices from coefficients to values and to first derivatives at the points.

        They are sparse if the basis is long. They may be cached, so do not write to them.
        """
        if self.size <= MOST_DENSE_COLUMNS:
            table = self.table(points)
            return table[0], table[1]
        first, (values, derivatives) = self.nonzero_functions(np.asarray(points, dtype=float))
        return from_rows(values, first, self.size), from_rows(derivatives, first, self.size)

    def table(self, points: Array) -> Array:
        """Return `collocation` as one dense array, of shape (2, points, functions).

        For a long basis and as many points its size is quadratic. It may be cached, so do not write
        to it.
        """
        points = np.asarray(points, dtype=float)
        if len(points) * self.size > _LARGEST_CACHED_TABLE:
            return self._table(points)
        return _cached_table(self, points.tobytes())

    def _table(self, points: Array) -> Array:
        if self.size <= MOST_DENSE_COLUMNS:
            functions = BSpline.construct_fast(self.knots, np.eye(self.size), self.degree)
            return _with_derivatives(functions, points)
        return np.stack([dense(matrix) for matrix in self.collocation(points)])

    @cached_property
    def mirrored(self) -> "Basis":
        """The basis with its parameter reversed."""
        return Basis(self.degree, tuple(1 - t for t in self.breaks[::-1]), self.smoothness[::-1])

    def turned(self, flip: bool) -> "Basis":
        """Return the mirrored basis if `flip` is true, and otherwise this one."""
        return self.mirrored if flip else self

    def elevated(self, degree: int) -> "Basis":
        """Return the basis of another degree that is as smooth at the same knots."""
        return Basis(degree, self.breaks, self.smoothness)

    def subdivided(self, parts: int | Indices, smoothness: int) -> "Basis":
        """Cut each element into equal parts, whose number is given for all or for each."""
        counts = np.broadcast_to(parts, len(self.breaks) + 1)
        spans = zip(pairwise(self.edges.tolist()), counts.tolist(), strict=True)
        new = [(a + (b - a) * k / n, smoothness) for (a, b), n in spans for k in range(1, n)]
        return Basis.of(self.degree, [*self.pairs, *new])

    def restricted(self, start: float, end: float) -> "Basis":
        """Return the basis on [start, end], stretched to [0, 1]."""
        low = bisect_right(self.breaks, start + KNOT_TOLERANCE)
        high = bisect_left(self.breaks, end - KNOT_TOLERANCE)
        inside = zip(self.breaks[low:high], self.smoothness[low:high], strict=True)
        return Basis.of(self.degree, [((t - start) / (end - start), s) for t, s in inside])

    def functions_on(self, starts: Array, ends: Array) -> Indices:
        """Return the functions (4, n) that are not zero on some intervals, and those they own.

        The rows are the first of the former and the first beyond them, and likewise of the latter.
        An interval owns the functions whose Greville points it holds, its end left out but for 1.
        """
        firsts = np.r_[0, np.cumsum(self.degree - np.array(self.smoothness, int))]
        both = np.array([starts, ends])
        after = firsts[np.searchsorted(self.edges[1:-1], both + KNOT_TOLERANCE, "right")]
        stops = firsts[np.searchsorted(self.edges[1:-1], ends - KNOT_TOLERANCE)] + self.degree + 1
        owned = np.searchsorted(self.greville, both - _ROUND_OFF).clip(after, self.size - 1)
        return np.array([after[0], stops, *np.where(both == 1, self.size, owned)])

    @property
    def pairs(self) -> list[tuple[float, int]]:
        """The (knot, smoothness) pairs of the inner knots."""
        return list(zip(self.breaks, self.smoothness, strict=True))

    def union(self, other: "Basis") -> "Basis":
        """Return the smallest basis that spans both. Where knots coincide, this one's stay."""
        return _union(self, other)

    def contains(self, other: "Basis") -> bool:
        """Tell whether this basis spans every function of the other."""
        return self is other or _union(self, other) == self


@lru_cache(maxsize=256)
def interleaved(basis: Basis) -> BSpline:
    """Return the spline whose component k is the sum of the functions k, k + (p + 1), and so on.

    Those never overlap, so at a point its p + 1 components are the functions that are not zero.
    """
    order = basis.degree + 1
    columns = np.eye(order)[np.arange(basis.size) % order]
    return BSpline.construct_fast(basis.knots, columns, basis.degree)


def _with_derivatives(spline: BSpline, points: Array) -> Array:
    return np.stack([spline(points), spline(points, nu=1)])


@lru_cache(maxsize=512)
def _cached_table(basis: Basis, points: bytes) -> Array:
    table = basis._table(np.frombuffer(points))
    table.flags.writeable = False
    return table


@lru_cache(maxsize=4096)
def _union(first: Basis, second: Basis) -> Basis:
    union = Basis.of(max(first.degree, second.degree), first.pairs + second.pairs)
    return first if union == first else union


@lru_cache(maxsize=256)
def prolongation(coarse: Basis, fine: Basis, start: float = 0.0, end: float = 1.0) -> Matrix:
    """Return the matrix from a spline's coefficients in `coarse` to those in `fine`.

    The fine basis describes the spline's part on [start, end], stretched to [0, 1]. So the matrix
    serves knot insertion, degree elevation and cutting alike. It is sparse if the coarse basis is
    long. It is cached, so do not write to it.
    """
    if coarse.size == fine.size and (start, end) == (0, 1):
        return from_rows(np.ones((fine.size, 1)), np.arange(fine.size), fine.size)
    order, knots = coarse.degree + 1, start + (end - start) * fine.knots
    low, high = knots[: fine.size, None], knots[-fine.size :, None]  # the fine functions' supports
    # Coarse functions whose numbers are `order` apart never overlap, so their sum is interpolated.
    first, (values, _) = coarse.nonzero_functions(start + (end - start) * fine.greville)
    rows, sums = np.arange(fine.size)[:, None], np.empty_like(values)
    sums[rows, (first[:, None] + np.arange(order)) % order] = values
    first = coarse.first_functions((low + high).ravel() / 2)
    columns = first[:, None] + np.arange(order)
    entries = (fine.interpolator @ sums)[rows, columns % order]
    # A fine function takes part only in those whose support holds its own; the rest is round-off.
    entries[low < coarse.knots[columns] - 2 * KNOT_TOLERANCE] = 0
    entries[high > coarse.knots[columns + order] + 2 * KNOT_TOLERANCE] = 0
    entries[np.abs(entries) < 1e-14] = 0
    return from_rows(entries / entries.sum(axis=1, keepdims=True), first, coarse.size)
