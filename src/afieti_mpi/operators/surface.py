"""The matrix ∫ v·k·u dA of springs or of convection, on the torn dofs of this rank's pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..base.arrays import Array, Indices
from ..mesh.alike import Alike
from ..mesh.cells.atlas import Points
from ..mesh.local import LocalMesh
from ..mesh.quadrature import Quadrature
from ..mesh.regions import rows
from ..problem.conditions import Robin
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Table
from .loads import in_runs

# The entries that couple component i of some local nodes with component j of others.
_Entries: TypeAlias = tuple[int, int, Indices, Indices, Array]


@dataclass(frozen=True, eq=False)
class SurfaceTerms:
    """Some Robin conditions, each with the quadrature of its place. Nothing here communicates."""

    conditions: Sequence[Robin]
    rules: Sequence[Quadrature]
    areas: Sequence[float]  # of their places, over all ranks
    warnings: Sequence[str]

    def __call__(self, mesh: LocalMesh) -> csr_array:
        """Return the sum of their matrices, in the user's units.

        The mesh has the pieces of the rules' own, in the same bases or in coarser ones.
        """
        terms = zip(self.conditions, self.rules, strict=True)
        return _assembled(mesh, [entries for term in terms for entries in _entries(mesh, *term)])

    def fluxes(self, field: Sequence[Array]) -> Array:
        """Return this rank's part of what each condition exerts on a field, given by piece.

        A row holds −∫ k·u dA, and for a displacement then its moment about the origin. The load of
        the surroundings is not included.
        """
        if not self.rules:
            return np.zeros((0, 0))
        mesh = self.rules[0].mesh
        nodal = np.concatenate([np.empty((0, mesh.components)), *map(rows, field)])
        sums = np.zeros((len(self.rules), mesh.null_modes(np.zeros((1, mesh.dimension))).shape[2]))
        for row, robin, rule in zip(sums, self.conditions, self.rules, strict=True):
            for group, points, values in _sampled(rule, nodal):
                moduli = _moduli(robin, group, points)
                flux = np.einsum("nij,nj,n->ni", moduli, values, points.weights)
                row -= np.einsum("ni,nim->m", flux, mesh.null_modes(points.positions))
        return sums


def _sampled(rule: Quadrature, nodal: Array) -> Iterator[tuple[Alike, Points, Array]]:
    """Yield the points of a rule on sides, with the values (n, c) of a field (nodes, c) there."""
    for block in rule.surfaces:
        group, inside = block.alike, block.measures > 0
        tables = group.tables(block.grid)
        coefficients = nodal.T[:, group.nodes(tables)] * group.weights_of(tables)
        values = kron_apply([table.values.T for table in tables], coefficients) / block.denominator
        yield group, block.scattered(inside), values[:, inside].T
    for group, points in in_runs(rule.scattered):
        nodes, (functions,) = group.functions_at(points)
        yield group, points, np.einsum("nk,nkc->nc", functions, nodal[nodes])


def _moduli(robin: Robin, group: Alike, points: Points) -> Array:
    """Return k at points of like sides. On facets, the normals are those of the smooth surface."""
    normals = points.normals
    if robin.normal and any(piece.rounded for piece in group.pieces):
        normals, order = normals.copy(), np.argsort(points.chart, kind="stable")
        parts = np.split(order, np.searchsorted(points.chart[order], group.charts[1:]))
        for piece, some in zip(group.pieces, parts, strict=True):
            if group.side is not None and group.side in piece.rounded:
                at = points.parameters[some], points.positions[some], normals[some]
                normals[some] = piece.rounded[group.side].normals(*at)
    return robin.coefficient(points.positions, normals)


def _entries(mesh: LocalMesh, robin: Robin, rule: Quadrature) -> Iterator[_Entries]:
    for block in rule.surfaces:
        inside = block.measures > 0
        found = _moduli(robin, block.alike, block.scattered(inside))
        scale = block.measures / block.denominator**2
        for members, group in _on(mesh, block.alike):
            tables = group.tables(block.grid)
            products, firsts, seconds = zip(*map(_products, tables), strict=True)
            nodes = group.nodes(tables)
            weights = np.broadcast_to(group.weights_of(tables), nodes.shape).reshape(len(group), -1)
            left, right = (
                np.ravel_multi_index(np.ix_(*index), nodes.shape[1:]) for index in (firsts, seconds)
            )
            nodes = nodes.reshape(len(group), -1)
            for i, j in np.argwhere(found.any(axis=0)).tolist():
                values = np.zeros(inside.shape)
                values[inside] = found[:, i, j] * scale[inside]
                entries = (
                    kron_apply(products, values[members]) * weights[:, left] * weights[:, right]
                )
                yield i, j, nodes[:, left].ravel(), nodes[:, right].ravel(), entries.ravel()
    for fine, points in in_runs(rule.scattered):
        for _, group in _on(mesh, fine):
            yield from _scattered_entries(
                robin, group, points.take(np.isin(points.chart, group.charts))
            )


def _scattered_entries(robin: Robin, group: Alike, points: Points) -> Iterator[_Entries]:
    nodes, (values,) = group.functions_at(points)
    used, columns = np.unique(nodes, return_inverse=True)
    starts = nodes.shape[1] * np.arange(len(nodes) + 1)
    functions = csr_array((values.ravel(), columns.ravel(), starts), (len(nodes), len(used)))
    found = _moduli(robin, group, points)
    for i, j in np.argwhere(found.any(axis=0)).tolist():
        part = coo_array(functions.T @ (functions * (found[:, i, j] * points.weights)[:, None]))
        yield i, j, used[part.row], used[part.col], part.data


def _on(mesh: LocalMesh, group: Alike) -> Iterator[tuple[list[int], Alike]]:
    """Yield the members that are still alike in the bases of another mesh."""
    moved = replace(group, mesh=mesh)
    return moved.split([piece.bases for piece in moved.pieces])


def _products(table: Table) -> tuple[csr_array, Indices, Indices]:
    """Return Nᵢ·Nⱼ, of shape (pairs, points), for the pairs i and j that overlap."""
    values = csr_array(table.values)
    first, second = (values @ values.T).nonzero()
    return csr_array(values[first] * values[second]), first, second


def _assembled(mesh: LocalMesh, entries: Sequence[_Entries]) -> csr_array:
    """Sum entries on the torn dofs, which run piece by piece and then component by component."""
    counts, c = mesh.shapes[: len(mesh.pieces)].prod(axis=1), mesh.components
    starts, size = np.cumsum(counts) - counts, c * int(counts.sum())
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for i, j, first, second, values in entries:
        kept = values != 0
        piece = np.searchsorted(starts, first[kept], side="right") - 1
        shift, step = (c - 1) * starts[piece], counts[piece]
        parts.append(
            (first[kept] + shift + i * step, second[kept] + shift + j * step, values[kept])
        )
    row, column, data = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((data, (row, column)), (size, size))
