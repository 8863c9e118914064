"""The operators that can be preconditioned, K + σ·M + S, as the local solvers see them."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from ..base.arrays import Array, Mask
from ..kernels.dispatch import InPlaceMap, Map, identity, in_turn
from .algebra import Operator
from .forms import PieceOperator
from .surface import SurfaceTerm
from .volume import MassTerm, StiffnessTerm


class TornOperator(Operator):
    """A definite operator with one stiffness K, and at most one mass M and one surface term S.

    Attributes:
        stiffness: K alone.
        volume: K + σ·M.
        mass: M, if the operator has it.
        surface: S with its factor, or None if it is zero on this rank.
        operators: The block K + σ·M of each piece. Translates have the very same object.
        weights: The stiffness D of each node: the mean of the diagonal over its components.
        remove_null: Projects x, in place, orthogonally off the null space of each piece. A piece on
            which σ·M or S acts counts as having none, and is left as it is. So is a cutout,
            whose rigid motions no coarse space has.
        remove_rigid: The same projection off the null space of K alone, on every piece.
    """

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.terms)
        stiffness, volume = next(iter(self.terms)), self._first
        surfaces = [(f, term) for f, term in self._others if isinstance(term, SurfaceTerm)]
        if not (
            self.definite
            and isinstance(stiffness, StiffnessTerm)
            and isinstance(volume, StiffnessTerm)
            and len(surfaces) == len(self._others) <= 1
        ):
            raise ValueError("a preconditioner needs an operator K + σ·M + S, with factors ≥ 0")
        self.stiffness, self.volume, self.blocks = stiffness, volume, volume.blocks
        self.mass = next((term for term in self.terms if isinstance(term, MassTerm)), None)
        self.surface = next((_scaled(f, term) for f, term in surfaces if len(term.dofs)), None)
        views = [[PieceOperator(b, k) for k in range(len(b.forms.pieces))] for b in volume.batches]
        self.operators = self.blocks.per_piece(views)
        self.weights = self.blocks.mean_by_node(self.diagonal())
        self._projections = self.blocks.null_space_projections()
        slices = self.blocks.slices
        self.remove_rigid: InPlaceMap = in_turn(self._projections, parts=slices)
        self.remove_null: InPlaceMap = in_turn(self.projections(bool(self.mass)), parts=slices)

    def joined(self, maps: Sequence[Map]) -> Map:
        """Return the block-diagonal map that has the given map on each piece, plus S."""
        volume, surface = in_turn(maps, parts=self.blocks.slices), self.surface
        if surface is None:
            return volume

        def apply(x: Array, out: Array) -> None:
            volume(x, out)
            surface.add(1.0, x, out)

        return apply

    def projections(self, skipped: Mask | bool) -> list[InPlaceMap]:
        """Return each piece's projection off the null space of K.

        It is the identity on the `skipped` pieces, on cutouts, and on those on which S acts.
        """
        bounds = self.blocks.bounds
        sizes, skip = np.diff(bounds).tolist(), np.full(len(bounds) - 1, skipped)
        skip[[*self.mesh.cutouts]] = True
        if self.surface is not None:
            skip |= np.diff(np.searchsorted(self.surface.dofs, bounds)) > 0
        return [
            identity(sizes[k]) if unchanged else self._projections[k]
            for k, unchanged in enumerate(skip.tolist())
        ]


def _scaled(factor: float, surface: SurfaceTerm) -> SurfaceTerm:
    scaled = copy(surface)
    scaled.matrix, scaled.block = factor * surface.matrix, factor * surface.block
    return scaled
