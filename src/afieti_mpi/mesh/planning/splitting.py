"""Cutting patches into pieces whose faces still match."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...base.arrays import Array, Indices
from ...geometry.topology import (
    FREE,
    Blocks,
    Contacts,
    Interfaces,
    Topology,
    entity_codes,
    entity_number,
)
from ...splines.basis import Basis
from ...splines.search import meeting
from ..chains import Bases, KnotChain
from ..entities import Entities, Masters
from .knots import nested

# A piece that `auto` cuts is about this many times as long as its patch is thick.
_COMPACT = 2.0


def compact_cuts(family: KnotChain, topology: Topology, bases: Bases, widths: Array) -> Array:
    """Return where to cut a family so that its pieces are about as long as they are wide."""
    edges = family.knots(bases).subdivided(4, 0).edges
    lengths = family.lengths(topology.patches, edges).mean(axis=2)
    aspects = lengths / widths[[patch for patch, _, _ in family.members], None]
    reach = np.r_[0, np.cumsum(aspects.max(axis=0))] / _COMPACT
    count = max(1, min(int(reach[-1] + 0.74), 10_000))
    return _cuts(family, bases, edges, reach * count / reach[-1], bonus=0.25)


def equal_cuts(family: KnotChain, bases: Bases, count: int) -> Array:
    """Return where to cut a family into `count` pieces, with about as many elements each."""
    edges = np.r_[0, family.common_knots(bases), 1]
    if len(edges) <= count:
        edges = np.array([0.0, 1.0])
    return _cuts(family, bases, edges, np.linspace(0, count, len(edges)), bonus=2.0 * count**2)


def _cuts(family: KnotChain, bases: Bases, edges: Array, reach: Array, bonus: float) -> Array:
    """Cut where `reach`, given at the edges, passes a whole number, or on a knot near there.

    A C0 knot costs no new dofs, so `bonus` is taken off its squared distance.
    """
    targets = np.arange(1, round(reach[-1]))
    places = family.common_knots(bases)
    every = family.knots(bases)
    enough = len(places) >= len(targets)
    if not enough:
        places = every.edges[1:-1]
    smoothness = np.interp(places, every.edges, [0, *every.smoothness, 0])
    costs = (targets[:, None] - np.interp(places, edges, reach)) ** 2
    if enough:
        costs -= bonus * (smoothness < 0.5)
    else:
        # New knots, unless an old one is so near that a sliver would be left.
        places = np.r_[places, np.interp(targets, reach, edges)]
        costs = np.c_[costs, (targets[:, None] - targets) ** 2 + 0.3**2]
    cuts = places[linear_sum_assignment(costs)[1]]
    if family.closes_reversed:
        cuts = np.sort(np.minimum(cuts, 1 - cuts))[::2]
        cuts = np.r_[cuts, 1 - cuts]
    return Basis.of(1, [(cut, 0) for cut in cuts]).edges


def cut(blocks: Blocks, bases: Bases, edges: Sequence[Sequence[Array]]) -> tuple[Blocks, Bases]:
    """Cut each block at its edges along each axis, which include 0 and 1."""
    topology, d = blocks.topology, blocks.topology.dimension
    counts = np.array([[len(along) - 1 for along in row] for row in edges])
    geometries, spaces, boxes = [], [], []
    for whole, space, row in zip(topology.patches, bases, edges, strict=True):
        choices = [
            [(span, coarse.restricted(*span), fine.restricted(*span)) for span in pairwise(along)]
            for coarse, fine, along in zip(whole.bases, space, row, strict=True)
        ]
        for choice in product(*choices):
            box, coarse_bases, fine_bases = zip(*choice, strict=True)
            geometries.append(whole.refined(coarse_bases, box))
            spaces.append(fine_bases)
            boxes.append(box)

    # The pieces of one patch are numbered as one grid, across its blocks.
    block, shares = np.repeat(np.arange(len(counts)), counts.prod(axis=1)), np.array(boxes)
    low, high = blocks.ranges[block].swapaxes(0, 1)[..., None]
    ranges = ((1 - shares) * low + shares * high).swapaxes(1, 2)
    order = np.lexsort((*ranges[:, 0].T[::-1], blocks.patch[block]))
    numbers = np.split(np.argsort(order), np.cumsum(counts.prod(axis=1))[:-1])
    grids = [some.reshape(shape) for some, shape in zip(numbers, counts, strict=True)]
    block, ends = block[order], shares[order] == [0, 1]

    # An entity of a piece lies in that of its block which is free wherever it is on a cut.
    codes = entity_codes(d)
    on_block = ends[:, np.arange(d), codes % 2] & (codes != FREE)
    holder = entity_number(np.where(on_block, codes, FREE))
    collapsed = topology.collapsed[block[:, None], holder] & (codes == FREE)
    sides = ends.reshape(-1, 2 * d)
    pieces = Topology(
        tuple(geometries[k] for k in order.tolist()),
        _interfaces(topology.interfaces, grids),
        collapsed,
        topology.handedness[block],
        covered=None if topology.covered is None else topology.covered[block] & sides,
    )
    if len(topology.contacts):
        pieces = replace(pieces, contacts=_contacts(topology.contacts, grids, pieces.boxes))
    hidden = blocks.hidden[block] & sides
    cut_bases = [spaces[k] for k in order.tolist()]
    return Blocks(pieces, blocks.patch[block], ranges[order], hidden, blocks.notes), cut_bases


def nested_in_patches(blocks: Blocks, bases: Bases) -> tuple[Bases, Masters]:
    """Return nested bases and their masters, with one tensor basis over each patch's blocks."""
    entities = Entities.of(blocks.topology)
    shared = np.flatnonzero(np.bincount(blocks.patch)[blocks.patch] > 1)
    slabs = {
        block: [(blocks.patch[block], *start) for start in enumerate(lows)]
        for block, lows in zip(shared.tolist(), blocks.ranges[shared, 0].tolist(), strict=True)
    }
    while True:
        bases, masters = nested(bases, entities)
        common: dict[object, Basis] = {}
        for block, keys in slabs.items():
            for key, basis in zip(keys, bases[block], strict=True):
                common[key] = common.get(key, basis).union(basis)
        widened = list(bases)
        for block, keys in slabs.items():
            widened[block] = tuple(map(Basis.union, bases[block], map(common.__getitem__, keys)))
        if all(widened[block] == bases[block] for block in slabs):
            return bases, masters
        bases = widened


