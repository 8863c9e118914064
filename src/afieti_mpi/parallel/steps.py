"""Blocks of code that communicate in steps, and pass any rank's error on at the next one."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from .comm import exchange, is_on_every_rank, raise_together, total


class Steps:
    """The communication of an `in_step` block. Each call first raises any rank's error on all."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm

    def __call__(self, values: Array) -> Array:
        """Return the sum of an array over the ranks."""
        raise_together(self.comm, None)
        return total(self.comm, values)

    def join(self, values: Array, boxes: Array | None = None, around: Array | None = None) -> Array:
        """Return the ranks' arrays, one after another.

        If each row has one of the `boxes` (n, 2, d), a rank gets only the rows whose boxes meet the
        box around its own points `around`.
        """
        raise_together(self.comm, None)
        if boxes is None or around is None:
            return np.concatenate(self.comm.allgather(values))
        own = around.min(axis=0, initial=np.inf), around.max(axis=0, initial=-np.inf)
        wanted = np.array(self.comm.allgather(own))
        lowest, highest = boxes[:, 0], boxes[:, 1]
        start, end = lowest.min(axis=0, initial=np.inf), highest.max(axis=0, initial=-np.inf)
        near = (wanted[:, 0] <= end) & (wanted[:, 1] >= start)
        parcels = {
            rank: values[((lowest <= wanted[rank, 1]) & (highest >= wanted[rank, 0])).all(axis=1)]
            for rank in np.flatnonzero(near.all(axis=1)).tolist()
        }
        return np.concatenate([values[:0], *exchange(self.comm, parcels)])


@contextmanager
def in_step(comm: MPI.Intracomm) -> Iterator[Steps]:
    """Run a block whose only communication is through the object that it is given. Collective.

    An error on one rank is raised on all, at their next step or at the end of the block.
    """
    error = None
    try:
        yield Steps(comm)
    except Exception as caught:
        if is_on_every_rank(caught):
            raise
        error = caught
    raise_together(comm, error)
