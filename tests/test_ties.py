"""Faces with other parametrisations are tied by a mortar projection."""

import numpy as np
import pytest
from cases import (
    ALL_METHODS,
    LINEAR,
    SMOOTH,
    UNIT,
    hanging,
    manufactured,
    on_any_ranks,
    part_of,
    report,
    stated_mesh,
)
from shapes import LINE, block, extruded, sector, shuffled

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.mesh.ties import panels
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.kronecker import kron_apply

QUADRATIC = [0, 0, 0, 1, 1, 1]


def uneven(d, shift=0.15, twist=0.0, gap=0.0):
    """The unit block beside the one at the origin, with uneven parameters on their face."""
    net = np.stack(np.meshgrid([1 + gap, 2], *[[0, 0.5 + shift, 1]] * (d - 1), indexing="ij"), -1)
    net[:, *[1] * (d - 1), 1] += twist
    return af.Patch([[0, 0, 1, 1], *[QUADRATIC] * (d - 1)], net)


def pair(d, **keywords):
    return [block([0] * d, [1] * d), uneven(d, **keywords)]


def rings(d, weight):
    """Two quarter rings. A weight other than 1 parametrises the outer one's arcs otherwise."""

    def ring(low, high, last):
        arc = np.array([[1, 0], [1, 1], [0, 1]])
        weights = [[1, np.sqrt(last / 2), last]] * 2
        return af.Patch([[0, 0, 1, 1], QUADRATIC], [low * arc, high * arc], weights)

    flat = [ring(1, 2, 1), ring(2, 3, weight)]
    return flat if d == 2 else [extruded(patch) for patch in flat]


