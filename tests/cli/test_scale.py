"""`scale`: studies on sub-communicators, and joining their reports."""

import csv
import itertools
import json
import math
import os
import time

import numpy as np
import pytest
from cases import on_any_ranks
from mpi4py import MPI

from afieti_mpi.cli.study import compact_box, doublings
from afieti_mpi.results.report import reset_peak_memory

WORLD = MPI.COMM_WORLD
SMALL = ["--degree", 2, "--subdivisions", 2]


def test_the_default_ranks_double_up_to_all():
    assert [doublings(n) for n in (1, 2, 6, 8)] == [[1], [1, 2], [1, 2, 4, 6], [1, 2, 4, 8]]


def test_the_weak_box_is_the_most_compact_with_exactly_its_patches():
    def surface(a, b, c):
        return a * b + b * c + c * a

    for count in range(1, 130):
        sides = [n for n in range(1, count + 1) if count % n == 0]
        boxes = [box for box in itertools.product(sides, repeat=3) if math.prod(box) == count]
        assert compact_box(count, 3) in boxes
        assert surface(*compact_box(count, 3)) == min(surface(*box) for box in boxes)
    assert compact_box(8 * 4096, 3) == (32, 32, 32)
    assert compact_box(24, 2) == (6, 4)


@pytest.mark.mpi
def test_a_weak_study_grows_a_box_of_cubes(afieti, folder):
    done = afieti("scale", "weak", *SMALL, "--patches-per-rank", 3, "--report", "w.json")
    runs = folder.report("w.json")["runs"]
    assert done.status == 0
    assert [run["ranks"] for run in runs] == doublings(WORLD.size)
    speeds = [
        r["dofs"] / r["ranks"] / (r["seconds"]["setup"] + r["seconds"]["solve"]) for r in runs
    ]
    for run, speed, line in zip(runs, speeds, done.out.splitlines()[2:], strict=True):
        assert run["converged"]
        assert run["patches"] == 3 * run["ranks"]
        assert run["volume"] == pytest.approx(run["patches"] / 8)
        assert run["error"]["relative_h1"] < 0.01
        assert run["efficiency"] == pytest.approx(speed / speeds[0])
        assert line.split()[:4] == [
            f"{run[k]:,}" for k in ("ranks", "patches", "dofs", "iterations")
        ]
        parts = run["solve_seconds"]
        assert line.split()[-3:] == [f"{parts[k]:.2f}" for k in ("patches", "coarse", "waiting")]
        assert min(parts["patches"], parts["coarse"]) > 0
        assert max(parts["patches"] + parts["coarse"], parts["waiting"]) < run["seconds"]["solve"]
        assert run["ranks"] == 1 or parts["waiting"] > 0


@on_any_ranks
def test_a_weak_study_refines_any_part(afieti, folder, launch):
    words = ["--method", "direct", "--report", "w.json", "--csv", "w.csv"]
    assert afieti("scale", "weak", "lame", *words).status == 0
    report, rows = folder.report("w.json"), csv.DictReader(folder.read("w.csv").splitlines())
    first = report["runs"][0]
    assert (first["subdivisions"], first["dofs"]) == (8, report["dofs_per_rank"])
    for ranks, run, row in zip(doublings(WORLD.size), report["runs"], rows, strict=True):
        assert run["dofs"] / ranks == pytest.approx(first["dofs"], rel=0.05)
        assert run["strain_energy"] == pytest.approx(first["strain_energy"], rel=1e-5)
        assert (row["ranks"], row["method"], row["condition_number"]) == (str(ranks), "direct", "")
        assert float(row["efficiency"]) == run["efficiency"]
    assert afieti("scale", "join", "w.json").status == 0


def test_a_weak_study_sets_an_accuracy_aside_and_tells_of_a_miss(afieti, folder):
    folder.write("a.toml", folder.read("pull.toml").replace("subdivisions = 2", "accuracy = 0.1"))
    done = afieti("scale", "weak", "a.toml", "--dofs-per-rank", 20, "--report", "w.json")
    assert done.lines("warning: accuracy = 0.1 is set aside")
    assert "about 20 dofs per rank" in done.err
    (run,) = folder.report("w.json")["runs"]
    assert (run["dofs"], run["volume"]) == (2 * 3 * 27, pytest.approx(2))
    assert "refinements" not in run


