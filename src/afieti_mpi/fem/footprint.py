"""What a support holds on the mesh, beside the place that it asks for.

A support constrains whole functions. Along a rim that no knot follows, it so holds more than its
place where those reach beyond the rim, and less where free ones reach inside.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..mesh.cells.adaptive import Sum
from ..mesh.cells.atlas import Points
from ..mesh.cells.lines import Join
from ..mesh.cutouts import block_extents
from ..mesh.local import LocalMesh
from ..mesh.regions import HELD_SHARE, held_functions
from ..problem.conditions import Place
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.kronecker import kron_apply
from .batch import PieceBatch
from .grid import GridBasis
from .quadrature import Quadrature, place_quadrature


@dataclass(frozen=True, eq=False)
class HeldSides:
    """Like sides, on each of which a support may pick an area, or some nodes, or both.

    On a cutout, the nodes stand for the block's functions that reach it.
    """

    batch: PieceBatch
    nodes: Indices  # (m, n₁, …, n_d): the local numbers of the sides' functions
    points: Array  # (d, m, n₁, …, n_d): their Greville points
    chosen: Mask  # like `nodes`: the functions that are constrained
    asked: Array  # (m,): the area that the place picks; 0 if that is only a line or a point
    held: Array  # (m,): the area on which the free functions have no more than a small share
    blurred: int  # the sides without an area on which only single rows of functions are chosen


@dataclass(frozen=True, eq=False)
class Footprint:
    """One support on this rank's sides."""

    rule: Quadrature
    sides: list[HeldSides]

    @cached_property
    def sums(self) -> Array:
        """The areas asked for and held, and the numbers of chosen nodes and of blurred sides."""
        found = [(s.asked.sum(), s.held.sum(), s.chosen.sum(), s.blurred) for s in self.sides]
        return np.asarray(np.reshape(found, (-1, 4)).sum(axis=0), float)


def footprint(mesh: LocalMesh, place: Place, allreduce: Sum, join: Join) -> Footprint:
    """Find what a support at this place holds. Collective, through `allreduce` and `join`."""
    rule, sides, extents = place_quadrature(mesh, place, allreduce), [], block_extents(mesh)
    picked = cache(lambda: list(rule.surface_points()))
    shared = _shared_panel_areas(rule, picked, join) if place.where and mesh.summary.cutouts else {}
    for number, group in enumerate(rule.groups):
        greville = GridBasis.at(group, [basis.greville for basis in group.bases])
        nodes, points = greville.nodes(), greville.by_axis(greville.x)
        lengths, side, first = extents[group.indices], group.side or 0, group.pieces[0]
        maps, bases = first.whole.geometry if first.cutout else group.geometry, first.whole.bases
        in_blocks = held_functions(maps, bases, side, place, mesh.tolerance, lengths.min(axis=0))
        chosen = in_blocks
        if first.cutout:
            in_blocks = in_blocks[None]
            chosen = in_blocks[:, *_reaching(group)]
        whole = rule.whole[group.charts] & chosen.reshape(len(group), -1).all(axis=1)
        asked, held = rule.areas[group.charts], rule.areas[group.charts]
        if (partly := ~whole & (asked > 0) | (number in shared)).any():
            some = group[partly]
            areas = shared[number] if number in shared else _panel_areas(some, picked)
            # A rim that misses a knot by round-off leaves a sliver, thinner than the tolerance.
            least = mesh.tolerance * lengths[partly][:, group.axes].max(axis=1) ** (areas.ndim - 2)
            counted = (least < areas.T).T
            held[partly] = _held_areas(mesh, some, nodes[partly], chosen[partly], counted)
            asked[partly] *= counted.reshape(len(some), -1).any(axis=1)
        blurred = _blurred(bases, group.axes, in_blocks[asked == 0])
        sides.append(HeldSides(group, nodes, points, chosen, asked, held, blurred))
    return Footprint(rule, sides)


def in_own_functions(group: PieceBatch, values: Array) -> Array:
    """Turn coefficients (…, m, n₁, …, n_d) of the blocks' functions on sides into the pieces'."""
    piece = group.pieces[0]
    if not piece.cutout:
        return values
    along = enumerate(piece.cutout.segments)
    maps = [segment.clamping if k in group.axes else np.ones((1, 1)) for k, segment in along]
    if (weights := piece.cutout.weights()) is None:
        return kron_apply(maps, values)
    axis, end = divmod(group.side or 0, 2)
    weights = weights.take([-end], axis)
    return np.asarray(kron_apply(maps, values * weights) / kron_apply(maps, weights))


