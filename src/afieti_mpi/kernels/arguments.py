"""The records that the compiled kernels read, by the names of their fields.

In the shapes, d is the dimension and c the number of components, which is 1 or d.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array
from ..splines.basis import Basis
from ..splines.gauss import Rule

Rules: TypeAlias = tuple[Rule, ...]  # one per direction


@dataclass(frozen=True, eq=False)
class AffinePieces:
    """Pieces with the same bases, whose coefficients do not depend on the parameters ξ.

    The energy of piece k is Σ moduli[k, i, j, a, b]·∫ ∂uᵢ/∂ξₐ·∂uⱼ/∂ξ_b dξ + masses[k]·∫ |u|² dξ.
    """

    bases: tuple[Basis, ...]
    rules: Rules
    moduli: Array  # (pieces, c, c, d, d)
    masses: Array  # (pieces,)


@dataclass(frozen=True, eq=False)
class CurvedPieces:
    """The NURBS maps of pieces with the same bases, and the quadrature rules of each."""

    bases: tuple[Basis, ...]  # of the solution
    geometry_bases: tuple[Basis, ...]
    rules: Sequence[Rules]  # per piece; those with the very same tuple share their tables
    homogeneous: Array  # (pieces, d + 1, …): control points times weights, and then the weights
    weights: Array | None  # (pieces, n₁, …, n_d), of the solution's functions if they are NURBS


@dataclass(frozen=True, eq=False)
class Tangents:
    """The symmetric tangents of the laws of some pieces, either constant or given at the points.

    Each slab has the shape (points, c, d, c, d). Together the slabs go through the pieces in turn,
    and through the quadrature points of each in C order; a slab ends with a line of points.
    """

    components: int
    strain_only: bool  # whether the flux depends only on the symmetric part of the gradient
    constant: Array | None = None  # (pieces, c, d, c, d)
    slabs: Iterable[Array] = ()  # read only if there is no constant

    @staticmethod
    def zero(pieces: int, dimension: int) -> "Tangents":
        """Return the tangents of one component that has no stiffness."""
        return Tangents(1, False, np.zeros((pieces, 1, dimension, 1, dimension)))
