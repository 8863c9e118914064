"""The faces of all patches, numbered 2d·patch + side, and the comparison of two of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import permutations, product
from math import prod
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Columns, Indices, Mask
from ...splines.basis import KNOT_TOLERANCE, Basis
from ...splines.nurbs import Nurbs
from ...splines.search import lengths
from ..stacks import Maps, MapStack, batches, equal_keys, groups, largest


class Turn(NamedTuple):
    """A relative orientation: one of the ways to lay a second face on a first."""

    axes: tuple[int, ...]  # the second's parameter that goes with each of the first's
    flips: tuple[bool, ...]  # whether the two run opposite ways

    def aligned(self, net: Array) -> Array:
        """Reorder an array whose last axes are the second face's, to run as the first face's."""
        lead = net.ndim - len(self.axes)
        net = net.transpose(*range(lead), *(lead + axis for axis in self.axes))
        return np.flip(net, tuple(lead + axis for axis, flip in enumerate(self.flips) if flip))

    def bases(self, second: Sequence[Basis]) -> list[Basis]:
        """Reorder and mirror the second face's bases, to run as the first face's."""
        return [second[axis].turned(flip) for axis, flip in zip(*self, strict=True)]

    @property
    def sign(self) -> int:
        """Return −1 if the turn is a reflection, and else +1."""
        sign = (-1) ** self.flips.count(True)
        return int(sign if self.axes[0] == 0 else -sign)


@cache
def turns(dimension: int) -> list[Turn]:
    """List the 2 relative orientations of the sides of plane patches, or the 8 of solid ones."""
    flips = product((False, True), repeat=dimension - 1)
    return [Turn(*pair) for pair in product(permutations(range(dimension - 1)), flips)]


@cache
def corner_orders(dimension: int) -> Indices:
    """Return, for each turn, the second face's corner that meets each of the first's."""
    corners = np.arange(2 ** (dimension - 1)).reshape([2] * (dimension - 1))
    return np.array([turn.aligned(corners).ravel() for turn in turns(dimension)])


@dataclass(frozen=True, eq=False)
class Pairs(Columns):
    """Pairs of faces, each laid on the other in the way that fits best."""

    faces: Indices  # (m, 2)
    turns: Indices  # (m,): positions in `turns`
    gaps: Array  # (m,): the largest distance between points of like parameters
    skews: Array  # (m,): how much the ratio of the weight functions varies, relatively
    exact: Mask  # (m,): one function to round-off, with no knots that only nearly agree


class _Overlay(NamedTuple):
    """A batch of pairs of faces, laid on each other and compared on a grid of the first's."""

    rows: Indices
    grid: list[Array]
    offsets: Array  # x₂ − x₁
    ratios: Array | None  # W₂/W₁, unless both are polynomial
    is_clean: bool  # whether the knots that count as one are equal to round-off


