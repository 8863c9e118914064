"""What each rank receives of a plan: its pieces, their spaces, and a summary of the rest."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Protocol, TypeVar

import numpy as np

from ...base.arrays import Array, Indices
from ...geometry.measures import extents
from ...geometry.stacks import equal_keys, numbered
from ...physics.incompressible import Mixed
from ...physics.law import Law
from ...problem.problem import Problem, mode_count
from ...problem.settings import Settings
from ...splines.basis import Basis
from ...splines.nurbs import Nurbs
from ...splines.segment import Segment, segment_of
from ..chains import Bases, shapes_of
from ..entities import Masters
from ..faceted.kinked import KinkedFacets
from ..faceted.rounded import Rounded
from ..forecast.pieces import seconds
from ..local import Block, LocalMesh, Share, SpaceKind, Spaces, Summary, Tiling
from ..planning.coarse import coarse_space
from ..planning.enrichment import enriched_bases
from ..planning.plan import Plan
from ..regions import rows
from ..ties import Cover, Partner, Tie, covers
from .dealing import Layout, whole_blocks

_Face = TypeVar("_Face", Tie, Partner, Cover)
_Facets = TypeVar("_Facets", Rounded, KinkedFacets)

# For the choice of a method, a mode costs about this many static solves.
_SOLVES_PER_MODE = 2
# Buckling and a mixed form take whole solves: about this many, and the second number for each mode.
_WHOLE_SOLVES = 35, 5


@dataclass(frozen=True, eq=False)
class Workload:
    """A field that is to be solved for, with what bears on the choice of its method."""

    laws: Sequence[Law]  # one per patch
    solves: int = 1  # the right-hand sides that one set-up will serve
    primal: str = ""  # what keeps `auto` from taking AF-IETI, if anything


def physics_of(problem: Problem) -> list[Workload]:
    """Return the field of the problem's analysis, and then any temperature that strains it."""
    first, *others = problem.resolved.fields
    solves, primal = max(len(problem.resolved.case_names), 1), ""
    kind, is_mixed = problem.analysis.kind, any(isinstance(law, Mixed) for law in first.laws)
    if kind == "buckling" or (kind == "modes" and is_mixed):
        solves = _WHOLE_SOLVES[0] + _WHOLE_SOLVES[1] * mode_count(problem, None)
    elif kind == "modes":
        solves = _SOLVES_PER_MODE * mode_count(problem, None)
        primal = "a preconditioned eigensolver"  # AF-IETI offers only whole solves
    return [Workload(first.laws, solves, primal), *(Workload(field.laws) for field in others)]


class Distributor(Protocol):
    """Knows which rank gets which piece of a plan, and cuts the shares out."""

    plan: Plan

    @property
    def imbalance(self) -> float:
        """The estimated work of the busiest rank, over the mean."""

    @property
    def cutouts(self) -> int:
        """The number of pieces that are less than their blocks."""

    def share(self, rank: int) -> Share:
        """Return the pieces of a rank."""

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        """Return some ranks' spaces for bases of the plan's pieces, and `Summary.rank_bounds`."""


