"""Handing PETSc its words, and saying which of them nothing used."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import petsc4py
from mpi4py import MPI

from ..errors import ConvergenceError, InputError
from ..parallel import together, total
from .console import Console

# PETSc reads these without marking them, or only as it ends; the last are numbers.
_READ_UNSEEN = re.compile(
    r"-(options_|log_|malloc_|objects_|memory_view|citations|get_total_flops|prefix_|help|version)"
    r"|-(inf|infinity|nan)$"
)


@contextmanager
def petsc_options(words: Sequence[str], comm: MPI.Intracomm, console: Console) -> Iterator[None]:
    """Run a block with these words in PETSc's database. Collective."""
    if not words:
        yield
        return
    start_petsc(comm, words)
    try:
        yield
    except ConvergenceError:
        _warn_of_unused(words, comm, console)
        raise
    _warn_of_unused(words, comm, console)


def start_petsc(comm: MPI.Intracomm, words: Sequence[str] = ()) -> None:
    """Initialise PETSc, unless that is done. Call it before any import of PETSc. Collective."""
    with together(comm):
        # PETSc would answer with a page of its own from each rank.
        for option, value in pairwise([*words, ""]):
            if option.startswith("-options_file") and comm.rank == 0 and not Path(value).is_file():
                raise InputError(f"{option} {value}: there is no such file")
    if "petsc4py.PETSc" not in sys.modules:
        # Its handler takes a closed pipe or a SIGTERM for a crash.
        petsc4py.init(["afieti", "-no_signal_handler", *words])


def _warn_of_unused(words: Sequence[str], comm: MPI.Intracomm, console: Console) -> None:
    from petsc4py import PETSc

    database = PETSc.Options()
    names = [w for w in words if re.match("-[A-Za-z]", w) and not _READ_UNSEEN.match(w)]
    if not hasattr(database, "used"):  # older petsc4py cannot tell
        return
    users = total(comm, [float(database.used(name[1:])) for name in names])
    for name, count in zip(names, users, strict=True):
        if not count:
            console.warn(f"nothing used the PETSc option {name}; check its spelling and prefix")
