"""The VTK output, as VTK's own reader sees it."""

import errno
import shutil

import numpy as np
import pytest
from known_fields import block, equivalent, mapped, ring, solution_of
from mpi4py import MPI
from vtk_files import read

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
