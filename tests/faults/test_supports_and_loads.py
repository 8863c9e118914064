"""Supports and loads that are missing, clash, or come in awkward sizes."""

import resource

import numpy as np
import pytest
from cases import METHODS, UNIT, close, gallery, hanging, report
from shapes import block, box, rotated, rotation, sector

import afieti_mpi as af

CUBES = box([2, 1, 1], [2, 1, 1])
CLAMP = af.Support(boundary=1, displacement=[0, 0, 0])
WEIGHT = af.BodyForce([0, 0, -1])


def problem(supports, loads=(), geometry=CUBES, material=UNIT, **mesh):
    return af.Problem(geometry, af.Mesh(**{"subdivisions": 2, **mesh}), [material], supports, loads)


def rollers(*boundaries):
    return [af.Support(boundary=boundary, normal=0) for boundary in boundaries]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("supports", "message"),
    [
        ([], "patches 0, 1 can slide and spin freely: no support"),
        (rollers(1, 5), "patches 0, 1 can slide along y;"),
        (rollers(1), "can slide along y and along z;"),
        ([af.Support(where="x == 0 and z == 1", displacement=[0, 0, 0])], "can spin about y"),
        ([af.Support(where="x == 3", x=0)], r'"x == 3" picks nothing.*x runs from 0 to 2'),
        ([af.Support(boundary=1, where="x > 1", x=0)], "on its faces, x runs from 0 to 0"),
    ],
)
def test_supports_that_do_not_hold_are_refused(method, supports, message):
    with pytest.raises(af.InputError, match=message):
        af.solve(problem(supports, [WEIGHT]), method=method)


def test_an_unsupported_second_part_is_named():
    with pytest.raises(af.InputError, match=r"^patch 1 can slide"):
        af.solve(hanging([block([0, 0], [1, 1]), block([2, 0], [3, 1])]))


@pytest.mark.parametrize("method", METHODS)
def test_two_separate_parts_are_solved_at_once(method):
    geometry = af.Geometry([block([0, 0], [1, 1]), block([2, 0], [3, 1])])
    supports = [af.Support(where="y == 0", displacement=["5 if x > 1.5 else 0", 0])]
    solution = af.solve(problem(supports, [af.BodyForce([0, -1])], geometry), method=method)
    first, second = solution.displacement([[1, 1], [3, 1]])
    assert close(second - [5, 0], first, 1e-7)


@pytest.mark.parametrize("digits", [16, 6])
def test_an_annulus_on_a_roller_can_spin(digits):
    ring = sector(1, 2, 10, 370)
    ring = af.Patch(ring.knots, ring.control_points.round(digits), ring.weights.round(digits))
    with pytest.raises(af.InputError, match="can spin about z"):
        af.solve(problem([af.Support(faces=["0:u0"], normal=0)], geometry=af.Geometry([ring])))


@pytest.mark.parametrize("where", ["x == 3", "x == 2 and y == 0"])
def test_a_load_that_picks_no_area_is_refused(where):
    with pytest.raises(af.InputError, match=r"load 1: .* picks nothing"):
        af.solve(problem([CLAMP], [af.Pressure(1, where=where)]))


@pytest.mark.parametrize(
    ("supports", "loads"),
    [
        ([af.Support(boundary=1, displacement=["sqrt(y - 0.5)", 0, 0])], []),
        ([CLAMP], [af.Pressure("log(y - 0.5)", boundary=2)]),
        ([CLAMP], [af.BodyForce([0, 0, "sqrt(-x)"])]),
    ],
)
def test_a_value_that_is_no_number_is_refused_with_its_place(supports, loads):
    with pytest.raises(af.InputError, match=r"1: its value is NaN at \("):
        af.solve(problem(supports, loads))


