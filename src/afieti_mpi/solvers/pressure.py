"""The pressure's part of the mixed form, on the glued pressures of all ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..constraints.pressures import PressureGluing
from ..operators.pressure import PressureBlocks
from ..parallel.comm import Guard


@dataclass(frozen=True, eq=False)
class GluedPressure:
    """B and C on the torn pressures, and the Z and L that relate those to the glued ones."""

    blocks: PressureBlocks
    gluing: PressureGluing

    @property
    def size(self) -> int:
        """The number of this rank's glued pressures."""
        return len(self.gluing.owned)

    def inverse(self, guard: Guard, local: Callable[[Array, Array], None], volumes: Array) -> Array:
        """Return L·A⁻¹·Lᵀ times glued volumes, for a `local` inverse of a mass A. Collective.

        That is nearly the inverse of Zᵀ·A·Z, since L is nearly an orthogonal projection.
        """
        torn = np.empty(self.blocks.size)
        guard(local, self.gluing.shared(volumes), torn)
        return self.gluing.fitted(torn)

    def piece_sums(self, values: Array) -> Array:
        """Return the sum of one value per glued pressure, over those that each piece owns."""
        torn = np.zeros(self.blocks.size)
        torn[self.gluing.owned] = values
        return self.blocks.piece_sums(torn)
