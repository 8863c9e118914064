"""The sdist and the wheel are whole, and the wheel works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TEST_FOLDERS = ["tests", "benchmarks", "docs", "examples", "launch"]  # what the tests read
pytestmark = pytest.mark.slow  # it compiles the kernels


def call(*command, **keywords):
    keywords.setdefault("env", os.environ)
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **keywords)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def sources(*patterns):
    package = ROOT / "src" / "afieti_mpi"
    found = [path for pattern in patterns for path in package.rglob(pattern)]
    return {path.relative_to(package.parent).as_posix() for path in found}


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """Build the sdist of a clean copy of the project, and the wheel from that sdist."""
    pytest.importorskip("build")
    copy = tmp_path_factory.mktemp("checkout")
    built = shutil.ignore_patterns("*.so", "*.egg-info", "__pycache__")
    for folder in ("src", *TEST_FOLDERS):
        shutil.copytree(ROOT / folder, copy / folder, ignore=built)
    for file in filter(Path.is_file, ROOT.glob("[!.]*")):
        shutil.copy(file, copy)
    # A build without optimisation takes a fraction of the time.
    settings = (copy / "setup.py").read_text("utf-8")
    assert '"-O2"' in settings
    (copy / "setup.py").write_text(settings.replace('"-O2"', '"-O0"'), "utf-8")
    call(sys.executable, "-m", "build", "--no-isolation", cwd=copy)
    return copy / "dist"


def test_the_archives_are_whole_and_the_wheel_solves(dist, tmp_path):
    """One test, so that only one of pytest's workers builds."""
    check_the_package(dist)
    check_the_files_of_the_tests(dist)
    check_the_installed_wheel(dist, tmp_path)


def check_the_package(dist):
    needed = sources("*.py", "*.pyi", "py.typed", "gallery/*.*")
    native = sources("*.cpp", "*.hpp")
    assert {"afieti_mpi/py.typed", "afieti_mpi/problem/gallery/le1.txt"} < needed
    assert native
    [sdist], [wheel] = dist.glob("*.tar.gz"), dist.glob("*.whl")
    with tarfile.open(sdist) as archive:
        assert needed | native <= {name.partition("/src/")[2] for name in archive.getnames()}
    with zipfile.ZipFile(wheel) as archive:
        assert needed <= set(archive.namelist())
        assert any(name.endswith(".so") for name in archive.namelist())


def check_the_files_of_the_tests(dist):
    checkout = dist.parent
    files = [path for name in TEST_FOLDERS for path in (checkout / name).rglob("*")]
    needed = {path.relative_to(checkout).as_posix() for path in files if path.is_file()}
    assert {"tests/conftest.py", "tests/release/files/tube.xml", "docs/api.md"} < needed
    [sdist] = dist.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        assert needed <= {name.partition("/")[2] for name in archive.getnames()}


def check_the_installed_wheel(dist, tmp_path):
    [wheel] = dist.glob("*.whl")
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    origin = call(sys.executable, "-c", "import afieti_mpi; print(afieti_mpi.__file__)", **away)
    assert Path(origin.strip()).is_relative_to(site)

    call(site / "bin" / "afieti", "run", "le1", "--report", "1.json", **away)
    call("mpiexec", "-n", "2", sys.executable, "-m", "afieti_mpi", "run", "--report=2.json", **away)
    membrane, cube = (json.loads((tmp_path / f"{n}.json").read_text()) for n in (1, 2))
    assert membrane["probes"][0]["stress"][1][1] == pytest.approx(92.7e6, rel=0.01)
    assert (cube["ranks"], cube["dofs"]) == (2, 31_944)
    assert cube["error"]["h1"] == pytest.approx(1.212e-6, rel=0.01)

    call(site / "bin" / "afieti", "run", "t4", "--report", "3.json", **away)
    [probe] = json.loads((tmp_path / "3.json").read_text())["probes"]
    assert probe["temperature"] == pytest.approx(18.25, abs=0.01)
    mesh = shutil.copy(ROOT / "examples" / "bracket.msh", tmp_path)
    assert "patches" in call(site / "bin" / "afieti", "inspect", mesh, **away)
