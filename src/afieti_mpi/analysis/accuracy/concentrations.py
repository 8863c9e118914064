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
from ...results.frame import Frame
from .comparison import Difference
from .elements import ElementRow

# That distance is this many times a piece's least extent, and at most this share of its largest.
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
        extents: Array,
        found: Difference,
        least: Array,
        shares: Array,
    ) -> "Concentrations":
        """Find those of some frames, on pieces with these extents.

        `least` is the stress that counts at least, and `shares` each cell's error by direction.
        """
        has_place, reaches = _touched(elements, frames), _reaches(elements, extents)
        in_cell = elements.cell_maximum(1.0 * has_place) > 0
        is_changed = has_place & (found.change > _CHANGED * np.maximum(found.stress, 4 * least))
        loaded = elements.cell_maximum(1.0 * is_changed) > 0
        narrow = elements.widths <= _NARROW * reaches
        is_small = (shares * narrow).sum(axis=0) > _OF_ERROR
        return Concentrations(
            loaded=loaded,
            left_out=elements.around(loaded & is_small, reaches),
            floors=_NARROWEST * reaches * (loaded | (in_cell & ~narrow)),
            spent=narrow & loaded,
        )


def error_elsewhere(frame: Frame, extents: Array, errors: Sequence[Array]) -> Array:
    """Return each piece's sum of some `Frame.errors`, without those around such places."""
    if not any(map(len, frame.thin)):
        return np.array([own.sum() for own in errors])
    elements = ElementRow(frame.pieces, frame.pieces, frame.dimension)
    own, reaches = elements.joined(errors, frame.dimension), _reaches(elements, extents)
    is_small = (own * (elements.widths <= _NARROW * reaches)).sum(axis=0) > _OF_ERROR * own.sum(0)
    left_out = elements.around(_touched(elements, [frame]) & is_small, reaches)
    return elements.by_piece(own.sum(axis=0) * ~left_out)


def _touched(elements: ElementRow, frames: list[Frame]) -> Mask:
    """Tell which elements have such a place of one of the frames."""
    d, has_place = elements.dimension, np.zeros(len(elements), bool)
    rows = np.vstack([np.empty((0, 1 + d)), *(rows for frame in frames for rows in frame.thin)])
    for offset in product([0], *d * [(-_BESIDE, _BESIDE)]) if len(rows) else ():
        has_place[elements.holding(rows + offset)] = True
    return has_place


def _reaches(elements: ElementRow, extents: Array) -> Array:
    """Return the distance that is left out, in each element's parameters: (d, elements)."""
    radii = np.minimum(_OF_THINNEST * extents.min(axis=1), _OF_LONGEST * extents.max(axis=1))
    return np.asarray((radii / extents.T)[:, elements.members])
