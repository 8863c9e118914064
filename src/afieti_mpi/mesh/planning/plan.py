"""The plan of a discretisation: a little data for each piece, which one rank makes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...base.checks import labelled
from ...base.errors import InputError
from ...base.limits import MAX_PATCHES
from ...geometry.gluing import find_topology
from ...geometry.measures import extents
from ...geometry.model import Geometry, records_of
from ...geometry.stacks import Maps, numbered, stacked
from ...geometry.topology import Blocks, Topology
from ...physics.incompressible import Mixed
from ...physics.law import Law
from ...problem.conditions import AnyLoad, Place
from ...problem.data import Datum, all_data, jumping_materials, rough_materials
from ...problem.problem import Problem
from ...splines.basis import Basis
from ..chains import Bases, KnotChain, find_families, shapes_of, snapped
from ..entities import Entities, Masters
from ..faceted.kinked import KinkedFacets, kinked_sides
from ..faceted.rounded import Rounded
from ..faceted.rounding import rounded_sides, sliding_places
from ..forecast import pieces as estimates
from ..piece import Piece
from ..ties import Tie, check_ties, find_ties, with_room
from .anchors import Anchors
from .features import Features
from .grading import following_the_map, graded
from .grain import find_grains
from .knots import check_sizes, degree_of, inserted_note, nested, requested_bases
from .splitting import compact_cuts, cut, equal_cuts, nested_in_patches


@dataclass(frozen=True, eq=False)
class Plan:
    """Pieces are numbered in the order of their patches. Unless cut, they are the patches."""

    body: Topology  # of the user's patches
    topology: Topology  # of the pieces
    bases: Bases
    masters: Masters
    patch: Indices  # (pieces,): the user's number
    ends: Mask  # (pieces, 2d): whether each side lies on that side of the patch
    exposed: Mask  # (pieces, 2d): those of these that no face covers without matching it
    blocks: Blocks  # the pieces as parts of the patches, in which places are searched
    laws: Sequence[Law]  # one per patch
    degree: int
    notes: tuple[str, ...]
    smoothness: int  # of the knots that the mesh adds
    ties: tuple[Tie, ...] = ()
    copies: Indices | None = None  # if it is a sample of a box: the pieces that each stands for
    rounded: Mapping[int, Mapping[int, Rounded]] = field(default_factory=dict)  # by piece and side
    kinked: Mapping[int, Mapping[int, KinkedFacets]] = field(default_factory=dict)  # likewise
    grains: Mapping[int, tuple[Basis, ...]] = field(default_factory=dict)  # by piece
    graded: Sequence[Datum] = ()  # the properties behind the grains

    @property
    def dimension(self) -> int:
        return self.topology.dimension

    @property
    def components(self) -> int:
        return self.laws[0].components

    @cached_property
    def shapes(self) -> Indices:
        return shapes_of(self.bases)

    @cached_property
    def counts(self) -> Indices:
        """The number of times that each piece counts in a sum over the mesh."""
        return np.ones(len(self.patch), np.int64) if self.copies is None else self.copies

    @cached_property
    def nodes(self) -> Array:
        """The nodes of the mesh that each piece stands for."""
        return np.asarray(self.counts * self.shapes.prod(axis=1, dtype=float))

    @property
    def dofs(self) -> int:
        return self.components * int(self.counts @ self.shapes.prod(axis=1))

    @cached_property
    def maps(self) -> Maps:
        """The geometry of the pieces, in stacks."""
        maps = Maps(stacked(self.topology.patches))
        for stack in maps.stacks:
            stack.nurbs.share_jacobians([self.topology.patches[k] for k in stack.members.tolist()])
        return maps

    @cached_property
    def curved(self) -> Mask:
        return np.asarray(self.maps.collect(lambda stack: ~stack.nurbs.affine_parts[0]))

    @cached_property
    def law_numbers(self) -> tuple[list[Law], Indices]:
        """The distinct laws, and the place of each piece's among them."""
        laws, numbers = numbered(list(self.laws))
        return laws, numbers[self.patch]

    @cached_property
    def moduli(self) -> Array:
        """The scale of each piece's moduli, which is taken from the last piece of its law."""
        laws, numbers = self.law_numbers
        examples = np.zeros(len(laws), np.int64)
        np.maximum.at(examples, numbers, np.arange(len(numbers)))
        return np.array([self.piece(k).modulus for k in examples.tolist()])[numbers]

    @cached_property
    def extents(self) -> Array:
        """(pieces, d): the mean length along each axis."""
        return extents(self.topology.patches)

    @cached_property
    def costs(self) -> Array:
        return estimates.seconds(self.shapes, self.degree, self.curved)

    @cached_property
    def tolerance(self) -> float:
        """The distance below which two points are the same to a `where`."""
        return _tolerance(self.body, self.extents)

    def memory(self, exact: bool = False) -> Array:
        """Return the estimated bytes of each piece, without or with exact local solvers."""
        pieces = map(self.piece, range(len(self.patch))) if exact else ()
        return estimates.shared_memory(self.shapes, self.degree, self.curved, pieces)

    def with_bases(self, bases: Bases) -> "Plan":
        """Return the plan of the same pieces in other bases, or refuse one that is too large."""
        check_sizes(shapes_of(bases), self.degree, self.patch)
        bases, masters = nested(bases, Entities.of(self.topology))
        check_ties(self.ties, shapes_of(bases), self.patch)
        return replace(self, bases=bases, masters=masters)

    def piece(self, number: int) -> Piece:
        patch = int(self.patch[number])
        return Piece(
            geometry=self.topology.patches[number],
            bases=self.bases[number],
            law=self.laws[patch],
            patch=patch,
            handedness=float(self.topology.handedness[number]),
            outer=tuple(np.flatnonzero(self.topology.outer[number]).tolist()),
            number=int(number),
            grain=self.grains.get(number, ()),
        )


