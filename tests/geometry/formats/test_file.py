"""What holds for every format: files as people save them give the clean file's geometry."""

import gzip
import json
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import samples
import writers
from shapes import box

from afieti_mpi import Geometry, InputError, Patch
from afieti_mpi.base.limits import MAX_GEOMETRY_BYTES
from afieti_mpi.geometry.gluing import find_topology

ONE_EACH = ["geopdes-2.1.txt", "gismo.xml", "mfem-cartesian.mesh", "mfem-by-point.mesh"]
DECIMAL = r"(?<![\w.\"])-?\d+\.\d+"


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name", samples.LAYOUTS)
def test_a_written_geometry_is_read_back(tmp_path, name, dimension):
    geometry, joined = samples.pair(dimension, samples.orientations(dimension)[-2])
    path = samples.save(tmp_path, name, geometry, joined)
    read = Geometry.read(path)
    samples.assert_same_shape(read, geometry)
    assert read.boundaries == {1: geometry.boundaries["clamp"], 2: geometry.boundaries["far end"]}
    assert (read._records.source, read._records.joined) == (str(path), tuple(joined))
    if not name.startswith("mfem"):
        assert [boundary.name for boundary in read._boundaries] == ["clamp", "far end"]
    if not name.startswith(("gismo", "geopdes-0.6")):
        assert read.subdomains == {1: (1,), 2: (0,)}


def commented(text):
    if text.startswith("<"):
        return "\n<!-- a -- <Geometry/> -->\n" + text.replace("\n", "\n<!-- Größe -->\n")
    return "# Größe\n" + text.replace("\n", "\n  # 1 2 3\n")


def spelled(spelling):
    return lambda text: re.sub(DECIMAL, lambda m: spelling(float(m[0])), text).encode()


SAVED = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-16, big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "DOS end-of-file mark": lambda text: text.encode() + b"\x1a",
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1": lambda text: commented(text).encode("latin-1"),
    "comments": lambda text: commented(text).encode(),
    "tabs": lambda text: re.sub(r"(?<=\d) ", "\t", text).encode(),
    "no-break spaces": lambda text: re.sub(r"(?<=\d) ", "\xa0", text).encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n \n\n  ")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "Fortran": spelled(lambda x: f"{x:+.17E}".replace("E", "D")),
    "fractions": spelled(lambda x: "{}/{}".format(*x.as_integer_ratio())),
    "typeset minus": spelled(lambda x: str(x).replace("-", "−")),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", ONE_EACH)
def test_the_way_a_file_is_saved_changes_nothing(tmp_path, name, saved):
    clean = samples.save(tmp_path, name, *samples.pair(2))
    path = tmp_path / f"my part{clean.suffix.upper()}"
    path.write_bytes(SAVED[saved](clean.read_text()))
    read, expected = Geometry.read(path), Geometry.read(clean)
    samples.assert_same_shape(read, expected)
    assert (read._boundaries, read._subdomains) == (expected._boundaries, expected._subdomains)
    assert read._records.joined == expected._records.joined


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ONE_EACH[:2])
def test_a_name_stays_text(tmp_path, name, encoding):
    label = 'Fuß #2 <"$x"> & €'
    path = samples.save(tmp_path, name, Geometry(box([1, 1], [1, 1]).patches, {label: "0:u0"}), ())
    path.write_bytes(path.read_text(encoding="utf-8").encode(encoding))
    assert Geometry.read(path)._boundaries[0].name == label


@pytest.mark.parametrize("name", ONE_EACH)
def test_the_text_tells_the_format_when_the_suffix_does_not(tmp_path, name):
    geometry, joined = samples.pair(2)
    path = samples.save(tmp_path, name, geometry, joined).rename(tmp_path / "part.dat")
    samples.assert_same_shape(Geometry.read(path), geometry)


def test_keywords_replace_what_the_file_gives(tmp_path):
    path = samples.save(tmp_path, "gismo.xml", *samples.pair(2))
    read = Geometry.read(path, plane="stress", subdomains={"core": [1]})
    assert (read.plane, read._subdomains) == ("stress", ((1, "core", (1,)),))
    assert read._boundaries[0].name == "clamp"


@pytest.mark.parametrize("suffix", [".txt", ".xml", ".mesh"])
def test_faces_that_a_file_keeps_apart_are_a_slit(tmp_path, suffix):
    geometry = Geometry(box([2, 1], [2, 1]).patches, {"slit": ["0:u1", "1:u0"]})
    options = {"slit": True} if suffix == ".mesh" else {}
    read = Geometry.read(writers.write(geometry, tmp_path / f"slit{suffix}", **options))
    assert len(find_topology(read).interfaces) == 0
    assert len(find_topology(replace(read, glue="all")).interfaces) == 1


