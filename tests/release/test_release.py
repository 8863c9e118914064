"""Whatever worked with the release, commit 17a0528, still works and gives the same answers.

Answers and report keys are pinned. Costs, iteration counts, estimates of the error and the choice
of `auto` are not. Only public names are used.
"""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from unittest.mock import patch

import numpy as np
import pytest
from release import record
from release.record import COMMANDS, FILES, GEOMETRIES, HERE, PROGRAMS, REPORTS, afieti

import afieti_mpi as af

pytestmark = pytest.mark.slow

# The problems are solved to a residual of 1e-10. Stresses lose some digits of that.
TOLERANCE = 1e-6
# These keys must stay, with values of the same type, but their values may change.
FREE = {
    *("iterations", "residual", "residual_history", "constraint_violation", "equilibrium_error"),
    *("seconds", "memory_mb", "estimated_memory_mb", "imbalance", "efficiency", "ranks"),
    *("kernel", "versions", "multipliers", "coarse_dofs", "stress_error", "solve_seconds"),
    *("estimated_error", "refinements", "singular_points", "notes"),
}
# A mesh that the solver chooses or adapts is not pinned. The energy on it is, to this tolerance.
ADAPTED = {"run-accuracy": 1e-4, "run-corner": 1e-3}
EARLIER = sorted((HERE / "earlier").glob("*.json"))
# The fields of --field, each kind with one of its components.
FIELDS = ["displacement", "displacement_z", "heat_flux", "heat_flux_x", "von_mises", "stress"]
FIELDS += ["stress_yz", "principal", "principal_3", "strain", "strain_xz", "temperature"]
FIELDS += ["estimated_error"]
# These keys say which method ran, or apply to some methods only.
OF_THE_METHOD = {"method", "local", "dual", "multipliers", "coarse_dofs", "residual_history"}

