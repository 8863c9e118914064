"""`Solver` and `solve`, the public front of the analyses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI

from ..base import checks
from ..base.errors import InputError
from ..parallel.comm import is_on_every_rank, together
from ..parallel.hosting import collect_garbage, communicator, lend, one_thread
from ..problem.materials import require_mass
from ..problem.problem import Problem, as_buckling, as_modes, check_buckling, mode_count
from ..problem.settings import settings_of
from ..problem.tables.keys import entries
from ..problem.tables.loads import Load
from ..problem.tables.supports import Support
from .modes import Buckling, Modes
from .solution import Solution, torn_guess

if TYPE_CHECKING:
    from petsc4py import PETSc

    from ..analysis.hosted import HostObjects
    from ..analysis.session import Session
    from ..base.arrays import Array
    from ..discrete.part import Part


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
    if isinstance(problem, Problem) and (kind := problem.analysis.kind) in ("modes", "buckling"):
        raise InputError(f'the problem has kind = "{kind}"; call {kind}(problem) for it')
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
    if isinstance(problem, Problem):
        problem = as_modes(problem, mode_count(problem, count))
    with Solver(problem, comm, **options) as solver:
        return solver.modes()


def buckling(
    problem: Problem,
    count: int | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
    **options: Any,
) -> Buckling:
    """Find the factors of the loads at which a part buckles, and free the set-up. Collective.

    Args:
        problem: A supported part with one set of loads.
        count: The number of factors; by default that of its `Analysis`, or 6.
        comm: An mpi4py or PETSc communicator; by default MPI.COMM_WORLD.
        **options: The other keywords of `Solver`.

    Returns:
        The factors that are smallest in size, and the shapes.

    Raises:
        InputError: The problem or an option is at fault, or slepc4py is not installed.
        ConvergenceError: The static answer or a mode misses its tolerance.
    """
    if isinstance(problem, Problem):
        problem = as_buckling(problem, mode_count(problem, count))
    with Solver(problem, comm, **options) as solver:
        return solver.buckling()


class Solver:
    """A problem that is set up once, to be solved for many loads. Every call is collective.

    Close it, or use it in a `with` statement, to free its PETSc objects.

    If the problem has an `accuracy`, or no mesh, the first solve refines the mesh for the problem's
    loads and for its own. Later solves keep that mesh; without an `accuracy`, only as long as their
    error is below 5%. Modes and buckling refine it further. It stays for good once you have taken a
    PETSc object.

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
        from ..analysis.session import Session
        from ..discrete.part import set_up
        from ..parallel.petsc import Keeper

        # The command line's bar: it is told what a long analysis is doing, and the share done.
        self.progress: Callable[[str, float], None] = lambda *_: None
        self._keep: Keeper | None = Keeper(private)
        self._session: Session | None = None
        self._host: HostObjects | None = None
        try:
            with together(private):
                if not isinstance(problem, Problem):
                    raise InputError("the problem must be a Problem; read a file with read_problem")
                prefix = prefix or ""
                if prefix and not (isinstance(prefix, str) and prefix.isidentifier()):
                    raise InputError(f"prefix = {prefix!r} must be a word, such as 'solid_'")
                checked = settings_of(problem.solver, **settings)
            with one_thread():
                part = set_up(self._keep, problem, checked, prefix)
            self._session = Session(self._keep, part)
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
        part, mesh = self._session.part, self._session.part.system.mesh
        return (
            f"<Solver: {part.solver.method.name}, {mesh.summary.pieces} patches of degree "
            f"{mesh.degree}, {mesh.summary.dofs:,} dofs, {part.comm.size} ranks>"
        )

    @property
    def notes(self) -> list[str]:
        """What the set-up has decided, such as the method and why. Its use is not collective."""
        part = self._open().part
        return [part.solver.choice.note, *part.system.mesh.summary.notes, *part.sites.notes]

    @property
    def warnings(self) -> list[str]:
        """The warnings that are known before a solve. Its use is not collective."""
        part = self._open().part
        return [*part.warnings, *part.cases.warnings]

    def close(self) -> None:
        """Free the set-up and its PETSc objects. Solutions stay usable."""
        keep = self._keep
        self._keep = self._session = self._host = None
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

        def guesses(part: Part) -> list[Array]:
            cuts = part.system.constraints.copies.cuts
            return [] if guess is None else [torn_guess(guess, cuts)]

        with self._working() as session:
            cases = session.static(_listed(loads), _listed(supports), guesses)
        first, *_ = cases.values()
        return Solution(first, session.part.sites, None if "" in cases else cases)

    def solve_cases(self) -> dict[str, Solution]:
        """Solve each of the problem's load cases, on the one set-up.

        Returns:
            The solution of each case, and then of each combination, by its name.

        Raises:
            InputError: No load has a case, a load is at fault, or the solver is closed.
            ConvergenceError: An answer misses its tolerance.
        """
        with self._working() as session:
            with together(session.part.comm):
                if not session.part.problem.resolved.case_names:
                    raise InputError('no load has a case; add case = "...", or call solve')
            cases = session.static(None, None, lambda _: [])
        return {name: Solution(frame, session.part.sites) for name, frame in cases.items()}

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
        from ..solvers.eigen import slepc

        with self._working() as session:
            with together(session.part.comm):
                count = mode_count(session.part.problem, count)
                slepc()
            _require_mass(session.part, "a vibration mode")
            return Modes(session.shapes("modes", count), session.part.sites)

    def buckling(self, count: int | None = None) -> Buckling:
        """Find the factors of the problem's loads at which it buckles, reusing the set-up.

        Args:
            count: The number of factors; by default that of the problem's `Analysis`, or 6.

        Returns:
            The factors that are smallest in size, and the shapes.

        Raises:
            InputError: The problem has load cases, is free or has no stress, slepc4py is not
                installed, or the solver is closed.
            ConvergenceError: The static answer or a mode misses its tolerance.
        """
        from ..solvers.eigen import slepc

        with self._working() as session:
            with together(session.part.comm):
                count = mode_count(session.part.problem, count)
                check_buckling(session.part.problem)
                slepc()
            return Buckling(session.shapes("buckling", count), session.part.sites)

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver, with its shell Mat and Python PC, as a reference of your own."""
        session = self._open()
        if session.may_refine:  # otherwise an error of the iteration is kept for `recover`
            with self._working():
                session.fix_mesh()
        return lend(session.part.solver.ksp)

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
        with self._working():
            return self._hosted().right_hand_side(_listed(loads), _listed(supports))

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
            return Solution(self._hosted().recover(x), session.part.sites)

    @property
    def control_points(self) -> PETSc.Vec:
        """The control point of each glued node, as a Vec with block size d."""
        return lend(self._hosted().control_points)

    @property
    def stiffness(self) -> PETSc.Mat:
        """The stiffness on the glued dofs, as a shell Mat in your units.

        It is the identity on the directions that the supports constrain.
        """
        return lend(self._hosted().stiffness)

    @property
    def preconditioner(self) -> PETSc.PC:
        """A symmetric positive definite PC for `stiffness`.

        It is the factor if the method is direct, and otherwise the balancing preconditioner.
        """
        return lend(self._hosted().preconditioner)

    @property
    def mass(self) -> PETSc.Mat:
        """The consistent mass, as a shell Mat in the layout of `stiffness`.

        It is zero on the directions that the supports constrain. Every material needs a density.
        """
        _require_mass(self._open().part, "solver.mass")
        with self._working():
            return lend(self._hosted().mass)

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
        _require_mass(self._open().part, "solver.shifted")
        with self._working() as session:
            with together(session.part.comm):
                if (sigma := checks.number("sigma", sigma)) < 0:
                    raise InputError(f"sigma = {sigma:g} must not be negative")
            return self._hosted().shifted(sigma)

    def assembled(self) -> PETSc.Mat:
        """Assemble `stiffness`, at the first call.

        Returns:
            An AIJ Mat, with its block size and its near-null space.

        Raises:
            InputError: The solver is closed.
        """
        with self._working():
            return lend(self._hosted().assembled)

    def _open(self) -> Session:
        if self._session is None:
            raise InputError("this Solver has been closed")
        return self._session

    def _hosted(self) -> HostObjects:
        from ..analysis.hosted import HostObjects

        if self._host is None:
            with self._working() as session:
                session.fix_mesh()
            self._host = HostObjects(session.part)
        return self._host

    def _leave(self, error: BaseException | None) -> None:
        """Close, unless this rank may be alone with its error and would wait for the others."""
        if error is None or is_on_every_rank(error) or (self._keep and self._keep.comm.size == 1):
            self.close()

    @contextmanager
    def _working(self) -> Iterator[Session]:
        """Start a call. An error that our operators met in a host's KSP is raised here."""
        session = self._open()
        session.part.solver.context.guard.raise_together(session.part.comm)
        collect_garbage(session.part.comm)
        session.watch = self.progress
        with one_thread():
            yield session


def _listed(tables: Any) -> Any:
    """Return a caller's tables as a tuple, since an iterator can be read only once."""
    return entries(tables) if hasattr(tables, "__next__") else tables


def _require_mass(part: Part, purpose: str) -> None:
    """Refuse something that needs a mass, unless the problem is a solid that has one."""
    with together(part.comm):
        if part.field.is_conduction:
            raise InputError(f'{purpose} needs a solid, and the analysis has kind = "heat"')
        require_mass(part.problem, purpose)
