"""What `converged` means: right stresses in every patch, and no failure on round-off alone."""

import numpy as np
import pytest
from cases import both_methods, close, hanging, on_any_ranks
from scipy.spatial.transform import Rotation
from shapes import box

import afieti_mpi as af


def stress_errors(moduli, d, method):
    """Stretch unit layers in series by 1. Return each one's relative error of stress."""
    count = len(moduli)
    problem = af.Problem(
        box([count, 1, 1][:d], [count, 1, 1][:d]),
        af.Mesh(degree=2, subdivisions=2),
        [af.Material(young, 0, patches=k) for k, young in enumerate(moduli)],
        [
            af.Support(boundary=end, displacement=[u, 0, 0][:d])
            for u, end in enumerate(["x0", "x1"])
        ],
    )
    points = [[k + 0.4, 0.3, 0.8][:d] for k in range(count)]
    stress = af.solve(problem, method=method).stress(points) * sum(1 / np.array(moduli))
    return np.abs(stress - np.diag([1, 0, 0])).max(axis=(1, 2))


@on_any_ranks
@both_methods
@pytest.mark.parametrize("moduli", [(210e9, 1e4, 210e9), (1e9, 1, 1e9), (1, 1e9, 1)])
def test_stiff_and_soft_layers_carry_the_same_stress(moduli, method, launch):
    assert stress_errors(moduli, 3, method).max() < 1e-4


@both_methods
@pytest.mark.parametrize("seed", range(8))
def test_random_contrasts_up_to_a_billion_are_solved(seed, method):
    random = np.random.default_rng(seed)
    moduli = 10 ** random.permutation([0, 9, *random.uniform(0, 9, 2)])
    assert stress_errors(moduli, 2 + seed % 2, method).max() < 1e-3


@both_methods
def test_beyond_that_a_wrong_answer_is_not_converged(method):
    with pytest.raises(af.ConvergenceError, match="contrast"):
        stress_errors((1e16, 1, 1e16), 3, method)


@both_methods
def test_a_soft_layer_beside_a_stiff_one_has_its_own_small_stress(method):
    problem = af.Problem(
        box([1, 2], [1, 2]),
        af.Mesh(degree=2, subdivisions=4),
        [af.Material(1e9, 0), af.Material(1, 0, patches=1)],
        [af.Support(boundary="x0", displacement=[0, 0]), af.Support(boundary="x1", x=1)],
    )
    stress = af.solve(problem, method=method).stress([[0.3, 0.4], [0.3, 1.6]])
    np.testing.assert_allclose(stress[:, 0, 0], [1e9, 1], rtol=1e-4)


@on_any_ranks
@pytest.mark.parametrize(("slenderness", "patches"), [(200, 1), (1000, 1), (1000, 8)])
def test_a_thin_strip_bends_as_beam_theory_says(slenderness, patches, launch):
    thickness, turn = 1 / slenderness, Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix()
    strip = box([1, 0.2, thickness], [patches, 1, 1])
    turned = [af.Patch(patch.knots, patch.control_points @ turn.T) for patch in strip.patches]
    problem = af.Problem(
        af.Geometry(turned, strip.boundaries),
        af.Mesh(degree=3, subdivisions=[16 // patches, 3, 1]),
        [af.Material(210e9, 0)],
        [af.Support(boundary="x0", displacement=[0, 0, 0])],
        [af.Force(turn[:, 2], boundary="x1")],
    )
    solution = af.solve(problem)
    tip = solution.displacement([turn @ [1, 0.1, thickness / 2]])[0] @ turn[:, 2]
    assert tip == pytest.approx(4 / (210e9 * 0.2 * thickness**3), rel=1e-4)
    assert close(solution.report()["reactions"][0]["force"], -turn[:, 2], 1e-6)


def test_the_report_gives_the_accuracy_that_round_off_allows():
    problem = af.Problem(
        box([3, 1], [3, 1]),
        af.Mesh(degree=2, subdivisions=2),
        [af.Material(1e11, 0), af.Material(1, 0, patches=1)],
        [af.Support(boundary="x0", displacement=[0, 0]), af.Support(boundary="x1", x=1)],
        probes=[[2.4, 0.3]],
    )
    report = af.solve(problem, method="balancing").report()
    error = abs(report["probes"][0]["stress"][0][0] - 1)
    assert error < 10 * report["stress_error"] < 1e-2
    assert "round-off limits this solve" in report["warnings"][0]


@on_any_ranks
@pytest.mark.parametrize("options", [{"method": "balancing"}, {}, {"dual": "plain"}], ids=str)
def test_a_good_guess_saves_iterations_and_a_bad_one_costs_none(options, launch):
    problem = hanging(box([2, 1], [2, 2]), subdivisions=4)
    with af.Solver(problem, **options) as solver:
        cold = solver.solve()
        near, far = (solver.solve(guess=factor * cold) for factor in (1 + 1e-5, -100))
    counts = [solution.report()["iterations"] for solution in (cold, near, far)]
    assert counts[1] < 0.75 * counts[0]
    assert counts[2] == counts[0]
    assert np.allclose(near.vector.array_r, cold.vector.array_r, rtol=0, atol=1e-5)


@on_any_ranks
def test_afieti_starts_afresh_where_round_off_stalls_it(launch):
    """A slab conducts 2 per area between held temperatures and a strong convection."""
    h = 1e6
    heat = [
        af.Heat(boundary="y0", where="x < 1.4", temperature=300),
        af.Heat(boundary="y0", where="x > 1.4", convection=h, ambient=300 + 2 / h),
        af.Heat(boundary="y1", where="x < 2.9", convection=h, ambient=299 - 2 / h),
        af.Heat(boundary="y1", where="x > 2.9", temperature=299),
    ]
    problem = af.Problem(
        box([4, 1], [2, 1]),
        af.Mesh(degree=2, subdivisions=6, split=2),
        [af.Material(conductivity=2)],
        heat=heat,
        analysis=af.Analysis(kind="heat"),
    )
    flows = af.solve(problem, method="afieti", max_iterations=400).report()["heat"]["flows"]
    assert close([flow["power"] for flow in flows], [2.8, 5.2, -5.8, -2.2], 1e-5)
