"""This module reads gmsh's .msh format, in versions 2 and 4.1, as text or binary.

meshio would lose the elements' numbers, all but one of an entity's unnamed groups, and any file
that was saved with elements outside the groups.
"""

import re
from collections import defaultdict

import numpy as np

from ...base.arrays import Array, Indices
from ...base.checks import labelled, listing, shown
from ...base.errors import InputError
from ..meshes.elements import ElementMesh, Elements, Group, Numbering, tagged, unsolvable
from .text import Numbers, check_remaining, integer, whole

BINARY = re.compile(rb"\s*\$MeshFormat\s+\S+ +1\s")
_SECTION = re.compile(rb"\$(\w+)[^\n]*\n?")
_NAME = re.compile(r'^\s*(\d+)\s+(\d+)\s+"(.*)"', re.MULTILINE)
# The kind of each type of element, and its number of nodes.
_TYPES = {
    **{1: ("line", 2), 2: ("triangle", 3), 3: ("quad", 4), 4: ("tetra", 4), 5: ("hexahedron", 8)},
    **{6: ("wedge", 6), 7: ("pyramid", 5), 8: ("line3", 3), 9: ("triangle", 6), 10: ("quad9", 9)},
    **{11: ("tetra", 10), 12: ("hexahedron27", 27), 13: ("wedge", 18), 14: ("pyramid", 14)},
    **{15: ("vertex", 1), 16: ("quad8", 8), 17: ("hexahedron20", 20), 18: ("wedge", 15)},
    19: ("pyramid", 13),
}
# The node of a hexahedron that stands at each place of VTK's order.
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_INT, _SIZE = "<i4", "<i8"


