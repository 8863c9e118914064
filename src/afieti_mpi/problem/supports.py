"""From the supports of a problem to its essential conditions and its springs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from .cases import acts_in, case_names, named_cases, no_such_case
from .conditions import Dirichlet, EssentialCondition, Robin, Roller
from .exact import exact_displacement
from .expressions.parser import AXES
from .places import place_of
from .stated import Tables, field_of, instances, resolve_each, robin_of, vector_field_of
from .tables.supports import Support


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


def in_case(
    tables: Sequence[Support], supports: Sequence[EssentialCondition], case: str | None
) -> Sequence[EssentialCondition]:
    """Return the supports with the values that they have in a case. `tables` are their tables.

    Those of other cases go on holding their places. Lest they override a support of the same place
    that acts in the case, they take its values; and otherwise zero.
    """
    acting = [acts_in(table, case) for table in tables if not table._springy]
    if all(acting):
        return supports
    active = [support for support, acts in zip(supports, acting, strict=True) if acts]
    return [s if acts else _idle(s, active) for s, acts in zip(supports, acting, strict=True)]


def _idle(support: EssentialCondition, active: Sequence[EssentialCondition]) -> EssentialCondition:
    """Return a support of another case, with the values that the `active` ones give its place."""
    alike = [s for s in active if type(s) is type(support) and s.place.key == support.place.key]

    def value(points: Array) -> Array:
        values = np.zeros((len(points), 1 if isinstance(support, Roller) else points.shape[1]))
        for other in alike:
            shared = sorted({*_components(support)} & {*_components(other)})
            values[:, shared] = other.value(points)[:, shared]
        return values

    return replace(support, value=value, idle=True)


def _components(support: EssentialCondition) -> tuple[int, ...]:
    return support.components if isinstance(support, Dirichlet) else (0,)


def resolve_support(
    problem: Tables, label: str, name: str, support: Support
) -> EssentialCondition | Robin:
    """Return the condition that one table states."""
    d = problem.geometry.dimension
    place, every = place_of(problem, label, support), tuple(range(d))
    if support.normal_spring is not None:
        stiffness = field_of(problem, label, [("normal_spring", support.normal_spring)])
        return robin_of(place, name, "normal_spring", stiffness, d, normal=True)
    if support.spring is not None:
        spring: Any = support.spring
        if isinstance(spring, tuple):
            stiffness = vector_field_of(problem, label, "spring", spring)
        else:
            stiffness = field_of(problem, label, [("spring", spring)])
        return robin_of(place, name, "spring", stiffness, d)
    if support.normal is not None:
        return Roller(place, name, field_of(problem, label, [("normal", support.normal)]))
    if support.displacement is not None:
        value = vector_field_of(problem, label, "displacement", support.displacement)
        return Dirichlet(place, name, every, value)
    values = [support.x, support.y, support.z]
    if axes := tuple(axis for axis, value in enumerate(values) if value is not None):
        if axes[-1] not in every:
            raise InputError("the geometry is 2D, so there is no z; hold x and y")
        parts = [(AXES[axis], values[axis] or 0.0) for axis in every]
        return Dirichlet(place, name, axes, field_of(problem, label, parts))
    if solution := exact_displacement(problem):
        return Dirichlet(replace(place, rim_matters=False), name, every, solution.values())
    raise InputError(
        f"no value is given; add displacement = {[0] * d} to clamp, "
        f"some of {', '.join(AXES[:d])}, or normal = 0 for a roller"
    )
