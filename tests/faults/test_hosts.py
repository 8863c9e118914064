"""What PETSc and SLEPc refuse or cannot count ends in a reason, or is solved."""

import numpy as np
import pytest
from cases import ALL_METHODS, on_any_ranks, options
from petsc4py import PETSc
from shapes import box

import afieti_mpi as af

pytestmark = on_any_ranks
QUARTER_WAVE = 1 / 8  # the second frequency of the strip


def strip():
    return af.Problem(
        box([2, 1], [3, 1]),
        af.Mesh(2, 6),
        [af.Material(1, 0, density=1)],
        [af.Support(boundary="x0", displacement=[0, 0])],
        [af.Traction([1, 0], boundary="x1")],
    )


@pytest.mark.parametrize(
    ("method", "line", "reason"),
    [
        ("balancing", "-modes_eps_type banana", "banana"),
        ("direct", "-modes_st_type banana", "banana"),
        ("direct", "-modes_eps_type lobpcg", "smallest real"),
        ("balancing", "-modes_eps_nev many", "many"),
        ("direct", "-modes_eps_view_mat0 binary:never.bin", "matrix-free"),
    ],
)
def test_options_that_slepc_refuses_are_bad_input(launch, method, line, reason):
    with options(line), pytest.raises(af.InputError, match=f"{line.split()[0]}.*{reason}"):
        af.modes(strip(), 2, method=method)


@pytest.mark.parametrize("method", ["balancing", "direct"])
def test_the_largest_limit_of_iterations_holds_for_any_number_of_modes(launch, method):
    modes = af.modes(strip(), 3, method=method, max_iterations=10**9)
    assert modes.frequencies[1] == pytest.approx(QUARTER_WAVE, rel=1e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("view", ["mat binary:{}", "pmat :{}:ascii_matlab"])
def test_the_entries_of_a_shell_are_refused_before_a_file_is_made(launch, tmp_path, method, view):
    with (
        options(f"-ksp_view_{view.format(tmp_path / 'matrix')}"),
        pytest.raises(af.InputError, match=r"-ksp_view_p?mat .* solver.assembled"),
    ):
        af.Solver(strip(), method=method)
    assert not any(tmp_path.iterdir())


def test_the_direct_method_writes_its_matrix(launch, tmp_path):
    path = PETSc.COMM_WORLD.tompi4py().bcast(str(tmp_path / "matrix"))
    with options(f"-direct_ksp_view_mat binary:{path}"):
        size = af.solve(strip(), method="direct").vector.size
    viewer = PETSc.Viewer().createBinary(path)
    matrix = PETSc.Mat().load(viewer)
    assert matrix.size == (size, size)
    assert matrix.getDiagonal().min()[1] > 0
    matrix.destroy()
    viewer.destroy()


def test_a_failed_factorisation_gives_petscs_reason_and_prints_nothing(launch, capfd):
    foil = af.Problem(
        box([1, 1, 1e-7], [1, 1, 1]),
        af.Mesh(3, [14, 14, 1]),
        [af.Material(1, 0.3)],
        [af.Support(boundary=["x0", "y0"], displacement=[0, 0, 0])],
        [af.Pressure(1e-20, boundary="z1")],
    )
    if PETSc.COMM_WORLD.size > 1 or not PETSc.Sys.hasExternalPackage("cholmod"):
        pytest.skip("only CHOLMOD stops at a negative pivot")
    with pytest.raises(af.InputError, match="not positive definite"):
        af.solve(foil, method="direct")
    assert capfd.readouterr() == ("", "")


def test_more_entries_than_petsc_can_count_are_refused_on_every_rank(launch, monkeypatch):
    with af.Solver(strip(), method="balancing") as solver:
        if PETSc.COMM_WORLD.rank == PETSc.COMM_WORLD.size - 1:
            monkeypatch.setattr("afieti_mpi.parallel.petsc.LARGEST_INDEX", 20)
        for call in (
            solver.assembled,
            *(lambda m=m: af.solve(strip(), method=m) for m in ALL_METHODS),
        ):
            with pytest.raises(af.InputError, match="64-bit-indices"):
                call()
        monkeypatch.undo()
        assert np.allclose(solver.solve().displacement([[2, 1]]), [[2, 0]], atol=1e-6)
