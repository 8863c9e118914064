"""The static analysis, of a displacement or of a temperature. Every function is collective.

A load case is solved on the part's one set-up. If conduction heats the part, that is solved first,
by this same analysis, and its thermal strain is a further load.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..constraints.nullspace import refuse_free_modes
from ..discrete.cases import Warmth
from ..discrete.forces.division import flows_of, reactions_of
from ..discrete.loads import Loading
from ..discrete.part import Part, new_frame, new_run, seconds_of, set_up_conduction
from ..discrete.system import LoadCase
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.hosting import check_vector
from ..problem.cases import case_of, common_factor
from ..problem.conditions import AnyLoad, FieldProblem
from ..problem.loads import given_loads
from ..problem.supports import given_supports
from ..problem.tables.loads import Load
from ..problem.tables.supports import Support
from ..results.entries import Convergence, HeatBalance
from ..results.frame import Frame, Origin
from ..results.report import report_of
from ..results.sums import combination_of
from ..solvers.iteration import TestedIterate
from ..solvers.linear import Answer

# A caller's loads and supports, in place of the problem's. A Vec has nodal forces.
Loads: TypeAlias = Sequence[Load] | PETSc.Vec | None
Supports: TypeAlias = Sequence[Support] | None
# This is told what a long analysis is doing, and the share of it that is done.
Watch: TypeAlias = Callable[[str, float], None]


def solve_case(
    part: Part, loads: Loads = None, supports: Supports = None, guess: Array | None = None
) -> Frame:
    """Solve one case, from zero or from a guess of its torn field."""
    clock = Clock()
    with clock.stage("solve"):
        case = single_case(part, loads, supports)
        answer = part.solver.solve(part.system.right_hand_side(case), guess)
    return frame_of(part, case, answer, clock)


def solve_cases(
    part: Part, watch: Watch, supports: Supports = None, guesses: Sequence[Array] = ()
) -> dict[str, Frame]:
    """Solve the problem's named cases and add their combinations, or its one case, named "".

    The first cases start from the `guesses`.
    """
    model, combinations = part.problem.resolved, part.problem.combinations
    if not model.case_names:
        return {"": solve_case(part, None, supports, *guesses[:1])}
    names: list[str | None] = [*model.case_names]
    if any(map(common_factor, combinations)) and (model.has_common_part or supports):
        names.append(None)
    clock, frames = Clock(), {}
    with clock.stage("solve"):  # a bad load is refused before any case is solved
        part.cases.renew()
        cases = [_load_case(part, name, None, supports) for name in names]
        sides = [part.system.right_hand_side(case) for case in cases]
    answers = part.solver.solve_each(sides, guesses[: len(model.case_names)])
    for name, case in zip(names, cases, strict=True):
        with clock.stage("solve"):
            answer = next(answers)
        frames[name] = frame_of(part, case, answer, clock)
        watch("load cases", len(frames) / len(cases))
    seconds = seconds_of(part, clock)
    named = {
        name: replace(frames[name], run=replace(frames[name].run, seconds=seconds))
        for name in model.case_names
    }
    return named | {c.name: combination_of(c, named, frames.get(None)) for c in combinations}


def single_case(part: Part, loads: Loads, supports: Supports) -> LoadCase:
    """Return the case that a caller's loads name, or else the first, with what the caller gives."""
    with together(part.comm):
        name = case_of(part.problem, None if isinstance(loads, PETSc.Vec) else loads, supports)
    part.cases.renew()
    return _load_case(part, name, loads, supports)


def _load_case(part: Part, name: str | None, loads: Loads, supports: Supports) -> LoadCase:
    problem, system = part.problem, part.system
    if not problem.analysis.free:
        refuse_free_modes(system.space, system.free_modes)
    natural: Sequence[AnyLoad] | Loading | None = None
    with together(part.comm):
        has_tables = not isinstance(loads, PETSc.Vec | None)
        if part.field.is_conduction and (has_tables or supports is not None):
            raise InputError(
                "conduction takes no loads or supports, but only a Vec of nodal powers; other "
                "[[heat]] tables need a new Solver"
            )
        essential = None if supports is None else given_supports(problem, supports, name)
        if not isinstance(loads, PETSc.Vec | None):
            natural = given_loads(problem, loads)
    if isinstance(loads, PETSc.Vec):
        size = system.constraints.copies.size
        forces = check_vector(part.comm, "loads", loads, size, "control_points")
        natural = Loading(part.solver.shared(forces))
    if name not in part.field.loads:  # a caller's own name, or a conduction, which has one case
        name = None
    case = part.cases.case(name, natural, essential)
    if part.field.is_conduction or name not in problem.resolved.conductions:
        return case
    warmth = _warmth(part, problem.resolved.conductions[name])
    loading = replace(
        case.loading,
        forces=case.loading.forces + warmth.strain.forces,
        temperatures=warmth.strain.temperatures,
        thermal_records=warmth.strain.thermal_records,
        swelling=warmth.strain.swelling,
    )
    return replace(case, loading=loading, heat=warmth.frame)


def _warmth(solid: Part, heat: FieldProblem) -> Warmth:
    """Solve a conduction, unless an earlier case has, and free its set-up."""
    if heat not in solid.cases.warmth:
        if heat not in solid.conductions:
            solid.conductions[heat] = set_up_conduction(solid, heat, Clock())
        try:
            frame = solve_case(solid.conductions[heat])
        except ConvergenceError as error:
            with together(solid.comm):
                raise ConvergenceError(f"conduction: {error}", error.report) from None
        solid.conductions.pop(heat).keep.close()
        solid.cases.warmth[heat] = Warmth(frame, solid.system.loads.integrate([], frame.splines))
    return solid.cases.warmth[heat]


