"""The quantities of a solution at physical points."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...mesh.piece import Piece
from ...physics.tensors import as_matrices
from ..frame import Frame
from ..sample import CONTINUOUS, TENSORS, Sample, quantities
from .finder import Spots

# A point whose parameter is this close to a knot lies on it, but for the error of locating it.
ON_KNOT = 1e-8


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
        if kinks := [knot for knot, smoothness in basis.pairs if smoothness < 1]:
            below = np.array([-1.0, *kinks])[np.searchsorted(kinks, column, side="right")]
            on = column - below < ON_KNOT
            column[on] = np.nextafter(below[on], 0)
    return parameters
