"""Evaluating data on the same side of a kink as the solution's gradient.

Where a material or a temperature jumps on a C0 knot, or between patches, the stress of one side's
strain under the other side's law would be off by the whole contrast.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..base.arrays import Array, Indices
from ..fem.basis import CellBasis
from ..mesh.cutouts import first_elements, from_block
from ..physics.conduction import Conduction
from ..physics.law import Law
from ..physics.solid import Solid
from ..problem.fields import Field
from .tiles import element_at

# A step of this share of a patch passes a jump that a knot follows to six digits.
_STEP = 2e-5
# A jump changes a value in the first step by so many times more than the second step does.
_SUDDEN, _ROUND_OFF = 10.0, 1e-9


def inward_steps(basis: CellBasis) -> Array:
    """Return a short step (d, m, q) into its element from each point at a kink, and else zero."""
    steps, piece = np.zeros(basis.parameters.shape), basis.batch.pieces[0]
    for axis, (along, t) in enumerate(zip(basis.batch.bases, basis.parameters, strict=True)):
        is_kink = np.r_[0, piece.whole.bases[axis].smoothness, 0][first_elements(piece)[axis] :] < 1
        element, (step,) = element_at(along, t), np.diff(from_block(piece, axis, np.r_[0, _STEP]))
        low, high = along.edges[element], along.edges[element + 1]
        length = np.minimum(step, (high - low) / 4)
        steps[axis] += np.where(is_kink[element] & (t - low < length), length, 0)
        steps[axis] -= np.where(is_kink[element + 1] & (high - t < length), length, 0)
    if not steps.any():
        return np.zeros(basis.x.shape)
    return np.asarray((basis.jacobians * steps[:, None]).sum(axis=1))


def field_inside(field: Field, points: Array, steps: Array) -> Array:
    """Return a field at (n, d) points, or after their steps where it jumps within those."""
    return field(_past_jumps(points, steps, lambda x, _: field(x)))


def inside_of_law(law: Law, points: Array, jacobians: Array, steps: Array) -> Array:
    """Return the (n, d) points, after their steps where a law jumps within those."""
    return _past_jumps(points, steps, partial(_response, law, jacobians))


def _past_jumps(points: Array, steps: Array, datum: Callable[[Array, Indices], Array]) -> Array:
    """Move the points at which a datum jumps. It takes points, and the rows that they stand for."""
    rows = np.flatnonzero(steps.any(axis=1))
    if not len(rows):
        return points
    tried = np.concatenate([points[rows] + k * steps[rows] for k in range(3)])
    here, near, far = datum(tried, np.tile(rows, 3)).reshape(3, len(rows), -1)
    first, second = (np.abs(values - near).max(axis=1) for values in (here, far))
    rows = rows[first > _SUDDEN * second + _ROUND_OFF * np.abs(near).max(axis=1)]
    moved = points.copy()
    moved[rows] += steps[rows]
    return moved


def _response(law: Law, jacobians: Array, points: Array, rows: Indices) -> Array:
    """Return a law's answer (n, ·) to a gradient and a temperature without any symmetry."""
    c, (n, d) = law.components, points.shape
    gradient = np.broadcast_to(np.cos(np.arange(c * d)).reshape(c, d, 1), (c, d, n))
    if isinstance(law, Conduction):
        return law.flux(gradient, points, jacobians[rows]).T
    assert isinstance(law, Solid)
    parts = [law.stress(gradient, points, jacobians[rows])]
    if law.expansion and not law.expansion.uniform:
        parts.append(law.expansion.strain(points, jacobians[rows], np.full(n, np.pi)))
    return np.vstack([part / (np.abs(part).max() or 1) for part in parts]).T
