"""`afieti run`: solve one problem."""

from argparse import Namespace
from functools import partial
from typing import Any, cast

from mpi4py import MPI

from ..api.modes import Shapes
from ..api.solution import Solution, check_case
from ..api.solver import Solver
from ..base.errors import ConvergenceError, InputError
from ..geometry.model import outline_of
from ..parallel.comm import is_on_every_rank, together
from ..problem.cases import case_names
from ..problem.file import load_problem
from ..problem.problem import Problem, notes_on
from ..problem.tables.loads import Temperature
from ..results.pictures.fields import field_named
from ..results.pictures.picture import checked_view
from ..results.sample import quantities_of
from .arguments import overrides
from .console import Console
from .outputs import check_outputs, input_files, write_report, writing_files
from .progress import Show, follow, progress
from .summary import row, summary


def run(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Solve the problem on all ranks, print its summary and write the files that are asked for."""
    problem = read_on_every_rank(comm, options.problem, overrides(options))
    with together(comm):
        _check_wishes(problem, options)
    check_outputs(options, input_files(problem), comm)
    with Solver(problem, comm) as solver:
        console.warn(*solver.warnings)
        notes = [*solver.notes, *notes_on(problem, problem.analysis.kind)]
        console.say(row("problem", options.problem), *(row("note", note) for note in notes))
        try:
            with progress(console, options.petsc) as show:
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
    if show and (modal or problem.mesh.accuracy or len(case_names(problem)) > 1):
        solver.progress = show
    elif show:
        follow(solver.ksp, show)
    return modal() if modal else solver.solve()


def _check_wishes(problem: Problem, options: Namespace) -> None:
    """Refuse, before the solve, a table or a picture of something that the problem lacks."""
    if options.csv is not None and not problem.paths:
        raise InputError(
            f"--csv writes the values along paths, but {options.problem} has no [[path]]"
        )
    analysis, dimension = problem.analysis, problem.geometry.dimension
    heated = any(isinstance(load, Temperature) for load in problem.loads)
    known = [*quantities_of(dimension, analysis.kind != "heat", heated, bool(problem.heat))]
    cases = [*case_names(problem), *(each.name for each in problem.combinations)]
    if analysis.count:
        cases = [f"mode-{number + 1}" for number in range(analysis.count)]
    else:
        known.append("estimated_error")
    field_named(options.field, known, dimension)
    checked_view(options.view, dimension)
    check_case(options.case, cases)


def _write(
    solution: Solution | Shapes, options: Namespace, comm: MPI.Intracomm, console: Console
) -> None:
    """Write every output that can be written, so that one failure does not waste the solve."""
    failures = []
    shown = {name: getattr(options, name) for name in ("field", "view", "case")}
    for path, write in (
        (options.vtk, solution.write_vtk),
        (options.picture, partial(solution.write_picture, **shown)),
        (options.csv, lambda path: cast(Solution, solution).write_csv(path)),
        (options.report, lambda path: write_report(comm, solution.report(), path)),
    ):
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
