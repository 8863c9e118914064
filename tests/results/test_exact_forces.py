"""Reactions, powers and sections where supports meet, on springs, and under very stiff ones."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
from cases import ALL_METHODS
from shapes import block, box, rotated, rotation, sector

import afieti_mpi as af

VOIGT = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
SIZE = np.array([2.0, 1.0, 1.5])
STEEL = af.Material(young=210e9, poisson=0.3)
some_seeds = pytest.mark.parametrize("seed", [*range(4), pytest.param(5, marks=pytest.mark.mpi)])


class Quadratic:
    """A random field a + b·x + ½·x·c·x."""

    def __init__(self, rng, components, d):
        self.a, self.b, c = (rng.normal(size=(components, *[d] * k)) for k in range(3))
        self.c = (c + c.mT) / 2

    def __call__(self, x):
        return self.a + x @ self.b.T + np.einsum("ijk,nj,nk->ni", self.c, x, x) / 2

    def gradient(self, x):
        return self.b + np.einsum("ijk,nk->nij", self.c, x)


def over(corner, edges, function):
    """The integral of a function of low degree over a line or a parallelogram."""
    t, weights = np.polynomial.legendre.leggauss(3)
    nodes = np.array(list(product((t + 1) / 2, repeat=len(edges))))
    weights = np.prod(list(product(weights / 2, repeat=len(edges))), axis=1)
    return np.sqrt(np.linalg.det(edges @ edges.T)) * weights @ function(corner + nodes @ edges)


def with_moment(traction, about, x):
    arms, forces = (np.pad(v, [(0, 0), (0, 3 - x.shape[1])]) for v in (x - about, traction(x)))
    return np.c_[traction(x), np.cross(arms, forces)[:, 2 if x.shape[1] == 2 else 0 :]]


def sides(d, turn):
    """The faces of a turned box: each one's name, outward normal, corner and edges."""
    edges = (turn * SIZE[:d]).T
    for axis, end in product(range(d), (0, 1)):
        normal, rest = turn[:, axis] * (2 * end - 1), np.delete(edges, axis, axis=0)
        yield f"{'xyz'[axis]}{end}", normal, end * edges[axis], rest


def setting(seed):
    """A box in 2D or 3D, which may be turned, and whose patches differ in their knots."""
    d = 2 + seed % 2
    turn = rotation(d, seed) if seed % 4 > 1 else np.eye(d)
    geometry = rotated(box(SIZE[:d].tolist(), [2, 2, 1][:d]), turn)
    mesh = af.Mesh(degree=2, subdivisions=1, refine=[{"patches": [seed % 4], "factor": 2}])
    return np.random.default_rng(seed), d, turn, geometry, mesh


def rows(entries):
    return np.array([[*entry["force"], *entry["moment"]] for entry in entries])


def heated_crystal(rng, d, u):
    """A material, its loads in the volume, and its stress under a displacement."""
    factor, expansion, warmth = rng.normal(size=(6, 6)), rng.random(3), Quadratic(rng, 1, d)
    stiffness, warmth.c = factor @ factor.T / 6 + np.eye(6), 0 * warmth.c
    if d == 2:  # plane strain must not warp
        stiffness[:4, 4:] = stiffness[4:, :4] = 0
    moduli = stiffness[VOIGT[:d, :d, None, None], VOIGT]

    def stress(x):
        strain = -warmth(x)[:, :, None] * np.diag(expansion)
        strain[:, :d, :d] += u.gradient(x)
        return np.einsum("ijkl,nkl->nij", moduli, strain)

    divergence = np.einsum("jij->i", stress(np.eye(d)) - stress(np.zeros((1, d))))
    material = af.Material(stiffness=stiffness.tolist(), expansion=expansion.tolist())
    loads = [af.BodyForce((-divergence).tolist()), af.Temperature(lambda x: warmth(x)[:, 0])]
    return material, loads, stress


