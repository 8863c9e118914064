"""Materials, heat, springs, load cases and requests: from their keys to their numeric form."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
import sympy
from resolving import laws_of, loads_of, supports_of
from shapes import box

import afieti_mpi as af
from afieti_mpi import Heat, Moment, Spin, Temperature
from afieti_mpi.problem import problem as model
from afieti_mpi.problem.file import load_problem
from afieti_mpi.problem.materials import conduction_laws, elastic_laws

BAR, STRIP = box([3, 1, 1], [3, 1, 1]), box([3, 1], [3, 1])
POINTS = np.random.default_rng(0).random((5, 3))
NORMALS = np.tile([0, 0.6, 0.8], (5, 1))
PLY = {"young": [140, 10, 10], "poisson": [0.3, 0.3, 0.45], "shear": [5, 5, 3.4]}
STEEL = af.Material(200, 0.3, density=8, expansion=1e-5, conductivity=50)

BOX = '[geometry]\nshape = "box"\nsize = [2, 1, 1]\npatches = [2, 1, 1]\n'
MATERIAL = BOX + "[[material]]\n"
BARE = MATERIAL + "young = 1\npoisson = 0.3\n"
RICH = "density = 1\nexpansion = 1\nconductivity = 1\n"
PART = BARE + RICH
FLAT = PART.replace("2, 1, 1", "2, 1")
ORTHO = "".join(f"{key} = {value}\n" for key, value in PLY.items())
HEAT, LOAD, SUPPORT = (f"[[{name}]]\nboundary = 1\n" for name in ("heat", "load", "support"))
HOT, WIND = HEAT + "temperature = 1\n", LOAD + "pressure = 1\ncase = 'wind'\n"
MODES, CONDUCTION = "[analysis]\nkind = 'modes'\n", "[analysis]\nkind = 'heat'\n"
SECTION = "[[section]]\nname = 'a'\nat = [1, 0, 0]\nnormal = [3, 4, 0]\n"
PATH = "[[path]]\nfrom = [0, 0, 0]\nto = [1, 0, '1/2']\n"
CLAMP = "displacement = [0, 0, 0]\n"
GRADE = "[[mesh.grade]]\nboundary = 1\n"


def problem(material=STEEL, geometry=BAR, **more):
    return af.Problem(geometry, None, material, **more)


def law(geometry=BAR, **keys):
    return laws_of(problem(af.Material(**keys), geometry))[0]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, **overrides):
        (tmp_path / "part.toml").write_text(text)
        return load_problem("part.toml", overrides)

    return read


def test_laws_are_equal_when_their_data_are_and_graded_ones_are_not_uniform():
    def one(points):
        return 1 + points[:, 0]

    graded = [
        {"young": "1 + x"},
        {"young": "1 + y"},
        {"young": one},
        {"young": lambda points: one(points)},
        {"density": "1 + x"},
        {"expansion": "1 + x"},
        {"expansion": 1, "reference_temperature": "x"},
        {**PLY, "axes": "parametric"},
        {**PLY, "axes": [["-y", "x", 0], [0, 0, 1]]},
    ]
    uniform = [{}, {"density": 1}, {"expansion": 1}, PLY, {**PLY, "axes": [[1, 1, 0], [0, 1, 0]]}]
    laws, again = ([law(**{"young": 1, "poisson": 0, **k}) for k in graded + uniform] for _ in "12")
    assert len(set(laws)) == len({*laws, *again}) == len(laws)
    assert [each.uniform for each in laws] == [False] * len(graded) + [True] * len(uniform)
    assert law(young="2 * 3", poisson="1/4", conductivity="x") == law(young=6, poisson=0.25)


def test_equal_materials_share_one_law():
    materials = [STEEL, af.Material(1, 0, patches=1), dataclasses.replace(STEEL, patches=2)]
    laws = laws_of(problem(materials))
    assert (len(laws.distinct), laws.numbers.tolist(), laws[2]) == (2, [0, 1, 0], laws[0])


@pytest.mark.parametrize("geometry", [BAR, STRIP, dataclasses.replace(STRIP, plane="stress")])
def test_a_graded_law_is_at_each_point_the_constant_one(geometry):
    d = geometry.dimension
    points = POINTS[:, :d]
    for keys in [
        lambda x: {"young": x, "poisson": 0.3},
        lambda x: {"lame": [x, 2]},
        lambda x: {**PLY, "shear": [5, x, 3], "axes": [[1, x, 0][:d], [0, 1, 0]]},
        lambda x: {"stiffness": [[2, x, 0, 0, 0, 0], [x, 2, 0, 0, 0, 0], *np.eye(6)[2:]]},
    ]:
        expected = [law(geometry, **keys(point[0])).tangent(point[None])[0] for point in points]
        for x in ("x", lambda points: points[:, 0]):
            np.testing.assert_allclose(law(geometry, **keys(x)).tangent(points), expected)


def test_functions_may_give_a_whole_stiffness_or_axis():
    matrix = np.eye(6) + 0.1
    whole = law(stiffness=lambda p: p[:, 0, None, None] * matrix, axes=[lambda p: p, [0, 0, 1]])
    entries = [[f"{entry} * x" for entry in row] for row in matrix]
    spelled = law(stiffness=entries, axes=[["x", "y", "z"], [0, 0, 1]])
    np.testing.assert_allclose(whole.tangent(POINTS), spelled.tangent(POINTS))


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"young": "1 - x"}, "not positive definite"),
        ({"poisson": "0.3 * x"}, "not positive definite"),
        ({"young": "sqrt(1 - x)"}, "young is not finite"),
        ({**PLY, "poisson": [0.3, 0.3, "0.7 * x"]}, "not positive definite"),
        ({**PLY, "axes": [[1, 0, 0], [1, "max(1 - x, 0)", 0]]}, "parallel, zero or not finite"),
        ({"density": "1 - x"}, "density is negative"),
        ({"conductivity": [1, 1, "1 - x"]}, "conductivity is not positive"),
    ],
)
def test_a_bad_graded_value_is_named_with_its_point(keys, fault):
    made = problem([STEEL, af.Material(**{"young": 1, "poisson": 0, **keys}, patches=1)])
    laws = conduction_laws if "conductivity" in keys else elastic_laws
    evaluate = laws(made)[1].density or laws(made)[1].tangent
    with pytest.raises(af.InputError, match=rf"^material 2: .*{fault} at \(2, 0.5, 0\)"):
        evaluate(np.array([[0.5, 0, 0], [2, 0.5, 0]]))


def test_round_off_does_not_leave_the_domain_of_a_root():
    graded = law(young="2 + 2 * sqrt(x)", poisson=0)
    assert graded.lame_at(np.array([[-1e-17, 0, 0]]))[1] == pytest.approx(1, abs=1e-4)


def test_springs_and_convection():
    forms = [{"spring": "2*x"}, {"spring": [1, 0, 3]}, {"x": 0}, {"normal_spring": 5}]
    supports = [af.Support(boundary=1, **form) for form in forms]
    heat = [Heat(source=2, patches=1), Heat(boundary=1, convection=3, ambient="x", name="air")]
    made = problem(supports=supports, heat=heat)
    conditions = made.resolved.heat
    expected = [
        np.diag([2 * POINTS[0, 0]] * 3),
        np.diag([1, 0, 3]),
        5 * NORMALS.T @ NORMALS / 5,
        [[3]],
    ]
    for robin, matrix in zip(
        [*made.resolved.solid.robin, *conditions.robin], expected, strict=True
    ):
        np.testing.assert_allclose(robin.coefficient(POINTS, NORMALS)[0], matrix)
    assert [support.name for support in supports_of(made, supports)] == ["support 3"]
    assert [name for name, _ in conditions.named] == ["heat 1", "air"]
    source, ambient = conditions.natural
    assert (source.patches, source.density(POINTS).tolist()) == ({1}, [[2]] * 5)
    np.testing.assert_allclose(ambient.traction(POINTS, NORMALS), 3 * POINTS[:, :1])
    with pytest.raises(af.InputError, match=r"support 1: spring is negative at \(-"):
        made.resolved.solid.robin[0].coefficient(-POINTS, NORMALS)
    with pytest.raises(af.InputError, match="keep the problem's springs"):
        supports_of(made, supports[1:])


@pytest.mark.parametrize(
    ("geometry", "given", "omega"),
    [
        (BAR, [1, 2, "2*pi"], [1, 2, 2 * np.pi]),
        (STRIP, 3, [0, 0, 3]),
        (STRIP, [0, 0, 3], [0, 0, 3]),
        (STRIP, [0, 3], [0, 3, 0]),
    ],
)
def test_spin_is_centrifugal(geometry, given, omega):
    d = geometry.dimension
    [load] = loads_of(problem(STEEL, geometry, loads=Spin(given, about=[1, 2, 3][:d])))
    arms = (POINTS - [1, 2, 3]) * (np.arange(3) < d)
    expected = -np.cross(omega, np.cross(omega, arms))
    np.testing.assert_allclose(load.acceleration(POINTS[:, :d]), expected[:, :d])


def test_resultants():
    loads = [
        Moment(5, boundary=2),
        Moment([0, 0, 5], boundary=2),
        af.Force([1, 2], boundary=2, about=[9, 0]),
    ]
    found = [(r.force.tolist(), r.moment.tolist()) for r in loads_of(problem(STEEL, STRIP), loads)]
    assert found == [([0, 0], [5]), ([0, 0], [5]), ([1, 2], [0])]


def test_a_load_without_a_case_belongs_to_every_case(read):
    made = read(
        PART + WIND + "[[load]]\ngravity = [0, 0, -1]\n" + WIND.replace("wind", "snow") + WIND
    )
    cases = made.resolved.solid.loads
    numbers = {name: [load.label[-1] for load in loads] for name, loads in cases.items()}
    assert numbers == {"wind": ["1", "2", "4"], "snow": ["2", "3"], None: ["2"]}
    assert cases["wind"][1] is cases["snow"][0]
    assert [load.label[-1] for load in loads_of(made)] == numbers["wind"]
    with pytest.raises(af.InputError, match="use solve_cases"):
        loads_of(made, made.loads)


def test_requests_are_their_classes(read):
    made = pickle.loads(pickle.dumps(read(PART + SECTION + PATH + GRADE + "layers = 3")))
    assert made.paths == (af.Path(from_=[0, 0, 0], to=[1, 0, 0.5], points=50),)
    assert made.mesh == af.Mesh(grade=[af.Grade(3, 0.5, boundary=1)])
    assert made.resolved.sections[0].normal.tolist() == [0.6, 0.8, 0]
    assert made.resolved.paths[0].name == "path 1"
    assert tuple(made.resolved.grades[0].place.faces) == ((0, 0),)


@pytest.mark.parametrize(("key", "volume"), [("extrude = 0.5", 1), ("revolve = '360/4'", np.pi)])
def test_a_section_is_swept(read, key, volume):
    made = read(FLAT.replace("size", key + "\nsize") + SUPPORT.replace("1", "'y0'") + CLAMP)
    made = dataclasses.replace(made, mesh=af.Mesh(subdivisions=1))
    assert af.solve(made).report()["volume"] == pytest.approx(volume, rel=1e-4)


def test_a_node_set_inside_a_patch_carries_a_support(read, tmp_path):
    nodes = [f"{1 + i + 3 * j}, {i}, {j}" for j in range(3) for i in range(3)]
    cells = [f"{n}, {n}, {n + 1}, {n + 4}, {n + 3}" for n in (1, 2, 4, 5)]
    sets = ["*NSET, NSET=middle", "5", "*NSET, NSET=corner", "1"]
    lines = ["*NODE", *nodes, "*ELEMENT, TYPE=CPE4", *cells, *sets]
    (tmp_path / "square.inp").write_text("\n".join(lines))
    text = BARE.replace(BOX, "[geometry]\nfile = 'square.inp'\n")
    held = "[[support]]\nboundary = 'corner'\nx = 0\n[[support]]\nboundary = 'middle'\n"
    held += "displacement = [1, 0]\n"
    moved = af.solve(read(text + held)).displacement(np.array([[1, 1], [2, 2]]))
    np.testing.assert_allclose(moved, [[1, 0], [2, -1]], atol=1e-7)
    with pytest.raises(af.InputError, match="numbered anew"):
        read(text + "patches = 0\n" + held)
    with pytest.raises(af.InputError, match="where cannot narrow"):
        read(text + held + "where = 'x > 0'")


def test_modes_can_be_asked_of_any_file(read):
    text = PART + WIND + HOT + SECTION + PATH + SUPPORT + "x = 'y'\n[analysis]\nfree = true\n"
    made = read(text + "[mesh]\naccuracy = 0.1", analysis={"kind": "modes", "count": 3})
    assert (made.analysis, made.loads) == (af.Analysis("modes", 3), ())
    assert made.mesh == af.Mesh(accuracy=0.1)
    assert made.supports == (af.Support(boundary=1, x=0),)
    exact = problem(supports=af.Support(boundary=1), exact=["x", 0, 0])
    assert model.as_modes(exact, 2).supports[0].displacement == (0, 0, 0)
    with pytest.raises(af.InputError, match=r"part\.toml: .* needs density"):
        read(BARE, analysis={"kind": "modes", "count": 3})


@pytest.mark.parametrize("temperature_is", ["exact", "a load", "solved"])
def test_manufactured_loads_of_a_graded_hot_solid_agree_with_sympy(temperature_is):
    exact = {"displacement": ["cos(x)", "z*sin(y)", "(x*y*z)**2"], "temperature": "exp(x*y) + z"}
    x, u = sympy.symbols("x y z"), sympy.Matrix(sympy.sympify(exact["displacement"]))
    heat, first, shear = sympy.sympify([exact["temperature"], "2 + x*y", "3 + sin(z)"])
    strain = (u.jacobian(x) + u.jacobian(x).T) / 2 - (heat - 4) * sympy.diag(1, x[0], 3)
    stress = first * strain.trace() * sympy.eye(3) + 2 * shear * strain
    flux = sympy.Matrix([heat]).jacobian(x) * sympy.diag(1, first, 3)
    material = af.Material(
        lame=[str(first), str(shear)],
        expansion=[1, "x", 3],
        reference_temperature=4,
        conductivity=[1, str(first), 3],
    )
    more = {"heat": Heat(boundary=1, convection=7)} if temperature_is == "solved" else {}
    if temperature_is == "a load":
        more = {"loads": Temperature(exact.pop("temperature"))}
    made = problem(material, supports=af.Support(boundary=1, spring=7), exact=exact, **more)

    def at_points(matrix):
        function = sympy.lambdify(x, matrix)
        return np.array([function(*point) for point in POINTS])

    def check(loads, flux, field):
        source = -sum((flux[:, j].diff(x[j]) for j in range(3)), 0 * field)
        np.testing.assert_allclose(loads[0].density(POINTS), at_points(source)[..., 0], 1e-8, 1e-8)
        np.testing.assert_allclose(loads[1].traction(POINTS, NORMALS), at_points(flux) @ NORMALS[0])
        np.testing.assert_allclose(loads[2].traction(POINTS, NORMALS), 7 * at_points(field)[..., 0])

    check(loads := loads_of(made), stress, u)
    if temperature_is == "solved":
        check(made.resolved.heat.natural, flux, sympy.Matrix([heat]))
        assert len(loads) == 3
    else:
        np.testing.assert_allclose(loads[3].temperature(POINTS)[:, 0], at_points(heat))


REFUSALS = [
    (PART + "[analysis]\nkind = 'modal'", '[analysis]: kind = "modal" must be one of'),
    (PART + "[analysis]\ncount = 3", 'add kind = "modes"'),
    (PART + "[analysis]\nfree = 'true'", "must be true or false"),
    (PART + "[analysis]\nfree = True", "in small letters"),
    (BARE + "[analysis]\nfree = true", "free = true needs density, which material 1"),
    (PART + MODES + "count = 0", "count = 0 must be an integer"),
    (PART + MODES + "free = true", "free has no effect"),
    (BARE + MODES, "a vibration mode needs density"),
    (BARE + "density = 0\n" + MODES, "every density is 0"),
    (PART + WIND + MODES, '[[load]] has no effect with kind = "modes"'),
    (PART + SUPPORT + "x = 1\n" + MODES, "support 1: a value other than 0"),
    (PART + HOT + SUPPORT + "x = 0\n" + CONDUCTION, "[[support]] has no effect"),
    (PART + CONDUCTION, "nothing fixes the temperature"),
    (PART + HEAT + "flux = 1", "nothing fixes the temperature"),
    (BARE + HOT, "material 1: conductivity is missing"),
    (BARE + "conductivity = 1\n" + HOT, "needs expansion, which material 1"),
    (MATERIAL + "conductivity = 1\n" + HOT, 'add kind = "heat"'),
    (PART + HEAT, "heat 1: no value is given"),
    (PART + HOT + "flux = 1", "its own [[heat]]"),
    (PART + HOT + "ambient = 1", "ambient has no effect"),
    (PART + HOT + "patches = 0", "patches goes only with source"),
    (PART + HEAT + "source = 1", "boundary does not go with source"),
    (PART + HEAT + "convection = 1", "ambient is missing"),
    (PART + HEAT + "convection = -1\nambient = 0", "must not be negative"),
    (PART + HOT + "[[load]]\ntemperature = 1", "load 1: temperature is solved for"),
    (BARE + "[[load]]\ntemperature = 1", "load 1: temperature needs expansion"),
    (BARE + "[[load]]\ngravity = [0, 0, 1]", "load 1: gravity needs density"),
    (PART + "[[load]]\ngravity = 9.81", "must be a list"),
    (PART + "[[load]]\nspin = 3", "needs its axis"),
    (PART + "[[load]]\nspin = [0, 0, 'x']", "cannot depend on the point"),
    (FLAT + "[[load]]\nspin = [0, 1, 1]", "out of its plane"),
    (FLAT + LOAD + "moment = [1, 0, 0]", "one number in 2D"),
    (FLAT + LOAD + "moment = [0, 0]", "one number in 2D"),
    (PART + LOAD + "moment = [1, 0, 0]\nabout = [0, 0, 0]", "about has no effect on moment"),
    (PART + LOAD + "force = [1, 0, 0]\nabout = [0, 0]", "about = [0.0, 0.0] has 2 values"),
    (PART + LOAD + "temperature = 1", "boundary does not go with temperature"),
    (PART + SUPPORT + "spring = 0", "has no effect"),
    (PART + SUPPORT + "spring = [1, 1]", "has 2 values"),
    (PART + SUPPORT + "spring = 1\nx = 0", "write two supports"),
    (PART + SUPPORT + "spring = 1\nnormal_spring = 1", "write two supports"),
    (BARE + "density = -1", "must not be negative"),
    (BARE + "conductivity = [1, 0, 1]", "conductivity[1] = 0 must be positive"),
    (BARE + "expansion = [1, 1]", "or three along"),
    (BARE + "reference_temperature = 1", "no effect without expansion"),
    (BARE + "axes = 'parametric'", "axes have no effect"),
    (BARE + "shear = 1", "young = 1.0 is one value"),
    (BARE + "bulk = 1", "or shear and bulk"),
    (MATERIAL + "shear = 1", "bulk is missing"),
    (MATERIAL + "bulk = 1", "shear is missing"),
    (MATERIAL + "shear = 1\nbulk = -1", "must be positive"),
    (MATERIAL + "shear = [1, 1, 1]\nbulk = 1", "must be one value"),
    (FLAT.replace("conductivity = 1", "conductivity = 'z'"), "material 1: conductivity"),
    (MATERIAL + "young = [1, 1, 1]\npoisson = [0, 0, 0]", "shear is missing"),
    (MATERIAL + ORTHO.replace("0.45", "1.45"), "not positive definite: poisson is too large"),
    (MATERIAL + ORTHO + "axes = [[1, 1, 0], [-2, -2, 0]]", "material 1: the axes are parallel"),
    (MATERIAL + ORTHO + "axes = [1, 0, 0]", "two directions"),
    (MATERIAL + ORTHO + "axes = [[1, 0], [0, 1]]", "the geometry is 3D"),
    (MATERIAL.replace("2, 1, 1", "2, 1") + ORTHO + "axes = [[1, 0, 1], [0, 1, 0]]", "would warp"),
    (MATERIAL + f"stiffness = {np.eye(3).tolist()}", "6 rows of 6"),
    (MATERIAL + f"stiffness = {np.tri(6).tolist()}", "not symmetric"),
    (MATERIAL + f"stiffness = {np.ones((6, 6)).tolist()}", "not positive definite"),
    (BARE + f"stiffness = {np.eye(6).tolist()}", "young and stiffness exclude"),
    (PART + WIND + WIND.replace("wind", "Wind"), "only in capitals"),
    (PART + "[[combination]]\nname = 'c'\nfactors = {wind = 1}", "no load has a case"),
    (PART + WIND + "[[combination]]\nname = 'c'\nfactors = {wnd = 1}", 'did you mean "wind"'),
    (PART + WIND + "[[combination]]\nname = 'wind'\nfactors = {wind = 1}", "is taken"),
    (PART + WIND + "[[combination]]\nname = 'c'", "factors is missing"),
    (PART + SECTION + SECTION, 'section 2: name = "a" is taken'),
    (PART + SECTION.replace("3, 4", "0, 0"), "not zero"),
    (FLAT + SECTION, "the geometry is 2D"),
    (PART + PATH + "points = 1", "path 1: points = 1 must be"),
    (PART + PATH.replace("from", "from_"), 'did you mean "from"'),
    (PART + PATH.replace("1, 0, '1/2'", "0, 0, 0"), "use a probe"),
    (PART + GRADE, "grade 1: the key layers is missing"),
    (PART + GRADE + "layers = 2\nratio = 2", "below 1"),
    (PART + GRADE + "layers = 40", "give fewer layers"),
    (PART + GRADE.replace("= 1", "= 9") + "layers = 2", "grade 1: there is no boundary 9"),
    (PART + "[mesh]\naccuracy = 1", "for 1%, write 0.01"),
    (PART + "[solver]\ncoarse = 'amg'", "must be one of"),
    (BOX + "extrude = 1", "extrude is for a 2D geometry"),
    (FLAT.replace("size", "revolve = 90\nplane = 'stress'\nsize"), "plane is for 2D"),
    (BOX + "extrude = 1\nrevolve = 90", "exclude each other"),
    (PART + HOT + "[exact]\ndisplacement = [0, 0, 0]", "temperature is missing"),
    (PART + HEAT + "flux = 1\n[exact]\ntemperature = 'x'", "flux is derived"),
    (BARE + "[exact]\ndisplacement = [0, 0, 0]\ntemperature = 1", "needs expansion"),
    (MATERIAL + ORTHO + "axes = 'parametric'\n[exact]\ndisplacement = [0, 0, 0]", "by expressions"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSALS, ids=[cause for _, cause in REFUSALS])
def test_a_refusal_names_the_file_and_the_cause(read, text, cause):
    with pytest.raises(af.InputError, match=rf"^part\.toml: .*{re.escape(cause)}") as caught:
        read(text)
    assert len(str(caught.value)) < 300
    assert str(caught.value).count("part.toml") == 1
