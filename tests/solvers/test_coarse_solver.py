"""The coarse problem under each of PETSc's solvers, and when its factorisation fails."""

import re

import numpy as np
import pytest
from cases import LINEAR, both_methods, manufactured, on_any_ranks, options
from mpi4py import MPI
from petsc4py import PETSc
from shapes import box

import afieti_mpi as af
from afieti_mpi.parallel import cholesky, shells
from afieti_mpi.parallel.petsc import Keeper
from afieti_mpi.parallel.rows import Rows
from afieti_mpi.solvers import factorisations as coarse


def error_on_many_patches(method):
    """On these, round-off decides which entries of GᵀQG cancel."""
    problem = manufactured(box([1, 1, 1], [6, 6, 6]), LINEAR, degree=1, subdivisions=1)
    return af.solve(problem, method=method).report()["error"]["relative_h1"]


@both_methods
@pytest.mark.parametrize(
    "line",
    [
        "-coarse_pc_type lu",
        "-coarse_pc_type cholesky -coarse_pc_factor_mat_solver_type petsc",
        "-coarse_pc_type icc",
        "-coarse_pc_type gamg",
    ],
)
def test_petsc_s_own_solvers_take_the_coarse_matrix(line, method):
    with options(line):
        assert error_on_many_patches(method) < 1e-6


@on_any_ranks
@both_methods
def test_a_petsc_without_mumps_and_cholmod_will_do(method, monkeypatch, launch):
    for module in (cholesky, coarse):
        monkeypatch.setattr(module, "cholesky_package", lambda ranks=1: "petsc")
    monkeypatch.setattr(coarse, "_REDUNDANT_DOFS", 0)
    assert error_on_many_patches(method) < 1e-6


def test_on_many_ranks_cg_has_one_sum_per_iteration(monkeypatch, capfd):
    problem = manufactured(box([1, 1], [3, 3]), LINEAR, degree=2, subdivisions=4)
    usual = af.solve(problem, method="balancing").report()
    monkeypatch.setattr(shells, "_MANY_RANKS", 1)
    with options(""), af.Solver(problem, method="balancing") as solver:
        fused = solver.solve().report()
        solver.ksp.view()
    assert "single-reduction" in capfd.readouterr().out
    assert abs(fused["iterations"] - usual["iterations"]) <= 1
    assert fused["error"]["relative_h1"] < 1e-6


@pytest.mark.mpi
@both_methods
def test_a_factorisation_that_runs_out_of_memory_says_so(method):
    line = "-coarse_pc_type cholesky -coarse_mat_mumps_icntl_23 1"
    problem = manufactured(box([1, 1, 1], [8, 8, 8]), LINEAR, degree=1, subdivisions=1)
    with options(line), pytest.raises(af.InputError, match=r"coarse factorisation failed.*MUMPS"):
        af.Solver(problem, method=method)


@on_any_ranks
@pytest.mark.parametrize("line", ["", "-pc_type redundant -redundant_pc_type lu"])
def test_a_singular_matrix_is_noticed(line, launch):
    comm = MPI.COMM_WORLD
    columns, bounds = 2 * comm.rank + np.arange(2), 2 * np.arange(comm.size + 1)
    ones = Rows.of(comm, 2, bounds, (np.arange(2)[:, None], columns, 1.0))
    line = line.replace("-", "-coarse_")
    with options(line), Keeper(comm) as keep, pytest.raises(af.InputError) as caught:
        coarse.coarse_solver(keep, ones, "coarse_")
    assert str(caught.value).startswith("the coarse factorisation failed: ")
    assert sorted(re.findall(r"-coarse_\w+", str(caught.value))) == line.split()[::2]
    assert not PETSc.Options("coarse_").hasName("ksp_type")
