"""One solver on one problem, in processes of its own. `jobs.run` starts it and reads its record."""

import ctypes
import json
import os
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from peer_options import OURS, PEERS
from petsc4py import PETSc
from subdomains import unassembled

import afieti_mpi as af
from afieti_mpi.discrete.system import System
from afieti_mpi.mesh.distribution.shares import local_mesh
from afieti_mpi.mesh.forecast.choice import choose
from afieti_mpi.mesh.forecast.dissection import factor_size
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.parallel.petsc import Keeper, multiply, new_vector
from afieti_mpi.problem.file import load_problem
from afieti_mpi.problem.settings import Settings
from afieti_mpi.results.report import peak_memory_mb, reset_peak_memory
from afieti_mpi.solvers.assembly import assembled_stiffness
from afieti_mpi.solvers.linear import LinearSolver
from afieti_mpi.solvers.method import ScaledCase
from afieti_mpi.solvers.primal import Primal

RTOL = 1e-8


def solve_ours(keep, problem, job, note):
    """Return the system, and the answer on its torn dofs."""
    note(phase="solver")
    solver = keep.enter_context(
        af.Solver(problem, keep.comm, method=job["solver"], rtol=RTOL, **job.get("settings", {}))
    )
    solution = solver.solve()
    memory = keep.comm.allreduce(peak_memory_mb())
    report, system = solution.report(), solver._session.part.system
    note(
        phase="check",
        setup=report["seconds"]["setup"],
        solve=report["seconds"]["solve"],
        memory_mb=memory,
        **{key: report.get(key) for key in ("iterations", "dofs", "glued_dofs", "error", "method")},
    )
    return system, multiply(system.constraints.set_up_prolongation(), keep(solution.vector).array_r)


def solve_peer(keep, problem, job, note):
    """Return the system, and the answer on its torn dofs."""
    comm, peer, watch = keep.comm, PEERS[job["solver"]], stopwatch(keep.comm)
    next(watch)
    settings = Settings(method="direct")
    plan = make_plan(problem)
    mesh = local_mesh(plan, comm.rank, comm.size)
    choice = choose(plan, settings).on(mesh)
    if mesh.summary.pieces < comm.size:
        raise af.InputError("fewer patches than ranks; set split in [mesh]")
    field = problem.resolved.fields[0]
    loads, system = next(iter(field.loads.values())), System(keep, mesh, field.essential)
    glued = LinearSolver(keep, system.constraints, (), choice, settings).set_up_glued()
    prescribed = system.constraints.prescribed()
    case = ScaledCase(
        system.loads.integrate(loads).forces / system.operator.unit, prescribed.values
    )
    none = SimpleNamespace(
        name="", krylov="", coarse=None, coarse_dofs=0, description="", apply=None
    )
    primal = Primal(keep, glued, system.operator, None, lambda *_: none)
    forces = keep(new_vector(comm, primal.right_hand_side(case), mesh.components))
    ksp = krylov_solver(keep, system, peer, job.get("options", ""))
    x = keep(forces.duplicate())
    assembly = next(watch) + problem.reading_seconds
    note(assembly=assembly, assembly_memory_mb=comm.allreduce(peak_memory_mb()))
    with suppress(AttributeError):  # glibc would keep the assembly's freed memory
        ctypes.CDLL(None).malloc_trim(0)
    reset_peak_memory()
    note(phase="solver")
    next(watch)
    ksp.setUp()
    ksp.getPC().setUpOnBlocks()
    note(setup=next(watch))
    ksp.solve(forces, x)
    note(phase="check", solve=next(watch), memory_mb=comm.allreduce(peak_memory_mb()))
    note(iterations=None if ksp.getType() == "preonly" else ksp.getIterationNumber())
    if (reason := ksp.getConvergedReason()) < 0:
        names = vars(PETSc.KSP.ConvergedReason)
        raise RuntimeError(next(name for name in names if names[name] == reason))
    answer = primal.state(case, x.array_r).displacement
    return system, answer + system.constraints.null_motion(prescribed)


