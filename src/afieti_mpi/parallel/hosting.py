"""Running inside a host program: its communicator, its PETSc, its threads and its vectors.

Importing PETSc starts it, which is collective over the world. This module does not import PETSc
until it knows the solver's communicator, so that some ranks can solve without the others.
"""

from __future__ import annotations

import atexit
import sys
import weakref
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import petsc4py
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.signals import keeping_signal_handlers
from ..base.threads import threads_are_chosen
from .comm import together

if TYPE_CHECKING:
    from petsc4py import PETSc

_Object = TypeVar("_Object", bound="PETSc.Object")
# The duplicates of communicators that the host has freed. MPI must not be called from inside
# MPI_Comm_free, so they wait here until the next solver is made.
_released: list[MPI.Intracomm] = []
_alone = False  # whether this process has started PETSc without the others


def started_petsc() -> Any:
    """Return the module `petsc4py.PETSc` if this process has started PETSc, and otherwise None."""
    return sys.modules.get("petsc4py.PETSc")


def communicator(comm: object) -> MPI.Intracomm:
    """Return PETSc's private duplicate of the host's communicator, starting PETSc if need be.

    The duplicate stays valid after the host frees its own. The call is collective over `comm`, and
    must come before any import of PETSc.
    """
    if comm is None:
        comm = MPI.COMM_WORLD
    if (petsc := started_petsc()) and isinstance(comm, petsc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL or comm.Is_inter():
        raise InputError("comm must be an mpi4py or PETSc communicator that this rank belongs to")
    _released.clear()
    # The duplicate is cached on the host's communicator. Left to the garbage collector, it could be
    # gone on some ranks only, which would then wait for the others to make it again.
    if comm.Get_attr(_key()) is None:
        _start_petsc(comm)
        # At exit PETSc clears only its own world. If that is not MPI's, any object left on MPI's
        # makes MPI_Finalize fail, so ours stay off it.
        bearer = comm.Dup() if _is_foreign_world(comm) else comm
        reference = started_petsc().Comm(bearer).duplicate()
        made = reference.tompi4py()
        weakref.finalize(made, [reference].clear)  # PETSc frees it with its last reference
        comm.Set_attr(_key(), made)
    if _is_foreign_world(comm):
        collect_garbage(comm)  # the host's, which petsc4py will not collect at exit
    return cast(MPI.Intracomm, comm.Get_attr(_key()))


def _is_foreign_world(comm: MPI.Comm) -> bool:
    """Tell if `comm` is MPI's world, and PETSc has not been started on it. Collective."""
    return comm == MPI.COMM_WORLD and bool(comm.allreduce(_alone, MPI.LOR))


def _start_petsc(comm: MPI.Comm) -> None:
    """Start PETSc where it is not running, without waiting for any rank outside `comm`.

    PETSc starts on the world only if all ranks are here and none has started it. Otherwise each
    process starts it alone, which still lets it make objects on any communicator.
    """
    global _alone
    started = started_petsc() is not None
    if comm.size == MPI.COMM_WORLD.size and not comm.allreduce(started, MPI.LOR):
        with keeping_signal_handlers():
            petsc4py.init()
    elif not started:
        with keeping_signal_handlers():
            petsc4py.init(comm=MPI.COMM_SELF)
        _alone = True
        # A host that imports PETSc afterwards expects its world to hold every rank. But at exit
        # petsc4py communicates on that world, and some ranks may never have loaded it.
        petsc = started_petsc()
        atexit.register(setattr, petsc, "COMM_WORLD", petsc.COMM_WORLD)
        petsc.COMM_WORLD = petsc.Comm(MPI.COMM_WORLD)
        petsc.Sys.setDefaultComm(petsc.COMM_WORLD)


@cache
def _key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _, __, private: _released.append(private))


def lend(thing: _Object) -> _Object:
    """Return a new reference to a PETSc object, which stays valid after we destroy our own."""
    return copy(thing)


def collect_garbage(comm: Any) -> None:
    """Destroy the PETSc objects that Python has dropped, collectively over `comm`.

    On several ranks, petsc4py only queues such objects, since their destruction is collective.
    """
    if comm.size > 1:
        started_petsc().garbage_cleanup(comm)


def one_thread() -> AbstractContextManager[Any]:
    """Return a context with one BLAS thread per rank, unless the user has set a number."""
    if threads_are_chosen():
        return nullcontext()
    limit: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limit


@cache
def _controller() -> Any:
    return ThreadpoolController()


def check_vector(comm: MPI.Intracomm, name: str, vector: object, size: int, model: str) -> Array:
    """Return a copy of this rank's entries of a host's Vec, which all ranks check together.

    The Vec must have `size` finite entries here. An error calls it `name`, and advises the layout
    of the solver's attribute `model`.
    """
    from petsc4py import PETSc

    with together(comm):
        if not isinstance(vector, PETSc.Vec) or not vector or vector.getLocalSize() != size:
            raise InputError(
                f"{name} must be a Vec in the layout of solver.{model}; duplicate that"
            )
        values = np.array(vector.array_r)
        if not np.isfinite(values).all():
            raise InputError(f"{name} has entries that are NaN or infinite")
    return values
