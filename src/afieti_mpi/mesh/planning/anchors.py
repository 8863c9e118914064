"""Making the mesh hold every connected part of each support, or refusing it.

A line, a point or the rim of an area is held exactly only on a C0 knot, so one is put there. No
knot can follow an oblique rim, so the part inside it gets elements that are small beside it. A rim
that does not matter is left alone, unless the mesh would miss its area. This is part of the plan:
it reads the patches and not the pieces.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ...base.arrays import Array, Mask
from ...base.errors import InputError
from ...geometry.topology import Blocks, Face, Topology
from ...problem.conditions import Place
from ...splines.basis import Basis
from ..cells.atlas import Atlas, Chart, highest_degree
from ..cells.integrand import Integrand
from ..cells.parts import Parts, find_parts
from ..cells.rims import Rims, find_rims, oblique_stretches
from ..chains import Bases, KnotChain, mapped, members_of
from ..regions import possible_sides

# A knot of the mesh gives way to a new one that is within this share of an element's length, since
# a sliver between them would slow the solver.
_SLIVER = 0.1
_SAME = 1e-9  # parameters this close differ by the round-off of the search
_SAME_RIM = 1e-3  # a rim that counts as following the mesh may wander by this share of a block
# Within an oblique rim, a mean section of a part gets this many elements, and the whole of it at
# most the second number. A mesh is left alone unless it is coarser than that by the third.
_PER_CHORD, _MOST_ELEMENTS, _COARSE = 4, 32, 1.5

_Range = tuple[float, float, float]  # its ends, and a length in it


class Anchors:
    """The connected parts of the supports that a `where` places, on a mesh with these bases."""

    def __init__(
        self, blocks: Blocks, places: Sequence[Place], bases: Bases, tolerance: float
    ) -> None:
        self._body, self._bases = blocks.topology, bases
        self._found: list[tuple[Place, list[Face], Parts]] = []
        for place in places:
            elements = None if place.where and place.where.bounder else bases
            named = named_sides(blocks, place)
            faces, parts = search(self._body, named, place, tolerance, elements)
            if parts and len(parts.cells):
                self._found.append((place, faces, parts))

    def with_knots(self, families: Sequence[KnotChain], smoothness: int) -> Bases:
        """Return the bases with the knots that the parts need, carried through each family."""
        if not self._found:
            return self._bases
        member_of = members_of(families)
        # By family, in its direction: the knots of lines and points, and those of rims with the
        # side on which the place ends; and by part, the stretches with oblique rims.
        knots: dict[int, list[tuple[float, int]]] = defaultdict(list)
        stretches: dict[int, dict[object, list[_Range]]] = defaultdict(lambda: defaultdict(list))
        for place, faces, parts in self._found:
            rims, charts = self._rims(place, faces, parts), parts.atlas.charts
            columns = parts.witnesses.chart[rims.witness], rims.axis, rims.parameter, rims.outward
            along = zip(*(column[rims.follows].tolist() for column in columns), strict=True)
            for chart, axis, knot, outward in [*((*k, 0) for k in parts.knots()), *along]:
                number, flip = member_of[faces[chart][0], charts[chart].axes[axis]]
                knots[number].append((1 - knot, -outward) if flip else (knot, outward))
            for part, chart, axis, low, high, chord in oblique_stretches(parts, rims):
                number, flip = member_of[faces[chart][0], charts[chart].axes[axis]]
                ends = (1 - high, 1 - low) if flip else (low, high)
                stretches[number][parts, part].append((*ends, chord))

        geometry, insertions, divisions = [patch.bases for patch in self._body.patches], [], []
        for number in sorted({*knots, *stretches}):
            family = families[number]
            mesh, fixed = family.knots(self._bases), family.knots(geometry)
            ranges = [found for part in stretches[number].values() for found in _coarse(part, mesh)]
            wanted = knots[number] + [(r[k], 2 * k - 1) for r in ranges for k in (0, 1)]
            if family.closes_reversed:
                wanted += [(1 - knot, -outward) for knot, outward in wanted]
                ranges += [(1 - high, 1 - low, size) for low, high, size in ranges]
            insertions.append((family, insertion([(t, 0) for t in _distinct(wanted)], mesh, fixed)))
            divisions.append((family, partial(_divided, ranges, smoothness)))
        return mapped(mapped(self._bases, insertions), divisions)

    def check_nodes(self, bases_of: Callable[[int], Sequence[Basis]], tolerance: float) -> None:
        """Raise an InputError if a part has no node, given the final bases of each patch."""
        for place, faces, parts in self._found:
            if parts.place.sampled:  # the samples of a function do not tell its parts apart
                continue
            if (missed := self._missed(place, faces, parts, bases_of, tolerance)).any():
                raise _not_held(place, parts.boxes[missed.argmax()], len(missed), tolerance)

    def _rims(self, place: Place, faces: Sequence[Face], parts: Parts) -> Rims:
        """Return the rims that need knots."""
        if place.rim_matters:
            return find_rims(parts)
        bases_of, tolerance = self._bases.__getitem__, parts.place.tolerance
        missed = self._missed(place, faces, parts, bases_of, tolerance) & _areas(parts)
        if not missed.any():
            none = np.zeros(0, int)
            return Rims(none, none, none, np.zeros(0), np.zeros(0, bool))
        rims = find_rims(parts)
        return rims.take(missed[parts.labels[parts.holders[rims.witness]]])

    def _missed(
        self,
        place: Place,
        faces: Sequence[Face],
        parts: Parts,
        bases_of: Callable[[int], Sequence[Basis]],
        tolerance: float,
    ) -> Mask:
        """Tell for each part of a place whether the support holds none of its nodes."""
        by_shares = _areas(parts) & place.rim_matters
        held = [
            any(
                self._has_node(place, faces[chart], bases_of, low, high, tolerance, halfway)
                for chart, low, high in charts
            )
            for charts, halfway in zip(parts.cells_by_chart(), by_shares, strict=True)
        ]
        return ~np.array(held)

    def _has_node(
        self,
        place: Place,
        face: Face,
        bases_of: Callable[[int], Sequence[Basis]],
        low: Array,
        high: Array,
        tolerance: float,
        halfway: bool,
    ) -> bool:
        """Return whether one of some cells of a face holds a Greville point that is picked.

        With `halfway`, a point halfway between two will do too.
        """
        assert place.where is not None
        (patch, side), d = face, self._body.dimension
        grid = [b.greville for k, b in enumerate(bases_of(patch)) if k != side // 2]
        if halfway:
            grid = [np.union1d(t, (t[1:] + t[:-1]) / 2) for t in grid]
        starts = np.array([np.searchsorted(t, a - _SAME) for t, a in zip(grid, low, strict=True)])
        stops = np.array([np.searchsorted(t, b + _SAME) for t, b in zip(grid, high, strict=True)])
        for cell in np.flatnonzero((stops > starts).all(axis=0)):
            some = [t[a:b] for t, a, b in zip(grid, starts[:, cell], stops[:, cell], strict=True)]
            some.insert(side // 2, np.array([side % 2], float))
            points = self._body.patches[patch].values(some).reshape(d, -1).T
            if place.where(points, tolerance).any():
                return True
        return False


def named_sides(blocks: Blocks, place: Place) -> Mask:
    """Return which sides of the blocks, (blocks, 2d), a place names before its `where`."""
    if place.faces is None:
        return blocks.topology.outer
    named = np.zeros_like(blocks.topology.outer)
    named[tuple(np.array(blocks.faces(place.faces), dtype=int).reshape(-1, 2).T)] = True
    return named


def search(
    body: Topology, named: Mask, place: Place, tolerance: float, bases: Bases | None = None
) -> tuple[list[Face], Parts | None]:
    """Return the faces on which a `where` may hold, and the parts of what it picks on them.

    A Python function is tried on the elements of the `bases`, which by default are the geometry's.
    """
    maps = body.patches
    faces = possible_sides(maps, body.boxes, named, place.where, tolerance)
    charts = [Chart(maps[p], bases[p] if bases else maps[p].bases, side) for p, side in faces]
    atlas = Atlas(charts, body.dimension, body.dimension - 1, highest_degree(charts))
    integrand = Integrand(place.label, place.where, None, tolerance, np.inf)
    return faces, find_parts(atlas, integrand) if faces else None


def _areas(parts: Parts) -> Mask:
    """Tell for each part whether it has an area."""
    return np.bincount(parts.labels[parts.holders], parts.has_area) > 0


def _coarse(stretches: Sequence[_Range], mesh: Basis) -> Iterator[_Range]:
    """Yield a part's range in a family and the element size it needs, if the mesh is coarser."""
    lows, highs, chords = zip(*stretches, strict=True)
    low, high = min(lows), max(highs)
    size = max(min(chords) / _PER_CHORD, (high - low) / _MOST_ELEMENTS, _SAME_RIM / 100)
    covered = (mesh.edges[1:] > low) & (mesh.edges[:-1] < high)
    if (np.diff(mesh.edges)[covered] > _COARSE * size).any():
        # An end that nearly meets the block's would leave a sliver.
        low, high = (round(t) if min(t, 1 - t) < _SLIVER * size else t for t in (low, high))
        yield low, high, size


