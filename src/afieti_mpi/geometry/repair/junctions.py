"""Joining faces that touch without matching, by cutting the patches into blocks.

Where two parametrisations agree but for a shift and a stretch, the blocks match and are glued. All
other contacts are left for a mortar tie, which needs one side to lie wholly on the other. So a face
that others cover only in part is cut along them too, if their outlines are rectangles on it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ...splines.basis import KNOT_TOLERANCE, Basis
from ...splines.nurbs import Nurbs
from ..measures import extents
from ..topology import Blocks, Contacts, Topology, components
from ..wording import others, pair_name, patch_list, point_name
from .body import Body
from .cascade import CutParameter, Joint, carried_cuts, directions_of
from .closing import close_gaps
from .contact import Touches, check_contacts
from .faces import Pairs, turns
from .matching import match_faces
from .overlaps import Rectangle, is_covered, rectangles

# A block is a sliver if it is narrower than this part of its patch's smallest extent.
_SLIVER = 0.01
# Ties take the place of cuts that leave a sliver if the narrowest block then is this much wider.
_WIDER = 4.0


class Unjoined(InputError):
    """Two faces touch, and can be neither glued nor tied."""

    def __init__(self, pairs: Indices, point: Array, dimension: int, cause: str) -> None:
        super().__init__(
            f"{pair_name(pairs[0], dimension)} touch at {point_name(point)}, but {cause}"
            f"{others(len(pairs))}; cut the patches so that they meet in whole faces"
        )
        self.pairs = pairs


class Joined(NamedTuple):
    """The blocks of a body, and what was found on the way to them."""

    blocks: Blocks
    gap: tuple[Indices, float]  # the two faces with the widest gap that was closed, and that gap
    warnings: list[str]


class _Scheme(NamedTuple):
    """One way to cut the patches."""

    edges: list[list[Array]]
    joints: list[Joint]  # the overlaps that it glues
    width: float  # of the narrowest block, over its patch's smallest extent
    patch: int  # the one which has that block


def join(body: Body, glued: Pairs, slits: Pairs, touches: Touches, apart: Indices) -> Joined:
    """Cut a body so that all faces that touch are glued or can be tied, or raise `Unjoined`.

    `glued` and `slits` are the whole faces that coincide, and are joined or kept apart. The pairs
    of faces that are `apart` come within the tolerance, and must not be joined.
    """
    sheet = cache(body.sheet)
    rows = zip(touches.faces.tolist(), touches.points, touches.reach, strict=True)
    found = [([a, b], rectangles(sheet(a), sheet(b), at, reach)) for (a, b), at, reach in rows]
    whole, kept = _whole_joints(glued, body.dimension), _whole_joints(slits, body.dimension)
    exact = _scheme(body, found, whole + kept, glue=True)
    schemes = [exact] if exact else []
    if not exact or exact.width < _SLIVER:
        tied = _scheme(body, found, whole + kept, glue=False)
        if tied and (not exact or tied.width > _WIDER * exact.width):
            schemes.insert(0, tied)
    cause = "the cuts that would make them match go on through the neighbours without end"
    error = Unjoined(touches.faces, touches.points[0], body.dimension, cause)
    for scheme in schemes:
        try:
            return _joined(body, scheme, whole, kept, touches, apart)
        except Unjoined as caught:
            error = caught
    raise error


def _whole_joints(pairs: Pairs, dimension: int) -> list[Joint]:
    ranges = np.tile([0.0, 1.0], (2, dimension - 1, 1))
    rows = zip(pairs.faces.tolist(), pairs.turns.tolist(), strict=True)
    return [Joint((a, b), turns(dimension)[turn], ranges) for (a, b), turn in rows]


def _scheme(
    body: Body, found: Sequence[tuple[list[int], list[Rectangle]]], whole: list[Joint], glue: bool
) -> _Scheme | None:
    """Plan the cuts, gluing the affine overlaps or not. Return None if the cuts are too many."""
    # The share of each face that rectangles leave bare, less what their edges may be off by.
    bare: dict[int, float] = defaultdict(lambda: 1.0)
    for pair, overlaps in found:
        for k, face in enumerate(pair):
            for overlap in overlaps:
                bare[face] -= (np.diff(overlap.ranges[k])[:, 0] + overlap.tolerance[k]).prod()
    cuts, joints = [], []
    for pair, overlaps in found:
        for turn, ranges, tolerance, is_affine in overlaps:
            if glue and is_affine:
                joints.append(Joint((pair[0], pair[1]), turn, ranges))
            for k, face in enumerate(pair):
                if (glue and is_affine) or bare[face] > 0:
                    for axis, direction in enumerate(directions_of(face, body.dimension)):
                        for end in ranges[k, axis].tolist():
                            cuts.append(CutParameter(direction, end, float(tolerance[k, axis])))
    edges = carried_cuts(body.patches, cuts, whole + joints)
    if edges is None:
        return None
    lengths = extents(body.patches)
    widths = lengths * [[np.diff(along).min() for along in row] for row in edges]
    widths = widths.min(axis=1) / lengths.min(axis=1)
    return _Scheme(edges, joints, float(widths.min()), int(widths.argmin()))


class _Grids:
    """The blocks of all patches, numbered patch by patch with the last axis fastest."""

    def __init__(self, edges: list[list[Array]]) -> None:
        self.edges, self.dimension = edges, len(edges[0])
        boxes = [list(product(*map(pairwise, row))) for row in edges]
        self.patch = np.repeat(np.arange(len(edges)), list(map(len, boxes)))
        self.ranges = np.concatenate(boxes).swapaxes(1, 2)
        self._starts = np.searchsorted(self.patch, np.arange(len(edges) + 1))

    def of(self, patch: int) -> Indices:
        """Return the numbers of a patch's blocks, as a grid."""
        shape = [len(along) - 1 for along in self.edges[patch]]
        return np.arange(*self._starts[patch : patch + 2]).reshape(shape)

    def user_faces(self, faces: Indices) -> Indices:
        """Return the faces of the patches that these faces of blocks belong to."""
        block, side = np.divmod(faces, 2 * self.dimension)
        return np.asarray(2 * self.dimension * self.patch[block] + side)

    def inner_pairs(self) -> Indices:
        """Return the two faces and the turn, (m, 3), of each cut inside a patch."""
        found, sides = [np.empty((0, 3), int)], 2 * self.dimension
        for patch in np.flatnonzero(np.diff(self._starts) > 1).tolist():
            for axis in range(self.dimension):
                faces = sides * np.moveaxis(self.of(patch), axis, 0) + 2 * axis
                found.append(_rows(faces[:-1] + 1, faces[1:], 0))
        return np.concatenate(found)

    def pairs(self, joints: Sequence[Joint]) -> Indices:
        """Return the two faces and the turn, (m, 3), of the blocks that meet in these joints.

        A joint whose two sides have different cuts gives none, and its faces then merely touch.
        """
        found = [np.empty((0, 3), int)]
        for faces, turn, ranges in joints:
            first, second = map(self._within, faces, ranges)
            if first.shape == (second := turn.aligned(second)).shape:
                found.append(_rows(first, second, turns(self.dimension).index(turn)))
        return np.concatenate(found)

    def _within(self, face: int, ranges: Array) -> Indices:
        """Return the grid of the blocks' faces that make up a rectangle of a patch's face."""
        patch, side = divmod(face, 2 * self.dimension)
        window = [
            slice(*np.abs(self.edges[patch][axis][:, None] - ends).argmin(axis=0))
            for (_, axis), ends in zip(directions_of(face, self.dimension), ranges, strict=True)
        ]
        blocks = self.of(patch).take(-(side % 2), side // 2)[*window]
        return np.asarray(2 * self.dimension * blocks + side)


def _rows(first: Indices, second: Indices, turn: int) -> Indices:
    return np.stack([first.ravel(), second.ravel(), np.full(first.size, turn)], axis=1)


def _joined(
    body: Body,
    scheme: _Scheme,
    whole: list[Joint],
    slits: list[Joint],
    touches: Touches,
    apart: Indices,
) -> Joined:
    """Carry out a scheme, and check that whatever still touches can be tied."""
    grids = _Grids(scheme.edges)
    across = grids.pairs(scheme.joints)
    rows = np.concatenate([across, grids.pairs(whole), grids.inner_pairs()])

    def refusal(pairs: Indices, cause: str) -> Unjoined:
        named = np.flatnonzero(body.faces.among(touches.faces, pairs))
        named = named if len(named) else np.arange(len(touches))
        return Unjoined(touches.faces[named], touches.points[named[0]], body.dimension, cause)

    try:
        cut = _cut_body(body, grids, rows)
        glued, kept = (cut.faces.compared(r[:, :2], r[:, 2]) for r in (rows, grids.pairs(slits)))
        closed = close_gaps(cut, glued)
        matches = match_faces(closed)._replace(coinciding=glued.plus(kept))
        _, rest = check_contacts(closed, matches)
    except InputError:  # its message would name blocks, which the user does not know
        raise refusal(touches.faces, "cutting them to match leaves blocks that fold") from None

    rest = rest.only(~body.faces.among(grids.user_faces(rest.faces), apart))
    contacts = Contacts(rest.faces, rest.reach)
    covered = _covered(closed, contacts)
    ours, theirs = contacts.banks()
    # A tie needs a bank that lies wholly on the opposite one.
    wanting = np.isin(ours, ours[~covered[contacts.faces]]) | (ours == theirs)
    if (stuck := wanting.all(axis=1)).any():
        cause = "each covers only part of the other, and not a rectangle of both parametrisations"
        raise refusal(grids.user_faces(contacts.faces[stuck]), cause)
    lost = ~body.faces.among(touches.faces, grids.user_faces(np.r_[across[:, :2], rest.faces]))
    if lost.any():
        raise refusal(touches.faces[lost], "their overlap is too narrow to be cut out or tied")

    shape = len(grids.patch), body.faces.sides
    interfaces = closed.interfaces(glued.only(np.asarray(closed.whole[glued.faces].all(axis=1))))
    topology = Topology(
        closed.patches,
        interfaces,
        closed.collapsed,
        closed.handedness,
        contacts=contacts,
        covered=covered.reshape(shape),
    )
    hidden = covered.copy()
    hidden[across[:, :2]] = True
    notes = tuple(_notes(grids, across[:, :2], contacts.faces))
    gap = touches.faces[0], 0.0
    if len(across):
        widest = glued.gaps[: len(across)].argmax()
        gap = grids.user_faces(across[widest, :2]), float(glued.gaps[widest])
    blocks = Blocks(topology, grids.patch, grids.ranges, hidden.reshape(shape), notes)
    return Joined(blocks, gap, list(_sliver_warnings(scheme)))


def _cut_body(body: Body, grids: _Grids, rows: Indices) -> Body:
    """Return the body of the blocks, given their faces and turns that are to be glued."""
    if len(grids.patch) == len(body.patches):
        return body
    blocks = []
    for number, ranges in zip(grids.patch.tolist(), grids.ranges, strict=True):
        patch, box = body.patches[number], [(a, b) for a, b in ranges.T.tolist()]
        bases = [basis.restricted(*span) for basis, span in zip(patch.bases, box, strict=True)]
        blocks.append(patch if (np.ptp(ranges, axis=0) == 1).all() else patch.refined(bases, box))
    none = np.zeros(len(rows))
    links = body.interfaces(Pairs(rows[:, :2], rows[:, 2], none, none, none > 0)).directions()
    blocks = _with_common_knots(blocks, links, np.ptp(grids.ranges, axis=1))
    return Body(blocks, body.tolerance)


def _with_common_knots(blocks: list[Nurbs], links: Indices, widths: Array) -> list[Nurbs]:
    """Give one value to the knots of neighbours that agreed before the cuts stretched them."""
    count, d = widths.shape
    arrows = components(2 * d * count, *links).reshape(count, d, 2)
    families, flips = arrows.min(axis=2), arrows[..., 1] < arrows[..., 0]
    narrowest = np.ones(2 * d * count)
    np.minimum.at(narrowest, families, widths)
    seen: dict[int, Array] = defaultdict(lambda: np.array([np.inf]))
    result = []
    for block, own, flipped in zip(blocks, families.tolist(), flips.tolist(), strict=True):
        bases = []
        for basis, family, flip in zip(block.bases, own, flipped, strict=True):
            turned, known = basis.turned(flip), seen[family]
            knots = turned.edges[1:-1]
            nearest = known[np.abs(known[:, None] - knots).argmin(axis=0)]
            tolerance = min(2 * KNOT_TOLERANCE / narrowest[family], np.diff(turned.edges).min() / 4)
            moved = np.where(np.abs(nearest - knots) <= tolerance, nearest, knots)
            seen[family] = np.union1d(known, moved)
            snapped = Basis(basis.degree, tuple(moved.tolist()), turned.smoothness).turned(flip)
            bases.append(snapped if np.abs(moved - knots).max(initial=0) > 1e-14 else basis)
        same = tuple(bases) == block.bases
        result.append(block if same else Nurbs(tuple(bases), block.coefficients, block.weights))
    return result


def _covered(body: Body, contacts: Contacts) -> Mask:
    """Tell for each face whether it lies wholly on those that it touches."""
    sheet, partners = cache(body.sheet), defaultdict(list)
    for (first, second), reach in zip(contacts.faces.tolist(), contacts.reach, strict=True):
        partners[first].append((sheet(second), reach))
        partners[second].append((sheet(first), reach))
    covered = np.zeros(body.faces.count, bool)
    for face, touched in partners.items():
        covered[face] = is_covered(sheet(face), touched)
    return covered


def _notes(grids: _Grids, glued: Indices, tied: Indices) -> Iterator[str]:
    """Say what was cut, glued and tied, given the faces of the blocks."""
    counts = np.bincount(grids.patch)
    if len(cut := np.flatnonzero(counts > 1)):
        verb = "was" if len(cut) == 1 else "were"
        yield f"{patch_list(cut)} {verb} cut into {counts[cut].sum()} pieces, so that faces match"
    for faces, what in (glued, "glued where they overlap"), (tied, "tied by a mortar projection"):
        if len(pairs := np.unique(np.sort(grids.user_faces(faces)), axis=0)):
            yield f"{pair_name(pairs[0], grids.dimension)} are {what}{others(len(pairs))}"


def _sliver_warnings(scheme: _Scheme) -> Iterator[str]:
    if scheme.width < _SLIVER:
        yield (
            f"making the faces match cuts a sliver off patch {scheme.patch}, only "
            f"{scheme.width:.2g} of its thickness, which may slow the solver; if the edges there "
            "are meant to be flush, mend them or raise the tolerance"
        )
