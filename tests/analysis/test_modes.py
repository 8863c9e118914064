"""Vibration modes, against closed forms and against a dense eigensolver."""

import sys

import numpy as np
import pytest
import scipy.linalg
from cases import ALL_METHODS, close, on_any_ranks
from shapes import box, sector

import afieti_mpi as af

STEEL = af.Material(200e9, 0.3, density=8000)


def dense(matrix):
    columns = np.eye(matrix.getSize()[0])
    x = matrix.createVecRight()
    for column in columns:
        x.array_w[:] = column
        column[:] = (matrix * x).array_r
    return columns


def dense_frequencies(solver, count):
    """The held directions have no mass, so their reciprocal eigenvalues are zero."""
    stiffness, mass = dense(solver.assembled()), dense(solver.mass)
    shift = 1e-3 * np.trace(stiffness) / np.trace(mass)
    scales = np.diag(stiffness) ** -0.5
    pencil = (scales * m * scales[:, None] for m in (mass, stiffness + shift * mass))
    values = 1 / scipy.linalg.eigvalsh(*pencil)[::-1][:count] - shift
    return np.sqrt(np.abs(values)) / (2 * np.pi)


@pytest.mark.parametrize("seed", range(9))
def test_random_bodies_have_the_modes_of_a_dense_eigensolver(seed):
    random, d = np.random.default_rng(seed), 2 + seed % 2
    patches = [sector(1, 2, a, a + 60, *[(0, 1)][: d - 2]) for a in (0, 60)]
    supports = [
        [],
        [af.Support(where="y == 0", displacement=[0] * d)],
        [af.Support(where="y == 0", normal=0)],
        [af.Support(where="x**2 + y**2 == 4", spring=1e10)],
    ][seed % 4]
    materials = [
        af.Material(10 ** random.uniform(9, 12), random.uniform(0, 0.45), density=rho, patches=k)
        for k, rho in enumerate(10 ** random.uniform(2, 4, 2))
    ]
    mesh = af.Mesh(degree=2, subdivisions=[6, 2][d - 2])
    count = int(random.integers(7, 14))
    analysis = af.Analysis("modes", count)
    problem = af.Problem(af.Geometry(patches), mesh, materials, supports, analysis=analysis)
    with af.Solver(problem, method=ALL_METHODS[seed % 3]) as solver:
        modes, wanted = solver.modes(), dense_frequencies(solver, count)
        shapes = np.array([mode.vector.array_r for mode in modes])
        assert close(shapes @ dense(solver.mass) @ shapes.T, np.eye(count), 1e-8)
    assert close(modes.frequencies**2, wanted**2, 1e-8)


@pytest.mark.parametrize("method", ["balancing", "direct"])
def test_no_mode_is_missed_where_frequencies_repeat(method):
    """Five equal squares have each frequency five times, and a free square has pairs besides."""
    square = box([1, 1], [1, 1]).patches[0]
    squares = [af.Patch(square.knots, square.control_points + 3 * k) for k in range(5)]
    mesh = af.Mesh(degree=2, subdivisions=4)
    one = af.modes(af.Problem(af.Geometry([square]), mesh, [STEEL]), 7).frequencies
    five = af.modes(af.Problem(af.Geometry(squares), mesh, [STEEL]), 33, method=method)
    assert close(five.frequencies, np.repeat(one, 5)[:33], 1e-8)
    assert not five.frequencies[:15].any()


