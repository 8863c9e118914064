"""What a support or load picks on the sides of pieces, point by point.

Arrays on a side keep all d axes, the normal one with length 1.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from math import prod
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..problem.conditions import Place
from ..problem.expressions.bounds import Bounder, enclose_boxes
from ..problem.fields import Condition
from ..splines.banded import Matrix
from ..splines.basis import Basis
from ..splines.gauss import gauss
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Nurbs
from .cells.atlas import Atlas, Chart, highest_degree
from .chains import nearest
from .local import LocalMesh
from .piece import Piece

# What a place may fail to pick.
NO_AREA, NO_NODE = "nothing (no area)", "nothing (no node of this mesh)"

# With this share, an oblique rim is held too far out as often as too far in, at degrees 1 to 3. It
# is well below the quarter that a function has at the corner of a pad.
HELD_SHARE = 0.12
_CLEAR = 3  # so many tolerances beyond its rim, a place picks nothing
_WIDEST_MARGIN = 0.05  # an edge that would need more of its parameter counts as collapsed
# A step in tolerances, in a direction that no line is apt to have.
_ASIDE = np.array([7.0, 19.0, 43.0])
_THIN_ELEMENT = 200  # a longer element, in such margins, has no Gauss point within one of its ends

_MOST_REMEMBERED = 4096  # places per mesh, so that a load that moves cannot fill the memory

_DIGITS = 1e-7  # the accuracy of a range of coordinates, as a share of the body's size
_MOST_CELLS = 2000  # that are followed, since an extreme may be reached along a whole curve
_FEW_FACES = 100  # so few are boxed more quickly than their patches are ruled out
_BOXES_AT_ONCE = 2_000_000  # divided by the number of operations, which each keep a range

_candidates: WeakKeyDictionary[LocalMesh, dict[Hashable, list[tuple[int, int]]]]
_candidates = WeakKeyDictionary()


def rows(vectors: Array) -> Array:
    """Return vectors of shape (d, …) in the shape (n, d) that users' functions take."""
    return vectors.reshape(len(vectors), prod(vectors.shape[1:])).T


