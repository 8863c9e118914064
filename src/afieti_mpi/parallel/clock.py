"""Timing the phases of a run, and where the seconds of its solves go in PETSc's log."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from time import perf_counter
from typing import Any, cast

from petsc4py import PETSc

# The events of `clock.event` in which a rank works on its own pieces, or on the coarse problem.
_WORK = {"patches": ("stiffness", "neumann", "schur", "extend"), "coarse": ("coarse", "direct")}
# PETSc's events that end an exchange with the neighbours, and those that sum over all ranks.
_EXCHANGES = ("VecScatterEnd",)
_SUMS = ("VecDot", "VecTDot", "VecMDot", "VecMTDot", "VecNorm")


class Clock:
    """This rank's seconds, by the name of the phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """One of the run's main parts."""
        stage: Any = PETSc.Log.Stage(f"afieti {name}")
        with stage, self._timed(name):
            yield

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """A step within a stage."""
        with event(name), self._timed(name):
            yield

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + perf_counter() - start


@cache
def event(name: str) -> AbstractContextManager[object]:
    registered: Any = PETSc.Log.Event("Af" + name.title().replace("_", ""))
    return cast(AbstractContextManager[object], registered)


def start_logging() -> None:
    """Have PETSc count its events. This is collective over PETSc's world."""
    PETSc.Log.begin()


class EventTimes:
    """Counts this rank's solves from the time that it is made. It does not communicate.

    `start_logging` must have been called.
    """

    def __init__(self) -> None:
        self._before = _totals()

    def seconds(self) -> dict[str, float]:
        """Return the seconds in the "patches", in the "coarse" solves, and in "waiting".

        Waiting is for exchanges and sums, also for those within the coarse solves.
        """
        spent = {name: value - self._before[name] for name, value in _totals().items()}
        # A sum's own arithmetic takes as long as that of an axpy, and is no waiting.
        arithmetic = spent["sum flops"] * spent["axpys"] / (spent["axpy flops"] or 1)
        waiting = spent["exchanges"] + max(spent["sums"] - arithmetic, 0)
        return {name: spent[name] for name in _WORK} | {"waiting": waiting}


def _totals() -> dict[str, float]:
    stage = PETSc.Log.Stage("afieti solve").id

    def added(key: str, events: Any) -> float:
        return float(sum(one.getPerfInfo(stage)[key] for one in events))

    exchanges, sums, axpys = (
        [PETSc.Log.Event(name) for name in names] for names in (_EXCHANGES, _SUMS, ["VecAXPY"])
    )
    return {name: added("time", map(event, names)) for name, names in _WORK.items()} | {
        "exchanges": added("time", exchanges),
        "sums": added("time", sums),
        "sum flops": added("flops", sums),
        "axpys": added("time", axpys),
        "axpy flops": added("flops", axpys),
    }
