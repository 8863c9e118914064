"""A narrow load on top of a broad one, which holds too little energy for a refinement to notice.

In the middle of a strip of pressure q on a half-plane, both normal stresses are −q.
"""

from dataclasses import replace

import numpy as np
import pytest
from cases import on_any_ranks, report
from shapes import box

import afieti_mpi as af

STEEL = [af.Material(young=2e5, poisson=0.3, conductivity=50, expansion=1e-5)]
ROLLERS = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
BROAD = af.Pressure(100, where="y == 1")


def row(*edges):
    """Return rectangles of height 1 between some values of x."""
    nets = [[[[x, 0], [x, 1]] for x in edges[k : k + 2]] for k in range(len(edges) - 1)]
    patches = [af.Patch([[0, 0, 1, 1]] * 2, np.array(net, float)) for net in nets]
    return af.Geometry(patches, plane="stress")


def von_mises(x, y):
    return np.sqrt(x**2 - x * y + y**2)


@on_any_ranks
@pytest.mark.parametrize(
    ("edges", "loads", "middle"),
    [
        ((0, 1), [BROAD, af.Pressure(50, where="y == 1 and 0.4 < x < 0.402")], 0.401),
        ((0, 1), [af.Pressure("100 + 50 * (0.4 < x < 0.402)", where="y == 1")], 0.401),
        ((0, 1, 2), [af.Pressure("100 + 50 * (0.998 < x < 1)", where="y == 1")], 0.999),
        ((0, 1, 1.002, 2), [BROAD, af.Pressure(50, faces="1:v1")], 1.001),
    ],
    ids=["place", "expression", "beside a neighbour", "patch of its own"],
)
def test_a_strip_adds_its_pressure_to_both_stresses(edges, loads, middle, launch):
    problem = af.Problem(row(*edges), af.Mesh(), STEEL, ROLLERS, loads, probes=[[middle, 1]])
    found = report(problem)
    assert found["accuracy_met"]
    assert found["probes"][0]["von_mises"] == pytest.approx(von_mises(50, 150), rel=0.02)
    assert found["maximum"]["von_mises"]["value"] < 150


def test_a_small_pad_on_a_cube_adds_its_pressure():
    rollers = [*ROLLERS, af.Support(where="z == 0", z=0)]
    load = af.Pressure("100 + 50 * (0.4 < x < 0.42) * (0.4 < y < 0.42)", where="z == 1")
    at = [[0.41, 0.41, 1]]
    problem = af.Problem(box([1, 1, 1], [1, 1, 1]), af.Mesh(), STEEL, rollers, [load], probes=at)
    assert af.solve(problem).stress(at)[0, 2, 2] == pytest.approx(-150, rel=0.02)


@pytest.mark.parametrize("width", [0.002, 0.02])
def test_a_strip_adds_its_flux(width):
    heat = [af.Heat(where="y == 0", temperature=0), af.Heat(where="y == 1", flux=100)]
    heat.append(af.Heat(where=f"y == 1 and 0.4 < x < {0.4 + width}", flux=100))
    problem = af.Problem(row(0, 1), af.Mesh(), STEEL, heat=heat, analysis=af.Analysis(kind="heat"))
    found = af.solve(replace(problem, probes=[[0.4 + width / 2, 1]])).report()
    assert found["probes"][0]["heat_flux"][1] == pytest.approx(-200, rel=0.02)


def test_a_small_hot_square_is_squeezed_by_half_of_its_thermal_stress():
    loads = [BROAD, af.Temperature("20 * (0.4 < x < 0.402) * (0.6 < y < 0.602)")]
    at = [[0.401, 0.601]]
    stress = af.solve(af.Problem(row(0, 1), af.Mesh(), STEEL, ROLLERS, loads, probes=at)).stress(at)
    assert np.diag(stress[0])[:2] == pytest.approx([-20, -120], abs=1)


def test_a_short_load_bends_a_long_beam_on_springs():
    springs, extra = [af.Support(where="y == 0", spring=100)], 0.3
    loads = [af.Pressure(1, where="y == 1"), af.Pressure(extra, where="y == 1 and 740 < x < 742")]
    problem = af.Problem(row(0, 2000), af.Mesh(), STEEL, springs, loads, probes=[[741, 0]])
    fine = replace(
        problem, geometry=row(0, 640, 842, 2000), mesh=af.Mesh(degree=4, subdivisions=[202, 2])
    )
    found, right = (af.solve(each).report()["maximum"]["von_mises"] for each in (problem, fine))
    assert right["value"] > 4
    assert found["value"] == pytest.approx(right["value"], rel=0.02)
