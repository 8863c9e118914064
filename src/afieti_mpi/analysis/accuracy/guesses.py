"""Carrying an answer to other bases on the same pieces, as the guess for a solve there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...fem.pressure import pressure_space
from ...mesh.piece import Piece
from ...results.frame import Frame
from ...splines.basis import Basis
from ...splines.kronecker import kron_apply
from ...splines.nurbs import Nurbs


class PieceFields(NamedTuple):
    """An answer on one piece, which may be sent to another rank."""

    field: Nurbs
    pressure: Nurbs | None  # of a mixed form


def piece_fields(frame: Frame) -> list[PieceFields]:
    """Return a frame's answer on each of this rank's pieces."""
    pressures = frame.pressures or [np.empty(0)] * len(frame.pieces)
    return [
        PieceFields(field, pressure_space(piece.bases).fields(own[None]) if len(own) else None)
        for piece, field, own in zip(frame.pieces, frame.splines, pressures, strict=True)
    ]


def interpolated(answers: Sequence[PieceFields], pieces: Sequence[Piece]) -> Array:
    """Return the torn dofs and then any pressures that interpolate an answer on each piece.

    The pieces' bases need not hold it.
    """
    dofs, pressures = [np.empty(0)], []
    for (field, pressure), piece in zip(answers, pieces, strict=True):
        net = _net(field, piece.bases)
        dofs.append(net if piece.weights is None else net / piece.weights)
        if pressure is not None:
            space = pressure_space(piece.bases)
            pressures.append(space.nearest(_net(pressure, space.bases).ravel()))
    return np.concatenate([*dofs, *pressures], axis=None)


def _net(field: Nurbs, bases: Sequence[Basis]) -> Array:
    """Return the coefficients that interpolate a field's numerator in other bases."""
    pairs = zip(field.bases, bases, strict=True)
    tables = [old.collocation(new.greville)[0] for old, new in pairs]
    net = field.coefficients if field.weights is None else field.coefficients * field.weights
    return kron_apply([basis.interpolator for basis in bases], kron_apply(tables, net))
