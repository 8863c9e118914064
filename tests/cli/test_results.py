"""`run` on load cases, sections, paths, heat and modes: its summary and its files."""

import csv
import io
import itertools

import numpy as np
import pytest
from vtk_files import read

CASES = """
[[load]]
case = "twice"
boundary = "x1"
force = [3, 0, 0]
[[load]]
case = "push"
boundary = "x1"
force = [-9, 0, 0]
[[combination]]
name = "both"
factors = { twice = 2, push = 0.5 }
[[section]]
name = "middle"
at = [0.7, 0.5, 0.5]
normal = [1, 0, 0]
[[path]]
name = "axis"
from = [0, 0, 0]
to = [2, 0, 0]
points = 3
"""
HEAT = """
[analysis]
kind = "heat"
[geometry]
shape = "box"
size = [2, 1]
[mesh]
subdivisions = 1
[[material]]
conductivity = 5
[[heat]]
name = "cold"
boundary = "x0"
temperature = 10
[[heat]]
name = "hot"
boundary = "x1"
flux = 15
[[probe]]
at = [1, 1]
[[path]]
name = "across"
from = [0, 0.5]
to = [2, 0.5]
"""


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr("afieti_mpi.results.pictures.picture._ROOM", (200, 200))
    monkeypatch.setattr("afieti_mpi.results.pictures.picture.QUADS", 200)


@pytest.mark.mpi
def test_every_case_is_reported_and_written(afieti, folder):
    folder.write("cases.toml", folder.read("pull.toml") + CASES)
    files = "--report r.json --vtk r.pvtu --csv r.csv --picture r.svg --case both --field strain_xx"
    done = afieti("run", "cases.toml", *files.split(), "--rtol", "1e-12")
    assert (done.status, done.err.count("\n")) == (0, 1)
    assert 'in case "twice" and 1 more: the strain reaches 6%' in done.err
    report, grid = folder.report("r.json"), read("r.pvtu")
    rows = list(csv.DictReader(folder.read("r.csv").splitlines()))
    assert report["sections"] == report["cases"][0]["sections"]
    pulls = {"twice": 6, "push": -6, "both": 4.5}
    for case, (name, pull) in zip(report["cases"], pulls.items(), strict=True):
        assert case["name"] == name
        assert case["strain_energy"] == pytest.approx(pull**2 / 100)
        assert case["reactions"][0]["force"] == pytest.approx([-pull, 0, 0], abs=1e-7)
        assert case["sections"][0]["force"] == pytest.approx([pull, 0, 0], abs=1e-7)
        assert np.allclose(grid[f"stress:{name}"][:, 0], pull)
        moved = [float(row["displacement_x"]) for row in rows if row["case"] == name]
        assert moved == pytest.approx([0, pull / 100, pull / 50])
        assert f"middle: area 1, force ({pull}, 0, 0), moment (0, 0, 0)" in done.out
    assert "axis: 2 through the part; von Mises of membrane 4.5," in done.out
    assert "Strain xx: both" in folder.read("r.svg")


def test_conduction_shows_its_flows_and_temperatures(afieti, folder):
    folder.write("heat.toml", HEAT)
    done = afieti("run", "heat.toml", "--picture", "heat.svg")
    assert (done.status, done.err) == (0, "")
    for text in (
        "cold: power -15 into the body",
        "at (1, 1): temperature 13, heat flux (-15, 0)",
        "temperature 16 at (2, ",
        "across: 2 through the part; temperature from 10 to 16",
    ):
        assert text in done.out
    assert "On the surface from 10 to 16." in folder.read("heat.svg")


def test_modes_are_listed_and_written_with_progress(afieti, folder, monkeypatch):
    rod = folder.read("pull.toml").replace("poisson = 0.25", "poisson = 0\ndensity = 4")
    folder.write("rod.toml", rod)
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    monkeypatch.setattr("sys.stderr", terminal := io.StringIO())
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    done = afieti("run", "rod.toml", "--modes", 2, "--vtk", "m.pvtu", "--report", "m.json")
    first, _ = folder.report("m.json")["modes"]
    assert first["frequency"] == pytest.approx(5 / 8, rel=1e-4)  # a quarter of a wave
    assert f"mode 1     frequency {first['frequency']:.6g}, effective mass (6.48" in done.out
    assert "accuracy   estimated error of the frequencies up to " in done.out
    assert "mass       8, centre (1, 0.5, 0.5)" in done.out
    assert np.abs(read("m.pvtu")["mode-1"]).max() == pytest.approx(0.5, rel=1e-2)
    assert "modes" in terminal.getvalue()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--csv a.csv", "has no [[path]]"),
        ("--case wind", "add --picture"),
        ("--picture a.png --case wind", "it has no load cases"),
        ("--picture a.png --field temperature", "no field 'temperature'"),
        ("--picture a.png --field vonmises", "did you mean von_mises"),
        ("--picture a.png --view 30", "two angles"),
        ("--picture a.png --view -30,nan", "elevation from -90 to 90"),
        ("--modes 3", "density"),
        ("--modes 0", "1 or more"),
    ],
)
def test_what_the_problem_lacks_is_refused_before_the_solve(afieti, folder, line, cause):
    done = afieti("run", "pull.toml", *line.split())
    assert cause in done.refusal()
    assert (done.out, folder.files()) == ("", ["pull.toml"])
