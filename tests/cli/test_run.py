"""`run`: its summary, its files, and its exit statuses."""

import io
import itertools
import os
import resource
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
OUTPUTS = {"--report": "old.json", "--vtk": "old.pvtu", "--picture": "old.png"}


@pytest.fixture
def no_solver(monkeypatch):
    """Makes the set-up a defect, for what must be refused before it."""
    monkeypatch.setattr("afieti_mpi.cli.run.Solver", None)


def test_no_arguments_solve_the_cube(afieti, folder):
    done = afieti("run", "--report", "cube.json")
    report = folder.report("cube.json")
    assert (done.status, done.err) == (0, "")
    assert report["dofs"] == 31_944
    assert report["error"]["h1"] == pytest.approx(1.212e-6, rel=0.01)
    assert f"converged in {report['iterations']} iterations" in done.out
    assert "force (0, 0, 0), moment (0, 0, 0)" in done.out
    assert len(done.out.splitlines()) < 20


@pytest.mark.mpi
def test_the_summary_is_printed_once_with_the_closed_form(afieti):
    done = afieti("run", "pull.toml", "--rtol", "1e-12")
    assert (done.status, done.err) == (0, "")
    for text in (
        f"384 dofs in 2 patches of degree 2, on {WORLD.size} rank",
        "at (2, 1, 1): displacement (0.06, -0.0075, -0.0075)",
        "stress xx yy zz xy yz xz (3, 0, 0, 0, 0, 0), von Mises 3",
        "wall: force (-3, 0, 0), moment (0, -1.5, 1.5)",
        "von Mises stress 3 at",
    ):
        assert done.out.count(text) == 1, done.out


def test_options_override_the_file(afieti, folder):
    options = "--degree 3 --subdivisions 1 --patches 3,1,1 --method afieti --local exact"
    afieti("run", "pull.toml", *options.split(), "--dual", "plain", "--report", "r.json")
    report = folder.report("r.json")
    wanted = {"degree": 3, "dofs": 3 * 3 * 4**3, "method": "afieti", "local": "exact"}
    assert {key: report[key] for key in wanted} == wanted
    assert report["dual"] == "plain"
    assert np.allclose(report["probes"][0]["displacement"], [0.06, -0.0075, -0.0075], rtol=1e-5)


@pytest.mark.mpi
def test_warnings_come_once_each_and_before_the_solve(afieti, folder, monkeypatch):
    folder.write("unused.toml", "[[material]]\nlame = [1, 1]\n" + folder.read("pull.toml"))
    done = afieti("run", "unused.toml", "--local", "exact", "--report", "r.json")
    warnings = [f"warning: {text}" for text in folder.report("r.json")["warnings"]]
    assert warnings
    assert sorted(done.err.splitlines()) == sorted(warnings)

    monkeypatch.setattr("afieti_mpi.api.solver.Solver.solve", None)
    assert afieti("run", "unused.toml").lines("warning: ") == done.lines("warning: ")


@pytest.mark.mpi
def test_the_iteration_limit_gives_status_3_a_report_and_a_hint(afieti, folder):
    done = afieti(
        "run", "pull.toml", "--max-iterations", 2, "--report", "r.json", "--vtk", "u.pvtu"
    )
    assert done.status == 3
    [line] = done.err.splitlines()
    assert line.startswith("error: ")
    assert "iterations" in line
    assert "NOT converged after 2 iterations" in done.out
    assert "von Mises" not in done.out
    assert folder.report("r.json")["converged"] is False
    assert folder.files() == ["pull.toml", "r.json"]


@pytest.mark.mpi
def test_bad_input_is_one_line_with_the_file_and_the_key(afieti, folder):
    folder.write("typo.toml", folder.read("pull.toml").replace("poisson", "poison"))
    assert all(text in afieti("run", "typo.toml").refusal() for text in ("typo.toml", "poisson"))
    folder.write("loose.toml", folder.read("pull.toml").replace("y = 0", "x = 0"))
    assert "along y" in afieti("run", "loose.toml").refusal()