def make_plan(
    problem: Problem,
    laws: Sequence[Law] | None = None,
    geometry: Geometry | None = None,
    loads: Sequence[AnyLoad] = (),
) -> Plan:
    """Choose the bases and the pieces of a problem. `laws` and `geometry` replace its own.

    Under an accuracy, the knots follow the features of its data, and those of some more `loads`.
    An InputError is raised for a mesh that is too large, or that misses a part of a support.
    """
    body = find_topology(geometry or problem.geometry)
    laws = laws or problem.resolved.fields[0].laws
    blocks = Blocks.of(body)
    families = find_families(blocks.topology)
    topology = _with_snapped_knots(blocks.topology, families)
    blocks = replace(blocks, topology=topology)
    if not body.blocks:  # the blocks are the patches themselves
        body = topology
    places, grades = anchored_places(problem), problem.resolved.grades
    data = all_data(problem, loads) if problem.resolved.accuracy else jumping_materials(problem)
    tolerance = _tolerance(body, extents(topology.patches)) if places or grades or data else 0.0
    with labelled(problem.resolved.source), labelled("mesh"):
        degree = degree_of(problem, topology)
        raised = []
        if degree == 1 and any(isinstance(law, Mixed) for law in laws):
            degree, raised = (
                2,
                ["degree 2 is used, since a nearly incompressible material needs it"],
            )
        smoothness = degree - 1 if problem.mesh.continuity is None else problem.mesh.continuity
        asked = requested_bases(problem.mesh, blocks, families, degree, smoothness)
        asked = snapped(families, asked, first=[patch.bases for patch in topology.patches])
    anchors = Anchors(blocks, places, asked, tolerance)
    anchored = anchors.with_knots(families, smoothness)
    features = Features(blocks, families, data, tolerance, bool(problem.resolved.accuracy))
    layered = kinked = features.with_jumps(anchored, smoothness)
    if grades:
        layered = graded(blocks, families, kinked, grades, smoothness, tolerance)
    if problem.resolved.accuracy:
        layered = following_the_map(topology, families, layered, smoothness)
        layered = features.resolved(layered, smoothness, problem.resolved.accuracy)
    with labelled(problem.resolved.source), labelled("mesh"):
        whole, masters = nested_in_patches(blocks, layered)
        check_sizes(shapes_of(whole), degree, blocks.patch)
        # The pressure of a mixed form is continuous within a piece, and must jump with the stress.
        kinks = {}
        if data:
            is_mixed = np.array([isinstance(law, Mixed) for law in laws])
            kinks = features.kinks(whole, is_mixed[blocks.patch])
        edges = _cuts(topology, whole, families, problem.mesh.split, kinks)
    reason = "so that supports hold the places that they ask for"
    notes = [*blocks.notes, *raised, *inserted_note(asked, anchored, blocks.patch, reason)]
    notes += inserted_note(anchored, kinked, blocks.patch, "where a material or a load jumps")
    notes += inserted_note(layered, whole, blocks.patch, "so that neighbours nest")
    pieces, bases = blocks, whole
    if edges:
        pieces, bases = cut(blocks, whole, edges)
        counts = f"{len(body.patches)} patches into {len(pieces.patch)} pieces"
        if problem.mesh.split == 1:
            notes.append(f"jumps in a nearly incompressible material cut {counts}")
        else:
            notes.append(f"split cut {counts}")
        bases, masters = nested_in_patches(pieces, bases)
    where = pieces.patch, pieces.ends, pieces.exposed, pieces
    plan = Plan(
        body, pieces.topology, bases, masters, *where, laws, degree, tuple(notes), smoothness
    )
    if geometry is None and (sliding := sliding_places(problem)):
        plan = replace(plan, rounded=rounded_sides(body, pieces, sliding, plan.tolerance))
    if geometry is None and records_of(problem.geometry).is_mesh:
        plan = replace(plan, kinked=kinked_sides(body, pieces, plan.tolerance))
    if rough := rough_materials(problem):
        plan = replace(plan, graded=rough, grains=find_grains(pieces, rough, plan.tolerance))
    if len(pieces.topology.contacts):
        with labelled(problem.resolved.source), labelled("mesh"):
            plan = _tied(plan, pieces)

    def with_cuts(patch: int) -> Sequence[Basis]:
        if not edges:
            return whole[patch]
        cuts = [Basis.of(degree, [(knot, 0) for knot in along[1:-1]]) for along in edges[patch]]
        return list(map(Basis.union, whole[patch], cuts))

    if places:
        anchors.check_nodes(with_cuts, plan.tolerance)
    return plan


