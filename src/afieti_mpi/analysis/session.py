"""A user's problem on a communicator: from its tables to an analysis, and to solutions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from petsc4py import PETSc

from ..base import checks
from ..base.arrays import Array
from ..base.errors import InputError
from ..constraints.nullspace import refuse_free_modes
from ..constraints.supported import Prescribed
from ..mesh.choice import Choice
from ..mesh.local import LocalMesh
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.hosting import check_vector
from ..parallel.petsc import Keeper
from ..problem import resolved
from ..problem.cases import case_names, common_factor, has_common_part, named_cases, no_such_case
from ..problem.conditions import AnyLoad, EssentialCondition
from ..problem.model import Problem, mode_count
from ..problem.records import Record, recording
from ..problem.settings import Settings, settings_of
from ..problem.stated import instances
from ..problem.supports import in_case
from ..problem.tables import Load, Support
from ..results.cases import leading, solutions_of, with_combinations
from ..results.modes import Modes
from ..results.sites import Sites
from ..results.solution import Solution
from ..results.solved import Solved
from ..solvers.eigen import slepc
from ..solvers.refinement import Outcome, Refinement
from .answers import Answers
from .guess import torn_guess
from .hosted import HostObjects
from .loads import Loading
from .meshing import Meshes, discretised
from .modal import lowest_modes
from .static import LoadCase, Static
from .thermal import Conductions, conduction

Loads: TypeAlias = Sequence[Load] | PETSc.Vec | None
Supports: TypeAlias = Sequence[Support] | None

# A host's KSP stops in its own norm. An answer whose residual is within this factor of rtol, and
# below the second number, is finished rather than refused.
_NEARLY, _HOPELESS = 1000.0, 0.1


class _Held(NamedTuple):
    """The supports' values in one case, with the records of the Python functions among them."""

    prescribed: Prescribed
    records: Sequence[Record]


def open_session(
    keep: Keeper, problem: Problem, prefix: str, overrides: Mapping[str, Any]
) -> "Session":
    """Check the arguments of a `Solver`, mesh its problem and set it up. Collective."""
    with together(keep.comm):
        if not isinstance(problem, Problem):
            raise InputError("the problem must be a Problem; read a file with read_problem")
        if not isinstance(prefix, str) or not (prefix or "_").isidentifier():
            raise InputError(f"prefix = {prefix!r} must be a word, such as 'solid_'")
        settings = settings_of(problem.solver, **overrides)
    return Session(keep, problem, prefix, settings)


