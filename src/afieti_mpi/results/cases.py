"""The solutions of a problem's load cases and combinations."""

from collections.abc import Mapping, Sequence

from ..problem.cases import common_factor
from ..problem.tables import Combination
from .solution import Solution
from .solved import Solved
from .sums import combined


def with_combinations(
    cases: Mapping[str, Solved], combinations: Sequence[Combination], common: Solved | None
) -> dict[str, Solved]:
    """Return the cases, followed by their combinations.

    `common` is the solution for what belongs to every case, if that is needed. Each case holds it,
    so a combination is common + Σ factor·(case − common).
    """
    found = dict(cases)
    for combination in combinations:
        terms = [(factor, cases[case]) for case, factor in combination.factors.items()]
        if common and (factor := common_factor(combination)):
            terms.append((factor, common))
        found[combination.name] = combined(terms)
    return found


def solutions_of(cases: Mapping[str, Solved]) -> dict[str, Solution]:
    """Return a solution for each case, which reports on that case alone."""
    return {name: Solution(solved) for name, solved in cases.items()}


def leading(cases: Mapping[str, Solved]) -> Solution:
    """Return the solution of the first case, whose report and files hold all the cases."""
    return Solution(next(iter(cases.values())), cases)
