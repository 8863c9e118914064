"""Nearly and wholly incompressible materials: no locking, a right pressure, and steady counts."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, close, hanging, on_any_ranks, part_of, report
from mpi4py import MPI
from petsc4py import PETSc
from shapes import LINE, bent_box, block, box, refined, sector

import afieti_mpi as af
from afieti_mpi.analysis.accuracy.guesses import interpolated, piece_fields
from afieti_mpi.operators import pressure
from afieti_mpi.parallel.options import default_options
from afieti_mpi.solvers.linear import LinearSolver

RUBBER = af.Material(young=3.0, poisson=0.5, density=1.0, expansion=1e-3)
every_method = pytest.mark.parametrize("method", ALL_METHODS)


def rollers(d):
    return [af.Support(where=f"{axis} == 0", **{axis: 0}) for axis in "xyz"[:d]]


def tube(material, d=2, **mesh):
    """A quarter of Lamé's tube, with the radii 1 and 2, in plane strain under the pressure 3."""
    halves = [sector(1, 2, a, a + 45, None if d == 2 else 1) for a in (0, 45)]
    supports = rollers(2) + [af.Support(where="z == 0 or z == 1", z=0)] * (d - 2)
    bore = af.Pressure(3, faces=["0:u0", "1:u0"])
    return af.Problem(af.Geometry(halves), af.Mesh(**mesh), [material], supports, [bore])


def iterations(problem, **options):
    return af.solve(problem, **options)._frame.run.convergence.iterations


@on_any_ranks
@every_method
@pytest.mark.parametrize(("d", "poisson"), [(2, 0.49), (2, 0.4999), (2, 0.5), (3, 0.5)])
def test_lames_stresses(d, poisson, method, launch):
    problem = tube(af.Material(1.0, poisson), d, degree=3, subdivisions=[8, 2, 1][:d])
    radii = np.array([1, 1.3, 2])
    stress = af.solve(problem, method=method).stress([[r, 0, 0.5][:d] for r in radii])
    wanted = [1 - 4 / radii**2, 1 + 4 / radii**2, np.full(3, 2 * poisson)]
    assert close(np.einsum("nii->in", stress), wanted, 1e-3)


def test_cooks_membrane():
    corners = af.Patch([LINE] * 2, [[[0, 0], [0, 44]], [[48, 44], [48, 60]]])
    problem = af.Problem(
        af.Geometry([corners]),
        af.Mesh(degree=3, subdivisions=24),
        [af.Material(lame=[7500, 0.375])],
        [af.Support(where="x == 0", displacement=[0, 0])],
        [af.Traction([0, 1 / 16], where="x == 48")],
    )
    assert af.solve(problem).displacement([[48, 52]])[0, 1] == pytest.approx(16.43, rel=5e-3)


@pytest.mark.parametrize("d", [2, 3])
def test_a_beam_one_element_thick_bends_exactly(d):
    """Its pressure is linear across the element."""
    supports = [af.Support(where="x == 0", x=0), *rollers(d)[1:]]
    supports[1] = af.Support(where="x == 0 and y == 0", y=0)
    moment = af.Traction(["y - 0.5", 0, 0][:d], where="x == 2")
    if d == 3:
        supports[2] = af.Support(where="x == 0 and y == 0.5 and z == 0", z=0)
        supports[1] = af.Support(where="x == 0 and (z == 0 or z == 1) and y == 0", y=0)
    geometry = box([2, 1, 1][:d], [2, 1, 1][:d])
    problem = af.Problem(geometry, af.Mesh(degree=2, subdivisions=1), [RUBBER], supports, [moment])
    wanted = np.diag([0.4, 0, 0.2 * (d == 2)])
    assert close(af.solve(problem).stress([[1.4, 0.9, 0.3][:d]])[0], wanted, 1e-6)


