"""A value times the indicator of a `where`, and what can be learnt of it within cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...problem.expressions.bounds import SMOOTH, UNRESOLVED, Bounder, Bounds, norm
from ...problem.expressions.intervals import Interval
from ...problem.fields import Condition, Formula, HalfSpace, finite
from .atlas import Atlas, Cells

# A Python function is sampled at these points along each axis of a cell. They keep off the ends,
# where a condition that is meant for the next face holds too.
_SAMPLES = np.linspace(1e-3, 1 - 1e-3, 5)
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# A function counts as resolved if its fourth differences are below this share of its size, as are
# those of a sine over one radian.
_RESOLVED = 4e-3
# Cells that look resolved are sampled again in panels, to find what fell between the samples.
_PANELS_PER_FACE = 32  # for a `where`, along each axis
_PANELS_PER_BODY = {1: 256, 2: 24, 3: 8}  # for a value, along the diagonal, by the number of axes


@dataclass(frozen=True, eq=False)
class Integrand:
    """A value, or 1 if there is none, on the points where a condition holds, or on all."""

    label: str
    where: Condition | None
    value: Formula | None
    tolerance: float  # of the condition
    diameter: float  # of the body

    @property
    def sampled(self) -> bool:
        """Whether a Python function takes part, so that the bounds are only estimates."""
        return bool((self.where and not self.where.bounder) or (self.value and self.value.opaque))

    @property
    def tame(self) -> bool:
        """Whether it is known to be a polynomial of low degree everywhere."""
        return not self.where and (not self.value or self.value.tame)

    @property
    def size(self) -> int:
        """The number of operations in its expressions."""
        return sum(len(bounder.steps) for bounder, _ in self._bounders if bounder)

    @property
    def _bounders(self) -> list[tuple[Bounder | None, float]]:
        """Each with its tolerance: the condition's, whose switches are even, and the value's."""
        where, value = self.where, self.value
        return [
            (where.bounder if where else None, self.tolerance),
            (value.bounder, value.tolerance) if value else (None, 0.0),
        ]

    def within(self, half: HalfSpace) -> "Integrand":
        """Return the integrand on the part of its place in a half-space."""
        if self.where is None:
            return replace(self, where=Condition.inside(self.label, half))
        return replace(self, where=self.where.within(half))

    def inside(self, points: Array) -> Mask:
        """Return which of the (n, d) points the condition picks."""
        return self.where(points, self.tolerance) if self.where else np.ones(len(points), bool)

    def magnitudes(self, points: Array) -> Array:
        """Return the sum of the components' absolute values at (n, d) points."""
        inside = self.inside(points)
        result = inside.astype(float)
        if self.value and inside.any():
            values = finite(self.value(points[inside]), points[inside], self.label)
            result[inside] = np.abs(values).sum(axis=1)
        return result

    def gaps(self, labels: Indices, points: Array) -> Array:
        """Return at each point the gap of the switch that has the given label."""
        result = np.empty(len(labels))
        for label in np.flatnonzero(np.bincount(labels)).tolist():
            (bounder, tolerance), rows = self._bounders[label % 2], labels == label
            assert bounder is not None
            result[rows] = bounder.gap(label // 2, points[rows], tolerance)
        return result

    def bounds(self, atlas: Atlas, cells: Cells, closed: bool = False) -> tuple[Bounds, Array]:
        """Return the bounds on the magnitude in each cell, and the cells' lengths (m, n)."""
        parts, lengths = [], []
        with np.errstate(all="ignore"):
            for rows in atlas.chunks(len(cells), self.size // 8):
                found, extent = self._bounds(atlas, cells[rows], closed)
                parts.append((*found.range, found.doubt, found.switches))
                lengths.append(extent)
        low, high, doubt, switches = (np.concatenate(c, -1) for c in zip(*parts, strict=True))
        return Bounds(Interval(low, high), doubt, switches), np.concatenate(lengths, axis=1)

    def _bounds(self, atlas: Atlas, cells: Cells, closed: bool) -> tuple[Bounds, Array]:
        enclosure = atlas.enclose(cells)
        lengths = np.sqrt((enclosure.tangents.largest**2).sum(axis=0))
        ones, smooth = np.ones(len(cells)), np.full(lengths.shape, SMOOTH)
        factors = [Bounds(Interval(ones, ones), np.zeros(len(cells)), smooth)] * 2
        for k, (bounder, tolerance) in enumerate(self._bounders):
            if bounder:
                found = norm(bounder(enclosure, tolerance, closed))
                labels = np.where(found.switches < 0, found.switches, 2 * found.switches + k)
                factors[k] = found._replace(switches=labels)
        if self.where and not self.where.bounder:
            low, high = atlas.corners(cells)
            panels = _PANELS_PER_FACE * (high - low)
            factors[0] = _sampled(lambda x: 1.0 * self.inside(x)[:, None], atlas, cells, panels)
        if self.value and self.value.opaque:
            shares = np.minimum(lengths / self.diameter, 1)  # lengths are loose on rational maps
            panels = _PANELS_PER_BODY[atlas.m] * shares * factors[0].range.high
            factors[1] = norm([factors[1], _sampled(self._values, atlas, cells, panels)])
            factors[1].range.high[:] += 1e-300  # samples do not prove that a value is zero
        return factors[0].times(factors[1]), lengths

    def _values(self, points: Array) -> Array:
        """Return the values, which are NaN outside the place: there they may not be asked for."""
        assert self.value is not None
        if not self.where:
            return self.value(points)
        inside = self.inside(points)
        found = self.value(points[inside])
        values = np.full((len(points), found.shape[1]), np.nan)
        values[inside] = found
        return values


def _sampled(
    function: Callable[[Array], Array], atlas: Atlas, cells: Cells, panels: Array
) -> Bounds:
    """Estimate bounds on a function from its samples in the cells and in (m, n) panels of each."""
    low, high, doubts = _differences(function, atlas, cells)
    counts = np.maximum(np.ceil(panels - 1e-6), 1).astype(int)
    quiet = np.flatnonzero(~doubts.any(axis=0) & (counts > 1).any(axis=0))
    if len(quiet):
        parts, parent = cells[quiet].divided(counts[:, quiet])
        starts = np.searchsorted(parent, np.arange(len(quiet)))
        lows, highs, finer = _differences(function, atlas, parts)
        low[quiet] = np.minimum(low[quiet], np.minimum.reduceat(lows, starts))
        high[quiet] = np.maximum(high[quiet], np.maximum.reduceat(highs, starts))
        # A small panel near a zero of the function is judged by the size in the whole cell.
        finer = np.maximum.reduceat(finer, starts, axis=1)
        doubts[:, quiet] = finer * (finer > _RESOLVED * high[quiet])
    # With no sample in the place, the size is unknown, but must not pass for zero.
    high[high < 0], low[low == np.inf] = np.inf, 0
    return Bounds(Interval(low, high), doubts.max(axis=0), np.where(doubts, UNRESOLVED, SMOOTH))


def _differences(
    function: Callable[[Array], Array], atlas: Atlas, cells: Cells
) -> tuple[Array, Array, Array]:
    """Return the least and greatest sampled magnitude, and the (m, n) fourth differences.

    Samples that are not finite are left out, and differences that count as resolved are zero.
    """
    m, grid = atlas.m, [len(_SAMPLES)] * atlas.m
    low, high, doubts = np.empty(len(cells)), np.empty(len(cells)), np.empty((m, len(cells)))
    for rows in atlas.chunks(len(cells), atlas.d * len(_SAMPLES) ** m):
        points = atlas.on_grid(cells[rows], _SAMPLES)
        if not len(points):
            continue
        values = function(points.reshape(-1, atlas.d)).T.reshape(-1, len(points), *grid)
        values = np.where(np.isfinite(values), values, np.nan)
        sizes = reduce(np.add, np.abs(values)).reshape(len(points), -1)
        low[rows] = np.fmin.reduce(sizes, axis=1, initial=np.inf)
        high[rows] = np.fmax.reduce(sizes, axis=1, initial=-1.0)
        for axis in range(m):
            steps = np.abs(np.tensordot(values, _FOURTH_DIFFERENCE, (2 + axis, 0))).sum(axis=0)
            doubts[axis, rows] = np.fmax.reduce(steps.reshape(len(points), -1), axis=1, initial=0)
    return low, high, doubts * (doubts > _RESOLVED * high)
