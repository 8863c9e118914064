"""Rollers on curved faces, on the facets of meshes, and on planes with rounded nodes."""

from dataclasses import replace

import numpy as np
import pytest
from cases import UNIT, close, on_any_ranks, warnings_of
from meshes import inp, voxels
from mpi4py import MPI
from petsc4py import PETSc
from scipy.interpolate import RegularGridInterpolator
from shapes import LINE, extruded, rotated, rotation, sector, shifted, shuffled

import afieti_mpi as af

METHODS = ["afieti", "balancing", "direct"]
HEAVY = af.Material(young=1.0, poisson=0.3, density=1.0)
# The rigid motions that slide on each surface.
FREEDOMS = {"circle": 1, "cylinder": 2, "cone": 1, "sphere": 3, "torus": 1}


def solve(geometry, supports, loads=(), method="direct", exact=None, **mesh):
    mesh = af.Mesh(**{"degree": 2, "subdivisions": 1, **mesh})
    problem = af.Problem(geometry, mesh, [UNIT], supports, loads, exact=exact)
    return af.solve(problem, method=method, rtol=1e-10)


def zero_modes(geometry, support, method="direct", **mesh):
    """Count the modes without energy. The next one must have plenty."""
    problem = af.Problem(
        geometry, af.Mesh(**{"degree": 2, "subdivisions": 1, **mesh}), [HEAVY], [support]
    )
    frequencies = af.modes(problem, 4, method=method).frequencies
    assert frequencies[frequencies > 0].min() > 1e-4
    return np.count_nonzero(frequencies == 0)


def spline_part(shape, rng):
    """A part whose first side is the surface, about the y axis or, if it is flat, about z."""
    degrees = rng.uniform(100, 170)
    if shape == "circle":
        return af.Geometry([sector(1, 2, 0, 60), sector(1, 2, 60, degrees)])
    section = sector(1, 2, -30, 40)
    if shape == "torus":
        section = shifted(section, [1, 0])
    elif shape != "sphere":
        section = af.Patch(
            [LINE] * 2, [[[1, 0], [1.4 if shape == "cone" else 1, 1]], [[2, 0], [2, 1]]]
        )
    return af.Geometry([section]).revolved(degrees)


def meshed_part(shape, kind, rng, folder, is_irregular=False):
    """The same as a mesh with uneven cells. If `is_irregular`, its lines wander on the surface."""
    counts = [1, 7, 4][: 2 if shape == "circle" else 3]
    steps = [np.r_[0, np.cumsum(rng.uniform(0.5, 1.5, n))] / n for n in counts]

    def warp(x):
        t = [np.interp(x[:, k], np.arange(len(along)), along) for k, along in enumerate(steps)]
        if is_irregular:
            t[1], t[2] = t[1] + 0.02 * np.sin(9 * t[2] + 5 * t[1]), t[2] + 0.03 * np.cos(11 * t[1])
        radius, height = 1 + t[0], t[-1]
        if shape in ("sphere", "torus"):
            radius, height = radius * np.cos(height) + (shape == "torus"), radius * np.sin(height)
        radius = radius + 0.4 * height * (shape == "cone")
        around = [radius * np.cos(1.7 * t[1]), radius * np.sin(1.7 * t[1]), height]
        return np.stack(around[: len(counts)], axis=1)

    mesh = voxels(kind, np.ones(counts, int), warp, seed=rng.integers(100))
    path = folder / f"part{MPI.COMM_WORLD.rank}.inp"
    path.write_text(inp(mesh))
    return af.Geometry.read(path)


def polygon(points, thickness=0.3, is_one_patch=True):
    """A strip on the left of a broken line, which is its side u0."""
    points = np.asarray(points, dtype=float)
    left = np.gradient(points, axis=0)[:, ::-1] * [-1, 1]
    net = np.array([points, points + thickness * left / np.linalg.norm(left, axis=1)[:, None]])
    if is_one_patch:
        return af.Geometry([af.Patch([LINE, [0, *range(len(points)), len(points) - 1]], net)])
    return af.Geometry([af.Patch([LINE] * 2, net[:, k : k + 2]) for k in range(len(points) - 1)])


