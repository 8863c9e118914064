"""Supports hold the place that was asked for: on parts of faces, on facets and on node sets."""

import numpy as np
import pytest
from cases import ALL_METHODS, UNIT, close, on_any_ranks, report, stated_mesh, warnings_of
from shapes import block, box, rotated, rotation, sector

import afieti_mpi as af
from afieti_mpi.parallel.comm import Steps


def test_a_load_under_a_tie_is_refused_whatever_was_loaded_before():
    lid = rotated(af.Geometry([block([-0.2, -0.2, 1], [0.2, 0.2, 1.5])]), turned_about_z(0.5))
    geometry = af.Geometry([block([-0.5, -0.5, 0], [0.5, 0.5, 1]), *lid.patches])
    clamp = af.Support(where="z == 0", displacement=[0, 0, 0])
    with af.Solver(af.Problem(geometry, af.Mesh(subdivisions=1), [UNIT], [clamp])) as solver:
        bare = af.Pressure(1, faces=["0:w1"], where=lambda x: x[:, 0] < -0.4)
        (reaction,) = solver.solve(loads=[bare]).report()["reactions"]
        assert reaction["force"][2] == pytest.approx(0.1, rel=1e-2)
        for where in (None, lambda x: x[:, 0] < 0.4):
            with pytest.raises(af.InputError, match="another patch covers a part of face 0:w1"):
                solver.solve(loads=[af.Pressure(1, faces=["0:w1"], where=where)])


def turned_about_z(angle):
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])


@on_any_ranks
def test_a_rank_receives_only_the_segments_of_a_line_load_that_are_near_it(launch, monkeypatch):
    received, join = [], Steps.join

    def counting(self, values, *near):
        found = join(self, values, *near)
        if values.ndim == 3:
            received.append((len(found), self.comm.allreduce(len(values)), self.comm.size))
        return found

    monkeypatch.setattr(Steps, "join", counting)
    clamp = af.Support(boundary="x0", displacement=[0, 0, 0])
    load = af.Force([0, 0, -1], where="z == 1 and y == 1")
    found = report(
        af.Problem(box([12, 1, 1], [12, 1, 1]), af.Mesh(subdivisions=1), [UNIT], [clamp], [load])
    )
    assert close(found["reactions"][0]["force"], [0, 0, 1], 1e-6)
    assert close(found["reactions"][0]["moment"], [1, -6, 0], 1e-6)
    own, everyones, ranks = received[0]
    assert own <= everyones * (1 / ranks + 0.25)


def solved(patches, supports, load, method="direct", **mesh):
    geometry = patches if isinstance(patches, af.Geometry) else af.Geometry(patches)
    problem = af.Problem(geometry, stated_mesh(**{"degree": 2, **mesh}), [UNIT], supports, [load])
    return af.solve(problem, method=method, rtol=1e-10)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_rim_along_the_mesh_is_held_like_the_end_of_a_patch(launch, method):
    load, tip = af.Force([0, -1], where="x == 4"), [[4, 0.5]]
    clamp = af.Support(faces=["0:v0"], displacement=[0, 0])
    parts = [block([0, 0], [1.3, 1]), block([1.3, 0], [2, 1]), block([2, 0], [4, 1])]
    wanted = solved(parts, [clamp], load, degree=3, subdivisions=1).displacement(tip)
    for where in ("x <= 1.3", "0 < x < 1.3", lambda x: x[:, 0] < 1.3):
        clamp = af.Support(boundary="y0", where=where, displacement=[0, 0])
        found = solved(box([4, 1], [2, 1]), [clamp], load, method, degree=3, subdivisions=1)
        assert close(found.displacement(tip), wanted, 1e-7)
        assert not warnings_of(found.report())


