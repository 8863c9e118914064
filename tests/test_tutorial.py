"""The manual's commands work as written, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


def follow(page, folder, problem=None):
    """Run the blocks of a page in their order. A TOML block is saved as the `problem`."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    assert blocks
    for kind, block in blocks:
        if kind == "toml":
            (folder / problem).write_text(block, encoding="utf-8")
            continue
        lines = (
            [[sys.executable, "-c", block]]
            if kind == "python"
            else map(shlex.split, block.splitlines())
        )
        for words in lines:
            if words[0] != "gmsh" or shutil.which("gmsh"):
                done = subprocess.run(words, cwd=folder, capture_output=True, timeout=120)
                assert (done.returncode, done.stderr) == (0, b""), words


@pytest.mark.mpi_skip
@pytest.mark.parametrize("page", ["accuracy.md", "modes.md", "examples.md"])
def test_the_commands_of_a_page(page, tmp_path):
    follow(page, tmp_path)


@pytest.mark.mpi_skip
def test_the_column(tmp_path):
    follow("buckling.md", tmp_path, "column.toml")
    first = json.loads((tmp_path / "column.json").read_text())["buckling"][0]
    assert first["factor"] == pytest.approx(13.9, abs=0.06)


@pytest.mark.mpi_skip
def test_the_bracket(tmp_path):
    for name in ("bracket.geo", "bracket.msh"):  # gmsh is run only if it is installed
        shutil.copy(ROOT / "examples" / name, tmp_path)
    follow("tutorial-mesh.md", tmp_path, "bracket.toml")
    names = "bracket", "finer", "modes"
    first, finer, modal = (json.loads((tmp_path / f"{n}.json").read_text()) for n in names)
    pulls = [case["reactions"][0]["force"][1] for case in first["cases"]]
    weight = 9810 * first["mass"]
    assert pulls == pytest.approx([500, 0, weight, 750 + 1.35 * weight], abs=1e-4)
    assert first["probes"][1]["stress"][0][0] == pytest.approx(6 * 500 * 27 / 1280, rel=0.05)
    tips = [result["probes"][0]["displacement"][1] for result in (first, finer)]
    assert tips[0] == pytest.approx(tips[1], rel=0.02)
    assert len(modal["modes"]) == 3


@pytest.mark.mpi_skip
def test_the_bend(tmp_path):
    follow("tutorial-bend.md", tmp_path, "bend.toml")
    report = json.loads((tmp_path / "bend.json").read_text())
    resistance = (np.log(5 / 4) / 45 + 1 / (200 * 0.05)) / (2 * np.pi * 0.2 * np.pi / 2)
    powers = [flow["power"] for flow in report["heat"]["flows"]]
    assert powers == pytest.approx([280 / resistance, -280 / resistance], rel=1e-3)
    pull = 10e6 * np.pi * 0.04**2
    assert report["sections"][0]["force"] == pytest.approx(
        [-pull / 2**0.5, 0, -pull / 2**0.5], abs=5
    )


@pytest.mark.mpi_skip
def test_the_tutorial(tmp_path):
    follow("tutorial.md", tmp_path, "plate/own.toml")
    reactions = json.loads((tmp_path / "plate/own.json").read_text())["reactions"]
    area = np.pi / 4 * (3.25 * 2.75 - 2)
    assert sum(r["force"][2] for r in reactions) == pytest.approx(area * (1e6 + 0.6 * 77000))
    assert (tmp_path / "plate/own_pieces").is_dir()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
