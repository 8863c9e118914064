"""A `where` on a mesh, whose nodes lie on a curved surface while its edges are only chords of it.

On a face whose nodes all lie on x² + y² = 1, that comparison holds everywhere, and it does not hold
inside the faces beside it. Each comparison is judged by itself, so that the others still cut the
faces exactly. A Python function shows no comparisons, and picks the faces whose nodes it picks.

Rounded nodes scatter about their surface. The scatter is measured, and not told from their digits,
since a mesh may have been scaled, placed or swept since it was written.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..geometry.facets import ElementFaces
from .expressions.graph import COORDINATES, Graph, Term
from .expressions.intervals import Interval
from .expressions.program import Program

# The corners of a face, and its edges with their samples. The fifth is the middle.
_CORNERS = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
_ENDS, _MIDDLE = np.array([[0, 2], [1, 3], [0, 1], [2, 3]]), 4
_EDGES = np.linspace(_CORNERS[_ENDS[:, 0]], _CORNERS[_ENDS[:, 1]], 9, axis=1)
_AXES = np.array([0, 0, 1, 1])

# A chord leaves its surface at this angle at most, so that three of them may stand for a circle's
# half. An edge from one part of a place to another, as from z = 0 to z = 1, is steeper.
_STEEPEST = np.radians(50)
# The chords of a curve turn by an angle between these. Less than the first is rounding.
_TURNS = np.radians([0.05, 65])
_STEP = 1e-2  # of an edge, over which the change of a gap is measured

# An edge follows a surface if its nodes are within this share of its length. That is no chance if
# whole faces do so, or edges of the second share of the faces that the surface meets.
_NEAR, _FOLLOWING = 2e-2, 0.25
# The scatter is the distance that this share of the nodes keep to. Rounding is apt to move one by
# the first multiple of it. It can reach the second, being coarser in some coordinates than others.
_MOST, _LIKELY, _FURTHEST = 0.9, 2, 4
_BY_CHANCE = 4  # the faces beside two edges, which a surface may graze
_EXACT = 1e-3  # of the tolerance: a node that is nearer was not rounded
_EVEN = 0.1  # distances that differ by less than this share of them were drawn, and not rounded
_APART = 0.4  # of the shortest edge, within which no node is mistaken for its neighbour


@dataclass(frozen=True, eq=False)
class Signs:
    """The sign of a comparison, or the truth of a function, on the faces whose nodes decide it."""

    facets: ElementFaces
    table: Array  # (faces, 3, 3): at the corners, along the edges and inside; NaN where undecided

    def corrected(self, signs: Array, points: Array, tolerance: float) -> Array:
        """Return the signs at (n, d) points, given those of the points' own coordinates."""
        rows, face, where = self.facets.locate(points, max(tolerance, self._round_off))
        found, signs = self.table[face, where[:, 0], where[:, 1]], np.array(signs, float)
        signs[rows] = np.where(np.isnan(found), signs[rows], found)
        return signs

    def in_cells(self, signs: Interval, centres: Array, closed: bool) -> tuple[Interval, Mask]:
        """Correct the bounds in cells of faces, and tell which cells have one sign inside."""
        rows, face, _ = self.facets.locate(centres, self._round_off)
        decided = ~np.isnan(self.table[face, 1, 1])
        rows, table = rows[decided], self.table[face[decided]].reshape(-1, 9)
        low, high, known = signs.low.copy(), signs.high.copy(), np.zeros(len(centres), bool)
        table = table if closed else table[:, 4:5]
        low[rows], high[rows], known[rows] = np.nanmin(table, 1), np.nanmax(table, 1), True
        return Interval(low, high), known

    def in_boxes(self, signs: Interval, boxes: Interval) -> Interval:
        """Allow every sign in the boxes of space, (d, n), that may hold some of the faces."""
        lowest, highest = self.facets.boxes[:, 0].min(axis=0), self.facets.boxes[:, 1].max(axis=0)
        reach = self._round_off
        near = ((highest + reach >= boxes.low.T) & (lowest - reach <= boxes.high.T)).all(axis=1)
        return Interval(np.where(near, -1.0, signs.low), np.where(near, 1.0, signs.high))

    @cached_property
    def _round_off(self) -> float:
        boxes = self.facets.boxes
        return float(1e-8 * np.ptp(boxes, axis=1).max() + 1e-13 * np.abs(boxes).max())


