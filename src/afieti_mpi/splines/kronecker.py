"""Kronecker products that are applied, not formed."""

from collections.abc import Sequence
from functools import reduce
from math import prod

import numpy as np

from ..arrays import Array


def along(matrix: Array, values: Array, axis: int) -> Array:
    """Multiply one axis of an array by a matrix."""
    axis %= values.ndim
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if after:
        product = matrix @ values.reshape(prod(before), values.shape[axis], prod(after))
    else:
        product = values.reshape(prod(before), values.shape[axis]) @ matrix.T
    return np.asarray(product).reshape(*before, len(matrix), *after)


def kron_apply(matrices: Sequence[Array], values: Array) -> Array:
    """(M₁ ⊗ … ⊗ M_d)·values, on the last d axes; those before are carried along."""
    for back, matrix in enumerate(reversed(matrices), start=1):
        values = along(matrix, values, -back)
    return values


def outer(factors: Sequence[Array]) -> Array:
    """The tensor product of vectors."""
    return np.asarray(reduce(np.multiply.outer, factors))
