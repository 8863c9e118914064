"""The public classes, and the numeric form that the solver gets from them."""

import dataclasses
import pickle

import numpy as np
import pytest
import sympy
from resolving import laws_of, loads_of, supports_of
from shapes import box

import afieti_mpi as af
from afieti_mpi.problem.conditions import Roller
from afieti_mpi.problem.problem import refinement_factors
from afieti_mpi.problem.settings import Settings, settings_of

BAR = dataclasses.replace(box([3, 1, 1], [3, 1, 1]), subdomains={"tip": [2], 7: [0, 1]})
STRIP = box([3, 1], [3, 1])
STEEL = af.Material(young=210e9, poisson=0.3)
CLAMP = af.Support(boundary=1, displacement=lambda points: 0 * points)
POINTS = np.random.default_rng(0).random((5, 3))


def problem(geometry=BAR, mesh=None, materials=STEEL, supports=CLAMP, **more):
    return af.Problem(geometry, mesh, materials, supports, **more)


def test_later_materials_override_by_patch_and_subdomain():
    materials = [
        af.Material(young=1, poisson=0.3),
        af.Material(lame=np.array([2, 3]), subdomain=7),
        af.Material(lame=(-1, 5), patches=np.int32(1)),
    ]
    lame = [law.lame for law in laws_of(problem(materials=materials))]
    np.testing.assert_allclose(lame, [[2, 3], [-1, 5], [0.3 / 0.52, 1 / 2.6]])


def test_plane_stress_has_its_own_lambda():
    lame = [law.lame for law in laws_of(problem(dataclasses.replace(STRIP, plane="stress")))]
    np.testing.assert_allclose(lame[0], [210e9 * 0.3 / (1 - 0.3**2), 210e9 / 2.6])


@pytest.mark.parametrize(
    ("place", "faces"),
    [
        ({"boundary": 2}, ((2, 1),)),
        ({"boundary": ["x1", np.int64(1), "2"]}, ((2, 1), (0, 0))),
        ({"faces": ["1:w1", "0:v0", "1:w1"]}, ((1, 5), (0, 2))),
        ({"faces": "2:u1", "where": "z > 0"}, ((2, 1),)),
        ({"boundary": "all"}, None),
        ({"where": "z > 0"}, None),
    ],
)
def test_places(place, faces):
    [load] = loads_of(problem(loads=af.Pressure(1, **place)))
    assert (load.place.faces and tuple(load.place.faces)) == faces
    assert load.place.where_text == place.get("where", "")


def test_supports_hold_what_they_name():
    supports = [
        af.Support(boundary=1, displacement=[1, "y", lambda p: -p[:, 2]], name="wall"),
        af.Support(boundary=2, z="2*x", x=np.float32(0)),
        af.Support(boundary=3, normal="x"),
    ]
    wall, some, roller = holds = supports_of(problem(supports=supports))
    assert [hold.name for hold in holds] == ["wall", "support 2", "support 3"]
    assert (wall.components, some.components, type(roller)) == ((0, 1, 2), (0, 2), Roller)
    np.testing.assert_array_equal(wall.value(POINTS), POINTS * [0, 1, -1] + [1, 0, 0])
    np.testing.assert_array_equal(some.value(POINTS), POINTS[:, :1] * [0, 0, 2])
    np.testing.assert_array_equal(roller.value(POINTS), POINTS[:, :1])


def test_loads_give_their_forces():
    loads = [
        af.Pressure("2*x", boundary=2),
        af.Traction(lambda p: p**2, boundary=2),
        af.Force(np.array([1, 2, 3]), boundary=2),
        af.BodyForce(lambda p: [0, 0, -9], subdomain="tip"),
    ]
    pressure, traction, force, body = loads_of(problem(), loads)
    normals = np.tile([0, 0.6, 0.8], (5, 1))
    np.testing.assert_allclose(pressure.traction(POINTS, normals), -2 * POINTS[:, :1] * normals)
    np.testing.assert_array_equal(traction.traction(POINTS, normals), POINTS**2)
    assert force.traction(POINTS, normals).tolist() == [[1, 2, 3]] * 5
    assert (pressure.total, traction.total, force.total) == (False, False, True)
    assert (body.patches, body.density(POINTS).tolist()) == ({2}, [[0, 0, -9]] * 5)


def test_a_comparison_inside_a_value_allows_for_round_off():
    [load] = loads_of(problem(), af.BodyForce(["5 if y == 0 else 1", 0, 0]))
    assert load.density(np.array([[1, 1e-15, 1], [1, 1e-7, 1]]))[:, 0].tolist() == [5, 1]


@pytest.mark.parametrize("count", [1, 3, 5])
@pytest.mark.parametrize(
    "function",
    [
        lambda p: p.T,
        lambda p: p[:, 0],
        lambda p: p[:, :2],
        lambda p: [p[:, 0], 0, 0],
        lambda p: 1j * p,
        lambda p: 1.0,
        lambda p: None,
    ],
)
def test_a_function_with_the_wrong_result_is_refused_for_any_number_of_points(function, count):
    [load] = loads_of(problem(loads=af.BodyForce(function)))
    with pytest.raises(af.InputError, match="load 1: body: the function returned"):
        load.density(POINTS[:count])


def test_a_where_function_must_return_booleans():
    [hold] = supports_of(problem(supports=af.Support(where=lambda p: p[:, 0], x=0)))
    with pytest.raises(af.InputError, match="must return booleans"):
        hold.place.where(POINTS, 1e-9)


