"""The layouts of G+Smo's interface and boundary records all give the same topology and labels."""

from functools import cache

import pytest
import writers
from shapes import box

from afieti_mpi import Geometry, InputError
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.model import boundaries_of, records_of

# Nine patches in a row have eight interfaces, so that five-number records also fill records of
# eight or ten numbers.
COUNT = 9
JOINED = tuple(((patch, 1), (patch + 1, 0)) for patch in range(COUNT - 1))
LEFT, RIGHT = [(0, 0)], [(COUNT - 1, 1)]
FLANKS = [(patch, side) for patch in range(COUNT) for side in (2, 3)]


@cache
def row(dimension, first_id):
    """Return the text before and after the records of a row of patches."""
    patches = box([COUNT, 1, 1][:dimension], [COUNT, 1, 1][:dimension]).patches
    text = writers.gismo(Geometry(patches), first_id=first_id)
    return text[: text.index("<interfaces>")], text[text.index("</MultiPatch>") :]


def faces(listed, start):
    return " ".join(f"{patch + start} {side + 1}" for patch, side in listed)


def interfaces(start, flags, separator="\n", pairs=JOINED):
    records = separator.join(f"{faces(pair, start)} {flags}" for pair in pairs)
    return f"<interfaces>{records}</interfaces>"


def boundary(listed, start):
    return f"<boundary>{faces(listed, start)}</boundary>"


@pytest.fixture
def read(tmp_path):
    def read(records, dimension=2, first_id=100, groups=(), start=0):
        head, tail = row(dimension, first_id)
        conditions = "".join(f'<bc type="Dirichlet">{faces(group, start)}</bc>' for group in groups)
        tail = tail.replace(
            "</xml>", f"<boundaryConditions>{conditions}</boundaryConditions></xml>"
        )
        (tmp_path / "row.xml").write_text(head + records + tail)
        return Geometry.read(tmp_path / "row.xml")

    return read


@pytest.mark.parametrize("separator", ["\n", " "])
@pytest.mark.parametrize("first_id", [0, 1, 100])
@pytest.mark.parametrize(
    ("dimension", "flags", "warning"),
    [
        (2, "1", "short form"),
        (3, "1", "short form"),
        (3, "1 0", "short form"),
        (2, "32767 -5 204 8", "invalid orientation flags"),
        (2, "0 1 204 -1", "invalid orientation flags"),
        (3, "0 1 2 1 32767 18446744073709551615", "invalid orientation flags"),
    ],
)
def test_the_geometry_gives_the_orientations(read, dimension, flags, warning, first_id, separator):
    geometry = read(interfaces(first_id, flags, separator), dimension, first_id)
    assert records_of(geometry).joined == JOINED
    topology = find_topology(geometry)
    assert len(topology.interfaces) == COUNT - 1
    assert [warning in text for text in topology.warnings] == [True]


def test_a_short_record_between_distant_faces_is_refused(read):
    with pytest.raises(InputError, match="do not coincide"):
        find_topology(read(interfaces(100, "1", pairs=[((0, 1), (2, 0))])))


@pytest.mark.parametrize("flags", ["0 1 1 1", "1"])
@pytest.mark.parametrize(
    ("first_id", "interface_start", "boundary_start"),
    [(1, 0, 0), (100, 0, 0), (1, 0, 1), (100, 0, 100), (100, 100, 0)],
)
def test_records_may_count_from_zero(read, first_id, interface_start, boundary_start, flags):
    records = interfaces(interface_start, flags) + boundary(FLANKS[2:], boundary_start)
    geometry = read(records, first_id=first_id)
    assert records_of(geometry).joined == JOINED
    assert boundaries_of(geometry) == ((1, None, tuple(FLANKS[2:])),)
    assert "count the patches from 0" in records_of(geometry).warnings[-1]


def test_ids_are_used_wherever_they_all_fit(read):
    geometry = read(boundary([(0, 0), (1, 2)], 1), first_id=1)
    assert geometry.boundaries == {1: ("0:u0", "1:v0")}
    assert records_of(geometry).warnings == ()


def test_a_wrong_parametric_dimension_gives_a_warning(tmp_path):
    head, tail = row(2, 0)
    (tmp_path / "row.xml").write_text(head.replace('parDim="2"', 'parDim="3"') + tail)
    geometry = Geometry.read(tmp_path / "row.xml")
    assert geometry.dimension == 2
    assert "parDim is 3" in records_of(geometry).warnings[0]


WHOLE = LEFT + FLANKS + RIGHT


@pytest.mark.parametrize(("first_id", "start"), [(100, 0), (100, 100), (1, 0), (1, 1)])
@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        ([FLANKS, LEFT, [], RIGHT], {1: FLANKS, 2: LEFT, 4: RIGHT}),
        ([LEFT, RIGHT], {1: WHOLE, 2: LEFT, 3: RIGHT}),
        ([[], WHOLE], {1: WHOLE}),
    ],
    ids=["partition", "part", "one group"],
)
def test_each_group_of_conditions_is_a_boundary(read, groups, expected, first_id, start):
    geometry = read(boundary(WHOLE, first_id), first_id=first_id, groups=groups, start=start)
    assert {found.id: list(found.faces) for found in boundaries_of(geometry)} == expected
    assert records_of(geometry).warnings == ()


def test_conditions_off_the_boundary_are_skipped_with_a_warning(read):
    geometry = read(boundary(WHOLE, 100), groups=[LEFT, [(0, 1)]])
    assert boundaries_of(geometry) == ((1, None, tuple(WHOLE)),)
    assert "<bc> groups" in records_of(geometry).warnings[0]
