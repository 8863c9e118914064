"""The forecasts of cost, and the method that `auto` takes from them."""

from dataclasses import replace

import pytest
from cases import cantilever, gallery, hanging, plate, report
from mpi4py import MPI
from shapes import box, sector

import afieti_mpi as af
from afieti_mpi.base.memory import Pool
from afieti_mpi.discrete.capacity import affordable
from afieti_mpi.mesh.distribution.shares import local_mesh
from afieti_mpi.mesh.forecast.choice import choose
from afieti_mpi.mesh.forecast.costs import distortions
from afieti_mpi.mesh.forecast.dissection import factor_size
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.parallel import memory
from afieti_mpi.problem.settings import Settings
from afieti_mpi.solvers import direct


def chosen(problem, solves=1, primal="", **settings):
    plan = make_plan(problem)
    return choose(plan, Settings(**settings), solves, primal).on(local_mesh(plan))


def block(poisson=0.3, subdivisions=4, **mesh):
    materials = [af.Material(young=1.0, poisson=poisson)]
    return hanging(box([1] * 3, [2] * 3), materials, degree=3, subdivisions=subdivisions, **mesh)


@pytest.mark.parametrize("name", ["bar", "sphere", "cube"])
@pytest.mark.parametrize(("degree", "subdivisions"), [(2, 1), (3, 4), (5, 16), (8, 2)])
def test_the_papers_problems_keep_af_ieti(name, degree, subdivisions):
    degree = max(degree, 4 * (name == "sphere"))
    assert chosen(gallery(name, degree=degree, subdivisions=subdivisions)).method == "afieti"


def test_a_slender_part_is_factorised_while_it_is_small():
    small = chosen(cantilever(20, 2))
    assert small.note.startswith("direct, because patch 0 is too slender")
    assert (small.warnings, small.patience) == ((), None)
    large = chosen(hanging(box([20, 1, 1], [1] * 3), degree=3, subdivisions=[160, 16, 16]))
    assert large.note.startswith("balancing, because patch 0 is too slender")


def test_a_forced_af_ieti_warns_and_is_never_given_up():
    choice = chosen(cantilever(20, 2), method="afieti")
    assert "use method balancing, or split auto" in choice.warnings[0]
    assert choice.patience is None


def test_a_collapsed_face_rules_af_ieti_out():
    assert "has a collapsed face" in chosen(hanging([sector(0, 1, height=1)])).note


@pytest.mark.parametrize("poisson", [-0.5, 0.0, 0.3, 0.44])
def test_the_anisotropy_of_a_solid_is_the_ratio_of_its_bulk_and_shear_moduli(poisson):
    ratio = (1 + poisson) / (1 - 2 * poisson)
    found = distortions(make_plan(block(poisson))).anisotropy
    assert found == pytest.approx(max(ratio, 1 / ratio))


def test_rubber_is_solved_by_default():
    assert "is nearly incompressible" in chosen(block(0.4999)).note
    found = report(block(0.4999, subdivisions=2))
    assert (found["method"], found["converged"]) == ("balancing", True)


def test_many_solves_repay_a_factorisation():
    assert [chosen(block(), solves).method for solves in (1, 2, 50)] == [*2 * ["afieti"], "direct"]
    assert chosen(block(subdivisions=32), 50).method == "afieti"


def test_a_choice_of_local_solver_keeps_an_iteration():
    assert chosen(cantilever(20, 2), local="exact").method == "balancing"


def test_modes_keep_auto_from_af_ieti():
    assert chosen(block(subdivisions=16), primal="an eigensolver").method == "balancing"


@pytest.mark.parametrize(("elements", "expected"), [(200, "afieti"), (10, "direct")])
def test_one_bad_element_among_many_does_not_decide(elements, expected):
    rubber = af.Material(young=1.0, poisson=0.4999, patches=[3])
    problem = hanging(box([elements, 1], [elements, 1]), degree=2, subdivisions=1)
    assert chosen(replace(problem, materials=[*problem.materials, rubber])).method == expected


def test_the_ranks_pieces_count_only_for_its_memory():
    plan = make_plan(block(0.49))
    choice = choose(plan, Settings())
    whole, half, none = (choice.on(local_mesh(plan, *of)) for of in [(0, 1), (1, 2), (8, 9)])
    assert whole.memory == pytest.approx(2 * half.memory)
    assert none.memory == none.factor_memory == 0
    assert none.note == whole.note


def test_patience_outlasts_the_forecast_but_not_the_users_limit():
    choice = chosen(block())
    assert 3 * choice.iterations - 3 <= choice.patience <= Settings.max_iterations
    assert chosen(block(), max_iterations=3).patience is None


def test_a_factor_that_cannot_fit_is_not_chosen(monkeypatch):
    choice, comm = chosen(cantilever(20, 2)), MPI.COMM_SELF
    assert affordable(comm, choice).method == "direct"
    monkeypatch.setattr(memory, "memory_pools", lambda: [Pool("job", (), int(choice.memory / 2))])
    assert affordable(comm, choice).note == "balancing, because a factor would not fit"
    assert affordable(comm, chosen(cantilever(20, 2), method="direct")).method == "direct"


@pytest.mark.parametrize(
    "problem",
    [
        lambda: cantilever(20, 0.5),
        lambda: plate(12, 1),
        lambda: block(subdivisions=2),
        lambda: block(subdivisions=2, continuity=0),
        lambda: hanging(box([1] * 3, [5] * 3), degree=2, subdivisions=1),
        lambda: gallery("kirsch", subdivisions=24),
    ],
    ids=["rod", "sheet", "block", "C0", "elements", "plane"],
)
def test_the_size_of_a_factor_is_foreseen_within_a_factor_of_two(problem, monkeypatch):
    plan, entries = make_plan(problem()), []

    def factorise(factor, matrix, factorise=direct.factorise):
        entries.append(factor.getInfo()["nz_used"])
        return factorise(factor, matrix)

    monkeypatch.setattr(direct, "factorise", factorise)
    size = factor_size(plan.bases, plan.masters, plan.components, plan.counts)
    assert size.dofs == pytest.approx(report(problem(), method="direct")["glued_dofs"])
    assert 0.5 < size.entries / entries[0] < 2
