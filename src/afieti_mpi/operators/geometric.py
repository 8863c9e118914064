"""The geometric stiffness K_g = ∫ ∇vₖ·σ·∇uₖ dx of a body that carries the stress σ.

It is what that stress adds to the stiffness as the body turns: tension stiffens, and compression
softens. It is the stiffness of the tangent δᵢₖ·σⱼₗ, which the kernel stores at the points.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.batch import PieceBatch
from ..fem.tiles import slabs
from ..kernels.arguments import Rules, Tangents
from ..kernels.dispatch import Map, in_turn
from ..kernels.stiffness import curved_stiffness
from ..mesh.local import LocalMesh
from ..mesh.piece import Piece
from ..physics.tensors import POSITIONS
from .algebra import Term
from .forms import curved_pieces
from .rules import choose_rules


class GeometricTerm(Term):
    """K_g. `stress` gives the six components, (6, m, q), at the points of a basis on `pieces`."""

    name, definite, floating = "geometric", False, False

    def __init__(
        self, mesh: LocalMesh, pieces: Sequence[Piece], stress: Callable[[CellBasis], Array]
    ) -> None:
        self.mesh, d = mesh, mesh.dimension

        def tangents(batch: PieceBatch, rules: Sequence[Rules]) -> Iterator[Array]:
            for slab in slabs(batch, rules):
                members = PieceBatch.of(pieces, slab.batch.indices.tolist())
                own = slab.of(replace(members, charts=slab.batch.charts))
                sigma = stress(own).reshape(6, -1)[POSITIONS[:d, :d]] / mesh.summary.stiffness
                yield np.einsum("ik,jln->nijkl", np.eye(d), sigma, order="C")

        products: list[Map] = []
        self._diagonals = [np.empty(0)]
        for run in mesh.batches:
            batch = PieceBatch.of(mesh.pieces, range(run.start, run.stop))
            rules = choose_rules(batch.pieces)
            stored = Tangents(d, strain_only=False, slabs=tangents(batch, rules))
            made = curved_stiffness(curved_pieces(batch.pieces, rules), stored)
            products += made.products
            self._diagonals.append(made.diagonal)
        self._product = in_turn(products)

    def apply(self, x: Array, out: Array) -> None:
        self._product(x, out)

    def diagonal(self) -> Array:
        return np.concatenate(self._diagonals, axis=None)
