"""What every test shares. Tests marked `mpi` are started on several ranks by test_ranks.py."""

import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # more ranks than cores


@pytest.fixture(scope="session")
def data():
    """The folder of outside test data."""
    if "AFIETI_TEST_DATA" not in os.environ:
        pytest.skip("AFIETI_TEST_DATA is not set")
    return Path(os.environ["AFIETI_TEST_DATA"])


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting."""
    mpi = sys.modules.get("mpi4py.MPI")
    if report.failed and mpi and mpi.COMM_WORLD.size > 1:
        print(
            f"rank {mpi.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
        )
        sys.__stderr__.flush()
        mpi.COMM_WORLD.Abort(1)
