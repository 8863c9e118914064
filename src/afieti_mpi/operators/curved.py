"""The stiffness and mass of pieces that are curved or have graded laws, by sum factorisation."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ..fem.batch import PieceBatch
from ..kernels.arguments import CurvedPieces, Rules, Tangents
from ..kernels.dispatch import Map
from ..kernels.stiffness import (
    Products,
    Stiffness,
    assemble_curved,
    curved_mass,
    curved_shifted,
    curved_stiffness,
)
from ..mesh.piece import Piece
from .rules import choose_rules
from .tangents import densities_of, tangents_of


class CurvedForms:
    """The `BatchForms` that store d² numbers per quadrature point, and d more for NURBS.

    A graded law with d components adds its tangent, which for a solid in 3D is 21 numbers. The mass
    adds one number.
    """

    def __init__(self, pieces: Sequence[Piece], unit: float) -> None:
        self.pieces, self.unit = pieces, unit
        self.rules = choose_rules(pieces)

    def stiffness(self) -> Stiffness:
        tangents = tangents_of(self.pieces, self.rules, self.unit)
        return curved_stiffness(curved_pieces(self.pieces, self.rules), tangents)

    def mass(self) -> Products:
        densities = densities_of(self.pieces, self.rules, self.unit)
        return curved_mass(
            curved_pieces(self.pieces, self.rules), self.pieces[0].law.components, densities
        )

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
        return assemble_curved(
            curved_pieces(pieces, rules), none, densities_of(pieces, rules, self.unit)
        )

    def _selected(self, selection: Sequence[int]) -> tuple[list[Piece], list[Rules]]:
        return [self.pieces[k] for k in selection], [self.rules[k] for k in selection]


def curved_pieces(pieces: Sequence[Piece], rules: Sequence[Rules]) -> CurvedPieces:
    """Return the maps of like pieces, as the kernels take them."""
    batch = PieceBatch.of(pieces)
    return CurvedPieces(batch.bases, batch.geometry.bases, rules, batch.homogeneous, batch.weights)
