"""Combinations and sums of solutions, and solutions whose Python functions change afterwards."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, close, on_any_ranks
from shapes import box

import afieti_mpi as af

STEEL = af.Material(200.0, 0.3, expansion=1e-3, conductivity=2.0, reference_temperature=20)
CLAMP = af.Support(boundary="x0", displacement=[0, 0])


def plate(d=2, materials=(STEEL,), subdivisions=2, **tables):
    geometry = box([2, 1, 1][:d], [3, 1, 1][:d])
    mesh = af.Mesh(degree=2, subdivisions=subdivisions)
    return af.Problem(geometry, mesh, materials, probes=[[1.1, 0.3, 0.6][:d]], **tables)


def random_tables(random, d, conducted):
    """Return a function from the weights of the cases a, b and c to the tables of a problem.

    Without weights, each case's own value has its own table, which names it.
    """
    force, push, shift, lift, power, warmth = random.uniform(0.5, 2, 6).tolist()
    weight, along = random.normal(size=(2, d))

    def tables(weights=None):
        a, b, c = weights or (1, 1, 1)
        named = [{} if weights else {"case": name} for name in "abc"]
        loads = [
            af.BodyForce(weight.tolist()),
            af.Force((a * force * along).tolist(), boundary="y1", **named[0]),
            af.Pressure(b * push, boundary="y0", **named[1]),
        ]
        supports = [
            af.Support(boundary="x0", displacement=[f"{shift} * y * y / 100", *[0] * (d - 1)]),
            af.Support(boundary="x1", y=b * lift / 100, **named[1]),
        ]
        heat = [
            af.Heat(boundary="x0", temperature=20 + 10 * warmth),
            af.Heat(boundary="x1", convection=3, ambient=5),
            af.Heat(source=c * power * 20, **named[2]),
        ]
        if not conducted:
            loads.append(af.Temperature(f"20 + {10 * warmth} * x"))
            loads.append(af.Temperature(f"20 + {10 * warmth} * x + {c * power} * y", **named[2]))
        sections = [af.Section(at=[0.9, 0.5, 0.5][:d], normal=[1, 0, 0][:d])]
        return {
            "loads": loads,
            "supports": supports,
            "heat": heat * conducted,
            "sections": sections,
        }

    return tables


@on_any_ranks
@pytest.mark.parametrize(("seed", "method"), list(enumerate([*ALL_METHODS, "auto"])))
def test_a_combination_is_the_solve_of_its_summed_loads(seed, method, launch):
    random, d, conducted = np.random.default_rng(seed), 2 + seed // 2 % 2, seed % 2 == 0
    tables, factors = random_tables(random, d, conducted), random.uniform(-1, 2, 3).tolist()
    combination = af.Combination("all", dict(zip("abc", factors, strict=True)))
    problem = plate(d, **tables(), combinations=[combination])
    report = af.solve(problem, method=method, rtol=1e-11).report()
    cases = {case["name"]: case for case in report["cases"]}
    for name, weights in {"a": (1, 0, 0), "all": factors}.items():
        found, wanted = cases[name], af.solve(plate(d, **tables(weights)), rtol=1e-11).report()
        for key in ("displacement", "stress", "temperature"):
            assert close(found["probes"][0][key], wanted["probes"][0][key], 1e-7)
        for key in ("reactions", "sections"):
            assert close([r["force"] for r in found[key]], [r["force"] for r in wanted[key]], 1e-7)
        assert found["strain_energy"] == pytest.approx(wanted["strain_energy"], rel=1e-7)
        assert found["estimated_error"] == pytest.approx(wanted["estimated_error"], rel=1e-3)
    if conducted:
        powers = [[flow["power"] for flow in each["heat"]["flows"]] for each in (found, wanted)]
        assert close(*powers, 1e-7)


@on_any_ranks
def test_heat_with_a_case_acts_in_that_case_alone(launch):
    bar = replace(STEEL, poisson=0.0)
    problem = plate(
        materials=[bar],
        supports=[af.Support(boundary=["x0", "x1", "y0"], normal=0)],
        loads=[af.Pressure(1, boundary="y1", case="dead")],
        heat=[
            af.Heat(boundary="x0", temperature=120, case="summer"),
            af.Heat(boundary="x1", convection=4, ambient=-30, case="winter"),
        ],
        combinations=[af.Combination("design", {"dead": 1.35, "summer": 1.5, "winter": 0.2})],
    )
    with af.Solver(problem) as solver:
        cases = solver.solve_cases()
    rises = {"dead": 0, "summer": 100, "winter": -50, "design": 140}
    assert list(cases) == list(rises)
    for name, rise in rises.items():
        (probe,) = cases[name].report()["probes"]
        assert probe["temperature"] == pytest.approx(20 + rise)
        assert probe["stress"][0][0] == pytest.approx(-0.2 * rise, abs=1e-5)
        assert probe["heat_flux"] == pytest.approx([0, 0], abs=1e-4)


@on_any_ranks
def test_cases_may_move_one_place_in_different_ways(launch):
    supports = [
        af.Support(boundary="x0", x=0),
        af.Support(boundary="y0", y=0),
        af.Support(boundary="x1", x=0.02, case="out"),
        af.Support(boundary="x1", x=-0.06, case="in"),
    ]
    both = af.Combination("both", {"out": 2, "in": 0.5})
    with af.Solver(plate(supports=supports, combinations=[both])) as solver:
        cases = solver.solve_cases()
        further = solver.solve(supports=[*supports[:3], replace(supports[3], x=0.1)]).report()
        with pytest.raises(af.InputError, match='there is no case "inn"'):
            solver.solve(supports=[*supports[:3], replace(supports[3], case="inn")])
    for name, moved in {"out": 0.02, "in": -0.06, "both": 0.01}.items():
        assert cases[name].displacement([2, 0])[0, 0] == pytest.approx(moved)
        assert not cases[name].report()["warnings"]
    assert further["cases"][2]["probes"][0]["displacement"][0] == pytest.approx(0.09 * 0.55)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (lambda: {"supports": [replace(CLAMP, case="a")]}, "support 1: case has no effect"),
        (lambda: {"supports": [af.Support(boundary="x0", spring=1, case="a")]}, "with a spring"),
        (
            lambda: {
                "heat": [
                    af.Heat(boundary="x0", temperature=1, case="a"),
                    af.Heat(source=1, case="b"),
                ]
            },
            'nothing fixes the temperature in the case "b"',
        ),
        (
            lambda: {
                "heat": [af.Heat(boundary="x0", temperature=1, case="Wind")],
                "loads": [af.BodyForce([0, 1], case="wind")],
            },
            "heat 1: case = .* only in capitals",
        ),
    ],
)
def test_a_case_that_cannot_be_solved_is_refused(tables, message):
    with pytest.raises(af.InputError, match=message):
        plate(**tables())


@on_any_ranks
@pytest.mark.parametrize("subdivisions", [1, 6])
def test_the_estimate_of_a_multiple_does_not_depend_on_how_it_is_summed(subdivisions, launch):
    heat = [af.Heat(boundary="x0", convection=2, ambient=7), af.Heat(source="exp(3 * x * y)")]
    problem = plate(subdivisions=subdivisions, heat=heat, analysis=af.Analysis("heat"))
    with af.Solver(problem, rtol=1e-11) as solver:
        a, b = solver.solve(), solver.solve()
    first, *others = (s.report()["estimated_error"] for s in (a, a + b, a - 0.99 * b))
    assert others == pytest.approx([first, first], rel=1e-4)


def test_a_mode_adds_to_a_static_solution_in_either_order():
    heavy = replace(STEEL, density=1.0)
    problem = plate(materials=[heavy], supports=[CLAMP], loads=[af.BodyForce([0, -1])])
    with af.Solver(problem) as solver:
        static, mode = solver.solve(), solver.modes(1)[0]
    one, other = (static + mode).report(), (mode + static).report()
    for key in one.keys() - {"seconds", "memory_mb"}:
        assert one[key] == other[key]
    parts = [each.displacement([1.1, 0.3])[0] for each in (static, mode)]
    assert one["probes"][0]["displacement"] == pytest.approx(sum(parts))


def test_a_running_sum_takes_constant_memory():
    loads = [af.Pressure(1, boundary="y1"), af.Temperature(lambda p: np.exp(p[:, 0]))]
    with af.Solver(plate(subdivisions=8, supports=[CLAMP], loads=loads), method="direct") as solver:
        u = new = solver.solve()
        sizes = []
        for _ in range(2):
            tracemalloc.start()
            for _ in range(4 if not sizes else 30):
                new = solver.solve(guess=new)
                u = u + 0.25 * (new - u)
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.stop()
    assert sizes[1] < 1.5 * sizes[0]
    assert close(u.stress([1, 0.4]), new.stress([1, 0.4]), 1e-7)
    assert close(u.vector.array, new.vector.array, 1e-7)
    assert close(u.coefficients[1], new.coefficients[1], 1e-7)
    assert u.report()["estimated_error"] == pytest.approx(new.report()["estimated_error"])


class Changing:
    """A function whose values change near the part's far end, which only one rank may hold."""

    def __init__(self, value):
        self.value, self.rise = value, 0.0

    def __call__(self, points):
        return self.value * (2 + np.sin(3 * points[:, 1]) + self.rise * (points[:, 0] > 1.8))


