"""A plane patch is swept here into a solid one, along z or about the y axis, exactly."""

import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..splines.gauss import gauss
from .patch import Patch

# A control point is on the axis if its x is below this fraction of the section's size, which
# covers the round-off of a sine or a mesher.
_ON_AXIS = 1e-9
_LONGEST_ARC = 90  # degrees; the weights of longer arcs make the parametrisation uneven


def extruded(patches: tuple[Patch, ...], height: float) -> list[Patch]:
    """Return the prisms over the patches, with w running from z = 0 to the height."""
    solids = []
    for patch in patches:
        points = np.zeros((*patch.control_points.shape[:2], 2, 3))
        points[..., :2], points[..., 1, 2] = patch.control_points[:, :, None], height
        weights = None if patch.weights is None else patch.weights[..., None].repeat(2, axis=2)
        solids.append(Patch([*patch.knots, [0, 0, 1, 1]], points, weights))
    return solids


def revolved(patches: tuple[Patch, ...], degrees: float) -> list[Patch]:
    """Return the solids that the patches sweep out, with w running round the y axis.

    The turn is right-handed, so it takes the x axis towards −z.
    """
    tolerance = _ON_AXIS * max(np.abs(patch.control_points).max() for patch in patches)
    _check_one_side(patches, tolerance)
    arcs = math.ceil(abs(degrees) / _LONGEST_ARC)
    knots = np.pad(np.linspace(0, 1, arcs + 1).repeat(2), 1, mode="edge")
    angles = np.radians(np.linspace(0, degrees, 2 * arcs + 1))
    arc_weights = np.where(np.arange(len(angles)) % 2, np.cos(angles[1]), 1)
    circle = np.stack([np.cos(angles), -np.sin(angles)], axis=1) / arc_weights[:, None]
    circle = np.where(np.abs(circle - circle.round()) < 1e-15, circle.round() + 0.0, circle)
    solids = []
    for patch in patches:
        x, y = np.moveaxis(patch.control_points, 2, 0)
        points = np.empty((*x.shape, len(angles), 3))
        points[..., ::2] = np.where(np.abs(x) > tolerance, x, 0)[..., None, None] * circle
        points[..., 1] = y[..., None]
        weights = np.ones(x.shape) if patch.weights is None else patch.weights
        solids.append(Patch([*patch.knots, knots], points, weights[..., None] * arc_weights))
    return solids


def below(points: Array) -> Array:
    """Return the points of the section from which these points were extruded."""
    return points[:, :2]


def turned_back(points: Array, side: float) -> Array:
    """Return the points of the section, on this side of the axis, that revolve through these."""
    return np.stack([side * np.hypot(points[:, 0], points[:, 2]), points[:, 1]], axis=1)


def _check_one_side(patches: tuple[Patch, ...], tolerance: float) -> None:
    """Refuse a section that crosses the axis. Control points may, where their curve does not."""
    nets = np.concatenate([patch.control_points[..., 0].ravel() for patch in patches])
    if nets.min() >= -tolerance or nets.max() <= tolerance:
        return
    low, high = np.inf, -np.inf
    for patch in patches:
        grid = [np.union1d(b.edges, gauss(b.edges, 4 * b.degree).points) for b in patch._bases]
        x = patch._nurbs.values(grid)[0]
        low, high = min(low, x.min()), max(high, x.max())
    if low < -tolerance and high > tolerance:
        raise InputError(
            f"the section crosses the y axis, about which it would turn: x runs from {low:.6g} to "
            f"{high:.6g}; keep it on one side"
        )
