"""Linear combinations of frames on one mesh. A sum keeps none of the frames that it adds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..problem.calls import CallRecord
from ..problem.cases import common_factor
from ..problem.fields import Field
from ..problem.tables.loads import Combination
from .entries import Acceleration, Convergence, Flow, HeatBalance, Reaction, Run
from .frame import Blend, Frame, Origin

_Named = TypeVar("_Named", Reaction, Flow)
Terms = Sequence[tuple[float, Frame]]

# The estimate of the error integrates each of a sum's sets of loads again. A running sum forgets
# them once they are more than this many, so that neither its size nor that work grows for ever.
MOST_ORIGINS = 64
# A function that has more records than this, no two alike, has changed since one of the first.
_MOST_RECORDS = 16


def combined(terms: Terms) -> Frame:
    """Return Σ factor·frame, without communication. Thermal strains add up like loads.

    Raises:
        InputError: If the frames do not come from one solver.
    """
    factors, frames = [factor for factor, _ in terms], [frame for _, frame in terms]
    first = next((frame for frame in frames if not frame.mode), frames[0])
    if any(frame.pieces is not first.pieces for frame in frames):
        raise InputError(
            "only solutions of one Solver can be added, since they share its mesh unless it has "
            "refined that in between; solve both with one Solver, as load cases or on a mesh of "
            "your own, or add their values at points"
        )
    origins, energy = _origins(terms), None
    if len(terms) == 1 and first.strain_energy is not None:
        energy = factors[0] ** 2 * first.strain_energy
    return Frame(
        comm=first.comm,
        dimension=first.dimension,
        pieces=first.pieces,
        conduction=first.conduction,
        run=_run(first.run, [frame.run for frame in frames], origins),
        dofs=_sums(factors, [frame.dofs for frame in frames]),
        glued=_sum(factors, [frame.glued for frame in frames]),
        patches=replace(first.patches, arrays=_sums(factors, [f.patches.arrays for f in frames])),
        pressures=first.pressures and _sums(factors, [f.pressures or () for f in frames]),
        temperatures=_temperatures(terms),
        heats=tuple(dict.fromkeys(heat for frame in frames for heat in frame.heats)),
        conductors=next((f.conductors for f in frames if f.conductors is not None), None),
        records=_distinct(record for frame in frames for record in frame.records),
        reactions=_reactions(terms),
        acceleration=_acceleration(terms),
        heat=_heat(terms),
        statics=_statics(terms),
        equations=first.equations,
        thin=_thin(frames),
        origins=origins,
        strain_energy=energy,
        noise=sum(abs(factor) * frame.noise**0.5 for factor, frame in terms) ** 2,
    )


def combination_of(
    combination: Combination, cases: Mapping[str, Frame], common: Frame | None
) -> Frame:
    """Return a combination of load cases.

    `common` is the frame of what belongs to every case, if that is needed. Each case holds it, so
    the combination is common + Σ factor·(case − common).
    """
    terms = [(factor, cases[case]) for case, factor in combination.factors.items()]
    if common and (factor := common_factor(combination)):
        terms.append((factor, common))
    return combined(terms)


def _sum(factors: Sequence[float], values: Sequence[Array]) -> Array:
    return np.asarray(sum(f * value for f, value in zip(factors, values, strict=True)))


def _sums(factors: Sequence[float], lists: Sequence[Sequence[Array]]) -> list[Array]:
    return [_sum(factors, arrays) for arrays in zip(*lists, strict=True)]


def _thin(frames: Sequence[Frame]) -> list[Array]:
    rows = [rows for frame in frames for rows in frame.thin]
    return [np.unique(np.vstack(rows), axis=0)] if rows else []


def _run(first: Run, runs: Sequence[Run], origins: Mapping[Origin, float] | None) -> Run:
    """Return the first run, without what holds for one solve alone."""
    if origins:
        iterations = sum(origin.iterations for origin in origins)
    else:  # the terms may be sums of the same solves
        iterations = max(run.convergence.iterations for run in runs)
    converged = all(run.convergence.converged for run in runs)
    return replace(
        first,
        convergence=Convergence(converged, iterations, first.convergence.rtol),
        adaptation=first.adaptation and replace(first.adaptation, accuracy_met=None),
    ).warned(*(warning for run in runs for warning in run.warnings))


def _origins(terms: Terms) -> dict[Origin, float] | None:
    """Return the factor of each distinct set of loads, if all are known and not too many."""
    origins: dict[Origin, float] = {}
    for factor, frame in terms:
        if frame.origins is None:
            return None
        for origin, own in frame.origins.items():
            origins[origin] = origins.get(origin, 0.0) + factor * own
    return origins if len(origins) <= max(MOST_ORIGINS, len(terms)) else None


def _temperatures(terms: Terms) -> list[Blend] | None:
    """Return the temperature of each piece, whose rise above the reference is the terms' sum."""
    heated = [(f, frame.temperatures) for f, frame in terms if frame.temperatures is not None]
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


def _distinct(records: Iterable[CallRecord]) -> tuple[CallRecord, ...]:
    by_function: dict[int, list[CallRecord]] = {}
    for record in records:
        kept = by_function.setdefault(id(record.function), [])
        if len(kept) < _MOST_RECORDS and not any(r is record or r.repeats(record) for r in kept):
            kept.append(record)
    return tuple(record for kept in by_function.values() for record in kept)


def _statics(terms: Terms) -> Array | None:
    known = [frame.statics for _, frame in terms if frame.statics is not None]
    if len(known) < len(terms):
        return None
    statics = known[0].copy()
    statics[:, 0] = _sum([factor for factor, _ in terms], [one[:, 0] for one in known])
    return statics


def _reactions(terms: Terms) -> list[Reaction] | None:
    known = [(factor, frame.reactions) for factor, frame in terms if frame.reactions is not None]
    return _by_name(known, "force", "moment") if len(known) == len(terms) else None


def _acceleration(terms: Terms) -> Acceleration | None:
    known = [frame.acceleration for _, frame in terms if frame.acceleration]
    if len(known) < len(terms):
        return None
    parts = [[each.linear, each.angular] for each in known]
    return Acceleration(*_sums([factor for factor, _ in terms], parts))


def _heat(terms: Terms) -> HeatBalance | None:
    known = [(factor, frame.heat) for factor, frame in terms if frame.heat]
    if not known:
        return None
    flows = _by_name([(factor, heat.flows) for factor, heat in known], "power")
    return replace(known[0][1], flows=flows)


def _by_name(terms: Sequence[tuple[float, Sequence[_Named]]], *keys: str) -> list[_Named]:
    """Add some values of the entries that have one name. Namesakes are matched in their order."""
    sums: dict[tuple[str, int], _Named] = {}
    for factor, entries in terms:
        seen: dict[str, int] = {}
        for entry in entries:
            seen[entry.name] = count = seen.get(entry.name, 0) + 1
            earlier = sums.get((entry.name, count))
            values: dict[str, Any] = {
                key: getattr(earlier, key, 0.0) + factor * getattr(entry, key) for key in keys
            }
            sums[entry.name, count] = replace(earlier or entry, **values)
    return list(sums.values())