class Partition:
    """The `Distributor` of a whole plan. Its work is that of the plan, plus a little per rank.

    With `like`, that of another plan of the same blocks, each rank gets the same pieces in the same
    order. Their cuts must be knots of this plan too.
    """

    layout: Layout
    _order: Indices

    def __init__(
        self, plan: Plan, ranks: int, layout: Layout | None = None, like: "Partition | None" = None
    ) -> None:
        self.plan, self._ranks = plan, ranks
        self.layout = layout = like.layout if like else layout or whole_blocks(plan, ranks)
        self.owners, self._is_cut, blocks = layout.owners, layout.is_cut, layout.blocks
        self._boxes = {
            k: tuple((low, high) for low, high in layout.boxes[k].tolist())
            for k in np.flatnonzero(self._is_cut).tolist()
        }
        if like:
            self._order = like._order
        else:
            kinds = plan.curved, plan.maps.stack_of, numbered(plan.bases)[1]
            self._order = np.lexsort((*(kind[blocks] for kind in kinds), self._is_cut, self.owners))
        self._places = np.argsort(self._order)
        self._firsts = np.searchsorted(self.owners[self._order], np.arange(ranks + 1))
        self._ties: dict[int, list[Tie]] = defaultdict(list)
        self._covers: dict[int, list[Cover]] = defaultdict(list)
        for tie in plan.ties:
            for piece in self._pieces_on(tie.piece, tie.side):
                self._ties[self.owners[piece]].append(tie._replace(piece=piece))
        for cover in covers(plan.topology, plan.ties):
            for piece in self._pieces_on(cover.piece, cover.side):
                self._covers[self.owners[piece]].append(cover._replace(piece=piece))

    @cached_property
    def loads(self) -> Array:
        """The estimated work of each rank."""
        plan, shapes = self.plan, shapes_of(self.bases_of(self.plan.bases))
        costs = seconds(shapes, plan.degree, plan.curved[self.layout.blocks])
        return np.bincount(self.owners, costs, self._ranks).astype(float)

    @property
    def imbalance(self) -> float:
        return float(self.loads.max() / self.loads.mean())

    @property
    def cutouts(self) -> int:
        return len(self._boxes)

    def bases_of(self, bases: Bases) -> Bases:
        """Return the bases of every piece, given those of the blocks."""
        if not self._boxes:
            return bases
        found = [bases[block] for block in self.layout.blocks.tolist()]
        for k in self._boxes:
            found[k] = tuple(segment.basis for segment in self._segments(found[k], k))
        return found

    def share(self, rank: int) -> Share:
        plan, topology, masters = self.plan, self.plan.topology, self.plan.masters
        own, known = self._pieces(rank)
        blocks, is_cut = self.layout.blocks[own], self._is_cut[own]
        whole, cut = own[~is_cut], own[is_cut].tolist()
        runs = np.split(whole, np.flatnonzero(np.diff(plan.maps.stack_of[whole])) + 1)
        holders = places_in(known, masters.patch[blocks])
        maps = [self._map(k) for k in cut]
        boxes, lengths = topology.boxes[blocks], plan.extents[blocks]
        if cut:
            nets = [rows(geometry.coefficients) for geometry in maps]
            boxes[is_cut] = [(net.min(axis=0), net.max(axis=0)) for net in nets]
            lengths[is_cut] = extents(maps)
        on_block = (self.layout.boxes[own] == [0, 1]).reshape(len(own), 2 * plan.dimension)

        def renumbered(face: _Face, among: Indices = own) -> _Face:
            return face._replace(piece=int(np.argmax(among == face.piece)))

        return Share(
            dimension=plan.dimension,
            degree=plan.degree,
            tolerance=plan.tolerance,
            maps=(
                *(plan.maps.pick(run).nurbs for run in runs if len(run)),
                *(Nurbs.batch([geometry]) for geometry in maps),
            ),
            numbers=own,
            patches=plan.patch[blocks],
            handedness=topology.handedness[blocks],
            masters=Masters(
                holders, masters.entity[blocks], masters.axes[blocks], masters.flips[blocks]
            ),
            parts=topology.parts[blocks],
            boxes=boxes,
            extents=lengths,
            outer=topology.outer[blocks] & on_block,
            ends=plan.ends[blocks] & on_block,
            exposed=plan.exposed[blocks] & on_block,
            homes=self.owners[np.searchsorted(plan.patch, plan.patch[blocks])],
            ties=tuple(
                renumbered(tie)._replace(partners=tuple(renumbered(p, known) for p in tie.partners))
                for tie in self._ties[rank]
            ),
            covers=tuple(map(renumbered, self._covers[rank])),
            rounded=self._facets(plan.rounded, own),
            grains={k: grain for k in own.tolist() if (grain := self._grain(k))},
            kinked=self._facets(plan.kinked, own),
            blocks={place: self._block(k, known) for place, k in enumerate(cut, len(whole))},
        )

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        of_pieces = self.bases_of(bases)
        bounds = np.r_[0, np.cumsum(shapes_of(of_pieces).prod(axis=1)[self._order])]
        starts, tilings = bounds[self._places], {}
        for members in equal_keys(self.layout.blocks[[*self._boxes]].tolist()):
            pieces = np.array([*self._boxes])[members]
            tilings[int(pieces[0])] = self._tiling(bases[pieces[0]], pieces, starts[pieces])
        spaces = []
        for own, known in map(self._pieces, ranks):
            ghosts = known[len(own) :].tolist()
            found = [*map(of_pieces.__getitem__, own.tolist()), *map(bases.__getitem__, ghosts)]
            shared = {k: tilings[b] for k, b in enumerate(ghosts, len(own)) if b in tilings}
            firsts = np.r_[starts[own], starts[known[len(own) :]]]
            sizes = [prod(basis.size for basis in found[k]) for k in shared]
            firsts[[*shared]] = bounds[-1] + np.cumsum([0, *sizes])[:-1]
            spaces.append(Spaces(found, firsts, tilings=shared))
        return spaces, bounds[self._firsts]

    def _pieces(self, rank: int) -> tuple[Indices, Indices]:
        """Return the numbers of a rank's pieces, and those of its whole blocks and its ghosts.

        In the latter, each cutout's place has a negative number.
        """
        own = self._order[self._firsts[rank] : self._firsts[rank + 1]]
        partners = np.array([p.piece for tie in self._ties[rank] for p in tie.partners], int)
        holders = self.plan.masters.patch[self.layout.blocks[own]]
        whole = np.where(self._is_cut[own], -1 - own, own)
        return own, np.r_[whole, np.setdiff1d(np.r_[holders.ravel(), partners], whole)]

    def _pieces_on(self, block: int, side: int) -> list[int]:
        """Return the pieces of a block that reach one of its sides."""
        if not self._is_cut[block]:
            return [block]
        reaches = self.layout.boxes[:, side // 2, side % 2] == side % 2
        return [*np.flatnonzero((self.layout.blocks == block) & reaches).tolist()]

    def _facets(
        self, by_block: Mapping[int, Mapping[int, _Facets]], pieces: Indices
    ) -> dict[int, Mapping[int, _Facets]]:
        """Return by piece and side the part of its block's facets that each piece has."""
        found: dict[int, Mapping[int, _Facets]] = {}
        for k, block in zip(pieces.tolist(), self.layout.blocks[pieces].tolist(), strict=True):
            sides = by_block.get(block, {})
            if box := self._boxes.get(k):
                parts = {
                    side: facets.within(*np.delete(box, side // 2, axis=0).T)
                    for side, facets in sides.items()
                    if box[side // 2][side % 2] == side % 2
                }
                sides = {side: part for side, part in parts.items() if part is not None}
            if sides:
                found[k] = sides
        return found

    def _segments(self, bases: Sequence[Basis], piece: int) -> list[Segment]:
        return [segment_of(b, *span) for b, span in zip(bases, self._boxes[piece], strict=True)]

    def _map(self, piece: int) -> Nurbs:
        whole = self.plan.topology.patches[int(self.layout.blocks[piece])]
        bases = [segment.basis for segment in self._segments(whole.bases, piece)]
        return whole.refined(bases, self._boxes[piece])

    def _grain(self, piece: int) -> tuple[Basis, ...]:
        grain = self.plan.grains.get(int(self.layout.blocks[piece]), ())
        if grain and piece in self._boxes:
            return tuple(segment.basis for segment in self._segments(grain, piece))
        return grain

    def _block(self, piece: int, known: Indices) -> Block:
        plan, number = self.plan, int(self.layout.blocks[piece])
        whole = plan.piece(number)
        return Block(
            number=number,
            known=int(np.argmax(known == number)),
            geometry=whole.geometry,
            box=self._boxes[piece],
            bounds=plan.topology.boxes[number],
            extents=plan.extents[number],
            outer=whole.outer,
            grain=whole.grain,
            rounded=plan.rounded.get(number, {}),
        )

    def _tiling(self, bases: Sequence[Basis], pieces: Indices, starts: Indices) -> Tiling:
        table = np.array(
            [
                [(s.functions.start, s.basis.size, s.owned.start, s.owned.stop) for s in segments]
                for segments in (self._segments(bases, k) for k in pieces.tolist())
            ]
        )
        return Tiling(table[..., 0], table[..., 1], table[..., 2:].swapaxes(1, 2), starts)


def places_in(distinct: Indices, values: Indices) -> Indices:
    """Return where each of the values stands in a list that holds them all."""
    order = np.argsort(distinct)
    return order[np.searchsorted(distinct, values, sorter=order)].astype(np.int32)


def spaces_of(
    distributor: Distributor,
    plan: Plan,
    source: str,
    coarse: str,
    kind: SpaceKind,
    ranks: Iterable[int],
) -> tuple[list[Spaces], Summary]:
    """Return the spaces of some ranks, and what all ranks know of the mesh.

    Args:
        plan: The distributor's plan, with the laws of the field.
        source: The name of the problem's file.
        coarse: The setting of that name.
        kind: The spaces of the "solution", the "coarse" or "enriched" ones, or a function's.
    """
    if callable(kind):
        bases = kind(plan)
    elif kind == "coarse":
        bases, _ = coarse_space(plan, coarse)
    elif kind == "enriched":
        bases = enriched_bases(plan)
    else:
        bases = plan.bases
    spaces, rank_bounds = distributor.spaces(bases, ranks)
    topology, d, counts, shapes = plan.topology, plan.dimension, plan.counts, shapes_of(bases)
    low = np.full((int(topology.parts.max()) + 1, d), np.inf)
    high = -low
    np.minimum.at(low, topology.parts, topology.boxes[:, 0])
    np.maximum.at(high, topology.parts, topology.boxes[:, 1])

    finer = (plan.masters.axes >= 0) & (plan.masters.along(shapes) != shapes[:, None])
    stiffness = plan.moduli * plan.extents.mean(axis=1) ** (d - 2)
    by_patch = plan.components * np.bincount(plan.patch, plan.shapes.prod(axis=1, dtype=float))
    inner = plan.components * int(counts @ (plan.shapes - 2).prod(axis=1))
    return spaces, Summary(
        patches=len(plan.body.patches) if plan.copies is None else int(counts.sum()),
        pieces=int(counts.sum()),
        dofs=plan.dofs,
        nodes=int(counts @ shapes.prod(axis=1)),
        cutouts=distributor.cutouts,
        surface_dofs=plan.dofs - inner,
        largest_patch=(int(by_patch.argmax()), int(by_patch.max())),
        rank_bounds=rank_bounds,
        conforming=not finer.any(),
        tied=bool(plan.ties),
        imbalance=distributor.imbalance,
        stiffness=float(np.exp(np.average(np.log(stiffness), weights=counts))),
        thinnest=float(plan.extents.min()),
        part_boxes=np.stack([low, high], axis=1),
        source=f"{source}: " if source else "",
        notes=plan.notes,
        warnings=plan.body.warnings,
    )


def local_mesh(plan: Plan, rank: int = 0, ranks: int = 1) -> LocalMesh:
    """Partition a plan that this rank holds, and return one share, without communicating."""
    distributor = Partition(plan, ranks)

    def spaces(kind: SpaceKind) -> tuple[Spaces, Summary]:
        (own,), summary = spaces_of(distributor, plan, "", Settings.coarse, kind, [rank])
        return own, summary

    return LocalMesh.of(distributor.share(rank), *spaces("solution"), plan.laws, spaces)
