"""The normals of the smooth surface that the facets of one side stand for."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Indices

# A normal is made square to a surface's motions of size 1 up to the inverse square of this.
_FIRMNESS = 1e6


@dataclass(frozen=True, eq=False)
class Rounded:
    """A side's facets, which are the parts between the C0 knots of its map.

    The smooth normal is the facet's own, plus a correction that is quadratic along its axes. It is
    then made square to the rigid motions that take the smooth surface into itself.
    """

    edges: tuple[Array, ...]  # of the facets, for each of the m axes that run along the side
    corrections: Array  # (f₁, …, f_m, 3ᵐ, d): at the ends and middles of those axes, in C order
    surface: Indices  # (f₁, …, f_m): the row of `motions` for each facet
    motions: Array  # (surfaces, d + 1, d, k): each is the velocity (x, 1)·matrix, or zero

    def normals(self, parameters: Array, points: Array, normals: Array) -> Array:
        """Return the smooth unit normals, given the facets' at points with parameters (n, m)."""
        index, shares = [], np.ones((len(points), 1))
        for edges, t in zip(self.edges, parameters.T, strict=True):
            facet = np.searchsorted(edges[1:-1], t, side="right")
            s = 2 * (t - edges[facet]) / np.diff(edges)[facet] - 1
            own = np.stack([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2], axis=1)
            shares = (shares[:, :, None] * own[:, None]).reshape(len(t), 3 * shares.shape[1])
            index.append(facet)
        normals = normals + np.einsum("nk,nkd->nd", shares, self.corrections[*index])
        homogeneous = np.c_[points, np.ones(len(points))]
        velocities = np.einsum("nj,njdk->ndk", homogeneous, self.motions[self.surface[*index]])
        return square_to(normals, _FIRMNESS * velocities)

    def within(self, low: Array, high: Array) -> "Rounded":
        """Return the part in a box of the parameters, which is stretched to [0, 1]."""
        edges, kept = [], []
        for along, a, b in zip(self.edges, low, high, strict=True):
            along = (along - a) / (b - a)
            first, last = np.searchsorted(along, [1e-9, 1 - 1e-9])  # a cut on an edge is inexact
            edges.append(along[first - 1 : last + 1])
            kept.append(slice(first - 1, last))
        used, surface = np.unique(self.surface[*kept], return_inverse=True)
        return Rounded(tuple(edges), self.corrections[*kept], surface, self.motions[used])


def square_to(normals: Array, velocities: Array) -> Array:
    """Turn unit normals (…, d) away from velocities (…, d, k), and square to those far above 1."""
    matrices = np.eye(normals.shape[-1]) + velocities @ velocities.mT
    turned = np.linalg.solve(matrices, normals[..., None])[..., 0]
    return unit(turned)


def unit(vectors: Array, axis: int = -1) -> Array:
    """Return the vectors along an axis, scaled to length 1. A zero vector stays zero."""
    lengths = np.linalg.norm(vectors, axis=axis, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))
