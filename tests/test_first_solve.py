"""A program's first solve starts PETSc, and must not wait for ranks outside its communicator."""

import os
import subprocess
import sys

import pytest
from mpi4py import MPI

PREAMBLE = """
import sys
from dataclasses import replace
from mpi4py import MPI
from afieti_mpi import *

WORLD = MPI.COMM_WORLD
assert "petsc4py.PETSc" not in sys.modules
problem = replace(read_problem("cube"), mesh=Mesh(2, 1), exact=["x", "0", "0"], probes=[])

def check(solution, ranks):
    assert isinstance(solution, Solution)
    assert solution.report()["ranks"] == ranks
    assert abs(solution.displacement([[0.3, 0.2, 0.9]]) - [0.3, 0, 0]).max() < 1e-6

def team(*ranks):
    return WORLD.Split(0 if WORLD.rank in ranks else MPI.UNDEFINED)

def check_petscs_world():
    from petsc4py import PETSc
    assert PETSc.COMM_WORLD.size == PETSc.Vec().createMPI(6).comm.size == WORLD.size
    check(solve(problem, PETSc.COMM_WORLD), WORLD.size)
"""
PROGRAMS = {
    "one rank never starts PETSc": """
if comm := team(1, 2):
    with Solver(problem, comm, method="afieti") as solver:
        check(solver.solve(), 2)
    unclosed = Solver(problem, comm)
    kept = unclosed.solve().vector
WORLD.Barrier()
assert ("petsc4py.PETSc" in sys.modules) == (WORLD.rank > 0)
""",
    "teams in turn, and then the world": """
for ranks in [(0,), (0, 1)]:
    if comm := team(*ranks):
        check(solve(problem, comm, method="balancing"), len(ranks))
        comm.Free()
check(solve(problem), 3)
check_petscs_world()
unclosed = Solver(problem)
""",
    "the world first": """
import os
os.environ["PETSC_OPTIONS"] = "-log_view"
check(solve(problem), 3)
check_petscs_world()
""",
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_solves_and_exits_cleanly(name):
    command = ["mpiexec", "-n", "3", sys.executable, "-c", PREAMBLE + PROGRAMS[name]]
    logging = os.environ | {"HYDRA_DEBUG": "1"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=logging)
    assert (done.returncode, done.stderr) == (0, "")
    if MPI.get_vendor()[0] == "MPICH":  # a failed MPI_Finalize changes the status only at times
        assert "cmd=finalize" in done.stdout
    if name == "the world first":  # PETSc then has one world, and writes one log
        assert done.stdout.count("PETSc Performance Summary") == 1


SIGNALS = """
import ctypes, faulthandler, os, signal, sys, threading

def handlers():
    actions = {number: (ctypes.c_void_p * 64)() for number in signal.valid_signals()}
    for number, action in actions.items():
        ctypes.CDLL(None).sigaction(int(number), None, action)
    return {number: action[0] for number, action in actions.items()}

def work():
    import afieti_mpi as af
    solve, comm = af.modes, None
    if sys.argv[1] == "alone":
        from mpi4py.MPI import COMM_SELF as comm
    found.append(len(solve(af.read_problem("fv32"), 1, comm)))

found, caught, checkpoints = [], [], [signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1]
for number in checkpoints:
    signal.signal(number, lambda number, _: caught.append(number))
faulthandler.enable()  # whose handlers are not Python's
before = handlers()
if sys.argv[1] == "thread":
    (thread := threading.Thread(target=work)).start()
    thread.join()
else:
    work()
assert found == [1]
assert handlers() == before
for number in checkpoints:
    signal.raise_signal(number)
assert caught == checkpoints
"""


@pytest.mark.parametrize(("ranks", "where"), [(1, "thread"), (2, "alone")])
def test_the_hosts_signal_handlers_stay(ranks, where):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", SIGNALS, where]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
