"""The parts of a problem in the form that the solver works with."""

from afieti_mpi.problem.cases import case_of
from afieti_mpi.problem.loads import given_loads
from afieti_mpi.problem.supports import given_supports


def laws_of(problem):
    return problem.resolved.fields[0].laws


def loads_of(problem, loads=None):
    """Those of the first case, or a caller's in their place."""
    if loads is None:
        return next(iter(problem.resolved.solid.loads.values()))
    case_of(problem, loads, None)
    return given_loads(problem, loads)


def supports_of(problem, supports=None):
    """The problem's but its springs, or a caller's in their place."""
    if supports is None:
        return problem.resolved.solid.essential
    return given_supports(problem, supports, None)
