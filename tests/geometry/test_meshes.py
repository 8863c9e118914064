"""Meshes are merged into blocks that have the mesh's own map, sets and connectivity."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from cases import LINEAR, UNIT, both_methods, manufactured, on_any_ranks, report
from meshes import ell, measures, sheared, voxels

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.model import nodes_named, opened_for


@pytest.fixture
def read(tmp_path):
    def read(mesh, name="a.inp", **keywords):
        text = mesh if isinstance(mesh, str) else meshes.WRITERS[name](mesh)
        (tmp_path / name).write_bytes(text.encode())
        return af.Geometry.read(tmp_path / name, **keywords)

    return read


def ring(x, twist=0):
    angle = 2 * np.pi * x[:, 1] / 12
    turned = (x[:, 0] - 1 + 1j * (x[:, 2] - 1)) * np.exp(1j * twist * angle / 4)
    radius = 6 + turned.real
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), turned.imag], axis=1)


def assert_search_agrees(geometry):
    known, found = find_topology(geometry), find_topology(replace(geometry, glue="all"))
    for name in ("patches", "sides", "axes", "flips"):
        assert np.array_equal(getattr(known.interfaces, name), getattr(found.interfaces, name))
    assert np.array_equal(known.handedness, found.handedness)
    # The search would have refined patches whose knots differ across an interface.
    sizes = [[patch.coefficients.shape for patch in t.patches] for t in (known, found)]
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("name", meshes.WRITERS)
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_every_format_and_kind_gives_the_same_blocks_and_sets(read, name, kind):
    d = 2 if kind.startswith("quad") else 3
    geometry = read(voxels(kind, ell(d), sheared, seed=len(name + kind)), name)
    found, named = measures(geometry), name.endswith((".msh", ".inp"))
    assert len(geometry.patches) == 3
    assert found["volume"] == pytest.approx(10 * (d - 1), rel=1e-12)
    assert found["left side" if named else 7] == pytest.approx(3 * (d - 1))
    assert found["soft" if named else 2] == pytest.approx(4 * (d - 1))
    if kind[-1].isdigit():  # The cells hold the map exactly, also between their nodes.
        x = np.concatenate(
            [p._nurbs.values([np.array([0.3])] * d).reshape(1, d) for p in geometry.patches]
        )
        straight = 2 * x - sheared(x)
        assert np.allclose(10 * straight, np.round(10 * straight), atol=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_random_parts_meet_as_the_geometric_search_finds(read, seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    tags = rng.choice([0, 1, 1, 1, 2], [3] * d)
    tags[0] = 1
    for axis in range(d):
        tags = tags.repeat(rng.integers(1, 4, 3), axis)
    mirror = np.array([1, (-1) ** (seed // 2), 1])[:d]
    mesh = voxels(["quad", "hexahedron"][d - 2], tags, lambda x: mirror * 1.4**x, seed)
    geometry = read(mesh)
    sizes = 0.4**d * 1.4 ** np.indices(tags.shape).sum(axis=0)
    assert len(geometry.patches) <= 3**d
    assert measures(geometry)["volume"] == pytest.approx(sizes[tags > 0].sum())
    assert measures(geometry).get("soft", 0) == pytest.approx(sizes[tags == 2].sum())
    assert_search_agrees(geometry)


def test_a_graded_box_is_one_affine_patch(read):
    geometry = read(voxels("hexahedron", np.ones((5, 4, 3), int), lambda x: 2**x, seed=1))
    assert [patch.jacobian is not None for patch in find_topology(geometry).patches] == [True]


@pytest.mark.parametrize(("twist", "blocks"), [(0, 2), (1, 1), (2, 1)])
def test_rings_are_cut_once_and_glued(read, twist, blocks):
    tags = np.ones((2, 12, 2), int)
    tags[1] = blocks
    mesh = voxels("hexahedron20", tags, lambda x: ring(x, twist), seed=twist)
    geometry = read(replace(mesh, faces=mesh.faces[:0]))
    assert len(geometry.patches) == blocks
    assert measures(geometry)["volume"] == pytest.approx(48 * np.pi, rel=2e-3)
    assert_search_agrees(geometry)


def test_blocks_end_where_a_surface_ends(read):
    mesh = voxels("hexahedron", np.ones((3, 3, 3), int))
    geometry = read(replace(mesh, faces=mesh.faces[4:5]), "4.msh")
    assert len(geometry.patches) == 9
    assert measures(geometry)["left side"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["quad8", "hexahedron"])
@both_methods
def test_a_mesh_reproduces_a_linear_field(read, kind, method):
    geometry = read(voxels(kind, ell(2 if kind == "quad8" else 3), sheared, seed=3))
    result = report(manufactured(geometry, LINEAR), method=method, rtol=1e-11)
    assert max(result["error"].values()) < 1e-8


def spoiled(change, kind="hexahedron"):
    mesh = voxels(kind, np.ones((3, 2, 2)[: 2 if kind.startswith("quad") else 3], int))
    change(mesh)
    return replace(mesh, tags=np.ones(len(mesh.cells), int), faces=mesh.faces[:0])


def swap(mesh):
    mesh.cells[4] = np.roll(mesh.cells[4], 4)


def collapse(mesh):
    mesh.cells[4, [3, 7]] = mesh.cells[4, [2, 6]]


def dent(mesh):
    mesh.points[mesh.cells[0, 0]] = 0.9


def double(mesh):
    mesh.cells = np.concatenate([mesh.cells, mesh.cells[2:3]])


def lift(mesh):
    mesh.points[mesh.cells[5, 2], 2] = 0.1


def lose(mesh):
    mesh.cells[6, 1] = 999


@pytest.mark.parametrize("name", ["2.msh", "4.msh", "a.inp", "a.mesh"])
@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (spoiled(swap), "element 5 is inverted"),
        (spoiled(collapse), "element 5 has a node twice.* wedge"),
        (spoiled(dent), "element 1 is inverted in part"),
        (spoiled(double), r"elements \d+ and 13 overlap"),
        (spoiled(lift, "quad"), "element 6 is a shell"),
        (spoiled(lose), "of element 7 is not defined"),
    ],
)
def test_faulty_elements_are_refused_by_number(read, name, mesh, message):
    with pytest.raises(af.InputError, match=message):
        read(mesh, name)


CUBE = meshes.inp(replace(voxels("hexahedron", [[[1]]]), faces=()))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*Element, type=C3D4\n9, 1, 2, 3, 5", "element 9 is a tetrahedron"),
        ("*Element, type=C3D6\n9, 1, 2, 3, 5, 6, 7", "element 9 is a wedge"),
        ("*Shell section, elset=a\n*Element, type=S4R, elset=A\n9, 1, 2, 4, 3", "9 is a .* shell"),
        ("*Element, type=B31, elset=a\n9, 1, 2\n*Beam sec, els=a", "element 9 is a beam"),
        ("*Element, type=AC3D8\n9" + ", 1" * 8, "element 9 is an acoustic element"),
        ("*Element, type=C3D8, offset=4\n9, 1, 2, 4, 3", '"OFFSET" is not supported'),
        ("*Element, type=C3D8\n9, 1,, 5, 7, 3, 2, 6, 8, 4", "node 0 of element 9 is not defined"),
        ("*Nset, nset=a, generate\n1,, 4", "a first and a last number"),
        ("*Surface, name=a, combine=union\nb, c", '"COMBINE" is not supported'),
        ("*Element, type=T3D2\n9, 1, 8", "element 9 is a beam"),
        ("*Element, type=T3D2, elset=a\n9, 1, 2\n*Solid section, elset=A", "element 9 is a beam"),
        ("*Element, type=CPS4\n9, 1, 2, 8, 7", "element 9 is a shell"),
        ("*Element, type=C3D20\n9" + ", 1" * 20, "mixed: element 1 has 8 nodes, and element 9"),
        ("*Element, type=C3D8\n9, 1, 2", "element 9 has fewer than 8 nodes"),
        ("*Element, type=C3D8\n9, 1, 2\n10" + ", 1" * 8, "element 9 has fewer than 8 nodes"),
        ("*Element, type=C3D8\n1, 1, 5, 7, 3, 2, 6, 8, 4", "element 1 is defined twice"),
        ("*Node, system=C\n9, 0, 0, 0", "only Cartesian"),
        ("** remark\n*Ngen\n1, 8", r"line 15: \*NGEN: it makes or moves"),
        ("*Nset, nset=a\nb", r'no \*NSET named "b"'),
        ("*Include, input=a.inp", "does one include itself"),
        ("*Include, input=gone.inp", '"gone.inp": cannot read it'),
    ],
)
def test_what_a_deck_cannot_give_is_refused(read, cards, message):
    with pytest.raises(af.InputError, match=message):
        read(f"{CUBE}{cards}\n")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("2.msh", "$Nodes\n8", "$Nodes\n900000000000", "a count asks for"),
        ("2.msh", "$Elements\n2", "$Elements\n900000000000", "a count asks for"),
        ("2.msh", "2 3 2 7 7", "2 4 2 7 7", "element 2 is a tetrahedron"),
        ("4.msh", "3 1 0 8", "3 1 0 900000000000", "a count asks for"),
        ("4.msh", "4.1 0 8", "4 0 8", "save it as version 4.1"),
        ("a.mesh", "Vertices\n8", "Vertices\n900000000000", "a count asks for"),
        ("a.mesh", "Quadrilaterals", "Tetrahedra", "element 1 is a tetrahedron"),
        ("a.vtk", "POINTS 8", "POINTS 900000000000", "VTK finds it damaged"),
        ("a.vtk", "CELL_TYPES 2\n9", "CELL_TYPES 2\n10", "element 0 is a tetrahedron"),
        ("a.vtu", "\n9\n12\n", "\n9\n72\n", "element 1 is a Lagrange"),
        ("a.vtu", "\n9\n12\n", "\n12\n12\n", "element 0 should have 8 points"),
        ("a.vtu", "</Piece>", '</Piece><Piece NumberOfCells="1"/>', "one <Piece>"),
    ],
)
def test_counts_and_types_are_checked(read, name, old, new, message):
    text = meshes.WRITERS[name](voxels("hexahedron", [[[1]]]))
    assert old in text
    with pytest.raises(af.InputError, match=message):
        read(text.replace(old, new), name)


@pytest.mark.parametrize("name", meshes.WRITERS)
def test_spelling_changes_nothing(read, name):
    text = meshes.WRITERS[name](voxels("hexahedron", ell(3), sheared))
    changed = [text.replace("\n", "\r\n"), "\ufeff" + text, text.replace("\n", " \n")]
    if name != "a.vtu":
        changed.append(text.lower())
    if name == "a.inp":
        changed += [text.replace("\n", ",\n"), text.replace("\n", "\n** *NODE\n\n")]
    if name == "a.mesh":
        changed.append(text.replace("\n", " # Vertices\n"))
    expected = measures(read(text, name))
    assert all(measures(read(variant, name)) == expected for variant in changed)


@pytest.mark.parametrize(
    ("name", "form"), [("a.msh", "gmsh22"), ("a.msh", "gmsh"), ("a.vtk", "vtk"), ("a.vtu", "vtu")]
)
def test_binary_files_from_meshio(tmp_path, name, form):
    import meshio

    mesh = voxels("hexahedron20", ell(3), sheared, seed=2)
    tags = {"gmsh:physical": [mesh.tags], "gmsh:geometrical": [mesh.tags]}
    data = meshio.Mesh(mesh.points, [(mesh.kind, mesh.cells)], cell_data=tags)
    data.write(tmp_path / name, form, binary=True)
    assert measures(af.Geometry.read(tmp_path / name))["volume"] == pytest.approx(20)


def test_an_element_in_two_groups_of_msh_2_is_one_element(read):
    mesh = voxels("hexahedron", ell(3))
    twice = replace(mesh, cells=np.tile(mesh.cells, (2, 1)), tags=np.append(mesh.tags, [5] * 20))
    assert measures(read(twice, "2.msh")) == pytest.approx(measures(read(mesh, "2.msh")) | {5: 20})


def test_instances_includes_and_sets_of_sets(read, tmp_path):
    (tmp_path / "cube.txt").write_text(CUBE)
    geometry = read(
        "*Part, name=Cube\n*Include, input=cube.txt\n*Nset, nset=low, generate\n1, 2\n"
        "*Nset, nset=LOW\n3, 4\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=One, part=cube\n*End Instance\n"
        "*Instance, name=Two,\n part=cube\n5, 0, 0\n0, 0, 0, 0, 0, 2, 90\n*End Instance\n"
        "*Nset, nset=both\nONE.low, two.Low\n*Surface, name=skin\nTwo.tag1,\n*End Assembly\n"
        "*Tie, name=t\nskin, skin\n*Step\n*Static\n*End Step\n"
    )
    corners = geometry.patches[1].control_points.reshape(-1, 3)
    assert np.allclose([corners.min(axis=0), corners.max(axis=0)], [[-1, 5, 0], [0, 6, 1]])
    assert measures(geometry) == pytest.approx(
        {
            "volume": 2,
            "both": 2,
            "skin": 6,
            "One.low": 1,
            "Two.low": 1,
            "One.tag1": 1,
            "Two.tag1": 1,
        }
    )
    (warning,) = find_topology(geometry).warnings
    assert warning.endswith("not *TIE, *STEP, *STATIC; so nothing is joined by *TIE")


def test_doubled_nodes_are_a_slit_unless_all_is_glued(read, tmp_path):
    mesh = voxels("quad", np.ones((2, 2), int))
    tip = mesh.cells[3, 1]
    mesh.cells[3, 1], mesh.points = len(mesh.points), np.vstack([mesh.points, mesh.points[tip]])
    geometry = read(mesh)
    assert "2 nodes coincide with others, as at (2, 1)" in find_topology(geometry).warnings[0]
    assert len(find_topology(replace(geometry, glue="all")).interfaces) == 4
    for name in ("slit.xml", "slit.txt"):
        geometry.write(tmp_path / name)
        assert len(find_topology(af.Geometry.read(tmp_path / name)).interfaces) == 3
    assert len(find_topology(geometry).interfaces) == 3
    assert len(find_topology(geometry.extruded(1)).interfaces) == 3


def test_a_hanging_node_gets_a_warning(read):
    points = [[0, 0], [1, 0], [1, 2], [0, 2], [2, 0], [2, 1], [1, 1], [2, 2]]
    cells = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]])
    geometry = read(meshes.Mesh("quad", np.array(points), cells, np.ones(3, int)))
    assert "hanging node" in find_topology(geometry).warnings[0]


def with_node_sets(mesh, **conditions):
    sets = {name: 1 + np.flatnonzero(holds(*mesh.points.T)) for name, holds in conditions.items()}
    return meshes.inp(mesh) + "".join(f"*NSET, NSET={k}\n{meshes.rows(v)}" for k, v in sets.items())


def test_a_node_set_holds_its_curved_edges_and_nothing_else(read):
    mesh = voxels("hexahedron20", np.ones((3, 2, 2), int), sheared)
    geometry = read(
        with_node_sets(mesh, edge=lambda x, y, z: (z == 0) & (y <= 0.05 * x**2 + 1e-9) & (x <= 2))
    )
    points = sheared(np.array([[0.3, 0, 0], [1.9, 0, 0], [2.1, 0, 0], [1, 0, 0.01], [1, 0.01, 0]]))
    assert nodes_named(geometry, ["edge"]).where(points).tolist() == [1, 1, 0, 0, 0]
    assert nodes_named(geometry, ["left side"]) is None
    with pytest.raises(af.InputError, match="a table of its own"):
        nodes_named(geometry, ["edge", "left side"])


def test_a_node_set_inside_a_block_cuts_it_only_when_it_is_used(read):
    mesh = voxels("hexahedron", np.ones((3, 2, 2), int))
    geometry = read(with_node_sets(mesh, core=lambda x, y, z: (y == 1) & (z == 1)))
    assert len(geometry.patches) == 1
    assert opened_for(geometry, ["left side"]) is geometry
    opened = opened_for(geometry, ["core"])
    assert len(opened.patches) > 1
    assert measures(opened) == pytest.approx(measures(geometry))
    assert nodes_named(opened, ["core"]).faces


@on_any_ranks
@both_methods
def test_node_sets_carry_supports(tmp_path, launch, method):
    """A bar is pulled on rollers, and is held sideways by an inner line and by a single node."""
    mesh = voxels("hexahedron", np.ones((3, 2, 2), int), seed=4)
    sets = {
        "end": lambda x, y, z: x == 3,
        "core": lambda x, y, z: (y == 1) & (z == 1),
        "pin": lambda x, y, z: (x == 2) & (y == 1) & (z == 2),
    }
    (tmp_path / "a.inp").write_text(with_node_sets(mesh, **sets))
    supports = [af.Support(boundary="left side", x=0), af.Support(boundary="core", y=0, z=0)]
    supports.append(af.Support(boundary="pin", y=0))
    geometry, pull = af.Geometry.read(tmp_path / "a.inp"), af.Pressure(-1, boundary="end")
    problem = af.Problem(geometry, af.Mesh(degree=2), [UNIT], supports, [pull])
    found = af.solve(problem, method=method, rtol=1e-10).displacement([[2.5, 0.2, 1.7]])
    assert found[0] == pytest.approx([2.5, 0.3 * 0.8, -0.3 * 0.7], abs=1e-7)
