"""A cgroup's limit, as Slurm and containers set it, counts as a limit on the memory."""

from types import SimpleNamespace

import pytest
from mpi4py import MPI

import afieti_mpi as af
from afieti_mpi.base.memory import Pool, memory_pools
from afieti_mpi.discrete import capacity
from afieti_mpi.parallel import memory

UNLIMITED = 2**63 - 4096  # what version 1 writes for no limit
VERSION_1 = "cgroup cgroup rw,memory", "memory.limit_in_bytes"
VERSION_2 = "cgroup2 cgroup2 rw,nsdelegate", "memory.max"


def process_in(folder, version, membership, limits, root="/"):
    """Write a process's /proc files and a tree of cgroups, and return the former's folder."""
    system, name = version
    for group, limit in limits.items():
        (folder / "groups" / group).mkdir(parents=True, exist_ok=True)
        (folder / "groups" / group / name).write_text(f"{limit}\n")
    (folder / "cgroup").write_text(f"7:cpu,cpuacct:/elsewhere\n{membership}\n")
    (folder / "mountinfo").write_text(
        "21 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"30 21 0:27 / {folder}/groups/other rw - cgroup cgroup rw,cpu,cpuacct\n"
        f"31 21 0:28 {root} {folder}/groups rw,nosuid shared:9 - {system}\n"
    )
    return folder


@pytest.mark.parametrize(
    ("version", "membership", "limits", "root", "expected"),
    [
        (
            VERSION_2,
            "0::/slurm/job_7/step_0/task_1",
            {"slurm": 900, "slurm/job_7": 500, "slurm/job_7/step_0/task_1": "max", "other": 1},
            "/",
            [500, 900],
        ),
        (
            VERSION_1,
            "4:memory:/slurm/job_7/step_0\n0::/",
            {"": UNLIMITED, "slurm/job_7": 500, "slurm/job_7/step_0": 400, "slurm/job_8": 1},
            "/",
            [400, 500, UNLIMITED],
        ),
        (VERSION_2, "0::/", {"": 300}, "/", [300]),
        (VERSION_1, "4:memory:/docker/a/b", {"": 300, "b": 200}, "/docker/a", [200, 300]),
        (VERSION_1, "4:memory:/outside", {"": 300}, "/docker/a", []),
    ],
)
def test_the_own_cgroup_and_its_ancestors_count(
    tmp_path, version, membership, limits, root, expected
):
    machine, *groups = memory_pools(process_in(tmp_path, version, membership, limits, root))
    assert machine.holder == "machine"
    assert [pool.size for pool in groups] == expected
    assert len({pool.identity for pool in groups}) == len(groups)


def test_without_cgroups_only_the_machine_counts(tmp_path):
    assert [pool.holder for pool in memory_pools(tmp_path)] == ["machine"]


def test_a_mesh_beyond_the_jobs_limit_is_refused(tmp_path, monkeypatch):
    process = process_in(tmp_path, VERSION_2, "0::/job/task", {"job": 2**20, "job/task": "max"})
    monkeypatch.setattr(memory, "memory_pools", lambda: memory_pools(process))
    with pytest.raises(af.InputError, match=r"the job's cgroup allows 1 MB.*more memory"):
        af.Solver(af.read_problem("cube"))


@pytest.mark.mpi
def test_a_limit_applies_to_the_sum_over_the_ranks_that_share_it(monkeypatch):
    world, mesh = MPI.COMM_WORLD, SimpleNamespace(source="", dofs=1, surface_dofs=1)
    monkeypatch.setattr(memory, "memory_pools", lambda: [Pool("job", (world.rank,), 150)])
    capacity.check_capacity(world, mesh, 100, False)
    monkeypatch.setattr(memory, "memory_pools", lambda: [Pool("job", (world.rank // 2,), 150)])
    with pytest.raises(af.InputError, match="cgroup"):
        capacity.check_capacity(world, mesh, 100, False)