def test_a_value_need_only_be_a_number_on_its_own_part():
    supports = [af.Support(boundary=1, where="y >= 0.5", displacement=["0*sqrt(y - 0.5)", 0, 0])]
    loads = [af.Force([0, 0, 1], boundary=2, where="y**2 + z**2 < 0.4")]
    (reaction,) = report(problem(supports, loads))["reactions"]
    assert close(reaction["force"], [0, 0, -1], 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_later_of_two_supports_wins_and_reactions_count_once(method):
    supports = [CLAMP, af.Support(name="lift", boundary=5, z=0.25)]
    solution = af.solve(problem(supports, [WEIGHT]), method=method)
    found = solution.report()
    assert solution.displacement([[0, 0.5, 0]])[0] == pytest.approx([0, 0, 0.25], abs=1e-7)
    assert "support 1: a later support disagrees" in found["warnings"][0]
    assert close(np.sum([r["force"] for r in found["reactions"]], axis=0), [0, 0, 2], 1e-6)
    assert close(np.sum([r["moment"] for r in found["reactions"]], axis=0), [1, -2, 0], 1e-6)
    assert found["reactions"][1]["force"][:2] == [0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_supports_that_share_nodes_split_their_reaction_by_area(method):
    supports = [af.Support(faces=[f"{k}:w0"], z=0) for k in (0, 1)]
    geometry = af.Geometry([block([0, 0, 0], [1, 1, 1]), block([1, 0, 0], [4, 1, 1])])
    supports += [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    found = report(problem(supports, [af.Pressure(1, where="z == 1")], geometry), method=method)
    assert close([r["force"][2] for r in found["reactions"]], [1, 3, 0, 0], 1e-6)
    assert not found["warnings"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("angle", [90, 50])
def test_a_turned_problem_gives_the_turned_answer(method, angle):
    plain = af.Geometry([sector(1, 2, 0, angle / 2, 1), sector(1, 2, angle / 2, angle, 1)])
    faces = [["0:v0"], ["1:v1"], ["0:w0", "1:w0"], ["0:u1", "1:u1"]]
    supports = [af.Support(faces=f, normal=0.01 * (k == 3)) for k, f in enumerate(faces)]
    loads = [af.Pressure(1, faces=["0:u0"]), af.Pressure(2, faces=["1:w1"])]
    turn, points = rotation(3, seed=angle), np.array([[1.2, 0.3, 0.7], [1.3, 1.0, 0.1]])
    refine = [{"patches": [0], "factor": 2}]
    first, second = (
        af.solve(problem(supports, loads, geometry, refine=refine), method=method, rtol=1e-10)
        for geometry in (plain, rotated(plain, turn))
    )
    assert close(second.displacement(points @ turn.T), first.displacement(points) @ turn.T, 1e-7)
    forces = [[r["force"] for r in solution.report()["reactions"]] for solution in (first, second)]
    assert close(forces[1], forces[0] @ turn.T, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_pressing_on_a_curved_roller_is_as_accurate_as_the_mesh(method):
    faces = [["0:v0"], ["0:v1"], ["0:u1"]]
    supports = [af.Support(faces=f, normal=0) for f in faces]
    material, loads = af.Material(lame=[1, 1]), [af.Pressure(1, faces=["0:u0"])]
    ring = af.Geometry([sector(1, 2, 0, 180)])
    pressed = problem(
        [*supports, af.Support(where="x == 0 and y == 2", x=0)],
        loads,
        ring,
        material,
        degree=4,
        subdivisions=16,
    )
    solution = af.solve(pressed, method=method)
    assert close(solution.displacement([[0.6, 0.8]]), [[0.15, 0.2]], 1e-6)
    assert not solution.report()["warnings"]


@pytest.mark.parametrize("degree", [1, 2])
def test_a_roller_picked_by_where_takes_no_normals_from_the_faces_beside_it(degree):
    supports = [af.Support(where=w, normal=0) for w in ("x == 0 or x == 2", "y == 0", "z == 0")]
    geometry, loads = box([2, 1, 1], [1, 1, 1]), [af.Pressure(1, where="z == 1")]
    solution = af.solve(problem(supports, loads, geometry, degree=degree, subdivisions=1))
    assert close(solution.displacement([[2, 1, 1]]), [[0, 0.39, -0.91]], 1e-7)


def test_a_roller_with_a_kink_holds_both_sides():
    corner = af.Patch(
        [[0, 0, 1, 1], [0, 0, 0.5, 1, 1]], [[[1, 0], [1, 1], [0, 1]], [[2, 0], [2, 2], [0, 2]]]
    )
    supports = [af.Support(faces=["0:u1"], normal=0.1)]
    solution = af.solve(problem(supports, geometry=af.Geometry([corner])))
    assert close(solution.displacement([[2, 2], [1, 0]]), [[0.1, 0.1], [0.1, 0.1]], 1e-9)


def test_a_line_that_a_function_picks_inside_a_smooth_face_gets_a_knot():
    supports = [CLAMP, af.Support(where=lambda x: (x[:, 0] == 1.5) & (x[:, 2] == 0), z=0)]
    solution = af.solve(problem(supports, [af.BodyForce([0, 0, -1])], subdivisions=3))
    on_line, beyond = solution.displacement([[1.5, 0.3, 0], [2, 0.3, 0]])[:, 2]
    assert abs(on_line) < 1e-7 * abs(beyond)


@pytest.mark.parametrize("method", METHODS)
def test_a_shift_of_a_metre_does_not_drown_a_strain_of_a_millionth(method):
    steel, stresses = af.Material(young=210e9, poisson=0.3), []
    for shift in (0, 1):
        supports = [
            af.Support(boundary=1, displacement=[shift] * 3),
            af.Support(boundary=2, displacement=[shift + 2e-6, shift, shift]),
        ]
        solution = af.solve(problem(supports, material=steel), method=method)
        stresses.append(solution.stress([[0.3, 0.2, 0.9], [1.5, 0.5, 0.5]]))
    assert close(*stresses, 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("local", ["geometric", "parametric", "exact"])
@pytest.mark.parametrize(
    ("length", "young", "pressure"), [(1, 210e9, 1e6), (1e3, 210e3, 1), (1, 1, 1e-12), (1, 1, 1e12)]
)
def test_units_change_neither_the_answer_nor_the_iterations(method, local, length, young, pressure):
    def solved(length, young, pressure):
        geometry, material = box([2 * length, length, length], [2, 1, 1]), af.Material(young, 0.3)
        loads = [af.Pressure(pressure, boundary=6)]
        solution = af.solve(problem([CLAMP], loads, geometry, material), method=method, local=local)
        moved = solution.displacement([[2 * length, 0, 0]]) * young / (length * pressure)
        return moved, solution.report()["iterations"]

    plain, other = solved(1, 1, 1), solved(length, young, pressure)
    assert close(other[0], plain[0], 1e-7)
    assert abs(other[1] - plain[1]) <= 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("motion", [[0, 0, 0], ["1 - 0.1*y", "0.1*x + 0.2*z", "-0.2*y"]])
def test_without_a_load_the_body_follows_its_supports_exactly(method, motion):
    solution = af.solve(problem([af.Support(boundary=1, displacement=motion)]), method=method)
    moved = [0.9, 0.4, -0.2] if any(motion) else [0, 0, 0]
    assert solution.displacement([[2, 1, 1]])[0] == pytest.approx(moved, abs=1e-13)
    assert (solution.report()["iterations"], solution.report()["strain_energy"]) == (0, 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_load_on_a_clamped_face_goes_straight_to_its_reaction(method):
    found = report(problem([CLAMP], [af.Traction([1, 2, 3], boundary=1)]), method=method)
    assert close(found["reactions"][0]["force"], [-1, -2, -3], 1e-7)
    assert found["maximum"]["displacement"]["value"] < 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_a_mesh_with_every_node_held(method):
    supports = [af.Support(boundary="all", displacement=["x", 0, 0])]
    found = report(problem(supports, degree=1, subdivisions=1), method=method)
    assert found["strain_energy"] == pytest.approx(0.7 / 0.52, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_nearly_incompressible_body_is_solved_without_a_warning(method):
    rubber = af.Material(young=1, poisson=0.499)
    found = report(problem([CLAMP], [WEIGHT], material=rubber), method=method)
    assert not any("locking" in text for text in found["warnings"])
    assert close(found["reactions"][0]["force"], [0, 0, 2], 1e-6)


def test_a_probe_outside_is_refused_before_the_solve():
    outside = af.Problem(
        CUBES, af.Mesh(subdivisions=1), [UNIT], [CLAMP], probes=[{"at": [2.1, 0, 0]}]
    )
    with pytest.raises(af.InputError, match=r"probe 1.*outside"):
        af.Solver(outside)


@pytest.mark.parametrize(
    "mesh", [{"subdivisions": 5000}, {"element_size": 1e-12}, {"subdivisions": 2, "split": 500}]
)
def test_a_mesh_that_cannot_fit_is_refused_before_allocating(mesh):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with pytest.raises(af.InputError, match=r"estimated .* GB|split would make"):
        af.Solver(gallery("cube", **mesh))
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 100_000


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_with_other_scalars_is_refused(scalar, monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", scalar)
    with pytest.raises(af.InputError, match=f"computes with {scalar.__name__}"):
        af.Solver(gallery("cube"))


@pytest.mark.parametrize("subdivisions", [1, 2, 16])
def test_a_curved_parts_weight_and_a_load_that_jumps_keep_their_totals(subdivisions):
    loads = [af.BodyForce(["1 if z > 0.5 else 0", 0, -1])]
    geometry, clamp = af.Geometry([sector(1, 2, height=1)]), af.Support(boundary=5, x=0, y=0, z=0)
    counts = [subdivisions, subdivisions, 4]
    (reaction,) = report(problem([clamp], loads, geometry, subdivisions=counts))["reactions"]
    assert close(reaction["force"], np.multiply([-0.5, 0, 1], 0.75 * np.pi), 1e-5 / subdivisions**4)
