"""Supports that meet at corners, run into each other smoothly, or overlap."""

from itertools import pairwise

import numpy as np
import pytest
from cases import METHODS, close
from shapes import LINE, block, box, extruded, rotated, rotation, sector

import afieti_mpi as af

SPONGE = af.Material(young=1, poisson=0)  # its stress equals its strain, in 2D and 3D
SEEDS = range(2)


def solve(geometry, supports, loads=(), method="balancing", material=SPONGE, **mesh):
    mesh = af.Mesh(**{"degree": 2, "subdivisions": 2, **mesh})
    problem = af.Problem(geometry, mesh, [material], supports, loads)
    return af.solve(problem, method=method, rtol=1e-10)


def forces(solution):
    return np.array([reaction["force"] for reaction in solution.report()["reactions"]])


def warnings(solution):
    """Those on the supports. Sharp wedges also earn some on their shape."""
    return [text for text in solution.report()["warnings"] if text.startswith("support")]


def direction(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def kite(degrees, d):
    """A corner at the origin, between the sides v0 along x and u0, both of area 1."""
    flat = af.Patch(
        [LINE] * 2, [[[0, 0], direction(degrees)], [[1, 0], 1.5 * direction(degrees / 2)]]
    )
    return af.Geometry([flat if d == 2 else extruded(flat)])


def check_corner(degrees, d, seed, method):
    """Under pressure the stress is −I, and each roller pushes with its area along its normal."""
    rng, turn = np.random.default_rng(seed), rotation(d, seed)
    normals = np.eye(3)[:d, :d]
    normals[:2, :2] = direction(-90), direction(degrees + 90)
    normals[2:] *= -1
    normals, shift = normals @ turn.T, rng.normal(size=d)
    faces = ["0:v0", "0:u0", "0:w0"][:d]
    supports = [af.Support(faces=f, normal=n @ shift) for f, n in zip(faces, normals, strict=True)]
    loads = [af.Pressure(1, faces=["0:u1", "0:v1", "0:w1"][:d])]
    solution = solve(rotated(kite(degrees, d), turn), supports, loads, method)
    points = np.array([[0, 0, 0.3], [*0.2 * direction(degrees / 2), 1]])[:, :d] @ turn.T
    assert close(solution.displacement(points), shift - points, 1e-6)
    assert close(forces(solution)[:2], -normals[:2], 1e-6)
    assert not warnings(solution)


def random_angle(seed):
    """An angle that is between 1° and 20° from a cusp, or from a straight line."""
    angle = 20 ** np.random.default_rng(seed).random()
    return 180 - angle if seed % 2 else angle


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("seed", "degrees"), list(enumerate([1, 179, *map(random_angle, SEEDS)])))
def test_two_rollers_hold_a_corner_of_any_angle(seed, degrees, d, method):
    check_corner(degrees, d, seed, method)


@pytest.mark.parametrize("degrees", [0.3, 179.7])
def test_a_corner_too_shallow_to_tell_from_rounding_is_flagged(degrees):
    supports = [af.Support(faces=["0:v0", "0:u0"], normal=0), af.Support(faces="0:u1", x=0, y=0)]
    (warning,) = warnings(solve(kite(degrees, 2), supports))
    assert "support 1: it meets another face or support at less than 0.5°" in warning


def check_slope(degrees, d, order, method):
    """A frictionless slope cannot push sideways, so the stop at its foot takes all the weight."""
    rise = np.tan(np.radians(degrees))
    flat = af.Patch([LINE] * 2, [[[0, 0], [0, 1]], [[1, rise], [1, 1 + rise]]])
    supports = [af.Support(faces="0:v0", normal=0), af.Support(where="x == 0 and y == 0", y=0)]
    supports = supports[::order] + [af.Support(faces="0:w0", z=0)] * (d - 2)
    geometry = af.Geometry([flat if d == 2 else extruded(flat)])
    solution = solve(geometry, supports, [af.BodyForce([0, -1, 0][:d])], method)
    assert np.abs(solution.displacement([[0, 0, 0.5][:d]])[0, :2]).max() < 1e-8
    assert close(forces(solution)[:2, :2][::order], [[0, 0], [0, 1]], 1e-6)
    assert not warnings(solution)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("degrees", "d", "order"), [(1, 2, 1), (14, 2, -1), (-random_angle(2), 3, 1), (1, 3, -1)]
)
def test_a_stop_on_one_axis_holds_a_block_on_a_slope(degrees, d, order, method):
    check_slope(degrees, d, order, method)


