"""The loads and the supports that a caller gives for one solve, in place of the problem's."""

from collections.abc import Sequence

from ..base.checks import listing, shown
from ..base.errors import InputError
from .cases import case_names, named_cases, no_such_case
from .conditions import AnyLoad, EssentialCondition, Robin
from .loads import resolve_load
from .stated import Tables, instances, resolve_each
from .supports import in_case, resolve_support
from .tables import Load, Support


def case_of(
    problem: Tables, loads: Sequence[Load] | None, supports: Sequence[Support] | None
) -> str | None:
    """Return the case of one solve: that which the caller's loads name, or else the first."""
    of_loads = named_cases(instances("load", loads, Load))
    of_supports = named_cases(instances("support", supports, Support))
    own = case_names(problem)
    if len(of_loads) > 1:
        raise InputError(
            f"the loads belong to the cases {listing([*map(shown, of_loads)], 8)}, but one solve "
            "takes one case; use solve_cases"
        )
    depends_on_case = named_cases([*problem.supports, *problem.heat])
    if of_loads and of_loads[0] not in own and depends_on_case:
        raise InputError(f"loads: {no_such_case(of_loads[0], own)}")
    return next(iter([*of_loads, *own, *of_supports]), None)


def given_loads(problem: Tables, loads: Sequence[Load]) -> list[AnyLoad]:
    """Resolve a caller's loads."""
    tables = instances("load", loads, Load)
    return resolve_each(problem, "load", tables, resolve_load, own=loads is problem.loads)


def given_supports(
    problem: Tables, supports: Sequence[Support], case: str | None
) -> Sequence[EssentialCondition]:
    """Resolve a caller's supports but their springs, with the values that they have in a case."""
    tables = instances("support", supports, Support)
    if [s for s in tables if s._springy] != [s for s in problem.supports if s._springy]:
        raise InputError(
            "the supports must keep the problem's springs, which are part of the stiffness; "
            "other springs need a new Solver"
        )
    known = case_names(problem) or [case or ""]
    for other in named_cases(tables):
        if other != case and other not in known:
            raise InputError(f"supports: {no_such_case(other, known)}")
    resolved = resolve_each(problem, "support", tables, resolve_support, own=False)
    return in_case(tables, [each for each in resolved if not isinstance(each, Robin)], case)