def test_a_study_may_ask_for_buckling(afieti, folder):
    held = '[[support]]\nboundary = "x0"\ndisplacement = [0, 0]\n'
    folder.write("s.toml", STRIP + held + '[[load]]\nboundary = "x1"\nforce = [-1, 0]')
    assert afieti("scale", "strong", "s.toml", "--buckling", 1, "--csv", "s.csv").status == 0
    assert afieti("run", "s.toml", "--buckling", 1, "--report", "r.json").status == 0
    (row,) = csv.DictReader(folder.read("s.csv").splitlines())
    assert float(row["factor_1"]) == pytest.approx(folder.report("r.json")["buckling"][0]["factor"])


@pytest.mark.mpi
def test_a_strong_study_gives_one_answer_and_a_plot(afieti, folder):
    ranks = f"{WORLD.size},1"
    words = ["pull.toml", "--ranks", ranks, "--report", "s.json", "--picture", "s.png"]
    assert afieti("scale", "strong", *words).status == 0
    runs = folder.report("s.json")["runs"]
    assert [run["ranks"] for run in runs] == sorted({1, WORLD.size})
    assert [run["strain_energy"] for run in runs] == pytest.approx([0.09] * len(runs))
    assert (folder.path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_without_a_mesh_refines_and_says_what_it_times(afieti, folder):
    folder.write("bare.toml", folder.read("pull.toml").replace("subdivisions = 2", ""))
    done = afieti("scale", "strong", "bare.toml", "--report", "s.json")
    assert done.lines("warning: each point refines its own mesh to accuracy = 0.02")
    (run,) = folder.report("s.json")["runs"]
    assert run["accuracy_met"]
    assert run["strain_energy"] == pytest.approx(0.09)


ANALYSES = {
    "modes": '[analysis]\nkind = "modes"\ncount = 2',
    "heat": '[analysis]\nkind = "heat"\n[[heat]]\nboundary = "x0"\ntemperature = 1\n'
    "[[heat]]\nsource = 3",
    "cases": '[[load]]\ncase = "a"\nbody = [1, 0]\n[[load]]\ncase = "b"\nbody = [0, 1]',
}
STRIP = """
[geometry]
shape = "box"
size = [2, 1]
patches = [3, 1]
[mesh]
subdivisions = 4
[[material]]
young = 100
poisson = 0
density = 1
conductivity = 1
"""


@on_any_ranks
@pytest.mark.parametrize("name", ANALYSES)
def test_a_study_times_the_problems_own_analysis(afieti, folder, name, launch):
    held = "" if name == "heat" else '[[support]]\nboundary = "x0"\ndisplacement = [0, 0]\n'
    folder.write("own.toml", STRIP + held + ANALYSES[name])
    assert afieti("scale", "strong", "own.toml", "--report", "s.json").status == 0
    for run in folder.report("s.json")["runs"]:
        if name == "modes":  # a quarter wave along the strip
            assert run["modes"][1]["frequency"] == pytest.approx(10 / 8, rel=1e-5)
        elif name == "heat":
            assert run["heat"]["flows"][0]["power"] == pytest.approx(-6)
        else:
            forces = [case["reactions"][0]["force"] for case in run["cases"]]
            assert forces == pytest.approx(-2 * np.eye(2), abs=1e-6)

    folder.write("other.toml", folder.read("own.toml").replace("[2, 1]", "[3, 1]"))
    assert afieti("run", "other.toml", "--report", "o.json").status == 0
    assert "do not belong to one study" in afieti("scale", "join", "s.json", "o.json").refusal()


@pytest.mark.mpi
def test_idle_ranks_sleep(afieti, monkeypatch):
    from afieti_mpi.cli import scale

    naps, sleep, timed = [], time.sleep, scale._timed
    monkeypatch.setattr(scale, "_timed", lambda *arguments: sleep(0.1) or timed(*arguments))
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(naps.append(seconds) or seconds))
    assert afieti("scale", "strong", "pull.toml", "--ranks", 1).status == 0
    assert naps or WORLD.rank == 0