def _divided(ranges: Sequence[_Range], smoothness: int, basis: Basis) -> Basis:
    """Cut the elements in each range into parts of about its size."""
    for low, high, size in ranges:
        middles = basis.middles
        counts = np.rint(np.diff(basis.edges) / size) * ((middles > low) & (middles < high))
        basis = basis.subdivided(np.maximum(counts, 1).astype(int), smoothness)
    return basis


def _distinct(wanted: Sequence[tuple[float, int]]) -> list[float]:
    """Return the inner knots, with one for all the finds of a rim that ends on the same side."""
    knots: list[float] = []
    last = {-1: -np.inf, 1: -np.inf}
    for knot, outward in sorted(set(wanted)):
        if 0 < knot < 1 and not (outward and knot - last[outward] < _SAME_RIM):
            knots.append(knot)
            last[outward] = knot
    return knots


def insertion(
    knots: Sequence[tuple[float, int]], mesh: Basis, geometry: Basis
) -> Callable[[Basis], Basis]:
    """Return the change that gives these (knot, smoothness) pairs to each basis of a family.

    `mesh` and `geometry` have all the knots of the family's meshes and of its geometry.
    """
    edges, new, removed = mesh.edges, [], set()
    for knot, smoothness in knots:
        element = min(int(np.searchsorted(edges, knot)), len(edges) - 1)
        near = min(edges[element - 1 : element + 1].tolist(), key=lambda edge: abs(edge - knot))
        if abs(near - knot) <= _SAME:
            knot = near
        elif abs(near - knot) < _SLIVER * (edges[element] - edges[element - 1]):
            removed.add(near)
        new.append((knot, smoothness))
    return partial(_changed, new, np.array([2.0, *removed]), geometry)


