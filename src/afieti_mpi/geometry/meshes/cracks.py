"""Places where a mesh looks joined and is not. They are reported, and never change the mesh."""

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices
from ..wording import point_name
from .cells import MeshCells

# Nodes coincide within this fraction of a cell, and edges within this angle, despite six digits.
_CLOSE = 1e-3


def crack_warning(cells: MeshCells) -> str | None:
    """Return a warning if outer faces lie on each other, at doubled or hanging nodes."""
    d, sides = cells.dimension, cells.holders[cells.outer]
    corners = cells.nodes_of(sides)[:, : 2 ** (d - 1)]
    nodes, first = np.unique(corners, return_index=True)
    sizes = cells.lengths[sides[first // corners.shape[1]] // (2 * d)].min(axis=1)
    if len(doubled := _crowded(cells.points[nodes], _CLOSE * sizes)):
        return (
            f"{len(doubled)} nodes coincide with others, as at "
            f"{point_name(cells.points[nodes[doubled[0]]])}, and the mesh is left open there; "
            'merge them, or set glue = "all", if it is not meant'
        )
    # At the corner of a face with hanging nodes, two different edges leave in one direction.
    owners, local = np.divmod(sides, 2 * d)
    on_side = [np.isin(cells.edges, nodes).all(axis=1) for nodes in cells.on_side]
    ends = np.array([cells.edges[chosen][:, [0, -1]] for chosen in on_side])
    edges = cells.nodes[owners[:, None, None], ends[local]].reshape(-1, 2)
    keys = np.unique(np.concatenate([edges, edges[:, ::-1]]) @ [len(cells.points), 1])
    start, end = np.divmod(keys, len(cells.points))
    chords = cells.points[end] - cells.points[start]
    chords /= np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-300)
    if len(hanging := _crowded(np.column_stack([start, chords]), _CLOSE)):
        return (
            "elements touch without sharing a face at "
            f"{point_name(cells.points[start[hanging[0]]])}, as beside a hanging node, and the "
            "mesh is left open there"
        )
    return None


def hinge_warning(cells: MeshCells) -> str | None:
    """Return a warning if cells share a ridge without being joined round it by faces."""
    order, counts = cells.ridges
    exposed = (cells.across < 0)[:, cells.ridge_sides].sum(axis=2, dtype=np.int8).ravel()[order]
    starts = np.cumsum(counts) - counts
    hinges = np.flatnonzero(np.add.reduceat(exposed, starts) > 2)
    if not len(hinges):
        return None
    number = cells.numbers[order[starts[hinges[0]]] // len(cells.ridge_sides)]
    ridge = "a corner" if cells.dimension == 2 else "an edge"
    return f"element {number} meets another in {ridge} alone, which joins nothing; only faces do"


def _crowded(points: Array, reach: Array | float) -> Indices:
    """Return the points that have another within their reach."""
    tree = KDTree(points, balanced_tree=False)
    distances = tree.query(points, [2], distance_upper_bound=float(np.max(reach)))[0]
    return np.flatnonzero(np.ravel(distances) <= reach)
