"""The constrained directions, their values, the free modes and the reactions, without a solve."""

import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
from cases import on_any_ranks
from constrained import (
    WORLD,
    Diffusion,
    constraints_of,
    copies_of,
    directions_of,
    problem_of,
    vanishes,
)
from resolving import supports_of
from shapes import LINE, block, box, extruded, mapped, refined, rotated, rotation, sector, shuffled

import afieti_mpi as af
from afieti_mpi.constraints import dirichlet, traces
from afieti_mpi.constraints.nullspace import PartModes, free_modes, refuse_free_modes
from afieti_mpi.constraints.values import evaluate_supports
from afieti_mpi.problem.conditions import Dirichlet, Place, Roller

ROLLER = af.Support(boundary="all", normal=0)


def ranks_of(directions):
    return np.rint(np.einsum("nii->n", directions.projectors)).astype(int)


def rounded(patches):
    return [af.Patch(p.knots, p.control_points.round(6), p.weights.round(6)) for p in patches]


@on_any_ranks
@pytest.mark.parametrize("seed", range(4))
def test_rollers_on_a_sheared_box_constrain_the_normals_of_the_faces_at_each_node(seed, launch):
    rng = np.random.default_rng(seed)
    shear = np.eye(3)
    shear[:2, 1] = np.cos(angle := np.radians([1, 179, 7, 60][seed])), np.sin(angle)
    matrix = rotation(3, seed) @ shear
    patches = shuffled(rotated(box([1] * 3, [2, 2, 1]), matrix).patches, rng)
    directions = directions_of(
        problem_of(patches, [ROLLER], refine=[{"patches": [1], "factor": 2}])
    )
    normals = np.linalg.inv(matrix)
    on_faces = np.isclose(np.abs(directions.greville_points @ normals.T - 0.5), 0.5)
    rows = on_faces[:, :, None] * normals
    assert vanishes(directions.projectors - np.linalg.pinv(rows) @ rows, 1e-9)
    assert WORLD.allreduce(int((ranks_of(directions) == 3).sum())) == 8


@on_any_ranks
@pytest.mark.parametrize("seed", range(3))
def test_a_cylinder_of_rounded_patches_is_one_surface_under_several_rollers(seed, launch):
    turn = rotation(3, seed)
    tube = [sector(1, 2, a, b, (z, z + 1)) for a, b in ((0, 130), (130, 360)) for z in (0, 1)]
    supports = [af.Support(faces=f"{k}:u1", normal=0.1) for k in range(4)]
    problem = problem_of(rounded(rotated(af.Geometry(tube), turn).patches), supports)
    directions = directions_of(problem)
    assert (ranks_of(directions) == 1).all()
    assert vanishes(directions.projectors @ turn[:, 2], 1e-5)
    assert not directions.warnings
    assert not evaluate_supports(directions, directions.supports).warnings


@pytest.mark.parametrize("digits", [16, 6])
def test_a_pole_has_one_normal_and_an_apex_has_many(digits):
    """A meridian is turned about the z axis, by one quarter per patch."""

    def pole_rank(meridian, weights):
        patches = []
        for start in range(0, 360, 90):
            arc = sector(1, 1, start, start + 90)
            xy = meridian[:, None, :1] * arc.control_points[0]
            net = np.concatenate([xy, np.broadcast_to(meridian[:, None, 1:], (3, 3, 1))], axis=2)
            net = np.array([net / 2, net]) @ rotation(3, 1).T
            products = [np.outer(weights, arc.weights[0]).round(digits)] * 2
            patches.append(af.Patch([LINE, *[arc.knots[1]] * 2], net.round(digits), products))
        faces = [f"{k}:u1" for k in range(4)]
        directions = directions_of(problem_of(patches, [af.Support(faces=faces, normal=0)]))
        assert not directions.warnings
        *others, pole = ranks_of(directions)[
            np.argsort(directions.greville_points @ rotation(3, 1)[:, 2])
        ]
        assert set(others) == {1}
        return pole

    assert pole_rank(np.array([[1.0, 0], [1, 1], [0, 1]]), [1, 0.5**0.5, 1]) == 1
    assert pole_rank(np.array([[1.0, 0], [0.5, 0.5], [0, 1]]), [1, 1, 1]) == 3


