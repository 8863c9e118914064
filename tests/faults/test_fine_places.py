"""Supports and loads that are finer than the mesh: each is met, or the user is told."""

import re

import numpy as np
import pytest
from cases import UNIT, both_methods, close, report, stated_mesh, warnings_of
from shapes import box, rotated, rotation, sector

import afieti_mpi as af
from afieti_mpi.discrete.survey import survey
from afieti_mpi.geometry.shapes import ball
from afieti_mpi.mesh.cells.integrand import Integrand

alone_and_on_two = pytest.mark.parametrize(
    "ranks", ["alone", pytest.param("shared", marks=pytest.mark.mpi(ranks=[2]))]
)
BASE = af.Support(boundary="z0", displacement=[0, 0, 0])
SLAB = box([2, 1, 0.5], [2, 1, 1])
PADS = "(abs(x - 50) - 36)^2 + (abs(y - 50) - 36)^2 <= 36"


def problem(geometry, supports, loads, material=UNIT, **mesh):
    return af.Problem(geometry, stated_mesh(**{"degree": 2, **mesh}), [material], supports, loads)


def carried(found):
    return np.sum([reaction["force"] for reaction in found["reactions"]], axis=0)


@alone_and_on_two
@both_methods
def test_a_beam_on_three_supports_rests_on_all_three(method, ranks):
    supports = [
        af.Support(where="y == 0 and (x == 0 or x == 4 or x == 8)", y=0),
        af.Support(where="x == 0 and y == 0", x=0),
    ]
    beam, loads = box([8, 0.2], [3, 1]), [af.Pressure(1e-4, boundary="y1")]
    solution = af.solve(
        problem(beam, supports, loads, af.Material(1, 0), degree=3, subdivisions=[7, 1]),
        method=method,
    )
    middle, sagging = solution.displacement([[4, 0], [0.4215 * 4, 0.1]])[:, 1]
    assert abs(middle) < 1e-9
    assert sagging == pytest.approx(-1e-4 * 4**4 / (185 * 0.2**3 / 12), rel=0.04)
    assert not any("support" in warning for warning in solution.report()["warnings"])


@alone_and_on_two
def test_a_line_across_the_elements_that_has_no_node_is_named(ranks):
    line = "(x - y == 1.2 and abs(x - 1.6) < 0.02)"
    pads = af.Support(boundary="z0", where=f"x < 0.3 or {line}", z=0)
    with pytest.raises(af.InputError, match=r"2 separate parts.*around \(1.6, 0.4, 0\)"):
        af.solve(problem(SLAB, [pads], [], subdivisions=2))


def test_a_line_across_the_elements_is_flagged_after_the_solve():
    line = af.Support(where="z == 0 and x + y == 2", z=0)
    supports = [af.Support(boundary="x0", displacement=[0, 0, 0]), line]
    found = report(
        problem(SLAB, supports, [af.Force([0, 0, -1], where="x == 2 and y == 1")], degree=1)
    )
    assert any(re.search("support 2: the answer misses it by", text) for text in found["warnings"])


def on_pads(subdivisions):
    pads = af.Support(boundary="z0", where=PADS, displacement=[0, 0, 0])
    plate, counts = box([100, 100, 10], [2, 1, 1]), [subdivisions, 2 * subdivisions, 1]
    return problem(plate, [pads], [af.Pressure(1, boundary="z1")], subdivisions=counts)


@alone_and_on_two
@both_methods
def test_round_pads_that_are_smaller_than_an_element_are_held(method, ranks):
    found = report(on_pads(2), method=method, rtol=1e-5)
    (reaction,) = found["reactions"]
    assert reaction["area"] == pytest.approx(4 * 36 * np.pi, rel=1e-5)
    assert reaction["held_area"] == pytest.approx(reaction["area"], rel=0.1)
    assert not any("support" in warning for warning in found["warnings"])


def test_the_area_that_is_held_tends_to_that_which_is_asked_for():
    (pads,) = survey(on_pads(48)).supports
    assert pads.held_area == pytest.approx(pads.area, rel=0.03)


FINE_LOADS = {
    "disc": (af.Pressure("1 if hypot(x - 1, y - 0.4) <= 0.05 else 0", boundary="z1"), np.pi / 400),
    "slice": (af.BodyForce([0, 0, "-1 if x > 1.97 else 0"]), 0.015),
    "peak": (
        af.Pressure("exp(-((x - 0.37)^2 + (y - 0.61)^2) / 0.002^2)", boundary="z1"),
        np.pi * 0.002**2,
    ),
    "strips": (
        af.Pressure(1, boundary="z1", where="abs(x - 0.5) < 0.002 or abs(x - 1.7) < 0.002"),
        0.008,
    ),
    "pad": (
        af.Pressure(1, boundary="z1", where="(x - 1.3)^2 + (y - 0.7)^2 < 0.003^2"),
        np.pi * 0.003**2,
    ),
    "function": (af.Pressure(lambda x: 1.0 * (x[:, 0] > 1.83), boundary="z1"), 0.17),
}


@alone_and_on_two
@both_methods
def test_loads_that_are_finer_than_an_element_keep_their_totals(method, ranks):
    with af.Solver(problem(SLAB, [BASE], [], subdivisions=2), method=method) as solver:
        for name, (load, total) in FINE_LOADS.items():
            found = solver.solve(loads=[load]).report()
            assert carried(found)[2] == pytest.approx(
                total, rel=2e-3 if name == "function" else 1e-5
            ), name
            assert not warnings_of(found), name


