"""How the forces that hold a body are spread over its surface.

A solve gives the force at each held node exactly, but not where under the node's function it acts.
That matters where two supports share a node, or a section passes through one. There the flux σ·n,
less the loads on the same face, serves as an estimate, which is exact if the solution lies in the
space. The callers divide only the remainder by area, so that the sums stay exact.

A *bearing* is a support that has an area, or the stiff part of a spring or of a convection. That
part's k·u, or h·(T∞ − T), is lost in round-off, so its force comes from the residual too. The soft
part's force is known at every point, like a load.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...constraints.dirichlet import DirichletDirections
from ...constraints.rollers import TANGENT_SINE
from ...constraints.runs import dyads, times, trace_of
from ...fem.quadrature import Quadrature, least_area, place_quadrature
from ...fem.surface_points import SurfacePoints, surface_points
from ...geometry.stacks import groups
from ...mesh.cutouts import block_extents, block_moduli
from ...parallel.comm import in_step, together
from ...parallel.petsc import multiply
from ...physics.tensors import POSITIONS
from ...problem.conditions import Dirichlet, EssentialCondition, Robin
from ...results.frame import Frame
from ...results.sample import Sample
from ...solvers.linear import Answer, LinearSolver
from ..loads import AppliedTraction
from ..system import LoadCase, System

# A spring is stiff where k exceeds modulus/(element's depth) by this factor. It then acts like a
# support to five digits, and k·u has lost five. So is one that does not act point by point.
_STIFF = 1e5
# An eigenvalue below this share of the largest is zero but for the rounding of a geometry's digits.
ZERO = 1e-9
# Of stiff springs on one face, the softer still carries the directions that no other one does.
_LEAST_SHARE = 1e-6

# Tractions (n, c) at some points, and the number of the condition that exerts them.
Exerted: TypeAlias = tuple[int, SurfacePoints, Array]


@dataclass(frozen=True, eq=False)
class Zone:
    """The points of the conditions' places that lie on some sides and near some nodes."""

    sides: Mask  # (pieces, 2d): only those that have a bearing
    near: Mask  # (local nodes,)
    bearings: SurfacePoints  # those of all bearings
    owner: Indices  # for each of these, the number of its condition
    springs: dict[int, SurfacePoints]


