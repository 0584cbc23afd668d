"""Host one block on each worker of a Dask cluster.

Any call raises a `WorkerLostError` if a worker is lost. `set_up` then builds new blocks.
"""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Sequence
from functools import partial

from distributed import Actor

from pypsa_timedec.core.arrays import Mask
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.ipm.block import Effort
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.hosts import HostMethod
from pypsa_timedec.core.ipm.partition import BlockPartition, Border, Part, seam_width
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.workers import actors
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.resources import return_freed_memory

logger = logging.getLogger("pypsa_timedec")

#: A block's dense border may have this many entries per sparse entry of the block. A border with at
#: most the second number of nodes is always allowed.
DENSE_SHARE, NARROW_BORDER = 8, 2000
#: How long to wait for a lost worker's replacement before the others share its work.
REPLACEMENT_SECONDS = 10.0
#: The bytes per matrix entry that a block needs, and that a large factor needs in addition.
BLOCK_BYTES, FACTOR_BYTES = 200, 300
#: A worker holds about this many dense matrices of the size of its border.
DENSE_COPIES = 8


class WorkerHost(Host):
    """The host on a worker. It holds one block."""

    def receive(self, k: int, part: Part) -> None:
        self._parts = {k: part}

    def build_received(self, tolerance: float) -> None:
        (k,) = self._parts
        self.build(range(k, k + 1), self._parts.pop, tolerance)

    def connect_actors(self, border: Border, hosts: Sequence[Actor]) -> None:
        """Connect to the other hosts. `hosts` holds the actor of each block."""
        others = (k for k in range(len(hosts)) if k not in self.blocks)
        self.connect(border, {k: partial(actors.call, hosts[k], self.threads.stop) for k in others})


class OnCluster:
    def __init__(self, cluster: Cluster, stop: Mask) -> None:
        self._cluster, self._stop, self._lock = cluster, stop, threading.Lock()
        self._actors = actors.Actors[WorkerHost](cluster, [], stop)
        #: By block, its worker's address.
        self._addresses: list[str] = []

    def set_up(self, problem: Dispatch, tolerance: float) -> BlockPartition:
        with self._lock:
            self._actors.close()
            return_freed_memory()
            threads, self._problem = self._wait_for_workers(), problem
            self._addresses = addresses = sorted(threads)[: _count(problem, len(threads))]
            share = problem.program.matrix.nnz / len(addresses)
            self._require_memory([BLOCK_BYTES * share] * len(addresses), FACTOR_BYTES * share, 0.0)
            logger.info("The interior-point method runs on %d worker(s).", len(addresses))
            partition = BlockPartition(problem, len(addresses))
            self._actors = hosts = actors.Actors[WorkerHost](self._cluster, addresses, self._stop)
            hosts.start(WorkerHost, min(threads[address] for address in addresses))
            for k, address in enumerate(addresses):
                hosts.call(address, WorkerHost.receive, k, partition.part(k))
            hosts.each(WorkerHost.build_received, tolerance)
            hosts.each(WorkerHost.connect_actors, partition.border, list(hosts.by_address.values()))
            return partition

    def call(self, method: HostMethod[P, Answer], /, *args: P.args, **kwargs: P.kwargs) -> Answer:
        with self._lock:
            blocks = range(len(self._addresses))
            return self._actors.call(self._addresses[0], method, blocks, *args, **kwargs)

    def efforts(self) -> list[Effort]:
        with self._lock:
            return self._actors.each(WorkerHost.effort)

    def check_memory(self, efforts: list[Effort]) -> None:
        taken = BLOCK_BYTES * self._problem.program.matrix.nnz / len(efforts)
        self._require_memory([effort.memory for effort in efforts], 0.0, taken)

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        with self._lock:
            by_host = self._actors.collect(WorkerHost.points, is_ray, is_projected)
        return [point for points in by_host for point in points]

    def close(self) -> None:
        self._stop[0] = True
        with self._lock:
            self._actors.close()

    def _wait_for_workers(self) -> dict[str, int]:
        """After a loss, give the cluster time to notice it, and to start a replacement."""
        give_up = time.time() + REPLACEMENT_SECONDS
        while not self._stop[0]:
            time.sleep(actors.POLL_SECONDS * bool(self._addresses))
            threads = self._cluster.wait_for_workers()
            if len(threads) >= len(self._addresses) or time.time() > give_up:
                return threads
        raise TimeLimitError

    def _require_memory(self, needs: list[float], later: float, taken: float) -> None:
        """Raise a `MemoryError` unless each worker has the bytes that it `needs` now.

        For the advice in the message, `later` is what each may need in addition, and `taken` what
        its block already occupies.
        """
        room = self._cluster.free_bytes()
        pairs = zip(needs, (room.get(a, math.inf) for a in self._addresses), strict=True)
        needed, free = max(pairs, key=lambda pair: pair[0] - pair[1])
        if needed <= free:
            return
        dense = DENSE_COPIES * 8 * (1.25 * seam_width(self._problem)) ** 2
        whole, spare = (needed + later + taken) * len(needs), max(free + taken - dense, 1.0)
        count = max(math.ceil(whole / spare), len(needs) + 1)
        advice = f"It needs {count} workers of this size, or workers with more memory."
        if count > _count(self._problem, count):
            advice = "More workers would not help, so give each more memory."
        raise MemoryError(
            f"The interior-point method needs about {(needed + later) / 1e9:.3g} GB more on each "
            f"of {len(needs)} workers, and one has {max(free, 0) / 1e9:.3g} GB free. {advice}"
        )


def _count(problem: Dispatch, n_workers: int) -> int:
    """Return one block per worker, or fewer if the seams would be larger than the blocks."""
    width = seam_width(problem)
    most = (
        DENSE_SHARE * problem.program.matrix.nnz / width**2 if width > NARROW_BORDER else n_workers
    )
    return max(int(min(n_workers, problem.n_snapshots, most)), 1)
