"""`Solver` and `solve`, the public front of the analyses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

from .base.errors import InputError
from .parallel.comm import is_on_every_rank
from .parallel.hosting import collect_garbage, communicator, lend, one_thread
from .problem.model import Problem, as_modes, mode_count
from .problem.tables import Load, Support
from .results.modes import Modes
from .results.solution import Solution

if TYPE_CHECKING:
    from petsc4py import PETSc

    from .analysis.session import Session


def solve(problem: Problem, comm: MPI.Comm | PETSc.Comm | None = None, **options: Any) -> Solution:
    """Set a problem up, solve it once, and free the set-up. The call is collective.

    Args:
        problem: The problem, which every rank describes whole.
        comm: An mpi4py or PETSc communicator; by default MPI.COMM_WORLD.
        **options: The other keywords of `Solver`.

    Returns:
        The solution, spread over the ranks.

    Raises:
        InputError: The problem or an option is at fault.
        ConvergenceError: The answer misses its tolerance.
    """
    if isinstance(problem, Problem) and problem.analysis.kind == "modes":
        raise InputError('the problem has kind = "modes"; call modes(problem) for it')
    with Solver(problem, comm, **options) as solver:
        return solver.solve()


def modes(
    problem: Problem,
    count: int | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
    **options: Any,
) -> Modes:
    """Find the lowest vibration modes of a part, and free the set-up. The call is collective.

    The loads and the supports' values do not count, and the part may be free.

    Args:
        problem: The problem, whose materials all have a density.
        count: The number of modes, rigid ones included; by default that of its `Analysis`, or 6.
        comm: An mpi4py or PETSc communicator; by default MPI.COMM_WORLD.
        **options: The other keywords of `Solver`.

    Returns:
        The frequencies and the shapes.

    Raises:
        InputError: The problem or an option is at fault, or slepc4py is not installed.
        ConvergenceError: A mode misses its tolerance.
    """
    modal = (
        as_modes(problem, mode_count(problem, count)) if isinstance(problem, Problem) else problem
    )
    with Solver(modal, comm, **options) as solver:
        return solver.modes()


class Solver:
    """A problem that is set up once, to be solved for many loads. Every call is collective.

    Close it, or use it in a `with` statement, to free its PETSc objects. If the problem's mesh has
    an `accuracy`, the first call refines it for the problem's own loads, and later calls keep it.

    Args:
        problem: The problem, which every rank describes whole.
        comm: An mpi4py or PETSc communicator; by default MPI.COMM_WORLD.
        prefix: The prefix of its PETSc options: with "solid_", it reads -solid_ksp_rtol.
        **settings: These override the problem's [solver] table.
            `method` is "auto", "afieti", "balancing" or "direct".
            `coarse` is the solver of the coarse problem: "auto", "direct" or "multigrid".
            `local` is the patch solver: "geometric", "parametric" or "exact".
            `dual` is AF-IETI's scaling: "weighted", "nonredundant" or "plain".
            `rtol` is the relative residual to reach, by default 1e-8.
            `max_iterations` is by default 5000.

    Raises:
        InputError: The problem, a setting or a PETSc option is at fault, or the mesh does not fit
            in memory. Like every error of a solver, it is raised on all ranks.
    """

    def __init__(
        self,
        problem: Problem,
        comm: MPI.Comm | PETSc.Comm | None = None,
        prefix: str | None = "",
        **settings: Any,
    ) -> None:
        private = communicator(comm)
        # These import PETSc, which must not start before the communicator is known.
        from .analysis.session import open_session
        from .parallel.petsc import Keeper

        self._session: Session | None = None
        self._keep: Keeper | None = Keeper(private)
        try:
            with one_thread():
                self._session = open_session(self._keep, problem, prefix or "", settings)
        except BaseException as error:
            self._leave(error)
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._leave(error)

    def __repr__(self) -> str:
        if self._session is None:
            return "<Solver, closed>"
        static = self._session.static
        summary = static.mesh.summary
        return (
            f"<Solver: {static.solver.method.name}, {summary.pieces} patches of degree "
            f"{static.mesh.degree}, {summary.dofs:,} dofs, {static.space.comm.size} ranks>"
        )

    def close(self) -> None:
        """Free the set-up and its PETSc objects. Solutions stay usable."""
        keep, self._keep, self._session = self._keep, None, None
        if keep is not None:
            keep.close()
            collect_garbage(keep.comm)

    def solve(
        self,
        loads: Sequence[Load] | PETSc.Vec | None = None,
        supports: Sequence[Support] | None = None,
        guess: Solution | None = None,
    ) -> Solution:
        """Solve, reusing the set-up. The arguments last for this call only.

        If the problem's own loads have cases, all are solved. The solution is then that of the
        first, and its report and files hold them all.

        Args:
            loads: Loads in place of the problem's; or a Vec of nodal forces, in the layout of
                `control_points`.
            supports: Supports in place of the problem's. They must constrain the same nodes and
                directions, so only their values may differ.
            guess: An earlier solution on the same mesh, from which the iteration starts.

        Returns:
            The solution, spread over the ranks.

        Raises:
            InputError: An argument is at fault, or the solver is closed.
            ConvergenceError: The answer misses its tolerance.
        """
        with self._working() as session:
            return session.solve(loads, supports, guess)

    def solve_cases(self) -> dict[str, Solution]:
        """Solve each of the problem's load cases, on the one set-up.

        Returns:
            The solution of each case, and then of each combination, by its name.

        Raises:
            InputError: No load has a case, a load is at fault, or the solver is closed.
            ConvergenceError: An answer misses its tolerance.
        """
        with self._working() as session:
            return session.solve_cases()

    def modes(self, count: int | None = None) -> Modes:
        """Find the lowest vibration modes under the problem's supports, reusing the set-up.

        Args:
            count: The number of modes, rigid ones included; by default that of the problem's
                `Analysis`, or 6.

        Returns:
            The frequencies and the shapes.

        Raises:
            InputError: A material has no density, the mesh has fewer modes, slepc4py is not
                installed, or the solver is closed.
            ConvergenceError: A mode misses its tolerance.
        """
        with self._working() as session:
            return session.modes(count)

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver, with its shell Mat and Python PC, as a reference of your own."""
        return lend(self._open().static.solver.ksp)

    def right_hand_side(
        self,
        loads: Sequence[Load] | PETSc.Vec | None = None,
        supports: Sequence[Support] | None = None,
    ) -> PETSc.Vec:
        """Form the right-hand side, for a KSP of your own on the operator of `ksp`.

        Args:
            loads: As in `solve`.
            supports: As in `solve`.

        Returns:
            A new Vec, scaled to norm 1 in the preconditioner's norm.

        Raises:
            InputError: An argument is at fault, or the solver is closed.
        """
        with self._working() as session:
            return session.right_hand_side(loads, supports)

    def recover(self, x: PETSc.Vec) -> Solution:
        """Check your answer to the latest `right_hand_side`, and turn it into a solution.

        If its residual is at most 1000·rtol, `ksp` iterates on until it meets rtol.

        Args:
            x: The answer, in the layout of the right-hand side.

        Returns:
            The solution, spread over the ranks.

        Raises:
            InputError: x has another layout or is not finite, or the solver is closed.
            ConvergenceError: The answer misses its tolerance.
        """
        with self._working() as session:
            return session.recover(x)

    @property
    def control_points(self) -> PETSc.Vec:
        """The control point of each glued node, as a Vec with block size d."""
        return lend(self._open().host.control_points)

    @property
    def stiffness(self) -> PETSc.Mat:
        """The stiffness on the glued dofs, as a shell Mat in your units.

        It is the identity on the directions that the supports constrain.
        """
        return lend(self._open().host.stiffness)

    @property
    def preconditioner(self) -> PETSc.PC:
        """A symmetric positive definite PC for `stiffness`.

        It is the factor if the method is direct, and otherwise the balancing preconditioner.
        """
        return lend(self._open().host.preconditioner)

    @property
    def mass(self) -> PETSc.Mat:
        """The consistent mass, as a shell Mat in the layout of `stiffness`.

        It is zero on the directions that the supports constrain. Every material needs a density.
        """
        with self._working() as session:
            session.require_mass("solver.mass")
            return lend(session.host.mass)

    def shifted(self, sigma: float) -> tuple[PETSc.Mat, PETSc.PC]:
        """Return K + σM and a preconditioner for it, as implicit time stepping needs them.

        They reuse most of the set-up. A pair that you have dropped is freed by the next call.

        Args:
            sigma: The factor σ of the mass, which is not negative.

        Returns:
            A shell Mat that is `stiffness` + σ·`mass`, and a symmetric positive definite PC.

        Raises:
            InputError: σ is negative, a material has no density, or the solver is closed.
        """
        with self._working() as session:
            return session.shifted(sigma)

    def assembled(self) -> PETSc.Mat:
        """Assemble `stiffness`, at the first call.

        Returns:
            An AIJ Mat, with its block size and its near-null space.

        Raises:
            InputError: The solver is closed.
        """
        with self._working() as session:
            return lend(session.host.assembled)

    def _open(self, final: bool = True) -> Session:
        """Return the session, by default that of the `final` mesh, which may first be found."""
        session = self._session
        if session is None:
            raise InputError("this Solver has been closed")
        if final and session.problem.mesh.accuracy and session.answers is None:
            from .analysis.adaptive import refined

            self._session = None  # it stays closed if the refinement fails
            with one_thread():
                session = self._session = refined(session)
        return session

    def _leave(self, error: BaseException | None) -> None:
        """Close, unless this rank may be alone with its error and would wait for the others."""
        if error is None or is_on_every_rank(error) or (self._keep and self._keep.comm.size == 1):
            self.close()

    @contextmanager
    def _working(self) -> Iterator[Session]:
        """Start a call. An error that our operators met in a host's KSP is raised here."""
        session = self._open()
        context = session.static.solver.context
        context.guard.raise_together(context.comm)
        collect_garbage(context.comm)
        with one_thread():
            yield session


def notes_of(solver: Solver) -> list[str]:
    """Return what the set-up has decided for the user, such as the method and why."""
    session = solver._open(final=False)
    return [
        session.static.solver.choice.note,
        *session.static.mesh.summary.notes,
        *session.sites.notes,
    ]


def watch(solver: Solver, callback: Callable[[str, float], None]) -> None:
    """Have a long analysis tell what it is doing, and the share of it that is done."""
    solver._open(final=False).watch = callback


def warnings_of(solver: Solver) -> list[str]:
    """Return the warnings that are known before the solve."""
    return solver._open(final=False).warnings
