"""Iteration counts: what they must not depend on, and when an answer is not accepted."""

from dataclasses import replace

import numpy as np
import pytest
from cases import METHODS, UNIT, cantilever, gallery, hanging, plate
from knotted import blade, graded_boxes
from known_fields import frame_of
from shapes import box, sector

import afieti_mpi as af
from afieti_mpi.solvers.afieti.projected import Afieti

BALANCING, MULTIGRID = {"method": "balancing"}, {"method": "balancing", "coarse": "multigrid"}
RUBBER = af.Material(young=1.0, poisson=0.49)


def wall():
    return hanging([sector(0.98, 1, height=2)], clamp={"faces": ["0:w0"]}, subdivisions=[1, 12, 12])


# The most iterations that a problem may take with some options, which leaves room for round-off.
BOUNDS = {
    "cubes": (lambda: gallery("cube", patches=5, subdivisions=3), BALANCING, 35),
    "cubes, multigrid": (lambda: gallery("cube", patches=7, subdivisions=1), MULTIGRID, 47),
    "sphere": (lambda: gallery("sphere"), BALANCING, 50),
    "cantilever": (lambda: cantilever(20, 0.5), BALANCING, 50),
    "cantilever, split": (lambda: cantilever(20, 0.5, split="auto"), {"method": "afieti"}, 150),
    "plate": (lambda: plate(20, 0.5), BALANCING, 50),
    "plate, split": (lambda: plate(20, 0.5, split="auto"), {"method": "afieti"}, 150),
    "thin curved wall": (wall, BALANCING, 23),
    "long bar": (lambda: hanging(box([300, 1], [1, 1]), subdivisions=[900, 2]), BALANCING, 41),
    "blade of hexahedra": (lambda: blade((4, 10, 30), degree=2), BALANCING, 114),
    "rubber": (lambda: hanging(box([2, 1, 1], [2, 1, 1]), [RUBBER], subdivisions=6), BALANCING, 96),
}


def count(problem, **options):
    return frame_of(af.solve(problem, **options)).run.convergence.iterations


@pytest.mark.parametrize("name", BOUNDS)
def test_counts_stay_within_their_bounds(name):
    make, options, most = BOUNDS[name]
    assert count(make(), **options) <= most


def test_counts_stay_flat_as_patches_are_added():
    few, many = (gallery("cube", patches=k, subdivisions=3) for k in (2, 5))
    assert count(many, method="afieti") <= 1.2 * count(few, method="afieti")


def test_counts_grow_by_less_than_half_from_degree_2_to_8():
    low, high = (count(gallery("cube", degree=p, subdivisions=6), method="afieti") for p in (2, 8))
    assert high < 1.5 * low


def test_weighted_duals_ignore_a_checkerboard_and_equal_ones_do_not():
    stiff = af.Material(young=1e4, poisson=0.3, patches=[0, 2, 4, 6, 8])
    board = hanging(box([1, 1], [3, 3]), [UNIT, stiff], subdivisions=3)
    weighted, equal = (count(board, method="afieti", dual=d) for d in ("weighted", "nonredundant"))
    assert equal > 2 * weighted


@pytest.mark.parametrize(("counts", "axes"), [((1, 1, 1), 3), ((2, 2, 1), 1), ((2, 1), 2)])
def test_ten_layers_of_graded_knots_take_less_than_twice_the_iterations(counts, axes):
    even, graded = (count(graded_boxes(counts, axes, n), method="balancing") for n in (0, 10))
    assert graded < 2 * even


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("refined", "factor"), [(None, 1.5), (0, 2), (1, 2)])
def test_a_checkerboard_costs_little_more_than_one_material(method, refined, factor):
    colours = np.indices((3, 3, 3)).sum(axis=0).ravel() % 2
    stiff = af.Material(young=1e6, poisson=0.3, patches=np.flatnonzero(colours))
    refine = (
        [] if refined is None else [{"patches": np.flatnonzero(colours == refined), "factor": 2}]
    )
    plain, mixed = (
        count(hanging(box([1] * 3, [3] * 3), m, subdivisions=3, refine=refine), method=method)
        for m in ([UNIT], [UNIT, stiff])
    )
    assert mixed <= factor * plain


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("youngs", [(1, 1e3, 1e6), (1e6, 1e3, 1), (1, 1e3, 1), (1e3, 1, 1e3)])
def test_contrast_across_nested_interfaces_costs_little(method, youngs):
    bar = gallery("bar", subdivisions=2)
    materials = [af.Material(young=e, poisson=0.3, patches=[k]) for k, e in enumerate(youngs)]
    plain, mixed = (
        count(hanging(bar.geometry, m, {"boundary": "all"}, **vars(bar.mesh)), method=method)
        for m in ([UNIT], materials)
    )
    assert mixed <= 1.5 * plain


@pytest.mark.parametrize("method", METHODS)
def test_the_iteration_limit_is_an_error_with_a_hint(method):
    with pytest.raises(af.ConvergenceError, match=r"after 3 iterations.*max_iterations") as caught:
        af.solve(gallery("cube", subdivisions=2), method=method, max_iterations=3)
    assert caught.value.report["converged"] is False
    assert caught.value.report["residual"] > 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_round_off_is_not_claimed(method):
    with pytest.raises(af.ConvergenceError, match="no longer improves") as caught:
        af.solve(hanging(box([2, 1], [2, 1]), subdivisions=4), method=method, rtol=1e-19)
    assert 1e-19 < caught.value.report["residual"] < 1e-12


def test_a_solver_that_stops_early_is_made_to_go_on():
    with af.Solver(hanging(box([2, 1], [2, 1]), subdivisions=4), method="afieti") as solver:
        solver.ksp.setConvergenceTest(lambda _, step, __: 4 if step == 20 else 0)
        found = solver.solve().report()
    assert found["iterations"] > 20
    assert found["residual"] <= 1e-8


def test_a_small_residual_does_not_excuse_a_jump(monkeypatch):
    state = Afieti.state
    monkeypatch.setattr(Afieti, "state", lambda *given: replace(state(*given), violation=1e-2))
    with pytest.raises(af.ConvergenceError, match="the residual is met, but jumps"):
        af.solve(hanging(box([2, 1], [2, 1])), method="afieti")


def test_nested_interfaces_cost_little_more_at_a_high_degree():
    low, high = (count(gallery("bar", degree=p, subdivisions=2), method="afieti") for p in (2, 6))
    assert high < 1.5 * low
