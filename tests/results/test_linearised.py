"""The stress along a path, linearised through walls of any thinness."""

import numpy as np
import pytest
from cases import on_any_ranks
from known_fields import block, frame_of, hooke, ring, solution_of
from mpi4py import MPI

from afieti_mpi.problem.conditions import Line
from afieti_mpi.results.sites.located import Sites


def along(solution, start, end):
    solved = frame_of(solution)
    line = Line("path 1", "wall", np.array(start, float), np.array(end, float), 2)
    sites = Sites(solved.comm, solved.dimension, solved.pieces, paths=[line])
    return sites.report(solved)["paths"][0]


def equivalents(stress):
    low, middle, high = np.linalg.eigvalsh(stress)
    squares = (high - low) ** 2 + (high - middle) ** 2 + (middle - low) ** 2
    return {"von_mises": np.sqrt(squares / 2), "tresca": high - low}


@on_any_ranks
@pytest.mark.parametrize("seed", range(4))
def test_a_linear_stress_is_linearised_exactly_however_far_the_path_overshoots(seed, launch):
    random, d, thickness = np.random.default_rng(seed), 2 + seed % 2, 0.1 / 10**seed
    slopes, curvatures = random.normal(size=(d, d)), random.normal(size=(d, d)) / thickness

    def field(x):
        return x @ slopes.T + (x @ curvatures.T) * x[:, 1:2] - np.outer(x[:, 1], curvatures @ entry)

    def stress(x):
        return hooke(slopes + curvatures * x[1] + np.outer(curvatures @ (x - entry), np.eye(d)[1]))

    entry, direction = np.array([0.6, 0, 0.4][:d]), np.array([0.3, 1, -0.2][:d])
    leaving = entry + thickness * direction
    wall = [block([x, 0, 0][:d], [x + 0.5, thickness, 1][:d]) for x in (0, 0.5)]
    before, after = random.uniform(0.2, 30, 2)
    solution = solution_of(wall, field, degree=2, comm=MPI.COMM_WORLD)
    path = along(solution, entry - before * direction, leaving + after * direction)

    unit = np.append(direction, 0)[:3] / np.linalg.norm(direction)
    across = np.eye(3) - np.outer(unit, unit)
    membrane, bending = (stress(entry) + stress(leaving)) / 2, (stress(entry) - stress(leaving)) / 2
    assert path["thickness"] == pytest.approx(np.linalg.norm(leaving - entry), rel=1e-7)
    assert np.allclose(path["membrane"], membrane, atol=1e-5)
    assert np.allclose(path["bending"], bending, atol=1e-5)
    for name, sign in (("membrane", 0), ("start", 1), ("end", -1)):
        wanted = equivalents(membrane + sign * across @ bending @ across)
        assert path["linearised"][name] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("height", [None, 1.0])
def test_a_chord_finds_both_walls_of_a_thin_tube(height):
    inner, outer, offset, middle = 0.9999, 1.0, 0.37, [0.5] if height else []
    solution = solution_of([ring(inner, outer, height, quarters=4)])
    path = along(solution, [-7.3, offset, *middle], [2.1, offset, *middle])
    one = np.sqrt(outer**2 - offset**2) - np.sqrt(inner**2 - offset**2)
    assert path["thickness"] == pytest.approx(2 * one, rel=1e-4)
