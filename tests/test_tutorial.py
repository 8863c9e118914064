"""The tutorial's commands work as written, and the manual's links lead somewhere."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.mpi_skip
def test_the_tutorial(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if kind == "toml":
            (tmp_path / "plate/own.toml").write_text(block)
            continue
        for line in block.splitlines():
            done = subprocess.run(shlex.split(line), cwd=tmp_path, capture_output=True, timeout=120)
            assert (done.returncode, done.stderr) == (0, b""), line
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
