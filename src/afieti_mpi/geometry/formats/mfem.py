"""This module reads MFEM's NURBS meshes, in their two layouts.

In the layout `patches`, each patch has its own knots and control points. In the layout
`knotvectors`, knot vectors belong to edges, and all control points stand in one global list.
"""

import re
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from ...base.limits import MAX_MAGNITUDE
from ...splines.basis import Basis
from ..patch import Patch, check_counts, check_patch_count, check_weights, checked_basis
from ..topology import Face
from .contents import Contents, check_dimensions, patch_of, point_count
from .mfem_numbering import AXIS_ENDS, Corners, GlobalNumbering, edge_corners, side_corners
from .text import Cursor, integer, real

# A title, such as the first line, is one item. Comments match, but give none.
_WORD = re.compile(r"#.*|(MFEM[^\S\n][^#\n]*|[^\s#:]+)", re.IGNORECASE)
_SPACE_TITLE = "MFEM FiniteElementSpace v1.0"
_SHAPES = {1: (1, "segment"), 2: (3, "square"), 3: (5, "cube")}
_UNSUPPORTED = {
    "periodic": "periodic meshes are not supported",
    "nurbs_periodic": "periodic meshes are not supported",
    "mesh_elements": "meshes that use only some of their knot spans are not supported",
}


class _Cell(NamedTuple):
    """A cell is a patch or a boundary face, with the position of its record in the text."""

    attribute: int
    vertices: Corners
    position: int


class _Edge(NamedTuple):
    """An edge record says which knot vector runs from the vertex `start` to the vertex `end`."""

    knots: int
    start: int
    end: int
    position: int


class _Knots(NamedTuple):
    """A knot vector is kept both as the file gives it and as its checked basis."""

    values: Array
    basis: Basis


class _Words(Cursor):
    """This cursor takes keywords and numbers. Each `what` describes one, for messages."""

    def __init__(self, text: str) -> None:
        super().__init__(text, _WORD)

    def keyword(self, *choices: str) -> str:
        """Take one of the choices, in any letter case, and return it as the choice is spelled."""
        wanted = " or ".join(choices)
        word = self.take(wanted).strip()
        for choice in choices:
            if word.lower() == choice.lower():
                return choice
        if word.lower() in _UNSUPPORTED:
            raise InputError(f"{word}: {_UNSUPPORTED[word.lower()]}")
        raise InputError(f"{shown(word)} stands where {wanted} should; is a count above it wrong?")

    def skips(self, keyword: str) -> bool:
        """Take the keyword if it comes next, and return whether it did."""
        return self.peek().strip().lower() == keyword.lower() and bool(self.take(keyword))

    def integer(self, what: str) -> int:
        return integer(self._number(what))

    def count(self, what: str) -> int:
        if (value := self.integer(what)) < 0:
            raise InputError(f"{what} is {value}; it cannot be negative")
        return value

    def reals(self, count: int, what: str) -> Array:
        """Take numbers one by one, so that a count that is far too large costs no memory."""
        return np.fromiter((real(self._number(what)) for _ in range(count)), float)

    def weight(self) -> float:
        if (value := real(self._number("a weight"))) < 1 / MAX_MAGNITUDE:
            check_weights(np.array(value))
        return value

    def _number(self, what: str) -> str:
        word = self.take(what)
        if word[0].isalpha() and word.lower() not in ("nan", "inf"):
            raise InputError(f"{shown(word)} stands where {what} should; is a count wrong?")
        return word


def read_mfem(text: str) -> Contents:
    """Read the text of an MFEM NURBS mesh."""
    words = _Words(text)
    with words.locating_errors():
        _first_line(words.take("its first line"))
        words.keyword("dimension")
        dimension = words.integer("the dimension")
        check_dimensions(dimension, dimension)
        words.keyword("elements")
        check_patch_count(count := words.integer("the number of elements"))
        elements = [_read_cell(words, dimension) for _ in range(count)]
        words.keyword("boundary")
        boundary = [
            _read_cell(words, dimension - 1) for _ in range(words.count("the number of faces"))
        ]
        contents = _topology(words, elements, boundary, dimension)
        words.keyword("edges")
        edges = [_read_edge(words) for _ in range(words.count("the number of edges"))]
        words.keyword("vertices")
        vertices = words.count("the number of vertices")
        if (highest := max(max(element.vertices) for element in elements)) >= vertices:
            raise InputError(f"there are {vertices} vertices, but an element has vertex {highest}")
        if words.keyword("patches", "knotvectors") == "patches":
            contents.patches = [_patch(words, dimension) for _ in elements]
        else:
            _read_shared_patches(words, elements, edges, vertices, contents)
        if words.peek():
            words.keyword("mfem_mesh_end", "the file's end")
    return contents


