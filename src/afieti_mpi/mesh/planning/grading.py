"""Knots that close in geometrically on a face, an edge or a corner."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ...base.errors import InputError
from ...geometry.topology import Blocks, Topology
from ...problem.conditions import Grading, Place
from ...splines.basis import KNOT_TOLERANCE, Basis
from ...splines.nurbs import cofactors
from ..chains import Bases, KnotChain, mapped, nearest
from ..regions import nothing_picked
from .anchors import named_sides, search

# No element is made thinner than this share of its patch, since knots that close would merge.
THINNEST = 2.5 * KNOT_TOLERANCE
# A place that was found within this share of a patch from a knot lies on that knot.
_ON_KNOT = 1e-4
# Where det J changes by the square of this across an element, its parts change by this at most.
_STRETCH = 2.0


def graded(
    blocks: Blocks,
    families: Sequence[KnotChain],
    bases: Bases,
    grades: Sequence[Grading],
    smoothness: int,
    tolerance: float,
) -> Bases:
    """Return the bases with the layers of each grade, which carry through the families."""
    wanted: dict[tuple[int, int], set[tuple[float, Grading]]] = {}
    for grade in grades:
        for block, axis, at in _targets(blocks, grade.place, bases, tolerance):
            wanted.setdefault((block, axis), set()).add((at, grade))
    changes: list[tuple[KnotChain, Callable[[Basis], Basis]]] = []
    for family in families:
        targets = {
            (1.0 - at if reverse else float(at), grade)
            for block, axis, flip in family.members
            for at, grade in wanted.get((block, axis), ())
            for reverse in {flip, flip ^ family.closes_reversed}
        }
        if targets:
            layers = _layers(family.knots(bases), sorted(targets, key=lambda t: t[0]))
            added = Basis.of(1, [(knot, smoothness) for knot in layers if 0 < knot < 1])
            changes.append((family, partial(Basis.union, other=added)))
    return mapped(bases, changes)


def following_the_map(
    topology: Topology, families: Sequence[KnotChain], bases: Bases, smoothness: int
) -> Bases:
    """Cut the elements across which the map stretches far, as from a small hole to a wide rim.

    No estimate sees a feature that is much smaller than its element, so a refinement starts here.
    """
    changes: list[tuple[KnotChain, Callable[[Basis], Basis]]] = []
    for family in families:
        curved = [(k, a, f) for k, a, f in family.members if topology.patches[k].jacobian is None]
        edges = family.knots(bases).edges
        ends = edges[:-1] + np.diff(edges) * [[1e-9], [1 - 1e-9]]
        growth = np.zeros(len(edges) - 1)
        for block, axis, flip in curved:
            grid = [np.array([0.5])] * topology.dimension
            grid[axis] = np.ravel(1 - ends if flip else ends)
            volumes = np.abs(cofactors(topology.patches[block].jet(grid)[1])[0]).reshape(2, -1)
            own = np.diff(np.log(volumes.clip(1e-300)), axis=0)[0]
            own[np.abs(own) > -np.log(THINNEST)] = 0  # a collapsed side hides no feature
            growth = np.where(np.abs(own) > np.abs(growth), own, growth)
        knots = []
        for k in np.flatnonzero(np.abs(growth) > 2 * np.log(_STRETCH)).tolist():
            parts = int(np.ceil(abs(growth[k]) / np.log(_STRETCH)))
            shares = np.expm1(growth[k] * np.arange(1, parts) / parts) / np.expm1(growth[k])
            knots += (edges[k] + (edges[k + 1] - edges[k]) * shares).tolist()
        if knots:
            if family.closes_reversed:
                knots += [1 - knot for knot in knots]
            added = Basis.of(1, [(knot, smoothness) for knot in knots])
            changes.append((family, partial(Basis.union, other=added)))
    return mapped(bases, changes)


def _targets(
    blocks: Blocks, place: Place, bases: Bases, tolerance: float
) -> Iterator[tuple[int, int, float]]:
    """Yield the block, the axis and the parameter of each plane of knots that holds a place."""
    topology, named = blocks.topology, named_sides(blocks, place)
    if place.where is None:
        yield from ((block, side // 2, side % 2) for block, side in np.argwhere(named).tolist())
        return
    faces, parts = search(topology, named, place, tolerance, bases)
    if parts is None or not len(parts.boxes):
        boxes = topology.boxes[named.any(axis=1)]
        raise nothing_picked(place, np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]))
    if (planes := parts.planes()) is None:
        raise InputError(
            f'{place.label}: where = "{place.where_text}" picks a line that runs across the '
            "elements, so no knots can close in on it; put a patch boundary along it"
        )
    for chart, axis, at in planes:
        block, side = faces[chart]
        yield block, side // 2, side % 2
        if axis is not None:
            yield block, parts.atlas.charts[chart].axes[axis], at


def _layers(mesh: Basis, targets: Sequence[tuple[float, Grading]]) -> Iterator[float]:
    """Yield the knots in the elements on both sides of each target."""
    places = np.array([at for at, _ in targets], float)
    places = nearest(places[np.diff(places, prepend=-1) > _ON_KNOT], places)
    knots = nearest(mesh.edges, places)
    places = np.where(np.abs(knots - places) <= _ON_KNOT, knots, places)
    edges = np.union1d(mesh.edges, places)
    for at, (_, grade) in zip(places.tolist(), targets, strict=True):
        index = int(np.searchsorted(edges, at))
        shares = grade.ratio ** np.arange(1, grade.layers + 1)
        yield at
        for other in np.delete(edges[max(index - 1, 0) : index + 2], min(index, 1)).tolist():
            thinnest = abs(other - at) * shares[-1] * min(1, 1 / grade.ratio - 1)
            if thinnest < THINNEST:
                raise InputError(
                    f"{grade.place.label}: layers = {grade.layers} with ratio = {grade.ratio:g} "
                    f"leaves an element of {thinnest:.1g} of its patch, and the limit is "
                    f"{THINNEST:g}; give fewer layers"
                )
            # Layers from both ends of an element stop at its middle.
            yield from at + (other - at) * shares[shares <= (0.5 if other in places else 1)]
