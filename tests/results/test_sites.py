"""Sections, paths and moved probes on known fields, against closed forms."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from known_fields import (
    SLOPES,
    as_solution,
    block,
    frame_of,
    hooke,
    linear,
    mapped,
    ring,
    solution_of,
)
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from afieti_mpi import InputError
from afieti_mpi.problem.conditions import Cut, Line, Probe

everywhere = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["1", "n"]
)


def with_sites(solution, **places):
    return as_solution(frame_of(solution), **places)


def cut(at, normal, patches=None):
    return Cut("section 1", "cut", np.array(at, float), normal / np.linalg.norm(normal), patches)


def line(start, end, points=5, name="wall"):
    return Line("path 1", name, np.array(start, float), np.array(end, float), points)


TUBE = [ring(1, 2, 4.0, 4)]
BRICKS = [block([0, 0, 0], [1, 1, 1]), block([2, 0, 0], [1, 1, 1])]
# Its middle knot lies at 60°, but only to six digits.
WEDGE = mapped(ring(1, 2, 1.0), Rotation.from_euler("z", 15, degrees=True).as_matrix())
ROUNDED = replace(WEDGE, coefficients=WEDGE.coefficients.round(6))
STEP = [block([0, 0], [1, 1]), block([0, 1], [1, 3]), block([1, 0], [2, 1])]


@pytest.mark.parametrize(
    ("patches", "at", "normal", "only", "area", "centroid"),
    [
        (TUBE, [0, 0, 2], [0.3, 0.4, 1], None, 3 * np.pi * 1.25**0.5, [0, 0, 2]),
        (TUBE, [0, 0, 0], [0, 1, 0], None, 8, [0, 0, 2]),  # along the seam and element faces
        (TUBE, [1, 0, 0], [1, 0, 0], None, 8 * 3**0.5, [1, 0, 2]),  # touching the bore
        (
            [ring(0, 1, 1.0, 4)],
            [0, 0, 0],
            [1, 2, 0],
            None,
            2,
            [0, 0, 0.5],
        ),  # through a singular axis
        (BRICKS, [1, 0, 0], [1, 0, 0], None, 1, [1, 0.5, 0.5]),
        (BRICKS, [0, 0, 0], [1, 0, 0], None, 1, [0, 0.5, 0.5]),
        (BRICKS, [2, 0, 0], [1, 0, 0], None, 1, [2, 0.5, 0.5]),
        (BRICKS, [1, 0.5, 0.5], [1, 1, 1], None, 3**0.5, [1, 0.5, 0.5]),
        (BRICKS, [0, 0.3, 0], [0, -1, 0], frozenset([1]), 1, [1.5, 0.3, 0.5]),
        ([ROUNDED], [0, 0, 0], [-(3**0.5), 1, 0], None, 1, [0.75, 0.75 * 3**0.5, 0.5]),
        (STEP, [1, 0], [1, 0], None, 1, [1, 0.5]),
        ([ring(1, 2)], [0, 0], [-1, 1], None, 1, [1.5 / 2**0.5] * 2),
    ],
)
def test_a_uniform_stress_gives_its_traction_times_the_area(
    patches, at, normal, only, area, centroid
):
    section, d = cut(at, normal, only), len(at)
    (found,) = with_sites(solution_of(patches), sections=[section]).report()["sections"]
    force = area * hooke(SLOPES[:d, :d])[:d, :d] @ section.normal
    arm = np.subtract(centroid, at)
    moment = np.cross(arm, force) if d == 3 else [arm[0] * force[1] - arm[1] * force[0]]
    # A plane that touches the bore is a hair away from it, which opens a gap of the hair's root.
    tolerance = 3e-4 if area == 8 * 3**0.5 else 2e-5
    assert found["area"] == pytest.approx(area, rel=tolerance)
    assert found["force"] == pytest.approx(force, abs=tolerance * area)
    assert found["moment"] == pytest.approx(moment, abs=3 * tolerance * area)


@everywhere
def test_what_misses_the_part_is_refused(comm):
    solution = solution_of(BRICKS, comm=comm)
    for section in (
        cut([3, 0, 0], [1, 0, 0]),
        cut([0, 0, 0], [1, 1, 0]),
        cut([0, 0, 0], [1, 1, 1]),
    ):
        with pytest.raises(InputError, match="section 1: the plane does not cut the part"):
            with_sites(solution, sections=[section])
    with pytest.raises(InputError, match="does not cut its patches"):
        with_sites(solution, sections=[cut([0.5, 0, 0], [1, 0, 0], frozenset([1]))])
    with pytest.raises(InputError, match="path 1: it does not run through the part"):
        with_sites(solution, paths=[line([3, 0, 0], [3, 1, 0])])


@everywhere
def test_linearisation_is_exact_across_a_jump_of_material(comm):
    layers = [block([0, 0], [0.37, 1]), block([0.37, 0], [1, 1])]
    solution = solution_of(layers, lame=[(1, 1), (3, 3)], comm=comm)
    (path,) = with_sites(solution, paths=[line([0, 0.5], [1, 0.5], 2)]).report()["paths"]
    soft = hooke(SLOPES[:2, :2], (1, 1))
    assert np.allclose(path["stress"], [soft, 3 * soft])
    assert np.allclose(path["membrane"], soft * (0.37 + 3 * 0.63), 1e-5)
    assert np.allclose(path["bending"], -6 * soft * 0.37 * 0.63, 1e-5)


def test_a_path_crosses_a_hole(tmp_path):
    paths = [line([-2, 0.0], [2, 0.0], 5, name) for name in ("=1+1", 'Wand, "süd"')]
    solution = with_sites(solution_of([ring(1, 2, None, 4)]), paths=paths)
    path = json.loads(json.dumps(solution.report(), allow_nan=False))["paths"][0]
    assert path["distance"] == [0, 1, 2, 3, 4]
    assert [[v is None for v in path[key]] for key in ("displacement", "stress", "von_mises")] == [
        [False, False, True, False, False]
    ] * 3
    assert path["thickness"] == pytest.approx(2, rel=1e-4)
    assert np.allclose(path["membrane"], hooke(SLOPES[:2, :2]))
    assert np.allclose(path["bending"], 0, atol=1e-9)

    solution.write_csv(tmp_path / "paths.csv")
    with open(tmp_path / "paths.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["path"] for row in rows] == ["'=1+1"] * 5 + ['Wand, "süd"'] * 5
    assert (rows[2]["x"], rows[2]["stress_xy"]) == ("0.0", "")
    assert float(rows[0]["stress_xy"]) == path["stress"][0][0][1]
    assert float(rows[4]["displacement_y"]) == pytest.approx(1.4)
    with pytest.raises(InputError, match=r"no \[\[path\]\]"):
        solution_of(BRICKS).write_csv(tmp_path / "none.csv")


@pytest.mark.parametrize(
    ("scale", "typed"), [(1, [0.707, 0.707]), (50, [35.3, 35.4]), (0.05, [0.035, 0.035])]
)
def test_a_point_typed_to_three_digits_is_moved_onto_the_surface(scale, typed):
    solution = solution_of([mapped(ring(1, 2), scale * np.eye(2))])
    report = with_sites(solution, probes=[Probe("probe 1", np.array(typed), None)]).report()
    on = scale * np.array(typed) / np.hypot(*typed)
    (probe,) = report["probes"]
    assert probe["at"] == pytest.approx(on, rel=1e-4)
    assert np.hypot(*probe["at"]) == pytest.approx(scale, rel=1e-12)
    assert probe["moved_from"] == typed
    assert probe["displacement"] == pytest.approx(linear(np.array([probe["at"]]))[0])
    assert "probe 1: " in report["notes"][0]


@pytest.mark.parametrize(
    "typed", [[0.7, 0.7], [0.706, 0.706], [2.01, 0], [1.5, -0.002], [0.7069] * 2]
)
def test_a_point_that_its_digits_put_outside_is_refused(typed):
    with pytest.raises(InputError, match="outside the part"):
        with_sites(solution_of([ring(1, 2)]), probes=[Probe("probe 1", np.array(typed), None)])
