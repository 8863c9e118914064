"""The directions that rollers constrain, on smooth surfaces and at corners.

A node has two normals on each surface. The true normal, at its Greville point, decides what is
smooth and what is a corner, whatever the mesh. The nodal normal, which is taken at its control
point, is the direction that is constrained. `sliding.py` adds what the neighbouring nodes give.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..mesh.faceted.kinks import TANGENT_DEGREES
from ..mesh.faceted.rounded import unit
from .runs import dyads, lengths, sums_by, times, trace_of, turns
from .traces import Candidates

TANGENT_SINE = float(np.sin(np.radians(TANGENT_DEGREES)))


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The smooth surfaces with rollers that pass through each node, by ascending node."""

    node: Indices
    true_normal: Array  # (surfaces, d)
    nodal_normal: Array  # (surfaces, d)
    of_row: Indices  # the surface that each candidate lies on
    signs: Array  # −1 for a candidate whose normal points against its surface's, as in a cusp


@dataclass(frozen=True, eq=False)
class Subspaces:
    """What is constrained at each node, and the direction that each surface has in that."""

    projectors: Array  # (nodes, c, c), onto the constrained directions
    true_projectors: Array  # the same for the true normals, which the nodes only approximate
    normals: Array  # (surfaces, d): the direction along which a roller's value is prescribed
    gains: Array  # (surfaces, d): the node's move that adds 1 along that, and 0 along the others


def smooth_surfaces(nodes: Indices, rows: Candidates, is_covered: Mask) -> Surfaces:
    """Merge the rollers' candidates whose true normals are tangent, across faces and supports.

    `nodes` numbers the rows' nodes in ascending order. A row that `is_covered` by a later roller on
    the same face is left out of the normals, so that each face counts once.
    """
    seeds, waiting = np.zeros(len(nodes), dtype=np.int64), np.arange(len(nodes))
    while len(waiting):
        first = waiting[np.searchsorted(nodes[waiting], nodes[waiting])]
        cosines = (rows.normal[waiting] * rows.normal[first]).sum(axis=1)
        tangent = (1 - cosines**2 <= TANGENT_SINE**2) | (waiting == first)
        seeds[waiting[tangent]] = first[tangent]
        waiting = waiting[~tangent]
    signs = np.where((rows.normal * rows.normal[seeds]).sum(axis=1) < 0, -1.0, 1.0)
    first, of_row = np.unique(seeds, return_inverse=True)
    weights = (signs * ~is_covered)[:, None]
    return Surfaces(
        node=nodes[first],
        true_normal=unit(sums_by(of_row, weights * rows.normal, len(first))),
        nodal_normal=unit(sums_by(of_row, weights * rows.nodal_normal, len(first))),
        of_row=of_row,
        signs=signs,
    )


def constrained_subspaces(axes: Mask, surfaces: Surfaces) -> Subspaces:
    """Add the surfaces' normals to the Cartesian `axes`, (nodes, c), that other supports constrain.

    A surface adds nothing if its true normal is tangent to what is constrained already. Its nodal
    normal differs a little from the true one, and would lock a direction that is really free. The
    axes are constrained exactly, whatever the order of the supports.
    """
    count, c = axes.shape
    true, nodal = (axes[:, None] * np.eye(c) for _ in range(2))
    is_unresolved, is_new = np.zeros(count, dtype=bool), np.zeros(len(surfaces.node), dtype=bool)
    for rows in turns(surfaces.node):
        nodes = surfaces.node[rows]
        true_rest = surfaces.true_normal[rows] - times(true[nodes], surfaces.true_normal[rows])
        nodal_rest = surfaces.nodal_normal[rows] - times(nodal[nodes], surfaces.nodal_normal[rows])
        is_new[rows] = new = lengths(true_rest) > TANGENT_SINE
        nodes, true_rest, nodal_rest = nodes[new], true_rest[new], nodal_rest[new]
        # On a coarse mesh the nodal normals may show under half of a corner, or show it reversed.
        is_unresolved[nodes] |= (nodal_rest * true_rest).sum(axis=1) < lengths(true_rest) ** 2 / 2
        true[nodes] += dyads(unit(true_rest))
        nodal[nodes] += dyads(unit(nodal_rest))
    projectors = np.where(is_unresolved[:, None, None], true, nodal)
    projectors[trace_of(true) > c - 0.5] = np.eye(c)

    own = projectors[surfaces.node]
    normals = np.where(
        is_unresolved[surfaces.node, None], surfaces.true_normal, surfaces.nodal_normal
    )
    normals = unit(times(own, normals))
    # With the free directions, the axes and the new normals are a basis. The gains are its dual.
    added = normals * is_new[:, None]
    grams = (
        (1 + axes[:, None]) * np.eye(c) - projectors + sums_by(surfaces.node, dyads(added), count)
    )
    gains = np.linalg.solve(grams[surfaces.node], added[..., None])[..., 0]
    return Subspaces(projectors=projectors, true_projectors=true, normals=normals, gains=gains)


def neglected_angles(rows: Candidates, surfaces: Surfaces, subspaces: Subspaces) -> Array:
    """Return the angle, in radians, by which each candidate was turned to make it tangent."""
    normals = surfaces.true_normal
    outside = lengths(normals - times(subspaces.true_projectors[surfaces.node], normals))
    within = lengths(surfaces.signs[:, None] * rows.normal - normals[surfaces.of_row])
    return np.maximum(within, outside[surfaces.of_row])
