"""What needs processes of its own: PETSc's options, lone failures, signals, pipes, launchers."""

import os
import re
import signal
import sys
from unittest.mock import patch

import pytest
from petsc4py import PETSc

from afieti_mpi.base.threads import VARIABLES
from afieti_mpi.cli.launcher import launch as launched
from afieti_mpi.cli.launcher import share_cores

NO_THREADS = dict.fromkeys(VARIABLES)


def sabotage(target, ranks, action, call=1):
    """Return Python code that takes `action` on these ranks, at the call-th call of `target`."""
    module, name = target.split(":")
    return f"""
import itertools, os, sys, time
from mpi4py import MPI
from afieti_mpi import InputError
import {module} as module
original, calls = module.{name}, itertools.count(1)
def sabotaged(*arguments, **keywords):
    if MPI.COMM_WORLD.rank in {ranks} and next(calls) == {call}:
        {action}
    return original(*arguments, **keywords)
module.{name} = sabotaged
"""


def test_petsc_options_act_and_unused_ones_are_named(launch, folder):
    words = "-ksp_monitor pull.toml -ksp_rtol 1e-3 -log_view -ksp_rtool -1e-3 --report r.json"
    done = launch("run", *words.split(), ranks=2)
    report = folder.report("r.json")
    assert done.status == 0
    assert len(re.findall(r"\d+ KSP Residual norm", done.out)) == report["iterations"] + 1
    assert 1e-6 < report["residual"] < 2e-3
    assert done.out.count("PETSc Performance Summary") == 1
    assert "-ksp_rtool -1e-3" in done.out
    if hasattr(PETSc.Options, "used"):
        [warning] = done.lines("warning: ")
        assert "nothing used the PETSc option -ksp_rtool" in warning


def test_a_value_that_petsc_refuses_is_bad_input(launch):
    done = launch("run", "pull.toml", "-ksp_type", "minress", ranks=2)
    [line] = done.lines("error: ")
    assert done.status == 2
    assert "minress" in line
    assert "Traceback" not in done.err
    assert "Abort" not in done.err


def test_a_log_that_petsc_cannot_write_at_its_end_hangs_nobody(launch):
    done = launch("example", "-log_view", "::nonsense", ranks=2)
    assert done.status != 0
    assert "nonsense" in done.err


@pytest.mark.parametrize(
    ("words", "target", "failing", "error", "status"),
    [
        ("run pull.toml", "afieti_mpi.api.solver:Solver.__init__", (1, 2), "InputError", 2),
        ("run pull.toml", "afieti_mpi.api.solver:Solver.solve", (1,), "ZeroDivisionError", 1),
        (
            "scale strong pull.toml --ranks 2",
            "afieti_mpi.api.solver:Solver.solve",
            (0,),
            "KeyError",
            1,
        ),
    ],
)
def test_a_failure_on_some_ranks_ends_all_and_names_the_rank(
    launch, words, target, failing, error, status
):
    before = sabotage(target, failing, f"raise {error}('alone')")
    done = launch(*words.split(), ranks=3, before=before)
    assert done.status == status
    ranks = [int(re.match(r"error: on rank (\d): .*alone", s)[1]) for s in done.lines("error: ")]
    assert len(ranks) == len(set(ranks) & set(failing)) > 0
    assert done.err.count("Traceback") == (status == 1)
    # An abort of any other communicator gives the right status only on most runs.
    assert not re.search(r"MPI_Abort\((?!MPI_COMM_WORLD)", done.err)


def test_a_defect_on_all_ranks_is_printed_once(launch):
    before = sabotage("afieti_mpi.api.solver:Solver.solve", (0, 1), "raise KeyError('everywhere')")
    done = launch("run", "pull.toml", ranks=2, before=before)
    assert (done.status, len(done.lines("error: ")), done.err.count("Traceback")) == (1, 1, 1)
    assert "Abort" not in done.err


def test_a_failure_inside_an_iteration_on_one_rank_ends_all(launch):
    before = """
from mpi4py import MPI
from afieti_mpi import Solver
def monitor(ksp, iteration, norm):
    if iteration == 3 and MPI.COMM_WORLD.rank == 1:
        raise MemoryError
solve = Solver.solve
Solver.solve = lambda self: (self.ksp.setMonitor(monitor), solve(self))[1]
"""
    done = launch("run", "pull.toml", ranks=2, before=before)
    assert done.status == 2
    [line] = done.lines("error: ")
    assert "out of memory" in line


