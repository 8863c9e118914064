"""Whether what the ranks are about to allocate fits under the limits that they share."""

import resource

from mpi4py import MPI

from ..base.memory import memory_pools
from ..mesh.forecast.pieces import megabytes

# For each holder of a memory limit, how a message names the limit, and what would raise it.
_MORE_MACHINES = "more machines (with split, if patches are few)"
_WORDING = {
    "machine": ("on one machine, which has", _MORE_MACHINES),
    "job": ("on one machine, where the job's cgroup allows", "a job with more memory"),
    "process": ("on one process, which has", _MORE_MACHINES),
}


def shortage(comm: MPI.Intracomm, own: float) -> str:
    """Return "" if every rank can have its `own` bytes, or else what is short. Collective.

    The text is the same on all ranks, and completes a sentence that ends in "needs".
    """
    text = ""
    for holder, need, limit in _demands(comm, own):
        if 0 < limit < need and not text:
            place, remedy = _WORDING[holder]
            text = (
                f"an estimated {megabytes(need)} of memory {place} {megabytes(limit)}; "
                f"use a coarser mesh, or {remedy}"
            )
    return str(comm.allreduce(text, MPI.MAX))


def _demands(comm: MPI.Intracomm, own: float) -> list[tuple[str, float, int]]:
    """Return each limit on this rank as its holder, the bytes that its ranks need, and its size."""
    pools = memory_pools()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather((own, pools))
    node.Free()
    shared = [
        (pool.holder, sum(need for need, theirs in neighbours if pool in theirs), pool.size)
        for pool in pools
    ]
    limits = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return [*shared, *(("process", own, resource.getrlimit(limit)[0]) for limit in limits)]
