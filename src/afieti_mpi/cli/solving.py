"""The steps that `run` and `scale` share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..parallel import is_on_every_rank, together
from ..problem.file import load_problem
from ..problem.model import Problem

if TYPE_CHECKING:
    from ..api import Solver


def read(comm: MPI.Intracomm, name: str, overrides: dict[str, dict[str, Any]]) -> Problem:
    """Read a problem on every rank; a file may be missing from some nodes only. Collective."""
    with together(comm):
        problem = load_problem(name, overrides)
    return problem


def sources(problem: Problem) -> list[str]:
    """The files that a problem was read from."""
    return [problem._source, problem.geometry._records.source]


@contextmanager
def set_up(problem: Problem, comm: MPI.Intracomm, prefix: str = "") -> Iterator["Solver"]:
    """A solver, closed afterwards unless this rank fails alone: closing is collective."""
    from ..api import Solver

    solver = Solver(problem, comm=comm, prefix=prefix)
    try:
        yield solver
    except BaseException as error:
        if comm.size == 1 or is_on_every_rank(error):
            solver.close()
        raise
    solver.close()
