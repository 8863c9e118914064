"""The places of forces and supports that have no area, where the energy is unbounded.

Elements that shrink there make the force's displacement grow, and the support let go, without any
limit. A real one has a width, so they stop at a part of the wall's thickness, and the error within
that distance is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...base.arrays import Array, Mask
from ...parallel.comm import total
from ...results.frame import Frame
from .blocks import PieceBlocks
from .comparison import Difference
from .elements import ElementRow

# That distance is this many times a block's least extent, and at most this share of its largest.
_OF_THINNEST, _OF_LONGEST = 2.0, 0.25
# The cells there are no narrower than the first share of it, and narrow enough at the second.
_NARROWEST, _NARROW = 0.12, 0.45
# A cell is small if it is narrow in directions that hold this share of its error.
_OF_ERROR = 0.6
# A support carries a force if the richer mesh changes the stress at it by this share.
_CHANGED = 0.1
_BESIDE = 1e-7  # in the parameters, so that a point on a knot is in the elements on both sides


@dataclass(frozen=True, eq=False)
class Concentrations:
    """What those places mean for each of our elements."""

    loaded: Mask  # its cell has such a place, which carries a force
    left_out: Mask
    floors: Array  # (d, elements): the least width of a cell that has such a place, or 0
    spent: Mask  # (d, elements): the loaded cells that are narrow enough along an axis

    @staticmethod
    def of(
        elements: ElementRow,
        frames: list[Frame],
        found: Difference,
        least: Array,
        shares: Array,
    ) -> "Concentrations":
        """Find those of some frames. Collective.

        `least` is the stress that counts at least, and `shares` each cell's error by direction.
        """
        has_place, of_pieces = _touched(elements, frames), _reaches(elements.blocks)
        reaches = of_pieces.T[:, elements.members]
        in_cell = elements.cell_maximum(1.0 * has_place) > 0
        is_changed = has_place & (found.change > _CHANGED * np.maximum(found.stress, 4 * least))
        loaded = elements.cell_maximum(1.0 * is_changed) > 0
        narrow = elements.widths <= _NARROW * reaches
        is_small = (shares * narrow).sum(axis=0) > _OF_ERROR
        return Concentrations(
            loaded=loaded,
            left_out=elements.around(loaded & is_small, of_pieces),
            floors=_NARROWEST * reaches * (loaded | (in_cell & ~narrow)),
            spent=narrow & loaded,
        )


def error_elsewhere(frame: Frame, blocks: PieceBlocks, errors: Sequence[Array]) -> Array:
    """Give each piece its block's sum of `Frame.errors` away from such places. Collective."""
    if not total(frame.comm, [any(map(len, frame.thin))])[0]:
        return blocks.combined(np.array([own.sum() for own in errors]))
    elements, reaches = ElementRow(blocks, frame.pieces), _reaches(blocks)
    own = elements.joined(errors, frame.dimension)
    narrow = elements.widths <= _NARROW * reaches.T[:, elements.members]
    is_small = (own * narrow).sum(axis=0) > _OF_ERROR * own.sum(axis=0)
    left_out = elements.around(_touched(elements, [frame]) & is_small, reaches)
    return elements.by_block(own.sum(axis=0) * ~left_out)


def _touched(elements: ElementRow, frames: list[Frame]) -> Mask:
    """Tell which elements have such a place of one of the frames. Collective."""
    d, has_place = elements.dimension, np.zeros(len(elements), bool)
    rows = np.vstack([np.empty((0, 1 + d)), *(rows for frame in frames for rows in frame.thin)])
    rows = elements.blocks.points(rows)
    for offset in product([0], *d * [(-_BESIDE, _BESIDE)]) if len(rows) else ():
        holding = elements.holding(rows + offset)
        has_place[holding[holding >= 0]] = True
    return has_place


def _reaches(blocks: PieceBlocks) -> Array:
    """Return the distance that is left out, in each piece's block's parameters: (pieces, d)."""
    extents = blocks.extents
    radii = np.minimum(_OF_THINNEST * extents.min(axis=1), _OF_LONGEST * extents.max(axis=1))
    return np.asarray(radii[:, None] / extents)
