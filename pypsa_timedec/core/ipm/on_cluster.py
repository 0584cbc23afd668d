"""Host one block on each worker of a Dask cluster.

A block's state is determined by the calls that it has received. When a worker dies, all blocks
therefore load their last checkpoint, the calls since then are replayed, and the method continues
with the same iterates.
"""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
import uuid
from collections.abc import Callable
from functools import partial

from distributed.comm import get_address_host

from pypsa_timedec.core.arrays import Mask
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.ipm.block import Effort
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.hosts import HostMethod
from pypsa_timedec.core.ipm.partition import BlockPartition, seam_width
from pypsa_timedec.core.ipm.worker_host import WorkerHost, remove_checkpoints
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.workers.actors import Actors
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import WorkerLostError
from pypsa_timedec.core.workers.pool import ATTEMPTS
from pypsa_timedec.core.workers.resources import return_freed_memory

logger = logging.getLogger("pypsa_timedec")

#: A block's dense border may have this many entries per sparse entry of the block. A border with at
#: most the second number of nodes is always allowed.
DENSE_SHARE, NARROW_BORDER = 8, 2000
#: The least interval between checkpoints: in steps, and in multiples of the time to write one.
CHECKPOINT_STEPS, CHECKPOINT_SPACING = 4, 10
#: How long to wait for a lost worker's replacement before a neighbour takes over its block.
REPLACEMENT_SECONDS = 10.0
#: The bytes per matrix entry that a block needs, and that a large factor needs in addition.
BLOCK_BYTES, FACTOR_BYTES = 200, 300
#: A worker holds about this many dense matrices of the size of its border.
DENSE_COPIES = 8


