import pytest
import samples
import writers
from shapes import box

from afieti_mpi import Geometry, InputError

# A 6 × 1 strip. The inner points of the top edge are listed from vertex 2 to vertex 3.
STRIP = """MFEM NURBS mesh v1.1
dimension 2
elements 1
7 3  0 1 2 3
boundary 2
4 1  3 0
2 1  2 1
edges 4
0  0 1
0  3 2
1  0 3
1  1 2
vertices 4
knotvectors 2
1 4  0 0 1 3 6 6
1 2  0 0 1 1
weights
1 1 1 1 1 1 1 1
FiniteElementSpace
FiniteElementCollection: NURBS1
VDim: 2
Ordering: 1
0 0  6 0  6 1  0 1
1 0  3 0
3 1  1 1
"""
SPACE = "FiniteElementCollection: NURBS1\nVDim: 2\nOrdering: 1\n"
TITLE = "MFEM FiniteElementSpace v1.0"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "part.mesh").write_text(text)
        return Geometry.read(tmp_path / "part.mesh")

    return read


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("weights\n1 1 1 1 1 1 1 1", "unitweights"),
        ("weights\n1 1 1 1 1 1 1 1", "AUTOWEIGHTS # all 1"),
        ("weights", "refinements 2 2 knotvector_refinements 3 1 2 1 0 spacing 0 weights"),
        ("weights", "spacing 2  0 5 3 1 4 0 0 10.0  1 0 1 0 2 weights"),
        ("3 1  1 1", "3 1  1 1\nmfem_mesh_end"),
        (f"FiniteElementSpace\n{SPACE}", f"{TITLE} \n{SPACE}End: {TITLE}\n"),
    ],
)
def test_points_are_gathered_from_vertices_and_edges(read, old, new):
    geometry = read(STRIP.replace(old, new))
    (patch,) = geometry.patches
    assert patch.control_points.tolist() == [[[x, 0], [x, 1]] for x in (0, 1, 3, 6)]
    assert patch.knots[0].tolist() == [0, 0, 1, 3, 6, 6]
    assert geometry._boundaries == ((2, None, ((0, 1),)), (4, None, ((0, 0),)))
    assert geometry.subdomains == {7: (0,)}
    assert geometry._records.warnings == ()


def test_an_edge_listed_backwards_mirrors_the_knots_with_a_warning(read):
    geometry = read(STRIP.replace("0  0 1\n0  3 2", "0  1 0\n0  2 3"))
    assert geometry.patches[0].knots[0].tolist() == [0, 0, 3, 5, 6, 6]
    assert "MFEM 4.10" in geometry._records.warnings[0]
    assert read(STRIP.replace("1  0 3", "1  3 0"))._records.warnings == ()


@pytest.mark.parametrize("dimension", [2, 3])
def test_shared_points_are_found_in_every_orientation(read, dimension):
    for orientation in samples.orientations(dimension):
        geometry, joined = samples.pair(dimension, orientation)
        found = read(writers.mfem(geometry, "knotvectors"))
        samples.assert_same_shape(found, geometry)
        assert found._records.joined == tuple(joined)


def test_without_records_the_outer_faces_are_boundary_1(read):
    geometry = read(writers.mfem(Geometry(box([2, 1], [2, 1]).patches)))
    assert geometry.boundaries == {1: ("0:u0", "0:v0", "0:v1", "1:u1", "1:v0", "1:v1")}


def test_a_record_on_an_interface_names_the_lower_patch_and_is_no_slit(read):
    geometry = read(writers.mfem(Geometry(box([2, 1], [2, 1]).patches, {5: ["1:u0"]})))
    assert geometry.boundaries == {5: ("0:u1",)}
    assert not {(0, 1), (1, 0)} & geometry._records.apart


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("NURBS mesh", "mesh", "line 1: .MFEM mesh v1.1. does not start a NURBS mesh"),
        ("NURBS mesh", "NURBS NC-patch mesh", "non-conforming"),
        ("dimension 2", "dimension 1", "line 2: .*one-dimensional"),
        ("7 3  0 1 2 3", "7 2  0 1 2", "line 4: the shape is 2, not 3"),
        ("7 3  0 1 2 3", "7 3  0 1 2 2", "line 4: .*repeated"),
        ("elements 1", "elements 3  1 3 0 1 4 5  1 3 0 1 6 7", "line 4: three elements share"),
        ("4 1  3 0", "4 1  3 1", r"line 6: no element has a face with the vertices \[3, 1\]"),
        ("boundary 2", "boundary 3", "line 8: .edges. stands where an attribute should"),
        ("1  1 2", "2  1 2", "line 12: there is no knot vector 2"),
        ("1  1 2", "1  3 0", "line 12: .*listed twice"),
        ("1  1 2", "1  1 3", "line 4: .*edge 1 2 is not under edges"),
        ("1  1 2", "0  1 2", "line 4: .*opposite"),
        ("edges 4\n0  0 1\n0  3 2\n1  0 3\n1  1 2", "edges 0", "needs its edges"),
        ("vertices 4", "vertices 3", "line 13: .*vertex 3"),
        ("0 0 1 3 6 6", "0 0 3 1 6 6", "line 15: .*decrease"),
        ("weights", "periodic 1 2 4 weights", "line 17: periodic"),
        ("weights", "mesh_elements 1 0 weights", "only some of their knot spans"),
        ("1 1 1 1 1 1 1 1", "1 1 1 0\n1 1 1 1", "line 18: a weight is 0"),
        ("1 1 1 1 1 1 1 1", "1 1 1 1 1 1 1", "line 19: .*where a weight should"),
        ("1 1 1 1 1 1 1 1", "1 1 1 1 1 1 1 1 1", "line 18: .*where FiniteElementSpace should"),
        ("NURBS1", "H1_2D_P1", "not in NURBS"),
        ("Ordering: 1", "Ordering: 2", "not 0 or 1"),
        ("3 1  1 1", "3 1  1 1  5 5", "line 25: .5. stands where"),
    ],
)
def test_faults_are_refused_with_their_line(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(STRIP.replace(old, new, 1))


def test_periodic_patches_are_refused(read):
    with pytest.raises(InputError, match="periodic meshes"):
        read(writers.mfem(box([1, 1], [1, 1])) + "periodic\n1\n1\n2\n")
