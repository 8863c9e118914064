"""The patches and the faces of a box, which are made only when they are asked for."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeVar, overload

import numpy as np

from ..base.arrays import Array, Indices, Mask
from .patch import Patch, patch_from_checked
from .topology import Face, face_name

_T = TypeVar("_T")

_KNOTS = np.array([0.0, 0.0, 1.0, 1.0])
_KNOTS.flags.writeable = False
# A sample has about this many points, which stay this share of a patch away from its sides.
_SAMPLED_PATCHES, _SAMPLED_POINTS, _INSET = 256, 8000, 1e-3


class Lazy(Sequence[_T]):
    """A sequence that acts as a tuple, but stores no items."""

    def item(self, index: int) -> _T:
        """Make the item at a position from 0."""
        raise NotImplementedError

    @overload
    def __getitem__(self, index: int) -> _T: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[_T, ...]: ...
    def __getitem__(self, index: int | slice) -> _T | tuple[_T, ...]:
        chosen = range(len(self))[index]
        return self.item(chosen) if isinstance(chosen, int) else tuple(map(self.item, chosen))

    def __add__(self, other: Iterable[_T]) -> tuple[_T, ...]:
        return (*self, *other)

    def __radd__(self, other: Iterable[_T]) -> tuple[_T, ...]:
        return (*other, *self)


@dataclass(frozen=True)
class Lattice(Lazy[Patch]):
    """The box from 0 to `size` in equal patches of degree 1, numbered with x fastest."""

    size: tuple[float, ...]
    counts: tuple[int, ...]

    def __len__(self) -> int:
        return prod(self.counts)

    def __iter__(self) -> Iterator[Patch]:
        return self._patches(np.arange(len(self)))

    def item(self, index: int) -> Patch:
        return next(self._patches(np.array([index])))

    def cells(self, numbers: Indices) -> Indices:
        """Return the position (n, d) of some patches in the box."""
        return np.stack(np.unravel_index(numbers, self.counts, order="F"), axis=-1)

    def numbers(self, cells: Indices) -> Indices:
        """Return the numbers of the patches at some positions (…, d)."""
        return np.asarray(cells @ np.cumprod([1, *self.counts[:-1]]))

    def nets(self, cells: Indices) -> Array:
        """Return the control points (n, 2, …, 2, d) of the patches at some positions."""
        d = len(self.counts)
        corners = cells.reshape(-1, *[1] * d, d) + np.moveaxis(np.indices([2] * d), 0, -1)
        size = np.array(self.size)
        return np.where(corners == self.counts, size, corners * (size / self.counts))

    def _patches(self, numbers: Indices) -> Iterator[Patch]:
        nets = self.nets(self.cells(numbers))
        nets.flags.writeable = False
        return (patch_from_checked((_KNOTS,) * len(self.counts), net) for net in nets)


@dataclass(frozen=True)
class LatticeFaces(Lazy[Face]):
    """The faces of the patches on some sides of a box, side by side."""

    lattice: Lattice
    sides: tuple[int, ...]

    def __len__(self) -> int:
        return sum(len(self.lattice) // self.lattice.counts[side // 2] for side in self.sides)

    def __iter__(self) -> Iterator[Face]:
        counts = self.lattice.counts
        for side in self.sides:
            axis, end = divmod(side, 2)
            cells = np.indices([1 if k == axis else n for k, n in enumerate(counts)])
            cells[axis] = end * (counts[axis] - 1)
            yield from ((patch, side) for patch in self.lattice.numbers(cells.T).ravel().tolist())

    def item(self, index: int) -> Face:
        return tuple(self)[index]

    def among(self, patches: Indices) -> Mask:
        """Tell which sides (n, 2d) of some patches are among these faces."""
        cells, last = self.lattice.cells(patches), np.subtract(self.lattice.counts, 1)
        outer = np.stack([cells == 0, cells == last], axis=2).reshape(-1, 2 * len(last))
        return np.asarray(outer & np.isin(np.arange(2 * len(last)), self.sides))


@dataclass(frozen=True, eq=False, repr=False)
class FaceNames(Lazy[str]):
    """The same faces as a user writes them."""

    faces: LatticeFaces

    def __len__(self) -> int:
        return len(self.faces)

    def __iter__(self) -> Iterator[str]:
        return map(face_name, self.faces)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, tuple | FaceNames) and tuple(self) == tuple(other)

    def __repr__(self) -> str:
        return repr(tuple(self))

    def item(self, index: int) -> str:
        return face_name(self.faces[index])


@dataclass(frozen=True, eq=False)
class Elsewhere(Lazy[Patch]):
    """The number and the extent of patches that only the first rank has read. It has no items."""

    length: int
    box: Array  # (2, d): the lowest and highest coordinates of their control points
    samples: tuple[Indices, Array]  # their `sampled_points`

    def __len__(self) -> int:
        return self.length


def bounding_box(patches: Sequence[Patch]) -> Array:
    """Return the lowest and highest coordinates, (2, d), of some patches' control points."""
    if isinstance(patches, Elsewhere):
        return patches.box
    if isinstance(patches, Lattice):
        return np.outer([0, 1], patches.size)
    nets = [patch.control_points.reshape(-1, len(patch.knots)) for patch in patches]
    points = np.concatenate(nets)
    return np.array([points.min(axis=0), points.max(axis=0)])


def sampled_points(patches: Sequence[Patch]) -> tuple[Indices, Array]:
    """Return the numbers of up to a few hundred patches, and points (m, q, d) all over each."""
    if isinstance(patches, Elsewhere):
        return patches.samples
    numbers = np.unique(np.linspace(0, len(patches) - 1, _SAMPLED_PATCHES).astype(int))
    maps = [patches[k]._nurbs for k in numbers.tolist()]
    d = len(maps[0].bases)
    count = int((_SAMPLED_POINTS / len(maps)) ** (1 / d))
    grid = [np.linspace(_INSET, 1 - _INSET, count)] * d
    return numbers, np.array([each.values(grid).reshape(d, -1).T for each in maps])


def grids_of(count: int, dimension: int) -> Iterator[tuple[int, ...]]:
    """Yield each way to write a number as a product of so many factors."""
    if dimension == 1:
        yield (count,)
        return
    small = [k for k in range(1, int(count**0.5) + 1) if count % k == 0]
    for factor in sorted({*small, *(count // k for k in small)}):
        yield from ((factor, *rest) for rest in grids_of(count // factor, dimension - 1))
