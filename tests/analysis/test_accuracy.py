"""The estimate of the error, graded meshes, and refinement to an accuracy."""

from dataclasses import replace

import numpy as np
import pytest
from cases import (
    ALL_METHODS,
    LINEAR,
    UNIT,
    hanging,
    manufactured,
    on_any_ranks,
    report,
    stated_mesh,
)
from mpi4py import MPI
from shapes import bent_box, block, box, extruded

import afieti_mpi as af
from afieti_mpi.discrete import meshing
from afieti_mpi.mesh.planning.plan import make_plan

WAVY = {
    2: ["sin(3*x + y) * cos(2*y)", "exp(x) * sin(4*y)"],
    3: ["sin(3*x + y) * cos(z)", "exp(x) * sin(3*y)", "cos(2*x*z + y)"],
}
CORNER = {"where": "x == 1 and y == 1"}


def ell(d=2, probes=(), **mesh):
    """An L on rollers, sheared at the end of one leg. Its re-entrant corner is at (1, 1)."""
    patches = [block([0, 0], [1, 1]), block([1, 0], [2, 1]), block([0, 1], [1, 2])]
    supports = [af.Support(where="y == 2", y=0), af.Support(where="x == 0", x=0)]
    if d == 3:
        patches, supports = map(extruded, patches), [*supports, af.Support(where="z == 0", z=0)]
    load = af.Traction([0, -1, 0][:d], where="x == 2")
    return af.Problem(
        af.Geometry(list(patches)), stated_mesh(**mesh), [UNIT], supports, [load], probes
    )


def small_hole(width, **mesh):
    """A quarter of a wide plate that is pulled along x, with a hole of radius 1."""
    net = np.array([[[1, 0], [1, np.tan(np.pi / 8)], [0.5**0.5] * 2], [[1, 0], [1, 0.5], [1, 1]]])
    net[1] *= width
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [[1, np.cos(np.pi / 8), 1], [1, 1, 1]]
    geometry = af.Geometry([af.Patch(knots, points, weights) for points in (net, net[..., ::-1])])
    supports = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    pull = af.Traction([1, 0], where=f"x == {width}")
    return af.Problem(geometry, stated_mesh(**mesh), [UNIT], supports, [pull], [[0, 1]])


@pytest.fixture(scope="module")
def ell_energy():
    fine = ell(degree=6, subdivisions=4, grade=[af.Grade(15, **CORNER)])
    return report(fine, method="direct")["strain_energy"]


def true_error(found, energy):
    """By Galerkin's orthogonality, the error's energy is what the solution's lacks."""
    return abs(1 - found["strain_energy"] / energy) ** 0.5


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(("d", "parts"), [(2, 1), (2, 2), (2, 3), (2, 10), (3, 1), (3, 3)])
def test_the_estimate_follows_the_error_on_curved_and_nested_patches(d, parts, degree):
    geometry = bent_box([2] + [1] * (d - 1), degree=min(degree, 2))
    mesh = {"degree": degree, "subdivisions": parts, "refine": [{"patches": [0], "factor": 2}]}
    problem = manufactured(geometry, WAVY, af.Support(boundary="x0"), **mesh)
    found = report(replace(problem, materials=[af.Material(1, 0.0)]))
    assert 0.6 < found["estimated_error"] / found["error"]["relative_h1"] < 2
    assert any("too coarse" in w for w in found["warnings"]) == (found["estimated_error"] > 0.1)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("parts", [1, 8])
def test_the_estimate_sees_a_singular_corner(ell_energy, degree, parts):
    found = report(ell(degree=degree, subdivisions=parts))
    assert 0.6 < found["estimated_error"] / true_error(found, ell_energy) < 1.5


@pytest.mark.parametrize("parts", [1, 6])
def test_a_jump_of_material_is_no_error(parts):
    layers = [af.Material(1, 0.0), af.Material(1e3, 0.0, patches=[1])]
    bar = replace(
        hanging(box([2, 1], [2, 1]), layers, subdivisions=parts),
        loads=[af.Pressure(1, boundary="x1")],
    )
    assert report(bar)["estimated_error"] < 1e-5
    assert (
        report(manufactured(bent_box([2, 2]), LINEAR, subdivisions=parts))["estimated_error"] < 1e-4
    )


