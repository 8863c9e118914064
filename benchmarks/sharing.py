"""How any part runs on more and more ranks, with its patches shared.

    python benchmarks/sharing.py same|pair|weak|serial PART.toml ...

`same` solves each part's own mesh on 1 to 27 ranks. `pair` times 1 rank against 2. `weak` refines
the part with the ranks, and `serial` finds the share of the work that more ranks do not shrink.
Those two start more ranks than there are cores, so they count the busiest rank's processor time
outside MPI's blocking calls, by waiting.cpp.
"""

import argparse
import ctypes
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from jobs import digits, markdown

TIME_LIMIT = 1800  # seconds for one point
# A waiting rank sleeps this long, in nanoseconds, so that dozens leave the cores to those at work.
SLEEP = 1_000_000


def measured(part, ranks, dofs=None, counter=None):
    """Run one point in processes of its own. With a `counter`, they may outnumber the cores."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    job = json.dumps({"part": part, "dofs": dofs, "counter": counter})
    command = [sys.executable, __file__, "--point", job]
    if counter:
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
        # glibc then gives nothing back, so the private memory at the end is its peak.
        environment |= {"MALLOC_TRIM_THRESHOLD_": str(2**40), "MALLOC_MMAP_MAX_": "0"}
        command = ["env", f"LD_PRELOAD={counter}", *command]
    command = ["timeout", str(TIME_LIMIT), "mpiexec", "-n", str(ranks), *command]
    return json.loads(subprocess.check_output(command, env=environment))


def compiled_counter(folder):
    """Build waiting.cpp against this environment's MPI, and return the library's path."""
    source, library = Path(__file__).with_name("waiting.cpp"), f"{folder}/waiting.so"
    mpi = [f"-L{sys.prefix}/lib", f"-Wl,--no-as-needed,-rpath,{sys.prefix}/lib", "-lmpi", "-ldl"]
    compiler = os.environ.get("CXX", "c++")
    subprocess.run([compiler, "-shared", "-fPIC", source, "-o", library, *mpi], check=True)
    return library


def private_mb():
    return int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def point(part, dofs, counter):
    """Solve a part with default options, and return the figures of each rank and of the run."""
    from mpi4py import MPI

    import afieti_mpi as af
    from afieti_mpi.mesh.planning.sizing import Sizing
    from afieti_mpi.problem.file import load_problem
    from afieti_mpi.problem.problem import resolved_with, with_mesh

    world, waited = MPI.COMM_WORLD, ctypes.c_double()
    if counter:
        Path("/proc/self/timerslack_ns").write_text(str(SLEEP))
        waited = ctypes.c_double.in_dll(ctypes.CDLL(counter), "seconds_in_mpi")
    problem = load_problem(part, {})
    if dofs:
        mesh = Sizing(problem).nearest(dofs)[0] if world.rank == 0 else None
        problem = with_mesh(problem, world.bcast(mesh))
    problem = resolved_with(problem, has_coefficients=False)  # as on the command line
    first_calls = load_problem("lame", {"mesh": {"subdivisions": 2}})
    af.solve(first_calls, MPI.COMM_SELF, method="balancing")

    def clocks():
        world.Barrier()
        return np.array([time.perf_counter(), time.process_time() - waited.value])

    before, start = private_mb(), clocks()
    with af.Solver(problem) as solver:
        ready = clocks()
        frame = solver.solve()._frame  # a report would take longer
        end = clocks()
    own = {"setup": (ready - start)[1], "solve": (end - ready)[1], "mb": private_mb() - before}
    facts = frame.run.set_up
    return {key: world.gather(value) for key, value in own.items()} | {
        "seconds": (end - start)[0],
        "energy": frame.strain_energy,
        "iterations": frame.run.convergence.iterations,
        **{key: getattr(facts, key) for key in ("method", "dofs", "imbalance", "coarse_dofs")},
    }


def same(part, counter, options):
    runs = [measured(part, ranks, counter=counter) for ranks in options.ranks or (1, 3, 8, 27)]
    first = runs[0]
    yield {
        "Dofs": f"{first['dofs']:,}",
        "Methods": ", ".join(dict.fromkeys(run["method"] for run in runs)),
        "Iterations": ", ".join(str(run["iterations"]) for run in runs),
        "Imbalance": ", ".join(f"{run['imbalance']:.2f}" for run in runs[1:]),
        "Energy differs by": f"{max(abs(r['energy'] / first['energy'] - 1) for r in runs):.0e}",
    }


def pair(part, _, options):
    """The medians of some rounds, taken in turn."""
    dofs = options.dofs or 500_000
    rounds = [[measured(part, ranks, dofs) for ranks in (1, 2)] for _ in range(options.rounds)]
    one, two = np.median([[run["seconds"] for run in runs] for runs in rounds], axis=0)
    yield {
        "Dofs": f"{rounds[0][0]['dofs']:,}",
        "Iterations": ", ".join(str(run["iterations"]) for run in rounds[0]),
        "1 rank s": digits(one),
        "2 ranks s": digits(two),
        "Speed-up": f"{one / two:.2f}",
    }


def weak(part, counter, options):
    for ranks in options.ranks or (1, 8, 27, 64):
        run = measured(part, ranks, ranks * (options.dofs or 30_000), counter)
        yield {
            "Ranks": ranks,
            "Dofs": f"{run['dofs']:,}",
            "Coarse dofs": f"{run['coarse_dofs']:,}",
            "Iterations": run["iterations"],
            "Set-up s": digits(max(run["setup"])),
            "ms per iteration": digits(1e3 * max(run["solve"]) / run["iterations"]),
            "Private MB": digits(max(run["mb"])),
        }


def serial(part, counter, options):
    """Fit the busiest rank's work on one mesh by a + b/ranks, at the iterations of the first."""
    counts = np.array(options.ranks or (8, 27, 64))
    runs = [measured(part, ranks, options.dofs or 10_000_000, counter) for ranks in counts]
    steps = runs[0]["iterations"]
    work = [max(run["setup"]) + max(run["solve"]) * steps / run["iterations"] for run in runs]
    shrinking, fixed = np.polyfit(1 / counts, work, 1)
    yield {
        "Dofs": f"{runs[0]['dofs']:,}",
        "Iterations": ", ".join(str(run["iterations"]) for run in runs),
        "Busiest rank s": ", ".join(map(digits, work)),
        "Fixed s": digits(fixed),
        "Share": f"{fixed / (fixed + shrinking):.1%}",
    }


STUDIES = {study.__name__: study for study in (same, pair, weak, serial)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("parts", nargs="+", help="problem files, or names of examples")
    parser.add_argument("--ranks", type=int, nargs="+")
    parser.add_argument("--dofs", type=int, help="in `weak`, per rank")
    parser.add_argument("--rounds", type=int, default=3, help="of `pair`")
    options, rows = parser.parse_args(arguments), []
    with tempfile.TemporaryDirectory() as folder:
        counter = compiled_counter(folder)
        for part in options.parts:
            for row in STUDIES[options.study](part, counter, options):
                rows.append({"Part": Path(part).stem} | row)
                print(rows[-1], file=sys.stderr, flush=True)
    print(markdown([*rows[0]], [[*row.values()] for row in rows]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--point"]:
        result = point(**json.loads(sys.argv[2]))
        if result["mb"]:  # only the first rank has gathered it
            print(json.dumps(result))
    else:
        main()