ENCODINGS = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE with a mark": lambda text: f"\ufeff{text}".encode("utf-16-le"),
    "UTF-16 BE with a mark": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "UTF-16 LE": lambda text: text.encode("utf-16-le"),
    "UTF-16 BE": lambda text: text.encode("utf-16-be"),
    "UTF-32 LE with a mark": lambda text: f"\ufeff{text}".encode("utf-32-le"),
    "UTF-32 BE with a mark": lambda text: f"\ufeff{text}".encode("utf-32-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}
GEOMETRY_ENCODINGS = ENCODINGS | {
    "Latin-1": lambda text: text.encode("latin-1"),
    "an end-of-file mark": lambda text: text.encode() + b"\x1a",
}


def recorded(name):
    return json.loads((REPORTS / f"{name}.json").read_text())


def numbers_in(value):
    if isinstance(value, list):
        return [number for item in value for number in numbers_in(item)]
    return [value] if isinstance(value, float) else []


def assert_kept(new, old, path="", free=False, scale=None):
    """Assert that `new` has the keys of `old` and, outside the keys in FREE, its values.

    The entries of an array are compared relative to the largest of them.
    """
    if isinstance(old, dict):
        for key, value in old.items():
            if path.endswith(".seconds") and key not in ("setup", "solve", "post"):
                continue  # the finer phases follow the code
            assert key in new, f"{path}.{key} is gone"
            tied = key == "at" and "maximum" in path  # symmetry gives several places one value
            noise = key in ("reactions", "heat") and "error" in old  # manufactured loads balance
            signed = key == "probes" and "frequency" in old  # a mode may change its sign
            edge = key == "faces" and old.get("area") == 0  # it lies on more than one
            size = np.ptp(old["bounding_box"]) if key == "centroid" else None  # it may be 0
            loose = free or tied or noise or signed or edge or key in FREE
            assert_kept(new[key], value, f"{path}.{key}", loose, size)
    elif free:
        assert isinstance(new, int | float if type(old) in (int, float) else type(old)), path
        if isinstance(old, list) and old and new:
            assert_kept(new[0], old[0], f"{path}[0]", free)
    elif path.endswith("warnings"):
        # The release did not judge its estimates alike, nor whether linear theory holds.
        judgements = re.compile("estimated|^linear theory does not hold")
        new, old = ([t for t in texts if not judgements.search(t)] for texts in (new, old))
        assert old or not new, f"{path}: {new}"
    elif "maximum" in path:  # the release took it over samples, so the true one may be larger
        assert 0.999 * old <= new <= 1.5 * old, path
    elif isinstance(old, list):
        assert len(new) == len(old), path
        scale = scale or max(map(abs, numbers_in(old)), default=None)
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_kept(*pair, f"{path}[{index}]", scale=scale)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=0, abs=TOLERANCE * (scale or abs(old))), path
    else:
        assert new == old, path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a copy of the files, and undo what the command line sets in the environment."""
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with patch.dict(os.environ):
        yield tmp_path


@pytest.mark.parametrize(
    "change", [{"a": [1.0, 2.00001], "seconds": {"post": 1}}, {"a": [1.0, 2.0], "seconds": {}}]
)
def test_the_comparison_notices_a_changed_value_and_a_lost_key(change):
    old = {"a": [1.0, 2.0], "seconds": {"post": 1.5}}
    assert_kept({"a": [1.0, 2.0], "seconds": {"post": 9.0}, "added": 0}, old)
    with pytest.raises(AssertionError):
        assert_kept(change, old)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gives_its_answers(name, ranks, folder):
    command = ["mpiexec", "-n", str(ranks), sys.executable, HERE / f"{name}.py", folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert_kept(json.loads(done.stdout), recorded(name))
    stem = {"program": "strip", "analyses": "modes"}[name]
    assert (folder / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
    assert "displacement" in (folder / f"{stem}.pvtu").read_text()


def test_the_programs_miss_no_name_argument_or_attribute():
    sources = [(HERE / f"{name}.py").read_text() for name in PROGRAMS]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert set(recorded("manual")["Python"]) <= attributes
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Attribute)]
    signatures = recorded("signatures")
    for name, parameters in signatures.items():
        owner, _, last = name.rpartition(".")
        assert last in attributes | {key for key, _, _ in signatures.get(owner) or []}, name
        used = {k.arg for call in calls if call.func.attr == last for k in call.keywords}
        most = max((len(call.args) for call in calls if call.func.attr == last), default=0)
        assert {p for p, kind, _ in (parameters or [])[most:] if "VAR" not in kind} <= used, name


def keys_in(value):
    """Return the keys of nested tables, at any depth."""
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_the_files_miss_no_key_or_function_of_the_manual():
    texts = [path.read_text("utf-8") for path in FILES.glob("*.toml")]
    files = [tomllib.loads(text) for text in texts]
    manual = recorded("manual")
    tables = {name[6:]: keys for name, keys in manual.items() if name.startswith("table ")}
    assert len(tables) == 12
    for table, keys in tables.items():
        assert set(keys) <= keys_in([file.get(table) for file in files]), table
    assert set(manual["functions"]) <= set(re.findall(r"(\w+)\(", "".join(texts)))


@pytest.mark.parametrize("command", ["run", "inspect", "scale"])
def test_the_records_miss_no_key_of_a_report(command):
    reports = [recorded(name) for name in COMMANDS if name.startswith(command)]
    assert set(recorded("manual")[f"report of {command}"]) <= keys_in(reports)


def test_every_call_that_was_valid_still_is():
    present = record.signatures()
    for name, old in recorded("signatures").items():
        assert name in present
        if old is None:
            continue
        new = {key: (kind, default) for key, kind, default in present[name]}
        for position, (key, kind, default) in enumerate(old):
            if kind == "VAR_KEYWORD":
                continue  # the program passes each keyword that these stand for
            assert key in new, name
            assert default in ("required", new[key][1]), (name, key)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert present[name][position][:2] == [key, kind], name
        added = [new[key] for key in new.keys() - {key for key, _, _ in old}]
        assert all(default != "required" or "VAR" in kind for kind, default in added), name


def test_every_flag_is_still_offered_and_is_used_here():
    present = record.flags()
    used = {word for command in COMMANDS.values() for word in command.split()}
    for command, flags in recorded("flags").items():
        assert set(flags) <= set(present[command])
        assert set(flags) <= used | {"--help", "--report", "--version"}
    assert set(recorded("manual")["flags"]) <= set().union(*recorded("flags").values())
    assert afieti("--version")[1].startswith(f"afieti-mpi {af.__version__} ")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_writes_its_report(name, folder):
    words, old = COMMANDS[name].split(), recorded(name)
    new = record.outcome(COMMANDS[name])
    assert new["exit status"] == old["exit status"]
    if name in ("run-auto", "inspect-packaged"):
        assert "method" in new
        old = {key: value for key, value in old.items() if key not in OF_THE_METHOD}
    if name == "run-unconverged":  # its numbers depend on the iteration
        assert (new["converged"], new["iterations"]) == (False, 2)
    if name in ADAPTED:
        assert new["accuracy_met"]
        assert new["strain_energy"] == pytest.approx(old["strain_energy"], rel=ADAPTED[name])
    assert_kept(new, old, free=name == "run-unconverged" or name in ADAPTED)
    for flag in {"--vtk", "--picture"}.intersection(words):
        assert (folder / words[words.index(flag) + 1]).stat().st_size


def test_every_kind_of_field_is_drawn(folder):
    solution, pictures = af.solve(af.read_problem("bend.toml")), set()
    for field in FIELDS:
        solution.write_picture("f.png", field=field, view=(40, 25))
        pictures.add((folder / "f.png").read_bytes())
    assert len(pictures) >= len(FIELDS) - 1  # `stress` is `von_mises`


@pytest.mark.parametrize("name", record.CONVERTED)
def test_a_converted_mesh_is_what_the_release_wrote(name):
    assert afieti("convert", "blocks.msh", f"new-{name}")[0] == 0
    assert_kept(record.outcome(f"inspect new-{name}"), recorded(f"inspect-{name}"))


def test_the_log_of_petsc_names_our_stages(folder):
    words = ["run", "square.toml", "-ksp_monitor", "-ksp_view", "-log_view", ":logs/run.txt"]
    command = [sys.executable, "-m", "afieti_mpi", *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    assert "KSP Residual norm" in done.stdout
    assert "type: minres" in done.stdout
    log = (folder / "logs" / "run.txt").read_text()
    assert all(name in log for name in ("afieti setup", "afieti solve", "afieti post", "\nAf"))


def test_an_example_is_copied(folder):
    assert set(recorded("manual")["examples"]) <= set(afieti("example")[1].split())
    assert afieti("example", "lame", "copy")[0] == 0
    assert af.read_problem(folder / "copy" / "lame.toml").geometry.dimension == 2


@pytest.mark.parametrize(
    ("names", "kind"),
    [(["study-weak"], "weak"), (["study-strong"], "strong"), (["study-run", "run-tube"], "strong")],
)
@pytest.mark.parametrize("release", ["reports", "earlier"])
def test_the_reports_are_joined(release, names, kind, folder):
    paths = [HERE / release / f"{name}.json" for name in names]
    assert afieti("scale", "join", *paths, "--report", "j.json", "--picture", "j.svg")[0] == 0
    joined = json.loads((folder / "j.json").read_text())
    reports = [json.loads(path.read_text()) for path in paths]
    runs = [run for report in reports for run in report.get("runs", [report])]
    runs.sort(key=lambda run: run["ranks"])
    speeds = [
        r["dofs"] / r["ranks"] / (r["seconds"]["setup"] + r["seconds"]["solve"]) for r in runs
    ]
    assert joined["kind"] == kind
    assert [run["efficiency"] for run in joined["runs"]] == pytest.approx(
        [1, speeds[1] / speeds[0]]
    )
    assert_kept(joined["runs"], runs)


def test_every_stored_run_and_study_opens():
    stored = [REPORTS / f"{name}.json" for name in COMMANDS if not name.startswith("inspect")]
    for path in stored + EARLIER:
        assert afieti("scale", "join", path)[0] == (2 if "unconverged" in path.name else 0), path


@pytest.mark.parametrize("release", ["reports", "earlier"])
def test_a_new_run_joins_one_of_a_release(release, folder):
    assert afieti("run", "tube.toml", "--report", "new.json")[0] == 0
    reports = [HERE / release / "study-run.json", "new.json"]
    assert afieti("scale", "join", *reports, "--report", "j.json")[0] == 0
    assert [run["ranks"] for run in json.loads((folder / "j.json").read_text())["runs"]] == [1, 2]


def contents(geometry):
    """Return a geometry's numbers and labels."""
    arrays = [a for p in geometry.patches for a in (*p.knots, p.control_points, p.weights)]
    labels = [
        [(key, getattr(key, "name", None), list(members)) for key, members in groups.items()]
        for groups in (geometry.boundaries, geometry.subdomains)
    ]
    return [np.array(array).tolist() for array in arrays], labels


