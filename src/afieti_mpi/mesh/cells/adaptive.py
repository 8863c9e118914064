"""Dividing cells until an integrand is smooth in each, or is cut by a nearly flat switch.

The ranks take each step together, and decide by global sums alone, so that the cells do not depend
on the number of ranks. Elements wait until no block of them is left, so that all are divided in
step, whichever blocks the ranks have started from.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...problem.expressions.bounds import SMOOTH, UNRESOLVED
from ...splines.gauss import gauss
from .atlas import Atlas, Cells, Chart, Points, highest_degree
from .cutting import clear_of_switches, cut_rule
from .integrand import Integrand

# Sums an array over the ranks. On one rank it is `numpy.asarray`.
Sum: TypeAlias = Callable[[Array], Array]

# A cell is divided until its error is below a share of the whole integral. That share is this times
# n², where n cells are still unresolved: a few are cheap to follow to round-off, and many are not.
_TOLERANCE = 1e-12
# The errors of those n cells together stay below this share. A Python function is allowed more,
# since its samples have seen the jump, and their errors cancel far below the estimates.
_MOST_ERROR = {"bounded": 1e-3, "sampled": 2e-2}
# The most cells inside elements, by the number of axes. Each limit amounts to a few seconds.
_MOST_CELLS = {1: 300_000, 2: 150_000, 3: 50_000}
# A cell whose values lie within this factor hides no peak, so a second rule shows its error.
_NO_PEAK = 100
_ORDINARY_SIZE = 200  # expressions with more operations than this get fewer cells in proportion
_FEW_CELLS = 64  # so few cells are cut in four at once, since each step has a fixed cost
_SHORTEST = 1e-4  # the length of a cell that is not divided any more, as a share of the tolerance
_OFF_CENTRE = np.array([0.4142])  # where a cell is sampled; a switch is apt to pass its middle


@dataclass(frozen=True, eq=False)
class Subdivision:
    """Cells that cover the part of some charts where an integrand is not zero."""

    atlas: Atlas
    integrand: Integrand
    coarse: Cells  # blocks of whole elements, on which the elements' Gauss rules will do
    fine: Cells  # the cells inside the other elements
    switches: Indices  # (m, fine cells): the label of the switch that cuts each axis, if any
    error: float  # a bound on the error that the cells leave, as a share of ∫|f|, over all ranks

    def coarse_rule(self, order: int) -> Iterator[Points]:
        """Yield the parts of a Gauss rule with `order` points per axis of each coarse cell."""
        return self._rule(self.coarse, np.full(self.coarse.low.shape, SMOOTH), order)

    def fine_rule(self, order: int) -> Iterator[Points]:
        """Yield the parts of a Gauss rule on the fine cells, on each side of their switches."""
        return self._rule(self.fine, self.switches, order)

    def _rule(self, cells: Cells, switches: Indices, order: int) -> Iterator[Points]:
        """Yield those points of a rule that lie in the place."""
        atlas, integrand = self.atlas, self.integrand
        rule, is_cut = gauss(np.array([0.0, 1.0]), order), switches.max(axis=0) >= 0
        whole, cut = cells[~is_cut], np.flatnonzero(is_cut)
        if len(whole):
            for rows in atlas.chunks(len(whole), 4 * order**atlas.m):
                points = atlas.tensor_rule(whole[rows], *rule)
                yield points.take(integrand.inside(points.positions))
        if not len(cut):
            return
        for rows in atlas.chunks(len(cut), 8 * order**atlas.m):
            some, tolerance = cut[rows], _SHORTEST * integrand.tolerance
            labels = switches[:, some]
            points, cell = cut_rule(atlas, cells[some], labels, integrand.gaps, rule, tolerance)
            points = clear_of_switches(points, cell, labels, integrand.gaps, integrand.tolerance)
            yield points.take(integrand.inside(points.positions))


def common_atlas(charts: Sequence[Chart], d: int, m: int, degree: int, allreduce: Sum) -> Atlas:
    """Return the atlas of this rank's charts, in the degree of those of all ranks.

    `degree` is that of the mesh, which no geometry exceeds.
    """
    used = allreduce(1.0 * (np.arange(degree + 1) == highest_degree(charts)))
    return Atlas(charts, d, m, int(np.flatnonzero(used)[-1]))


def subdivide(
    atlas: Atlas, integrand: Integrand, allreduce: Sum, cells: Cells, effort: float = 1.0
) -> Subdivision:
    """Divide the cells until the integrand is resolved, or `effort` times the limit is reached."""
    none = cells[:0]
    if integrand.tame:
        return Subdivision(atlas, integrand, cells, none, np.zeros((atlas.m, 0), int), 0.0)
    coarse, fine, switches = [], [], []
    budget = effort * _MOST_CELLS[atlas.m] / max(1, integrand.size / _ORDINARY_SIZE)
    most_error = _MOST_ERROR["sampled" if integrand.sampled else "bounded"]
    settled = error = 0.0  # of this rank's finished cells: ∫|f|, and the error
    waiting: list[Cells] = []
    deferred = np.zeros(2)  # their part of ∫|f|, and their number
    while True:
        bounds, lengths = integrand.bounds(atlas, cells)
        probes = atlas.tensor_rule(cells, _OFF_CENTRE, np.ones(1))
        sizes = integrand.magnitudes(probes.positions)
        widths = cells.high - cells.low
        inner, block = (widths < 1).any(axis=0), (widths > 1).any(axis=0)
        unresolved = (bounds.switches == UNRESOLVED).any(axis=0)
        # An unresolved cell's sample may have hit a peak, so only its lower bound counts.
        shares = probes.weights * np.where(unresolved, bounds.range.low, sizes)
        errors = np.nan_to_num(bounds.doubt * probes.weights, posinf=np.inf)
        scale, count = allreduce(deferred + np.array([settled + shares.sum(), unresolved.sum()]))
        enough = scale * min(_TOLERANCE * count**2, most_error / max(count, 1))
        doubtful = errors > enough

        axes = (bounds.switches == UNRESOLVED) & (lengths > _SHORTEST * integrand.tolerance)
        # A block is cut down to elements before any element is cut, if need be along other axes.
        across = axes & (widths > 1)
        axes = np.where(block, np.where(across.any(axis=0), across, widths > 1), axes) & doubtful
        counts = np.where(axes, 4 if count <= _FEW_CELLS else 2, 1)
        going = axes.any(axis=0)
        new_cells = counts.prod(axis=0)[going & ~block].sum()
        wanted, blocks, queue = allreduce(np.array([new_cells, (going & block).sum(), deferred[1]]))
        waits = unresolved & ~block & bool(blocks or queue)
        if blocks or queue or wanted > budget:
            going, wanted = going & block, 0
        budget -= wanted
        waiting.append(cells[waits])
        deferred += shares[waits].sum(), waits.sum()

        is_cut = (bounds.switches >= 0).any(axis=0)
        done, live = ~going & ~waits, bounds.range.high > 0
        special = ~block & (doubtful | is_cut)
        coarse.append(cells[done & live & ~inner & ~special])
        kept = done & live & (inner | special)
        fine.append(cells[kept])
        switches.append(bounds.switches[:, kept])
        settled += (probes.weights * sizes)[done].sum()
        left = done & (unresolved | block) & ~(bounds.range.high < _NO_PEAK * bounds.range.low)
        # Next to a pole there is no bound, and the sample stands in for it with a wide margin.
        error += np.where(np.isinf(errors), 10 * sizes * probes.weights, errors)[left].sum()
        error += _blur(integrand, bounds.switches, lengths, errors)[kept].sum()
        if wanted or blocks:
            cells = cells[going].divided(counts[:, going], on_knots=True)[0]
        elif queue:
            cells, waiting, deferred = Cells.joined(waiting), [], np.zeros(2)
        else:
            break
    settled, error = allreduce(np.array([settled, error]))
    share = float(error / max(settled, error, 1e-300))
    labels = np.concatenate(switches, axis=1)
    return Subdivision(atlas, integrand, Cells.joined(coarse), Cells.joined(fine), labels, share)


def _blur(integrand: Integrand, switches: Indices, lengths: Array, errors: Array) -> Array:
    """Estimate the error in cells so small that Gauss points fall within the tolerance of a rim."""
    rims: Mask = (switches >= 0) & (switches % 2 == 0)
    share = integrand.tolerance / lengths.max(axis=0, where=rims, initial=0).clip(1e-300)
    blurred = rims.any(axis=0) & (share > 0.02) & np.isfinite(errors)
    return np.where(blurred, errors * np.minimum(share, 1), 0.0)