def test_a_function_cannot_change_the_solver_s_points():
    [load] = loads_of(problem(loads=af.BodyForce(lambda p: np.negative(p, out=p))))
    np.testing.assert_array_equal(load.density(POINTS), -POINTS)
    assert POINTS.min() > 0


@pytest.mark.parametrize(
    ("geometry", "exact"),
    [
        (BAR, ["cos(x)", "z*sin(y)", "(x*y*z)**2"]),
        (STRIP, ["exp(x*y)/(1 + x)", "y**3*sqrt(1 + x)"]),
    ],
)
def test_manufactured_loads_agree_with_sympy(geometry, exact):
    size = geometry.dimension
    x, u = sympy.symbols("x y z")[:size], sympy.Matrix(sympy.sympify(exact))
    gradient = u.jacobian(x)
    stress = 2 * gradient.trace() * sympy.eye(size) + 3 * (gradient + gradient.T)
    body = -sum((stress[:, j].diff(x[j]) for j in range(size)), sympy.zeros(size, 1))
    points, normals = POINTS[:, :size], POINTS[::-1, :size]

    def at_points(matrix):
        return np.array([sympy.lambdify(x, matrix)(*point) for point in points])

    made = problem(geometry, None, af.Material(lame=[2, 3]), af.Support(boundary=1), exact=exact)
    (volume, surface), [hold] = loads_of(made), supports_of(made)
    solution = made.resolved.solid.exact
    for found, expected in [
        (hold.value(points), at_points(u)[..., 0]),
        (solution.displacement(points), at_points(u)[..., 0]),
        (solution.gradient(points), at_points(gradient)),
        (volume.density(points), at_points(body)[..., 0]),
        (surface.traction(points, normals), (at_points(stress) @ normals[..., None])[..., 0]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)
    assert (surface.place.faces, volume.patches) == (None, None)
    assert loads_of(made, []) == []


@pytest.mark.parametrize(
    "given", [[1, 0, 0.5], np.array([[1, 0, 0.5]]), {"at": (1, 0, 0.5)}, [np.array([1, 0, 0.5])]]
)
def test_probes_in_each_spelling(given):
    [probe] = problem(probes=given).resolved.probes
    assert (probe.label, probe.at.tolist(), probe.patch) == ("probe 1", [1, 0, 0.5], None)


def test_later_refinements_override():
    mesh = af.Mesh(refine=[{"patches": range(1, 3), "factor": 2}, {"patches": 2, "factor": 4}])
    assert refinement_factors(mesh, 4).tolist() == [1, 2, 4, 1]


def test_settings_come_from_the_defaults_the_problem_and_the_caller():
    made = problem(solver={"local": "exact", "rtol": 1e-3})
    settings = settings_of(made.solver, rtol=np.float64(1e-5), local=None)
    assert settings == Settings(local="exact", rtol=1e-5)
    with pytest.raises(af.InputError, match='did you mean "max_iterations"'):
        settings_of(made.solver, max_iteration=3)


def test_warnings():
    def warnings(**keywords):
        return " ".join(problem(**keywords).resolved.warnings)

    rubber = af.Material(young=1, poisson=0.499)
    assert not warnings(materials=rubber)
    assert "material 1 is not used" in warnings(materials=[rubber, STEEL])
    assert "kinks" in warnings(exact=["abs(x - 1)", 0, 0])
    assert not warnings(materials=rubber, geometry=dataclasses.replace(STRIP, plane="stress"))
    assert not warnings(materials=af.Material(young=1, poisson=0.49), exact=["x^2", 0, 0])


def test_a_problem_keeps_no_reference_to_its_input_and_can_be_copied_and_sent():
    value = np.array([1.0, 2, 3])
    made = dataclasses.replace(af.read_problem("le10"), loads=[af.BodyForce(value)])
    value[:] = 0
    copy = pickle.loads(pickle.dumps(made))
    assert (copy.loads, copy.supports) == ((af.BodyForce([1, 2, 3]),), made.supports)
    assert supports_of(copy)[3].place.label == "le10: support 4"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem("pipe.xml"), "Geometry.read"),
        (lambda: problem(mesh={"degree": 2}), "must be a Mesh"),
        (lambda: problem(supports=[CLAMP, STEEL]), "support 2 is <Material>"),
        (lambda: loads_of(problem(), [CLAMP]), "load 1 is <Support>"),
        (lambda: loads_of(problem(), af.Pressure(1, boundary=9)), "no boundary 9"),
        (lambda: problem(exact=lambda p: p), "given as expressions"),
        (lambda: af.Pressure(lambda x, y, z: x, boundary=1), "one argument"),
        (lambda: af.Pressure(None, boundary=1), "must be a number"),
        (lambda: af.Pressure(np.True_, boundary=1), "must be a number"),
        (lambda: af.Force(lambda p: p, boundary=1), "is a total"),
        (lambda: af.Traction({1, 2, 3}, boundary=1), "must be a list"),
        (lambda: af.BodyForce(np.eye(3)), r"body\[0\]"),
        (lambda: af.BodyForce([0, 0, 1], patches=np.array([True, False])), "must be an integer"),
        (lambda: af.Support(faces=[(0, 1)], x=0), "patch:side"),
        (lambda: af.read_problem(3), "path"),
    ],
)
def test_mistakes_that_only_python_allows(make, message):
    with pytest.raises(af.InputError, match=message):
        make()
