"""Sliding on curved rollers, where each node's normal coefficient depends on its neighbours.

A roller asks that the local fit P of `splines/fitting.py` make the same of u·n as of its value g.
Every sliding field meets that, and a smooth pressure does next to no work on any field that meets
it. At a node with the nodal normal ν, the condition reads ν·u + S·u = P·g. S is of the size of the
angle by which the normal turns over an element, and on a plane it is zero.

Solved for the constrained directions of the nodes, the conditions become (I − F)·u + T·F·u = given,
where F zeroes those directions. S reaches them too, but only by the square of that angle, so a few
terms of a series give T to the order of the degree. S and ν both vanish on a rigid motion that
slides, and so such a motion meets the conditions exactly. On facets, `sealing.py` adds to S.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array, vstack

from ..base.arrays import Array, Indices
from ..parallel.comm import together, total
from ..parallel.rows import Rows, bounds_of
from ..problem.conditions import EssentialCondition, Roller
from ..splines.fitting import end_functions, local_fit
from ..splines.gauss import Rule
from ..splines.kronecker import kron_apply
from .constraints import block_rows
from .interfaces import Copies
from .nodal import ConstrainedNodes
from .runs import lengths, sums_by, trace_of
from .sealing import Stencils, seal, stencils_of
from .sides import FLAT, Sides, SplitBasis
from .traces import Trace

# An entry of S below this is round-off, as all are along the straight lines of a cylinder.
_NOTHING = 1e-11

# Lumping changes a gain by at most this factor, which only elements of about 180° would pass.
_MOST_LUMPED = 2.0


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The rows of P·(u·n) for the chosen functions of one trace. A flat one's are empty."""

    on_sides: csr_array  # its columns are the entries of `Trace.interpolant`
    on_pieces: csr_array  # they are the torn nodes of all ranks, each with its components


