"""Seeing a piece as a part of its block, so that results do not depend on the cuts.

Each function also takes pieces that are whole blocks.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Mask
from .cells.lines import Join
from .local import LocalMesh
from .piece import Piece


def first_elements(piece: Piece) -> list[int]:
    """Return the number that the piece's first element has in its block, along each axis."""
    if not piece.cutout:
        return [0] * len(piece.bases)
    return [segment.elements.start for segment in piece.cutout.segments]


def in_block(piece: Piece, axis: int, parameters: Array) -> Array:
    """Return the block's parameters for some of the piece's. Each stays in its element."""
    if not piece.cutout:
        return parameters
    return _moved(parameters, piece.bases[axis].edges, _edges(piece, axis))


def in_piece(piece: Piece, axis: int, parameters: Array) -> tuple[Mask, Array]:
    """Tell which of the block's parameters lie in the piece's elements, and return its own there.

    A knot belongs to the element above it.
    """
    edges = _edges(piece, axis)
    inside = (parameters >= edges[0]) & ((parameters < edges[-1]) | (edges[-1] == 1))
    return inside, _moved(parameters[inside], edges, piece.bases[axis].edges)


def from_block(piece: Piece, axis: int, parameters: Array) -> Array:
    """Return the piece's parameters for any of the block's, which may lie beyond 0 and 1."""
    low, high = piece.cutout.box[axis] if piece.cutout else (0.0, 1.0)
    return np.asarray((parameters - low) / (high - low))


def greville_points(piece: Piece) -> list[Array]:
    """Return along each axis the block's Greville points of the functions that reach the piece."""
    if not piece.cutout:
        return [basis.greville for basis in piece.bases]
    return [segment.whole.greville[segment.functions] for segment in piece.cutout.segments]


def order_of(piece: Piece, parameters: Sequence[float]) -> tuple[float, ...]:
    """Return a key that sorts points by block and by its parameters, whatever their round-off."""
    key = [float(piece.whole.number)]
    for axis, (basis, own) in enumerate(zip(piece.whole.bases, parameters, strict=True)):
        (t,) = in_block(piece, axis, np.array([own]))
        key.append(float(np.searchsorted(basis.edges[1:-1], t, side="right") + round(t, 10)))
    return tuple(key)


def block_extents(mesh: LocalMesh) -> Array:
    """Return the `extents`, (pieces, d), of each piece's block."""
    extents = mesh.extents.copy()
    for k, block in mesh.blocks.items():
        extents[k] = block.extents
    return extents


def block_moduli(mesh: LocalMesh) -> Array:
    """Return the `moduli` of each piece's block."""
    moduli = mesh.moduli.copy()
    for k, cutout in mesh.cutouts.items():
        moduli[k] = cutout.whole.modulus
    return moduli


def least_in_blocks(mesh: LocalMesh, values: Array, join: Join) -> Array:
    """Return for each piece the least of some values (pieces, k) in its block. Collective."""
    if not mesh.summary.cutouts:
        return values
    least, numbers = values.copy(), [block.number for block in mesh.blocks.values()]
    rows = join(np.c_[numbers, values[[*mesh.blocks]]])
    for k, block in mesh.blocks.items():
        least[k] = rows[rows[:, 0] == block.number, 1:].min(axis=0)
    return least


def _edges(piece: Piece, axis: int) -> Array:
    """Return the ends of the piece's elements, in the block's parameter."""
    first = first_elements(piece)[axis]
    return piece.whole.bases[axis].edges[first : first + len(piece.bases[axis].edges)]


def _moved(parameters: Array, source: Array, target: Array) -> Array:
    """Map parameters from some elements to others, so that round-off takes none across a knot."""
    element = np.searchsorted(source[1:-1], parameters, side="right")
    ends = np.where(target == 1, 1.0, np.nextafter(target, 0))
    moved: Array = np.interp(parameters, source, target)
    return moved.clip(target[element], ends[element + 1])