def random_support(kind, name, normal, u, push):
    """A support that a displacement satisfies, and a traction that it is able to exert."""
    if kind == "clamp":
        return af.Support(boundary=name, displacement=u), push
    if kind == "roller":
        support = af.Support(boundary=name, normal=lambda x: u(x) @ normal)
        return support, lambda x: np.outer(push(x) @ normal, normal)
    if kind == "y":
        support = af.Support(boundary=name, y=lambda x: u(x)[:, 1])
        return support, lambda x: push(x) * (np.arange(len(normal)) == 1)
    return af.Support(boundary=name, spring=3.0), lambda x: -3 * u(x)


@some_seeds
def test_a_displacement_in_the_space_has_exact_reactions_and_sections(seed):
    rng, d, turn, geometry, mesh = setting(seed)
    u = Quadratic(rng, d, d)
    material, loads, stress = heated_crystal(rng, d, u)
    kinds = rng.permutation(["clamp", "clamp", "roller", "spring", "y", "clamp"][: 2 * d])
    supports, reactions = [], []
    for kind, (name, normal, corner, edges) in zip(kinds, sides(d, turn), strict=True):
        support, reaction = random_support(kind, name, normal, u, Quadratic(rng, d, d))
        supports.append(support)
        reactions.append(over(corner, edges, partial(with_moment, reaction, 0)))
        rest = partial(lambda n, r, x: stress(x) @ n - r(x), normal, reaction)
        loads.append(af.Traction(rest, boundary=name))

    sections, resultants = [], []
    for start, slope in (0.3, 0.0), (1.0, 0.0), (rng.uniform(0.5, 0.9), rng.uniform(0.2, 0.9)):
        at, normal = start * turn[:, 0], turn[:, :2] @ [1, -slope] / np.hypot(1, slope)
        edges = (turn * SIZE[:d]).T[1:] + np.outer([slope, 0][: d - 1], turn[:, 0])
        sections.append(af.Section(at=at.tolist(), normal=normal.tolist()))
        traction = partial(lambda n, x: stress(x) @ n, normal)
        resultants.append(over(at, edges, partial(with_moment, traction, at)))

    problem = af.Problem(geometry, mesh, [material], supports, loads, sections=sections)
    report = af.solve(problem, method=ALL_METHODS[seed % 3], rtol=1e-11).report()
    assert rows(report["reactions"]) == pytest.approx(np.array(reactions), abs=1e-6)
    assert rows(report["sections"]) == pytest.approx(np.array(resultants), abs=1e-5)


@some_seeds
def test_a_temperature_in_the_space_has_exact_powers(seed):
    rng, d, turn, geometry, mesh = setting(seed)
    field, conductivity = Quadratic(rng, 1, d), 1 + 3 * rng.random(3)
    field.a += 300
    source = -np.diag(field.c[0]) @ conductivity[:d]
    heat, powers = [af.Heat(source=source)], [source * SIZE[:d].prod()]
    films = rng.permutation([None, None, 1e15, 1e12, 3.0, None][: 2 * d])
    for film, (name, normal, corner, edges) in zip(films, sides(d, turn), strict=True):
        flux = partial(lambda n, x: field.gradient(x)[:, 0] @ (conductivity[:d] * n), normal)
        power = over(corner, edges, flux)
        if film:
            ambient = partial(lambda h, q, x: field(x)[:, 0] + q(x) / h, film, flux)
            heat.append(af.Heat(boundary=name, convection=film, ambient=ambient))
            powers.append(power)
        else:  # the face is heated as well
            heat.append(af.Heat(boundary=name, temperature=lambda x: field(x)[:, 0]))
            heat.append(af.Heat(boundary=name, flux=2.0))
            given = over(corner, edges, lambda x: np.full(len(x), 2.0))
            powers += [power - given, given]
    material = af.Material(conductivity=conductivity.tolist())
    problem = af.Problem(geometry, mesh, [material], heat=heat, analysis=af.Analysis("heat"))
    flows = af.solve(problem, method=ALL_METHODS[seed % 3], rtol=1e-10).report()["heat"]["flows"]
    assert [flow["power"] for flow in flows] == pytest.approx(powers, abs=1e-6)


