"""The functions that each support picks on this rank's faces, and the interpolation of its data.

A support picks the functions that `held_functions` finds in its place. Where a face or an edge is
finer than its master, it picks the master's functions that overlap those. A cutout looks at its
block's whole side, so that the cuts change nothing, and keeps the functions that it owns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import product
from math import prod
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Array, Indices, Mask
from ..base.errors import InputError
from ..geometry.stacks import equal_keys
from ..geometry.topology import FREE, entity_codes, entity_index
from ..mesh.piece import Piece, space_kind
from ..mesh.regions import candidate_sides, held_functions, on_side, picked, rows
from ..problem.conditions import EssentialCondition, Place, Roller
from ..problem.fields import finite
from ..splines.basis import Basis, prolongation
from ..splines.kronecker import kron_apply, outer
from .interfaces import Copies, entities_at, interior
from .sides import Sides

# A batch of sides has about this many Gauss points at most, which bounds the work arrays.
_BATCH_POINTS = 50_000

# The gap between the Greville points of the two halves of a function at a kink is below this.
_NO_WIDTH = 1e-12


@dataclass(frozen=True, eq=False)
class Candidates:
    """The picked functions, with one row for each support and each smooth face that has one.

    The normals n are those of rollers. They are zero in the rows of other supports.
    """

    node: Indices  # the function's master, as a global torn node
    support: Indices
    face: Indices  # tells apart the faces around a node, and the two sides of a kink
    contact: Indices  # 0 if the support has an area on the face; more if only its rim or a kink
    point: Array  # (rows, d): the Greville point
    area: Array  # ∫Rᵢ dS
    normal: Array  # (rows, c): n at the Greville point
    nodal_normal: Array  # (rows, c): the direction of the coefficient that the roller sets
    normal_integral: Array  # (rows, c): ∫Rᵢ·n dS
    dyad_integral: Array  # (rows, c, c): ∫Rᵢ·n·nᵀ dS

    @classmethod
    def joined(cls, parts: Sequence[Self], dimension: int, components: int) -> Self:
        """Return the rows of all parts, of which there may be none."""
        numbers, vectors = np.zeros(0, dtype=np.int64), np.zeros((0, components))
        empty = cls(
            node=numbers,
            support=numbers,
            face=numbers,
            contact=numbers,
            point=np.zeros((0, dimension)),
            area=np.zeros(0),
            normal=vectors,
            nodal_normal=vectors,
            normal_integral=vectors,
            dyad_integral=np.zeros((0, components, components)),
        )
        names = [field.name for field in fields(cls)]
        return cls(**{n: np.concatenate([vars(p)[n] for p in (empty, *parts)]) for n in names})

    def take(self, which: Indices | Mask) -> Self:
        """Return some of the rows."""
        return type(self)(**{name: column[which] for name, column in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Trace:
    """The functions that one support picks on a batch of sides."""

    support: int
    sides: Sides
    pieces: Indices  # (m,): the places in `mesh.pieces` of those whose blocks have the sides
    held: Mask  # (m, n₁, …, n_d)
    chosen: Mask  # those of them that the pieces own

    def coefficients(self, support: EssentialCondition) -> Array:
        """Return the chosen coefficients of the `interpolant`, as (rows, c)."""
        return self.interpolant(support)[:, self.chosen].T

    def interpolant(self, support: EssentialCondition) -> Array:
        """Interpolate the `samples` on the whole sides, giving (c, m, n₁, …, n_d)."""
        return self.sides.interpolate(self.samples(support))

    def samples(self, support: EssentialCondition) -> Array:
        """Return a support's data at the Greville points of the whole sides, (c, m, n₁, …, n_d).

        For a roller with the value g, that is the vector g·n.
        """
        points, chosen = rows(self.sides.points), self.held.ravel()
        values = np.array(support.value(points))
        if not np.isfinite(values).all():
            finite(values[chosen], points[chosen], support.place.label)
            count = len(self.chosen)
            for side in zip(*(np.split(a, count) for a in (values, points, chosen)), strict=True):
                _fill_undefined(*side)
        field = values.T.reshape(-1, *self.chosen.shape)
        if isinstance(support, Roller):
            field = field * self.sides.normals
        return field


@dataclass(frozen=True, eq=False)
class _Selection:
    """Functions on one side of a piece, counted in the bases of their masters."""

    piece: int  # the index in `mesh.pieces`
    side: int
    bases: tuple[Basis, ...]
    entity: int | None  # the finer face or edge that they lie in; None for conforming ones
    is_rim: bool  # whether the support has only a line or a point there, and no area
    chosen: Mask


def find_traces(
    copies: Copies, supports: Sequence[EssentialCondition]
) -> tuple[list[Trace], Candidates]:
    """Search this rank's faces for the supports. It does not communicate.

    The candidates' rows follow those of the traces' coefficients, trace by trace.
    """
    mesh, traces, parts = copies.space.mesh, [], []
    for number, support in enumerate(supports):
        if isinstance(support, Roller) and mesh.components != mesh.dimension:
            raise InputError(f"{support.place.label}: a scalar field has no normal component")
        places = support.place, *support.place.leftovers
        found = [selection for place in places for selection in _selections(copies, place)]
        found = [s for s in found if _owned(mesh.pieces[s.piece], s).any()]
        for batch in _batches(mesh.pieces, found):
            first = batch[0]
            pieces = [mesh.pieces[selection.piece] for selection in batch]
            sides = Sides([piece.whole for piece in pieces], first.bases, first.side)
            masks = np.array([(s.chosen, _owned(mesh.pieces[s.piece], s)) for s in batch])
            for k, axis in enumerate(sides.axes):
                if k != first.side // 2:
                    masks = masks.take(axis.functions, axis=k + 2)
            members = np.array([selection.piece for selection in batch])
            traces.append(Trace(number, sides, members, masks[:, 0], masks[:, 1]))
            parts.append(_candidates(copies, support, traces[-1], batch))
    return traces, Candidates.joined(parts, mesh.dimension, mesh.components)


def _owned(piece: Piece, selection: _Selection) -> Mask:
    """Return those of a selection's functions that its piece owns."""
    if not piece.cutout:
        return selection.chosen
    along = piece.cutout.owned(selection.bases)
    along[selection.side // 2] = np.ones(1, bool)
    return np.asarray(selection.chosen & outer(along))


def _selections(copies: Copies, place: Place) -> Iterator[_Selection]:
    """Yield what a place picks of each side, with its area and its rim apart."""
    mesh = copies.space.mesh
    for k, side in candidate_sides(mesh, place):
        piece = mesh.pieces[k].whole
        lengths = mesh.blocks[k].extents if k in mesh.blocks else mesh.extents[k]
        grid = on_side([basis.greville for basis in piece.bases], side)
        chosen = held_functions(piece.geometry, piece.bases, side, place, mesh.tolerance, lengths)
        if place.where is None:
            yield from _in_master_bases(copies, k, side, chosen, is_rim=False)
        elif chosen.any():
            covered = _beside_picked_cells(piece, grid, place, mesh.tolerance)
            for is_rim, part in ((False, chosen & covered), (True, chosen & ~covered)):
                if part.any():
                    yield from _in_master_bases(copies, k, side, part, is_rim)


def _beside_picked_cells(
    piece: Piece, grid: Sequence[Array], place: Place, tolerance: float
) -> Mask:
    """Tell which points of a grid are corners of a cell whose middle the place picks."""
    middles = [(t[1:] + t[:-1]) / 2 if len(t) > 1 else t for t in grid]
    cells = picked(piece.geometry, middles, place, tolerance)
    for axis, t in enumerate(grid):
        cells[(slice(None),) * axis + (np.flatnonzero(np.diff(t) < _NO_WIDTH),)] = False
    ends = [[slice(1, None), slice(-1)] if len(t) > 1 else [slice(None)] for t in grid]
    covered = np.zeros([len(t) for t in grid], dtype=bool)
    for corner in product(*ends):
        covered[corner] |= cells
    return covered


def _in_master_bases(
    copies: Copies, k: int, side: int, chosen: Mask, is_rim: bool
) -> Iterator[_Selection]:
    """Yield the chosen functions of each finer face or edge of a side, and then all the others."""
    bases = copies.space.mesh.pieces[k].whole.bases
    if not copies.conforming:
        codes, chosen = entity_codes(len(bases)), chosen.copy()
        finer = np.flatnonzero(copies.finer[k] & (codes[:, side // 2] == side % 2))
        # A face goes before its edges, since its master's functions reach onto them.
        for entity in sorted(finer.tolist(), key=lambda e: -(codes[e] == FREE).sum()):
            coarser = copies.master_bases(k, entity)
            free, part = codes[entity] == FREE, entity_index(codes[entity])
            maps = [
                prolongation(coarse, fine) if along else np.ones((1, 1))
                for coarse, fine, along in zip(coarser, bases, free, strict=True)
            ]
            under = kron_apply([m.T for m in maps], chosen[part].astype(float)) > 0
            reached = kron_apply(maps, under.astype(float)) > 0
            chosen[part] = reached & ~interior(reached.shape, free)
            mask = np.zeros([1 if a == side // 2 else b.size for a, b in enumerate(coarser)], bool)
            mask[part] = under & interior(under.shape, free)
            if mask.any():
                yield _Selection(k, side, coarser, entity, is_rim, mask)
        if not chosen.any():
            return
    yield _Selection(k, side, bases, None, is_rim, chosen)


def _batches(
    pieces: Sequence[Piece], selections: Sequence[_Selection]
) -> Iterator[list[_Selection]]:
    """Group the selections whose sides can be evaluated together."""
    keys = (
        (space_kind(pieces[s.piece].whole.geometry, s.bases), s.side, s.entity) for s in selections
    )
    for members in equal_keys(keys):
        group = [selections[k] for k in members]
        along = (b for k, b in enumerate(group[0].bases) if k != group[0].side // 2)
        step = 1 + _BATCH_POINTS // prod((len(b.breaks) + 1) * (b.degree + 2) for b in along)
        yield from (group[start : start + step] for start in range(0, len(group), step))


def _candidates(
    copies: Copies, support: EssentialCondition, trace: Trace, batch: Sequence[_Selection]
) -> Candidates:
    """Return the rows of a trace, whose sides are those of the selections in `batch`."""
    mesh, sides, chosen, first = copies.space.mesh, trace.sides, trace.chosen, batch[0]
    pieces = sides.pieces
    member, *along = np.nonzero(chosen)
    index = np.stack([axis.functions[i] for axis, i in zip(sides.axes, along, strict=True)], 1)
    halves = np.stack([axis.halves[i] for axis, i in zip(sides.axes, along, strict=True)], 1)
    shape = tuple(basis.size for basis in first.bases)
    entities = entities_at(index, shape) if first.entity is None else first.entity

    contact = np.array([2 if selection.is_rim else 0 for selection in batch])[member]
    if support.place.where is not None and halves.any():  # it may end at a kink
        covered = [
            _beside_picked_cells(p, sides.grid, support.place, mesh.tolerance) for p in pieces
        ]
        contact += halves.any(axis=1) & ~np.array(covered)[chosen]

    count, d, c = len(member), mesh.dimension, mesh.components
    if isinstance(support, Roller):
        areas, integrals, dyads = sides.normal_integrals()
        if sides.are_collapsed(areas).any():
            raise InputError(f"{support.place.label}: a collapsed face has no normal to roll on")
        normal, nodal, integral, dyad = (
            a[..., chosen].T for a in (sides.normals, sides.nodal_normals, integrals, dyads)
        )
    else:
        areas = sides.areas()
        (normal, nodal, integral), dyad = np.zeros((3, count, c)), np.zeros((count, c, c))
    face = 2 * d * np.array([piece.number for piece in pieces]) + first.side
    return Candidates(
        node=copies.targets(trace.pieces[member], entities, index),
        support=np.full(count, trace.support),
        face=2**d * face[member] + (halves == 1) @ 2 ** np.arange(d),
        contact=contact,
        point=sides.points[:, chosen].T,
        area=np.maximum(areas[chosen], 1e-100),  # means by area are taken on collapsed faces too
        normal=normal,
        nodal_normal=nodal,
        normal_integral=integral,
        dyad_integral=dyad,
    )


def _fill_undefined(values: Array, points: Array, chosen: Mask) -> None:
    """Replace, in place, each value that is no number by that of the nearest chosen point.

    Interpolation takes in the whole side, while the data need only be defined on the support.
    """
    if (undefined := ~np.isfinite(values).all(axis=1)).any():
        values[undefined] = values[chosen][KDTree(points[chosen]).query(points[undefined])[1]]