@pytest.mark.mpi
def test_a_file_that_one_rank_cannot_see_is_refused_by_all(afieti, monkeypatch):
    if WORLD.rank == WORLD.size - 1:
        monkeypatch.chdir(os.sep)
    assert "pull.toml: there is no such file" in afieti("run", "pull.toml").refusal()


@pytest.mark.mpi
@pytest.mark.usefixtures("no_solver")
@pytest.mark.parametrize(
    ("option", "path", "cause"),
    [
        ("--report", "pull.toml/r.json", "not a folder"),
        ("--vtk", "pull.toml/deep/u.pvtu", "not a folder"),
        ("--picture", "/proc/none/u.png", "cannot be written"),
        ("--report", "r.txt", ".json"),
        ("--report", "", ".json"),
        ("--report", ".", "folder"),
        ("--vtk", "u.vtk", ".pvtu"),
        ("--picture", "u", ".png"),
        ("--report", "./pull.toml", "overwrite an input"),
    ],
)
def test_outputs_are_checked_before_the_solve(afieti, folder, option, path, cause):
    assert cause in afieti("run", "pull.toml", option, path).refusal()
    assert folder.files() == ["pull.toml"]


@pytest.mark.usefixtures("no_solver")
def test_a_link_to_the_geometry_is_not_overwritten(afieti, folder):
    afieti("example", "lame")
    (folder.path / "r.json").symlink_to("lame.txt")
    assert "overwrite an input" in afieti("run", "lame.toml", "--report", "r.json").refusal()


@pytest.mark.usefixtures("no_solver")
def test_a_picture_without_matplotlib_is_refused_before_the_solve(afieti, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "matplotlib" in afieti("run", "--picture", "u.png").refusal()


@pytest.mark.mpi
def test_odd_names_stay_text_and_missing_folders_are_made(afieti, folder):
    from xml.etree import ElementTree

    name = "a <b> & $c$ 'd' \"é\""
    problem = folder.read("pull.toml").replace('"wall"', f"'''{name}'''")
    folder.write(f"{name}.toml", problem)
    paths = {option: f"new/{name}{path[3:]}" for option, path in OUTPUTS.items()}
    done = afieti("run", f"{name}.toml", *(word for pair in paths.items() for word in pair))
    assert (done.status, done.err) == (0, "")
    assert f"{name}: force" in done.out
    assert folder.report(paths["--report"])["reactions"][0]["name"] == name
    pieces = ElementTree.parse(paths["--vtk"]).findall(".//Piece")
    assert pieces
    assert all((folder.path / "new" / piece.get("Source")).is_file() for piece in pieces)
    assert (folder.path / paths["--picture"]).read_bytes().startswith(b"\x89PNG")


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.mpi
def test_a_full_disk_is_an_error_that_spares_earlier_results(afieti, folder, monkeypatch):
    from afieti_mpi.cli import run

    words = ["run", "pull.toml", *(word for pair in OUTPUTS.items() for word in pair)]
    assert afieti(*words[:-2]).status == 0
    folder.write("old.png", "an earlier picture")
    before = {name: (folder.path / name).read_bytes() for name in folder.files()}
    monkeypatch.setattr(run, "_write", files_limited_to(500)(run._write))
    done = afieti(*words, "--degree", 3)
    assert "cannot be written" in done.refusal()
    assert "converged" in done.out
    assert {name: (folder.path / name).read_bytes() for name in folder.files()} == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_progress(afieti, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)  # each iteration is slow
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert afieti("run", "pull.toml").status == 0
    assert "iteration 1, residual" in terminal.getvalue()
    assert "\n" not in terminal.getvalue()


def test_a_terminal_without_unicode_gets_plain_lines(afieti, folder, monkeypatch):
    name = "ν ≥ 2×3 é 梁"
    folder.write("odd.toml", folder.read("pull.toml").replace("wall", name))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    assert afieti("run", "odd.toml").status == 0
    assert rb"\u03bd \u2265 2\xd73 \xe9 \u6881: force" in raw.getvalue()


def test_an_error_stays_one_line_whatever_the_name(afieti):
    assert r"a\nb\x1b\udcff" in afieti("run", "--report", "a\nb\x1b\udcff").refusal()
