"""The kinds of array that the package passes around, and tables whose columns are arrays."""

from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Indices: TypeAlias = Array
Mask: TypeAlias = Array


@dataclass(frozen=True, eq=False)
class Columns:
    """A table. Each field of a subclass is an array that has one row for each item."""

    def __len__(self) -> int:
        return len(self._columns()[0])

    def only(self, rows: Mask | Indices) -> Self:
        """Return the items in these rows."""
        return type(self)(*(column[rows] for column in self._columns()))

    def plus(self, *others: Self) -> Self:
        """Return these items followed by the others."""
        parts = zip(*(table._columns() for table in (self, *others)), strict=True)
        return type(self)(*map(np.concatenate, parts))

    def _columns(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]


def least_in_groups(groups: Indices, *keys: Array) -> Indices:
    """Return the position of the least key in each group, in the order of the groups' numbers.

    Later keys break ties, and then the first position wins.
    """
    order = np.lexsort((*keys[::-1], groups))
    return np.asarray(order[np.diff(groups[order], prepend=-1) != 0])