class Bearings:
    """The supports and then the springs of an analysis, on their places. Making it is collective.

    Attributes:
        conditions: The supports, followed by the Robin conditions.
        rules: The quadrature of each one's place.
        has_area: Whether each place is more than lines and points.
        numbers: Those of the bearings among the conditions, and of supports without an area.
        springs: The numbers of the Robin conditions.
        stiff: The numbers of those that are stiff somewhere, on any rank.
    """

    def __init__(
        self, system: System, solver: LinearSolver, directions: DirichletDirections
    ) -> None:
        self._system, self.directions, mesh = system, directions, system.mesh
        self._space = space = system.space
        self._solver = solver
        self.conditions: list[EssentialCondition | Robin]
        self.conditions = [*directions.supports, *system.robin.conditions]
        self.springs = range(len(directions.supports), len(self.conditions))
        elements = [[len(basis.edges) - 1 for basis in p.whole.bases] for p in mesh.pieces]
        depths = block_extents(mesh) / np.reshape(elements, mesh.extents.shape)
        limits = np.repeat(_STIFF * block_moduli(mesh)[:, None] / depths, 2, axis=1)
        self._limits = dict(
            zip(self.springs, (np.minimum(limits, own) for own in system.robin.limits), strict=True)
        )
        with in_step(space.comm) as steps:
            rules = system.audit.rules
            if directions is not system.constraints.dirichlet:
                rules = [place_quadrature(mesh, s.place, steps) for s in directions.supports]
            self.rules = [*rules, *system.robin.rules]
            self._sides = [_sides_with_area(rule) for rule in self.rules]
            self.has_area = steps(np.array([1.0 * sides.any() for sides in self._sides])) > 0
            is_stiff = steps(np.array([1.0 * self._is_stiff(k) for k in self.springs]))
        self.stiff = [k for k, found in zip(self.springs, is_stiff, strict=True) if found]
        self.numbers = [*range(len(directions.supports)), *self.stiff]

    def points(
        self, number: int, rule: Quadrature | None = None, near: Mask | None = None
    ) -> Iterator[SurfacePoints]:
        """Yield the parts of a condition's rule, or of another `rule` on a part of its place."""
        return surface_points(rule or self.rules[number], self._sides[number], near)

    def zone(self, near: Mask, rules: Sequence[Quadrature] | None = None) -> Zone:
        """Return the points near some local nodes, of our rules or of narrower ones. Collective."""
        mesh, rules = self._space.mesh, rules or self.rules
        with together(self._space.comm):
            found = [
                SurfacePoints.joined(mesh, self.points(k, rule, near))
                for k, rule in enumerate(rules)
            ]
        bearings = SurfacePoints.joined(mesh, [found[k] for k in self.numbers])
        owner = np.repeat(np.array(self.numbers, int), [len(found[k]) for k in self.numbers])
        sides = np.zeros(mesh.outer.shape, bool)
        sides[bearings.piece, bearings.side] = True
        return Zone(sides, near, bearings, owner, {k: found[k] for k in self.springs})

    def held(self) -> Array:
        """Return the projectors, (glued nodes, c, c), onto the directions that supports hold."""
        c, directions = self._space.components, self.directions
        held = np.zeros((len(self._system.constraints.copies.masters), c, c))
        held[directions.nodes] = directions.projectors
        return held

    def areas(self, numbers: Iterable[int], rules: Sequence[Quadrature] | None = None) -> Array:
        """Return ∫ Rᵢ·G dS, (local nodes, c, c), where G is some bearings' share. Collective."""
        c, none = self._space.components, np.zeros(len(self.conditions), bool)
        areas = np.zeros((self._space.nodes, c, c))
        with together(self._space.comm):
            for number in numbers:
                for at in self.points(number, (rules or self.rules)[number]):
                    if (share := self._shares(at, none).get(number)) is not None:
                        at.add_integrals(share, areas)
        return areas

    def estimates(
        self,
        zone: Zone,
        case: LoadCase,
        tractions: Iterable[AppliedTraction],
        frame: Frame,
        field: Array,
    ) -> Iterator[Exerted]:
        """Yield terms that add up to the traction of each bearing in a zone.

        `tractions` are the case's loads on the surface, as far as the zone's rules reach.
        """
        overridden = case.prescribed.by_support.disagreements > 0
        flux = _flux(frame, zone.bearings)
        for number, share in self._shares(zone.bearings, overridden).items():
            own = zone.owner == number
            yield number, zone.bearings[own], times(share[own], flux[own])
        known = [(at, self.pull(k, at, field)) for k, at in zone.springs.items()]
        for traction in tractions:
            for at in surface_points(traction.rule, zone.sides, zone.near, traction.thin):
                known.append((at, self._applied(traction, at)))
        for at, values in known:
            for number, share in self._shares(at, overridden).items():
                yield number, at, -times(share, values)

    def pull(self, number: int, at: SurfacePoints, field: Array) -> Array:
        """Return the traction −k·u of a spring's soft part, given the torn field."""
        robin, soft = self._robin(number), self._soft(number, at)
        values = at.functions @ field[self._space.dofs]
        moduli = robin.coefficient(at.positions, at.smooth_normals)
        return -times(soft, times(moduli, times(soft, values)))

    def soft_parts(self, case: LoadCase, field: Array) -> Iterator[Exerted]:
        """Yield the tractions of the springs' soft parts, and of the surroundings behind them."""
        for number in self.springs:
            for at in self.points(number):
                yield number, at, self.pull(number, at, field)
            for traction in case.loading.tractions:
                if traction.load is self._robin(number).load:
                    for at in surface_points(traction.rule, self._sides[number]):
                        yield number, at, self._applied(traction, at)

    def unbalanced(self, case: LoadCase, answer: Answer) -> Array:
        """Return K·u − f at the local nodes, where f leaves out the surroundings. Collective.

        It is what the supports, the springs and its neighbours exert on each piece.
        """
        system, surroundings = self._system, [r.load for r in self._system.robin.conditions]
        forces = system.balanced(case.loading.forces, case.prescribed).forces
        if any(surroundings) and case.loads is not None:
            # Subtracting h·T∞ from the sum of all loads would leave its round-off.
            forces = system.loads.integrate([f for f in case.loads if f not in surroundings]).forces
        return np.asarray((self._solver.inner_forces(answer) - forces)[self._space.dofs])

    def glued(self, values: Array) -> Array:
        """Sum values (local nodes, c, …) over the copies of each glued node. Collective."""
        space, prolongation = self._space, self._system.constraints.set_up_prolongation()
        sums = [
            multiply(prolongation, space.scatter(values[:, :, *index]), transposed=True)
            for index in np.ndindex(values.shape[2:])
        ]
        return np.stack(sums, axis=-1).reshape(-1, *values.shape[1:])

    def at_copies(self, marked: Mask) -> Array:
        """Return at each local node the sum of its weights on some glued nodes. Collective."""
        space, prolongation = self._space, self._system.constraints.set_up_prolongation()
        return multiply(prolongation, np.repeat(1.0 * marked, space.components))[space.dofs[:, 0]]

    def _shares(self, at: SurfacePoints, overridden: Mask) -> dict[int, Array]:
        """Return the matrices (n, c, c) that give each bearing its part of a traction at points.

        Supports that hold the same direction there share it evenly, but one that is `overridden`
        yields to later ones. Stiff springs share what the supports leave, in proportion to k.
        """
        weights, held = self._supporting(at, overridden)
        springs = {}
        for number in self.stiff:
            moduli = self._stiff_moduli(number, at, held)
            if moduli.any():
                springs[number] = moduli
        whole = sum(map(trace_of, springs.values()), np.full(len(at), 1e-300))
        for number, moduli in springs.items():
            fractions = np.maximum(trace_of(moduli) / whole, _LEAST_SHARE)
            weights[number] = fractions[:, None, None] * ranges(moduli)
        inverse = pseudo_inverses(sum(weights.values(), np.zeros_like(held)))
        return {number: weight @ inverse for number, weight in weights.items()}

    def _supporting(self, at: SurfacePoints, overridden: Mask) -> tuple[dict[int, Array], Array]:
        """Return the projectors onto what each support holds at points, and onto what all do."""
        c = self._space.components
        found, held = {}, np.zeros((len(at), c, c))
        for number, support in reversed(list(enumerate(self.directions.supports))):
            if (inside := self._covers(number, at)).any():
                if isinstance(support, Dirichlet):
                    own = np.diag(1.0 * np.isin(np.arange(c), support.components))
                else:
                    own = dyads(at.smooth_normals[inside])
                found[number] = np.zeros_like(held)
                found[number][inside] = _left(own, held[inside]) if overridden[number] else own
                held[inside] = ranges(held[inside] + own)
        return found, held

    def _stiff_moduli(self, number: int, at: SurfacePoints, held: Array) -> Array:
        """Return a spring's k at points, in the directions in which it is stiff and not held."""
        moduli, inside = np.zeros_like(held), self._covers(number, at)
        found = self._robin(number).coefficient(at.positions[inside], at.smooth_normals[inside])
        values, vectors = np.linalg.eigh(found)
        is_stiff = values > self._limits[number][at.piece[inside], at.side[inside], None]
        is_stiff &= values > ZERO * values[:, -1:] * self._robin(number).normal
        stiff = _left(vectors * is_stiff[:, None] @ vectors.mT, held[inside])
        moduli[inside] = stiff * trace_of(found)[:, None, None]
        return moduli

    def _soft(self, number: int, at: SurfacePoints) -> Array:
        """Return the projectors onto the directions in which a spring's force is k·u."""
        identity = np.eye(self._space.components)
        if number not in self.stiff:
            return np.broadcast_to(identity, (len(at), *identity.shape))
        held = self._supporting(at, np.zeros(len(self.conditions), bool))[1]
        return np.asarray(identity - ranges(self._stiff_moduli(number, at, held)))

    def _applied(self, traction: AppliedTraction, at: SurfacePoints) -> Array:
        """Return a load at points. Of the surroundings, only the soft part counts."""
        values = np.asarray(traction.intensity(at.positions, at.normals))
        for number in self.stiff:
            if traction.load is self._robin(number).load:
                return times(self._soft(number, at), values)
        return values

    def _covers(self, number: int, at: SurfacePoints) -> Mask:
        """Tell which points lie in a condition's place."""
        inside: Mask = self._sides[number][at.piece, at.side]
        if inside.any():
            inside[inside] = self.rules[number].cells.integrand.inside(at.positions[inside])
        return inside

    def _is_stiff(self, number: int) -> bool:
        """Tell whether a spring is stiff anywhere on this rank."""
        rule = self.rules[number]
        limits = np.empty(len(rule.whole))
        for group in rule.groups:
            limits[group.charts] = self._limits[number][group.indices, group.side]
        for points in rule.surface_points():
            moduli = self._robin(number).coefficient(points.positions, points.normals)
            if (trace_of(moduli) > limits[points.chart]).any():
                return True
        return False

    def _robin(self, number: int) -> Robin:
        return self._system.robin.conditions[number - self.springs.start]