def anchored_places(problem: Problem) -> list[Place]:
    """Return the supports' places that are narrowed by a `where`, and so may need knots."""
    held = [support for field in problem.resolved.fields for support in field.essential]
    return [place for s in held for place in (s.place, *s.place.leftovers) if place.where]


def _tied(plan: Plan, pieces: Blocks) -> Plan:
    """Add the mortar ties, with the knots that their slave faces need."""
    ties = find_ties(plan.topology, plan.bases, plan.moduli)
    bases, masters = nested_in_patches(pieces, with_room(plan.bases, ties, plan.smoothness))
    check_ties(ties, shapes_of(bases), plan.patch)
    note = inserted_note(plan.bases, bases, plan.patch, "so that faces can be tied")
    return replace(plan, bases=bases, masters=masters, ties=ties, notes=(*plan.notes, *note))


def _tolerance(body: Topology, lengths: Array) -> float:
    """Return a distance that covers coordinates with six digits, and is far below any length."""
    boxes = body.boxes
    size = np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    return float(min(2e-6 * size, 1e-4 * lengths.min()) + 1e-15 * np.abs(boxes).max())


def _with_snapped_knots(body: Topology, families: Sequence[KnotChain]) -> Topology:
    given = [patch.bases for patch in body.patches]
    patches = zip(body.patches, snapped(families, given, first=given), strict=True)
    return replace(
        body, patches=tuple(p if p.bases == new else replace(p, bases=new) for p, new in patches)
    )


def _cuts(
    body: Topology,
    bases: Bases,
    families: Sequence[KnotChain],
    split: int | str,
    kinks: Mapping[int, Array],
) -> list[list[Array]]:
    """Return where to cut each patch along each axis, with 0 and 1; or nothing, if nowhere.

    `kinks` has some knots, by family, that are cut whatever the `split`.
    """
    if split == 1:
        if not kinks:
            return []
        found = [np.array([0.0, 1.0])] * len(families)
    elif isinstance(split, str):
        widths = extents(body.patches).min(axis=1)
        found = [compact_cuts(family, body, bases, widths) for family in families]
    else:
        _check_count(len(bases) * split**body.dimension)
        found = [equal_cuts(family, bases, split) for family in families]
    for number, knots in kinks.items():
        found[number] = Basis.of(1, [(t, 0) for t in (*knots, *found[number][1:-1])]).edges
    edges = [[np.empty(0)] * body.dimension for _ in bases]
    for family, along in zip(families, found, strict=True):
        for patch, axis, flip in family.members:
            edges[patch][axis] = 1 - along[::-1] if flip else along
    count = sum(int(np.prod([len(along) - 1 for along in row])) for row in edges)
    _check_count(count)
    return edges if count > len(bases) else []


def _check_count(pieces: int) -> None:
    if pieces > MAX_PATCHES:
        raise InputError(f"split would make {pieces:,} pieces, and the limit is {MAX_PATCHES:,}")
