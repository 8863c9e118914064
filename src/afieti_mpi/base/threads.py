"""The cores of a process, and its number of BLAS threads. This module does not import numpy."""

import os

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def cores_of(process: int = 0) -> set[int]:
    """Return the cores on which a process, by default this one, is allowed to run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))  # macOS binds no process


def threads_are_chosen() -> bool:
    """Return whether the user has set the number of threads in an environment variable."""
    return any(os.environ.get(name) for name in VARIABLES)
