import numpy as np
import pytest
from cases import cantilever, gallery, hanging
from shapes import block, box, orientations, refined, sector, turned

import afieti_mpi as af
from afieti_mpi.discrete.survey import survey
from afieti_mpi.geometry.measures import volume
from afieti_mpi.mesh.distribution.dealing import partition
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.splines.basis import Basis, prolongation
from afieti_mpi.splines.fitting import restriction

LEFT, RIGHT = block([0, 0, 0], [1, 1, 1]), block([1, 0, 0], [2, 1, 1])


def elements(plan):
    return [[len(basis.breaks) + 1 for basis in row] for row in plan.bases]


def test_continuity_sets_the_multiplicity_of_new_knots():
    plan = make_plan(hanging([LEFT], degree=3, subdivisions=4, continuity=0))
    assert plan.shapes.tolist() == [[13] * 3]


def test_the_degree_defaults_to_the_geometrys_and_at_least_two():
    assert make_plan(hanging([LEFT])).degree == 2
    assert make_plan(hanging([refined(LEFT, 4)])).degree == 4
    with pytest.raises(af.InputError, match="use degree 4 or more"):
        make_plan(hanging([refined(LEFT, 4)], degree=3))


def test_nested_neighbours_keep_their_knots():
    plan = make_plan(gallery("bar"))
    assert elements(plan) == [[4] * 3, [8] * 3, [16] * 3]
    assert not plan.notes


def test_knots_are_inserted_where_neighbours_are_finer_in_crossed_directions():
    crossed = turned(RIGHT, ((0, 2, 1), (False,) * 3))
    plan = make_plan(hanging([LEFT, crossed], subdivisions=[1, 2, 4]))
    assert elements(plan) == [[1, 2, 4], [1, 4, 4]]
    assert "inserted in patch 1" in plan.notes[0]


def test_an_edge_gets_a_coarsest_copy_even_if_all_its_faces_nest():
    refine = [{"patches": p, "factor": n} for p, n in [([0], 2), ([1, 2], 6), ([3], 3)]]
    plan = make_plan(hanging(box([1, 1, 1], [2, 2, 1]), refine=refine))
    assert plan.bases[3][2].contains(plan.bases[0][2])


@pytest.mark.parametrize("split", [1, 6])
def test_a_knot_with_seven_digits_leaves_no_sliver(split):
    patches = [refined(LEFT, 2, [[], [0.1666667]]), refined(RIGHT, 2, [[], [1 / 6, 0.5]])]
    plan = make_plan(hanging(patches, split=split))
    assert min(np.diff(basis.edges).min() for row in plan.bases for basis in row) > 0.1


def test_element_size_matches_across_turned_interfaces():
    long = turned(block([1, 0, 0], [4, 1, 0.5]), orientations(3)[29])
    plan = make_plan(hanging([block([0, 0, 0], [1, 1, 0.5]), long], element_size=0.25))
    assert np.allclose(plan.extents / elements(plan), 0.25)
    assert not plan.notes


def test_element_size_follows_the_outer_arc():
    plan = make_plan(hanging([sector(1, 2)], element_size=0.5))
    assert elements(plan) == [[2, int(np.ceil(np.pi / 0.5))]]


def test_cuts_fall_on_knots_and_on_c0_ones_first():
    plan = make_plan(hanging([refined(LEFT, 1, [[0.2]])], subdivisions=4, split=2))
    assert plan.extents[0] == pytest.approx([0.2, 0.5, 0.5])
    assert np.sum(np.prod(elements(plan), axis=1)) == 8 * 4 * 4


def test_a_split_keeps_the_volume_and_the_outer_faces():
    plan = make_plan(gallery("sphere", subdivisions=1, split=3))
    assert len(plan.patch) == 7 * 27
    assert plan.topology.outer.sum() == 6 * 9
    assert sum(map(volume, plan.topology.patches[::1])) == pytest.approx(4 * np.pi / 3)


def test_auto_cuts_slender_patches_only():
    plan = make_plan(cantilever(20, 0.5, split="auto"))
    assert np.allclose(plan.extents, [2, 1, 1])
    assert len(make_plan(gallery("sphere", split="auto")).patch) == 7


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 8, 12])
def test_the_left_inverse_of_knot_insertion_is_one_and_keeps_the_ends(degree):
    coarse = Basis(degree).subdivided(9, degree - 1)
    fine = coarse.subdivided(3, degree - 1)
    inverse = restriction(coarse, fine)
    assert np.allclose(inverse @ prolongation(coarse, fine), np.eye(coarse.size), atol=1e-11)
    assert np.array_equal(inverse[[0, -1]], np.eye(fine.size)[[0, -1]])


def test_a_grid_is_dealt_in_equal_blocks():
    centres = np.indices((8, 8, 8)).reshape(3, -1).T.astype(float)
    owners = partition(centres, np.ones(512), 8)
    for rank in range(8):
        assert np.ptp(centres[owners == rank], axis=0).tolist() == [3, 3, 3]


@pytest.mark.parametrize("ranks", [2, 3, 7, 50, 300])
def test_the_partition_evens_unequal_costs(ranks):
    random = np.random.default_rng(ranks)
    costs = random.uniform(1, 4, 200)
    loads = np.bincount(partition(random.random((200, 3)), costs, ranks), costs)
    assert len(loads) == min(ranks, 200)
    assert loads.min() > 0
    assert loads.max() <= costs.sum() / ranks + 4


def test_a_curved_piece_costs_more_than_an_affine_one():
    plan = make_plan(hanging([sector(1, 2, height=1), block([5, 0, 0], [6, 1, 1])], subdivisions=8))
    assert plan.costs[0] > 2 * plan.costs[1]


@pytest.mark.parametrize(
    ("where", "area", "tolerance"),
    [
        ("z == 1", 1, 1e-13),
        ("z == 1 and x < 0.3", 0.3, 1e-10),
        ("x >= 0.9 and y <= 0.37", 0.37 + 0.1 + 2 * 0.037, 1e-10),
        ("z == 1 and x**2 + y**2 < 0.5", np.pi / 8, 3e-4),
    ],
)
def test_a_load_picks_its_area_where_it_cuts_elements(where, area, tolerance):
    supports, loads = [af.Support(where="z == 0", z=0)], [af.Pressure(1, where=where)]
    material = af.Material(young=1, poisson=0)
    problem = af.Problem(af.Geometry([LEFT]), af.Mesh(subdivisions=3), [material], supports, loads)
    assert survey(problem).loads[0].area == pytest.approx(area, rel=tolerance)


def test_like_patches_count_their_exact_factors_once():
    one, many = (make_plan(gallery("cube", patches=k)) for k in (1, 4))
    factors = [plan.memory(exact=True).sum() - plan.memory().sum() for plan in (one, many)]
    assert factors[1] == pytest.approx(factors[0])
    assert factors[0] > 1e7