@pytest.mark.parametrize("parts", [1, 6])
def test_conduction_and_its_thermal_stress_each_have_an_estimate(parts):
    material = af.Material(1, 0.0, expansion=1, conductivity=3)
    exact = {"temperature": "sin(2*x) * exp(y)"}
    heat, mesh = [af.Heat(boundary="x0")], af.Mesh(3, parts)
    alone = af.Problem(
        bent_box([2, 1]), mesh, [material], heat=heat, exact=exact, analysis={"kind": "heat"}
    )
    warm = report(alone)
    assert 0.6 < warm["estimated_error"] / warm["error"]["relative_h1"] < 2
    exact["displacement"] = WAVY[2]
    both = report(replace(alone, supports=[af.Support(boundary="x0")], exact=exact, analysis={}))
    assert both["heat"]["estimated_error"] == pytest.approx(warm["estimated_error"], rel=1e-4)
    assert 0.4 < both["estimated_error"] / both["error"]["relative_h1"] < 2


def test_a_body_that_only_moves_or_expands_has_no_error():
    moved = af.Problem(
        bent_box([2, 1]),
        af.Mesh(subdivisions=1),
        [UNIT],
        [af.Support(boundary="x0", displacement=[1, 2])],
    )
    assert report(moved)["estimated_error"] < 1e-4
    held = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", y=0)]
    material = af.Material(1, 0.3, expansion=1)
    free = af.Problem(
        replace(box([1, 1], [2, 2]), plane="stress"),
        af.Mesh(subdivisions=1),
        [material],
        held,
        [af.Temperature(5)],
    )
    assert report(free)["estimated_error"] < 1e-4


@pytest.mark.parametrize("parts", [1, 6])
def test_a_sum_has_the_estimate_of_the_summed_loads(parts):
    pull, weight = af.Traction([1, 0], boundary="x1"), af.BodyForce([0, -1])
    with af.Solver(
        hanging(bent_box([2, 1]), clamp={"boundary": "x0"}, subdivisions=parts)
    ) as solver:
        first, second, both = map(solver.solve, ([pull], [weight], [pull, weight]))
    summed, direct = ((s.report()["estimated_error"]) for s in (3 * (first + second), both))
    assert summed == pytest.approx(direct, rel=0.02)


def test_a_function_that_has_changed_since_the_solve_gives_no_estimate():
    level = [1.0]
    problem = replace(ell(), loads=[af.Pressure(lambda x: level[0] + 0 * x[:, 0], where="x == 2")])
    solution = af.solve(problem)
    level[0] = 2.0
    assert "estimated_error" not in solution.report()
    assert "the error was not estimated" in solution.report()["notes"][0]


@pytest.mark.parametrize(
    ("place", "graded"),
    [
        ({"faces": ["1:u1"]}, [[0, 0, 0], [4, 0, 0], [0, 0, 0]]),
        ({"where": "x == 2"}, [[0, 0, 0], [4, 0, 0], [0, 0, 0]]),
        (CORNER, [[4, 4, 0], [4, 4, 0], [4, 4, 0]]),
        ({"where": "x == 2 and y == 0 and z == 1"}, [[0, 4, 4], [4, 4, 4], [0, 0, 4]]),
        ({"where": "x == 2 and z == 0.5"}, [[0, 0, 8], [4, 0, 8], [0, 0, 8]]),
    ],
)
def test_layers_close_in_on_a_place_and_carry_over_to_the_neighbours(place, graded):
    even, plan = (make_plan(ell(3, subdivisions=2, grade=g)) for g in ([], [af.Grade(4, **place)]))
    assert (plan.shapes - even.shapes).tolist() == graded
    widths = [np.diff(basis.edges).min() for row in plan.bases for basis in row]
    assert min(widths) == pytest.approx(0.5**5)


