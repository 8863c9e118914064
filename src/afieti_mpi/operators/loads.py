"""Integrals of loads against the basis functions of this rank's pieces.

They are added to an array of shape (components, local nodes).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.batch import EXTRA_POINTS, PieceBatch
from ..fem.grid import GridBasis
from ..fem.pressure import pressure_bounds, pressure_on, unknowns_of
from ..fem.quadrature import Quadrature
from ..fem.tiles import tiles
from ..mesh.regions import rows
from ..physics.incompressible import Mixed
from ..physics.solid import Solid
from ..problem.fields import Field
from ..splines.nurbs import Nurbs
from .rules import AGREEMENT, choose_rules

# A load per volume, area or length, of shape (n, c), from (n, d) points and their normals.
Intensity: TypeAlias = Callable[[Array, Array], Array]

_LOAD_AGREEMENT = 1e-7  # stricter than the stiffness's, since users check a total weight


def add_load(forces: Array, rule: Quadrature, intensity: Intensity, smooth: bool = False) -> Array:
    """Add ∫ Rᵢ·f to the forces, and return its sum over the functions.

    A load in a volume that is known to be `smooth` may be integrated with fewer points.
    """
    if rule.cells.atlas.m < rule.mesh.dimension:
        return add_source(forces, rule.surface_bases(), intensity)
    bases = chain(volume_grids(rule, rule.regular, smooth), rule.fine_bases())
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
    agreement: float = _LOAD_AGREEMENT,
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


def add_thermal_load(
    forces: Array,
    swelling: Array,
    rule: Quadrature,
    temperature: Field | Sequence[Nurbs],
    smooth: bool,
) -> None:
    """Add ∫ ∇v : C : α·(T − T₀) dx to the forces, on the pieces whose laws expand.

    The temperature is a field of the position, or one spline for each of `mesh.pieces`. Where it is
    `smooth` the rule is that of the stiffness, so that a free expansion leaves no stress. On mixed
    pieces, ∫ q·tr α·(T − T₀) dx is added to the `swelling` of each pressure q.
    """
    bounds = pressure_bounds(rule.mesh.pieces) if len(swelling) else np.zeros(1, int)
    for batch, bases in groupby(_thermal_bases(rule, smooth), lambda basis: basis.batch):
        law = batch.pieces[0].law
        assert isinstance(law, Solid)
        given = temperature if callable(temperature) else _splines(temperature, batch)
        for basis in bases:
            values = basis.evaluate(given) if isinstance(given, Nurbs) else given(rows(basis.x))
            points, jacobians = (rows(basis.x), None) if law.uniform else basis.frames()
            stress = law.thermal_stress(points, jacobians, values.ravel()).transpose(1, 2, 0)
            basis.integrate(forces, flux=stress.reshape(*stress.shape[:2], *basis.shape))
            if isinstance(law, Mixed) and law.expansion:
                growth = law.expansion.strain(points, jacobians, values)[:3].sum(axis=0)
                moments = pressure_on(batch.pieces[0]).moments(basis, growth.reshape(basis.shape))
                swelling[unknowns_of(batch, bounds)] += moments


def _thermal_bases(rule: Quadrature, smooth: bool) -> Iterator[CellBasis]:
    yield from volume_grids(rule, _expanding(rule.regular), smooth, AGREEMENT, extra=1)
    yield from rule.fine_bases(_expanding)


def _expanding(groups: Iterable[PieceBatch]) -> Iterator[PieceBatch]:
    """Yield the members that expand, in batches that have one law each."""
    for group in groups:
        for _, batch in group.split(piece.law for piece in group.pieces):
            if isinstance(law := batch.pieces[0].law, Solid) and law.expansion:
                yield batch


def _splines(temperatures: Sequence[Nurbs], batch: PieceBatch) -> Nurbs:
    return Nurbs.batch([temperatures[k] for k in batch.indices.tolist()])