GRADED = refined(block([0, 0], [1, 1]), 4, [0.3 ** np.arange(1, 5)] * 2)
MESHES = {
    "lone hexahedra": (bent_box([3, 3, 3], 1), {"degree": 2, "subdivisions": 1}),
    "degree 1": (box([1, 1], [3, 3]), {"degree": 1, "subdivisions": 1}),
    "C0": (bent_box([1, 1]), {"degree": 2, "subdivisions": 8, "continuity": 0}),
    "smooth": (bent_box([1, 1]), {"degree": 3, "subdivisions": 16}),
    "one layer": (box([1] * 3, [1] * 3), {"degree": 3, "subdivisions": [5, 1, 2]}),
    "graded": (af.Geometry([GRADED]), {"subdivisions": 1}),
    "collapsed": (af.Geometry([sector(0, 1)]), {"degree": 3, "subdivisions": 5}),
}


@pytest.mark.parametrize("name", MESHES)
def test_the_pressure_is_stable(name):
    """Beside a factor of the mild part, the count depends on the inf-sup constant alone."""
    geometry, mesh = MESHES[name]
    d = geometry.dimension
    walls = af.Support(where="x < 0.1 or y < 0.1", displacement=[0] * d)
    if geometry.boundaries:
        walls = af.Support(boundary=list(range(1, 2 * d)), displacement=[0] * d)
    elif name == "collapsed":
        walls = af.Support(where="x == 0 or y == 0", displacement=[0] * d)
    stirring = af.BodyForce(["y * y", "sin(3 * x)", "x * y"][:d])
    problem = af.Problem(geometry, af.Mesh(**mesh), [RUBBER], [walls], [stirring])
    with default_options("direct_", {"pc_factor_mat_solver_type": "petsc"}):
        assert 3 < iterations(problem, method="direct") <= 90
    assert iterations(problem, method="direct") <= 2


def bonded_layer(size, material, **mesh):
    d = len(size)
    plates = [af.Support(boundary=3, displacement=[0] * d)]
    plates.append(af.Support(boundary=4, displacement=[0, -1e-9 * size[1], 0][:d]))
    return af.Problem(box(size, [3, 1, 1][:d]), af.Mesh(degree=3, **mesh), [material], plates)


@on_any_ranks
@pytest.mark.parametrize(("length", "shear"), [(1, 1), (1e-6, 1e9), (1e4, 1e-6)])
@pytest.mark.parametrize("width", [100, 1000])
def test_a_bonded_layer_is_solved_directly_in_any_units(width, length, shear, launch):
    """The pressure in its middle is 1.5·μ·ε·(width/thickness)², as in a squeezed film."""
    material = af.Material(3 * shear, 0.5)
    problem = bonded_layer([width * length, length], material, subdivisions=[24, 2])
    solution = af.solve(problem, method="direct")
    stress = solution.stress([[width * length / 2, length / 2]])[0, 1, 1]
    assert stress == pytest.approx(-1.5e-9 * shear * width**2, rel=0.03)
    assert solution._frame.run.convergence.iterations <= 3


@pytest.mark.parametrize("d", [2, 3])
def test_a_thin_layer_is_open_at_its_rim_until_that_is_held(d):
    layer = bonded_layer([5000, 1, 2000][:d], RUBBER, subdivisions=1)
    assert af.solve(layer).stress([[2500, 0.5, 1000][:d]])[0, 1, 1] < 0
    film = sector(1, 1.001, height=None if d == 2 else 1)
    walls = af.Support(boundary="all", displacement=[0] * d)
    with pytest.raises(af.InputError, match="nothing decides its pressure"):
        af.solve(af.Problem(af.Geometry([film]), af.Mesh(subdivisions=2), [RUBBER], [walls]))


def test_the_factor_takes_over_from_a_slow_iteration():
    problem, middle = bonded_layer([100, 1], RUBBER, subdivisions=[24, 2]), [[50, 0.5]]
    with af.Solver(problem) as solver:
        linear = part_of(solver).solver
        linear.choice = replace(linear.choice, method="balancing", patience=10)
        linear.set_operators(linear.operator)
        solution = solver.solve()
    assert "method direct has taken over" in solution._frame.run.warnings[0]
    assert solution._frame.run.convergence.iterations <= 12
    assert solution.stress(middle)[0, 1, 1] == pytest.approx(-1.5e-5, rel=0.03)


