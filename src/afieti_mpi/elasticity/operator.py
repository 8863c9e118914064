"""The stiffness A of one piece."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array
from ..mesh.piece import Piece
from .affine import AffineOperator
from .assembly import assemble
from .curved import CurvedOperator
from .kernel import Map, instruction_set
from .profile import Profile

__all__ = ["PatchOperator", "assemble", "instruction_set", "likeness", "make_operator"]


class PatchOperator(Protocol):
    @property
    def apply(self) -> Map:
        """`apply(x, out)` writes A·x, for flat dofs."""

    def diagonal(self) -> Array:
        """Of shape (d, n₁, …, n_d). Do not write to it."""

    def assemble(self) -> csr_array: ...

    def profile(self) -> Profile: ...


def make_operator(piece: Piece) -> PatchOperator:
    jacobian = piece.geometry.jacobian
    return CurvedOperator(piece) if jacobian is None else AffineOperator(piece, jacobian)


def likeness(piece: Piece) -> Hashable | None:
    """Pieces with equal keys are translates of each other, and can share all that is local."""
    jacobian = piece.geometry.jacobian
    if jacobian is None:
        return None
    # Each edge is rounded to 12 digits of its own length. The factor keeps round lengths away from
    # the steps between exponents.
    exponents = np.frexp(1.2345 * np.abs(jacobian).max(axis=0))[1]
    digits = np.rint(np.ldexp(jacobian, 40 - exponents)).astype(np.int64)
    return piece.bases, piece.lame, exponents.tobytes(), digits.tobytes()