def _first_line(line: str) -> None:
    title = " ".join(line.lower().split())
    if "nc-patch" in title:
        raise InputError("an NC-patch mesh is non-conforming; patches must meet in whole faces")
    if title not in ("mfem nurbs mesh v1.0", "mfem nurbs mesh v1.1"):
        raise InputError(
            f"{shown(line.strip())} does not start a NURBS mesh; "
            'the first line must be "MFEM NURBS mesh v1.0" or "MFEM NURBS mesh v1.1"'
        )


def _topology(
    words: _Words, elements: list[_Cell], boundary: list[_Cell], dimension: int
) -> Contents:
    """Collect the labels, join the faces that share their vertices, and keep all others apart."""
    contents = Contents()
    faces: dict[frozenset[int], list[Face]] = {}
    for patch, element in enumerate(elements):
        contents.subdomains.setdefault(element.attribute, []).append(patch)
        for side, corners in enumerate(side_corners(dimension)):
            key = frozenset([element.vertices[corner] for corner in corners])
            faces.setdefault(key, []).append((patch, side))
            if len(faces[key]) > 2:
                words.position = element.position
                raise InputError(f"three elements share the face with vertices {sorted(key)}")
    contents.joined = [(group[0], group[1]) for group in faces.values() if len(group) == 2]
    contents.apart = {group[0] for group in faces.values() if len(group) == 1}
    for cell in boundary:
        if (group := faces.get(frozenset(cell.vertices))) is None:
            words.position = cell.position
            raise InputError(f"no element has a face with the vertices {list(cell.vertices)}")
        contents.boundaries.setdefault(cell.attribute, []).append(group[0])
    contents.boundaries = dict(sorted(contents.boundaries.items())) or {1: sorted(contents.apart)}
    contents.subdomains = dict(sorted(contents.subdomains.items()))
    return contents


def _patch(words: _Words, dimension: int) -> Patch:
    """Read one patch of the layout `patches`."""
    words.keyword("knotvectors")
    start = words.position
    if (found := words.integer("the number of knot vectors")) != dimension:
        raise InputError(f"a patch of this mesh has {dimension} knot vectors, not {found}")
    knots = [_read_knots(words) for _ in range(dimension)]
    sizes = [k.basis.size for k in knots]
    count = point_count(sizes)
    words.keyword("dimension")
    check_dimensions(dimension, space := words.integer("the dimension of space"))
    kind = words.keyword("controlpoints", "controlpoints_homogeneous", "controlpoints_cartesian")
    rows = ((*words.reals(space, "a coordinate"), words.weight()) for _ in range(count))
    table: Array = np.fromiter(rows, np.dtype((float, space + 1)))
    points, weights = table[:, :-1], table[:, -1]
    if kind != "controlpoints_cartesian":
        points = points / weights[:, None]
    with words.at(start):
        return patch_of([k.values for k in knots], sizes, points, weights)


def _read_shared_patches(
    words: _Words, elements: list[_Cell], records: list[_Edge], vertices: int, contents: Contents
) -> None:
    """Read the layout `knotvectors`, and add its patches to `contents`."""
    if not records:
        raise InputError("the layout knotvectors needs its edges listed; save it again from MFEM")
    dimension = len(elements[0].vertices).bit_length() - 1
    knots = [_read_knots(words) for _ in range(words.count("the number of knot vectors"))]
    _skip_spacing(words, dimension, len(knots))
    edges: dict[frozenset[int], _Edge] = {}
    for edge in records:
        with words.at(edge.position):
            if not 0 <= edge.knots < len(knots):
                raise InputError(f"there is no knot vector {edge.knots}; the file has {len(knots)}")
            if edges.setdefault(frozenset((edge.start, edge.end)), edge) is not edge:
                raise InputError(f"the edge {edge.start} {edge.end} is listed twice")
    numbering = GlobalNumbering(
        vertices, {key: knots[e.knots].basis.size for key, e in edges.items()}
    )
    directions = []
    for element in elements:
        with words.at(element.position):
            directions.append(_directions(element.vertices, dimension, edges, knots))
            numbering.add(element.vertices, [knots[e.knots].basis.size for e in directions[-1]])
    numbering.finish()
    points, weights = _global_points(words, numbering.count, dimension)
    for patch, (element, along) in enumerate(zip(elements, directions, strict=True)):
        vectors = [knots[edge.knots].values for edge in along]
        for axis, edge in enumerate(along):
            if edge.end == element.vertices[0]:
                vectors[axis] = -vectors[axis][::-1] + vectors[axis][0] + vectors[axis][-1]
        sizes, indices = [knots[edge.knots].basis.size for edge in along], numbering.indices(patch)
        with words.at(element.position):
            contents.patches.append(patch_of(vectors, sizes, points[indices], weights[indices]))
    for edge in (edge for along in directions for edge in along if edge.start > edge.end):
        if not (basis := knots[edge.knots].basis).contains(basis.mirrored):
            contents.warnings.append(
                f"the unsymmetric knot vector {edge.knots} runs from vertex {edge.start} down to "
                f"{edge.end}, and is read so; MFEM 4.10 reads it the other way, so check the shape"
            )
            break


