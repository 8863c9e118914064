"""How far the pieces are from the compact shapes that fast diagonalisation suits."""

from dataclasses import dataclass

import numpy as np

from .plan import Plan


@dataclass(frozen=True)
class Shape:
    aspect: float  # the largest ratio of a piece's length to its thickness
    patch: int  # the patch that has it

    @staticmethod
    def of(plan: Plan) -> "Shape":
        aspects = plan.extents.max(axis=1) / plan.extents.min(axis=1)
        return Shape(float(aspects.max()), int(plan.patch[np.argmax(aspects)]))
