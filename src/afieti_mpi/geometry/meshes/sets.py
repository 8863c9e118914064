"""The sets of a mesh file are turned here into cells, sides of cells, and edges."""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Indices, Mask, least_in_groups
from ...base.checks import shown
from ...base.errors import InputError
from .cells import MeshCells
from .elements import KINDS, NOTHING, ElementMesh, Elements, Group, unsolvable
from .walls import find_walls


class Loose(NamedTuple):
    """A set of nodes that covers no face, as edges and lone nodes."""

    group: Group
    lines: Indices  # (m, 2 or 3): the nodes along each edge; a lone node is repeated
    rows: Indices  # (k,): rows of `lines`, once for each side of a cell on which they lie
    sides: Indices  # (k,): those sides, 2d·cell + side

    def carriers(self, cells: MeshCells, walls: Mask) -> Indices:
        """Choose a side for each line: an outer one if there is any, or else a wall if there is."""
        inner = cells.across.ravel()[self.sides] >= 0
        return np.asarray(self.sides[least_in_groups(self.rows, ~walls.ravel()[self.sides], inner)])


class Leftover(NamedTuple):
    """What a set of nodes has beyond the faces that make it a boundary."""

    sides: Indices  # of the other faces whose nodes it has
    loose: Loose  # the edges and nodes that lie on no such face
    nodes: Indices  # of both
    covered: int  # the number of nodes on the boundary's faces


