"""The load of a thermal strain: ∫ ∇v : C : α·(T − T₀) dx, with T at the quadrature points."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.batch import PieceBatch
from ..fem.quadrature import Quadrature
from ..fem.tiles import scattered_runs
from ..mesh.regions import rows
from ..physics.solid import Solid
from ..problem.fields import Field
from ..splines.nurbs import Nurbs
from .loads import volume_grids
from .rules import AGREEMENT


def add_thermal_load(
    forces: Array, rule: Quadrature, temperature: Field | Sequence[Nurbs], smooth: bool
) -> None:
    """Add the load to forces of shape (d, local nodes), on the pieces whose laws expand.

    The temperature is a field of the position, or one spline for each of `mesh.pieces`. Where it is
    `smooth` the rule is that of the stiffness, so that a free expansion leaves no stress.
    """
    for batch, bases in groupby(_bases(rule, smooth), lambda basis: basis.batch):
        law = batch.pieces[0].law
        assert isinstance(law, Solid)
        given = temperature if callable(temperature) else _splines(temperature, batch)
        for basis in bases:
            values = basis.evaluate(given) if isinstance(given, Nurbs) else given(rows(basis.x))
            points, jacobians = (rows(basis.x), None) if law.uniform else basis.frames()
            stress = law.thermal_stress(points, jacobians, values.ravel()).transpose(1, 2, 0)
            basis.integrate(forces, flux=stress.reshape(*stress.shape[:2], *basis.shape))


def _bases(rule: Quadrature, smooth: bool) -> Iterator[CellBasis]:
    yield from volume_grids(rule, _expanding(rule.regular), smooth, AGREEMENT, extra=1)
    for group, points in rule.scattered:
        for batch in _expanding([group]):
            yield from scattered_runs(batch, points)


def _expanding(groups: Iterable[PieceBatch]) -> Iterator[PieceBatch]:
    """Yield the members that expand, in batches that have one law each."""
    for group in groups:
        for _, batch in group.split(piece.law for piece in group.pieces):
            if isinstance(law := batch.pieces[0].law, Solid) and law.expansion:
                yield batch


def _splines(temperatures: Sequence[Nurbs], batch: PieceBatch) -> Nurbs:
    return Nurbs.batch([temperatures[k] for k in batch.indices.tolist()])
