"""How much a deflection stretches a part between its supports, which linear theory leaves out.

A chord is a straight line through the body, between two points that are both held along it. If its
slope is s, the deflected chord is longer than linear theory has it by the mean of |s|²/2. Since
its ends cannot close in, that is a true strain. A cantilever has no such chord, nor has a beam with
one end on a roller.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices, Mask
from ..splines.gauss import gauss
from .frame import Frame, HeldPoints
from .sample import Sample
from .sites.finder import ANY_PATCH, Finder, Spots

_MOST_ENDS, _MOST_CHORDS = 48, 96
_ALONG = gauss(np.array([0.0, 1.0]), 10)
# In half a beam, up to a plane of symmetry, the square of the mean slope is 4.5 times the variance.
# A chord that turns far more than it bends runs across the part, and only turns with its section.
_MOST_TURN = 10.0


class StretchedLine(NamedTuple):
    """The strain that deflection gives a straight line."""

    value: float
    ends: Array  # (2, d)


@dataclass(frozen=True, eq=False)
class Chords:
    """Some chords of a part, which are the same on all ranks."""

    ends: Array  # (chords, 2, d)
    is_fixed: Mask  # (chords,): whether both ends are held in every direction
    spots: Spots  # of the points of `_ALONG` on each; a line that leaves the body has some outside

    @staticmethod
    def of(held: HeldPoints, finder: Finder) -> "Chords | None":
        """Return chords of all lengths between well spread held points, if any. Collective."""
        points, projectors = _spread(finder.comm, held, finder.size)
        pairs = np.transpose(np.triu_indices(len(points), 1))
        spans = points[pairs[:, 1]] - points[pairs[:, 0]]
        lengths = np.linalg.norm(spans, axis=1)
        directions = spans / lengths[:, None]
        are_held = HeldPoints(points[pairs], projectors[pairs]).hold(directions[:, None])
        rows = np.flatnonzero(are_held.all(axis=1))
        if not len(rows):
            return None
        rows = rows[np.argsort(-np.round(lengths[rows] / finder.size, 9), kind="stable")]
        rows = rows[:: -(-len(rows) // _MOST_CHORDS)]
        ends = points[pairs[rows]]
        inner = ends[:, :1] + _ALONG.points[:, None] * spans[rows, None]
        inner = inner.reshape(-1, points.shape[1])
        is_fixed = (np.einsum("ceii->ce", projectors[pairs[rows]]) > len(spans.T) - 0.5).all(axis=1)
        return Chords(ends, is_fixed, finder.spots(inner, np.full(len(inner), ANY_PATCH)))

    def most_stretched(self, frame: Frame) -> StretchedLine:
        """Return the chord that is stretched most. Collective."""
        count, _, d = self.ends.shape
        found = gradients(frame, self.spots).reshape(count, -1, d, d)
        spans = self.ends[:, 1] - self.ends[:, 0]
        directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
        slopes = np.einsum("cqij,cj->cqi", found, directions)
        means = _ALONG.weights @ slopes
        bends = ((slopes - means[:, None]) ** 2).sum(axis=2) @ _ALONG.weights
        turns = np.minimum((means**2).sum(axis=1), _MOST_TURN * bends)
        # Supports that turn a chord as a whole are not meant to stretch it.
        turns[self.is_fixed] = 0
        stretches = np.nan_to_num((bends + turns) / 2)
        first = int(np.argmax(stretches >= 0.999 * stretches.max()))  # of those that symmetry ties
        return StretchedLine(float(stretches[first]), self.ends[first])


def gradients(frame: Frame, spots: Spots) -> Array:
    """Return ∂uᵢ/∂xⱼ, of shape (n, d, d), with NaN outside the body. Collective."""
    d = frame.dimension
    return spots.values(partial(_gradients, frame), d * d, continuous=False).reshape(-1, d, d)


def _gradients(frame: Frame, member: int, parameters: Array) -> Array:
    gradient, _ = Sample.at(frame, member, parameters).slopes
    return gradient.reshape(-1, len(parameters)).T


def _spread(comm: MPI.Intracomm, held: HeldPoints, size: float) -> HeldPoints:
    """Pick held points of all ranks, each as far as can be from those before it. Collective."""
    d = held.points.shape[1]
    places = np.round(held.points / size, 9)  # so that ties fall alike on any number of ranks
    order: Indices = np.lexsort(places.T[::-1])
    distances = np.full(len(order), np.inf)
    points, projectors = np.empty((0, d)), np.empty((0, d, d))
    for _ in range(_MOST_ENDS):
        offer = None
        if len(order) and distances.max() > 0:
            k = order[distances[order].argmax()]
            offer = (-distances[k], *places[k]), held.points[k], held.projectors[k]
        if not (offers := [each for each in comm.allgather(offer) if each]):
            break
        (_, *place), point, projector = min(offers, key=lambda each: each[0])
        points, projectors = np.r_[points, [point]], np.r_[projectors, [projector]]
        distances = np.minimum(distances, np.linalg.norm(places - place, axis=1))
    return HeldPoints(points, projectors)