def test_modes_take_no_whole_solves_beside_a_factor(monkeypatch):
    """Each mode takes one, for its pressure."""
    solves, solve = [], LinearSolver.solve
    monkeypatch.setattr(LinearSolver, "solve", lambda *given: solves.append(1) or solve(*given))
    problem = bonded_layer([20, 1, 10], RUBBER, subdivisions=2)
    modes = af.modes(problem, 3)
    assert len(solves) == 3
    assert modes[0]._frame.run.convergence.residual < 1e-5


@pytest.mark.parametrize("method", ["afieti", "balancing"])
def test_the_iterations_do_not_grow_with_the_bulk_modulus(method):
    def count(material):
        return iterations(hanging(box([2, 1], [2, 1]), [material], subdivisions=8), method=method)

    first, *others = (count(af.Material(shear=1, bulk=bulk)) for bulk in (1e2, 1e4, 1e12))
    assert max(*others, count(RUBBER)) <= 1.2 * first


@pytest.mark.parametrize(
    "patch",
    [
        sector(1, 2),
        sector(2, 1),
        sector(1, 2, height=1),
        sector(2, 1, height=1),
        block([0, 0, 0], [1, 2, 1]),
    ],
)
@pytest.mark.parametrize("bulk", [50, "50 + 30 * x"])
def test_the_matrix_free_products_are_those_of_the_matrices(patch, bulk, monkeypatch):
    material = af.Material(shear=1, bulk=bulk)
    d = len(patch.knots)
    problem = hanging([patch], [material], degree=3, subdivisions=[4, 3, 2][:d])
    point = [[1.0, 0.7, 0.4][:d]]
    monkeypatch.setattr(pressure, "_MOST_ENTRIES", 10**9)
    assembled = af.solve(problem).stress(point)
    monkeypatch.setattr(pressure, "_MOST_ENTRIES", 0)
    assert close(af.solve(problem).stress(point), assembled, 1e-6)


@on_any_ranks
@every_method
def test_rubber_between_steel_and_springs(method, launch):
    """A column in a tight shaft, with the stress −1 along it."""
    materials = [af.Material(lame=[100, 80]), replace(RUBBER, patches=[1])]
    materials.append(af.Material(shear=1, bulk=1000 - 4 / 3, patches=[2]))
    supports = [af.Support(boundary=[3, 4], normal=0), af.Support(boundary=1, normal_spring=50)]
    problem = af.Problem(
        box([3, 1], [3, 1]),
        af.Mesh(subdivisions=2),
        materials,
        supports,
        [af.Pressure(1, boundary=2)],
        sections=[af.Section(at=[1.3, 0.5], normal=[1, 0])],
    )
    solution = af.solve(problem, method=method)
    found, shortening = solution.report(), 1 / 260 + 1 / 1000
    assert solution.displacement([[3, 0.2]])[0, 0] == pytest.approx(-shortening - 1 / 50, rel=1e-6)
    assert close(solution.stress([[1.5, 0.5]])[0], -np.eye(3), 1e-6)
    assert found["strain_energy"] == pytest.approx(shortening / 2, rel=1e-5)
    assert close(found["reactions"][1]["force"], [1, 0], 1e-6)
    assert close(found["sections"][0]["force"][:2], [-1, 0], 1e-6)


@every_method
def test_a_uniform_pressure_strains_nothing(method):
    squeeze = af.Pressure(2, faces=["0:u0", "0:u1"])
    geometry, mesh = af.Geometry([sector(1, 2)]), af.Mesh(degree=3, subdivisions=6)
    solution = af.solve(af.Problem(geometry, mesh, [RUBBER], rollers(2), [squeeze]), method=method)
    assert close(solution.stress([[1, 1]])[0], -2 * np.eye(3), 1e-6)
    assert close(solution.report()["reactions"][0]["force"], [2, 0], 1e-6)
    assert solution.report()["estimated_error"] < 1e-3


