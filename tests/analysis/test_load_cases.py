"""Load cases on one set-up, guesses, and the change of method under `auto`."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, UNIT, close, hanging, on_any_ranks, part_of
from shapes import box

import afieti_mpi as af
from afieti_mpi.discrete import place_rules as rules

PULL, SHEAR = af.Force([2, 0], boundary="x1"), af.Traction([0, "y"], where="x == 2 and y > 0.37")
WEIGHT = af.BodyForce([0, -0.1])


def beam(*loads, **more):
    support = af.Support(boundary="x0", displacement=[0, 0])
    mesh, probes = af.Mesh(degree=2, subdivisions=3), [[1.3, 0.2]]
    return af.Problem(box([2, 1], [2, 2]), mesh, [UNIT], [support], loads, probes, **more)


def with_cases():
    loads = replace(PULL, case="pull"), WEIGHT, replace(SHEAR, case="shear")
    return beam(*loads, combinations=[af.Combination("both", {"pull": 1.5, "shear": -0.5})])


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
def test_each_case_and_combination_is_the_solve_of_its_own_loads(method, launch):
    mixed = af.Force([3, 0], boundary="x1"), replace(SHEAR, value=[0, "-y / 2"]), WEIGHT
    alone = {"pull": (PULL, WEIGHT), "shear": (SHEAR, WEIGHT), "both": mixed}
    with af.Solver(with_cases(), method=method) as solver:
        cases, whole = solver.solve_cases(), solver.solve().report()
    assert list(cases) == [entry["name"] for entry in whole["cases"]] == list(alone)
    assert whole["strain_energy"] == whole["cases"][0]["strain_energy"]
    for entry in whole["cases"]:
        wanted = af.solve(beam(*alone[entry["name"]])).report()
        for found in (entry, cases[entry["name"]].report()):
            assert found["strain_energy"] == pytest.approx(wanted["strain_energy"], rel=1e-7)
            assert close(found["probes"][0]["stress"], wanted["probes"][0]["stress"], 1e-6)
            assert close(found["reactions"][0]["moment"], wanted["reactions"][0]["moment"], 1e-7)


def test_a_further_case_searches_no_place_again(monkeypatch):
    searches, search = [], rules.place_quadrature
    monkeypatch.setattr(rules, "place_quadrature", lambda *a: searches.append(a) or search(*a))
    loads = [replace(SHEAR, value=[k, 1], case=f"case {k}") for k in range(5)]
    with af.Solver(beam(*loads)) as solver:
        assert len(solver.solve_cases()) == 5
    assert len(searches) == 1


def test_a_problem_without_cases_says_so():
    with af.Solver(beam(PULL)) as solver, pytest.raises(af.InputError, match="no load has a case"):
        solver.solve_cases()


@on_any_ranks
def test_a_guess_may_come_from_another_solver_on_the_same_mesh(launch):
    problem = beam(PULL, WEIGHT)
    first = af.solve(problem)
    with af.Solver(replace(problem, materials=[af.Material(1.0, 0.3001)])) as solver:
        cold, warm = solver.solve(), solver.solve(guess=first)
        with pytest.raises(af.InputError, match="guess must be a Solution"):
            solver.solve(guess=first.vector)
    assert warm.report()["iterations"] < 0.8 * cold.report()["iterations"]
    assert close(warm.displacement([2, 1]), cold.displacement([2, 1]), 1e-7)


@on_any_ranks
def test_auto_factorises_when_the_iteration_is_far_slower_than_foreseen(launch):
    problem = hanging(box([2, 1], [2, 2]), subdivisions=4)
    wanted = af.solve(problem).displacement([2, 1])
    with af.Solver(problem) as solver:
        linear = part_of(solver).solver
        linear.choice = replace(linear.choice, patience=5)
        first, second = solver.solve(), solver.solve()
    assert close(first.displacement([2, 1]), wanted, 1e-7)
    assert [s.report()["iterations"] for s in (first, second)] == [6, 1]
    assert first.report()["method"] == "direct"
    assert "afieti had not converged after 5 iterations" in first.report()["warnings"][0]


def test_a_method_that_is_named_and_a_limit_of_the_user_are_kept():
    for options in ({"method": "afieti"}, {}):
        with pytest.raises(af.ConvergenceError) as caught:
            af.solve(beam(PULL, WEIGHT), max_iterations=4, **options)
        assert caught.value.report["method"] == "afieti"


@on_any_ranks
def test_the_assembled_stiffness_is_the_shell(launch):
    with af.Solver(beam(PULL)) as solver:
        matrix, x = solver.assembled(), solver.stiffness.createVecRight()
        x.array_w[:] = np.cos(np.arange(x.local_size))
        assert (matrix * x - solver.stiffness * x).norm() < 1e-13 * x.norm()
        assert (matrix.getBlockSize(), len(matrix.getNearNullSpace().getVecs())) == (2, 3)
