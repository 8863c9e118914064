"""What a solution keeps of a given temperature, for its stresses and their maxima."""

import numpy as np

from ..base.arrays import Array
from ..fem.quadrature import Quadrature
from ..mesh.piece import Piece
from ..problem.conditions import GivenTemperature
from ..problem.fields import Field
from ..results.peaks import Peaked
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Nurbs

# Of the elements of a rank that have such a feature, this many of the hottest are kept, and as many
# of the coldest.
_MOST = 8
_ORDER = 3  # the points per axis of a cell, which need only come near a peak
# A spline is the function itself if it misses it by less than this share of its size, at these
# shares of each element, which no symmetry is likely to single out.
_EXACT, _TRIED = 1e-12, np.array([0.137, 0.691])


def kept_temperatures(load: GivenTemperature, rule: Quadrature) -> dict[int, Nurbs | Field]:
    """Return a temperature on each piece of the rule that resolves it, by position in the mesh.

    A Python function may change after the solve, so it is stored as splines if the bases hold it.
    """
    members = [k for group in rule.groups for k in group.indices.tolist()]
    if load.formula and load.formula.opaque and not len(rule.cells.fine):
        splines: dict[int, Nurbs | Field] = {}
        for k in members:
            if (spline := _as_spline(rule.mesh.pieces[k], load.temperature)) is None:
                break
            splines[k] = spline
        else:
            return splines
    peaks: dict[int, list[Array]] = {}
    for k, parameters in _narrow_peaks(rule, load.temperature):
        peaks.setdefault(k, []).append(parameters)
    field = load.temperature
    return {k: Peaked(field, peaks[k]) if k in peaks else field for k in members}


def _as_spline(piece: Piece, temperature: Field) -> Nurbs | None:
    """Return a temperature in a piece's bases, if it lies in their space."""

    def on(grid: list[Array]) -> Array:
        points = piece.geometry.values(grid)
        return temperature(points.reshape(len(grid), -1).T).reshape(1, *points.shape[1:])

    nodes = [basis.greville for basis in piece.bases]
    values = on(nodes)
    if not np.isfinite(values).all():
        return None
    inverses = [basis.interpolator for basis in piece.bases]
    coefficients = kron_apply(inverses, values * piece.geometry.weight(nodes))
    spline = piece.field(coefficients if piece.weights is None else coefficients / piece.weights)
    tried = [(b.edges[:-1, None] + np.outer(np.diff(b.edges), _TRIED)).ravel() for b in piece.bases]
    miss = np.abs(spline.values(tried) - on(tried)).max()
    return spline if miss <= _EXACT * np.abs(values).max() else None


def _narrow_peaks(rule: Quadrature, temperature: Field) -> list[tuple[int, Array]]:
    """Return the hottest and the coldest point of elements in which a rule has had to subdivide.

    Each is a position in `mesh.pieces`, with the parameters.
    """
    found: dict[int, list[tuple[float, int, Array]]] = {1: [], -1: []}
    for group, points in rule.fine_points(rule.cells, _ORDER):
        members = group.indices[np.searchsorted(group.charts, points.chart)]
        elements, values = members, temperature(points.positions)[:, 0]
        for basis, t in zip(group.bases, points.parameters.T, strict=True):
            elements = elements * len(basis.edges) + np.searchsorted(basis.edges, t)
        for sign, peaks in found.items():
            order = np.argsort(-sign * values)
            firsts = np.sort(np.unique(elements[order], return_index=True)[1])[:_MOST]
            peaks += [
                (-sign * values[k], int(members[k]), points.parameters[k].copy())
                for k in order[firsts]
            ]
    best = (sorted(peaks, key=lambda peak: peak[0])[:_MOST] for peaks in found.values())
    return [(member, parameters) for peaks in best for _, member, parameters in peaks]
