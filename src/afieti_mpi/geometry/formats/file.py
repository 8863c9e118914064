"""The format of a geometry file is recognised here, and its reader is called."""

import re
from pathlib import Path

from ...base.errors import InputError
from ...base.files import decoded, read_bytes
from ...base.limits import MAX_GEOMETRY_BYTES
from ..meshes.elements import ElementMesh
from ..meshes.merge import merge
from . import gmsh, vtk
from .abaqus import read_abaqus
from .contents import Contents
from .geopdes import VERSION, read_geopdes
from .gismo import read_gismo
from .gotools import read_gotools
from .medit import read_medit
from .mfem import read_mfem
from .text import DATA_LINE

_READERS = {".txt": read_geopdes, ".xml": read_gismo, ".mesh": read_mfem, ".g2": read_gotools}
_MESHES = {
    ".msh": "a gmsh file starts with $MeshFormat; those of Fluent are not read",
    ".vtk": 'a legacy VTK file starts with "# vtk DataFile Version"',
    ".vtu": "a .vtu file starts with <VTKFile>",
}
_FORMATS = (
    "the formats are GeoPDEs .txt, G+Smo .xml and MFEM NURBS .mesh, GoTools .g2, and meshes as "
    ".msh, .inp, .vtk, .vtu and Medit's .mesh"
)
_HEAD = 4096  # The marks of a binary format lie within so many bytes.
_MEDIT = re.compile(r"MeshVersionFormatted|Dimension\s+\d\s+Vertices", re.IGNORECASE)


def read_contents(path: str) -> Contents:
    """Read a geometry file in any of the formats."""
    found = _read(read_bytes(path, MAX_GEOMETRY_BYTES), Path(path))
    return merge(found) if isinstance(found, ElementMesh) else found


def _read(data: bytes, path: Path) -> Contents | ElementMesh:
    """Choose the reader by the contents where they tell the format, and else by the suffix."""
    if gmsh.BINARY.match(data):
        return gmsh.read_gmsh(data)
    if (header := vtk.LEGACY.match(data)) and header[3].upper() == b"BINARY":
        return vtk.read_legacy(data)
    if vtk.XML.search(data, 0, _HEAD) and b"<AppendedData" in data:
        return vtk.read_xml(data.removeprefix(b"\xef\xbb\xbf"))
    text, suffix = decoded(data), path.suffix.lower()
    first, head = DATA_LINE.search(text), text[:_HEAD].encode()
    if first is None:
        raise InputError("it holds no data")
    if vtk.LEGACY.match(head):
        return vtk.read_legacy(text.encode())
    if root := re.search(r"<VTKFile\b", text[:_HEAD]):
        return vtk.read_xml(text[root.start() :].encode())
    if first[1].startswith("<") and suffix != ".vtu":
        return read_gismo(text)
    if first[1][:4].upper() == "MFEM":
        return read_mfem(text)
    if first[1].startswith("$") or (suffix == ".msh" and b"$meshformat" in head.lower()):
        return gmsh.read_gmsh(text.encode())
    if _MEDIT.match(text, first.start(1)):
        return read_medit(text)
    if suffix == ".inp" or (first[1].startswith("*") and suffix not in _READERS):
        return read_abaqus(text, path.parent)
    if VERSION.search(text, 0, first.start()):
        return read_geopdes(text)
    if suffix not in _READERS:
        raise InputError(f"its format is unknown; {_MESHES.get(suffix, _FORMATS)}")
    return _READERS[suffix](text)
