"""The gradient of a solution, also where the patch's map is singular."""

import numpy as np

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.grid import GridBasis
from ..fem.scattered import ScatteredBasis

# A point is singular where det J is below this part of its value in the middle of the element.
_SINGULAR = 0.02
# The gradient is tried at these parts of the way from a singular point to its element's middle.
_STEPS = 0.5 * 0.25 ** np.arange(8)


def steadied(basis: CellBasis, u: Array, gradient: Array) -> tuple[Array, Array]:
    """Return a field's gradient and the map's Jacobians, with those at singular points replaced.

    They then come from a step aside, where the gradient is steadiest: a tiny step if it has a
    limit, as on a collapsed edge, and a good part of the element if it has none.
    """
    batch, jacobians = basis.batch, basis.jacobians
    if batch.is_affine:
        return gradient, jacobians
    suspect = np.ones(basis.shape, bool)
    if isinstance(basis, GridBasis):  # its largest det J clears most points at once
        sizes = basis.stretch
        suspect = sizes <= _SINGULAR * sizes.max(axis=1, keepdims=True)
    if not suspect.any():
        return gradient, jacobians
    row, point = np.nonzero(suspect)
    members = np.broadcast_to(basis.members, basis.shape)[row, point]
    starts = basis.parameters[:, point].T
    middles = np.empty_like(starts)
    for axis, edges in enumerate(each.edges for each in batch.bases):
        element = np.searchsorted(edges[1:-1], starts[:, axis], side="right")
        middles[:, axis] = (edges[element] + edges[element + 1]) / 2
    (usual,) = ScatteredBasis(batch, members, middles).determinants
    singular = basis.determinants[row, point] * np.sign(usual) < _SINGULAR * np.abs(usual)
    if not singular.any():
        return gradient, jacobians
    row, point, members, starts, middles = (
        each[singular] for each in (row, point, members, starts, middles)
    )
    gradient, jacobians = gradient.copy(), jacobians.copy()
    steps = [ScatteredBasis(batch, members, starts + t * (middles - starts)) for t in _STEPS]
    ladder = np.array([step.interpolate(u).gradient[:, :, 0] for step in steps])
    steadiest = np.abs(np.diff(ladder, axis=0)).sum(axis=(1, 2)).argmin(axis=0)
    for k, step in enumerate(steps):
        own = steadiest == k
        gradient[:, :, row[own], point[own]] = ladder[k][:, :, own]
        jacobians[:, :, row[own], point[own]] = step.jacobians[:, :, 0, own]
    return gradient, jacobians
