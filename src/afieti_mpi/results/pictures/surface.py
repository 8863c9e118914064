"""The surface of the body as quadrilaterals, whose number is bounded whatever the mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import numpy as np

from ...base.arrays import Array, Indices
from ...fem.grid import GridBasis
from ...fem.tiles import Tile
from ...mesh.cutouts import first_elements, in_piece
from ...mesh.piece import Piece
from ...splines.basis import Basis
from ...splines.gauss import Rule
from ..tiles import cells, element_at, grids, sample_line

QUADS = 60_000  # in all, though each side of a piece gets at least one
_MOST_STEPS = 6  # times the wanted ones: more would not show

WHOLE = 6  # in place of a side: in 2D, a patch is its own surface


@dataclass(frozen=True, eq=False)
class DrawnSurface:
    """A mesh of quadrilaterals. Each side of a piece has its own points, so jumps stay sharp."""

    points: Array  # (n, 3)
    values: Array  # (n, k)
    quads: Indices  # (m, 4), with the corners 0 and 3 opposite
    faces: Indices  # (m, 2): the patch and side of each quad

    @staticmethod
    def joined(parts: Sequence["DrawnSurface"]) -> "DrawnSurface":
        """Join several surfaces into one."""
        starts = np.cumsum([0] + [len(part.points) for part in parts])
        return DrawnSurface(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.quads + at for part, at in zip(parts, starts, strict=False)]),
            np.concatenate([part.faces for part in parts]),
        )

    @cached_property
    def triangles(self) -> Indices:
        """Return the corners (2m, 3) of the two triangles of each quadrilateral in turn."""
        return self.quads[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)

    @cached_property
    def normals(self) -> Array:
        """Return the normals (n, 3) at the points, of unit length or zero, pointing in or out."""
        corners = self.points[self.quads]
        areas = np.cross(corners[:, 3] - corners[:, 0], corners[:, 2] - corners[:, 1])
        normals = np.zeros_like(self.points)
        np.add.at(normals, self.quads, areas[:, None])
        return np.asarray(normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300))


def wanted_quads(pieces: Sequence[Piece]) -> float:
    """Count the quadrilaterals that would follow the meshes of these pieces well."""
    wanted = ((piece, _wanted_steps(piece.whole, s)) for piece in pieces for s in _sides(piece))
    # A block's side counts once, on the piece that has its first corner.
    return sum(
        prod(steps.values())
        for piece, steps in wanted
        if not (piece.cutout and any(piece.cutout.box[axis][0] for axis in steps))
    )


def sample_surface(
    pieces: Sequence[Piece], share: float, values_of: Callable[[GridBasis], Array]
) -> list[DrawnSurface]:
    """Sample the pieces' outer sides, in at most `share` of the wanted quadrilaterals.

    `values_of` gives the values to be drawn at the points of a basis, of shape (k, m, q).
    """
    parts = []
    for side in range(WHOLE + 1):
        chosen = [index for index, piece in enumerate(pieces) if side in _sides(piece)]
        for basis in grids(pieces, partial(_tiles, side=side, share=share), chosen):
            quads, (dimension, size, count) = cells(basis.grid), basis.x.shape
            points = lifted(basis.x.reshape(dimension, -1).T)
            faces = [(piece.patch, side) for piece in basis.batch.pieces]
            part = DrawnSurface(
                points,
                values_of(basis).reshape(-1, len(points)).T,
                (quads + count * np.arange(size)[:, None, None]).reshape(-1, 4),
                np.repeat(faces, len(quads), axis=0),
            )
            parts.append(part)
    return parts


def element_numbers(basis: GridBasis, share: float) -> Array:
    """Number the elements (m, q) at the samples of a surface, or the blocks if they skip some."""
    pieces, lengths = basis.batch.pieces, [len(points) for points in basis.grid]
    whole, numbers = pieces[0].whole, np.array([[piece.whole.number] for piece in pieces])
    steps = _steps(whole, 2 * lengths.index(1) if 1 in lengths else WHOLE, share)
    sizes = [len(along.edges) for along in whole.bases]
    index = np.array([*map(element_at, basis.batch.bases, basis.parameters)])
    within = np.ravel_multi_index(tuple((index.T + first_elements(pieces[0])).T), sizes)
    skips = any(count + 1 < sizes[axis] for axis, count in steps.items())
    return np.asarray(2.0**24 * numbers + (np.zeros_like(within) if skips else within))


def _sides(piece: Piece) -> tuple[int, ...]:
    return piece.outer if len(piece.bases) == 3 else (WHOLE,)


def _wanted_steps(piece: Piece, side: int) -> dict[int, int]:
    """Return the number of steps along each axis of a side that would follow its mesh well."""
    return {
        axis: 2 * basis.degree * (len(basis.breaks) + 1) + (4 if basis.degree > 1 else 0)
        for axis, basis in enumerate(piece.bases)
        if axis != side // 2
    }


def _steps(piece: Piece, side: int, share: float) -> dict[int, int]:
    """Return the steps along each axis that give a side a share of its wanted quadrilaterals."""
    steps = _wanted_steps(piece, side)
    wanted, share = prod(steps.values()), min(share, _MOST_STEPS**2)
    short, long = sorted(steps, key=lambda axis: steps[axis])
    steps[short] = max(1, int(steps[short] * share**0.5))
    steps[long] = max(1, int(wanted * share / steps[short]))
    return steps


def _tiles(piece: Piece, side: int, share: float) -> list[Tile]:
    lines = [Rule.at(np.array([side % 2.0]))] * len(piece.bases)
    for axis, steps in _steps(piece.whole, side, share).items():
        lines[axis] = _line(piece.whole.bases[axis], steps)
        if piece.cutout:
            lines[axis] = Rule.at(np.union1d(in_piece(piece, axis, lines[axis].points)[1], [0, 1]))
    return [tuple(lines)]


def _line(basis: Basis, steps: int) -> Rule:
    elements = len(basis.edges) - 1
    if steps >= elements:
        return sample_line(basis, steps // elements, 0, elements)
    return Rule.at(basis.edges[np.arange(steps + 1) * elements // steps])


def lifted(points: Array) -> Array:
    """Return points or vectors (n, d) with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
