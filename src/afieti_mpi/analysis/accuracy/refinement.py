"""Refining the mesh, step by step, until the answers have the accuracy that is asked for.

Each step solves on its mesh and on a richer one, both to a loose tolerance. So the accuracy is met
only by answers that a better solve has confirmed. Every function is collective.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...base.arrays import Array
from ...base.errors import ConvergenceError, InputError
from ...discrete.meshing import Meshes, discretised, posted
from ...discrete.part import Part, set_up
from ...geometry.wording import point_name
from ...mesh.distribution.dealing import Layout
from ...mesh.planning.adaptation import Adapter
from ...mesh.planning.plan import Plan, make_plan
from ...mesh.planning.slabs import AIM
from ...parallel.comm import exchange, together
from ...parallel.petsc import Keeper
from ...problem.conditions import AnyLoad
from ...problem.problem import Problem, resolved_with
from ...problem.settings import Settings
from ...results.entries import Adaptation, Step
from ...results.frame import Frame
from ...results.skin.recovery import with_skin
from ...splines.basis import KNOT_TOLERANCE
from ..static import Watch
from .blocks import PieceBlocks
from .comparison import Pair
from .elements import ElementRow
from .estimate import estimated
from .guesses import PieceFields, interpolated, piece_fields
from .indicators import Judge, Verdict
from .singularities import RecordBox, Records, distinct_points

# An analysis: it solves on a part, from any guess of each frame's torn field.
Study: TypeAlias = Callable[[Part, Sequence[Array]], list[Frame]]

_MOST_STEPS = 12
# The refinement has stalled if three steps leave this share of what is too large.
_PROGRESS = 0.8
_STALLED = "the error no longer falls"
# A step multiplies the dofs by at most the first number, unless it stays below the second.
_MOST_GROWTH, _FEW_DOFS = 10, 100_000
# The richer mesh may have this many times the dofs to which the refinement is limited.
_RICHER = 4
# A mesh has at least this many dofs for each mode.
_DOFS_PER_MODE = 12
# The steps are solved to this share of the accuracy, and to the second number at most. Where large
# terms cancel, as those of springs, thermal strains and combinations do, it takes the third too.
_LOOSE, _LOOSEST, _CANCELLING = 0.02, 3e-4, 1e-3
# A step is solved again if its tolerance was above this share of its error.
_HIDING = 0.1
# A smaller mesh is solved exactly, which costs little and makes the next one alike by any method.
_LOOSE_FROM = 5000
# A step is solved further if a piece's stress is in doubt by this share of the accuracy.
_DOUBT = 0.1
# Thin layers slow an eigensolver's iteration this many times more than is foreseen. Once a factor
# has had to take over from it, the second number holds for the later meshes.
_OF_MODES, _AFTER_FAILING = 4, 10
# Singular points that are closer than this share of the body's size are named as one.
_NEAR = 0.02


@dataclass(frozen=True, eq=False)
class _Trial:
    """The answers on one mesh, judged by those on a richer one."""

    frames: list[Frame]
    richer: list[Frame]
    judge: Judge
    verdicts: list[Verdict]  # of the frames, and then of their conductions

    @property
    def error(self) -> float:
        return max(verdict.error for verdict in self.verdicts)

    @property
    def is_unbounded(self) -> bool:
        return any(verdict.is_unbounded for verdict in self.verdicts)

    @property
    def worst(self) -> float:
        """The largest of all that must be below the accuracy."""
        return max(self.error, *(verdict.miss for verdict in self.verdicts))


class Refinement:
    """One refinement for one analysis, from the mesh of a part. `parent` owns the later parts."""

    def __init__(self, parent: Keeper, part: Part, study: Study, watch: Watch) -> None:
        self._parent, self._part, self._study, self._watch = parent, part, study, watch
        self._comm, self._problem = part.comm, part.problem
        self._settings, self._prefix = part.solver.settings, part.solver.context.prefix
        model = part.problem.resolved
        self._accuracy, self._most_dofs = model.accuracy or 0.0, model.most_dofs
        self._rtol = min(_LOOSE * self._accuracy, _LOOSEST)
        if model.heat or part.field.robin or part.problem.combinations:
            self._rtol *= _CANCELLING
        self._slowness = 1
        self._steps: list[Step] = []
        self._worsts: list[float] = []

    @property
    def part(self) -> Part:
        """The part on the latest mesh. Those before it are closed."""
        return self._part

    def start_afresh(self, loads: Sequence[AnyLoad]) -> None:
        """Go back to the problem's first mesh, with the knots that some more loads need."""
        self._go_to(self._meshes(lambda plan: make_plan(self._problem, plan.laws, loads=loads)))

    def make_room(self, modes: int) -> None:
        """Halve the elements until the mesh can have so many modes."""
        while self._part.system.mesh.summary.dofs < _DOFS_PER_MODE * modes:
            self._go_to(self._meshes(lambda plan: Adapter(plan, self._problem.mesh).halved(plan)))

    def run(self) -> list[Frame]:
        """Return the answers on the final mesh, with their estimates and the steps."""
        dealer = self._part.meshes.dealer
        self._adapter = dealer and Adapter(dealer.plan, self._problem.mesh)  # on the first rank
        start, trial, ending = perf_counter(), None, None
        frames = self._loosely(self._part, ())
        earlier: list[Records | None] = []
        spent = frames[0].run.seconds["setup"]
        while ending is None:
            try:
                trial = self._tried(frames, earlier)
            except (ConvergenceError, InputError) as error:
                trial, ending = None, f"no richer mesh could confirm it ({error})"
                break
            if self._is_too_loose(trial):
                frames = self._loosely(self._part, [frame.unknowns for frame in frames])
                continue
            if (ending := self._ending(trial)) is not None:
                break
            meshes, last = self._next_meshes(trial), self._part.meshes
            if isinstance(meshes, str):
                ending = meshes
                break
            guesses, earlier = _carried(trial, last, meshes)
            try:
                self._go_to(meshes)
                frames = self._loosely(self._part, guesses)
            except (ConvergenceError, InputError) as error:
                self._go_to(last)
                ending = f"the next mesh failed ({error})"
        if ending or frames[0].run.convergence.rtol != self._part.solver.ksp.rtol:
            frames = self._study(self._part, [frame.unknowns for frame in frames])
        seconds = frames[0].run.seconds
        spent += perf_counter() - start - seconds["setup"] - seconds["solve"]
        return self._concluded(frames, trial, ending, self._comm.bcast(spent))

    def _go_to(self, meshes: Meshes) -> None:
        self._part.keep.close()
        self._part = set_up(self._parent, self._problem, self._settings, self._prefix, meshes)

    def _meshes(self, change: Callable[[Plan], Plan]) -> Meshes:
        """Mesh the problem on the plan that the first rank makes of the present one."""
        with together(self._comm):
            plan = change(self._part.meshes.dealer.plan) if self._comm.rank == 0 else None
        return discretised(self._comm, self._problem, self._settings, plan)

    def _loosely(self, part: Part, guesses: Sequence[Array]) -> list[Frame]:
        """Solve to the tolerance of a step, and further if that leaves some piece's stress open."""
        is_exact = (
            part.system.mesh.summary.dofs < _LOOSE_FROM or part.solver.method.name == "direct"
        )
        with _tolerance(part, 0.0 if is_exact else self._rtol):
            frames = self._study(part, guesses)
        self._slowness = max(self._slowness, _slowness(part, frames[0]))
        doubt = max(frame.run.convergence.stress_error or 0.0 for frame in frames)
        if is_exact or doubt < _DOUBT * self._accuracy or self._rtol <= self._settings.rtol:
            return frames
        self._rtol *= max(_DOUBT * self._accuracy / doubt / 3, _CANCELLING)
        return self._loosely(part, [frame.unknowns for frame in frames])

    def _is_too_loose(self, trial: _Trial) -> bool:
        """Tighten the tolerance below the error, and tell whether it has hidden that in this trial.

        A feature may hold very little of the energy, and still have the largest stress.
        """
        if trial.frames[0].mode or not (estimate := max(v.estimate for v in trial.verdicts)):
            return False
        used = max(some[0].run.convergence.rtol or 0.0 for some in (trial.frames, trial.richer))
        self._rtol = min(self._rtol, _LOOSE * estimate)
        if (
            trial.error <= self._accuracy
        ):  # single points are left, for which the error may fall far
            self._rtol = min(self._rtol, _CANCELLING * estimate)
        return used > max(_HIDING * estimate, self._settings.rtol, Settings.rtol, self._rtol)

    def _tried(self, frames: list[Frame], earlier: list[Records | None]) -> _Trial:
        comm, part, plan, depth = self._comm, self._part, None, None
        with together(comm):
            if self._adapter:
                plan, depth = self._adapter.richer(part.meshes.dealer.plan)
                if plan.dofs > max(_RICHER * self._most_dofs, _FEW_DOFS):
                    raise InputError(f"it would have {plan.dofs:,} dofs")
        problem, settings = _without_results(self._problem), Settings()
        meshes = discretised(comm, problem, settings, plan, part.meshes, self._slowness)
        with Keeper(comm) as keep:
            rich = set_up(keep, problem, settings, "afieti_estimate_", meshes)
            mesh = rich.system.mesh
            guesses = [interpolated(piece_fields(frame), mesh.pieces) for frame in frames]
            richer = self._loosely(rich, guesses)
        judge = Judge(
            comm=comm,
            mesh=mesh,
            elements=ElementRow(PieceBlocks(comm, mesh), frames[0].pieces),
            sites=part.sites,
            accuracy=self._accuracy,
            depth=comm.bcast(depth),
        )
        if frames[0].mode:
            verdicts = judge.of_modes(list(map(Pair, frames, richer)))
        else:
            fields = (map(with_skin, _with_conductions(some)) for some in (frames, richer))
            verdicts = judge.of_fields(list(map(Pair, *fields)), earlier)
        return _Trial(frames, richer, judge, verdicts)

    def _ending(self, trial: _Trial) -> str | None:
        """Record a step. Return "" if the accuracy is met, the reason to give up, or None."""
        accuracy, mesh, worsts = self._accuracy, self._part.system.mesh, self._worsts
        estimate = max(verdict.estimate for verdict in trial.verdicts)
        self._steps.append(Step(mesh.summary.dofs, estimate, mesh.degree))
        worsts.append(trial.worst)
        self._watch(f"step {len(worsts)}", accuracy / max(trial.worst, accuracy))
        if trial.worst <= accuracy:
            return ""
        if trial.is_unbounded and len(worsts) > 3 and worsts[-1] > _PROGRESS * worsts[-2]:
            return _STALLED
        if len(worsts) >= _MOST_STEPS:
            return f"the limit is {_MOST_STEPS} steps"
        if len(worsts) > 4 and min(worsts[-3:]) > _PROGRESS * min(worsts[-5:-3]):
            return _STALLED
        return None

    def _next_meshes(self, trial: _Trial) -> Meshes | str:
        """Plan the next mesh, or a smaller one if that is refused. If none will do, tell why."""
        comm, adapter, dofs = self._comm, self._adapter, self._steps[-1].dofs
        slabs = defaultdict(list)
        for block, axis, own in chain(*comm.gather(trial.judge.slabs(trial.verdicts)) or ()):
            slabs[block, axis].append(own)
        with together(comm):
            if adapter:
                adapter.observe(self._part.meshes.dealer.plan, slabs)
        goal = (AIM * self._accuracy) ** 2
        if trial.error <= self._accuracy:  # only single points have yet to settle
            is_slow = len(self._worsts) > 2 and trial.worst > self._worsts[-2] / 2
            goal = max(trial.error, 1e-3 * self._accuracy) ** 2 / 4 if is_slow else 1.0
        most = min(max(_MOST_GROWTH * dofs, _FEW_DOFS), self._most_dofs)
        reason = "its elements cannot be made any thinner"
        if most == self._most_dofs and dofs > most / _MOST_GROWTH:
            reason = (
                f"without an accuracy or a mesh of your own, the refinement stops at {most:,} dofs"
            )
        while most > 1.1 * dofs:
            try:
                with together(comm):
                    plan = adapter.next(goal, most) if adapter else None
                if not comm.bcast(plan is not None):
                    break
                return discretised(comm, self._problem, self._settings, plan, None, self._slowness)
            except InputError as error:
                most, reason = np.sqrt(most * dofs), f"the next mesh was refused ({error})"
        return reason

    def _concluded(
        self, frames: list[Frame], trial: _Trial | None, ending: str, seconds: float
    ) -> list[Frame]:
        """Add the estimates and the steps to the frames, and say where the accuracy is missed."""
        points, warnings = self._singular(trial) if trial else ([], [])
        state = "this is the best answer"
        if trial is None:
            frames = estimated(frames)
            if known := [f.estimated_error for f in frames if f.estimated_error is not None]:
                state += f", with an estimated error of {max(known):.2g}"
        else:
            fields = _with_conductions(frames)
            judged = list(map(trial.judge.with_errors, fields, trial.verdicts))
            new = dict(zip(fields, judged, strict=True))
            frames = [new[f].with_heats([new[heat] for heat in f.heats]) for f in frames]
            state += f", with an estimated error of {self._steps[-1].estimated_error:.2g}"
            if trial.is_unbounded:
                ending = "the energy is unbounded, under a force or on a support without an area"
                state = f"away from there, the estimated error is {trial.error:.2g}"
            if trial.worst > max(trial.error, self._accuracy):
                doubt = f"a probe, a path or the largest stress may be off by {trial.worst:.2g}"
                state += ", but " + ("shorter waves may buckle sooner" if frames[0].mode else doubt)
        if ending:
            warnings.append(
                f"accuracy = {self._accuracy:g} was not reached, since {ending}; {state}"
            )
        adaptation = Adaptation(not ending, self._steps, points or None, self._accuracy)
        runs = (
            replace(
                f.run, adaptation=adaptation, seconds={**f.run.seconds, "earlier_steps": seconds}
            )
            for f in frames
        )
        return [replace(f, run=run.warned(*warnings)) for f, run in zip(frames, runs, strict=True)]

    def _singular(self, trial: _Trial) -> tuple[list[list[float]], list[str]]:
        """Return the singular points, and the warnings on them."""
        own = [point for verdict in trial.verdicts for point in verdict.singular_points]
        size = trial.judge.mesh.summary.size
        points = distinct_points([*chain(*self._comm.allgather(own))], _NEAR * size)
        warnings = []
        if points:
            places = " and ".join(point_name(np.array(point)) for point in points)
            warnings.append(
                f"the solution is singular at {places}: the stress there grows with each "
                "refinement, so use only values further away"
            )
        probes = sorted({k for verdict in trial.verdicts for k in verdict.singular_probes})
        return points, warnings + [
            f"probe {k + 1} lies on a singular point, so its stress does not settle" for k in probes
        ]


