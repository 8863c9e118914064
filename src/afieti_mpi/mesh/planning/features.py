"""Knots that follow the data: one on each jump, and enough for each peak and each wave.

No comparison of two meshes sees a feature that both miss, so a refinement starts from these. A
material that jumps along a parametric line gets its knot on every mesh, since the solution has a
kink there.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from ...base.arrays import Array, Mask
from ...base.errors import InputError
from ...geometry.measures import extents
from ...geometry.topology import Blocks
from ...problem.data import LEVEL, PER_AREA, Datum, Role
from ...splines.basis import KNOT_TOLERANCE, Basis
from ..cells.atlas import Chart
from ..cells.integrand import Integrand
from ..cells.profiles import Jumps, Profiles, find_profiles
from ..chains import Bases, KnotChain, mapped, members_of, nearest, node_count
from ..regions import possible_sides
from .anchors import insertion, named_sides
from .grading import THINNEST

# A feature below this share of its datum is left to the refinement, whatever the accuracy.
_FAINTEST = 1e-3
# An element resolves a datum roughly if a polynomial through the nodes misses nothing that matters,
# and a parabola little: this share of its range there, as over a third of a wave, or the second
# share of its height, as on the skirts of a peak.
_ROUGHLY, _STRONG = 0.025, 0.04
_NODES = chebpts2(10)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_PARABOLA = 3  # its terms
# A datum is judged by its size on each set of lines, or by this share of its largest size.
_FLOOR = 1e-2
_ROUND_OFF = 1e-9
_SAME_JUMP = 1e-5  # on a geometry with six digits, one jump wanders by less
_GRAZING = 0.5  # no chord between jumps counts as less than this share of the usual one
_NARROW = 0.1  # a neighbour's one element can follow a feature that is this share of it wide
# The limits for wild data: the sets of lines of one datum, the new knots of one family, and the
# nodes that the mesh may reach, unless that is less than so many times those that it has.
_MOST_PROFILES, _MOST_KNOTS = 400, 1000
_MOST_NODES, _MOST_GROWTH = 40_000, 2
_MOST_NODES_FOR_JUMPS, _MOST_GROWTH_FOR_JUMPS = 300_000, 8


class _Findings(NamedTuple):
    """What is known of a datum along some lines of a family."""

    family: int
    flip: bool
    block: int
    role: Role
    profiles: Profiles
    samples: Array  # (lines, samples, components)
    scale: float  # by which a feature is judged, unless the role is relative
    jumps: Jumps


class _Request(NamedTuple):
    """The sizes of elements that are wanted along one axis of a block."""

    block: int
    axis: int
    wishes: Array  # (n, 3): a range of the parameter, and the size in it


class Features:
    """The jumps, peaks and waves of some data. `tolerance` is that of their places.

    A mesh that is `for_stresses` must follow the solution around each jump, and not only the data.
    """

    def __init__(
        self,
        blocks: Blocks,
        families: Sequence[KnotChain],
        data: Sequence[Datum],
        tolerance: float,
        for_stresses: bool = False,
    ) -> None:
        self._blocks, self._families, self._tolerance = blocks, families, tolerance
        self._for_stresses = for_stresses
        self._member_of = members_of(families) if data else {}
        self._surveys: list[_Findings] = []
        self._loaded = np.zeros_like(blocks.topology.outer)  # the sides with a load or a spring
        for datum in data:
            # The set-up refuses values that are not finite, with a better message.
            with suppress(InputError), np.errstate(all="ignore"):
                self._surveys += self._surveyed(datum)

    @property
    def oblique(self) -> bool:
        """Whether some jump runs across the parametric lines."""
        return not all(survey.jumps.follows.all() for survey in self._surveys)

    def with_jumps(self, bases: Bases, smoothness: int) -> Bases:
        """Return the bases with a knot on each jump that follows a parametric line."""
        wanted: dict[int, list[tuple[float, int]]] = defaultdict(list)
        for survey in self._surveys:
            if (own := survey.role.smoothness) is None:
                own = 0 if self._for_stresses else smoothness
            at = np.unique(survey.jumps.at[survey.jumps.follows].round(9))
            if len(at) and survey.profiles.integrand.where:
                # A place ends a tolerance beside the knot that it names.
                edges = self._families[survey.family].knots(bases).turned(survey.flip).edges
                near = nearest(edges, at)
                at = np.where(np.abs(near - at) < survey.profiles.inset / 2, near, at)
            for flip in {survey.flip, survey.flip ^ self._families[survey.family].closes_reversed}:
                wanted[survey.family] += [
                    (t, min(own, smoothness)) for t in (1 - at if flip else at)
                ]
        geometry, changes = [patch.bases for patch in self._blocks.topology.patches], []
        for number, pairs in wanted.items():
            family = self._families[number]
            mesh = family.knots(bases)
            if 0 < len(knots := _merged(pairs, mesh)) <= _MOST_KNOTS:
                # Knots that are less smooth than the mesh's own have a purpose, and stay.
                placed = Basis.of(1, [pair for pair in mesh.pairs if pair[1] < smoothness])
                changes.append(
                    (family, insertion(knots, mesh, family.knots(geometry).union(placed)))
                )
        if not changes:
            return bases
        changed = mapped(bases, changes)
        most = max(_MOST_NODES_FOR_JUMPS, _MOST_GROWTH_FOR_JUMPS * node_count(bases))
        return changed if node_count(changed) <= most else bases

    def kinks(self, bases: Bases, blocks: Mask) -> dict[int, Array]:
        """Return by family the C0 knots across which the stress jumps inside some blocks."""
        found: dict[int, list[float]] = defaultdict(list)
        for survey in self._surveys:
            in_volume = survey.profiles.chart.side is None
            if in_volume and survey.role.smoothness == 0 and blocks[survey.block]:
                at = survey.jumps.at[survey.jumps.follows]
                family = self._families[survey.family]
                for flip in {survey.flip, survey.flip ^ family.closes_reversed}:
                    found[survey.family] += (1 - at if flip else at).tolist()
        kinks = {}
        for number, jumps in found.items():
            mesh = self._families[number].knots(bases)
            sharp = mesh.edges[np.r_[0, mesh.smoothness, 0] == 0]
            knots = nearest(sharp, np.array(jumps))
            kinks[number] = np.setdiff1d(knots[np.abs(knots - jumps) <= _SAME_JUMP], [0, 1])
        return {number: knots for number, knots in kinks.items() if len(knots)}

    def resolved(
        self,
        bases: Bases,
        smoothness: int,
        accuracy: float,
        per_chord: int = 2,
        most: float = _MOST_NODES,
    ) -> Bases:
        """Return the bases with every feature that matters at an accuracy roughly resolved.

        They must have their knots on the jumps. Around a feature, the elements grow geometrically.

        Args:
            per_chord: The elements between two jumps that run across the mesh.
            most: The nodes that a small mesh may grow to.
        """
        asked = list(self._of_surveys(bases, accuracy, per_chord))
        if self._for_stresses and len(self._blocks.topology.interfaces):
            asked += self._across_interfaces(asked)
        if not asked:
            return bases
        found: dict[int, list[Array]] = defaultdict(list)
        for block, axis, wishes in asked:
            number, flip = self._member_of[block, axis]
            mirrored = np.c_[1 - wishes[:, 1], 1 - wishes[:, 0], wishes[:, 2]]
            for reverse in {flip, flip ^ self._families[number].closes_reversed}:
                found[number].append(mirrored if reverse else wishes)
        wanted = {number: np.unique(np.vstack(own), axis=0) for number, own in found.items()}
        most = max(most, _MOST_GROWTH * node_count(bases))
        while True:
            changes = []
            for number, wishes in wanted.items():
                edges = self._families[number].knots(bases).edges
                halved = _too_long(edges, wishes)
                if halved.any() and len(edges) + halved.sum() <= 2 * _MOST_KNOTS:
                    middles = (edges[1:] + edges[:-1])[halved] / 2
                    added = Basis.of(1, [(knot, smoothness) for knot in middles])
                    changes.append((self._families[number], partial(Basis.union, other=added)))
            if not changes or node_count(finer := mapped(bases, changes)) > most:
                return bases
            bases = finer

    def _of_surveys(self, bases: Bases, accuracy: float, per_chord: int) -> Iterator[_Request]:
        axes: dict[int, set[int]] = defaultdict(set)  # by block, along which a volume has jumps
        for survey in self._surveys:
            if survey.profiles.chart.side is None and survey.jumps.follows.any():
                axes[survey.block].add(survey.profiles.axis)
        for survey in self._surveys:
            edges = self._families[survey.family].knots(bases).turned(survey.flip).edges
            with np.errstate(all="ignore"):
                found = [*_halvings(survey, edges, accuracy)]
                found.append(_between_jumps(survey, edges, per_chord))
            # A layer through a volume needs only its knots, unlike a strip or a box.
            side = survey.profiles.chart.side
            if self._for_stresses and (side is not None or len(axes[survey.block]) > 1):
                found.append(_around_jumps(survey))
            if len(wishes := np.vstack(found)):
                yield _Request(survey.block, survey.profiles.axis, wishes)
                if side is not None:
                    yield _Request(survey.block, side // 2, _beneath(survey.profiles, wishes))

    def _across_interfaces(self, asked: Sequence[_Request]) -> list[_Request]:
        """Return what lets elements grow on from a feature into a much longer neighbour.

        A loaded face that is narrow beside its neighbour is such a feature too.
        """
        topology = self._blocks.topology
        lengths, interfaces = extents(topology.patches), topology.interfaces
        finest = np.full((*lengths.shape, 2), np.inf)  # the size that is wanted at each end
        for block, axis, wishes in asked:
            low, high, size = wishes.T
            shares = (size + np.array([low, 1 - high]).clip(0)).min(axis=1)
            finest[block, axis] = np.minimum(finest[block, axis], shares * lengths[block, axis])
        requests = []
        blocks, sides = interfaces.patches, interfaces.sides
        blocks, sides = np.r_[blocks, blocks[:, ::-1]], np.r_[sides, sides[:, ::-1]]
        widths, beyond = lengths[blocks, sides // 2].T
        crosswise = np.arange(self._loaded.shape[1]) // 2 != sides[:, :1] // 2
        narrow = self._loaded[blocks[:, 0]] & crosswise & (widths < _NARROW * beyond)[:, None]
        for row, side in np.argwhere(narrow).tolist():
            block = int(blocks[row, 0])
            depth = widths[row] / lengths[block, side // 2]
            requests.append(_Request(block, side // 2, _at_side(side, depth)))
        sizes = finest.reshape(len(finest), -1)[blocks[:, 0], sides[:, 0]]
        sizes = np.where(narrow.any(axis=1), np.minimum(sizes, widths), sizes) / beyond
        for row in np.flatnonzero(sizes < _NARROW).tolist():
            block, side = int(blocks[row, 1]), int(sides[row, 1])
            requests.append(_Request(block, side // 2, _at_side(side, sizes[row])))
        return requests

    def _surveyed(self, datum: Datum) -> list[_Findings]:
        topology, place, role = self._blocks.topology, datum.place, datum.role
        maps, where = topology.patches, place.where if place else None
        owners: Sequence[tuple[int, int | None]]
        if place:
            named = named_sides(self._blocks, place)
            owners = possible_sides(maps, topology.boxes, named, where, self._tolerance)
            if role == PER_AREA and owners:
                self._loaded[tuple(np.array(owners).T)] = True
        else:
            patches = enumerate(self._blocks.patch.tolist())
            owners = [(k, None) for k, p in patches if datum.patches is None or p in datum.patches]
        if not owners or not datum.varies:
            return []
        charts = [Chart(maps[block], maps[block].bases, side) for block, side in owners]
        diameter = float(np.linalg.norm(np.ptp(topology.boxes, axis=(0, 1))))
        integrand = Integrand("", where, datum.formula, self._tolerance, diameter)
        by_family: dict[int, list[tuple[int, Profiles]]] = defaultdict(list)
        # Beyond its place a load is zero, and a support has no value.
        for number, profiles in find_profiles(charts, integrand, np.nan if role == LEVEL else 0.0):
            block = owners[number][0]
            by_family[self._member_of[block, profiles.axis][0]].append((block, profiles))
        in_turn = filter(None, chain.from_iterable(zip_longest(*by_family.values())))
        chosen = list(islice(in_turn, _MOST_PROFILES))
        samples = [profiles.on_all(profiles.points) for _, profiles in chosen]
        scales = [_scale(role, own, p.weights) for own, (_, p) in zip(samples, chosen, strict=True)]
        # A line along a narrow ridge overstates the datum, so a chart counts by its least size.
        of_charts: dict[int, float] = defaultdict(lambda: np.inf)
        for (_, profiles), scale in zip(chosen, scales, strict=True):
            of_charts[id(profiles.chart)] = min(of_charts[id(profiles.chart)], scale)
        surveys = []
        for (block, profiles), own, scale in zip(chosen, samples, scales, strict=True):
            scale = max(scale, _FLOOR * max(of_charts.values()))
            sizes = np.abs(own).sum(axis=-1)
            beside = np.fmin(sizes[:, 1:], sizes[:, :-1])
            least = _FAINTEST * (beside if role.relative else np.full(beside.shape, scale))
            if where or (datum.formula and datum.formula.may_jump):
                jumps = profiles.jumps(own, np.maximum(least, _ROUND_OFF * beside))
            else:
                jumps = Jumps(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
            family, flip = self._member_of[block, profiles.axis]
            surveys.append(_Findings(family, flip, block, role, profiles, own, scale, jumps))
        return surveys


def _merged(pairs: Sequence[tuple[float, int]], mesh: Basis) -> list[tuple[float, int]]:
    """Return one knot for all the finds of each jump, which is the mesh's own if it has one."""
    at, smoothness = np.array(sorted(pairs)).reshape(-1, 2).T
    starts = np.flatnonzero(np.diff(at, prepend=-1) > _SAME_JUMP)
    middles = at[(starts + np.r_[starts[1:], len(at)][: len(starts)]) // 2]
    knots = nearest(mesh.edges, middles)
    knots = np.where(np.abs(knots - middles) <= KNOT_TOLERANCE, knots, middles)
    return list(zip(knots.tolist(), map(int, np.minimum.reduceat(smoothness, starts)), strict=True))


def _scale(role: Role, samples: Array, weights: Array) -> float:
    """Return the size of a datum on some lines: that of its integral, or its root mean square."""
    known = np.isfinite(samples) * weights[:, None]
    values = np.nan_to_num(samples)
    if role.integrated:
        return float(np.abs(np.cumsum(values * known, axis=1)).max())
    known /= known.sum(axis=(0, 1)).clip(1e-300)
    mean = (known * values).sum(axis=(0, 1)) if role.centred else 0.0
    spread = np.sqrt((known * (values - mean) ** 2).sum())
    return float(max(spread, _ROUND_OFF / _FAINTEST * np.abs(mean).max()))


def _halvings(survey: _Findings, edges: Array, accuracy: float) -> Iterator[Array]:
    """Yield the range and the size (n, 3) of the halves of elements that do not resolve a datum."""
    low, high, count = edges[:-1], edges[1:], 0
    while len(low) and count < _MOST_KNOTS:
        halved = _unresolved(survey, low, high, max(accuracy, _FAINTEST))
        halved &= high - low > 2 * THINNEST
        low, high, count = low[halved], high[halved], count + halved.sum()
        yield np.c_[low, high, (high - low) / 2]
        middle = (low + high) / 2
        low, high = np.c_[low, middle].ravel(), np.c_[middle, high].ravel()


def _unresolved(survey: _Findings, low: Array, high: Array, accuracy: float) -> Mask:
    """Tell which of some ascending intervals do not resolve a datum on one of its lines."""
    profiles, role, jumps = survey.profiles, survey.role, survey.jumps
    # The knot of a jump may be a little beside it.
    margin = np.minimum(_SAME_JUMP, (high - low) / 4)
    nodes = profiles.within(low + margin, high - margin, (_NODES + 1) / 2)
    low, high, at_nodes = nodes[:, 0], nodes[:, -1], profiles.on_all(nodes)
    holder = np.searchsorted(low, profiles.points) - 1
    inside = (holder >= 0) & (profiles.points < high[holder])
    holder = np.r_[holder[inside], np.arange(len(low)).repeat(len(_NODES))]
    order = np.argsort(holder, kind="stable")
    holder, starts = holder[order], np.searchsorted(holder[order], np.arange(len(low)))
    points = np.r_[profiles.points[inside], nodes.ravel()][order]
    values = at_nodes.reshape(len(at_nodes), nodes.size, -1)
    values = np.concatenate([survey.samples[:, inside], values], axis=1)[:, order]
    if role.relative and not (values <= 0).any():
        values, at_nodes = (np.concatenate([v, 1 / v], axis=-1) for v in (values, at_nodes))

    def largest(quantity: Array) -> Array:
        return np.fmax.reduceat(quantity, starts, axis=1)

    terms = chebvander(2 * (points - low[holder]) / (high - low)[holder] - 1, len(_NODES) - 1)
    series = np.einsum("kn,lenc->leck", _TO_SERIES, at_nodes)[:, holder]
    parabola, full = (
        np.abs(values - np.einsum("lpck,pk->lpc", series[..., :k], terms[:, :k]))
        for k in (_PARABOLA, len(_NODES))
    )
    rough = largest(parabola) > _ROUGHLY * (largest(values) + largest(-values))
    if role.integrated:
        weights = np.r_[profiles.weights[inside], np.zeros(nodes.size)][order, None]
        misses = [np.add.reduceat(miss * weights, starts, axis=1) for miss in (parabola, full)]
    else:
        misses = [largest(parabola), largest(full)]
    scale = height = largest(np.abs(values)) if role.relative else survey.scale
    if not (role.relative or role.integrated):
        height = np.fmax(scale, np.fmax.reduce(np.ptp(survey.samples, axis=1), axis=None))
    rough &= misses[0] > np.maximum(accuracy * scale, _STRONG * height)
    unresolved = np.asarray((rough | (misses[1] > accuracy * scale)).any(axis=-1))
    # No halving resolves a jump.
    holder = np.searchsorted(low, jumps.at) - 1
    met = (holder >= 0) & (jumps.at < high[holder])
    unresolved[jumps.line[met], holder[met]] = False
    return np.asarray(unresolved.any(axis=0))


def _between_jumps(survey: _Findings, edges: Array, count: int) -> Array:
    """Return the ranges and sizes (n, 3) that put so many elements between jumps without a knot."""
    _, at, follows = survey.jumps
    follows = follows & (np.abs(nearest(edges, at) - at) <= _SAME_JUMP)
    if follows.all():
        return np.empty((0, 3))
    chords = _chords(survey.jumps)[~follows]
    # A line that grazes a region, or a corner of the patch, tells nothing of its size.
    sizes = 2 ** np.floor(np.log2(np.maximum(chords, _GRAZING * np.median(chords)) / 2))
    steps = at[~follows] / sizes
    ends = np.floor(steps) * sizes, np.ceil(steps) * sizes
    return np.column_stack([*ends, sizes * 2 / count])


def _around_jumps(survey: _Findings) -> Array:
    """Return the ranges and sizes (n, 3) at the jumps that follow the mesh.

    The stress of a jump varies over the distance to the next one, or over a thinner wall.
    """
    _, at, follows = survey.jumps
    if not follows.any():
        return np.empty((0, 3))
    at, sizes = at[follows], _chords(survey.jumps)[follows]
    if survey.profiles.chart.side is not None:
        sizes = np.fmin(sizes, _thickness(survey.profiles, at))
    return np.column_stack([at - sizes, at + sizes, sizes])


def _chords(jumps: Jumps) -> Array:
    """Return the distance from each jump to the nearest other one on its line, or to an end."""
    line, at, _ = jumps
    steps = np.where((np.diff(line) == 0) & (np.diff(at) > _SAME_JUMP), np.diff(at), np.inf)
    chords = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    return np.asarray(np.minimum(chords, np.minimum(at, 1 - at)))


def _thickness(profiles: Profiles, at: Array) -> Array:
    """Return the patch's depth beneath some parameters of a face's lines, in that parameter."""
    grid = list(np.median(profiles.through, axis=0)[:, None])
    grid[profiles.axis] = at.clip(0, 1)
    lengths = np.linalg.norm(profiles.chart.geometry.jet(grid)[1], axis=0).reshape(len(grid), -1)
    along, across = lengths[profiles.axis], lengths[(profiles.chart.side or 0) // 2]
    # A collapsed side has no length along it, and gets no layers.
    is_open = np.minimum(along, across) > _ROUND_OFF * lengths.max(axis=0)
    return np.asarray(np.divide(across, along, out=np.full(len(at), np.nan), where=is_open))


def _beneath(profiles: Profiles, wishes: Array) -> Array:
    """Return the wish across a face, since a feature on it reaches about as deep as it is wide."""
    (low, high, size), side = wishes[wishes[:, 2].argmin()], profiles.chart.side or 0
    return _at_side(side, size / _thickness(profiles, np.array([(low + high) / 2]))[0])


def _at_side(side: int, depth: float) -> Array:
    """Return the wish (1, 3) for an element of some depth at a side. NaN asks for nothing."""
    depth = np.fmin(depth, 1.0)
    return np.array([[1 - depth, 1, depth] if side % 2 else [0, depth, depth]])


def _too_long(edges: Array, wishes: Array) -> Mask:
    """Tell which elements are longer than some ranges with sizes, (n, 3), allow.

    Beside a range, they may be twice as long, and longer by their distance from it.
    """
    low, high, size = wishes.T
    distance = np.maximum(low - edges[1:, None], edges[:-1, None] - high)
    allowed = np.where(distance < -_ROUND_OFF, size, 2 * size + distance)
    lengths = np.diff(edges)
    return np.asarray((lengths > 1.2 * allowed.min(axis=1, initial=1)) & (lengths > 2 * THINNEST))