@on_any_ranks
@pytest.mark.parametrize("key", ["temperature", "young", "expansion", "reference_temperature"])
def test_a_stress_never_follows_a_function_that_has_changed(key, launch):
    function = Changing(getattr(STEEL, key, 50.0))
    material = STEEL if key == "temperature" else replace(STEEL, **{key: function})
    load = af.Temperature(function if key == "temperature" else 70)
    solution = af.solve(plate(materials=[material], supports=[CLAMP], loads=[load]))
    point = [1.9, 0.5]
    stress, displacement = solution.stress(point), solution.displacement(point)
    function.rise = 0.01
    for ask in (lambda: solution.stress(point), solution.report, (2 * solution).report):
        with pytest.raises(af.InputError, match=f"{key}: the function no longer returns"):
            ask()
    assert np.array_equal(solution.displacement(point), displacement)
    function.rise = 0.0
    assert np.array_equal(solution.stress(point), stress)


@on_any_ranks
def test_a_function_that_the_mesh_holds_may_change_from_step_to_step(launch):
    def warmth(points):
        return 20 + time * (3 + points[:, 0] * points[:, 1])

    steps = []
    with af.Solver(plate(supports=[CLAMP]), method="direct") as solver:
        for time in (1.0, 2.0, 5.0):  # noqa: B007
            steps.append(solver.solve(loads=[af.Temperature(warmth)]))
        first = solver.solve(loads=[af.Temperature("23 + x * y")]).stress([0.2, 0.3])
    assert close(steps[0].stress([0.2, 0.3]), first, 1e-8)
    assert close((steps[0] + steps[1]).report()["probes"][0]["temperature"], 20 + 3 * 3.33, 1e-12)


