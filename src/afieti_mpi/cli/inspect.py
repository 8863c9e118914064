"""`afieti inspect`: show what a geometry offers to a problem file, and what a problem picks."""

import os
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..base.errors import InputError
from ..base.limits import MAX_FORESEEN_RANKS
from ..discrete.survey import Survey, survey
from ..geometry.gluing import find_topology
from ..geometry.model import Geometry, boundaries_of
from ..geometry.topology import Topology
from ..parallel.comm import together
from ..problem.file import load_problem
from ..results.report import plain
from .arguments import overrides
from .console import Console
from .description import describe_geometry, describe_problem
from .listing import label, listing
from .outputs import check_outputs, input_files, write_on_first_rank, write_report


def inspect(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Describe a geometry or a problem on rank 0. The other ranks only learn of any error."""
    name, problem, report = options.subject, None, {}
    inputs = [name]
    with together(comm):
        if (options.ranks or 1) > MAX_FORESEEN_RANKS:
            raise InputError(
                f"--ranks {options.ranks:,} is over the limit of {MAX_FORESEEN_RANKS:,}"
            )
        if comm.rank == 0:
            problem = load_problem(name, overrides(options)) if _is_problem(name) else None
            if not problem and (overrides(options) or options.ranks):
                raise InputError(
                    "options for the mesh, the solver and the ranks need a problem file, "
                    "not a geometry"
                )
            geometry = problem.geometry if problem else Geometry.read(name)
            inputs += input_files(problem) if problem else []
    check_outputs(options, inputs, comm)
    with together(comm):
        if comm.rank == 0:
            found = survey(problem) if problem else None
            topology = found.topology if found else find_topology(geometry)
            if problem and found:
                report = plain(describe_problem(problem, found, options.ranks))
            else:
                report = plain(describe_geometry(geometry, topology))
            console.warn(*report["warnings"])
            console.say(*listing(name, report))
    write_report(comm, report, options.report)
    if options.picture is not None:
        write_on_first_rank(comm, lambda: _draw(geometry, topology, found, options.picture))


def _is_problem(name: str) -> bool:
    """Return whether this is a problem file, or a bare word that may name a packaged problem."""
    suffix = Path(name).suffix.lower()
    return suffix == ".toml" or not (suffix or os.path.isfile(name))


def _draw(geometry: Geometry, topology: Topology, found: Survey | None, path: str) -> None:
    from ..results.pictures.labelled import draw_geometry

    boundaries = [(label(b._asdict()), b.faces) for b in boundaries_of(geometry)]
    picked = [(p.name, p.points) for p in (*found.supports, *found.loads)] if found else []
    draw_geometry(topology, boundaries, picked, path)
