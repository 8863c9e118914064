"""What a piece will cost in time and memory, known before anything is allocated."""

from collections.abc import Iterable

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ..piece import Piece, sharing_key

_MOST_MATRIX_BYTES = 4e6  # a piece with a larger matrix for its pressure goes without one


def seconds(shapes: Indices, degree: int, curved: Mask) -> Array:
    """Return the rough time of one iteration on each piece. Only the ratios matter."""
    d = shapes.shape[1]
    dofs = d * shapes.prod(axis=1, dtype=float)
    return np.asarray(1e-9 * (40 * dofs + 8 * d * _points(shapes, degree, curved) + 3000))


def memory(shapes: Array, degree: int, curved: Mask, exact: bool = False) -> Array:
    """Return the rough peak bytes of each piece, without or with an `exact` local solver."""
    d = shapes.shape[1]
    nodes = shapes.prod(axis=1, dtype=float)
    skin = nodes - (shapes - 2).prod(axis=1, dtype=float)
    size = d * (230 * nodes + 500 * skin) + 8 * d * (d + 1) * _points(shapes, degree, curved)
    if exact:
        # Two Cholesky factors under nested dissection, whose separators are `degree` wide.
        fill = 4 * nodes ** (4 / 3) if d == 3 else 5 * nodes * np.log2(nodes)
        dense = np.minimum(degree**2 * fill, nodes**2 / 2)
        size = size + d**2 * (16 * dense + 40 * nodes * np.minimum((2 * degree + 1) ** d, nodes))
    return np.asarray(size + 2e4)


def shared_memory(shapes: Indices, degree: int, curved: Mask, factorised: Iterable[Piece]) -> Array:
    """Return each piece's `memory`, where translates share one exact local solver.

    `factorised` has all the pieces if their solvers are exact, and is otherwise empty.
    """
    sizes = memory(shapes, degree, curved)
    unlike = list({sharing_key(piece) or k: k for k, piece in enumerate(factorised)}.values())
    sizes[unlike] = memory(shapes[unlike], degree, curved[unlike], exact=True)
    return sizes


def pressure_memory(shapes: Indices, degree: int, curved: Mask) -> Array:
    """Return the bytes that a pressure adds: more vectors, and a matrix or numbers per point."""
    d, nodes = shapes.shape[1], shapes.prod(axis=1, dtype=float)
    matrix = np.minimum(25 * d * nodes * degree**d, _MOST_MATRIX_BYTES)
    return np.asarray(
        50 * d * nodes + matrix + 8 * (d * d + d + 1) * _points(shapes, degree, curved)
    )


def megabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _points(shapes: Array, degree: int, curved: Mask) -> Array:
    """Return the quadrature points that each piece stores. An affine one has none."""
    return np.where(curved, ((shapes - degree + 1) * max(2, (degree + 2) / 2)).prod(axis=1), 0)
