"""The compiled stiffness and mass of a batch of pieces: products, diagonals, sparse matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array, Indices
from ..splines.basis import Basis
from . import _compiled
from ._compiled import curved_shifted as curved_shifted
from ._compiled import quadrature_errors as quadrature_errors
from .arguments import AffinePieces, CurvedPieces, Tangents
from .dispatch import Map


class Profile(NamedTuple):
    """How a piece's stiffness varies over its parameters, for solvers that approximate it.

    It holds means of log C[i, a], where C[i, a] multiplies (∂uᵢ/∂ξₐ)² in the energy. For NURBS, u
    is the numerator of the solution, so that C has the factor 1/W² of the weight function W.
    The profile of several pieces has a further axis in front of each array.

    Attributes:
        mean: The mean over the piece, of shape (components, d).
        deviations: For each direction, the means over the planes through its quadrature points,
            less `mean`, of shape (points, components, d). It is None if C is constant.
        density: The geometric mean of |det J|/W².
    """

    mean: Array
    deviations: tuple[Array, ...] | None
    density: Array


@dataclass(frozen=True, eq=False)
class Stiffness:
    """What the set-up of a batch yields: each piece's product, diagonal and profile."""

    products: Sequence[Map]
    diagonal: Array  # (pieces, components, n₁, …, n_d)
    mean: Array  # (pieces, components, d)
    density: Array  # (pieces,)
    deviations: tuple[Array, ...] | None = None  # per direction, the pieces' one after another
    starts: Indices | None = None  # (pieces + 1, d): where each piece's deviations start

    def profile(self, k: int | Indices) -> Profile:
        """Return the profile of piece k, or of several pieces that have the same rules."""
        deviations = None
        if self.deviations is not None and self.starts is not None:
            first = np.ravel(k)[0]
            counts = self.starts[first + 1] - self.starts[first]
            deviations = tuple(
                along[self.starts[k, axis, None] + np.arange(counts[axis])]
                for axis, along in enumerate(self.deviations)
            )
        return Profile(self.mean[k], deviations, self.density[k])


class Products(NamedTuple):
    """The matrix-free product of each piece of a batch, and the diagonals of their matrices."""

    products: Sequence[Map]
    diagonal: Array  # (pieces, components, n₁, …, n_d), read-only


def affine_products(pieces: AffinePieces) -> Products:
    """Set up products that are sums of Kronecker products of banded matrices."""
    products, diagonal = _compiled.affine_products(pieces)
    diagonal.flags.writeable = False
    return Products(products, diagonal)


def curved_stiffness(pieces: CurvedPieces, tangents: Tangents) -> Stiffness:
    """Set up products by sum factorisation, which store the metric at the quadrature points."""
    points = [[len(rule.points) for rule in rules] for rules in pieces.rules]
    starts = np.cumsum([[0] * len(pieces.bases), *points], axis=0)
    products, diagonal, mean, density, deviations = _compiled.curved_stiffness(pieces, tangents)
    diagonal.flags.writeable = False
    return Stiffness(products, diagonal, mean, density, tuple(deviations), starts)


def curved_mass(pieces: CurvedPieces, components: int, densities: Array) -> Products:
    """Set up products with the consistent mass, which store one number per quadrature point.

    There is one density per piece, or else one per point, in the order of the tangents' slabs.
    """
    products, diagonal = _compiled.curved_mass(pieces, components, densities)
    count, _, *shape = diagonal.shape
    return Products(products, np.broadcast_to(diagonal, (count, components, *shape)))


def pressure_coupling(
    piece: CurvedPieces, pressures: tuple[Basis, ...], scales: Array, compliances: Array
) -> Map:
    """Set up the map from one piece's u and p to ∫ s·p·div v and ∫ q·(s·div u − c·p).

    The pressure p and its test functions q are B-splines in bases of their own. At the points, in C
    order, `scales` has s·√dx times the sign of det J, and `compliances` has c·dx.
    """
    own = replace(piece, bases=pressures, weights=None)
    return _compiled.pressure_coupling(piece, own, scales, compliances)


def assemble_affine(pieces: AffinePieces) -> csr_array:
    """Return the pieces' block-diagonal matrix."""
    return _square(*_compiled.assemble_affine(pieces))


def assemble_curved(pieces: CurvedPieces, tangents: Tangents, densities: Array | None) -> csr_array:
    """Return the block-diagonal stiffness, plus the mass of any densities as in `curved_mass`."""
    return _square(*_compiled.assemble_curved(pieces, tangents, densities))


def _square(values: Array, columns: Indices, row_starts: Indices) -> csr_array:
    return csr_array((values, columns, row_starts), shape=(len(row_starts) - 1,) * 2)
