"""`scale convergence`: the rates of theory, for each analysis."""

import csv

import pytest
from cases import on_any_ranks

SQUARE = """
[geometry]
shape = "box"
size = [1, 1]
patches = [3, 1]
[[material]]
young = 1
poisson = 0
density = 1
[mesh]
"""
EXACT = '[[support]]\nboundary = "x0"\n[exact]\ndisplacement = ["cos(x) * y", "sin(x + y)"]'


@on_any_ranks
def test_true_errors_fall_at_the_rates_of_the_degree(afieti, folder, launch):
    folder.write("s.toml", f"{SQUARE}subdivisions = 8\n{EXACT}")
    words = ["--degrees", "3,2", "--refinements", 1, "--method", "balancing", "--picture", "c.png"]
    done = afieti("scale", "convergence", "s.toml", *words, "--report", "c.json", "--csv", "c.csv")
    runs = folder.report("c.json")["runs"]
    rows = list(csv.DictReader(folder.read("c.csv").splitlines()))
    assert (done.status, len(done.out.splitlines())) == (0, 6)
    assert [(r["degree"], r["subdivisions"]) for r in runs] == [(2, 4), (2, 8), (3, 4), (3, 8)]
    assert ["rates" in run for run in runs] == [False, True] * 2
    for run in runs[1::2]:
        p = run["degree"]
        assert run["rates"] == pytest.approx({"l2": p + 1, "h1": p, "estimated": p}, abs=0.3)
    for run, row in zip(runs, rows, strict=True):
        assert float(row["h1_error"]) == run["error"]["relative_h1"]
        assert float(row["condition_number"]) == run["condition_number"] > 1
    assert (folder.path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert "convergence study" in afieti("scale", "join", "c.json").refusal()


def test_frequencies_converge_twice_as_fast(afieti, folder):
    held = '[[support]]\nboundary = "x0"\nx = 0\n[[support]]\nboundary = "all"\ny = 0'
    folder.write("s.toml", f"{SQUARE}degree = 2\nelement_size = 0.0834\n{held}")
    words = ["--modes", 1, "--refinements", 1, "--csv", "c.csv"]
    assert afieti("scale", "convergence", "s.toml", *words).status == 0
    coarse, fine = csv.DictReader(folder.read("c.csv").splitlines())
    errors = [float(row["frequency_1"]) / 0.25 - 1 for row in (coarse, fine)]  # a quarter wave
    assert errors[0] / errors[1] == pytest.approx(2**4, rel=0.1)
    assert float(fine["estimated_rate"]) == pytest.approx(4, abs=0.3)


def test_it_starts_from_given_subdivisions_and_ends_where_a_solve_fails(afieti, folder):
    words = ["--subdivisions", "3,1,1", "--max-iterations", 1, "--method", "afieti"]
    done = afieti("scale", "convergence", "pull.toml", *words, "--csv", "c.csv")
    (row,) = csv.DictReader(folder.read("c.csv").splitlines())
    assert (done.status, row["subdivisions"], row["converged"]) == (3, "3x1x1", "0")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("lame --degrees 3,1", "below the geometry's"),
        ("lame --degrees 99", "degree"),
        ("lame --refinements 99999999", "ask for fewer"),
        ("lame --csv rates.txt", "must end in .csv"),
    ],
)
def test_an_impossible_study_is_refused_before_any_solve(afieti, words, cause):
    done = afieti("scale", "convergence", *words.split())
    assert cause in done.refusal()
    assert not done.out
