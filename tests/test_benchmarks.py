"""The benchmarks, on tiny problems."""

import json
from importlib import import_module
from pathlib import Path

import pytest
from mpi4py import MPI

pytestmark = pytest.mark.slow

SERIAL_PEERS = [
    "block-icc",
    "cholmod",
    "mumps",
    "gamg",
    "icc",
    "bddc",
    "boomeramg-ilu",
    "boomeramg",
]
TINY = {"mesh": {"degree": 3, "subdivisions": 2}}


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module


def worked(worker, **job):
    facts = {}
    worker.work({"problem": "cube", "overrides": TINY} | job, facts.update, MPI.COMM_SELF)
    return facts


def test_every_peer_reaches_our_answer_and_a_loose_one_does_not(benchmark_module, tmp_path):
    worker, peers = benchmark_module("worker"), benchmark_module("peers")
    answer = str(tmp_path / "answer.npz")
    worked(worker, solver="afieti", answer=answer)
    for solver in SERIAL_PEERS:
        assert worked(worker, solver=solver, answer=answer)["difference"] < 1e-6, solver
    loose = worked(worker, solver="icc", answer=answer, options="-ksp_rtol 1e-2")
    (fault,) = peers.faults({"case": "cube", "ranks": 1, "runs": {"icc": loose}})
    assert "icc differs" in fault


def test_a_stopped_peer_gives_a_lower_bound(benchmark_module):
    endless = {"problem": "cube", "overrides": TINY, "solver": "icc"}
    endless["options"] = "-ksp_type richardson -ksp_convergence_test skip -ksp_max_it 1000000000"
    endless["options"] += " -ksp_norm_type none"
    runs = {"icc": benchmark_module("jobs").run(endless, 1, seconds=0.2, gigabytes=4)}
    runs["afieti"] = {"status": "done", "seconds": 0.05}
    speedup = benchmark_module("peer_report").speedups(runs)["afieti"]
    assert speedup == {"factor": pytest.approx(4), "peer": "icc", "lower_bound": True}


def test_peers_on_two_ranks(benchmark_module, tmp_path, capsys):
    figures, picture = tmp_path / "peers.json", tmp_path / "peers.png"
    arguments = ["cube", "--degree=2", "--subdivisions=2", "--ranks=2", f"--json={figures}"]
    arguments += [f"--picture={picture}", "--repeats=1", "--solvers", "balancing", "mumps"]
    assert benchmark_module("peers").main(arguments) == 0
    (result,) = json.loads(figures.read_text())
    ours, theirs = result["runs"].values()
    assert result["glued_dofs"] == 3 * 7**3
    assert theirs["difference"] < 1e-6
    factor = (theirs["setup"] + theirs["solve"]) / (ours["setup"] + ours["solve"])
    assert result["speedups"]["balancing"]["factor"] == pytest.approx(factor)
    assert "| MUMPS |" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_peers_are_stopped_or_skipped_by_our_own_time(benchmark_module, monkeypatch, tmp_path):
    peers, limits = benchmark_module("peers"), {}

    def run(job, ranks, limit, memory):
        limits[job["solver"]] = limit
        seconds = {"auto": 10, "cholmod": 25, "gamg": 24}[job["solver"]]
        return {"status": "done", "assembly": 5, "setup": 0, "solve": seconds}

    monkeypatch.setattr(peers.jobs, "run", run)
    words = ["--solvers", "cholmod", "gamg", "auto", "--behind=3", "--cut-off=1", "--with-assembly"]
    result = peers.compare("cube", 1, peers.parse(words), tmp_path)
    assert limits == {"auto": 600, "cholmod": 30, "gamg": 25}
    assert result["speedups"]["auto"]["factor"] == pytest.approx(2.9)
    result = peers.compare("cube", 1, peers.parse([*words, "--enough=10"]), tmp_path)
    assert list(result["runs"]) == ["auto"]