def _directions(
    vertices: Corners, dimension: int, edges: dict[frozenset[int], _Edge], knots: list[_Knots]
) -> list[_Edge]:
    """Return the edges that give an element its knots along u, v and w."""
    sizes: dict[int, int] = {}
    for a, b, axis in edge_corners(dimension):
        if (edge := edges.get(frozenset((vertices[a], vertices[b])))) is None:
            raise InputError(f"this element's edge {vertices[a]} {vertices[b]} is not under edges")
        size = knots[edge.knots].basis.size
        if sizes.setdefault(axis, size) != size:
            raise InputError(
                f"this element's edge {edge.start} {edge.end} has {size} control points, "
                f"but one opposite to it has {sizes[axis]}"
            )
    point_count(list(sizes.values()))
    return [edges[frozenset((vertices[0], vertices[end]))] for end in AXIS_ENDS[:dimension]]


def _skip_spacing(words: _Words, dimension: int, vectors: int) -> None:
    """Skip the sections that steer MFEM's own refinement, which do not change the shape."""
    if words.skips("refinements"):
        words.reals(dimension, "a refinement factor")
    if words.skips("knotvector_refinements"):
        for _ in range(vectors):
            words.reals(words.count("a number of factors"), "a refinement factor")
    if words.skips("spacing"):
        for _ in range(words.count("the number of spacing records")):
            words.reals(2, "a spacing record")
            words.reals(words.count("a count") + words.count("a count"), "a spacing parameter")


def _global_points(words: _Words, count: int, dimension: int) -> tuple[Array, Array]:
    """Read the global list of `count` control points, and return them and their weights."""
    weights = None
    if words.keyword("weights", "unitweights", "autoweights") == "weights":
        weights = np.fromiter((words.weight() for _ in range(count)), float)
    versioned = words.skips(_SPACE_TITLE)
    if not versioned:
        words.keyword("FiniteElementSpace")
    words.keyword("FiniteElementCollection")
    if not (name := words.take("the collection")).upper().startswith("NURBS"):
        raise InputError(f"the nodes are in the collection {shown(name)}, not in NURBS")
    words.keyword("VDim")
    check_dimensions(dimension, space := words.integer("VDim"))
    words.keyword("Ordering")
    if (ordering := words.integer("the ordering")) not in (0, 1):
        raise InputError(f"Ordering is {ordering}, not 0 or 1")
    if versioned:
        words.keyword("End")
        words.keyword(_SPACE_TITLE)
    values = words.reals(count * space, f"a coordinate of the {count} control points")
    points = values.reshape((count, space), order="C" if ordering else "F")
    return points, np.ones(count) if weights is None else weights


def _read_cell(words: _Words, dimension: int) -> _Cell:
    attribute, position = words.integer("an attribute"), words.position
    shape, name = _SHAPES[dimension]
    if (found := words.integer("a shape")) != shape:
        raise InputError(f"the shape is {found}, not {shape} (a {name})")
    vertices = tuple(words.count("a vertex") for _ in range(2**dimension))
    if len(set(vertices)) < len(vertices):
        raise InputError(f"a {name} has {len(vertices)} different vertices, but one is repeated")
    return _Cell(attribute, vertices, position)


def _read_edge(words: _Words) -> _Edge:
    numbers = words.integer("a knot vector"), words.count("a vertex"), words.count("a vertex")
    return _Edge(*numbers, words.position)


def _read_knots(words: _Words) -> _Knots:
    degree, size = words.integer("a degree"), words.integer("a number of control points")
    check_counts(degree, size)
    values = words.reals(size + degree + 1, "a knot")
    return _Knots(values, checked_basis(values, size))
