"""A problem in the form that the solver works with: laws, conditions and requests for results."""

from collections.abc import Sequence

from ..base.checks import labelled, shown
from ..base.errors import InputError
from ..physics.law import Law
from .cases import acts_in, case_names, common_factor, named_cases
from .conditions import Exact
from .exact import exact_displacement, exact_temperature
from .heat import heat_in, heat_of
from .loads import all_loads_of, cases_of, loads_of
from .materials import (
    Laws,
    check_materials,
    conduction_laws,
    densities_of,
    elastic_laws,
    material_warnings,
    require_mass,
    require_property,
)
from .requests import grades_of, paths_of, probes_of, sections_of
from .stated import Tables, label_of
from .supports import all_supports_of, springs_of, supports_of

__all__ = [
    "all_loads_of",
    "all_supports_of",
    "cases_of",
    "check_effects",
    "check_tables",
    "conduction_laws",
    "densities_of",
    "elastic_laws",
    "exact_of",
    "grades_of",
    "heat_in",
    "heat_of",
    "laws_of",
    "loads_of",
    "paths_of",
    "probes_of",
    "require_mass",
    "sections_of",
    "springs_of",
    "supports_of",
    "warnings_of",
]


def laws_of(problem: Tables) -> Laws[Law]:
    """Return the law of each patch: that of conduction if this is solved alone, or else elastic."""
    return conduction_laws(problem) if problem.analysis.kind == "heat" else elastic_laws(problem)


def exact_of(problem: Tables) -> Exact | None:
    """Return the problem's manufactured displacement, if it has one."""
    solution = exact_displacement(problem)
    return solution.exact() if solution else None


def warnings_of(problem: Tables) -> list[str]:
    """Return the warnings that follow from the tables alone."""
    warnings = material_warnings(problem)
    fields = {
        "displacement": exact_displacement(problem),
        "temperature": exact_temperature(problem),
    }
    warnings += [
        f"[exact]: the {key} may have kinks or jumps; the derived loads leave out the forces along "
        "them, so the errors mean little if one crosses the part"
        for key, solution in fields.items()
        if solution and solution.rough
    ]
    return [label_of(problem, warning) for warning in warnings]


def check_tables(problem: Tables) -> None:
    """Resolve every table once, and refuse what is invalid, missing or without effect."""
    check_materials(problem)
    laws_of(problem)
    kind = problem.analysis.kind
    if problem.heat or kind == "heat":
        conduction_laws(problem)
        heat_of(problem)
        for case in _solved_cases(problem):
            if any(acts_in(heat, case) for heat in problem.heat):
                heat_in(problem, case)
    with labelled(problem._source):
        if kind == "modes":
            require_mass(problem, "a vibration mode")
        if problem.analysis.free:
            require_mass(problem, "[analysis]: free = true")
        if problem.heat and kind == "static":
            remedy = '; give it, even as 0, or add kind = "heat" to [analysis] for conduction alone'
            require_property(problem, "expansion", "the thermal stress of [[heat]]", remedy=remedy)
        if exact_displacement(problem) and exact_temperature(problem) and not problem.loads:
            require_property(problem, "expansion", "[exact]: temperature")
    for resolve in (all_supports_of, all_loads_of, sections_of, paths_of, grades_of):
        resolve(problem)


def tables_without_effect(problem: Tables, kind: str) -> list[str]:
    """Name what a problem states, and an analysis of this kind would ignore."""
    static: dict[str, Sequence[object]] = {
        "load": problem.loads,
        "combination": problem.combinations,
        "section": problem.sections,
    }
    modes = {**static, "heat": problem.heat, "path": problem.paths}
    idle = {"heat": {"support": problem.supports, **static}, "modes": modes}.get(kind, {})
    ignored = [f"[[{name}]]" for name, tables in idle.items() if tables]
    if kind == "modes":
        ignored += ["[exact]"] * (problem.exact is not None)
        ignored += ["accuracy"] * (problem.mesh.accuracy is not None)
        moving = [i for i, support in enumerate(problem.supports) if support._moves]
        ignored += [f"support {i + 1}: a value other than 0" for i in moving]
    return ignored


def check_effects(problem: Tables) -> None:
    """Refuse the tables that the problem's kind of analysis would ignore."""
    kind = problem.analysis.kind
    if not any(support._moves for support in problem.supports if support.case is None):
        for number, support in enumerate(problem.supports, start=1):
            if support.case is not None and not support._moves:
                raise InputError(
                    f"support {number}: case has no effect on a value of 0, since a support holds "
                    "its place in every case; leave it out"
                )
    if ignored := tables_without_effect(problem, kind):
        other = (
            "leave kind out, and ask for modes by --modes" if kind == "modes" else "leave kind out"
        )
        raise InputError(
            f"{ignored[0]} has no effect with kind = {shown(kind)}; remove it, or {other}"
        )


def _solved_cases(problem: Tables) -> list[str | None]:
    """Return a case for each set of [[heat]] tables that is solved, unless none names a case."""
    own = named_cases(problem.heat)
    cases: list[str | None] = [name for name in case_names(problem) if name not in own]
    if any(map(common_factor, problem.combinations)):
        cases.append(None)
    return [*own, *cases[:1]] if own else []
