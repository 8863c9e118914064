"""The linear solver: any operator on the torn dofs, under the supports, by one of the methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import InputError
from ..constraints.constraints import Constraints
from ..constraints.nullspace import FreeModes
from ..constraints.pins import with_pins
from ..constraints.supported import Prescribed, Supported
from ..mesh.forecast.choice import Choice
from ..operators.algebra import Operator
from ..operators.torn import TornOperator
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.memory import shortage
from ..parallel.options import given_options
from ..parallel.petsc import Keeper, multiply
from ..parallel.shells import krylov_solver
from ..problem.settings import Settings
from .afieti.projected import afieti_method
from .balancing.coarse_space import CoarseSpace
from .balancing.preconditioner import Balancing
from .direct import Direct
from .glued import GluedSpace
from .iteration import CheckedIteration, TestedIterate
from .method import Context, Displacements, Method, ScaledCase
from .mixed import WithPressure, with_pressure
from .pressure import GluedPressure
from .primal import Inverse, InverseFactory, Primal

# A back-substitution is bound by reading the factor, so this many cost about as much as four.
_CASES_AT_ONCE = 16
# A user who gives one of these PETSc options wants that very solver, and no change of method.
_SOLVER_OPTIONS = ("ksp_type", "ksp_max_it", "pc_", "coarse_", "direct_")


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """The data of one solve, in the user's units."""

    forces: Array  # on the torn dofs; on a free body they must be in equilibrium
    prescribed: Prescribed
    swelling: Array | None = None  # as in `ScaledCase`


@dataclass(frozen=True, eq=False)
class Answer:
    """The result of one solve, in the user's units."""

    field: Array  # on the torn dofs
    reactions: Array  # along each direction that the supports constrain
    energy: float  # ½·u·K·u
    method: str
    outcome: TestedIterate  # how well it has converged
    pressure: Array | None = None  # of a mixed form, torn