def turtle(kinks, lengths=1.0):
    """The points of a broken line that turns right by these degrees."""
    steps = lengths * np.exp(-1j * np.radians(np.r_[0, np.cumsum(kinks)]))
    points = np.r_[0, np.cumsum(steps)]
    return np.c_[points.real, points.imag]


def first_sides(geometry):
    return [f"{k}:u0" for k in range(len(geometry.patches))]


def check_spin(geometry, surface, axis, rng, method, **mesh):
    """Springs pull the turned part into a spin, which its roller must not notice."""
    d = geometry.dimension
    turn, shift = rotation(d, rng.integers(100)), rng.normal(size=d)
    moved, axis = rotated(geometry, turn, shift), turn @ axis if d == 3 else [0, 0, 1]

    def spin(x):
        return np.cross(axis, np.pad(x - shift, [(0, 0), (0, 3 - d)]))[:, :d]

    supports = [af.Support(**surface, normal=0), af.Support(boundary="all", spring=1e-5)]
    loads = [af.Traction(lambda x: 1e-5 * spin(x), boundary="all")]
    solution = solve(moved, supports, loads, method, **mesh)
    corners = np.array([patch.control_points[(0,) * d] for patch in moved.patches])
    report = solution.report()
    assert close(solution.displacement(corners), spin(corners), 1e-6)
    assert report["maximum"]["von_mises"]["value"] < 1e-7
    assert not [text for text in report["warnings"] if text.startswith("support")]
    return moved


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(FREEDOMS)))
def test_a_rigid_motion_that_slides_on_a_curved_face_costs_nothing(seed, shape):
    rng, method = np.random.default_rng(seed), METHODS[seed % 3]
    part = spline_part(shape, rng)
    surface = {"faces": first_sides(part)}
    moved = check_spin(part, surface, [0, 1, 0], rng, method, degree=2 + seed % 3, split=2)
    assert zero_modes(moved, af.Support(**surface, normal=0), method) == FREEDOMS[shape]


MESHES = [
    ("circle", "quad", False),
    ("circle", "quad8", False),
    ("cylinder", "hexahedron", False),
    ("cylinder", "hexahedron", True),
    ("cylinder", "hexahedron20", True),
    ("cone", "hexahedron", False),
    ("cone", "hexahedron27", True),
    ("sphere", "hexahedron", True),
    ("sphere", "hexahedron20", False),
    ("torus", "hexahedron", False),
]


@pytest.mark.parametrize("seed", [*range(len(MESHES)), pytest.param(1, marks=pytest.mark.mpi)])
def test_a_rigid_motion_that_slides_on_a_mesh_costs_nothing(seed, tmp_path):
    rng, (shape, kind, is_irregular) = np.random.default_rng(seed), MESHES[seed]
    part, surface = meshed_part(shape, kind, rng, tmp_path, is_irregular), {"boundary": "left side"}
    # Three pieces along an axis cut some of its facets.
    mesh = {"subdivisions": 2, "split": 3} if shape == "circle" else {}
    moved = check_spin(part, surface, [0, 0, 1], rng, METHODS[seed % 3], **mesh)
    assert zero_modes(moved, af.Support(**surface, normal=0)) == FREEDOMS[shape]


@pytest.mark.parametrize("key", ["normal", "normal_spring"])
@pytest.mark.parametrize("is_one_patch", [True, False])
def test_a_faceted_pin_takes_a_force_and_no_torque(key, is_one_patch):
    angles = -np.radians(np.r_[0, np.cumsum(np.resize([10, 25, 15, 22], 19))])
    ring = polygon(np.c_[np.cos(angles), np.sin(angles)], is_one_patch=is_one_patch)
    pin = af.Support(faces=first_sides(ring), **{key: 0 if key == "normal" else 100})
    loads = [af.Force([1, 2], faces="0:v0", about=[1, 0])]
    with pytest.raises(af.InputError, match=r"can spin about z, through \(0, 0\)"):
        solve(ring, [pin], loads)
    report = solve(ring, [pin, af.Support(faces="0:u1", spring=1e-2)], loads).report()
    assert np.allclose(
        [reaction["moment"] for reaction in report["reactions"]], [[0], [-2]], atol=1e-6
    )
    assert np.allclose(
        sum(np.array(reaction["force"]) for reaction in report["reactions"]), [-1, -2]
    )


