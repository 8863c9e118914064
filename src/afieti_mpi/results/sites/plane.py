"""A quadrature rule on the surface in which a plane cuts the body.

The cut elements are divided until the plane is nearly flat in each cell's parameters. It is then
the graph of a function over two of the cell's axes. The integral is taken along each in turn,
and is split wherever the plane leaves the cell, so that its integrand is smooth in between.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy.linalg import null_space

from ...base.arrays import Array, Indices, Mask
from ...mesh.cells.adaptive import common_atlas
from ...mesh.cells.atlas import Atlas, Cells, Chart, Points
from ...mesh.cells.cutting import bracketed_roots, nested_rule
from ...mesh.piece import Piece
from ...parallel.comm import total
from ...splines.gauss import gauss
from ...splines.nurbs import Nurbs

_FLAT = 0.3  # the slopes of a flat cell vary by less than this share of the steepest
_TOLERANCE = 1e-6  # a cell is divided if its area is in doubt by this share of the whole
# Where the plane touches a face, or a singular line, cells never settle. These limits leave an
# error there of about a thousandth of an element's area.
_DEEPEST, _MOST_DOUBTFUL = 7, 4000
_LEAST_ORDER = 3  # Gauss points per stretch, in the lower of the two rules that are compared
_STEP = 1e-5  # of a central difference in a cell, whose error is then about 1e-10


def plane_rule(
    comm: MPI.Intracomm, pieces: Sequence[Piece], at: Array, normal: Array, degree: int
) -> Points:
    """Return the rule on the cut through our pieces, which are its charts. It is collective.

    `degree` is the highest of all ranks' pieces. The positions are relative to `at`.
    """
    d, frame = len(at), np.vstack([normal, null_space(normal[None]).T])
    near = [k for k, piece in enumerate(pieces) if _straddles(piece.geometry, at, normal)]
    # In this frame the first coordinate is the height above the plane.
    charts = [Chart(_turned(pieces[k].geometry, at, frame), pieces[k].bases, None) for k in near]
    add = partial(total, comm)
    atlas = common_atlas(charts, d, d, degree, add)
    cells = _cut(atlas, atlas.spans)
    parts, settled = [], 0.0
    while (blocks := np.asarray((cells.high - cells.low).max(axis=0) > 1)).any():
        counts = np.where(cells.high - cells.low > 1, 2, 1)[:, blocks]
        halves = cells[blocks].divided(counts, on_knots=True)[0]
        cells = Cells.joined([cells[~blocks], _cut(atlas, halves)])
    for depth in range(_DEEPEST + 1):
        axes, bent = _axes(atlas, cells)
        flat = ~bent.any(axis=0)
        rules = [_rule(atlas, cells, axes, max(degree, _LEAST_ORDER) + extra) for extra in (0, 1)]
        rough, areas = (np.bincount(cell, rule.weights, len(cells)) for rule, cell in rules)
        area = add([settled + areas.sum()])[0]
        doubtful = ~flat | (np.abs(areas - rough) > _TOLERANCE * area)
        count = add([doubtful.sum()])[0]
        if depth == _DEEPEST or count > _MOST_DOUBTFUL:
            doubtful[:], count = False, 0
        rule, cell = rules[1]
        parts.append(rule.take(~doubtful[cell]))
        settled += areas[~doubtful].sum()
        if not count:
            break
        counts = np.where(bent | flat, 2, 1)  # a flat cell is halved along every axis
        cells = _cut(atlas, cells[doubtful].divided(counts[:, doubtful])[0])
    rule = Points.joined(parts)
    return rule._replace(chart=np.array(near, int)[rule.chart], positions=rule.positions @ frame)


def _straddles(shape: Nurbs, at: Array, normal: Array) -> bool:
    heights = (shape.coefficients.reshape(len(at), -1).T - at) @ normal
    return bool(heights.min() < 0 < heights.max())


def _turned(shape: Nurbs, at: Array, frame: Array) -> Nurbs:
    offsets = shape.coefficients - at.reshape(-1, *[1] * len(at))
    return Nurbs(shape.bases, np.tensordot(frame, offsets, 1), shape.weights)


def _cut(atlas: Atlas, cells: Cells) -> Cells:
    """Return the cells whose bounds reach both sides of the plane."""
    boxes = [atlas.enclose(cells[rows]).box for rows in atlas.chunks(len(cells))]
    return cells[np.concatenate([(box.low[0] < 0) & (box.high[0] > 0) for box in boxes])]


def _axes(atlas: Atlas, cells: Cells) -> tuple[Indices, Mask]:
    """Return each cell's axes (d, n), by how steeply the height rises, and which bend the cut."""
    slopes = [atlas.enclose(cells[rows]).tangents for rows in atlas.chunks(len(cells))]
    low = np.concatenate([slope.low[0] for slope in slopes], axis=1)
    high = np.concatenate([slope.high[0] for slope in slopes], axis=1)
    steepness = np.abs(low + high) / 2
    bent = high - low > _FLAT * steepness.max(axis=0)
    bent = bent.any(axis=0) & (high - low >= _FLAT * (high - low).max(axis=0))
    return np.argsort(steepness, axis=0, kind="stable"), bent


def _rule(atlas: Atlas, cells: Cells, axes: Indices, order: int) -> tuple[Points, Indices]:
    """Return a rule with `order` Gauss points along each stretch, and the cell of each point."""
    d, locate, line = atlas.d, atlas.locator(cells), gauss(np.array([0.0, 1.0]), order)

    def height(cell: Indices, nodes: Array) -> Array:
        return np.asarray(locate(cell, nodes)[:, 0])

    def meeting(cell: Indices, axis: Indices, starts: Array) -> Array:
        """Return where each line along an axis meets the plane, or else NaN."""
        along = np.eye(d)[axis]

        def on_lines(rows: Indices, t: Array) -> Array:
            return height(cell[rows], starts[rows] + t[:, None] * along[rows])

        return bracketed_roots(on_lines, height(cell, starts), height(cell, starts + along))

    cell, nodes, weights = nested_rule(axes, d - 1, lambda *at: np.nan_to_num(meeting(*at)), line)
    roots, across = meeting(cell, axes[-1, cell], nodes), np.eye(d)[axes[-1, cell]]
    on = np.isfinite(roots)
    cell, across, nodes = cell[on], across[on], (nodes + roots[:, None] * across)[on]
    rise = height(cell, nodes + _STEP * across) - height(cell, nodes - _STEP * across)
    # An area times the height that a step across gains is a volume.
    weights = weights[on] * 2 * _STEP / np.where(rise == 0, np.inf, np.abs(rise))
    return atlas.scattered_rule(cells, cell, nodes, weights), cell
