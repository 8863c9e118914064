"""The term ∫ v·k·u dA of springs or of convection, as a sparse matrix on few of the torn dofs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array, Indices
from ..fem.basis import CellBasis, Entries
from ..fem.batch import PieceBatch
from ..fem.quadrature import Quadrature
from ..fem.scattered import ScatteredBasis
from ..mesh.cells.lines import Join
from ..mesh.cutouts import block_moduli, least_in_blocks
from ..mesh.local import LocalMesh
from ..mesh.regions import rows
from ..problem.conditions import Robin
from .algebra import Term

# The entries that couple component i of some local nodes with component j of others.
_Block: TypeAlias = tuple[int, int, Entries]
_MatrixOn: TypeAlias = Callable[[LocalMesh], csr_array]

# In units of modulus/(element's width), the limit is the first of these over the square of the
# angle by which the normal turns in an element, and at least the second. The energy that it locks
# is then of the size of the mesh's own error.
_LOCKING, _LEAST_LIMIT = 3.0, 10.0
_FLAT = 1e-12  # a smaller square of that angle is round-off
_STIFF = 0.1  # a spring holds the directions in which k is over this share of its largest
_FEW = 16  # points in each piece


class SurfaceTerm(Term):
    """A positive semidefinite matrix S on the boundaries of the pieces.

    `matrix_on` gives it on a mesh's torn dofs, in the user's units, and does not communicate.
    `pointwise_on` gives likewise the part that acts point by point, if that is not all of it.

    Attributes:
        matrix: S, on all of this rank's torn dofs.
        dofs: The dofs on which it acts, in ascending order.
        block: S on those alone.
        pointwise: The part of `block` that acts point by point, and not on the elements' means.
    """

    name, definite, floating = "surface", True, False

    def __init__(
        self, mesh: LocalMesh, matrix_on: _MatrixOn, pointwise_on: _MatrixOn | None = None
    ) -> None:
        self.mesh, self._matrix_on = mesh, matrix_on
        self.matrix = self._integrated(mesh)
        self.dofs = np.flatnonzero(self.matrix.diagonal())
        self.block = self.pointwise = csr_array(self.matrix[self.dofs][:, self.dofs])
        if pointwise_on:
            part = csr_array(pointwise_on(mesh) / mesh.summary.stiffness)
            self.pointwise = csr_array(part[self.dofs][:, self.dofs])

    def apply(self, x: Array, out: Array) -> None:
        out[:] = 0
        self.add(1.0, x, out)

    def add(self, factor: float, x: Array, out: Array) -> None:
        out[self.dofs] += factor * (self.block @ x[self.dofs])

    def diagonal(self) -> Array:
        return np.asarray(self.matrix.diagonal())

    def assemble(self, mesh: LocalMesh) -> csr_array:
        return self.matrix.copy() if mesh is self.mesh else self._integrated(mesh)

    def added_to(self, factor: float, matrix: csr_array, mesh: LocalMesh) -> csr_array:
        """The entries lie within the pattern of a stiffness, which is too large to copy."""
        entries = self.assemble(mesh).tocoo()
        if entries.nnz:
            matrix[entries.row, entries.col] += factor * entries.data
        return matrix

    def _integrated(self, mesh: LocalMesh) -> csr_array:
        matrix = csr_array(self._matrix_on(mesh) / self.mesh.summary.stiffness)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, eq=False)
class RobinIntegrals:
    """Some Robin conditions, each with the quadrature of its place. Nothing here communicates."""

    conditions: Sequence[Robin]
    rules: Sequence[Quadrature]
    areas: Sequence[float]  # of their places, over all ranks
    warnings: Sequence[str]
    limits: Sequence[Array]  # the `pointwise_limits` of each

    def __call__(self, mesh: LocalMesh) -> csr_array:
        """Return the sum of their matrices, in the user's units.

        The mesh has the pieces of the rules' own, in the same bases or in coarser ones.
        """
        matrix = self.pointwise(mesh)
        for term in zip(self.conditions, self.rules, self.limits, strict=True):
            if np.isfinite(term[2]).any():
                matrix = csr_array(matrix + _on_means(mesh, *term))
        return matrix

    def pointwise(self, mesh: LocalMesh) -> csr_array:
        """Return the part of that sum which is within the `limits`."""
        terms = zip(self.conditions, self.rules, self.limits, strict=True)
        return _assembled(mesh, [block for term in terms for block in _blocks(mesh, *term)])

    def term(self, mesh: LocalMesh) -> SurfaceTerm:
        """Return their sum as a term of an operator."""
        is_limited = any(np.isfinite(limits).any() for limits in self.limits)
        return SurfaceTerm(mesh, self, self.pointwise if is_limited else None)

    def stiff_directions(self, mesh: LocalMesh) -> tuple[Array, Array]:
        """Return a few points (n, d) of the places, and projectors (n, c, c) onto what k holds."""
        c = mesh.components
        points, moduli = [np.empty((0, mesh.dimension))], [np.empty((0, c, c))]
        for robin, rule in zip(self.conditions, self.rules, strict=True):
            for basis in rule.surface_bases():
                inside = np.flatnonzero(basis.dx > 0)
                count = min(len(inside), _FEW * basis.shape[0])
                some = inside[np.linspace(0, len(inside) - 1, count).astype(int)]
                points.append(rows(basis.x)[some])
                moduli.append(_moduli(robin, basis).reshape(c, c, -1).T[some])
        values, vectors = np.linalg.eigh(np.concatenate(moduli))
        stiff = np.where((values > _STIFF * values[:, -1:])[:, None], vectors, 0)
        return np.concatenate(points), stiff @ stiff.transpose(0, 2, 1)

    def fluxes(self, field: Sequence[Array]) -> Array:
        """Return this rank's part of what each condition exerts on a field, given by piece.

        A row holds −∫ k·u dA, and for a displacement then its moment about the origin. The load of
        the surroundings is not included, and k must be within the `limits`.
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


