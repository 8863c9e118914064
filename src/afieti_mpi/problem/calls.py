"""Records of what a user's Python functions returned, which show whether they have changed since.

A function may read variables that the user's program changes, as in a loop over time. Results call
some functions again after the solve, and may do so only while these return what they did then.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

# A record keeps a random sample of at most this many of the points of its calls.
_MOST_POINTS = 2048
# A smaller change, as a share of the largest value, may be the round-off of single precision.
ROUND_OFF = 1e-6


@dataclass(eq=False)
class CallRecord:
    """Some of this rank's calls of one function."""

    name: str  # "load 1: temperature", to start a message with
    function: object  # the user's own, which is told from others by its identity
    evaluate: Callable[[Array], Array]  # calls it, and checks its result
    points: Array
    values: Array
    lots: Array  # a random number for each point; those with the lowest are kept

    def has_changed(self, tolerance: float = ROUND_OFF) -> bool:
        """Call the function again, and tell whether it returns other values."""
        then, now = self.values.astype(float), self.evaluate(self.points).astype(float)
        size = np.abs(then[np.isfinite(then)]).max(initial=0)
        return not np.allclose(now, then, rtol=0, atol=tolerance * size, equal_nan=True)

    def repeats(self, other: "CallRecord") -> bool:
        """Tell whether both say the same of one function."""
        return (
            self.function is other.function
            and np.array_equal(self.points, other.points)
            and np.array_equal(self.values, other.values, equal_nan=True)
        )


_OPEN: ContextVar[tuple[list[CallRecord], np.random.Generator] | None] = ContextVar(
    "records", default=None
)


@contextmanager
def recording() -> Iterator[list[CallRecord]]:
    """Fill a list with a record of each function that the block calls, outside any inner block."""
    records: list[CallRecord] = []
    token = _OPEN.set((records, np.random.default_rng(0)))
    try:
        yield records
    finally:
        _OPEN.reset(token)


def note_call(
    name: str, function: object, evaluate: Callable[[Array], Array], points: Array, values: Array
) -> None:
    """Add a call to the record of its function, if a recording is open."""
    if (current := _OPEN.get()) is None:
        return
    records, random = current
    lots = random.random(len(points))
    record = next((r for r in records if r.function is function and r.name == name), None)
    if record is None:
        record = CallRecord(name, function, evaluate, points[:0], values[:0], lots[:0])
        records.append(record)
    highest_kept = record.lots[-1] if len(record.lots) == _MOST_POINTS else 1.0
    new = np.flatnonzero(lots < highest_kept)
    lots = np.concatenate([record.lots, lots[new]])
    kept = np.argsort(lots)[:_MOST_POINTS]
    record.points = np.concatenate([record.points, points[new]])[kept]
    record.values = np.concatenate([record.values, values[new]])[kept]
    record.lots = lots[kept]
