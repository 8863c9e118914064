"""The choice of quadrature: the spline rule, or element Gauss where the geometry needs it.

The spline rule has about half as many points per direction. Like element Gauss it is exact on an
affine piece, but it is less accurate where the metric varies quickly. So the two are compared on
the metric itself, and on a graded law, in each direction and in each knot span of the geometry.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from ..base.arrays import Array, Mask
from ..fem.batch import PieceBatch
from ..fem.tiles import slabs
from ..kernels.arguments import CurvedPieces, Rules
from ..kernels.stiffness import quadrature_errors
from ..mesh.piece import Piece
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.gauss import Rule, gauss, spline_rule
from ..splines.segment import Segment

# Any piece takes the spline rule where the integrals of its metric differ by less than this.
_CLOSE = 1e-5
# A piece with this many Gauss points, whose time matters, takes it within the next two bounds.
_MANY_POINTS = 100_000
# The relative difference allowed in the integrals of the metric. It comes from a few points near
# a small Jacobian and alternates in sign, so the strain energy changes about 100 times less.
AGREEMENT = 1e-3
# The relative difference allowed in the nodal forces of a constant flux. It is the error of a patch
# test, and enters the solution undiminished, so it must stay below a fine mesh's own error.
CONSISTENCY = 2e-6

# On a piece with fewer Gauss points than this, comparing the rules on a graded law would cost more
# than the spline rule saves.
_FEW_POINTS = 2000
# The rules are compared along the lines through these parameters of the other directions.
_LINES = Rule(np.array([0.15, 0.5, 0.85]), np.ones(3))


def choose_rules(
    pieces: Sequence[Piece], agreement: float = AGREEMENT, extra: int = 1
) -> list[Rules]:
    """Return the rule of each direction, for each of some like pieces.

    A block's rules depend on it alone, and a cutout takes the points of those that lie in it. So
    the partition cannot change the answer. Pieces with equal rules get the same tuple.

    Args:
        pieces: Pieces with the same bases and the same kind of map.
        agreement: The largest relative difference from element Gauss at which a span may take
            the spline rule. If negative, no span does.
        extra: Element Gauss has degree + extra points in each of a piece's `cells`.
    """
    first = pieces[0]
    if len(pieces) > 1 and any(piece.cutout for piece in pieces):
        return [choose_rules([piece], agreement, extra)[0] for piece in pieces]
    if (cutout := first.cutout) and cutout.is_on_knots:
        (rules,) = choose_rules([replace(cutout.whole, law=first.law)], agreement, extra)
        return [tuple(map(Segment.rule, cutout.segments, rules))]
    pairs = list(zip(first.cells, first.geometry.bases, strict=True))
    # The bases of a coarse space may lack some knots of the geometry.
    fine = tuple(gauss(basis.union(shape).edges, basis.degree + extra) for basis, shape in pairs)
    few = not first.law.uniform and prod(len(rule.points) for rule in fine) < _FEW_POINTS
    if agreement < 0 or few or first.cells != first.bases:
        return [fine] * len(pieces)
    rough = tuple(
        spline_rule(basis, shape) if basis.contains(shape) else rule
        for (basis, shape), rule in zip(pairs, fine, strict=True)
    )
    batch = PieceBatch.of(pieces)
    agrees = [_agrees(batch, a, rough[a], fine[a], agreement) for a in range(len(pairs))]
    keys = [row.tobytes() for row in np.hstack(agrees)]
    examples = {key: k for k, key in enumerate(keys)}
    mixed = {
        key: tuple(map(_mixed, rough, fine, batch.geometry.bases, (spans[k] for spans in agrees)))
        for key, k in examples.items()
    }
    return [mixed[key] for key in keys]


def _mixed(rough: Rule, fine: Rule, geometry: Basis, agrees: Mask) -> Rule:
    """Return the rough rule on the spans of the geometry that agree, and the fine one elsewhere."""
    if agrees.all() or not agrees.any():
        return rough if agrees[0] else fine
    points, weights = np.hstack([rough, fine])
    is_rough = np.arange(len(points)) < len(rough.points)
    kept = np.flatnonzero(agrees[np.searchsorted(geometry.breaks, points)] == is_rough)
    kept = kept[np.argsort(points[kept])]
    return Rule(points[kept], weights[kept])


def _agrees(batch: PieceBatch, axis: int, rough: Rule, fine: Rule, agreement: float) -> Mask:
    """Return where a rule agrees with element Gauss, of shape (pieces, spans of the geometry)."""
    basis, geometry, count = batch.bases[axis], batch.geometry.bases[axis], len(batch)
    if len(rough.points) >= (len(basis.breaks) + 1) * (basis.degree + 1):  # it saves nothing
        return np.zeros((count, len(geometry.edges) - 1), dtype=bool)
    # The B-splines are cut at the geometry's knots, so that each belongs to one span.
    smoothness = np.array(basis.smoothness)
    smoothness[np.searchsorted(basis.breaks, np.array(geometry.breaks) - KNOT_TOLERANCE)] = -1
    cut = Basis(basis.degree, basis.breaks, tuple(smoothness.tolist()))
    firsts = np.searchsorted(cut.knots, geometry.edges[:-1] - KNOT_TOLERANCE)

    def lines(rule: Rule) -> CurvedPieces:
        directions = range(len(batch.bases))
        return CurvedPieces(
            bases=tuple(cut if a == axis else Basis(1) for a in directions),
            geometry_bases=batch.geometry.bases,
            rules=[tuple(rule if a == axis else _LINES for a in directions)] * count,
            homogeneous=batch.homogeneous,
            weights=None,
        )

    both = lines(rough), lines(fine)
    metric, consistency = quadrature_errors(*both, axis)
    close = metric <= min(agreement, _CLOSE)
    if prod((len(b.breaks) + 1) * (b.degree + 1) for b in batch.bases) >= _MANY_POINTS:
        close |= (metric <= agreement) & (consistency <= min(agreement, CONSISTENCY))
    if not batch.pieces[0].law.uniform:
        grading = _grading_errors(batch, *both, axis)
        close &= grading <= min(agreement, CONSISTENCY)
    return np.asarray(np.logical_and.reduceat(close, firsts, axis=1))


def _grading_errors(batch: PieceBatch, rough: CurvedPieces, fine: CurvedPieces, axis: int) -> Array:
    """Return how far two rules differ on graded laws, against the slope of each function."""
    errors = []
    for one in batch.runs(1):
        integrals, law = [], one.pieces[0].law
        for lines in (rough, fine):
            rules = lines.rules[0]
            grid = np.concatenate([law.tangent(*slab.frames()) for slab in slabs(one, [rules])])
            grid = grid.reshape(*(len(rule.points) for rule in rules), -1)
            weighted = np.moveaxis(grid, axis, 0).reshape(len(rules[axis].points), -1)
            weighted = weighted * rules[axis].weights[:, None]
            slopes = lines.bases[axis].collocation(rules[axis].points)[1].T
            integrals.append(slopes @ weighted)
        scale = abs(slopes) @ np.abs(weighted).max(axis=1)
        errors.append(np.abs(integrals[0] - integrals[1]).max(axis=1) / scale)
    return np.array(errors)
