"""How time, memory and messages grow with the number of patches and of ranks.

    python benchmarks/scaling.py growth|weak|counts|many|small|model|all
    launch/two_hosts.sh python benchmarks/scaling.py network

Each point runs in processes of its own. `counts` starts more ranks than there are cores, so it
reports no times. Its memory is the busiest rank's, above that before the solve. `network` runs on
the ranks that it is given, and checks the model of scaling_model.py against them.
"""

import argparse
import cProfile
import json
import os
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from jobs import digits, markdown
from scaling_model import CLUSTER, Run, measured_network, seconds_added

import afieti_mpi as af
from afieti_mpi.problem.file import load_problem
from afieti_mpi.results.report import peak_memory_mb, reset_peak_memory

METHODS = ("afieti", "balancing")
SMALL = {"degree": 2, "subdivisions": 2}
SHARE = [3, 3, 3]  # a rank's patches in the model: 107,811 dofs at the cube's own mesh


def start(ranks, counting=False, **job):
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    if counting:
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        # glibc then gives nothing back, so the private memory at the end is its peak.
        environment |= {"MALLOC_TRIM_THRESHOLD_": str(2**40), "MALLOC_MMAP_MAX_": "0"}
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--point", json.dumps(job)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"a point failed with status {process.returncode}")
    return json.loads(output)


def private_mb():
    return int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def cube(patches, **mesh):
    """The cube's problem on a box of cubic patches."""
    geometry = {"patches": patches, "size": [n / max(patches) for n in patches]}
    return load_problem("cube", {"geometry": geometry, "mesh": mesh})


def in_turn(rounds, patches, **mesh):
    """Seconds of the ranks apart, each with a box of its own, and together on those in a row."""
    from mpi4py import MPI

    def timed(boxes, comm):
        world.Barrier()
        problem = cube([boxes * patches[0], *patches[1:]], **mesh)
        spent = af.solve(problem, comm)._frame.run.seconds  # a report would take longer
        return world.allreduce(seconds({"seconds": spent}), MPI.MAX)

    world = MPI.COMM_WORLD
    times = [[timed(1, MPI.COMM_SELF), timed(world.size, world)] for _ in range(rounds + 1)]
    return times[1:]


def point(patches, method="afieti", coarse="auto", calls=False, comm=None, **mesh):
    """Solve once, and return the report with the busiest rank's counts."""
    from mpi4py import MPI
    from petsc4py import PETSc

    from afieti_mpi.parallel.clock import event

    def logged():
        stage = PETSc.Log.Stage("afieti solve").id
        whole, inner = (event(name).getPerfInfo(stage) for name in ("krylov", "coarse"))
        products = ("VecDot", "VecTDot", "VecMDot", "VecNorm")
        sums = sum(PETSc.Log.Event(name).getPerfInfo(stage)["count"] for name in products)
        keys = "time", "numMessages", "messageLength"
        return np.array([*(whole[key] for key in keys), sums, inner["count"]])

    comm, settings = comm or MPI.COMM_WORLD, {"method": method, "coarse": coarse}
    af.solve(cube([2] * 3, subdivisions=1), MPI.COMM_SELF, **settings)  # first calls
    PETSc.Log.begin()
    reset_peak_memory()
    resident, private, before = peak_memory_mb(), private_mb(), logged()
    MPI.COMM_WORLD.Barrier()
    profile = cProfile.Profile()
    with profile if calls else nullcontext():
        solver = af.Solver(cube(patches, **mesh), comm, **settings)
    with solver:
        report = solver.solve().report()
    names = "iteration_s", "messages", "bytes", "sums", "coarse_solves"
    own = dict(zip(names, (logged() - before) / report["iterations"], strict=True))
    own["calls"] = sum(entry.callcount for entry in profile.getstats())
    own |= {"resident_mb": peak_memory_mb() - resident, "private_mb": private_mb() - private}
    return report | {key: comm.allreduce(float(value), MPI.MAX) for key, value in own.items()}


def fastest(coarses, **job):
    """The fastest of three points for each coarse solver, taken in turn."""
    rounds = [[point(coarse=coarse, **job) for coarse in coarses] for _ in range(3)]
    return [min(runs, key=seconds) for runs in zip(*rounds, strict=True)]


def seconds(report):
    return report["seconds"]["setup"] + report["seconds"]["solve"]


def growth(largest):
    rows = []
    for k in (k for k in (2, 4, 8, 12, 16) if k <= (largest or 16)):
        found = finish(start(2, patches=[k] * 3))
        dofs, phases = found["dofs"], found["seconds"]
        figures = [phases["setup"], phases["solve"], 1e6 * seconds(found) / dofs]
        figures.append(2**20 * found["memory_mb"]["sum"] / dofs)
        rows.append([f"{k}³", f"{dofs:,}", found["iterations"], *map(digits, figures)])
    header = ["Patches", "Dofs", "Iterations", "Set-up s", "Solve s", "µs per dof", "Bytes per dof"]
    return markdown(header, rows)


def weak(_):
    rows = []
    for k, n in ((2, 8), (4, 8), (2, 24)):
        apart, joint = np.transpose(finish(start(2, patches=[k] * 3, subdivisions=n, rounds=15)))
        low, middle, high = np.percentile(apart / joint, [25, 50, 75])
        times = (digits(np.median(times)) for times in (apart, joint))
        rows.append([k**3, n, *times, f"{middle:.0%} ({low:.0%} to {high:.0%})"])
    header = ["Patches per rank", "Subdivisions", "Apart s", "Together s", "Efficiency (quartiles)"]
    return markdown(header, rows)


