"""Nodal forces, surface terms and masses, against statics and closed forms."""

from functools import cached_property

import numpy as np
import pytest
from cases import close
from mpi4py import MPI
from shapes import bent_box, block, box, sector

import afieti_mpi as af
from afieti_mpi.constraints.space import Space
from afieti_mpi.discrete.inertia import inertia_of
from afieti_mpi.discrete.loads import LoadIntegrator
from afieti_mpi.discrete.survey import survey
from afieti_mpi.geometry.shapes import ball
from afieti_mpi.mesh.distribution.shares import local_mesh
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.operators.algebra import Operator
from afieti_mpi.operators.blocks import DiagonalBlocks
from afieti_mpi.operators.volume import StiffnessTerm
from afieti_mpi.parallel.comm import total
from afieti_mpi.physics.solid import rigid_motions
from afieti_mpi.problem.fields import HalfSpace

COMM = MPI.COMM_WORLD
alone_and_shared = pytest.mark.parametrize(
    "ranks", ["alone", pytest.param("shared", marks=pytest.mark.mpi)]
)
SOLID = {"young": 1, "poisson": 0.3}
SHORT_LINE = af.Force([0, 0, 1], where=lambda x: (x[:, 0] < 0.7) & (x[:, 1] + x[:, 2] == 0))
BRICK = box([2, 1, 1], [2, 1, 1])
TUBE = af.Geometry([sector(1, 2, start, start + 180, 3) for start in (0, 180)])


class Meshed:
    """A problem's mesh on all ranks, on which sums of nodal forces are taken."""

    def __init__(self, geometry, loads=(), materials=({},), supports=(), mesh=None, **more):
        materials = [af.Material(**SOLID | material) for material in materials]
        mesh = af.Mesh(**{"subdivisions": 2} | (mesh or {}))
        self.problem = af.Problem(geometry, mesh, materials, supports, loads, **more)
        self.mesh = local_mesh(make_plan(self.problem), COMM.rank, COMM.size)
        self.space = Space(COMM, self.mesh)
        self.integrator = LoadIntegrator(self.space)

    @cached_property
    def loading(self):
        return self.integrator.integrate(self.problem.resolved.solid.natural)

    def resultant(self, forces=None):
        """The force, and the moment about the origin."""
        nodal = (self.loading.forces if forces is None else forces)[self.space.dofs]
        return total(COMM, np.einsum("ni,nim->m", nodal, rigid_motions(self.space.points)))

    def first_moments(self):
        """The sum of force ⊗ position, which is the load's work on linear fields."""
        return total(COMM, self.loading.forces[self.space.dofs].T @ self.space.points)


def reweighted(arc):
    """The same part of a ring, with a radial parameter that runs very unevenly."""
    return af.Patch(arc.knots, arc.control_points, arc.weights * [[1], [30]])


THIN_PLACES = {
    "an edge": (BRICK, {"where": "y == 0 and z == 1"}, [1, 0, 1]),
    "an edge of one face": (BRICK, {"boundary": "z1", "where": "x == 0 or x == 1"}, [0.5, 0.5, 1]),
    "part of a line": (BRICK, {"where": "z == 1 and y == 0.3 and x < 1.23"}, [0.615, 0.3, 1]),
    "a slanted line": (BRICK, {"where": "z == 1 and x == 0.7 + 0.9 * y"}, [1.15, 0.5, 1]),
    "a ring": (BRICK, {"where": "z == 1 and hypot(x - 0.9, y - 0.45) == 0.3"}, [0.9, 0.45, 1]),
    "a cross": (BRICK, {"where": "z == 1 and abs(x - 0.8) == abs(y - 0.5)"}, [0.8, 0.5, 1]),
    "a dash": (BRICK, {"where": "z == 1 and x == y and 0.2 < x < 0.7"}, [0.45, 0.45, 1]),
    "a pole": (ball(), {"where": "z == 1"}, [0, 0, 1]),
    "two edges": (BRICK, {"where": "z == 0 and (x == 0 or y == 0)"}, [2 / 3, 1 / 6, 0]),
    "an arc": (TUBE, {"where": "z == 1.1 and x^2 + y^2 == 4 and y >= 0"}, [0, 4 / np.pi, 1.1]),
    "a corner": (BRICK, {"where": "x == 1 and y == 0 and z == 1"}, [1, 0, 1]),
    "two points": (
        BRICK,
        {"where": "z == 1 and (x == 1 or x == 1.3) and y == 0.3"},
        [1.15, 0.3, 1],
    ),
    "a point in 2D": (af.Geometry([sector(1, 2)]), {"where": "x == 1.2 and y > 1"}, [1.2, 1.6]),
    "a function": (BRICK, {"where": lambda x: (x[:, 0] == 2) & (x[:, 2] == 1)}, [2, 0.5, 1]),
}


