"""The report's maxima are those of the fields, between any samples too."""

from dataclasses import replace

import numpy as np
import pytest
from cases import on_any_ranks
from known_fields import as_solution, block, frame_of, hooke, ring, solution_of
from mpi4py import MPI
from shapes import box

import afieti_mpi as af
from afieti_mpi.physics.tensors import COLUMNS, ROWS, von_mises

WARM = af.Material(200.0, 0.3, expansion=1e-3, conductivity=2.0)


def equivalent(stress):
    return von_mises(np.moveaxis(stress[..., ROWS, COLUMNS], -1, 0))


def random_field(seed):
    """Return a solution with random coefficients on a curved and a straight patch, and points."""
    random, d = np.random.default_rng(seed), 2 + seed % 2
    degree = int(random.integers(2, 5))
    solved = frame_of(
        solution_of(
            [ring(1, 2, 1.0 if d == 3 else None), block([3, 0, 0][:d], [4, 2, 1][:d])],
            degree=degree,
            subdivisions=int(random.integers(1, 4)),
            continuity=int(random.integers(0, degree)),
        )
    )
    dofs = [random.normal(size=each.shape) for each in solved.dofs]
    for each in dofs:  # the outer coefficients, which a spline reaches, would hold every maximum
        for axis in range(1, d + 1):
            np.moveaxis(each, axis, 0)[[0, -1]] *= 0.2
    parameters = np.clip(random.uniform(-0.1, 1.1, (1500, d)), 0, 1)
    points = [piece.geometry.at_points(parameters).values.T for piece in solved.pieces]
    return as_solution(replace(solved, dofs=dofs)), np.concatenate(points)


@pytest.mark.parametrize("seed", range(10))
def test_no_point_has_more_than_the_maximum_and_its_place_has_as_much(seed):
    solution, points = random_field(seed)
    found = solution.report()["maximum"]
    sizes = {
        "displacement": lambda x: np.linalg.norm(solution.displacement(x), axis=1),
        "von_mises": lambda x: equivalent(solution.stress(x)),
    }
    for name, size in sizes.items():
        assert size(points).max() <= found[name]["value"] * (1 + 1e-4)
    peak = found["displacement"]
    assert sizes["displacement"](peak["at"])[0] == pytest.approx(peak["value"], rel=2e-6)


@on_any_ranks
@pytest.mark.parametrize("seed", range(4))
def test_a_field_in_the_space_has_its_exact_maxima(seed, launch):
    random, d = np.random.default_rng(seed), 2 + seed % 2
    centre = random.uniform(0.1, 0.9, d)
    patches = [block([x, 0, 0][:d], [x + 0.5, 1, 1][:d]) for x in (0, 0.5)]

    def peak_of(field, name):
        solution = solution_of(patches, field, degree=3, comm=MPI.COMM_WORLD, subdivisions=2)
        return solution.report()["maximum"][name]

    def dome(x):
        return np.outer(5 - ((x - centre) ** 2).sum(axis=1), np.eye(d)[0])

    def wave(x):
        s = x[:, 0] - centre[0]
        return np.outer(s - s**3 / 3, np.eye(d)[0])

    assert peak_of(dome, "displacement") == {
        "value": pytest.approx(5, rel=1e-7),
        "at": pytest.approx(centre, abs=3e-3),
    }
    ridge = peak_of(wave, "von_mises")
    assert ridge["value"] == pytest.approx(equivalent(hooke(np.diag(np.eye(d)[0]))[None])[0], 1e-7)
    assert ridge["at"] == pytest.approx([centre[0], 0, 0][:d], abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_hot_spot_far_smaller_than_an_element_is_found_and_no_probe_is_higher(seed):
    random = np.random.default_rng(seed)
    (x, y), width = random.uniform(0.1, 0.9, 2).tolist(), 0.02 / 3**seed
    spot = af.Temperature(f"20 + 500 * exp(-((x - {x})^2 + (y - {y})^2) / {width}^2)")
    supports, mesh = [af.Support(boundary="x0", displacement=[0, 0])], af.Mesh(2, subdivisions=2)
    probes, paths = random.uniform(0, 1, (20, 2)).tolist(), [af.Path(from_=[0, 0.3], to=[1, 0.6])]
    problem = af.Problem(box([1, 1], [2, 1]), mesh, [WARM], supports, [spot], probes, paths=paths)
    solution = af.solve(problem)
    report = solution.report()
    found = report["maximum"]
    assert found["temperature"]["value"] == pytest.approx(520, rel=1e-6)
    assert found["temperature"]["at"] == pytest.approx([x, y], abs=width / 100)
    assert found["von_mises"]["value"] >= equivalent(solution.stress([x, y]))[0]
    for name in ("von_mises", "temperature"):
        values = [*(probe[name] for probe in report["probes"]), *report["paths"][0][name]]
        assert found[name]["value"] >= max(values)
    assert (2 * solution).report()["maximum"]["temperature"]["value"] == pytest.approx(1040)


@pytest.mark.parametrize(("d", "words"), [(2, " to 1. -->"), (3, "Inside up to 1.")])
def test_the_picture_gives_the_maximum_of_the_report(tmp_path, monkeypatch, d, words):
    monkeypatch.setattr("afieti_mpi.results.pictures.picture._ROOM", (100, 100))
    monkeypatch.setattr("afieti_mpi.results.pictures.picture.QUADS", 10)
    problem = af.Problem(
        box([1] * d, [1] * d),
        af.Mesh(3, subdivisions=1),
        [WARM],
        heat=[af.Heat(boundary="all")],
        exact={"temperature": " * ".join(f"4 * {x} * (1 - {x})" for x in "xyz"[:d])},
        analysis=af.Analysis("heat"),
    )
    solution = af.solve(problem)
    assert solution.report()["maximum"]["temperature"]["value"] == pytest.approx(1)
    solution.write_picture(tmp_path / "hot.svg")
    assert words in (tmp_path / "hot.svg").read_text()
