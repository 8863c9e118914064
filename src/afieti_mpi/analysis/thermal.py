"""The conduction that comes before a thermal stress analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..base.errors import ConvergenceError
from ..mesh.choice import Choice
from ..mesh.local import LocalMesh
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.petsc import Keeper
from ..problem.cases import acts_in, case_names
from ..problem.heat import HeatConditions
from ..problem.model import Problem
from ..problem.records import Record, recording
from ..problem.resolved import heat_in
from ..problem.settings import Settings
from ..results.solved import Solved
from ..splines.nurbs import Nurbs
from .answers import Answers
from .loads import Loading, LoadIntegrator
from .static import LoadCase, Static


@dataclass(frozen=True, eq=False)
class Conduction:
    """The set-up of one conduction, with the records of the Python functions that it has called."""

    static: Static
    case: LoadCase
    heat: HeatConditions
    records: Sequence[Record]


def conduction(
    keep: Keeper,
    heat: HeatConditions,
    discretised: tuple[LocalMesh, Choice],
    settings: Settings,
    prefix: str,
    clock: Clock,
) -> Conduction:
    """Set up the conduction under some [[heat]] tables. Collective."""
    mesh, choice = discretised
    with recording() as records:
        static = Static(
            keep, mesh, heat.essential, choice, settings, prefix, clock, robin=heat.robin
        )
        with clock.phase("loads"):
            loading = static.loads.integrate(heat.natural)
            case = LoadCase(loading, static.constraints.prescribed(), heat.natural)
    return Conduction(static, case, heat, records)


@dataclass(frozen=True, eq=False)
class _Warmth:
    """A solved temperature, on the same pieces and in the same bases as the displacement."""

    solved: Solved
    fields: tuple[Nurbs, ...]  # on each of this rank's pieces
    strain: Loading  # the load of its thermal strain


class Conductions:
    """The temperatures of a problem's load cases. Every method is collective.

    Cases with the same [[heat]] tables share one conduction. Each is solved once, when it is first
    needed, and its set-up is then freed. That of the first case is made at once.
    """

    def __init__(
        self,
        keep: Keeper,
        problem: Problem,
        discretised: tuple[LocalMesh, Choice],
        settings: Settings,
        prefix: str,
        clock: Clock,
    ) -> None:
        self._keep, self._problem, self._discretised = keep, problem, discretised
        self._settings, self._prefix = settings, prefix
        self._solved: dict[str | None, _Warmth] = {}
        self._ready: dict[str | None, Conduction] = {}
        first = self._owner(next(iter(case_names(problem)), None))
        if self._conducts(first):
            self._ready[first] = self._set_up(first, clock)

    def heated(self, case: LoadCase, name: str | None, loads: LoadIntegrator) -> LoadCase:
        """Return a load case with the thermal strain of the case that has this name."""
        owner = self._owner(name)
        if not self._conducts(owner):
            return case
        if owner not in self._solved:
            solved = self._solve(owner)
            pairs = zip(solved.pieces, solved.dofs, strict=True)
            fields = tuple(piece.field(dofs) for piece, dofs in pairs)
            self._solved[owner] = _Warmth(solved, fields, loads.integrate([], fields))
        strain = self._solved[owner].strain
        loading = replace(
            case.loading,
            forces=case.loading.forces + strain.forces,
            temperatures=strain.temperatures,
            thermal_records=strain.thermal_records,
        )
        return replace(case, loading=loading)

    def added_to(self, solved: Solved, name: str | None) -> Solved:
        """Return the displacement of a `heated` case, with its temperature and its flows."""
        solved = replace(solved, conductors=[piece.law for piece in self._discretised[0].pieces])
        warmth = self._solved.get(self._owner(name))
        if warmth is None:  # the body is at its reference temperature
            return replace(solved, temperatures=[None] * len(solved.pieces))
        heat = warmth.solved
        warnings = list(dict.fromkeys([*solved.facts["warnings"], *heat.facts["warnings"]]))
        return replace(
            solved,
            heats=(heat,),
            origins={replace(one, temperatures=warmth.fields): 1.0 for one in solved.origins or ()},
            records=(*solved.records, *heat.records),
            facts=solved.facts | {"heat": heat.facts["heat"], "warnings": warnings},
        )

    def _owner(self, name: str | None) -> str | None:
        """Return the case's name if it has heat of its own, and else None."""
        return name if any(heat.case == name for heat in self._problem.heat) else None

    def _conducts(self, name: str | None) -> bool:
        return any(acts_in(heat, name) for heat in self._problem.heat)

    def _set_up(self, name: str | None, clock: Clock) -> Conduction:
        keep = self._keep.enter_context(Keeper(self._keep.comm))
        with together(keep.comm):
            heat = heat_in(self._problem, name)
        return conduction(keep, heat, self._discretised, self._settings, self._prefix, clock)

    def _solve(self, name: str | None) -> Solved:
        """Solve for a temperature, or raise a ConvergenceError with its own report."""
        if name not in self._ready:
            with (clock := Clock()).stage("setup"):
                self._ready[name] = self._set_up(name, clock)
        own = self._ready[name]
        static = own.static
        with recording() as records:
            outcome = static.solve(own.case)
        answers = Answers(self._problem, static, None, [*own.records, *records], heat=own.heat)
        try:
            solved = answers.of_case(own.case, outcome, Clock())
        except ConvergenceError as error:
            with together(static.space.comm):
                raise ConvergenceError(f"conduction: {error}", error.report) from None
        del self._ready[name]
        static.context.keep.close()
        return solved
