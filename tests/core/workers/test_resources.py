"""Limits of containers and batch jobs, read from files laid out as the kernel does."""

import os
from types import SimpleNamespace

import pytest

from pypsa_timedec.core.workers import factory, resources

GB = 10**9
V1 = "5:cpu,cpuacct:/job/step\n4:memory:/job/step\n1:name=systemd:/\n0::/\n"
V2 = "0::/job/step\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return what sets up a machine with 64 cores and 100 GB, of which this process holds 1."""
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_own_bytes", lambda: GB)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def set_up(facts):
        for name, value in facts.items():
            if name.startswith("SLURM_"):
                monkeypatch.setenv(name, str(value))
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(str(value))

    return set_up


MEMORY = {
    "no control groups": ({}, 100 * GB),
    "v2 without a limit": ({"membership": V2, "job/step/memory.max": "max\n"}, 100 * GB),
    "v2, limited further up, with cache": (
        {
            "membership": V2,
            "job/step/memory.max": "max\n",
            "job/memory.max": 10 * GB,
            "job/memory.current": 9 * GB,
            "job/memory.stat": f"shmem {GB}\nactive_file {GB}\ninactive_file {2 * GB}\n",
        },
        4 * GB,
    ),
    "v2, beyond its soft limit": (
        {"membership": V2, "job/memory.high": GB, "job/memory.current": 2 * GB},
        0,
    ),
    "v1 with cache": (
        {
            "membership": V1,
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/job/memory.limit_in_bytes": 8 * GB,
            "memory/job/memory.usage_in_bytes": 5 * GB,
            "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}\n",
        },
        5 * GB,
    ),
    "v1 in a container that sees its group as the root": (
        {"membership": V1, "memory/memory.limit_in_bytes": 4 * GB},
        3 * GB,
    ),
    "SLURM by node": ({"SLURM_MEM_PER_NODE": 4096}, 2**32 - GB),
    "SLURM by core": ({"SLURM_MEM_PER_CPU": 1024, "SLURM_CPUS_ON_NODE": 4}, 2**32 - GB),
    "SLURM with the whole node": ({"SLURM_MEM_PER_NODE": 0}, 100 * GB),
}
CORES = {
    "no control groups": ({}, 64),
    "v2 without a quota": ({"membership": V2, "job/cpu.max": "max 100000\n"}, 64),
    "v2": ({"membership": V2, "job/cpu.max": "250000 100000\n"}, 3),
    "v1 without a quota": (
        {"membership": V1, "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
        64,
    ),
    "v1 with half a core": (
        {"membership": V1, "cpu/job/cpu.cfs_quota_us": 500, "cpu/job/cpu.cfs_period_us": 1000},
        1,
    ),
    "SLURM by task": ({"SLURM_CPUS_PER_TASK": 4, "SLURM_CPUS_ON_NODE": 16}, 4),
    "SLURM by node": ({"SLURM_CPUS_ON_NODE": 16}, 16),
}


@pytest.mark.parametrize(("facts", "free"), MEMORY.values(), ids=MEMORY)
def test_free_memory(machine, facts, free):
    machine(facts)
    assert resources.available_bytes() == free


@pytest.mark.parametrize(("facts", "cores"), CORES.values(), ids=CORES)
def test_usable_cores(machine, facts, cores):
    machine(facts)
    assert resources.available_cores() == cores


@pytest.mark.parametrize(("limit", "count"), [(50 * GB, 5), (4 * GB, 3)])
def test_the_default_workers_fit_both_limits(machine, monkeypatch, limit, count):
    machine({"membership": V2, "job/cpu.max": "5000 1000", "job/memory.max": limit})
    monkeypatch.setattr(factory, "LocalWorker", lambda _: object())
    workers = factory.pool_for(None, None, n_subhorizons=99, n_variables=10**9, deadline=0)
    assert len(workers) == max(count, 1)
