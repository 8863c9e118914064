"""What a support holds on the mesh, beside the place that it asks for.

A support constrains whole functions. Along a rim that no knot follows, it so holds more than its
place where those reach beyond the rim, and less where free ones reach inside.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..mesh.cells.adaptive import Sum
from ..mesh.cells.atlas import Points
from ..mesh.local import LocalMesh
from ..mesh.regions import HELD_SHARE, held_functions
from ..problem.conditions import Place
from ..splines.basis import Basis
from .batch import PieceBatch
from .grid import GridBasis
from .quadrature import Quadrature, place_quadrature


@dataclass(frozen=True, eq=False)
class HeldSides:
    """Like sides, on each of which a support may pick an area, or some nodes, or both."""

    batch: PieceBatch
    nodes: Indices  # (m, n₁, …, n_d): the local numbers of the sides' functions
    points: Array  # (d, m, n₁, …, n_d): their Greville points
    chosen: Mask  # like `nodes`: the functions that are constrained
    asked: Array  # (m,): the area that the place picks; 0 if that is only a line or a point
    held: Array  # (m,): the area on which the free functions have no more than a small share


@dataclass(frozen=True, eq=False)
class Footprint:
    """One support on this rank's sides."""

    rule: Quadrature
    sides: list[HeldSides]

    @cached_property
    def sums(self) -> Array:
        """The areas asked for and held, and the numbers of chosen nodes and of blurred sides."""
        found = [
            (s.asked.sum(), s.held.sum(), s.chosen.sum(), _blurred(s.batch, s.chosen[s.asked == 0]))
            for s in self.sides
        ]
        return np.asarray(np.reshape(found, (-1, 4)).sum(axis=0), float)


def footprint(mesh: LocalMesh, place: Place, allreduce: Sum) -> Footprint:
    """Find what a support at this place holds. Collective, through `add`."""
    rule, sides, picked = place_quadrature(mesh, place, allreduce), [], None
    for group in rule.groups:
        greville = GridBasis.at(group, [basis.greville for basis in group.bases])
        nodes, points = greville.nodes(), greville.by_axis(greville.x)
        lengths, side = mesh.extents[group.indices].min(axis=0), group.side or 0
        chosen = held_functions(group.geometry, group.bases, side, place, mesh.tolerance, lengths)
        whole = rule.whole[group.charts] & chosen.reshape(len(group), -1).all(axis=1)
        asked, held = rule.areas[group.charts], rule.areas[group.charts]
        if (partly := ~whole & (asked > 0)).any():
            picked = picked or Points.joined(list(rule.surface_points()))
            has_area, held[partly] = _held_areas(
                mesh, group[partly], nodes[partly][chosen[partly]], picked
            )
            asked[partly] *= has_area
        sides.append(HeldSides(group, nodes, points, chosen, asked, held))
    return Footprint(rule, sides)


def footprint_warnings(place: Place, sums: Array) -> list[str]:
    """Return the warnings on a support, from its `Footprint.sums` over all ranks."""
    asked, _, _, blurred = sums
    if asked or not blurred:
        return []
    return [
        f"{place.label}: it picks a line or point inside a smooth face, which is held only "
        "roughly; put a patch boundary or a C0 knot there"
    ]


def _held_areas(
    mesh: LocalMesh, group: PieceBatch, chosen: Indices, picked: Points
) -> tuple[Mask, Array]:
    """Return for each side whether a place's points cover an area, and the area that is held.

    `chosen` has the constrained nodes. A function on a C0 knot at the rim holds nothing beyond it,
    so that area leaves out the panels between C0 knots in which the place has no area.
    """
    basis, m = GridBasis(group, group.gauss), len(group)
    picked = picked.take(np.isin(picked.chart, group.charts))
    panels = [_panels(group.bases[k], basis.grid[k]) for k in group.axes]
    asked = np.zeros((m, *(numbers[-1] + 1 for numbers in panels)))
    index = map(_panels, [group.bases[k] for k in group.axes], picked.parameters.T)
    np.add.at(asked, (np.searchsorted(group.charts, picked.chart), *index), picked.weights)
    # A rim that misses a knot by round-off leaves a sliver, which is thinner than the tolerance.
    lengths = mesh.extents[group.indices][:, group.axes].max(axis=1)
    counted = asked > (mesh.tolerance * lengths ** (len(panels) - 1)).reshape(m, *[1] * len(panels))
    indicator = np.zeros((1, mesh.nodes))
    indicator[0, chosen] = 1
    areas = (basis.values(indicator)[0] > 1 - HELD_SHARE) * basis.dx
    held = areas * counted[:, *np.ix_(*panels)].reshape(m, -1)
    return np.asarray(counted.reshape(m, -1).any(axis=1)), held.sum(axis=1)


def _panels(basis: Basis, parameters: Array) -> Indices:
    """Return for each parameter the number of C0 knots before it."""
    return np.searchsorted([knot for knot, smooth in basis.pairs if not smooth], parameters)


def _blurred(group: PieceBatch, chosen: Mask) -> int:
    """Count the sides on which only single rows of smooth functions are chosen.

    Such rows pin nothing down.
    """
    found, axes = np.zeros(len(chosen), bool), tuple(range(1, chosen.ndim))
    for axis in group.axes if chosen.any() else ():
        basis, lines = group.bases[axis], np.moveaxis(chosen, 1 + axis, -1)
        smooth = basis.collocation(basis.greville)[0].diagonal() < 1 - 1e-9
        found |= (lines & smooth).any(axes) & ~(lines[..., 1:] & lines[..., :-1]).any(axes)
    return int(found.sum())
