"""The mortar projection, by which a slave face follows master faces that do not match it.

The jump between the two sides is orthogonal to the multipliers: ∫ μ·(u_slave − u_master) dA = 0.
These are the slave's splines that are one degree lower in the first and the last element, so there
is one for each inner function of the face. The functions on the face's rim stay free, so that no
tie meets a support or another tie. Each panel of a large face counts as a face of its own.

A uniform stress has the traction σ·n, which no spline follows on a curved face. So the multipliers
are changed just enough to hold the normal's components too, and the tie passes the patch test.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, NdBSpline
from scipy.linalg import pinv
from scipy.sparse import csr_array, hstack, kron
from scipy.sparse.linalg import splu

from ..base.arrays import Array, Indices
from ..geometry.feet import Sheet
from ..mesh.piece import Piece
from ..mesh.regions import rows
from ..mesh.ties import Tie, panels
from ..splines.basis import Basis, prolongation
from ..splines.gauss import gauss
from ..splines.kronecker import outer
from .cuts import Cuts

# A face is integrated in at least this many cells per direction, for the sake of curved maps.
_FEWEST_CELLS = 8
# The masters' knots are found by halving a cell so often. The functions are continuous there, so
# the error of an integral is the square of what is left.
_HALVINGS = 12
# The masters' knot lines cross these lines of the slave face where its outer rule is broken.
_SCOUTS = np.array([0.0013, 0.47, 0.9987])
_LINES_AT_ONCE = 100
_NEGLIGIBLE = 1e-14  # an entry of the projection, whose rows sum to 1
# A normal that varies by less than this along some direction does so by rounding.
_FLAT = 1e-5
# A mode of the normal is left out if the inner functions see less than this share of it.
_SEEN = 0.02


class MortarProjection(NamedTuple):
    """The coefficients of some nodes as combinations of others'."""

    nodes: Indices  # the inner nodes of the slave face, local
    targets: Indices  # global; a node may be listed twice
    matrix: Array  # nodes × targets

    def entries(self) -> tuple[Indices, Indices, Array]:
        """Return the node, the target and the value of each entry that is not zero."""
        row, column = np.nonzero(self.matrix)
        return self.nodes[row], self.targets[column], self.matrix[row, column]

    @property
    def loads(self) -> Array:
        """How much the nodes lean on each target: the sum of its column's magnitudes."""
        return np.asarray(np.abs(self.matrix).sum(axis=0))

    def yielding(self, own: Array, theirs: Array, shares: Array) -> "MortarProjection":
        """Return how far each target moves per jump at each node, when both sides close the jump.

        They do so at the least energy, given the stiffness of the nodes and of the targets. One
        that several panels share gives each a share of its stiffness, and makes the mean move.
        """
        compliant = self.matrix / theirs
        flexibility = compliant / shares @ self.matrix.T + np.diag(1 / own)
        return self._replace(matrix=np.linalg.solve(flexibility, compliant))


class _Face:
    """One side of a piece, with its functions."""

    def __init__(self, piece: Piece, side: int, first: int) -> None:
        axis, end = divmod(side, 2)
        self.sheet = Sheet(piece.geometry, side)
        self.bases = piece.bases[:axis] + piece.bases[axis + 1 :]
        layer, last = [slice(size) for size in piece.shape], piece.shape[axis] - 1
        layer[axis] = slice(end * last, end * last + 1)
        index = np.ix_(*(np.arange(some.start or 0, some.stop) for some in layer))
        self.nodes = first + np.ravel_multi_index(index, piece.shape).squeeze(axis)
        points, weights = piece.net(layer)
        self.points, self._weights = rows(points), None if weights is None else weights.ravel()

    def functions(self, parameters: Array) -> csr_array:
        """Return the value of each function, (points, functions)."""
        values = _splines(self.bases, parameters)
        if self._weights is None:
            return values
        return csr_array(values * self._weights / (values @ self._weights)[:, None])


