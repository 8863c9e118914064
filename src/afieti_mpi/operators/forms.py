"""The stiffness K and mass M of a batch of like pieces, and the view of one piece's block.

There are two kinds of `BatchForms`, with the same methods. Each method evaluates the laws, and so
may run the user's code or raise an InputError. K and M are the physical ones divided by `unit`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..fem.batch import PieceBatch
from ..kernels.arguments import AffinePieces, CurvedPieces, Rules, Tangents
from ..kernels.dispatch import Map
from ..kernels.stiffness import (
    Products,
    Stiffness,
    affine_products,
    assemble_affine,
    assemble_curved,
    curved_mass,
    curved_shifted,
    curved_stiffness,
)
from ..mesh.piece import Piece
from ..splines.gauss import gauss
from .rules import choose_rules
from .tangents import constant_tangents, densities_of, tangents_of

# Entries of J⁻¹ below this share of their row are round-off. Kept, they would hide that a box is
# aligned with the axes, whose product needs far fewer terms.
_ROUND_OFF = 1e-14


class AffineForms:
    """The forms of affine pieces with uniform laws, as sums of Kronecker products.

    They store only one-dimensional matrices, and a few moduli per piece.
    """

    def __init__(self, pieces: Sequence[Piece], unit: float) -> None:
        self.pieces, self.unit = pieces, unit
        exact = tuple(gauss(basis.edges, basis.degree + 1) for basis in pieces[0].bases)
        self.rules = [exact] * len(pieces)
        jacobians = np.array([_jacobian(piece) for piece in pieces])
        self._volumes = np.abs(np.linalg.det(jacobians))
        inverses = np.linalg.inv(jacobians)
        inverses[np.abs(inverses) < _ROUND_OFF * np.abs(inverses).max(axis=2, keepdims=True)] = 0
        inverses = inverses[:, None, None]
        pulled_back = inverses @ constant_tangents(pieces, unit).swapaxes(2, 3) @ inverses.mT
        self._moduli = pulled_back * self._volumes.reshape(-1, 1, 1, 1, 1)

    def stiffness(self) -> Stiffness:
        products = affine_products(self._pieces(self._moduli, np.zeros(len(self.pieces))))
        return Stiffness(*products, np.log(np.einsum("kiiaa->kia", self._moduli)), self._volumes)

    def mass(self) -> Products:
        return affine_products(self._pieces(np.zeros(self._moduli.shape), self._masses()))

    def shifted(self, stiffness: Stiffness, mass: Products, sigma: float) -> Sequence[Map]:
        """Return each piece's product with K + σ·M, in one pass over its dofs."""
        return affine_products(self._pieces(self._moduli, sigma * self._masses())).products

    def assemble(
        self, selection: Sequence[int], shift: float = 0.0, sigma: float = 0.0
    ) -> csr_array:
        """Return K + σ·M + shift·M₁ as a sparse matrix, where M₁ is the mass of unit density.

        It has one diagonal block per entry of `selection`, which numbers pieces and may repeat.
        """
        masses = shift * self._volumes
        if sigma:
            masses += sigma * self._masses()
        moduli = self._moduli.take(selection, axis=0)
        return assemble_affine(self._pieces(moduli, masses.take(selection)))

    def assemble_mass(self, selection: Sequence[int]) -> csr_array:
        """Return M likewise, but for only one component of each piece."""
        none = np.zeros((len(selection), 1, 1, *self._moduli.shape[3:]))
        return assemble_affine(self._pieces(none, self._masses().take(selection)))

    def _masses(self) -> Array:
        return np.asarray(self._volumes * densities_of(self.pieces, self.rules, self.unit))

    def _pieces(self, moduli: Array, masses: Array) -> AffinePieces:
        moduli = np.ascontiguousarray(moduli)
        return AffinePieces(self.pieces[0].bases, self.rules[0], moduli, masses)


def _jacobian(piece: Piece) -> Array:
    """Return that of an affine piece. A cutout's own map is affine only up to round-off."""
    shares = [high - low for low, high in piece.cutout.box] if piece.cutout else 1.0
    return np.asarray(piece.whole.geometry.jacobian) * shares


