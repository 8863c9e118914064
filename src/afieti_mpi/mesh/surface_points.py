"""The points of rules on the sides of pieces, as flat lists with the functions that reach them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array, vstack

from ..base.arrays import Array, Indices, Mask
from .alike import Alike
from .cells.atlas import Points
from .local import LocalMesh
from .quadrature import Quadrature

_AT_ONCE = 20_000  # points, which bounds the work arrays


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    """Some n points of a quadrature rule on this rank's sides."""

    piece: Indices  # (n,): in `mesh.pieces`
    side: Indices  # (n,)
    parameters: Array  # (n, d)
    positions: Array  # (n, d)
    normals: Array  # (n, d)
    weights: Array  # (n,)
    functions: csr_array  # (n, local nodes): the values of the Rᵢ

    def __len__(self) -> int:
        return len(self.piece)

    def __getitem__(self, which: Indices | Mask) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    @classmethod
    def joined(cls, mesh: LocalMesh, parts: Iterable[Self]) -> Self:
        """Return the points of all parts, of which there may be none."""
        numbers, vectors = np.zeros(0, int), np.zeros((0, mesh.dimension))
        none = numbers, numbers, vectors, vectors, vectors, np.zeros(0)
        rows = [(*none, csr_array((0, _nodes(mesh)))), *(vars(part).values() for part in parts)]
        *columns, functions = zip(*rows, strict=True)
        piece, side, parameters, positions, normals, weights = map(np.concatenate, columns)
        stacked = csr_array(vstack(functions, "csr"))
        return cls(piece, side, parameters, positions, normals, weights, stacked)

    def add_integrals(self, values: Array, out: Array) -> None:
        """Add ∫ Rᵢ·f dS to `out`, (local nodes, …), from the values of f, of shape (n, …)."""
        nodes, columns = np.unique(self.functions.indices, return_inverse=True)
        entries = self.functions.data, columns, self.functions.indptr
        weighted = values.reshape(len(self), prod(out.shape[1:])) * self.weights[:, None]
        sums = csr_array(entries, (len(self), len(nodes))).T @ weighted
        out[nodes] += sums.reshape(len(nodes), *out.shape[1:])


def surface_points(
    rule: Quadrature, sides: Mask, near: Mask | None = None, thin: Points | None = None
) -> Iterator[SurfacePoints]:
    """Yield the parts of a rule that lie on some `sides`, given as a mask (pieces, 2d).

    If local nodes are marked as `near`, only the points that their functions reach are kept. `thin`
    takes the place of the rule's own points, for a line or a point.
    """
    wanted = np.zeros(len(rule.whole), bool)
    for group in rule.groups:
        wanted[group.charts] = sides[group.indices, group.side]
        if near is not None and wanted[group.charts].any():
            nodes = group.nodes(group.tables(group.grid([basis.greville for basis in group.bases])))
            wanted[group.charts] &= near[nodes].reshape(len(group), -1).any(axis=1)
    if not wanted.any():
        return
    for whole in rule.surface_points() if thin is None else [thin]:
        for group, points in rule.by_group(whole.take(wanted[whole.chart])):
            for start in range(0, len(points.chart), _AT_ONCE):
                part = _with_functions(group, points.take(slice(start, start + _AT_ONCE)))
                yield part if near is None else part[part.functions @ near > 0]


def _with_functions(group: Alike, points: Points) -> SurfacePoints:
    assert group.side is not None
    nodes, (values,) = group.functions_at(points)
    count, (axis, end) = len(nodes), divmod(group.side, 2)
    starts = nodes.shape[1] * np.arange(count + 1)
    return SurfacePoints(
        piece=group.indices[np.searchsorted(group.charts, points.chart)],
        side=np.full(count, group.side),
        parameters=np.insert(points.parameters, axis, end, axis=1),
        positions=points.positions,
        normals=points.normals,
        weights=points.weights,
        functions=csr_array((values.ravel(), nodes.ravel(), starts), (count, _nodes(group.mesh))),
    )


def _nodes(mesh: LocalMesh) -> int:
    return int(mesh.shapes[: len(mesh.pieces)].prod(axis=1).sum())
