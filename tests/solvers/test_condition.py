"""The condition number that an iteration reports is that of the dense preconditioned operator."""

from contextlib import suppress

import numpy as np
import pytest
from cases import both_methods, hanging, options, report
from mpi4py import MPI

import afieti_mpi as af
from afieti_mpi.geometry.shapes import box


def strip(poisson=0.3):
    material = af.Material(young=1, poisson=poisson, density=1)
    return hanging(box([3, 1], [3, 1]), [material], degree=2, subdivisions=2)


def dense_condition_number(ksp):
    """Of M·A, without the zeros that AF-IETI's projections leave."""
    matrix = ksp.getOperators()[0]
    (x, y), columns = matrix.createVecs(), []
    for k in range(x.size):
        x.array_w[:] = np.arange(x.size) == k
        matrix.mult(x, y)
        ksp.getPC().apply(y, x)
        columns.append(x.array_r.copy())
    sizes = np.abs(np.linalg.eigvals(np.array(columns)))
    return sizes.max() / sizes[sizes > 1e-7 * sizes.max()].min()


@both_methods
@pytest.mark.parametrize("poisson", [0.3, 0.5])
def test_it_is_that_of_the_dense_eigenvalues(method, poisson):
    uneven = [af.BodyForce(["1 + y", "x * y"])]  # a symmetric load would hide half the spectrum
    with af.Solver(strip(poisson), method=method, rtol=1e-10) as solver:
        found = solver.solve(uneven).report()["condition_number"]
        assert found == pytest.approx(dense_condition_number(solver.ksp), rel=0.02)


@pytest.mark.mpi
def test_that_of_afieti_is_the_same_on_any_ranks():
    alone = report(strip(), comm=MPI.COMM_SELF, method="afieti")["condition_number"]
    assert report(strip(), method="afieti")["condition_number"] == pytest.approx(alone, rel=0.01)


def test_a_ritz_value_in_the_gap_of_a_saddle_point_never_counts():
    with af.Solver(strip(), method="afieti") as solver:
        true, found = dense_condition_number(solver.ksp), []
        for limit in range(3, 25):
            solver.ksp.setTolerances(max_it=limit)
            with pytest.raises(af.ConvergenceError) as caught:
                solver.solve()
            found.append(caught.value.report["condition_number"])
    assert 0.5 * true < max(found) < 1.02 * true


def test_it_is_absent_without_a_lanczos_matrix():
    assert "condition_number" not in report(strip(), method="direct")
    assert "condition_number" not in af.modes(strip(), 1, method="balancing").report()
    with options("-ksp_type gmres -ksp_gmres_restart 5"):
        assert "condition_number" not in report(strip(), method="balancing")
    with af.Solver(strip(), method="balancing") as solver:
        assert "condition_number" not in solver.solve([]).report()
        assert "condition_number" not in (2 * solver.solve()).report()


def test_cg_and_minres_agree():
    expected = report(strip(), method="balancing")["condition_number"]
    for words in ("-ksp_type minres", "-ksp_cg_single_reduction"):
        with options(words):
            found = report(strip(), method="balancing")["condition_number"]
        assert found == pytest.approx(expected, rel=0.02)


@both_methods
def test_a_host_may_use_the_ksp_before_and_after(method):
    energy = report(strip(), method=method)["strain_energy"]
    for host_is_first in (True, False):
        with af.Solver(strip(), method=method) as solver:
            ksp, forces = solver.ksp, solver.right_hand_side()
            x = forces.duplicate()
            ksp.setTolerances(max_it=1)
            with suppress(af.ConvergenceError):
                ksp.solve(forces, x) if host_is_first else solver.solve()
            assert (ksp.max_it, ksp.getComputeSingularValues()) == (1, False)
            ksp.setTolerances(max_it=10**9)
            ksp.solve(forces, x)
            assert solver.recover(x).report()["strain_energy"] == pytest.approx(energy)
            found = solver.solve().report()
        assert found["strain_energy"] == pytest.approx(energy)
        assert ("condition_number" in found) != host_is_first
