"""The product of a piece on its own."""

from types import SimpleNamespace

from ..mesh.piece import Piece
from .batch import forms_of


def make_operator(piece: Piece) -> SimpleNamespace:
    """Return the product `apply` and the `rules` of a piece on its own."""
    forms = forms_of([piece])
    return SimpleNamespace(apply=forms.stiffness().products[0], rules=forms.rules[0])