def ranges(matrices: Array, least: float = 0.0) -> Array:
    """Return the projectors onto the ranges of positive semidefinite matrices (n, c, c).

    Eigenvalues up to `least` count as zero.
    """
    projectors, some = np.zeros_like(matrices), matrices.any(axis=(1, 2))
    values, vectors = np.linalg.eigh(matrices[some])
    kept = values > np.maximum(ZERO * values[:, -1:], least)
    projectors[some] = vectors * kept[:, None] @ vectors.mT
    return projectors


def pseudo_inverses(matrices: Array) -> Array:
    """Return the inverses of positive semidefinite matrices (n, c, c) on their `ranges`."""
    return np.linalg.pinv(matrices, rtol=ZERO, hermitian=True)


def _left(own: Array, held: Array) -> Array:
    """Return the projectors onto those directions of `own` that add to the ones already `held`."""
    return ranges(own - own @ held @ own, TANGENT_SINE**2)


def _sides_with_area(rule: Quadrature) -> Mask:
    """Tell on which sides, (pieces, 2d), a rule has more than a line or a point."""
    sides = np.zeros(rule.mesh.outer.shape, bool)
    for group in rule.groups:
        sides[group.indices, group.side] = rule.areas[group.charts] > least_area(rule.mesh)
    return sides


def _flux(frame: Frame, at: SurfacePoints) -> Array:
    """Return what enters the body per area at points: σ·n, or for heat −q·n."""
    d, found = frame.dimension, np.empty((len(at), 1 if frame.conduction else frame.dimension))
    for (member,), rows in groups(at.piece):
        sample = Sample.at(frame, member, at.parameters[rows])
        if frame.conduction:
            tensors = -sample["heat_flux"][None, :, 0]
        else:
            tensors = sample["stress"][POSITIONS[:d, :d], 0]
        found[rows] = np.einsum("ijn,nj->ni", tensors, at.normals[rows])
    return found
