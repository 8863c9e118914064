"""MFEM's numbering of a patch's corners, and of shared control points, is rebuilt here."""

from collections.abc import Mapping, Sequence
from functools import cache
from math import prod

import numpy as np

from ...base.arrays import Indices
from ...base.errors import InputError

Corners = tuple[int, ...]

# The parameters (u, v, w) of each corner. A square has the first four.
_PLACES = ((0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1))
_FACES = ((3, 2, 1, 0), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7), (4, 5, 6, 7))
AXIS_ENDS = (1, 3, 4)  # the corners next to corner 0 along u, v and w


@cache
def side_corners(dimension: int) -> list[Corners]:
    """Return MFEM's corners on each side, in the order u0, u1, v0, v1, w0, w1."""
    corners = range(2**dimension)
    sides = range(2 * dimension)
    return [tuple(c for c in corners if _PLACES[c][side // 2] == side % 2) for side in sides]


@cache
def _axis(first: int, second: int) -> int | None:
    """Return the direction of the edge between two corners, or None if they share no edge."""
    axes = [axis for axis in range(3) if _PLACES[first][axis] != _PLACES[second][axis]]
    return axes[0] if len(axes) == 1 else None


@cache
def edge_corners(dimension: int) -> list[tuple[int, int, int]]:
    """Return the two corners and the direction of each edge."""
    pairs = [(a, b) for b in range(2**dimension) for a in range(b)]
    return [(a, b, axis) for a, b in pairs if (axis := _axis(a, b)) is not None]


@cache
def _window(frame: Corners, dimension: int) -> tuple[tuple[int | slice, ...], list[int], list[int]]:
    """Locate the inner control points of a vertex, an edge, a face or a volume in its patch.

    A frame is a corner of that entity, followed by its neighbours within the entity. Returns the
    slices that run away from that corner, the transposition into the frame's order, and the
    parametric directions of the entity.
    """
    axes = [axis for corner in frame[1:] if (axis := _axis(frame[0], corner)) is not None]
    if len(axes) != len(frame) - 1:
        raise InputError("it lists a shared face's vertices in an order that crosses the face")
    slices = tuple(
        (slice(-2, 0, -1) if end else slice(1, -1)) if axis in axes else -end
        for axis, end in enumerate(_PLACES[frame[0]][:dimension])
    )
    return slices, [sorted(axes).index(axis) for axis in axes], axes


class GlobalNumbering:
    """The global list holds the vertices, then the inner points of edges, faces and patches."""

    def __init__(self, vertices: int, edges: Mapping[frozenset[int], int]) -> None:
        """Number the vertices and edges. `edges` gives each edge's size, in the file's order."""
        self.count = vertices
        self._edges = {edge: self._reserve(size - 2) for edge, size in edges.items()}
        self._faces: dict[frozenset[int], tuple[int, Corners]] = {}
        self._patches: list[tuple[Corners, Sequence[int], list[tuple[Corners, int]]]] = []

    def add(self, vertices: Corners, sizes: Sequence[int]) -> None:
        """Add the next patch. A face takes its place and frame from the first patch that has it."""
        blocks: list[tuple[Corners, int]] = []
        for a, b, axis in edge_corners(len(sizes)):
            if sizes[axis] > 2:
                start = self._edges[frozenset((vertices[a], vertices[b]))]
                blocks.append(((a, b) if vertices[a] < vertices[b] else (b, a), start))
        for corners in _FACES if len(sizes) == 3 else ():
            a, b, c, d = (vertices[corner] for corner in corners)
            key = frozenset((a, b, c, d))
            start, shared = self._faces.get(key, (self.count, (a, b, d)))
            frame = tuple(map(vertices.index, shared))
            inner = prod(sizes[axis] - 2 for axis in _window(frame, 3)[2])
            if key not in self._faces:
                self._faces[key] = self._reserve(inner), shared
            if inner:
                blocks.append((frame, start))
        self._patches.append((vertices, sizes, blocks))

    def finish(self) -> None:
        """Number the interiors, once every patch is added."""
        for _, sizes, blocks in self._patches:
            start = self._reserve(prod(size - 2 for size in sizes))
            blocks.append(((0, *AXIS_ENDS[: len(sizes)]), start))

    def indices(self, patch: int) -> Indices:
        """Return the global number of each of a patch's control points, with u fastest."""
        vertices, sizes, blocks = self._patches[patch]
        indices = np.empty(sizes, dtype=np.int64, order="F")
        for corner, vertex in enumerate(vertices):
            indices[_window((corner,), len(sizes))[0]] = vertex
        for frame, start in blocks:
            slices, order, _ = _window(frame, len(sizes))
            view = indices[slices].transpose(order)
            view[...] = np.arange(start, start + view.size).reshape(view.shape, order="F")
        return indices.ravel(order="F")

    def _reserve(self, count: int) -> int:
        self.count += count
        return self.count - count
