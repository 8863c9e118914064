"""Balancing with a cycle through spline levels in place of its coarse factorisation."""

import numpy as np
import pytest
from cases import UNIT, cantilever, close, hanging, on_any_ranks, options, part_of
from knotted import blade
from mpi4py import MPI
from shapes import block, box, sector, shuffled

import afieti_mpi as af
from afieti_mpi.constraints.interfaces import Copies
from afieti_mpi.constraints.space import Space
from afieti_mpi.mesh.planning import coarse
from afieti_mpi.solvers import factorisations
from afieti_mpi.solvers.balancing.coarse_space import CoarseSpace

CYCLE = {"method": "balancing", "coarse": "multigrid"}


def ring():
    patches = [sector(1, 2, start, start + 45) for start in (0, 45)]
    geometry = shuffled(patches, np.random.default_rng(1))
    return hanging(geometry, clamp={"where": "y == 0"}, degree=3, subdivisions=36)


def strip():
    return hanging(box([200, 1], [1, 1]), degree=2, subdivisions=[900, 9])


PROBLEMS = {
    "ring": ring,
    "strip": strip,
    "bar": lambda: cantilever(40, 0.25),
    "blade": lambda: blade((4, 8, 24), degree=2),
    "box": lambda: hanging(box([6, 4], [6, 4]), degree=3, subdivisions=9),
    "rubber": lambda: hanging(
        box([3, 1], [3, 1]), [af.Material(1.0, 0.499)], degree=3, subdivisions=12
    ),
    "heat": lambda: af.Problem(
        box([3, 1], [1, 1]),
        af.Mesh(degree=3, subdivisions=[60, 20]),
        [af.Material(1.0, 0.3, conductivity=1.0, expansion=1.0)],
        [af.Support(where="x == 0", displacement=[0, 0])],
        heat=[af.Heat(where="x == 0", temperature=0), af.Heat(where="y == 1", flux="x")],
    ),
    "tied": lambda: hanging(
        [block([0, 0], [1, 1]), block([1, 0.23], [3, 0.71])], degree=2, subdivisions=30
    ),
    "contrast": lambda: hanging(
        box([3, 1], [3, 1]), [UNIT, af.Material(1e4, 0.3, patches=[1])], degree=2, subdivisions=24
    ),
}


def cycle_of(solver):
    method = part_of(solver).solver.method
    return getattr(method, "inner", method).inverse.solver.getPC()


@on_any_ranks
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_cycle_gives_the_factor_s_answer_in_nearly_as_few_iterations(name, launch):
    problem = PROBLEMS[name]()
    exact = af.solve(problem, method="balancing", coarse="direct").report()
    with af.Solver(problem, **CYCLE) as solver:
        assert cycle_of(solver).getType() == "mg"
        cycled = solver.solve().report()
    assert (exact["coarse"], cycled["coarse"]) == ("direct", "multigrid")
    assert cycled["strain_energy"] == pytest.approx(exact["strain_energy"], rel=1e-7)
    assert cycled["iterations"] <= 1.2 * exact["iterations"] + 1


@on_any_ranks
def test_each_level_passes_the_geometry_on(launch):
    """So it has the rigid motions, also where ranks share a patch of NURBS."""
    with af.Solver(ring(), **CYCLE) as solver:
        part = part_of(solver)
        mesh, refinements = part.system.mesh, CoarseSpace(part.solver.context).refinements
        levels = [Space(MPI.COMM_WORLD, mesh.coarsen(k)) for k in range(len(refinements) + 1)]
    points = [Copies(level).points.ravel() for level in levels]
    assert len(levels) > 2
    for refinement, finer, coarser in zip(refinements, points, points[1:], strict=False):
        assert close(refinement.times(coarser), finer, 1e-11)


@on_any_ranks
def test_frequencies_do_not_depend_on_the_cycle(launch):
    material = af.Material(1.0, 0.3, density=1.0)
    problem = hanging(box([6, 1], [2, 1]), [material], degree=2, subdivisions=20)
    direct, cycled = (af.modes(problem, 3, **how) for how in ({"method": "direct"}, CYCLE))
    assert close(cycled.frequencies, direct.frequencies, 1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize(("few", "kind"), [(1000, "redundant"), (0, "telescope")])
def test_only_a_small_last_level_is_repeated_on_every_rank(few, kind, monkeypatch):
    monkeypatch.setattr(factorisations, "_FEW_DOFS", few)
    with af.Solver(ring(), **CYCLE) as solver:
        assert cycle_of(solver).getMGCoarseSolve().getPC().getType() == kind
        assert solver.solve().report()["iterations"] < 50


@on_any_ranks
def test_options_change_the_cycle_or_replace_it(launch):
    line = "-coarse_mg_levels_ksp_max_it 3 -coarse_mg_coarse_pc_type lu"
    with options(line), af.Solver(ring(), **CYCLE) as solver:
        assert cycle_of(solver).getMGSmoother(1).getTolerances()[3] == 3
        assert cycle_of(solver).getMGCoarseSolve().getPC().getType() == "lu"
    with options("-coarse_mg_levels_sub_pc_type icc"), af.Solver(ring(), **CYCLE) as solver:
        assert solver.solve().report()["iterations"] < 50
    with options("-coarse_pc_gamg_threshold 0"), af.Solver(ring(), **CYCLE) as solver:
        assert cycle_of(solver).getType() == "gamg"


@on_any_ranks
@pytest.mark.parametrize(
    "name", ["mg_levels_pc_type", "mg_levels_sub_pc_type", "mg_coarse_pc_type", "pc_mg_type"]
)
def test_options_that_cannot_work_are_bad_input(name, launch):
    with options(f"-coarse_{name} nonsense"), pytest.raises(af.InputError, match=name):
        af.Solver(ring(), **CYCLE)


def test_a_split_slender_part_keeps_its_factor(monkeypatch):
    """Algebraic multigrid would stall on it, though it has many coarse nodes across."""
    monkeypatch.setattr(coarse, "_MOST_ENTRIES", 0)
    problem = hanging(box([60, 1, 1], [1, 1, 1]), degree=2, subdivisions=[8, 4, 4], split=4)
    found = af.solve(problem, method="balancing").report()
    assert found["coarse"] == "direct"
    assert found["iterations"] < 150
