"""Small meshes of our own, and plain writers of each format."""

from dataclasses import dataclass, field
from itertools import permutations, product

import numpy as np

from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.measures import face_measure, volume
from afieti_mpi.geometry.meshes.elements import places
from afieti_mpi.geometry.model import boundaries_of, subdomains_of

GMSH_TYPES = {"quad": 3, "quad8": 16, "quad9": 10, "hexahedron": 5}
GMSH_TYPES |= {"hexahedron20": 17, "hexahedron27": 12, "line": 1}
VTK_TYPES = {"quad": 9, "quad8": 23, "quad9": 28, "hexahedron": 12, "line": 3}
VTK_TYPES |= {"hexahedron20": 25, "hexahedron27": 29}
ABAQUS_TYPES = {"quad": "CPE4", "quad8": "CPE8R", "quad9": "CPE9", "hexahedron": "C3D8"}
ABAQUS_TYPES |= {"hexahedron20": "C3D20R", "hexahedron27": "C3D27", "line": "T2D2"}
KINDS = [kind for kind in GMSH_TYPES if kind != "line"]
# The corners between which each further node of a hexahedron lies, from each program's manual.
GMSH_NODES = "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567"
ABAQUS_NODES = "01 12 23 03 45 56 67 47 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347"


@dataclass
class Mesh:
    """Cells in VTK's order with a tag each, and the tagged faces (linear) of boundary 7."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    faces: np.ndarray = field(default_factory=lambda: np.empty((0, 4), int))

    @property
    def face_kind(self):
        return "line" if self.kind.startswith("quad") else "quad"

    @property
    def parts(self):
        parts = [(self.face_kind, self.faces, np.full(len(self.faces), 7))]
        return [*parts[: len(self.faces)], (self.kind, self.cells, self.tags)]


def voxels(kind, tags, warp=lambda x: x, seed=None):
    """Unit cells where the tags are not 0, with boundary 7 at x = 0. Warped points that coincide
    are one node. A seed shuffles the nodes and cells, and turns each cell."""
    tags, local = np.asarray(tags), places(kind)
    d, index = local.shape[1], np.argwhere(tags)
    local = np.tile(local, (len(index), 1, 1))
    rng = np.random.default_rng(seed)
    if seed is not None:
        index = rng.permutation(index)
        turns = [
            np.eye(d)[[*p]] * s for p in permutations(range(d)) for s in product((1, -1), repeat=d)
        ]
        turns = np.array([turn for turn in turns if np.linalg.det(turn) > 0])
        local = (local - 1) @ rng.choice(turns, len(index)) + 1
    lattice = (index[:, None] + local / 2).reshape(-1, d)
    points = warp(lattice)
    _, first, cells = np.unique(
        points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    order = np.arange(len(first)) if seed is None else rng.permutation(len(first))
    cells = np.argsort(order)[cells].reshape(len(index), -1)
    left = np.flatnonzero(index[:, 0] == 0)
    corners = lattice.reshape(len(index), -1, d)[left, : 2**d]
    ranks = np.argsort(corners @ [1e6, 10, 1][:d], axis=1)[:, [0, 1, 3, 2][: 2 ** (d - 1)]]
    faces = np.take_along_axis(cells[left], ranks, axis=1)
    points = np.pad(points[first[order]], [(0, 0), (0, 3 - d)])
    return Mesh(kind, points, cells, tags[tuple(index.T)], faces)


def measures(geometry):
    """The volume, and the measure of each boundary and subdomain by name, or else by id."""
    patches = find_topology(geometry).patches
    volumes = np.array([volume(patch) for patch in patches])
    found = {"volume": volumes.sum()}
    for number, name, faces in boundaries_of(geometry):
        found[name or number] = sum(face_measure(patches[p], side)[0] for p, side in faces)
    for number, name, members in subdomains_of(geometry):
        found[name or number] = volumes[list(members)].sum()
    return found


def ell(d):
    """An L of three blocks, of which one is in the set 2."""
    tags = np.ones((4, 3, 2)[:d], int)
    tags[2:, 2:], tags[2:, :2] = 0, 2
    return tags


def sheared(x):
    """A quadratic map that keeps volumes, and the plane x = 0."""
    return x + 0.05 * x[:, :1] ** 2 * np.eye(x.shape[1])[1]


def reordered(kind, cells, table):
    if not kind.startswith("hexahedron"):
        return cells
    lattice = places(kind)
    wanted = [*lattice[:8], *(lattice[[*map(int, word)]].mean(axis=0) for word in table.split())]
    return cells[:, [lattice.tolist().index([*place]) for place in wanted[: len(lattice)]]]


def rows(*columns, between=" "):
    parts = [np.reshape(column, (len(column), -1)).tolist() for column in columns]
    return "".join(
        between.join(str(x) for p in row for x in p) + "\n" for row in zip(*parts, strict=True)
    )


def count(items, start=1):
    return start + np.arange(len(items))


def names(mesh):
    d = 2 if mesh.kind.startswith("quad") else 3
    text = f'$PhysicalNames\n2\n{d - 1} 7 "left side"\n{d} 2 "soft"\n$EndPhysicalNames\n'
    return d, text


def msh2(mesh):
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + names(mesh)[1]
    text += f"$Nodes\n{len(mesh.points)}\n{rows(count(mesh.points), mesh.points)}$EndNodes\n"
    text += f"$Elements\n{len(mesh.cells) + len(mesh.faces)}\n"
    for kind, cells, tags in mesh.parts:
        header = np.tile([GMSH_TYPES[kind], 2], (len(cells), 1))
        numbers = count(cells, 1 if kind == mesh.kind else len(mesh.cells) + 1)
        text += rows(numbers, header, tags, tags, reordered(kind, cells, GMSH_NODES) + 1)
    return text + "$EndElements\n"


def msh4(mesh):
    (d, named), n, blocks = names(mesh), len(mesh.points), []
    for kind, cells, tags in mesh.parts:
        numbers = count(cells, 1 if kind == mesh.kind else len(mesh.cells) + 1)
        cells = 3 * reordered(kind, cells, GMSH_NODES) + 5
        for tag in np.unique(tags):
            own, dimension = tags == tag, d - (kind != mesh.kind)
            header = f"{dimension} {tag} {GMSH_TYPES[kind]} {own.sum()}\n"
            blocks.append((dimension, tag, header + rows(numbers[own], cells[own])))
    counts = " ".join(map(str, np.bincount([block[0] for block in blocks], minlength=4)))
    entities = "".join(f"{tag} 0 0 0 1 1 1 1 {tag} 0\n" for _, tag, _ in blocks)
    total = len(mesh.cells) + len(mesh.faces)
    return (
        f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{named}"
        f"$Entities\n{counts}\n{entities}$EndEntities\n"
        f"$Nodes\n1 {n} 5 {3 * n + 2}\n{d} 1 0 {n}\n{rows(3 * np.arange(n) + 5)}{rows(mesh.points)}"
        f"$EndNodes\n$Elements\n{len(blocks)} {total} 1 {total}\n"
        f"{''.join(block[2] for block in blocks)}$EndElements\n"
    )


def inp(mesh):
    text = "*NODE\n" + rows(count(mesh.points), mesh.points, between=", ")
    text += f"*ELEMENT, TYPE={ABAQUS_TYPES[mesh.kind]}\n"
    text += rows(
        count(mesh.cells), reordered(mesh.kind, mesh.cells, ABAQUS_NODES) + 1, between=", "
    )
    for tag in np.unique(mesh.tags):
        members = 1 + np.flatnonzero(mesh.tags == tag)
        text += f"*ELSET, ELSET={'soft' if tag == 2 else f'tag{tag}'}\n{rows(members)}"
    if len(mesh.faces):
        sides = "1234 5876 1562 2673 3784 4851" if mesh.face_kind == "quad" else "12 23 34 41"
        text += '*SURFACE, NAME="left side"\n'
        for face, corners in enumerate(sides.split(), start=1):
            nodes = mesh.cells[:, [int(corner) - 1 for corner in corners]]
            on = np.flatnonzero(np.isin(nodes, mesh.faces).all(axis=1))
            text += "".join(f"{cell + 1}, S{face}\n" for cell in on)
    return text


def medit(mesh):
    keywords = {"line": "Edges", "quad": "Quadrilaterals", "hexahedron": "Hexahedra"}
    keywords |= {"quad9": "QuadrilateralsQ2", "hexahedron27": "HexahedraQ2"}
    keywords |= {"quad8": "Quadrilaterals", "hexahedron20": "Hexahedra"}
    text = f"MeshVersionFormatted 2\nDimension 3\nVertices\n{len(mesh.points)}\n"
    text += rows(mesh.points, 0 * count(mesh.points))
    for kind, cells, tags in mesh.parts:
        text += (
            f"{keywords[kind]}\n{len(cells)}\n{rows(reordered(kind, cells, GMSH_NODES) + 1, tags)}"
        )
    return text + "End\n"


def vtk_arrays(mesh):
    cells = [cell for _, part, _ in mesh.parts for cell in part.tolist()]
    types = [VTK_TYPES[kind] for kind, part, _ in mesh.parts for _ in part]
    return cells, types, np.concatenate([tags for *_, tags in mesh.parts])


def vtk(mesh):
    cells, types, tags = vtk_arrays(mesh)
    lines = "".join(rows([[len(cell), *cell]]) for cell in cells)
    return (
        "# vtk DataFile Version 3.0\nours\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        f"POINTS {len(mesh.points)} float\n{rows(mesh.points)}"
        f"CELLS {len(cells)} {len(lines.split())}\n{lines}CELL_TYPES {len(cells)}\n{rows(types)}"
        f"CELL_DATA {len(cells)}\nSCALARS CellEntityIds int 1\nLOOKUP_TABLE default\n{rows(tags)}"
    )


def vtu(mesh):
    def array(name, values):
        return (
            f'<DataArray type="Int64" Name="{name}" format="ascii">\n{rows(values)}</DataArray>\n'
        )

    cells, types, tags = vtk_arrays(mesh)
    return (
        '<VTKFile type="UnstructuredGrid" version="0.1" byte_order="LittleEndian">\n'
        "<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(cells)}">\n'
        '<Points>\n<DataArray type="Float32" Name="Points" NumberOfComponents="3" format="ascii">\n'
        f"{rows(mesh.points)}</DataArray>\n</Points>\n<Cells>\n"
        f"{array('connectivity', np.concatenate(cells))}"
        f"{array('offsets', np.cumsum([*map(len, cells)]))}{array('types', types)}</Cells>\n"
        f"<CellData>\n{array('MaterialIDs', tags)}</CellData>\n</Piece>\n</UnstructuredGrid>\n"
        "</VTKFile>\n"
    )


WRITERS = {"2.msh": msh2, "4.msh": msh4, "a.inp": inp, "a.mesh": medit, "a.vtk": vtk, "a.vtu": vtu}


def g2(geometry):
    text = ""
    for patch in geometry.patches:
        d, sizes = len(patch.knots), patch.control_points.shape[:-1]
        weights = np.ones(sizes) if patch.weights is None else patch.weights
        text += f"{700 if d == 3 else 200} 1 0 0\n{d} 1\n"
        for knots, size in zip(patch.knots, sizes, strict=True):
            text += f"{size} {len(knots) - size}\n{rows([knots])}"
        weights = weights.ravel("F")
        text += rows(patch.control_points.reshape(-1, d, order="F") * weights[:, None], weights)
    return text
