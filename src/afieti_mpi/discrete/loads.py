"""From the loads of one case to nodal forces, over all ranks, with a check of their totals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Array
from ..constraints.space import Space
from ..fem.quadrature import Quadrature
from ..fem.spread import LoadedRegion, linear_traction
from ..mesh.cells.atlas import Points
from ..operators.loads import Intensity, add_load, add_source, add_thermal_load
from ..operators.surface import RobinIntegrals, pointwise_limits
from ..parallel.comm import Steps, in_step
from ..physics.properties import require
from ..problem.calls import CallRecord, recording
from ..problem.conditions import (
    AnyLoad,
    GivenTemperature,
    MassLoad,
    Resultant,
    Robin,
    SurfaceLoad,
    VolumeLoad,
)
from ..problem.fields import Field, Formula, HalfSpace, finite
from ..splines.nurbs import Nurbs
from .inertia import uniform_densities
from .place_rules import PlaceRules, integral, unsettled
from .temperatures import kept_temperatures

_CANCELLED = 1e-13  # a sum of nodal forces below this share of its terms is round-off


@dataclass(frozen=True, eq=False)
class AppliedTraction:
    """A load on the surface, as it has been integrated."""

    load: SurfaceLoad | Resultant
    intensity: Intensity
    rule: Quadrature
    thin: Points | None = None  # in place of the rule's points, for a line or a point


@dataclass(frozen=True, eq=False)
class Loading:
    """The nodal forces on this rank's torn dofs, in the user's units, and what to report."""

    forces: Array
    warnings: tuple[str, ...] = ()
    # For each load, its force or its power over all ranks. A temperature has none.
    totals: tuple[Array, ...] = ()
    # For each piece, the temperature that strains it. None if the case has no temperature.
    temperatures: Sequence[Nurbs | Field | None] | None = None
    tractions: Sequence[AppliedTraction] = ()
    # Of the Python functions behind the forces; and behind the thermal strain, which stresses need.
    records: tuple[CallRecord, ...] = ()
    thermal_records: tuple[CallRecord, ...] = ()
    swelling: Array | None = None  # the thermal strain's load on the pressures of a mixed form


class LoadIntegrator:
    """Integrates loads and surface terms against the basis functions. All is collective.

    Attributes:
        inertia: On a free body, the product with its mass. An even gravity is then integrated by
            that, so that a free fall strains nothing.
    """

    def __init__(self, space: Space, pressures: int = 0) -> None:
        self._space, self._rules, self._pressures = space, PlaceRules(space.mesh), pressures
        self.inertia: Callable[[Array], Array] | None = None

    def integrate(
        self,
        loads: Sequence[AnyLoad],
        temperatures: Sequence[Nurbs] | None = None,
        within: HalfSpace | None = None,
    ) -> Loading:
        """Return the sum of some loads, or raise an InputError for one that picks nothing.

        Args:
            loads: The loads of one case.
            temperatures: A solved temperature, with one spline for each of this rank's pieces. Its
                thermal strain is a further load.
            within: Only the part of each force in this half-space is integrated, with the
                intensity that it has as a whole, and temperatures are left out.
        """
        space = self._space
        with in_step(space.comm) as steps:
            work = _Integration(
                space, self._rules, steps, within, np.zeros(self._pressures), self.inertia
            )
            with recording() as records:
                totals = np.reshape(work.add_all(loads), (-1, space.components))
            given = [load for load in loads if isinstance(load, GivenTemperature)]
            with recording() as thermal:
                by_piece = None if within else work.add_temperatures(given, temperatures)
            records += [r for r in thermal if r.name.startswith(tuple(work.stored))]
            thermal = [record for record in thermal if record not in records]
            forces = space.scatter(work.forces.T)
            warnings, sums = tuple(work.warnings), tuple(steps(totals))
            calls = tuple(records), tuple(thermal)
            return Loading(forces, warnings, sums, by_piece, work.tractions, *calls, work.swelling)

    def surface_terms(self, conditions: Sequence[Robin]) -> RobinIntegrals:
        """Return springs or convection with their rules, and refuse a place without an area."""
        rules, areas, warnings, limits = [], [], [], []
        with in_step(self._space.comm) as steps:
            for robin in conditions:
                label, spread = robin.place.label, self._rules.spread(robin.place, steps)
                rule = self._rules.resolving(spread.rule, label, robin.formula, steps)

                def trace(points: Array, normals: Array, robin: Robin = robin) -> Array:
                    return np.asarray(np.einsum("nii->n", robin.coefficient(points, normals)))[
                        :, None
                    ]

                found = integral(rule.surface_points(), trace, 1)[0]
                warnings += unsettled(label, rule, trace, found, steps)
                rules.append(rule)
                areas.append(spread.size)
                limits.append(pointwise_limits(robin, rule, steps.join))
        return RobinIntegrals(conditions, rules, areas, warnings, limits)


@dataclass(eq=False)
class _Integration:
    """The forces of one case, of shape (components, local nodes), while they are summed."""

    space: Space
    rules: PlaceRules
    steps: Steps
    within: HalfSpace | None
    swelling: Array
    inertia: Callable[[Array], Array] | None
    warnings: list[str] = field(default_factory=list)
    tractions: list[AppliedTraction] = field(default_factory=list)
    stored: list[str] = field(default_factory=list)  # labels of the temperatures that are splines

    def __post_init__(self) -> None:
        self.forces = np.zeros((self.space.components, self.space.nodes))

    def add_all(self, loads: Sequence[AnyLoad]) -> list[Array]:
        """Add some loads, and return their totals. Where they cancel, no round-off is left."""
        totals: list[Array] = []
        gross = np.zeros_like(self.forces)
        for load in loads:
            if totals:
                np.maximum(gross, np.abs(self.forces), out=gross)
            totals.append(self.add(load))
        if len(loads) > 1:
            self.forces[np.abs(self.forces) < _CANCELLED * gross] = 0
        return totals

    def add(self, load: AnyLoad) -> Array:
        """Add a load other than a temperature, and return its total on this rank."""
        if isinstance(load, VolumeLoad):
            return self._add_in_volume(self.forces, load)
        if isinstance(load, MassLoad):
            return self._add_per_mass(load)
        if isinstance(load, GivenTemperature):
            return np.zeros(len(self.forces))
        return self._add_on_place(load)

    def add_temperatures(
        self, given: Sequence[GivenTemperature], solved: Sequence[Nurbs] | None
    ) -> Sequence[Nurbs | Field | None] | None:
        """Add the load of the thermal strain, and return each piece's temperature."""
        mesh = self.space.mesh
        if solved is not None:
            rule = self.rules.volume(None, self.steps)
            add_thermal_load(self.forces, self.swelling, rule, solved, smooth=True)
            return solved
        by_piece: list[Nurbs | Field | None] = [None] * len(mesh.pieces)
        for load in _prevailing(given, mesh.summary.patches):
            kept = kept_temperatures(load, self._add_temperature(load))
            for k, temperature in kept.items():
                by_piece[k] = temperature
            if all(isinstance(temperature, Nurbs) for temperature in kept.values()):
                self.stored.append(f"{load.label}:")
        return by_piece if given else None

    def _add_temperature(self, load: GivenTemperature) -> Quadrature:
        rule = self._resolved(self.rules.volume(load.patches, self.steps), load.label, load.formula)
        intensity = _finite(lambda x, _: load.temperature(x), load.label)
        add_thermal_load(self.forces, self.swelling, rule, lambda x: intensity(x, x), load.smooth)
        if load.formula and not load.formula.tame:  # the forces sum to zero, so ∫T is checked
            found = add_load(np.zeros((1, self.space.nodes)), rule, intensity, load.smooth)
            self._checked(load.label, rule, intensity, found)
        return rule

    def _add_in_volume(self, forces: Array, load: VolumeLoad) -> Array:
        rule = self._resolved(self.rules.volume(load.patches, self.steps), load.label, load.formula)
        intensity = _finite(lambda x, _: load.density(x), load.label)
        if (
            load.formula
            and load.formula is load.density
            and load.formula.constant
            and not self.within
        ):
            point = np.zeros((1, self.space.dimension))
            value, shares = intensity(point, point)[0], self.rules.volumes(rule, self.space.nodes)
            forces += value[:, None] * shares
            self.warnings += self.rules.unsettled_volume(load.label, rule, shares, self.steps)
            return np.asarray(value * shares.sum())
        found = add_load(forces, rule, intensity, load.smooth)
        # A load without a formula is smooth, or stems from an exact solution, whose errors show.
        return self._checked(load.label, rule, intensity, found) if load.formula else found

    def _add_per_mass(self, load: MassLoad) -> Array:
        """Add the load at unit density, scaled on each piece; and that on graded pieces apart."""
        mesh, forces = self.space.mesh, np.zeros_like(self.forces)
        is_even = load.formula and load.formula.constant and load.patches is None
        if self.inertia and is_even and not self.within:
            rates = self.space.scatter(load.acceleration(np.zeros((1, mesh.dimension)))[0])
            forces = self.inertia(rates)[self.space.dofs].T
            self.forces += forces
            return np.asarray(forces.sum(axis=1))
        if any(density.constant for _, density in load.densities):
            label, patches, acceleration = load.label, load.patches, load.acceleration
            self._add_in_volume(
                forces, VolumeLoad(label, patches, acceleration, load.smooth, load.formula)
            )
            forces *= np.repeat(uniform_densities(mesh, load.densities), np.diff(self.space.bounds))
        for patches, density in load.densities:
            common = patches & load.patches if patches and load.patches else patches or load.patches
            if not density.constant and common != frozenset():
                self._add_in_volume(forces, _weighted(load, common, density))
        self.forces += forces
        return np.asarray(forces.sum(axis=1))

    def _add_on_place(self, load: SurfaceLoad | Resultant) -> Array:
        spread = self.rules.spread(
            load.place, self.steps, isinstance(load, Resultant) or load.total
        )
        for nodes in load.place.leftovers:
            spread = spread.with_nodes(self.rules.spread(nodes, self.steps, True), load.place.ratio)
        if isinstance(load, Resultant):
            intensity, formula = linear_traction(load, spread, self.steps), None
        else:
            scale, formula = 1 / spread.size if load.total else 1.0, load.formula
            intensity = _finite(lambda x, n: scale * load.traction(x, n), load.label)
        if spread.thin is not None:
            return self._add_thin(load, spread, intensity)
        rule = self._resolved(spread.rule, load.label, formula)
        self.tractions.append(AppliedTraction(load, intensity, rule))
        found = add_load(self.forces, rule, intensity)
        is_derived = isinstance(load, SurfaceLoad) and not formula  # from an exact solution
        if not is_derived:
            self._checked(load.label, rule, intensity, found)
        if spread.nodes:
            return found + self._add_thin(load, spread.nodes, intensity)
        return found

    def _add_thin(
        self, load: SurfaceLoad | Resultant, spread: LoadedRegion, intensity: Intensity
    ) -> Array:
        assert spread.thin is not None
        self.warnings.append(spread.warning(load.label))
        points = spread.thin_within(self.within, self.steps.join) if self.within else spread.thin
        self.tractions.append(AppliedTraction(load, intensity, spread.rule, points))
        return add_source(self.forces, spread.rule.bases_at(points), intensity)

    def _resolved(self, rule: Quadrature, label: str, formula: Formula | None) -> Quadrature:
        rule = self.rules.resolving(rule, label, formula, self.steps)
        return self.rules.within(rule, self.within, self.steps)

    def _checked(self, label: str, rule: Quadrature, intensity: Intensity, found: Array) -> Array:
        if not self.within:
            self.warnings += unsettled(label, rule, intensity, found, self.steps)
        return found


def _finite(intensity: Intensity, label: str) -> Intensity:
    """Return a function that raises an InputError where this one is not finite."""
    return lambda points, normals: finite(intensity(points, normals), points, label)


def _weighted(load: MassLoad, patches: frozenset[int] | None, density: Formula) -> VolumeLoad:
    """Return the load per volume on the patches of a graded material."""

    def weight(points: Array) -> Array:
        values = density(points)
        require(~(values[:, 0] < 0), points, load.label, "the density is negative")
        return np.asarray(values * load.acceleration(points))

    formula = load.formula if density.tame and load.formula else density
    return VolumeLoad(load.label, patches, weight, load.smooth, formula)


def _prevailing(given: Sequence[GivenTemperature], count: int) -> Iterator[GivenTemperature]:
    """Yield each temperature with those of the `count` patches that no later one takes."""
    taken: frozenset[int] = frozenset()
    for load in reversed(given):
        if not taken:
            yield load
        elif own := (load.patches or frozenset(range(count))) - taken:
            yield replace(load, patches=own)
        if load.patches is None:
            return
        taken |= load.patches
