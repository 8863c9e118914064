"""Runs the tests marked `mpi` on several ranks, so that a plain `pytest` covers them."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.mpi_skip
@pytest.mark.parametrize(("ranks", "folder"), [(3, "tests"), (2, "tests/solvers")])
def test_parallel_tests_pass(ranks, folder):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", "--only-mpi", "-q"]
    done = subprocess.run(
        [*command, "-p", "no:cacheprovider", folder],
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
        timeout=420,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    assert " passed" in done.stdout
