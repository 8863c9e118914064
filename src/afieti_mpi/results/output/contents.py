"""What a VTK file holds: its arrays, and the options with which a user asks for less or more."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...base.checks import listing, several, shown, suggestion, text, whole
from ...base.errors import InputError
from ...base.limits import MAX_SAMPLES
from ...parallel.comm import together
from ..frame import Frame
from ..sample import VECTORS, pictured, quantities

ERROR = "estimated_error"  # the one quantity of the cells
LABELS = ("patch", "rank")  # of the cells, in every file


class Options(NamedTuple):
    """The keywords of `Solution.write_vtk`."""

    fields: tuple[str, ...] | None
    surface: bool
    samples: int | None

    @property
    def wants_estimate(self) -> bool:
        """Whether the file is to hold the estimated error of any case."""
        return self.fields is None or any(name.startswith(ERROR) for name in self.fields)


def checked_options(comm: MPI.Intracomm, fields: Any, surface: Any, samples: Any) -> Options:
    """Check the keywords that rank 0 gives, and return them on all ranks. Collective."""
    own = None
    with together(comm):
        if comm.rank == 0:
            if not isinstance(surface, bool | np.bool_):
                raise InputError(f"surface = {shown(surface)} must be True or False")
            own = Options(
                None if fields is None else several("fields", fields, text),
                bool(surface),
                None if samples is None else whole("samples", samples, 1, MAX_SAMPLES),
            )
    options: Options = comm.bcast(own)
    return options


class Column(NamedTuple):
    """An array of the file: one quantity of one solution."""

    frame: Frame
    quantity: str

    @property
    def width(self) -> int:
        """The number of components. ParaView wants three of a vector, also in 2D."""
        return 3 if self.quantity in VECTORS else quantities(self.frame).get(self.quantity, 1)


def columns_of(frame: Frame, case: str | None = None) -> dict[str, Column]:
    """Return all arrays of a solution, or of a load case."""
    names = array_names(pictured(frame), case)
    return {name: Column(frame, quantity) for name, quantity in names.items()}


def array_names(known: Iterable[str], case: str | None = None) -> dict[str, str]:
    """Return the quantities by their arrays' names: "stress", or in a load case "stress:wind"."""
    ending = "" if case is None else f":{printable(case)}"
    return {quantity + ending: quantity for quantity in known}


def picked(arrays: Mapping[str, str], fields: Sequence[str] | None) -> list[str]:
    """Return the names of the arrays that some fields pick, and refuse a field that picks none.

    `arrays` has the quantity in each. A field is the name of one array, or a quantity, which picks
    its arrays of all cases and modes.
    """
    known = list(dict.fromkeys([*arrays.values(), *arrays]))
    for field in fields or ():
        if field in LABELS:
            raise InputError(f"{shown(field)} is in every VTK file; leave it out of the fields")
        if field not in known:
            raise InputError(
                f"this problem has no field {shown(field)} to write{suggestion(field, known)}; "
                f"it has {listing(known)}"
            )
    return [name for name in arrays if fields is None or name in fields or arrays[name] in fields]


def printable(name: str) -> str:
    """Replace control characters, and bytes that are not text, which XML has no way to write."""
    return "".join(c if c.isprintable() else f"%{ord(c):02X}" for c in name)