@pytest.mark.parametrize("degrees", [1, -1, 10, -10, 30])
@pytest.mark.parametrize("subdivisions", [1, 2, 4])
def test_a_crease_between_curved_rollers_leaves_only_its_own_direction_free(degrees, subdivisions):
    """On these meshes the normals turn more under one function than they do at the crease."""
    slope = np.tan(np.radians(degrees))
    beyond = mapped(sector(1, 2, -60, 0), lambda x: x + slope * x[..., ::-1] * [1, 0])
    patches = [refined(extruded(flat), 2, [[], [], [0.3]]) for flat in (sector(1, 2), beyond)]
    turn = rotation(3, 2)
    geometry = rotated(af.Geometry(patches), turn)
    supports = [af.Support(faces=["0:u1", "1:u1"], normal=0)]
    directions = directions_of(problem_of(geometry, supports, subdivisions=subdivisions))
    on_crease = np.abs(directions.greville_points @ turn[:, 1]) < 1e-9
    assert np.array_equal(ranks_of(directions), 1 + on_crease)
    assert vanishes(directions.projectors @ turn[:, 2], 1e-9)


def test_a_uniform_pressure_on_a_roller_loads_nothing_that_it_leaves_free():
    """On a parabola y = x², ∫Rᵢ·n dS is ∫Rᵢ·(2x, −1) dx, and Rᵢ has its centroid at (i + 1)/4."""
    net = [[[0, 0], [0, 2]], [[0.5, 0], [0.5, 2]], [[1, 1], [1, 2]]]
    parabola = af.Patch([[0, 0, 0, 1, 1, 1], LINE], net)
    problem = problem_of([parabola], [af.Support(faces="0:v0", normal=0)], subdivisions=1)
    with constraints_of(problem) as constraints:
        rows = constraints.dirichlet_rows().matrix.toarray()
    forces = np.zeros((9, 2))
    forces[constraints.dirichlet.nodes] = [[0.5, -1], [1, -1], [1.5, -1]]
    assert vanishes(np.linalg.lstsq(rows.T, forces.ravel())[1] ** 0.5, 1e-9)


@on_any_ranks
@pytest.mark.parametrize("nested", [False, True])
def test_a_linear_field_is_interpolated_exactly_on_rational_faces(nested, launch):
    tube = shuffled([sector(1, 2, 0, 200, (z, z + 1)) for z in range(3)], np.random.default_rng(1))
    supports = [af.Support(boundary="all", displacement=["1 + x - z", "2 * y", "x + y"])]
    refine = [{"patches": [1], "factor": 3}] * nested
    directions = directions_of(problem_of(tube, supports, degree=3, refine=refine))
    x, y, z = directions.space.points[directions.torn_nodes].T
    values = evaluate_supports(directions, directions.supports)
    assert vanishes(values.nodal - np.stack([1 + x - z, 2 * y, x + y], axis=1))


@on_any_ranks
def test_a_new_load_case_repeats_no_search(launch):
    def supports(value, where=None):
        moved = af.Support(boundary="x1", where=where, normal=value)
        return [af.Support(boundary="x0", x=0, y=0), moved]

    problem = problem_of(box([2, 1], [2, 2]), supports(0))
    with (
        constraints_of(problem) as constraints,
        patch.object(dirichlet, "find_traces", wraps=traces.find_traces) as search,
    ):
        same = constraints.prescribed(supports_of(problem, supports("3 * y")))
        assert search.call_count == 0
        reworded = constraints.prescribed(supports_of(problem, supports("3 * y", "x >= 2")))
        assert search.call_count == 1
        assert vanishes(same.values - reworded.values)
        x, y = constraints.space.points[constraints.constrained_nodes].T
        assert vanishes(same.by_support.nodal[:, 0] - 1.5 * x * y)
        with pytest.raises(af.InputError, match="other nodes or directions"):
            constraints.prescribed(supports_of(problem, supports(0, "x == 2 and y < 0.6")))


@on_any_ranks
def test_the_rigid_motion_of_each_part_is_taken_out_and_put_back(launch):
    motion = ["1 - y if x < 1.5 else 3", "x if x < 1.5 else 4"]
    blocks = [block([0, 0], [1, 1]), block([2, 0], [3, 1])]
    with constraints_of(problem_of(blocks, [af.Support(where="y == 0", displacement=motion)])) as c:
        prescribed = c.prescribed()
        field = c.null_motion(prescribed)
    x, y = c.space.points.T
    assert not prescribed.values.any()
    assert vanishes(field[c.space.dofs].T - np.where(x < 1.5, [1 - y, x], [[3], [4]]))


