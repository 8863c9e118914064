"""The PETSc objects on the glued dofs that a host couples its own physics to, in its units."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

from ..base.errors import InputError
from ..discrete.part import Part
from ..discrete.system import LoadCase
from ..operators.algebra import Operator
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..parallel.hosting import check_vector, lend, one_thread
from ..parallel.memory import shortage
from ..parallel.petsc import Keeper, new_vector
from ..parallel.shells import (
    Shell,
    ShellWithDiagonal,
    krylov_solver,
    shell_matrix,
    shell_preconditioner,
)
from ..results.frame import Frame
from ..solvers.assembly import assembled_stiffness
from ..solvers.bulk import BulkTerm
from ..solvers.iteration import CheckedIteration
from ..solvers.linear import RightHandSide
from ..solvers.primal import supported_inverse
from .static import Loads, Supports, frame_of, single_case

# The preconditioner of a free body sees a mass of at least this share of the stiffness's diagonal,
# which is far above round-off and, but for very thin parts, below the lowest elastic mode.
_LEAST_SHIFT = 1e-10
# A host's KSP stops in its own norm. An answer whose residual is within this factor of rtol, and
# below the second number, is finished rather than refused.
_NEARLY, _HOPELESS = 1000.0, 0.1
# An inner iteration that stands for a factor reduces the residual by this much.
_EXACT = 1e-13
# The bytes per entry of a matrix while it is glued.
_BYTES_PER_ENTRY = 60


@dataclass(frozen=True, eq=False)
class _HostedSolve:
    """A load case that the host solves with a KSP of its own."""

    case: LoadCase
    given: RightHandSide
    refinement: CheckedIteration


class HostObjects:
    """Makes each object on first use. Every method and property is collective."""

    def __init__(self, part: Part) -> None:
        self._part, self._keep = part, part.keep
        self._system, self._solver = part.system, part.solver
        self._latest: _HostedSolve | None = None  # that of the latest `right_hand_side`
        # Each pair from `shifted`, with its owner and the references that we hold ourselves.
        self._lent: list[tuple[Keeper, PETSc.Mat, PETSc.PC, int]] = []
        self._keep.callback(self._free_shifted, everything=True)

    @cached_property
    def control_points(self) -> PETSc.Vec:
        space, points = self._system.space, self._system.constraints.copies.points
        return self._keep(new_vector(space.comm, points, space.dimension))

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        return self._matrix(self._keep, self._system.operator, "glued stiffness, matrix-free")

    @cached_property
    def mass(self) -> PETSc.Mat:
        glued, mass = self._solver.set_up_glued(), self._system.set_up_mass()
        diagonal = cache(partial(glued.diagonal, mass, None, held=0.0))
        action = glued.supported(partial(glued.product, mass), mass.unit, held=0.0)
        shell = ShellWithDiagonal(action, "glued mass, matrix-free", diagonal)
        return shell_matrix(self._keep, shell, glued.size, glued.block)

    @cached_property
    def assembled(self) -> PETSc.Mat:
        with one_thread():
            system = self._system
            if bulk := self._finite_bulk():
                short = shortage(self._keep.comm, _BYTES_PER_ENTRY * bulk.entries())
                with together(self._keep.comm):
                    if short:
                        raise InputError(
                            "assembled: without its pressure, a nearly incompressible patch has a "
                            f"dense matrix, which needs {short}, or solver.stiffness"
                        )
            return assembled_stiffness(self._keep, system.constraints, system.operator, bulk=bulk)

    @cached_property
    def preconditioner(self) -> PETSc.PC:
        with one_thread(), self._solver.context.clock.stage("setup"):
            return self._preconditioner(self._keep, self.stiffness, 0.0)

    def right_hand_side(self, loads: Loads, supports: Supports) -> PETSc.Vec:
        """Return the right-hand side of the method's system, as a new Vec."""
        refinement = self._begin(loads, supports).refinement
        forces = self._solver.method.matrix.createVecLeft()
        forces.array_w[:] = refinement.forces
        return forces

    def recover(self, x: PETSc.Vec) -> Frame:
        """Test the host's answer to the latest `right_hand_side`, and return its frame."""
        clock, solver, latest = Clock(), self._solver, self._latest
        with clock.stage("solve"):
            if latest is None or latest.refinement.method is not solver.method:
                latest = self._begin(None, None)
            refinement, comm = latest.refinement, self._part.comm
            values = check_vector(comm, "x", x, len(refinement.forces), "right_hand_side()")
            own = solver.ksp.getSolution()
            taken = solver.ksp.getIterationNumber() if own == x else 0
            own.destroy()
            outcome = refinement.evaluate(values)
            nearly = outcome.residual <= min(_NEARLY * outcome.rtol, _HOPELESS)
            if nearly and not outcome.converged:
                outcome = refinement.solve(outcome)
        outcome = replace(outcome, iterations=outcome.iterations + taken)
        return frame_of(self._part, latest.case, solver.answer(latest.given, outcome), clock)

    def _begin(self, loads: Loads, supports: Supports) -> _HostedSolve:
        case = single_case(self._part, loads, supports)
        given = self._system.right_hand_side(case)
        self._latest = _HostedSolve(case, given, self._solver.refinement(given))
        return self._latest

    def shifted(self, sigma: float) -> tuple[PETSc.Mat, PETSc.PC]:
        """Return new references to K + σM and to its PC. Pairs that the host has dropped go."""
        self._free_shifted()
        keep = Keeper(self._keep.comm)
        with ExitStack() as on_error:
            on_error.push(keep)
            operator = self._system.operator + sigma * self._system.set_up_mass()
            matrix = self._matrix(keep, operator, f"glued K + {sigma:g} M, matrix-free")
            preconditioner = self._preconditioner(keep, matrix, sigma, operator)
            on_error.pop_all()
        ours = matrix.getRefCount() + preconditioner.getRefCount()
        self._lent.append((keep, matrix, preconditioner, ours))
        return lend(matrix), lend(preconditioner)

    def _free_shifted(self, everything: bool = False) -> None:
        lent, self._lent = self._lent, []
        used = [mat.getRefCount() + pc.getRefCount() > ours for _, mat, pc, ours in lent]
        kept = [False] * len(lent) if everything else total(self._keep.comm, used, MPI.MAX)
        for pair, keep_it in zip(lent, kept, strict=True):
            if keep_it:
                self._lent.append(pair)
            else:
                pair[0].close()

    def _finite_bulk(self) -> BulkTerm | None:
        """Return the stiffness of any pressure, or raise an InputError if it is infinite."""
        if (bulk := self._system.set_up_bulk()) is None:
            return None
        with together(self._keep.comm):
            if bulk.lacking:
                raise InputError(
                    "an incompressible material has no finite stiffness on the displacement alone; "
                    "give it shear and a bulk of at most 1e8 times that, or work on the mixed "
                    "system with solver.ksp, right_hand_side and recover"
                )
        return bulk

    def _matrix(self, keep: Keeper, operator: Operator, description: str) -> PETSc.Mat:
        """Return the shell of an operator, with the stiffness of any pressure."""
        bulk, glued = self._finite_bulk(), self._solver.set_up_glued()
        wide = Operator.of(bulk) if bulk else None
        whole = operator + wide if wide else operator
        action = glued.supported(partial(glued.product, whole), whole.unit)
        shell = ShellWithDiagonal(
            action, description, cache(lambda: glued.diagonal(operator, wide))
        )
        return shell_matrix(keep, shell, glued.size, glued.block)

    def _preconditioner(
        self, keep: Keeper, matrix: PETSc.Mat, sigma: float, operator: Operator | None = None
    ) -> PETSc.PC:
        system, solver, is_regular = self._system, self._solver, True
        if system.free_modes and sigma < (least := self._least_shift()):
            sigma, operator = least, system.operator + least * system.set_up_mass()
            is_regular = False
        if sigma and operator:
            inverse = solver.set_up_inverse(keep, operator)
        else:
            inverse = solver.set_up_primal().inverse
        shell = supported_inverse(solver.set_up_glued(), inverse, system.operator.unit)
        preconditioner = shell_preconditioner(keep, shell, matrix)
        if not (system.pressure and inverse.name == "direct" and is_regular):
            return preconditioner
        # The factor may be that of the laws' mild parts, and a host may count on an exact inverse.
        prefix, limit = f"{solver.context.prefix}inverse_", solver.settings.max_iterations
        inner = krylov_solver(keep, "cg", preconditioner, prefix, _EXACT, limit)
        shell = Shell(inner.solve, "conjugate gradients on the factor:", lambda: inner)
        return shell_preconditioner(keep, shell, matrix)

    def _least_shift(self) -> float:
        sums = [
            each.diagonal().sum() for each in (self._system.operator, self._system.set_up_mass())
        ]
        stiffness, mass = total(self._keep.comm, sums)
        return float(_LEAST_SHIFT * stiffness / mass)
