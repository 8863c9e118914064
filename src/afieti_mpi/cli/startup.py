"""Starting MPI, and noticing when the launcher belongs to another one."""

import os
import time
import warnings
from typing import TYPE_CHECKING

import mpi4py

from .console import Console
from .launcher import launch

if TYPE_CHECKING:
    from mpi4py import MPI


def start_mpi(console: Console) -> "MPI.Intracomm | None":
    """The communicator of all ranks; or None, after an error line, if they cannot meet."""
    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    started, vendor = launch(), MPI.get_vendor()[0]
    # Under Open MPI's launcher, an MPICH without PMIx aborts as it starts.
    foreign = (
        "OMPI_COMM_WORLD_SIZE" in os.environ
        and "PMI_SIZE" not in os.environ
        and vendor == "MPICH"
        and "pmix" not in MPI.Get_library_version().lower()
        and (started.size > 1 or "PMIX_NAMESPACE" in os.environ)
    )
    if not foreign:
        if not MPI.Is_initialized():
            with warnings.catch_warnings(action="ignore"):  # mpi4py has the same suspicion
                MPI.Init_thread(MPI.THREAD_FUNNELED)
        if MPI.COMM_WORLD.size > 1 or started.size == 1:
            return MPI.COMM_WORLD
    advice = (
        "choose another srun --mpi= (pmi2 for MPICH, pmix for Open MPI)"
        if started.launcher == "srun"
        else "use the mpiexec that belongs to that library (launch/env.sh mpiexec ...)"
    )
    console.error(
        f"{started.launcher} started this job, but it is a launcher of another MPI than the "
        f"{vendor} in use, so each process would think that it is alone; {advice}"
    )
    if started.rank > 0:
        time.sleep(1)  # or the launcher may kill the process that speaks
    return None
