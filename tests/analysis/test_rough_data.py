"""Data that vary within an element: their integrals, their maxima and the estimate."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, on_any_ranks, report
from shapes import box, sector

import afieti_mpi as af

ROOT = np.sqrt(np.pi)
PEAK = "exp(-((x - 0.41) / 0.004)^2)"  # its integral is 0.004·√π
ROLLERS = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", y=0)]


def square(patches=(1, 1)):
    return replace(box([1, 1], patches), plane="stress")


def wall(conductivity, *heat, patches=(1, 1), **mesh):
    geometry, materials = box([1] * len(patches), patches), [af.Material(conductivity=conductivity)]
    heat = [af.Heat(boundary="x0", temperature=0), *heat]
    analysis = af.Analysis(kind="heat")
    return af.Problem(geometry, af.Mesh(**mesh), materials, heat=heat, analysis=analysis)


@on_any_ranks
@pytest.mark.parametrize(
    ("geometry", "density", "mass", "tolerance"),
    [
        (square((3, 1)), "1 + 99 * (0.4 < x < 0.42)", 2.98, 1e-8),
        (square((3, 1)), lambda p: 1 + 99 * (abs(p[:, 0] - 0.41) < 0.01), 2.98, 1e-8),
        (box([1, 1, 1], [2, 1, 1]), f"1 + 500 * {PEAK}", 1 + 2 * ROOT, 1e-5),
        (square(), "1 + 99 * (hypot(x - 0.3, y - 0.6) < 0.05)", 1 + 0.2475 * np.pi, 1e-3),
        (square(), "1 + 50 * (abs(x - y) < 0.01)", 1.995, 3e-3),
        (af.Geometry([sector(1, 2)]), "1.3 < hypot(x, y) < 1.31", np.pi / 4 * 0.0261, 1e-5),
    ],
)
def test_a_free_body_is_as_heavy_as_its_narrow_masses(geometry, density, mass, tolerance, launch):
    d = geometry.dimension
    loads = [af.Gravity([1, 0, 0][:d])]
    material, free = af.Material(1, 0.3, density=density), af.Analysis(free=True)
    problem = af.Problem(geometry, af.Mesh(subdivisions=3), [material], [], loads, analysis=free)
    found = report(problem)
    assert found["acceleration"]["linear"][0] == pytest.approx(1, rel=tolerance)
    assert found["mass"] == pytest.approx(mass, rel=1e-3)


def loaded_bar(added, **mesh):
    """A bar along x that is held at one end, with a narrow mass at x = 0.41."""
    material = af.Material(1, 0, density=f"1e-6 + {added / (0.004 * ROOT)} * {PEAK}")
    supports = [af.Support(boundary="x0", x=0), af.Support(boundary="all", y=0)]
    geometry = replace(box([1, 0.01], [1, 1]), plane="stress")
    return af.Problem(geometry, af.Mesh(**mesh), [material], supports)


@on_any_ranks
def test_a_mode_feels_a_narrow_mass_and_knows_its_error(launch):
    exact = 1 / (2 * np.pi * np.sqrt(3 * (0.41 - 0.004 / np.sqrt(2 * np.pi))))
    (mode,) = af.modes(loaded_bar(3, subdivisions=[6, 1]), 1).report()["modes"]
    error = mode["frequency"] / exact - 1
    assert 0 < error < 0.05
    assert 0.6 < mode["estimated_error"] / error < 1.6


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_narrow_stiffener_carries_its_share_and_has_the_largest_stress(method):
    supports = [*ROLLERS, af.Support(boundary="y1", y=1)]
    material = af.Material(f"1 + 500 * {PEAK}", 0)
    found = report(
        af.Problem(square(), af.Mesh(subdivisions=3), [material], supports), method=method
    )
    assert found["strain_energy"] == pytest.approx((1 + 2 * ROOT) / 2, rel=1e-5)
    assert found["maximum"]["von_mises"]["value"] == pytest.approx(501, rel=1e-4)


def test_a_narrow_band_expands_by_its_integral():
    material = af.Material(1, 0, expansion=[f"500 * {PEAK}", 0, 0])
    for temperature, growth in [(1, 2 * ROOT), ("x < 0.41", ROOT)]:
        loads = [af.Temperature(temperature)]
        problem = af.Problem(
            square(), af.Mesh(subdivisions=3), [material], ROLLERS, loads, [[1, 1]]
        )
        assert report(problem)["probes"][0]["displacement"][0] == pytest.approx(growth, rel=1e-4)


def mean_rise(problem):
    """Return the estimate, and the work of a unit flux into x = 1, which is the rise there."""
    found = report(replace(problem, probes=[[1] * problem.geometry.dimension]))
    return found["estimated_error"], found["probes"][0]["temperature"]


@on_any_ranks
@pytest.mark.parametrize(("patches", "parts"), [((1, 1), 1), ((3, 1), 4), ((1, 2, 1), 5)])
def test_the_estimate_sees_a_layer_that_the_solution_misses(patches, parts, launch):
    flux = af.Heat(boundary="x1", flux=1)
    problem = wall(f"1 / (1 + 100 * {PEAK})", flux, patches=patches, subdivisions=parts)
    estimate, rise = mean_rise(problem)
    assert 0.8 < estimate / np.sqrt(1 - rise / (1 + 0.4 * ROOT)) < 1.5


@pytest.mark.parametrize("later", [False, True])
def test_the_estimate_sees_a_wave_with_the_period_of_the_elements(later):
    """The solution is that of the traction alone, and the wave adds a stress of sin(16πx)."""
    loads = [af.Traction([1, 0], boundary="x1"), af.BodyForce(["16 * pi * cos(16 * pi * x)", 0])]
    problem = af.Problem(square(), af.Mesh(subdivisions=8), [af.Material(1, 0)], ROLLERS, loads)
    with af.Solver(replace(problem, loads=[]) if later else problem) as solver:
        estimate = solver.solve(loads).report()["estimated_error"]
    assert estimate == pytest.approx(np.sqrt(1 / 3), rel=0.15)


@on_any_ranks
def test_the_estimate_sees_a_hot_skin(launch):
    """Between walls the exact stress is −T along the skin, with the energy ½∫T² = 0.005/4."""
    supports = [*ROLLERS, af.Support(boundary="x1", x=0)]
    material, heated = af.Material(1, 0, expansion=1), [af.Temperature("exp((y - 1) / 0.005)")]
    problem = af.Problem(square((1, 2)), af.Mesh(subdivisions=6), [material], supports, heated)
    # The stress across the skin is all error: what the mesh's strains miss of T.
    edges = np.linspace(0, 1, 13)
    y = (np.arange(12_000) + 0.5) / 12_000
    hats, temperature = np.maximum(1 - 12 * np.abs(y[:, None] - edges), 0), np.exp((y - 1) / 0.005)
    (missed,) = np.linalg.lstsq(hats, temperature)[1]
    exact = np.sqrt(missed / (temperature @ temperature))
    found = report(problem)
    assert found["estimated_error"] == pytest.approx(exact, rel=0.2)
    assert found["strain_energy"] == pytest.approx(0.005 / 4 * (1 + exact**2), rel=1e-3)


def test_the_estimate_knows_that_a_missed_insulation_lowers_the_power():
    found = report(
        wall(f"1 / (1 + 1000 * {PEAK})", af.Heat(boundary="x1", temperature=1), subdivisions=4)
    )
    excess = found["heat"]["flows"][1]["power"] * (1 + 4 * ROOT) - 1
    assert found["estimated_error"] == pytest.approx(np.sqrt(excess), rel=0.1)
