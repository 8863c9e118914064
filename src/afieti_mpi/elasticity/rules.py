"""The quadrature of a piece's stiffness."""

from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..mesh.piece import Piece
from ..splines.gauss import Rule, gauss
from ..splines.nurbs import cofactors
from ..splines.quadrature import spline_rule

# The spline rule serves where it integrates the geometry's coefficients this close to Gauss's.
_AGREEMENT = 1e-5
_LINES = np.array([0.15, 0.5, 0.85])

_known: WeakKeyDictionary[Piece, tuple[Rule, ...]] = WeakKeyDictionary()


def rules_of(piece: Piece) -> tuple[Rule, ...]:
    """By direction: the spline rule, or element Gauss where the mesh is coarse for the shape."""
    if piece not in _known:
        _known[piece] = tuple(_rule(piece, axis) for axis in range(len(piece.bases)))
    return _known[piece]


def _rule(piece: Piece, axis: int) -> Rule:
    basis = piece.bases[axis]
    few = spline_rule(basis, piece.geometry.bases[axis])
    many = gauss(basis.edges, basis.degree + 1)
    if piece.geometry.jacobian is not None or len(few.points) == len(many.points):
        return few
    grid = [_LINES] * len(piece.bases)
    grid[axis] = np.concatenate([few.points, many.points])
    determinant, cofactor = cofactors(piece.geometry.jet(grid)[1])
    with np.errstate(all="ignore"):
        coefficients = np.moveaxis((cofactor**2).sum(axis=0) / abs(determinant), axis + 1, -1)
        parts = np.split(coefficients, [len(few.points)], axis=-1)
        rough, fine = (
            _moments(piece, axis, *pair) for pair in zip(parts, (few, many), strict=True)
        )
        return few if (abs(rough - fine) <= _AGREEMENT * fine).all() else many


def _moments(piece: Piece, axis: int, values: Array, rule: Rule) -> Array:
    return np.asarray((values * rule.weights) @ piece.bases[axis].table(rule.points)[0])