def check_overlaps(seed, method):
    """Of the supports on a face of a box, the last sets its displacement and takes its force."""
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    is_turned = seed % 4 < 2
    turn = rotation(d, seed) if is_turned else np.eye(d)
    supports, last, outward = [], np.zeros(2 * d, int), np.zeros(2 * d)
    for number in range(6):
        faces = rng.choice(2 * d, rng.integers(1, 4) if number else 2 * d, replace=False)
        value = rng.normal()
        if len(faces) == 1 and not is_turned:
            given = {"xyz"[faces[0] // 2]: value * (-1, 1)[faces[0] % 2]}
        else:
            given = {"normal": value}
        supports.append(af.Support(boundary=(faces + 1).tolist(), **given))
        last[faces], outward[faces] = number, value
    geometry = rotated(box([1] * d, [2, 2, 1][:d]), turn)
    solution = solve(geometry, supports, method=method, refine=[{"patches": [0], "factor": 2}])

    strains, expected = outward[::2] + outward[1::2], np.zeros((len(supports), d))
    np.add.at(expected, last, np.kron(np.diag(strains), [[-1], [1]]))
    assert close(forces(solution), expected @ turn.T, 1e-7)
    point = rng.random((1, d))
    assert close(
        solution.displacement(point @ turn.T), (strains * point - outward[::2]) @ turn.T, 1e-7
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_only_the_supports_that_prevail_take_a_reaction(seed, method):
    check_overlaps(seed, method)


@pytest.mark.parametrize("method", METHODS)
def test_an_overridden_clamp_takes_nothing_where_the_values_happen_to_agree(method):
    """The later support agrees with the first in two components, and wholly along an edge."""
    supports = [
        af.Support(boundary="x0", displacement=[0, 0, 0]),
        af.Support(boundary="x0", displacement=["0.1 * z", 0, 0]),
    ]
    solution = solve(box([1] * 3, [1] * 3), supports, [af.BodyForce([1, 2, 3])], method)
    assert close(forces(solution), [[0, 0, 0], [-1, -2, -3]], 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_clamp_keeps_the_directions_that_a_later_roller_leaves(method):
    turn = rotation(3, seed=1)
    supports = [
        af.Support(boundary="x0", displacement=[0, 0, 0]),
        af.Support(boundary="x0", normal=1),
    ]
    loads = [af.BodyForce(turn @ [1, 2, 3])]
    solution = solve(rotated(box([1] * 3, [1] * 3), turn), supports, loads, method)
    assert close(forces(solution) @ turn, [[0, -2, -3], [-1, 0, 0]], 1e-7)
    assert close(solution.displacement([turn @ [0, 0.3, 0.6]]) @ turn, [[-1, 0, 0]], 1e-7)


def check_tangent(other, order, method):
    """A bend runs into a straight piece. Pushed along its length, it must slide past the joint."""
    geometry = af.Geometry([sector(1, 2), block([1, -1], [2, 0])])
    supports = [af.Support(faces="0:u1", normal=0), af.Support(faces="1:u1", **other)][::order]
    supports.append(af.Support(faces="0:v1", x=0))
    solution = solve(geometry, supports, [af.Pressure(1, faces="1:v0")], method, subdivisions=8)
    before, joint, after = solution.displacement([[2, -0.02], [2, 0], [*2 * direction(0.6)]])
    assert joint[1] > 0.5
    assert joint[1] == pytest.approx((before[1] + after[1]) / 2, rel=0.01)
    assert not any("disagrees" in w or "tangent" in w for w in solution.report()["warnings"])
    return joint


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("other", [{"normal": 0}, {"x": 0}], ids=str)
def test_a_curved_roller_that_runs_into_a_tangent_support_does_not_lock(other, method):
    assert close(check_tangent(other, 1, method), check_tangent(other, -1, method), 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("degrees", "subdivisions"), [(90, 1), (90, 2), (180, 3), (50, 4)])
def test_a_widened_bore_between_two_planes_stays_round(degrees, subdivisions, method):
    ring = af.Geometry([sector(1, 2, 0, degrees)])
    supports = [
        af.Support(faces="0:u0", normal=-1e-3),
        af.Support(faces=["0:v0", "0:v1"], normal=0),
    ]
    solution = solve(ring, supports, method=method, subdivisions=subdivisions)
    assert close(solution.displacement([direction(20)]), [1e-3 * direction(20)], 2e-3)
    assert not warnings(solution)


def check_rounded_tube(seed, method):
    """A tube on a widened bore, in patches of six digits, shortens freely past all their joints."""
    rng, turn = np.random.default_rng(seed), rotation(3, seed)
    cuts = [0, *np.sort(rng.uniform(20, 130, 2)), 150]
    patches = [sector(1, 2, a, b, 1) for a, b in pairwise(cuts)]
    exact = rotated(af.Geometry(patches), turn)
    rounded = [
        af.Patch(p.knots, p.control_points.round(6), p.weights.round(6)) for p in exact.patches
    ]
    supports = [af.Support(faces=f"{k}:u0", normal=-0.1) for k in range(3)]
    supports.append(af.Support(faces=["0:v0", "2:v1", "0:w0", "1:w0", "2:w0"], normal=0))
    loads = [af.Pressure(1, faces=["0:w1", "1:w1", "2:w1"]), af.Pressure(0.1, faces="0:u1")]
    first, second = (solve(g, supports, loads, method) for g in (exact, af.Geometry(rounded)))
    points = np.array([[*1.001 * direction(cut), 0.9] for cut in cuts[1:3]]) @ turn.T
    assert close(second.displacement(points), first.displacement(points), 1e-4)
    assert close(second.displacement(points) @ turn[:, 2], [-0.9, -0.9], 1e-4)
    assert not any("disagrees" in w or "tangent" in w for w in second.report()["warnings"])


@pytest.mark.parametrize(("seed", "method"), list(enumerate(METHODS)))
def test_rounded_coordinates_make_no_corners(seed, method):
    check_rounded_tube(seed, method)


def test_a_roller_that_ends_at_a_kink_takes_no_normal_from_beyond_it():
    net = [[[1, 0], [1, 1], [0, 1]], [[2, 0], [2, 2], [0, 2]]]
    corner = af.Patch([LINE, [0, 0, 0.5, 1, 1]], net)
    supports = [af.Support(where="x == 2", normal=0), af.Support(where="y == 0", y=0.1)]
    assert close(solve(af.Geometry([corner]), supports).displacement([[2, 2]]), [[0, 0.1]], 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("method", METHODS)
def test_supports_that_meet_across_ranks(method):
    check_corner(1, 3, 0, method)
    check_slope(1, 2, 1, method)
    check_tangent({"normal": 0}, 1, method)
    check_rounded_tube(2, method)
    for seed in range(8, 12):
        check_overlaps(seed, method)