@pytest.mark.parametrize(
    ("number", "ranks", "target", "slow", "whole"),
    [
        (signal.SIGINT, None, "afieti_mpi.api.solver:Solver.solve", 0, []),
        (signal.SIGTERM, 2, "afieti_mpi.api.solver:Solver.solve", 1, []),
        (signal.SIGINT, 2, "os:fsync", 1, ["r.json"]),  # rank 0 has written its piece, and waits
        (signal.SIGTERM, None, "os:fsync", 0, []),  # in the report
        (signal.SIGTERM, None, "afieti_mpi.results.output.vtk:settle", 0, ["r.json"]),
    ],
)
def test_a_signal_ends_the_run_and_leaves_no_unfinished_file(
    start, folder, number, ranks, target, slow, whole
):
    before = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    before += sabotage(target, (slow,), "print('now', flush=True); time.sleep(600)")
    words = ["run", "pull.toml", "--vtk", "u.pvtu", "--report", "r.json"]
    process = start(*words, ranks=ranks, before=before)
    assert any(line.startswith("now") for line in process.stdout)
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert ranks or process.returncode == -number
    assert folder.files() == ["pull.toml", *whole]


@pytest.mark.parametrize("first", ["ours", "PETSc's"])
def test_a_closed_pipe_does_not_stop_the_run(launch, folder, first):
    reader, writer = os.pipe()
    os.close(reader)
    silent = "from afieti_mpi.cli.console import Console; Console.say = lambda *_: None"
    words = ["pull.toml", "-ksp_monitor", "-log_view", "--report", "r.json"]
    done = launch("run", *words, stdout=writer, before=None if first == "ours" else silent)
    os.close(writer)
    assert (done.status, done.err) == (0, "")
    assert folder.report("r.json")["converged"]


def test_a_pipe_gets_all_of_petscs_text_in_order(launch):
    done = launch("run", "pull.toml", "-ksp_monitor", "-log_view")
    marks = ["problem ", "0 KSP Residual", "converged in", "Performance Summary", "Using libraries"]
    places = [done.out.index(mark) for mark in marks]
    assert places == sorted(places)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_summary_lost_to_a_full_disk_is_an_error(afieti, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert "standard output" in afieti("example").refusal()


@pytest.mark.parametrize(("given", "threads"), [(None, 1), ("2", min(2, os.cpu_count()))])
def test_blas_has_one_thread_unless_the_user_chooses(launch, given, threads):
    before = """
import atexit, threadpoolctl
pools = threadpoolctl.threadpool_info
atexit.register(lambda: print(*{p["num_threads"] for p in pools() if p["user_api"] == "blas"}))
"""
    done = launch("example", before=before, env=NO_THREADS | {"OMP_NUM_THREADS": given})
    assert done.out.splitlines()[-1] == str(threads)


@pytest.mark.parametrize(
    ("size", "rank"),
    [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")],
)
def test_the_launcher_of_another_mpi_is_refused_once(start, folder, size, rank):
    processes = [start("run", "--report", "r.json", env={size: "2", rank: r}) for r in "01"]
    [line] = "".join(process.communicate(timeout=60)[1] for process in processes).splitlines()
    assert line.startswith("error: ")
    assert "another MPI" in line
    assert [process.returncode for process in processes] == [2, 2]
    assert folder.files() == ["pull.toml"]


@pytest.mark.parametrize(
    "variables",
    [
        "SLURM_NTASKS=64 SLURM_PROCID=0",  # a batch script
        "SLURM_NTASKS=64 SLURM_STEP_NUM_TASKS=1",  # srun -n 1
        "SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=4000",  # srun -n 4 --pty bash
        "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=3 PMI_SIZE=1 PMI_RANK=0",  # mpiexec -n 1 in a step
    ],
)
def test_one_rank_inside_an_allocation_is_not_refused(afieti, monkeypatch, variables):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert (launched().size, launched().rank) == (1, 0)
    assert afieti("example").status == 0


@pytest.mark.parametrize(
    ("own", "launchers", "bound", "yields"),
    [(2, 64, "0", True), (4, 64, "0", False), (1, 4, "1", False), (1, 2, "1", True)],
)
def test_ranks_yield_if_they_outnumber_the_cores_that_the_job_may_use(
    monkeypatch, own, launchers, bound, yields
):
    cores = {0: set(range(own)), os.getppid(): set(range(launchers))}
    monkeypatch.setattr(os, "sched_getaffinity", cores.get, raising=False)
    variables = {"MPI_LOCALNRANKS": "4", "HYDRA_USER_PROVIDED_BINDING": bound}
    with patch.dict(os.environ, variables, clear=True):
        share_cores()
        assert ("MPIR_CVAR_ENABLE_HEAVY_YIELD" in os.environ) == yields
