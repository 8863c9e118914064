"""This module reads VTK's legacy .vtk and XML .vtu formats, through VTK's own readers.

Those crash on some damaged files, so `vtk_process.py` calls them in a process of its own.
"""

import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from ..meshes.elements import KINDS, ElementMesh, Elements, Numbering, check_kinds, tagged
from .text import whole

LEGACY = re.compile(rb"\s*# vtk DataFile Version *(\S*)[^\n]*\n([^\n]*)\n\s*(\w*)", re.IGNORECASE)
XML = re.compile(rb"<VTKFile\b")
_TYPES = {
    **{1: "vertex", 3: "line", 21: "line3", 8: "quad", 9: "quad", 23: "quad8", 28: "quad9"},
    **{11: "hexahedron", 12: "hexahedron", 25: "hexahedron20", 29: "hexahedron27"},
    **{5: "triangle", 22: "triangle", 10: "tetra", 24: "tetra", 13: "wedge", 26: "wedge"},
    **{14: "pyramid", 27: "pyramid", 7: "a polygon", 42: "a polyhedron"},
    **dict.fromkeys(range(68, 82), "a Lagrange or Bézier cell"),
}
_EMPTY = 0  # the type of a cell that a structured grid hides
# Pixels and voxels list their corners with x fastest, and not round a face.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# Cell data of these names give sets. They are those of gmsh, meshio and other solvers.
_LABELS = "(?i)cellentityids|gmsh:physical|medit:ref|material(_?ids?)?|mat_id"
_COMPLAINT = re.compile(r", line \d+\n(?:\w+ \(\w+\): )?(.+)")


def read_legacy(data: bytes) -> ElementMesh:
    """Read a .vtk file, whose bytes match LEGACY."""
    header = LEGACY.match(data)
    assert header is not None
    body = data[header.end() :]
    if header[3].upper() == b"ASCII":  # Text keeps all its digits, though it be declared float.
        body = re.sub(rb"(?i)((?:POINTS|_COORDINATES)\s+\d+\s+)float", rb"\1double", body)
    first = b"# vtk DataFile Version %b\nmesh\n%b" % (header[1], header[3])
    return _mesh_of(_arrays("mesh.vtk", first + body + b"\n"))


def read_xml(data: bytes) -> ElementMesh:
    """Read a .vtu file."""
    if b"<!DOCTYPE" in data[: data.find(b"<VTKFile")]:
        raise InputError("it has a DOCTYPE, which can define entities; remove that")
    pieces = len(re.findall(rb"<Piece\b[^<>]*?NumberOfCells", data))
    if pieces != 1:
        raise InputError(f"it should hold one <Piece> of an unstructured grid, not {pieces}")
    if b"<AppendedData" not in data:
        data = re.sub(rb"""Float32(?=["'][^<>]*format=["']ascii)""", b"Float64", data)
    return _mesh_of(_arrays("mesh.vtu", data.lstrip()))


def _arrays(name: str, data: bytes) -> dict[str, Array]:
    """Return the arrays that VTK finds in a file of this name and these bytes."""
    with TemporaryDirectory() as folder:
        source, target = Path(folder, name), Path(folder, "arrays.npz")
        source.write_bytes(data)
        script = Path(__file__).with_name("vtk_process.py")
        command = [sys.executable, "-P", *map(str, (script, source, target)), _LABELS]
        ended = subprocess.run(command, input="", capture_output=True, text=True, errors="replace")
        if missing := re.search(r"^(?:Import|ModuleNotFound)Error: (.*)", ended.stderr, re.M):
            raise InputError(f"reading it needs the package vtk: {missing[1]}")
        if ended.returncode:
            complaint = _COMPLAINT.search(ended.stderr)
            cause = "a count or a size in it is wrong"
            if complaint:
                cause = "".join(filter(str.isprintable, complaint[1])).replace(str(source), "")
            raise InputError(f"VTK finds it damaged, cut short, or no grid: {cause[:200].strip()}")
        with np.load(target) as arrays:
            return dict(arrays)


def _mesh_of(arrays: dict[str, Array]) -> ElementMesh:
    """Collect the cells by type. They are numbered from 0, as VTK numbers them."""
    types, offsets, nodes = (whole(arrays[name]) for name in ("types", "offsets", "connectivity"))
    widths = np.diff(offsets)
    if len(widths) != len(types) or offsets.min() < 0 or offsets.max() > len(nodes):
        raise InputError("its cells' types, offsets and points do not fit each other")
    codes = [code for code in np.unique(types).tolist() if code != _EMPTY]
    blocks = [
        Elements(_TYPES.get(code, f"of VTK's type {code}"), np.flatnonzero(types == code), nodes)
        for code in codes
    ]
    check_kinds(blocks)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        mesh = ElementMesh(arrays["points"].astype(float), [])
    numbering = Numbering(np.arange(len(mesh.points)), "point")
    for code, (kind, numbers, _) in zip(codes, blocks, strict=True):
        width = KINDS[kind].nodes
        if (wrong := widths[numbers] != width).any():
            raise InputError(f"element {numbers[wrong.argmax()]} should have {width} points")
        rows = nodes[offsets[numbers, None] + _ORDERS.get(code, np.arange(width))]
        mesh.elements.append(Elements(kind, numbers, numbering.positions(rows, numbers)))
    if blocks and "labels" in arrays:
        if arrays["labels"].shape != types.shape:
            name = shown(str(arrays["name"]))
            raise InputError(f"the cell data {name} should be one integer per cell")
        tags = whole(arrays["labels"])[np.concatenate([block.numbers for block in blocks])]
        if tags.max() > 0:
            mesh.groups = [group for group in tagged(tags) if (group.id or 0) >= 0]
    return mesh