@pytest.mark.parametrize(
    ("kinks", "lengths", "free"),
    [
        ([0, 0, 1, 0, 0], 1, 0),  # a wedge
        ([0, 0, 20, 20, 0, 0], 1, 0),  # a chamfer
        ([15, 15], np.array([5, 1, 5]), 0),
        ([1, -1], 1, 0),  # a taper
        ([0, 3, -3, 0], np.array([1, 1, 5, 1, 1]), 0),
        ([45] * 5, 1, 0),  # an octagon
        ([5, 5, 5, 25, 5, 5, 5], 1, 0),  # a corner between two arcs
        ([30, 30], 1, 1),
        ([0.2] * 5, 1, 1),
        ([3, 4, 5, 6, 7, 8, 9, 10], 1, 0),  # a smooth spiral
    ],
)
def test_only_a_run_of_like_kinks_lets_a_strip_turn(kinks, lengths, free):
    strip = polygon(turtle(kinks, lengths), thickness=1)
    assert zero_modes(strip, af.Support(faces="0:u0", normal=0)) == free


@pytest.mark.parametrize(("count", "digits"), [(10, 12), (24, 2), (120, 3), (500, 4)])
@pytest.mark.parametrize("ratio", [1, 1.2])
def test_a_ring_with_rounded_nodes_spins_if_it_is_round(count, digits, ratio):
    angles = 0.3 - 2 * np.pi * (np.arange(count + 1) % count) / count
    bore = np.c_[ratio * np.cos(angles), np.sin(angles)]
    net = np.array([bore, 2 * bore]).round(digits)
    ring = af.Geometry([af.Patch([LINE, [0, *range(count + 1), count]], net)])
    assert zero_modes(ring, af.Support(faces="0:u0", normal=0)) == (ratio == 1)


@pytest.mark.parametrize("where", ["x^2 + y^2 == 1", "x^2 + y^2 < 1.001 and y > 0.3"])
def test_a_roller_that_is_placed_by_a_condition_slides_too(where, tmp_path):
    part = meshed_part("cylinder", "hexahedron", np.random.default_rng(0), tmp_path)
    assert zero_modes(part, af.Support(boundary="left side", where=where, normal=0)) == 2


