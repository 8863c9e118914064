"""`afieti convert`: write any geometry that we read in a format of G+Smo or GeoPDEs."""

import os
from argparse import Namespace

from mpi4py import MPI

from ..base.checks import listing
from ..base.errors import InputError
from ..geometry.gluing import file_warnings
from ..geometry.model import Geometry, records_of
from ..results.output.files import prepare_output
from .console import Console, counted
from .outputs import write_on_first_rank
from .summary import row


def convert(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Read and write on rank 0. The other ranks only learn of any error."""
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