def footprint_warnings(place: Place, sums: Array) -> list[str]:
    """Return the warnings on a support, from its `Footprint.sums` over all ranks."""
    asked, _, _, blurred = sums
    if asked or not blurred:
        return []
    return [
        f"{place.label}: it picks a line or point inside a smooth face, which is held only "
        "roughly; put a patch boundary or a C0 knot there"
    ]


def _reaching(group: PieceBatch) -> list[slice]:
    """Return the functions on a block's side that reach a cutout."""
    cutout = group.pieces[0].cutout
    assert cutout is not None
    return [s.functions if k in group.axes else slice(None) for k, s in enumerate(cutout.segments)]


def _held_areas(
    mesh: LocalMesh, group: PieceBatch, nodes: Indices, chosen: Mask, counted: Mask
) -> Array:
    """Return the area that is held on each side, within the `counted` panels between C0 knots.

    Those are where the place has an area: a function on a C0 knot at its rim holds nothing beyond.
    """
    basis, indicator = GridBasis(group, group.gauss), np.zeros((1, mesh.nodes))
    panels = [_panels(group.bases[k], basis.grid[k]) for k in group.axes]
    indicator[0, nodes] = in_own_functions(group, 1.0 * chosen)
    areas = (basis.values(indicator)[0] > 1 - HELD_SHARE) * basis.dx
    return np.asarray(
        (areas * counted[np.ix_(np.arange(len(group)), *panels)].reshape(len(group), -1)).sum(
            axis=1
        )
    )


def _panel_areas(group: PieceBatch, picked: Callable[[], list[Points]]) -> Array:
    """Return the area, (m, panels along each axis), of the points that a place has picked."""
    bases = [group.bases[k] for k in group.axes]
    areas = np.zeros((len(group), *(basis.smoothness.count(0) + 1 for basis in bases)))
    for part in picked():
        points = part.take(np.isin(part.chart, group.charts))
        index = map(_panels, bases, points.parameters.T)
        np.add.at(areas, (np.searchsorted(group.charts, points.chart), *index), points.weights)
    return areas


def _shared_panel_areas(
    rule: Quadrature, picked: Callable[[], list[Points]], join: Join
) -> dict[int, Array]:
    """Return by group the cutouts' `_panel_areas`, with the parts beyond their cuts. Collective."""
    found, labels = {}, {}
    for number, group in enumerate(rule.groups):
        piece, axes = group.pieces[0], group.axes
        if not piece.cutout:
            continue
        found[number] = areas = _panel_areas(group, picked)
        index = np.indices(areas.shape[1:]).reshape(len(axes), -1).T
        # Only the outermost panels can go on in another piece.
        outer = np.flatnonzero(((index == 0) | (index + 1 == areas.shape[1:])).any(axis=1))
        starts = [(piece.whole.bases[k], piece.cutout.box[k][0] + KNOT_TOLERANCE) for k in axes]
        index = index[outer] + [_panels(basis, np.array(t)) for basis, t in starts]
        labels[number] = outer, [(piece.whole.number, group.side, *i) for i in index.tolist()]
    own = [
        (*label, area)
        for number, (outer, names) in labels.items()
        for label, area in zip(names, found[number].flat[outer], strict=True)
        if area
    ]
    sums: Counter[tuple[float, ...]] = Counter()
    for *label, area in join(np.reshape(own, (-1, rule.mesh.dimension + 2))).tolist():
        sums[tuple(label)] += area
    for number, (outer, names) in labels.items():
        found[number].flat[outer] = [sums[label] for label in names]
    return found


def _panels(basis: Basis, parameters: Array) -> Indices:
    """Return for each parameter the number of C0 knots before it."""
    return np.searchsorted([knot for knot, smooth in basis.pairs if not smooth], parameters)


def _blurred(bases: Sequence[Basis], along: Sequence[int], chosen: Mask) -> int:
    """Count the sides on which only single rows of smooth functions are chosen.

    Such rows pin nothing down.
    """
    found, axes = np.zeros(len(chosen), bool), tuple(range(1, chosen.ndim))
    for axis in along if chosen.any() else ():
        basis, lines = bases[axis], np.moveaxis(chosen, 1 + axis, -1)
        smooth = basis.collocation(basis.greville)[0].diagonal() < 1 - 1e-9
        found |= (lines & smooth).any(axes) & ~(lines[..., 1:] & lines[..., :-1]).any(axes)
    return int(found.sum())
