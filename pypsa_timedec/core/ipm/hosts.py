"""The interface to the blocks' hosts, and its implementation on threads of this process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Concatenate, Protocol, TypeAlias

import numpy as np

from pypsa_timedec.core.ipm.block import Effort
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.partition import BlockPartition, seam_width
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.threads import Threads
from pypsa_timedec.core.workers.resources import available_bytes

#: An unbound method of `Host`, such as `Host.solve`, whose first argument is a range of blocks.
HostMethod: TypeAlias = Callable[Concatenate[Host, range, P], Answer]


class Hosts(Protocol):
    def set_up(self, problem: Dispatch, tolerance: float) -> BlockPartition:
        """Partition the problem, and build the blocks."""

    def call(self, method: HostMethod[P, Answer], /, *args: P.args, **kwargs: P.kwargs) -> Answer:
        """Call `method` for the range of all blocks."""

    def efforts(self) -> list[Effort]:
        """Return the effort of each host."""

    def check_memory(self, efforts: list[Effort]) -> None:
        """Raise a `MemoryError` unless each host has the memory that it needs."""

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        """Return the point of each block. This works after the time limit too."""

    def close(self) -> None:
        """Stop all work, and free the blocks."""


class OnThreads:
    def __init__(self, threads: Threads) -> None:
        self._host = Host(threads)

    def set_up(self, problem: Dispatch, tolerance: float) -> BlockPartition:
        partition = BlockPartition(problem, _count(problem, self._host.threads.lanes))
        self._blocks = range(partition.count)
        self._host.build(self._blocks, partition.part, tolerance)
        self._host.connect(partition.border, {})
        return partition

    def call(self, method: HostMethod[P, Answer], /, *args: P.args, **kwargs: P.kwargs) -> Answer:
        return method(self._host, self._blocks, *args, **kwargs)

    def efforts(self) -> list[Effort]:
        return [self._host.effort()]

    def check_memory(self, efforts: list[Effort]) -> None:
        if (needed := efforts[0].memory) > (free := available_bytes()):
            raise MemoryError(
                f"The interior-point method needs about {needed / 1e9:.3g} GB more for this model, "
                f"and {free / 1e9:.3g} GB are free. Use a larger machine, a Dask cluster as "
                "`client`, or fewer snapshots, buses or stores. `polish=False` runs APP, with less "
                "memory and much more time."
            )

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        return self._host.points(is_ray, is_projected)

    def close(self) -> None:
        self._host = Host(self._host.threads)


def _count(problem: Dispatch, lanes: int) -> int:
    """Return the number of blocks. With wide seams, fewer blocks allow a better ordering."""
    if problem.program.n_columns < 30_000:
        return 1
    return int(np.clip(2 * problem.n_snapshots / max(seam_width(problem), 24), 1, lanes))
