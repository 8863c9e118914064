"""Closed forms and rates of convergence, on both methods."""

from itertools import product

import numpy as np
import pytest
from cases import (
    LINEAR,
    METHODS,
    SMOOTH,
    UNIT,
    cantilever,
    close,
    gallery,
    manufactured,
    plate,
    report,
)
from shapes import bent_box, box, sector, shuffled

import afieti_mpi as af

VARIANTS = [
    *product(
        ["afieti"], ["geometric", "parametric", "exact"], ["weighted", "nonredundant", "plain"]
    ),
    *product(["balancing"], ["geometric", "parametric", "exact"], ["weighted"]),
]
FINER = [{"patches": [1], "factor": 2}]


def two_sectors(d):
    return [sector(1, 2, start, start + 45, 1 if d == 3 else None) for start in (0, 45)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("patches", "degree", "coarse", "refine"),
    [
        (box([1, 1], [2, 2]), 1, 8, []),
        (box([1, 1], [2, 2]), 4, 4, []),
        (two_sectors(2), 3, 8, []),
        (two_sectors(2), 3, 8, FINER),
        (box([1, 1, 1], [2, 1, 1]), 2, 4, []),
        (two_sectors(3), 2, 4, []),
        (two_sectors(3), 2, 4, FINER),
    ],
)
def test_errors_fall_at_the_optimal_rates(method, patches, degree, coarse, refine):
    support = af.Support(where="y == 0")
    problems = [
        manufactured(patches, SMOOTH, support, degree=degree, subdivisions=n, refine=refine)
        for n in (coarse, 2 * coarse)
    ]
    first, second = (report(problem, method=method, rtol=1e-11)["error"] for problem in problems)
    assert np.log2(first["l2"] / second["l2"]) > degree + 0.8
    assert np.log2(first["h1"] / second["h1"]) > degree - 0.15


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("method", "local", "dual"), VARIANTS)
def test_every_variant_gives_the_same_answer(d, method, local, dual):
    support = af.Support(where="y == 0")
    problem = manufactured(two_sectors(d), SMOOTH, support, subdivisions=2, refine=FINER)
    found = report(problem, method=method, local=local, dual=dual)
    assert (found["method"], found["local"]) == (method, local)
    assert found["error"] == pytest.approx(report(problem, rtol=1e-11)["error"], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_field_passes_random_nested_interfaces(method, seed):
    random = np.random.default_rng(seed)
    patches = shuffled(box([1, 1, 1], [2, 2, 2]).patches, random)
    refine = [{"patches": [k], "factor": int(random.choice([1, 2, 4]))} for k in range(8)]
    support = af.Support(where=["x == 0", "z <= 0.3"][seed % 2])
    problem = manufactured(patches, LINEAR, support, degree=1 + seed % 3, refine=refine)
    assert report(problem, method=method, rtol=1e-10)["error"]["relative_h1"] < 1e-8


@pytest.mark.parametrize("rtol", [1e-5, 1e-10])
def test_the_jump_across_a_curved_nested_interface_falls_with_the_tolerance(rtol):
    problem = manufactured(two_sectors(3), SMOOTH, subdivisions=2, refine=FINER)
    solution = af.solve(problem, method="afieti", rtol=rtol)
    radii, heights = np.random.default_rng(0).random((2, 20)) + np.array([[1], [0]])
    sides = [
        solution.displacement(np.c_[radii * np.cos(angle), radii * np.sin(angle), heights])
        for angle in np.pi / 4 + np.array([-1e-11, 1e-11])
    ]
    assert solution.report()["constraint_violation"] < 50 * rtol
    assert close(*sides, 50 * rtol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("split", [2, 3])
def test_a_split_on_c0_knots_changes_nothing(method, split):
    geometry = af.Geometry(shuffled(bent_box([2, 1]).patches, np.random.default_rng(1)))
    whole, cut = (
        af.solve(
            manufactured(geometry, SMOOTH, subdivisions=3, continuity=0, split=n),
            method=method,
            rtol=1e-11,
        )
        for n in (1, split)
    )
    assert cut.report()["patches"] == 2 * split**2
    assert cut.report()["glued_dofs"] == whole.report()["glued_dofs"]
    for patch in (0, 1):
        assert close(cut.coefficients[patch], whole.coefficients[patch], 1e-8)


@pytest.mark.parametrize(
    ("method", "split"), [("balancing", 1), ("afieti", "auto")], ids=["balancing", "split"]
)
def test_a_long_cantilever_bends_as_beam_theory_says(method, split):
    solution = af.solve(cantilever(100, 2, split=split), method=method)
    tip = solution.displacement([[100, 0.5, 0.5]])[0, 2]
    assert tip == pytest.approx(-(100**4) / (8 / 12), rel=0.02)
    assert solution.report()["iterations"] <= (150 if split == 1 else 450)


def test_a_thin_plate_sags_as_plate_theory_says():
    solution = af.solve(plate(100, 2))
    rigidity = 1 / (12 * (1 - 0.3**2))
    centre = solution.displacement([[50, 50, 0.5]])[0, 2]
    assert centre == pytest.approx(-0.00126532 * 100**4 / rigidity, rel=0.02)
    assert solution.report()["iterations"] <= 150


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("plane", "strains"), [("stress", [1, -0.3]), ("strain", [0.91, -0.39])])
def test_a_total_force_stretches_a_sheet(method, plane, strains):
    geometry = af.Geometry(box([2, 0.5], [2, 1]).patches, plane=plane)
    supports = [af.Support(where="x == 0", normal=0), af.Support(where="x + y == 0", y=0)]
    loads = [af.Force([0.5, 0], where="x == 2")]
    solution = af.solve(
        af.Problem(geometry, af.Mesh(subdivisions=1), [UNIT], supports, loads), method=method
    )
    assert close(solution.displacement([[2, 0.5]])[0], np.multiply(strains, [2, 0.5]), 1e-7)


@pytest.mark.parametrize(
    ("name", "mesh", "dofs", "h1", "most"),
    [
        ("cube", {}, 31_944, 1.212e-6, 90),
        ("sphere", {}, 10_752, 2.362e-3, 146),
        ("bar", {"degree": 1}, 17_301, 2.135e-1, 86),
    ],
)
def test_the_papers_problems_run_af_ieti(name, mesh, dofs, h1, most):
    found = report(gallery(name, **mesh))
    assert (found["method"], found["dofs"]) == ("afieti", dofs)
    assert found["error"]["h1"] == pytest.approx(h1, rel=0.01)
    assert found["iterations"] <= most