def turned_block(angle):
    """A small block that stands on the unit cube, turned about z."""
    turn = np.array(
        [[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    small = block([-0.25, -0.25, 1], [0.25, 0.25, 1.5])
    return af.Patch(small.knots, small.control_points @ turn + [0.5, 0.5, 0])


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("d", [2, 3])
def test_a_flat_tie_passes_the_patch_test_in_at_most_twice_the_iterations(launch, method, d):
    held = af.Support(where="x == 0")
    mesh = {"degree": 2, "subdivisions": 3, "refine": [{"patches": [1], "factor": 2}]}
    tied, matching = (
        manufactured(patches, LINEAR, held, **mesh)
        for patches in (
            pair(d, twist=0.1),
            [pair(d)[0], block([1] + [0] * (d - 1), [2] + [1] * (d - 1))],
        )
    )
    ours, theirs = (report(problem, method=method) for problem in (tied, matching))
    assert ours["error"]["relative_h1"] < 1e-6
    assert ours["iterations"] <= 2 * theirs["iterations"]
    assert not [text for text in ours["warnings"] if not text.startswith("AF-IETI keeps each")]


@pytest.mark.parametrize("split", [1, 2])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_two_faces_tied_to_one_pass_the_patch_test(degree, split):
    # The joint between the two runs askew, so neither is a rectangle of the block's parameters.
    cuts = [[0, 0], [0.3, 0.8], [1, 1]]
    nets = [
        [[[[x, y, z] for z, y in enumerate(cut)] for cut in cuts[k : k + 2]] for x in (1, 2)]
        for k in (0, 1)
    ]
    patches = [block([0] * 3, [1] * 3), *(af.Patch([[0, 0, 1, 1]] * 3, net) for net in nets)]
    problem = manufactured(
        patches, LINEAR, af.Support(where="x == 0"), degree=degree, subdivisions=2, split=split
    )
    assert make_plan(problem).ties
    assert report(problem)["error"]["relative_h1"] < 1e-6


@pytest.mark.parametrize(("d", "degree"), [(2, 2), (2, 3), (2, 4), (3, 2)])
def test_a_curved_tie_converges_at_the_order_of_the_degree(d, degree):
    errors = []
    for parts in (8, 16) if d == 2 else (4, 8):
        problem = manufactured(
            rings(d, 3), SMOOTH, af.Support(faces=["0:u0"]), degree=degree, subdivisions=parts
        )
        assert make_plan(problem).ties
        errors.append(report(problem, rtol=1e-10)["error"]["h1"])
    assert np.log2(errors[0] / errors[1]) > degree - 0.15


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("contrast", [1, 1e-3, 1e3])
def test_a_turned_block_carries_force_and_moment_into_its_base(method, contrast):
    materials = [UNIT, af.Material(contrast, 0.3, patches=[1])]
    problem = af.Problem(
        af.Geometry([block([0] * 3, [1] * 3), turned_block(0.5)]),
        af.Mesh(degree=2, subdivisions=4),
        materials,
        [af.Support(where="z == 0", displacement=[0, 0, 0])],
        [af.Force([1, 0, 0], where="z == 1.5")],
    )
    found = report(problem, method=method)
    assert found["reactions"][0]["force"] == pytest.approx([-1, 0, 0], abs=1e-6)
    assert found["reactions"][0]["moment"] == pytest.approx([0, -1.5, 0.5], abs=1e-6)
    assert found["iterations"] < {"afieti": 100, "balancing": 50, "direct": 3}[method]


def test_a_gap_within_the_tolerance_does_not_strain_a_body_that_turns():
    support = af.Support(where="x == 0", displacement=["-y", "x", 0])
    solution = af.solve(
        af.Problem(af.Geometry(pair(3, gap=1e-4)), af.Mesh(2, 3), [UNIT], [support])
    )
    assert solution.report()["maximum"]["von_mises"]["value"] < 1e-7
    assert report(hanging(pair(3, gap=1e-4), subdivisions=3))["equilibrium_error"] < 1e-7


def test_conduction_and_modes_cross_a_tie():
    material = af.Material(1, 0.0, density=1, conductivity=2)
    geometry, mesh = af.Geometry(pair(2)), af.Mesh(4, 4)
    heat = [af.Heat(where="x == 0", temperature=0), af.Heat(where="x == 2", flux=6)]
    warm = af.solve(af.Problem(geometry, mesh, [material], heat=heat, analysis={"kind": "heat"}))
    assert warm.temperature([[1.7, 0.3]]) == pytest.approx(5.1, rel=1e-6)
    rod = [af.Support(where="x == 0", x=0), af.Support(where="y == 0 or y == 1", y=0)]
    (lowest,) = af.modes(af.Problem(geometry, mesh, [material], rod), 1).frequencies
    assert lowest == pytest.approx(1 / 8, rel=1e-6)


def test_a_load_may_not_reach_under_a_tie():
    def problem(**place):
        geometry = af.Geometry([block([0] * 3, [1] * 3), turned_block(0.5)])
        clamp = af.Support(where="z == 0", displacement=[0, 0, 0])
        return af.Problem(
            geometry, af.Mesh(subdivisions=1), [UNIT], [clamp], [af.Pressure(1, **place)]
        )

    with pytest.raises(af.InputError, match="load 1: another patch covers a part of face 0:w1"):
        af.solve(problem(faces=["0:w1"]))
    rim = report(problem(faces=["0:w1"], where="x < 0.1"))
    assert rim["reactions"][0]["force"][2] == pytest.approx(0.1)


def test_a_panel_that_is_too_large_is_refused_with_its_cure():
    mesh = {"subdivisions": [1, 15, 15], "refine": [{"patches": [0], "factor": 14}]}
    materials = [UNIT, af.Material(0.01, 0.3, patches=[1])]
    with pytest.raises(af.InputError, match=r"the tie of face 1:u0 couples .* refine that face"):
        make_plan(hanging(pair(3), materials, **mesh))


def bulged(d, rng, skew):
    """Two blocks on a random parabolic face, which the second's parameters run along unevenly.

    Their maps are polynomials, so that the quadrature is exact for a uniform stress.
    """
    bulge, twist = rng.uniform(-0.3, 0.3, d - 1), rng.uniform(-0.2, 0.2) * (d == 3)
    basis = Basis(4)
    grid = np.stack(np.meshgrid([0, 1], *[basis.greville] * (d - 1), indexing="ij"), axis=-1)

    def patch(start, skew):
        along = grid[..., 1:] + skew * grid[..., 1:] * (1 - grid[..., 1:])
        height = (along - 0.5) ** 2 @ bulge + twist * along.prod(axis=-1)
        points = np.concatenate([(start + grid[..., 0] + height)[..., None], along], axis=-1)
        net = kron_apply([np.eye(2), *[basis.interpolator] * (d - 1)], np.moveaxis(points, -1, 0))
        return af.Patch([[0, 0, 1, 1], *[basis.knots] * (d - 1)], np.moveaxis(net, 0, -1))

    return [patch(0, 0), patch(1, skew)]


def stress_error(patches, method="direct", **mesh):
    """The largest error of the von Mises stress under a pressure of 1 all round."""
    geometry, material = af.Geometry(patches), af.Material(1, 0.3, density=1)
    loads = [af.Pressure(1, boundary="all")]
    problem = af.Problem(
        geometry, stated_mesh(**mesh), [material], [], loads, analysis={"free": True}
    )
    found = report(problem, method=method, rtol=1e-10)["maximum"]["von_mises"]["value"]
    return abs(found - (0.4 if geometry.dimension == 2 else 0))


@on_any_ranks
@pytest.mark.parametrize("seed", range(6))
def test_a_random_curved_tie_passes_the_patch_test(launch, seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    patches = shuffled(bulged(d, rng, rng.uniform(0.3, 0.6)), rng)
    assert len(find_topology(af.Geometry(patches)).contacts)
    parts = int(rng.integers(1, 6 - d))
    assert stress_error(patches, ALL_METHODS[seed % 3], degree=4, subdivisions=parts) < 1e-6


def test_one_element_with_an_inflection_passes_the_patch_test():
    def wave(start, heights):
        sway = np.array([-1, 1, -1, 1]) / 8  # (y − 1/2)³
        net = [[[[x + s, k / 3, z] for z in heights] for k, s in enumerate(sway)] for x in start]
        return af.Patch([LINE, [0] * 4 + [1] * 4, QUADRATIC], net)

    assert stress_error([wave([0, 1], [0, 0.5, 1]), wave([1, 2], [0, 0.7, 1])]) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_tied_rings_carry_a_uniform_stress_as_well_as_matching_ones(seed):
    rng = np.random.default_rng(seed)
    mesh = {"degree": 2 + seed % 2, "subdivisions": 1 + seed // 2}
    cuts = rng.uniform([50, 100], [80, 130])

    def half_ring(inner, cut):
        return [sector(inner, 2 * inner, *ends) for ends in ((0, cut), (cut, 180))]

    matching = [stress_error(half_ring(1, cut) + half_ring(2, cut), **mesh) for cut in cuts]
    assert stress_error(half_ring(1, cuts[0]) + half_ring(2, cuts[1]), **mesh) < 2 * max(matching)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("seed", range(3))
def test_a_support_across_the_rim_of_a_tie_is_held(launch, method, seed):
    rng = np.random.default_rng(seed)
    left, width = rng.uniform(1, 2.5), rng.uniform(0.15, 0.3)
    net = np.stack(np.meshgrid(left + width * np.array([0, 0.3, 1]), [1, 2], indexing="ij"), -1)
    patches = [
        extruded(p, 0, 0.05) for p in (block([0, 0], [4, 1]), af.Patch([QUADRATIC, LINE], net))
    ]
    mesh = {"degree": 3 + seed, "subdivisions": [6, 1, 2]}
    solution = af.solve(hanging(patches, clamp={"where": "z == 0"}, **mesh), method=method)
    found = solution.report()
    assert found["reactions"][0]["force"] == pytest.approx([0, 0, 0.05 * (4 + width)], abs=1e-7)
    rim = [[left + width * s, 1 + step, 0] for s in (0.1, 0.6) for step in (-1e-3, 1e-3)]
    held = np.abs(solution.displacement(rim)).max()
    assert held < 1e-6 * found["maximum"]["displacement"]["value"]


def entries_per_node(patches, parts):
    """The entries of Z that a tie adds, for each node that follows it."""
    with af.Solver(hanging(patches, subdivisions=[1, parts, parts]), method="balancing") as solver:
        ties = part_of(solver).system.constraints.copies.ties
        return sum(tie.matrix.size for tie in ties) / sum(len(tie.nodes) for tie in ties)


def test_the_matrix_of_a_tie_grows_no_faster_than_the_tie():
    assert entries_per_node(pair(3, gap=1e-4), 30) < 1.1 * entries_per_node(pair(3, gap=1e-4), 20)


@on_any_ranks
@pytest.mark.parametrize(("d", "method"), [(2, "direct"), (3, "afieti"), (3, "balancing")])
def test_a_tie_in_panels_passes_the_patch_test(launch, d, method):
    mesh = {"degree": 2, "subdivisions": [1, 200] if d == 2 else [1, 20, 3]}
    problem = manufactured(pair(d), LINEAR, af.Support(where="x == 0"), **mesh)
    (tie,) = (plan := make_plan(problem)).ties
    assert len(panels(plan.bases[tie.piece][1], tie.width)) == 2
    assert report(problem, method=method)["error"]["relative_h1"] < 1e-6


def test_panels_across_a_gap_do_not_strain_a_body_that_turns():
    support = af.Support(where="x == 0", displacement=["-y", "x - z", "y"])
    problem = af.Problem(af.Geometry(pair(3, gap=1e-4)), af.Mesh(2, [1, 20, 20]), [UNIT], [support])
    assert report(problem)["maximum"]["von_mises"]["value"] < 1e-7


def test_a_tie_that_is_refined_to_an_accuracy_gets_panels():
    mesh = {"degree": 2, "subdivisions": [1, 16, 1], "accuracy": 1e-2}
    field = {3: ["0", "sin(20*y)", "0"]}
    with af.Solver(manufactured(pair(3), field, af.Support(where="x == 0"), **mesh)) as solver:
        assert solver.solve().report()["error"]["relative_h1"] < 2e-2
        assert len(part_of(solver).system.constraints.copies.ties) > 1
