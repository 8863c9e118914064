"""Kronecker products that are applied one axis at a time, and never formed."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from ..base.arrays import Array
from .banded import BandedInverse, Matrix


def along(matrix: Matrix | BandedInverse, values: Array, axis: int) -> Array:
    """Multiply one axis of an array by a dense matrix, a sparse one or a banded inverse."""
    axis %= values.ndim
    before, size, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
    rows = matrix.shape[0]
    if not isinstance(matrix, np.ndarray):
        lines = values.reshape(prod(before), size, prod(after)).swapaxes(0, 1).reshape(size, -1)
        product = (matrix @ lines).reshape(rows, prod(before), prod(after))
        product = np.ascontiguousarray(product.swapaxes(0, 1))
    elif prod(after) != 1:
        product = matrix @ values.reshape(prod(before), size, prod(after))
    else:
        product = values.reshape(prod(before), size) @ matrix.T
    return np.asarray(product).reshape(*before, rows, *after)


def kron_apply(matrices: Sequence[Matrix | BandedInverse], values: Array) -> Array:
    """Apply M₁ ⊗ … ⊗ M_d to the last d axes of an array, for each index of the axes before them."""
    axes = range(-1, -len(matrices) - 1, -1)
    # Matrices that make the array larger go last, so that the others have less to do.
    for axis in sorted(axes, key=lambda k: matrices[k].shape[0] > matrices[k].shape[1]):
        values = along(matrices[axis], values, axis)
    return values


def outer(factors: Sequence[Array]) -> Array:
    """Return the tensor product of vectors, with one axis for each."""
    return np.asarray(reduce(np.multiply.outer, factors))