def frame_of(part: Part, case: LoadCase, answer: Answer, clock: Clock) -> Frame:
    """Return the frame of a load case's answer, or raise the ConvergenceError that says why not."""
    system, loading, outcome = part.system, case.loading, answer.outcome
    with clock.stage("post"):
        answer = system.centred(answer)
        warnings = [*case.prescribed.warnings, *loading.warnings]
        if outcome.converged:
            cuts = system.constraints.copies.cuts
            warnings += system.audit.verify(case.prescribed.supports, cuts, answer.field)
            warnings += _round_off_warnings(outcome)
        analysis = "heat" if part.field.is_conduction else "static"
        run = new_run(part, analysis, part.solver.method, _convergence(outcome), clock, warnings)
        frame = _with_loads(part, new_frame(part, answer.field, run, answer.pressure), case, answer)
        frame = _with_forces(part, frame, case, answer)
    frame = replace(frame, run=replace(frame.run, seconds=seconds_of(part, clock)))
    if not outcome.converged:
        report = report_of(frame, part.sites)
        with together(part.comm):
            raise ConvergenceError(_failure(answer.method, outcome), report)
    return frame


def _with_loads(part: Part, frame: Frame, case: LoadCase, answer: Answer) -> Frame:
    """Add what the stresses and the estimate of the error must know of the loads."""
    loading, heat = case.loading, case.heat
    origin = Origin(
        loads=None if case.loads is None else tuple(case.loads),
        supports=tuple(case.prescribed.supports),
        records=(*loading.records, *loading.thermal_records),
        temperatures=tuple(loading.temperatures or ()) if heat else None,
        iterations=answer.outcome.iterations,
    )
    frame = replace(
        frame,
        temperatures=loading.temperatures,
        records=(*frame.records, *loading.thermal_records),
        origins={origin: 1.0},
        exact=case.exact,
    )
    if part.problem.resolved.heat and not frame.conduction:
        frame = replace(frame, conductors=[p.law for p in part.meshes.fields[1][0].pieces])
        if heat is None:  # the body is at its reference temperature
            return replace(frame, temperatures=[None] * len(frame.pieces))
        run, records = frame.run.warned(*heat.run.warnings), (*frame.records, *heat.records)
        return replace(frame, heats=(heat,), heat=heat.heat, run=run, records=records)
    return frame


def _thin_points(part: Part, loading: Loading, work: Array) -> list[Array]:
    places = [(load.rule, load.thin) for load in loading.tractions if load.thin is not None]
    places += part.system.audit.thin_points(work[:, : part.system.space.components])
    return [
        np.vstack(
            [basis.batch.indices[np.broadcast_to(basis.members, basis.shape)], basis.parameters]
        ).T
        for rule, points in places
        for basis in rule.bases_at(points)
    ]


def _with_forces(part: Part, frame: Frame, case: LoadCase, answer: Answer) -> Frame:
    """Add the energy, and the reactions and the sections' resultants or else the powers."""
    system, relief = part.system, part.system.relief
    work, statics = part.forces.divide(case, answer, frame)
    noise = system.operator.unit * answer.outcome.checks.noise
    # With springs the solver's energy has lost digits, and with a thermal strain it is not stored.
    frame = replace(frame, work=None if system.surface else 2 * answer.energy, noise=noise)
    frame = replace(frame, thin=_thin_points(part, case.loading, work))
    if frame.conduction:
        flows = flows_of(part.field, case, work)
        return replace(frame, heat=HeatBalance(answer.outcome.iterations, answer.method, flows))
    is_plain = not system.surface and case.loading.temperatures is None
    return replace(
        frame,
        strain_energy=answer.energy if is_plain else None,
        reactions=reactions_of(part.field, system, case, work),
        acceleration=relief.acceleration(case.loading.forces) if relief else None,
        statics=statics,
    )


def _convergence(outcome: TestedIterate) -> Convergence:
    return Convergence(
        converged=outcome.converged,
        iterations=outcome.iterations,
        rtol=outcome.rtol,
        residual=outcome.residual,
        residual_history=outcome.history,
        constraint_violation=outcome.checks.violation,
        equilibrium_error=outcome.checks.equilibrium_error,
        stress_error=outcome.checks.stress_error,
        condition_number=outcome.condition_number,
    )


def _round_off_warnings(outcome: TestedIterate) -> list[str]:
    """Return the warning that an answer is as accurate as round-off allows, and no more."""
    if not outcome.at_round_off:
        return []
    return [
        f"round-off limits this solve to a relative accuracy of about {outcome.accuracy:.0e}, not "
        f"rtol = {outcome.rtol:g}, as it does on very thin parts and at high contrasts of stiffness"
    ]


def _failure(method: str, outcome: TestedIterate) -> str:
    """Return why a solve has not converged, and what to try."""
    checks = outcome.checks
    if outcome.residual <= outcome.rtol:
        miss = (
            f"the residual is met, but jumps are {checks.violation:.1e} of the displacement, "
            f"reactions miss the loads by {checks.equilibrium_error:.1e}, and the stress in some "
            f"patch is uncertain by {checks.stress_error:.1e}"
        )
    else:
        miss = f"the residual is {outcome.residual:.1e}, and rtol is {outcome.rtol:g}"
    if outcome.out_of_iterations:
        cures = "method balancing, split auto" if method == "afieti" else "local exact"
        hint = f"try {cures}, or a higher max_iterations"
    elif outcome.history:
        hint = (
            "it no longer improves: try a larger rtol, or a lower contrast of stiffness or "
            "slenderness, and check the supports and PETSc options"
        )
    else:
        hint = "solve for solver.right_hand_side() to a tighter tolerance"
    return f"not converged after {outcome.iterations} iterations: {miss}; {hint}"