@pytest.mark.mpi
def test_earlier_points_survive_a_later_refusal(afieti, folder):
    # The load's plane is the end of the first box, and lies inside the longer ones.
    problem = folder.read("pull.toml").replace(
        'boundary = "x1"', 'boundary = "x1"\nwhere = "x == 1"'
    )
    folder.write("short.toml", problem.replace("[2, 1, 1]", "[1, 1, 1]"))
    done = afieti("scale", "weak", "short.toml", "--patches-per-rank", 1, "--report", "w.json")
    assert done.status == 2
    assert len(done.lines("error: ")) == 1
    assert [run["ranks"] for run in folder.report("w.json")["runs"]] == [1]


@pytest.mark.mpi
def test_a_point_that_does_not_converge_ends_the_study(afieti, folder):
    done = afieti("scale", "strong", "pull.toml", "--max-iterations", 2, "--report", "s.json")
    assert (done.status, len(done.lines("error: "))) == (3, 1)
    [run] = folder.report("s.json")["runs"]
    assert not run["converged"]
    assert "efficiency" not in run


@pytest.mark.mpi
def test_more_ranks_than_cores_get_a_warning(afieti, folder, monkeypatch):
    for cores, warned in (({0}, 1), ({WORLD.rank}, 0)):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, c=cores: c, raising=False)
        done = afieti("scale", "strong", "pull.toml", "--ranks", WORLD.size)
        assert done.err.count("warning: ranks exceed cores") == warned


@pytest.mark.mpi
def test_impossible_studies_are_refused(afieti):
    assert "mpiexec -n 64" in afieti("scale", "weak", "--ranks", "1,64").refusal()
    for name in ("sphere", "bar"):
        done = afieti("scale", "weak", name, "--patches-per-rank", 2)
        assert "give --dofs-per-rank" in done.refusal()
    done = afieti("scale", "weak", "--csv", "pull.toml/w.csv")
    assert ("cannot be written" in done.refusal(), done.out) == (True, "")


def test_a_point_has_its_own_peak_memory(afieti, folder):
    if not reset_peak_memory():
        pytest.skip("this system cannot reset the peak")
    afieti("scale", "weak", *SMALL, "--report", "before.json")
    assert np.ones(2**25).all()  # 256 MB, freed at once
    afieti("scale", "weak", *SMALL, "--report", "after.json")
    before, after = (folder.report(f"{name}.json")["runs"][0] for name in ("before", "after"))
    assert after["memory_mb"]["max"] < before["memory_mb"]["max"] + 100


@pytest.fixture
def job(afieti, folder):
    """Write the report of a one-point study, as if it had run on other ranks at another speed."""
    afieti("scale", "strong", "pull.toml", "--ranks", 1, "--report", "real.json")
    real = folder.report("real.json")

    def write(name, ranks, seconds, kind="strong", **changes):
        run = real["runs"][0] | {"ranks": ranks, "seconds": {"setup": 1, "solve": seconds - 1}}
        folder.write(name, json.dumps(real | {"kind": kind, "runs": [run | changes]}))
        return name

    return write


@pytest.mark.mpi
def test_joined_reports_are_sorted_and_measured_against_the_fewest_ranks(afieti, folder, job):
    names = [job("c.json", 16, 5), job("a.json", 4, 10), job("b.json", 8, 5), "a.json"]
    done = afieti("scale", "join", *names, "--report", "all.json", "--picture", "all.png")
    runs = folder.report("all.json")["runs"]
    assert (done.status, done.err, len(done.out.splitlines())) == (0, "", 5)
    assert [run["ranks"] for run in runs] == [4, 8, 16]
    assert [run["efficiency"] for run in runs] == pytest.approx([1, 1, 0.5])
    assert (folder.path / "all.png").read_bytes().startswith(b"\x89PNG")


