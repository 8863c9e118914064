"""`afieti example`: list the packaged problems, or copy one out."""

import os
import shlex
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..base.errors import InputError
from ..problem import gallery
from ..results.output.files import replacing, writing
from .console import Console, table
from .outputs import write_on_first_rank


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
