"""Starting PETSc with the options of the command line, and warning of those that nothing used."""

import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import petsc4py
from mpi4py import MPI

from ..base.errors import ConvergenceError, InputError
from ..parallel.comm import together, total
from ..parallel.hosting import started_petsc
from ..results.output.files import prepare_output
from ..results.report import versions
from .console import Console

# PETSc reads these without marking them as used, or only as it ends. The last three are numbers.
_READ_UNSEEN = re.compile(
    r"-(options_|log_|malloc_|objects_|memory_view|citations|get_total_flops|prefix_|help|version)"
    r"|-(inf|infinity|nan)$"
)
_VIEWER = re.compile(r"(?:ascii|binary)?:([^:,]+)(?::.*)?")  # as in ascii:log.txt:ascii_xml


@contextmanager
def running_petsc(
    words: Sequence[str], comm: MPI.Intracomm, console: Console, needed: bool
) -> Iterator[None]:
    """Run a block on all ranks with these words in PETSc's options database.

    Without any words, PETSc is started only if it is `needed`.
    """
    with together(comm):
        if comm.rank == 0:
            _check_files(words)
    if (words or needed) and not started_petsc():
        # PETSc's signal handler would report a closed pipe or a SIGTERM as a crash. Its abort acts
        # only as PETSc ends, where a failure of rank 0's log would leave the others waiting.
        petsc4py.init(["afieti", "-no_signal_handler", "-on_error_mpiabort", *words])
    try:
        yield
    except ConvergenceError:
        _warn_of_unused(words, comm, console)
        raise
    _warn_of_unused(words, comm, console)


def print_version(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Carry out `afieti --version`."""
    from ..kernels.dispatch import instruction_set

    found = versions()
    console.say(
        f"afieti-mpi {found['afieti_mpi']} (PETSc {found['petsc']}, MPI: {found['mpi']}, "
        f"kernel {instruction_set()})"
    )


def _check_files(words: Sequence[str]) -> None:
    """Refuse files that PETSc would fail on, with a page per rank or after the work is done."""
    for option, value in pairwise([*words, ""]):
        if option.startswith("-options_file") and not Path(value).is_file():
            raise InputError(f"{option} {value}: there is no such file")
        if option == "-log_view" and not re.match(r"$|[-:]|ascii(:|$)", value):
            raise InputError(f"-log_view {value}: to name a file, write -log_view :{value}")
        viewer = _VIEWER.fullmatch(value)
        if option.startswith("-") and viewer and viewer[1] not in ("stdout", "stderr"):
            prepare_output(viewer[1])


def _warn_of_unused(words: Sequence[str], comm: MPI.Intracomm, console: Console) -> None:
    names = [w for w in words if re.match("-[A-Za-z]", w) and not _READ_UNSEEN.match(w)]
    if not names or not hasattr(started_petsc().Options, "used"):  # older petsc4py cannot tell
        return
    database = started_petsc().Options()
    users = total(comm, [float(database.used(name[1:])) for name in names])
    for name, count in zip(names, users, strict=True):
        if not count:
            console.warn(f"nothing used the PETSc option {name}; check its spelling and prefix")