class Faces(Maps):
    """All sides of all patches, as maps of one parameter fewer."""

    def __init__(self, patches: Maps, handedness: Array) -> None:
        self.sides = 2 * patches.dimension
        sides = [stack.side(side) for stack in patches.stacks for side in range(self.sides)]
        like = equal_keys((side.bases, side.weights is None) for side in sides)
        super().__init__([_joined([sides[i] for i in group]) for group in like])
        # This is +1 where the normal that a face's parameters give points out of its patch.
        self.outward = np.outer(handedness, [-1, 1, 1, -1, -1, 1][: self.sides]).ravel()

    @cached_property
    def centres(self) -> Array:
        """Return the point at the middle of each face's parameters, of shape (faces, d)."""
        return self.sampled(np.array([0.5]))[:, 0]

    @cached_property
    def corners(self) -> Array:
        """Return the corners of each face, of shape (faces, 2ᵈ⁻¹, d)."""
        return self.sampled(np.array([0.0, 1.0]))

    def sampled(self, parameters: Array) -> Array:
        """Evaluate each face on a grid with these parameters per axis: (faces, points, d)."""
        grid = [parameters] * (self.dimension - 1)
        points = self.collect(lambda stack: np.moveaxis(stack.values(grid)[0], 0, -1))
        return points.reshape(self.count, -1, self.dimension)

    def sizes(self, pairs: Indices) -> Array:
        """Return the diameter to which a gap between each pair is relative: the smaller one."""
        return np.asarray(self.diameters[pairs].min(axis=1))

    def among(self, pairs: Indices, others: Indices) -> Mask:
        """Tell whether each pair of faces (m, 2) is one of the others, in either order."""
        return np.isin(np.sort(pairs) @ [self.count, 1], np.sort(others) @ [self.count, 1])

    def normals(self, faces: Indices, tangents: Array) -> Array:
        """Turn tangents (d, d − 1, n, …) into outward unit normals (d, n, …), or 0 if singular."""
        if self.dimension == 2:
            normals = np.stack([tangents[1, 0], -tangents[0, 0]])
        else:
            normals = np.cross(tangents[:, 0], tangents[:, 1], axis=0)
        scale = self.outward[faces] / np.maximum(lengths(normals), 1e-300).T
        return np.asarray(normals * scale.T)

    def opposed(self, pairs: Pairs) -> Mask:
        """Tell whether the two patches of each pair lie on different sides of the faces."""
        signs = np.array([turn.sign for turn in turns(self.dimension)])
        return np.asarray(self.outward[pairs.faces].prod(axis=1) * signs[pairs.turns] < 0)

    def paired(self, faces: Indices) -> Pairs:
        """Find the best relative orientation of pairs of faces (m, 2), and compare them in it."""
        best = np.empty(len(faces), int)
        orders = corner_orders(self.dimension)
        for rows in batches(len(faces), 8):
            # The marks are centred, so that no offset outweighs a slender face's short side.
            first, second = self._marks[faces[rows].T]
            misses = (first[:, None] - second[:, orders]).reshape(len(first), len(orders), -1)
            best[rows] = np.einsum("ijk,ijk->ij", misses, misses).argmin(axis=1)
        return self.compared(faces, best)

    def compared(self, faces: Indices, turned: Indices) -> Pairs:
        """Measure how pairs of faces (m, 2) differ, in the given relative orientations."""
        gaps, skews = np.zeros((2, len(faces)))
        exact = np.empty(len(faces), bool)
        for rows, _, offsets, ratios, clean in self._overlaid(faces, turned):
            gaps[rows], exact[rows] = largest(lengths(offsets)), clean
            if ratios is not None:
                skews[rows] = 1 + largest(-ratios) / largest(ratios)
        exact &= (gaps <= self.noise[faces].max(axis=1)) & (skews <= 1e-13)
        return Pairs(faces, turned, gaps, skews, exact)

    def clearances(self, pairs: Pairs) -> tuple[Array, Array]:
        """Return how far each pair of faces stands apart at most, and how far they overlap."""
        apart, past = np.empty((2, len(pairs)))
        for rows, heights in self.heights(pairs):
            apart[rows], past[rows] = heights.max(axis=1), -heights.min(axis=1)
        return apart, past

    def heights(self, pairs: Pairs) -> Iterator[tuple[Indices, Array]]:
        """Yield rows of the pairs, with samples (rows, n) of the second's height over the first."""
        for rows, grid, offsets, *_ in self._overlaid(pairs.faces, pairs.turns):
            first = pairs.faces[rows, 0]
            normals = self.normals(first, self.pick(first).jacobians(grid))
            yield rows, (normals * offsets).sum(axis=0).reshape(len(rows), -1)

    def overlapping(self, pairs: Pairs) -> Mask:
        """Tell whether the misfit of each pair is an overlap, rather than a gap or a shift."""
        apart, past = self.clearances(pairs)
        return np.asarray(past > np.maximum(apart, pairs.gaps / 2))

    @cached_property
    def _marks(self) -> Array:
        """Return inner points that tell a face's orientation, even if its corners coincide."""
        points = self.sampled(np.array([0.25, 0.75]))
        return np.asarray(points - points.mean(axis=1, keepdims=True))

    def _overlaid(self, faces: Indices, turned: Indices) -> Iterator[_Overlay]:
        """Lay pairs of faces on each other, in batches."""
        for (a, b, number), group in groups(*self.stack_of[faces.T], turned):
            turn, one, two = turns(self.dimension)[number], self.stacks[a], self.stacks[b]
            rational = one.weights is not None or two.weights is not None
            bases = list(zip(one.bases, turn.bases(two.bases), strict=True))
            grid = [_decisive_points(*pair, rational) for pair in bases]
            clean = all(_knots_are_clean(*pair) for pair in bases)
            theirs = [1 - t[::-1] if f else t for t, f in zip(grid, turn.flips, strict=True)]
            theirs = [theirs[turn.axes.index(axis)] for axis in range(len(grid))]
            for some in batches(len(group), prod(map(len, grid))):
                rows = group[some]
                points, weight = self.pick(faces[rows, 0]).values(grid)
                other, ratio = self.pick(faces[rows, 1]).values(theirs)
                ratio = None if ratio is None else turn.aligned(ratio)
                if weight is not None:
                    ratio = (1 if ratio is None else ratio) / weight
                yield _Overlay(rows, grid, turn.aligned(other) - points, ratio, clean)


def _joined(stacks: Sequence[MapStack]) -> MapStack:
    """Join stacks that have the same bases into one."""
    weights = [stack.weights for stack in stacks if stack.weights is not None]
    points = np.concatenate([stack.points for stack in stacks], axis=1)
    faces = Nurbs(stacks[0].bases, points, np.concatenate(weights) if weights else None)
    return MapStack(np.concatenate([stack.members for stack in stacks]), faces)


@lru_cache(maxsize=1024)
def _decisive_points(first: Basis, second: Basis, rational: bool) -> Array:
    """Choose parameters at which functions of two bases agree only if they agree everywhere."""
    both = first.union(second)
    steps = 1 if both.degree == 1 and not rational else 2 * both.degree
    inner = both.edges[:-1, None] + np.diff(both.edges)[:, None] * np.arange(steps) / steps
    return np.append(inner, 1.0)


@lru_cache(maxsize=1024)
def _knots_are_clean(first: Basis, second: Basis) -> bool:
    """Tell whether knots that count as one are equal to round-off."""
    steps = np.diff(np.sort(first.breaks + second.breaks))
    return not ((steps > 1e-14) & (steps <= KNOT_TOLERANCE)).any()
