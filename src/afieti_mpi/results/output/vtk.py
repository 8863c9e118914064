"""VTK output: `name.pvtu` lists the files in `name_pieces/`, which the ranks write.

Each run gives its files new names, and switches to them by replacing the list. So the earlier
results stay whole until the new ones are.
"""

import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...fem.grid import GridBasis
from ...parallel.comm import together
from ..frame import Frame
from ..sample import VECTORS, Sample, pictured, quantities
from ..skin.recovery import with_skin
from ..tiles import cells, grids, sample_tiles
from .files import PathLike, prepare_output, replacing, settle, writing

_FILE_NUMBERS = 2**22  # a file is closed once its points have this many, which bounds the memory
_PIECE_NAME = re.compile(r"[0-9a-f]{8}-\d+-\d+\.vtu")  # run, rank, count
_CORNERS = np.array([0, 1, 3, 2, 4, 5, 7, 6])  # VTK goes round each face
_CELL_TYPES = {2: 9, 3: 12}  # VTK's numbers for the quadrilateral and the hexahedron

_ERROR = "estimated_error"  # the one quantity of the cells

Arrays = dict[str, Array]


class Column(NamedTuple):
    """An array of the file: one quantity of one solution."""

    frame: Frame
    quantity: str

    @property
    def width(self) -> int:
        """The number of components. ParaView wants three of a vector, also in 2D."""
        return 3 if self.quantity in VECTORS else quantities(self.frame).get(self.quantity, 1)


def columns_of(frame: Frame, name: str | None = None) -> dict[str, Column]:
    """Return all quantities of a solution. Those of a named one are called "stress:name"."""
    ending = "" if name is None else f":{_printable(name)}"
    return {quantity + ending: Column(frame, quantity) for quantity in pictured(frame)}


class _Layout:
    """The arrays in each section of a file, with their type and number of components."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        types = {name: ("Float64", column.width) for name, column in columns.items()}
        errors = {name: types.pop(name) for name in columns if columns[name].quantity == _ERROR}
        self.sections = {
            "PointData": types,
            "CellData": {"patch": ("Int32", 1), "rank": ("Int32", 1), **errors},
            "Points": {"points": ("Float64", 3)},
            "Cells": {"connectivity": ("Int32", 1), "offsets": ("Int32", 1), "types": ("UInt8", 1)},
        }
        roles = {"Scalars": "von_mises", "Vectors": "displacement", "Tensors": "stress"}
        if "displacement" not in types:
            roles = {"Scalars": "temperature", "Vectors": "heat_flux"}
        self.roles = {"PointData": roles}


def write_vtk(columns: Mapping[str, Column], path: PathLike) -> None:
    """Write solutions on one mesh to the path that rank 0 gives. The call is collective."""
    shown = {each: with_skin(each) for each in dict.fromkeys(c.frame for c in columns.values())}
    columns = {name: c._replace(frame=shown[c.frame]) for name, c in columns.items()}
    frame, layout = next(iter(columns.values())).frame, _Layout(columns)
    comm, chosen = frame.comm, None
    with together(comm):
        if comm.rank == 0:
            chosen = path, _folder(path), secrets.token_hex(4)
    path, folder, run = comm.bcast(chosen)

    mine: list[Path] = []
    try:
        # A failing rank tidies up before it tells the others: after a signal they may not answer.
        with together(comm), writing(path), ExitStack() as undo:
            undo.callback(_unlink, mine)
            for count, grid in enumerate(_grids(frame, columns)):
                mine.append(folder / f"{run}-{comm.rank}-{count}.vtu")
                _write_piece(mine[-1], grid, layout)
            undo.pop_all()
        counts = comm.gather(len(mine)) or []
    except BaseException:
        _remove(mine, folder)
        raise
    names = [f"{run}-{rank}-{k}.vtu" for rank, count in enumerate(counts) for k in range(count)]
    try:
        with together(comm):
            if comm.rank == 0:
                with replacing(path) as draft:
                    draft.write_bytes(_listing((f"{folder.name}/{n}" for n in names), layout))
                with suppress(OSError):
                    stale = set(filter(_PIECE_NAME.fullmatch, os.listdir(folder))) - set(names)
                    _remove([folder / name for name in stale], folder)
    except InputError:  # after an interrupt, the list may already be in place
        _remove(mine, folder)
        raise


def _folder(path: PathLike) -> Path:
    """Check the path, and create the folder of its pieces."""
    prepare_output(path)
    target = Path(path).absolute()
    if target.suffix.lower() != ".pvtu":
        raise InputError(f"{os.fspath(path)}: the name of a VTK file must end in .pvtu")
    folder = target.with_name(f"{_printable(target.name.removesuffix('.pvtu'))}_pieces")
    with writing(folder):
        folder.mkdir(exist_ok=True)
    return folder


def _printable(text: str) -> str:
    """Replace control characters, and bytes that are not text, which XML has no way to write."""
    return "".join(c if c.isprintable() else f"%{ord(c):02X}" for c in text)


def _unlink(files: list[Path]) -> None:
    for file in files:
        with suppress(OSError):
            file.unlink()


def _remove(files: list[Path], folder: Path) -> None:
    _unlink(files)
    with suppress(OSError):
        folder.rmdir()  # only if it is empty


def _grids(frame: Frame, columns: Mapping[str, Column]) -> Iterator[Arrays]:
    """Yield this rank's share of the solutions as unstructured grids, one per file."""
    parts: list[Arrays] = []
    count, width = 0, sum(column.width for column in columns.values())
    solutions = dict.fromkeys(column.frame for column in columns.values())
    for basis in grids(frame.pieces, sample_tiles):
        parts.append(_geometry(basis, count))
        for each in solutions:
            sample = Sample(each, basis)
            own = {name: column for name, column in columns.items() if column.frame is each}
            parts[-1] |= {name: _values(sample, basis, column) for name, column in own.items()}
        count += len(parts[-1]["points"])
        if count * width >= _FILE_NUMBERS:
            yield _joined(parts, frame)
            parts, count = [], 0
    if parts:
        yield _joined(parts, frame)


