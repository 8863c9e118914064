"""The commands that write input files: `afieti example` and `afieti convert`."""

import os
import shlex
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..base.checks import listing
from ..base.errors import InputError
from ..geometry.gluing import file_warnings
from ..geometry.model import Geometry, records_of
from ..problem import gallery
from ..results.output.files import prepare_output, replacing, writing
from .console import Console, counted, table
from .outputs import write_on_first_rank
from .summary import row


def example(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """List the packaged problems, or copy the named one without overwriting any other file."""
    if options.name is None:
        console.say(*table(list(gallery.names().items())))
        console.say("", "Solve one with `afieti run NAME`, or copy it with `afieti example NAME`.")
    else:
        write_on_first_rank(comm, lambda: _copy(options.name, Path(options.folder), console))


def _copy(name: str, folder: Path, console: Console) -> None:
    contents = {folder / file.name: file.read_bytes() for file in gallery.files(name)}
    for target, content in contents.items():
        with writing(target):
            same = target.is_file() and target.read_bytes() == content
        if os.path.lexists(target) and not same:
            raise InputError(
                f"{target} exists and differs from the example, so nothing was copied; "
                f"name another folder: afieti example {name} FOLDER"
            )
    for target, content in contents.items():
        if target.exists():
            console.say(f"{target} is already there")
            continue
        with replacing(target) as draft:
            draft.write_bytes(content)
        console.say(f"wrote {target}")
    console.say(f"Solve it with: afieti run {shlex.quote(str(next(iter(contents))))}")


def convert(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Write any geometry that we read in a format of G+Smo or GeoPDEs, on rank 0."""
    source, target = options.source, options.target

    def write() -> None:
        if os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target):
            raise InputError(f"{target} would overwrite the input; choose another name")
        geometry = Geometry.read(source)
        console.warn(*file_warnings(geometry))
        prepare_output(target)
        geometry.write(target)
        if lost := [nodes.name or str(nodes.id) for nodes in records_of(geometry).node_sets]:
            console.warn(f"{target}: node sets that cover no face are not written: {listing(lost)}")
        console.say(row("wrote", f"{target}, with {counted(len(geometry.patches), 'patch')}"))

    write_on_first_rank(comm, write)