def on_side(grid: Sequence[Array], side: int) -> list[Array]:
    """Return a tensor grid with its axis across the side replaced by the side's parameter."""
    return [np.array([side % 2], float) if k == side // 2 else t for k, t in enumerate(grid)]


def picked(geometry: Nurbs, grid: Sequence[Array], place: Place, tolerance: float) -> Mask:
    """Return which points of a tensor grid of parameters the place's `where` picks."""
    if place.where is None:
        batch = geometry.coefficients.shape[1 : -len(grid)]
        return np.ones([*batch, *map(len, grid)], dtype=bool)
    points = geometry.values(grid)
    return np.array(place.where(rows(points), tolerance)).reshape(points.shape[1:])


def held_functions(
    geometry: Nurbs,
    bases: Sequence[Basis],
    side: int,
    place: Place,
    tolerance: float,
    lengths: Array,
) -> Mask:
    """Return which functions of a side a support holds, on one map or on a batch of them.

    They are those whose Greville points it picks and, if its rim matters, those of whose integral
    it covers a share. `lengths` are the maps' least lengths along each axis.
    """
    margins = _margins(geometry, side, tolerance, lengths) if place.where else 0 * lengths

    def picks(grid: Iterable[Array]) -> Mask:
        if place.where is not None:
            grid = map(_off_kinks, bases, grid, margins)
        return picked(geometry, on_side(list(grid), side), place, tolerance)

    chosen = picks(basis.greville for basis in bases)
    if chosen.all() or not place.rim_matters:
        return chosen
    samples, tables = zip(*map(_shares, bases), strict=True)
    inside = picks(samples)
    if not inside.any():
        return chosen
    # A line may pass through some of the samples, but hardly through points beside them too.
    steps = _ASIDE[: len(bases)] * tolerance / lengths
    inside &= picks(np.minimum(t + step, 1) for t, step in zip(samples, steps, strict=True))
    along = [np.ones((1, 1)) if k == side // 2 else table for k, table in enumerate(tables)]
    return chosen | (kron_apply(along, 1.0 * inside) > HELD_SHARE)


def _margins(geometry: Nurbs, side: int, tolerance: float, lengths: Array) -> Array:
    """Return the parameters' steps that clear a place's tolerance, wherever on a side they start.

    A side may be far shorter than its patch's mean, as a small hole in a wide plate is.
    """
    face, margins = geometry.side(side), _CLEAR * tolerance / lengths
    axes = [axis for axis in range(len(lengths)) if axis != side // 2]
    for position, (axis, basis) in enumerate(zip(axes, face.bases, strict=True), -len(axes)):
        steps = np.linalg.norm(np.diff(face.coefficients, axis=position), axis=0)
        speeds = np.moveaxis(steps, position, -1) / np.diff(basis.greville).clip(1e-300)
        own = _CLEAR * tolerance / speeds.clip(1e-300)
        margins[axis] = own[own < _WIDEST_MARGIN].max(initial=margins[axis])
    return np.asarray(margins)


def _off_kinks(basis: Basis, points: Array, margin: float) -> Array:
    """Move away from a C0 knot or an end the points that are beside it, within a margin.

    A place that ends there reaches a tolerance further, and so could cover very thin elements.
    """
    if np.diff(basis.edges).min() > _THIN_ELEMENT * margin:
        return points
    kinks = nearest(np.array([0.0, *(t for t, smooth in basis.pairs if not smooth), 1.0]), points)
    offsets = points - kinks
    return np.where(np.abs(offsets) < margin, kinks + np.sign(offsets) * margin, points)


@lru_cache(maxsize=256)
def _shares(basis: Basis) -> tuple[Array, Matrix]:
    """Return points in each element, and for each function their shares of its sum over them.

    All elements count alike, so that a function on a C0 knot has half on either side.
    """
    points = gauss(basis.edges, basis.degree + 2).points
    weights = gauss(np.arange(len(basis.edges), dtype=float), basis.degree + 2).weights
    table = csr_array(csr_array(basis.collocation(points)[0]).T * weights)
    return points, csr_array(table / table.sum(axis=1)[:, None])


def candidate_sides(mesh: LocalMesh, place: Place) -> list[tuple[int, int]]:
    """Return the sides on which a place may pick something, as (index in `mesh.pieces`, side).

    A cutout's side counts if its block's does, since its functions reach beyond it.
    """

    def search() -> list[tuple[int, int]]:
        maps, boxes = [piece.whole.geometry for piece in mesh.pieces], mesh.boxes.copy()
        for k, block in mesh.blocks.items():
            boxes[k] = block.bounds
        return possible_sides(maps, boxes, mesh.sides(place), place.where, mesh.tolerance)

    if place.where and not place.where.bounder:  # a function may pick other points at its next call
        return search()
    known = _candidates.setdefault(mesh, {})
    if place.key not in known:
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        known[place.key] = search()
    return known[place.key]


def chart_of(piece: Piece, side: int | None) -> Chart:
    """Return a side of a piece, or its volume, as a chart for an `Atlas`."""
    return Chart(piece.geometry, piece.bases, side, piece.handedness)


def coordinate_range(mesh: LocalMesh, place: Place) -> Array:
    """Return the lowest and highest coordinates, (2, d), of the sides that a place names."""
    d = mesh.dimension
    charts = [chart_of(mesh.pieces[k], side) for k, side in np.argwhere(mesh.sides(place)).tolist()]
    return coordinate_extremes(Atlas(charts, d, d - 1, highest_degree(charts)))


def nothing_picked(place: Place, box: Array, what: str = "nothing") -> InputError:
    """Return the error for a place that picks nothing, given its `coordinate_range`."""
    if place.where is None:
        return InputError(f"{place.label}: its faces have no area")
    among = "on the outer boundary" if place.faces is None else "on its faces"
    ranges = ", ".join(
        f"{name} runs from {a:.6g} to {b:.6g}"
        for name, a, b in zip("xyz", *without_round_off(box), strict=False)
    )
    return InputError(
        f'{place.label}: where = "{place.where_text}" picks {what}; {among}, {ranges}'
    )


def without_round_off(coordinates: Array) -> Array:
    """Return coordinates for a message, with those that are zero but for round-off made zero."""
    return np.where(np.abs(coordinates) < 1e-9 * np.abs(coordinates).max(), 0.0, coordinates)


def possible_sides(
    maps: Sequence[Nurbs], boxes: Array, named: Mask, where: Condition | None, tolerance: float
) -> list[tuple[int, int]]:
    """Return the (number, side) of the named sides on which a condition may hold somewhere.

    `boxes` (maps, 2, d) bound the maps, and `named` has the shape (maps, 2d).
    """
    numbers, sides = np.nonzero(named)
    if where and where.bounder and len(numbers):
        if len(numbers) > _FEW_FACES:
            kept = _may_hold(where.bounder, boxes, tolerance)[numbers]
            numbers, sides = numbers[kept], sides[kept]
        faces = np.empty((len(numbers), *boxes.shape[1:]))
        for box, number, side in zip(faces, numbers.tolist(), sides.tolist(), strict=True):
            net = maps[number].coefficients.take(-(side % 2), 1 + side // 2).reshape(len(box.T), -1)
            box[:] = net.min(axis=1), net.max(axis=1)
        kept = _may_hold(where.bounder, faces, tolerance)
        numbers, sides = numbers[kept], sides[kept]
    return list(zip(numbers.tolist(), sides.tolist(), strict=True))


def _may_hold(condition: Bounder, boxes: Array, tolerance: float) -> Mask:
    result = np.empty(len(boxes), bool)
    step = _BOXES_AT_ONCE // (len(condition.steps) + 200)
    for start in range(0, len(boxes), step):
        low, high = boxes[start : start + step].swapaxes(0, 1)
        (truth,) = condition(enclose_boxes(low, high), tolerance, closed=True)
        result[start : start + step] = truth.range.high > 0
    return result


def coordinate_extremes(atlas: Atlas) -> Array:
    """Return the charts' lowest and highest coordinates (2, d), by branch and bound."""
    cells, reached = atlas.spans, np.full(2 * atlas.d, -np.inf)
    while len(cells):
        points = atlas.on_grid(cells, np.array([0.0, 0.5, 1.0])).reshape(-1, atlas.d)
        reached = np.maximum(reached, np.r_[-points.min(axis=0), points.max(axis=0)])
        box = atlas.enclose(cells).box
        excess = (np.r_[-box.low, box.high] - reached[:, None]).max(axis=0)
        least = _DIGITS * reached.reshape(2, -1).sum(axis=0).max() + 1e-14 * np.abs(reached).max()
        chosen = np.argsort(-excess)[: min(_MOST_CELLS, int((excess > least).sum()))]
        cells = cells[chosen].divided(np.full((atlas.m, len(chosen)), 2))[0]
    return np.asarray(reached.reshape(2, -1) * [[-1], [1]])
