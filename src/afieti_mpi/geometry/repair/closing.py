"""The closing of gaps, after which both sides of an interface are one function to round-off."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from ...base.arrays import Array, Indices, Mask, least_in_groups
from ...splines.basis import Basis
from ...splines.nurbs import Nurbs
from ..stacks import groups, largest
from ..topology import components, entity_codes, entity_index
from .body import Body, line_spreads
from .faces import Pairs, turns


def close_gaps(body: Body, glued: Pairs) -> Body:
    """Return the body with its gaps closed. Patches that need no change stay the same objects."""
    spreads = _spreads(body)
    if glued.exact.all() and not spreads.any():
        return body
    # Moving a control point changes every face that holds it, and these share a vertex with it.
    vertices = body.vertices(glued)
    moving = np.zeros(vertices.max() + 1, bool)
    moving[vertices[glued.faces[~glued.exact]]] = True
    moving[vertices[np.repeat(spreads > body.maps.noise, body.faces.sides)]] = True
    near = np.asarray(moving[vertices[glued.faces[:, 0]]].any(axis=1))
    closed = _closed(body, glued.only(near))
    # Changed knots and weights reach further, through the patches that have them.
    if not near.all() and not closed.faces.compared(glued.faces, glued.turns).exact.all():
        closed = _closed(body, glued)
    # An edge that was nearly collapsed may have come within the limit by following its neighbour.
    if (closed.collapsed & ~body.collapsed).any():
        return close_gaps(closed, closed.faces.compared(glued.faces, glued.turns))
    return closed


def _spreads(body: Body) -> Array:
    """Measure, for each patch, the longest line of control points on a collapsed entity."""
    codes = entity_codes(body.dimension)
    spreads = np.zeros(len(body.patches))
    for stack in body.maps.stacks:
        collapsed = body.collapsed[stack.members]
        for entity, axis in np.argwhere(collapsed.any(axis=0)):
            lines = largest(line_spreads(stack, axis)[:, *entity_index(codes[entity])])
            np.maximum.at(spreads, stack.members, np.where(collapsed[:, entity, axis], lines, 0))
    return spreads


def _closed(body: Body, glued: Pairs) -> Body:
    """Make the control points equal, and the weights proportional, across these interfaces."""
    patches = _in_common_bases(body, glued)
    nets = _Nets(patches)
    joints, ties = nets.joints(glued), nets.ties(body.collapsed)
    links = np.concatenate([joints[:2], ties], axis=1)
    labels = components(len(nets.owners), *links)

    # Each group of points goes to that of its thinnest patch, which could least afford to move.
    with np.errstate(divide="ignore"):
        ranks = np.round(np.log2(body.thickness / np.median(body.thickness)))
    leaders = least_in_groups(labels, ranks[nets.owners])[labels]
    points = np.concatenate([p.coefficients.reshape(body.dimension, -1) for p in patches], axis=1)
    moves = np.abs(points[:, leaders] - points).max(axis=0)
    noise = np.zeros(len(labels))
    noise[labels] = body.maps.noise[nets.owners] / 8
    noise[labels[ties]] = 0
    moved = moves > noise[labels]
    points = np.where(moved, points[:, leaders], points)
    factors = _weight_factors(patches, nets, joints)

    for number in np.unique(nets.owners[moved | (factors != 1)]):
        old, nodes = patches[number], slice(*nets.starts[number : number + 2])
        shape = old.coefficients.shape
        weights = None if old.weights is None else old.weights * factors[nodes].reshape(shape[1:])
        patches[number] = Nurbs(old.bases, points[:, nodes].reshape(shape).copy(), weights)
    return body.changed(patches)


def _in_common_bases(body: Body, glued: Pairs) -> list[Nurbs]:
    """Refine the patches until both sides of these interfaces have the same bases."""
    dimension, joins = body.dimension, body.interfaces(glued)
    links = joins.directions()
    labels = components(2 * dimension * len(body.patches), *links).tolist()

    common: dict[int, Basis] = {}
    for direction in np.unique(links).tolist():
        patch, axis = divmod(direction // 2, dimension)
        basis = body.patches[patch].bases[axis].turned(direction % 2 == 1)
        common[labels[direction]] = common.get(labels[direction], basis).union(basis)

    patches = list(body.patches)
    for number in np.unique(joins.patches).tolist():
        bases = list(patches[number].bases)
        for axis, own in enumerate(bases):
            start = 2 * (dimension * number + axis)
            ahead, back = labels[start : start + 2]
            if ahead in common:
                basis = common[min(ahead, back)].turned(back < ahead)
                basis = _symmetric(basis) if ahead == back else basis
                bases[axis] = own if _same(own, basis) else basis
        if tuple(bases) != patches[number].bases:
            patches[number] = patches[number].refined(bases)
    return patches


def _symmetric(basis: Basis) -> Basis:
    """Make a basis that is its own mirror image to six digits so to round-off."""
    breaks = (np.array(basis.breaks) + basis.mirrored.breaks) / 2
    return Basis(basis.degree, tuple(breaks.tolist()), basis.smoothness)


def _same(first: Basis, second: Basis) -> bool:
    """Tell whether two bases are equal to round-off."""
    if (first.degree, first.smoothness) != (second.degree, second.smoothness):
        return False
    return all(abs(s - t) <= 1e-15 for s, t in zip(first.breaks, second.breaks, strict=True))


class _Nets:
    """The control points of all patches, numbered consecutively."""

    def __init__(self, patches: Sequence[Nurbs]) -> None:
        self.shapes = np.array([patch.coefficients.shape[1:] for patch in patches])
        sizes = self.shapes.prod(axis=1)
        self.starts = np.concatenate([[0], np.cumsum(sizes)])
        self.owners = np.repeat(np.arange(len(patches)), sizes)

    def of(self, patches: Indices) -> Indices:
        """Return the numbers (m, n₁, …, n_d) of the points of patches whose nets have one shape."""
        shape = self.shapes[patches[0]]
        net = np.arange(shape.prod()).reshape(shape)
        return np.asarray(np.add.outer(self.starts[patches], net))

    def joints(self, glued: Pairs) -> Indices:
        """Return pairs of points that meet, each with the first pair of its interface: (4, n)."""
        dimension = self.shapes.shape[1]
        patches, sides = np.divmod(glued.faces.T, 2 * dimension)
        found = [np.empty((4, 0), int)]
        keys = (*sides, glued.turns, *self.shapes[patches[0]].T, *self.shapes[patches[1]].T)
        for (one, two, turn, *_), rows in groups(*keys):
            first = self.of(patches[0, rows]).take(-(one % 2), one // 2 + 1)
            second = self.of(patches[1, rows]).take(-(two % 2), two // 2 + 1)
            pairs = np.reshape([first, turns(dimension)[turn].aligned(second)], (2, len(rows), -1))
            anchors = np.broadcast_to(pairs[..., :1], pairs.shape)
            found.append(np.reshape([pairs, anchors], (4, -1)))
        return np.concatenate(found, axis=1)

    def ties(self, collapsed: Mask) -> Indices:
        """Return the pairs (2, n) of neighbouring points along collapsed entities."""
        codes = entity_codes(self.shapes.shape[1])
        patches, entities, axes = np.nonzero(collapsed)
        found = [np.empty((2, 0), int)]
        for (entity, axis, *_), rows in groups(entities, axes, *self.shapes[patches].T):
            net = self.of(patches[rows])[:, *entity_index(codes[entity])].swapaxes(0, axis + 1)
            found.append(np.reshape([net[:-1], net[1:]], (2, -1)))
        return np.concatenate(found, axis=1)


def _weight_factors(patches: Sequence[Nurbs], nets: _Nets, joints: Indices) -> Array:
    """Find the factors nearest to 1 that make the weights proportional across every interface."""
    logs, rational = np.zeros(len(nets.owners)), np.zeros(len(nets.owners), bool)
    for patch, start, end in zip(patches, nets.starts[:-1], nets.starts[1:], strict=True):
        if patch.weights is not None:
            logs[start:end] = np.log(patch.weights / patch.weights.flat[0]).ravel()
            rational[start:end] = True
    signs = np.array([1.0, -1.0, -1.0, 1.0])
    misses = signs @ logs[joints]
    if np.abs(misses).max(initial=0) <= 2e-14:
        return np.ones(len(logs))
    # Polynomial patches stay so: their columns are zero.
    rows = np.broadcast_to(np.arange(len(misses)), joints.shape)
    entries = np.where(rational[joints], signs[:, None], 0)
    matrix = coo_array((entries.ravel(), (rows.ravel(), joints.ravel())), (len(misses), len(logs)))
    change = lsqr(matrix.tocsr(), -misses, atol=1e-15, btol=1e-15, iter_lim=20_000)[0]
    return np.asarray(np.exp(np.where(np.abs(change) > 2e-15, change, 0)))