def _blocks(mesh: LocalMesh, robin: Robin, rule: Quadrature, limits: Array) -> Iterator[_Block]:
    """Yield the entries of the part of k that is within the limits."""
    for basis in _moved(rule.surface_bases(), rule, mesh):
        moduli = _moduli(robin, basis)
        if np.isfinite(limit := _at_points(limits, basis)).any():
            moduli /= np.maximum(np.trace(moduli) / limit, 1)
        pairs = np.argwhere(moduli.any(axis=(2, 3))).tolist()
        matrices = basis.matrices(moduli[i, j] for i, j in pairs)
        yield from ((i, j, entries) for (i, j), entries in zip(pairs, matrices, strict=False))


def _on_means(mesh: LocalMesh, robin: Robin, rule: Quadrature, limits: Array) -> csr_array:
    """Return Σ (∫ e·v·n dA)·(∫ e·u·n dA) / ∫ e dA over the elements, for the excess e of k."""
    size, excesses, parts = mesh.components * mesh.nodes, [], []
    for whole in rule.surface_bases():
        is_over = np.trace(_moduli(robin, whole)) > _at_points(limits, whole)
        for basis in _moved(rule.bases_at(whole.points(is_over)), rule, mesh):
            assert isinstance(basis, ScatteredBasis)
            excess = (np.trace(_moduli(robin, basis)) - _at_points(limits, basis)) * basis.dx
            elements, (nodes, values) = _elements(rule, basis), basis.functions()
            excesses.append((elements, excess.ravel()))
            for i, pull in enumerate(excess * basis.smoothed(basis.normals)):
                entries = np.repeat(elements, nodes.shape[1]), _dofs(mesh, nodes.ravel(), i)
                parts.append((*entries, np.ravel(pull.T * values)))
    if not parts:
        return _assembled(mesh, [])
    elements, excess = map(np.concatenate, zip(*excesses, strict=True))
    used, row = np.unique(elements, return_inverse=True)
    elements, dofs, data = map(np.concatenate, zip(*parts, strict=True))
    means = csr_array((data, (np.searchsorted(used, elements), dofs)), (len(used), size))
    means.data /= np.repeat(np.sqrt(np.bincount(row, excess)), np.diff(means.indptr))
    return csr_array(means.T @ means)


