"""Conduction and thermal stress, against closed forms and the balance of power."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, close, on_any_ranks
from shapes import box, sector

import afieti_mpi as af

HEAT = af.Analysis("heat")
STEEL = af.Material(210e9, 0.3, conductivity=50, expansion=1.2e-5, reference_temperature=20)
NESTED = af.Mesh(degree=2, subdivisions=2, refine=[{"patches": [0], "factor": 2}])


def powers(report):
    return [flow["power"] for flow in report["heat"]["flows"]]


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("d", [2, 3])
def test_a_slab_with_a_source_a_flux_and_convection_alone(d, method, launch):
    """k·T'' = −s, with the flux q at x = 0, and convection h to 300° at x = 2."""
    k, s, q, h = 50, 4e3, 1e3, 25
    heat = [
        af.Heat(boundary="x0", flux=q),
        af.Heat(source=s),
        af.Heat(boundary="x1", convection=h, ambient=300),
    ]
    geometry = box([2, 1, 1][:d], [2, 2, 1][:d])
    solution = af.solve(
        af.Problem(geometry, NESTED, [STEEL], heat=heat, analysis=HEAT), method=method
    )
    x = np.linspace(0, 2, 7)
    wanted = 300 + (q + 2 * s) / h + q * (2 - x) / k + s * (4 - x**2) / (2 * k)
    assert close(solution.temperature(np.c_[x, 0.3 + 0 * x, 0.6 + 0 * x][:, :d]), wanted, 1e-8)
    report = solution.report()
    assert close(powers(report), [q, 2 * s, -q - 2 * s], 1e-7)
    assert (report["analysis"], report["method"]) == ("heat", method)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("biot", [1e-6, 1.0, 1e6])
def test_the_power_through_a_wall_at_any_biot_number(biot, method):
    heat = [
        af.Heat(boundary="x0", temperature=400),
        af.Heat(boundary="x1", convection=50 * biot, ambient=300),
    ]
    problem = af.Problem(box([1, 1], [3, 3]), NESTED, [STEEL], heat=heat, analysis=HEAT)
    power = 100 * 50 * biot / (1 + biot)
    assert close(powers(af.solve(problem, method=method).report()), [power, -power], 1e-6)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_hot_pipe_has_the_hoop_stress_of_its_closed_form(method, launch):
    geometry = af.Geometry([sector(1, 2, start, start + 45) for start in (0, 45)], plane="strain")
    problem = af.Problem(
        geometry,
        af.Mesh(degree=4, subdivisions=6),
        [STEEL],
        [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)],
        heat=[
            af.Heat(where="x**2 + y**2 == 1", temperature=120),
            af.Heat(where="x**2 + y**2 == 4", temperature=20),
        ],
    )
    solution, r = af.solve(problem, method=method), np.linspace(1, 2, 6)
    scale = 210e9 * 1.2e-5 * 100 / (2 * 0.7 * np.log(2))
    wanted = scale * (1 - np.log(2 / r) - (1 + 4 / r**2) * np.log(2) / 3)
    assert close(solution.stress(np.c_[r, 0 * r])[:, 1, 1], wanted, 1e-3)
    power = np.pi / 2 * 50 * 100 / np.log(2)
    assert close(powers(solution.report()), [power, -power], 1e-6)


@pytest.mark.parametrize(("d", "plane"), [(2, "stress"), (3, None)])
@pytest.mark.parametrize("solved", [False, True])
def test_a_body_that_expands_freely_has_no_stress(solved, d, plane):
    shape = box([2, 1, 1][:d], [2, 1, 1][:d])
    geometry = af.Geometry(shape.patches, shape.boundaries, **({"plane": plane} if plane else {}))
    rollers = [af.Support(boundary=f"{axis}0", normal=0) for axis in "xyz"[:d]]
    hot = {"heat": [af.Heat(boundary="x1", convection=9, ambient=120)]}
    given = hot if solved else {"loads": [af.Temperature(120)]}
    solution = af.solve(af.Problem(geometry, NESTED, [STEEL], rollers, **given))
    corner, report = np.array([2, 1, 1][:d]), solution.report()
    assert close(solution.displacement(corner), [1.2e-3 * corner], 1e-7)
    assert report["maximum"]["von_mises"]["value"] < 1e-6 * 210e9 * 1.2e-3
    assert report["strain_energy"] < 1e-12 * 210e9 * 1.2e-3**2


def test_a_bar_between_walls_pushes_on_them_in_every_load_case():
    material = replace(STEEL, poisson=0, expansion=[1.2e-5, 0, 0])
    supports = [af.Support(boundary=["x0", "x1"][k], x=0) for k in (0, 1)]
    problem = af.Problem(
        box([2, 1, 1], [2, 1, 1]),
        NESTED,
        [material],
        [*supports, af.Support(boundary="y0", y=0), af.Support(boundary="z0", z=0)],
        [af.BodyForce([1e7 * k, 0, 0], case=f"{k} g") for k in (0, 1)],
        heat=[af.Heat(boundary="x0", temperature=20), af.Heat(boundary="x1", temperature=220)],
    )
    with af.Solver(problem) as solver:
        plain, heavy = (case.report() for case in solver.solve_cases().values())
    force = 210e9 * 1.2e-5 * 100
    assert plain["reactions"][0]["force"][0] == pytest.approx(force, rel=1e-7)
    assert heavy["reactions"][0]["force"][0] == pytest.approx(force - 1e7, rel=1e-7)
    assert plain["strain_energy"] == pytest.approx(force**2 / 210e9, rel=1e-6)


def test_a_separate_part_needs_its_own_fixed_temperature():
    near, far = box([1, 1], [1, 1]).patches[0], box([1, 1], [1, 1]).patches[0]
    geometry = af.Geometry([near, af.Patch(far.knots, far.control_points + 5)])
    problem = af.Problem(
        geometry,
        af.Mesh(subdivisions=1),
        [STEEL],
        heat=[af.Heat(where="x == 0", temperature=1)],
        analysis=HEAT,
    )
    with pytest.raises(af.InputError, match="patch 1 can take on any constant value"):
        af.solve(problem)


def test_conduction_that_does_not_converge_is_named():
    heat = [af.Heat(boundary="x0", temperature="y**2"), af.Heat(source=5)]
    clamp = af.Support(boundary="x0", displacement=[0, 0])
    problem = af.Problem(box([2, 1], [2, 2]), NESTED, [STEEL], [clamp], heat=heat)
    with pytest.raises(af.ConvergenceError, match="conduction: not converged"):
        af.solve(problem, max_iterations=2)