def krylov_solver(keep, system, peer, extra):
    """With its matrix, and all that the peer can be told of elasticity."""
    d, options = system.space.dimension, PETSc.Options()
    before = set(options.getAll())
    plane = peer.plane if d == 2 else ""
    options.insertString(f"-ksp_rtol {RTOL} {peer.options} {plane} {extra}")
    for name in set(options.getAll()) - before:
        keep.callback(options.delValue, name)
    storage, held = options.getString("storage", peer.storage), None
    if storage in ("piece", "rank"):
        matrix, held = map(keep, unassembled(system, by_piece=storage == "piece"))
    else:
        matrix = assembled_stiffness(keep, system.constraints, system.operator, unit=1.0)
        if storage != "aij":
            matrix.convert(storage)
            matrix.setOption(PETSc.Mat.Option.SPD, True)
    points = system.space.points[system.constraints.copies.masters]
    if storage != "aij" and system.space.components > 1:
        places = keep(new_vector(system.space.comm, points, d))
        matrix.setNearNullSpace(keep(PETSc.NullSpace().createRigidBody(places)))
    ksp = keep(PETSc.KSP().create(system.space.comm))
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    if held is not None:
        ksp.getPC().setBDDCDirichletBoundariesLocal(held)
        ksp.getPC().setCoordinates(np.repeat(points, d, axis=0))
    return ksp


def stopwatch(comm):
    """Yields the seconds since its last step, once all ranks are there."""
    last = time.perf_counter()
    while True:
        comm.Barrier()
        start, last = last, time.perf_counter()
        yield last - start


def difference(system, answer, path):
    """From the answer in the file, relative, in the energy norm. The first one is stored there."""
    own = dict(
        zip(
            (str(piece.number) for piece in system.mesh.pieces),
            system.space.by_piece(answer),
            strict=True,
        )
    )
    if not system.space.comm.bcast(path.exists()):
        if parts := system.space.comm.gather(own):
            np.savez(path, **{key: value for part in parts for key, value in part.items()})
        return None
    with np.load(path) as stored:
        first = np.concatenate([[], *(stored[key] for key in own)], axis=None)
    energies, forces = [], np.empty_like(first)
    for vector in (answer - first, first):
        system.operator.apply(vector, forces)
        energies.append(abs(system.space.comm.allreduce(vector @ forces)))
    return float(np.sqrt(energies[0] / (energies[1] or 1.0)))


def work(job, note, comm):
    """Collective. `note` takes the facts as they become known."""
    problem = load_problem(job["problem"], job["overrides"])
    if job.get("heat"):
        problem = af.Problem(
            problem.geometry,
            problem.mesh,
            [af.Material(conductivity=1)],
            heat=[af.Heat(where="z <= 0", temperature=0), af.Heat(source=1)],
            analysis={"kind": "heat"},
        )
    if job.get("poisson") is not None:
        materials = [replace(material, poisson=job["poisson"]) for material in problem.materials]
        problem = replace(problem, materials=materials)
    with Keeper(comm) as keep:
        solve = solve_ours if job["solver"] in OURS else solve_peer
        system, answer = solve(keep, problem, job, note)
        if "answer" in job:
            note(difference=difference(system, answer, Path(job["answer"])))
        if job.get("count"):
            plan = make_plan(problem)
            note(
                entries=round(
                    factor_size(plan.bases, plan.masters, plan.components, plan.counts).torn_entries
                )
            )
    note(status="done")


def main():
    job, path, comm = json.loads(sys.argv[1]), Path(sys.argv[2]), MPI.COMM_WORLD

    def note(always=False, **facts):
        if always or comm.rank == 0:
            with path.open("a") as file:
                file.write(json.dumps(facts) + "\n")

    note(phase="assembly", processes=comm.allgather(os.getpid()))
    try:
        work(job, note, comm)
    except Exception as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        refused = isinstance(error, af.InputError) and " of memory " in lines[-1]
        note(always=True, status="memory" if refused else "failed", reason=lines[-1])
        if comm.size > 1:
            comm.Abort(1)
        raise


if __name__ == "__main__":
    main()