class Sliding:
    """The coupling of the nodes on curved rollers. Every method is collective.

    Attributes:
        coupling: T, on the glued dofs.
    """

    def __init__(
        self,
        copies: Copies,
        merged: ConstrainedNodes,
        fitted: Sequence[_Fitted | None],
        traces: Sequence[Trace],
    ) -> None:
        space, conditions = copies.space, merged.conditions
        comm, c = space.comm, space.components
        self._copies, self._conditions, self._fitted = copies, conditions, fitted
        self._traces, self._nodes = traces, np.searchsorted(copies.masters, merged.numbers)
        count, bounds = len(conditions.node), bounds_of(comm, copies.size)
        dofs = c * self._nodes[conditions.node, None] + np.arange(c)
        own = np.arange(count)[:, None]

        # Each condition takes the mean of its candidates' rows, which on an edge are alike.
        torn, spread = c * space.rank_bounds, copies.block_prolongation()
        blocks = [
            part.on_pieces if part else csr_array((trace.chosen.sum(), torn[-1]))
            for part, trace in zip(fitted, traces, strict=True)
        ]
        rows = csr_array(vstack([csr_array((0, torn[-1])), *blocks], "csr"))
        candidates, gather = bounds_of(comm, rows.shape[0]), merged.gather
        numbers = gather.received(comm, candidates[comm.rank] + np.arange(rows.shape[0]))
        weights = gather.fractions * gather.received(comm, np.diff(rows.indptr) > 0)
        sums = sums_by(gather.condition, weights, count)
        weights = gather.signs * weights / np.where(sums > 0, sums, 1)[gather.condition]
        self._means = Rows.of(comm, count, candidates, (gather.condition, numbers, weights))
        self._normals = conditions.normal * (sums > 0)[:, None]
        whole = self._means @ (Rows(comm, rows, torn) @ spread)
        nodal = Rows.of(comm, count, bounds, (own, bounds[comm.rank] + dofs, self._normals))
        self._slip = _pruned(whole.with_matrix(whole.matrix - nodal.matrix))  # S

        numbering = bounds_of(comm, count)
        entries = dofs, numbering[comm.rank] + own, conditions.gain * (sums > 0)[:, None]
        self._gains = first = Rows.of(comm, copies.size, numbering, entries)
        self._held = block_rows(comm, bounds, self._nodes, merged.subspaces.projectors)
        reach = first @ (self._slip @ self._held)
        for _ in range(space.mesh.degree // 2 - 1):  # each term gains two orders
            self._gains = first.with_matrix(first.matrix - (reach @ self._gains).matrix)
        # The rest of the series is lumped, so that a uniform pressure passes through it unchanged.
        areas = conditions.rolling_area
        passed = self._gains.transposed().times(whole.transposed().times(areas))
        factors = np.clip(
            areas / np.where(passed > 0, passed, np.inf), 1 / _MOST_LUMPED, _MOST_LUMPED
        )
        self._gains = self._gains @ Rows.diagonal(comm, csr_array(diags_array(factors)), numbering)
        if total(comm, [any(trace.sides.are_faceted.any() for trace in traces)])[0]:
            flux = self._glued(sums_by(conditions.node, conditions.flux, len(self._nodes)))
            enforced = self._gains.transposed().times(flux)  # the forces of a uniform pressure
            free = _free_directions(comm, bounds, self._nodes, merged.subspaces.projectors)
            leak = free.transposed().times(flux - self._slip.transposed().times(enforced))
            slides = trace_of(merged.subspaces.projectors) < c - 0.5  # a corner stays where it is
            shares = self._means.transposed().times(enforced * slides[conditions.node])
            terms = seal(space, _stencils(copies, traces, fitted), shares, spread @ free, leak)
            added = self._means @ (terms @ spread)
            self._slip = _pruned(added.with_matrix(self._slip.matrix + added.matrix))
        self.coupling = _pruned(self._gains @ self._slip)

    def offsets(self, supports: Sequence[EssentialCondition], wanted: Array, nodal: Array) -> Array:
        """Return what the coupling adds to the `nodal` values, (nodes, c), of the supports.

        `wanted` is what each condition asks of its own node.
        """
        with together(self._copies.space.comm):
            fits = [
                part.on_sides @ trace.interpolant(supports[trace.support]).ravel()
                if part
                else np.zeros(trace.chosen.sum())
                for part, trace in zip(self._fitted, self._traces, strict=True)
            ]
        misses = self._means.times(np.concatenate([[], *fits])) - (self._normals * wanted).sum(1)
        misses -= self._slip.times(self._glued(nodal))
        return self._at_nodes(self._gains.times(misses))

    def reactions(self, forces: Array, supports: int) -> tuple[Array, Array]:
        """Divide the constraints' forces (nodes, c) into those of S, and those at single nodes.

        Return the work of the former on the law's null modes, for each support, and the latter.
        """
        space = self._copies.space
        pressures = self._gains.transposed().times(self._glued(forces))
        modes = space.mesh.null_modes(self._copies.points)
        work = pressures[:, None] * self._slip.times(modes.reshape(-1, modes.shape[2]))
        held = self._held.times(self._slip.transposed().times(pressures))
        sums = total(space.comm, sums_by(self._conditions.support, work, supports))
        return sums, forces - self._at_nodes(held)

    def _glued(self, values: Array) -> Array:
        vector = np.zeros((len(self._copies.masters), values.shape[1]))
        vector[self._nodes] = values
        return vector.ravel()

    def _at_nodes(self, vector: Array) -> Array:
        return vector.reshape(-1, self._copies.space.components)[self._nodes]


def sliding_of(
    copies: Copies,
    supports: Sequence[EssentialCondition],
    traces: Sequence[Trace],
    merged: ConstrainedNodes,
) -> Sliding | None:
    """Return the coupling, or None if no roller is curved. Collective."""
    if not any(isinstance(support, Roller) for support in supports):
        return None
    space = copies.space
    with together(space.comm):
        fitted = [
            _fitted(copies, trace) if isinstance(supports[trace.support], Roller) else None
            for trace in traces
        ]
    return Sliding(copies, merged, fitted, traces) if total(space.comm, [any(fitted)])[0] else None


def _stencils(
    copies: Copies, traces: Sequence[Trace], fitted: Sequence[_Fitted | None]
) -> list[Stencils]:
    """Return those of the curved rollers. Beside facets, a warped face is sealed too."""
    firsts = np.cumsum([0, *(trace.chosen.sum() for trace in traces)])[:-1]
    return [
        stencils_of(trace, copies.cuts, first)
        for trace, part, first in zip(traces, fitted, firsts, strict=True)
        if part
    ]


def _free_directions(comm: MPI.Intracomm, bounds: Indices, nodes: Indices, held: Array) -> Rows:
    """Return the matrix that takes vectors at some masters to their free parts, as glued dofs."""
    count, c, _ = held.shape
    own, (first, last) = bounds_of(comm, count * c), bounds[comm.rank : comm.rank + 2]
    columns = own[comm.rank] + np.arange(count * c).reshape(count, 1, c)
    rows = c * nodes[:, None, None] + np.arange(c)[:, None]
    return _pruned(Rows.of(comm, last - first, own, (rows, columns, np.eye(c) - held)))


def _fitted(copies: Copies, trace: Trace) -> _Fitted | None:
    """Return the rows of a roller's trace, or None if it has none.

    An edge that is finer than its master has none of its own, since the master's side gives them.
    """
    sides, chosen, c = trace.sides, trace.chosen, copies.space.components
    if (sides.is_flat and not sides.are_faceted.any()) or sides.bases != sides.pieces[0].bases:
        return None
    member, firsts, seconds, values = (
        np.concatenate(a, axis=-1) for a in zip(*_entries(sides), strict=True)
    )
    row, column = (np.ravel_multi_index((member, *at), chosen.shape) for at in (firsts, seconds))
    weights = np.broadcast_to(sides.weights, chosen.shape).ravel()
    values = (values * weights[column] / weights[row]).T

    turning = np.bincount(row, lengths(values) * (row != column), chosen.size)
    kept = chosen.ravel()[row] & ((turning > FLAT / 10)[row] | sides.are_faceted[member])
    if not kept.any():
        return None
    index = [axis.functions[k] for axis, k in zip(sides.axes, seconds, strict=True)]
    nodes = copies.cuts.at(trace.pieces[member], index)
    rows = np.repeat((np.cumsum(chosen) - 1)[row[kept]], c)

    def matrix(columns: Indices, size: int) -> csr_array:
        return csr_array(
            (values[kept].ravel(), (rows, columns[kept].ravel())), (chosen.sum(), size)
        )

    return _Fitted(
        on_sides=matrix(column[:, None] + chosen.size * np.arange(c), c * chosen.size),
        on_pieces=matrix(c * nodes[:, None] + np.arange(c), c * copies.space.rank_bounds[-1]),
    )


def _entries(sides: Sides) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Yield the coefficients i of the fit of Nⱼ·n: the side, i (d, n), j (d, n) and values (d, n).

    The fit along each axis takes its moments with the area element, summed over the other axes. On
    a surface of revolution that is all of it, and a uniform pressure then does no work at all.
    """
    areas, alike = sides.area_weights(), defaultdict(list)
    axes = range(1, areas.ndim)
    sums = [areas.sum(axis=tuple(k for k in axes if k != axis)) for axis in axes]
    scaled = [np.frexp(w / w.max(axis=1, keepdims=True)) for w in sums]
    weights = [np.ldexp(digits.round(11), powers) for digits, powers in scaled]  # for like sides
    for member, own in enumerate(zip(*weights, strict=True)):
        alike[tuple(w.tobytes() for w in own)].append(member)
    grid, inward = [], []
    for axis in sides.axes:
        ends = end_functions(axis.basis) if axis.basis else np.zeros(0, int)
        grid.append(np.r_[axis.rule.points, axis.greville[ends]])
        inward.append(np.r_[0 * axis.rule.points, axis.inward[ends]])
    normals = sides.normals_at(grid, inward)
    for key, members in alike.items():
        products, *pairs = zip(*map(_products, sides.axes, key), strict=True)
        entries = kron_apply(products, normals[:, members])
        found = np.abs(entries).max(axis=0) > _NOTHING
        which, *index = np.nonzero(found)
        firsts, seconds = (np.array(list(map(np.take, along, index))) for along in pairs)
        yield np.array(members)[which], firsts, seconds, entries[:, found]


@lru_cache(maxsize=64)
def _products(axis: SplitBasis, weights: bytes) -> tuple[csr_array, Indices, Indices]:
    """Return row i of P times Nⱼ, of shape (pairs, samples), and the i and j that overlap."""
    if axis.basis is None:  # across the side
        return csr_array(np.ones((1, 1))), np.zeros(1, int), np.zeros(1, int)
    fit, table = local_fit(axis.basis, Rule(axis.rule.points, np.frombuffer(weights)))
    rows, columns = (abs(fit) @ table.T).nonzero()
    return csr_array(fit[rows] * table[columns]), rows, columns


def _pruned(rows: Rows) -> Rows:
    """Drop the entries that are round-off, in place."""
    rows.matrix.data[np.abs(rows.matrix.data) < _NOTHING] = 0
    rows.matrix.eliminate_zeros()
    return rows