class _Integrals(NamedTuple):
    """The integrals over a panel. The columns are the slave's functions and then the masters'."""

    jumps: csr_array  # (multipliers, functions): ∫ μ·(u_master − u_slave) dA
    fluxes: csr_array  # (d, functions): ∫ n·(u_master − u_slave) dA
    normals: Array  # (d, d): ∫ n·nᵀ dA
    areas: Array  # (functions of the slave,): ∫ Rᵢ dA


class _Panel:
    """A panel of a slave face on its masters. `spans` are its first and last functions."""

    def __init__(
        self, slave: _Face, spans: Sequence[tuple[int, int]], masters: Sequence[_Face], reach: float
    ) -> None:
        self._slave, self._masters, self._reach = slave, masters, reach
        ranges = [b.greville[[*span]] for b, span in zip(slave.bases, spans, strict=True)]
        self._low, self._widths = np.array(ranges)[:, 0], np.diff(ranges)[:, 0]
        self._bases = [b.restricted(*ends) for b, ends in zip(slave.bases, ranges, strict=True)]
        cells = [b.subdivided(-(-_FEWEST_CELLS // (len(b.breaks) + 1)), 0) for b in self._bases]
        self._edges = [basis.edges for basis in cells]
        self._order = max(b.degree for face in (slave, *masters) for b in face.bases) + 2

    def integrals(self) -> _Integrals:
        """Integrate the jump against the multipliers and the normal."""
        slave, parts = self._slave, []
        for local, weights in self.rule():
            parameters = self._low + self._widths * local
            normals = _normals(slave.sheet.tangents(parameters) * self._widths)
            sizes = np.linalg.norm(normals, axis=1)
            areas, normals = weights * sizes, normals / np.maximum(sizes, 1e-300)[:, None]
            tests = csr_array(hstack([_splines(self._bases, local), csr_array(normals)], "csr"))
            tests, own = csr_array(tests * areas[:, None]), slave.functions(parameters)
            under, feet = self.feet(local)
            theirs = [
                tests[under == k].T @ master.functions(feet[under == k])
                for k, master in enumerate(self._masters)
            ]
            moments = hstack([-tests.T @ own, *theirs], "csr")
            parts.append((moments, normals.T * areas @ normals, areas @ own))
        moments, dyads, areas = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        multipliers = reduce(lambda a, b: csr_array(kron(a, b)), map(_multipliers, self._bases))
        jumps = csr_array(multipliers.T @ moments[: -len(dyads)])
        return _Integrals(jumps, moments[-len(dyads) :], dyads, areas)

    def feet(self, parameters: Array) -> tuple[Indices, Array]:
        """Return the master under each point of the panel, and the parameters on it."""
        points = self._slave.sheet.points(self._low + self._widths * parameters)
        found = [master.sheet.feet(points, self._reach) for master in self._masters]
        under = np.argmin([feet.distances for feet in found], axis=0)
        return under, np.array([feet.parameters for feet in found])[under, np.arange(len(under))]

    def rule(self) -> Iterator[tuple[Array, Array]]:
        """Yield parameters and weights, on lines along the last axis that break at every knot."""
        *others, edges = self._edges
        lines, weights = np.zeros((1, 0)), np.ones(1)
        if others:
            breaks = self._crossings(_SCOUTS[:, None], 0)[1]
            points, weights = gauss(_distinct(others[0], breaks), self._order + 1)
            lines = points[:, None]
        for start in range(0, len(lines), _LINES_AT_ONCE):
            some = slice(start, start + _LINES_AT_ONCE)
            line, breaks = self._crossings(lines[some], len(others))
            rules = [
                gauss(_distinct(edges, breaks[line == k]), self._order)
                for k in range(len(lines[some]))
            ]
            counts, (along, shares) = [len(r.points) for r in rules], np.hstack(rules)
            yield (
                np.c_[lines[some].repeat(counts, axis=0), along],
                shares * weights[some].repeat(counts),
            )

    def _crossings(self, lines: Array, axis: int) -> tuple[Indices, Array]:
        """Find where lines along an axis pass from one element of the masters to another."""

        def elements(line: Indices, along: Array) -> Indices:
            under, feet = self.feet(np.insert(lines[line], axis, along, axis=1))
            labels = np.zeros(len(under), np.int64)
            for k, master in enumerate(self._masters):
                index = map(np.searchsorted, (b.breaks for b in master.bases), feet[under == k].T)
                labels[under == k] = np.ravel_multi_index(tuple(index), master.nodes.shape)
            return np.asarray(labels * len(self._masters) + under)

        edges = self._edges[axis]
        line, place = np.divmod(np.arange(len(lines) * len(edges)), len(edges))
        labels, cells = elements(line, edges[place]), np.flatnonzero(place + 1 < len(edges))
        both = np.array([cells, cells + 1])
        line, ends, labels = line[cells], edges[place[both]], labels[both]
        for _ in range(_HALVINGS):
            if not (crossed := labels[0] != labels[1]).any():
                break
            line, ends, labels = line[crossed], ends[:, crossed], labels[:, crossed]
            middle = ends.mean(axis=0)
            ends, labels = _halves(ends, middle), _halves(labels, elements(line, middle))
            line = np.tile(line, 2)
        crossed = labels[0] != labels[1]
        return line[crossed], ends[:, crossed].mean(axis=0)


def projections(cuts: Cuts, tie: Tie) -> Iterator[MortarProjection]:
    """Yield how the inner functions of each panel of one of our slave faces follow from others.

    A cutout has the rows of the functions that it owns, in the panels of its block.
    """
    mesh = cuts.space.mesh
    own, first = mesh.pieces[tie.piece], int(mesh.starts[mesh.wholes[tie.piece]])
    piece, across = own.whole, tie.side // 2
    slave = _Face(piece, tie.side, first)
    owned = own.cutout.owned() if own.cutout else [np.ones(size, bool) for size in piece.shape]
    is_owned = outer(owned[:across] + owned[across + 1 :]).ravel()
    masters = [
        _Face(Piece(geometry, mesh.bases[k], piece.law), side, int(mesh.starts[k]))
        for k, side, geometry, _ in tie.partners
    ]
    reach = max(partner.reach for partner in tie.partners)
    nodes = np.concatenate([face.nodes for face in (slave, *masters)], axis=None)
    points = np.vstack([face.points for face in (slave, *masters)])
    for spans in product(*(panels(basis, tie.width) for basis in slave.bases)):
        inner = np.ix_(*(np.arange(low + 1, high) for low, high in spans))
        following = np.ravel_multi_index(inner, slave.nodes.shape).ravel()
        if not (kept := is_owned[following]).any():
            continue
        leading, matrix = _solved(_Panel(slave, spans, masters, reach).integrals(), following)
        # The faces may lie apart by the tolerance, and a rigid turn would then strain the tie. So
        # the gap is bridged by the mean gradient over some nodes behind it, which no tie moves.
        anchors, net = _anchors(piece, tie.side, spans)
        centre, scale = net.mean(axis=0), piece.geometry.diameter
        ours, theirs, behind = (
            np.column_stack([np.ones(len(x)), (x - centre) / scale])
            for x in (points[following], points[leading], net)
        )
        bridge = (ours - matrix @ theirs) @ np.linalg.pinv(behind, rcond=1e-8)
        matrix = np.c_[matrix, bridge][kept]
        matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
        targets, used = np.r_[nodes[leading], first + anchors], matrix.any(axis=0)
        tied = cuts.located(nodes[following[kept]]) - cuts.space.first
        yield MortarProjection(tied, cuts.located(targets[used]), matrix[:, used])


def _solved(integrals: _Integrals, following: Indices) -> tuple[Indices, Array]:
    """Return the other functions on a panel, and the matrix that gives the following from them."""
    jumps, fluxes, normals, areas = integrals
    leading = np.setdiff1d(jumps.indices, following)
    matrix = splu(-jumps[:, following].tocsc()).solve(jumps[:, leading].toarray())
    # The normal's components are made orthonormal. What the jump has of each is then taken away
    # by the change of the following functions that is least in the mean square.
    squares, directions = np.linalg.eigh(normals)
    varies = squares > _FLAT**2 * squares.max()
    modes = (directions[:, varies] / np.sqrt(squares[varies])).T
    own, roots = modes @ fluxes[:, following].toarray(), np.sqrt(areas[following])
    defects = own @ matrix + modes @ fluxes[:, leading].toarray()
    change = pinv(own / roots, atol=_SEEN, rtol=0) @ defects / roots[:, None]
    return leading, matrix - change


def _anchors(piece: Piece, side: int, spans: Sequence[tuple[int, int]]) -> tuple[Indices, Array]:
    """Return the nodes on the edges of the column behind a panel, and their control points.

    None of them lies inside another face.
    """
    across, shape = side // 2, piece.shape
    box = np.insert(spans, across, (0, shape[across] - 1), axis=0)
    index = np.indices((np.diff(box)[:, 0] + 1).tolist()).reshape(len(shape), -1).T + box[:, 0]
    on_edges = (index[..., None] == box).any(axis=2).sum(axis=1) >= 2
    in_a_face = ((index == 0) | (index + 1 == shape)).sum(axis=1) == 1
    in_ours = index[:, across] == box[across, side % 2]
    kept = on_edges & (in_ours | ~in_a_face)
    points, _ = piece.net([slice(low, high + 1) for low, high in box.tolist()])
    return np.asarray(np.ravel_multi_index(tuple(index[kept].T), shape)), rows(points)[kept]


def _normals(tangents: Array) -> Array:
    """Return n·dA per parametric area, (n, d), from a face's Jacobians (n, d, d − 1)."""
    if tangents.shape[1] == 2:
        return np.asarray(tangents[:, ::-1, 0] * [1, -1])
    return np.asarray(np.cross(tangents[..., 0], tangents[..., 1]))


def _multipliers(basis: Basis) -> csr_array:
    """Return the B-spline coefficients, (n, n − 2), of the multipliers along one axis."""
    p, size = basis.degree, basis.size
    if not basis.breaks:
        return csr_array(prolongation(Basis(p - 2), basis))
    matrix = np.eye(size)[:, 1:-1]
    for end, at in (0, basis.edges[1] / 2), (-1, (basis.edges[-2] + 1) / 2):
        highest = BSpline(basis.knots, np.eye(size), p)(at, p)
        matrix[end] = -highest[1:-1] / highest[end]
    return csr_array(matrix)


def _splines(bases: Sequence[Basis], parameters: Array) -> csr_array:
    """Evaluate the tensor products of B-splines at scattered points, (points, functions)."""
    shape = len(parameters), prod(basis.size for basis in bases)
    if not len(parameters):
        return csr_array(np.zeros(shape))
    knots, degrees = tuple(b.knots for b in bases), tuple(b.degree for b in bases)
    values = NdBSpline.design_matrix(np.ascontiguousarray(parameters), knots, degrees)
    return csr_array((values.data, values.indices, values.indptr), shape)


def _halves(ends: Array, middle: Array) -> Array:
    """Return the ends (2, 2n) of the two halves of n intervals."""
    return np.array([np.r_[ends[0], middle], np.r_[middle, ends[1]]])


def _distinct(edges: Array, breaks: Array) -> Array:
    """Join the edges of some cells with breaks, of which those that nearly repeat are left out."""
    breaks, cell = np.sort(breaks), np.searchsorted(edges, np.sort(breaks))
    least = (edges[cell] - edges[cell - 1]) * 0.5**_HALVINGS
    gaps = [breaks - edges[cell - 1], edges[cell] - breaks, np.diff(breaks, prepend=-1.0)]
    return np.union1d(edges, breaks[np.min(gaps, axis=0) > least])
