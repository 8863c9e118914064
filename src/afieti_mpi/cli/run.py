"""`afieti run`: solve one problem."""

import math
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

from ..api.modes import Shapes
from ..api.solution import Solution
from ..api.solver import Solver
from ..base.checks import labelled
from ..base.errors import ConvergenceError, InputError
from ..geometry.model import outline_of
from ..parallel.comm import is_on_every_rank, together
from ..problem.cases import acts_in
from ..problem.file import load_problem
from ..problem.problem import Problem, notes_on, resolved_with
from ..problem.tables.loads import Temperature
from ..results.output.contents import array_names, picked
from ..results.pictures.picture import check_case, checked_view, field_named
from ..results.sample import quantities_of
from .arguments import overrides
from .console import Console
from .outputs import check_outputs, input_files, write_report, writing_files
from .summary import row, summary

if TYPE_CHECKING:
    from petsc4py import PETSc

Show = Callable[[str, float], None]  # draws a bar, from a text and the share of the work done


def run(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Solve the problem on all ranks, print its summary and write the files that are asked for."""
    problem = read_on_every_rank(comm, options.problem, overrides(options))
    with together(comm):
        _check_wishes(problem, options)
    check_outputs(options, input_files(problem), comm)
    with Solver(resolved_with(problem, has_coefficients=False), comm) as solver:
        console.warn(*solver.warnings)
        notes = [*solver.notes, *notes_on(problem, problem.analysis.kind)]
        console.say(row("problem", options.problem), *(row("note", note) for note in notes))
        try:
            with _progress(console, options.petsc) as show:
                solution = analyse(solver, problem, show)
        except ConvergenceError as error:
            console.warn(*error.report["warnings"])
            console.say(*summary(error.report))
            write_report(comm, error.report, options.report)
            raise
    report = solution.report()
    console.warn(*report.get("warnings", []))
    console.say(*summary(report))
    _write(solution, options, comm, console)


def read_on_every_rank(
    comm: MPI.Intracomm, name: str, overrides: dict[str, dict[str, Any]]
) -> Problem:
    """Read a problem on all ranks, of which only the first reads its geometry."""
    outline = None
    with together(comm):
        if comm.rank == 0:
            problem = load_problem(name, overrides)
            outline = outline_of(problem.geometry) if comm.size > 1 else None
    outline = comm.bcast(outline)
    with together(comm):
        if comm.rank:
            problem = load_problem(name, overrides, outline)
    return problem


def analyse(solver: Solver, problem: Problem, show: Show | None = None) -> Solution | Shapes:
    """Run the problem's analysis. The bar follows its steps, or the iteration if it has but one."""
    modal = {"modes": solver.modes, "buckling": solver.buckling}.get(problem.analysis.kind)
    if show and (modal or problem.resolved.accuracy or len(problem.resolved.case_names) > 1):
        solver.progress = show
    elif show:
        _follow(solver.ksp, show)
    return modal() if modal else solver.solve()


@contextmanager
def _progress(console: Console, words: list[str]) -> Iterator[Show | None]:
    """Give the function that draws the bar, or None if nobody watches or a PETSc monitor prints."""
    watched = console.speaks and sys.stderr is not None and sys.stderr.isatty()
    if not watched or any("monitor" in word for word in words):
        yield None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:30}| {elapsed} {desc}"
    columns, rows = shutil.get_terminal_size()  # tqdm draws nothing where a terminal claims 0 rows
    with tqdm(
        total=1.0, leave=False, ncols=columns - 1, nrows=rows, miniters=0, bar_format=layout
    ) as bar:

        def show(text: str, share: float) -> None:
            bar.set_description_str(text, False)
            bar.n = min(max(share, 0.0), 1.0)
            bar.update(0)

        yield show


def _follow(ksp: "PETSc.KSP", show: Show) -> None:
    """Show the share of the tolerance's digits that each of a KSP's solves has reached."""
    digits = -math.log10(min(max(ksp.rtol, 1e-16), 0.1))
    first = least = 0.0

    def monitor(_: "PETSc.KSP", iteration: int, norm: float) -> None:
        nonlocal first, least
        if not 0 < norm < math.inf:
            return
        if not iteration or not first:
            first = least = norm
        least = min(least, norm)
        text = f"iteration {iteration}, residual {norm / first:.1e}"
        show(text, math.log10(first / least) / digits)

    ksp.setMonitor(monitor)


def _check_wishes(problem: Problem, options: Namespace) -> None:
    """Refuse, before the solve, an output of something that the problem lacks."""
    if options.csv is not None and not problem.paths:
        raise InputError(
            f"--csv writes the values along paths, but {options.problem} has no [[path]] that its "
            "analysis uses"
        )
    dimension, count = problem.geometry.dimension, problem.analysis.count
    cases = [*problem.resolved.case_names, *(each.name for each in problem.combinations)]
    if count:
        cases = [f"mode-{number + 1}" for number in range(count)]
    check_case(options.case, cases)
    first = next(iter(cases), None)
    field_named(options.field, _foreseen(problem, options.case or first), dimension)
    checked_view(options.view, dimension)
    arrays = array_names(_foreseen(problem, first))
    for case in cases:
        arrays |= {case: "displacement"} if count else array_names(_foreseen(problem, case), case)
    with labelled("--vtk-fields"):
        picked(arrays, options.vtk_fields)


def _foreseen(problem: Problem, case: str | None) -> list[str]:
    """Return the quantities that a load case, a combination or a mode will have."""
    analysis, dimension = problem.analysis, problem.geometry.dimension
    if analysis.count:
        return [*quantities_of(dimension, solid=True, heated=False, conducted=False)]
    terms = next((list(c.factors) for c in problem.combinations if c.name == case), [case])
    given = [load for load in problem.loads if isinstance(load, Temperature)]
    heated = any(acts_in(load, term) for load in given for term in terms)
    known = quantities_of(dimension, analysis.kind != "heat", heated, bool(problem.heat))
    return [*known, "estimated_error"]


def _write(
    solution: Solution | Shapes, options: Namespace, comm: MPI.Intracomm, console: Console
) -> None:
    """Write every output that can be written, so that one failure does not waste the solve.

    The cheapest come first, so that they are there if the job is killed.
    """
    failures = []
    shown = {name: getattr(options, name) for name in ("field", "view", "case")}
    kept = {name: getattr(options, f"vtk_{name}") for name in ("fields", "surface", "samples")}
    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (options.report, lambda path: write_report(comm, solution.report(), path)),
        (options.csv, lambda path: cast(Solution, solution).write_csv(path)),
        (options.vtk, partial(solution.write_vtk, **kept)),
        (options.picture, partial(solution.write_picture, **shown)),
    ]
    for path, write in writers:
        if path is None:
            continue
        try:
            with writing_files(comm):
                write(path)
        except InputError as error:
            if not is_on_every_rank(error):
                raise
            failures.append(error)
        else:
            console.say(row("wrote", path))
    if failures:
        raise failures[0]