def counts(largest):
    """With 64 small patches per rank, on a cube of up to `largest`³ ranks."""
    rows = []
    for method in METHODS:
        for k in range(2, (largest or 4) + 1):
            job = {"patches": [4 * k] * 3, "method": method, "coarse": "multigrid", **SMALL}
            alone, found = (finish(start(n, True, calls=n > 1, **job)) for n in (1, k**3))
            difference = abs(found["strain_energy"] / alone["strain_energy"] - 1)
            iterations = f"{found['iterations']} ({alone['iterations']})"
            figures = [found[key] for key in ("calls", "private_mb", "messages")]
            figures = map(digits, [*figures, found["bytes"] / 1e3, found["sums"]])
            rows.append([method, k**3, iterations, f"{difference:.0e}", *figures])
    header = ["Method", "Ranks", "Iterations (one rank)", "Energy differs by", "Python calls"]
    return markdown([*header, "Private MB", "Messages", "kB", "Sums"], rows)


def many(largest):
    """Small patches with a multigrid cycle. Memory is above that before the solve."""
    rows = []
    for method in METHODS:
        for k in (k for k in (8, 16, 24, 32, 40) if k <= (largest or 40)):
            found = finish(start(2, patches=[k] * 3, method=method, coarse="multigrid", **SMALL))
            dofs, phases = found["dofs"], found["seconds"]
            figures = [phases["setup"], phases["solve"], 1e6 * seconds(found) / dofs]
            figures = map(digits, [*figures, 2**21 * found["resident_mb"] / dofs])
            rows.append([method, f"{k}³", f"{dofs:,}", found["iterations"], *figures])
    header = ["Method", "Patches", "Dofs", "Iterations", "Set-up s", "Solve s"]
    return markdown([*header, "µs per dof", "Bytes per dof"], rows)


def model(_):
    """The modelled efficiency, from one rank's times and the bytes across one face of its box."""
    rows = []
    for method in METHODS:
        job = {"method": method, "coarse": "multigrid"}
        pair = finish(start(2, patches=[2 * SHARE[0], *SHARE[1:]], **job))
        usual, alone = finish(start(1, patches=SHARE, method=method, coarses=["auto", "multigrid"]))
        run = Run.of(alone, pair)
        for ranks in (1_000, 10_000, 100_000):
            added = seconds_added(run, ranks, CLUSTER)
            efficiency = seconds(usual) / (seconds(alone) + sum(added.values()))
            figures = map(digits, [seconds(usual), seconds(alone), *added.values()])
            rows.append([method, f"{ranks:,}", *figures, f"{efficiency:.0%}"])
    return markdown(["Method", "Ranks", "One rank", "Own work", *added, "Efficiency"], rows)


def network(rounds=3):
    """The milliseconds per iteration on this job's two ranks, as measured and as modelled."""
    from mpi4py import MPI

    world, rows = MPI.COMM_WORLD, []
    wire = measured_network(world)
    for method in METHODS:
        job, found = {"method": method, "coarse": "multigrid"}, []
        for _ in range(rounds):
            alone = point(SHARE, comm=MPI.COMM_SELF, **job)
            pair = point([2 * SHARE[0], *SHARE[1:]], **job)
            run, own = Run.of(alone, pair), world.allreduce(alone["iteration_s"], MPI.MAX)
            added = seconds_added(run, 2, wire)
            per_iteration = (added["Exchanges"] + added["Sums"] + added["Cycles"]) / run.iterations
            found.append([own, own + per_iteration, pair["iteration_s"]])
        rows.append([method, *map(digits, 1e3 * np.median(found, axis=0))])
    if world.rank == 0:
        print(f"{wire}\n\n{markdown(['Method', 'Apart', 'Modelled', 'Measured'], rows)}")


def small(_):
    """Nanoseconds per dof and iteration: the median of five runs each, taken in turn."""

    def cost(method, k, n):
        found = finish(start(1, patches=[k] * 3, degree=2, subdivisions=n, method=method))
        return 1e9 * found["seconds"]["solve"] / found["dofs"] / found["iterations"]

    rows = []
    for method in METHODS:
        few, many = np.median([[cost(method, 2, 20), cost(method, 10, 4)] for _ in range(5)], 0)
        rows.append([method, *map(digits, (few, many, many / few))])
    return markdown(["Method", "2³ patches, n 20", "10³ patches, n 4", "Ratio"], rows)


STUDIES = {study.__name__: study for study in (growth, weak, counts, many, small, model)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", nargs="?", choices=[*STUDIES, "network", "all"], default="all")
    parser.add_argument("--largest", type=int, help="patches, or ranks in `counts`, per direction")
    parser.add_argument("--point", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.study == "network":
        network()
    elif arguments.point:
        from mpi4py import MPI

        job = arguments.point
        result = (in_turn if "rounds" in job else fastest if "coarses" in job else point)(**job)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
    else:
        for name in STUDIES if arguments.study == "all" else [arguments.study]:
            print(f"{name}\n\n{STUDIES[name](arguments.largest)}\n", flush=True)
