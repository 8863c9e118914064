"""The resultants of sections from the equilibrium of the body behind them.

Integrated over a cut, the stress of a coarse mesh misses the true force by several percent. But
the loads, the springs' forces and the nodal reactions balance exactly, so the force follows from
those on one side. A reaction at a node whose function the plane cuts is divided as `bearings`
describes. Only a section that cuts an interface to patches that it leaves out needs the stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...constraints.runs import times, trace_of
from ...fem.quadrature import Quadrature
from ...mesh.cutouts import greville_points
from ...operators.algebra import Operator
from ...operators.loads import add_load
from ...parallel.comm import in_step, together, total
from ...physics.solid import rigid_motions
from ...problem.conditions import AnyLoad, Densities, MassLoad, VolumeLoad
from ...problem.fields import HalfSpace
from ...results.frame import Frame
from ...results.sites.sections import LocatedSection
from ...solvers.linear import Answer
from ..loads import AppliedTraction
from ..system import LoadCase, System
from .bearings import ZERO, Bearings, Zone, pseudo_inverses, ranges


@dataclass(frozen=True, eq=False)
class _Behind:
    """What lies behind one section."""

    at: Array
    space: HalfSpace
    inside: Mask  # (local nodes,): those of the section's patches
    nodes: Indices  # the glued nodes at which supports, springs or other patches act on it
    borne: Array  # (nodes, d, d): the part of a reaction that acts behind the plane, by area
    sprung: Array  # (nodes,): likewise of the force of soft springs
    is_cut: Mask  # (nodes,): whether the node's function has such areas on both sides
    whole: Zone  # the points around the cut nodes
    part: Zone  # those behind the plane
    known: WeakKeyDictionary[AnyLoad, Array]  # the resultants of loads that may come again


class SectionEquilibrium:
    """The bodies behind a problem's sections. Making it, and calling it, is collective."""

    def __init__(
        self,
        sections: Sequence[LocatedSection],
        system: System,
        bearings: Bearings,
        densities: Densities,
    ) -> None:
        self._system, self._space, self._densities = system, system.space, densities
        self._bearings, self._masters = bearings, system.constraints.copies.masters
        space, d = system.space, system.space.dimension
        # Unlike a control point, the image of a node's Greville point lies on the node's faces.
        images = [p.whole.geometry.values(greville_points(p)) for p in space.mesh.pieces]
        places = np.hstack([np.empty((d, 0)), *(image.reshape(d, -1) for image in images)]).T
        areas = self._areas(bearings.rules)
        self._sections = [self._behind(section, places, areas) for section in sections]

    def __call__(self, case: LoadCase, frame: Frame, answer: Answer) -> Array | None:
        """Return `Frame.statics` of an answer, or None under a host's nodal forces."""
        if case.loads is None:
            return None
        system, space, field = self._system, self._space, answer.field
        rates = system.relief.rates(case.loading.forces) if system.relief else None
        pulls = self._pulls(case, field)
        forces = np.stack([self._bearings.unbalanced(case, answer) - pulls, pulls], axis=2)
        motions = 3 * (space.dimension - 1)
        found = np.zeros((len(self._sections), 1 + motions, motions))
        for section, rows in zip(self._sections, found, strict=True):
            if section is None:
                rows[1:] = np.eye(motions)
                continue
            work, tractions = self._loads(section, case.loads)
            held = self._held(section, case, tractions, frame, field, forces)
            work += _work(section, space.block_points[self._masters[section.nodes]], held)
            rows[0] = total(space.comm, self._inertia(section, rates) - work)
        return found

    def _behind(self, section: LocatedSection, places: Array, areas: Array) -> _Behind | None:
        """Return what lies behind a section, or None if it cuts an interface to other patches."""
        bearings, space, cut = self._bearings, self._space, section.cut
        d, chosen = space.dimension, np.zeros(len(space.mesh.pieces), bool)
        chosen[section.members] = True
        inside = np.repeat(chosen, np.diff(space.bounds))
        is_behind = (places - cut.at) @ cut.normal < section.offset
        bordering = bearings.glued(np.outer(~inside, np.ones(d)))[:, 0] > 0
        if self._is_parted(section.members, bearings.at_copies(bordering) > 0.9, is_behind):
            return None
        half = HalfSpace(tuple(cut.at.tolist()), tuple(cut.normal.tolist()), section.offset)
        with in_step(space.comm) as steps:
            pairs = zip(bearings.rules, bearings.has_area, strict=True)
            rules = [rule.within(half, steps) if has_area else rule for rule, has_area in pairs]
        whole, part = (
            bearings.glued(a * inside[:, None, None]) for a in (areas, self._areas(rules))
        )

        # Lines, points and other patches act at the Greville points.
        held, is_behind = bearings.held(), is_behind[self._masters]
        if self._system.constraints.slip:  # a curved roller pushes in the free directions too
            held[bearings.directions.nodes] = np.eye(d)
        nodes = np.flatnonzero(part.any(axis=(1, 2)) | is_behind & (bordering | held.any((1, 2))))
        whole, part, is_behind = whole[nodes], part[nodes], is_behind[nodes, None, None]
        spread = ranges(whole[:, :, :d])
        borne = part[:, :, :d] @ pseudo_inverses(whole[:, :, :d])
        borne += is_behind * (ranges(held[nodes] + spread) - spread)
        borne = np.where(bordering[nodes, None, None], is_behind * np.eye(d), borne)

        all_of, some = (trace_of(a[:, :, :d]) + a[:, 0, d] for a in (whole, part))
        is_cut = np.minimum(some, all_of - some) > ZERO * all_of
        marked = np.zeros(len(self._masters), bool)
        marked[nodes[is_cut]] = True
        near = (bearings.at_copies(marked) != 0) & inside
        return _Behind(
            at=cut.at,
            space=half,
            inside=inside,
            nodes=nodes,
            borne=borne,
            sprung=part[:, 0, d] / np.where(whole[:, 0, d] > 0, whole[:, 0, d], np.inf),
            is_cut=is_cut,
            whole=bearings.zone(near),
            part=bearings.zone(near, rules),
            known=WeakKeyDictionary(),
        )

    def _areas(self, rules: Sequence[Quadrature]) -> Array:
        """Return areas (local nodes, d, d) of the bearings, and then a column for springs."""
        bearings, space = self._bearings, self._space
        springs = np.zeros((space.dimension, space.nodes))
        with together(space.comm):
            for number in bearings.springs:
                add_load(springs, rules[number], lambda points, _: np.ones(points.shape))
        return np.dstack([bearings.areas(bearings.numbers, rules), springs.T])

    def _pulls(self, case: LoadCase, field: Array) -> Array:
        """Return the forces (local nodes, d) of the springs' soft parts."""
        space, surface = self._space, self._system.surface
        if surface and not self._bearings.stiff:
            return np.asarray(-Operator.of(surface).times(field)[space.dofs])
        pulls = np.zeros(space.dofs.shape)
        with together(space.comm):
            for _, at, values in self._bearings.soft_parts(case, field):
                at.add_integrals(values, pulls)
        return pulls

    def _held(
        self,
        section: _Behind,
        case: LoadCase,
        tractions: Sequence[AppliedTraction],
        frame: Frame,
        field: Array,
        forces: Array,
    ) -> Array:
        """Return what supports, springs and other patches exert behind a section, at its nodes.

        `tractions` are the loads behind it. `forces` (local nodes, d, 2) are the reactions and the
        springs' pulls.
        """
        bearings = self._bearings
        whole, part = np.zeros((2, *forces.shape[:2]))
        with together(self._space.comm):
            zones = (section.whole, case.loading.tractions, whole), (section.part, tractions, part)
            for zone, loads, sums in zones:
                for _, at, values in bearings.estimates(zone, case, loads, frame, field):
                    at.add_integrals(values, sums)
            for number, at in section.part.springs.items():
                at.add_integrals(bearings.pull(number, at, field), part)
        # Between pieces of the section, the nodal forces cancel as they are glued.
        glued = bearings.glued(np.dstack([forces, whole, part]) * section.inside[:, None, None])
        reactions, pulls, whole, part = np.moveaxis(glued[section.nodes], 2, 0)
        divided = times(section.borne, reactions - whole) + part
        undivided = times(section.borne, reactions) + section.sprung[:, None] * pulls
        return np.asarray(np.where(section.is_cut[:, None], divided, undivided))

    def _loads(
        self, section: _Behind, loads: Sequence[AnyLoad]
    ) -> tuple[Array, list[AppliedTraction]]:
        """Return our share of the loads' resultants behind a section, and the tractions there."""
        work = np.zeros(3 * (self._space.dimension - 1))
        tractions: list[AppliedTraction] = []
        for load in loads:
            if (own := section.known.get(load)) is None:
                loading = self._system.loads.integrate([load], within=section.space)
                forces = loading.forces[self._space.dofs]
                nodes = np.flatnonzero(section.inside & forces.any(axis=1))
                own = _work(section, self._space.points[nodes], forces[nodes])
                tractions += loading.tractions
            # A cut volume is costly, and cases share their weight. A function may change.
            if isinstance(load, VolumeLoad | MassLoad) and load.formula and not load.formula.opaque:
                section.known[load] = own
            work += own
        return work, tractions

    def _inertia(self, section: _Behind, rates: Array | None) -> Array:
        """Return our share of ∫ ρ·a·r behind a section, for each rigid motion r about its point."""
        sums, dofs = np.zeros(3 * (self._space.dimension - 1)), self._space.dofs[section.inside]
        if rates is None:
            return sums
        for k in range(len(sums)):

            def motion(points: Array, k: int = k) -> Array:
                return rigid_motions(points - section.at)[:, :, k]

            load = MassLoad("inertia", None, motion, densities=self._densities)
            momenta = self._system.loads.integrate([load], within=section.space).forces
            sums[k] = np.vdot(momenta[dofs], rates[dofs])
        return sums

    def _is_parted(self, members: Sequence[int], marked: Mask, is_behind: Mask) -> bool:
        """Tell whether, on any rank, the plane passes between two marked neighbours in a piece."""
        space, found = self._space, False
        for k in members:
            nodes = np.arange(space.bounds[k], space.bounds[k + 1]).reshape(space.shapes[k])
            for axis in range(space.dimension) if marked[nodes].any() else ():
                first, second = (np.delete(nodes, end, axis) for end in (0, -1))
                parted = is_behind[first] ^ is_behind[second]
                found |= bool((marked[first] & marked[second] & parted).any())
        return bool(total(space.comm, [found])[0])


def _work(section: _Behind, points: Array, forces: Array) -> Array:
    """Return the resultants of nodal forces (n, d), given their control points."""
    return np.asarray(np.einsum("ni,nim->m", forces, rigid_motions(points - section.at)))
