"""The stiffness K and mass M of a batch of like pieces, and the view of one piece's block."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csr_array

from ..base.arrays import Array
from ..kernels.arguments import Rules
from ..kernels.dispatch import Map
from ..kernels.stiffness import Products, Stiffness
from ..mesh.piece import Piece
from .affine import AffineForms
from .curved import CurvedForms


class BatchForms(Protocol):
    """Sets up or assembles K and M of pieces with the same bases, kind of map and kind of law.

    Each method evaluates the laws, and so may run the user's code or raise an InputError.
    """

    @property
    def pieces(self) -> Sequence[Piece]:
        """The pieces, which the other members number in this order."""

    @property
    def unit(self) -> float:
        """The number by which the physical stiffness and mass are divided to give K and M."""

    @property
    def rules(self) -> Sequence[Rules]:
        """The quadrature rules of each piece, one per direction."""

    def stiffness(self) -> Stiffness:
        """Set up the matrix-free products with K, its diagonals and its profiles."""

    def mass(self) -> Products:
        """Set up the products with M and its diagonals. The laws need a density."""

    def shifted(self, stiffness: Stiffness, mass: Products, sigma: float) -> Sequence[Map]:
        """Return each piece's product with K + σ·M, in one pass over its dofs."""

    def assemble(
        self, selection: Sequence[int], shift: float = 0.0, sigma: float = 0.0
    ) -> csr_array:
        """Return K + σ·M + shift·M₁ as a sparse matrix, where M₁ is the mass of unit density.

        The matrix has one diagonal block per entry of `selection`, which numbers pieces and may
        repeat them. It uses the same quadrature as the products.
        """

    def assemble_mass(self, selection: Sequence[int]) -> csr_array:
        """Return M likewise, but for only one component of each piece."""


def forms_of(pieces: Sequence[Piece], unit: float = 1.0) -> BatchForms:
    """Return the forms of like pieces, whose laws are all uniform or all graded."""
    first = pieces[0]
    if first.geometry.jacobian is not None and first.law.uniform:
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
        return self.batch.forms.assemble([self.index], shift, self.batch.sigma)