@pytest.mark.parametrize("seed", range(6))
def test_a_random_pad_on_a_turned_plate_is_held_up_to_its_rim_and_no_further(seed):
    random, turn = np.random.default_rng(seed), rotation(3, seed)
    middle, half = random.uniform([0.5, 0.3], [1.5, 0.7]), 10 ** random.uniform(-2, -0.6, 2)
    s, t = ("({} * x + {} * y + {} * z - {})".format(*turn[:, k], middle[k]) for k in (0, 1))
    less = ["<", "<="][seed % 2]
    where = f"abs{s} {less} {half[0]} and abs{t} {less} {half[1]}"
    pad = af.Support(faces=["0:w0", "1:w0"], where=where, displacement=[0, 0, 0])
    plate = rotated(box([2, 1, 0.5], [2, 1, 1]), turn)
    mesh = {"degree": 1 + seed % 3, "subdivisions": 1 + seed // 2}
    found = solved(plate, [pad], af.BodyForce([*turn[:, 2]]), **mesh)
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    inside, outside = (
        np.abs(found.displacement(np.c_[middle + half * places, 0 * places[:, 0]] @ turn.T)).max(1)
        for places in (np.r_[corners, random.uniform(-1, 1, (9, 2))], 1.02 * corners)
    )
    assert inside.max() < 1e-6 * outside.min()
    (reaction,) = found.report()["reactions"]
    assert reaction["held_area"] == pytest.approx(4 * half.prod(), rel=1e-5)


def test_a_rim_along_a_curved_face_gets_its_knot():
    clamp = af.Support(faces=["0:u0"], where="atan2(y, x) < 0.7 and z > 0.37", x=0, y=0, z=0)
    found = solved([sector(1, 2, 0, 90, 1)], [clamp], af.BodyForce([0, 0, 1]), subdivisions=2)
    (reaction,) = found.report()["reactions"]
    assert reaction["held_area"] == pytest.approx(0.7 * 0.63, rel=1e-5)


def test_an_allowance_for_round_off_does_not_make_a_roller_grip_the_faces_beside_it():
    rollers = [af.Support(where=f"{axis} < 0.01", normal=0) for axis in "xyz"]
    found = solved(
        box([1, 1, 1], [1, 1, 1]), rollers, af.Pressure(1, boundary="z1"), subdivisions=3
    )
    assert close(found.displacement([[1, 1, 1]]), [[0.3, 0.3, -1]], 1e-7)


def test_a_slanted_rim_is_held_to_the_accuracy_of_the_mesh():
    def slab(*corners):
        net = [[[[*corners[2 * i + j], z] for z in (0, 0.3)] for j in (0, 1)] for i in (0, 1)]
        return af.Patch([[0, 0, 1, 1]] * 3, net)

    load, tip = af.Force([0, 0, -1], where="x == 4"), [[4, 0.5, 0]]
    fitted = [slab((0, 0), (0, 1), (1, 0), (1.6, 1)), slab((1, 0), (1.6, 1), (4, 0), (4, 1))]
    clamp = af.Support(faces=["0:w0"], displacement=[0, 0, 0])
    wanted = solved(fitted, [clamp], load, degree=3, subdivisions=[8, 3, 2]).displacement(tip)[0, 2]
    clamp = af.Support(where="z == 0 and x < 1 + 0.6 * y", displacement=[0, 0, 0])
    for count in (8, 17, 30):
        found = solved([block([0] * 3, [4, 1, 0.3])], [clamp], load, subdivisions=[count, 5, 2])
        # The deflection goes with the cube of the free length, which may be off by h / 3.
        assert found.displacement(tip)[0, 2] == pytest.approx(wanted, rel=4 / count / 2.7)
        assert not warnings_of(found.report())


def manufactured(kind, where, **mesh):
    """A quadratic solution on the unit cube, held on a part of its surface."""
    mesh, material = (
        stated_mesh(degree=2, **mesh),
        af.Material(young=1, poisson=0.3, conductivity=1),
    )
    cube = box([1, 1, 1], [1, 1, 1])
    if kind == "heat":
        tables = {"heat": [af.Heat(where=where)], "exact": {"temperature": "x*y + z^2"}}
    else:
        tables = {"supports": [af.Support(where=where)], "exact": ["x*y", "z^2", "x - y*z"]}
    problem = af.Problem(cube, mesh, [material], analysis=af.Analysis(kind), **tables)
    return af.solve(problem, method="direct").report()


@pytest.mark.parametrize(("kind", "components"), [("static", 3), ("heat", 1)])
def test_a_support_of_the_exact_solution_gets_knots_only_if_the_mesh_would_miss_it(
    kind, components
):
    for where in ("z <= 0.4", "x + y + z < 0.9"):
        found = manufactured(kind, where, subdivisions=3)
        assert found["dofs"] == components * 5**3
        assert found["error"]["h1"] < 1e-9
    found = manufactured(kind, "z == 0 and hypot(x - 0.3, y - 0.3) < 0.1", subdivisions=1)
    assert found["error"]["h1"] < 1e-7


@on_any_ranks
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("curved", "given", "alone"),
    [
        (False, {"x": 0.4}, [{"x": 0.4}, {"x": 0.8}]),
        (True, {"displacement": [1, 2]}, [{"x": 1, "y": 2}, {"x": "0.4*x", "y": "0.4*y"}]),
    ],
)
def test_a_roller_and_components_of_other_cases_hold_what_acts(launch, order, curved, given, alone):
    geometry = af.Geometry([sector(1, 2, 10, 80) if curved else block([1, 0], [2, 1])])
    clamp, mesh = (
        af.Support(faces=["0:u0"], displacement=[0, 0]),
        af.Mesh(3, subdivisions=3, split=3),
    )
    both = [
        af.Support(faces=["0:u1"], case="a", **given),
        af.Support(faces=["0:u1"], case="b", normal=0.8),
    ]
    with af.Solver(af.Problem(geometry, mesh, [UNIT], [clamp, *both[::order]]), rtol=1e-10) as s:
        cases = s.solve_cases()
        for name, values in zip("ab", alone, strict=True):
            supports = [clamp, af.Support(faces=["0:u1"], **values)]
            wanted = af.solve(af.Problem(geometry, mesh, [UNIT], supports), rtol=1e-10)
            point = [[1.6, 0.9]]
            assert close(cases[name].displacement(point), wanted.displacement(point), 1e-4)
            assert not any("disagrees" in text for text in cases[name].report()["warnings"])


@on_any_ranks
@pytest.mark.parametrize("bore", ["x^2 + y^2 == 1", "hypot(x, y) < 1.0001"])
@pytest.mark.parametrize("seed", range(2))
def test_a_roller_on_a_part_of_a_bore_leaves_the_faces_beside_it_free(seed, bore, launch):
    upper = f"y > {np.random.default_rng(seed).uniform(0.2, 0.9)}"
    geometry = af.Geometry([sector(1, 2, 0, 40, (0, 1)), sector(1, 2, 40, 100, (0, 1))])

    def moved(**place):
        planes = [af.Support(where="y == 0", y=0), af.Support(where="z == 0", z=0)]
        supports = [af.Support(normal=-0.01, **place), *planes]
        problem = af.Problem(geometry, af.Mesh(degree=2, subdivisions=3), [UNIT], supports)
        return af.solve(problem).displacement([[0.1, 1.02, 1], [1.5, 0.1, 1]])

    named = moved(faces=["0:u0", "1:u0"], where=upper)
    assert close(moved(where=f"{bore} and {upper}"), named, 1e-3)
