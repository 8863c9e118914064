"""`afieti scale`: time a problem on more and more of the ranks, or on finer and finer meshes."""

import gc
import time
from argparse import Namespace

import numpy as np
from mpi4py import MPI

from ..api.solver import Solver
from ..base.errors import ConvergenceError, InputError
from ..base.threads import cores_of
from ..parallel.clock import EventTimes, start_logging
from ..parallel.comm import is_on_every_rank, raise_together, together, total
from ..problem import gallery
from ..problem.problem import Problem, resolved_with, with_mesh
from ..problem.settings import Settings
from ..results.report import FORMAT, reset_peak_memory
from . import study, study_outputs
from .arguments import overrides
from .console import Console
from .convergence import with_rates
from .outputs import check_outputs, input_files
from .points import StudyPoint, Tables, schedule
from .run import analyse, read_on_every_rank
from .study import Report

_NAP = 0.05  # seconds between an idle rank's looks at the others


def scale(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Run each point of a study, and save the report after each."""
    with together(comm):
        counts = _rank_counts(options, comm.size)
    problem = read_on_every_rank(comm, options.problem, overrides(options))
    check_outputs(options, input_files(problem), comm)
    with together(comm):
        planned = schedule(problem, options, counts) if comm.rank == 0 else None
    points, entries, warnings = comm.bcast(planned)

    warnings += _crowding(comm, counts)
    if not comm.allreduce(reset_peak_memory(), MPI.LAND):
        warnings.append(
            "this system cannot reset peak memory, so each point's includes the earlier"
        )
    console.warn(*warnings)
    start_logging()
    _warm_up(comm, problem, counts[-1])

    report: Report = {"format": FORMAT, "kind": options.kind, "problem": options.problem}
    report["method"] = (problem.solver or {}).get("method", Settings.method)
    report |= {**entries, "warnings": warnings, "runs": []}
    console.say(study.title(report))
    try:
        for point in points:
            run, failure = _point(comm, options.problem, point, console)
            _add(report, run, point, console)
            study_outputs.save(comm, report, options)
            raise_together(comm, failure)
    except ConvergenceError:
        study_outputs.plot(comm, report, options.picture)
        raise
    study_outputs.plot(comm, report, options.picture)
    is_static = options.kind == "convergence" and not problem.analysis.count
    if is_static and any(run["method"] == "direct" != report["method"] for run in report["runs"]):
        console.say("A direct solve has no condition number; give --method afieti or balancing.")


def _rank_counts(options: Namespace, size: int) -> list[int]:
    """Return the numbers of ranks that the study runs on, rising."""
    if options.kind == "convergence":
        return [size]
    counts = sorted(set(options.ranks or study.doublings(size)))
    if counts[-1] > size:
        raise InputError(
            f"--ranks asks for {counts[-1]} ranks, and this job has {size}; "
            f"start it with mpiexec -n {counts[-1]}"
        )
    return counts


def _add(report: Report, run: Report, point: StudyPoint, console: Console) -> None:
    """Add a run to the report, measured against the earlier ones, and print its line."""
    runs = report["runs"]
    if report["kind"] == "convergence":
        report["runs"] = [*runs, with_rates(run, runs[-1]) if point.halves else run]
    else:
        report["runs"] = study.with_efficiencies([*runs, run])
    if point.is_final:
        console.warn(*run.get("warnings", []))
    lines = study_outputs.table(report)
    console.say(*(lines[-1:] if runs else lines))


def _point(
    world: MPI.Intracomm, name: str, point: StudyPoint, console: Console, prefix: str = ""
) -> tuple[Report, ConvergenceError | None]:
    """Solve on the point's ranks while the others sleep, collectively over `world`.

    The result is the report, on every rank, and the error on the ranks that failed to converge.
    """
    comm = world.Split(0 if world.rank < point.ranks else MPI.UNDEFINED)
    report, failure, error = None, None, None
    if comm != MPI.COMM_NULL:
        try:
            report = _timed(MPI.Intracomm(comm), name, point, console, prefix)
        except ConvergenceError as caught:
            report, failure = caught.report, caught
        except Exception as caught:
            if point.ranks > 1 and not is_on_every_rank(caught):
                raise
            error = caught
        comm.Free()
    done = world.Ibarrier()
    while not done.Test():
        time.sleep(_NAP)  # a blocking call would spin, on a core that may share a cache or a clock
    raise_together(world, error)
    return world.bcast(report), failure


def _timed(
    comm: MPI.Intracomm, name: str, point: StudyPoint, console: Console, prefix: str
) -> Report:
    """Read and solve the problem on `comm`, and return the report with its memory and profile."""
    gc.collect()  # what earlier points have left must not count
    reset_peak_memory()
    profile = EventTimes()
    comm.Barrier()
    problem = read_on_every_rank(comm, name, point.tables)
    if point.mesh is not None:
        with together(comm):
            problem = with_mesh(problem, point.mesh)
    with Solver(resolved_with(problem, has_coefficients=False), comm, prefix) as solver:
        if point.is_final:
            console.warn(*solver.warnings)
        solution = analyse(solver, problem)
    spent, report = profile.seconds(), solution.report()
    means = total(comm, list(spent.values())) / comm.size
    return report | {"solve_seconds": dict(zip(spent, means.tolist(), strict=True))}


def _warm_up(comm: MPI.Intracomm, problem: Problem, ranks: int) -> None:
    """Solve a small problem, so that no point pays for first calls and MPI's connections."""
    box = list(study.compact_box(2 * ranks, 3))
    tables: Tables = {
        "geometry": {"patches": box, "size": box},
        "mesh": {"degree": 2, "subdivisions": 2},
        "solver": {**(problem.solver or {}), "max_iterations": 5},
    }
    name = "thick-plate" if problem.analysis.count else "cube"
    _point(
        comm,
        str(gallery.files(name)[0]),
        StudyPoint(ranks, tables),
        Console(speaks=False),
        "warmup_",
    )


def _crowding(comm: MPI.Intracomm, counts: list[int]) -> list[str]:
    """Return a warning, on all ranks, if some points have more ranks than cores on a node."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather((comm.rank, cores_of()))
    node.Free()
    crowded = np.zeros(len(counts), dtype=np.int32)
    for position, count in enumerate(counts):
        busy = [cores for rank, cores in neighbours if rank < count]
        crowded[position] = len(busy) > len(set().union(*busy))
    comm.Allreduce(MPI.IN_PLACE, crowded, op=MPI.MAX)
    if not crowded.any():
        return []
    listed = ", ".join(str(count) for count, bad in zip(counts, crowded, strict=True) if bad)
    return [
        f"ranks exceed cores on {listed} ranks, so the seconds and efficiency there mean little; "
        "counts and memory still hold"
    ]
