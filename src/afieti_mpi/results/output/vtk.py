"""VTK output: `name.pvtu` lists the files in `name_pieces/`, which the ranks write.

Each run gives its files new names, and switches to them by replacing the list. So the earlier
results stay whole until the new ones are.

The fields have single precision, and the points double, since a part may lie far from the origin.
Nothing is compressed: zlib takes several times as long as all the rest, to save a third.
"""

import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from math import prod
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ...fem.grid import GridBasis
from ...parallel.comm import together, total
from ..frame import Frame
from ..sample import CONTINUOUS, Sample
from ..skin.recovery import with_skin
from ..tiles import cells, drawing_tiles, grids
from .contents import ERROR, LABELS, Column, Options, picked, printable
from .files import PathLike, prepare_output, replacing, settle, writing

_FILE_BYTES = 2**25  # a file is closed once it has this many, which bounds the memory
_PIECE_NAME = re.compile(r"[0-9a-f]{8}-\d+-\d+\.vtu")  # run, rank, count
_CORNERS = np.array([0, 1, 3, 2, 4, 5, 7, 6])  # VTK goes round each face
_CELL_TYPES = {2: 3, 4: 9, 8: 12}  # by corners: VTK's line, quadrilateral and hexahedron
_SINGLE_RANGE = 1e-30, 1e38  # of a field's largest value, for which single precision keeps 7 digits
# What ParaView shows at first, and offers to its filters: the first of these that a file has.
_ROLES = {
    "Scalars": ("von_mises", "temperature"),
    "Vectors": ("displacement", "heat_flux"),
    "Tensors": ("stress",),
}


class _Layout:
    """The arrays in each section of a file, with their type and number of components."""

    def __init__(self, columns: Mapping[str, Column], precision: str) -> None:
        types = {name: (precision, column.width) for name, column in columns.items()}
        errors = {name: types.pop(name) for name in columns if columns[name].quantity == ERROR}
        self.sections = {
            "PointData": types,
            "CellData": {**dict.fromkeys(LABELS, ("Int32", 1)), **errors},
            "Points": {"points": ("Float64", 3)},
            "Cells": {"connectivity": ("Int32", 1), "offsets": ("Int32", 1), "types": ("UInt8", 1)},
        }
        roles = {role: name for role in _ROLES for name in _ROLES[role][::-1] if name in types}
        self.roles = {"PointData": roles}
        self.types = {
            name: np.dtype(dtype.lower())
            for arrays in self.sections.values()
            for name, (dtype, _) in arrays.items()
        }


