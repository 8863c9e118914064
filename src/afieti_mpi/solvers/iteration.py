"""Iterative refinement around the Krylov solver, until an answer has earned `converged`.

The Krylov solver's own residual is a recurrence, in a norm that can hide a stiff piece. So each
answer is tested afresh, and what it leaves is solved for again as long as that helps.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array
from ..parallel.clock import event
from ..parallel.comm import total
from ..parallel.options import given_options, refusing_options
from ..parallel.petsc import Keeper, multiply
from ..problem.settings import Settings
from .checks import Checks, check
from .condition import LONGEST_RUN, condition_number, keeping_lanczos
from .method import Method, ScaledCase, TornState

_NORMS: Any = PETSc.KSP.NormType
_REASONS: Any = PETSc.KSP.ConvergedReason

# Jumps and resultants are maxima and sums, not energy norms, so they may exceed rtol by this
# factor; and they need never be smaller than the second number.
_ALLOWANCE, _SMALLEST = 50.0, 1e-9
# The worst piece's stress, relative to itself, may exceed rtol by this factor.
_STRESS_ALLOWANCE = 1000.0
# Where round-off stops the refinement, an answer still counts if all its errors are below this.
_ROUND_OFF_LIMIT = 1e-3
# A residual is put down to round-off if it is at most this many times the product's own noise.
_NOISE_FACTOR = 30.0
# A recurrence drifts from the true residual below about this reduction, so no pass asks for more.
_DEEPEST = 1e-12
# Below this reduction, round-off may stall a recurrence for good, though a fresh start would go on.
# It has stalled if it does not halve in so many steps, nor in the last quarter of its run.
_STALLING, _STALLED_STEPS = 1e-6, 20
# These PETSc options set a KSP's test of convergence, which then stays as it is.
_TEST_OPTIONS = ("ksp_convergence_test", "ksp_converged_use_", "ksp_converged_maxits")
# A pass that does not shrink the worst miss by this factor is the last.
_PROGRESS = 2.0
# A further pass aims this far below the tolerance. A host's KSP type stops in another norm than
# ours, and needs the wider margin.
_MARGIN, _HOST_MARGIN = 0.25, 0.01


@dataclass(frozen=True, eq=False)
class TestedIterate:
    """An answer x, with what is known of its quality."""

    x: Array
    residual_vector: Array
    residual: float  # recomputed, relative, in the preconditioner's norm
    rtol: float
    state: TornState
    checks: Checks
    iterations: int = 0
    history: tuple[float, ...] = ()
    condition_number: float | None = None  # of the preconditioned operator, estimated from below
    out_of_iterations: bool = False
    at_round_off: bool = False  # it misses rtol, but is accurate, and as good as round-off allows

    @property
    def excess(self) -> float:
        """The factor by which the worst of the tests is missed. It is infinite for NaN."""
        checks, allowed = self.checks, max(_ALLOWANCE * self.rtol, _SMALLEST)
        misses = [
            self.residual / self.rtol,
            checks.violation / allowed,
            checks.equilibrium_error / allowed,
            checks.stress_error / max(_STRESS_ALLOWANCE * self.rtol, _SMALLEST),
        ]
        return max(misses) if np.isfinite(misses).all() else np.inf

    @property
    def accuracy(self) -> float:
        """The largest of the relative errors."""
        checks = self.checks
        return max(self.residual, checks.violation, checks.equilibrium_error, checks.stress_error)

    @property
    def converged(self) -> bool:
        return self.excess <= 1 or self.at_round_off


class _Pass(NamedTuple):
    """One run of the KSP."""

    step: Array
    iterations: int
    reductions: list[float]  # of the residual, after each iteration
    condition_number: float | None


class CheckedIteration:
    """One right-hand side of a method's system, scaled to norm 1. Every method is collective.

    `known` is the right-hand side and the preconditioner's image of it, if the caller has them.
    """

    def __init__(
        self,
        method: Method,
        ksp: PETSc.KSP,
        case: ScaledCase,
        known: tuple[Array, Array] | None = None,
    ) -> None:
        self.method, self.ksp, self.case = method, ksp, case
        self._comm = method.context.comm
        forces, image = known or (method.right_hand_side(case), None)
        # Scaling in two steps keeps the squares from overflowing.
        self.scale = float(total(self._comm, [np.abs(forces).max(initial=0)], MPI.MAX)[0]) or 1.0
        if image is not None:
            correction = image / self.scale
            norm = self._norm(forces / self.scale, correction)
        else:
            correction, norm = self._preconditioned(forces / self.scale)
        self.scale *= norm or 1.0
        self.forces: Array = forces / self.scale if norm else np.zeros_like(forces)
        self._loaded = bool(norm)
        # A KSP that only applies our preconditioner would find the same again.
        repeats = self._loaded and ksp.getType() == "preonly" and self.is_ours
        self._first_answer = correction / norm if repeats else None

    def evaluate(self, x: Array) -> TestedIterate:
        """Test an answer."""
        method = self.method
        residual = self.forces - multiply(method.matrix, x)
        correction, norm = self._preconditioned(residual)
        state = method.state(self.case, self.scale * x)
        errors = method.error_energies(residual, correction) * self.scale**2
        checks = check(method, self.case, state, errors)
        method.context.guard.raise_together(self._comm)
        return TestedIterate(x, residual, norm, self._rtol, state, checks)

    def start_from(self, displacement: Array) -> TestedIterate | None:
        """Test a guess of the torn displacement. Return None if it is no better than zero."""
        if not self._loaded:
            return None
        outcome = self.evaluate(self.method.unknowns(self.case, displacement) / self.scale)
        return outcome if outcome.residual < 1 else None

    def solve(self, start: TestedIterate | None = None, limit: int | None = None) -> TestedIterate:
        """Refine from zero, or from an evaluated answer, up to `limit` iterations in all.

        It stops when the tests are met, when a pass no longer helps, or at the limit, which is by
        default the KSP's.
        """
        limit = self.ksp.getTolerances()[3] if limit is None else limit
        condition = start.condition_number if start else None
        if start is not None:
            history, iterations = list(start.history or [start.residual]), start.iterations
        else:
            x, history, iterations = np.zeros_like(self.forces), [float(self._loaded)], 0
            if self._first_answer is not None:
                x, iterations = self._first_answer, 1
            elif self._loaded:
                x, iterations, reductions, condition = self._krylov(
                    self.forces, self._rtol, limit, first=True
                )
                history += reductions
            start = self.evaluate(x)
            if len(history) <= iterations:  # the KSP has recorded no residual
                history.append(start.residual)

        best, margin = start, _MARGIN if self.is_ours else _HOST_MARGIN
        # What is left may be round-off, on which MINRES would stagnate up to the limit.
        patience = 2 * iterations + 100 if iterations else limit
        while 1 < best.excess < np.inf and best.residual > 0 and iterations < limit:
            allowed = min(limit - iterations, patience)
            step, taken, reductions, estimate = self._krylov(
                best.residual_vector, margin / best.excess, allowed
            )
            iterations += taken
            condition = max(filter(None, (condition, estimate)), default=None)
            history += [best.residual * reduction for reduction in reductions]
            previous, trial = best, self.evaluate(best.x + step)
            if not reductions:
                history.append(trial.residual)
            best = min(previous, trial, key=lambda outcome: outcome.excess)
            if _PROGRESS * best.excess > previous.excess:
                break
        return replace(
            best,
            iterations=iterations,
            history=tuple(history),
            condition_number=condition,
            out_of_iterations=iterations >= limit,
            at_round_off=self._is_at_round_off(best),
        )

    def resume(self, outcome: TestedIterate, limit: int) -> TestedIterate:
        """Refine an answer further, after the operator's product has been made more accurate."""
        self.forces = self.method.right_hand_side(self.case) / self.scale
        start = self.evaluate(outcome.x)
        start = replace(
            start,
            iterations=outcome.iterations,
            history=outcome.history,
            condition_number=outcome.condition_number,
        )
        best = self.solve(start, limit)
        # The quieter product does not undo the finding that round-off is the limit.
        still = outcome.at_round_off and best.excess > 1 and best.accuracy <= _ROUND_OFF_LIMIT
        return replace(best, at_round_off=best.at_round_off or still)

    @property
    def _rtol(self) -> float:
        return max(*self.ksp.getTolerances()[:2], 1e-300)

    def _is_at_round_off(self, outcome: TestedIterate) -> bool:
        """Whether an answer that misses its tests is accurate, and limited only by round-off.

        A tolerance tighter than the default is the user's own demand, and is not waived.
        """
        if not (1 < outcome.excess < np.inf and outcome.accuracy <= _ROUND_OFF_LIMIT):
            return False
        if outcome.residual > outcome.rtol and outcome.rtol < Settings.rtol:
            return False
        # In exact arithmetic, scaling x would not change the residual.
        product = multiply(self.method.matrix, np.pi * outcome.x) / np.pi
        noise = self._preconditioned(self.forces - product - outcome.residual_vector)[1]
        return outcome.residual <= _NOISE_FACTOR * max(noise, float(np.finfo(float).eps))

    @property
    def is_ours(self) -> bool:
        """Whether the KSP is still the method's own, in its type and in its PC."""
        pc = self.ksp.getPC()
        ours = self.ksp.getType() == self.method.krylov and pc == self.method.preconditioner
        return ours and pc.getType() == PETSc.PC.Type.PYTHON

    def _krylov(self, residual: Array, reduction: float, limit: int, first: bool = False) -> _Pass:
        """Run the KSP once.

        Only the first pass takes shortcuts: a later residual is not free of round-off.
        """
        ksp, prefix = self.ksp, self.ksp.getOptionsPrefix() or ""
        with Keeper(self._comm) as keep:
            forces, step = keep.vectors(self.method.matrix)
            forces.array_w[:] = residual
            with (
                refusing_options(f"{prefix}ksp_", f"{prefix}pc_"),
                _stopping_at(ksp, max(reduction, _DEEPEST), limit),
                self.method.shortcuts() if self.is_ours and first else nullcontext(),
                _until_stalled(ksp) if self.is_ours else nullcontext(),
                keeping_lanczos(ksp) as is_kept,
                event("krylov"),
            ):
                ksp.solve(forces, step)
                norms = ksp.getConvergenceHistory()
                reductions = [float(norm / norms[0]) for norm in norms[1:] if 0 < norm < np.inf]
                condition = condition_number(ksp, len(reductions)) if is_kept else None
            self.method.context.guard.raise_together(self._comm)
            moved = np.nan_to_num(step.array_r, nan=0.0, posinf=0.0, neginf=0.0)
            return _Pass(moved, ksp.getIterationNumber(), reductions, condition)

    def _preconditioned(self, residual: Array) -> tuple[Array, float]:
        """Return M·r, and the norm of r, which is √(rᵀMr) unless M is indefinite."""
        with Keeper(self._comm) as keep:
            given, image = keep.vectors(self.method.matrix)
            given.array_w[:] = residual
            self.method.precondition(given, image)
            correction = image.array_r.copy()
        self.method.context.guard.raise_together(self._comm)
        return correction, self._norm(residual, correction)

    def _norm(self, residual: Array, correction: Array) -> float:
        """M is semidefinite, so round-off can make the square negative."""
        (square,) = total(self._comm, [self.method.square(residual, correction)])
        return float(np.sqrt(abs(square)))