@on_any_ranks
@pytest.mark.parametrize("conducted", [False, True])
@pytest.mark.parametrize("d", [2, 3])
def test_thermal_strain(d, conducted, launch):
    """It expands freely but along z, where it is held: σ = −E·α·T."""
    problem = replace(
        tube(replace(RUBBER, conductivity=1), d, degree=3, subdivisions=2),
        loads=[] if conducted else [af.Temperature(10)],
        heat=[af.Heat(boundary="all", temperature=10)] if conducted else [],
    )
    solution, point = af.solve(problem), [[1.2, 0.5, 0.3][:d]]
    assert close(solution.stress(point)[0], np.diag([0, 0, -0.03]), 1e-5)
    assert solution.report()["estimated_error"] < 1e-4
    assert close(solution.displacement(point)[0, :2], 0.015 * np.array([1.2, 0.5]), 1e-5)


@on_any_ranks
def test_cases_add_up_and_a_guess_brings_its_pressure(launch):
    loads = [af.Pressure(3, faces=["0:u0", "1:u0"], case="in"), af.Temperature(10, case="hot")]
    problem = tube(RUBBER, degree=3, subdivisions=[8, 2])
    both = af.Combination("both", {"in": 2, "hot": -1})
    with af.Solver(replace(problem, loads=loads, combinations=[both])) as solver:
        cases = solver.solve_cases()
    for solution in (cases["both"], 2 * cases["in"] - cases["hot"]):
        assert close(solution.stress([[1, 0]])[0], np.diag([-6, 10, 2.03]), 1e-3)
    with af.Solver(problem, method="balancing") as solver:
        assert solver.solve(guess=solver.solve()).report()["iterations"] <= 3


@pytest.mark.parametrize("subdivisions", [[2, 1, 1], [6, 3, 2]])
def test_an_answer_is_carried_to_other_bases_with_its_pressure(subdivisions):
    """A column of steel and of rubber stands in a shaft, and the pressure is linear along it."""
    materials = [af.Material(lame=[100, 80]), replace(RUBBER, patches=[1])]
    shaft, weight = af.Support(boundary=[1, 3, 4, 5, 6], normal=0), af.BodyForce([-1, 0, 0])
    coarse, fine = (
        af.solve(af.Problem(box([2, 1, 1], [2, 1, 1]), mesh, materials, [shaft], [weight]))._frame
        for mesh in (af.Mesh(degree=2, subdivisions=1), af.Mesh(3, subdivisions))
    )
    assert close(interpolated(piece_fields(coarse), fine.pieces), fine.unknowns, 1e-6)


@pytest.mark.parametrize(
    "material",
    [
        af.Material(1.0, 0.4999),
        af.Material("1 + x", "0.5 + 1e-9 - 0.6 * y**2"),
        af.Material(shear="1 + y", bulk="1e4 * (1 + x)"),
        af.Material([3, 3, 3], [0.4999] * 3, shear=[1, 2, 1], axes=[[1, 1, 0], [0, 1, 0]]),
        RUBBER,
    ],
    ids=["uniform", "graded poisson", "graded bulk", "anisotropic", "incompressible"],
)
def test_a_manufactured_solution_converges_at_the_full_rate(material):
    def error(subdivisions):
        mesh, field = (
            af.Mesh(degree=2, subdivisions=subdivisions),
            ["sin(x) * cos(y)", "-cos(x) * sin(y)"],
        )
        problem = af.Problem(
            bent_box([1, 1], 2, 0.0), mesh, [material], [af.Support(boundary=1)], exact=field
        )
        return report(problem)["error"]["relative_h1"]

    coarse, fine = error(6), error(12)
    assert fine < min(coarse / 3.5, 5e-4)