@pytest.mark.parametrize(
    ("grade", "message"),
    [
        (af.Grade(20, **CORNER), "grade 1: layers = 20 .* give fewer layers"),
        (af.Grade(3, where="x == 5"), 'grade 1: where = "x == 5" picks nothing'),
        (af.Grade(3, where="x == 2 and y == z"), "a line that runs across the elements"),
    ],
)
def test_a_grade_that_cannot_be_made_is_refused(grade, message):
    with pytest.raises(af.InputError, match=message):
        make_plan(ell(3, grade=[grade]))


@pytest.mark.parametrize("d", [2, 3])
def test_ten_layers_take_at_most_twice_the_iterations(d):
    even, graded = (
        ell(d, degree=3, subdivisions=4, grade=g) for g in ([], [af.Grade(10, **CORNER)])
    )
    assert report(graded)["iterations"] <= 2 * report(even, method="balancing")["iterations"]


@pytest.mark.parametrize("width", [50, 1000])
def test_a_small_hole_triples_the_stress(width):
    found = report(small_hole(width, accuracy=0.005))
    assert found["probes"][0]["stress"][0][0] == pytest.approx(3, rel=0.005)
    assert found["accuracy_met"]
    assert not found["warnings"]
    even = report(small_hole(width, subdivisions=int((10 * found["dofs"] / 4) ** 0.5)))
    assert even["probes"][0]["stress"][0][0] != pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(("name", "known"), [("le1", 92.7e6), ("lame", 500e6 / 3)])
def test_the_benchmarks_need_no_mesh(name, known):
    found = report(replace(af.read_problem(name), mesh=af.Mesh(accuracy=0.005)))
    assert found["probes"][0]["stress"][1][1] == pytest.approx(known, rel=0.005)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
def test_an_l_reaches_its_accuracy_and_names_its_corner(launch, ell_energy, method):
    problem = ell(accuracy=0.01, probes=[[1, 1], [0.5, 0.5]])
    found, alone = report(problem, method=method), report(problem, comm=MPI.COMM_SELF)
    assert true_error(found, ell_energy) < 0.01
    assert np.allclose(found["singular_points"], [[1, 1]])
    assert "singular at (1, 1)" in found["warnings"][0]
    assert found["warnings"][1].startswith("probe 1 lies on a singular point")
    steps = [[[s["dofs"], s["estimated_error"]] for s in r["refinements"]] for r in (found, alone)]
    np.testing.assert_allclose(*steps, rtol=1e-4)


def test_a_solver_keeps_its_final_mesh_for_all_cases_and_later_loads():
    loads = [af.Traction([0, -1], where="x == 2", case="a"), af.BodyForce([1, 0], case="b")]
    with af.Solver(replace(ell(accuracy=0.03), loads=loads)) as solver:
        cases = [solution.report() for solution in solver.solve_cases().values()]
        later = solver.solve([af.BodyForce([1, 0])]).report()
    assert max(case["estimated_error"] for case in cases) < 0.03
    assert later["strain_energy"] == pytest.approx(cases[1]["strain_energy"], rel=1e-7)


def test_a_point_force_is_not_chased_for_ever():
    found = report(
        replace(ell(accuracy=0.01), loads=[af.Force([0, -1], where="x == 2 and y == 1")])
    )
    assert not found["accuracy_met"]
    assert found["singular_points"][0] == pytest.approx([2, 1])
    assert "accuracy = 0.01 was not reached" in found["warnings"][-1]


def test_where_memory_ends_it_the_best_answer_says_how_good_it_is(monkeypatch):
    def check(comm, summary, *_):
        if summary.dofs > 500:
            raise af.InputError("too little memory")

    monkeypatch.setattr(meshing, "check_capacity", check)
    found = report(ell(accuracy=0.001))
    assert 200 < found["dofs"] <= 500
    assert f"estimated error of {found['estimated_error']:.2g}" in found["warnings"][-1]
    assert "too little memory" in found["warnings"][-1]