@alone_and_on_two
def test_a_function_whose_total_does_not_settle_is_flagged(ranks):
    strip, clamp = box([2, 1], [2, 1]), af.Support(boundary="y0", displacement=[0, 0])
    spike = af.Pressure(lambda x: np.abs(x[:, 0] - 1.2345) ** -0.99, boundary="y1")
    (warning,) = warnings_of(report(problem(strip, [clamp], [spike], subdivisions=2)))
    assert "load 1: its total does not settle" in warning


@alone_and_on_two
def test_a_place_beyond_the_ball_is_told_the_range_of_its_surface(ranks):
    beyond = af.Support(where="z > 1.1", displacement=[0, 0, 0])
    with pytest.raises(af.InputError, match=r"picks nothing.*z runs from -1 to 1$"):
        af.solve(af.Problem(ball(), af.Mesh(subdivisions=1), [UNIT], [beyond]))


@pytest.fixture
def bounded(monkeypatch):
    """The numbers of cells over which a place or a value has been bounded, call by call."""
    counts, bounds = [], Integrand.bounds

    def counting(self, atlas, cells, closed=False):
        counts.append(len(cells))
        return bounds(self, atlas, cells, closed)

    monkeypatch.setattr(Integrand, "bounds", counting)
    return counts


def test_the_search_for_a_support_on_each_patch_grows_like_their_number(bounded):
    work = []
    for n in (4, 12):
        supports = [
            af.Support(where=f"y == 0 and {k} <= x <= {k + 1}", displacement=[0, 0])
            for k in range(n)
        ]
        af.Solver(problem(box([n, 1], [n, 1]), supports, [], subdivisions=1)).close()
        work.append(sum(bounded) - sum(work))
    assert 0 < work[1] < 4 * work[0]


def test_a_further_load_case_repeats_no_search(bounded):
    loads = [FINE_LOADS["disc"][0], FINE_LOADS["pad"][0], af.Force([0, 0, 1], where="x + z == 2.5")]
    with af.Solver(problem(SLAB, [BASE], loads, subdivisions=2)) as solver:
        before = len(bounded)
        solver.solve(loads=[*loads[::-1], af.Pressure(7, boundary="z1", where=loads[1].where)])
    assert len(bounded) == before > 0


@pytest.mark.parametrize("seed", range(6))
def test_a_random_patch_of_pressure_on_a_turned_plate_has_its_force_and_moment(seed):
    random, turn = np.random.default_rng(seed), rotation(3, seed)
    centre = np.r_[random.uniform([0.3, 0.3], [1.7, 0.7]), 0.5]
    a, b = 10 ** random.uniform(-2.3, -0.8, 2)
    angle = random.uniform(0, np.pi)
    axes = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]])
    s, t = (
        "({} * x + {} * y + {} * z - {})".format(*(turn @ axis), axis @ centre)
        for axis in axes / [[a], [b]]
    )
    inside, area = [(f"{s}^2 + {t}^2 < 1", np.pi), (f"abs{s} < 1 and abs{t} < 1", 4)][seed % 2]
    top, clamp = ["0:w1", "1:w1"], af.Support(faces=["0:w0", "1:w0"], displacement=[0, 0, 0])
    load = af.Pressure(f"1 if {inside} else 0", faces=top)
    if seed < 3:
        load = af.Pressure(1, faces=top, where=inside)
    found = report(problem(rotated(SLAB, turn), [clamp], [load], subdivisions=2 + seed % 3))
    force = area * a * b * turn[:, 2]
    assert close(found["reactions"][0]["force"], force, 2e-4)
    assert close(found["reactions"][0]["moment"], np.cross(turn @ centre, force), 2e-4)
    assert not warnings_of(found)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_wedge_of_pressure_on_a_tube_has_its_force(seed):
    random = np.random.default_rng(seed)
    start, width = random.uniform(0.1, 2), 10 ** random.uniform(-2.5, 0)
    low, high = np.sort(random.uniform(0, 1, 2))
    where = f"{start} < atan2(y, x) < {start + width} and {low} < z < {high}"
    tube, clamp = af.Geometry([sector(1, 2, 0, 180, 1)]), af.Support(where="z == 0", x=0, y=0, z=0)
    found = report(problem(tube, [clamp], [af.Pressure(1, faces=["0:u1"], where=where)]))
    chord = np.diff([[np.sin(t), -np.cos(t), 0] for t in (start, start + width)], axis=0)[0]
    assert close(carried(found), 2 * (high - low) * chord, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_block_on_two_random_lines_divides_its_weight_by_the_lever_rule(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform([0.05, 1.1], [0.9, 1.95])
    supports = [
        af.Support(where=f"z == 0 and x == {a}", displacement=[0, 0, 0]),
        af.Support(where=f"z == 0 and x == {b}", z=0),
    ]
    weight, subdivisions = [af.BodyForce([0, 0, -1])], int(random.integers(1, 5))
    found = report(problem(SLAB, supports, weight, subdivisions=subdivisions))
    shares = [reaction["force"][2] for reaction in found["reactions"]]
    assert close(shares, np.array([b - 1, 1 - a]) / (b - a), 1e-6)
    assert not warnings_of(found)
