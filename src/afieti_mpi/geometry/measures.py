"""Volumes, areas and lengths of patches."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ..base.arrays import Array
from ..splines.gauss import Rule, gauss
from ..splines.kronecker import kron_apply, outer
from ..splines.nurbs import Nurbs, cofactors
from ..splines.search import lengths
from .stacks import batches, stacked

# Gauss points per span are added until two rules agree to this, or the grid grows too large.
_AGREEMENT = 1e-10
_MOST_POINTS = 2_000_000


def volume(patch: Nurbs) -> float:
    """Return a patch's volume ∫ |det J|, which in 2D is its area."""
    if patch.jacobian is not None:
        return abs(float(np.linalg.det(patch.jacobian)))
    return float(_integral(patch, None, lambda _, slopes: np.abs(cofactors(slopes)[0])[None])[0])


def face_measure(patch: Nurbs, side: int) -> tuple[float, Array]:
    """Return a side's area, which in 2D is its length, and its centroid."""

    def moments(points: Array, slopes: Array) -> Array:
        density = lengths(cofactors(slopes)[1][:, side // 2])
        return np.concatenate([density[None], density * (points - patch.origin)])

    area, *moment = _integral(patch, side, moments)
    if area > 1e-14 * patch.diameter ** (len(patch.bases) - 1):
        return float(area), np.array(moment) / area + patch.origin.ravel()
    net = patch.side(side).coefficients
    return 0.0, net.reshape(len(net), -1).mean(axis=1)


def extents(patches: Sequence[Nurbs]) -> Array:
    """Return the mean length of each patch's parametric lines along each axis: (patches, d)."""
    dimension = len(patches[0].bases)
    result = np.empty((len(patches), dimension))
    for stack in stacked(patches):
        for axis, basis in enumerate(stack.bases):
            rules = [gauss(np.array([0.0, 1.0]), min(b.size, 8)) for b in stack.bases]
            rules[axis] = gauss(basis.edges, 2 * basis.degree)
            grid, weights = [r.points for r in rules], [r.weights[None] for r in rules]
            for batch in stack.batches(grid):
                speed = lengths(batch.jacobians(grid)[:, axis])
                result[batch.members, axis] = kron_apply(weights, speed).ravel()
    return result


def _integral(patch: Nurbs, side: int | None, density: Callable[[Array, Array], Array]) -> Array:
    """Integrate density(x, J) over the parameters of a patch, or of one of its sides.

    The rule is raised until the first component of the integral settles.
    """
    dimension = len(patch.bases)
    previous = np.inf
    for extra in (0, 2, 5, 10, 18, 30):
        rules = [gauss(b.edges, (dimension * b.degree + 1) // 2 + extra) for b in patch.bases]
        if side is not None:
            rules[side // 2] = Rule.at(np.array([side % 2], float))
        *rest, (points, weights) = rules
        layer = prod(len(rule.points) for rule in rest)
        slabs = []
        for rows in batches(len(points), layer):
            values = density(*patch.jet([*(rule.points for rule in rest), points[rows]]))
            measure = outer([*(rule.weights for rule in rest), weights[rows]])
            slabs.append(values.reshape(len(values), -1) @ measure.ravel())
        total = np.sum(slabs, axis=0)
        if abs(total[0] - previous) <= _AGREEMENT * total[0] or layer * len(points) > _MOST_POINTS:
            break
        previous = total[0]
    return np.asarray(total)
