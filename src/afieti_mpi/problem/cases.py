"""The names of a problem's load cases, and the checks of its combinations."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence

from ..base.checks import labelled, listing, shown, suggestion
from ..base.errors import InputError
from .stated import Tables, instances
from .tables.loads import Combination, Load
from .tables.supports import Heat, Support

_ROUND_OFF = 1e-14  # of a sum of decimal factors


def named_cases(tables: Iterable[Load | Support | Heat]) -> list[str]:
    """Return the cases that some tables name, in the order in which they first occur."""
    return list(dict.fromkeys(table.case for table in tables if table.case is not None))


def case_names(problem: Tables) -> list[str]:
    """Return the problem's cases: those of its loads, then of its supports, then of its heat."""
    return named_cases([*problem.loads, *problem.supports, *problem.heat])


def acts_in(table: Load | Support | Heat, case: str | None) -> bool:
    """Tell whether a table acts in a case. The case None holds only what belongs to every case."""
    return table.case is None or table.case == case


def common_factor(combination: Combination) -> float:
    """Return how often to add what belongs to every case, so that a combination holds it once."""
    factor = 1 - math.fsum(combination.factors.values())
    return factor if abs(factor) > _ROUND_OFF else 0.0


def has_common_part(problem: Tables) -> bool:
    """Tell whether any load, heat or value of a support belongs to every case."""
    moving = [support for support in problem.supports if support._moves]
    tables: list[Load | Support | Heat] = [*problem.loads, *moving, *problem.heat]
    return any(table.case is None for table in tables)


def check_cases(problem: Tables) -> None:
    """Refuse names that cannot be told apart, and factors of cases that do not exist."""
    cases, combinations = case_names(problem), problem.combinations
    taken: dict[str, str] = {}
    for label, name in _mentions(problem):
        if (earlier := taken.setdefault(_folded(name), name)) != name:
            raise InputError(
                f"{label}: case = {shown(name)} differs from the case {shown(earlier)} "
                "only in capitals or spaces; spell them alike, or choose another name"
            )
        if problem.exact is not None and not label.startswith("load"):
            raise InputError(f"{label}: case does not go with [exact], which has one solution")
        if problem.analysis.kind == "heat":
            raise InputError(
                f'{label}: case needs a static analysis, and kind = "heat" solves one conduction; '
                "leave out one of them"
            )
    for number, combination in enumerate(combinations, start=1):
        with labelled(f"combination {number}"):
            if not cases:
                raise InputError('no load has a case to combine; add case = "..." to the loads')
            if rival := taken.get(_folded(combination.name)):
                kind = "case" if rival in cases else "combination"
                raise InputError(
                    f"name = {shown(combination.name)} is taken by the {kind} {shown(rival)}; "
                    "choose another"
                )
            taken[_folded(combination.name)] = combination.name
            for name in combination.factors:
                if name not in cases:
                    others = [each.name for each in combinations]
                    raise InputError(f"factors: {no_such_case(name, cases, others)}")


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


def no_such_case(name: str, cases: Collection[str], combinations: Collection[str] = ()) -> str:
    """Return the message for a name that is not one of the cases."""
    known = f"the cases are {listing([*map(shown, cases)], 8)}"
    if name in combinations:
        return f"{shown(name)} is a combination, so write out its factors; {known}"
    return f"there is no case {shown(name)}{suggestion(name, cases)}; {known}"


def _mentions(problem: Tables) -> Iterator[tuple[str, str]]:
    """Yield the label of each table that names a case, and that name."""
    kinds = {"load": problem.loads, "support": problem.supports, "heat": problem.heat}
    for kind, tables in kinds.items():
        for number, table in enumerate(tables, start=1):
            if table.case is not None:
                yield f"{kind} {number}", table.case


def _folded(name: str) -> str:
    return "".join(name.casefold().split())
