"""This module reads Medit's .mesh format, as text. References become the mesh's groups."""

import re

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...base.arrays import Array, Indices
from ...base.checks import labelled, listing, shown
from ...base.errors import InputError
from ..meshes.elements import KINDS, ElementMesh, Elements, Numbering, check_kinds, places, tagged
from .text import Numbers, sections_of, whole

_KEYWORD = re.compile(r"(?<!\S)[A-Za-z]\w*")
# The kinds that a section may hold. gmsh writes quadratic elements under the linear keywords.
_KINDS = {
    "edges": ("line", "line3"),
    "edgesp2": ("line3",),
    "quadrilaterals": ("quad", "quad8", "quad9"),
    "quadrilateralsq2": ("quad9",),
    "hexahedra": ("hexahedron", "hexahedron20", "hexahedron27"),
    "hexaedra": ("hexahedron",),
    "hexahedraq2": ("hexahedron27",),
}
_QUADRATIC_CELLS = ("quad8", "quad9", "hexahedron20", "hexahedron27")
_OTHER_KINDS = {"tetrahedra": "tetra", "prisms": "wedge", "pyramids": "pyramid", "tri": "triangle"}
# These sections only steer a remesher or a viewer.
_HINTS = re.compile("meshversionformatted|end|corners|ridges|required|normal|tangent|.*ordering")


def read_medit(text: str) -> ElementMesh:
    """Read the text of a Medit file. Elements are numbered from 1 within their section."""
    text = re.sub("#.*", "", text)
    sections: dict[str, tuple[str, str]] = {}
    for keyword, body in sections_of(text, _KEYWORD):
        if keyword[0].lower() in sections:
            raise InputError(f"it has {shown(keyword[0])} twice")
        sections[keyword[0].lower()] = keyword[0], body
    if not {"dimension", "vertices"} <= sections.keys():
        raise InputError("a Medit file needs Dimension and Vertices")
    with labelled("Dimension"):
        if (dimension := Numbers(sections.pop("dimension")[1]).integer()) not in (2, 3):
            raise InputError(f"it is {dimension}, not 2 or 3")
    with labelled("Vertices"):
        points = _rows(sections.pop("vertices")[1], dimension + 1)[:, :dimension]
    mesh, numbering = ElementMesh(points, []), Numbering(1 + np.arange(len(points)), "vertex")
    unread, others = [], []
    for key, (name, body) in sections.items():
        other = next((kind for start, kind in _OTHER_KINDS.items() if key.startswith(start)), None)
        if key in _KINDS:
            with labelled(name):
                kinds = {KINDS[kind].nodes + 1: kind for kind in _KINDS[key]}
                rows = whole(_rows(body, *kinds))
                numbers = 1 + np.arange(len(rows))
                nodes = numbering.positions(rows[:, :-1], numbers)
            kind = kinds[rows.shape[1]]
            if len(rows) and kind in _QUADRATIC_CELLS:
                nodes = _in_order(kind, points, nodes)
            if rows[:, -1].any():
                mesh.groups += tagged(rows[:, -1], mesh.count)
            mesh.elements.append(Elements(kind, numbers, nodes))
        elif _HINTS.match(key):
            continue
        elif other or key.startswith(("hexa", "quadri")):
            if body.split(maxsplit=1) != ["0"]:
                others.append(Elements(other or f"one of {shown(name)}", *np.ones((2, 1), int)))
        else:
            unread.append(shown(name))
    check_kinds(others)
    if unread:
        mesh.warnings.append(f"these sections are not read: {listing(unread, 8)}")
    return mesh


def _rows(body: str, *widths: int) -> Array:
    """Return the rows that follow a count, in the width that fits it, or else in the first."""
    stream = Numbers(body)
    count = stream.integer()
    width = next((width for width in widths if count * width == stream.remaining), widths[0])
    rows = stream.take(count * width).reshape(-1, width)
    stream.finish()
    return rows


def _in_order(kind: str, points: Array, nodes: Indices) -> Indices:
    """Put the nodes of quadratic cells in order by where they lie, since writers differ in it.

    Each node is matched to a place on the cell with straight edges. Squared distances keep the
    order of nodes that a curve shifts alike, also where it shifts them by more than their spacing.
    """
    lattice = places(kind) / 2
    corners = 2 ** lattice.shape[1]
    shapes = (1 - np.abs(lattice[corners:, None] - lattice[:corners])).prod(axis=2)
    sample = points[nodes[:: 1 + len(nodes) // 100]]
    misses = (shapes @ sample[:, :corners])[:, :, None] - sample[:, None, corners:]
    order = linear_sum_assignment((misses**2).sum(axis=(0, 3)))[1]
    return nodes[:, [*range(corners), *(corners + order)]]
