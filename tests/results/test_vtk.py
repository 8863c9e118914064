"""The VTK output, as VTK's own reader sees it."""

import errno
import shutil
import tracemalloc

import numpy as np
import pytest
from known_fields import block, equivalent, linear, mapped, ring, solution_of
from mpi4py import MPI
from vtk_files import area_vectors, array_names, read

from afieti_mpi import InputError
from afieti_mpi.results.output import files, vtk

everywhere = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["1", "n"]
)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@everywhere
@pytest.mark.parametrize("height", [None, 1.0])
def test_cells_are_positive_and_values_agree_with_probes(tmp_path, comm, height):
    dimension, path = 3 if height else 2, comm.bcast(tmp_path) / "out.pvtu"
    mirror = np.diag([-1, 1, 1][:dimension])
    patches = [ring(1, 2, height), mapped(ring(3, 4, height), mirror)]
    solution = solution_of(patches, np.sin, degree=3, comm=comm)
    solution.write_vtk(path)
    found = read(path)
    assert found["size"].min() > 0
    assert found["size"].sum() == pytest.approx(10 * np.pi / 4, rel=0.01)
    owners = {(0, 1 % comm.size), (1, 0)}
    assert set(zip(found["patch"], found["rank"], strict=True)) == owners

    points = found["points"][:, :dimension]
    stress = solution.stress(points)
    assert np.allclose(found["displacement"][:, :dimension], solution.displacement(points))
    assert not found["displacement"][:, dimension:].any()
    assert np.allclose(found["stress"], stress[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]])
    assert np.allclose(found["von_mises"], equivalent(stress))
    maximum = solution.report()["maximum"]["von_mises"]["value"]
    assert found["von_mises"].max() <= maximum  # which may lie between the points


@pytest.mark.parametrize("continuity", [0, 1])
def test_large_pieces_are_spread_over_files_without_gaps(tmp_path, monkeypatch, continuity):
    monkeypatch.setattr(vtk, "_FILE_BYTES", 2**20)
    boxes = [block([0, 0, 0], [1, 1, 1]), block([3, 0, 0], [1, 1, 1])]
    solution_of(boxes, np.square, subdivisions=15, continuity=continuity).write_vtk(
        tmp_path / "out.pvtu", samples=2
    )
    found = read(tmp_path / "out.pvtu")
    assert len(list(tmp_path.rglob("*.vtu"))) > 1
    assert found["size"].min() == pytest.approx(30**-3)
    assert found["size"].sum() == pytest.approx(3)
    assert np.allclose(found["displacement"], found["points"] ** 2)


def test_collapsed_patches_have_finite_values(tmp_path):
    solution_of([ring(0, 1, 1.0, quarters=4)]).write_vtk(tmp_path / "out.pvtu")
    found = read(tmp_path / "out.pvtu")
    assert found["size"].min() > 0
    assert np.ptp(found["stress"], axis=0).max() < 1e-8


@pytest.mark.parametrize("name", ["a <b> & \"c\" 'd' $HOME", "v1.2.tar", "é梁", "[*]{0}%s\t\n\\"])
def test_names_stay_text_and_the_output_can_be_moved(tmp_path, name):
    solution_of([ring(1, 2)]).write_vtk(tmp_path / name / f"{name}.pvtu")
    shutil.move(tmp_path / name, tmp_path / "moved")
    assert len(read(tmp_path / "moved" / f"{name}.pvtu")["size"]) > 0


def test_only_the_earlier_runs_pieces_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(vtk, "_FILE_BYTES", 1)
    solution_of([ring(1, 2), block([5, 5], [6, 6])]).write_vtk(tmp_path / "out.pvtu")
    (tmp_path / "out_pieces" / "mine.vtu").touch()
    solution_of([ring(1, 2)]).write_vtk(tmp_path / "out.pvtu")
    assert set(read(tmp_path / "out.pvtu")["patch"]) == {0}
    assert len(contents(tmp_path)) == 3
    assert (tmp_path / "out_pieces" / "mine.vtu").exists()


