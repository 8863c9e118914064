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
