"""The estimated errors of frequencies and of buckling factors, against a far finer mesh."""

from dataclasses import replace

import numpy as np
import pytest
from cases import on_any_ranks
from shapes import box

import afieti_mpi as af


def beam(degree, subdivisions, held=True, length=5):
    return af.Problem(
        box([length, 1], [3, 1]),
        af.Mesh(degree=degree, subdivisions=subdivisions),
        [af.Material(210e3, 0.3, density=1e-3)],
        [af.Support(boundary="x0", displacement=[0, 0])] if held else [],
        [af.Force([-1, 0], boundary="x1")] if held else [],
    )


def column_of(report, key):
    return np.array([entry[key] for entry in report[report["analysis"]]])


@on_any_ranks
@pytest.mark.parametrize("mesh", [(1, 4), (2, 1), (3, 2)])
@pytest.mark.parametrize(("analysis", "key"), [(af.modes, "frequency"), (af.buckling, "factor")])
def test_the_estimate_is_near_the_error(analysis, key, mesh, launch):
    exact = column_of(analysis(beam(5, 16), 2, method="direct").report(), key)
    report = analysis(beam(*mesh), 2).report()
    ratios = column_of(report, "estimated_error") / (column_of(report, key) / exact - 1)
    assert ratios == pytest.approx(1, abs=0.4)


@on_any_ranks
def test_a_rigid_mode_has_no_error(launch):
    exact = af.modes(beam(5, 8, held=False), 4, method="direct").frequencies[3]
    found = af.modes(beam(3, 1, held=False), 4)
    errors = [0, 0, 0, found.frequencies[3] / exact - 1]
    assert column_of(found.report(), "estimated_error") == pytest.approx(errors, rel=0.4)


@pytest.mark.parametrize(("analysis", "key"), [(af.modes, "frequency"), (af.buckling, "factor")])
def test_a_locked_mesh_is_a_warning(analysis, key):
    (warning,) = analysis(beam(1, 4, length=100), 1).report()["warnings"]
    assert f"too coarse: the {key} of mode 1 is too high" in warning
    assert not analysis(beam(4, 4, length=100), 1).report()["warnings"]


def test_a_bar_that_tips_over_on_a_spring_is_exact():
    supports = [
        af.Support(where="x == 0 and y == 0.5", x=0, y=0),
        af.Support(boundary="x1", spring=[0, 1e-3]),
    ]
    (mode,) = af.buckling(replace(beam(3, 4), supports=supports), 1).report()["buckling"]
    assert mode["factor"] == pytest.approx(1e-3 * 5, rel=1e-4)
    assert mode["estimated_error"] < 1e-4
