"""Carrying an answer to other bases on the same blocks, as the guess for a solve there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...fem.pressure import pressure_on
from ...mesh.piece import Piece
from ...results.frame import Frame
from ...splines.basis import KNOT_TOLERANCE, Basis
from ...splines.kronecker import kron_apply
from ...splines.nurbs import Nurbs
from .blocks import segments_of


class Excerpt(NamedTuple):
    """The numerator of a field on a piece or a part of it, which may be sent to another rank."""

    bases: tuple[Basis, ...]
    box: Array  # (d, 2): the piece's ranges in its block's parameters
    part: Array  # (d, 2): the part's in the piece's
    functions: tuple[slice, ...]  # those that reach the part
    net: Array  # their coefficients

    @staticmethod
    def of(field: Nurbs, piece: Piece) -> "Excerpt":
        """Take all of a piece's field."""
        net = field.coefficients if field.weights is None else field.coefficients * field.weights
        box = np.array([(segment.start, segment.end) for segment in segments_of(piece)])
        functions = tuple(slice(0, basis.size) for basis in field.bases)
        return Excerpt(field.bases, box, np.tile([0.0, 1.0], (len(box), 1)), functions, net)

    def within(self, spans: Array) -> "Excerpt":
        """Return of a whole piece's field the part in some ranges (d, 2) of the block."""
        part, functions = ((spans - self.box[:, :1]) / np.diff(self.box)).clip(0, 1), []
        for basis, ends in zip(self.bases, part, strict=True):
            first, last = basis.first_functions(ends).tolist()
            functions.append(slice(first, last + basis.degree + 1))
        index: Any = ..., *functions
        return self._replace(part=part, functions=tuple(functions), net=self.net[index])

    def sample(self, grid: Sequence[Array], out: Array) -> None:
        """Write the values at those points of a grid in the block that lie in the part."""
        inside, tables = [], []
        for points, basis, (start, end), (low, high), functions in zip(
            grid, self.bases, self.box, self.part, self.functions, strict=True
        ):
            own, margin = (points - start) / (end - start), 2 * KNOT_TOLERANCE / (end - start)
            inside.append(slice(*np.searchsorted(own, [low - margin, high + margin])))
            if not len(own := own[inside[-1]]):
                return
            tables.append(basis.collocation(own.clip(low, high))[0][:, functions])
        index: Any = ..., *inside
        out[index] = kron_apply(tables, self.net)


class PieceFields(NamedTuple):
    """An answer on one piece, or on a part of it."""

    field: Excerpt
    pressure: Excerpt | None  # of a mixed form

    def within(self, spans: Array) -> "PieceFields":
        """Return the part in some ranges (d, 2) of the block's parameters."""
        return PieceFields(self.field.within(spans), self.pressure and self.pressure.within(spans))


def piece_fields(frame: Frame) -> list[list[PieceFields]]:
    """Return a frame's answer on each of this rank's pieces, in one part."""
    found, pressures = [], frame.pressures or [np.empty(0)] * len(frame.pieces)
    for piece, field, own in zip(frame.pieces, frame.splines, pressures, strict=True):
        pressure = pressure_on(piece).fields(own[None]) if len(own) else None
        found.append(
            [
                PieceFields(
                    Excerpt.of(field, piece),
                    None if pressure is None else Excerpt.of(pressure, piece),
                )
            ]
        )
    return found


def interpolated(answers: Sequence[Sequence[PieceFields]], pieces: Sequence[Piece]) -> Array:
    """Return the torn dofs and then any pressures that interpolate an answer on each piece.

    It is given in parts that cover the piece, whose bases need not hold it.
    """
    dofs, pressures = [np.empty(0)], []
    for parts, piece in zip(answers, pieces, strict=True):
        net = _net([part.field for part in parts], piece, piece.bases)
        dofs.append(net if piece.weights is None else net / piece.weights)
        if given := [part.pressure for part in parts if part.pressure]:
            space = pressure_on(piece)
            pressures.append(space.nearest(_net(given, piece, space.bases).ravel()))
    return np.concatenate([*dofs, *pressures], axis=None)


def _net(parts: Sequence[Excerpt], piece: Piece, bases: Sequence[Basis]) -> Array:
    """Return the coefficients that interpolate a field's numerator in some bases of a piece."""
    axes = zip(segments_of(piece), bases, strict=True)
    grid = [own.start + (own.end - own.start) * basis.greville for own, basis in axes]
    values = np.empty((*parts[0].net.shape[: -len(grid)], *map(len, grid)))
    for part in parts:
        part.sample(grid, values)
    return kron_apply([basis.interpolator for basis in bases], values)