@on_any_ranks
def test_the_free_modes_of_each_part_are_returned(launch):
    """Blocks are clamped, on a slanted roller and loose, and a tube rolls on its bore."""
    turn = rotation(3, 5)
    slanted = mapped(block([0] * 3, [1] * 3), lambda x: x @ turn.T + 10)
    patches = [block([5] * 3, [6] * 3), slanted, sector(1, 2, 0, 270, 1), block([-6] * 3, [-5] * 3)]
    supports = [
        af.Support(faces="0:u0", x=0, y=0, z=0),
        af.Support(faces=["1:u0", "2:u0"], normal=0),
    ]
    directions = directions_of(problem_of(patches, supports))
    free, modes = free_modes(directions), PartModes(directions.space)
    assert [(f.part, f.amplitudes.shape[1]) for f in free] == [(1, 3), (2, 2), (3, 6)]

    def motions(found, points):
        return modes.at(found.part, points) @ found.amplitudes

    points = np.random.default_rng(0).normal(size=(5, 3))
    assert vanishes(turn[:, 0] @ motions(free[0], points), 1e-9)
    assert vanishes(np.einsum("nc,ncm->nm", points * [1, 1, 0], motions(free[1], points)), 1e-9)


@on_any_ranks
def test_a_scalar_field_has_values_reactions_and_a_free_constant(launch):
    def fixed(faces, value):
        return Dirichlet(Place("support", faces, None, ""), "", (0,), value)

    problem = problem_of([block([0, 0], [1, 1]), block([1, 0], [2, 1]), block([3, 0], [4, 1])])
    supports = [fixed(((0, 2), (1, 2)), lambda x: x[:, :1]), fixed(((2, 0),), lambda x: x[:, :1])]
    with constraints_of(problem, Diffusion(), supports) as constraints:
        prescribed, x = constraints.prescribed(), constraints.space.points[:, 0]
        assert vanishes(prescribed.by_support.nodal[:, 0] - x[constraints.constrained_nodes])
        assert vanishes(prescribed.null_motion - [[1], [3]])
        assert vanishes(constraints.reactions(prescribed, 1 + 0 * prescribed.values) - [[7], [4]])
    loose = dirichlet.DirichletDirections(copies_of(problem, Diffusion()), supports[:1])
    with pytest.raises(af.InputError, match="patch 2 can take on any constant value"):
        refuse_free_modes(loose.space, free_modes(loose))
    roller = Roller(supports[0].place, "", supports[0].value)
    with pytest.raises(af.InputError, match="a scalar field has no normal component"):
        dirichlet.DirichletDirections(copies_of(problem, Diffusion()), [roller])


@on_any_ranks
@pytest.mark.parametrize("seed", range(6))
def test_the_reactions_of_random_supports_add_up_to_the_nodal_forces(seed, launch):
    rng = np.random.default_rng(seed)
    tube = af.Geometry([sector(1, 2, a, b, 1) for a, b in ((0, 80), (80, 100))])
    supports = [af.Support(faces="0:v0", x=0, y=0, z=0)]
    for _ in range(6):
        faces = rng.choice(["0:u0", "0:u1", "0:v0", "0:w0", "1:u1", "1:v1", "1:w0"], 2, False)
        kind = rng.choice(["normal", "normal", "x", "y", "z"])
        supports.append(af.Support(faces=faces.tolist(), **{kind: float(rng.integers(2))}))
    geometry = rotated(tube, rotation(3, seed)) if seed % 2 else tube
    with constraints_of(problem_of(geometry, supports)) as constraints:
        prescribed = constraints.prescribed()
        forces = rng.normal(size=len(prescribed.values))
        reactions = constraints.reactions(prescribed, forces)
    nodes, vectors = constraints.forces(forces)
    moments = np.cross(constraints.space.points[nodes], vectors)
    assert vanishes(
        reactions.sum(axis=0) - WORLD.allreduce(np.c_[vectors, moments].sum(axis=0)), 1e-8
    )
    assert not prescribed.by_support.disagreements[-1]


def test_like_faces_are_evaluated_together_and_untouched_ones_not_at_all():
    geometry = box([1] * 3, [4] * 3)
    whole = directions_of(problem_of(geometry, [af.Support(boundary="all", x=0)]))
    assert [len(trace.chosen) for trace in whole.traces] == [16] * 6
    single = directions_of(problem_of(geometry, [af.Support(faces="0:u0", x=0)]))
    assert [len(trace.chosen) for trace in single.traces] == [1]


@pytest.mark.parametrize("is_kinked", [False, True])
def test_the_memory_grows_linearly_with_a_long_knot_vector(is_kinked):
    def peak(elements):
        knots = [np.arange(1, elements) / elements] * is_kinked
        bar = refined(block([0, 0], [elements, 1]), 1, knots)
        problem = problem_of([bar], [ROLLER], subdivisions=[1 if is_kinked else elements, 1])
        copies, supports = copies_of(problem), supports_of(problem)
        tracemalloc.start()
        try:
            evaluate_supports(dirichlet.DirichletDirections(copies, supports), supports)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1600) < 5 * peak(400)
