"""What each rank receives of a plan: its pieces, their spaces, and a summary of the rest."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Protocol, TypeVar

import numpy as np

from ...base.arrays import Array, Indices
from ...geometry.stacks import equal_keys, numbered
from ...physics.incompressible import Mixed
from ...physics.law import Law
from ...problem.problem import Problem, mode_count
from ...problem.settings import Settings
from ..chains import Bases, shapes_of
from ..entities import Masters
from ..forecast.pieces import seconds
from ..local import Block, LocalMesh, Share, SpaceKind, Spaces, Summary, Tiling
from ..planning.coarse import coarse_levels
from ..planning.enrichment import enriched_bases
from ..planning.plan import Plan
from ..ties import Cover, Partner, Tie, covers
from .dealing import Layout, whole_blocks

_Face = TypeVar("_Face", Tie, Partner, Cover)
_T = TypeVar("_T")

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
    ranks: int

    @property
    def imbalance(self) -> float:
        """The estimated work of the busiest rank, over the mean."""

    @property
    def cutouts(self) -> int:
        """The number of pieces that are less than their blocks."""

    def share(self, rank: int) -> Share:
        """Return the pieces of a rank. Its cutouts are still described as their blocks."""

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        """Return some ranks' spaces for bases of the plan's pieces, and `Summary.rank_bounds`."""

    def tilings(self, bases: Bases) -> dict[int, Tiling]:
        """Return that of each shared block."""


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
        self.plan, self.ranks = plan, ranks
        self.layout = layout = like.layout if like else layout or whole_blocks(plan, ranks)
        self.owners, self._is_cut, blocks = layout.owners, layout.is_cut, layout.blocks
        self._boxes = {
            k: tuple((low, high) for low, high in layout.boxes[k].tolist())
            for k in np.flatnonzero(self._is_cut).tolist()
        }
        cut = np.flatnonzero(self._is_cut)
        self._shared = {int(cut[k[0]]): cut[k] for k in equal_keys(blocks[cut].tolist())}
        if like:
            self._order = like._order
        else:
            kinds = plan.curved, plan.maps.stack_of, numbered(plan.bases)[1]
            self._order = np.lexsort((*(kind[blocks] for kind in kinds), self._is_cut, self.owners))
        self._places = np.argsort(self._order)
        self._firsts = np.searchsorted(self.owners[self._order], np.arange(ranks + 1))
        self._knowns: dict[int, tuple[Indices, list[int], dict[int, int]]] = {}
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
        plan, shapes = self.plan, self.shapes(self.plan.bases)
        costs = seconds(shapes, plan.degree, plan.curved[self.layout.blocks])
        return np.bincount(self.owners, costs, self.ranks).astype(float)

    @property
    def imbalance(self) -> float:
        return float(self.loads.max() / self.loads.mean())

    @property
    def cutouts(self) -> int:
        return len(self._boxes)

    def share(self, rank: int) -> Share:
        plan, topology, masters = self.plan, self.plan.topology, self.plan.masters
        own, known = self._pieces(rank)
        blocks, is_cut = self.layout.blocks[own], self._is_cut[own]
        runs = np.split(blocks, np.flatnonzero(np.diff(plan.maps.stack_of[blocks])) + 1)
        holders = places_in(known, masters.patch[blocks])
        cut = dict(zip(np.flatnonzero(is_cut).tolist(), own[is_cut].tolist(), strict=True))
        numbers = dict(zip(own.tolist(), blocks.tolist(), strict=True))

        def by_piece(by_block: Mapping[int, _T]) -> dict[int, _T]:
            return {k: by_block[block] for k, block in numbers.items() if block in by_block}

        def renumbered(face: _Face, among: Indices = own) -> _Face:
            return face._replace(piece=int(np.argmax(among == face.piece)))

        return Share(
            dimension=plan.dimension,
            degree=plan.degree,
            tolerance=plan.tolerance,
            maps=tuple(plan.maps.pick(run).nurbs for run in runs if len(run)),
            numbers=own,
            patches=plan.patch[blocks],
            handedness=topology.handedness[blocks],
            masters=Masters(
                holders, masters.entity[blocks], masters.axes[blocks], masters.flips[blocks]
            ),
            parts=topology.parts[blocks],
            boxes=topology.boxes[blocks],
            extents=plan.extents[blocks],
            outer=topology.outer[blocks],
            ends=plan.ends[blocks],
            exposed=plan.exposed[blocks],
            homes=self.owners[np.searchsorted(plan.patch, plan.patch[blocks])],
            ties=tuple(
                renumbered(tie)._replace(partners=tuple(renumbered(p, known) for p in tie.partners))
                for tie in self._ties[rank]
            ),
            covers=tuple(map(renumbered, self._covers[rank])),
            rounded=by_piece(plan.rounded),
            grains=by_piece(plan.grains),
            kinked=by_piece(plan.kinked),
            blocks={place: self._block(k, known) for place, k in cut.items()},
        )

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        bounds = self._bounds(bases)
        starts, spaces = bounds[self._places], []
        for numbers, blocks, shared in map(self._known, ranks):
            found, firsts, beyond = [bases[k] for k in blocks], starts[numbers], bounds[-1]
            for place in shared:
                firsts[place], beyond = beyond, beyond + prod(b.size for b in found[place])
            spaces.append(Spaces(found, firsts, shared=shared))
        return spaces, bounds[self._firsts]

    def tilings(self, bases: Bases) -> dict[int, Tiling]:
        starts = self._bounds(bases)[self._places] if self._boxes else np.zeros(0, int)
        return {
            block: Tiling(*ranges, starts[pieces])
            for block, pieces, ranges in self._function_ranges(bases)
        }

    def shapes(self, bases: Bases) -> Indices:
        """Return the number of each piece's functions along each axis."""
        shapes = shapes_of(bases)[self.layout.blocks]
        for _, pieces, (_, counts, _) in self._function_ranges(bases):
            shapes[pieces] = counts
        return shapes

    def _bounds(self, bases: Bases) -> Indices:
        """Return the global number of each piece's first node, in the order of the ranks."""
        return np.asarray(np.r_[0, np.cumsum(self.shapes(bases).prod(axis=1)[self._order])])

    def _function_ranges(
        self, bases: Bases
    ) -> Iterator[tuple[int, Indices, tuple[Indices, Indices, Indices]]]:
        """Yield each shared block, its pieces, and the first three fields of its `Tiling`."""
        for block, pieces in self._shared.items():
            boxes = self.layout.boxes[pieces].swapaxes(0, 1)
            axes = zip(bases[block], boxes, strict=True)
            found = np.array([basis.functions_on(*spans.T) for basis, spans in axes])
            first, stop, *owned = found.transpose(1, 2, 0)
            yield block, pieces, (first, stop - first, np.stack(owned, axis=1))

    def _known(self, rank: int) -> tuple[Indices, list[int], dict[int, int]]:
        """Return a rank's pieces and ghosts, their blocks, and the shared ghosts by place."""
        if rank not in self._knowns:  # each of its spaces asks again
            own, known = self._pieces(rank)
            numbers = np.concatenate([own, known[len(own) :]])
            blocks = self.layout.blocks[numbers].tolist()
            shared = {
                k: blocks[k] for k in range(len(own), len(blocks)) if blocks[k] in self._shared
            }
            self._knowns[rank] = numbers, blocks, shared
        return self._knowns[rank]

    def _pieces(self, rank: int) -> tuple[Indices, Indices]:
        """Return the numbers of a rank's pieces, and those of its whole blocks and its ghosts.

        In the latter, each cutout's place has a negative number.
        """
        own = self._order[self._firsts[rank] : self._firsts[rank + 1]]
        partners = np.array([p.piece for tie in self._ties[rank] for p in tie.partners], int)
        holders = self.plan.masters.patch[self.layout.blocks[own]]
        whole = np.where(self._is_cut[own], -1 - own, own)
        ghosts = np.setdiff1d(np.concatenate([holders, partners], axis=None), whole)
        return own, np.concatenate([whole, ghosts])

    def _pieces_on(self, block: int, side: int) -> list[int]:
        """Return the pieces of a block that reach one of its sides."""
        if not self._is_cut[block]:
            return [block]
        pieces = self._shared[block]
        return [*pieces[self.layout.boxes[pieces, side // 2, side % 2] == side % 2].tolist()]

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
        kind: The spaces of the "solution", the "enriched" ones, a coarse level, or a function's.
    """
    solver = None
    if callable(kind):
        bases = kind(plan)
    elif isinstance(kind, int):
        bases, _, solver = coarse_levels(plan, coarse, distributor.ranks)[kind]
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
        tilings=distributor.tilings(bases),
        conforming=not finer.any(),
        tied=bool(plan.ties),
        imbalance=distributor.imbalance,
        stiffness=float(np.exp(np.average(np.log(stiffness), weights=counts))),
        thinnest=float(plan.extents.min()),
        part_boxes=np.stack([low, high], axis=1),
        source=f"{source}: " if source else "",
        notes=plan.notes,
        warnings=plan.body.warnings,
        solver=solver,
    )


def local_mesh(plan: Plan, rank: int = 0, ranks: int = 1) -> LocalMesh:
    """Partition a plan that this rank holds, and return one share, without communicating."""
    distributor = Partition(plan, ranks)

    def spaces(kind: SpaceKind) -> tuple[Spaces, Summary]:
        (own,), summary = spaces_of(distributor, plan, "", Settings.coarse, kind, [rank])
        return own, summary

    return LocalMesh.of(distributor.share(rank), *spaces("solution"), plan.laws, spaces)