class LinearSolver:
    """Solves A·u = f under some supports, and tests each answer. Every method is collective.

    Pins hold the `free_modes`, the motions that neither the supports nor the operator resist.
    `keep` owns the PETSc objects. Call `set_operators` before any solve. With a `pressure`, the
    system is the mixed one, of which the operator is the first block.

    Attributes:
        method: The method at work. If `auto` has chosen one that fails, or is far slower than
            foreseen, another takes over for good.
        ksp: The Krylov solver, which stays the same object.
        warnings: What the user should know of the method.
    """

    method: Method
    ksp: PETSc.KSP

    def __init__(
        self,
        keep: Keeper,
        constraints: Supported,
        free_modes: Sequence[FreeModes],
        choice: Choice,
        settings: Settings,
        prefix: str = "",
        clock: Clock | None = None,
        pressure: GluedPressure | None = None,
    ) -> None:
        self.pressure = pressure
        self.constraints, self.choice, self.settings = constraints, choice, settings
        self.warnings = list(choice.warnings)
        self.context = self._pinned = Context(
            keep, constraints, prefix, settings.local, settings.coarse, clock or Clock()
        )
        if free_modes:
            directions = with_pins(constraints.dirichlet, constraints.copies, free_modes)
            pinned = Constraints(keep, constraints.copies, directions)
            self._pinned = replace(self.context, constraints=pinned)
        options = given_options(*(prefix + name for name in _SOLVER_OPTIONS))
        self._may_change = settings.method == "auto" and not options
        # AF-IETI needs neither of these, and the other methods share them between operators.
        self._glued_on, self._coarse_on = cache(GluedSpace), cache(CoarseSpace)
        self._of_operators: Keeper | None = None
        self._balancing: Primal | None = None
        self._averaging: PETSc.Mat | None = None
        self._is_factored = False

    def set_operators(self, operator: Operator, approximation: Operator | None = None) -> None:
        """Set the method up for an operator A, with a preconditioner built from another, or from A.

        That other has the form of a `TornOperator`, and only its shape matters, not its scale.
        """
        keep, earlier = self.context.keep, self._of_operators
        with self.context.clock.phase("local"), together(keep.comm):
            self._approximation = TornOperator(approximation or operator)
        self.operator, self._is_exact = operator, approximation is None
        self._of_operators = keep.enter_context(Keeper(keep.comm))
        self._balancing, self._is_factored = None, False
        method = self._bordered(self._chosen_method())
        if earlier is None:
            prefix, rtol = self.context.prefix, self.settings.rtol
            limit, kind = self.settings.max_iterations, self._krylov_type(method)
            self.method = method
            self.ksp = krylov_solver(keep, kind, method.preconditioner, prefix, rtol, limit)
        else:
            self._install(method)
            earlier.close()

    def solve(self, given: RightHandSide, guess: Array | None = None) -> Answer:
        """Solve from zero, or from a guess of the torn field, which any pressure may follow."""
        refinement = self.refinement(given)
        start = None
        if guess is not None:
            motion, guess = self.constraints.null_motion(given.prescribed), guess.copy()
            guess[: len(motion)] -= motion
            start = refinement.start_from(guess)
        return self.answer(given, self._finished(given, refinement, start))

    def solve_each(
        self, several: Sequence[RightHandSide], guesses: Sequence[Array] = ()
    ) -> Iterator[Answer]:
        """Solve in turn, the first ones from any guesses. A factor takes several at once."""
        for first in range(0, len(several), _CASES_AT_ONCE):
            batch, method = several[first : first + _CASES_AT_ONCE], self.method
            images = None
            if isinstance(method, Primal) and isinstance(method.inverse, Direct):
                cases = [self._scaled(given) for given in batch]
                forces = np.array([method.right_hand_side(case) for case in cases])
                images = method.inverse.apply_each(forces)
                for image in images:
                    method.glued.zero_constrained(image)
            for k, given in enumerate(batch):
                if images is not None and method is self.method:
                    known = forces[k], images[k]
                    refinement = CheckedIteration(method, self.ksp, cases[k], known)
                    yield self.answer(given, self._finished(given, refinement))
                else:
                    yield self.solve(given, *guesses[first + k : first + k + 1])

    def refinement(self, given: RightHandSide) -> CheckedIteration:
        """Return the checked iteration for a right-hand side, which a host may drive itself."""
        if self.ksp.getOperators()[0] != self.method.matrix:  # a host has reset the shared PC
            self.ksp.setOperators(self.method.matrix)
        return CheckedIteration(self.method, self.ksp, self._scaled(given))

    def answer(self, given: RightHandSide, outcome: TestedIterate) -> Answer:
        """Return an outcome in the user's units, with the motion that the supports impose."""
        state, unit = outcome.state, self.operator.unit
        field = state.displacement + self.constraints.null_motion(given.prescribed)
        pinned = self._pinned.constraints.dirichlet
        reactions = unit * self.constraints.dirichlet.converted(pinned, state.reactions)
        energy = unit * outcome.checks.energy
        pressure = unit * state.pressed.pressure if state.pressed else None
        return Answer(field, reactions, energy, self.method.name, outcome, pressure)

    def inner_forces(self, answer: Answer) -> Array:
        """Return K·u + Bᵀ·p on the torn dofs, as accurately as a solve has it. It is local."""
        strained, stiffness = answer.field.copy(), next(iter(self.operator.terms))
        self._approximation.remove_rigid(strained)
        forces = Operator.of(stiffness).times(strained)
        if pressed := answer.outcome.state.pressed:
            forces += self.operator.unit * pressed.forces
        return forces

    def shared(self, forces: Array) -> Array:
        """Share forces on the glued dofs among the copies, in proportion to their stiffness."""
        if self._averaging is None:
            rows = self.constraints.copies.averaging(self._approximation.weights)
            self._averaging = self.context.keep.matrix(rows)
        return multiply(self._averaging, forces)

    def set_up_glued(self) -> GluedSpace:
        """Return the glued dofs under the supports alone, without any pins."""
        return self._glued_on(self.context)

    def set_up_primal(self) -> Primal:
        """Return the method if it works on the glued dofs, or else balancing."""
        method = self.method.inner if isinstance(self.method, WithPressure) else self.method
        return method if isinstance(method, Primal) else self._set_up_balancing()

    def set_up_inverse(self, keep: Keeper, operator: Operator) -> Inverse:
        """Return a preconditioner on `set_up_glued` for another operator, which needs no pins."""
        with together(keep.comm):
            torn = TornOperator(operator)
        if self.choice.method == "direct":
            return Direct(keep, self.set_up_glued(), torn, self.pressure)
        return Balancing(keep, self.set_up_glued(), torn, self._coarse_on(self.context))

    def use_factored_form(self) -> bool:
        """Take the slower but more accurate product from now on. Tell whether that is news."""
        if self._is_factored:
            return False
        with together(self.context.comm):
            self.operator = self.operator.factored()
        self.method.operator, self._is_factored = self.operator, True
        return True

    def prefer_factor(self, cause: str) -> None:
        """Let the direct method take over, if the method is ours to choose and its factor fits."""
        if self._may_change and self._patience():
            self._change_method(cause)

    def _scaled(self, given: RightHandSide) -> ScaledCase:
        case = scaled_case(self.operator, self.constraints, given)
        pinned = self._pinned.constraints.dirichlet
        return replace(case, values=pinned.converted(self.constraints.dirichlet, case.values))

    def _bordered(self, method: Displacements) -> Method:
        assert self._of_operators is not None
        if self.pressure is None:
            return method
        return with_pressure(self._of_operators, method, self.pressure)

    def _chosen_method(self) -> Displacements:
        assert self._of_operators is not None
        if self.choice.method == "afieti":
            operators = self.operator, self._approximation
            return afieti_method(self._of_operators, self._pinned, *operators, self.settings.dual)
        if self.choice.method == "direct":
            try:
                return self._direct()
            except InputError:
                if not self._may_change:
                    raise
                self._note_change("the stiffness could not be factorised", "balancing")
        return self._set_up_balancing()

    def _set_up_balancing(self) -> Primal:
        if self._balancing is None:
            self._balancing = self._primal(partial(Balancing, space=self._coarse_on(self._pinned)))
        return self._balancing

    def _direct(self) -> Primal:
        """A mixed factor cannot precondition MINRES, and so suits only its own operator."""
        return self._primal(partial(Direct, pressure=self.pressure if self._is_exact else None))

    def _primal(self, make: InverseFactory) -> Primal:
        assert self._of_operators is not None
        glued = self._glued_on(self._pinned)
        return Primal(self._of_operators, glued, self.operator, self._approximation, make)

    def _krylov_type(self, method: Method) -> str:
        """Return the method's own type, unless it rests on a factor of another operator."""
        if not self.operator.definite:
            method.krylov = "minres"
        elif method.krylov == "preonly" and not self._is_exact:
            method.krylov = "cg"
        return method.krylov

    def _install(self, method: Method) -> None:
        """Put another method into the KSP. A type that the user has chosen stays."""
        is_ours = self.ksp.getType() == self.method.krylov
        self.method, kind = method, self._krylov_type(method)
        method.operator = self.operator
        self.ksp.reset()
        self.ksp.setPC(method.preconditioner)
        if is_ours:
            self.ksp.setType(kind)

    def _finished(
        self, given: RightHandSide, refinement: CheckedIteration, start: TestedIterate | None = None
    ) -> TestedIterate:
        """Iterate to the end, with another method if this one fails or is far too slow."""
        may_change = self._may_change and refinement.is_ours
        patience = self._patience() if may_change else None
        limit = self.ksp.getTolerances()[3]
        outcome = self._refined(refinement, start, min(patience or limit, limit))
        at_limit = outcome.out_of_iterations and outcome.iterations < (patience or np.inf)
        if outcome.converged or at_limit or not may_change:
            return outcome
        cause = f"{self.method.name} had not converged after {outcome.iterations} iterations"
        self._may_change = False
        has_other = patience is not None or self.method.name == "direct"
        if not (has_other and self._change_method(cause)):
            return self._refined(refinement, outcome, limit)
        second = self._refined(self.refinement(given), None, limit)
        history = outcome.history + second.history[1:]
        return replace(second, iterations=outcome.iterations + second.iterations, history=history)

    def _refined(
        self, refinement: CheckedIteration, start: TestedIterate | None, limit: int
    ) -> TestedIterate:
        outcome = refinement.solve(start, limit)
        if outcome.excess <= 1 or outcome.out_of_iterations or not self.use_factored_form():
            return outcome
        return refinement.resume(outcome, limit)

    def _patience(self) -> int | None:
        """Return the iterations after which a factorisation takes over, if one fits."""
        choice = self.choice
        if choice.patience and not shortage(self.context.comm, choice.factor_memory):
            return choice.patience
        return None

    def _change_method(self, cause: str) -> bool:
        """Go from an iteration to a factorisation, or back. Tell whether that has been possible."""
        is_direct = self.method.name == "direct"
        try:
            other = self._set_up_balancing() if is_direct else self._direct()
            self._install(self._bordered(other))
        except InputError:
            return False
        self._note_change(cause, self.method.name)
        return True

    def _note_change(self, cause: str, method: str) -> None:
        self._may_change, self.choice = False, replace(self.choice, method=method)
        self.warnings.append(
            f"{cause}, so method {method} has taken over; ask for it to save that time"
        )


def scaled_case(operator: Operator, constraints: Supported, given: RightHandSide) -> ScaledCase:
    """Return a right-hand side in the operator's units, less the motion that strains nothing."""
    forces = given.forces / operator.unit
    if not operator.floating:
        operator.subtract_resistance(constraints.null_motion(given.prescribed), forces)
    return ScaledCase(forces, given.prescribed.values, given.swelling)