def _contacts(old: Contacts, grids: Sequence[Indices], boxes: Array) -> Contacts:
    """Return the pairs of pieces' faces that may touch, given the bounding boxes of the pieces."""
    count, faces, reaches = 2 * grids[0].ndim, [], []
    for pair, reach in zip(old.faces.tolist(), old.reach, strict=True):
        first, second = (grids[f // count].take(-(f % 2), f % count // 2).ravel() for f in pair)
        a, b = meeting(boxes[first] + [[-reach], [reach]], boxes[second])
        faces.append(count * np.c_[first[a], second[b]] + np.mod(pair, count))
        reaches.append(np.full(len(a), reach))
    return Contacts(np.concatenate(faces), np.concatenate(reaches))


def _interfaces(old: Interfaces, grids: Sequence[Indices]) -> Interfaces:
    """Return the pieces' interfaces: the cuts inside the patches, and the parts of the old ones."""
    d = grids[0].ndim
    groups = []
    for grid, axis in product(grids, range(d)):
        rows = np.moveaxis(grid, axis, 0)
        groups.append((rows[:-1], rows[1:], (2 * axis + 1, 2 * axis), np.arange(d), [False] * d))
    for patches, sides, axes, flips in zip(
        old.patches, old.sides, old.axes, old.flips, strict=True
    ):
        turned = np.flip(grids[patches[1]].transpose(axes), tuple(np.flatnonzero(flips)))
        first, second = (
            np.take(grid, -(side % 2), axis=sides[0] // 2)
            for grid, side in zip((grids[patches[0]], turned), sides, strict=True)
        )
        groups.append((first, second, sides, axes, flips))
    firsts, seconds, *rest = zip(*groups, strict=True)
    pairs = np.c_[np.concatenate(firsts, axis=None), np.concatenate(seconds, axis=None)]
    sizes = [np.size(first) for first in firsts]
    return Interfaces(pairs, *(np.repeat(np.array(column), sizes, axis=0) for column in rest))
