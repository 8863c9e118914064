"""On a mesh, the nodes decide what a `where` or a node set picks, however they are numbered."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from cases import ALL_METHODS, UNIT, close, on_any_ranks, report, warnings_of
from mpi4py import MPI

import afieti_mpi as af
from afieti_mpi.cli.run import read_on_every_rank

BORE = "x^2 + y^2 == 1"


def write(path, mesh, **conditions):
    sets = {name: 1 + np.flatnonzero(holds(*mesh.points.T)) for name, holds in conditions.items()}
    text = "".join(f"*NSET, NSET={name}\n{meshes.rows(nodes)}" for name, nodes in sets.items())
    path.write_text(meshes.inp(mesh) + text)
    return af.Geometry.read(path)


def quarter_tube(kind, seed=None, layers=1):
    """Between the radii 1 and 2, 1 high, with 4 elements round. Its bore is "left side"."""
    counts = np.array([2, 4, layers][: 2 if kind.startswith("quad") else 3])

    def bent(x):
        radius, angle, *height = (x / counts).T
        arc = (1 + radius) * np.exp(0.5j * np.pi * angle)
        return np.stack([arc.real, arc.imag, *height], axis=1).round(6)

    return meshes.voxels(kind, np.ones(counts, int), bent, seed)


def chord(radius):
    return 2 * radius * np.sin(np.pi / 16)


def stated(geometry, supports=(), loads=(), **others):
    mesh, material = af.Mesh(degree=others.pop("degree", 2)), replace(UNIT, conductivity=1)
    return af.Problem(geometry, mesh, [material], supports, loads, **others)


def on_bore(points):
    return np.abs(np.hypot(points[:, 0], points[:, 1]) - 1) < 1e-5


@pytest.mark.parametrize(
    ("kind", "where"),
    [
        ("quad", on_bore),
        ("quad8", on_bore),
        ("quad", "abs(hypot(x, y) - 1) < 1e-5"),
        ("hexahedron", BORE),
        ("hexahedron20", BORE),
    ],
)
def test_a_where_picks_the_faces_whose_nodes_lie_there(tmp_path, kind, where):
    geometry = write(tmp_path / "a.inp", quarter_tube(kind, seed=1))
    d = geometry.dimension
    point, cut = [[1.1, 1.2, 0.3][:d]], af.Support(where="y == 0", displacement=[0] * d)
    pull = af.Traction([1, 2, 3][:d], where="x == 0")

    def answers(**place):
        cases = [
            stated(geometry, [af.Support(displacement=[0] * d, **place)], [pull]),
            stated(geometry, [af.Support(spring=2, **place)], [pull]),
            stated(geometry, [cut], [af.Pressure(1, **place)]),
        ]
        heat = [af.Heat(temperature=1, **place), af.Heat(flux=1, where="x == 0")]
        warm = af.solve(stated(geometry, heat=heat, analysis=af.Analysis("heat")), method="direct")
        solutions = [af.solve(case, method="direct") for case in cases]
        assert not warnings_of(solutions[0].report())
        return [*(s.displacement(point) for s in solutions), warm.temperature(point)]

    for found, wanted in zip(answers(where=where), answers(boundary="left side"), strict=True):
        assert close(found, wanted, 1e-4)


AREAS = {
    f"{BORE} and z < 0.37": 0.37 * 4 * chord(1),
    f"{BORE} and 0 < z < 1 and x > y": 2 * chord(1),
    on_bore: 4 * chord(1),
    "x^2 + y^2 > 3.99 and x > 0 and y > 0": 4 * chord(2),
    "z == 1 and x^2 + y^2 <= 2.25": 2 * (2.25 - 1) * np.sin(np.pi / 8),
    "z == 0 or z == 1": 2 * 2 * (4 - 1) * np.sin(np.pi / 8),
    "(z - 0.5)^2 == 0.25": 2 * 2 * (4 - 1) * np.sin(np.pi / 8),
    (lambda x: x[:, 2] % 1 == 0): 2 * 2 * (4 - 1) * np.sin(np.pi / 8),
    "z == 1 and hypot(x - 1.1, y - 1) < 0.3": np.pi * 0.09,
    "z == 1 and x^2 + y^2 < 1.49^2 and x^2 + y^2 > 1.2^2": np.pi / 4 * (1.49**2 - 1.2**2),
}


def test_the_other_comparisons_of_a_where_still_cut_exactly(tmp_path):
    geometry = write(tmp_path / "a.inp", quarter_tube("hexahedron"))
    clamp = af.Support(where="y == 0", displacement=[0, 0, 0])
    with af.Solver(stated(geometry, [clamp]), method="direct") as solver:
        for where, area in AREAS.items():
            found = solver.solve(loads=[af.Traction([0, 0, -1], where=where)]).report()
            assert found["reactions"][0]["force"][2] == pytest.approx(area, rel=1e-4), where


def test_a_where_picks_the_edges_whose_nodes_lie_there(tmp_path):
    rim = lambda x, y, z: (np.hypot(x, y) < 1.01) & (z == 1)  # noqa: E731
    geometry = write(tmp_path / "a.inp", quarter_tube("hexahedron", seed=2), rim=rim)
    clamp = af.Support(where="y == 0", displacement=[0, 0, 0])
    energies = [
        report(stated(geometry, [clamp], [af.Force([0, 0, 1], **place)]))["strain_energy"]
        for place in ({"boundary": "rim"}, {"where": f"{BORE} and z == 1"})
    ]
    assert energies[1] == pytest.approx(energies[0], rel=1e-5)


def test_a_swept_mesh_has_facets_too(tmp_path):
    section = write(tmp_path / "a.inp", quarter_tube("quad"))
    for solid, where in ((section.extruded(2), BORE), (section.revolved(70), f"z^2 + {BORE}")):
        wanted, found = (
            report(stated(solid, [af.Support(spring=1, **place)]))["reactions"][0]["area"]
            for place in ({"boundary": "left side"}, {"where": where})
        )
        assert found == pytest.approx(wanted, rel=1e-5)


@on_any_ranks
def test_ranks_that_do_not_read_the_mesh_pick_the_same(tmp_path, launch):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    if folder == tmp_path:
        sets = {"pin": lambda x, y, z: (y == 0) | ((x == 0) & (y == 2) & (z == 1))}
        write(folder / "a.inp", quarter_tube("hexahedron"), **sets)
        (folder / "a.toml").write_text(
            '[geometry]\nfile = "a.inp"\n[mesh]\nsubdivisions = 3\nsplit = 3\n'
            "[[material]]\nyoung = 1\npoisson = 0.3\n"
            '[[support]]\nboundary = "pin"\ndisplacement = [0, 0, 0]\n'
            f'[[load]]\nwhere = "{BORE}"\npressure = 1\n'
        )
    solution = af.solve(read_on_every_rank(MPI.COMM_WORLD, str(folder / "a.toml"), {}))
    assert close(solution.report()["reactions"][0]["force"], [-1, -1, 0], 1e-5)
    pinned, free = np.abs(solution.displacement([[0, 2, 1], [0, 1, 0]])).max(axis=1)
    assert pinned < 1e-6 * free


def random_set(mesh, seed):
    """The face x = 0, a filled corner, and a sixth of the other nodes, chosen by their places."""
    lattice = np.rint(2 * mesh.points).astype(int)
    drawn = np.random.default_rng(seed).random(lattice.max(axis=0) + 1)[tuple(lattice.T)] < 1 / 6
    is_centre = (lattice % 2).sum(axis=1) == (2 if mesh.kind.startswith("quad") else 3)
    return ((lattice[:, 0] == 0) | (lattice <= 4).all(axis=1) | drawn) & ~is_centre


@on_any_ranks
@pytest.mark.parametrize(
    ("kind", "method"),
    [*zip(["quad", "hexahedron", "hexahedron20"], ALL_METHODS, strict=True), ("quad9", "afieti")],
)
def test_every_node_of_a_set_is_held(tmp_path, launch, kind, method):
    d = 2 if kind.startswith("quad") else 3
    mesh = meshes.voxels(kind, np.ones((4, 3, 2)[:d], int), seed=5)
    chosen = random_set(mesh, 7)
    geometry = write(tmp_path / "a.inp", mesh, held=lambda *_: chosen)
    shift = af.Support(boundary="held", displacement=[0.5] * d)
    solution = af.solve(stated(geometry, [shift], [af.BodyForce([1] * d)]), method=method)
    moved = np.abs(solution.displacement(mesh.points[:, :d]) - 0.5).max(axis=1)
    assert moved[chosen].max() < 1e-6
    assert moved[~chosen].min() > 1e-4
    assert not warnings_of(solution.report())


def test_a_set_that_fills_a_region_holds_its_temperature(tmp_path):
    mesh = meshes.voxels("hexahedron", np.ones((4, 2, 2), int), seed=1)
    sets = {"half": lambda x, y, z: x <= 2, "tip": lambda x, y, z: x == 4}
    heat = [af.Heat(boundary="half", temperature=100), af.Heat(boundary="tip", temperature=0)]
    geometry = write(tmp_path / "a.inp", mesh, **sets)
    solution = af.solve(stated(geometry, heat=heat, analysis=af.Analysis("heat")))
    assert close(
        solution.temperature([[2, 1, 1], [1.3, 0.6, 1.2], [3, 1, 1]]), [100, 100, 50], 1e-6
    )
    assert solution.report()["heat"]["flows"][0]["power"] == pytest.approx(200, rel=1e-6)
    heat[0] = af.Heat(boundary="half", flux=1)
    assert len(stated(geometry, heat=heat, analysis=af.Analysis("heat")).geometry.patches) == 2


def test_the_nodes_of_a_set_beyond_its_faces_share_a_force_by_their_number(tmp_path):
    mesh = meshes.voxels("hexahedron", np.ones((4, 2, 2), int), seed=1)
    pulled = lambda x, y, z: (x == 4) | ((x == 2) & (y == 1) & (z == 1))  # noqa: E731
    geometry = write(tmp_path / "a.inp", mesh, pulled=pulled)
    clamp = af.Support(boundary="left side", displacement=[0, 0, 0])
    for about, arm in ((None, (9 * 4 + 2) / 10), ([3, 1, 1], 3)):
        load = af.Force([0, 0, -1], boundary="pulled", about=about)
        (reaction,) = report(stated(geometry, [clamp], [load]))["reactions"]
        assert close([*reaction["force"], *reaction["moment"]], [0, 0, 1, 1, -arm, 0], 1e-6)
    with pytest.raises(af.InputError, match="inside the body, where a roller has no normal"):
        stated(geometry, [clamp, af.Support(boundary="pulled", normal=0)])


@pytest.mark.parametrize("kind", ["quad", "quad9", "hexahedron"])
def test_renumbering_the_nodes_and_elements_changes_nothing(tmp_path, kind):
    def pins(x, y, z):
        return (y == 0) | (np.hypot(x - 1.5 / 2**0.5, y - 1.5 / 2**0.5) < 0.01) & (z < 0.7)

    found = []
    for seed in (None, 1, 2):
        geometry = write(tmp_path / "a.inp", quarter_tube(kind, seed, layers=2), pins=pins)
        d = geometry.dimension
        supports = [
            af.Support(boundary="pins", y=0),
            af.Support(where="x^2 + y^2 == 4 and y < 1.2", displacement=[0] * d),
        ]
        loads = [af.Pressure(1, boundary="left side"), af.Pressure(2, where=f"{BORE} and x < y")]
        solution = af.solve(stated(geometry, supports, loads), method="direct")
        forces = [reaction["force"] for reaction in solution.report()["reactions"]]
        found.append([*forces, *solution.displacement([[0.2, 1.7, 0.3][:d]])])
    assert close(found[1:], [found[0]] * 2, 1e-6)


def test_a_roller_on_an_edge_takes_the_normals_of_both_faces_in_any_numbering(tmp_path):
    for seed in range(3):
        mesh = meshes.voxels("hexahedron", np.ones((2, 2, 2), int), seed=seed)
        geometry = write(tmp_path / "a.inp", mesh, edge=lambda x, y, z: (x == 2) & (z == 2))
        supports = [af.Support(boundary="left side", x=0, y=0, z=0)]
        supports.append(af.Support(boundary="edge", normal=0))
        solution = af.solve(stated(geometry, supports, [af.BodyForce([1, 1, 1])]), method="direct")
        x, y, z = solution.displacement([[2, 1, 2]])[0]
        assert max(abs(x), abs(z)) < 1e-7 * y


def rounded_sector(path, kind, digits, centre=0.0, around=9):
    """Between the radii 1 and 2 and the angles 0 and 1.1, with a set for each side."""
    counts = np.array([3, around, 1][: 2 if kind.startswith("quad") else 3])

    def bent(x):
        radius, angle, *height = (x / counts).T
        arc = (1 + radius) * np.exp(1.1j * angle)
        return np.stack([centre + arc.real, arc.imag, *height], axis=1).round(digits)

    mesh = meshes.voxels(kind, np.ones(counts, int), bent, seed=3)
    return write(
        path,
        mesh,
        rim=lambda x, y, z: np.hypot(x - centre, y) > 1.9,
        cut=lambda x, y, z: np.arctan2(y, x - centre) > 1.1 - 0.3 / around,
    )


@pytest.mark.parametrize(
    ("kind", "digits", "centre", "where", "boundary"),
    [
        ("quad", 3, 200, "(x - 200)^2 + y^2 == 1", "left side"),
        ("quad", 2, 0, "hypot(x, y) <= 1", "left side"),
        ("quad8", 4, 0, BORE, "left side"),
        ("hexahedron", 3, 0, "x^2 + y^2 <= 1", "left side"),
        ("hexahedron20", 4, 30, "(x - 30)^2 + y^2 == 1", "left side"),
        ("quad", 4, 0, "y == x*tan(1.1)", "cut"),
        ("hexahedron", 4, 0, "atan2(y, x) == 1.1", "cut"),
    ],
)
def test_a_where_picks_all_of_a_surface_whose_nodes_are_rounded(
    tmp_path, kind, digits, centre, where, boundary
):
    geometry = rounded_sector(tmp_path / "a.inp", kind, digits, centre)
    fixed = [0] * geometry.dimension

    def answers(**place):
        clamp, pressure = af.Support(boundary="rim", displacement=fixed), af.Pressure(1, **place)
        held, load = af.Support(displacement=fixed, **place), af.Pressure(1, boundary="rim")
        found = (
            report(stated(geometry, [clamp], [pressure])),
            report(stated(geometry, [held], [load])),
        )
        return [each[key] for each in found for key in ("strain_energy", "dofs")]

    assert answers(where=where) == pytest.approx(answers(boundary=boundary), rel=1e-6)


def test_a_surface_that_is_drawn_close_to_the_nodes_is_not_taken_for_theirs(tmp_path):
    geometry = rounded_sector(tmp_path / "a.inp", "hexahedron", 12)
    clamp = af.Support(boundary="rim", displacement=[0, 0, 0])
    with af.Solver(stated(geometry, [clamp]), method="direct") as solver:
        ring = af.Traction([0, 0, -1], where="z == 1 and 1.2 < hypot(x, y) < 1.335")
        (reaction,) = solver.solve(loads=[ring]).report()["reactions"]
        assert reaction["force"][2] == pytest.approx(0.55 * (1.335**2 - 1.2**2), rel=1e-4)
        with pytest.raises(af.InputError, match="picks nothing"):
            solver.solve(loads=[af.Pressure(1, boundary="left side", where="hypot(x, y) == 1.001")])


def test_nodes_that_scatter_by_much_of_an_edge_are_refused(tmp_path):
    geometry = rounded_sector(tmp_path / "a.inp", "quad", 2, around=70)
    with pytest.raises(af.InputError, match="scatter about its surface"):
        stated(geometry, [af.Support(where=BORE, displacement=[0, 0])])


def test_a_plane_that_crosses_curved_edges_at_a_small_angle_cuts_them_exactly(tmp_path):
    geometry = rounded_sector(tmp_path / "a.inp", "hexahedron20", 12)
    slanted, upright = (
        report(stated(geometry, [af.Support(spring=1, where=f"z == 1 and {where}")]))["reactions"]
        for where in ("z + 0.1*y > 1.07", "y > 0.7")
    )
    assert slanted[0]["area"] == pytest.approx(upright[0]["area"], rel=1e-3)
