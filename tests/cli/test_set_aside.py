"""Modes that are asked of a static problem say what they leave out."""

import pytest

import afieti_mpi as af

MORE = """
[[load]]
spin = [0, 0, 5]
[[path]]
from = [0, 0, 0]
to = [2, 1, 1]
"""
NOTE = "set aside for the modes: [[load]] (force, spin), [[path]], support 2: a value other than 0"


@pytest.fixture
def spinning(folder):
    text = folder.read("pull.toml").replace("young", "density = 1\nyoung")
    text = text.replace("[mesh]", "[mesh]\naccuracy = 0.2").replace("y = 0\n", "y = 0.1\n")
    folder.write("spin.toml", text + MORE)
    return "spin.toml"


def test_the_summary_and_the_report_list_it(afieti, folder, spinning):
    done = afieti("run", spinning, "--modes", 1, "--report", "r.json")
    assert done.out.count(f"note       {NOTE}\n") == 1
    assert folder.report("r.json")["notes"] == [NOTE]
    assert "set aside" not in afieti("run", spinning).out


def test_the_modes_of_a_program_list_it(spinning):
    problem = af.read_problem(spinning)
    assert af.modes(problem, 1).report()["notes"] == [NOTE]
    with af.Solver(problem) as solver:
        assert solver.modes(1)[0].report()["notes"] == [NOTE]
        assert "notes" not in solver.solve().report()


def test_a_problem_of_modes_sets_nothing_aside():
    assert "notes" not in af.modes(af.read_problem("fv32"), 1).report()