class Sets:
    """The groups of a mesh, by what they become. Elements that lie off the cells are refused.

    Attributes:
        volumes: The groups that hold cells, with those cells.
        surfaces: The groups that hold faces, with a side 2d·cell + side for each face.
        loose: The groups that hold only edges and nodes.
        leftovers: What the sets of nodes among the surfaces hold beyond those.
    """

    def __init__(self, mesh: ElementMesh, cells: MeshCells) -> None:
        self.cells, d = cells, cells.dimension
        self.volumes: list[tuple[Group, Indices]] = []
        self.surfaces: list[tuple[Group, Indices]] = []
        self.loose: list[Loose] = []
        self.leftovers: list[Leftover] = []
        self.warnings: list[str] = []
        counts, dimensions = [len(part.numbers) for part in mesh.elements], mesh.dimensions()
        # Each element is a cell, a side of one, an edge of one (edges·cell + edge), or a node.
        targets = np.cumsum(dimensions == d) - 1
        for part, end in zip(mesh.elements, np.cumsum(counts), strict=True):
            if KINDS[part.kind].dimension < d:
                targets[end - len(part.numbers) : end] = self._located(part)
        node_sets: list[Group] = []
        for group in mesh.groups:
            held = [targets[group.elements[dimensions[group.elements] == k]] for k in range(d + 1)]
            owners, local = np.divmod(group.sides, 6)
            if (dimensions[owners] != d).any():
                raise InputError(
                    f"the surface {shown(group.label)} has faces of elements that are no cells"
                )
            sides = 2 * d * targets[owners] + local
            solid = targets[group.exposed[dimensions[group.exposed] == d]]
            rows, local = np.nonzero(cells.across[solid] < 0)
            skins = targets[group.exposed[dimensions[group.exposed] == d - 1]]
            sides = np.concatenate([sides, 2 * d * solid[rows] + local, skins])
            if len(held[d]):
                self.volumes.append((group, held[d]))
            if len(sides := np.concatenate([sides, held[d - 1]])):
                self.surfaces.append((group, sides))
            elif len(group.nodes):
                node_sets.append(group)
            elif not len(held[d]):
                self._add_loose(group, held[1] if d == 3 else NOTHING, held[0])
        taken = {group.label for group, _ in self.surfaces}
        for group in node_sets:
            self._add_nodes(group, taken)

    @cached_property
    def _incidence(self) -> csr_array:
        """Return the matrix whose row for each node marks the cells that have it."""
        nodes = self.cells.nodes
        owners = np.arange(len(nodes)).repeat(nodes.shape[1])
        shape = len(self.cells.points), len(nodes)
        return csr_array((np.ones(nodes.size, bool), (nodes.ravel(), owners)), shape)

    def _cells_at(self, nodes: Indices) -> tuple[Indices, Indices]:
        """Return all pairs of a position in `nodes` and a cell that has that node."""
        found = self._incidence[nodes]
        return np.arange(len(nodes)).repeat(np.diff(found.indptr)), found.indices.astype(int)

    def _located(self, part: Elements) -> Indices:
        """Return the node, edge or side with which each of these lower elements coincides."""
        cells, dimension = self.cells, KINDS[part.kind].dimension
        if dimension == 0:
            return part.nodes[:, 0]
        corners = part.nodes[:, : 2**dimension]
        is_side = dimension == cells.dimension - 1
        table = cells.on_side[:, : 2**dimension] if is_side else cells.edges[:, [0, -1]]
        rows, near = self._cells_at(corners[:, 0])
        shared = (cells.nodes[near, : 2**cells.dimension, None] == corners[rows, None]).any(axis=2)
        pairs, local = np.nonzero(shared[:, table].all(axis=2))
        found = np.full(len(corners), len(table) * cells.count)
        np.minimum.at(found, rows[pairs], len(table) * near[pairs] + local)
        if (lost := found == len(table) * cells.count).any():
            kind = "a beam: a line that is no edge"
            if dimension == 2:
                kind = "a shell: a quadrilateral that is no face"
            raise unsolvable(part.numbers[lost.argmax()], f"{kind} of a cell")
        return found

    def _add_nodes(self, group: Group, taken: Collection[str]) -> None:
        """Make a boundary of the outer faces that a node set covers, or else of its inner ones."""
        cells, nodes, count = self.cells, np.unique(group.nodes), 2 * self.cells.dimension
        near = np.unique(self._cells_at(nodes)[1])
        held = np.isin(cells.nodes[near], nodes)
        rows, local = np.nonzero(held[:, cells.on_side].all(axis=2))
        sides = count * near[rows] + local
        across = cells.across.ravel()[sides]
        sides, across = (ends[(across < 0) | (sides < across)] for ends in (sides, across))
        bounding = across < 0
        if not bounding.any():  # a surface inside the body, or that of a region which the set fills
            filled = near[held.all(axis=1)]
            bounding = ~np.isin(np.stack([sides, across]) // count, filled).all(axis=0)
        rows, local = np.nonzero(held[:, cells.edges].all(axis=2))
        edges = len(cells.edges) * near[rows] + local
        if not bounding.any():
            self._add_loose(group, edges, nodes)
            return

        covered = np.unique(cells.nodes_of(sides[bounding]))
        rest = np.setdiff1d(cells.nodes[near][:, cells.on_side][held[:, cells.on_side]], covered)
        if len(rest):
            if group.label in taken:
                group = group._replace(name=f"{group.label} (nodes)")
            # Only an edge that leads to a node on no face adds anything to the faces.
            lone = np.setdiff1d(rest, cells.nodes_of(sides))
            edges = edges[np.isin(self._lines(edges), lone).any(axis=1)]
            loose = self._loose(group, edges, lone)
            self.leftovers.append(Leftover(sides[~bounding], loose, rest, len(covered)))
        self.surfaces.append((group, sides[bounding]))

    def _add_loose(self, group: Group, edges: Indices, nodes: Indices) -> None:
        loose = self._loose(group, edges, nodes)
        if len(np.unique(loose.rows)) < len(loose.lines):
            self.warnings.append(
                f"the set {shown(group.label)} has centres of cells; it is not read"
            )
        elif len(loose.lines):
            self.loose.append(loose)

    def _lines(self, edges: Indices) -> Indices:
        """Return the nodes along the edges, which are numbered edges·cell + edge."""
        owners, local = np.divmod(edges, len(self.cells.edges))
        return np.asarray(self.cells.nodes[owners[:, None], self.cells.edges[local]])

    def _loose(self, group: Group, edges: Indices, nodes: Indices) -> Loose:
        """Return a set of edges and nodes. Nodes of no cell are passed over."""
        cells, lines = self.cells, self._lines(edges)
        lines = lines[np.unique(np.sort(lines), axis=0, return_index=True)[1]]
        lone = np.setdiff1d(nodes[self._cells_at(nodes)[0]], lines)
        lines = np.concatenate([lines, lone[:, None].repeat(lines.shape[1], axis=1)])
        rows, near = self._cells_at(lines[:, 0])
        on_sides = cells.nodes[near][:, cells.on_side, None] == lines[rows, None, None]
        pairs, local = np.nonzero(on_sides.any(axis=2).all(axis=2))
        return Loose(group, lines, rows[pairs], 2 * cells.dimension * near[pairs] + local)

    def walls(self, opened: Collection[str]) -> Mask:
        """Tell which sides of the cells bound a block, so that the sets lie on blocks' faces.

        Nodes inside a block count only for the sets that are named in `opened`.
        """
        cells, faces = self.cells, self.cells.faces.ravel()
        rests = [rest for rest in self.leftovers if rest.loose.group.label in opened]
        surfaces = [sides for _, sides in self.surfaces] + [rest.sides for rest in rests]
        labels = (
            _signatures(cells.count, (members for _, members in self.volumes)),
            _signatures(len(cells.holders), (faces[sides] for sides in surfaces)),
        )
        forced = np.concatenate([NOTHING, *surfaces])
        walls = find_walls(cells, *labels, faces[forced])
        loose = [part for part in self.loose if part.group.label in opened]
        inner = [part.carriers(cells, walls) for part in loose + [rest.loose for rest in rests]]
        forced = np.concatenate([forced, *inner])
        return walls if walls.ravel()[forced].all() else find_walls(cells, *labels, faces[forced])


def _signatures(count: int, sets: Iterator[Indices]) -> Indices:
    """Number some cells or faces, so that those in the same sets have the same number."""
    labels, unused = np.zeros(count, int), 1
    for members in sets:
        old, new = np.unique(labels[members], return_inverse=True)
        labels[members] = unused + new
        unused += len(old)
    return labels