class OnCluster:
    def __init__(self, cluster: Cluster, stop: Mask) -> None:
        self._cluster, self._stop, self._run = cluster, stop, f"timedec-{uuid.uuid4().hex}"
        self._actors = Actors[WorkerHost](cluster, [], stop)
        self._is_ready, self._lock = False, threading.Lock()
        #: By block, its worker's address.
        self._addresses: list[str] = []
        #: All calls so far. The last checkpoint includes the first `_n_saved` of them.
        self._journal: list[tuple[HostMethod[..., object], Callable[[], object]]] = []
        self._n_saved, self._next_checkpoint = 0, 0.0

    def set_up(self, problem: Dispatch, tolerance: float) -> BlockPartition:
        return_freed_memory()
        threads = self._cluster.wait_for_workers()
        self._addresses = sorted(threads)[: _count(problem, len(threads))]
        self._n_threads = min(threads[address] for address in self._addresses)
        self._problem, self._tolerance = problem, tolerance
        share = problem.program.matrix.nnz / len(self._addresses)
        self._require_memory(
            [BLOCK_BYTES * share] * len(self._addresses), FACTOR_BYTES * share, 0.0
        )
        self._partition = BlockPartition(problem, len(self._addresses))
        logger.info("The interior-point method runs on %d worker(s).", len(self._addresses))
        return self._partition

    def call(self, method: HostMethod[P, Answer], /, *args: P.args, **kwargs: P.kwargs) -> Answer:
        def send() -> Answer:
            blocks = range(len(self._addresses))
            return self._actors.call(self._addresses[0], method, blocks, *args, **kwargs)

        if method is Host.factorise:
            self._with_recovery(self._checkpoint)
        answer = self._with_recovery(send)
        self._journal.append((method, send))
        return answer

    def efforts(self) -> list[Effort]:
        return self._with_recovery(lambda: self._actors.each(WorkerHost.effort))

    def check_memory(self, efforts: list[Effort]) -> None:
        taken = BLOCK_BYTES * self._problem.program.matrix.nnz / len(efforts)
        self._require_memory([effort.memory for effort in efforts], 0.0, taken)

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        by_host = self._with_recovery(
            lambda: self._actors.collect(WorkerHost.points, is_ray, is_projected)
        )
        return [point for points in by_host for point in points]

    def close(self) -> None:
        self._stop[0] = True
        with self._lock:
            self._actors.close()
            with contextlib.suppress(OSError), self._cluster.connected():
                self._cluster.client.run(remove_checkpoints, self._run, on_error="ignore")

    def _with_recovery(self, job: Callable[[], Answer]) -> Answer:
        with self._lock:
            for _ in range(ATTEMPTS):
                try:
                    if not self._is_ready:
                        self._restore()
                    return job()
                except WorkerLostError:
                    self._is_ready = False
                    self._actors.close()
                    self._reassign()
        raise RuntimeError(
            f"Workers were lost {ATTEMPTS} times in a row, probably for lack of memory. "
            "Give them more memory, or add workers."
        )

    def _restore(self) -> None:
        """Create the blocks, from a checkpoint if possible, and replay the journal."""
        if self._stop[0]:
            raise TimeLimitError
        addresses = list(dict.fromkeys(self._addresses))
        self._actors = actors = Actors[WorkerHost](self._cluster, addresses, self._stop)
        actors.start(partial(WorkerHost, self._run), self._n_threads)
        if not (self._n_saved and all(map(self._load, actors.by_address))):
            self._n_saved = 0
            for k, address in enumerate(self._addresses):
                actors.call(address, WorkerHost.receive, k, self._partition.part(k))
            actors.each(WorkerHost.build_received, self._tolerance)
        actors.each(
            WorkerHost.connect_actors,
            self._partition.border,
            [actors.by_address[a] for a in self._addresses],
        )
        if self._journal:
            logger.warning(
                "A worker was lost. Repeating %d step(s).", self._steps_since_checkpoint()
            )
        for _, send in self._journal[self._n_saved :]:
            send()
        self._is_ready = True

    def _load(self, address: str) -> bool:
        own = [k for k, host in enumerate(self._addresses) if host == address]
        return self._actors.call(address, WorkerHost.load, own, self._n_saved)

    def _checkpoint(self) -> None:
        """Write a checkpoint if one is due. Just before a factorisation, no factor is needed."""
        if self._steps_since_checkpoint() < CHECKPOINT_STEPS or time.time() < self._next_checkpoint:
            return
        started, n_calls = time.time(), len(self._journal)
        if error := max(self._actors.each(WorkerHost.save, n_calls, self._n_saved)):
            logger.warning(
                "Continuing without checkpoints, as a worker cannot write one: %s", error
            )
            self._next_checkpoint = math.inf
        else:
            self._n_saved = n_calls
            self._next_checkpoint = time.time() + CHECKPOINT_SPACING * (time.time() - started)

    def _steps_since_checkpoint(self) -> int:
        return sum(method is Host.factorise for method, _ in self._journal[self._n_saved :])

    def _reassign(self) -> None:
        """Reassign lost blocks. Each host's blocks must stay adjacent, or hosts could deadlock."""
        give_up = time.time() + REPLACEMENT_SECONDS
        while True:
            if self._stop[0]:
                raise TimeLimitError
            time.sleep(0.2)
            alive = self._cluster.wait_for_workers().keys()
            if len(alive) >= len(set(self._addresses)) or time.time() > give_up:
                break
        addresses, spare = self._addresses, set(alive) - set(self._addresses)
        for lost in [address for address in dict.fromkeys(addresses) if address not in alive]:
            k = addresses.index(lost)
            # Prefer a worker on the same machine, which can read the checkpoints.
            candidates = (
                spare or addresses[k - 1 : k] or [host for host in addresses if host in alive][:1]
            )
            successor = max(
                candidates, key=lambda address: get_address_host(address) == get_address_host(lost)
            )
            spare.discard(successor)
            addresses[:] = [successor if host == lost else host for host in addresses]

    def _require_memory(self, needs: list[float], later: float, taken: float) -> None:
        """Raise a `MemoryError` unless each worker has the bytes that it `needs` now.

        For the advice in the message, `later` is what each may need in addition, and `taken` what
        its block already occupies.
        """
        room = self._cluster.free_bytes()
        pairs = zip(
            needs, (room.get(a, math.inf) for a in dict.fromkeys(self._addresses)), strict=False
        )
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
