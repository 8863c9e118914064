"""From the fields that an analysis has found to the data behind a user's `Solution`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import ConvergenceError
from ..constraints.dirichlet import DirichletDirections
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.petsc import new_vector
from ..problem.conditions import Exact
from ..problem.heat import HeatConditions
from ..problem.materials import shapes_results
from ..problem.model import Problem, notes_on_modes
from ..problem.records import Record
from ..problem.resolved import densities_of
from ..results.modes import Modes
from ..results.sites import Sites
from ..results.solution import Solution
from ..results.solved import Derived, Solved
from ..solvers.refinement import Outcome
from . import facts
from .bearings import Bearings
from .equilibrium import Statics
from .estimate import Estimator, Origin
from .modal import Spectrum
from .reactions import Reactions
from .static import LoadCase, Static
from .whole import whole_patches


class Answers:
    """Wraps the answers of one static analysis, and raises for those that have not converged.

    `records` are those of the Python functions that the set-up has called, `warnings` those of the
    problem itself, and `heat` the conditions of a conduction. Every method is collective.
    """

    def __init__(
        self,
        problem: Problem,
        static: Static,
        sites: Sites | None,
        records: Sequence[Record],
        warnings: Sequence[str] = (),
        heat: HeatConditions | None = None,
    ) -> None:
        self._problem, self._static, self._sites = problem, static, sites
        self._warnings, self._heat = warnings, heat
        self._records = tuple(r for r in records if shapes_results(problem, r.function))
        self._estimator = Estimator(static, records)
        self._statics: Statics | None = None
        self._reactions: Reactions | None = None

    def of_case(
        self, case: LoadCase, outcome: Outcome, clock: Clock, exact: Exact | None = None
    ) -> Solved:
        """Return the solution of a load case, or raise the ConvergenceError that says why not."""
        static, problem = self._static, self._problem
        with clock.stage("post"):
            field = static.field(case, outcome)
            sampled = replace(self._of_field(field, {}), temperatures=case.loading.temperatures)
            divide = self._set_up_forces(case.prescribed.by_support.directions)
            reactions = divide(case, outcome, sampled, field)
            report = self._of_setup(static.method.name) | facts.of_solve(outcome)
            if self._heat:
                report["heat"] = facts.of_heat(self._heat, static, case, outcome, reactions)
            else:
                report |= facts.of_solid(problem, static, case, outcome, reactions)
            warnings = [*case.prescribed.warnings, *case.loading.warnings]
            if outcome.converged:
                dofs = static.space.by_piece(field)
                warnings += static.audit.verify(case.prescribed.supports, dofs)
                warnings += facts.round_off_warnings(outcome)
            statics = self._statics(case, sampled, field) if self._statics else None
            solved = replace(sampled, facts=self._finished(report, warnings))
        solved.facts["seconds"] = self._seconds(clock)
        loading, energy = case.loading, 2 * outcome.checks.energy * static.operator.unit
        origin = Origin(
            None if case.loads is None else tuple(case.loads),
            tuple(case.prescribed.supports),
            (*loading.records, *loading.thermal_records),
            iterations=outcome.iterations,
        )
        solved = replace(
            solved,
            exact=exact,
            statics=statics,
            estimator=self._estimator,
            origins={origin: 1.0},
            work=None if static.robin.conditions else energy,
            records=(*self._records, *loading.thermal_records),
        )
        if not outcome.converged:
            self._fail(facts.failure(static.method.name, outcome), Solution(solved).report())
        return solved

    def of_modes(self, spectrum: Spectrum, clock: Clock) -> Modes:
        """Return the modes, or raise a ConvergenceError."""
        report = self._of_setup(spectrum.method) | facts.of_modes(self._static, spectrum)
        report = self._finished(report, spectrum.warnings) | {"seconds": self._seconds(clock)}
        if notes := notes_on_modes(self._problem):
            report["notes"] = notes
        if not spectrum.converged:
            self._fail(facts.failure_of_modes(spectrum), report)
        shared = {key: value for key, value in report.items() if key != "modes"}
        triples = zip(spectrum.shapes, spectrum.eigenvalues, report["modes"], strict=True)
        shapes = [
            self._of_field(shape, shared | entry | self._modal_energy(eigenvalue))
            for shape, eigenvalue, entry in triples
        ]
        return Modes(shapes, report)

    def _set_up_forces(self, directions: DirichletDirections) -> Reactions:
        """Prepare the reactions and the sections, unless the last case had the same places."""
        if not self._reactions or self._reactions.bearings.directions is not directions:
            static, bearings = self._static, Bearings(self._static, directions)
            self._reactions = Reactions(static, bearings)
            if sections := self._sites and self._sites.sections:
                self._statics = Statics(sections, static, bearings, densities_of(self._problem))
        return self._reactions

    def _modal_energy(self, eigenvalue: float) -> dict[str, float]:
        """Return the strain energy of a mode of unit mass, unless springs hold a part of it."""
        return {} if self._static.robin.conditions else {"strain_energy": eigenvalue / 2}

    def _of_field(self, field: Array, report: dict[str, Any]) -> Solved:
        static = self._static
        space = static.space
        return Solved(
            comm=space.comm,
            dimension=space.dimension,
            pieces=static.mesh.pieces,
            dofs=space.by_piece(field),
            exact=None,
            probes=(),
            facts=report,
            coefficients=whole_patches(space, field),
            vector=Derived(partial(_vector, space.comm, space.components), [field[self._masters]]),
            sites=self._sites,
            conduction=space.components == 1,
            records=self._records,
        )

    def _of_setup(self, method: str) -> dict[str, Any]:
        return facts.of_setup(self._problem, self._static, method) | self._of_mass

    def _finished(self, report: dict[str, Any], warnings: Sequence[str]) -> dict[str, Any]:
        known = [*self._warnings, *self._static.warnings, *warnings]
        given = {key: value for key, value in report.items() if value is not None}
        return given | {"warnings": list(dict.fromkeys(known))}

    def _seconds(self, clock: Clock) -> dict[str, float]:
        context = self._static.context
        return facts.seconds(context.comm, self._problem, context.clock, clock)

    def _fail(self, message: str, report: dict[str, Any]) -> None:
        with together(self._static.space.comm):
            raise ConvergenceError(message, report)

    @cached_property
    def _of_mass(self) -> dict[str, Any]:
        return facts.of_mass(self._problem, self._static)

    @cached_property
    def _masters(self) -> Array:
        return self._static.space.dofs[self._static.constraints.copies.masters]


def _vector(comm: MPI.Intracomm, components: int, arrays: Sequence[Array]) -> PETSc.Vec:
    return new_vector(comm, arrays[0], components)
