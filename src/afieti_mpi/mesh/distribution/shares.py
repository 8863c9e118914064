"""Dealing the plan's pieces to the ranks, and cutting out their shares."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ...base.arrays import Array, Indices
from ...geometry.stacks import numbered
from ...physics.incompressible import Mixed
from ...physics.law import Law
from ...problem.problem import Problem, mode_count
from ...problem.settings import Settings
from ..chains import Bases, shapes_of
from ..entities import Masters
from ..local import LocalMesh, Share, SpaceKind, Spaces, Summary
from ..planning.coarse import coarse_space
from ..planning.enrichment import enriched_bases
from ..planning.plan import Plan
from ..ties import Cover, Partner, Tie, covers

_Face = TypeVar("_Face", Tie, Partner, Cover)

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

    def share(self, rank: int) -> Share:
        """Return the pieces of a rank."""

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        """Return some ranks' spaces for bases of the plan's pieces, and `Summary.rank_bounds`."""


class Partition:
    """The `Distributor` of a whole plan. Its work is that of the plan, plus a little per rank.

    With `like`, that of another plan of the same pieces, each rank gets those in the same order.
    """

    owners: Indices
    _order: Indices

    def __init__(self, plan: Plan, ranks: int, like: "Partition | None" = None) -> None:
        self.plan, self._ranks = plan, ranks
        if like:
            self.owners, self._order = like.owners, like._order
        else:
            self.owners = partition(plan.topology.boxes.mean(axis=1), plan.costs, ranks)
            kinds = plan.curved, plan.maps.stack_of, numbered(plan.bases)[1]
            self._order = np.lexsort((*kinds, self.owners))
        self._places = np.argsort(self._order)
        self._firsts = np.searchsorted(self.owners[self._order], np.arange(ranks + 1))
        self._ties: dict[int, list[Tie]] = defaultdict(list)
        self._covers: dict[int, list[Cover]] = defaultdict(list)
        for tie in plan.ties:
            self._ties[self.owners[tie.piece]].append(tie)
        for cover in covers(plan.topology, plan.ties):
            self._covers[self.owners[cover.piece]].append(cover)

    @property
    def imbalance(self) -> float:
        work = np.bincount(self.owners, self.plan.costs)
        return float(work.max() / work.sum() * self._ranks)

    def share(self, rank: int) -> Share:
        plan, topology, masters = self.plan, self.plan.topology, self.plan.masters
        own, known = self._pieces(rank)
        runs = np.split(own, np.flatnonzero(np.diff(plan.maps.stack_of[own])) + 1)
        holders = places_in(known, masters.patch[own])

        def renumbered(face: _Face) -> _Face:
            return face._replace(piece=int(np.argmax(known == face.piece)))

        return Share(
            dimension=plan.dimension,
            degree=plan.degree,
            tolerance=plan.tolerance,
            maps=tuple(plan.maps.pick(run).nurbs for run in runs if len(run)),
            numbers=own,
            patches=plan.patch[own],
            handedness=topology.handedness[own],
            masters=Masters(holders, masters.entity[own], masters.axes[own], masters.flips[own]),
            parts=topology.parts[own],
            boxes=topology.boxes[own],
            extents=plan.extents[own],
            outer=topology.outer[own],
            ends=plan.ends[own],
            exposed=plan.exposed[own],
            homes=self.owners[np.searchsorted(plan.patch, plan.patch[own])],
            ties=tuple(
                renumbered(tie)._replace(partners=tuple(map(renumbered, tie.partners)))
                for tie in self._ties[rank]
            ),
            covers=tuple(map(renumbered, self._covers[rank])),
            rounded={k: plan.rounded[k] for k in own.tolist() if k in plan.rounded},
            grains={k: plan.grains[k] for k in own.tolist() if k in plan.grains},
            kinked={k: plan.kinked[k] for k in own.tolist() if k in plan.kinked},
        )

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        bounds = np.r_[0, np.cumsum(shapes_of(bases).prod(axis=1)[self._order])]
        spaces = [
            Spaces([bases[number] for number in known.tolist()], bounds[self._places[known]])
            for _, known in map(self._pieces, ranks)
        ]
        return spaces, bounds[self._firsts]

    def _pieces(self, rank: int) -> tuple[Indices, Indices]:
        """Return the numbers of a rank's pieces, and those followed by its ghosts'."""
        own = self._order[self._firsts[rank] : self._firsts[rank + 1]]
        partners = np.array([p.piece for tie in self._ties[rank] for p in tie.partners], int)
        needed = np.concatenate([self.plan.masters.patch[own], partners], axis=None)
        return own, np.concatenate([own, np.setdiff1d(needed, own)])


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


def partition(centres: Array, costs: Array, ranks: int) -> Indices:
    """Return the rank of each piece, by recursive bisection of the centres into equal costs."""
    owners = np.empty(len(costs), dtype=np.int64)
    size = np.ptp(centres, axis=0).max() or 1.0
    centres = np.round((centres - centres.min(axis=0)) / size, 9)  # rows of a grid must tie
    pending = [(np.arange(len(costs)), 0, min(ranks, len(costs)))]
    while pending:
        pieces, first, count = pending.pop()
        if count == 1:
            owners[pieces] = first
            continue
        low, high, share = _bisect(centres[pieces], costs[pieces], count)
        pending += [(pieces[low], first, share), (pieces[high], first + share, count - share)]
    return owners


def _bisect(centres: Array, costs: Array, ranks: int) -> tuple[Indices, Indices, int]:
    """Cut across the longest axis, unless another evens the load clearly better."""
    share = ranks // 2
    cuts = np.arange(share, len(costs) - (ranks - share) + 1)  # every rank gets a piece
    axes = np.argsort(-np.ptp(centres, axis=0), kind="stable")
    loads, choices = [], []
    for turn in range(len(axes)):
        order = np.lexsort(centres[:, np.roll(axes, -turn)[::-1]].T)
        before = np.cumsum(costs[order])[cuts - 1]
        load = np.maximum(before / share, (costs.sum() - before) / (ranks - share))
        loads.append(load.min() * 1.05**turn)
        choices.append((order, cuts[load.argmin()]))
    order, cut = choices[np.argmin(loads)]
    return order[:cut], order[cut:], share
