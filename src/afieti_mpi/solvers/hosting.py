"""Being a guest in another program: its communicator, its threads and its vectors."""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from ..arrays import Array
from ..errors import InputError
from ..parallel import together

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def communicator(comm: object) -> MPI.Intracomm:
    if comm is None:
        return MPI.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
        raise InputError("comm must be an mpi4py or PETSc communicator that this rank belongs to")
    return comm if isinstance(comm, MPI.Intracomm) else MPI.Intracomm(comm)


def one_thread() -> AbstractContextManager[Any]:
    """One BLAS thread a rank while it lasts, unless the user has set a number."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return nullcontext()
    limit: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limit


@cache
def _controller() -> Any:
    return ThreadpoolController()


def check_vector(comm: MPI.Intracomm, name: str, vector: object, size: int, model: str) -> Array:
    """A copy of this rank's part of a host's Vec. Collective."""
    with together(comm):
        if not isinstance(vector, PETSc.Vec) or not vector or vector.getLocalSize() != size:
            raise InputError(
                f"{name} must be a Vec in the layout of solver.{model}; duplicate that"
            )
        values = np.array(vector.array_r)
        if not np.isfinite(values).all():
            raise InputError(f"{name} has entries that are NaN or infinite")
    return values
