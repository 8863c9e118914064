"""The knots that the user's mesh asks for, and those that make neighbours nest."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ...base.limits import MAX_FUNCTIONS
from ...geometry.topology import Blocks, Topology
from ...geometry.wording import patch_list
from ...problem.problem import Problem, refinement_factors
from ...problem.tables.mesh import Mesh
from ...splines.basis import Basis
from ..chains import Bases, KnotChain, shapes_of
from ..entities import Entities, Masters
from ..forecast import pieces as estimates

# A refinement from a bare geometry starts at the degree that suits its accuracy, in a mesh of at
# most so many nodes: the highest degree whose accuracy here is not below it.
_DEGREES, _MOST_STARTING_NODES = {3: 1.0, 4: 0.04, 5: 0.004}, 4000


def degree_of(problem: Problem, topology: Topology) -> int:
    """Return the degree of the mesh, or refuse one that does not suit the geometry."""
    mesh, accuracy = problem.mesh, problem.resolved.accuracy
    bases = Counter(patch.bases for patch in topology.patches)
    lowest = max(basis.degree for row in bases for basis in row)
    degree = mesh.degree or max(lowest, 2)
    if degree < lowest:
        raise InputError(f"degree {degree} is below the geometry's; use degree {lowest} or more")
    if accuracy and not (mesh.degree or mesh.subdivisions or mesh.element_size):
        for higher in (p for p, largest in _DEGREES.items() if p > degree and accuracy <= largest):
            nodes = (n * prod(b.elevated(higher).size for b in row) for row, n in bases.items())
            degree = higher if sum(nodes) <= _MOST_STARTING_NODES else degree
    if mesh.continuity is not None and mesh.continuity >= degree:
        raise InputError(f"continuity must be below the degree, {degree}, not {mesh.continuity}")
    return degree


def requested_bases(
    mesh: Mesh, blocks: Blocks, families: Sequence[KnotChain], degree: int, smoothness: int
) -> Bases:
    """Return each block's bases, with the subdivisions or the element size that are asked for."""
    topology = blocks.topology
    factors = refinement_factors(mesh, int(blocks.patch[-1]) + 1)[blocks.patch].astype(float)
    geometry = [patch.bases for patch in topology.patches]

    # For each patch and axis: the spans to cut, and the number of parts of each.
    wishes: dict[tuple[int, int], tuple[Basis, tuple[float, ...]]] = {}
    if mesh.element_size is None:
        parts = np.broadcast_to(np.array(mesh.subdivisions or 1, float), topology.dimension)
        for patch, counts in enumerate((factors[:, None] * parts).tolist()):
            for axis, basis in enumerate(geometry[patch]):
                wishes[patch, axis] = basis, (counts[axis],) * (len(basis.breaks) + 1)
    else:
        for family in families:
            spans = family.knots(geometry)
            lengths = family.lengths(topology.patches, spans.edges).max(axis=(0, 2))
            if family.closes_reversed:
                lengths = np.maximum(lengths, lengths[::-1])
            parts = np.maximum(1, np.ceil(lengths / mesh.element_size - 1e-5))
            for patch, axis, flip in family.members:
                along = factors[patch] * (parts[::-1] if flip else parts)
                wishes[patch, axis] = spans.turned(flip), tuple(along.tolist())

    elements = np.array([sum(wishes[key][1]) for key in sorted(wishes)])
    shapes = degree + (degree - smoothness) * elements.reshape(len(geometry), -1)
    check_sizes(shapes, degree, blocks.patch)

    @cache
    def refined(spans: Basis, counts: tuple[float, ...]) -> Basis:
        basis = spans.elevated(degree).subdivided(np.array(counts, dtype=int), smoothness)
        if len(basis.breaks) + 1 < sum(counts):
            raise InputError(
                "a knot span is too short for so many subdivisions: its elements would be under "
                "2e-6 of the patch; use fewer, or element_size"
            )
        return basis

    axes = range(topology.dimension)
    return [tuple(refined(*wishes[patch, a]) for a in axes) for patch in range(len(geometry))]


def check_sizes(shapes: Array, degree: int, patch: Indices) -> None:
    """Refuse a block with too many functions a direction. `patch` has the user's numbers."""
    if shapes.max() <= MAX_FUNCTIONS:
        return
    shapes = np.minimum(shapes, 1e30)
    dofs = shapes.shape[1] * shapes.prod(axis=1, dtype=float).sum()
    size = estimates.memory(shapes, degree, np.zeros(len(shapes), bool)).sum()
    raise InputError(
        f"patch {patch[shapes.max(axis=1).argmax()]} would have {shapes.max():.6g} functions in "
        f"one direction, and the limit is {MAX_FUNCTIONS} ({dofs:.3g} dofs in all, an estimated "
        f"{size / 1e9:.3g} GB of memory); use a coarser mesh or more patches"
    )


def inserted_note(before: Bases, after: Bases, patch: Indices, reason: str) -> list[str]:
    """Return the note on the patches whose bases have grown, if any have."""
    changed = np.unique(patch[(shapes_of(before) != shapes_of(after)).any(axis=1)])
    if not len(changed):
        return []
    return [f"knots were inserted in {patch_list(changed)}, {reason}"]


def nested(bases: Bases, entities: Entities) -> tuple[Bases, Masters]:
    """Insert knots until every copy of an edge or face can hold its master's functions.

    Return those bases and the masters, which are the coarsest copies.
    """
    while True:
        masters = entities.masters(shapes_of(bases))
        widened = _widened(bases, masters)
        if widened is None:
            return bases, masters
        bases = widened


def _widened(bases: Bases, masters: Masters) -> Bases | None:
    """Add to each basis what its masters have and it lacks. None if nothing is lacking."""
    numbers: dict[Basis, int] = {}
    table = np.array([[numbers.setdefault(b, len(numbers)) for b in row] for row in bases])
    distinct = list(numbers)
    shared = masters.axes >= 0
    pairs = 2 * (len(distinct) * table[:, None] + masters.along(table)) + masters.flips

    def members(pair: int) -> tuple[Basis, Basis]:
        ours, theirs = divmod(pair // 2, len(distinct))
        return distinct[ours], distinct[theirs].turned(bool(pair % 2))

    lacking = [p for p in np.unique(pairs[shared]).tolist() if not Basis.contains(*members(p))]
    if not lacking:
        return None
    result = [list(row) for row in bases]
    for patch, entity, axis in np.argwhere(shared & np.isin(pairs, lacking)):
        result[patch][axis] = result[patch][axis].union(members(pairs[patch, entity, axis])[1])
    return [tuple(row) for row in result]
