"""A file gives the text that was saved in it, however short it is."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from afieti_mpi import InputError
from afieti_mpi.base.files import read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def read(data):
        path = folder / "input"
        path.write_bytes(data)
        return read_text(path, 2**20)

    return read


@SEEDED
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff"), max_size=6))
def test_every_form_of_unicode_gives_the_same_text(read, name):
    text = f"# {name}\n2 2\n"
    for encoding in UNICODE:
        assert read(text.encode(encoding)) == read(f"\ufeff{text}".encode(encoding)) == text


def test_every_western_character_is_read_as_windows_writes_it(read):
    for character in bytes(range(128, 256)).decode("cp1252", errors="ignore"):
        for text in (f"# {character}\n2 2\n", f'<?xml encoding="UTF-16"?><a b="{character}"/>'):
            assert read(text.encode("cp1252")) == text


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("ISO-8859-2", "łuk"), ("windows-1251", "опора"), ("GB2312", "底面"), ("Shift_JIS", "底面")],
)
def test_an_xml_declaration_holds_unless_the_file_was_saved_again_as_utf_8(read, encoding, name):
    text = f'<?xml version="1.0" encoding="{encoding}"?><a b="{name}"/>'
    assert read(text.encode(encoding)) == read(text.encode()) == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_an_empty_file_is_read_without_a_log_message(read, caplog, encoding):
    assert read("".encode(encoding)) == ""
    assert not caplog.records


def test_wide_text_that_is_cut_inside_a_character_is_refused(read):
    with pytest.raises(InputError, match="damaged"):
        read("2 2 1\n".encode("utf-16")[:-1])


@pytest.mark.parametrize("text", ["7", "7\n", "12\n", "1,2\n"])
def test_a_file_of_a_few_characters_keeps_them(read, text):
    assert read(text.encode()) == text
