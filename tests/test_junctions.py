"""A T-junction is cut and glued, and then has the answer of the same part cut by hand."""

from itertools import pairwise, product

import numpy as np
import pytest
from cases import ALL_METHODS, LINEAR, UNIT, close, hanging, manufactured, on_any_ranks, report
from shapes import bent_box, block, extruded, shuffled
from topologies import joins, topology_of

import afieti_mpi as af
from afieti_mpi.cli.description import describe_geometry
from afieti_mpi.geometry.model import Records
from afieti_mpi.mesh.planning.plan import make_plan

HUB_AND_WEB = [block([0, 0], [1, 1]), block([1, 0.3], [2, 0.55])]
BY_HAND = [*(block([0, a], [1, b]) for a, b in pairwise([0, 0.3, 0.55, 1])), HUB_AND_WEB[1]]


def solid(patches, dimension):
    return patches if dimension == 2 else [extruded(patch) for patch in patches]


def part(whole, spans):
    bases = [basis.restricted(*span) for basis, span in zip(whole.bases, spans, strict=True)]
    cut = whole.refined(bases, spans)
    return af.Patch([b.knots for b in bases], np.moveaxis(cut.coefficients, 0, -1), cut.weights)


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_web_on_a_hub_has_the_answer_of_the_part_cut_by_hand(launch, method, dimension):
    ours, theirs = (
        report(hanging(solid(patches, dimension), subdivisions=2), method=method, rtol=1e-10)
        for patches in (HUB_AND_WEB, BY_HAND)
    )
    assert ours["strain_energy"] == pytest.approx(theirs["strain_energy"], rel=1e-9)
    assert ours["iterations"] <= theirs["iterations"] + 2


@pytest.mark.parametrize("seed", range(6))
def test_random_layers_of_a_curved_body_have_the_answer_of_the_whole_grid(seed):
    rng, d = np.random.default_rng(seed), 2 + seed % 2
    whole = bent_box([1] * d, degree=2 + (seed == 2)).patches[0]._nurbs
    cuts = rng.permuted(np.tile(np.linspace(0.2, 0.8, 4), (d - 1, 1)), axis=1)[:, :2]
    cuts += rng.uniform(-0.03, 0.03, cuts.shape)

    def layers(*inner):
        return [
            part(whole, [layer, *spans])
            for layer, knots in zip([(0, 0.5), (0.5, 1)], inner, strict=True)
            for spans in product(*(pairwise([0, *sorted(k), 1]) for k in knots))
        ]

    points = whole.at_points(rng.random((10, d))).values.T
    ours, theirs = (
        af.solve(
            hanging(
                shuffled(patches, rng), clamp={"boundary": "all"}, degree=whole.bases[0].degree
            ),
            method="direct",
        ).displacement(points)
        for patches in (layers(cuts[:, :1], cuts[:, 1:]), layers(cuts, cuts))
    )
    assert close(ours, theirs, 1e-7)


def test_a_named_side_means_its_uncovered_part():
    geometry = af.Geometry(HUB_AND_WEB, boundaries={"shoulder": ["0:u1", "1:u0"]})
    clamp = af.Support(faces=["0:u0"], displacement=[0, 0])
    problem = af.Problem(
        geometry, af.Mesh(subdivisions=1), [UNIT], [clamp], [af.Pressure(2, boundary="shoulder")]
    )
    assert report(problem)["reactions"][0]["force"] == pytest.approx([1.5, 0], abs=1e-6)
    described = describe_geometry(geometry, topology_of(HUB_AND_WEB))
    assert described["boundaries"][0]["area"] == pytest.approx(0.75)
    assert (described["connected_parts"], described["boundary_faces"]) == (1, 7)
    assert described["notes"] == [
        "patch 0 was cut into 3 pieces, so that faces match",
        "faces 0:u1 and 1:u0 of patches 0 and 1 are glued where they overlap",
    ]


@pytest.mark.parametrize("split", [1, 2])
def test_patches_keep_their_numbers_and_one_net_of_coefficients(split):
    # Factors that do not nest give the hub's middle block knots which its other blocks lack.
    refine = [{"patches": [0], "factor": 2}, {"patches": [1], "factor": 3}]
    patches = [block([0, 0, 0], [1, 1, 1]), block([1, 0.3, 0.2], [2, 0.55, 1])]
    problem = manufactured(patches, LINEAR, degree=1, refine=refine, split=split)
    solution = af.solve(problem, method="direct")
    assert sorted(solution.coefficients) == [0, 1]
    x, y, z = np.linalg.solve(
        [[1, 2, 0], [3, -1, 1], [1, 1, -2]], (solution.coefficients[0] - [1, 0, 0])[..., None]
    )[..., 0].transpose(3, 0, 1, 2)
    for axis, coordinate in enumerate((x, y, z)):
        lines = np.moveaxis(coordinate, axis, -1).reshape(-1, coordinate.shape[axis])
        assert np.ptp(lines, axis=0).max() < 1e-9 < np.diff(lines[0]).min()
    assert np.abs(y[0, :, 0, None] - [0, 0.3, 0.55, 1]).min(axis=0).max() < 1e-9
    assert close(*(solution.stress([[1, 0.4, 0.5]], patch=patch) for patch in (0, 1)), 1e-9)


def test_coordinates_with_six_digits_leave_no_sliver_of_an_element():
    whole = bent_box([1, 1], degree=2).patches[0]._nurbs
    whole = whole.refined([basis.subdivided(7, 1) for basis in whole.bases])
    patches = [part(whole, spans) for spans in ([(0, 0.5), (0, 1)], [(0.5, 1), (1 / 3, 4 / 7)])]
    rounded = [af.Patch([k.round(6) for k in p.knots], p.control_points.round(6)) for p in patches]
    exact, plan = (make_plan(hanging(p, clamp={"boundary": "all"})) for p in (patches, rounded))
    assert np.array_equal(plan.shapes, exact.shapes)
    assert not plan.body.warnings


def test_a_slit_stays_open_when_cuts_pass_it():
    records = Records(apart=frozenset({(0, 0), (2, 1)}))
    topology = topology_of([*HUB_AND_WEB, block([-1, 0], [0, 1])], _records=records)
    assert joins(topology) == (7, 5, 0, 2)


def wall(offsets):
    """Rows of two bricks, which meet at these places."""
    return [
        block([a, row], [b, row + 1])
        for row, middle in enumerate(offsets)
        for a, b in pairwise([0, middle, 2])
    ]


def test_joints_that_nearly_line_up_are_tied_rather_than_cut_into_slivers():
    assert joins(topology_of(wall([1, 1.2]))) == (6, 7, 0, 1)
    assert joins(topology_of(wall([1, 1.004]))) == (4, 2, 3, 1)


def test_a_long_cascade_of_cuts_gives_way_to_ties():
    assert joins(topology_of(wall(np.linspace(0.2, 1.8, 36)))) == (72, 36, 105, 1)


@pytest.mark.parametrize("suffix", [".xml", ".txt"])
def test_a_file_keeps_the_patches_as_they_were_given(tmp_path, suffix):
    af.Geometry(HUB_AND_WEB, boundaries={"shoulder": ["0:u1"]}).write(tmp_path / f"t{suffix}")
    geometry = af.Geometry.read(tmp_path / f"t{suffix}")
    assert len(geometry.patches) == 2
    assert joins(topology_of(geometry.patches, _records=geometry._records)) == (4, 3, 0, 1)