def _values(sample: Sample, basis: GridBasis, column: Column) -> Array:
    values = sample[column.quantity]
    if column.quantity == _ERROR:
        values = values[:, :, cells(basis.grid)[:, 0]]
    return _rows(values, column.width)


def _rows(values: Array, width: int) -> Array:
    padded = np.zeros((values[0].size, width))
    padded[:, : len(values)] = values.reshape(len(values), -1).T
    return padded


def _geometry(basis: GridBasis, start: int) -> Arrays:
    """Return the points and cells of a batch on a tile, with the points numbered from `start`."""
    pieces, corners = basis.batch.pieces, cells(basis.grid)
    order = _CORNERS[: corners.shape[1]]
    mirrored = np.array([piece.handedness < 0 for piece in pieces])[:, None, None]
    firsts = start + basis.shape[1] * np.arange(len(pieces), dtype=np.int32)[:, None, None]
    oriented = np.where(mirrored, corners[:, order ^ 1], corners[:, order])  # ^ 1 flips an axis
    return {
        "points": _rows(basis.x, 3),
        "patch": np.repeat([piece.patch for piece in pieces], len(corners)),
        "connectivity": np.ravel(firsts + oriented),
    }


def _joined(parts: list[Arrays], frame: Frame) -> Arrays:
    """Join the parts of one file, emptying them as it goes to bound the memory."""
    grid = {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
    count = len(grid["patch"])
    return grid | {
        "rank": np.full(count, frame.comm.rank),
        "offsets": 2**frame.dimension * np.arange(1, count + 1),
        "types": np.full(count, _CELL_TYPES[frame.dimension]),
    }


def _write_piece(path: Path, grid: Arrays, layout: _Layout) -> None:
    """Write a `.vtu` file. The arrays follow the XML as raw bytes, each after its size in bytes."""
    encoding = {"byte_order": f"{sys.byteorder.title()}Endian", "header_type": "UInt64"}
    root = ElementTree.Element("VTKFile", encoding, type="UnstructuredGrid", version="1.0")
    sizes = {"NumberOfPoints": str(len(grid["points"])), "NumberOfCells": str(len(grid["patch"]))}
    piece = ElementTree.SubElement(ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    blocks, at = [], 0
    for section, arrays in layout.sections.items():
        parent = ElementTree.SubElement(piece, section, layout.roles.get(section, {}))
        for name, (dtype, width) in arrays.items():
            facts = {"Name": name, "type": dtype, "NumberOfComponents": str(width)}
            ElementTree.SubElement(parent, "DataArray", facts, format="appended", offset=str(at))
            values = np.ascontiguousarray(grid.pop(name), dtype.lower())
            blocks += [np.array(values.nbytes, np.uint64).data, values.data]
            at += 8 + values.nbytes
    ElementTree.SubElement(root, "AppendedData", encoding="raw").text = "_"
    ElementTree.indent(root)
    head, mark, tail = ElementTree.tostring(root, xml_declaration=True).rpartition(b"_")
    with path.open("wb") as file:
        file.writelines([head, mark, *blocks, b"\n", tail])
    settle(path)


def _listing(sources: Iterable[str], layout: _Layout) -> bytes:
    """Return the XML of the `.pvtu` file that lists these pieces."""
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for section in ("PointData", "CellData", "Points"):
        parent = ElementTree.SubElement(grid, f"P{section}", layout.roles.get(section, {}))
        for name, (dtype, width) in layout.sections[section].items():
            facts = {"Name": name, "type": dtype, "NumberOfComponents": str(width)}
            ElementTree.SubElement(parent, "PDataArray", facts)
    for source in sources:
        ElementTree.SubElement(grid, "Piece", Source=source)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