def test_supports_that_divide_a_face_each_take_their_own_part():
    """The stress is σₓₓ = y, so the clamps carry 1/8 and 3/8, and a point between them nothing."""
    bent = ["x * y", "-x**2 / 2"]
    supports = [
        af.Support(boundary="x0", where=where, displacement=bent)
        for where in ("y <= 0.5", "y >= 0.5", "y == 0.5")
    ]
    material, pull = af.Material(young=1, poisson=0), af.Traction(["y", 0], boundary="x1")
    problem = af.Problem(
        box([2, 1], [1, 2]), af.Mesh(degree=2, subdivisions=1), [material], supports, [pull]
    )
    found = rows(af.solve(problem, method="direct").report()["reactions"])
    assert found[:, :2] == pytest.approx(np.array([[-1 / 8, 0], [-3 / 8, 0], [0, 0]]), abs=1e-9)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("film", [1e3, 1e9, 1e15])
def test_any_film_takes_out_what_comes_in(film, method):
    heat = [
        af.Heat(boundary="x0", flux=10),
        af.Heat(source="6 * y**2"),
        af.Heat(boundary="x1", convection=film, ambient=293.15),
    ]
    mesh, materials = af.Mesh(degree=2, subdivisions=4), [af.Material(conductivity=1)]
    problem = af.Problem(
        box([1, 1], [3, 2]), mesh, materials, heat=heat, analysis=af.Analysis("heat")
    )
    flows = af.solve(problem, method=method).report()["heat"]["flows"]
    assert [flow["power"] for flow in flows] == pytest.approx([10, 2, -12], rel=2e-6)


@pytest.mark.parametrize("method", ["auto", "balancing", "direct"])
def test_very_stiff_springs_resist_a_prescribed_displacement(method):
    """Springs on one face share in proportion to their stiffness, whatever the way of writing."""
    supports = [
        af.Support(boundary="x0", normal_spring=1e26),
        af.Support(boundary="x0", spring=[3e26, 0]),
        af.Support(boundary="y0", spring=[0, 1e26]),
        af.Support(boundary="x1", x=1e-3),
    ]
    geometry = replace(box([2, 1], [3, 2]), plane="stress")
    cuts = [af.Section(at=[0.9, 0.5], normal=[1, 0])]
    problem = af.Problem(
        geometry, af.Mesh(degree=2, subdivisions=1), [STEEL], supports, sections=cuts
    )
    report = af.solve(problem, method=method).report()
    found = rows(report["reactions"] + report["sections"])[:, :2] / 105e6
    assert found == pytest.approx(np.outer([-0.25, -0.75, 0, 1, 1], [1, 0]), abs=1e-5)


@pytest.mark.parametrize("d", [2, 3, pytest.param(2, marks=pytest.mark.mpi, id="ranks")])
def test_a_stiff_footing_on_soft_soil_matches_statics(d):
    """Loads of 1 on the last 1 of each end meet an even 0.2 from below."""
    places = np.array([0.5, 2.2, 4, 7.1])
    cuts = [af.Section(at=[x, 0.1, 0.5][:d], normal=[1, 0, 0][:d]) for x in places]
    problem = af.Problem(
        box([10, 0.2, 1][:d], [5, 1, 1][:d]),
        af.Mesh(degree=2, subdivisions=1),
        [STEEL],
        [af.Support(boundary="y0", spring=1)],
        [af.Pressure(1, boundary="y1", where="x < 1 or x > 9")],
        sections=cuts,
    )
    found, loaded = rows(af.solve(problem).report()["sections"]), np.minimum(places, 1)
    assert found[:, 1] == pytest.approx(loaded - 0.2 * places, abs=1e-4)
    assert found[:, -1] == pytest.approx(0.1 * places**2 - loaded * (places - loaded / 2), abs=1e-3)