class _Grid:
    """The unstructured grid of one file, which grows tile by tile."""

    def __init__(self, layout: _Layout) -> None:
        self.layout = layout
        self.parts: dict[str, list[Array]] = {name: [] for name in layout.types}
        self.points = self.cells = self.nbytes = 0

    def add_cells(self, basis: GridBasis, corners: Indices, side: int | None, rank: int) -> None:
        """Add the points and cells of a batch on a tile. On a side, the cells face outwards."""
        pieces, width = basis.batch.pieces, corners.shape[1]
        count, order = len(pieces) * len(corners), _CORNERS[:width]
        outwards = 1 if side is None else (-1) ** (side // 2 + side % 2 + 1)
        mirrored = np.array([piece.handedness * outwards < 0 for piece in pieces])[:, None, None]
        oriented = np.where(mirrored, corners[:, order ^ 1], corners[:, order])  # ^ 1 flips an axis
        firsts = self.points + basis.shape[1] * np.arange(len(pieces), dtype=np.int32)
        self.add_values("points", basis.x, 3)
        self._add("connectivity", firsts[:, None, None] + oriented)
        self._add("offsets", width * (self.cells + np.arange(1, count + 1)))
        self._add("types", np.full(count, _CELL_TYPES[width]))
        self._add("patch", np.repeat([piece.patch for piece in pieces], len(corners)))
        self._add("rank", np.full(count, rank))
        self.points += prod(basis.shape)
        self.cells += count

    def add_values(self, name: str, values: Array, width: int) -> None:
        """Add values (components, m, q) to an array, with zeros up to its `width`."""
        rows = np.zeros((values[0].size, width), self.layout.types[name])
        with np.errstate(over="ignore", under="ignore"):  # `write_vtk` sees to the range
            rows[:, : len(values)] = values.reshape(len(values), -1).T
        self._add(name, rows)

    def _add(self, name: str, values: Array) -> None:
        self.parts[name].append(np.ascontiguousarray(values, self.layout.types[name]))
        self.nbytes += self.parts[name][-1].nbytes


def write_vtk(columns: Mapping[str, Column], path: PathLike, options: Options) -> None:
    """Write solutions on one mesh to the path that rank 0 gives. The call is collective."""
    frame = next(iter(columns.values())).frame
    with together(frame.comm):
        wanted = picked({name: each.quantity for name, each in columns.items()}, options.fields)
    columns = _with_skins({name: columns[name] for name in wanted})
    comm, chosen = frame.comm, None
    with together(comm):
        if comm.rank == 0:
            chosen = path, _folder(path), secrets.token_hex(4)
    path, folder, run = comm.bcast(chosen)

    mine: list[Path] = []
    try:
        for precision in ("Float32", "Float64"):  # the second only in extreme units
            layout, sizes = _Layout(columns, precision), np.zeros(len(columns))
            _unlink(mine)
            # A failing rank tidies up before it tells the others, which a signal may have stopped.
            with together(comm), writing(path), ExitStack() as undo:
                undo.callback(_unlink, mine)
                for grid in _grids(columns, options, layout, sizes):
                    mine.append(folder / f"{run}-{comm.rank}-{len(mine)}.vtu")
                    _write_piece(mine[-1], grid)
                undo.pop_all()
            sizes = total(comm, sizes, MPI.MAX)
            if np.all((sizes == 0) | (sizes == sizes.clip(*_SINGLE_RANGE))):
                break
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


def _with_skins(columns: Mapping[str, Column]) -> dict[str, Column]:
    """Give a skin to the frames whose stress, strain or flux is written. Collective."""
    rough = (c.frame for c in columns.values() if c.quantity not in (*CONTINUOUS, ERROR))
    shown = {frame: with_skin(frame) for frame in dict.fromkeys(rough)}
    return {name: c._replace(frame=shown.get(c.frame, c.frame)) for name, c in columns.items()}


def _folder(path: PathLike) -> Path:
    """Check the path, and create the folder of its pieces."""
    prepare_output(path)
    target = Path(path).absolute()
    if target.suffix.lower() != ".pvtu":
        raise InputError(f"{os.fspath(path)}: the name of a VTK file must end in .pvtu")
    folder = target.with_name(f"{printable(target.name.removesuffix('.pvtu'))}_pieces")
    with writing(folder):
        folder.mkdir(exist_ok=True)
    return folder


def _unlink(files: list[Path]) -> None:
    """Delete the files, and empty their list."""
    while files:
        with suppress(OSError):
            files[-1].unlink()
        files.pop()


def _remove(files: list[Path], folder: Path) -> None:
    _unlink(files)
    with suppress(OSError):
        folder.rmdir()  # only if it is empty


def _grids(
    columns: Mapping[str, Column], options: Options, layout: _Layout, sizes: Array
) -> Iterator[_Grid]:
    """Yield this rank's grids, one per file, and raise `sizes` to each column's largest value."""
    by_frame: dict[Frame, list[tuple[int, str]]] = {}
    for number, (name, column) in enumerate(columns.items()):
        by_frame.setdefault(column.frame, []).append((number, name))
    first, grid = next(iter(by_frame)), _Grid(layout)
    for basis, side in _bases(first, options):
        corners = cells(basis.grid)
        grid.add_cells(basis, corners, side, first.comm.rank)
        for frame, own in by_frame.items():
            sample = Sample(frame, basis)
            for number, name in own:
                values = sample[columns[name].quantity]
                if columns[name].quantity == ERROR:
                    values = values[:, :, corners[:, 0]]
                sizes[number] = max(sizes[number], values.max(), -values.min())
                grid.add_values(name, values, columns[name].width)
        if grid.nbytes >= _FILE_BYTES:
            yield grid
            grid = _Grid(layout)
    if grid.cells:
        yield grid


def _bases(frame: Frame, options: Options) -> Iterator[tuple[GridBasis, int | None]]:
    """Yield the bases that cover this rank's pieces, or their outer sides, each with its side."""
    for side in range(2 * frame.dimension) if options.surface else [None]:
        chosen = [k for k, piece in enumerate(frame.pieces) if side is None or side in piece.outer]
        tiles = partial(drawing_tiles, steps=options.samples, side=side)
        yield from ((basis, side) for basis in grids(frame.pieces, tiles, chosen))


def _write_piece(path: Path, grid: _Grid) -> None:
    """Empty a grid into a `.vtu` file. Its arrays follow the XML raw, each after its size."""
    encoding = {"byte_order": f"{sys.byteorder.title()}Endian", "header_type": "UInt64"}
    root = ElementTree.Element("VTKFile", encoding, type="UnstructuredGrid", version="1.0")
    sizes = {"NumberOfPoints": str(grid.points), "NumberOfCells": str(grid.cells)}
    piece = ElementTree.SubElement(ElementTree.SubElement(root, "UnstructuredGrid"), "Piece", sizes)
    blocks, at = [], 0
    for section, arrays in grid.layout.sections.items():
        parent = ElementTree.SubElement(piece, section, grid.layout.roles.get(section, {}))
        for name, (dtype, width) in arrays.items():
            facts = {"Name": name, "type": dtype, "NumberOfComponents": str(width)}
            ElementTree.SubElement(parent, "DataArray", facts, format="appended", offset=str(at))
            parts = grid.parts.pop(name)
            size = sum(part.nbytes for part in parts)
            blocks += [np.array(size, np.uint64).data, *(part.data for part in parts)]
            at += 8 + size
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
