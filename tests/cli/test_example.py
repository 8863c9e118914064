"""`example`: the packaged problems, as the start of a user's own."""

import pytest

from afieti_mpi import read_problem
from afieti_mpi.problem import gallery


def test_every_example_is_listed_and_its_copy_reads(afieti, folder):
    listed = afieti("example").out
    for name, description in gallery.names().items():
        assert description in listed
        assert afieti("example", name, f"my work/{name}").status == 0
        copy = read_problem(folder.path / "my work" / name / f"{name}.toml")
        assert len(copy.geometry.patches) == len(read_problem(name).geometry.patches)


@pytest.mark.mpi
def test_a_changed_file_is_never_overwritten(afieti, folder):
    folder.write("lame.txt", "mine")
    assert "lame.txt exists" in afieti("example", "lame").refusal()
    assert folder.files() == ["lame.txt", "pull.toml"]
    assert folder.read("lame.txt") == "mine"


@pytest.mark.mpi
def test_copying_again_is_harmless(afieti):
    assert afieti("example", "lame", "new").out.count("wrote") == 2
    again = afieti("example", "lame", "new")
    assert (again.status, again.out.count("already there")) == (0, 2)


def test_an_unknown_name_or_a_bad_folder_is_refused(afieti):
    assert "kirsch" in afieti("example", "kirsh").refusal()
    assert "pull.toml" in afieti("example", "lame", "pull.toml").refusal()
