"""The properties of a material: numbers that are constant, or graded from point to point."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..geometry.wording import point_name


@dataclass(frozen=True)
class Property:
    """Some numbers of a material. Properties are equal if their `data` are.

    A constant one has its numbers as `data`. A graded one has a `function` from points (n, d) to
    values (n, k), and `data` that identify this function.
    """

    data: tuple[Hashable, ...]
    function: Callable[[Array], Array] | None = field(default=None, compare=False)
    label: str = field(default="", compare=False)  # "pipe.toml: material 1", to start a message

    @property
    def uniform(self) -> bool:
        """Whether the numbers are the same at every point."""
        return self.function is None

    def at(self, points: Array | None) -> Array:
        """Return the values (n, k). Constant ones have the shape (1, k), and need no points."""
        if self.function is None:
            return np.array([self.data], dtype=float)
        assert points is not None
        return self.function(points)

    def require(self, holds: Mask, points: Array | None, fault: str) -> None:
        """Raise an InputError unless `holds` is all true. It names a point if this is graded."""
        require(holds, None if self.uniform else points, self.label, fault)


@dataclass(frozen=True)
class Density:
    """The mass per volume, as a function from points (n, d) to n values."""

    values: Property

    @property
    def uniform(self) -> bool:
        """Whether it is the same at every point."""
        return self.values.uniform

    def __call__(self, points: Array) -> Array:
        density = self.values.at(points)[:, 0]
        self.values.require(density >= 0, points, "density is negative")
        return np.broadcast_to(density, len(points))


def require(holds: Mask, points: Array | None, label: str, fault: str) -> None:
    """Raise an InputError unless `holds` is all true, and name the first point where it is not.

    The point stands in place of "{at}" in `fault`, or else at its end.
    """
    if holds.all():
        return
    at = "" if points is None else f" at {point_name(points[np.argmin(holds)])}"
    message = fault.replace("{at}", at) if "{at}" in fault else fault + at
    raise InputError(f"{label}: {message}" if label else message)
