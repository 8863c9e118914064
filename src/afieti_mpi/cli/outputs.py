"""Output files, which are checked before the work and written whole or not at all.

Every function here that takes a communicator is collective over it.
"""

import json
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..base.errors import InputError
from ..geometry.model import records_of
from ..parallel.comm import together
from ..problem.problem import Problem
from ..results.output.files import prepare_output, replacing
from ..results.pictures import canvas
from .interrupts import ending_tidily

_SUFFIXES = {"report": (".json",), "vtk": (".pvtu",), "csv": (".csv",), "picture": canvas.SUFFIXES}


def input_files(problem: Problem) -> list[str]:
    """Return the files that a problem was read from, which no output may replace."""
    return [problem.resolved.source, records_of(problem.geometry).source]


def check_outputs(options: Namespace, inputs: Iterable[str], comm: MPI.Intracomm) -> None:
    """Refuse outputs that could not be written or are `inputs`, and create the others' folders."""
    paths = {key: path for key in _SUFFIXES if (path := getattr(options, key, None)) is not None}
    sources = [source for source in inputs if os.path.isfile(source)]

    def check() -> None:
        for key, path in paths.items():
            _check_name(key, path, sources)
        for key, path in paths.items():
            (canvas.check_picture if key == "picture" else prepare_output)(path)

    write_on_first_rank(comm, check)


def _check_name(key: str, path: str, sources: list[str]) -> None:
    exists = os.path.exists(path)
    if exists and any(os.path.samefile(path, source) for source in sources):
        raise InputError(f"--{key} {path} would overwrite an input; choose another name")
    if exists and key in ("report", "csv") and not os.path.isfile(path):
        return  # a device or a pipe, such as /dev/stdout
    if Path(path).suffix.lower() not in _SUFFIXES[key]:
        raise InputError(f"--{key} {path}: the name must end in {' or '.join(_SUFFIXES[key])}")


@contextmanager
def writing_files(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block that writes files, so that a signal lets it remove the unfinished ones."""
    with ending_tidily():
        comm.Barrier()  # one rank that died at once would take the others with it
        yield


def write_on_first_rank(comm: MPI.Intracomm, write: Callable[[], None]) -> None:
    """Call `write` on rank 0, and raise any error of it on all ranks."""
    with writing_files(comm), together(comm):
        if comm.rank == 0:
            write()


def write_report(comm: MPI.Intracomm, report: Mapping[str, Any], path: str | None) -> None:
    """Write rank 0's report as JSON, if there is a path."""

    def write() -> None:
        if path is not None:
            with replacing(path) as draft:
                draft.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n")

    write_on_first_rank(comm, write)