@contextmanager
def _tolerance(part: Part, rtol: float) -> Iterator[None]:
    """Let a part's solves stop at a looser tolerance than their own."""
    solver = part.solver
    settings, own = solver.settings, solver.ksp.rtol
    solver.settings = replace(settings, rtol=max(rtol, settings.rtol))
    solver.ksp.setTolerances(rtol=max(rtol, own))
    try:
        yield
    finally:
        solver.settings = settings
        solver.ksp.setTolerances(rtol=own)


def _slowness(part: Part, frame: Frame) -> int:
    """Return how many times slower than foreseen an iteration is apt to be on the next meshes."""
    foreseen = part.meshes.fields[0][1]
    if frame.mode:
        has_failed = part.solver.choice.method == "direct" != foreseen.method
        return _AFTER_FAILING if has_failed else _OF_MODES
    if foreseen.method != "balancing":
        return 1
    convergence = frame.run.convergence
    # The next solves are loose, and this one may not have been.
    share = np.log(_LOOSEST) / np.log(min(convergence.rtol or _LOOSEST, _LOOSEST))
    return int(share * convergence.iterations / foreseen.iterations)


def _without_results(problem: Problem) -> Problem:
    """Return the problem without what only a user's answer needs."""
    return resolved_with(problem, probes=(), sections=(), paths=(), has_coefficients=False)