def test_reports_of_single_runs_join_too(afieti, folder, job):
    for name, ranks, seconds in (("a.json", 1, 4), ("b.json", 2, 5)):
        job(name, ranks, seconds, dofs=1000 * ranks)
        folder.write(name, json.dumps(folder.report(name)["runs"][0]))
    assert afieti("scale", "join", "a.json", "b.json", "--report", "all.json").status == 0
    joined = folder.report("all.json")
    assert (joined["kind"], joined["runs"][1]["efficiency"]) == ("weak", pytest.approx(0.8))


def test_points_of_a_refined_part_join_and_others_do_not(afieti, folder):
    def point(name, ranks, *words):
        assert afieti("run", "lame", *words, "--report", name).status == 0
        timed = {"ranks": ranks, "seconds": {"setup": 1, "solve": 1}}
        folder.write(name, json.dumps(folder.report(name) | timed))
        return name

    first = point("a.json", 1, "--subdivisions", 4, "--method", "direct")
    fine = ["--subdivisions", 8, "--split", 2, "--method", "balancing"]
    done = afieti("scale", "join", first, point("b.json", 4, *fine), "--csv", "all.csv")
    rows = list(csv.DictReader(folder.read("all.csv").splitlines()))
    assert done.lines("warning: the runs differ in their method")
    assert [line.split()[4] for line in done.out.splitlines()[2:]] == ["direct", "balancing"]
    assert float(rows[1]["efficiency"]) == pytest.approx(
        int(rows[1]["dofs"]) / 4 / int(rows[0]["dofs"])
    )

    good = folder.report("b.json")
    for cause, change in {
        "volume": {"volume": 2 * good["volume"]},
        "strain_energy": {"strain_energy": 1.2 * good["strain_energy"]},
        "dofs per rank": {"ranks": 16},
        "dofs on 1 rank": {"ranks": 1, "dofs": int(rows[0]["dofs"]) + 9},
    }.items():
        folder.write("c.json", json.dumps(good | change))
        assert f"one study: {cause} is" in afieti("scale", "join", first, "c.json").refusal()


def test_the_method_may_change_only_under_auto(afieti, folder, job):
    names = job("a.json", 1, 4, method="direct"), job("b.json", 2, 3, method="balancing")
    assert afieti("scale", "join", *names)[::2] == (0, "")
    for name in names:
        report = folder.report(name)
        folder.write(name, json.dumps(report | {"method": report["runs"][0]["method"]}))
    assert "one study: method is direct" in afieti("scale", "join", *names).refusal()


def test_reports_that_do_not_belong_together_are_refused(afieti, job):
    first = job("a.json", 1, 4)
    changes = {"kind": "weak", "degree": 3, "local": "exact", "dofs": 999, "strain_energy": 0.1}
    for key, value in changes.items():
        line = afieti("scale", "join", first, job("b.json", 2, 3, **{key: value})).refusal()
        assert f"a.json and b.json do not belong to one study: {key}" in line
    weak = [job("a.json", 1, 4, "weak"), job("b.json", 2, 4, "weak")]
    assert "dofs per rank" in afieti("scale", "join", *weak).refusal()
    assert "overwrite an input" in afieti("scale", "join", first, "--report", first).refusal()


def test_what_is_no_report_is_refused(afieti, folder, job):
    texts = ["", "[]", "[" * 10**5, '{"format": 2}', '{"format": 1}', '{"format": 1, "runs": 3}']
    for text in texts:
        folder.write("bad.json", text)
        assert afieti("scale", "join", "bad.json").refusal().startswith("error: bad.json: ")
    for change in ({"dofs": "many"}, {"memory_mb": 3}, {"imbalance": math.nan}, {"dofs": 0}):
        assert "bad.json" in afieti("scale", "join", job("bad.json", 1, 2, **change)).refusal()
    for key in ("method", "subdivisions", "volume", "condition_number", "modes"):
        assert "bad.json" in afieti("scale", "join", job("bad.json", 1, 2, **{key: [{}]})).refusal()
    for parts in ([], {"waiting": "long"}, {"coarse": -1}):
        assert (
            "bad.json"
            in afieti("scale", "join", job("bad.json", 1, 2, solve_seconds=parts)).refusal()
        )
    assert "missing.json" in afieti("scale", "join", "missing.json").refusal()