def _changed(
    new: Sequence[tuple[float, int]], removed: Array, geometry: Basis, basis: Basis
) -> Basis:
    def stays(knot: float) -> bool:
        fixed = np.abs(geometry.edges - knot).min() <= _SAME
        return bool(fixed or np.abs(removed - knot).min() > _SAME)

    kept = basis.pairs if len(removed) == 1 else [pair for pair in basis.pairs if stays(pair[0])]
    return Basis.of(basis.degree, [*kept, *new])


def _not_held(place: Place, box: Array, parts: int, tolerance: float) -> InputError:
    """Return the error for a part of a support, within this box, that has no node."""
    middle, sizes = box.mean(axis=0), box[1] - box[0]
    # The box of the witnesses is known to a few percent of its size.
    digits = -int(np.floor(np.log10(max(sizes.max() / 3, 10 * tolerance))))
    at = ", ".join(f"{x + 0.0:.10g}" for x in middle.round(digits))
    what = "nothing (no node of this mesh): the place"
    if parts > 1:
        what = f"{parts} separate parts, and no node of this mesh lies in the one"
    return InputError(
        f'{place.label}: where = "{place.where_text}" picks {what} around ({at}), which is '
        f"{sizes.max():.2g} across; refine the mesh there, or give a point or a line along the "
        "mesh with ==, which gets a knot of its own"
    )
