"""The points of rules on the sides of pieces, as flat lists with the functions that reach them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array, vstack

from ..base.arrays import Array, Indices, Mask
from ..mesh.cells.atlas import Points
from ..mesh.local import LocalMesh
from ..mesh.regions import rows
from .grid import GridBasis
from .quadrature import Quadrature
from .scattered import ScatteredBasis


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    """Some n points of a quadrature rule on this rank's sides."""

    piece: Indices  # (n,): in `mesh.pieces`
    side: Indices  # (n,)
    parameters: Array  # (n, d)
    positions: Array  # (n, d)
    normals: Array  # (n, d)
    smooth_normals: Array  # (n, d): those of rollers and springs, which differ on facets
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
        none = numbers, numbers, vectors, vectors, vectors, vectors, np.zeros(0)
        each = [(*none, csr_array((0, mesh.nodes))), *(vars(part).values() for part in parts)]
        *columns, functions = zip(*each, strict=True)
        piece, side, parameters, positions, normals, smooth, weights = map(np.concatenate, columns)
        stacked = csr_array(vstack(functions, "csr"))
        return cls(piece, side, parameters, positions, normals, smooth, weights, stacked)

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
            nodes = GridBasis.at(group, [basis.greville for basis in group.bases]).nodes()
            wanted[group.charts] &= near[nodes].reshape(len(group), -1).any(axis=1)
    if not wanted.any():
        return
    for whole in rule.surface_points() if thin is None else [thin]:
        for basis in rule.bases_at(whole.take(wanted[whole.chart])):
            part = _with_functions(rule.mesh, basis)
            yield part if near is None else part[part.functions @ near > 0]


def _with_functions(mesh: LocalMesh, basis: ScatteredBasis) -> SurfacePoints:
    nodes, values = basis.functions()
    count, starts = len(nodes), nodes.shape[1] * np.arange(len(nodes) + 1)
    return SurfacePoints(
        piece=np.broadcast_to(basis.batch.indices[basis.members[0]], count),
        side=np.full(count, basis.batch.side),
        parameters=basis.parameters.T,
        positions=rows(basis.x),
        normals=rows(basis.normals),
        smooth_normals=rows(basis.smoothed(basis.normals)),
        weights=basis.dx[0],
        functions=csr_array((values.ravel(), nodes.ravel(), starts), (count, mesh.nodes)),
    )
