"""Bodies that inertia or springs hold, against statics."""

import numpy as np
import pytest
from cases import ALL_METHODS, close, on_any_ranks
from shapes import box, sector

import afieti_mpi as af

FREE = af.Analysis(free=True)
MESH = af.Mesh(degree=2, subdivisions=2, refine=[{"patches": [0], "factor": 2}])
STEEL = af.Material(210e9, 0, density=7850)


def bar(d, supports=(), loads=(), **more):
    return af.Problem(box([4, 1, 1][:d], [3, 1, 1][:d]), MESH, [STEEL], supports, loads, **more)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize(
    ("d", "supports"), [(2, []), (3, []), (3, [af.Support(boundary="z0", z=0)])]
)
def test_a_free_bar_that_is_pushed_has_a_linear_stress(d, supports, method, launch):
    push = af.Force([1e6, 0, 0][:d], boundary="x0")
    solution = af.solve(bar(d, supports, [push], analysis=FREE), method=method)
    x, report = np.linspace(0, 4, 9), solution.report()
    points = np.c_[x, 0.2 + 0 * x, 0.9 + 0 * x][:, :d]
    assert close(solution.stress(points)[:, 0, 0], -1e6 * (1 - x / 4), 1e-6)
    # The mean displacement is zero.
    wanted = 1e6 / 210e9 * ((4 - x) ** 2 / 8 - 2 / 3)
    assert close(solution.displacement(points), np.outer(wanted, np.eye(d)[0]), 1e-6)
    assert close(report["acceleration"]["linear"], 1e6 / (4 * 7850) * np.eye(d)[0], 1e-9)
    assert np.abs(report["acceleration"]["angular"]).max() < 1e-9
    assert report["mass"] == pytest.approx(4 * 7850)


def test_a_body_on_a_hinge_turns_as_newton_says():
    """About the hinge, the bar's inertia is m·(4² + 1²)/3."""
    hinge = af.Support(where="x == 0 and y == 0", displacement=[0, 0])
    report = af.solve(bar(2, [hinge], [af.Gravity([0, -10])], analysis=FREE)).report()
    spin, mass = -10 * 2 / (17 / 3), 4 * 7850
    linear = spin * np.array([-0.5, 2])
    assert report["acceleration"]["angular"] == pytest.approx([spin])
    assert close(report["acceleration"]["linear"], linear, 1e-9)
    assert close(report["reactions"][0]["force"], mass * (linear - [0, -10]), 1e-6)


def test_separate_parts_fall_freely_without_stress():
    near = sector(1, 2, 0, 90)
    far = af.Patch(near.knots, near.control_points + 9, near.weights)
    problem = af.Problem(
        af.Geometry([near, far]),
        af.Mesh(degree=3, subdivisions=4),
        [STEEL],
        [],
        [af.Gravity([0, -10])],
        analysis=FREE,
    )
    report = af.solve(problem).report()
    assert close(report["acceleration"]["linear"], [0, -10], 1e-6)
    assert report["maximum"]["von_mises"]["value"] < 1e-5 * 7850 * 10


def test_without_the_key_a_free_body_is_refused_with_it():
    with pytest.raises(af.InputError, match=r"can slide along y.*free = true"):
        af.solve(bar(2, [af.Support(boundary="x0", x=0)]))


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize(("d", "k"), [(2, 1e4), (3, 1e10), (2, 1e17)])
def test_a_block_on_springs_sinks_by_the_pressure_over_their_stiffness(d, k, method, launch):
    problem = bar(d, [af.Support(boundary="y0", spring=k)], [af.Pressure(1e6, boundary="y1")])
    solution = af.solve(problem, method=method)
    point, report = [3.3, 0, 0.4][:d], solution.report()
    assert close(solution.displacement(point), [-1e6 / k * np.eye(d)[1]], 1e-6 + 1e-19 * k)
    assert close(solution.stress(point)[0], np.diag([0, -1e6, 0]), 1e-5)
    assert close(report["reactions"][0]["force"], 4e6 * np.eye(d)[1], 1e-6)
    assert report["reactions"][0]["moment"][-1] == pytest.approx(8e6, rel=1e-6)
    assert report["strain_energy"] == pytest.approx(4 * 1e12 / (2 * 210e9), rel=1e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_support_that_moves_pulls_on_a_spring(method):
    supports = [
        af.Support(boundary="x1", spring=[210e9 / 4, 0], name="spring"),
        af.Support(boundary="x0", displacement=[1e-3, 0], name="jack"),
    ]
    reactions = af.solve(bar(2, supports), method=method).report()["reactions"]
    force = 1e-3 * 210e9 / 8
    assert [entry["name"] for entry in reactions] == ["spring", "jack"]
    assert close([entry["force"] for entry in reactions], [[-force, 0], [force, 0]], 1e-7)


def test_springs_leave_free_only_what_they_do_not_touch():
    soft = af.Support(boundary="y0", spring=[1e3, 1e13])
    report = af.solve(bar(2, [soft], [af.Force([1, 0], boundary="x1")])).report()
    assert close(report["reactions"][0]["force"], [-1, 0], 1e-6)
    ring = af.Geometry([sector(1, 2, start, start + 90) for start in range(0, 360, 90)])
    bed = af.Support(where="x**2 + y**2 == 4", normal_spring=1e9)
    with pytest.raises(af.InputError, match="can spin about z"):
        af.solve(af.Problem(ring, af.Mesh(degree=2, subdivisions=1), [STEEL], [bed]))
