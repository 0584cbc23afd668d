"""The memory and the cores that this process may use, in a container or a batch job too."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
#: A control group's files for a limit and for the use, and the prefix of its cache statistics.
MEMORY_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # Version 1.
]


def available_bytes() -> int:
    free = [psutil.virtual_memory().available, *_free_in_groups(), *_free_in_slurm_job()]
    return max(int(min(free)), 0)


def return_freed_memory() -> None:
    """Networks hold reference cycles, and glibc reuses no freed small blocks for large arrays."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf
    return math.ceil(min(cores or 1, granted, *_cpu_quotas()))


def _free_in_groups() -> Iterator[int]:
    for group in _groups("memory"):
        for limit_file, use_file, prefix in MEMORY_FILES:
            if limit := _numbers(group / limit_file):
                used = _numbers(group / use_file) or [_own_bytes()]
                yield limit[0] - max(used[0] - _reclaimable(group, prefix), 0)


def _reclaimable(group: Path, prefix: str) -> int:
    """Return the size of the file cache, which counts as used but is freed on demand."""
    words = _text(group / "memory.stat").split()
    statistics = dict(zip(words[::2], words[1::2], strict=False))
    return sum(int(statistics.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))


def _free_in_slurm_job() -> Iterator[int]:
    """Some sites enforce a job's memory by polling, without a control group."""
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        yield megabytes * 2**20 - _own_bytes()


def _cpu_quotas() -> Iterator[float]:
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or version_1:
            case [quota, period]:
                yield quota / period


def _groups(controller: str) -> Iterator[Path]:
    """Yield this process's control groups and all above them, whose limits hold too.

    A container may see its own group as the root, and the folders below it not at all.
    """
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root = CGROUP / controller if controllers else CGROUP
            own = Path(path.lstrip("/"))
            yield from (root / folder for folder in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Leave out "max" and -1, which stand for no limit."""
    return [int(word) for word in _text(file).split() if word.isdigit()]


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def _own_bytes() -> int:
    return int(psutil.Process().memory_info().rss)
