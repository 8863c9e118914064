"""How much a deflection stretches a beam or a plate that is built into blocks or stiff springs.

No chord joins its supports. Instead, a span is a straight line through the body, along the region
that turns. It counts if both its ends hardly turn, and have supports near them that hold it along
its length.
"""

import numpy as np

from ..base.arrays import Array
from ..fem.tiles import Tile, cut
from ..mesh.piece import Piece
from ..parallel.comm import together, total
from ..splines.gauss import gauss
from .chords import StretchedLine, gradients
from .frame import Frame
from .sample import Sample
from .sites.finder import ANY_PATCH, Finder, Spots
from .tiles import grids

_STEPS = 128  # across the part's box
_BUILT_IN = 0.1  # the slope at an end is at most this share of the largest
_NEAR = 0.4  # a support belongs to an end within this share of the length


def stretched_span(frame: Frame, finder: Finder, strain: float) -> StretchedLine | None:
    """Return the span that is stretched most, if there is any. Collective.

    `strain` is the usual strain of the bending.
    """
    centre, axes = _turning_region(frame)
    found = [_stretch_along(frame, finder, strain, centre, axis) for axis in axes]
    return max(filter(None, found), key=lambda each: each.value, default=None)


def _turning_region(frame: Frame) -> tuple[Array, Array]:
    """Return the centroid of the squared rotation, and its d − 1 longest axes. Collective."""
    d = frame.dimension
    moments = np.zeros((d + 1, d + 1))
    with together(frame.comm):
        for basis in grids(frame.pieces, _coarse_tiles):
            weights = Sample(frame, basis).squared_rotation * basis.dx
            arms = np.r_[np.ones((1, weights.size)), basis.x.reshape(d, -1)]
            moments += arms * weights.ravel() @ arms.T
    moments = total(frame.comm, moments)
    centre = moments[0, 1:] / moments[0, 0]
    spread = moments[1:, 1:] / moments[0, 0] - np.outer(centre, centre)
    spread += 1e-6 * np.trace(spread) * np.diag(np.arange(d))  # breaks the tie in a round plate
    return centre, np.linalg.eigh(spread)[1].T[1:]


def _coarse_tiles(piece: Piece) -> list[Tile]:
    return cut(piece.cells, [gauss(basis.edges, 2) for basis in piece.cells])


def _stretch_along(
    frame: Frame, finder: Finder, strain: float, centre: Array, e: Array
) -> StretchedLine | None:
    """Return the stretch of the line through a centre, if it is a span. Collective."""
    e = e * np.sign(e[np.abs(e).round(6).argmax()])
    start = centre - finder.size * e
    low, high = finder.crossing(start, centre + finder.size * e)
    step = 2 * finder.size * (high - low) / _STEPS
    offsets = step * np.arange(-_STEPS, _STEPS + 1)
    points = centre + offsets[:, None] * e
    spots = finder.spots(points, np.full(len(points), ANY_PATCH))
    if not spots.found[_STEPS]:
        return None
    first, last = _STEPS - spots.found[_STEPS::-1].argmin(), _STEPS + spots.found[_STEPS:].argmin()
    # The ends are the body's nearest points to the first two that are outside.
    at_ends = finder.spots(points[[first, last]], np.full(2, ANY_PATCH), 2 * step)
    ends, end_slopes = finder.positions(at_ends), _slopes(frame, at_ends, e)
    slopes = _slopes(frame, spots, e)[first + 1 : last]
    length = float(np.linalg.norm(ends[1] - ends[0]))
    arms = np.array([_squared_arm(frame, end, e, _NEAR * length) for end in ends])
    if not (np.isfinite(arms).all() and end_slopes.max() < _BUILT_IN * slopes.max()):
        return None
    # A mount of height h, which the moment M turns by φ, gives way under a force N by N·h²·φ/3M.
    # With M ≈ ⅔·E·A·L·ε²/θ for the largest slope θ, this is its compliance over the span's own.
    give = arms @ end_slopes * slopes.max() / (2 * (length * strain) ** 2)
    shown = ends.round(3 - int(np.log10(length) // 1)) + 0.0  # the line is only about the middle
    return StretchedLine(float(step * slopes @ slopes / (2 * length * (1 + give))), shown)


def _slopes(frame: Frame, spots: Spots, e: Array) -> Array:
    return np.asarray(np.linalg.norm(gradients(frame, spots) @ e, axis=1))


def _squared_arm(frame: Frame, end: Array, e: Array, reach: float) -> float:
    """Return the mean square distance to an end of the supports near it that hold it along e.

    It is infinite if there are none. Collective.
    """
    assert frame.equations is not None
    points = [held.points[held.hold(e)] for held in (frame.equations.held, frame.equations.sprung)]
    squares = ((np.concatenate(points) - end) ** 2).sum(axis=1)
    near = squares[squares < reach**2]
    summed, count = total(frame.comm, [near.sum(), len(near)])
    return float(summed / count) if count else np.inf
