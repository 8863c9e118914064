"""Problem files: as the manual writes them, as editors save them, and as people mistype them."""

import codecs
import re
import shutil
import tomllib
from pathlib import Path

import pytest
from resolving import loads_of

import afieti_mpi as af
from afieti_mpi.problem import gallery
from afieti_mpi.problem.expressions.parser import FUNCTIONS
from afieti_mpi.problem.file import load_problem

MANUAL = (Path(__file__).parents[2] / "docs" / "problem-file.md").read_text("utf-8")
SNIPPETS = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)

BOX = '[geometry]\nshape = "box"\nsize = [2, 1, 1]\npatches = [2, 1, 1]\n'
STEEL = "[[material]]\nyoung = 210e9\npoisson = 0.3\n"
PART = BOX + STEEL
FLAT = '[geometry]\nshape = "box"\nsize = [1, 1]\n' + STEEL
SUPPORT, LOAD = PART + "[[support]]\n", PART + "[[load]]\n"
MATERIAL, MESH = BOX + "[[material]]\n", PART + "[mesh]\n"
EXACT = "[exact]\ndisplacement = ['x', 0, 0]\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, **overrides):
        Path("part.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_problem("part.toml", overrides)

    return read


def test_the_manual_s_first_file_is_its_classes(read):
    problem = read(SNIPPETS[0])
    assert len(problem.geometry.patches) == 4
    assert problem.mesh == af.Mesh(degree=3, subdivisions=4)
    assert problem.materials == (af.Material(young=210e9, poisson=0.3),)
    assert problem.supports == (af.Support(boundary="x0", displacement=[0, 0, 0]),)
    assert problem.loads == (af.Force([0, 0, -1e6], boundary="x1"), af.BodyForce([0, 0, -77000]))
    assert problem.reading_seconds > 0


@pytest.mark.parametrize("snippet", SNIPPETS[1:], ids=lambda text: text.split()[0])
def test_the_manual_s_snippets_are_read(read, snippet):
    tables = tomllib.loads(snippet)
    steel = STEEL + "density = 7850\nexpansion = 1.2e-5\nconductivity = 50\n"
    problem = read(SNIPPETS[0].split("[mesh]")[0] + steel * ("material" not in tables) + snippet)
    for name in ("support", "load", "probe", "combination", "section", "path"):
        assert len(getattr(problem, name + "s")) == len(tables.get(name, []))
    assert problem.solver == tables.get("solver", {})
    assert problem.resolved.warnings == []


def test_the_manual_s_python_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    assert names["problem"].mesh.subdivisions == 16


def test_the_manual_lists_every_function():
    listed = re.search(r"\| Functions \| `(.*?)`", MANUAL)[1].split()
    assert set(listed) == {name for name in FUNCTIONS if not name.startswith("arc")}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_encodings_and_line_ends(read, mark, encoding, ending):
    text = (SUPPORT + 'name = "Füße <&>"\n\tboundary=1 # é\nx = 1_000\n').replace("\n", ending)
    expected = af.Support(name="Füße <&>", boundary=1, x=1000)
    assert read(mark + text.encode(encoding)).supports == (expected,)


@pytest.mark.parametrize("spelling", ['"my parts/ring.txt"', r"'my parts\ring.txt'"])
def test_a_geometry_is_found_from_the_problem_file_s_folder(tmp_path, spelling):
    (tmp_path / "my parts").mkdir()
    shutil.copy(gallery.files("lame")[1], tmp_path / "my parts" / "ring.txt")
    options = 'plane = "stress"\ntolerance = 1e-6\nglue = "all"\n'
    (tmp_path / "part.toml").write_text(f"[geometry]\nfile = {spelling}\n{options}{STEEL}")
    geometry = af.read_problem(tmp_path / "part.toml").geometry
    assert (geometry.plane, geometry.tolerance, geometry.glue) == ("stress", 1e-6, "all")


def test_options_replace_the_file_s_keys(read):
    overrides = {"mesh": {"subdivisions": 5, "degree": None}, "geometry": {"patches": 3}}
    problem = read(MESH + "degree = 4\nelement_size = 0.1", solver={"rtol": 1e-3}, **overrides)
    assert problem.mesh == af.Mesh(degree=4, subdivisions=5)
    assert (len(problem.geometry.patches), problem.solver) == (27, {"rtol": 1e-3})
    with pytest.raises(af.InputError, match='patches applies only to shape = "box"'):
        load_problem("sphere", {"geometry": {"patches": 2}})


def test_a_name_is_a_file_first_and_then_a_packaged_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cube").mkdir()
    Path("bar").write_text(PART)
    assert [len(af.read_problem(name).geometry.patches) for name in ("cube", "bar")] == [8, 2]
    for path, message in [
        ("sphear", 'did you mean "sphere"'),
        ("", "no such file"),
        ("a\0b", "no such file"),
        ("x" * 5000, "no such file"),
        (tmp_path, "not a file"),
        (gallery.files("lame")[1], r'file = "lame.txt" under \[geometry\]'),
    ]:
        with pytest.raises(af.InputError, match=message):
            af.read_problem(path)


REFUSALS = [
    ("", "[geometry]: it needs file"),
    ("degree = 3\n" + PART, '"degree" stands above every table'),
    (PART + "[[supports]]", 'unknown key "supports" (did you mean "support"?)'),
    (PART + "[[mesh]]", "written once as [mesh]"),
    (PART + "[load]\n[load]", "double brackets"),
    (PART + "young = 1\n", "given twice"),
    (MATERIAL + "young = 210 GPa", "line 6 is not valid TOML"),
    (MATERIAL + "poisson = .3", "a digit on each side"),
    (MATERIAL + "poisson = 0,3", "decimals take a point"),
    (MATERIAL + "young =\xa01", "no-break"),
    (MATERIAL + "\xa0\xa0young = 1", "no-break"),
    ("```toml\n" + PART + "```", "remove the fence"),
    (MESH + 'degree = "2"', "without quotes"),
    (LOAD + "pressure = 2*x", "in quotes"),
    (LOAD + "body = [0, 0", "left open"),
    (SUPPORT + "name = “a”", "straight quotes"),
    (b"\x89PNG\r\n\x1a\n\0\0", "it is binary"),
    ("a = " + "[" * 10_000, "nested too deeply"),
    ("a = " + "{a = " * 10_000, "nested too deeply"),
    ("a." * 100_000 + "a = 1", "nested too deeply"),
    (MESH + "degree = " + "9" * 10_000, "thousands of digits"),
    (MESH + "degree = 0x" + "f" * 10_000, "degree = a huge integer"),
    ("#" * (2**24 + 1), "larger than"),
    (r'geometry.file = "C:\Users\part.xml"', "/ in place of \\"),
    (r'geometry.file = "parts\ring.xml"', "/ in place of \\"),
    ('geometry.file = "gone.xml"', 'file = "gone.xml": there is no such file'),
    (BOX + 'file = "a.txt"', "file and shape exclude each other"),
    ('geometry = {shape = "cube"}', 'one of "box", "ball"'),
    ('geometry = {shape = "ball", size = [1, 1, 1]}', "size applies only"),
    ('geometry = {shape = "box", size = [1, 0]}', "size[1] = 0 must be positive"),
    ('geometry = {shape = "box", size = [1, 1], patches = [1, 1, 1]}', "has 3 values"),
    ('geometry = {shape = "box", patches = 0}', "patches = 0 must be an integer from 1"),
    ('geometry = {shape = "box", patches = 100_000}', "the limit is"),
    (BOX + 'plane = "strain"', "plane is for 2D"),
    (BOX + "tolerance = 0x" + "f" * 10_000, "must be finite"),
    (MESH + "degree = true", "[mesh]: degree = true must be an integer"),
    (MESH + "degree = 2.5", "must be an integer"),
    (MESH + "subdivisions = [2, 2]", "the geometry is 3D"),
    (MESH + "subdivisions = [2, 0, 2]", "subdivisions[1] = 0"),
    (MESH + "subdivisions = 2\nelement_size = 1", "exclude each other"),
    (MESH + "element_size = -1", "must be positive"),
    (MESH + "degree = 2\ncontinuity = 2", "from 0 to 1, below the degree"),
    (MESH + 'split = "yes"', 'or "auto"'),
    (MESH + "refine = [{patches = [2], factor = 2}]", "refine 1: there is no patch 2"),
    (MESH + "refine = [{patches = [1]}]", "factor is missing"),
    (BOX, "patches 0, 1 have no material"),
    (PART + "patches = [0]", "patch 1 has no material"),
    (PART + "patches = [-1]", "there is no patch -1"),
    (
        PART + "patches = [0, 2]",
        "material 1: there is no patch 2; patches run from 0 to 1",
    ),
    (PART + "patches = []", "picks nothing"),
    (PART + "subdomain = 1", "the geometry has none"),
    (PART + "subdomain = 1\npatches = 0", "exclude each other"),
    (PART + "lame = [1, 1]", "young and lame exclude each other"),
    (
        MATERIAL + "young = 1\npoison = 0.3",
        'material 1: unknown key "poison" (did you mean "poisson"',
    ),
    (MATERIAL + "young = 1", "poisson is missing"),
    (MATERIAL + 'young = "1 GPa"\npoisson = 0', 'young = "1 GPa"'),
    (MATERIAL + "young = 0\npoisson = 0", "must be positive"),
    (MATERIAL + "young = inf\npoisson = 0", "must be finite"),
    (MATERIAL + "young = 1\npoisson = nan", "must be finite"),
    (MATERIAL + "young = 1\npoisson = 0.51", "at most 0.5"),
    (MATERIAL + "young = 1\npoisson = -1", "above -1"),
    (MATERIAL + "lame = [1]", "two numbers"),
    (MATERIAL + "lame = [1, 0]", "no stable material"),
    (MATERIAL + "lame = [-2, 3]", "no stable material"),
    (MATERIAL + "lame = [1e20, 1]", "no stable material"),
    (SUPPORT + "x = 0", "support 1: no place is given"),
    (SUPPORT + "boundary = 1", "no value is given"),
    (SUPPORT + "boundary = 7\nx = 0", 'no boundary 7; the geometry has 1 ("x0"), 2 ("x1")'),
    (SUPPORT + "boundary = ['all', 'X0']\nx = 0", 'did you mean "x0"'),
    (SUPPORT + "boundary = true\nx = 0", "must be an integer id"),
    (SUPPORT + "boundary = 1\nfaces = '0:u0'\nx = 0", "exclude each other"),
    (SUPPORT + "faces = ['2:u0']\nx = 0", "patches run from 0 to 1"),
    (SUPPORT + "faces = ['0:x0']\nx = 0", "u0 u1 v0 v1 w0 w1"),
    (SUPPORT + "where = 'x'\nx = 0", "comparison is needed"),
    (SUPPORT + "where = true\nx = 0", "must be a condition"),
    (SUPPORT + "boundary = 1\nx = false", "x = false must be a number"),
    (SUPPORT + "boundary = 1\nx = 2020-01-01", "must be a number"),
    (SUPPORT + "boundary = 1\nx = 0\nnormal = 0", "write two supports"),
    (SUPPORT + "boundary = 1\nx = 0\ndisplacement = [0, 0, 0]", "exclude each other"),
    (SUPPORT + "boundary = 1\ndisplacement = 0", "must be a list"),
    (SUPPORT + "boundary = 1\ndisplacement = [0, 0]", "has 2 values, but the geometry is 3D"),
    (SUPPORT + "boundary = 1\nx = 0\nname = 1", "must be some text"),
    (FLAT + "[[support]]\nboundary = 1\nz = 0", "there is no z"),
    (FLAT + "[[support]]\nwhere = 'z == 0'\nx = 0", "there is no z"),
    (FLAT + "[[load]]\nbody = [0, 'z']", 'load 1: body[1] = "z": the geometry is 2D'),
    (FLAT + "[exact]\ndisplacement = [0, 'z']", '[exact]: displacement[1] = "z"'),
    (LOAD + "boundary = 1", "no value is given"),
    (LOAD + "pressure = 1", "no place is given"),
    (LOAD + "pressure = [1, 0, 0]\nboundary = 1", "must be a number"),
    (LOAD + "pressure = 1\nbody = [0, 0, 1]", "its own [[load]]"),
    (LOAD + "pressure = 1\npatches = [0]", "patches does not go with pressure"),
    (LOAD + "body = [0, 0, 1]\nwhere = 'x > 1'", "where does not go with body"),
    (LOAD + "body = [0, 0, 1]\n[[load]]\nbody = [0, 0, nan]", "load 2: body[2] = nan"),
    (LOAD + "body = [0, 0, '9**9**9']", "too large"),
    (LOAD + 'body = [0, 0, "a\\nb\\u001b"]', r'"a\nb\x1b"'),
    (LOAD + "force = ['x', 0, 0]\nboundary = 1", "is a total"),
    ("load = 1\n" + PART, "[[load]]"),
    (LOAD + "body = [0, 0, 1]\n" + EXACT, "[exact]: it derives its own loads"),
    (PART + STEEL + EXACT, "needs one material"),
    (PART + "[exact]", "displacement is missing"),
    (PART + "[[probe]]", "probe 1: the key at is missing"),
    (PART + "[[probe]]\nat = [0, 0]", "has 2 values"),
    (PART + "[[probe]]\nat = [0, 0, 0]\npatch = 2", "there is no patch 2"),
    (PART + "[solver]\nmethod = 'cg'", '[solver]: method = "cg" must be one of'),
    (PART + "[solver]\nrtol = 1", "below 1"),
    (PART + "[solver]\nmax_iterations = 0", "must be an integer"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_a_refusal_is_one_short_line_with_the_file_and_the_cause(read, text, cause):
    with pytest.raises(af.InputError, match=rf"^part\.toml: .*{re.escape(cause)}") as caught:
        read(text)
    message = str(caught.value)
    assert message.isprintable()
    assert len(message) < 300
    assert message.count("part.toml") == 1


def test_the_reference_problems_are_read(data):
    problems = [af.read_problem(path) for path in sorted(data.glob("reference/*.toml"))]
    assert problems
    assert all(loads_of(p) and not p.resolved.warnings for p in problems)
