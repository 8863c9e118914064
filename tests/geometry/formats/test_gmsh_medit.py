"""The forms in which gmsh writes its own format and Medit's."""

import struct
from dataclasses import replace

import meshes
import numpy as np
import pytest
from meshes import ell, measures, voxels

import afieti_mpi as af
from afieti_mpi.geometry.model import nodes_named


@pytest.fixture
def read(tmp_path):
    def read(data, name="a.msh"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return af.Geometry.read(tmp_path / name)

    return read


def test_a_reversed_copy_in_another_group_is_the_same_element(read):
    mesh = voxels("quad", ell(2), seed=1)
    cells = np.concatenate([mesh.cells, mesh.cells[:, [0, 3, 2, 1]]])
    twice = replace(mesh, cells=cells, tags=np.append(mesh.tags, [5] * 10))
    expected = measures(read(meshes.msh2(mesh))) | {5: 10}
    assert measures(read(meshes.msh2(twice))) == pytest.approx(expected)


@pytest.mark.parametrize("binary", [False, True])
def test_parametric_nodes(read, binary):
    def record(layout, *values):
        return struct.pack(f"<{layout}", *values) if binary else meshes.rows([values]).encode()

    mesh, nodes = voxels("hexahedron", [[[1]]], lambda x: x * [2, 3, 4]), b""
    for number, point in enumerate(mesh.points.tolist(), start=1):
        parameters = [0.5] * [0, 1, 2, 0][number % 4]
        nodes += record(
            "idddii" + "d" * len(parameters), number, *point, number % 4, 9, *parameters
        )
    header = (5, 1, 2, 1) if binary else (1, 5, 2)
    cell = record("i" * (len(header) + 10), *header, 1, 1, *(mesh.cells[0] + 1).tolist())
    data = b"$MeshFormat\n2.2 %b\n$EndMeshFormat\n" % (b"1 8\n\1\0\0\0" if binary else b"0 8")
    data += b"$ParametricNodes\n8\n%b\n$EndParametricNodes\n" % nodes
    data += b"$Elements\n1\n%b\n$EndElements\n" % cell
    assert measures(read(data))["volume"] == pytest.approx(24)


@pytest.mark.parametrize(
    ("names", "curve", "point"),
    [
        ([], "7 (curves)", "7 (points)"),
        (['0 7 "fix"', '1 7 "fix"'], "fix", "fix (points)"),
        (['0 7 "tip"', '1 7 "left side"'], "left side (curves)", "tip"),
    ],
)
def test_groups_of_two_dimensions_stay_apart(read, names, curve, point):
    text = meshes.msh2(voxels("hexahedron", [[[1]]]))
    text = text.replace("$Elements\n2\n", "$Elements\n4\n3 1 2 7 1 5 6\n4 15 2 7 1 8\n")
    geometry = read(text.replace("$EndPhysicalNames", "\n".join([*names, "$EndPhysicalNames"])))
    assert measures(geometry)["left side"] == pytest.approx(1)
    assert [nodes_named(geometry, [label]).count for label in (curve, point)] == [2, 1]


@pytest.mark.parametrize("kind", ["quad8", "quad9", "hexahedron20", "hexahedron27"])
@pytest.mark.parametrize("thickness", [0.05, 1e-3])
def test_thin_curved_cells_of_medit_are_those_of_gmsh(read, kind, thickness):
    def bent(x):
        arc = (1 + thickness * x[:, 0]) * np.exp(0.25j * np.pi * x[:, 1])
        return np.column_stack([arc.real, arc.imag, x[:, 2:]])

    mesh = voxels(kind, np.ones((1, 2, 1)[: 2 if "quad" in kind else 3], int), bent)
    found = measures(read(meshes.medit(mesh), "a.mesh"))["volume"]
    assert found == pytest.approx(measures(read(meshes.msh2(mesh)))["volume"], rel=1e-12)
    assert found == pytest.approx(np.pi / 4 * ((1 + thickness) ** 2 - 1), rel=2e-3)
