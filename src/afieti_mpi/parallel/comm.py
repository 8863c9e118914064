"""Agreeing between ranks: on errors, on sums, and on who sends what to whom."""

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..base.arrays import Array

_T = TypeVar("_T")
_NOTICE, _PARCEL = 1, 2  # the tags of an exchange
_LONGEST_MESSAGE = 2**30  # bytes; before version 4, MPI counts them in 32 bits


def raise_together(comm: MPI.Intracomm, error: BaseException | None) -> None:
    """Raise on every rank the error of the lowest rank that has one. Collective."""
    first = np.array([comm.size if error is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    root = int(first[0])
    if root == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == root else None, root=root)
    failure: BaseException = error if comm.rank == root and error is not None else shared
    vars(failure)["_on_every_rank"] = True
    raise failure


def is_on_every_rank(error: BaseException) -> bool:
    """Whether `raise_together` raised this error, so that no rank is left waiting."""
    return "_on_every_rank" in vars(error)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block that does not communicate; if it fails on one rank, raise on all. Collective."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_together(comm, error)


class Guard:
    """Runs one rank's work inside a Krylov iteration, where the other ranks cannot learn of errors.

    An error is kept, and the output becomes NaN. So all ranks finish their exchanges, and the
    Krylov solver stops on all of them.
    """

    def __init__(self) -> None:
        self._error: Exception | None = None

    def __call__(self, routine: Callable[..., None], *arrays: Array) -> None:
        """Call a routine whose last argument is its output."""
        try:
            routine(*arrays)
        except Exception as error:
            self._error = self._error or error
            arrays[-1][:] = np.nan

    def raise_together(self, comm: MPI.Intracomm) -> None:
        """Raise on every rank the error that any of them has kept. Collective."""
        error, self._error = self._error, None
        raise_together(comm, error)


def total(comm: MPI.Intracomm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Reduce an array of numbers over the ranks. Collective."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def exchange(comm: MPI.Intracomm, parcels: Mapping[int, _T]) -> list[_T]:
    """Send each parcel to its rank, and return those received, by sender. Collective."""
    outgoing = {rank: pickle.dumps(parcel, -1) for rank, parcel in parcels.items()}
    private = comm.Dup()  # the host's own messages may be under way
    sizes = _announced(private, {rank: len(data) for rank, data in outgoing.items()})
    incoming = {rank: np.empty(size, dtype=np.uint8) for rank, size in sorted(sizes.items())}
    requests = [
        post([memoryview(data)[start : start + _LONGEST_MESSAGE], MPI.BYTE], rank, _PARCEL)
        for post, messages in ((private.Irecv, incoming), (private.Isend, outgoing))
        for rank, data in messages.items()
        for start in range(0, len(data), _LONGEST_MESSAGE)
    ]
    MPI.Request.Waitall(requests)
    private.Free()
    return [pickle.loads(data.data) for data in incoming.values()]


def _announced(comm: MPI.Intracomm, sizes: Mapping[int, int]) -> dict[int, int]:
    """Tell each target a size, and return the sizes that this rank is told, by sender. Collective.

    A notice travels to its target in steps of 1, 2, 4, … ranks, so the cost is logarithmic.
    """
    rank, ranks = comm.rank, comm.size
    rows = [((target - rank) % ranks, rank, size) for target, size in sizes.items()]
    notices, status = np.array(rows, dtype=np.int64).reshape(-1, 3), MPI.Status()
    for step in (2**power for power in range((ranks - 1).bit_length())):
        moves = notices[:, 0] & step > 0
        leaving, behind = notices[moves], (rank - step) % ranks
        sent = comm.Isend(leaving, (rank + step) % ranks, _NOTICE)
        comm.Probe(behind, _NOTICE, status)
        arriving = np.empty((status.Get_count(MPI.INT64_T) // 3, 3), dtype=np.int64)
        comm.Recv(arriving, behind, _NOTICE)
        sent.Wait()
        notices = np.concatenate([notices[~moves], arriving])
    return dict(notices[:, 1:].tolist())


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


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
