"""The assembled stiffness, and the direct method."""

import numpy as np
import pytest
from cases import LINEAR, close, gallery, hanging, manufactured, options, part_of, report
from mpi4py import MPI
from petsc4py import PETSc
from shapes import box

import afieti_mpi as af
from afieti_mpi.base.memory import Pool
from afieti_mpi.parallel import cholesky, factor, memory
from afieti_mpi.solvers import direct
from afieti_mpi.solvers.assembly import assembled_stiffness

ON_THREE = pytest.param("ranks", marks=pytest.mark.mpi(ranks=[3]))
RANKS = pytest.mark.parametrize("ranks", ["serial", ON_THREE])
# With nested interfaces; on rollers; and in 2D, with fewer patches than ranks.
PROBLEMS = [("bar", 2), ("lame", 3), ("le1", 2)]


def beam():
    return hanging(box([3, 1, 1], [3, 1, 1]), degree=2, subdivisions=2)


@RANKS
@pytest.mark.parametrize(("name", "degree"), PROBLEMS)
def test_the_assembled_matrix_is_the_one_that_we_apply(name, degree, ranks):
    with af.Solver(gallery(name, degree=degree, subdivisions=1), method="balancing") as solver:
        system = part_of(solver).system
        keep = part_of(solver).solver.context.keep
        matrix = assembled_stiffness(keep, system.constraints, system.operator)
        (x, expected), found = keep.vectors(matrix), keep(matrix.createVecLeft())
        x.array_w[:] = np.random.default_rng(keep.comm.rank).standard_normal(x.local_size)
        solver.stiffness.mult(x, expected)
        matrix.mult(x, found)
        found.axpy(-1, expected)
        assert found.norm() < 1e-12 * expected.norm()
        assert matrix.getBlockSize() == system.space.components
        modes = keep(matrix.getNearNullSpace()).getVecs()
        assert len([keep(mode) for mode in modes]) == {2: 3, 3: 6}[system.space.dimension]


@RANKS
@pytest.mark.parametrize(("name", "degree"), PROBLEMS)
def test_one_back_substitution_gives_the_answer_of_the_iteration(name, degree, ranks):
    problem = gallery(name, degree=degree, subdivisions=1)
    found, expected = (report(problem, method=m, rtol=1e-9) for m in ("direct", "afieti"))
    assert (found["method"], found["iterations"]) == ("direct", 1)
    assert found["strain_energy"] == pytest.approx(expected["strain_energy"], rel=1e-7)
    assert close(*([r["force"] for r in one["reactions"]] for one in (found, expected)), 1e-6)


@RANKS
@pytest.mark.parametrize("line", ["", "-direct_pc_type redundant"])
def test_many_back_substitutions_at_once_equal_those_one_by_one(line, ranks):
    with options(line), af.Solver(gallery("le1", subdivisions=2), method="direct") as solver:
        inverse, (x, y) = (
            part_of(solver).solver.method.inverse,
            part_of(solver).solver.context.keep.vectors(solver.stiffness),
        )
        loads = np.random.default_rng(0).standard_normal((5, x.local_size))
        for load, image in zip(loads, inverse.apply_each(loads), strict=True):
            x.array_w[:] = load
            inverse.apply(x, y)
            assert np.allclose(image, y.array_r, rtol=0, atol=1e-9 * y.norm())


def test_nested_dissection_changes_only_the_order(monkeypatch):
    expected = report(beam(), method="direct")["strain_energy"]
    monkeypatch.setattr(factor, "_FILL", 0)
    monkeypatch.setattr(factor, "_ENTRIES_PER_NODE", 0)
    monkeypatch.setattr(factor, "sorted", lambda both, key: both[::-1], raising=False)
    assert report(beam(), method="direct")["strain_energy"] == pytest.approx(expected, rel=1e-9)


def test_a_body_that_has_no_free_node_is_solved():
    problem = manufactured(box([1, 1], [1, 1]), LINEAR, degree=1, subdivisions=1)
    assert report(problem, method="direct")["error"]["l2"] < 1e-13


@RANKS
@pytest.mark.parametrize(
    "line",
    [
        "-direct_pc_factor_mat_solver_type mumps",
        "-direct_pc_factor_mat_solver_type petsc",
        "-direct_pc_type gamg",
        "-direct_pc_type redundant",
    ],
)
def test_options_choose_another_solver(line, ranks):
    expected = report(beam(), method="direct")["strain_energy"]
    with options(line):
        assert report(beam(), method="direct")["strain_energy"] == pytest.approx(expected, rel=1e-9)


@RANKS
def test_a_petsc_without_packages_uses_its_own_factorisation(monkeypatch, ranks):
    expected = report(beam(), method="direct")["strain_energy"]
    for module in (cholesky, direct):
        monkeypatch.setattr(module, "cholesky_package", lambda ranks=1: "petsc")
    assert report(beam(), method="direct")["strain_energy"] == pytest.approx(expected, rel=1e-9)


@RANKS
def test_an_option_that_cannot_work_is_named(ranks):
    name = "-direct_pc_factor_mat_solver_type"
    with options(f"{name} nothing"), pytest.raises(af.InputError, match=name):
        report(beam(), method="direct")


def test_the_view_shows_the_factor(tmp_path):
    with af.Solver(beam(), MPI.COMM_SELF, method="direct") as solver:
        viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"), comm=PETSc.COMM_SELF)
        solver.ksp.view(viewer)
        viewer.destroy()
    assert cholesky.cholesky_package() in (tmp_path / "view").read_text()


@RANKS
def test_a_factor_that_does_not_fit_is_refused_before_it_is_computed(monkeypatch, ranks):
    def analysed(*arguments):
        monkeypatch.setattr(memory, "memory_pools", lambda: [Pool("job", (), 10_000)])
        return factor.analysed(*arguments)

    monkeypatch.setattr(direct, "analysed", analysed)
    monkeypatch.setattr(direct, "factorise", None)
    with pytest.raises(af.InputError, match=r"the factor of 576 dofs needs an estimated .* memory"):
        report(beam(), method="direct")


def test_a_symbolic_step_that_gives_up_is_a_refusal(monkeypatch):
    def analysed(*_):
        raise PETSc.Error(76)

    monkeypatch.setattr(direct, "analysed", analysed)
    with pytest.raises(af.InputError, match="use more ranks, or method balancing"):
        report(beam(), method="direct")


@RANKS
def test_a_singular_matrix_is_reported(monkeypatch, ranks):
    def zeroed(*arguments, blocks=direct.supported_blocks):
        return 0 * blocks(*arguments)

    monkeypatch.setattr(direct, "supported_blocks", zeroed)
    with pytest.raises(af.InputError, match=r"could not be factorised: .*try method balancing"):
        report(beam(), method="direct")
