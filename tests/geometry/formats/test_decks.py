"""Input decks are read by the rules of CalculiX and Abaqus."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from cases import LINEAR, UNIT, manufactured, report
from meshes import ell, measures, rows, voxels

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.model import boundaries_of

# Two unit cubes along x. Node 1 + 4x + 2y + z lies at (x, y, z), and their faces S2 at z = 1.
BAR = meshes.inp(replace(voxels("hexahedron", [[[1]], [[1]]]), faces=()))


@pytest.fixture
def read(tmp_path):
    def read(text, **keywords):
        (tmp_path / "a.inp").write_text(text + "\n")
        return af.Geometry.read(tmp_path / "a.inp", **keywords)

    return read


def warnings(geometry):
    return "\n".join(find_topology(geometry).warnings)


@pytest.mark.parametrize("seed", range(8))
def test_the_order_of_the_cards_changes_nothing(read, seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    mesh = voxels(["quad8", "hexahedron"][d - 2], ell(d), seed=seed)
    whole = meshes.inp(mesh) + "*SURFACE, NAME=skin\nsoft\n*NSET, NSET=around, ELSET=soft\n"
    cards = []
    for card in whole.split("*")[1:]:  # Each is cut in two, so that the sets grow.
        head, *lines = card.splitlines(keepends=True)
        cut = rng.integers(len(lines) + 1)
        cards += [f"*{head}{''.join(part)}" for part in (lines[:cut], lines[cut:])]
    found = measures(read("".join(rng.permutation(cards))))
    assert found == pytest.approx(measures(read(whole)))
    assert found["skin"] == pytest.approx(6 if d == 2 else 20)


def test_sets_are_numbered_in_the_order_of_the_file(read):
    geometry = read(f"{BAR}*SURFACE, NAME=top\ntag1, S2\n*NSET, NSET=left\n1, 2, 3, 4")
    assert [boundary[:2] for boundary in boundaries_of(geometry)] == [(1, "top"), (2, "left")]


@pytest.mark.parametrize(
    "cards",
    [
        "*ELSET, ELSET=a b\n1\n*ELSET, ELSET=AB\n2\n*SURFACE, NAME=top\nA  b, S 2",
        '*ELSET, ELSET="a b"\n1, 2\n*ELSET, ELSET=ab\n1\n*SURFACE, NAME=top\n"A B", S2',
        "*SURFACE, NAME=top\ntag1, SPOS",
        "*SURF, NAM=top, TYP=elem\ntag1, S2",
        "*NSET, NSET=top, GEN\n2, 12, 2",
        "*NSET, NSET=top,\nGENERATE\n2, 12, 2,",
        "*NSET, NSET=top,\n2, 4, 6, 8, 10, 12",
        "*ELEMENT, TYPE=S4R, ELSET=top\n3, 2, 6, 8, 4\n4, 6, 10, 12, 8",
        "*ELEMENT, TYPE=S4\n3, 2, 6, 8, 4\n*SURFACE, NAME=top\n3, SNEG\n2, S2",
        "*NSET, NSET=top, ELSET=f\n*ELEMENT, TYPE=CPS4, ELSET=f\n3, 2, 6, 8, 4\n4, 6, 10, 12, 8",
        "*NODE\n99, 5, 5, 5\n*ELEMENT, TYPE=DCOUP3D, ELSET=d\n3, 99\n*SURFACE, NAME=top\ntag1, S2",
        "*NODE\n12, 0.2+1, 100.-2, 1D0\n*SURFACE, NAME=top\ntag1, S2",
    ],
)
def test_each_way_to_name_the_top_gives_it_in_silence(read, cards):
    geometry = read(BAR + cards)
    found = measures(geometry)
    assert (found["volume"], found["top"]) == pytest.approx((2, 2))
    (top,) = (faces for _, name, faces in boundaries_of(geometry) if name == "top")
    for patch, side in top:
        points = geometry.patches[patch].control_points.take(-(side % 2), side // 2)
        assert np.allclose(points[..., 2], 1)
    assert not warnings(geometry)


@pytest.mark.parametrize(
    ("cards", "warning"),
    [
        ("*NSET, NSET=left\n77", '*NSET "left": node 77 is not defined'),
        ("*NSET, NSET=left, GENERATE\n4, 104, 100", "node 104 is not defined"),
        ("*NSET, NSET=left, FREQUENCY=2", '"FREQUENCY" is unknown'),
        ("*ELSET, ELSET=signed\n1, -2", '"signed" is not read'),
        ("*NODE\n1, 0, 0, 0, 9", "after the third coordinate are not read, as at node 1"),
        ("*NODE\n1, 9, 9, 9\n1, 0,, 0", "node 1 is given two places"),
    ],
)
def test_what_is_passed_over_gets_a_warning(read, cards, warning):
    geometry = read(f"{BAR}*NSET, NSET=left\n1, 2, 3, 4\n{cards}")
    assert measures(geometry) == pytest.approx({"volume": 2, "left": 1, "tag1": 2})
    assert warning in warnings(geometry)


def test_many_warnings_are_counted(read):
    geometry = read(BAR + "".join(f"*NSET, NSET=n{k}\n77\n" for k in range(50)))
    assert find_topology(geometry).warnings[9:] == (
        f"{geometry._records.source}: 41 more cards or sets are read only in part",
    )


@pytest.mark.parametrize(
    ("data", "low"),
    [
        ("5.", [5, 0, 0]),
        ("5., , 3.", [5, 0, 3]),
        (", 4.,", [0, 4, 0]),
        ("0\n,,,,, 1, 90", [-1, 0, 0]),
        ("1, 2, 3\n0, 0, 0, 0, 0, 0, 0", [1, 2, 3]),
    ],
)
def test_fields_that_an_instance_leaves_out_are_zero(read, data, low):
    instance = f"*Assembly\n*Instance, name=i, part=p\n{data}\n*End Instance\n*End Assembly\n"
    (patch,) = read(f"{instance}*Part, name=P\n{BAR}*End Part").patches
    assert patch.control_points.min(axis=(0, 1, 2)) == pytest.approx(low)


def test_shells_are_no_plane_mesh(read):
    with pytest.raises(af.InputError, match='element 1 is a shell of the type "S4R"'):
        read(meshes.inp(voxels("quad", [[1]])).replace("CPE4", "S4R"))


def square(*types):
    """A deck of unit squares along x, one of each type."""
    nodes = rows(meshes.count([*types, 0] * 2), np.indices((len(types) + 1, 2)).reshape(2, -1).T)
    deck = "*NODE\n" + nodes.replace(" ", ",")
    for k, name in enumerate(types):
        deck += (
            f"*ELEMENT, TYPE={name}\n{k + 1}, {2 * k + 1}, {2 * k + 3}, {2 * k + 4}, {2 * k + 2}\n"
        )
    return deck


def pulled(geometry):
    supports = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    pull = af.Pressure(-1, where="x == 1")
    return af.Problem(geometry, af.Mesh(degree=2), [UNIT], supports, [pull])


@pytest.mark.parametrize(
    ("name", "keywords", "stretch"),
    [
        ("CPS4R", {}, 1),
        ("CPE4", {}, 0.91),
        ("DC2D4", {}, 0.91),
        ("CPS4", {"plane": "strain"}, 0.91),
        ("CAX4", {"plane": "stress"}, 1),
    ],
)
def test_the_type_of_element_sets_the_default_plane(read, name, keywords, stretch):
    solution = af.solve(pulled(read(square(name), **keywords)))
    assert solution.displacement([[1, 0]])[0, 0] == pytest.approx(stretch)


def test_an_axisymmetric_deck_is_solved_only_as_a_solid(read):
    section = read(square("CAX4"))
    with pytest.raises(af.InputError, match=r"axisymmetric section.* revolve"):
        pulled(section)
    assert measures(section.revolved(360))["volume"] == pytest.approx(np.pi)


@pytest.mark.parametrize("types", [("CPS4", "CPE4"), ("CPEG4",)])
def test_mixed_and_generalised_types_need_a_plane(read, types):
    with pytest.raises(af.InputError, match="choose plane"):
        read(square(*types))
    assert read(square(*types), plane="stress").plane == "stress"


@pytest.mark.parametrize(("kind", "inward"), [("quad", 0.54), ("hexahedron", 0.37)])
def test_a_cell_that_is_inside_out_only_at_a_corner_passes_the_patch_test(read, kind, inward):
    """det J is 1 − d·inward at the moved node, and positive at the Gauss points."""
    d = 2 if kind == "quad" else 3
    mesh = voxels(kind, np.ones([2] * d, int))
    mesh.points[(mesh.points[:, :d] == 1).all(axis=1), :d] += inward
    geometry = read(meshes.inp(mesh))
    assert f"element {2**d} is inside out near a corner" in warnings(geometry)
    result = report(manufactured(geometry, LINEAR, degree=2, subdivisions=1), rtol=1e-11)
    assert max(result["error"].values()) < 1e-8
