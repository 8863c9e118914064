"""The outer faces of a mesh's elements, and the points that lie on them.

Each is kept as a biquadratic Bézier net. In 2D its second axis has no length.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Indices, Mask, least_in_groups
from ..splines.search import points_in_boxes
from .patch import Patch
from .topology import Face

_NEWTON_STEPS = 8  # from the middle, which converge on the face of any sound element
_RAISED = {1: np.array([[1, 0], [0.5, 0.5], [0, 1]]), 2: np.eye(3)}  # to degree 2


@dataclass(frozen=True, eq=False)
class ElementFaces:
    """Faces of elements, each of which maps the unit square."""

    nets: Array  # (n, 3, 3, d + 1): the control points times their weights, and the weights
    quadratic: Mask  # (n, 2): whether the edges along each axis have a node in the middle

    def __len__(self) -> int:
        return len(self.nets)

    def __getitem__(self, which: Mask | Indices) -> "ElementFaces":
        return ElementFaces(self.nets[which], self.quadratic[which])

    @cached_property
    def boxes(self) -> Array:
        """The lowest and highest coordinates (n, 2, d) of each net."""
        points = self.nets[..., :-1] / self.nets[..., -1:]
        return np.stack([points.min(axis=(1, 2)), points.max(axis=(1, 2))], axis=1)

    @cached_property
    def _middles(self) -> tuple[Array, Array]:
        return self.jet(np.full((1, 1, 2), 0.5))

    def jet(self, parameters: Array) -> tuple[Array, Array]:
        """Return the points (n, k, d) and tangents (n, k, 2, d) at parameters (n or 1, k, 2)."""
        t = np.moveaxis(parameters, -1, 0)
        values = np.stack([(1 - t) ** 2, 2 * t * (1 - t), t**2], axis=-1)
        slopes = np.stack([2 * t - 2, 2 - 4 * t, 2 * t], axis=-1)
        nets = self.nets.reshape(len(self), 9, self.nets.shape[-1])
        point, *changes = (
            (u[..., None] * v[..., None, :]).reshape(*u.shape[:2], 9) @ nets
            for u, v in (values, (slopes[0], values[1]), (values[0], slopes[1]))
        )
        points = point[..., :-1] / point[..., -1:]
        tangents = [(c[..., :-1] - points * c[..., -1:]) / point[..., -1:] for c in changes]
        return points, np.stack(tangents, axis=2)

    def locate(self, points: Array, reach: float) -> tuple[Indices, Indices, Indices]:
        """Find the points (n, d) that lie within reach of a face.

        Return their rows, the nearest face of each, and its place on that face: along each axis,
        0 at the start, 1 inside and 2 at the end.
        """
        rows, face, t, _ = self.nearest(points, np.full(len(self), reach), reach / 8)
        lengths = np.linalg.norm(self[face].jet(t[:, None])[1][:, 0], axis=2)
        on_rim = np.minimum(t, 1 - t) * lengths <= reach
        return rows, face, np.where(on_rim, np.where(t > 0.5, 2, 0), 1)

    def nearest(
        self, points: Array, reaches: Array, precision: float
    ) -> tuple[Indices, Indices, Array, Array]:
        """Find the points (n, d) that lie within a face's own reach.

        Return their rows, the nearest face of each, and the parameters and the point of its foot.
        """
        boxes = self.boxes + reaches[:, None, None] * np.array([[-1], [1]])
        low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        faces = np.flatnonzero(((boxes[:, 1] >= low) & (boxes[:, 0] <= high)).all(axis=1))
        low, high = (
            boxes[faces, 0].min(axis=0, initial=np.inf),
            boxes[faces, 1].max(axis=0, initial=-np.inf),
        )
        near = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        if not len(near):
            return near, near, np.empty((0, 2)), points[near]
        rows, face = points_in_boxes(points[near], boxes[faces])
        rows, face, t = near[rows], faces[face], np.full((len(rows), 2), 0.5)
        found, tangents = (values[face, 0] for values in self._middles)
        going = np.arange(len(rows))
        for _ in range(_NEWTON_STEPS):
            u, v = tangents[going].swapaxes(0, 1)
            miss = points[rows[going]] - found[going]
            uu, uv, vv, a, b = (
                np.einsum("nd,nd->n", *pair)
                for pair in ((u, u), (u, v), (v, v), (u, miss), (v, miss))
            )
            # The small shift serves an axis that has no length.
            uu, vv = uu + 1e-12 * vv, vv + 1e-12 * uu
            determinants = (uu * vv - uv**2).clip(1e-300)
            steps = np.c_[vv * a - uv * b, uu * b - uv * a] / determinants[:, None]
            new = (t[going] + steps).clip(0, 1)
            moves = np.abs(new - t[going]).max(axis=1) * np.sqrt(uu + vv) > precision
            going = going[moves]
            t[going] = new[moves]
            if not len(going):
                break
            there = self[face[going]].jet(t[going, None])
            found[going], tangents[going] = there[0][:, 0], there[1][:, 0]
        misses = np.linalg.norm(found - points[rows], axis=1)
        within = np.flatnonzero(misses <= reaches[face])
        order = within[least_in_groups(rows[within], misses[within])]
        return rows[order], face[order], t[order], found[order]


def outer_facets(patches: Sequence[Patch], joined: Collection[Face]) -> ElementFaces:
    """Return the faces of the elements on those sides of a mesh's patches that are not joined."""
    d = len(patches[0].knots)
    nets, quadratic = [np.empty((0, 3, 3, d + 1))], [np.empty((0, 2), bool)]
    for number, patch in enumerate(patches):
        sides = [side for side in range(2 * d) if (number, side) not in joined]
        if not sides or any(b.degree > 2 or any(b.smoothness) for b in patch._bases):
            continue
        for side in sides:
            axis, end = divmod(side, 2)
            net = patch.control_points.take(-end, axis)
            weights = 1.0 if patch.weights is None else patch.weights.take(-end, axis)[..., None]
            net = np.concatenate([net, np.ones_like(net[..., :1])], axis=-1) * weights
            degrees = [basis.degree for k, basis in enumerate(patch._bases) if k != axis]
            if d == 2:
                net, degrees = np.stack([net, net], axis=1), [*degrees, 1]
            p, q = degrees
            windows = np.lib.stride_tricks.sliding_window_view(net, (p + 1, q + 1), (0, 1))
            raised = _RAISED[p] @ windows[::p, ::q] @ _RAISED[q].T
            nets.append(np.moveaxis(raised, 2, -1).reshape(-1, 3, 3, d + 1))
            quadratic.append(np.tile([p == 2, q == 2], (len(nets[-1]), 1)))
    return ElementFaces(np.concatenate(nets), np.concatenate(quadratic))
