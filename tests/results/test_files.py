"""Output files are whole or absent."""

import errno
import os
import threading

import pytest

from afieti_mpi import InputError
from afieti_mpi.results.output.files import prepare_output, replacing


def test_a_missing_folder_is_created_and_left_empty(tmp_path):
    prepare_output(tmp_path / "a b" / "c" / "report.json")
    assert list((tmp_path / "a b" / "c").iterdir()) == []


def test_places_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for path, cause in [
        (tmp_path, "is a folder"),
        (f"{tmp_path}/new/", "is a folder"),
        (tmp_path / "file" / "below" / "report.json", "file is not a folder"),
        (tmp_path / ("long" * 100), "cannot be written"),
        ("", "not the name of a file"),
        (None, "not the name of a file"),
    ]:
        with pytest.raises(InputError, match=cause):
            prepare_output(path)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), InputError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_the_earlier_file_survives_a_failure(tmp_path, failure, raised):
    def write(text, failure=None):
        with replacing(tmp_path / "report.json") as draft:
            draft.write_text(text)
            if failure:
                raise failure

    write("first")
    write("second")
    with pytest.raises(raised):
        write("third", failure)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["second"]


def test_links_and_pipes_stay_what_they_are(tmp_path):
    link, pipe, received = tmp_path / "link", tmp_path / "pipe", []
    link.symlink_to(tmp_path / "file")
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    for path in (link, pipe):
        with replacing(path) as draft:
            draft.write_text("text")
    reader.join(5)
    assert link.is_symlink()
    assert pipe.is_fifo()
    assert received == [(tmp_path / "file").read_text()] == ["text"]
