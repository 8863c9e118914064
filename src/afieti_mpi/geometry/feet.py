"""The feet of points on a face: the parameters of its points that lie closest to them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Array
from ..splines.nurbs import Nurbs
from ..splines.search import Effort, closest, lengths

_EFFORT = Effort(60, 1e-4, 1e-14)
# A search starts from this many seeds in turn, since the nearest may lie across a seam or a pole.
_TRIES = 4
# Seeds lie about as densely along both axes, unless that takes more than this many along one.
_MOST_SEEDS = 512


class Feet(NamedTuple):
    """The closest points of a face to n given points."""

    parameters: Array  # (n, d − 1)
    distances: Array  # (n,); only an upper bound for a point that is not near the face


class Sheet:
    """One side of a patch, as a map of one parameter fewer on which points can be found."""

    def __init__(self, patch: Nurbs, side: int) -> None:
        self.map = patch.side(side)
        self.bases = self.map.bases
        # Points of the face that are closer together than this differ by round-off alone.
        self.noise = float(1e-13 * self.map.diameter + 4e-15 * np.abs(self.map.coefficients).max())

    def points(self, parameters: Array) -> Array:
        """Return the points (n, d) at parameters (n, d − 1)."""
        return self.map.at_points(parameters, derivatives=False).values.T

    def tangents(self, parameters: Array) -> Array:
        """Return the Jacobians (n, d, d − 1) at parameters (n, d − 1)."""
        return self.map.at_points(parameters).derivatives.transpose(2, 0, 1)

    def feet(self, points: Array, reach: float) -> Feet:
        """Find the feet of points (n, d), of which only those within `reach` matter."""
        if self.map.jacobian is not None:
            corner = self.map.coefficients.reshape(points.shape[1], -1)[:, 0]
            parameters = ((points - corner) @ np.linalg.pinv(self.map.jacobian).T).clip(0, 1)
            return Feet(parameters, lengths((parameters @ self.map.jacobian.T + corner - points).T))
        seeds, tree, radius = self._seeds
        distances, nearest = map(np.asarray, tree.query(points))
        feet, rows = Feet(seeds[nearest], distances), np.flatnonzero(distances <= radius + reach)
        starts = nearest[rows, None]
        for attempt in range(_TRIES):
            if not len(rows):
                break
            if attempt:
                starts = np.asarray(tree.query(points[rows], [attempt + 1])[1])
            found = self.feet_near(points[rows], seeds[starts[:, 0]])
            better = found.distances < feet.distances[rows]
            feet.parameters[rows[better]] = found.parameters[better]
            feet.distances[rows[better]] = found.distances[better]
            on_rim = (np.abs(feet.parameters[rows] - 0.5) == 0.5).any(axis=1)
            rows = rows[feet.distances[rows] > np.where(on_rim, self.noise, reach)]
        return feet

    def feet_near(self, points: Array, start: Array) -> Feet:
        """Find the feet by descending from given parameters, and so on their side of any seam."""
        found = closest(self.map, points, start, self.noise / 10, _EFFORT)
        return Feet(found.parameters, lengths(found.residuals.T))

    @cached_property
    def _seeds(self) -> tuple[Array, KDTree, float]:
        """The middles of small cells, a tree of their images, and the size of the largest cell."""
        bases = [b.subdivided(max(b.degree, 8 // len(b.edges)), 0) for b in self.bases]
        steps = self._steps([basis.edges for basis in bases])
        edges = []
        for basis, step in zip(bases, steps, strict=True):
            parts = int(max(1, min(step / min(steps), _MOST_SEEDS / len(basis.edges))))
            edges.append(basis.subdivided(parts, 0).edges)
        seeds = grid_points([(ends[1:] + ends[:-1]) / 2 for ends in edges])
        return seeds, KDTree(self.points(seeds)), sum(self._steps(edges))

    def _steps(self, grid: list[Array]) -> list[float]:
        """Return the longest chord between neighbouring points of a grid, along each axis."""
        points = self.map.values(grid)
        return [float(lengths(np.diff(points, axis=k + 1)).max()) for k in range(len(grid))]


def grid_points(grid: list[Array]) -> Array:
    """List the points (n, axes) of a tensor grid, with the last axis fastest."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, len(grid))
