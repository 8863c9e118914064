"""Keeping the null modes out of the Neumann solves of pieces that rest on springs.

The coarse solve of AF-IETI moves each piece as its neighbours allow. A Neumann solve that moved it
too would make it far too soft. The plain projection off those motions would strain stiff springs,
so this one is orthogonal in W = S + γ·D, with the surface term S and the diagonal D of the rest.
"""

import numpy as np

from ...base.arrays import Array
from ...kernels.dispatch import Map
from ...operators.torn import TornOperator
from .rigid_motions import NullBasis


class WithoutMotions:
    """The map T·N·Tᵀ, where T = I − R·(RᵀWR)⁻¹·RᵀW. It does not communicate."""

    def __init__(
        self, neumann: Map, operator: TornOperator, basis: NullBasis, gamma: float
    ) -> None:
        self._neumann, self._surface, self._basis = neumann, operator.surface, basis
        self._diagonal, self._work = gamma * operator.volume.diagonal(), np.empty(basis.shape[0])
        self._inverses = np.linalg.inv(basis.blocks(self._weigh))

    def __call__(self, forces: Array, out: Array) -> None:
        self._weigh(self._response(forces), self._work)
        self._neumann(np.subtract(forces, self._work, out=self._work), out)
        self._weigh(out, self._work)
        out -= self._response(self._work)

    def _weigh(self, x: Array, out: Array) -> None:
        np.multiply(self._diagonal, x, out=out)
        if self._surface is not None:
            self._surface.add(1.0, x, out)

    def _response(self, forces: Array) -> Array:
        """Return R·(RᵀWR)⁻¹·Rᵀ·forces."""
        resultants = self._basis.resultants(forces).reshape(-1, self._basis.count, 1)
        return self._basis.motion(self._inverses @ resultants)