@pytest.mark.parametrize(
    "name",
    [*THIN_PLACES]
    + [
        pytest.param(k, marks=pytest.mark.mpi, id=f"{k}, shared") for k in ("two edges", "a corner")
    ],
)
def test_a_force_on_a_line_or_a_point_acts_at_its_centroid(name):
    geometry, place, centroid = THIN_PLACES[name]
    force = [1, -2, 3][: len(centroid)]
    meshed = Meshed(geometry, [af.Force(force, **place)])
    assert close(meshed.loading.totals[0], force, 1e-12)
    assert close(meshed.first_moments(), np.outer(force, centroid), 1e-5)
    (warning,) = meshed.loading.warnings
    assert "the stress is singular" in warning


def test_a_force_at_a_point_does_the_work_of_the_field_at_that_point():
    meshed = Meshed(
        af.Geometry([sector(1, 2, height=1)]),
        [af.Force([0, 0, 1], where="x == 0.9 and y == 1.2 and z == 1")],
        mesh={"degree": 3},
    )
    (piece,), field = meshed.mesh.pieces, np.random.default_rng(0).normal(size=meshed.space.size)
    along = np.linspace(0, 1, 200_001)
    nearest = np.abs(piece.geometry.values([[0.5], along, [1.0]])[0].ravel() - 0.9).argmin()
    value = piece.field(field).values([[0.5], along[[nearest]], [1.0]])[2]
    assert meshed.loading.forces @ field == pytest.approx(value.item(), abs=1e-4)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (af.Force([0, 0, 1], where="x == 3 and y == 0"), "picks nothing; on the outer"),
        (af.Pressure(1, where="x == 2 and y == 0"), r"picks nothing \(no area\)"),
        (af.Force([0, 0, 1], where="z == 1 and (x == 0 or x + y == 3)"), "lines and separate"),
        (af.Moment([1, 1, 0], where="x == 2 and z == 0"), "moment of 1 about that line"),
        (af.Force([0, 0, 1], where="x + y + z == 0", about=[2, 0, 0]), "moment of 2 about itself"),
        (SHORT_LINE, "ends inside an element"),
        pytest.param(SHORT_LINE, "ends inside", marks=pytest.mark.mpi),  # found by one rank only
    ],
)
def test_a_place_that_cannot_carry_its_load_is_refused(load, message):
    with pytest.raises(af.InputError, match=f"load 1: .*{message}"):
        _ = Meshed(BRICK, [load]).loading


@alone_and_shared
@pytest.mark.parametrize(
    "place", [{"where": "z == 3 and x > 0.3"}, {"where": "z == 3 and x^2 + y^2 == 1"}]
)
def test_a_remote_force_and_a_moment_keep_their_resultant(place, ranks):
    force, about, moment = np.array([1.0, 2, 3]), [4, -5, 6], np.array([0.5, -1, 2])
    meshed = Meshed(TUBE, [af.Force(force, about=about, **place), af.Moment(moment, **place)])
    assert close(meshed.resultant(), [*force, *(moment + np.cross(about, force))], 1e-10)
    assert close(meshed.loading.totals, [force, [0, 0, 0]], 1e-10)


def test_a_torque_is_the_shear_stress_of_torsion():
    polar, fine = np.pi / 2 * (2**4 - 1), {"subdivisions": 4}
    torque = Meshed(TUBE, [af.Moment([0, 0, polar], where="z == 3")], mesh=fine)
    shear = Meshed(TUBE, [af.Traction(["-y", "x", 0], where="z == 3")], mesh=fine)
    assert close(torque.loading.forces, shear.loading.forces, 1e-7)


def test_a_moment_in_the_plane_is_the_stress_of_bending():
    strip = box([4, 1], [1, 1])
    bending = Meshed(strip, [af.Traction(["12 * (0.5 - y)", 0], boundary="x1")]).loading.forces
    assert close(Meshed(strip, [af.Moment(1, boundary="x1")]).loading.forces, bending, 1e-12)


