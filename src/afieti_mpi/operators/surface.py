"""The matrix ∫ v·k·u dA of springs or of convection, on the torn dofs of this rank's pieces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..fem.basis import CellBasis, Entries
from ..fem.batch import PieceBatch
from ..fem.quadrature import Quadrature
from ..mesh.local import LocalMesh
from ..mesh.regions import rows
from ..problem.conditions import Robin

# The entries that couple component i of some local nodes with component j of others.
_Block: TypeAlias = tuple[int, int, Entries]


@dataclass(frozen=True, eq=False)
class RobinIntegrals:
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
        return _assembled(mesh, [block for term in terms for block in _blocks(mesh, *term)])

    def fluxes(self, field: Sequence[Array]) -> Array:
        """Return this rank's part of what each condition exerts on a field, given by piece.

        A row holds −∫ k·u dA, and for a displacement then its moment about the origin. The load of
        the surroundings is not included.
        """
        if not self.rules:
            return np.zeros((0, 0))
        mesh = self.rules[0].mesh
        u = np.concatenate([np.empty((0, mesh.components)), *map(rows, field)]).T.copy()
        sums = np.zeros((len(self.rules), mesh.null_modes(np.zeros((1, mesh.dimension))).shape[2]))
        for row, robin, rule in zip(sums, self.conditions, self.rules, strict=True):
            for basis in rule.surface_bases():
                flux = np.einsum("ij...,j...->i...", _moduli(robin, basis), basis.values(u))
                row -= np.einsum("ni,nim->m", rows(flux * basis.dx), mesh.null_modes(rows(basis.x)))
        return sums


def _moduli(robin: Robin, basis: CellBasis) -> Array:
    """Return k, (c, c, m, q). On facets, it takes the normals of the smooth surface."""
    normals = basis.smoothed(basis.normals) if robin.normal else basis.normals
    inside = basis.dx > 0
    found = robin.coefficient(basis.x[:, inside].T, normals[:, inside].T)
    moduli = np.zeros((*found.shape[1:], *basis.shape))
    moduli[:, :, inside] = found.transpose(1, 2, 0)
    return moduli


def _blocks(mesh: LocalMesh, robin: Robin, rule: Quadrature) -> Iterator[_Block]:
    for basis in rule.surface_bases() if mesh is rule.mesh else _moved(rule, mesh):
        moduli = _moduli(robin, basis)
        pairs = np.argwhere(moduli.any(axis=(2, 3))).tolist()
        matrices = basis.matrices(moduli[i, j] for i, j in pairs)
        yield from ((i, j, entries) for (i, j), entries in zip(pairs, matrices, strict=False))


def _moved(rule: Quadrature, mesh: LocalMesh) -> Iterator[CellBasis]:
    """Yield the bases of another mesh of the same pieces, at the points of a rule."""
    for basis in rule.surface_bases():
        own = basis.batch
        other = PieceBatch.on(mesh, own.indices, own.side, own.charts)
        for _, like in other.split(piece.bases for piece in other.pieces):
            yield basis.of(like)


def _assembled(mesh: LocalMesh, blocks: Sequence[_Block]) -> csr_array:
    """Sum entries on the torn dofs, which run piece by piece and then component by component."""
    counts, c = mesh.shapes[: len(mesh.pieces)].prod(axis=1), mesh.components
    starts, size = np.cumsum(counts) - counts, c * int(counts.sum())
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for i, j, (first, second, values) in blocks:
        kept = values != 0
        piece = np.searchsorted(starts, first[kept], side="right") - 1
        shift, step = (c - 1) * starts[piece], counts[piece]
        parts.append(
            (first[kept] + shift + i * step, second[kept] + shift + j * step, values[kept])
        )
    row, column, data = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((data, (row, column)), (size, size))
