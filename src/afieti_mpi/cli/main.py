"""The entry point, which parses the words, starts MPI, runs a command and returns its status.

Modules are imported late here, because the order matters: the number of threads must be set before
numpy loads, and PETSc must have its options before anything imports it.
"""

import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from ..base.errors import InputError
from .arguments import HelpWanted, parse
from .console import Console, outlast_the_reader
from .interrupts import ending_at_once
from .launcher import launch, share_cores, start_mpi

# The module and the function of each command, and whether it needs PETSc.
_COMMANDS = {
    "run": ("run", "run", True),
    "scale": ("scale", "scale", True),
    "join": ("join", "join", False),
    "inspect": ("inspect", "inspect", False),
    "convert": ("inputs", "convert", False),
    "example": ("inputs", "example", False),
    "version": ("petsc", "print_version", True),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on all ranks, and return its exit status."""
    with ending_at_once():
        share_cores()
        console = Console(speaks=launch().rank == 0)
        try:
            request: Namespace | InputError = parse(sys.argv[1:] if argv is None else argv)
        except HelpWanted as wanted:
            console.say(*str(wanted).splitlines())
            return 0
        except InputError as error:
            request = error
        return _carry_out(request, console)


def _carry_out(request: Namespace | InputError, console: Console) -> int:
    # Under a launcher, the launcher is the reader. Once MPI runs, it is not safe to fork.
    alone = launch().size == 1 and "mpi4py.MPI" not in sys.modules
    if isinstance(request, Namespace) and request.petsc and alone:
        outlast_the_reader()
    # Even a usage error waits for MPI: a launcher kills rank 0, unheard, when another rank exits.
    comm = start_mpi(console)
    if comm is None:
        return 2
    from .failures import conclude
    from .petsc import running_petsc

    console.speaks = comm.rank == 0
    if isinstance(request, InputError):
        console.error(str(request))
        return 2
    module, function, needs_petsc = _COMMANDS[request.command]
    alarm = comm.Dup()
    try:
        with running_petsc(request.petsc, comm, console, needs_petsc):
            getattr(import_module(f".{module}", __package__), function)(request, comm, console)
    except BaseException as error:
        return conclude(error, alarm, console)
    if console.failure:
        console.error(f"cannot write to standard output: {console.failure.strerror}")
        return 2
    return 0