@alone_and_shared
def test_weight_and_inertia_follow_each_materials_density(ranks):
    materials = [{"density": 2}, {"density": "5 if z > 0.97 else x", "patches": [1]}]
    meshed = Meshed(BRICK, [af.Gravity([0, -1, 0])], materials)
    mass = 2 + 0.15 + 1.5 * 0.97
    x, z = 1 + 0.15 * 1.5 + 7 / 3 * 0.97, 1 + 0.15 * 0.985 + 1.5 * 0.97**2 / 2
    assert close(meshed.resultant(), [0, -mass, 0, z, 0, -x], 1e-10)
    assert not meshed.loading.warnings
    inertia = inertia_of(COMM, meshed.mesh, meshed.problem.resolved.densities)
    assert close([inertia.mass, *inertia.centre], [mass, x / mass, 0.5, z / mass], 1e-10)


@pytest.mark.parametrize(
    ("geometry", "mass", "moments"),
    [
        (ball(), 4 * np.pi, [1.6 * np.pi] * 3),
        (af.Geometry([block([1e5, 0, 0], [1e5 + 1, 2, 3])]), 18, [19.5, 15, 7.5]),
        (af.Geometry([sector(1, 2, 0, 360)]), 9 * np.pi, [22.5 * np.pi]),
    ],
)
def test_the_inertia_tensors_of_a_ball_a_distant_brick_and_a_ring(geometry, mass, moments):
    meshed = Meshed(geometry, materials=[{"density": 3}], mesh={"subdivisions": 1})
    inertia = inertia_of(COMM, meshed.mesh, meshed.problem.resolved.densities)
    assert inertia.mass == pytest.approx(mass, rel=1e-7)
    assert close(inertia.tensor, np.diag(moments), 1e-7)


def test_a_body_has_no_mass_unless_every_patch_has_a_density():
    meshed = Meshed(BRICK, materials=[{}, {"density": 1, "patches": [1]}])
    assert inertia_of(COMM, meshed.mesh, meshed.problem.resolved.densities) is None


