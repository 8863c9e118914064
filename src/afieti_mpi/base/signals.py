"""Keeping a host program's signal handlers while MPI and PETSc start."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGACTION_BYTES = 512  # more than a `struct sigaction` takes on any system


@contextmanager
def keeping_signal_handlers() -> Iterator[None]:
    """Put back every signal's handler after a block that starts a C library.

    PETSc takes SIGTERM and ten more, UCX takes SIGHUP as it loads, and MPICH takes SIGUSR1.
    Python's `signal` would not do: it knows only its own handlers, and only in the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    numbers = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
    actions = {int(number): ctypes.create_string_buffer(_SIGACTION_BYTES) for number in numbers}
    for number, action in actions.items():
        sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            sigaction(number, action, None)
