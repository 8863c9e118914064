"""A pytest plugin that runs each test marked `mpi` on several ranks, and reports it by its name.

A plain `pytest` replaces such a test by one item per rank count, as `test_name[3ranks]`. The items
of one count share an `mpiexec` job, whose ranks wait on a socket for the name of their next test.
A failure may leave ranks out of step, so it ends the job, and the next item starts another.

A test runs on 3 ranks, under tests/solvers also on 2, or as `@pytest.mark.mpi(ranks=[2, 5])` says.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from multiprocessing.connection import Client, Connection, wait
from pathlib import Path

import pytest

ADDRESS = "AFIETI_TEST_SOCKET"  # the variable that tells a rank where to connect
TIME_LIMIT = 300  # seconds per test, which only a hang should reach


def pytest_configure(config):
    if ADDRESS in os.environ:
        config.pluginmanager.register(Rank(os.environ.pop(ADDRESS)))
    elif config.getoption("--only-mpi") or config.getoption("--with-mpi"):
        config.pluginmanager.register(AbortOnFailure())
    else:
        config.pluginmanager.register(Launcher())


class AbortOnFailure:
    """Under a user's own mpiexec, a failure on one rank must not leave the others waiting."""

    def pytest_runtest_logreport(self, report):
        mpi = sys.modules.get("mpi4py.MPI")
        if report.failed and mpi and mpi.COMM_WORLD.size > 1:
            text = f"rank {mpi.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}"
            print(text, file=sys.__stderr__, flush=True)
            mpi.COMM_WORLD.Abort(1)


class Rank:
    """One rank of a job. It runs the tests that it is sent, and answers with each outcome."""

    def __init__(self, address):
        from mpi4py import MPI

        self.number, self.stream = MPI.COMM_WORLD.rank, Client(address)

    def pytest_runtestloop(self, session):
        items = {item.nodeid: item for item in session.items}
        with self.stream, suppress(EOFError):
            while True:
                item = items[self.stream.recv()]
                self.outcome = "passed", ""
                item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
                if self.outcome[0] != "failed":
                    self.stream.send(self.outcome)
        return True

    def pytest_runtest_logreport(self, report):
        if report.failed:  # answered at once, since the teardown may wait for the other ranks
            output = report.capstdout + report.capstderr
            self.outcome = "failed", f"on rank {self.number}:\n{report.longreprtext}\n{output}"
            self.stream.send(self.outcome)
        elif hasattr(report, "wasxfail"):
            self.outcome = "xfailed", report.wasxfail
        elif report.skipped:
            self.outcome = "skipped", report.longrepr[2].removeprefix("Skipped: ")


class Job(ExitStack):
    """An mpiexec job of `Rank` processes, which ends when it is closed."""

    def __init__(self, ranks, files, config):
        super().__init__()
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.ranks, self.log, self.streams = ranks, folder / "log", []
        self.listener = self.enter_context(socket.socket(socket.AF_UNIX))
        self.listener.bind(str(folder / "socket"))
        self.listener.listen(ranks)
        program = [sys.executable, "-m", "pytest", "--only-mpi", "-q", "-p", "no:cacheprovider"]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                ["mpiexec", "-n", str(ranks), *program, f"--rootdir={config.rootpath}", *files],
                cwd=config.rootpath,
                env=os.environ | {ADDRESS: str(folder / "socket")},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self.callback(self.process.wait, TIME_LIMIT)
        self.callback(self.process.terminate)  # mpiexec passes it on to the ranks

    def run(self, name):
        """Run a test on all ranks, and return the outcome and its text, or the first failure."""
        deadline = time.monotonic() + TIME_LIMIT
        try:
            while len(self.streams) < self.ranks:
                self.ready([self.listener], deadline)
                stream = Connection(self.listener.accept()[0].detach())
                self.streams.append(self.enter_context(stream))
            for stream in self.streams:
                stream.send(name)
            waiting, outcomes = list(self.streams), []
            while waiting and ("failed" not in dict(outcomes)):
                stream = self.ready(waiting, deadline)
                waiting.remove(stream)
                outcomes.append(stream.recv())
        except (EOFError, OSError) as error:
            return "failed", f"{error!r}; the job printed:\n{self.log.read_text(errors='replace')}"
        return next((o for o in reversed(outcomes) if o[0] != "passed"), outcomes[0])

    def ready(self, streams, deadline):
        """Return one of the streams that has something to read."""
        while not (ready := wait(streams, timeout=1)):
            if self.process.poll() is not None:
                raise EOFError(f"mpiexec ended with status {self.process.returncode}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"the test did not end within {TIME_LIMIT} s")
        return ready[0]


class OnRanks(pytest.Item):
    """A test as a job runs it on a given number of ranks."""

    def __init__(self, *, launcher, test, ranks, **keywords):
        super().__init__(**keywords)
        self.launcher, self.test, self.ranks = launcher, test, ranks
        self.add_marker("mpi")
        if test.get_closest_marker("slow"):
            self.add_marker("slow")

    def runtest(self):
        outcome, text = self.launcher.run(self)
        if outcome == "failed":
            pytest.fail(text, pytrace=False)
        elif outcome != "passed":
            {"skipped": pytest.skip, "xfailed": pytest.xfail}[outcome](text)

    def reportinfo(self):
        return *self.test.reportinfo()[:2], self.name


class Launcher:
    """The part of the plugin in a plain pytest. It keeps one job per rank count."""

    def __init__(self):
        self.jobs = {}

    @pytest.hookimpl(wrapper=True)
    def pytest_pycollect_makeitem(self):
        found = yield
        if isinstance(found, list):
            return [item for test in found for item in self.items_of(test)]
        return found

    def items_of(self, test):
        mark = test.get_closest_marker("mpi")
        if mark is None or not isinstance(test, pytest.Function):
            yield test
            return
        stem = f"{test.name[:-1]}-" if test.name.endswith("]") else f"{test.name}["
        for ranks in mark.kwargs.get(
            "ranks", [2, 3] if test.path.parent.name == "solvers" else [3]
        ):
            name = f"{stem}{ranks}ranks]"
            yield OnRanks.from_parent(test.parent, name=name, launcher=self, test=test, ranks=ranks)

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        """Undo pytest-mpi's skipping of the tests marked `mpi`."""
        for item in items:
            if isinstance(item, OnRanks):
                item.own_markers[:] = [mark for mark in item.own_markers if mark.name != "skip"]

    def run(self, item):
        ranks = item.ranks
        if ranks not in self.jobs:
            files = {i.path for i in item.session.items if getattr(i, "ranks", None) == ranks}
            self.jobs[ranks] = Job(ranks, sorted(files), item.config)
        outcome, text = self.jobs[ranks].run(item.test.nodeid)
        if outcome == "failed":
            self.jobs.pop(ranks).close()
        return outcome, text

    def pytest_sessionfinish(self):
        for job in self.jobs.values():
            job.close()