@pytest.mark.parametrize(
    "patches",
    [
        [sector(1, 2, 0, 170), reweighted(sector(1, 2, 180, 350))],
        bent_box([2, 1]).patches,
        bent_box([1, 1, 1]).patches,
    ],
    ids=["rational", "plane", "solid"],
)
def test_a_constant_load_on_a_fine_mesh_equals_that_of_a_function(patches):
    geometry = af.Geometry(patches)
    force, mesh = np.arange(geometry.dimension), {"subdivisions": 48 // geometry.dimension**2 * 2}
    first, second = (
        Meshed(geometry, [af.BodyForce(value)], mesh=mesh).loading.forces
        for value in (force, lambda _: force)
    )
    assert close(first, second, 1e-8)


def test_a_narrow_peak_in_a_volume_is_integrated_without_a_warning():
    peak = "exp(-((x - 1.1)^2 + (y - 0.4)^2 + (z - 0.3)^2) / 0.01^2)"
    loading = Meshed(BRICK, [af.BodyForce([0, 0, peak])]).loading
    assert loading.totals[0][2] == pytest.approx(np.pi**1.5 * 0.01**3, rel=1e-5)
    assert not loading.warnings


def test_an_expression_with_a_pole_is_flagged():
    (warning,) = Meshed(BRICK, [af.Pressure("1 / abs(x - 1.234)", boundary="z1")]).loading.warnings
    assert "does not settle" in warning


def test_spin_pulls_the_centre_of_mass_away_from_its_axis():
    meshed = Meshed(BRICK, [af.Spin([0, 0, 3], about=[-1, 0, 7])], [{"density": 2}])
    assert close(meshed.loading.totals[0], 4 * 9 * np.array([2, 0.5, 0]), 1e-12)


WOUND = {"young": [9, 2, 1], "poisson": [0.3, 0.2, 0.1], "shear": [1, 2, 3], "axes": "parametric"}


@pytest.mark.parametrize(
    ("geometry", "stiffness"),
    [
        (TUBE, {}),
        (TUBE, WOUND),
        (bent_box([2, 1]), {"young": "2 + x"}),
        pytest.param(bent_box([2, 1]), {}, marks=pytest.mark.mpi),
    ],
    ids=["tube", "wound", "graded", "shared"],
)
def test_an_even_temperature_loads_a_body_as_its_free_expansion_does(geometry, stiffness):
    material = {"expansion": 2, "reference_temperature": 1, **stiffness}
    meshed = Meshed(geometry, [af.Temperature(4)], [material])
    strain, space = 6 * (1.3 if geometry.dimension == 2 else 1), meshed.space
    forces = Operator.of(StiffnessTerm.of(DiagonalBlocks(meshed.mesh))).times(
        space.scatter(strain * space.points)
    )
    splines = [piece.field(np.full(piece.shape, 4.0)) for piece in meshed.mesh.pieces]
    assert np.allclose(meshed.loading.forces, forces, rtol=0, atol=1e-10)
    assert np.allclose(meshed.integrator.integrate([], splines).forces, forces, rtol=0, atol=1e-10)


@alone_and_shared
def test_a_temperature_may_jump_inside_elements_and_a_later_one_overrides_it(ranks):
    loads = [af.Temperature(100), af.Temperature("1 if z + x / 10 > 2.5 else 0", patches=[1])]
    loads += [af.Temperature(2, patches=[0])]
    meshed = Meshed(TUBE, loads, [{"expansion": 0.4}], mesh={"subdivisions": 3})
    # The work on a linear field is the integral of the stress, which here equals T.
    assert close(meshed.first_moments(), 1.5 * np.pi * (0.5 + 2 * 3) * np.eye(3), 1e-5)
    assert np.abs(meshed.resultant()).max() < 1e-10
    for piece, temperature in zip(meshed.mesh.pieces, meshed.loading.temperatures, strict=True):
        assert temperature(np.zeros((1, 3))).item() == 2 * (piece.patch == 0)


def test_the_power_of_a_flux_of_a_source_and_of_the_surroundings():
    heat = [
        af.Heat(boundary="z1", flux="3 if x < 0.1 else 0"),
        af.Heat(patches=[1], source="x"),
        af.Heat(boundary="x0", convection=2, ambient=10),
    ]
    meshed = Meshed(BRICK, [], [{"conductivity": 1}], heat=heat, analysis=af.Analysis("heat"))
    conditions = meshed.problem.resolved.heat
    assert close(
        meshed.integrator.integrate(conditions.natural).totals, [[0.3], [1.5], [20]], 1e-12
    )
    terms, ones = meshed.integrator.surface_terms(conditions.robin), np.ones(meshed.space.size)
    assert ones @ terms(meshed.mesh) @ ones == pytest.approx(2)
    assert close(terms.fluxes(meshed.space.by_piece(10 * ones)), [[-20]], 1e-12)
    assert [picked.area for picked in survey(meshed.problem).heat] == pytest.approx([2, 1, 1])


@alone_and_shared
def test_springs_store_the_energy_of_linear_fields_on_the_fine_and_on_the_coarse_mesh(ranks):
    springs = [
        af.Support(faces=["0:u1", "1:u1"], where="z < 1.1", normal_spring=0.5),
        af.Support(where="z == 3", spring=[0, 0, "7 if y > 0 else 0"]),
    ]
    meshed = Meshed(TUBE, supports=springs, mesh={"degree": 3, "subdivisions": 3})
    terms = meshed.integrator.surface_terms(meshed.problem.resolved.solid.robin)
    assert close(terms.areas, [4.4 * np.pi, 3 * np.pi], 1e-9)
    for mesh in (meshed.mesh, meshed.mesh.coarsen()):
        space, matrix = Space(COMM, mesh), terms(mesh)
        swelling, sliding = space.scatter(space.points), space.scatter(np.array([1.0, 0, 0]))
        energies = total(COMM, [swelling @ (matrix @ swelling), sliding @ (matrix @ sliding)])
        assert close(energies, [0.5 * 4 * 4.4 * np.pi + 7 * 9 * 1.5 * np.pi, 1.1 * np.pi], 1e-8)
    field = np.random.default_rng(COMM.rank).normal(size=meshed.space.size)
    fluxes = total(COMM, terms.fluxes(meshed.space.by_piece(field)))
    assert close(fluxes.sum(axis=0), meshed.resultant(-(terms(meshed.mesh) @ field)), 1e-10)


@alone_and_shared
def test_the_parts_of_loads_on_one_side_of_a_plane(ranks):
    loads = [
        af.BodyForce([0, 0, 1]),
        af.Force([0, 0, 1], where="z == 1 and y < 0.4"),
        af.Force([0, 0, 1], where="z == 1 and y == 0.3"),
        af.Force([0, 0, 1], where="y + z == 0 and (x == 0.1 or x == 1.9)"),
        af.Pressure(1, boundary="x1"),
    ]
    meshed = Meshed(BRICK, loads)
    half = HalfSpace((0.0, 0.0, 0.0), (1.0, 0.5, 0.0), 1.2)
    part = meshed.integrator.integrate(meshed.problem.resolved.solid.natural, within=half)
    assert close(part.totals, np.outer([0.95, 0.55, 0.525, 0.5, 0], [0, 0, 1]), 1e-5)
