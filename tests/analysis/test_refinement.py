"""Refinement to an accuracy, which a problem without a mesh gets by default."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from cases import UNIT, on_any_ranks, report
from mpi4py import MPI
from shapes import block, box, sector

import afieti_mpi as af
from afieti_mpi.problem import resolved

STEEL = af.Material(210e9, 0.0, density=7800, expansion=1e-5, conductivity=50)
CLAMP = af.Support(boundary="x0", displacement=[0, 0])


def strip(length=1.0, depth=0.01, support=CLAMP, loads=None, **tables):
    """A cantilever under a pressure of 1 on its top."""
    geometry = replace(box([length, depth], [1, 1]), plane="stress")
    loads = [af.Pressure(1, boundary="y1")] if loads is None else loads
    return af.Problem(geometry, materials=[STEEL], supports=[support], loads=loads, **tables)


def bending(arm, depth):
    """The stress on the top of `strip`, at this distance from its free end."""
    return 3 * arm**2 / depth**2


def holed_plate(width, **tables):
    """A quarter of a wide plate that is pulled along x, with a hole of radius 1."""
    net = np.array([[[1, 0], [1, np.tan(np.pi / 8)], [0.5**0.5] * 2], [[1, 0], [1, 0.5], [1, 1]]])
    net[1] *= width
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [[1, np.cos(np.pi / 8), 1], [1, 1, 1]]
    patches = [af.Patch(knots, points, weights) for points in (net, net[..., ::-1])]
    return af.Problem(
        af.Geometry(patches, plane="stress"),
        materials=[UNIT],
        supports=[af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)],
        loads=[af.Traction([1, 0], where=f"x == {width}")],
        **tables,
    )


@on_any_ranks
@pytest.mark.parametrize("thickness", [0.01, 0.002])
def test_a_thin_arch_needs_no_mesh(launch, thickness):
    arch = af.Problem(
        af.Geometry([sector(1 - thickness / 2, 1 + thickness / 2)], plane="stress"),
        materials=[STEEL],
        supports=[af.Support(faces=["0:v0"], displacement=[0, 0])],
        loads=[af.Force([0, 1], faces=["0:v1"])],
        probes=[[0, 1]],
    )
    found = report(arch)
    assert (found["accuracy"], found["accuracy_met"]) == (0.02, True)
    tip = np.pi / (4 * 210e9 * thickness**3 / 12)
    assert found["probes"][0]["displacement"][1] == pytest.approx(tip, rel=1e-3)


@pytest.mark.parametrize("mesh", [af.Mesh(subdivisions=1), af.Mesh(element_size=0.5)])
def test_a_mesh_that_is_given_is_solved_as_it_is(mesh):
    assert "refinements" not in report(strip(mesh=mesh))


def test_the_degree_rises_unless_it_is_given():
    meshes = [af.Mesh(subdivisions=2, accuracy=0.001, degree=degree) for degree in (None, 2)]
    free, fixed = (report(holed_plate(5, mesh=mesh)) for mesh in meshes)
    assert free["refinements"][0]["degree"] == fixed["degree"] == 2 < free["degree"]
    assert free["dofs"] < fixed["dofs"]
    assert free["strain_energy"] == pytest.approx(fixed["strain_energy"], rel=2e-6)


def test_the_default_stops_at_its_dofs_and_says_how_good_it_is(monkeypatch):
    monkeypatch.setattr(resolved, "_MOST_DEFAULT_DOFS", 150)
    problem = strip(depth=0.3, mesh=af.Mesh(degree=1))
    found = report(problem)
    assert 75 < found["dofs"] <= 150
    assert not found["accuracy_met"]
    assert "stops at 150 dofs" in found["warnings"][-1]
    assert f"estimated error of {found['estimated_error']:.2g}" in found["warnings"][-1]
    assert report(replace(problem, mesh=af.Mesh(degree=1, accuracy=0.1)))["dofs"] > 150


@pytest.mark.parametrize("degree", [None, 2])
@pytest.mark.parametrize(
    "support", [af.Support(boundary="x0", spring=1e8), replace(CLAMP, displacement=[0, 1])]
)
def test_a_large_rigid_motion_hides_no_error(support, degree):
    path = af.Path(from_=[0.8, 0.01], to=[0.8, 0])
    found = report(strip(support=support, mesh=af.Mesh(degree, accuracy=0.01), paths=[path]))
    assert found["accuracy_met"]
    assert found["paths"][0]["stress"][0][0][0] == pytest.approx(bending(0.2, 0.01), rel=0.01)


@on_any_ranks
def test_a_stiff_part_on_a_soft_one_is_judged_by_its_own_strain(launch):
    problem = af.Problem(
        af.Geometry([block([0, 0], [0.05, 0.02]), block([0.05, 0], [1, 0.02])], plane="stress"),
        af.Mesh(degree=2),
        [STEEL, af.Material(1e4, 0.0, patches=[0])],
        [af.Support(where="x == 0", displacement=[0, 0])],
        [af.Pressure(1e-6, faces=["1:v1"])],
    )
    x = np.array([0.3, 0.5, 0.7])
    stresses = af.solve(problem).stress(np.c_[x, 0.02 + 0 * x])[:, 0, 0]
    assert stresses == pytest.approx(1e-6 * bending(1 - x, 0.02), rel=0.05)


UNSTRESSED = {
    "free fall": {"analysis": {"free": True}, "loads": [af.Gravity([0, -10])]},
    "a shift": {"supports": [af.Support(where="y == 0", displacement=["1 - y/10", "x/10"])]},
    "no load": {"supports": [af.Support(where="y == 0", displacement=[0, 0])]},
    "loads that cancel": {
        "supports": [af.Support(where="y == 0", displacement=[0, 0])],
        "loads": [af.Pressure(p, faces=["0:u0"]) for p in (0.1, 0.2, -0.3)],
    },
    "free expansion": {"analysis": {"free": True}, "loads": [af.Temperature(100)]},
    "one temperature": {
        "analysis": {"kind": "heat"},
        "heat": [af.Heat(faces=["0:u0"], convection=30, ambient=300)],
    },
}


@pytest.mark.parametrize("mesh", [None, af.Mesh(subdivisions=1), af.Mesh(3, 6)])
@pytest.mark.parametrize("name", UNSTRESSED)
def test_a_body_without_stress_is_done_at_once(name, mesh):
    geometry = af.Geometry([sector(1, 2)], plane="stress")
    found = report(af.Problem(geometry, mesh, [STEEL], **UNSTRESSED[name]))
    assert found["estimated_error"] < 1e-3
    assert not [text for text in found["warnings"] if "linear theory" not in text]
    assert mesh or (found["accuracy_met"] and len(found["refinements"]) == 1)


def test_a_small_stress_beside_a_free_expansion_is_resolved():
    held = [af.Support(boundary="x0", x=0), af.Support(boundary="x0", where="y == 0", y=0)]
    loads = [af.Pressure(10, boundary="y1"), af.Pressure(10, boundary="y0"), af.Temperature(100)]
    loads.append(af.Traction(["1e6 * (y - 0.005) / 0.005", 0], boundary="x1"))
    problem = replace(strip(loads=loads, probes=[[0.5, 0.01]]), supports=held)
    assert report(problem)["probes"][0]["stress"][0][0] == pytest.approx(1e6, rel=0.02)


@on_any_ranks
def test_the_largest_stress_settles_without_a_probe(launch):
    found = report(holed_plate(200, mesh=af.Mesh(accuracy=0.005)))
    assert found["maximum"]["von_mises"]["value"] == pytest.approx(3, rel=0.005)
    assert found["accuracy_met"]
    assert "singular_points" not in found


def test_a_path_settles_where_there_is_hardly_any_energy():
    found = report(
        holed_plate(300, mesh=af.Mesh(degree=2), paths=[af.Path(from_=[1, 0], to=[4, 0])])
    )
    x = np.array(found["paths"][0]["points"])[:, 0]
    stresses = np.array(found["paths"][0]["stress"])[:, 1, 1]
    assert stresses == pytest.approx((x**-2 - 3 * x**-4) / 2, abs=0.02)


def test_thin_layers_beside_a_small_hole_are_not_gripped_by_a_support():
    layers = af.Grade(12, where="x == 0 and y == 1")
    problem = holed_plate(1000, mesh=af.Mesh(4, 4, grade=[layers]), probes=[[0, 1]])
    assert report(problem)["probes"][0]["stress"][0][0] == pytest.approx(3, rel=0.01)


@pytest.mark.slow
@on_any_ranks
def test_a_corner_in_space_is_not_met_too_early(launch):
    corners = np.array(list(product((0, 1), repeat=3))[:7])
    problem = af.Problem(
        af.Geometry([block(corner, corner + 1) for corner in corners]),
        af.Mesh(accuracy=0.05),
        [UNIT],
        [af.Support(where="z == 2", displacement=[0, 0, 0])],
        [af.BodyForce([1, 0, -1])],
    )
    found = report(problem)
    truth = (1 - found["strain_energy"] / 35.1136) ** 0.5  # extrapolated, by NGSolve and MFEM too
    assert found["accuracy_met"]
    assert 0.8 * truth < found["estimated_error"] < min(1.5 * truth, 0.05)
    for point in found["singular_points"]:  # on a re-entrant edge, or on the clamp's rim
        assert np.isclose(point, 1, atol=1e-3).sum() >= 2 or point[2] == pytest.approx(2)


@pytest.mark.slow
def test_a_plate_does_not_sink_through_its_point_supports():
    corners = "(x == 0 or x == 1) and (y == 0 or y == 1) and z == 0"
    held = [af.Support(where=corners, z=0), af.Support(where="y == 0 and " + corners, y=0)]
    held.append(af.Support(where="x == 0 and y == 0 and z == 0", x=0))
    problem = af.Problem(
        box([1, 1, 0.02], [1, 1, 1]),
        materials=[af.Material(210e9, 0.3)],
        supports=held,
        loads=[af.Pressure(100, boundary="z1")],
        probes=[[0.5, 0.5, 0]],
    )
    found, rigidity = report(problem), 210e9 * 0.02**3 / 12 / (1 - 0.3**2)
    assert -found["probes"][0]["displacement"][2] == pytest.approx(2.55 / rigidity, rel=0.05)
    assert not found["accuracy_met"]
    assert "the energy is unbounded" in found["warnings"][-1]


def test_a_point_support_that_carries_nothing_is_not_singular():
    held = [af.Support(boundary="x0", x=0), af.Support(where="x == 0 and y == 0", y=0)]
    pull = af.Traction(["y**2", 0], boundary="x1")
    found = report(replace(strip(depth=0.5, loads=[pull]), supports=held))
    assert found["accuracy_met"]
    assert not found["warnings"]


def beam_frequencies(depth):
    return (
        np.array([1.875104, 4.694091, 7.854757]) ** 2 * depth * (210e9 / 93600) ** 0.5 / 2 / np.pi
    )


@pytest.mark.mpi
def test_a_frequency_is_refined_alike_on_any_ranks():
    problem = replace(holed_plate(3, mesh=af.Mesh(degree=2, accuracy=0.01)), materials=[STEEL])
    found, alone = (af.modes(problem, 1, comm).report() for comm in (None, MPI.COMM_SELF))
    assert found["dofs"] == alone["dofs"] > found["refinements"][0]["dofs"]
    assert found["modes"][0]["frequency"] == pytest.approx(alone["modes"][0]["frequency"], rel=1e-7)


@pytest.mark.parametrize("mesh", [None, af.Mesh(degree=2, accuracy=0.002)])
def test_frequencies_have_their_accuracy(mesh):
    found = af.modes(strip(depth=0.002, mesh=mesh), 3).report()
    errors = [mode["frequency"] for mode in found["modes"]] / beam_frequencies(0.002) - 1
    assert found["accuracy_met"]
    assert np.abs(errors).max() < found["accuracy"]
    assert 0.6 < found["modes"][2]["estimated_error"] / (errors[2] + 1e-4) < 3


def test_a_free_ring_has_its_rigid_and_its_bending_modes():
    patches = [sector(0.995, 1.005, angle, angle + 90) for angle in range(0, 360, 90)]
    ring = af.Problem(af.Geometry(patches, plane="stress"), None, [STEEL], analysis={"free": True})
    oval = 6 / 5**0.5 * 0.01 * (210e9 / 93600) ** 0.5 / 2 / np.pi
    assert af.modes(ring, 5).frequencies == pytest.approx([0, 0, 0, oval, oval], rel=0.02)


def test_more_modes_than_the_bare_geometry_has():
    coarse, fine = (af.modes(strip(depth=0.3, mesh=m), 60) for m in (None, af.Mesh(5, [24, 10])))
    assert coarse.frequencies == pytest.approx(fine.frequencies, rel=0.02)


def test_buckling_factors_have_their_accuracy():
    column = strip(depth=0.002, loads=[af.Force([-1, 0], boundary="x1")], mesh=af.Mesh(degree=2))
    euler = np.pi**2 * 210e9 * 0.002**3 / 48
    assert af.buckling(column, 2).factors == pytest.approx([euler, 9 * euler], rel=0.02)


def test_the_first_solve_refines_for_its_own_loads_and_later_ones_add_to_it():
    peak = af.Pressure("1 + 10 * exp(-((x - 0.4) / 0.004)^2)", boundary="y1")
    with af.Solver(strip(depth=0.5, loads=[], probes=[[0.4, 0.5]])) as solver:
        first, second = solver.solve([peak]), solver.solve([af.Pressure(1, boundary="y1")])
    assert (first - second).stress([0.4, 0.5])[0, 1, 1] == pytest.approx(-10, rel=0.02)


def test_a_mesh_that_is_too_coarse_for_later_work_is_refined_again():
    pull = af.Pressure(-1, boundary="x1")
    wave = af.Pressure("cos(12 * pi * x)", boundary="y1")
    with af.Solver(strip(depth=0.002, loads=[pull])) as solver:
        assert len(solver.solve().report()["refinements"]) == 1
        assert solver.modes(3).frequencies == pytest.approx(beam_frequencies(0.002), rel=0.02)
        assert solver.solve().report()["accuracy_met"]
        stress = solver.solve([wave]).stress([0.25, 0.002])[0, 0, 0]
    assert stress == pytest.approx(6 * 2 / (12 * np.pi * 0.002) ** 2, rel=0.03)


def test_the_mesh_stays_once_a_host_has_its_objects():
    with af.Solver(strip(depth=0.1)) as solver:
        size = solver.stiffness.getSize()[0]
        assert solver.solve().report()["accuracy_met"]
        assert solver.modes(8)[0].vector.getSize() == size


@on_any_ranks
def test_heat_cases_and_combinations_are_refined_together_alike_on_any_ranks(launch):
    problem = af.Problem(
        af.Geometry([sector(1, 3, angle, angle + 30) for angle in (0, 30, 60)], plane="stress"),
        materials=[STEEL],
        supports=[af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)],
        loads=[af.Pressure(1e8, where="x^2 + y^2 == 1", case="bore")],
        heat=[
            af.Heat(where="x^2 + y^2 == 1", temperature=100, case="warm"),
            af.Heat(where="x^2 + y^2 == 9", temperature=0, case="warm"),
        ],
        combinations=[af.Combination("both", {"bore": 1, "warm": 1})],
        probes=[[1, 0]],
    )
    found, alone = report(problem), report(problem, comm=MPI.COMM_SELF)
    thermal = 210e9 * 1e-5 * 100 / 2 * (1 / np.log(3) - 9 / 4)
    hoop = [case["probes"][0]["stress"][1][1] for case in found["cases"]]
    assert hoop == pytest.approx([1.25e8, thermal, 1.25e8 + thermal], abs=0.02 * 1.25e8)
    assert found["cases"][1]["heat"]["estimated_error"] < 0.02
    assert found["strain_energy"] == pytest.approx(alone["strain_energy"], rel=1e-7)


def test_a_wave_in_a_curved_volume_has_its_total():
    tube = af.Geometry([sector(1, 2, height=3)])
    load = af.BodyForce([0, 0, "sin(4 * z) * x"])
    held = af.Support(where="z == 0", displacement=[0, 0, 0])
    found = report(af.Problem(tube, af.Mesh(3, [1, 2, 3]), [UNIT], [held], [load]))
    total = (1 - np.cos(12)) / 4 * 7 / 3
    assert found["reactions"][0]["force"][2] == pytest.approx(-total, rel=1e-4)


def test_the_skins_of_a_sandwich_wrinkle_before_it_bends():
    layers = [block([0, low], [300, high]) for low, high in pairwise([0, 0.5, 50.5, 51])]
    problem = af.Problem(
        af.Geometry(layers, plane="stress"),
        materials=[af.Material(7e4, 0.0), af.Material(50, 0.0, patches=[1])],
        supports=[
            af.Support(where="x == 0", displacement=[0, 0]),
            af.Support(where="x == 300", x=-0.3),
        ],
    )
    stress = 70 * af.buckling(problem, 1).factors[0]
    # A skin on an elastic half plane buckles at 0.83·∛(E·E_c·G_c), and sooner at a free end.
    assert 0.5 < stress / (0.83 * (7e4 * 50 * 25) ** (1 / 3)) < 1.05


@pytest.mark.parametrize("half_width", [0.25, 0.1])
def test_the_tip_of_a_slot_is_not_taken_for_a_singular_point(half_width):
    arc = np.array([[1, 0], [1, 1], [0, 1]])
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [[1, 0.5**0.5, 1]] * 2
    plate = af.Patch(knots, np.array([arc * [1, half_width], 200 * arc]), weights)
    problem = replace(
        holed_plate(200),
        geometry=af.Geometry([plate], plane="stress"),
        loads=[af.Traction([0, "y / 200"], faces=["0:u1"])],
    )
    found = report(problem)
    assert found["maximum"]["von_mises"]["value"] == pytest.approx(1 + 2 / half_width, rel=0.02)
    assert "singular_points" not in found


def test_a_hot_spot_with_hardly_any_energy_has_its_peak():
    spot = af.Temperature("100 * exp(-((x - 0.7)^2 + (y - 0.4)^2) / 1e-4)")
    held = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", y=0)]
    problem = strip(depth=1, loads=[spot, af.Pressure(1e8, boundary="x1")], probes=[[0.7, 0.4]])
    found = report(replace(problem, supports=held))
    assert found["estimated_error"] > 0
    assert np.diag(found["probes"][0]["stress"])[:2] == pytest.approx([-2.05e8, -1.05e8], rel=0.02)
