"""Ties, facets and weights on blocks that ranks share."""

from dataclasses import replace

import numpy as np
import pytest
from cases import UNIT, close, hanging, part_of
from meshes import msh2, voxels
from mpi4py import MPI
from shapes import bent_box, block, refined

import afieti_mpi as af

pytestmark = pytest.mark.mpi


def on_one_rank_and_on_all(problem, method):
    alone = af.solve(problem, MPI.COMM_SELF, method=method, rtol=1e-10)
    with af.Solver(problem, method=method, rtol=1e-10) as solver:
        assert part_of(solver).system.mesh.summary.cutouts
        together = solver.solve()
    first, second = alone.report(), together.report()
    assert second["glued_dofs"] == first["glued_dofs"]
    assert second["strain_energy"] == pytest.approx(first["strain_energy"], rel=1e-9)
    assert second["iterations"] <= 1.5 * first["iterations"] + 2
    for patch, coefficients in together.coefficients.items():
        assert close(coefficients, alone.coefficients[patch], 1e-7)
    return alone, together


@pytest.mark.parametrize(("d", "method"), [(2, "balancing"), (2, "direct"), (3, "balancing")])
def test_a_tie_is_the_same_when_its_faces_are_cut(d, method):
    net = np.stack(np.meshgrid([0.2, 0.4], *[[0, 0.65, 1]] * (d - 1), indexing="ij"), -1)
    uneven = af.Patch([[0, 0, 1, 1], *[[0, 0, 0, 1, 1, 1]] * (d - 1)], net)
    plates = [block([0] * d, [0.2] + [1] * (d - 1)), uneven]
    counts = [2, 230] if d == 2 else [1, 5, 4]  # in 2D, the tie has several panels
    on_one_rank_and_on_all(hanging(plates, degree=2, subdivisions=counts), method)


@pytest.mark.parametrize("d", [2, 3])
def test_facets_roll_and_show_the_smooth_stress_as_on_one_rank(d, tmp_path):
    def warp(x):
        radius, angle = 1 + x[:, 0] / 6, np.pi / 16 * x[:, 1]
        return np.c_[radius * np.cos(angle), radius * np.sin(angle), x[:, 2:] / 4].round(12)

    path = tmp_path / f"{MPI.COMM_WORLD.rank}.msh"
    kind, cells = ("quad", (3, 8)) if d == 2 else ("hexahedron", (2, 8, 2))
    path.write_text(msh2(voxels(kind, np.ones(cells), warp)))
    ring = hanging(af.Geometry.read(path), [UNIT], degree=2, subdivisions=4 - d)
    rolling = af.Support(where="x^2 + y^2 < 1.001", normal=0)
    pushed = replace(ring, supports=[rolling, *ring.supports], loads=[af.BodyForce([1, 2, 0][:d])])
    alone, together = on_one_rank_and_on_all(pushed, "balancing")
    points = warp(np.array([[cells[0], k, 1][:d] for k in range(1, 8)], float))
    assert close(together.stress(points), alone.stress(points), 1e-6)


@pytest.mark.parametrize("elements", [3, 4])
def test_a_weight_is_the_same_whichever_pieces_integrate_it_by_interpolation(elements):
    patch = refined(bent_box([1, 1], amplitude=1e-3).patches[0], 2, [[0.5], []])
    problem = hanging([patch], clamp={"faces": ["0:u0"]}, degree=3, subdivisions=[elements, 1])
    on_one_rank_and_on_all(problem, "direct")


def test_slivers_of_a_graded_mesh_cost_few_iterations():
    knots = np.sort(np.r_[0.4 ** np.arange(1, 9), np.arange(1, 16)]) / 16
    on_one_rank_and_on_all(hanging([refined(block([0, 0], [1, 1]), 3, [knots] * 2)]), "balancing")


def test_the_energy_of_a_narrow_temperature_is_integrated_alike():
    warm = replace(UNIT, expansion=1.0)
    plate = hanging([block([0, 0], [1, 1])], [warm], degree=2, subdivisions=[6, 2])
    band = af.Temperature("exp(-2000 * (x - 0.43)^2)")
    on_one_rank_and_on_all(replace(plate, loads=[band]), "direct")
