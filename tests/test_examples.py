"""The programs in examples/ and the snippets of the API reference end in their known answers."""

import re
import runpy
from pathlib import Path

import pytest

import afieti_mpi as af

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.fixture(params=["serial", pytest.param("ranks", marks=pytest.mark.mpi)])
def everywhere():
    """One run in a plain pytest, and one under mpiexec."""


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_ends_in_its_known_answer(path, monkeypatch):
    text = path.read_text(encoding="utf-8")
    assert text.splitlines()[-1].startswith("assert ")
    assert not re.search(r"afieti_mpi\.|\w\._[a-z]", text), "it uses more than the public names"
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.usefixtures("everywhere")
@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_snippets_of_a_page_run_as_one_program(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    snippets = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert snippets
    exec(compile("\n".join(snippets), page, "exec"), {})


def test_the_reference_names_everything_public():
    members = [name for kind in (af.Solver, af.Solution) for name in dir(kind) if name[0] != "_"]
    names = [*af.__all__, *members, *(path.name for path in EXAMPLES)]
    assert [name for name in names if not re.search(rf"[`./]{name}\b", REFERENCE)] == []
