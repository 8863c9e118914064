"""The solver as a guest of a PETSc application."""

import gc
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from cases import METHODS, close, options, part_of
from mpi4py import MPI
from petsc4py import PETSc
from shapes import box
from threadpoolctl import threadpool_info, threadpool_limits

import afieti_mpi as af
from afieti_mpi.base.threads import VARIABLES
from afieti_mpi.parallel import hosting
from afieti_mpi.parallel.petsc import Keeper
from afieti_mpi.solvers import factorisations as coarse
from afieti_mpi.solvers.local.solver import LOCAL_SOLVERS

WORLD = MPI.COMM_WORLD
YOUNG, POISSON, PULL = 210e9, 0.3, 1e8
STRAIN = PULL / YOUNG * np.array([1, -POISSON])
POINTS = np.array([[2.0, 1.0], [0.7, 0.4], [1.3, 0.9]])
ROLLERS = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", y=0)]

both_methods = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(params=["serial", pytest.param("ranks", marks=pytest.mark.mpi)])
def everywhere():
    """One run in a plain pytest, and one under mpiexec."""


def strip(patches=(2, 2), **mesh):
    """Steel in pascals under a uniform pull, so that u = STRAIN·x."""
    return af.Problem(
        replace(box([2, 1], list(patches)), plane="stress"),
        af.Mesh(**{"degree": 2, "subdivisions": 2, **mesh}),
        [af.Material(YOUNG, POISSON)],
        ROLLERS,
        [af.Traction([PULL, 0], boundary="x1")],
    )


def is_stretched(solution, factor=1.0, tolerance=1e-6):
    return close(solution.displacement(POINTS), factor * STRAIN * POINTS, tolerance)


def stretch(solver):
    """The strip's answer as a Vec: a linear field's coefficients are its values at the net."""
    vector = solver.control_points.copy()
    vector.array_w.reshape(-1, 2)[:] *= STRAIN
    return vector


def distance(vector, reference):
    return (vector - reference).norm() / reference.norm()


def host_ksp(matrix, pc, kind="cg"):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setType(kind)
    if pc is not None:
        ksp.setPC(pc)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-9, max_it=200)
    return ksp


