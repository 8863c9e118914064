"""The cells of a mesh, checked one by one, and the faces and ridges in which they meet.

A cell's corners are numbered in C order, so that each axis is one bit of the number, and its sides
as a patch's are. A ridge is where two sides of a cell meet: an edge in 3D, and a corner in 2D.
Where cells look joined and are not, that is reported, and the mesh is never changed.
"""

from functools import cached_property, reduce
from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ...splines.basis import Basis
from ...splines.gauss import gauss
from ...splines.nurbs import cofactors
from ..stacks import batches
from ..topology import components
from ..wording import others, point_name
from .elements import Elements, bezier_map, places

# Rounded coordinates can leave det J this far below zero, relative to its mean, at a flat corner.
_FLAT_CORNER = 1e-3
_NO_VOLUME = 1e-12  # of the product of a cell's lengths along its axes
# Nodes coincide within this fraction of a cell, and edges within this angle, despite six digits.
_CLOSE = 1e-3


class MeshCells:
    """Hexahedra or quadrilaterals of one kind. Making them refuses inverted and doubled cells.

    Attributes:
        corners: The node (n, 2ᵈ) at each corner.
        dented: Whether each cell (n,) is inside out at its rim, and only there.
        signs: The sign (n,) of each cell's det J.
        lengths: The mean length (n, d) of each cell along each of its axes.
        faces: The number (n, 2d) of the face on each side. Cells that meet have the same one.
        across: For each side, the side 2d·cell + side that it meets, or −1.
        holders: For each face, the first side 2d·cell + side that lies on it.
    """

    def __init__(self, points: Array, elements: Elements) -> None:
        self.points = points
        self.kind, self.numbers, self.nodes = elements
        self.places = places(self.kind)
        self.count, self.dimension = len(self.nodes), self.places.shape[1]
        self.bits = 1 << np.arange(self.dimension)[::-1]
        self.corners = self.nodes[:, np.argsort(self.places[: 2**self.dimension] @ self.bits)]
        self.signs, self.lengths = np.empty(self.count), np.empty((self.count, self.dimension))
        self.dented = np.empty(self.count, bool)
        self._measure()
        self.faces, self.across, self.holders = self._find_faces()
        self._check_handedness()

    @cached_property
    def on_side(self) -> Indices:
        """Return the positions (2d, m) among a cell's nodes of those on each side."""
        sides = np.ndindex(self.dimension, 2)
        return np.array([np.flatnonzero(self.places[:, axis] == 2 * end) for axis, end in sides])

    @cached_property
    def edges(self) -> Indices:
        """Return the positions (edges, 2 or 3) among a cell's nodes of those along each edge."""
        found = []
        for axis in range(self.dimension):
            for ends in product((0, 2), repeat=self.dimension - 1):
                line = np.flatnonzero((np.delete(self.places, axis, axis=1) == ends).all(axis=1))
                found.append(line[np.argsort(self.places[line, axis])])
        return np.array(found)

    @cached_property
    def ridge_sides(self) -> Indices:
        """Return the two sides (ridges, 2) that meet in each ridge of a cell."""
        pairs = combinations(range(2 * self.dimension), 2)
        return np.array([(s, t) for s, t in pairs if s // 2 != t // 2])

    @cached_property
    def ridges(self) -> tuple[Indices, Indices]:
        """Sort the cells' ridges, numbered ridges·cell + ridge, so that shared ones are together.

        Return that order, and the number of cells round each distinct ridge.
        """
        ends = np.array([np.intersect1d(*self.on_side[pair]) for pair in self.ridge_sides])
        first, last = self.nodes[:, ends[:, 0]], self.nodes[:, ends[:, self.dimension - 2]]
        keys = (np.minimum(first, last) * len(self.points) + np.maximum(first, last)).ravel()
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return order, np.diff(starts, append=len(keys))

    @cached_property
    def outer(self) -> Mask:
        """Tell which faces belong to one cell only."""
        return np.asarray(self.across.ravel()[self.holders] < 0)

    def nodes_of(self, sides: Indices) -> Indices:
        """Return the nodes (m, k) on the sides 2d·cell + side, with the corners first."""
        cells, local = np.divmod(sides, 2 * self.dimension)
        return np.asarray(self.nodes[cells[:, None], self.on_side[local]])

    def control_points(self, cells: Indices | slice) -> Array:
        """Return the Bézier control points (m, (p + 1)ᵈ, d) of some cells."""
        matrix, points = bezier_map(self.kind), self.points[self.nodes[cells]]
        return np.asarray(matrix.reshape(-1, matrix.shape[-1]) @ points)

    def dent_warning(self) -> str | None:
        """Return a warning if cells are inside out at their rims."""
        if not self.dented.any():
            return None
        return (
            f"element {self.numbers[self.dented.argmax()]} is inside out near a corner or an edge"
            f"{others(int(self.dented.sum()), 'element')}; distrust stresses there"
        )

    def _gradient(self, parameters: Array) -> Array:
        """Return the matrix (d·qᵈ, k) from a cell's nodes to its derivatives on a grid."""
        d, matrix = self.dimension, bezier_map(self.kind)
        value, slope = Basis(len(matrix) - 1).table(parameters)
        factors = ([slope if k == axis else value for k in range(d)] for axis in range(d))
        slopes = [reduce(np.kron, along) for along in factors]
        return np.asarray(np.concatenate(slopes) @ matrix.reshape(-1, matrix.shape[-1]))

    def _jacobians(self, gradient: Array, nodes: Indices) -> Array:
        """Return the Jacobians (d, d, qᵈ, m) on a grid, of the cells with these nodes."""
        d, points = self.dimension, self.points[nodes]
        return np.asarray(gradient @ (points - points[:, :1]).T).reshape(d, d, -1, len(nodes))

    def _measure(self) -> None:
        """Find the cells' signs and lengths from the Jacobian on a grid in each."""
        d, degree = self.dimension, len(bezier_map(self.kind)) - 1
        grid = self._gradient(np.linspace(0, 1, 2 * degree + 1))
        inner = self._gradient(gauss(np.array([0.0, 1.0]), degree + 2).points)
        repeated, flat, folded = np.zeros((3, self.count), bool)
        for rows in batches(self.count, len(grid) // d):
            repeated[rows] = ~np.diff(np.sort(self.nodes[rows])).all(axis=1)
            jacobians = self._jacobians(grid, self.nodes[rows])
            determinants = cofactors(jacobians)[0]
            mean, lengths = determinants.mean(axis=0), np.linalg.norm(jacobians.mean(2), axis=0)
            self.signs[rows], self.lengths[rows] = np.sign(mean), lengths.T
            flat[rows] = np.abs(determinants).max(axis=0) <= _NO_VOLUME * lengths.prod(axis=0)
            least = (determinants * np.sign(mean)).min(axis=0)
            self.dented[rows] = least <= -_FLAT_CORNER * np.abs(mean)
        # As in other programs, a cell serves if det J keeps its sign at the Gauss points.
        dented = np.flatnonzero(self.dented)
        for rows in batches(len(dented), len(inner) // d):
            determinants = cofactors(self._jacobians(inner, self.nodes[dented[rows]]))[0]
            folded[dented[rows]] = (determinants * self.signs[dented[rows]]).min(axis=0) <= 0
        collapsed = "a triangle" if d == 2 else "a wedge, a pyramid or a tetrahedron"
        self._refuse(repeated, f"has a node twice, as when it stands for {collapsed}")
        self._refuse(flat, f"has no {'area' if d == 2 else 'volume'}")
        self._refuse(folded, "is inverted in part: det J changes sign inside it")

    def _find_faces(self) -> tuple[Indices, Indices, Indices]:
        """Match the sides that have the same corners, and check that they fit."""
        keys, turning = self._side_keys()
        order = np.lexsort(keys[::-1])
        same = (np.diff(keys[0, order]) == 0) & (np.diff(keys[1, order]) == 0)
        new = np.concatenate([[True], ~same])
        faces, across = np.empty(len(order), int), np.full(len(order), -1)
        faces[order] = np.cumsum(new) - 1
        first, second = order[:-1][same], order[1:][same]
        across[first], across[second] = second, first
        # Of three cells on one face, two lie on the same side of it.
        doubled = (turning[first] == turning[second]) | (across[second] != first)
        if doubled.any():
            self._check_handedness(np.stack([first, second]) // (2 * self.dimension))
        self._refuse_pair(first[doubled], second[doubled], "overlap: one is inverted, or doubled")
        if self.nodes.shape[1] > self.corners.shape[1]:
            differ = (np.sort(self.nodes_of(first)) != np.sort(self.nodes_of(second))).any(axis=1)
            fault = "share the corners of a face, but not the nodes between them"
            self._refuse_pair(first[differ], second[differ], fault)
        return faces.reshape(self.count, -1), across.reshape(self.count, -1), order[new]

    def _side_keys(self) -> tuple[Indices, Mask]:
        """Return two integers that identify each side's face, and the side's orientation.

        The orientation tells whether the face's nodes, from the lowest one towards its lower
        neighbour, turn round the outward normal. It differs between two cells that fit together.
        """
        d, size = self.dimension, len(self.points)
        cube = np.arange(2**d).reshape([2] * d)
        keys, turning = np.empty((2, self.count, 2 * d), int), np.empty((self.count, 2 * d), bool)
        for rows in batches(self.count, 2):
            for side, (axis, end) in enumerate(np.ndindex(d, 2)):
                nodes = self.corners[rows][:, cube.take(end, axis).ravel()]
                lowest, row = nodes.argmin(axis=1), np.arange(len(nodes))
                if d == 2:
                    keys[:, rows, side], rising = np.sort(nodes).T, lowest == 0
                else:
                    own, one, two, far = (nodes[row, lowest ^ flip] for flip in range(4))
                    keys[0, rows, side] = own * size + far
                    keys[1, rows, side] = np.minimum(one, two) * size + np.maximum(one, two)
                    rising = (one < two) ^ (lowest % 3 == 0)
                turning[rows, side] = rising ^ (self.signs[rows] > 0) ^ bool((axis + end) % 2)
        return keys.reshape(2, -1), turning.ravel()

    def _check_handedness(self, pairs: Indices | None = None) -> None:
        """Refuse hexahedra whose handedness is not that of most in their connected part.

        Quadrilaterals may run either way round, as they do in neighbouring surfaces from gmsh.
        """
        if self.dimension == 2 or self.signs.min() == self.signs.max():
            return
        if pairs is None:
            cells, sides = np.nonzero(self.across >= 0)
            pairs = np.stack([cells, self.across[cells, sides] // 6])
        parts = components(self.count, *pairs)
        usual = np.where(np.bincount(parts, self.signs) < 0, -1, 1)[parts]
        self._refuse(self.signs != usual, "is inverted: det J has the other sign than in the rest")

    def _refuse(self, wrong: Mask, fault: str) -> None:
        if wrong.any():
            raise InputError(
                f"element {self.numbers[wrong.argmax()]} {fault}"
                f"{others(int(wrong.sum()), 'element')}; check the order and places of its nodes"
            )

    def _refuse_pair(self, first: Indices, second: Indices, fault: str) -> None:
        if len(first):
            one, two = self.numbers[np.array([first[0], second[0]]) // (2 * self.dimension)]
            raise InputError(f"elements {one} and {two} {fault}{others(len(first))}")


def crack_warning(cells: MeshCells) -> str | None:
    """Return a warning if outer faces lie on each other, at doubled or hanging nodes."""
    d, sides = cells.dimension, cells.holders[cells.outer]
    corners = cells.nodes_of(sides)[:, : 2 ** (d - 1)]
    nodes, first = np.unique(corners, return_index=True)
    sizes = cells.lengths[sides[first // corners.shape[1]] // (2 * d)].min(axis=1)
    if len(doubled := _crowded(cells.points[nodes], _CLOSE * sizes)):
        return (
            f"{len(doubled)} nodes coincide with others, as at "
            f"{point_name(cells.points[nodes[doubled[0]]])}, and the mesh is left open there; "
            'merge them, or set glue = "all", if it is not meant'
        )
    # At the corner of a face with hanging nodes, two different edges leave in one direction.
    owners, local = np.divmod(sides, 2 * d)
    on_side = [np.isin(cells.edges, nodes).all(axis=1) for nodes in cells.on_side]
    ends = np.array([cells.edges[chosen][:, [0, -1]] for chosen in on_side])
    edges = cells.nodes[owners[:, None, None], ends[local]].reshape(-1, 2)
    keys = np.unique(np.concatenate([edges, edges[:, ::-1]]) @ [len(cells.points), 1])
    start, end = np.divmod(keys, len(cells.points))
    chords = cells.points[end] - cells.points[start]
    chords /= np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-300)
    if len(hanging := _crowded(np.column_stack([start, chords]), _CLOSE)):
        return (
            "elements touch without sharing a face at "
            f"{point_name(cells.points[start[hanging[0]]])}, as beside a hanging node, and the "
            "mesh is left open there"
        )
    return None


def hinge_warning(cells: MeshCells) -> str | None:
    """Return a warning if cells share a ridge without being joined round it by faces."""
    order, counts = cells.ridges
    exposed = (cells.across < 0)[:, cells.ridge_sides].sum(axis=2, dtype=np.int8).ravel()[order]
    starts = np.cumsum(counts) - counts
    hinges = np.flatnonzero(np.add.reduceat(exposed, starts) > 2)
    if not len(hinges):
        return None
    number = cells.numbers[order[starts[hinges[0]]] // len(cells.ridge_sides)]
    ridge = "a corner" if cells.dimension == 2 else "an edge"
    return f"element {number} meets another in {ridge} alone, which joins nothing; only faces do"


def _crowded(points: Array, reach: Array | float) -> Indices:
    """Return the points that have another within their reach."""
    tree = KDTree(points, balanced_tree=False)
    distances = tree.query(points, [2], distance_upper_bound=float(np.max(reach)))[0]
    return np.flatnonzero(np.ravel(distances) <= reach)
