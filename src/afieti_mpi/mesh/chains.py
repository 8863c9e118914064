"""Families of patch directions that run side by side through interfaces, and so share knots."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..base.arrays import Array, Indices
from ..geometry.stacks import groups, numbered
from ..geometry.topology import Topology, components
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.nurbs import Nurbs

Bases = list[tuple[Basis, ...]]  # for each patch, one a direction


@dataclass(frozen=True)
class KnotChain:
    """One family of directions. A member is (patch, axis, whether it runs against the family)."""

    members: tuple[tuple[int, int, bool], ...]
    closes_reversed: bool  # it meets itself the other way round, as on a Möbius band

    def bases(self, bases: Bases) -> list[Basis]:
        """Return the members' distinct bases, in the family's direction."""
        found = list(dict.fromkeys(bases[p][axis].turned(flip) for p, axis, flip in self.members))
        return found + [basis.mirrored for basis in found] if self.closes_reversed else found

    def knots(self, bases: Bases) -> Basis:
        """Return the basis that has every knot of every member, with its lowest smoothness."""
        found = self.bases(bases)
        return Basis.of(max(b.degree for b in found), (pair for b in found for pair in b.pairs))

    def common_knots(self, bases: Bases) -> Array:
        """Return the inner knots that every member has."""
        knots = self.knots(bases).edges[1:-1]
        for basis in self.bases(bases):
            knots = knots[np.abs(nearest(basis.edges, knots) - knots) <= KNOT_TOLERANCE]
        return knots

    def lengths(self, patches: Sequence[Nurbs], edges: Array) -> Array:
        """Return the lengths (members, intervals, lines) between the edges, along a few lines."""
        along = [(patches[p], axis, 1 - edges if flip else edges) for p, axis, flip in self.members]
        return np.array([_lengths(*member) for member in along])


def find_families(topology: Topology) -> list[KnotChain]:
    """Return the families, among which each axis of each patch is in exactly one."""
    d, links = topology.dimension, topology.interfaces.directions()
    arrows = components(2 * d * len(topology.patches), *links).reshape(-1, 2)
    members: dict[tuple[int, int], list[tuple[int, int, bool]]] = {}
    for index, (forwards, backwards) in enumerate(arrows.tolist()):
        key = min(forwards, backwards), max(forwards, backwards)
        members.setdefault(key, []).append((*divmod(index, d), backwards < forwards))
    return [KnotChain(tuple(found), key[0] == key[1]) for key, found in members.items()]


def members_of(families: Sequence[KnotChain]) -> dict[tuple[int, int], tuple[int, bool]]:
    """Return for each patch and axis its family's number, and whether it runs against that."""
    return {
        (patch, axis): (number, flip)
        for number, family in enumerate(families)
        for patch, axis, flip in family.members
    }


def mapped(bases: Bases, changes: Iterable[tuple[KnotChain, Callable[[Basis], Basis]]]) -> Bases:
    """Apply to each family's members its change, which sees them in the family's direction."""
    result = [list(row) for row in bases]
    for family, change in changes:
        once = cache(change)
        for patch, axis, flip in family.members:
            old = bases[patch][axis].turned(flip)
            if (new := once(old)) != old:
                result[patch][axis] = new.turned(flip)
    return [tuple(row) for row in result]


def snapped(families: Sequence[KnotChain], bases: Bases, first: Bases) -> Bases:
    """Give knots that nearly coincide in a family one value, that of `first` if it has one."""

    def change(family: KnotChain) -> Callable[[Basis], Basis]:
        targets = family.knots(first).union(family.knots(bases)).edges

        def snap(basis: Basis) -> Basis:
            breaks = nearest(targets, basis.edges[1:-1])
            if np.allclose(breaks, basis.breaks, rtol=0, atol=1e-14):
                return basis
            return Basis.of(basis.degree, zip(breaks, basis.smoothness, strict=True))

        return snap

    return mapped(bases, ((f, change(f)) for f in families if len(f.bases(bases)) > 1))


def rows_of(listed: Sequence[Basis], table: Indices) -> Bases:
    """Return the bases that a table (patches, d) picks from a list. Equal rows are one object."""
    distinct, numbers = numbered(listed)
    rows: list[tuple[Basis, ...]] = []
    kinds = np.empty(len(table), np.int64)
    for row, patches in groups(*numbers[table].T):
        kinds[patches] = len(rows)
        rows.append(tuple(distinct[k] for k in row))
    return [rows[kind] for kind in kinds.tolist()]


def node_count(bases: Bases) -> float:
    """Return the number of functions in all patches."""
    return float(shapes_of(bases).prod(axis=1, dtype=float).sum())


def shapes_of(bases: Bases) -> Indices:
    """Return the number of functions per direction, of shape (patches, d)."""
    rows, kinds = numbered(bases)
    return np.array([[basis.size for basis in row] for row in rows], dtype=np.int64)[kinds]


def nearest(ascending: Array, points: Array) -> Array:
    """Return the one of some ascending values that is nearest to each point."""
    return np.asarray(ascending[np.searchsorted((ascending[1:] + ascending[:-1]) / 2, points)])


def _lengths(patch: Nurbs, axis: int, edges: Array) -> Array:
    d, chords = len(patch.bases), 4
    if patch.jacobian is not None:
        steps = np.abs(np.diff(edges)) * np.linalg.norm(patch.jacobian[:, axis])
        return np.repeat(steps[:, None], 4 ** (d - 1), axis=1)
    grid = [np.linspace(0, 1, 4)] * d
    places = np.arange(chords * (len(edges) - 1) + 1) / chords
    grid[axis] = np.interp(places, np.arange(len(edges)), edges)
    points = np.moveaxis(patch.values(grid), axis + 1, 1)
    steps = np.linalg.norm(np.diff(points, axis=1), axis=0)
    return np.asarray(steps.reshape(len(edges) - 1, chords, -1).sum(axis=1))
