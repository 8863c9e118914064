"""Starting a process under a launcher: its rank, its threads, and an MPI that fits."""

import os
import time
import warnings
from typing import TYPE_CHECKING, NamedTuple

from ..base.threads import cores_of, threads_are_chosen
from .console import Console

if TYPE_CHECKING:
    from mpi4py import MPI

# The size and rank variables of each kind of launcher. Slurm comes last, since an mpiexec inside
# a job step inherits the step's. A batch script has neither these nor a step.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "Open MPI's mpiexec"),
    ("PMI_SIZE", "PMI_RANK", "mpiexec"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "srun"),
)
# Seconds for rank 0 to print a refusal without MPI. The launcher kills it when another rank exits.
_LAST_WORDS = 1.0


class Launch(NamedTuple):
    """The launcher's name, the number of processes that it started, and the rank of this one."""

    launcher: str = ""
    size: int = 1
    rank: int = 0


def launch() -> Launch:
    """Return how this process was started, as the launcher's environment variables tell it."""
    for size, rank, launcher in _LAUNCHERS:
        # The shell of `srun --pty` is one process, however many tasks its step has.
        if _number(size) and not (launcher == "srun" and "SLURM_PTY_PORT" in os.environ):
            by_srun = "PMI_JOBID" in os.environ and "SLURM_STEP_ID" in os.environ  # --mpi=pmi2
            return Launch("srun" if by_srun else launcher, _number(size), _number(rank))
    return Launch()


def share_cores() -> None:
    """Give each rank one thread, unless the user has set a number. Call it before numpy loads."""
    if not threads_are_chosen():
        os.environ["OMP_NUM_THREADS"] = "1"  # every BLAS falls back on it
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    # A rank that MPICH's launcher has bound sees only its own share of the launcher's cores.
    cores = cores_of(os.getppid() if _number("HYDRA_USER_PROVIDED_BINDING") else 0)
    if _number("MPI_LOCALNRANKS") > len(cores):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # or MPICH spins as it waits


def start_mpi(console: Console) -> "MPI.Intracomm | None":
    """Start MPI and return its world, or print why the launcher does not fit and return None."""
    import mpi4py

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
        time.sleep(_LAST_WORDS)
    return None


def _number(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0
