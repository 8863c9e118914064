"""The way in to the compiled kernels: the instruction set, and Kronecker products."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from . import _native

# Overwrites its second array with the image of its first. Both are flat, and do not overlap.
Map: TypeAlias = Callable[[Array, Array], None]

_instruction_set = _native.instruction_sets()[0]  # the tests put each of the others here


def instruction_set() -> str:
    """The one that kernels are set up with: "avx512", "avx2" or "portable"."""
    return _instruction_set


def kron_map(matrices: Sequence[Array], components: int) -> Map:
    """M₁ ⊗ … ⊗ M_d on each component, set up once for many products."""
    dense = tuple(np.ascontiguousarray(matrix, dtype=float) for matrix in matrices)
    return _native.kron(instruction_set(), dense, components)[0]
