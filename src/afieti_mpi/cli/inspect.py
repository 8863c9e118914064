"""`afieti inspect`: show what a geometry offers to a problem file, and what a problem picks."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..base.errors import InputError
from ..discrete.capacity import affordable
from ..discrete.inertia import inertia_of
from ..discrete.survey import Survey, survey
from ..geometry.gluing import find_topology
from ..geometry.model import Geometry, boundaries_of
from ..geometry.topology import Topology
from ..mesh.distribution.shares import physics_of
from ..mesh.forecast.choice import choose
from ..parallel.comm import together
from ..problem.file import load_problem
from ..problem.problem import Problem
from ..problem.settings import settings_of
from ..results.report import plain
from .arguments import overrides
from .console import Console
from .description import describe_geometry, describe_problem
from .listing import label, listing
from .outputs import check_outputs, input_files, write_on_first_rank, write_report

# What Python and the libraries take before any problem is read.
_PROCESS_MB = 130


def inspect(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Describe a geometry or a problem on rank 0. The other ranks only learn of any error."""
    name, problem, report = options.subject, None, {}
    inputs = [name]
    with together(comm):
        if comm.rank == 0:
            problem = load_problem(name, overrides(options)) if _is_problem(name) else None
            if not problem and overrides(options):
                raise InputError(
                    "options for the mesh and the solver need a problem file, not a geometry"
                )
            geometry = problem.geometry if problem else Geometry.read(name)
            inputs += input_files(problem) if problem else []
    check_outputs(options, inputs, comm)
    with together(comm):
        if comm.rank == 0:
            found = survey(problem) if problem else None
            topology = found.topology if found else find_topology(geometry)
            if problem and found:
                more = _forecast(problem, found) | _mass(problem, found)
                report = plain(describe_problem(geometry, found) | more)
            else:
                report = plain(describe_geometry(geometry, topology))
            console.warn(*report["warnings"])
            console.say(*listing(name, report))
    write_report(comm, report, options.report)
    if options.picture is not None:
        write_on_first_rank(comm, lambda: _draw(geometry, topology, found, options.picture))


def _forecast(problem: Problem, found: Survey) -> dict[str, Any]:
    """Return the method that a run on one rank of this machine would take, and its peak memory."""
    settings = settings_of(problem.solver)
    field = physics_of(problem, settings)[0]
    choice = choose(found.plan, settings, field.solves, field.primal).on(found.mesh)
    choice = affordable(MPI.COMM_SELF, choice)
    return {"method": choice.method, "estimated_memory_mb": _PROCESS_MB + choice.memory / 1e6}


def _mass(problem: Problem, found: Survey) -> dict[str, Any]:
    inertia = inertia_of(MPI.COMM_SELF, found.mesh, problem.resolved.densities)
    return {"mass": inertia.mass, "centre_of_mass": inertia.centre} if inertia else {}


def _is_problem(name: str) -> bool:
    """Return whether this is a problem file, or a bare word that may name a packaged problem."""
    suffix = Path(name).suffix.lower()
    return suffix == ".toml" or not (suffix or os.path.isfile(name))


def _draw(geometry: Geometry, topology: Topology, found: Survey | None, path: str) -> None:
    from ..results.pictures.labelled import draw_geometry

    boundaries = [(label(b._asdict()), b.faces) for b in boundaries_of(geometry)]
    picked = [(p.name, p.points) for p in (*found.supports, *found.loads)] if found else []
    draw_geometry(topology, boundaries, picked, path)
