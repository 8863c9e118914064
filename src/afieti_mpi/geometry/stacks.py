"""Maps with equal bases, stacked so that one array operation serves them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..arrays import Array, Indices, Mask
from ..splines.basis import Basis
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Nurbs, polynomial_jet

# Points evaluated at once: few enough to stay in the cache.
BATCH = 30_000


@dataclass(frozen=True, eq=False)
class Stack:
    """Patches, or faces, with the same bases. The members' axis follows that of the components."""

    bases: tuple[Basis, ...]
    members: Indices  # (m,): their numbers
    points: Array  # (d, m, n₁, …)
    weights: Array | None  # (m, n₁, …)

    def __getitem__(self, rows: slice | Indices | Mask) -> "Stack":
        weights = None if self.weights is None else self.weights[rows]
        return Stack(self.bases, self.members[rows], self.points[:, rows], weights)

    @cached_property
    def origin(self) -> Array:
        """Each member's first point. Sums run over differences from it, to lose no digits."""
        return self.points[(..., *[slice(1)] * len(self.bases))]

    @cached_property
    def homogeneous(self) -> Array:
        points = np.asarray(self.points - self.origin)
        if self.weights is None:
            return points
        return np.concatenate([points * self.weights, self.weights[None]])

    def batches(self, grid: Sequence[Array]) -> Iterator["Stack"]:
        """The stack in parts that are small enough to be evaluated on the grid."""
        parts = list(batches(len(self.members), prod(map(len, grid))))
        return iter([self]) if len(parts) == 1 else (self[rows] for rows in parts)

    def values(self, grid: Sequence[Array]) -> tuple[Array, Array | None]:
        """Positions (d, m, q₁, …) and the weight function (m, q₁, …) on a tensor grid."""
        tables = [basis.table(t)[0] for basis, t in zip(self.bases, grid, strict=True)]
        values = kron_apply(tables, self.homogeneous)
        if self.weights is None:
            return values + self.origin, None
        return values[:-1] / values[-1] + self.origin, values[-1]

    def jacobians(self, grid: Sequence[Array]) -> Array:
        """∂xᵢ/∂ξⱼ on a tensor grid, of shape (d, axes, m, q₁, …)."""
        values, *slopes = polynomial_jet(self.bases, self.homogeneous, grid)
        if self.weights is not None:
            inverse = 1 / values[-1]
            points = values[:-1] * inverse
            slopes = [(slope[:-1] - points * slope[-1]) * inverse for slope in slopes]
        return np.stack(slopes, axis=1)

    def side(self, side: int) -> "Stack":
        """One side of each patch. Faces are numbered 2d·patch + side."""
        axis, end = divmod(side, 2)
        return Stack(
            self.bases[:axis] + self.bases[axis + 1 :],
            2 * len(self.bases) * self.members + side,
            self.points.take(-end, axis + 2),
            None if self.weights is None else self.weights.take(-end, axis + 1),
        )


def stacked(patches: Sequence[Nurbs]) -> list[Stack]:
    like: dict[tuple[tuple[Basis, ...], bool], list[int]] = {}
    for number, patch in enumerate(patches):
        like.setdefault((patch.bases, patch.weights is None), []).append(number)
    return [
        Stack(
            bases,
            np.array(members),
            np.array([patches[i].coefficients for i in members]).swapaxes(0, 1).copy(),
            None if polynomial else np.array([patches[i].weights for i in members]),
        )
        for (bases, polynomial), members in like.items()
    ]


def batches(count: int, points: int) -> Iterator[slice]:
    """Ranges of `count` items, each of which takes this many points."""
    step = max(1, BATCH // points)
    return (slice(start, start + step) for start in range(0, count, step))


def lengths(vectors: Array) -> Array:
    """Euclidean norms over the first axis."""
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", vectors, vectors)))
