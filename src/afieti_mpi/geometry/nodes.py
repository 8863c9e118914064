"""A set of a mesh's nodes that covers no face, as a place on the geometry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Array, Mask
from .topology import Face

_ON_CURVE = 1e-6  # A point is on an edge within this fraction of the size of the cell beside it.
_MOST_WRITTEN = 50  # So many vertices fit into the length of an expression.
_NEWTON_STEPS = 8  # from the chord, which converge on any edge of a sound element


@dataclass(frozen=True, eq=False)
class NodeSet:
    """The element edges whose nodes are all in a set, and the set's other nodes."""

    id: int | None  # the set's number in the file
    name: str  # its name, or else its number as text
    count: int  # of its nodes
    faces: tuple[Face, ...]  # these hold all of it; none if some nodes lie inside a patch
    curves: Array  # (m, 3, d): the start, middle and end of each edge; equal for a lone node
    sizes: Array  # (m,): the least length of a cell beside each
    outer: tuple[Face, ...]  # the outer faces that hold a curve, whose normals a roller takes
    section: Callable[[Array], Array] | None = None  # takes a swept mesh's points to its section

    # The nodes that a boundary's set has beyond its faces are a set too, and only it has these.
    whole: tuple[Face, ...] = ()  # the faces that it covers, on which the curves do not lie
    points: Array = field(default_factory=lambda: np.empty((0, 3)))  # (n, d): all its nodes
    size: float = 0.0  # the least length of a cell beside them
    ratio: float = 0.0  # their number, over that of the nodes on the boundary's faces
    is_inner: bool = False  # whether some of them are not on the outer surface

    def as_points(self) -> "NodeSet":
        """Return its `points` as lone nodes."""
        sizes = np.full(len(self.points), self.size)
        return replace(self, curves=self.points[:, None].repeat(3, axis=1), sizes=sizes)

    @property
    def where(self) -> str | Callable[[Array], Mask]:
        """Return the set as a `where`: an expression for a few lone nodes, and else a function."""
        if self.section or len(self.curves) > _MOST_WRITTEN or np.ptp(self.curves, axis=1).any():
            return self.holds
        return " or ".join(
            " and ".join(f"{axis} == {x!r}" for axis, x in zip("xyz", point, strict=False))
            for point in self.curves[:, 0].tolist()
        )

    def holds(self, points: Array) -> Mask:
        """Tell which of the points (n, d) lie on the set."""
        points = self.section(points) if self.section else points
        # Each edge is the parabola middle + t·slope + t²·bend, with t from −1 to 1.
        start, middle, end = self.curves.swapaxes(0, 1)
        slope, bend = (end - start) / 2, (end + start) / 2 - middle
        tolerances = _ON_CURVE * self.sizes + 1e-14 * np.abs(middle).max()
        radii = np.linalg.norm([slope, bend], axis=2).sum(axis=0) + tolerances
        near = KDTree(points).query_ball_point(middle, radii)
        edges, rows = np.repeat(np.arange(len(near)), [*map(len, near)]), np.concatenate(near)
        rows, slope, bend = rows.astype(int), slope[edges], bend[edges]
        offsets, t = points[rows] - middle[edges], np.zeros((len(rows), 1))
        for _ in range(_NEWTON_STEPS):
            tangent, miss = slope + 2 * t * bend, offsets - t * (slope + t * bend)
            step = (tangent * miss).sum(axis=1) / np.maximum((tangent**2).sum(axis=1), 1e-300)
            t = (t + step[:, None]).clip(-1, 1)
        misses = np.linalg.norm(offsets - t * (slope + t * bend), axis=1)
        return np.isin(np.arange(len(points)), rows[misses <= tolerances[edges]])


def united(sets: Sequence[NodeSet]) -> NodeSet:
    """Return the union of some node sets of one geometry."""
    if len(sets) == 1:
        return sets[0]
    return NodeSet(
        None,
        ", ".join(nodes.name for nodes in sets),
        sum(nodes.count for nodes in sets),
        tuple(sorted({face for nodes in sets for face in nodes.faces})),
        np.concatenate([nodes.curves for nodes in sets]),
        np.concatenate([nodes.sizes for nodes in sets]),
        tuple(sorted({face for nodes in sets for face in nodes.outer})),
        sets[0].section,
    )
