"""`afieti scale`: time a problem on more and more of the ranks."""

import gc
import time
from argparse import Namespace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..api.solver import Solver
from ..base.errors import ConvergenceError, InputError
from ..base.threads import cores_of
from ..geometry.lattice import Lattice
from ..parallel.clock import EventTimes, start_logging
from ..parallel.comm import is_on_every_rank, raise_together, together, total
from ..problem import gallery
from ..problem.problem import Problem
from ..results.report import FORMAT, reset_peak_memory
from . import study
from .arguments import overrides
from .console import Console
from .outputs import check_outputs, input_files, write_on_first_rank, write_report
from .run import analyse, read_on_every_rank
from .study import Report

Tables = dict[str, dict[str, Any]]

_NAP = 0.05  # seconds between an idle rank's looks at the others


def scale(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Run each point of a weak or strong study, and save the report after each."""
    with together(comm):
        counts = sorted(set(options.ranks or study.doublings(comm.size)))
        if counts[-1] > comm.size:
            raise InputError(
                f"--ranks asks for {counts[-1]} ranks, and this job has {comm.size}; "
                f"start it with mpiexec -n {counts[-1]}"
            )
    problem = read_on_every_rank(comm, options.problem, overrides(options))
    with together(comm):
        points = {ranks: _tables(problem, options, ranks) for ranks in counts}
    check_outputs(options, input_files(problem), comm)

    warnings = _crowding(comm, counts)
    if accuracy := problem.resolved.accuracy:
        warnings.append(
            f"each point refines its own mesh to accuracy = {accuracy:g}: the set-up and the solve "
            "are those of the last mesh, from an earlier answer, and the last three columns count "
            "all steps; give --subdivisions and no accuracy to time one whole solve"
        )
    if not comm.allreduce(reset_peak_memory(), MPI.LAND):
        warnings.append(
            "this system cannot reset peak memory, so each point's includes the earlier"
        )
    console.warn(*warnings)
    start_logging()
    _warm_up(comm, problem, counts[-1])

    report: Report = {"format": FORMAT, "kind": options.kind, "problem": options.problem}
    report |= {"warnings": warnings, "runs": []}
    console.say(study.title(report), study.heading())
    try:
        for ranks, tables in points.items():
            run, failure = _point(comm, ranks, options.problem, tables, console)
            report["runs"] = study.with_efficiencies([*report["runs"], run])
            console.warn(*run.get("warnings", []))
            console.say(study.line(report["runs"][-1]))
            write_report(comm, report, options.report)
            raise_together(comm, failure)
    except ConvergenceError:
        _draw(comm, report, options.picture)
        raise
    _draw(comm, report, options.picture)


def _draw(comm: MPI.Intracomm, report: Report, path: str | None) -> None:
    if path is not None and report["runs"][0]["converged"]:
        write_on_first_rank(comm, lambda: study.plot(report, path))


def _tables(problem: Problem, options: Namespace, ranks: int) -> Tables:
    """Return what a point changes in the problem file. A weak box grows by equal patches."""
    if options.kind == "strong":
        return overrides(options)
    lattice = problem.geometry.patches
    if problem.mesh.refine or not isinstance(lattice, Lattice):
        raise InputError(
            f'{options.problem}: scale weak grows a shape = "box" of equal patches, as in cube; '
            "use scale strong for this problem"
        )
    dimension = problem.geometry.dimension
    edges = np.divide(lattice.size, lattice.counts)
    patches = study.compact_box(ranks * options.patches_per_rank, dimension)
    box = {"patches": list(patches), "size": (edges * patches).tolist()}
    return overrides(options) | {"geometry": box}


def _point(
    world: MPI.Intracomm, ranks: int, name: str, tables: Tables, console: Console, prefix: str = ""
) -> tuple[Report, ConvergenceError | None]:
    """Solve on the first `ranks` ranks while the others sleep, collectively over `world`.

    The result is the report, on every rank, and the error on the ranks that failed to converge.
    """
    comm = world.Split(0 if world.rank < ranks else MPI.UNDEFINED)
    report, failure, error = None, None, None
    if comm != MPI.COMM_NULL:
        try:
            report = _timed(MPI.Intracomm(comm), name, tables, console, prefix)
        except ConvergenceError as caught:
            report, failure = caught.report, caught
        except Exception as caught:
            if ranks > 1 and not is_on_every_rank(caught):
                raise
            error = caught
        comm.Free()
    done = world.Ibarrier()
    while not done.Test():
        time.sleep(_NAP)  # a blocking call would spin, on a core that may share a cache or a clock
    raise_together(world, error)
    return world.bcast(report), failure


def _timed(comm: MPI.Intracomm, name: str, tables: Tables, console: Console, prefix: str) -> Report:
    """Read and solve the problem on `comm`, and return the report with its memory and profile."""
    gc.collect()  # what earlier points have left must not count
    reset_peak_memory()
    profile = EventTimes()
    comm.Barrier()
    problem = read_on_every_rank(comm, name, tables)
    with Solver(problem, comm, prefix) as solver:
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
    _point(comm, ranks, str(gallery.files(name)[0]), tables, Console(speaks=False), "warmup_")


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