class Skin:
    """The outer faces of a mesh, with samples along their edges."""

    def __init__(self, facets: ElementFaces) -> None:
        self._facets = facets
        self._corners = facets.jet(_CORNERS[None])[0]
        self._tangents = facets.jet(_CORNERS[None].clip(1e-6, 1 - 1e-6))[1]  # a pole has none
        self._lengths = np.linalg.norm(np.diff(self._corners[:, _ENDS], axis=2)[:, :, 0], axis=2)
        size = np.linalg.norm(np.ptp(self._corners, axis=(0, 1)))
        shortest = self._lengths[self._lengths > 1e-9 * size].min()
        round_off = 1e-15 * np.abs(self._corners).max()
        # The plan's tolerance is not known yet. Nodes get at least as much, and other points so
        # much less that it covers what lies between the samples.
        self._tolerance = float(min(2e-6 * size, 1e-2 * shortest) + round_off)
        self._least_tolerance = float(min(2e-6 * size, 1e-4 * shortest) / 4 + round_off)

    def of_comparison(self, graph: Graph, term: Term) -> Signs | None:
        """Return the signs of a comparison on the faces where its points' own would mislead."""
        sign, gap = Program(graph, [term]), Program(graph, [graph.nodes[term][1][0]])
        reach = self._reach(gap)
        corners, edges, strays = self._edge_signs(
            lambda x, tolerance: sign(x, tolerance)[:, 0], reach
        )
        # The surface passes beside a rounded node, and so would cut the edges that start there.
        own = sign(self._corners.reshape(-1, self._corners.shape[2]), self._least_tolerance)
        rounded = (corners == 0) & (own.reshape(-1, 4) != 0)
        rows = np.flatnonzero((strays | rounded).any(axis=1))
        corners, edges, strays, rounded = corners[rows], edges[rows], strays[rows], rounded[rows]
        points, tangents, d = self._corners[rows], self._tangents[rows], self._corners.shape[2]
        steps = _STEP * self._lengths[rows].max(axis=1)[:, None, None]

        def change(directions: Array) -> Array:
            """Return the gap's larger change on either side of each corner, as `abs` may kink."""
            step = steps * _unit(directions)
            found = gap(np.array([points, points + step, points - step]).reshape(-1, d))
            here, *beside = found.reshape(3, -1, 4)
            return np.asarray(np.fmax(*np.abs(np.array(beside) - here)))

        with np.errstate(all="ignore"):
            first = tangents[:, :, 0]
            normals = first[..., ::-1] * [1, -1] if d == 2 else np.cross(first, tangents[:, :, 1])
            across = change(normals)
            along = [change(tangents[:, :, axis]) for axis in range(2)]
            other = 0.0 if d == 2 else change(np.cross(normals, first))
            slope = np.sqrt(across**2 + along[0] ** 2 + other**2)
            gentle = np.array(along) <= np.sin(_STEEPEST) * slope
        chords = strays & gentle[_AXES[:, None], :, _ENDS].all(axis=1).T
        is_facet = (edges == edges[:, :1]).all(axis=1) & chords.any(axis=1)
        is_facet &= (across >= np.cos(_STEEPEST) * slope).all(axis=1)

        # Where the nodes are not on the surface itself, an edge may cut it by chance.
        middles = self._facets[rows].jet(_EDGES[None, :, _MIDDLE])[0]
        chords &= (edges == 0) | self._among(middles, middles[chords & is_facet[:, None]])
        on_chords = self._corners[rows][:, _ENDS][chords].reshape(-1, d)
        rounded &= self._among(points, on_chords)
        level = np.where(chords.any(axis=1), _first(edges, chords), 0.0)
        others = np.where(corners == level[:, None], np.nan, corners)
        lowest, highest = np.fmin.reduce(others, axis=1), np.fmax.reduce(others, axis=1)
        inside = np.where(is_facet, edges[:, 0], np.where(lowest == highest, lowest, np.nan))
        edges = np.where(chords | is_facet[:, None], edges, np.nan)
        leaving = rounded[:, _ENDS].any(axis=2) & corners[:, _ENDS].any(axis=2)
        edges = np.where(leaving, corners[:, _ENDS].sum(axis=2), edges)
        used = (chords | rounded).any(axis=1)
        return self._signs(rows[used], corners[used], edges[used], inside[used])

    def of_function(self, holds: Callable[[Array, float], Mask]) -> Signs | None:
        """Return the faces and edges that a function picks by their nodes, and not all over."""
        corners, edges, strays = self._edge_signs(
            lambda x, tolerance: np.where(holds(x, tolerance), 1.0, np.nan), self._tolerance
        )
        chords = self._turning(strays)
        rows = np.flatnonzero(chords.any(axis=1))
        edges = np.where(chords | ~strays, edges, np.nan)[rows]
        return self._signs(rows, corners[rows], edges, edges.prod(axis=1))

    def _reach(self, gap: Program) -> float:
        """Return the distance within which a node lies on the surface where a gap vanishes."""
        heights, is_flat = self._heights(gap)
        lengths, misses = self._lengths, np.abs(heights).max(axis=2)
        real, close = lengths > self._tolerance, np.abs(heights) <= _NEAR * lengths[..., None]
        near = close.all(axis=2) & real
        chords = self._turning(near) | (near & is_flat[:, None])
        following = chords.any(axis=1)
        crossing = heights[..., 0] * heights[..., 1] < 0
        met = (close.any(axis=2) | crossing).any(axis=1)
        whole = following & (near | ~real).all(axis=1)
        by_chance = max(_FOLLOWING * met.sum(), _BY_CHANCE)
        if not whole.any() and following.sum() <= by_chance:
            shallow = ((misses <= _APART * lengths) | ~real).all(axis=1)
            weaving = self._turning(crossing & shallow[:, None], curved=False)
            if weaving.any(axis=1).sum() > by_chance:
                raise _too_rough(misses[weaving].max())
            return self._tolerance
        # Beside exact faces, the near ones belong to a surface that is tangent to theirs.
        if np.median(np.where(chords, misses, 0)[following].max(axis=1)) < _EXACT * self._tolerance:
            return self._tolerance
        # Nodes that keep their distance, or to one side, belong to another surface.
        sides = np.sign(heights[chords]) * (np.abs(heights[chords]) > self._tolerance)
        low, high = np.quantile(heights[chords], [0.25, 0.75])
        if not np.ptp(sides) or (sides.all() and high - low < _EVEN * abs(low)):
            return self._tolerance

        apart = _APART * lengths[real & following[:, None]].min()
        while True:  # a wide scatter goes on beyond the near edges
            scatter = np.quantile(np.abs(heights[chords]), _MOST)
            reach = min(_FURTHEST * scatter, apart)
            if not (more := real & ~chords & (misses <= reach)).any():
                break
            chords |= more
        if _LIKELY * scatter > apart:
            raise _too_rough(scatter)
        return float(max(self._tolerance, reach))

    def _heights(self, gap: Program) -> tuple[Array, Mask]:
        """Return how far the ends and the middle node of each edge are above a gap's zeros.

        The second result tells beside which faces that surface is flat.
        """
        d = self._corners.shape[2]
        nodes = np.concatenate([self._corners, self._facets.jet(_EDGES[None, :, _MIDDLE])[0]], 1)
        steps = self._tolerance * np.eye(d + 1, d, -1)
        here, *beside = (gap((nodes + step).reshape(-1, d)).reshape(-1, 8) for step in steps)
        with np.errstate(all="ignore"):
            slopes = (np.dstack(beside) - here[..., None]) / self._tolerance
            heights, normals = here / np.linalg.norm(slopes, axis=2), _unit(slopes)
            is_flat = np.linalg.norm(np.ptp(normals, axis=1), axis=1) < _TURNS[0]
        heights[np.isinf(heights)] = np.nan
        ends = heights[:, _ENDS]
        middles = np.where(self._facets.quadratic[:, _AXES], heights[:, 4:], ends.mean(axis=2))
        return np.dstack([ends, middles]), is_flat

    def _turning(self, edges: Mask, curved: bool = True) -> Mask:
        """Tell which of some edges, (faces, 4), go on in another at a small angle.

        With `curved`, an edge also counts if it turns by such an angle itself.
        """
        face, edge = np.nonzero(edges)
        ends = face[:, None], _ENDS[edge]
        tangents = _unit(self._tangents[(*ends, _AXES[edge, None])] * [[1], [-1]])
        d = tangents.shape[2]
        pairs = KDTree(self._corners[ends].reshape(-1, d)).query_pairs(
            self._tolerance, output_type="ndarray"
        )
        if curved:
            pairs = np.r_[pairs, np.arange(2 * len(face)).reshape(-1, 2)]
        cosines = -tangents.reshape(-1, d)[pairs].prod(axis=1).sum(axis=1)
        turning = pairs[(cosines < np.cos(_TURNS[0])) & (cosines > np.cos(_TURNS[1]))].ravel() // 2
        chords = np.zeros_like(edges)
        chords[face[turning], edge[turning]] = True
        return chords

    def _edge_signs(
        self, sign: Callable[[Array, float], Array], reach: float
    ) -> tuple[Array, Array, Mask]:
        """Return the signs (faces, 4) of the corners, and of each edge whose nodes have but one.

        The third result tells which of these edges have another sign between their nodes. Nodes
        have `reach` as their tolerance.
        """
        facets, d = self._facets, self._corners.shape[2]
        corners = sign(self._corners.reshape(-1, d), reach).reshape(-1, 4)
        first, last = corners[:, _ENDS[:, 0]], corners[:, _ENDS[:, 1]]
        edges, strays = np.where(first == last, first, np.nan), np.zeros(corners.shape, bool)
        for k, samples in enumerate(_EDGES):
            rows = np.flatnonzero(~np.isnan(edges[:, k]) & (self._lengths[:, k] > self._tolerance))
            points = facets[rows].jet(samples[None])[0]
            middles = sign(points[:, _MIDDLE], reach)
            edges[rows[facets.quadratic[rows, _AXES[k]] & (middles != edges[rows, k])], k] = np.nan
            found = sign(points.reshape(-1, d), self._least_tolerance).reshape(points.shape[:2])
            strays[rows, k] = (found != edges[rows, k, None]).any(axis=1)
        return corners, edges, strays & ~np.isnan(edges)

    def _among(self, points: Array, others: Array) -> Mask:
        """Tell which of some points (…, d) coincide with one of the others."""
        distances = KDTree(others).query(points, distance_upper_bound=self._tolerance)[0]
        return np.asarray(np.isfinite(distances))

    def _signs(self, rows: Array, corners: Array, edges: Array, inside: Array) -> Signs | None:
        table = np.empty((len(rows), 3, 3))
        table[:, ::2, ::2], table[:, 1, 1] = corners.reshape(-1, 2, 2), inside
        table[:, 1, ::2], table[:, ::2, 1] = edges[:, :2], edges[:, 2:]
        return Signs(self._facets[rows], table) if len(rows) else None


def faceted_comparisons(graph: Graph, term: Term) -> list[Term]:
    """Return the comparisons within a term whose surfaces are curved or oblique.

    Across an axis, the nodes of a plane are all rounded alike.
    """
    sides = [part for part in graph.needed([term]) if graph.nodes[part][0] == "side"]
    return [side for side in sides if not _is_across_an_axis(graph, side)]


def _is_across_an_axis(graph: Graph, side: Term) -> bool:
    gap, _, slope = graph.nodes[side][1][:3]
    return slope in graph.numbers and len({*COORDINATES} & {*graph.needed([gap])}) == 1


def _too_rough(scatter: float) -> InputError:
    return InputError(
        f"where: the mesh's nodes scatter about its surface by {scatter:.2g}, too much to tell "
        "which lie on it; write the mesh with more digits, or name a boundary"
    )


def _first(values: Array, chosen: Mask) -> Array:
    """Return the first chosen value of each row."""
    return np.asarray(values[np.arange(len(values)), chosen.argmax(axis=1)])


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300))