@pytest.mark.parametrize(
    ("word", "cause"),
    [("nan", "not a finite"), ("1e999", "not a finite"), ("0,5", "with a point"), ("1/0", "not a")],
)
@pytest.mark.parametrize("name", ONE_EACH)
def test_a_bad_number_is_refused_with_its_line(tmp_path, name, word, cause):
    points = np.array([[[0, 0], [0, 1]], [[1, 0], [1.25, 1]]])
    path = samples.save(tmp_path, name, Geometry([Patch([[0, 0, 1, 1]] * 2, points)]), ())
    text = path.read_text()
    path.write_text(text.replace("1.25", word))
    line = text[: text.index("1.25")].count("\n") + 1
    with pytest.raises(InputError, match=f"{name}: line {line}: .*{cause}"):
        Geometry.read(path)


@pytest.mark.parametrize("name", ONE_EACH)
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = samples.save(tmp_path, name, *samples.pair(2))
    lines = path.read_text().splitlines(keepends=True)
    # Nothing counts GeoPDEs' boundaries, so a cut between them cannot be seen.
    end = lines.index("clamp\n") if name.endswith(".txt") else len(lines)
    for count in range(2, end):
        path.write_text("".join(lines[:count]))
        with pytest.raises(InputError, match=rf"{name}: line \d+: .*cut short"):
            Geometry.read(path)


MFEM = "MFEM NURBS mesh v1.0 \n dimension 2 elements "
ENTITIES = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "3 3 1\n1 1 1\n1000 1000 1000\n", "1000000000 control points; the limit"),
        ("a.txt", "2 2 1\n1 1\n1000000000 2\n", "along a direction; the limit"),
        ("a.txt", "3 3 1000000000 0 0\n", "patches, not 1000000000"),
        ("a.txt", "3 3 900000 1000000000 1000000000\n", "cut short"),
        ("a.mesh", MFEM + "1000000000", "patches, not 1000000000"),
        ("a.mesh", MFEM + "1 1 3 0 1 2 3 boundary 1000000000", "cut short"),
        (
            "a.mesh",
            MFEM + "1 1 3 0 1 2 3 boundary 0 edges 4 0 0 1 0 3 2 0 0 3 0 1 2 vertices 1000000000 "
            "knotvectors 1 1 2 0 0 1 1 unitweights FiniteElementSpace "
            "FiniteElementCollection: NURBS1 VDim: 2 Ordering: 1 0 0",
            "cut short",
        ),
        ("a.xml", f'<!DOCTYPE xml [<!ENTITY e0 "0">{ENTITIES}]><xml>&e9;</xml>', "entities"),
        ("a.xml", '<!DOCTYPE xml SYSTEM "other.dtd"><xml/>', "entities"),
        ("a.xml", "<a>" * 10_000 + "</a>" * 10_000, "nested deeper"),
        ("a.xml", "<xml>" + "<!--" * 50_000, "cut short"),
    ],
    ids=lambda value: value[:24],
)
def test_large_claims_are_refused_in_little_memory(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            Geometry.read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", b"", "no data"),
        ("a.txt", b"# only a comment\n", "no data"),
        ("a.txt", b"Dear reader,\n", "header of a GeoPDEs file"),
        ("a.step", b"ISO-10303-21;\n", "format is unknown; the formats are GeoPDEs"),
        ("a.mat", b"MATLAB 5.0\0\0\1", "binary"),
        ("a.mesh", gzip.compress(b"MFEM NURBS mesh v1.0", mtime=0), "compressed"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        Geometry.read(tmp_path / name)


def test_a_path_that_cannot_be_read_is_refused(tmp_path):
    with (tmp_path / "huge.txt").open("wb") as sparse:
        sparse.truncate(MAX_GEOMETRY_BYTES + 1)
    causes = {"absent.txt": "No such file", ".": "not a file", "huge.txt": "limit", "\0": "null"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            Geometry.read(tmp_path / name)
    (tmp_path / "huge.txt").unlink()


def test_each_file_of_the_corpus_is_read_or_refused(data):
    kinds = "surface in 3D", "hierarchical", "non-conforming", "one-dimensional"
    for name, expected in json.loads((data / "corpus/expected.json").read_text()).items():
        path = data / "corpus" / name
        if causes := [kind for kind in kinds if kind in expected["why"]]:
            with pytest.raises(InputError, match=rf"{path.name}: line \d+: .*{causes[0]}"):
                Geometry.read(path)
            continue
        geometry = Geometry.read(path)
        assert geometry.dimension == expected["dimension"], name
        assert len(geometry.patches) == expected["patches"], name
        assert geometry._records.warnings == (), name
        if expected["outcome"] == "refuse":
            with pytest.raises(InputError, match=path.name):
                find_topology(geometry)
