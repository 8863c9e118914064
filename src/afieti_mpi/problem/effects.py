"""The tables that have no effect on a kind of analysis, which are refused or set aside."""

from collections.abc import Sequence

from ..base.checks import shown
from ..base.errors import InputError
from .stated import Tables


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
        if problem.exact is not None:
            ignored.append("[exact]")
        if problem.mesh.accuracy is not None:
            ignored.append("accuracy")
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
