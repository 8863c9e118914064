"""Fast diagonalisation: the local solver of a Kronecker sum with a diagonal scaling."""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple, TypeAlias

import numpy as np

from ...base.arrays import Array
from ...kernels.dispatch import MOST_SMALL_FUNCTIONS, Map, diagonalization, small_diagonalizations
from .kronecker_sum import KroneckerSum
from .lines import LineSolver

# A direction is solved by banded matrices from this many functions on. Over a set-up and 50
# iterations, the two forms were measured to break even between 150 functions, for a thin
# cross-section, and 400, for a thick one.
_LONG = 300
# It must also be this many times as long as any other. If it is not, the eigenvectors of the second
# longest keep the cost of the same order, and the compiled Schur complement is far cheaper.
_SLENDER = 4
# A scaling this close to 1 is round-off, as on a box, and is not applied.
_NEGLIGIBLE_SCALING = 1e-12


class FastDiagonalization(NamedTuple):
    """The local solver of s·Â·s, where each component's Â is a Kronecker sum and s is diagonal."""

    neumann: Map
    schur: Map
    extend: Map
    extend_transposed: Map

    def close(self) -> None:
        """Do nothing, since the compiled maps free their own memory."""


KroneckerSolver: TypeAlias = FastDiagonalization | LineSolver


def diagonalize(
    matrix: KroneckerSum, shifts: Array, scalings: Array | None
) -> Iterator[KroneckerSolver]:
    """Yield the local solver of each piece of a batch, in the form that is fastest for its shape.

    Args:
        matrix: The Kronecker sums Â.
        shifts: The multiple of M̂ that each piece's Neumann solve adds to Â.
        scalings: The diagonals of s, of shape (pieces, components, n₁, …, n_d), or None for 1.
    """
    directions, scaled = matrix.directions, np.zeros(len(shifts), dtype=bool)
    if scalings is not None:
        scaled = np.abs(scalings - 1).reshape(len(shifts), -1).max(axis=1) >= _NEGLIGIBLE_SCALING
    shape = [direction.basis.size for direction in directions]
    if max(shape) <= MOST_SMALL_FUNCTIONS and all(direction.shared for direction in directions):
        shared = [direction.pencils.split()[0].split()[0] for direction in directions]
        scalings = scalings if scaled.any() else None
        maps = small_diagonalizations(shared, matrix.moduli, matrix.masses, shifts, scalings)
        yield from starmap(FastDiagonalization, maps)
        return
    long = _long_axis(shape)
    axes = [axis for axis in range(len(shape)) if axis != long]
    short = [matrix.pencils(axis, with_mass=axis == axes[0]) for axis in axes]
    for piece, shift in enumerate(shifts.tolist()):
        pencils = list(zip(*(direction[piece] for direction in short), strict=True))
        scaling = scalings[piece] if scalings is not None and scaled[piece] else None
        if long is None:
            yield FastDiagonalization(*diagonalization(pencils, shift, scaling))
        else:
            yield LineSolver(long, pencils, matrix.matrices(long, piece), shift, scaling)


def _long_axis(shape: list[int]) -> int | None:
    """Return the direction that is better solved by banded matrices, if there is one."""
    *_, second, longest = sorted(shape)
    return shape.index(longest) if longest >= max(_LONG, _SLENDER * second) else None