@on_any_ranks
@pytest.mark.parametrize(("degree", "subdivisions"), [(2, 8), (3, 6), (5, 2)])
def test_the_estimate_counts_the_pressure(degree, subdivisions, launch):
    """The true error is that of the stress, against a much finer solution, and μ is 1."""
    problem = replace(
        tube(RUBBER), loads=[af.Pressure("cos(4 * atan2(y, x))", faces=["0:u0", "1:u0"])]
    )
    coarse, fine = (
        af.solve(replace(problem, mesh=af.Mesh(degree=p, subdivisions=n)), method="balancing")
        for p, n in [(degree, subdivisions), (5, 12)]
    )
    squares, angles = np.random.default_rng(0).uniform([1, 0], [4, np.pi / 2], (1000, 2)).T
    points = (np.sqrt(squares) * [np.cos(angles), np.sin(angles)]).T
    wanted = fine.stress(points)
    error = np.linalg.norm(coarse.stress(points) - wanted) / np.linalg.norm(wanted)
    assert 0.6 < coarse.report()["estimated_error"] / error < 3


@every_method
def test_a_stress_crosses_a_tie(method):
    net = np.stack(np.meshgrid([1, 2], [0, 0.65, 1], indexing="ij"), -1)
    geometry = af.Geometry([block([0, 0], [1, 1]), af.Patch([LINE, [0, 0, 0, 1, 1, 1]], net)])
    pull, mesh = af.Traction([2, 0], where="x == 2"), af.Mesh(subdivisions=3)
    solution = af.solve(af.Problem(geometry, mesh, [RUBBER], rollers(2), [pull]), method=method)
    assert close(solution.stress([[0.9, 0.3], [1.1, 0.6]]), np.diag([2, 0, 1]), 1e-5)


def test_a_manufactured_change_of_volume_is_refused():
    problem = af.Problem(
        box([1, 1], [1, 1]),
        af.Mesh(subdivisions=2),
        [RUBBER],
        [af.Support(boundary=1)],
        exact=["x", 0],
    )
    with pytest.raises(af.InputError, match="changes the volume"):
        af.solve(problem)


def test_plane_stress_needs_no_pressure():
    geometry, pull = replace(box([1, 1], [1, 1]), plane="stress"), af.Traction([3, 0], boundary=2)
    solution = af.solve(af.Problem(geometry, af.Mesh(subdivisions=1), [RUBBER], rollers(2), [pull]))
    assert close(solution.strain([[0.5, 0.5]])[0], np.diag([1, -0.5, -0.5]), 1e-7)


@on_any_ranks
@pytest.mark.parametrize("held", [{"displacement": [0, 0]}, {"normal": 0}])
def test_an_enclosed_body_needs_a_bulk_modulus(held, launch):
    walls = [af.Support(boundary="all", **held)]
    problem = replace(tube(RUBBER, subdivisions=3), supports=walls, loads=[af.Temperature(1)])
    with pytest.raises(af.InputError, match="nothing decides its pressure"):
        af.solve(problem)
    problem = replace(problem, materials=[af.Material(shear=1, bulk=1e4, expansion=1e-3)])
    assert close(af.solve(problem).stress([[1, 1]])[0], -30 * np.eye(3), 1e-5)


@on_any_ranks
@every_method
def test_a_free_tube(method, launch):
    halves = af.Geometry([sector(1, 2, a, a + 180) for a in (0, 180)])
    bore, mesh = af.Pressure(3, faces=["0:u0", "1:u0"]), af.Mesh(degree=3, subdivisions=[8, 3])
    problem = af.Problem(halves, mesh, [RUBBER], [], [bore], analysis={"free": True})
    assert close(af.solve(problem, method=method).stress([[1, 0]])[0], np.diag([-3, 5, 1]), 2e-3)


