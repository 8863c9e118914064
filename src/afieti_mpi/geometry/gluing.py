"""The way from a geometry to its topology: find the interfaces, check them, and close gaps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..base.checks import labelled
from ..base.errors import InputError
from .formats.contents import Connectivity, Records
from .patch import Patch
from .repair.body import Body
from .repair.clearance import Clearances, of_touches, of_whole_faces, rounding
from .repair.closing import close_gaps
from .repair.contact import Touches, check_contacts
from .repair.faces import Faces, Pairs
from .repair.folds import speck_warnings
from .repair.junctions import Joined, Unjoined, join
from .repair.matching import NEAR, Matches, match_faces
from .repair.overlaps import WEIGHT_EFFECT
from .topology import Contacts, Topology
from .wording import others, pair_name

# Advice names a tolerance this many times what is needed, so that two digits of it are enough.
_MARGIN = 1.1

# Given faces that a larger tolerance may glue, this words the advice that ends a message.
Advise = Callable[[Pairs], str]


class Gluable(Protocol):
    """What gluing needs of a `Geometry`, whose methods call it in turn."""

    @property
    def patches(self) -> Sequence[Patch]: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def glue(self) -> str: ...
    @property
    def _records(self) -> Records: ...


class _Glued(NamedTuple):
    """A body whose gaps are closed, with what was found on the way."""

    body: Body
    interfaces: Pairs
    faces: Faces  # as they were given
    matches: Matches
    slits: Pairs  # the faces that coincide, and that the file keeps apart
    spaced: Clearances  # of the faces within the tolerance that a thin patch's gap keeps apart
    closed: Clearances  # of the others, where they were measured
    warnings: list[str]  # on parts of faces that nearly touch
    touches: Touches  # the faces that touch without matching
    joined: Joined | None  # how those are joined, if there are any


class _Remedy(NamedTuple):
    """The outcome of a trial with a tolerance that should glue some faces."""

    settings: str  # those under which the faces are glued; empty if there are none
    obstacle: str  # otherwise, why not


def find_topology(geometry: Gluable) -> Topology:
    """Find how the patches meet. Raises InputError if the geometry cannot be solved as it is.

    A mesh has been checked cell by cell, and its nodes tell what is joined, so it needs no search.
    """
    records = geometry._records
    if known := _connectivity(geometry):
        nets, d = tuple(patch._nurbs for patch in known.patches), known.interfaces.axes.shape[1]
        collapsed = np.zeros((len(nets), 3**d, d), bool)
        remarks = file_warnings(geometry)
        return Topology(nets, known.interfaces, collapsed, known.handedness, remarks)
    with labelled(records.source):
        body = Body([patch._nurbs for patch in geometry.patches], geometry.tolerance)
        advise = partial(_alternative, geometry, body)
        glued = _glue(geometry, body, match_faces(body), geometry.glue, advise)
    warnings = [
        *speck_warnings(glued.body.specks),
        *_closed_warnings(glued),
        *_open_warnings(geometry, body, glued),
        *glued.warnings,
        *(glued.joined.warnings if glued.joined else ()),
    ]
    prefix = f"{records.source}: " if records.source else ""
    return Topology(
        glued.body.patches,
        glued.body.interfaces(glued.interfaces),
        glued.body.collapsed,
        glued.body.handedness,
        (*records.warnings, *(prefix + warning for warning in warnings)),
        Contacts(glued.touches.faces, glued.touches.reach),
        _covered(glued),
        glued.joined.blocks if glued.joined else None,
    )


def file_warnings(geometry: Gluable) -> tuple[str, ...]:
    """Return the warnings on the geometry's file. A mesh's cracks count if its nodes decide."""
    records, known = geometry._records, _connectivity(geometry)
    cracks = known.cracks if known else []
    return (*records.warnings, *(f"{records.source}: {crack}" for crack in cracks))


def _connectivity(geometry: Gluable) -> Connectivity | None:
    """Return what the nodes of a mesh tell, if they decide what is joined."""
    return geometry._records.connectivity_of(geometry.patches) if geometry.glue == "auto" else None


def _glue(geometry: Gluable, body: Body, matches: Matches, glue: str, advise: Advise) -> _Glued:
    """Join the faces that touch, and check the interfaces that the file declares."""
    records = geometry._records
    doubted = _doubted_records(records, body, matches.coinciding)
    try:
        glued = _join(records, body, matches, glue, advise)
    except InputError:
        _check_records(body.faces, doubted, advise)
        raise
    if (covered := _covered(glued)) is not None:
        # A record may join a face to one that it lies wholly on.
        touch = body.faces.among(doubted, glued.touches.faces)
        doubted = doubted[~(touch & covered.ravel()[doubted].any(axis=1))]
    _check_records(body.faces, doubted, advise)
    return glued


def _join(records: Records, body: Body, matches: Matches, glue: str, advise: Advise) -> _Glued:
    """Close the gaps between the faces that match, and cut or tie those that touch otherwise."""
    faces = body.faces
    whole = of_whole_faces(body, matches.coinciding)
    spaced = whole.only(_closing_tolerances(records, faces, whole) > body.tolerance)
    is_spaced = faces.among(matches.coinciding.faces, spaced.faces)
    matches = matches._replace(
        coinciding=matches.coinciding.only(~is_spaced),
        clear=matches.clear.plus(matches.coinciding.only(is_spaced)),
    )
    slit = _kept_apart(records, faces, matches.coinciding.faces) & (glue == "auto")
    # Faces whose weights are not proportional have different spaces, and so they merely touch.
    alike = WEIGHT_EFFECT * matches.coinciding.skews <= body.tolerance
    glued, slits = matches.coinciding.only(~slit & alike), matches.coinciding.only(slit)
    glued = glued.only(np.argsort(glued.faces[:, 0]))
    matches = matches._replace(coinciding=matches.coinciding.only(slit | alike))
    try:
        closed = close_gaps(body, glued)
    except InputError as error:
        raise InputError(f"once the gaps are closed, {error}, or lower the tolerance") from None
    warnings, touches = check_contacts(closed, matches)
    parts = of_touches(closed, touches)
    is_spaced = _closing_tolerances(records, faces, parts) > body.tolerance
    spaced, touches = spaced.plus(parts.only(is_spaced)), touches.only(~is_spaced)
    joined = None
    if len(touches):
        try:
            joined = join(closed, glued, slits, touches, spaced.faces)
        except Unjoined as error:
            near = matches.missing.only(faces.among(matches.missing.faces, error.pairs))
            raise InputError(f"{error}{advise(near) if len(near) else ''}") from None
    still_missing = ~faces.among(matches.missing.faces, np.r_[touches.faces, spaced.faces])
    matches = matches._replace(missing=matches.missing.only(still_missing))
    glued = glued.only(np.asarray(closed.whole[glued.faces].all(axis=1)))
    shut = whole.only(faces.among(whole.faces, glued.faces)).plus(parts.only(~is_spaced))
    return _Glued(closed, glued, faces, matches, slits, spaced, shut, warnings, touches, joined)


def _closing_tolerances(records: Records, faces: Faces, clearances: Clearances) -> Array:
    """Return the tolerance at which each gap is closed. A declared interface needs none."""
    declared = faces.among(clearances.faces, _declared_pairs(records, faces))
    return np.where(declared, 0.0, clearances.shares)


def _declared_pairs(records: Records, faces: Faces) -> Indices:
    """Return the pairs (m, 2) of faces that the file declares as interfaces."""
    return np.asarray(np.array(records.joined, int).reshape(-1, 2, 2) @ [faces.sides, 1])


def _doubted_records(records: Records, body: Body, coinciding: Pairs) -> Indices:
    """Return the pairs (m, 2) of faces that are declared as interfaces, but do not coincide."""
    faces = body.faces
    declared = _declared_pairs(records, faces)
    partners = np.full(faces.count, -1)
    partners[coinciding.faces] = coinciding.faces[:, ::-1]
    wrong = partners[declared[:, 0]] != declared[:, 1]
    return np.asarray(declared[wrong & body.whole[declared].any(axis=1)])


def _kept_apart(records: Records, faces: Faces, pairs: Indices) -> Mask:
    """Return a mask of the pairs of coincident faces that the file declares to be slits."""
    apart = np.zeros(faces.count, bool)
    apart[[faces.sides * patch + side for patch, side in records.apart]] = True
    declared = faces.among(pairs, _declared_pairs(records, faces))
    return np.asarray(apart[pairs].all(axis=1) & ~declared)


def _covered(glued: _Glued) -> Mask | None:
    """Tell which sides (patches, 2d) lie wholly on faces that they do not match, if any touch."""
    if not glued.joined:
        return None
    blocks = glued.joined.blocks
    starts = np.flatnonzero(np.diff(blocks.patch, prepend=-1))
    hidden, outer = (
        np.logical_or.reduceat(sides, starts) for sides in (blocks.hidden, blocks.topology.outer)
    )
    return np.asarray(hidden & ~outer)


def _check_records(faces: Faces, doubted: Indices, advise: Advise) -> None:
    """Refuse declared interfaces between these faces. Advise a tolerance if one might do."""
    if not len(doubted):
        return
    pairs = faces.paired(doubted)
    shares = pairs.gaps / np.maximum(faces.sizes(pairs.faces), 1e-3 * pairs.gaps + 1e-300)
    worst = shares.argmax()
    size = f", {shares[worst]:.2g} of their diameter" if shares[worst] < 1e2 else ""
    is_close = 0 < shares[worst] <= NEAR
    misfit = "overlap" if is_close and faces.overlapping(pairs)[worst] else "gap"
    advice = advise(pairs) if is_close and faces.opposed(pairs).all() else ""
    raise InputError(
        f"an interface record joins {pair_name(pairs.faces[worst], faces.dimension)}, which do not "
        f"coincide: the {misfit} is {pairs.gaps[worst]:.3g}{size}"
        f"{others(len(shares), 'record')}; mend the record or the patches{advice}"
    ) from None


def _remedy(geometry: Gluable, body: Body, pairs: Pairs) -> _Remedy:
    """Find settings that glue these whole faces."""
    needed = float((pairs.gaps / body.faces.sizes(pairs.faces)).max())
    shift = WEIGHT_EFFECT * float(pairs.skews.max())
    if shift <= NEAR:  # weights that differ by more are another shape, and the trial will say so
        needed = max(needed, shift)
    closing = _closing_tolerances(geometry._records, body.faces, of_whole_faces(body, pairs))
    return _trial(geometry, body.faces, pairs.faces, closing.max(initial=needed), whole=True)


def _trial(geometry: Gluable, faces: Faces, pairs: Indices, needed: float, whole: bool) -> _Remedy:
    """Try a tolerance that should join these faces, since closing a gap can itself fail."""
    tolerance = float(f"{_MARGIN * needed:.2g}")
    settings, glue = f"tolerance = {tolerance:g}", geometry.glue
    if glue == "auto" and _kept_apart(geometry._records, faces, pairs).any():
        settings, glue = f'{settings} with glue = "all"', "all"
    hopeless = _Remedy("", "no tolerance is enough, as thin patches or nearer faces intervene")
    if tolerance >= 1:
        return hopeless
    try:
        body = Body([patch._nurbs for patch in geometry.patches], tolerance)
        matches = match_faces(body)
        if whole and not faces.among(pairs, matches.coinciding.faces).all():
            return hopeless
        glued = _glue(geometry, body, matches, glue, lambda _: "")
    except InputError as error:
        return _Remedy("", f"a larger tolerance is not enough, since then {error}")
    joined = np.r_[glued.matches.coinciding.faces, glued.touches.faces]
    return _Remedy(settings, "") if whole or faces.among(pairs, joined).all() else hopeless


def _alternative(geometry: Gluable, body: Body, pairs: Pairs) -> str:
    """Word a remedy as the end of an error message."""
    settings, obstacle = _remedy(geometry, body, pairs)
    return f", or set {settings} to glue them as they are" if settings else f"; {obstacle}"


def _closed_warnings(glued: _Glued) -> Iterator[str]:
    """Warn of closed gaps and overlaps that were more than the rounding of coordinates."""
    faces, pairs, closed = glued.faces, glued.interfaces, glued.closed
    wide = pairs.only(pairs.gaps > rounding(faces, pairs.faces))
    for overlap, some in _by_misfit(faces, wide):
        yield f"{_widest(faces, some, overlap)}; {_closure(overlap, len(some))}"
    rest = closed.only(~faces.among(closed.faces, wide.faces))
    notable = np.abs(rest.widths) > rounding(faces, rest.faces)
    notable |= np.abs(rest.shares) > glued.body.tolerance
    for overlap in (False, True):
        found = rest.only(notable & ((rest.widths < 0) == overlap))
        if len(found):
            yield f"{_thickest(faces, found)}; {_closure(overlap, len(found))}"
    if glued.joined:
        pair, gap = glued.joined.gap
        is_told = faces.among(pair[None], rest.faces[notable])[0]
        if not is_told and gap > rounding(faces, pair[None])[0]:
            name = pair_name(pair, faces.dimension)
            yield f"{name} have a gap of {gap:.3g} where they meet; {_closure(False, 1)}"


def _open_warnings(geometry: Gluable, body: Body, glued: _Glued) -> Iterator[str]:
    """Warn of faces that are left apart, though they may be meant to be glued."""
    faces, matches, spaced = glued.faces, glued.matches, glued.spaced
    for overlap, some in _by_misfit(faces, matches.missing):
        remedy = _remedy(geometry, body, some)
        yield f"{_widest(faces, some, overlap)}; {_left_open(remedy, len(some))}"
    if count := len(spaced):
        remedy = _trial(geometry, faces, spaced.faces, spaced.shares.max(), whole=False)
        yield f"{_thickest(faces, spaced)}; {_left_open(remedy, count)}"
    if count := len(matches.layered):
        gap = _widest(faces, matches.layered, overlap=False)
        yield f"{gap}; it is left open{others(count)}, as closing it would flatten a thin patch"
    if count := len(glued.slits):
        yield (
            f"{pair_name(glued.slits.faces[0], faces.dimension)} coincide, but the file keeps them "
            f'apart, so they are left as a slit{others(count)}; glue = "all" joins them'
        )


def _by_misfit(faces: Faces, pairs: Pairs) -> Iterator[tuple[bool, Pairs]]:
    """Yield False with the pairs that have a gap, and True with those that overlap, if any do."""
    overlapping = faces.overlapping(pairs)
    for overlap in np.unique(overlapping).tolist():
        yield overlap, pairs.only(overlapping == overlap)


def _closure(overlap: bool, count: int) -> str:
    if overlap:
        return f"they were glued without stress, and not as an interference fit{others(count)}"
    return f"it was closed and glued{others(count)}"


def _left_open(remedy: _Remedy, count: int) -> str:
    advice = f"{remedy.settings} would glue it" if remedy.settings else remedy.obstacle
    return f"it is left open{others(count)}, and {advice}"


def _widest(faces: Faces, pairs: Pairs, overlap: bool) -> str:
    """Describe the pair whose misfit is the largest part of its diameter."""
    shares = pairs.gaps / faces.sizes(pairs.faces)
    row = shares.argmax()
    misfit = _misfit(faces, pairs.faces[row], -pairs.gaps[row] if overlap else pairs.gaps[row])
    return f"{misfit}, {shares[row]:.2g} of their diameter"


def _thickest(faces: Faces, clearances: Clearances) -> str:
    """Describe the pair whose misfit is the largest part of its thickness."""
    shares = np.abs(clearances.widths) / clearances.thickness
    row = shares.argmax()
    misfit = _misfit(faces, clearances.faces[row], clearances.widths[row])
    return f"{misfit}, {shares[row]:.2g} of the thinner one's thickness"


def _misfit(faces: Faces, pair: Indices, width: float) -> str:
    kind = "an overlap" if width < 0 else "a gap"
    return f"{pair_name(pair, faces.dimension)} have {kind} of {abs(width):.3g}"