def test_a_strip_slides_past_the_kinks_of_a_spiral_but_not_past_a_corner():
    def pushed(kinks):
        points, supports = turtle(kinks), [af.Support(faces="0:u0", normal=0)]
        supports.append(af.Support(faces="0:v0", normal=-1))
        return np.linalg.norm(solve(polygon(points), supports).displacement(points), axis=1)

    assert pushed([3, 4, 5, 6, 7, 8, 9, 10]).min() > 0.9
    assert pushed([3, 4, 5, 25, 7, 8, 9, 10])[4] < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_a_plane_with_rounded_nodes_is_flat(seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    counts, turn = [2, 21, 5][:d], rotation(d, seed)
    net = 0.05 * np.moveaxis(np.indices(counts), 0, -1) @ turn.T + rng.normal(size=d)
    knots = [[0, *range(n), n - 1] for n in counts]
    bar = af.Geometry([af.Patch(knots, net.round(3 + seed // 4))])
    roller = af.Support(faces="0:u0", normal=0)
    assert zero_modes(bar, roller) == 2 * d - 3
    supports = [roller, af.Support(faces="0:v0", displacement=[0] * d)]
    report = solve(bar, supports, [af.Force(turn[:, 1], faces="0:v1")]).report()
    assert abs(report["reactions"][0]["force"] @ turn[:, 1]) < 1e-3


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_sliding_converges_at_the_order_of_the_degree(degree):
    """The field slides on the bore. The roller takes a pressure there, which strains nothing."""
    ring = spline_part("circle", np.random.default_rng(0))
    bore, along, out = first_sides(ring), "cos(2*x / hypot(x, y))", "(x^2 + y^2 - 1) * sin(y)"
    exact = [f"x*{out} - y*{along}", f"y*{out} + x*{along}"]
    roller, errors = af.Support(faces=bore, normal=0), []
    for count in (12, 24):
        mesh = {"degree": degree, "subdivisions": count}
        sliding = solve(ring, [roller, af.Support(faces="0:v0")], exact=exact, **mesh).report()
        supports = [roller, af.Support(faces="0:v0", x=0, y=0)]
        pressed = solve(ring, supports, [af.Pressure("cos(2*x + y)", faces=bore)], **mesh).report()
        errors.append(
            [sliding["error"]["l2"], sliding["error"]["h1"], pressed["strain_energy"] ** 0.5]
        )
    assert (np.log2(np.divide(*errors)) > degree + np.array([0.9, -0.1, 0])).all()


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(["circle", "cylinder", "sphere"])))
def test_a_widened_bore_under_uniform_stress_is_exact(seed, shape):
    part = spline_part(shape, np.random.default_rng(seed))
    d, bore = part.dimension, first_sides(part)
    supports = [af.Support(boundary="all", spring=1), af.Support(faces=bore, normal=-1)]
    # The field is x, under a hydrostatic stress. The loads leave the bore's share to the roller.
    stress = 1 / (1 - 0.6) / (1.3 if d == 2 else 1)
    loads = [af.Traction(["x", "y", "z"][:d], boundary="all"), af.Pressure(-stress, boundary="all")]
    loads.append(af.Pressure(stress, faces=bore))
    solution = solve(part, supports, loads, METHODS[seed], degree=3, subdivisions=2)
    points = np.array([patch.control_points[(0,) * d] for patch in part.patches])
    assert close(solution.displacement(points), points, 1e-5)  # the error of the quadrature


@on_any_ranks
def test_all_methods_agree_on_crossing_rollers_in_any_orientation(launch):
    """A cylinder meets a cone in a crease, and the finer patch is nested in the other."""
    sections = [[[1, 0], [1, 1]], [[1, 1], [1.3, 2]]]
    flat = [af.Patch([LINE] * 2, [inner, np.add(inner, [1, 0])]) for inner in sections]
    part = af.Geometry(flat).revolved(80)

    def bore(x):
        return np.isclose(np.hypot(x[:, 0], x[:, 2]), np.maximum(1, 0.7 + 0.3 * x[:, 1]))

    supports = [
        af.Support(where=bore, normal="0.01 * x"),
        af.Support(where="z == 0", z="0.1 * x * y"),
    ]
    loads, points, found = [af.BodyForce([1, 2, 3])], [[2, 2, 0], [1.5, 1, 0]], []
    for seed, method in enumerate(METHODS):
        patches = shuffled(part.patches, np.random.default_rng(seed))
        top = int(np.argmax([patch.control_points[..., 1].max() for patch in patches]))
        mesh = {"subdivisions": 2, "refine": [{"patches": [top], "factor": 2}]}
        solution = solve(af.Geometry(patches), supports, loads, method, **mesh)
        report = solution.report()
        roller, cut = (np.r_[r["force"], r["moment"]] for r in report["reactions"])
        assert abs(roller[4]) < 1e-7 * np.abs(cut).max()
        found.append(np.r_[solution.displacement(points).ravel(), roller, cut])
    assert close(found[0], found[2], 1e-6)
    assert close(found[1], found[2], 1e-6)


@on_any_ranks
@pytest.mark.parametrize("method", METHODS)
def test_a_host_finds_the_same_answer_with_its_own_solver(method, launch):
    tube = af.Geometry([extruded(sector(1, 2, a, a + 60)) for a in (0, 60, 120)])
    supports = [
        af.Support(faces=first_sides(tube), normal="0.1 * z"),
        af.Support(faces="0:v0", y=0, z=0),
    ]
    problem = af.Problem(
        tube, af.Mesh(degree=2, subdivisions=2), [HEAVY], supports, [af.BodyForce([1, 2, 3])]
    )
    with af.Solver(problem, method=method, rtol=1e-11) as solver:
        solution = solver.solve()
        assert not warnings_of(solution.report())
        forces, ksp = solver.stiffness @ solution.vector, PETSc.KSP().create()
        assert (solver.assembled() @ solution.vector - forces).norm() < 1e-10 * forces.norm()
        ksp.setType("cg")
        ksp.setPC(solver.preconditioner)
        ksp.setOperators(solver.stiffness)
        ksp.setTolerances(rtol=1e-10)
        ksp.solve(forces, answer := forces.duplicate())
        assert (answer - solution.vector).norm() < 1e-7 * answer.norm()
        assert ksp.getIterationNumber() <= (1 if method == "direct" else 60)
        ksp.destroy()


def quadratic_strip(nodes):
    """Quadratic elements through the nodes of a line, its side u0, and through twice those."""
    net = np.array([nodes, 2 * nodes])
    net[:, 1::2] = 2 * net[:, 1::2] - (net[:, :-1:2] + net[:, 2::2]) / 2
    count = len(nodes) // 2
    return af.Geometry([af.Patch([LINE, [0, *np.repeat(range(count + 1), 2), count]], net)])


@pytest.mark.parametrize(
    ("count", "digits", "unevenness"),
    [(2, 15, 0), (3, 15, 0.1), (12, 15, 0.15), (8, 2, 0), (20, 3, 0.1), (40, 3, 0), (100, 4, 0)],
)
def test_quadratic_elements_with_rounded_or_uneven_nodes_slide(count, digits, unevenness):
    steps = 1 + 2 * unevenness * np.random.default_rng(count).uniform(-1, 1, 2 * count)
    angles = -np.pi / 2 * np.r_[0, np.cumsum(steps)] / steps.sum()
    ring = quadratic_strip(np.c_[np.cos(angles), np.sin(angles)].round(digits))
    assert zero_modes(ring, af.Support(faces="0:u0", normal=0)) == 1


@pytest.mark.parametrize(("degrees", "digits"), [(1, 15), (-2, 5), (10, 3)])
def test_a_corner_between_arcs_of_quadratic_elements_holds(degrees, digits):
    arc = np.exp(-1j * np.linspace(0, 0.8, 13))
    nodes = np.r_[arc[:0:-1].conj(), 1 + (arc - 1) * np.exp(1j * np.radians(degrees))]
    strip = quadratic_strip(np.c_[nodes.real, nodes.imag].round(digits))
    supports = [af.Support(faces="0:u0", normal=0), af.Support(faces="0:v0", normal=-1)]
    corner = strip.patches[0].control_points[0, 12]
    assert np.abs(solve(strip, supports).displacement([corner])).max() < 1e-9


@pytest.mark.parametrize("key", ["normal", "normal_spring"])
def test_a_sleeve_takes_no_torque_from_a_shaft_of_warped_quadratic_elements(key, tmp_path):
    shifts = np.random.default_rng(0).uniform(-0.25, 0.25, (9, 5))
    shift = RegularGridInterpolator([range(9), range(5)], shifts)

    def warp(x):
        angles = (x[:, 1] + shift(x[:, 1:])) * np.pi / 6
        radii = 1 + x[:, 0]
        return np.c_[radii * np.cos(angles), radii * np.sin(angles), x[:, 2] / 2]

    path = tmp_path / "shaft.inp"
    path.write_text(inp(voxels("hexahedron20", np.ones([1, 8, 4], int), warp)))
    supports = [
        af.Support(boundary="left side", **{key: 0 if key == "normal" else 1e4}),
        af.Support(where="z == 0", displacement=[0, 0, 0]),
    ]
    loads = [af.Moment([0, 0, 1], where="z == 2")]
    report = solve(af.Geometry.read(path), supports, loads).report()
    assert np.allclose([r["moment"][2] for r in report["reactions"]], [0, -1], atol=1e-3)


@on_any_ranks
@pytest.mark.parametrize(
    ("d", "method", "k"), [(2, "afieti", 1e4), (2, "balancing", 1e9), (3, "direct", 1e9)]
)
def test_a_stiff_normal_spring_on_a_curved_face_tends_to_a_roller(d, method, k, launch):
    patch = sector(1, 2, 0, 90)
    ring = af.Geometry([patch if d == 2 else extruded(patch)])
    loads, points = [af.Pressure("x", faces="0:v0")], np.array([[1, 0, 0], [1.2, 1.2, 1]])[:, :d]

    def answer(**guide):
        supports = [
            af.Support(faces="0:u0", where="y < 0.93", **guide),
            af.Support(faces="0:u0", where="y > 0.93", **guide),
            af.Support(faces="0:u1", **guide),
            af.Support(faces="0:v1", displacement=[0] * d),
        ]
        mesh = af.Mesh(degree=2, subdivisions=[8, 8, 2][:d], split=2)
        solution = af.solve(af.Problem(ring, mesh, [UNIT], supports, loads), method=method)
        forces = np.array([reaction["force"] for reaction in solution.report()["reactions"]])
        assert close(forces.sum(axis=0), [0, -1.5, 0][:d], 1e-5)
        return solution.displacement(points), forces

    roller, (displacements, forces) = answer(normal=0), answer(normal_spring=k)
    assert close(displacements, roller[0], 2e-3)
    assert close(forces, roller[1], 1e-2)


@pytest.mark.parametrize("k", [1, 1e3, 1e7])
def test_a_curved_normal_spring_yields_to_a_uniform_pressure_by_its_own_stiffness(k):
    supports = [
        af.Support(faces="0:u1", normal_spring=k),
        af.Support(faces=["0:v0", "0:v1"], normal=0),
    ]
    # Under the hydrostatic stress −1 the rim moves in by 1.04, and the spring pulls it back.
    loads = [af.Pressure(1, faces=["0:u0", "0:u1"]), af.Pressure(1.04 * k, faces="0:u1")]
    solution = solve(af.Geometry([sector(1, 2, 0, 90)]), supports, loads, subdivisions=4)
    assert close(solution.displacement([[1.2, 1.6], [0, 1]]), [[-0.624, -0.832], [0, -0.52]], 1e-5)
    assert close(solution.report()["reactions"][0]["force"], [2.08 * k] * 2, 1e-5)


def enclosed(part, material, **mesh):
    """A heated body between rollers. It cannot move, so its stress is −3K·α·ΔT."""
    walls = af.Support(boundary="all", normal=0)
    return af.Problem(part, af.Mesh(**mesh), [material], [walls], [af.Temperature(1)])


@pytest.mark.parametrize(
    ("seed", "bulk", "mesh"),
    [
        (0, 2e5, {"degree": 5}),
        (0, 2, {"degree": 1}),
        (0, 2e3, {"degree": 3, "subdivisions": 2, "split": 3}),
        (1, 2, {"degree": 3}),
        (3, 2e3, {"degree": 2}),
        (7, 2e5, {"degree": 2}),
        (9, 2, {"degree": 1}),
        pytest.param(0, 2e3, {"degree": 3, "subdivisions": 2, "split": 3}, marks=pytest.mark.mpi),
    ],
)
def test_no_volume_leaks_through_a_roller_on_facets(seed, bulk, mesh, tmp_path):
    rng, (shape, kind, is_irregular) = np.random.default_rng(seed), MESHES[seed]
    part = meshed_part(shape, kind, rng, tmp_path, is_irregular)
    problem = enclosed(part, af.Material(shear=1, bulk=bulk, expansion=1 / bulk), **mesh)
    solution = af.solve(problem, method=METHODS[(seed + mesh["degree"]) % 3], rtol=1e-10)
    corners = np.array([patch.control_points[(0,) * part.dimension] for patch in part.patches])
    assert close(solution.stress(corners), -3 * np.eye(3) + 0 * corners[:, :1, None], 1e-6)
    assert solution.report()["maximum"]["displacement"]["value"] < 1e-6


def test_stiff_springs_on_facets_are_refused_around_rubber(tmp_path):
    part = meshed_part(*MESHES[0][:2], np.random.default_rng(0), tmp_path, MESHES[0][2])
    problem = enclosed(part, af.Material(shear=1, bulk=2e3, expansion=1e-3), degree=2)
    stiff, soft = ([af.Support(boundary="all", normal_spring=k)] for k in (1e6, 1e-3))
    with pytest.raises(af.InputError, match="through the mesh's facets; use a roller"):
        af.solve(replace(problem, supports=stiff))
    assert af.solve(replace(problem, supports=soft)).report()["converged"]


@pytest.mark.parametrize("seed", [0, 7])
def test_rollers_on_facets_enclose_an_incompressible_body(seed, tmp_path):
    rng, (shape, kind, is_irregular) = np.random.default_rng(seed), MESHES[seed]
    part = meshed_part(shape, kind, rng, tmp_path, is_irregular)
    with pytest.raises(af.InputError, match="enclose an incompressible"):
        af.solve(enclosed(part, af.Material(young=3, poisson=0.5, expansion=1), degree=3))