class _Binary(Numbers):
    """This stream takes little-endian numbers from bytes."""

    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0

    def take(self, count: int, dtype: str = "<f8") -> Array:
        size = np.dtype(dtype).itemsize
        check_remaining(count, (len(self._data) - self._position) // size)
        self._position += count * size
        return np.frombuffer(self._data, dtype, count, self._position - count * size)

    def finish(self) -> None:
        if self._data[self._position :].strip():
            raise InputError("it holds more than its counts announce")


def read_gmsh(data: bytes) -> ElementMesh:
    """Read a .msh file. Physical groups become the mesh's groups."""
    sections = _sections(data)
    header = sections.get("meshformat", b"").split()[:3]
    version = header[0].decode("latin-1") if header else "1"
    if not re.fullmatch(r"2(\.\d)?|4\.1", version) or len(header) < 3:
        raise InputError(f"MSH version {shown(version)} is not read; save it as version 4.1 or 2.2")
    binary = header[1] == b"1"
    if binary and (header[2] != b"8" or b"\n\1\0\0\0" not in sections["meshformat"]):
        raise InputError("its numbers are not 64-bit and little-endian; save it as ASCII")
    if "partitionedentities" in sections:
        raise InputError("the mesh is partitioned; save it without partitions")
    parametric = version != "4.1" and "parametricnodes" in sections
    for name in ("ParametricNodes" if parametric else "Nodes", "Elements"):
        if name.lower() not in sections:
            raise InputError(f"it has no ${name}; mesh the model before you save it")
    mesh = _version_4(sections, binary) if version == "4.1" else _version_2(sections, binary)
    names = _NAME.findall(sections.get("physicalnames", b"").decode(errors="replace"))
    named = {(integer(dimension), integer(tag)): name for dimension, tag, name in names}
    dimensions = mesh.dimensions()
    members = defaultdict(list)
    for group in mesh.groups:
        if group.id and len(group.elements):
            members[int(dimensions[group.elements[0]]), group.id].append(group.elements)
    groups = {
        key: Group(key[1], named.get(key) or None, np.concatenate(members[key]))
        for key in sorted(members)
    }
    mesh.groups, renamed = _told_apart(groups, dimensions.max(initial=0))
    if renamed:
        mesh.warnings.append(
            f"groups of different dimensions have one label, so the lower are {listing(renamed)}"
        )
    if named and not members:
        mesh.warnings.append(
            "its groups are empty, as SaveAll leaves them in MSH 2; save it as 4.1"
        )
    if "periodic" in sections:
        mesh.warnings.append("$Periodic is not read, so periodic faces are not tied together")
    return mesh


def _told_apart(groups: dict[tuple[int, int], Group], top: int) -> tuple[list[Group], list[str]]:
    """Give the groups below the cells' dimension `top` distinct labels, and list the new names.

    gmsh numbers and names groups within each dimension, which is the first part of their keys. A
    number or name stays with the highest dimension that has it.
    """
    highest = {
        label: dimension
        for (dimension, tag), group in sorted(groups.items())
        for label in (str(tag), group.label)
        if dimension < top
    }
    distinct, renamed = [], []
    for (dimension, tag), group in groups.items():
        if highest.get(group.label, 0) > dimension:
            group = group._replace(name=f"{group.label} ({'curves' if dimension else 'points'})")
            renamed.append(shown(group.name))
        if highest.get(str(tag), 0) > dimension:
            group = group._replace(id=None)
        distinct.append(group)
    return distinct, renamed


def _sections(data: bytes) -> dict[str, bytes]:
    """Return the body of each section, by its name in lower case."""
    sections, position = {}, 0
    while start := _SECTION.search(data, position):
        name = start[1][:50].decode()
        end = re.compile(rb"\$End" + start[1], re.IGNORECASE).search(data, start.end())
        if end is None:
            raise InputError(f"${name} has no $End{name}; the file is cut short or damaged")
        if name.lower() in sections and name.lower() in ("nodes", "elements", "entities"):
            raise InputError(f"it has ${name} twice; save the mesh as one")
        sections[name.lower()], position = data[start.end() : end.start()], end.end()
    return sections


def _stream(body: bytes, binary: bool) -> Numbers:
    return _Binary(body) if binary else Numbers(body.decode(errors="replace"))


def _kind(code: int, number: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unsolvable(number, f"of gmsh's type {code}, such as those of order 3 and above")
    return _TYPES[code]


def _elements(kind: str, numbers: Indices, nodes: Indices, numbering: Numbering) -> Elements:
    if kind.startswith("hexahedron"):
        nodes = nodes[:, _HEXAHEDRON[: nodes.shape[1]]]
    return Elements(kind, numbers, numbering.positions(nodes, numbers))


def _version_4(sections: dict[str, bytes], binary: bool) -> ElementMesh:
    physical = {}
    if "entities" in sections:
        with labelled("$Entities"):
            stream = _stream(sections["entities"], binary)
            for dimension, count in enumerate(stream.integers(4, _SIZE).tolist()):
                for _ in range(count):
                    entity = dimension, stream.integer(_INT)
                    stream.take(6 if dimension else 3)
                    physical[entity] = np.abs(stream.integers(stream.integer(_SIZE), _INT)).tolist()
                    stream.take(stream.integer(_SIZE) if dimension else 0, _INT)
            stream.finish()
    with labelled("$Nodes"):
        stream = _stream(sections["nodes"], binary)
        tags, points = [np.empty(0, int)], [np.empty((0, 3))]
        for _ in range(stream.integers(4, _SIZE)[0]):
            dimension, _, parametric = stream.integers(3, _INT).tolist()
            count, width = stream.integer(_SIZE), 3 + (dimension % 4 if parametric else 0)
            tags.append(stream.integers(count, _SIZE))
            points.append(stream.take(count * width).reshape(count, width)[:, :3])
        stream.finish()
        numbering = Numbering(np.concatenate(tags), "node")
    mesh, total = ElementMesh(np.concatenate(points), []), 0
    with labelled("$Elements"):
        stream = _stream(sections["elements"], binary)
        for _ in range(stream.integers(4, _SIZE)[0]):
            dimension, tag, code = stream.integers(3, _INT).tolist()
            count = stream.integer(_SIZE)
            kind, width = _kind(code, 0 if code in _TYPES else stream.integer(_SIZE))
            rows = stream.integers(count * (1 + width), _SIZE).reshape(count, 1 + width)
            mesh.elements.append(_elements(kind, rows[:, 0], rows[:, 1:], numbering))
            for group in physical.get((dimension, tag), ()):
                mesh.groups.append(Group(group, None, total + np.arange(count)))
            total += count
        stream.finish()
    return mesh


def _version_2(sections: dict[str, bytes], binary: bool) -> ElementMesh:
    parametric = "parametricnodes" in sections
    with labelled("$ParametricNodes" if parametric else "$Nodes"):
        count, stream = _counted(sections["parametricnodes" if parametric else "nodes"], binary)
        if parametric:
            tags, points = _parametric_nodes(count, stream)
        elif binary:
            rows = stream.take(count, "<i4, (3,)<f8")
            tags, points = rows["f0"].astype(int), rows["f1"]
        else:
            rows = stream.take(4 * count).reshape(count, 4)
            tags, points = whole(rows[:, 0]), rows[:, 1:]
        stream.finish()
        numbering = Numbering(tags, "node")
    mesh = ElementMesh(points, [])
    with labelled("$Elements"):
        for kind, runs in _runs(sections["elements"], binary).items():
            rows = np.concatenate(runs)
            numbers, groups, nodes = rows[:, 0], rows[:, 1], rows[:, 2:]
            kept = places = np.arange(len(rows))
            # An element is written once for each group that it is in, and reversed where the group
            # lists its entity with a minus sign.
            if np.ptp(groups):
                keys = np.ascontiguousarray(np.sort(nodes)).view(f"V{nodes[0].nbytes}").ravel()
                _, first, places = np.unique(keys, return_index=True, return_inverse=True)
                kept = np.sort(first)
                places = np.searchsorted(kept, first)[places]
            places = mesh.count + places
            mesh.groups += [g._replace(elements=places[g.elements]) for g in tagged(groups)]
            mesh.elements.append(_elements(kind, numbers[kept], nodes[kept], numbering))
    return mesh


def _parametric_nodes(count: int, stream: Numbers) -> tuple[Indices, Array]:
    """Return the nodes' tags and points. Each node's entity and parameters follow its point."""
    tags, points = [], []
    for _ in range(count):
        tags.append(stream.integer(_INT))
        points.append(stream.take(3))
        dimension = stream.integers(2, _INT)[0]
        stream.take(dimension if dimension in (1, 2) else 0)
    return np.array(tags, int), np.reshape(points, (-1, 3))


def _counted(body: bytes, binary: bool) -> tuple[int, Numbers]:
    """Split a section of version 2 into its count, which is always text, and the rest."""
    first, _, rest = body.lstrip().partition(b"\n")
    return integer(first.decode(errors="replace").strip()), _stream(rest, binary)


def _runs(body: bytes, binary: bool) -> dict[str, list[Indices]]:
    """Return the elements of version 2 by kind, as rows of a number, a group and the nodes."""
    count, stream = _counted(body, binary)
    size = (len(body.lstrip().partition(b"\n")[2]) // 4) if binary else stream.remaining
    values, at, runs = stream.integers(size, _INT), 0, defaultdict(list)
    while count > 0:
        check_remaining(4, len(values) - at)
        # Text has the number, type and count of tags before each element. Binary has the type, a
        # count of elements and the count of tags before one or more, which start with a number.
        if binary:
            code, together, tags, number = values[at : at + 4].tolist()
        else:
            (number, code, tags), together = values[at : at + 3].tolist(), 1
        kind, nodes = _kind(code, number)
        if tags < 0 or together < 1:
            raise InputError(f"element {number} has a count that is not positive")
        length = 3 + (together * (1 + tags + nodes) if binary else tags + nodes)
        check_remaining(length, len(values) - at)
        rows = _like_rows(values[at:], length, [0, 1, 2] if binary else [1, 2])
        at += rows.size
        rows = rows[:, 3:].reshape(-1, 1 + tags + nodes) if binary else np.delete(rows, [1, 2], 1)
        groups = rows[:, 1] if tags else np.zeros(len(rows), int)
        runs[kind].append(np.column_stack([rows[:, 0], groups, rows[:, -nodes:]]))
        count -= len(rows)
    if count or at < len(values):
        raise InputError("it holds more than its count announces")
    return runs


def _like_rows(values: Indices, length: int, columns: list[int]) -> Indices:
    """Return the leading rows of this length that agree with the first in some columns."""
    rows, count = values[: len(values) // length * length].reshape(-1, length), 1
    while count < len(rows):
        same = (rows[count : 2 * count, columns] == rows[0, columns]).all(axis=1)
        if not same.all():
            return rows[: count + same.argmin()]
        count *= 2
    return rows