class CurvedForms:
    """The forms of pieces that are curved or have graded laws, by sum factorisation.

    They store d² numbers per quadrature point, and d more for NURBS. A graded law with d components
    adds its tangent, which for a solid in 3D is 21 numbers. The mass adds one number.
    """

    def __init__(self, pieces: Sequence[Piece], unit: float) -> None:
        self.pieces, self.unit = pieces, unit
        self.rules = choose_rules(pieces)

    def stiffness(self) -> Stiffness:
        tangents = tangents_of(self.pieces, self.rules, self.unit)
        return curved_stiffness(curved_pieces(self.pieces, self.rules), tangents)

    def mass(self) -> Products:
        densities = densities_of(self.pieces, self.rules, self.unit)
        components = self.pieces[0].law.components
        return curved_mass(curved_pieces(self.pieces, self.rules), components, densities)

    def shifted(self, stiffness: Stiffness, mass: Products, sigma: float) -> Sequence[Map]:
        return curved_shifted(stiffness, mass, sigma)

    def assemble(
        self, selection: Sequence[int], shift: float = 0.0, sigma: float = 0.0
    ) -> csr_array:
        pieces, rules = self._selected(selection)
        densities = np.full(len(pieces), float(shift)) if shift else None
        if sigma:
            densities = shift + sigma * densities_of(pieces, rules, self.unit)
        tangents = tangents_of(pieces, rules, self.unit)
        return assemble_curved(curved_pieces(pieces, rules), tangents, densities)

    def assemble_mass(self, selection: Sequence[int]) -> csr_array:
        pieces, rules = self._selected(selection)
        none = Tangents.zero(len(pieces), len(rules[0]))
        densities = densities_of(pieces, rules, self.unit)
        return assemble_curved(curved_pieces(pieces, rules), none, densities)

    def _selected(self, selection: Sequence[int]) -> tuple[list[Piece], list[Rules]]:
        return [self.pieces[k] for k in selection], [self.rules[k] for k in selection]


def curved_pieces(pieces: Sequence[Piece], rules: Sequence[Rules]) -> CurvedPieces:
    """Return the maps of like pieces, as the kernels take them."""
    batch = PieceBatch.of(pieces)
    return CurvedPieces(batch.bases, batch.geometry.bases, rules, batch.homogeneous, batch.weights)


BatchForms: TypeAlias = AffineForms | CurvedForms


def forms_of(pieces: Sequence[Piece], unit: float = 1.0) -> BatchForms:
    """Return the forms of like pieces, whose laws are all uniform or all graded."""
    first = pieces[0]
    if first.whole.geometry.jacobian is not None and first.law.uniform:
        return AffineForms(pieces, unit)
    return CurvedForms(pieces, unit)


@dataclass(frozen=True, eq=False)
class BatchOperator:
    """K + σ·M of like pieces, set up. Without a `mass`, σ is zero."""

    forms: BatchForms
    stiffness: Stiffness
    mass: Products | None = None
    sigma: float = 0.0

    def products(self) -> Sequence[Map]:
        """Return each piece's product."""
        if self.mass is None:
            return self.stiffness.products
        return self.forms.shifted(self.stiffness, self.mass, self.sigma)

    def diagonals(self) -> Array:
        """Return the diagonals, of shape (pieces, components, n₁, …, n_d)."""
        if self.mass is None:
            return self.stiffness.diagonal
        return self.stiffness.diagonal + self.sigma * self.mass.diagonal


@dataclass(frozen=True, eq=False, slots=True)
class PieceOperator:
    """The matrix A = K + σ·M of one piece, as a local solver sees it."""

    batch: BatchOperator
    index: int

    @property
    def piece(self) -> Piece:
        """The piece, or a translate of it that has the same operator."""
        return self.batch.forms.pieces[self.index]

    @property
    def rules(self) -> Rules:
        """The quadrature rule of each direction."""
        return self.batch.forms.rules[self.index]

    def assemble(self, shift: float = 0.0) -> csr_array:
        """Return A + shift·M₁ as a sparse matrix, where M₁ is the mass of unit density."""
        if self.piece.cutout:  # its block's rule has too few points at the cuts for a piece alone
            forms = forms_of([replace(self.piece, cutout=None)], self.batch.forms.unit)
            return forms.assemble([0], shift, self.batch.sigma)
        return self.batch.forms.assemble([self.index], shift, self.batch.sigma)
