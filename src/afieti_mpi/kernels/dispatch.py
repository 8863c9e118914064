"""The compiled functions other than the stiffness, which native/module.cpp describes."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

from ..base.arrays import Array
from . import _compiled
from ._compiled import MOST_SMALL_FUNCTIONS as MOST_SMALL_FUNCTIONS
from ._compiled import diagonalization as diagonalization
from ._compiled import differentiate as differentiate
from ._compiled import identity as identity
from ._compiled import instruction_set as instruction_set
from ._compiled import invert as invert
from ._compiled import kron_map as kron_map
from ._compiled import low_order as low_order
from ._compiled import projections as projections
from ._compiled import small_diagonalizations as small_diagonalizations

# A map overwrites its second array with the image of its first. They are flat, and do not overlap.
Map: TypeAlias = Callable[[Array, Array], None]
# An in-place map overwrites a flat array with its own image.
InPlaceMap: TypeAlias = Callable[[Array], None]


def in_turn(
    *steps: Sequence[Callable[..., None]], parts: Sequence[slice] = ()
) -> Callable[..., None]:
    """Join maps on the consecutive parts of long arrays into one block-diagonal map.

    Args:
        steps: Each step lists one map per part. Those after the first work in place on the output.
        parts: Where the parts lie. Compiled maps know their sizes, so if all are compiled they do
            not need this, and they run without returning to Python.
    """
    by_part = list(zip(*steps, strict=True))
    if by_part and all(isinstance(one, _compiled.Routine) for step in steps for one in step):
        return _compiled.in_turn(cast("list[Sequence[_compiled.Routine]]", by_part))

    def run(*arrays: Array) -> None:
        for part, (first, *others) in zip(parts, by_part, strict=True):
            first(*(array[part] for array in arrays))
            for routine in others:
                routine(arrays[-1][part])

    return run
