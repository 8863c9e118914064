"""Valid bodies that are awkwardly described must give the plain description's answer."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from cases import LINEAR, METHODS, SMOOTH, UNIT, close, hanging, manufactured, report, warnings_of
from shapes import (
    LINE,
    bent_box,
    block,
    mapped,
    orientations,
    refined,
    sector,
    shifted,
    turned,
    twisted_ring,
)

import afieti_mpi as af

LEFT, RIGHT = block([0, 0, 0], [1, 1, 1]), block([1, 0, 0], [2, 1, 1])
TIP = [[1.9, 0.3, 0.8], [0.7, 0.6, 0.1]]


def tip(patches, points=TIP, method="afieti", **mesh):
    return af.solve(hanging(patches, **mesh), method=method, rtol=1e-10).displacement(points)


def linear_error(patches, support, method, **mesh):
    problem = manufactured(patches, LINEAR, support, **mesh)
    return report(problem, method=method)["error"]["relative_h1"]


@pytest.mark.parametrize("method", METHODS)
def test_all_48_orientations_give_one_answer(method):
    left, right = (refined(patch, 2, [[0.4], [0.3], [0.15, 0.6]]) for patch in (LEFT, RIGHT))
    plain = tip([left, right])
    for orientation in orientations(3):
        assert close(tip([left, turned(right, orientation)], method=method), plain, 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("count", "turns", "mesh"),
    [
        (3, 2, {"subdivisions": 2}),
        (1, 2, {"subdivisions": 2, "split": 3}),
        (1, 1, {"subdivisions": [2, 2, 3]}),
        (2, 1, {"subdivisions": 2, "refine": [{"patches": [0], "factor": 2}]}),
    ],
)
def test_a_ring_that_closes_with_a_twist_carries_a_linear_field(method, count, turns, mesh):
    ring = twisted_ring(count, turns)
    assert linear_error(ring, af.Support(boundary="all"), method, **mesh) < 1e-4
    problem = hanging(ring, clamp={"where": "x > 3"}, **mesh)
    seam = af.solve(problem).displacement([[3.1, 1e-7, 0.2], [3.1, -1e-7, 0.2]])
    assert np.abs(seam[0] - seam[1]).max() < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("arcs", [[(0, 360)], [(0, 180), (180, 360)]], ids=["self", "two faces"])
def test_a_closed_ring_under_pressure_follows_lame(method, arcs):
    geometry = af.Geometry([sector(1, 2, *arc) for arc in arcs])
    supports = [af.Support(where="x**2 + y**2 == 4", displacement=[0, 0])]
    loads = [af.Pressure(1, where="x**2 + y**2 == 1")]
    material = af.Material(lame=[1, 1])
    problem = af.Problem(geometry, af.Mesh(degree=4, subdivisions=8), [material], supports, loads)
    # u = a·(4/r − r), and σᵣᵣ(1) = −12·a
    moved = af.solve(problem, method=method).displacement([[1, 0], [0, -1]])
    assert close(moved, [[0.25, 0], [0, -0.25]], 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_a_scaled_or_far_off_part_gives_the_scaled_answer(method, scale, shift):
    def moved(x):
        return scale * np.asarray(x) + shift

    plain, points = bent_box([2, 1, 1]), [[0.8, 0.5, 0.5]]
    other = replace(plain, patches=[mapped(patch, moved) for patch in plain.patches])
    options = {"method": method, "clamp": {"boundary": 1}, "subdivisions": 2}
    found = tip(other, moved(points), **options)
    assert close(found / scale**2, tip(plain, points, **options), 1e-7)


def test_coordinates_with_six_digits_give_the_answer_to_as_many():
    plain = [sector(1, 2, a, a + 30, 1) for a in (0, 30, 60)]
    rounded = [af.Patch(p.knots, p.control_points.round(6), p.weights.round(6)) for p in plain]
    points = [[1.5, 0.1, 0.5]]
    assert close(tip(rounded, points), tip(plain, points), 2e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_gap_is_closed_with_a_warning(method):
    solution = af.solve(hanging([LEFT, shifted(RIGHT, [1e-4, 5e-5, 0])]), method=method)
    assert "gap" in solution.report()["warnings"][0]
    assert solution.report()["equilibrium_error"] < 1e-7
    assert close(solution.displacement(TIP), tip([LEFT, RIGHT]), 1e-3)


def test_a_wide_gap_leaves_a_loose_part_and_the_error_says_how_to_glue_it():
    with pytest.raises(af.InputError, match=r"patch 1 can slide.*tolerance = "):
        af.solve(hanging([LEFT, shifted(RIGHT, [4e-3, 0, 0])]))


def test_patches_that_touch_along_an_edge_are_not_joined():
    with pytest.raises(af.InputError, match="patch 1 can slide"):
        af.solve(hanging([LEFT, shifted(RIGHT, [0, 1, 0])]))


def test_a_layer_thinner_than_the_tolerance_is_compressed_like_any():
    heights = [0, 1, 1 + 1e-4, 2]
    patches = [block([0, a], [1, b]) for a, b in itertools.pairwise(heights)]
    materials = [af.Material(young=1, poisson=0), af.Material(young=1e-4, poisson=0, patches=[1])]
    supports = [af.Support(where="y == 0", displacement=[0, 0])]
    loads = [af.Pressure(1, where="y == 2")]
    solution = af.solve(
        af.Problem(af.Geometry(patches), af.Mesh(subdivisions=1), materials, supports, loads)
    )
    assert solution.displacement([[0.5, 2]])[0, 1] == pytest.approx(-(3 - 1e-4), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("split", [1, 6])
def test_neighbours_with_unrelated_knots_are_nested(method, split):
    patches = [refined(LEFT, 2, [[], [0.1666667], [0.3]]), refined(RIGHT, 1, [[], [1 / 6, 0.7]])]
    assert linear_error(patches, af.Support(where="x == 0"), method, split=split) < 1e-6


def test_knot_ranges_and_a_factor_on_the_weights_change_nothing():
    first, second = sector(1, 2, 0, 45), sector(1, 2, 45, 90)
    knots = [7 * second.knots[0], 2 * second.knots[1] - 1]
    other = af.Patch(knots, second.control_points, 5 * second.weights)
    mesh, points = {"subdivisions": 2, "refine": [{"patches": [1], "factor": 2}]}, [[1.5, 0.2]]
    assert close(tip([first, other], points, **mesh), tip([first, second], points, **mesh), 1e-8)


@pytest.mark.parametrize("orientation", [((0, 1), (False, False)), ((1, 0), (False, False))])
def test_pressure_pushes_inward_on_either_hand(orientation):
    geometry = af.Geometry([turned(block([0, 0], [1, 1]), orientation)])
    supports = [af.Support(where="x == 0", normal=0.5), af.Support(where="y == 0", y=0)]
    loads, material = [af.Pressure(1, where="x == 1")], af.Material(young=1, poisson=0)
    solution = af.solve(af.Problem(geometry, af.Mesh(subdivisions=1), [material], supports, loads))
    assert close(solution.displacement([[1, 1]]), [[-1.5, 0]], 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("split", [1, 2])
def test_the_axis_of_a_solid_cylinder_is_tied(method, split):
    wedges = [sector(0, 1, a, a + 90, 1) for a in (0, 90, 180, 270)]
    mesh = {"subdivisions": 2, "refine": [{"patches": [2], "factor": 2}], "split": split}
    problem = manufactured(wedges, SMOOTH, af.Support(where="z == 0"), degree=3, **mesh)
    solution = af.solve(problem, method=method)
    for coefficients in solution.coefficients.values():
        assert np.ptp(coefficients[0], axis=0).max() < 1e-6
    assert solution.report()["error"]["relative_h1"] < 0.02


@pytest.mark.parametrize("method", METHODS)
def test_a_pyramid_carries_a_linear_field(method):
    points = LEFT.control_points.copy()
    points[:, :, 1] = [0.4, 0.5, 1]
    pyramid = [af.Patch([LINE] * 3, points), block([0, 0, -1], [1, 1, 0])]
    mesh = {"subdivisions": 2, "refine": [{"patches": [0], "factor": 2}]}
    assert linear_error(pyramid, af.Support(where="z == -1"), method, **mesh) < 1e-6


def test_a_slit_opens_unless_all_faces_are_glued(tmp_path):
    from writers import geopdes

    patches = [block([0, 0], [1, 1]), block([0, 1], [1, 2])]
    path = tmp_path / "slit.txt"
    path.write_text(geopdes(af.Geometry(patches, {1: ["0:v1", "1:v0"]})))
    supports = [af.Support(where="x == 0", displacement=[0, 0])]
    loads = [af.Traction([0, 1], where="y == 2")]
    for glue, moves in [("auto", False), ("all", True)]:
        geometry = af.Geometry.read(path, glue=glue)
        solution = af.solve(af.Problem(geometry, af.Mesh(subdivisions=1), [UNIT], supports, loads))
        assert (solution.displacement([[1, 0]])[0, 1] > 0.1) == moves
        assert bool(warnings_of(solution.report())) != moves
