"""The packaged problems give their known answers, and do so because their meshes are converged."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.measures import volume
from afieti_mpi.problem import gallery

MANUAL = (Path(__file__).parents[1] / "docs" / "examples.md").read_text("utf-8")
ELLIPTIC_QUARTER = np.pi / 4 * (3.25 * 2.75 - 2 * 1)
# ∫r² dy along LE11: its outer sphere less its inner one, and its cone.
BELLY = 1.96 * 0.7 - 0.7**3 / 3 - 0.5**0.5 * (1 - 0.5 / 3)
TAPER = 0.69 * (1.47 + 1.47**0.5 + 1) / 3
VOLUMES = {
    "bar": 3,
    "cube": 1,
    "disc": np.pi * (0.25**2 - 0.05**2),
    "fv32": 30,
    "fv42": (6**3 - 1.8**3) / 3 * np.radians(4) * 2 * np.sin(np.radians(2)),
    "hot-pipe": 0.1 * np.pi / 4 * (0.2**2 - 0.1**2),
    "kirsch": 16 - np.pi / 4,
    "lame": np.pi / 4 * (0.2**2 - 0.1**2),
    "le1": ELLIPTIC_QUARTER,
    "le10": 0.6 * ELLIPTIC_QUARTER,
    "le11": (BELLY + TAPER + 0.4 - 1 / 2 * (1.79 - 0.5**0.5)) * np.pi / 4,
    "lined-pipe": 0.75 * np.pi * (60**2 - 30**2) * 60,
    "lug": 10 * (50 * 100 + np.pi * (25**2 / 2 - 10**2)),
    "pagano": 100,
    "roof": 25 * np.radians(40) * 25 * 0.25,
    "sphere": 4 * np.pi / 3,
    "t4": 0.6,
    "thick-plate": 100,
}


def probes(name, finer=False):
    """Return the displacements and the stresses at a problem's probes."""
    problem = af.read_problem(name)
    if finer:
        mesh = dataclasses.replace(problem.mesh, degree=problem.mesh.degree + 1)
        problem = dataclasses.replace(problem, mesh=mesh)
    report = af.solve(problem).report()
    assert report["warnings"] == []
    return [np.array([p[key] for p in report["probes"]]) for key in ("displacement", "stress")]


def layered_tube(radii, materials, pressure):
    """Return Lamé's solution for a layered tube in plane strain, with u = A·r + B/r in each layer.

    The result maps a layer and a radius to u, the radial stress and the hoop stress.
    """

    def rows(layer, r):
        young, poisson = materials[layer]
        shear = young / (1 + poisson)  # twice μ
        bulk = shear / (1 - 2 * poisson)  # twice λ + μ
        matrix = np.zeros((3, len(materials), 2))
        matrix[:, layer] = [[r, 1 / r], [bulk, -shear / r**2], [bulk, shear / r**2]]
        return matrix.reshape(3, -1)

    bonds = [(rows(k, r) - rows(k + 1, r))[:2] for k, r in enumerate(radii[1:-1])]
    system = np.vstack([rows(0, radii[0])[1], rows(-1, radii[-1])[1], *bonds])
    constants = np.linalg.solve(system, -pressure * np.eye(len(system))[0])
    return lambda layer, r: rows(layer, r) @ constants


@pytest.mark.parametrize("name", gallery.names())
def test_a_copy_stands_alone_with_an_exact_shape(name, tmp_path):
    copies = [shutil.copy(path, tmp_path) for path in gallery.files(name)]
    problem = af.read_problem(copies[0])
    topology = find_topology(problem.geometry)
    assert sum(map(volume, topology.patches)) == pytest.approx(VOLUMES[name], rel=1e-9)
    assert not [*topology.warnings, *problem.resolved.warnings, *topology.parts.nonzero()[0]]
    assert Path(copies[0]).read_text("utf-8").startswith(f"# {gallery.names()[name]}\n")
    assert f"| `{name}` |" in MANUAL


def test_an_unknown_name_is_refused():
    with pytest.raises(af.InputError, match="bar, cube"):
        gallery.files("../cube")


@pytest.mark.parametrize(
    ("name", "radii", "materials", "pressure", "points"),
    [
        ("lame", [0.1, 0.2], [(210e9, 0.3)], 100e6, [(0, 0.1), (0, 0.2)]),
        (
            "lined-pipe",
            [30, 40, 60],
            [(210e3, 0.3), (70e3, 0.33)],
            100,
            [(0, 30), (0, 40), (1, 40)],
        ),
    ],
)
def test_tubes_match_lame_s_solution(name, radii, materials, pressure, points):
    solution = layered_tube(radii, materials, pressure)
    outward, radial, hoop = np.transpose([solution(*point) for point in points])
    displacement, stress = probes(name)
    np.testing.assert_allclose(displacement[:, 0], outward, rtol=1e-5)
    np.testing.assert_allclose(stress[:, 1, 1], hoop, rtol=1e-3)
    np.testing.assert_allclose(stress[:, 0, 0], radial, atol=1e-3 * pressure)


def test_kirsch_s_hole_triples_the_stress():
    displacement, stress = probes("kirsch")
    np.testing.assert_allclose(stress, [np.diag([3, 0, 0]), np.diag([0, -1, 0])], atol=1e-3)
    np.testing.assert_allclose(1000 * displacement, [[0, -1], [3, 0]], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "known", "within"), [("le1", 92.7e6, 0.01), ("le10", -5.38e6, 0.02)]
)
def test_nafems_benchmarks_are_met_and_converged(name, known, within):
    stress, finer = (probes(name, finer)[1][0] for finer in (False, True))
    assert stress[1, 1] == pytest.approx(known, rel=within)
    assert finer[1, 1] == pytest.approx(stress[1, 1], rel=within / 10)
    # The point lies on the free inner wall, whose normal there is x.
    np.testing.assert_allclose(stress[0], 0, atol=within / 4 * abs(known))
