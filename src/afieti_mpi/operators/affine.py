"""The stiffness and mass of affine pieces with uniform laws, as sums of Kronecker products."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..kernels.arguments import AffinePieces
from ..kernels.dispatch import Map
from ..kernels.stiffness import Products, Stiffness, affine_products, assemble_affine
from ..mesh.piece import Piece
from ..splines.gauss import gauss
from .tangents import constant_tangents, densities_of

# Entries of J⁻¹ below this share of their row are round-off. Kept, they would hide that a box is
# aligned with the axes, whose product needs far fewer terms.
_ROUND_OFF = 1e-14


class AffineForms:
    """The `BatchForms` that store only one-dimensional matrices, and a few moduli per piece."""

    def __init__(self, pieces: Sequence[Piece], unit: float) -> None:
        self.pieces, self.unit = pieces, unit
        exact = tuple(gauss(basis.edges, basis.degree + 1) for basis in pieces[0].bases)
        self.rules = [exact] * len(pieces)
        jacobians = np.array([piece.geometry.jacobian for piece in pieces])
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
        return affine_products(self._pieces(self._moduli, sigma * self._masses())).products

    def assemble(
        self, selection: Sequence[int], shift: float = 0.0, sigma: float = 0.0
    ) -> csr_array:
        masses = shift * self._volumes
        if sigma:
            masses += sigma * self._masses()
        moduli = self._moduli.take(selection, axis=0)
        return assemble_affine(self._pieces(moduli, masses.take(selection)))

    def assemble_mass(self, selection: Sequence[int]) -> csr_array:
        none = np.zeros((len(selection), 1, 1, *self._moduli.shape[3:]))
        return assemble_affine(self._pieces(none, self._masses().take(selection)))

    def _masses(self) -> Array:
        return np.asarray(self._volumes * densities_of(self.pieces, self.rules, self.unit))

    def _pieces(self, moduli: Array, masses: Array) -> AffinePieces:
        moduli = np.ascontiguousarray(moduli)
        return AffinePieces(self.pieces[0].bases, self.rules[0], moduli, masses)
