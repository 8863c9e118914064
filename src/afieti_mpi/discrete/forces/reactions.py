"""The force and moment of each support and spring, or the power through each held face and film.

Bearings that share a node each get their own estimate of its force, and divide the remainder by
area. Supports go first in that, and stiff springs get the directions that they leave.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...base.arrays import Array, Indices
from ...constraints.runs import sums_by, times, trace_of
from ...constraints.values import support_reactions
from ...operators.loads import add_load
from ...parallel.comm import together, total
from ...problem.conditions import Dirichlet, EssentialCondition, Robin
from ...results.frame import Frame
from ...solvers.linear import Answer
from ..system import LoadCase, System
from .bearings import ZERO, Bearings, Zone, pseudo_inverses, ranges

# Bearings share a node if the variance of their numbers there is above this share of the square.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class _Shared:
    """The glued nodes that several bearings reach in one direction."""

    nodes: Indices
    held: Array  # (nodes, c, c): projects onto the directions in which they can take a force
    zone: Zone
    numbers: list[int]  # of the bearings that have points in the zone, on any rank


class Reactions:
    """Divides the nodal forces among some bearings. Making it, and calling it, is collective."""

    def __init__(self, system: System, bearings: Bearings) -> None:
        self._system, self.bearings, self._space = system, bearings, system.space
        self._masters, c = system.constraints.copies.masters, system.space.components
        # For each stiff spring, its glued nodes and the matrices that give its part of their force.
        self._parts: dict[int, tuple[Indices, Array]] = {}
        self._shared: _Shared | None = None
        shared = self._shared_nodes() if len(bearings.numbers) > 1 else np.zeros(0, int)
        is_shared = total(system.space.comm, [len(shared)])[0] > 0
        if not (is_shared or bearings.stiff):
            return
        held, areas = bearings.held(), np.zeros((len(self._masters), c, c))
        for number in bearings.stiff:
            own = bearings.glued(bearings.areas([number]))
            nodes = np.flatnonzero(trace_of(own) > 0)
            self._parts[number] = nodes, own[nodes]
            areas[nodes] += own[nodes]
        for number, (nodes, own) in self._parts.items():
            free, whole = np.eye(c) - held[nodes], areas[nodes]
            left = ranges(free @ whole @ free / trace_of(whole)[:, None, None], ZERO)
            self._parts[number] = nodes, own @ pseudo_inverses(left @ whole @ left)
        if is_shared:
            self._shared = self._around(shared, ranges(held[shared] + ranges(areas[shared])))

    def __call__(self, case: LoadCase, answer: Answer, frame: Frame) -> Array:
        """Return the work of each support, and then of each spring, on the law's null modes.

        For a solid, a row is a total force and its moment about the origin. For heat it is a power,
        with what the surroundings give.
        """
        bearings, constraints, space = self.bearings, self._system.constraints, self._space
        supports, field = constraints.dirichlet, answer.field
        work = np.zeros((len(bearings.conditions), self._modes(np.zeros(0, int)).shape[2]))
        if bearings.stiff:
            forces = bearings.unbalanced(case, answer)
            with together(space.comm):
                for number, at, values in bearings.soft_parts(case, field):
                    at.add_integrals(-values, forces)
                    modes = space.mesh.null_modes(at.positions)
                    work[number] += np.einsum("n,nc,ncm->m", at.weights, values, modes)
            forces = bearings.glued(forces)
        else:
            forces = np.zeros((len(self._masters), space.components))
            forces[supports.nodes] = supports.vectors(answer.reactions)
        estimated = np.zeros_like(forces)
        if shared := self._shared:
            for number, own in self._estimates(shared, case, frame, field):
                work[number] += np.einsum("nc,ncm->m", own, self._modes(shared.nodes))
                estimated[shared.nodes] += own
        remainder = forces - estimated
        for number, (nodes, part) in self._parts.items():
            own = times(part, remainder[nodes])
            work[number] += np.einsum("nc,ncm->m", own, self._modes(nodes))
            forces[nodes] -= own
        work, (node, vectors) = total(space.comm, work), supports.rows
        along = (forces[supports.nodes[node]] * vectors).sum(axis=1)
        held = work[: bearings.springs.start]
        held += constraints.reactions(case.prescribed, along)
        if shared:  # the division by area is for the remainder alone
            counted = times(supports.projectors, estimated[supports.nodes])
            held -= support_reactions(case.prescribed.by_support, counted)
        if bearings.springs and not bearings.stiff:
            work[bearings.springs] = self._pulls(case, field)
        return work

    def _pulls(self, case: LoadCase, field: Array) -> Array:
        """Return the work of springs that are soft everywhere."""
        springs, space = self._system.robin, self._space
        with together(space.comm):
            own = springs.fluxes(space.by_piece(field))
        work = total(space.comm, own)
        totals = dict(zip(case.loads or (), case.loading.totals, strict=True))
        for row, robin in zip(work, springs.conditions, strict=True):
            if robin.load in totals:
                row += totals[robin.load]
        return work

    def _estimates(
        self, shared: _Shared, case: LoadCase, frame: Frame, field: Array
    ) -> Iterator[tuple[int, Array]]:
        """Yield the number of each bearing, and its estimated forces at the shared nodes."""
        bearings, space = self.bearings, self._space
        with together(space.comm):
            terms = defaultdict(list)
            for number, at, values in bearings.estimates(
                shared.zone, case, case.loading.tractions, frame, field
            ):
                terms[number].append((at, values))
        for number in shared.numbers:
            forces = np.zeros(space.dofs.shape)
            for at, values in terms[number]:
                at.add_integrals(values, forces)
            yield number, times(self._pushing(shared, number), bearings.glued(forces)[shared.nodes])

    def _pushing(self, shared: _Shared, number: int) -> Array:
        """Return the projectors onto the directions in which a bearing can push the shared nodes.

        A curved roller keeps to the nodes' own normals, so that it resists no motion that slides.
        """
        directions = self.bearings.directions
        conditions, nodes = directions.conditions, directions.nodes[directions.conditions.node]
        rows = conditions.is_roller & (conditions.support == number) & np.isin(nodes, shared.nodes)
        index = np.searchsorted(shared.nodes, nodes[rows])
        own = ranges(sums_by(index, conditions.projector[rows], len(shared.nodes)))
        return np.where(own.any(axis=(1, 2), keepdims=True), own, shared.held)

    def _shared_nodes(self) -> Indices:
        """Return the glued nodes at which the functions of two bearings act in one direction."""
        bearings, space, c = self.bearings, self._space, self._space.components
        # The sums, over each function's area, of the bearings' numbers to the powers 0, 1 and 2.
        sums = np.zeros((3 * c, space.nodes))
        with together(space.comm):
            for number in bearings.numbers:
                intensity = partial(_marks, bearings.conditions[number], number, c)
                add_load(sums, bearings.rules[number], intensity)
        moments = bearings.glued(sums.T.reshape(space.nodes, c, 3))
        # Supports on lines and points have no area, but they too hold nodes.
        held = bearings.directions.conditions
        areas = held.area[:, None] * np.einsum("nii->ni", held.projector)
        marks = areas[:, :, None] * held.support[:, None, None] ** np.arange(3)
        np.add.at(moments, bearings.directions.nodes[held.node], marks)
        count, first, second = np.moveaxis(moments, 2, 0)
        differ = np.abs(count * second - first**2) > _ROUND_OFF * np.abs(count * second)
        return np.flatnonzero(differ.any(axis=1))

    def _around(self, nodes: Indices, held: Array) -> _Shared:
        """Return some glued nodes, with the points that their functions reach."""
        bearings, marked = self.bearings, np.zeros(len(self._masters), bool)
        marked[nodes] = True
        zone = bearings.zone(bearings.at_copies(marked) != 0)
        counts = total(
            self._space.comm, np.bincount(zone.owner, minlength=len(bearings.conditions))
        )
        return _Shared(nodes, held, zone, np.flatnonzero(counts).tolist())

    def _modes(self, nodes: Indices) -> Array:
        """Return the null modes, (n, c, modes), at some glued nodes."""
        return self._space.mesh.null_modes(self._space.block_points[self._masters[nodes]])


def _marks(
    condition: EssentialCondition | Robin, number: int, c: int, points: Array, normals: Array
) -> Array:
    """Return how much a condition acts along each axis, times 1, its number and that squared."""
    if isinstance(condition, Dirichlet):
        along = np.broadcast_to(np.isin(np.arange(c), condition.components), (len(points), c))
    elif isinstance(condition, Robin):
        along = np.einsum("nii->ni", condition.coefficient(points, normals)) > 0
    else:
        along = normals**2
    return np.asarray(np.kron(along, float(number) ** np.arange(3)))
