"""The choice of the coarse space of balancing."""

from itertools import pairwise

import numpy as np
import pytest
from cases import UNIT, cantilever, gallery, hanging
from knotted import blade, hexahedra
from shapes import box

import afieti_mpi as af
from afieti_mpi.mesh.chains import find_families
from afieti_mpi.mesh.planning.coarse import CoarseSize, coarse_levels
from afieti_mpi.mesh.planning.coarse_knots import FamilyCoarsening, Level
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.splines.banded import dense
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.fitting import projection


def chosen(problem, solver="auto"):
    plan = make_plan(problem)
    return plan, *coarse_levels(plan, solver)[0][:2]


def first_basis(problem, aspect=1.0, tolerance=1.0):
    """The coarsest quadratic basis along the first direction of a lone patch."""
    plan, own = make_plan(problem), (np.array([aspect]), np.array([tolerance]))
    rule = FamilyCoarsening(
        find_families(plan.topology)[0], plan.topology.patches, plan.bases, *own
    )
    return rule.basis(Level(np.inf, 2, exact=False))


def test_it_grows_with_the_mesh_and_stays_a_small_share_of_it():
    meshes = [chosen(hanging(box([1] * 3, [1] * 3), subdivisions=n)) for n in (12, 24, 96)]
    dofs = [size.dofs for _, _, size in meshes]
    assert dofs[2] > 2 * dofs[1] > 4 * dofs[0]
    assert all(size.dofs < plan.dofs / 10 for plan, _, size in meshes)


def test_a_slender_piece_has_cells_about_three_times_as_long_as_it_is_thick():
    _, ((along, _, _),), _ = chosen(cantilever(3000, 1))
    assert np.allclose(3000 * np.diff(along.edges), 3)


def test_elements_far_longer_than_the_piece_is_thick_are_all_kept():
    plan, ((along, _, _),), _ = chosen(cantilever(1000, 50))
    assert along == plan.bases[0][0]


def test_cells_shorten_where_a_bar_tapers():
    taper = hexahedra((1, 1), lambda u, v: (40 * u, (v - 0.5) * (1 - 0.9 * u)))
    edges = first_basis(hanging([taper], subdivisions=[400, 1]), aspect=40 / 0.55).edges
    thickness = 1 - 0.9 * (edges[1:] + edges[:-1]) / 2
    assert np.allclose(40 * np.diff(edges) / thickness, 3, atol=0.8)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_block_of_hexahedra_is_far_coarser_than_its_geometry(degree):
    plan, _, size = chosen(blade((6, 16, 48), degree=degree))
    assert size.dofs < plan.dofs / 10


def test_a_sharp_bend_keeps_its_knot_and_few_others():
    elbow = hexahedra((38, 4), lambda u, v: (2 * u, v + np.maximum(2 * u - 1, 0)))
    pairs = first_basis(hanging([elbow], degree=2), tolerance=0.05).pairs
    assert (0.5, 0) in pairs
    assert len(pairs) <= 3


def test_a_stiff_piece_keeps_the_geometry_that_its_rotations_need():
    def bent(start):
        return hexahedra(
            (12,) * 3, lambda u, v, w: (u + start, v + 0.1 * np.sin(3 * (u + start)), w)
        )

    stiff = af.Material(young=1e8, poisson=0.3, patches=[1])
    for materials, contains in ([UNIT], False), ([UNIT, stiff], True):
        plan, bases, _ = chosen(hanging([bent(0), bent(1)], materials, degree=2))
        assert bases[1][0].contains(plan.topology.patches[1].bases[0]) == contains


def test_many_small_patches_get_a_linear_space():
    _, bases, size = chosen(gallery("cube", patches=8, degree=2, subdivisions=1))
    assert set(bases) == {(Basis(1),) * 3}
    assert size.dofs == 3 * 9**3


@pytest.mark.parametrize(
    ("shape", "bends", "expected"),
    [
        ((10, 10, 10), False, False),
        ((40, 40, 40), False, True),
        ((40, 40, 40), True, False),
        ((150, 150, 3), False, False),
    ],
)
def test_only_a_large_and_thick_coarse_problem_takes_algebraic_multigrid(shape, bends, expected):
    sums = CoarseSize.tally(np.array([shape]), np.full((1, 3), 2), np.ones((1, 6), bool))
    assert CoarseSize(3, 3, bends, *sums).is_too_large == expected


def test_on_many_ranks_the_first_level_follows_the_mesh_and_the_last_the_shape():
    shares, lasts = [], []
    for across, ranks in (48, 216), (96, 1728), (192, 13824):
        bar = box([24, 1, 1], [1, 1, 1])
        plan = make_plan(hanging(bar, degree=3, subdivisions=[24 * across, across, across]))
        levels = coarse_levels(plan, ranks=ranks)
        assert [level.solver for level in levels] == ["splines"] * (len(levels) - 1) + ["direct"]
        shares.append(levels[0].size.dofs / plan.dofs)
        lasts.append(levels[-1].size.dofs)
    assert max(shares) < 1.5 * min(shares)
    assert max(lasts) <= 3 * 9 * (24 / 3 + 2)


def test_the_last_level_of_a_split_bar_has_no_cells_for_the_bending_of_its_pieces():
    bar = cantilever(96, 0.5, split=2)
    first, last = (level.bases[0][0] for level in coarse_levels(make_plan(bar), "multigrid"))
    assert np.allclose(48 * np.diff(first.edges), 1.5)
    assert np.allclose(48 * np.diff(last.edges), 3)


def test_a_sheet_far_thinner_than_its_elements_has_no_further_level():
    sheet = hanging(box([100, 100, 1], [1, 1, 1]), degree=3, subdivisions=[8, 8, 1], continuity=0)
    assert [level.solver for level in coarse_levels(make_plan(sheet), "multigrid")] == ["direct"]


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_each_level_lies_within_the_one_before(degree):
    levels = coarse_levels(make_plan(blade((12, 24, 48), degree=degree)), "multigrid")
    assert len(levels) > 1
    for finer, coarser in pairwise(levels):
        assert all(map(Basis.contains, finer.bases[0], coarser.bases[0]))


@pytest.mark.parametrize("elements", [12, 600])
def test_a_projection_is_local_and_keeps_what_both_bases_contain(elements):
    coarse, fine = Basis(2).subdivided(elements // 3, 1), Basis(3).subdivided(elements, 2)
    matrix, points = dense(projection(coarse, fine)), np.linspace(0, 1, 50)
    parabola = coarse.interpolator @ coarse.greville**2
    assert np.allclose(fine.collocation(points)[0] @ (matrix @ parabola), points**2, atol=1e-12)
    assert np.array_equal(matrix[[0, -1]], np.eye(coarse.size)[[0, -1]])
    assert (matrix != 0).sum(axis=1).max() <= 6
