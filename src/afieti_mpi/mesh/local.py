"""One rank's share of the mesh, which is all that the later layers see of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain, groupby, pairwise, repeat
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..base.errors import InputError
from ..geometry.lattice import LatticeFaces
from ..geometry.topology import face_name
from ..geometry.wording import point_name
from ..physics.law import Law
from ..problem.conditions import Place
from ..splines.basis import Basis
from ..splines.nurbs import Nurbs
from .chains import Bases, shapes_of
from .entities import Masters
from .faceted.kinked import KinkedFacets
from .faceted.rounded import Rounded
from .piece import Cutout, Piece, kind
from .ties import Cover, Tie

# How the problem in a coarse space is solved: by a factor, by a cycle through the spaces after it,
# or by algebraic multigrid.
CoarseSolver: TypeAlias = Literal["direct", "splines", "algebraic"]


class Tiling(NamedTuple):
    """The m pieces of a shared block, by the numbers of its functions along each axis."""

    firsts: Indices  # (m, d): the first that reaches each piece
    shapes: Indices  # (m, d): how many do
    owned: Indices  # (m, 2, d): the first that each piece owns, and the first beyond those
    starts: Indices  # (m,): the global number of each piece's first node


@dataclass(frozen=True, eq=False)
class Summary:
    """The few facts about the whole mesh that every rank knows."""

    patches: int
    pieces: int  # of the plan: the blocks, however the ranks share them
    dofs: int  # torn: each block counts its own copies
    nodes: int  # likewise, but of these very spaces, which may be coarser or richer
    cutouts: int  # the pieces, on all ranks, that are less than their blocks
    surface_dofs: int  # those of them that lie on the boundaries of their pieces
    largest_patch: tuple[int, int]  # its number, and its dofs
    rank_bounds: Indices  # the global number of each rank's first node, and the total
    tilings: Mapping[int, Tiling]  # of the shared blocks, by their numbers
    conforming: bool  # whether no face or edge is finer than its master
    tied: bool  # whether some faces have a mortar tie
    imbalance: float  # the estimated work of the busiest rank, over the mean
    stiffness: float  # the size of a typical entry of the stiffness matrix
    thinnest: float  # the shortest extent of a piece
    part_boxes: Array  # (parts, 2, d): the lowest and highest coordinates of each connected part
    source: str  # "pipe.toml: ", to start a message with; or empty
    notes: tuple[str, ...]  # what was done to the mesh beyond what the user asked for
    warnings: tuple[str, ...]  # about the geometry
    solver: CoarseSolver | None = None  # if these spaces are coarse ones

    @property
    def size(self) -> float:
        """The diagonal of the box around all parts."""
        return float(np.linalg.norm(np.ptp(self.part_boxes, axis=(0, 1))))


class Block(NamedTuple):
    """What a rank knows of a shared block, for its one piece of it."""

    number: int
    known: int  # its place among the rank's ghosts, counted as `Share.masters` does
    geometry: Nurbs
    box: tuple[tuple[float, float], ...]  # that of the piece
    bounds: Array  # (2, d): the lowest and highest coordinates of its control points
    extents: Array
    outer: tuple[int, ...]
    grain: tuple[Basis, ...]
    rounded: Mapping[int, Rounded]


@dataclass(frozen=True, eq=False)
class Share:
    """The pieces that are dealt to one rank, as plain data that holds for any bases and laws."""

    dimension: int
    degree: int
    tolerance: float  # the distance below which two points are the same to a `where`
    maps: tuple[Nurbs, ...]  # the geometry of the pieces, in batches
    numbers: Indices  # (pieces,): the place of each among the pieces of all ranks
    patches: Indices  # (pieces,): the user's number
    handedness: Array  # (pieces,): the sign of det J
    masters: Masters  # of our blocks' entities; its `patch` counts our pieces, then the ghosts
    parts: Indices  # (pieces,): the connected part of the body that each lies in
    boxes: Array  # (pieces, 2, d): the lowest and highest coordinates of their control points
    extents: Array  # (pieces, d): their mean lengths along each parametric axis
    outer: Mask  # (pieces, 2d): the sides on the body's surface
    ends: Mask  # (pieces, 2d): the sides that lie on that side of the user's patch
    exposed: Mask  # (pieces, 2d): those of them that no face covers without matching it
    homes: Indices  # (pieces,): the rank that owns the first piece of the same patch
    ties: tuple[Tie, ...]  # of our slave faces; they count pieces as `masters` does
    covers: tuple[Cover, ...]  # of our master faces
    # By the number of a piece and by side: the surfaces that its facets stand for.
    rounded: Mapping[int, Mapping[int, Rounded]] = field(default_factory=dict, kw_only=True)
    kinked: Mapping[int, Mapping[int, KinkedFacets]] = field(default_factory=dict, kw_only=True)
    # By the number of a piece, its `Piece.grain` if it has one.
    grains: Mapping[int, tuple[Basis, ...]] = field(default_factory=dict, kw_only=True)
    # By the place of a piece among ours, its block if that is shared.
    blocks: Mapping[int, Block] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True, eq=False)
class Spaces:
    """The spline spaces of one rank's pieces and then of its ghosts, as plain data.

    A shared block is a ghost, also to its own pieces. Its nodes are numbered beyond those of all
    ranks, and its tiling tells which piece has each. A cutout is sent its block's bases.
    """

    bases: Bases
    starts: Indices  # the global number of the first node of each
    shared: Mapping[int, int] = field(default_factory=dict, kw_only=True)  # such ghosts' numbers


# Some spaces on the same pieces: by name, by the number of a coarse level, or by the function from
# the plan to their bases.
SpaceKind: TypeAlias = str | int | Callable[[Any], Bases]
# This gives such spaces. It is collective.
OtherSpaces: TypeAlias = Callable[[SpaceKind], tuple[Spaces, Summary]]


@dataclass(frozen=True, eq=False)
class LocalMesh(Share, Spaces):
    """This rank's pieces, and its ghosts: the other blocks that hold masters of their nodes.

    A node is one basis function of one piece. Nodes are numbered globally rank by rank, then piece
    by piece. A rank may own no piece.
    """

    components: int  # of the unknown field
    pieces: tuple[Piece, ...]  # like ones are next to each other
    moduli: Array  # (pieces,): the scale of each one's moduli
    null_modes: Callable[[Array], Array]  # those of the pieces' laws, which all have the same
    summary: Summary
    other_spaces: OtherSpaces

    @staticmethod
    def of(
        share: Share,
        spaces: Spaces,
        summary: Summary,
        laws: Sequence[Law],
        other_spaces: OtherSpaces,
    ) -> "LocalMesh":
        """Join what a rank has been dealt with the laws, by patch, that it has made itself.

        This evaluates each law, and so may raise an InputError.
        """
        patches, sides = share.patches.tolist(), range(2 * share.dimension)
        codes = (share.outer @ 2 ** np.array(sides)).tolist()
        outer = {code: tuple(side for side in sides if code >> side & 1) for code in set(codes)}
        pieces = list(
            map(
                Piece,
                chain.from_iterable(batch.members() for batch in share.maps),
                spaces.bases,
                map(laws.__getitem__, patches),
                patches,
                share.handedness.tolist(),
                map(outer.__getitem__, codes),
                share.numbers.tolist(),
                map(share.rounded.get, share.numbers.tolist(), repeat({})),
                map(share.kinked.get, share.numbers.tolist(), repeat({})),
                map(share.grains.get, share.numbers.tolist(), repeat(())),
            )
        )
        for k, block in share.blocks.items():
            whole = replace(
                pieces[k],
                geometry=block.geometry,
                bases=spaces.bases[block.known],
                outer=block.outer,
                number=block.number,
                grain=block.grain,
                rounded=block.rounded,
                kinked={},
            )
            pieces[k] = _placed(pieces[k], Cutout(whole, block.box, block.extents))
        return LocalMesh(
            **vars(share),
            **vars(_of_pieces(spaces, pieces)),
            components=laws[0].components,
            pieces=tuple(pieces),
            moduli=np.array([piece.modulus for piece in pieces]),
            null_modes=laws[0].null_modes,
            summary=summary,
            other_spaces=other_spaces,
        )

    def coarsen(self, level: int = 0) -> "LocalMesh":
        """Return the same pieces in a coarse space of balancing, without ties. Collective."""
        spaces, summary = self.other_spaces(level)
        return replace(self._in(spaces, replace(summary, tied=False)), ties=())

    def enrich(self) -> "LocalMesh":
        """Return the same pieces in the space that measures the residual. Collective."""
        return self._in(*self.other_spaces("enriched"))

    def respaced(self, bases_of: Callable[[Any], Bases]) -> "LocalMesh":
        """Return the same pieces in the bases that a function makes of the plan. Collective."""
        return self._in(*self.other_spaces(bases_of))

    def _in(self, spaces: Spaces, summary: Summary) -> "LocalMesh":
        pairs = zip(self.pieces, spaces.bases, strict=False)
        pieces = [replace(piece, bases=bases) for piece, bases in pairs]
        for k, cutout in self.cutouts.items():
            pieces[k] = _placed(pieces[k], cutout.in_bases(spaces.bases[k]))
        spaces = _of_pieces(spaces, pieces)
        return replace(self, **vars(spaces), pieces=tuple(pieces), summary=summary)

    @cached_property
    def tilings(self) -> dict[int, Tiling]:
        """Those of the shared blocks that we know, by their place among the ghosts."""
        return {ghost: self.summary.tilings[block] for ghost, block in self.shared.items()}

    @cached_property
    def cutouts(self) -> dict[int, Cutout]:
        """Those of our pieces that have one, by their place."""
        return {k: cutout for k in self.blocks if (cutout := self.pieces[k].cutout)}

    @cached_property
    def wholes(self) -> Indices:
        """The place of each piece's block, among our pieces and the ghosts."""
        places = np.arange(len(self.pieces))
        places[[*self.blocks]] = [block.known for block in self.blocks.values()]
        return places

    @property
    def rank_bounds(self) -> Indices:
        """The global number of each rank's first node, and the total."""
        return self.summary.rank_bounds

    @cached_property
    def shapes(self) -> Indices:
        """The number of functions along each axis, of our pieces and then of the ghosts."""
        return shapes_of(self.bases).reshape(-1, self.dimension)

    @cached_property
    def nodes(self) -> int:
        """The number of our pieces' nodes."""
        return int(self.shapes[: len(self.pieces)].prod(axis=1).sum())

    @cached_property
    def batches(self) -> list[slice]:
        """The runs of `pieces` that have the same bases and the same kind of map."""
        counts = [len(list(run)) for _, run in groupby(self.pieces, kind)]
        return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    def sides(self, place: Place) -> Mask:
        """Return which sides, (pieces, 2d), a place names before its `where` narrows them.

        An InputError is raised if it reaches under a tie.
        """
        named = self.outer
        if isinstance(place.faces, LatticeFaces):
            named = place.faces.among(self.patches) & self.exposed
        elif place.faces is not None:
            named = np.zeros_like(self.ends)
            for patch, side in place.faces:
                named[self._pieces_by_patch.get(patch, []), side] = True
            named &= self.exposed
        for k, side, points in self.covers:
            if named[k, side] and (not place.where or place.where(points, self.tolerance).any()):
                raise InputError(
                    f"{place.label}: another patch covers a part of face "
                    f"{face_name((self.patches[k], side))}, around {point_name(points[0])}; pick "
                    'its bare part with a "where", or cut the patch along the contact'
                )
        return named

    @cached_property
    def _pieces_by_patch(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for k, piece in enumerate(self.pieces):
            found.setdefault(piece.patch, []).append(k)
        return found


def _placed(piece: Piece, cutout: Cutout) -> Piece:
    return replace(piece, bases=tuple(s.basis for s in cutout.segments), cutout=cutout)


def _of_pieces(spaces: Spaces, pieces: Sequence[Piece]) -> Spaces:
    """Return the spaces with each cutout's own bases."""
    if not spaces.shared:
        return spaces
    return replace(spaces, bases=[*(p.bases for p in pieces), *spaces.bases[len(pieces) :]])
