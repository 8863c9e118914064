"""The tables that have no effect on a kind of analysis, which are refused or set aside."""

from collections.abc import Sequence

from ..base.checks import listing, shown
from ..base.errors import InputError
from .cases import case_names
from .stated import Tables


def tables_without_effect(problem: Tables, kind: str) -> list[str]:
    """Name what a problem states, and an analysis of this kind would ignore."""
    static: dict[str, Sequence[object]] = {
        "load": problem.loads,
        "combination": problem.combinations,
        "section": problem.sections,
    }
    modes = {**static, "heat": problem.heat, "path": problem.paths}
    idle = {
        "heat": {"support": problem.supports, **static},
        "modes": modes,
        "buckling": {"section": problem.sections, "path": problem.paths},
    }
    ignored = [f"[[{name}]]" for name, tables in idle.get(kind, {}).items() if tables]
    if kind in ("modes", "buckling"):
        if problem.exact is not None:
            ignored.append("[exact]")
        if problem.mesh.accuracy is not None:
            ignored.append("accuracy")
    if kind == "modes":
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
        other = "leave kind out"
        if kind in ("modes", "buckling"):
            other += f", and ask for {kind} by --{kind}"
        raise InputError(
            f"{ignored[0]} has no effect with kind = {shown(kind)}; remove it, or {other}"
        )
    if kind == "buckling":
        check_buckling(problem)


def check_buckling(problem: Tables) -> None:
    """Refuse a problem that does not have one set of loads, on a supported solid."""
    if problem.analysis.kind in ("heat", "modes"):
        raise InputError(
            f"buckling needs loads on a solid, not kind = {shown(problem.analysis.kind)}"
        )
    if problem.analysis.free:
        raise InputError("buckling needs supports that stop every rigid motion, not free = true")
    if problem.exact is not None:
        raise InputError("buckling needs loads, and [exact] derives its own; remove it")
    if names := case_names(problem):
        raise InputError(
            f"buckling takes one set of loads, not the cases {listing([*map(shown, names)], 8)}; "
            "keep the loads of one, without case"
        )
