"""Linear buckling, against Euler's columns, thin plates and a ring."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, on_any_ranks
from shapes import box, sector

import afieti_mpi as af

YOUNG, LENGTH = 210e3, 100.0
STEEL = af.Material(YOUNG, 0.0, expansion=1e-5, conductivity=1.0)
PUSH = af.Force([-1, 0, 0], boundary="x1")


def column(d=3, loads=None, supports=None, **more):
    """A clamped column, 1 thick along y and 2 along z, under a unit force."""
    return af.Problem(
        box([LENGTH, 1, 2][:d], [3, 1, 1][:d]),
        af.Mesh(degree=3, subdivisions=[4, 1, 1][:d]),
        [STEEL],
        supports or [af.Support(boundary="x0", displacement=[0] * d)],
        [af.Force([-1, 0, 0][:d], boundary="x1")] if loads is None else loads,
        **more,
    )


def euler(inertia):
    return np.pi**2 * YOUNG * inertia / (4 * LENGTH**2)


@on_any_ranks
@pytest.mark.parametrize(("d", "method"), [(3, "auto"), *((2, name) for name in ALL_METHODS)])
def test_eulers_column(d, method, launch):
    found = af.buckling(column(d, probes=[[LENGTH, 0.5, 1][:d]]), 2, method=method)
    expected = [euler(1 / 12), 9 * euler(1 / 12)] if d == 2 else [euler(2 / 12), euler(8 / 12)]
    assert found.factors == pytest.approx(expected, rel=2e-3)
    first = found.report()["buckling"][0]
    assert first["factor"] == found.factors[0]
    assert first["probes"][0]["displacement"] == pytest.approx([0, 1, 0][:d], abs=1e-3)
    middle = found[0].displacement([LENGTH / 2, 0.5, 1][:d])[0, 1]
    assert middle == pytest.approx(1 - np.cos(np.pi / 4), rel=2e-3)


@pytest.mark.parametrize("method", ["balancing", "direct"])
@pytest.mark.parametrize("size", [1e-9, -1.0, 1e9])
def test_the_factor_is_inverse_to_the_load_and_negative_under_tension(size, method):
    problem = column(loads=[af.Pressure(size / 2, boundary="x1")])
    assert af.buckling(problem, 1, method=method).factors == pytest.approx(
        euler(2 / 12) / size, rel=2e-3
    )


def test_a_column_under_its_own_weight():
    """Greenhill's weight per length is 7.837·E·I/L³."""
    (factor,) = af.buckling(column(2, [af.BodyForce([-1, 0])]), 1).factors
    assert factor == pytest.approx(7.837 * YOUNG / 12 / LENGTH**3, rel=2e-3)


@pytest.mark.parametrize("cause", ["given", "conducted", "moved"])
def test_a_column_between_two_clamps_buckles_at_eulers_strain(cause):
    shortening = -1e-5 * LENGTH if cause == "moved" else 0
    supports = [
        af.Support(boundary="x0", displacement=[0, 0]),
        af.Support(boundary="x1", displacement=[shortening, 0]),
    ]
    loads = [af.Temperature(1)] if cause == "given" else []
    heat = [af.Heat(boundary="x0", temperature=1)] if cause == "conducted" else []
    (factor,) = af.buckling(column(2, loads, supports, heat=heat), 1).factors
    assert 1e-5 * factor == pytest.approx(16 * euler(1 / 12) / YOUNG, rel=3e-3)


def test_lateral_buckling_of_a_cantilever_in_many_patches():
    """Prandtl's load is 4.013·√(E·I·G·J)/L², either way. J is that of a 1 × 2 rectangle."""
    problem = column(loads=[af.Force([0, 0, -1], boundary="x1")])
    problem = replace(
        problem, geometry=box([LENGTH, 1, 2], [10, 2, 4]), mesh=af.Mesh(degree=3, subdivisions=1)
    )
    load = 4.013 * YOUNG * np.sqrt(2 / 12 * 0.4574 / 2) / LENGTH**2
    assert af.buckling(problem, 2).factors == pytest.approx([load, -load], rel=1.5e-2)


def plate(supports, loads):
    """A square plate, 1 wide and 0.002 thick, whose rim is simply supported."""
    rim = [af.Support(boundary=["x0", "x1", "y0", "y1"], where="z == 0.001", z=0), *supports]
    mesh = af.Mesh(degree=5, subdivisions=[9, 7, 1])
    return af.Problem(box([1, 1, 0.002], [1, 1, 1]), mesh, [af.Material(1.0, 0.3)], rim, loads)


PLATE_STRESS = np.pi**2 * 0.002**2 / (12 * (1 - 0.3**2))