def run(program, *arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    start = (
        "import sys, petsc4py; petsc4py.init(sys.argv)\n"
        "from petsc4py import PETSc; from mpi4py import MPI\n"
        "import afieti_mpi as af, dataclasses\n"
        "problem = dataclasses.replace(af.read_problem('cube'), mesh=af.Mesh(2, 1))\n"
    )
    command = [*launcher, sys.executable, "-c", start + program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


# Communicators, and what belongs to the host


@pytest.mark.usefixtures("everywhere")
def test_any_communicator_serves_and_can_be_freed_afterwards():
    half = WORLD.Split(WORLD.rank % 2)
    duplicate = PETSc.COMM_WORLD.duplicate()
    comms = (MPI.COMM_SELF, PETSc.COMM_SELF, half, PETSc.Comm(half), duplicate)
    solved = [(af.solve(strip(), comm, method=METHODS[comm.size % 2]), comm.size) for comm in comms]
    half.Free()
    duplicate.destroy()
    for solution, ranks in solved:
        assert is_stretched(solution)
        assert solution.report()["ranks"] == solution.vector.comm.size == ranks


@pytest.mark.parametrize("comm", [MPI.COMM_NULL, PETSc.COMM_NULL, "world", 0])
def test_what_is_no_communicator_is_refused(comm):
    with pytest.raises(af.InputError, match="communicator"):
        af.Solver(strip(), comm)


@pytest.mark.usefixtures("everywhere")
def test_solvers_live_side_by_side_under_their_prefixes():
    with (
        options("-a_ksp_type gmres -b_ksp_rtol 1e-4 -ksp_type nonsense -coarse_pc_type nonsense"),
        af.Solver(strip(), prefix="a_", method="afieti") as first,
        af.Solver(strip(), MPI.COMM_SELF, "b_", method="balancing") as second,
    ):
        assert (first.ksp.getType(), second.ksp.getType()) == ("gmres", "cg")
        assert second.solve().report()["rtol"] == 1e-4
        assert is_stretched(first.solve())
        first.close()
        assert is_stretched(second.solve(), tolerance=1e-2)


@both_methods
def test_options_threads_and_output_are_left_as_found(method, monkeypatch, capfd):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2), options("-host_flag -coarse_ksp_type preonly"):
        before, errors = threadpool_info(), np.geterr()
        with af.Solver(strip(), method=method, local="exact") as solver:
            solver.solve().report()
            assert solver.preconditioner.getType() == "python"
            assert (threadpool_info(), np.geterr()) == (before, errors)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", VARIABLES)
@pytest.mark.parametrize("value", ["", "2"])
def test_a_solver_has_one_thread_unless_the_user_has_chosen(name, value, monkeypatch):
    def weight(points):
        seen.extend(pool["num_threads"] for pool in threadpool_info())
        return 0 * points

    seen = []
    for other in VARIABLES:
        monkeypatch.delenv(other, raising=False)
    monkeypatch.setenv(name, value)
    with threadpool_limits(2):
        af.solve(replace(strip(), loads=[af.BodyForce(weight)]), MPI.COMM_SELF)
    assert max(seen) == int(value or 1)


@pytest.mark.mpi_skip
def test_a_host_that_started_petsc_sees_our_story_and_need_not_close():
    program = (
        "first = af.Solver(problem, prefix='a_', method='afieti'); kept = first.solve().vector\n"
        "if MPI.COMM_WORLD.rank == 0:\n"
        "    af.Solver(problem, MPI.COMM_SELF, 'b_', method='balancing').solve()\n"
    )
    done = run(program, "-a_ksp_view", "-b_ksp_view", "-log_view", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    views = ["AF-IETI block preconditioner", "balancing preconditioner", "(a_coarse_)", "cholesky"]
    stages = [f"afieti {name}" for name in ("setup", "solve", "post")]
    events = ["AfStiffness", "AfNeumann", "AfSchur", "AfCoarse", "AfCoarseFactor"]
    assert [word for word in views + stages + events if word not in done.stdout] == []


# The KSP


@both_methods
def test_a_monitor_sees_every_iteration_of_every_solve(method):
    with af.Solver(strip(), method=method) as solver:
        seen = []
        solver.ksp.setMonitor(lambda ksp, step, norm: seen.append((step, norm)))
        gc.collect()
        reports = [solver.solve().report() for _ in range(2)]
    assert sum(step > 0 for step, _ in seen) == 2 * reports[0]["iterations"] > 0
    assert close([norm for _, norm in seen[:5]], reports[1]["residual_history"][:5], 1e-9)


@both_methods
def test_type_and_tolerances_can_be_changed_between_solves(method):
    with af.Solver(strip(), method=method) as solver:
        ksp, usual = solver.ksp, solver.solve().report()["iterations"]
        ksp.setTolerances(rtol=1e-3)
        assert solver.solve().report()["iterations"] < usual
        ksp.setTolerances(rtol=1e-10, atol=1e-30, max_it=321)
        tolerances = ksp.getTolerances()
        for kind in ("gmres", "fgmres", "bcgs", "gcr", "minres", ksp.getType()):
            ksp.setType(kind)
            solution = solver.solve()
            assert is_stretched(solution, tolerance=1e-8), kind
            assert solution.report()["residual"] <= 1e-10
            assert (ksp.getType(), ksp.getTolerances()) == (kind, tolerances)


@both_methods
@pytest.mark.parametrize(
    "line",
    [
        "-ksp_type fgmres -ksp_rtol 1e-10",
        "-ksp_type gmres -ksp_pc_side right",
        "-ksp_initial_guess_nonzero",
        "-ksp_error_if_not_converged",
        "-pc_type none",
    ],
)
def test_options_change_the_ksp(method, line):
    with options(line):
        assert is_stretched(af.solve(strip(), method=method))


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize(
    "line", ["-ksp_type nonsense", "-ksp_rtol small", "-pc_type jacobi", "-pc_type ilu"]
)
def test_ksp_options_that_cannot_work_are_bad_input(line):
    with options(line), pytest.raises(af.InputError, match=line.split()[0]):
        af.solve(strip())


@pytest.mark.usefixtures("everywhere")
@both_methods
def test_a_host_drives_our_system_and_only_a_right_answer_is_recovered(method):
    with af.Solver(strip(), method=method) as solver:
        b = solver.right_hand_side()
        x = b.duplicate()
        solver.ksp.solve(b, x)
        assert is_stretched(solution := solver.recover(x))
        assert solution.report()["iterations"] > 0

        ksp = host_ksp(solver.ksp.getOperators()[0], solver.ksp.getPC(), "gmres")
        ksp.solve(solver.right_hand_side([af.Pressure(2 * PULL, boundary="x1")]), x)
        assert is_stretched(solver.recover(x), -2)
        for wrong in (1.001 * x, 0 * x, b):
            with pytest.raises(af.ConvergenceError, match="right_hand_side"):
                solver.recover(wrong)
        for bad in (np.nan * x, x.array_r, PETSc.Vec(), PETSc.Vec().createMPI(7)):
            with pytest.raises(af.InputError, match=r"^x "):
                solver.recover(bad)

        ksp.reset()
        ksp.destroy()
        assert is_stretched(solver.solve())


# The coarse problem


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize(
    ("method", "line"),
    [
        ("afieti", "-coarse_pc_type redundant -coarse_redundant_pc_type lu"),
        ("balancing", "-coarse_pc_type redundant -coarse_pc_redundant_number 1"),
        ("afieti", "-coarse_pc_type telescope -coarse_telescope_pc_factor_mat_solver_type mumps"),
        ("balancing", "-coarse_pc_type telescope -coarse_pc_telescope_reduction_factor 1"),
        ("afieti", "-coarse_pc_type lu"),
        ("balancing", "-coarse_pc_type cholesky"),
        ("afieti", "-coarse_pc_type bjacobi"),
    ],
)
def test_the_coarse_solver_can_be_replaced(method, line, capfd):
    with options(line), af.Solver(strip((2, 1)), method=method) as solver:
        assert is_stretched(solver.solve())
        solver.ksp.view()
    assert WORLD.rank or f"type: {line.split()[1]}" in capfd.readouterr().out


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize(
    "line",
    [
        "-coarse_pc_type nonsense",
        "-coarse_ksp_type nonsense",
        "-coarse_pc_type cholesky -coarse_pc_factor_mat_solver_type nonsense",
        "-coarse_pc_type redundant -coarse_pc_redundant_number 0",
        "-coarse_pc_type redundant -coarse_redundant_pc_type nonsense",
        "-coarse_pc_type telescope -coarse_pc_telescope_reduction_factor many",
        "-coarse_pc_type telescope -coarse_pc_telescope_reduction_factor 99",
        "-coarse_pc_type telescope -coarse_telescope_pc_factor_mat_solver_type nonsense",
    ],
)
def test_coarse_options_that_cannot_work_are_bad_input(line):
    with options(line), pytest.raises(af.InputError, match=line.split()[-2]) as caught:
        af.Solver(strip())
    assert "\n" not in str(caught.value)


INEXACT = [
    "-coarse_pc_type jacobi -coarse_ksp_max_it 2",
    "-coarse_pc_type jacobi -coarse_ksp_type preonly",
    "-coarse_pc_type none -coarse_ksp_type preonly",
]


@pytest.mark.parametrize("line", INEXACT)
def test_af_ieti_says_that_it_failed_on_an_inexact_coarse_solve(line):
    with options(line), pytest.raises(af.ConvergenceError, match=r"PETSc options|max_iterations"):
        af.solve(strip((4, 3)), method="afieti", max_iterations=150)


@pytest.mark.parametrize("kind", ["gamg", "icc", "jacobi"])
def test_balancing_converges_with_one_cycle_in_place_of_the_coarse_solve(kind):
    with options(f"-coarse_pc_type {kind} -coarse_ksp_type preonly"):
        assert is_stretched(af.solve(strip((4, 3)), method="balancing", max_iterations=150))


@pytest.mark.mpi
@both_methods
def test_the_redundant_coarse_solver_reads_its_options(method, capfd):
    with options("-coarse_redundant_pc_type lu"), af.Solver(strip(), method=method) as solver:
        assert is_stretched(solver.solve())
        solver.ksp.view()
    assert WORLD.rank or "type: lu" in capfd.readouterr().out
    with options("-coarse_redundant_pc_type nonsense"), pytest.raises(af.InputError):
        af.Solver(strip(), method=method)


@pytest.mark.mpi
@both_methods
def test_all_ranks_share_a_large_coarse_problem_even_without_a_patch(method, monkeypatch, capfd):
    monkeypatch.setattr(coarse, "_REDUNDANT_DOFS", 0)
    monkeypatch.setattr(coarse, "_DOFS_PER_RANK", 1)
    with options(""), af.Solver(strip((WORLD.size - 1, 1)), method=method) as solver:
        assert is_stretched(solver.solve())
        solver.ksp.view()
    assert WORLD.rank or "mumps" in capfd.readouterr().out


# The glued dofs


@pytest.mark.usefixtures("everywhere")
@both_methods
def test_stiffness_and_preconditioner_serve_a_ksp_in_the_users_units(method):
    with af.Solver(strip(refine=[{"patches": [1], "factor": 2}]), method=method) as solver:
        solution, exact, stiffness = solver.solve(), stretch(solver), solver.stiffness
        assert distance(solution.vector, exact) < 1e-6
        assert solution.vector.getBlockSize() == stiffness.getBlockSize() == 2
        assert exact.getSize() == solution.report()["glued_dofs"]
        forces = stiffness @ exact
        assert WORLD.allreduce(forces.array_r[::2].sum()) == pytest.approx(PULL)
        assert forces.dot(exact) / 2 == pytest.approx(solution.report()["strain_energy"])

        ksp, answer = host_ksp(stiffness, solver.preconditioner), exact.duplicate()
        ksp.solve(forces, answer)
        assert distance(answer, exact) < 1e-7
        assert ksp.getIterationNumber() < 40
        assert is_stretched(solver.solve(loads=3 * forces), 3)

        held = exact.duplicate()
        held.array_w[:] = abs(solver.control_points.array_r) < 1e-12
        assert held.norm() > 0
        assert distance(stiffness @ held, held) < 1e-14


@pytest.mark.usefixtures("everywhere")
def test_the_stiffness_has_its_diagonal():
    with af.Solver(strip((2, 1), degree=1, subdivisions=1)) as solver:
        stiffness, (unit, column) = solver.stiffness, solver.stiffness.createVecs()
        diagonal, numbers = stiffness.getDiagonal(), np.arange(*unit.owner_range)
        for dof in range(unit.size):
            unit.array_w[:] = numbers == dof
            stiffness.mult(unit, column)
            assert diagonal.dot(unit) == pytest.approx(column.dot(unit))


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize("kind", ["multiplicative", "schur"])
def test_they_serve_a_field_split(kind):
    """The strip, with springs from each node to a second field: (A, −C; −C, 2C)."""
    with af.Solver(strip(), method="balancing") as solver:
        exact = stretch(solver)
        rates = exact.duplicate()
        rates.array_w[:] = 1e-4 * YOUNG * (abs(solver.control_points.array_r) > 1e-12)
        coupling, own = (
            PETSc.Mat().createAIJ((exact.sizes,) * 2, nnz=1, comm=WORLD) for _ in range(2)
        )
        coupling.setDiagonal(-rates)
        own.setDiagonal(2 * rates + 1)
        nest = PETSc.Mat().createNest([[solver.stiffness, coupling], [coupling, own]], comm=WORLD)
        ksp, fields = host_ksp(nest, None, "fgmres"), nest.getNestISs()[0]
        ksp.pc.setType("fieldsplit")
        ksp.pc.setFieldSplitIS(("solid", fields[0]), ("other", fields[1]))
        ksp.pc.setFieldSplitType(getattr(PETSc.PC.CompositeType, kind.upper()))
        ksp.setUp()
        solid, other = ksp.pc.getFieldSplitSubKSP()
        solid.setPC(solver.preconditioner)
        for part in (solid, other):
            part.setType("preonly")
        other.pc.setType("jacobi")
        wanted, answer = nest.createVecs()
        wanted.array_w[:] = np.tile(exact.array_r, 2)
        ksp.solve(nest @ wanted, answer)
        assert ksp.getConvergedReason() > 0
        assert distance(answer, wanted) < 1e-5


@pytest.mark.usefixtures("everywhere")
def test_they_serve_one_snes_after_another():
    with af.Solver(strip(), method="afieti") as solver:
        exact, stiffness = stretch(solver), solver.stiffness
        forces = stiffness @ exact
        for _ in range(2):
            snes, answer = PETSc.SNES().create(WORLD), exact.duplicate()
            snes.setFunction(lambda _, u, out: stiffness.mult(u, out), exact.duplicate())
            snes.setJacobian(lambda *_: None, stiffness)
            snes.ksp.setPC(solver.preconditioner)
            snes.solve(forces, answer)
            assert snes.getConvergedReason() > 0
            assert distance(answer, exact) < 1e-6
            snes.destroy()


# New loads and supports, and solutions


@pytest.mark.usefixtures("everywhere")
@both_methods
def test_new_loads_and_support_values_hold_for_one_call(method, monkeypatch):
    with af.Solver(strip(), method=method) as solver:
        monkeypatch.setattr(coarse, "_set_up", None)  # nothing is factorised again
        pushed = solver.solve(loads=[af.Pressure(PULL, boundary="x1")])
        moved = solver.solve(supports=[af.Support(boundary="x0", x=1e-3), ROLLERS[1]])
        for others in ([], ROLLERS[:1], [ROLLERS[0], af.Support(boundary="y1", y=0)]):
            with pytest.raises(af.InputError, match="support"):
                solver.solve(supports=others)
        with pytest.raises(af.InputError, match="control_points"):
            solver.solve(loads=PETSc.Vec().createMPI(7))
        assert not solver.solve(loads=[]).displacement(POINTS).any()
        assert is_stretched(solver.solve())
    assert is_stretched(pushed, -1)
    assert close(moved.displacement(POINTS), STRAIN * POINTS + [1e-3, 0], 1e-6)


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize(("split", "count"), [(1, 4), (2, 5)])
def test_coefficients_are_those_of_the_users_patches(split, count):
    own = af.solve(strip((2, 1), split=split)).coefficients
    assert sorted(patch for part in WORLD.allgather(list(own)) for patch in part) == [0, 1]
    greville = [0, 0.25, 0.75, 1] if count == 4 else np.linspace(0, 1, 5)
    net = np.stack(np.meshgrid(greville, greville, indexing="ij"), axis=-1)
    for patch, values in own.items():
        assert values.shape == (count, count, 2)
        assert close(values, STRAIN * (net + np.array([patch, 0])), 1e-6)


# Closing, and failing


@pytest.mark.usefixtures("everywhere")
@both_methods
def test_after_closing_solutions_work_and_the_rest_says_that_it_is_closed(method):
    with af.Solver(strip(), method=method) as solver:
        solver.ksp.destroy()  # the host's reference only
        solution, b = solver.solve(), solver.right_hand_side()
        ksp, matrix, pc = solver.ksp, solver.stiffness, solver.preconditioner
        points, exact = solver.control_points, stretch(solver)
    solver.close()
    assert "closed" in repr(solver)
    assert solution.report()["converged"]
    assert distance(solution.vector, exact) < 1e-6
    assert points.max()[1] == pytest.approx(2)
    for name in ("ksp", "stiffness", "preconditioner", "control_points"):
        with pytest.raises(af.InputError, match="closed"):
            getattr(solver, name)
    for call in (solver.solve, solver.right_hand_side, lambda: solver.recover(b)):
        with pytest.raises(af.InputError, match="closed"):
            call()
    for use, vector in ((ksp.solve, b), (matrix.mult, exact), (pc.apply, exact)):
        with pytest.raises((af.InputError, PETSc.Error)) as caught:
            use(vector.copy(), vector.copy())
        assert "closed" in f"{caught.value} {caught.value.__cause__}"


def fail_on_first_rank(*_):
    if WORLD.rank == 0:
        raise MemoryError("on one rank")


@pytest.mark.usefixtures("everywhere")
def test_an_error_of_one_rank_in_the_set_up_is_raised_on_all(monkeypatch):
    def weight(points):
        fail_on_first_rank()
        return 0 * points

    with pytest.raises((MemoryError, af.InputError), match="on one rank"):
        af.Solver(replace(strip(), loads=[af.BodyForce(weight)]))
    if WORLD.rank == 0:
        monkeypatch.setitem(LOCAL_SOLVERS, "geometric", fail_on_first_rank)
    with pytest.raises(MemoryError, match="on one rank"):
        af.Solver(strip())


@pytest.mark.usefixtures("everywhere")
@both_methods
@pytest.mark.parametrize("hosted", [False, True])
def test_an_error_of_one_rank_in_an_iteration_is_raised_on_all(method, hosted, monkeypatch):
    def spoil(ksp, step, norm):
        if step == 2 and WORLD.rank == 0:
            monkeypatch.setattr(part_of(solver).solver.operator, "apply", fail_on_first_rank)

    with af.Solver(strip(), method=method) as solver:
        solver.ksp.setMonitor(spoil)
        x = solver.right_hand_side()
        if hosted:
            solver.ksp.solve(x.copy(), x)
            assert solver.ksp.getConvergedReason() < 0
        with pytest.raises(MemoryError, match="on one rank"):
            solver.recover(x) if hosted else solver.solve()
        monkeypatch.undo()
        solver.ksp.monitorCancel()
        assert is_stretched(solver.solve())


@pytest.mark.mpi
def test_a_rank_that_leaves_with_the_hosts_own_error_waits_for_no_other():
    solver = af.Solver(strip())
    if WORLD.rank == 0:
        with pytest.raises(MemoryError), solver:
            fail_on_first_rank()
    assert WORLD.allreduce(1) == WORLD.size
    solver.close()


@pytest.mark.usefixtures("everywhere")
@both_methods
@pytest.mark.parametrize("line", ["", "-ksp_error_if_not_converged"])
def test_a_failed_solve_is_raised_on_all_ranks_with_its_report(method, line):
    with options(line), pytest.raises(af.ConvergenceError, match="max_iterations") as caught:
        af.solve(strip(), method=method, max_iterations=2)
    report = caught.value.report
    assert (report["converged"], report["iterations"]) == (False, 2)
    assert WORLD.allgather(report) == [report] * WORLD.size


def use_and_close(problem, comm, method):
    with af.Solver(problem, comm, method=method, rtol=1e-2) as solver:
        solver.solve(loads=solver.stiffness @ stretch(solver)).vector.norm()
        solver.preconditioner.setUp()


@pytest.mark.usefixtures("everywhere")
@both_methods
def test_closing_leaves_no_petsc_object_on_the_communicator(method):
    """PETSc frees its private duplicate of a communicator with the last object on it."""
    comm, freed = WORLD.Dup(), []
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: freed.append(True))
    with Keeper(comm) as keep:
        keep.vector(1).comm.tompi4py().Set_attr(key, None)
        gc.disable()  # a cycle would keep the set-up's arrays too
        use_and_close(strip(), comm, method)
    comm.Free()
    hosting.communicator(WORLD)
    left = not freed
    gc.enable()
    MPI.Comm.Free_keyval(key)
    assert not left


@pytest.mark.mpi
def test_ranks_may_drop_their_solutions_at_different_times():
    comm = WORLD.Dup()
    kept = [af.solve(strip((1, 1)), comm)][: WORLD.rank]
    gc.collect()
    assert is_stretched(af.solve(strip((1, 1)), comm))
    assert len(kept) == min(WORLD.rank, 1)
    comm.Free()


def test_two_hundred_solvers_leave_no_more_python_objects_than_twenty():
    problem, sizes = strip((1, 1), subdivisions=1), []
    for count in (20, 180):
        for k in range(count):
            af.solve(problem, method=METHODS[k % 2], rtol=0.1).vector.norm()
        gc.collect()
        sizes.append(sys.getallocatedblocks())
    assert sizes[1] - sizes[0] < 1000