def _with_conductions(frames: Sequence[Frame]) -> list[Frame]:
    return [*frames, *dict.fromkeys(heat for frame in frames for heat in frame.heats)]


class _Heir(NamedTuple):
    """A piece of the next mesh."""

    owner: int
    number: int
    box: Array  # (d, 2), in its block


def _carried(trial: _Trial, old: Meshes, new: Meshes) -> tuple[list[Array], list[Records | None]]:
    """Take the richer answers and the evidence to the next mesh, whose pieces may be others."""
    comm, pieces = trial.judge.comm, new.fields[0][0].pieces
    numbers = comm.gather([piece.number for piece in trial.richer[0].pieces]) or []
    heirs, _ = posted(comm, lambda _: (_heirs(old.dealer.layout, new.dealer.layout, numbers), ()))
    given: list[Sequence[PieceFields | RecordBox]] = [
        *([*chain(*piece_fields(frame))] for frame in trial.richer),
        *(verdict.evidence.records() for verdict in trial.verdicts if verdict.evidence),
    ]
    parcels, found = defaultdict(list), defaultdict(list)
    for k, own in enumerate(heirs):
        for owner, number, box in own:
            parcels[owner].append((number, [each[k].within(box) for each in given]))
    for number, parts in chain(*exchange(comm, parcels)):
        found[number].append(parts)
    arrived: Iterator[Any] = (
        [[parts[k] for parts in found[p.number]] for p in pieces] for k in range(len(given))
    )
    guesses = [interpolated(next(arrived), pieces) for _ in trial.richer]
    return guesses, [next(arrived) if verdict.evidence else None for verdict in trial.verdicts]


def _heirs(old: Layout, new: Layout, numbers: list[list[int]]) -> list[list[list[_Heir]]]:
    """Return the new pieces that overlap each of the old ones that each rank has."""
    by_block = defaultdict(list)
    for number, block in enumerate(new.blocks.tolist()):
        by_block[block].append(number)

    def of(piece: int) -> list[_Heir]:
        some, (low, high) = np.array(by_block[old.blocks[piece]]), old.boxes[piece].T
        common = np.minimum(high, new.boxes[some, :, 1]) - np.maximum(low, new.boxes[some, :, 0])
        some = some[(common > KNOT_TOLERANCE).all(axis=1)]
        return [_Heir(int(new.owners[k]), k, new.boxes[k]) for k in some.tolist()]

    return [list(map(of, own)) for own in numbers]