@pytest.mark.parametrize(
    ("method", "subdivisions"),
    [("direct", 4), ("afieti", 10), pytest.param("balancing", 4, marks=pytest.mark.mpi)],
)
def test_the_modes_of_a_square_between_rollers(method, subdivisions):
    """They are shear waves, with ω² = μ·π²·(m² + n²)/ρ."""
    material = af.Material(shear=1, bulk=1e6, density=1)
    mesh, walls = af.Mesh(degree=3, subdivisions=subdivisions), af.Support(boundary="all", normal=0)
    modes = af.modes(af.Problem(box([1, 1], [1, 1]), mesh, [material], [walls]), 3, method=method)
    assert close(modes.frequencies, np.sqrt([2, 5, 5]) / 2, 3e-3)


def test_the_estimate_sees_a_mode_that_a_coarse_pressure_lets_swell():
    def modes(subdivisions):
        mesh, plates = (
            af.Mesh(degree=3, subdivisions=subdivisions),
            af.Support(boundary=[3, 4], displacement=[0, 0]),
        )
        return af.modes(af.Problem(box([3, 1], [1, 1]), mesh, [RUBBER], [plates]), 2)

    coarse = modes(2)
    error = 1 - coarse.frequencies[1] / modes(8).frequencies[1]
    assert 0.6 < coarse.report()["modes"][1]["estimated_error"] / error < 3


@pytest.mark.parametrize("subdivisions", [[24, 1], [24, 2]])
def test_an_incompressible_strip_vibrates_and_buckles_as_a_beam(subdivisions):
    """In plane strain its modulus is 4μ, and its pressure is half of its bending stress."""
    push, stiffness = af.Traction([-1, 0], where="x == 40"), 4 / 12
    problem = hanging(box([40, 1], [1, 1]), [RUBBER], degree=4, subdivisions=subdivisions)
    with af.Solver(replace(problem, loads=[push])) as solver:
        modes, buckled = solver.modes(1), solver.buckling(1)
    frequency = 1.8751**2 * np.sqrt(stiffness) / 40**2 / (2 * np.pi)
    assert modes.frequencies[0] == pytest.approx(frequency, rel=0.01)
    assert buckled.factors[0] == pytest.approx(np.pi**2 * stiffness / 80**2, rel=0.01)
    for shape in (modes[0], buckled[0]):
        stress = shape.stress([[15, 1]])[0]
        assert close(np.diag(stress) / stress[0, 0], [1, 0, 0.5], 0.01)


@on_any_ranks
@pytest.mark.parametrize("method", ["balancing", "direct"])
def test_a_hosts_stiffness_is_the_one_that_is_solved(method, launch):
    material = af.Material(shear=1, bulk=500, density=1)
    problem = hanging(box([2, 1], [2, 1]), [material], subdivisions=4)
    with af.Solver(problem, method=method, rtol=1e-11) as solver:
        forces = solver.mass.createVecLeft()
        solver.mass.mult(solver.control_points, forces)
        wanted = solver.solve(forces).vector
        shifted = solver.shifted(2.0)
        for matrix, preconditioner, sigma in [
            (solver.stiffness, solver.preconditioner, 0),
            (solver.assembled(), solver.preconditioner, 0),
            (*shifted, 2.0),
        ]:
            given, found = forces + sigma * (solver.mass @ wanted), forces.duplicate()
            ksp = PETSc.KSP().create(MPI.COMM_WORLD)
            ksp.setPC(preconditioner)
            ksp.setOperators(matrix)
            ksp.setType("preonly" if method == "direct" else "cg")
            ksp.setTolerances(1e-11)
            ksp.solve(given, found)
            assert (found - wanted).norm() < 1e-6 * wanted.norm()


def test_a_host_solves_an_incompressible_body_in_mixed_form():
    with af.Solver(tube(RUBBER, degree=3, subdivisions=[8, 2]), method="balancing") as solver:
        with pytest.raises(af.InputError, match="no finite stiffness"):
            solver.stiffness  # noqa: B018
        forces = solver.right_hand_side()
        x = forces.duplicate()
        solver.ksp.solve(forces, x)
        assert close(solver.recover(x).stress([[1, 0]])[0], np.diag([-3, 5, 1]), 1e-3)