@everywhere
@pytest.mark.parametrize("stage", ["piece", "list"])
def test_a_full_disk_leaves_the_earlier_results(tmp_path, monkeypatch, comm, stage):
    def full(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = comm.bcast(tmp_path)
    patches = [ring(k, k + 1) for k in range(1, 4)]
    solution_of(patches, comm=comm).write_vtk(folder / "out.pvtu")
    before = contents(folder)
    if stage == "list" or comm.rank == comm.size - 1:
        monkeypatch.setattr(vtk if stage == "piece" else files, "settle", full)
    with pytest.raises(InputError, match=r"out.pvtu: cannot be written: No space left"):
        solution_of(patches, np.sin, comm=comm).write_vtk(folder / "out.pvtu")
    comm.Barrier()
    assert contents(folder) == before


@everywhere
def test_another_suffix_is_refused(tmp_path, comm):
    with pytest.raises(InputError, match=r"must end in .pvtu"):
        solution_of([ring(1, 2)], comm=comm).write_vtk(tmp_path / "out.vtu")


def wavy(points):
    return np.sin(3 * points + points[:, ::-1] ** 2)


@pytest.mark.parametrize(("degree", "steps"), [(2, 1), (3, 2), (4, 2)])
def test_a_fine_mesh_takes_few_bytes_and_shows_its_peak(tmp_path, degree, steps):
    solution = solution_of([block([0, 0, 0], [1, 1, 1])], wavy, degree=degree, subdivisions=12)
    solution.write_vtk(tmp_path / "out.pvtu")
    found = read(tmp_path / "out.pvtu")
    assert len(found["size"]) == (12 * steps) ** 3
    assert sum(map(len, contents(tmp_path).values())) < 300 * 3 * (12 + degree) ** 3
    peak = solution.report()["maximum"]["von_mises"]["value"]
    assert found["von_mises"].max() == pytest.approx(peak, rel=0.01)


@pytest.mark.parametrize(("subdivisions", "continuity"), [(1, 3), (3, 3), (20, 0)])
def test_large_or_rough_elements_have_as_many_steps_as_their_degree(
    tmp_path, subdivisions, continuity
):
    mesh = {"degree": 4, "subdivisions": subdivisions, "continuity": continuity}
    solution_of([block([0, 0], [1, 1])], **mesh).write_vtk(tmp_path / "out.pvtu")
    assert len(read(tmp_path / "out.pvtu")["size"]) == (4 * subdivisions) ** 2


@pytest.mark.parametrize("height", [None, 1.0])
@pytest.mark.parametrize("samples", [1, 5])
def test_samples_are_the_cells_along_an_element(tmp_path, height, samples):
    solution_of([ring(1, 2, height)]).write_vtk(tmp_path / "out.pvtu", samples=samples)
    assert len(read(tmp_path / "out.pvtu")["size"]) == (2 * samples) ** (3 if height else 2)


@everywhere
@pytest.mark.parametrize("d", [2, 3])
def test_the_surface_is_closed_and_faces_outwards(tmp_path, comm, d):
    """Two boxes share the side x = 0, and one is left-handed. A third has no outer side."""
    path, box = comm.bcast(tmp_path) / "out.pvtu", block([0] * d, [1, 2, 3][:d])
    patches = [box, mapped(box, np.diag([-1, 1, 1][:d])), block([7] * d, [8] * d)]
    outer = [tuple(range(1, 2 * d))] * 2 + [()]
    solution = solution_of(patches, np.square, outer=outer, comm=comm)
    solution.write_vtk(path, surface=True)
    found = read(path)
    corners = found["points"][found["connectivity"].reshape(-1, 2 ** (d - 1))]
    areas = area_vectors(found) if d == 3 else np.cross(corners[:, 1] - corners[:, 0], [0, 0, 1])
    assert np.linalg.norm(areas, axis=1).sum() == pytest.approx(32 if d == 3 else 8)
    volume = np.vdot(corners.mean(axis=1) + 5, areas) / d  # by the divergence theorem
    assert volume == pytest.approx(12 if d == 3 else 4)
    points = found["points"][:, :d]
    assert np.allclose(found["displacement"][:, :d], points**2)
    assert np.allclose(found["von_mises"], equivalent(solution.stress(points)), atol=1e-12)


@everywhere
def test_the_fields_are_those_that_the_first_rank_names(tmp_path, comm):
    path, solution = comm.bcast(tmp_path) / "out.pvtu", solution_of([ring(1, 2)], comm=comm)
    solution.write_vtk(path, fields=None if comm.rank else ["principal", "displacement"])
    assert array_names(path) == {"principal", "displacement"}
    assert np.allclose(read(path)["displacement"][:, :2], linear(read(path)["points"][:, :2]))


@everywhere
@pytest.mark.parametrize("scale", [0, 1e-60, 1e60])
def test_any_units_keep_their_digits_far_from_the_origin(tmp_path, comm, scale):
    path, low = comm.bcast(tmp_path) / "out.pvtu", np.array([1e6, 1e6])
    box = block(low, low + 0.01)
    solution_of([box], lambda x: scale * (x - low), comm=comm).write_vtk(path)
    found = read(path)
    assert found["size"].sum() == pytest.approx(1e-4)
    wanted = scale * (found["points"][:, :2] - low)
    assert np.abs(found["displacement"][:, :2] - wanted).max() <= 1e-8 * scale
    assert len(contents(path.parent)) == 2


def test_the_memory_does_not_grow_with_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr(vtk, "_FILE_BYTES", 2**20)
    peaks = []
    for subdivisions in (30, 120):
        solution = solution_of([block([0, 0], [1, 1])], subdivisions=subdivisions)
        tracemalloc.start()
        solution.write_vtk(tmp_path / "out.pvtu", "displacement", samples=4)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@everywhere
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"fields": ["stress", "vonmises"]}, 'did you mean "von_mises"'),
        ({"fields": "temperature"}, 'no field "temperature".* it has displacement, stress'),
        ({"fields": "patch"}, "is in every VTK file"),
        ({"fields": []}, "picks nothing"),
        ({"fields": [3]}, r"fields\[0\] = 3 must be some text"),
        ({"surface": "no"}, "True or False"),
        *(({"samples": bad}, "integer from 1 to 32") for bad in (0, 33, 2.5, True)),
    ],
)
def test_a_bad_option_is_refused_and_writes_nothing(tmp_path, comm, keywords, cause):
    with pytest.raises(InputError, match=cause):
        solution_of([ring(1, 2)], comm=comm).write_vtk(tmp_path / "out.pvtu", **keywords)
    assert not list(tmp_path.iterdir())
