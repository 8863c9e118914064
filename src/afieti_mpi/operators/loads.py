"""Integrals of loads against the basis functions of this rank's pieces.

They are added to an array of shape (components, local nodes).
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.batch import EXTRA_POINTS, PieceBatch
from ..fem.grid import GridBasis
from ..fem.quadrature import Quadrature
from ..fem.tiles import tiles
from .rules import choose_rules

# A load per volume, area or length, of shape (n, c), from (n, d) points and their normals.
Intensity: TypeAlias = Callable[[Array, Array], Array]

_AGREEMENT = 1e-7  # stricter than the stiffness's, since users check a total weight


def add_load(forces: Array, rule: Quadrature, intensity: Intensity, smooth: bool = False) -> Array:
    """Add ∫ Rᵢ·f to the forces, and return its sum over the functions.

    A load in a volume that is known to be `smooth` may be integrated with fewer points.
    """
    if rule.cells.atlas.m < rule.mesh.dimension:
        return add_source(forces, rule.surface_bases(), intensity)
    bases = chain(volume_grids(rule, rule.regular, smooth), rule.scattered_bases())
    return add_source(forces, bases, intensity)


def add_source(forces: Array, bases: Iterable[CellBasis], intensity: Intensity) -> Array:
    """Add ∫ Rᵢ·f over some bases to the forces, and return ∫f."""
    total = np.zeros(len(forces))
    for basis in bases:
        source = basis.sample(intensity)
        basis.integrate(forces, source)
        total += source.reshape(len(source), -1) @ basis.dx.ravel()
    return total


def volume_grids(
    rule: Quadrature,
    groups: Iterable[PieceBatch],
    smooth: bool,
    agreement: float = _AGREEMENT,
    extra: int = EXTRA_POINTS,
) -> Iterator[GridBasis]:
    """Yield the bases on the regular elements of some volumes, tile by tile.

    `agreement` and `extra` are those of `choose_rules`.
    """
    for group in groups:
        for _, part in group.split(rule.whole[group.charts].tolist()):
            # The spline rule's points ignore the elements, at whose ends a load is apt to jump.
            may_be_sparse = smooth and rule.whole[part.charts[0]]
            rules = choose_rules(part.pieces, agreement if may_be_sparse else -1, extra)
            for members, same in part.split(map(id, rules)):
                yield from map(rule.restrict, tiles(same, rules[members[0]]))