class Session:
    """All that an open `Solver` holds for one mesh. Its methods are collective.

    Attributes:
        static: The analysis of the displacement, or of the temperature if that is solved alone.
        case: The problem's first or only load case, without the strain of a solved temperature.
        watch: Is told what a long analysis is doing, and the share of it that is done.
        answers: Those of the problem's own cases, once a refinement has found them.
    """

    def __init__(
        self,
        parent: Keeper,
        problem: Problem,
        prefix: str,
        settings: Settings,
        meshes: Meshes | None = None,
    ) -> None:
        self.comm = comm = parent.comm
        self.problem, self.settings = problem, settings
        self._parent, self._prefix = parent, prefix
        self._keep = keep = parent.enter_context(Keeper(comm))
        self.watch: Callable[[str, float], None] = lambda *_: None
        self.answers: dict[str, Solved] | None = None
        clock = Clock()
        with clock.stage("setup"):
            with clock.phase("plan"):
                self.meshes = meshes or discretised(comm, problem, settings)
            fields = self.meshes.fields
            with together(comm):
                self._names, self._loads = case_names(problem), resolved.cases_of(problem)
                self._supports = resolved.supports_of(problem)
                self._heat = resolved.heat_of(problem) if problem.analysis.kind == "heat" else None
            self._first = next(iter(self._loads))  # the first case's name, or None
            with recording() as records:
                self._set_up(fields[0], records, clock)
            self._conductions = None
            if len(fields) > 1:
                self._conductions = Conductions(
                    keep, problem, fields[1], settings, f"{prefix}heat_", clock
                )
            with clock.phase("loads"):
                with together(comm):
                    probes, paths = resolved.probes_of(problem), resolved.paths_of(problem)
                    sections = resolved.sections_of(problem)
                mesh = self.static.mesh
                self.sites = Sites(comm, mesh.dimension, mesh.pieces, probes, sections, paths)
            with recording() as later:
                _ = self.static.ksp  # the method's set-up belongs to this stage
        self.host = HostObjects(self.static)
        # Of the latest right_hand_side: its case's name, the case, and its iteration.
        self._hosted: tuple[str | None, LoadCase, Refinement] | None = None
        self._own_case = False  # whether that has the problem's own loads and supports
        known = [*mesh.summary.warnings, *resolved.warnings_of(problem)]
        self._answers = Answers(
            problem, self.static, self.sites, [*records, *later], known, self._heat
        )
        self.warnings = [*known, *self.case.prescribed.warnings, *self.static.warnings]

    def on(self, meshes: Meshes) -> "Session":
        """Return the session of the same problem on other meshes."""
        other = Session(self._parent, self.problem, self._prefix, self.settings, meshes)
        other.watch = self.watch
        return other

    def close(self) -> None:
        """Free the set-up before the solver closes."""
        self._keep.close()
        for name in (
            "static",
            "case",
            "host",
            "_answers",
            "_conductions",
            "_hosted",
            "_loading",
            "_held",
        ):
            vars(self).pop(name, None)

    def solve(self, loads: Loads, supports: Supports, guess: Solution | None) -> Solution:
        start = None if guess is None else torn_guess(self.static.space, guess)
        if loads is None:
            cases = self.solved_cases(supports, start)
            return leading(cases) if self._names else Solution(cases[""])
        return Solution(self._solve(loads, supports, start))

    def solve_cases(self) -> dict[str, Solution]:
        with together(self.comm):
            if not self._names:
                raise InputError('no load has a case; add case = "...", or call solve')
        return solutions_of(self.solved_cases(None, None))

    def solved_cases(self, supports: Supports, guess: Array | None) -> dict[str, Solved]:
        """Solve the problem's named cases and add their combinations, or its one case, named ""."""
        if self.answers and supports is None:
            return self.answers
        if not self._names:
            return {"": self._solve(None, supports, guess)}
        names: list[str | None] = [*self._names]
        combinations = self.problem.combinations
        if any(map(common_factor, combinations)) and (has_common_part(self.problem) or supports):
            names.append(None)
        clock, solved = Clock(), {}
        with clock.stage("solve"):  # a bad load is refused before any case is solved
            cases = [self._case(name, None, supports) for name in names]
        outcomes = self.static.solve_each(cases, guess)
        for name, case in zip(names, cases, strict=True):
            with clock.stage("solve"):
                outcome = next(outcomes)
            solved[name] = self._solved(name, case, outcome, clock, False)
            self.watch("load cases", len(solved) / len(cases))
        for each in solved.values():
            each.facts["seconds"] = solved[name].facts["seconds"]
        named = {name: solved[name] for name in self._names}
        return with_combinations(named, combinations, solved.get(None))

    def modes(self, count: int | None) -> Modes:
        with together(self.comm):
            count = mode_count(self.problem, count)
            slepc()
        self.require_mass("a vibration mode")
        clock = Clock()
        with clock.stage("solve"):
            spectrum = lowest_modes(self.static, count, lambda share: self.watch("modes", share))
        return self._answers.of_modes(spectrum, clock)

    def shifted(self, sigma: float) -> tuple[PETSc.Mat, PETSc.PC]:
        self.require_mass("solver.shifted")
        with together(self.comm):
            if (sigma := checks.number("sigma", sigma)) < 0:
                raise InputError(f"sigma = {sigma:g} must not be negative")
        return self.host.shifted(sigma)

    def require_mass(self, purpose: str) -> None:
        """Refuse something that needs a mass, unless the problem is a solid that has one."""
        with together(self.comm):
            if self.problem.analysis.kind == "heat":
                raise InputError(f'{purpose} needs a solid, and the analysis has kind = "heat"')
            resolved.require_mass(self.problem, purpose)

    def right_hand_side(self, loads: Loads, supports: Supports) -> PETSc.Vec:
        name = self._name(loads, supports)
        case = self._case(name, loads, supports)
        self._hosted = name, case, self.static.refinement(case)
        self._own_case = loads is None and supports is None
        forces = self.static.method.matrix.createVecLeft()
        forces.array_w[:] = self._hosted[2].forces
        return forces

    def recover(self, x: PETSc.Vec) -> Solution:
        clock, ksp = Clock(), self.static.ksp
        with clock.stage("solve"):
            if not self._hosted or self._hosted[2].method is not self.static.method:
                self.right_hand_side(None, None).destroy()
            assert self._hosted
            name, case, refinement = self._hosted
            values = check_vector(self.comm, "x", x, len(refinement.forces), "right_hand_side()")
            own = ksp.getSolution()
            taken = ksp.getIterationNumber() if own == x else 0
            own.destroy()
            outcome = refinement.evaluate(values)
            nearly = outcome.residual <= min(_NEARLY * outcome.rtol, _HOPELESS)
            if nearly and not outcome.converged:
                outcome = refinement.solve(outcome)
        outcome = replace(outcome, iterations=outcome.iterations + taken)
        return Solution(self._solved(name, case, outcome, clock, self._own_case))

    def _set_up(
        self, discretised: tuple[LocalMesh, Choice], records: list[Record], clock: Clock
    ) -> None:
        """Set up the analysis and its first case. A conduction adds its own to the `records`."""
        problem, (mesh, choice) = self.problem, discretised
        keep, settings, prefix = self._keep, self.settings, self._prefix
        if self._heat:
            own = conduction(keep, self._heat, discretised, settings, prefix, clock)
            self.static, self.case = own.static, own.case
            records += own.records
            return
        with together(self.comm):
            springs = resolved.springs_of(problem)
        free = problem.analysis.free or problem.analysis.kind == "modes"
        self.static = Static(
            keep, mesh, self._supports, choice, settings, prefix, clock, robin=springs, free=free
        )
        with clock.phase("loads"):
            loads = self._loads[self._first]
            self._loading = self.static.loads.integrate(loads)
            self._held: dict[str | None, _Held] = {}
            self.case = self._joined(self._loading, self._own_values(self._first), loads)

    def _solve(self, loads: Loads, supports: Supports, guess: Array | None) -> Solved:
        clock = Clock()
        with clock.stage("solve"):
            name = self._name(loads, supports)
            case = self._case(name, loads, supports)
            outcome = self.static.solve(case, guess)
        return self._solved(name, case, outcome, clock, loads is None and supports is None)

    def _name(self, loads: Loads, supports: Supports) -> str | None:
        """Return the case of one solve: that which the caller's loads name, or else the first."""
        with together(self.comm):
            tables = () if isinstance(loads, PETSc.Vec | None) else instances("load", loads, Load)
            held = () if supports is None else instances("support", supports, Support)
        return next(iter([*named_cases(tables), *self._names, *named_cases(held)]), None)

    def _case(self, name: str | None, loads: Loads, supports: Supports) -> LoadCase:
        """Return one of the problem's load cases, with the caller's loads or supports instead."""
        static = self.static
        if not self.problem.analysis.free:
            refuse_free_modes(static.space, static.free_modes)
        with together(self.comm):
            if self._heat and (supports is not None or not isinstance(loads, PETSc.Vec | None)):
                raise InputError(
                    "conduction takes no loads or supports, but only a Vec of nodal powers; other "
                    "[[heat]] tables need a new Solver"
                )
            essential = None if supports is None else self._given_supports(name, supports)
            natural = None
            if not isinstance(loads, PETSc.Vec):
                natural = (
                    self._loads.get(name, self._loads[None])
                    if loads is None
                    else resolved.loads_of(self.problem, loads)
                )
        if self._heat and loads is None:
            return self.case
        if natural is None:
            size = static.constraints.copies.size
            forces = check_vector(self.comm, "loads", loads, size, "control_points")
            loading = static.nodal_loading(forces)
        elif loads is None and natural is self._loads[self._first]:
            loading = self._loading
        else:
            loading = static.loads.integrate(natural)
        if self._heat:
            return LoadCase(loading, self.case.prescribed)
        held = self._own_values(name) if essential is None else self._values(essential)
        case = self._joined(loading, held, natural)
        return self._conductions.heated(case, name, static.loads) if self._conductions else case

    def _given_supports(
        self, name: str | None, supports: Sequence[Support]
    ) -> Sequence[EssentialCondition]:
        """Resolve a caller's supports for one case. They may name no case that is not solved."""
        essential = resolved.supports_of(self.problem, supports)
        tables = instances("support", supports, Support)
        known = self._names or [name or ""]
        for other in named_cases(tables):
            if other != name and other not in known:
                raise InputError(f"supports: {no_such_case(other, known)}")
        return in_case(tables, essential, name)

    def _own_values(self, name: str | None) -> _Held:
        """Return the values of the problem's supports. Cases without their own share them."""
        tables = self.problem.supports
        owner = name if name in named_cases(tables) else None
        if owner not in self._held:
            self._held[owner] = self._values(in_case(tables, self._supports, owner))
        return self._held[owner]

    def _values(self, supports: Sequence[EssentialCondition]) -> _Held:
        with recording() as records:
            return _Held(self.static.constraints.prescribed(supports), records)

    @staticmethod
    def _joined(loading: Loading, held: _Held, loads: Sequence[AnyLoad] | None) -> LoadCase:
        records = (*loading.records, *held.records)
        return LoadCase(replace(loading, records=records), held.prescribed, loads)

    def _solved(
        self, name: str | None, case: LoadCase, outcome: Outcome, clock: Clock, own: bool
    ) -> Solved:
        """Wrap an answer. An exact solution holds only for the problem's `own` loads."""
        exact = None
        if own:
            exact = self._heat.exact if self._heat else resolved.exact_of(self.problem)
        solved = self._answers.of_case(case, outcome, clock, exact)
        return self._conductions.added_to(solved, name) if self._conductions else solved