@on_any_ranks
def test_a_heat_flux_never_follows_a_conductivity_that_has_changed(launch):
    function = Changing(2.0)
    heat = [af.Heat(boundary="x0", temperature=0), af.Heat(source=1)]
    materials = [replace(STEEL, conductivity=function)]
    solution = af.solve(plate(materials=materials, heat=heat, analysis=af.Analysis("heat")))
    temperature, function.rise = solution.temperature([1.9, 0.5]), 1.0
    with pytest.raises(af.InputError, match="conductivity: the function no longer returns"):
        solution.heat_flux([1.9, 0.5])
    assert solution.temperature([1.9, 0.5]) == temperature


@pytest.mark.parametrize("key", ["pressure", "y", "spring"])
def test_the_estimate_never_follows_a_function_that_has_changed(key):
    function = Changing(0.01)
    loads = [af.Pressure(function if key == "pressure" else 1, boundary="y1")]
    supports = [
        CLAMP,
        *([] if key == "pressure" else [af.Support(boundary="x1", **{key: function})]),
    ]
    with af.Solver(plate(subdivisions=1, supports=supports, loads=loads)) as solver:
        early, late = solver.solve(), solver.solve()
    before, function.rise = early.report(), 0.01
    after = late.report()
    assert "estimated_error" in before.keys() - after.keys()
    assert after["probes"] == before["probes"]
