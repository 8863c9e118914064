"""Which side of a non-matching contact follows the other in a mortar tie, and in which panels.

A mortar projection is dense. So a large slave face is divided at C0 knots into panels, which are
tied one by one, and the cost grows only with their number.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Indices
from ..base.errors import InputError
from ..geometry.feet import Sheet, grid_points
from ..geometry.topology import Topology, face_name
from ..splines.basis import Basis
from ..splines.nurbs import Nurbs
from .chains import Bases, shapes_of

# With fewer functions along it, a slave face would have too few multipliers to carry a moment.
_FEWEST_FUNCTIONS = 4
# The softer side follows if the moduli differ by this factor, and otherwise the finer one.
_CONTRAST = 3.0
# A panel is from once to twice this many functions wide, in 2D and in 3D, and at least so many for
# each degree, since the knots between the panels add functions.
_PANEL, _PANEL_PER_DEGREE = {2: 100, 3: 10}, 3
# A slave that is this much stiffer than its masters has wider panels. The preconditioners close
# the jump panel by panel, and what they leave between the panels costs the slave's energy.
_STIFFER, _WIDE_PANEL = 20.0, {2: 1000, 3: 28}
# A panel's matrix has at most this many entries.
_MOST_ENTRIES = 10_000_000
# The covered part of a master face is sampled at so many points per direction of each slave face.
_SAMPLES = 8


class Partner(NamedTuple):
    """A master face that a slave face may touch."""

    piece: int
    side: int
    geometry: Nurbs  # of its piece
    reach: float  # the distance up to which points touch it


class Tie(NamedTuple):
    """A slave face, whose inner functions follow from the master faces that it lies on."""

    piece: int
    side: int
    partners: tuple[Partner, ...]
    fewest: int  # the functions that it needs along each direction
    width: int  # of its panels, in functions


class Cover(NamedTuple):
    """Some points of a master face that lie under a tie, while others are on the surface."""

    piece: int
    side: int
    points: Array  # (n, d)


def find_ties(topology: Topology, bases: Bases, moduli: Array) -> tuple[Tie, ...]:
    """Choose the slave bank of each contact. It must lie wholly on the other."""
    contacts, sides = topology.contacts, 2 * topology.dimension
    assert topology.covered is not None
    banks, opposite = contacts.banks()
    faces, first = np.unique(contacts.faces, return_index=True)
    own, (pieces, side) = banks.ravel()[first], np.divmod(faces, sides)
    count, shapes = int(banks.max()) + 1, shapes_of(bases)[pieces]
    bare = np.bincount(own, ~topology.covered.ravel()[faces], count) > 0
    functions = np.bincount(own, shapes.prod(1) / shapes[np.arange(len(side)), side // 2], count)
    stiffness = np.bincount(own, np.log(moduli[pieces]), count) / np.bincount(own).clip(1)

    ours, theirs = banks[:, 0], opposite[:, 0]
    softer = (stiffness[theirs] - stiffness[ours]) / np.log(_CONTRAST)
    finer = np.sign(functions[ours] - functions[theirs] + 0.5 * np.sign(theirs - ours))
    follows = np.where(bare[ours] != bare[theirs], bare[theirs], np.trunc(softer) + finer / 2 > 0)
    partners: dict[int, list[Partner]] = defaultdict(list)
    pairs = np.where(follows[:, None], contacts.faces, contacts.faces[:, ::-1])
    for (slave, master), reach in zip(pairs.tolist(), contacts.reach.tolist(), strict=True):
        piece, at = divmod(master, sides)
        partners[slave].append(Partner(piece, at, topology.patches[piece], reach))

    def tie(face: int) -> Tie:
        piece, side = divmod(face, sides)
        is_stiff = moduli[piece] > _STIFFER * min(moduli[other.piece] for other in partners[face])
        width = (_WIDE_PANEL if is_stiff else _PANEL)[topology.dimension]
        degree = max(basis.degree for basis in bases[piece])
        # The multipliers of one element are two degrees lower, and may not follow the normal.
        is_flat = _is_flat(Sheet(topology.patches[piece], side), partners[face][0].reach)
        fewest = _FEWEST_FUNCTIONS if is_flat else max(_FEWEST_FUNCTIONS, degree + 2)
        width = max(width, _PANEL_PER_DEGREE * degree)
        return Tie(piece, side, tuple(partners[face]), fewest, width)

    return tuple(map(tie, sorted(partners)))


def _is_flat(face: Sheet, reach: float) -> bool:
    points = face.map.coefficients.reshape(len(face.bases) + 1, -1).T
    return bool(np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] <= reach)


def with_room(bases: Bases, ties: Sequence[Tie], smoothness: int) -> Bases:
    """Insert the knots that slave faces need: to have enough functions, and between panels."""

    def widened(basis: Basis, size: int) -> Basis:
        wider = (basis.subdivided(parts, smoothness) for parts in range(1, size))
        return next(b for b in wider if b.size >= size)

    result = list(bases)
    for piece, side, _, fewest, width in ties:
        own, across = list(result[piece]), side // 2
        for axis in set(range(len(own))) - {across}:
            own[axis] = _panelled(widened(own[axis], fewest), width)
            if len(panels(own[axis], width)) > 1:  # each needs nodes behind it that no tie moves
                own[across] = widened(own[across], 3)
        result[piece] = tuple(own)
    return result


def panels(basis: Basis, width: int) -> list[tuple[int, int]]:
    """Return the first and last function of each panel along a direction of a slave face."""
    borders = [0]
    for function in _joints(basis)[1:-1].tolist():
        if min(function - borders[-1], basis.size - 1 - function) >= 0.7 * width:
            borders.append(function)
    return list(pairwise([*borders, basis.size - 1]))


def _joints(basis: Basis) -> Indices:
    """Return the functions that are 1 at an end or at a C0 knot."""
    smoothness = np.array(basis.smoothness, int)
    inner = np.cumsum(basis.degree - smoothness)[smoothness == 0]
    return np.concatenate([[0], inner, [basis.size - 1]])


def _panelled(basis: Basis, width: int) -> Basis:
    """Make some knots C0, so that no smooth stretch is two panels wide."""
    smoothness = np.array(basis.smoothness, int)
    for first, last in pairwise(_joints(basis).tolist()):
        for function in np.linspace(first, last, (last - first) // width + 1)[1:-1]:
            smoothness[np.abs(basis.edges[1:-1] - basis.greville[round(function)]).argmin()] = 0
    return Basis(basis.degree, basis.breaks, tuple(smoothness.tolist()))


def check_ties(ties: Sequence[Tie], shapes: Indices, patch: Indices) -> None:
    """Refuse a tie whose panels have too large a matrix. `patch` has the user's numbers."""

    def sizes(face: Tie | Partner) -> Indices:
        return np.delete(shapes[face.piece], face.side // 2)

    for tie in ties:
        count = int((sizes(tie) // tie.width).clip(1).prod())
        own, theirs = int(sizes(tie).prod()), sum(int(sizes(face).prod()) for face in tie.partners)
        if own * theirs > _MOST_ENTRIES * count**2:
            raise InputError(
                f"the tie of face {face_name((patch[tie.piece], tie.side))} couples {own:,} "
                f"functions to {theirs:,}, which are too many for so few; refine that face, or "
                "coarsen those that it lies on"
            )


def covers(topology: Topology, ties: Sequence[Tie]) -> list[Cover]:
    """Return the covered points of the master faces that are in part on the surface."""
    inner = grid_points([(np.arange(_SAMPLES) + 0.5) / _SAMPLES] * (topology.dimension - 1))
    found = []
    for tie in ties:
        for piece, side, geometry, reach in tie.partners:
            if topology.outer[piece, side]:
                points = Sheet(topology.patches[tie.piece], tie.side).points(inner)
                touching = Sheet(geometry, side).feet(points, reach).distances <= reach
                if touching.any():
                    found.append(Cover(piece, side, points[touching]))
    return found