def pointwise_limits(robin: Robin, rule: Quadrature, join: Join) -> Array:
    """Return the k, (pieces, 2d), up to which a spring acts point by point on a block's side.

    It is collective, through `join`.
    """
    if not robin.normal:
        return np.full(rule.mesh.outer.shape, np.inf)
    return least_in_blocks(rule.mesh, _limits(rule), join)


def _limits(rule: Quadrature) -> Array:
    """Return the largest k, (pieces, 2d), of a normal spring that locks no element of a side."""
    mesh, parts = rule.mesh, []
    limits = np.full(mesh.outer.shape, np.inf)
    for basis in rule.surface_bases():
        sides = _at_points(np.arange(limits.size).reshape(limits.shape), basis)
        columns = _elements(rule, basis), sides, basis.dx, *basis.smoothed(basis.normals)
        parts.append([column.ravel()[basis.dx.ravel() > 0] for column in columns])
    if not parts:
        return limits
    elements, sides, dx, *normals = map(np.concatenate, zip(*parts, strict=True))
    _, first, element = np.unique(elements, return_index=True, return_inverse=True)
    areas = np.bincount(element, dx)
    spreads = sum((n - (np.bincount(element, n * dx) / areas)[element]) ** 2 for n in normals)
    squares = 12 * np.bincount(element, spreads * dx) / areas  # of the angle, if it grows evenly
    factors = np.maximum(_LOCKING / squares.clip(_FLAT), _LEAST_LIMIT)
    found = (
        factors
        * block_moduli(mesh)[sides[first] // (2 * mesh.dimension)]
        / areas ** (1 / (len(normals) - 1))
    )
    np.minimum.at(limits.ravel(), sides[first], np.where(squares > _FLAT, found, np.inf))
    return limits


def _at_points(by_side: Array, basis: CellBasis) -> Array:
    """Return at each point, (m, q), the entry of its side in an array (pieces, 2d)."""
    batch = basis.batch
    return np.broadcast_to(by_side[batch.indices[basis.members], batch.side], basis.shape)


def _elements(rule: Quadrature, basis: CellBasis) -> Indices:
    """Number the elements of a rule's own mesh in which the points lie, in one flat list."""
    batch, most = basis.batch, int(rule.cells.atlas.elements.prod(axis=0).max())
    bases, within = rule.mesh.pieces[batch.indices[0]].bases, np.zeros(basis.shape[1], int)
    for axis in batch.axes:
        index = np.searchsorted(bases[axis].breaks, basis.parameters[axis], side="right")
        within = within * (len(bases[axis].breaks) + 1) + index
    return np.ravel(most * batch.charts[basis.members] + within)


def _moved(bases: Iterable[CellBasis], rule: Quadrature, mesh: LocalMesh) -> Iterator[CellBasis]:
    """Yield the bases of a mesh of the same pieces, at the points of some of a rule's."""
    if mesh is rule.mesh:
        yield from bases
        return
    for basis in bases:
        own = basis.batch
        other = PieceBatch.on(mesh, own.indices, own.side, own.charts)
        for _, like in other.split(piece.bases for piece in other.pieces):
            yield basis.of(like)


def _dofs(mesh: LocalMesh, nodes: Indices, component: int) -> Indices:
    """Return the torn dofs, which run piece by piece and then component by component."""
    counts = mesh.shapes[: len(mesh.pieces)].prod(axis=1)
    starts = np.cumsum(counts) - counts
    piece = np.searchsorted(starts, nodes, side="right") - 1
    return np.asarray(nodes + (mesh.components - 1) * starts[piece] + component * counts[piece])


def _assembled(mesh: LocalMesh, blocks: Sequence[_Block]) -> csr_array:
    """Sum entries on the torn dofs."""
    size, parts = mesh.components * mesh.nodes, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for i, j, (first, second, values) in blocks:
        kept = values != 0
        parts.append((_dofs(mesh, first[kept], i), _dofs(mesh, second[kept], j), values[kept]))
    row, column, data = map(np.concatenate, zip(*parts, strict=True))
    return csr_array((data, (row, column)), (size, size))