@pytest.mark.parametrize("held", [{"spring": 1e9}, {"spring": 1e22}, {"y": 0}], ids=str)
def test_a_section_beyond_a_support_matches_statics_under_the_same_functions(held):
    supports = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", where="x <= 3", **held)]
    places = np.array([3.01, 4, 6])
    problem = af.Problem(
        af.Geometry([block([0, 0], [10, 1])], box([10, 1], [1, 1]).boundaries),
        af.Mesh(degree=2, subdivisions=4),
        [STEEL],
        supports,
        [af.Force([0, 1], boundary="x1")],
        sections=[af.Section(at=[x, 0.5], normal=[1, 0]) for x in places],
    )
    found = rows(af.solve(problem).report()["sections"])
    assert found == pytest.approx(np.c_[0 * places, 1 + 0 * places, 10 - places], abs=1e-5)


@pytest.mark.parametrize("held", [{"displacement": [0, 0]}, {"spring": 1e9}], ids=str)
def test_a_section_at_an_end_gives_the_load_or_the_reaction_whichever_way_it_faces(held):
    cuts = [af.Section(at=[x, 0.5], normal=[n, 0]) for x in (0, 10) for n in (1, -1)]
    supports, loads = [af.Support(boundary="x0", **held)], [af.Force([1, 2], boundary="x1")]
    problem = af.Problem(
        box([10, 1], [1, 1]), af.Mesh(degree=2, subdivisions=1), [STEEL], supports, loads
    )
    found = rows(af.solve(replace(problem, sections=cuts)).report()["sections"])
    expected = [[1, 2, 20], [-1, -2, -20], [1, 2, 0], [-1, -2, 0]]
    assert found == pytest.approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize("d", [2, 3])
def test_a_curved_roller_beside_a_clamp_keeps_the_balance(d):
    """A bore without friction takes no torque, so all of it passes through each section."""
    ring = af.Geometry([sector(1, 2, 0, 90, 1 if d == 3 else None)])
    supports = [af.Support(faces="0:v0", displacement=[0] * d), af.Support(faces="0:u0", normal=0)]
    loads = [af.Force([-3, -1, 0][:d], faces="0:v1")]
    cuts = [af.Section(at=[0] * d, normal=normal[:d]) for normal in ([-1, 1, 0], [-1, 0, 0])]
    problem = af.Problem(ring, af.Mesh(degree=3, subdivisions=3), [STEEL], supports, loads)
    report = af.solve(replace(problem, sections=cuts), method="direct").report()
    reactions, (middle, end) = rows(report["reactions"]), rows(report["sections"])
    assert -reactions.sum(axis=0)[[0, 1, -1]] == pytest.approx([-3, -1, 4.5], abs=1e-6)
    assert end[[0, 1, -1]] == pytest.approx([-3, -1, 4.5], abs=1e-4)
    assert reactions[1, -1] == pytest.approx(0, abs=1e-9)
    assert middle[-1] == pytest.approx(4.5, rel=1e-3)  # it cuts the roller, and so only converges


@pytest.mark.parametrize("spring", [1e9, 1e20])
def test_normal_springs_on_facets_keep_the_balance(spring):
    angles = np.radians(np.linspace(0, 90, 9))
    arc = np.c_[np.cos(angles), np.sin(angles)]
    ring = af.Geometry([af.Patch([[0, 0, 1, 1], [0, *range(9), 8]], [arc, 2 * arc])])
    supports = [af.Support(faces="0:v0", y=0), af.Support(faces="0:u0", normal_spring=spring)]
    loads, mesh = [af.Force([-3, -1], faces="0:v1")], af.Mesh(degree=2, subdivisions=1)
    report = af.solve(af.Problem(ring, mesh, [STEEL], supports, loads), method="direct").report()
    assert -rows(report["reactions"]).sum(axis=0) == pytest.approx([-3, -1, 4.5], abs=1e-5)
