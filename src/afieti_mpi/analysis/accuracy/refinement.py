"""Refining the mesh, step by step, until the solution has the accuracy that the user asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from time import perf_counter

import numpy as np

from ...base.arrays import Array, Mask
from ...base.errors import ConvergenceError, InputError
from ...discrete.meshing import Meshes, discretised, posted
from ...discrete.part import Part, set_up
from ...geometry.wording import point_name
from ...mesh.planning.adaptation import MOST_KNOTS, Adapter
from ...parallel.comm import exchange, together
from ...parallel.petsc import Keeper
from ...results.entries import Adaptation, Run, Step
from ...results.frame import Frame
from ...splines.nurbs import Nurbs
from ..static import Watch, solve_cases
from .estimate import estimated
from .indicators import RefinementIndicators, SingularPoints, on_singular_points

_MOST_STEPS = 12
# A step aims at this share of the accuracy, since its forecast is rough.
_AIM = 0.7
# At a singular point, the refinement has stalled if two steps leave this share of the estimate.
_PROGRESS = 0.7


@dataclass(eq=False)
class _History:
    """What the steps so far have shown. It is the same on all ranks."""

    steps: list[Step] = field(default_factory=list)
    sizes: list[Array] = field(default_factory=list)  # of the probes' stresses
    singular: list[list[float]] = field(default_factory=list)


def refined(parent: Keeper, part: Part, watch: Watch) -> tuple[Part, dict[str, Frame]]:
    """Return the part on the final mesh, with the frames of its cases. Collective.

    The parts before the last are closed. `parent` owns the later ones.
    """
    comm, problem, accuracy = part.comm, part.problem, part.problem.mesh.accuracy or 0.0
    on = partial(set_up, parent, problem, part.solver.settings, part.solver.context.prefix)
    adapter = Adapter(part.meshes.dealer.plan) if comm.rank == 0 else None
    history, spots, before = _History(), SingularPoints(), None
    cases = solve_cases(part, watch)
    start = perf_counter() - _seconds(cases)
    ending: str | None
    while True:
        cases = dict(zip(cases, estimated(list(cases.values())), strict=True))
        first = next(iter(cases.values()))
        if any(frame.errors is None for case in cases.values() for frame in (case, *case.heats)):
            ending = "the error can no longer be estimated within the memory"
            break
        indicators = RefinementIndicators.of(list(cases.values()), part.sites)
        history.steps.append(Step(part.system.mesh.summary.dofs, indicators.estimate))
        history.sizes.append(np.linalg.norm(indicators.stresses, axis=2).max(axis=0))
        watch(f"step {len(history.steps)}", accuracy / max(indicators.estimate, accuracy))
        changes = np.inf if before is None else indicators.changes(before)
        doubts = indicators.probe_errors()
        hopeless = on_singular_points(history.sizes, doubts)
        unsettled = (np.maximum(changes, doubts) > accuracy) & ~hopeless
        worst = comm.gather(indicators.worst_elements())
        history.singular = comm.bcast(spots.update(worst, indicators.volume) if worst else None)
        ending = _ending(history, accuracy, unsettled)
        if ending is not None:
            break
        slabs = comm.gather(indicators.slabs(accuracy, unsettled))
        with together(comm):
            if adapter and slabs:
                adapter.observe(part.meshes.dealer.plan, dict(chain(*map(dict.items, slabs))))
        goal = (_AIM * accuracy) ** 2 if indicators.estimate > accuracy else 1.0
        meshes = _next_meshes(part, adapter, goal)
        if isinstance(meshes, str):
            ending = meshes
            break
        guess, earlier = _carried(first, meshes), part.meshes
        part.keep.close()
        del part  # its operators' memory, before the next takes its own
        try:
            part, found = _solved_on(on(meshes), watch, guess)
        except (ConvergenceError, InputError) as error:
            part, ending = on(earlier), f"the next mesh failed ({error})"
            break
        cases, before = found, indicators
    probes = np.flatnonzero(hopeless) if history.steps else ()
    seconds = comm.bcast(perf_counter() - start - _seconds(cases))
    return part, _concluded(cases, history, accuracy, ending, probes, seconds)


def _solved_on(part: Part, watch: Watch, guess: Array) -> tuple[Part, dict[str, Frame]]:
    """Solve the cases on a new part, which is closed if that fails."""
    try:
        return part, solve_cases(part, watch, guess=guess)
    except (ConvergenceError, InputError):
        part.keep.close()
        raise


def _seconds(cases: dict[str, Frame]) -> float:
    spent = next(iter(cases.values())).run.seconds
    return float(spent["setup"] + spent["solve"])


def _ending(history: _History, accuracy: float, unsettled: Mask) -> str | None:
    """Return "" if the accuracy is met, the reason to give up, or None to go on."""
    estimates = [step.estimated_error for step in history.steps]
    if estimates[-1] <= accuracy and not unsettled.any():
        return ""
    if len(estimates) >= _MOST_STEPS:
        return f"the limit is {_MOST_STEPS} steps"
    stalled = len(estimates) > 3 and estimates[-1] > max(accuracy, _PROGRESS * estimates[-3])
    if stalled and history.singular:
        return "the error no longer falls, as under a force or on a support without an area"
    return None


def _next_meshes(part: Part, adapter: Adapter | None, goal: float) -> Meshes | str:
    """Plan the next mesh, or a smaller one if that is refused. If none will do, tell why."""
    comm, reason = part.comm, ""
    for most in (MOST_KNOTS, 3, 1):
        try:
            with together(comm):
                bases = adapter.bases(goal, most) if adapter else None
                plan = part.meshes.dealer.plan.with_bases(bases) if bases else None
            if not comm.bcast(plan is not None):
                return reason or "its elements cannot be made any thinner"
            return discretised(comm, part.problem, part.solver.settings, plan)
        except InputError as error:
            reason = f"the next mesh was refused ({error})"
    return reason


def _carried(frame: Frame, meshes: Meshes) -> Array:
    """Return a solution on the torn dofs of a finer mesh, whose pieces may have changed ranks."""
    comm, mesh = frame.comm, meshes.fields[0][0]
    numbers = comm.gather([piece.number for piece in frame.pieces])
    owners, _ = posted(comm, lambda _: ([meshes.dealer.owners[own] for own in numbers or ()], None))
    parcels: dict[int, dict[int, Nurbs]] = {}
    for piece, dofs, owner in zip(frame.pieces, frame.dofs, owners.tolist(), strict=True):
        parcels.setdefault(owner, {})[piece.number] = piece.field(dofs)
    fields = dict(chain(*map(dict.items, exchange(comm, parcels))))
    parts = [fields[piece.number].refined(piece.bases).coefficients for piece in mesh.pieces]
    return np.concatenate([np.empty(0), *parts], axis=None)


def _concluded(
    cases: dict[str, Frame],
    history: _History,
    accuracy: float,
    ending: str,
    probes: Sequence[int] | Array,
    seconds: float,
) -> dict[str, Frame]:
    """Add the steps to the run of each case, and say where and why the accuracy is missed."""
    warnings = []
    if history.singular:
        places = " and ".join(point_name(np.array(point)) for point in history.singular)
        warnings.append(
            f"the solution is singular at {places}, or has a feature there that is finer than the "
            "mesh: the stress there grows with each refinement, so use only values further away"
        )
    warnings += [
        f"probe {k + 1} lies on a singular point, so its stress does not settle" for k in probes
    ]
    if ending:
        estimate = history.steps[-1].estimated_error if history.steps else None
        state = "this is the best answer"
        if estimate is not None:
            state += f", with an estimated error of {estimate:.2g}"
            if estimate <= accuracy:
                state += ", but the probes have not settled"
        warnings.append(f"accuracy = {accuracy:g} was not reached, since {ending}; {state}")
    adaptation = Adaptation(not ending, history.steps, history.singular or None)

    def concluded(run: Run) -> Run:
        spent = {**run.seconds, "earlier_steps": seconds}
        return replace(run, adaptation=adaptation, seconds=spent).warned(*warnings)

    return {name: replace(frame, run=concluded(frame.run)) for name, frame in cases.items()}