def test_a_plate_in_compression():
    middle = "z == 0.001"
    supports = [
        af.Support(boundary="x0", where=middle, x=0),
        af.Support(boundary="x0", where=f"y == 0 and {middle}", y=0),
    ]
    loads = [af.Traction([1, 0, 0], boundary="x0"), af.Traction([-1, 0, 0], boundary="x1")]
    factors = af.buckling(plate(supports, loads), 4).factors
    waves = np.array([(1, 1), (2, 1), (3, 1), (2, 2)])  # half waves along x and y
    expected = (waves**2).sum(axis=1) ** 2 / waves[:, 0] ** 2
    assert factors == pytest.approx(PLATE_STRESS * expected, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_plate_in_shear_buckles_either_way(count):
    supports = [
        af.Support(where="x == 0 and y == 0 and z == 0.001", x=0, y=0),
        af.Support(where="x == 1 and y == 0 and z == 0.001", y=0),
    ]
    shears = {"x0": [0, -1, 0], "x1": [0, 1, 0], "y0": [-1, 0, 0], "y1": [1, 0, 0]}
    loads = [af.Traction(value, boundary=name) for name, value in shears.items()]
    factors = af.buckling(plate(supports, loads), count).factors
    assert factors == pytest.approx(PLATE_STRESS * np.array([9.33, -9.33][:count]), rel=1e-2)


def test_an_iterative_method_finds_the_factors_of_both_signs():
    """Bending compresses one side, and the reversed load the other, with a stiffer material."""
    materials = [STEEL, af.Material(1.05 * YOUNG, 0.0, patches=1)]
    problem = replace(
        column(2, [af.Moment(1, boundary="x1")]), geometry=box([4, 1], [1, 2]), materials=materials
    )
    exact, found = (af.buckling(problem, 6, method=m).factors for m in ("direct", "balancing"))
    assert min(exact) < 0 < max(exact)
    assert found == pytest.approx(exact, rel=1e-7)


def ring(load, **outside):
    """A quarter of a thin ring of radius 1, whose outside is 0:u1."""
    supports = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    if outside:
        supports.append(af.Support(faces="0:u1", **outside))
    mesh = af.Mesh(degree=4, subdivisions=[1, 16])
    return af.Problem(af.Geometry([sector(0.999, 1.001)]), mesh, [STEEL], supports, [load])


def test_a_ring_under_a_load_that_keeps_its_direction():
    (factor,) = af.buckling(ring(af.Traction(["-x", "-y"], faces="0:u1")), 1).factors
    assert factor * 1.001**2 == pytest.approx(4 * YOUNG * 0.002**3 / 12, rel=2e-3)


@on_any_ranks
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ring(af.Pressure(1, faces="0:u1")),
            "load 1: buckling cannot yet follow a pressure",
        ),
        (lambda: ring(af.Temperature(1), normal=0), "follow the force of a roller"),
        (lambda: ring(af.Temperature(1), normal_spring=1), "support 3: .* of a normal_spring"),
        (lambda: column(loads=[]), "no stress"),
        (lambda: column(2, [af.Temperature(5)], ROLLERS[:2]), "no stress"),
        (lambda: column(2, [], [af.Support(boundary="x0", displacement=["-y", "x"])]), "no stress"),
        (lambda: column(loads=[af.Temperature(5)], supports=ROLLERS), "no stress"),
        (lambda: column(loads=[replace(PUSH, case="wind")]), 'not the cases "wind"'),
        (lambda: replace(column(), supports=[]), "can slide"),
    ],
    ids=[
        "pressure",
        "roller",
        "spring",
        "unloaded",
        "plane",
        "turned",
        "expanding",
        "cases",
        "unsupported",
    ],
)
def test_what_has_no_factor_is_refused(make, message, launch):
    with pytest.raises(af.InputError, match=message):
        af.buckling(make(), 1)


ROLLERS = [af.Support(boundary=f"{axis}0", normal=0) for axis in "xyz"]


def test_one_solver_gives_the_stress_and_the_factors_and_says_what_it_sets_aside():
    problem = column(sections=[af.Section(at=[50, 0.5, 1], normal=[1, 0, 0])])
    with af.Solver(problem) as solver:
        static, found = solver.solve(), solver.buckling(1)
    assert static.report()["sections"][0]["force"][0] == pytest.approx(-1)
    assert found.factors == pytest.approx(af.buckling(problem, 1).factors, rel=1e-6)
    assert found.report()["notes"] == ["set aside for the buckling: [[section]]"]
    with pytest.raises(af.InputError, match=r"\[\[section\]\] has no effect .* --buckling"):
        replace(problem, analysis={"kind": "buckling"})
