"""Bad data that only one rank meets is refused on all ranks, whatever the analysis and method."""

import numpy as np
import pytest
from cases import ALL_METHODS
from mpi4py import MPI
from shapes import box

import afieti_mpi as af

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.mpi(ranks=[3])

# The bar runs from x = 0 to 3 in three patches. Each value is bad only near x = 3, away from the
# middle of the last patch, where the plan looks.
NEGATIVE, UNDEFINED = "2.9 - x", "sqrt(2.9 - x)"


def raising(points):
    if (points[:, 0] > 2.9).any():
        raise ZeroDivisionError("the user's own")
    return np.ones(len(points))


def bar(kind, key, value):
    """Return a bar whose table `key` has the value, or None if the analysis has no use for it."""
    given = {key: value}.get
    material = af.Material(
        young=given("young", 1.0),
        poisson=0.3,
        density=given("density", 1.0),
        expansion=given("expansion", 1.0),
        conductivity=given("conductivity", 1.0),
    )
    tables = {"analysis": {"kind": kind} if kind in ("heat", "modes") else {"free": kind == "free"}}
    used = set()
    if kind != "heat":
        used |= {"young", "density"}
    if kind in ("static", "thermal", "modes", "buckling"):
        used |= {"spring"}
        tables["supports"] = [
            af.Support(boundary="x0", displacement=[0, 0]),
            af.Support(boundary="y0", spring=given("spring", 1.0)),
        ]
    if kind in ("static", "thermal", "free", "buckling"):
        used |= {"pressure"}
        tables["loads"] = [af.Pressure(given("pressure", 1.0), boundary="y1"), af.Gravity([0, -1])]
    if kind in ("heat", "thermal"):
        used |= {"conductivity", "source", "temperature"}
        tables["heat"] = [
            af.Heat(boundary="y0", temperature=given("temperature", 1.0)),
            af.Heat(source=given("source", 1.0)),
        ]
    if kind == "thermal":
        used |= {"expansion"}
    mesh = af.Mesh(degree=2, subdivisions=4)
    return af.Problem(box([3, 1], [3, 1]), mesh, [material], **tables) if key in used else None


SPOILED = [
    *[(key, NEGATIVE) for key in ("young", "density", "conductivity", "spring")],
    *[(key, UNDEFINED) for key in ("expansion", "pressure", "source", "temperature")],
]


def assert_all_raise(kind, work, *arguments, **options):
    with pytest.raises(kind) as caught:
        work(*arguments, **options)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("kind", ["static", "free", "heat", "thermal", "modes", "buckling"])
def test_a_law_or_a_load_that_fails_on_one_rank_fails_on_all(kind, method):
    analyse = {"modes": af.modes, "buckling": af.buckling}.get(kind, af.solve)
    for key, text in SPOILED:
        for value, error in (text, af.InputError), (raising, (af.InputError, ZeroDivisionError)):
            if problem := bar(kind, key, value):
                assert_all_raise(error, analyse, problem, method=method)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_hosts_mass_fails_on_all_ranks_and_leaves_the_solver_usable(method):
    end = 4.0
    problem = bar("modes", "density", lambda x: end - x[:, 0])
    with af.Solver(problem, method=method) as solver:
        end = 2.9
        assert_all_raise(af.InputError, lambda: solver.mass)
        assert_all_raise(af.InputError, solver.shifted, 1.0)
        assert_all_raise(af.InputError, solver.modes)
        assert solver.stiffness.getSize()[0] > 0
