"""The shape of the overlap of two faces that touch: a rectangle of both parametrisations, or not.

Faces part at an edge or at a knot of one of them. So the overlap is followed along the parametric
lines through a point of it, from knot to knot, and the rectangle that these span is then tested.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...splines.basis import Basis
from ...splines.search import lengths
from ..feet import Sheet, grid_points
from .faces import Turn

# A relative change of ε in a weight moves points by up to ε times this part of the diameter.
WEIGHT_EFFECT = 1 / 4
# Parameters that were found from coordinates with six digits may be off by this much.
ROUNDED_PARAMETER = 2e-5
# A face is sampled at this many points along each axis to tell whether others cover it.
_COVER_SAMPLES = 33


class Rectangle(NamedTuple):
    """An overlap that is a rectangle of the parameters of both faces."""

    turn: Turn
    ranges: Array  # (2, axes, 2): on each face and along its own axes, the lowest and highest
    tolerance: Array  # (2, axes): the change of each parameter that moves a point by the reach
    is_affine: bool  # whether the two parametrisations differ only by a shift and a stretch


def rectangles(first: Sheet, second: Sheet, point: Array, reach: float) -> list[Rectangle]:
    """Return the overlaps of two faces that touch around a point, or none if one is no rectangle.

    Points within the distance `reach` of a face lie on it. Rings may overlap in several places.
    """
    ours, theirs = (face.feet(point[None], reach).parameters for face in (first, second))
    tangents = first.tangents(ours)[0], second.tangents(theirs)[0]
    speeds = np.maximum([lengths(columns) for columns in tangents], reach)
    cosines = (tangents[0] / speeds[0]).T @ (tangents[1] / speeds[1])
    axes = np.arange(len(cosines))
    if np.abs(cosines[:, ::-1]).trace() > np.abs(cosines).trace():
        axes = axes[::-1]
    tolerance = reach / speeds
    runs = []
    for k, axis in enumerate(axes.tolist()):
        lines = _Line(ours[0], k), _Line(theirs[0], axis)
        runs.append(list(_runs(first, second, *lines, reach, tolerance[0, k])))
    found = []
    for choice in product(*runs):
        ends = np.swapaxes(choice, 0, 1)  # (2, the first's axes, 2)
        turn = Turn(tuple(axes.tolist()), tuple((ends[1, :, 0] > ends[1, :, 1]).tolist()))
        is_affine = _is_affine(first, second, ends, turn, reach)
        if not is_affine and not _rims_agree(first, second, ends, turn, reach):
            return []
        found.append(Rectangle(turn, np.sort([ends[0], ends[1, axes]]), tolerance, is_affine))
    return found


def is_covered(face: Sheet, others: Sequence[tuple[Sheet, float]]) -> bool:
    """Tell whether a sample of a face lies wholly on others, each of which comes with its reach."""
    even = np.linspace(0, 1, _COVER_SAMPLES)
    points = face.points(grid_points([np.union1d(even, b.greville) for b in face.bases]))
    for other, reach in others:
        points = points[other.feet(points, reach).distances > reach]
    return not len(points)


class _Line(NamedTuple):
    """The parametric line through a point of a face, along one axis."""

    through: Array
    axis: int

    def at(self, values: Array) -> Array:
        return np.where(np.arange(len(self.through)) == self.axis, values[:, None], self.through)


def _runs(
    first: Sheet, second: Sheet, ours: _Line, theirs: _Line, reach: float, tolerance: float
) -> Iterator[Array]:
    """Yield the ends (2, 2), on each face, of each stretch of our line that lies on the second."""
    own = first.bases[ours.axis].edges
    feet = first.feet(second.points(theirs.at(second.bases[theirs.axis].edges)), reach)
    foreign = feet.parameters[:, ours.axis]
    near = (feet.distances <= reach) & (np.abs(foreign - 0.5) < 0.5 - tolerance)
    stops = foreign[[0, -1]][near[[0, -1]]]  # a ring begins anew where it ends
    marks = np.union1d(own, foreign[near])
    marks = marks[np.diff(marks, prepend=-1.0) > min(ROUNDED_PARAMETER, tolerance)]
    marks[-1] = 1

    inner = marks[:-1, None] + np.diff(marks)[:, None] * [0.25, 0.75]
    feet = second.feet(first.points(ours.at(inner.ravel())), reach)
    lies_on = np.asarray((feet.distances <= reach).reshape(-1, 2).all(axis=1))
    borders = np.r_[0, np.flatnonzero(np.diff(lies_on)) + 1, len(lies_on)]
    borders = np.union1d(borders, np.abs(marks[:, None] - stops).argmin(axis=0))
    for start, stop in pairwise(borders.tolist()):
        ends = marks[[start, stop]]
        if lies_on[start] and ends[1] - ends[0] > tolerance:
            beside = feet.parameters[[2 * start, 2 * stop - 1]]
            there = second.feet_near(first.points(ours.at(ends)), beside)
            yield np.array([ends, there.parameters[:, theirs.axis]])


def _samples(first: Sheet, second: Sheet, ends: Array, turn: Turn) -> tuple[Array, Array]:
    """Return a grid (n₁, …, axes) on the first's rectangle, and its affine image on the second."""
    grid = []
    for k, (axis, flip) in enumerate(zip(*turn, strict=True)):
        theirs = second.bases[axis].restricted(*np.sort(ends[1, k])).turned(flip)
        both: Basis = first.bases[k].restricted(*ends[0, k]).union(theirs)
        grid.append(both.subdivided(2 * both.degree, 0).edges)
    shares = grid_points(grid).reshape(*map(len, grid), -1)
    ours, image = (low + shares * (high - low) for low, high in ends.swapaxes(1, 2))
    return ours, image[..., turn.axes]


def _is_affine(first: Sheet, second: Sheet, ends: Array, turn: Turn, reach: float) -> bool:
    """Tell whether the affine map between the rectangles keeps points, and weights in ratio."""
    ours, theirs = (
        face.map.at_points(grid.reshape(-1, len(turn.axes)), derivatives=False)
        for face, grid in zip((first, second), _samples(first, second, ends, turn), strict=True)
    )
    weights = [1.0 if jet.weight is None else jet.weight for jet in (ours, theirs)]
    ratio = np.divide(weights[0], weights[1])
    shift = WEIGHT_EFFECT * np.ptp(ratio) / np.max(ratio) * lengths(np.ptp(ours.values, axis=1))
    return bool(max(lengths(ours.values - theirs.values).max(), shift) <= reach)


def _rims_agree(first: Sheet, second: Sheet, ends: Array, turn: Turn, reach: float) -> bool:
    """Tell whether the first's rectangle lies on the second's, with each edge on an edge."""
    ours, guess = _samples(first, second, ends, turn)
    axes = len(turn.axes)
    points = first.points(ours.reshape(-1, axes))
    feet = second.feet(points, reach).parameters.reshape(ours.shape)
    for k, axis in enumerate(turn.axes):
        # The first and last layers along our axis k must lie on the edges of the second's axis.
        found, edges = np.moveaxis(feet[..., axis], k, 0), np.moveaxis(guess[..., axis], k, 0)
        found[[0, -1]] = edges[[0, -1]]
    return bool(lengths((second.points(feet.reshape(-1, axes)) - points).T).max() <= reach)
