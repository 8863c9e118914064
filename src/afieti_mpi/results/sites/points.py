"""The quantities of a solution at physical points, such as the problem's probes."""

from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices
from ...mesh.piece import Piece
from ...physics.tensors import as_matrices
from ...problem.conditions import Probe
from ..frame import Frame
from ..sample import CONTINUOUS, TENSORS, Sample, quantities
from ..tiles import kinks_of
from .finder import ANY_PATCH, ON_KNOT, Finder, Spots

# Rounding to three digits moves a point by at most this share of the part's size, unless the part
# lies far from the origin, where three digits do not place a point on it.
_MOST_MOVE = 5e-3


def at_parameters(frame: Frame, names: Sequence[str], member: int, parameters: Array) -> Array:
    """Return the components of some quantities side by side, (n, width), in one of our pieces."""
    if not set(names) <= set(CONTINUOUS):
        parameters = _below_kinks(frame.pieces[member], parameters)
    sample = Sample.at(frame, member, parameters)
    return np.concatenate([sample[name][:, 0] for name in names]).T


def at_spots(frame: Frame, spots: Spots, names: Sequence[str]) -> dict[str, Array]:
    """Return quantities, each (n, components), with NaN outside the part. It is collective."""
    widths = quantities(frame)
    found: dict[str, Array] = {}
    for continuous in (True, False):
        if some := [name for name in names if (name in CONTINUOUS) == continuous]:
            ends = np.cumsum([widths[name] for name in some])
            evaluate = partial(at_parameters, frame, some)
            values = spots.values(evaluate, int(ends[-1]), continuous=continuous)
            found |= zip(some, np.hsplit(values, ends[:-1]), strict=True)
    return {name: found[name] for name in names}


def as_users_see(name: str, values: Array) -> Array:
    """Turn the components (n, k) of a quantity into n numbers, vectors or 3×3 matrices."""
    if name in TENSORS:
        return as_matrices(values)
    return np.ascontiguousarray(values[:, 0] if values.shape[1] == 1 else values)


def _below_kinks(piece: Piece, parameters: Array) -> Array:
    """Move points on a knot where the stress jumps to its lower side, whatever the round-off.

    That is the side which a probe gets on a cut between pieces, so `split` does not change it.
    """
    parameters = parameters.copy()
    for column, basis in zip(parameters.T, piece.bases, strict=True):
        if kinks := kinks_of(basis):
            below = np.array([-1.0, *kinks])[np.searchsorted(kinks, column, side="right")]
            on = column - below < ON_KNOT
            column[on] = np.nextafter(below[on], 0)
    return parameters


class Probes:
    """The probes of a problem, located once. Making it is collective.

    Raises:
        InputError: On every rank, if a probe is outside the part, or outside its patch.
    """

    def __init__(self, finder: Finder, probes: Sequence[Probe]) -> None:
        self._given = np.array([probe.at for probe in probes], dtype=float)
        patches = np.array([ANY_PATCH if probe.patch is None else probe.patch for probe in probes])
        labels = [probe.label for probe in probes]
        self._points, self.spots, self.notes = onto_part(finder, self._given, patches, labels)
        if not self.spots.found.all():
            lost = int(self.spots.found.argmin())
            finder.refuse(f"{labels[lost]}: {finder.outside(self._given[lost], patches[lost])}")

    def report(self, frame: Frame) -> list[dict[str, Any]]:
        """Return the entries of the report's `probes`. The call is collective."""
        found = at_spots(frame, self.spots, list(quantities(frame)))
        columns = {name: as_users_see(name, values) for name, values in found.items()}
        moved = (self._points != self._given).any(axis=1)
        return [
            {"at": point, "moved_from": self._given[k] if moved[k] else None}
            | {name: column[k] for name, column in columns.items()}
            for k, point in enumerate(self._points)
        ]


def onto_part(
    finder: Finder, points: Array, patches: Indices, labels: Sequence[str]
) -> tuple[Array, Spots, list[str]]:
    """Locate points, and move onto the surface those that miss it only by their few digits.

    Return the points, their spots, and a note on each move. The call is collective.
    """
    spots = finder.spots(points, patches)
    lost = np.flatnonzero(~spots.found)
    margins = np.array([_rounding(point) for point in points[lost]]).reshape(-1, points.shape[1])
    margins = np.minimum(margins, _MOST_MOVE * finder.size)
    if not margins.any():
        return points, spots, []
    reach = float(np.linalg.norm(margins, axis=1).max())
    nearest = finder.positions(finder.spots(points[lost], patches[lost], reach))
    # The surface passes through the box of the points that round to the given one.
    steps = nearest - points[lost]
    near = (steps**2).sum(axis=1) <= (np.abs(steps) * margins).sum(axis=1)
    moved, notes = points.copy(), []
    for k, point, step in zip(lost[near], nearest[near], steps[near], strict=True):
        moved[k] = point
        notes.append(
            f"{labels[k]}: {_written(points[k])} is {np.linalg.norm(step):.2g} outside the part, "
            f"and was moved onto its surface, to {_written(point)}"
        )
    return moved, finder.spots(moved, patches) if notes else spots, notes


def _rounding(point: Array) -> list[float]:
    """Return how far each coordinate may be off, if it has three or more digits or decimals."""
    margins = []
    for coordinate in point.tolist():
        typed = Decimal(repr(coordinate)).normalize()
        last = int(typed.as_tuple().exponent)
        place = last if last <= -3 else min(last, typed.adjusted() - 2)
        margins.append(0.5 * 10.0**place if coordinate else 0.0)
    return margins


def _written(point: Array) -> str:
    tidy = np.where(np.abs(point) < 1e-12 * np.abs(point).max(), 0.0, point)
    return f"({', '.join(f'{x:.8g}' for x in tidy)})"
