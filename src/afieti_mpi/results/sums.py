"""Linear combinations of solutions on one mesh. A sum keeps none of the solutions that it adds."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..problem.fields import Field
from ..problem.records import Record
from .solved import Blend, Derived, Solved

T = TypeVar("T")
Terms = Sequence[tuple[float, Solved]]

# The estimate of the error integrates each of a sum's sets of loads again. A running sum forgets
# them once they are more than this many, so that neither its size nor that work grows for ever.
MOST_ORIGINS = 64
# A function that has more records than this, no two alike, has changed since one of the first.
_MOST_RECORDS = 16

# These keys of a report describe one solve, and do not follow from those of a sum's terms.
_OF_ONE_SOLVE = frozenset(
    [
        "residual",
        "residual_history",
        "constraint_violation",
        "equilibrium_error",
        "stress_error",
        "strain_energy",
        "estimated_error",
        "accuracy_met",
        "reactions",
        "acceleration",
        "heat",
        "frequency",
        "effective_mass",
    ]
)


def combined(terms: Terms) -> Solved:
    """Return Σ factor·solution, without communication. Thermal strains add up like loads.

    Raises:
        InputError: If the solutions do not come from one solver.
    """
    factors, each = [factor for factor, _ in terms], [solved for _, solved in terms]
    first = next((solved for solved in each if solved.estimator), each[0])  # not a mode, if any
    if any(solved.pieces is not first.pieces or solved.sites is not first.sites for solved in each):
        raise InputError(
            "only solutions of one Solver can be added, since they share its mesh; "
            "solve both with one Solver, or add their values at points"
        )
    known = [solved.statics for solved in each if solved.statics is not None]
    statics = None
    if len(known) == len(each):
        statics = known[0].copy()
        statics[:, 0] = _sum(factors, [one[:, 0] for one in known])
    origins = _origins(terms)
    return replace(
        first,
        dofs=_sums(factors, [solved.dofs for solved in each]),
        exact=None,
        facts=_facts(terms, first.facts, origins),
        coefficients=_derived(factors, [solved.coefficients for solved in each]),
        vector=_derived(factors, [solved.vector for solved in each]),
        temperatures=_temperatures(terms),
        conductors=next((s.conductors for s in each if s.conductors is not None), None),
        features={given: peaks for solved in each for given, peaks in solved.features.items()},
        statics=statics,
        origins=origins,
        work=None,
        errors=None,
        heats=tuple(dict.fromkeys(heat for solved in each for heat in solved.heats)),
        records=_distinct(record for solved in each for record in solved.records),
    )


def _sum(factors: Sequence[float], values: Sequence[Any]) -> Array:
    return np.asarray(sum(f * np.asarray(v) for f, v in zip(factors, values, strict=True)))


def _sums(factors: Sequence[float], lists: Sequence[Sequence[Array]]) -> list[Array]:
    return [_sum(factors, arrays) for arrays in zip(*lists, strict=True)]


def _derived(factors: Sequence[float], each: Sequence[Derived[T]]) -> Derived[T]:
    return Derived(each[0].make, _sums(factors, [one.arrays for one in each]))


def _origins(terms: Terms) -> dict[Any, float] | None:
    """Return the factor of each distinct set of loads, if all are known and not too many."""
    origins: dict[Any, float] = {}
    for factor, solved in terms:
        if solved.origins is None:
            return None
        for origin, own in solved.origins.items():
            origins[origin] = origins.get(origin, 0.0) + factor * own
    return origins if len(origins) <= max(MOST_ORIGINS, len(terms)) else None


def _temperatures(terms: Terms) -> list[Blend] | None:
    """Return the temperature of each piece, whose rise above the reference is the terms' sum."""
    heated = [(f, solved.temperatures) for f, solved in terms if solved.temperatures is not None]
    if not heated:
        return None
    factors, pieces = [f for f, _ in heated], zip(*(each for _, each in heated), strict=True)
    return [_blended(factors, [Blend.of(one) for one in piece]) for piece in pieces]


def _blended(factors: Sequence[float], blends: Sequence[Blend]) -> Blend:
    spline: Array | float = 0.0
    given: dict[Field, float] = {}
    share = 0.0
    for factor, blend in zip(factors, blends, strict=True):
        spline, share = spline + factor * blend.spline, share + factor * blend.share
        for field, own in blend.given.items():
            given[field] = given.get(field, 0.0) + factor * own
    return Blend(spline, given, share)


def _distinct(records: Iterable[Record]) -> tuple[Record, ...]:
    by_function: dict[int, list[Record]] = {}
    for record in records:
        kept = by_function.setdefault(id(record.function), [])
        if len(kept) < _MOST_RECORDS and not any(r is record or r.repeats(record) for r in kept):
            kept.append(record)
    return tuple(record for kept in by_function.values() for record in kept)


def _facts(terms: Terms, setup: dict[str, Any], origins: dict[Any, float] | None) -> dict[str, Any]:
    """Return the facts of the set-up, and those results that are linear in the loads."""
    factors, reports = [factor for factor, _ in terms], [term.facts for _, term in terms]
    facts = {key: value for key, value in setup.items() if key not in _OF_ONE_SOLVE}
    facts["converged"] = all(report.get("converged", True) for report in reports)
    if origins:
        facts["iterations"] = sum(origin.iterations for origin in origins)
    else:  # the terms may be sums of the same solves
        facts["iterations"] = max(report.get("iterations", 0) for report in reports)
    facts["warnings"] = list(dict.fromkeys(w for r in reports for w in r.get("warnings", ())))
    if len(terms) == 1 and "strain_energy" in setup:
        facts["strain_energy"] = factors[0] ** 2 * setup["strain_energy"]
    if all("reactions" in report for report in reports):
        facts["reactions"] = _by_name(factors, [r["reactions"] for r in reports], "force", "moment")
    if all("acceleration" in report for report in reports):
        rates = [report["acceleration"] for report in reports]
        facts["acceleration"] = {key: _sum(factors, [r[key] for r in rates]) for key in rates[0]}
    if heat := next((report["heat"] for report in reports if "heat" in report), None):
        flows = [report.get("heat", {}).get("flows", ()) for report in reports]
        facts["heat"] = heat | {"flows": _by_name(factors, flows, "power")}
    return facts


def _by_name(
    factors: Sequence[float], lists: Sequence[Sequence[dict[str, Any]]], *keys: str
) -> list[dict[str, Any]]:
    """Add some values of the entries that have one name. Namesakes are matched in their order."""
    sums: dict[tuple[str, int], dict[str, Any]] = {}
    for factor, entries in zip(factors, lists, strict=True):
        seen: dict[str, int] = {}
        for entry in entries:
            seen[entry["name"]] = count = seen.get(entry["name"], 0) + 1
            found = sums.setdefault((entry["name"], count), entry | dict.fromkeys(keys, 0.0))
            for key in keys:
                found[key] = found[key] + factor * np.asarray(entry[key])
    return list(sums.values())
