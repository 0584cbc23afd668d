"""How much memory a model may take."""

from __future__ import annotations

from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """Return the free memory, within a container's or a batch job's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    try:
        group = CGROUP / Path("/proc/self/cgroup").read_text().rsplit("::", 1)[-1].strip().lstrip(
            "/"
        )
        limits = [
            folder / "memory.max"
            for folder in (group, *group.parents)
            if folder.is_relative_to(CGROUP)
        ]
        caps = [
            int(text)
            for limit in limits
            if limit.exists() and (text := limit.read_text().strip()).isdigit()
        ]
    except OSError:
        return available
    return min([available, *(cap - psutil.Process().memory_info().rss for cap in caps)])
