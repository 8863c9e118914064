"""The axes of a material, along which its directional properties are given."""

from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array, Mask
from .properties import Property
from .tensors import from_principal

# Two directions count as parallel if the sine of their angle is below this. The frame that they
# span would keep less than half of its digits.
_PARALLEL = 1e-8
# No symmetry of a part is likely to hold this direction, so a step along it leaves a singular line.
_ASIDE = np.sqrt([0.5, 0.3, 0.2])


@dataclass(frozen=True)
class Axes:
    """An orthonormal frame at each point.

    Axis 1 has the first given direction, axis 2 lies in the plane of both, and axis 3 completes a
    right-handed frame. Where the directions fail on a point or a line alone, as the hoop direction
    does on a shaft's axis, the frame is that of a point at the distance `step`.
    """

    # Two vectors of three numbers each, or None for the patch's first two parametric directions.
    directions: Property | None = Property((1.0, 0.0, 0.0, 0.0, 1.0, 0.0))  # noqa: RUF009
    step: float = field(default=0.0, compare=False)

    @property
    def uniform(self) -> bool:
        """Whether the frame is the same at every point."""
        return self.directions is not None and self.directions.uniform

    def frames(self, points: Array | None, jacobians: Array | None) -> Array:
        """Return the frames (n, 3, 3), whose rows are the axes. A uniform one has n = 1."""
        if self.directions is None:
            assert jacobians is not None
            return _parametric_frames(jacobians)
        frames, valid = _frames(*np.hsplit(self.directions.at(points), 2))
        if points is not None and not self.uniform and not valid.all():
            lost = np.flatnonzero(~valid)
            aside = points[lost] + self.step * _ASIDE[: points.shape[1]]
            frames[lost], valid[lost] = _frames(*np.hsplit(self.directions.at(aside), 2))
        fault = "the axes are parallel, zero or not finite{at}; give two different directions"
        self.directions.require(valid, points, fault)
        return frames


def tensor_along(axes: Axes, values: Array, points: Array | None, jacobians: Array | None) -> Array:
    """Return the tensors (n, 6) with three values (n, 3) along the axes, or one (n, 1) for all."""
    if values.shape[1] == 1:
        return np.asarray(values * [1.0, 1.0, 1.0, 0.0, 0.0, 0.0])
    return from_principal(values, axes.frames(points, jacobians))


def _frames(first: Array, second: Array) -> tuple[Array, Mask]:
    """Return the frames of two directions (n, 3), and which of them exist."""
    with np.errstate(all="ignore"):
        first = _unit(first)
        normal = np.cross(first, _unit(second))
        third = _unit(normal)
        frames = np.stack([first, np.cross(third, first), third], axis=1)
        return frames, np.linalg.norm(normal, axis=1) > _PARALLEL


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(np.einsum("ni,ni->n", vectors, vectors))[:, None])


def _parametric_frames(jacobians: Array) -> Array:
    """Return the frames of ∂x/∂ξ₁ and ∂x/∂ξ₂. Where one collapses, the others replace it."""
    d = jacobians.shape[1]
    tangents = np.tile(np.eye(3), (len(jacobians), 1, 1))
    tangents[:, :d, :d] = jacobians.swapaxes(1, 2)
    lengths = np.linalg.norm(tangents[:, :d], axis=2)
    tangents[:, :d][lengths <= _PARALLEL * lengths.max(axis=1, keepdims=True)] = 0
    frames, valid = _frames(tangents[:, 0], tangents[:, 1])
    if valid.all():
        return frames
    lost = np.flatnonzero(~valid)
    u, v, w = tangents[lost].swapaxes(0, 1)
    x, y, _ = np.broadcast_to(np.eye(3)[:, None], (3, len(lost), 3))
    # The first pair that spans a frame serves: the tangents that are left, or else x and y.
    for pair in ((u, np.cross(w, u)), (np.cross(v, w), v), (u, y), (u, x), (x, y)):
        others, exist = _frames(*pair)
        exist &= ~valid[lost]
        frames[lost[exist]], valid[lost[exist]] = others[exist], True
    return frames
