"""The search for whole faces that coincide, and for those that nearly do."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ..stacks import largest
from ..topology import FREE, entity_codes, entity_index
from ..wording import overlap_name, pair_name
from .body import Body, line_spreads
from .faces import Faces, Pairs, corner_orders

# A gap that is wider than this part of the faces' diameter is taken to be meant.
NEAR = 0.05
# An overlap that is deeper than this part is a fault, and no gap that a tolerance might close.
_SHALLOW = 0.01


class Matches(NamedTuple):
    """The pairs of whole faces that lie on each other or close together."""

    coinciding: Pairs  # within the tolerance
    missing: Pairs  # beyond the tolerance, but within NEAR
    layered: Pairs  # within the tolerance, but held apart by a thin patch
    clear: Pairs  # those of the last two that have a true gap, and do not just slide on each other


def match_faces(body: Body) -> Matches:
    """Pair each face with the nearest one that looks back at it, and refuse doubled faces."""
    faces, tolerance = body.faces, body.tolerance
    free = body.whole.copy()
    # Most faces have an exact partner, and only the rest need a wide search.
    found = _nearby(faces, free, faces.noise, 2)
    _refuse_doubles(faces, found)
    coinciding = _closest(found, free)

    found = _nearby(faces, free, max(NEAR, tolerance) * faces.diameters, 12)
    if not len(found):
        return Matches(coinciding, found, found, found)
    within = found.gaps <= tolerance * faces.sizes(found.faces)
    across = _across_layer(body, found)
    _refuse_doubles(faces, found.only(within & ~across))
    opposed = faces.opposed(found)
    coinciding = coinciding.plus(_closest(found.only(within & opposed & ~across), free))

    layered = found.only(within & opposed & across & free[found.faces].all(axis=1))
    layered = layered.only(faces.clearances(layered)[0] > layered.gaps / 4)
    missing = _closest(found.only(~within & opposed & ~across), free)
    apart, past = faces.clearances(missing)
    sizes = faces.sizes(missing.faces)
    clear = np.maximum(apart, past) > np.maximum(missing.gaps / 4, tolerance * sizes)
    clear &= past <= _SHALLOW * sizes
    return Matches(coinciding, missing, layered, layered.plus(missing.only(clear)))


def _nearby(faces: Faces, free: Mask, reach: Array, count: int) -> Pairs:
    """Pair free faces whose gap is within reach of both, among the `count` nearest to each."""
    numbers = np.flatnonzero(free)
    centres = faces.centres[numbers]
    tree = KDTree(centres, balanced_tree=False)
    distances, near = tree.query(centres, count + 1, distance_upper_bound=2 * reach.max())
    rows, columns = np.nonzero(distances <= reach[numbers, None])
    first, second = numbers[rows], numbers[np.asarray(near)[rows, columns]]
    keys = np.minimum(first, second) * faces.count + np.maximum(first, second)
    keys = np.sort(keys[first != second])
    keys = keys[np.diff(keys, prepend=-1) > 0]
    found = faces.paired(np.stack(np.divmod(keys, faces.count), axis=1))
    return found.only(found.gaps <= reach[found.faces].min(axis=1))


def _closest(pairs: Pairs, free: Mask) -> Pairs:
    """Take pairs of free faces, the closest first, and mark their faces as no longer free."""
    taken = np.zeros(len(pairs), bool)
    rows: Indices = np.argsort(pairs.gaps, kind="stable")
    while len(rows := rows[free[pairs.faces[rows]].all(axis=1)]):
        faces, ranks = pairs.faces[rows], np.arange(len(rows))[:, None]
        best = np.full(len(free), len(rows))
        np.minimum.at(best, faces.ravel(), ranks.repeat(2))
        mutual = (best[faces] == ranks).all(axis=1)
        taken[rows[mutual]], free[faces[mutual]] = True, False
    return pairs.only(taken)


def _refuse_doubles(faces: Faces, pairs: Pairs) -> None:
    """Refuse coinciding faces whose patches lie on the same side of them."""
    doubles = pairs.faces[~faces.opposed(pairs)]
    if len(doubles):
        pair = doubles[0]
        raise InputError(
            f"{overlap_name(*pair // faces.sides)}: {pair_name(pair, faces.dimension)} coincide, "
            "with material on the same side of both; remove the patch that is there twice"
        )


def _across_layer(body: Body, pairs: Pairs) -> Mask:
    """Tell whether joining each pair would move a point over half way through some patch.

    Such faces lie close together only because a patch between them is thin.
    """
    faces = body.faces
    result = np.zeros(len(pairs), bool)
    ends = _struts(body, 2 * pairs.gaps.max(initial=0))
    if not len(ends):
        return result
    ends = np.concatenate([ends, ends[:, ::-1]])
    struts = ends[:, 1] - ends[:, 0]
    squares = (struts**2).sum(axis=1)
    rows = np.flatnonzero(4 * pairs.gaps**2 >= squares.min())
    first, second = pairs.faces[rows].T
    order = corner_orders(faces.dimension)[pairs.turns[rows]]
    here = np.concatenate([faces.corners[first], faces.centres[first, None]], axis=1)
    there = np.concatenate([faces.corners[second[:, None], order], faces.centres[second, None]], 1)
    tree = KDTree(ends[:, 0], balanced_tree=False)
    for start, end in ((here, there), (there, here)):
        distances, near = tree.query(start, 8, distance_upper_bound=np.sqrt(squares.max()) / 2)
        near %= len(ends)  # a missing neighbour is infinitely far away
        advance = np.einsum("ijk,ijlk->ijl", end - start, struts[near])
        crossing = (4 * distances**2 <= squares[near]) & (2 * advance > squares[near])
        result[rows] |= crossing.any(axis=(1, 2))
    return result


def _struts(body: Body, longest: float) -> Array:
    """Return the ends (n, 2, d) of the struts, the lines across which a patch is thin.

    These are its edges, and the lines through its middle, that are no longer than `longest`.
    """
    dimension = body.dimension
    codes = entity_codes(dimension)
    centres = body.faces.centres.reshape(-1, dimension, 2, dimension)
    found = [np.empty((0, 2, dimension))]
    for stack in body.maps.stacks:
        for axis in range(dimension):
            lines = line_spreads(stack, axis)
            if lines.min() > 4 * longest:
                continue
            options = [(centres[stack.members, axis], largest(lines))]
            for edge in np.flatnonzero((codes[:, axis] == FREE) & ((codes == FREE).sum(1) == 1)):
                index = entity_index(codes[edge])
                line = stack.points[:, :, *index].reshape(dimension, len(lines), -1)
                length = lines[:, *index].ravel()
                length = np.where(body.collapsed[stack.members, edge, axis], np.inf, length)
                options.append((np.moveaxis(line[..., [0, -1]], 0, -1), length))
            for ends, length in options:
                chord = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
                # The ends of a line that goes round a ring are close as well.
                found.append(ends[(chord <= longest) & (length < 4 * chord)])
    return np.concatenate(found)