@on_any_ranks
@pytest.mark.parametrize("method", ["balancing", "direct"])
def test_a_bar_has_the_frequencies_and_effective_masses_of_its_closed_form(method, launch):
    supports = [af.Support(boundary="x0", x=0), af.Support(boundary=["y0", "y1"], y=0)]
    material = af.Material(200e9, 0, density=8000)
    problem = af.Problem(
        box([10, 0.5], [4, 1]), af.Mesh(degree=4, subdivisions=5), [material], supports
    )
    report = af.modes(problem, 3, method=method).report()
    odd = np.array([1, 3, 5])
    assert close([mode["frequency"] for mode in report["modes"]], odd * 5000 / 40, 1e-8)
    masses = np.outer(8 / (odd * np.pi) ** 2, [report["mass"], 0])
    assert close([mode["effective_mass"] for mode in report["modes"]], masses, 1e-5)
    assert max(mode["residual"] for mode in report["modes"]) < 1e-5
    assert report["analysis"] == "modes"


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_eigenvalues_converge_at_twice_the_degree(degree):
    """A square on rollers has a pure pressure wave of half a wavelength."""
    errors = []
    for n in (4, 8):
        mesh, material = af.Mesh(degree=degree, subdivisions=n), af.Material(1, 0, density=1)
        rollers = [af.Support(boundary="all", normal=0)]
        found = af.modes(af.Problem(box([1, 0.5], [1, 1]), mesh, [material], rollers), 1)
        errors.append(found.frequencies[0] / 0.5 - 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.35)


@on_any_ranks
def test_a_free_cube_has_its_rigid_modes_first_and_along_the_axes(launch):
    problem = af.Problem(box([1, 1, 1], [2, 1, 1]), af.Mesh(degree=2, subdivisions=2), [STEEL])
    report = af.modes(problem, 8).report()
    masses = np.array([mode["effective_mass"] for mode in report["modes"]])
    assert close(masses, 8000 * np.eye(8, 3), 1e-8)
    assert [mode["frequency"] > 0 for mode in report["modes"]] == [False] * 6 + [True] * 2


def test_what_stands_in_the_way_of_modes_is_named(monkeypatch):
    square, mesh = box([1, 1], [1, 1]), af.Mesh(degree=1, subdivisions=1)
    problem = af.Problem(square, mesh, [STEEL])
    assert len(af.modes(problem, 8)) == 8
    with pytest.raises(af.InputError, match="more modes than the mesh has, which is 8"):
        af.modes(problem, 9)
    with pytest.raises(af.InputError, match="density"):
        af.modes(af.Problem(square, mesh, [af.Material(1, 0.3)]), 2)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(af.InputError, match="install slepc4py"):
        af.modes(problem, 2)


@on_any_ranks
@pytest.mark.parametrize("supports", [[af.Support(boundary="x0", displacement=[0, 0, 0])], []])
def test_a_shift_never_costs_iterations(supports, launch):
    from petsc4py import PETSc

    mesh, modal = af.Mesh(degree=3, subdivisions=3), af.Analysis("modes", 7)
    problem = af.Problem(box([2, 1, 1], [2, 2, 1]), mesh, [STEEL], supports, analysis=modal)
    with af.Solver(problem, method="balancing") as solver:
        lowest = min(2 * np.pi * f for f in solver.modes().frequencies if f) ** 2
        x, counts = solver.control_points.copy(), []
        x.array_w[:] = np.sin(5 * x.array_r + 1)
        for sigma in (float(lowest) * factor for factor in (0, 1, 1e2, 1e4, 1e8)):
            matrix, preconditioner = solver.shifted(sigma)
            forces = matrix * x
            wanted = solver.stiffness * x + sigma * (solver.mass * x)
            assert (forces - wanted).norm() < 1e-12 * wanted.norm()
            ksp = PETSc.KSP().create(x.comm)
            ksp.setPC(preconditioner)
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=1e-8)
            ksp.solve(forces, x.duplicate())
            assert ksp.is_converged
            counts.append(ksp.getIterationNumber())
            ksp.destroy()
    assert max(counts) == counts[0]


@on_any_ranks
@pytest.mark.parametrize(("method", "elements"), [("balancing", [6, 2, 2]), ("direct", [2, 1, 1])])
def test_a_count_that_ends_within_a_repeated_frequency_still_aligns_it(launch, method, elements):
    held = af.Support(where="x == 0", displacement=[0, 0, 0])
    square = af.Problem(box([5, 1, 1], [1, 1, 1]), af.Mesh(2, elements), [STEEL], [held])
    (mode,) = af.modes(square, 1, method=method).report()["modes"]
    _, along_y, along_z = mode["effective_mass"]
    assert along_z < 1e-8 * along_y
