"""The volume ∫Rᵢ that each function stands for, which serves every constant load in a volume.

With Rᵢ = wᵢ·Nᵢ/W, the factor |det J|/W is smooth on each knot span of the geometry, however fine
the mesh. So it is interpolated there by a polynomial, whose integrals against the B-splines are
taken one axis at a time. The map is then evaluated at far fewer points than the elements have.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.sparse import csr_array

from ..base.arrays import Array, Mask
from ..fem.batch import PieceBatch
from ..fem.grid import GridBasis
from ..fem.quadrature import Quadrature
from ..splines.banded import dense, from_rows
from ..splines.basis import Basis
from ..splines.gauss import Rule, gauss
from ..splines.kronecker import along, kron_apply
from .loads import add_source, volume_grids

_RATIONAL_ORDER = 20  # points per span, which follow a quarter of a circle to about 1e-9
_TAIL = 1e-7  # the largest share of the factor in its last two Legendre coefficients
_MOST_POINTS = 200_000  # evaluated at a time
_LEAST_GAIN = 3  # in points over element Gauss, which the spline rule beats by about as much


def nodal_volumes(rule: Quadrature, nodes: int) -> Array:
    """Return ∫Rᵢ on the pieces of a rule that has whole volumes, of shape (1, local nodes)."""
    volumes = np.zeros((1, nodes))
    rest = [left for group in rule.regular for left in _by_interpolation(volumes[0], group)]
    for group in rest:
        # A spline rule is right only as a sum over a block, whose other pieces may interpolate.
        grids = volume_grids(rule, [group], smooth=not group.pieces[0].cutout)
        add_source(volumes, grids, lambda x, _: np.ones((len(x), 1)))
    return volumes


def _by_interpolation(volumes: Array, group: PieceBatch) -> Iterator[PieceBatch]:
    """Write the volumes of the members on which it pays and is accurate, and yield the others."""
    geometry, elements = group.pieces[0].geometry, group.gauss
    is_rational = geometry.weights is not None
    # For a polynomial map, so many points give det J exactly.
    orders = [_RATIONAL_ORDER if is_rational else len(elements) * b.degree for b in geometry.bases]
    spans = [gauss(b.edges, order) for b, order in zip(geometry.bases, orders, strict=True)]
    count = prod(len(rule.points) for rule in spans)
    if count > min(_MOST_POINTS, prod(len(rule.points) for rule in elements) / _LEAST_GAIN):
        yield group
        return
    tables = GridBasis(group, elements).tables
    moments = [
        dense(csr_array(table.values) @ _integrating(basis, order, rule))
        for table, basis, order, rule in zip(tables, geometry.bases, orders, elements, strict=True)
    ]
    for some in group.runs(_MOST_POINTS // count):
        basis = GridBasis.at(some, [rule.points for rule in spans])
        factor = basis.by_axis(basis.dx / basis.denominator)
        good = _is_resolved(factor) if is_rational else np.ones(len(some), bool)
        found, weights = kron_apply(moments, factor), basis.weights(tables)
        volumes[basis.nodes(tables)[good]] = (found if weights is None else found * weights)[good]
        if not good.all():
            yield some[~good]


def _integrating(geometry: Basis, order: int, rule: Rule) -> csr_array:
    """Return the map from values at each span's Gauss points to a rule's, times its weights."""
    span = np.searchsorted(geometry.breaks, rule.points)
    low, high = geometry.edges[span], geometry.edges[span + 1]
    polynomials = legvander(2 * (rule.points - low) / (high - low) - 1, order - 1)
    entries = rule.weights[:, None] * polynomials @ _to_legendre(order)
    return csr_array(from_rows(entries, order * span, order * (len(geometry.edges) - 1)))


def _is_resolved(factor: Array) -> Mask:
    """Tell for each member whether polynomials follow its values along each axis of each span."""
    last, tails = _to_legendre(_RATIONAL_ORDER)[-2:], np.zeros(len(factor))
    for axis in range(1, factor.ndim):
        lines = np.moveaxis(factor, axis, -1).reshape(len(factor), -1, _RATIONAL_ORDER)
        tails = np.maximum(tails, np.abs(along(last, lines, -1)).max(axis=(1, 2)))
    return np.asarray(tails <= _TAIL * factor.reshape(len(factor), -1).mean(axis=1))


def _to_legendre(order: int) -> Array:
    """Return the matrix from values at the Gauss points to Legendre coefficients."""
    return np.linalg.inv(legvander(leggauss(order)[0], order - 1))