@contextmanager
def _stopping_at(ksp: PETSc.KSP, reduction: float, limit: int) -> Iterator[None]:
    """Give the KSP the stopping rule of one pass. A host shares it, so its own rule is put back."""
    tolerances = ksp.getTolerances()
    # CG's natural norm is √(rᵀMr), which is that of MINRES and of our tests.
    natural = ksp.getType() == "cg" and ksp.getNormType() == _NORMS.PRECONDITIONED
    ksp.setTolerances(rtol=reduction, atol=1e-50, max_it=limit)
    ksp.setConvergenceHistory(min(limit, LONGEST_RUN) + 1, reset=True)
    if natural:
        ksp.setNormType(_NORMS.NATURAL)
    try:
        yield
    finally:
        ksp.setTolerances(*tolerances)
        if natural:
            ksp.setNormType(_NORMS.DEFAULT)


@contextmanager
def _until_stalled(ksp: PETSc.KSP) -> Iterator[None]:
    """End a pass of MINRES that round-off has stalled, unless a host has set a test of its own."""
    options = given_options(*((ksp.getOptionsPrefix() or "") + name for name in _TEST_OPTIONS))
    if ksp.getType() != "minres" or ksp.getConvergenceTest() is not None or options:
        yield
        return
    norms: list[float] = []

    def test(_: PETSc.KSP, step: int, norm: float) -> Any:
        norms.append(norm)
        earlier = norms[max(len(norms) - 1 - max(_STALLED_STEPS, step // 4), 0)]
        is_stalled = earlier / 2 < norm < _STALLING * norms[0]
        return _REASONS.DIVERGED_BREAKDOWN if is_stalled else _REASONS.ITERATING

    ksp.addConvergenceTest(test)
    try:
        yield
    finally:
        ksp.setConvergenceTest(None)  # type: ignore[arg-type]  # None restores the default