@pytest.mark.parametrize("encoding", GEOMETRY_ENCODINGS)
def test_geometry_files_open_however_they_were_saved(encoding, folder):
    for name in GEOMETRIES:
        text = (FILES / name).read_text("utf-8")
        (folder / name).write_bytes(GEOMETRY_ENCODINGS[encoding](text))
        assert contents(af.Geometry.read(name)) == contents(af.Geometry.read(FILES / name)), name


@pytest.mark.parametrize(
    ("declared", "saved", "name"),
    [
        ("UTF-8", "cp1252", "Bohrung – 5 €"),
        ("ISO-8859-2", "iso-8859-2", "otwór ścienny"),
        ("windows-1251", "cp1251", "отверстие"),
        ("GBK", "gbk", "内孔"),
        ("Shift_JIS", "shift_jis", "内側の穴"),
    ],
)
def test_names_in_xml_are_read_in_a_legacy_encoding(declared, saved, name, folder):
    text = (FILES / "ring.xml").read_text("utf-8").replace("UTF-8", declared)
    text = text.replace("Bohrung Ø2", name).replace("außen", "outer")
    (folder / "ring.xml").write_bytes(text.encode(saved))
    assert afieti("inspect", "ring.xml", "--report", "r.json")[0] == 0
    assert json.loads((folder / "r.json").read_text())["boundaries"][0]["name"] == name


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_problem_files_open_however_they_were_saved(encoding, folder):
    (folder / "tube.toml").write_bytes(
        ENCODINGS[encoding]((FILES / "tube.toml").read_text("utf-8"))
    )
    saved, clean = af.read_problem("tube.toml"), af.read_problem(FILES / "tube.toml")
    assert saved.supports[0].name == "Stütze"
    for table in ("mesh", "materials", "supports", "loads", "probes", "solver"):
        assert repr(getattr(saved, table)) == repr(getattr(clean, table))
