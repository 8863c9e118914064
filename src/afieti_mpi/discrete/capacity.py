"""Refusing a mesh that the memory or this PETSc cannot hold, before anything is allocated."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..base.errors import InputError
from ..mesh.forecast.choice import Choice
from ..mesh.local import Summary
from ..parallel.comm import together
from ..parallel.memory import shortage


def affordable(comm: MPI.Intracomm, choice: Choice) -> Choice:
    """Return the choice, or an iteration if the factor of `auto` cannot fit. Collective."""
    if choice.without_factor is None or not shortage(comm, choice.factor_memory):
        return choice
    return choice.without_factor


def check_capacity(comm: MPI.Intracomm, summary: Summary, own: float, exact: bool) -> None:
    """Raise an InputError on all ranks if the mesh is too large for any of them.

    `own` is the estimate of this rank's memory in bytes, and `exact` says whether it includes the
    factors of exact local solvers.
    """
    short = shortage(comm, own)
    mesh = f"{summary.source}mesh: its {summary.dofs:,.0f} dofs"
    with together(comm):
        if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
            raise InputError(f"this PETSc computes with {scalar}; use one built for real doubles")
        if short:
            raise InputError(f"{mesh} need {short}" + ", or an inexact local solver" * exact)
        if summary.dofs + summary.surface_dofs > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"{mesh} and their multipliers overflow PETSc's 32-bit indices; use a PETSc "
                "configured --with-64-bit-indices"
            )