@pytest.mark.parametrize(("solves", "expected"), [([1.0, 9.0, 2.0], 2.0), ([50.0], 50.0)])
def test_only_a_short_run_is_repeated_for_its_median(
    benchmark_module, monkeypatch, solves, expected
):
    peers = benchmark_module("peers")
    runs = iter({"status": "done", "setup": 0.5, "solve": solve} for solve in solves)
    monkeypatch.setattr(peers.jobs, "run", lambda *_: next(runs))
    run = peers.measure({}, 1, 100, peers.parse(["--repeats=3"]))
    assert (run["solve"], run["seconds"]) == (expected, expected + 0.5)


def test_the_papers_first_row(benchmark_module, capsys):
    assert benchmark_module("paper").main(["--tables=bar", "--rows=1", "--limit=0"]) == 0
    row = capsys.readouterr().out.strip().splitlines()[-1].strip("| ").split(" | ")
    _, dofs, defaults, geometric, published, exact, *_ = row
    assert dofs == f"{3 * (5**3 + 9**3 + 17**3):,}"
    assert int(defaults) <= int(published)
    assert int(geometric) <= 1.25 * int(published)
    assert exact == "–"


def printed_row(capsys):
    """Return the one row of a table that has been printed, by its headings."""
    header, _, row = (
        line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()
    )
    return {name: cell.replace(",", "") for name, cell in zip(header, row, strict=True)}


def assert_ratio(row, ratio, above, below):
    assert float(row[ratio]) == pytest.approx(float(row[above]) / float(row[below]), rel=0.02)


def test_the_benchmark_of_load_cases(benchmark_module, capsys):
    benchmark_module("load_cases").main(["lame", "--cases=3"])
    assert_ratio(printed_row(capsys), "Ratio", "A case, ms", "A bare solve, ms")


def test_the_benchmark_of_modes(benchmark_module, capsys):
    benchmark_module("modes").main(["lame", "--against=direct", "--subdivisions=2"])
    assert_ratio(printed_row(capsys), "Ratio of times", "Modes, s", "Direct, s")


def test_the_benchmark_from_the_bare_geometry(benchmark_module, capsys):
    benchmark_module("bare").main(["bend", "--accuracy=0.1", "--repeats=1"])
    row = printed_row(capsys)
    assert float(row["Error"].rstrip("%")) < 1.25 * float(row["Estimate"].rstrip("%")) < 12.5


def test_the_benchmark_of_the_estimate(benchmark_module, capsys):
    benchmark_module("accuracy").main(["lame --subdivisions 1 --accuracy 0.01"])
    row = printed_row(capsys)
    assert_ratio(row, "Ratio", "Estimate, s", "Set-up and solve, s")
    assert float(row["Estimate, %"]) <= 1 <= float(row["Steps"])


def test_a_peer_reaches_our_temperature(benchmark_module, tmp_path):
    worker, job = benchmark_module("worker"), {"heat": True, "answer": str(tmp_path / "a.npz")}
    worked(worker, solver="auto", **job)
    assert worked(worker, solver="block-icc", **job)["difference"] < 1e-6


def test_the_benchmark_of_the_output(benchmark_module, capsys):
    benchmark_module("output").main(["le10", "--subdivisions", "2"])
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    sizes = {row[1].strip(): float(row[3].replace(",", "")) for row in rows}
    assert sizes["lean"] < sizes["default"] / 2
    assert all(98 < float(row[6]) <= 100 for row in rows)


def test_a_weak_study_counts_each_ranks_work(benchmark_module, capsys):
    benchmark_module("sharing").main(["weak", "le1", "--ranks", "1", "3", "--dofs", "500"])
    *_, one, three = (row.split("|") for row in capsys.readouterr().out.splitlines())
    assert [int(row[2]) for row in (one, three)] == [1, 3]
    dofs = [int(row[3].replace(",", "")) for row in (one, three)]
    assert dofs == pytest.approx([500, 1500], rel=0.2)
    assert float(three[6]) > 0
