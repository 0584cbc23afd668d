"""One block on each worker of a Dask cluster.

A block is determined by the calls that it has had. So when a worker dies, all go back to their last
checkpoint, the calls since then are made again, and the method goes on as if nothing had happened.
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
from pypsa_timedec.core.ipm.cutting import Cutting, seam_width
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.hosts import HostMethod
from pypsa_timedec.core.ipm.worker_host import WorkerHost, remove_checkpoints
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.workers.actors import Actors
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import WorkerLostError
from pypsa_timedec.core.workers.pool import ATTEMPTS
from pypsa_timedec.core.workers.resources import return_freed_memory

logger = logging.getLogger("pypsa_timedec")

#: A block's dense border may have this many entries for each of its sparse ones, or be this narrow.
DENSE_SHARE, NARROW = 8, 2000
#: Checkpoints are at least so many steps apart, and so many times as long as one takes to write.
CHECKPOINT_STEPS, CHECKPOINT_SPACING = 4, 10
#: How long to wait for a lost worker's successor, before a neighbour takes its block too.
REPLACEMENT_SECONDS = 10.0
#: For each entry of the matrix, the bytes of a block, and those of a large factor on top.
BLOCK_BYTES, FACTOR_BYTES = 200, 300
#: A worker holds about so many dense matrices of its border's size.
DENSE_COPIES = 8


class OnCluster:
    def __init__(self, cluster: Cluster, stop: Mask) -> None:
        self._cluster, self._stop, self._run = cluster, stop, f"timedec-{uuid.uuid4().hex}"
        self._actors = Actors[WorkerHost](cluster, [], stop)
        self._is_whole, self._lock = False, threading.Lock()
        #: By block, its worker's address.
        self._homes: list[str] = []
        #: All calls so far, and how many of them the last checkpoint has had.
        self._journal: list[tuple[HostMethod[..., object], Callable[[], object]]] = []
        self._mark, self._next_checkpoint = 0, 0.0

    def set_up(self, problem: Dispatch, tolerance: float) -> Cutting:
        return_freed_memory()
        threads = self._cluster.wait_for_workers()
        self._homes = sorted(threads)[: _count(problem, len(threads))]
        self._n_threads = min(threads[address] for address in self._homes)
        self._problem, self._tolerance = problem, tolerance
        share = problem.program.matrix.nnz / len(self._homes)
        self._check_room([BLOCK_BYTES * share] * len(self._homes), FACTOR_BYTES * share, 0.0)
        self._cutting = Cutting(problem, len(self._homes))
        logger.info("The interior-point method runs on %d worker(s).", len(self._homes))
        return self._cutting

    def call(self, method: HostMethod[P, Answer], /, *args: P.args, **kwargs: P.kwargs) -> Answer:
        def send() -> Answer:
            blocks = range(len(self._homes))
            return self._actors.call(self._homes[0], method, blocks, *args, **kwargs)

        if method is Host.factorise:
            self._survive(self._checkpoint)
        answer = self._survive(send)
        self._journal.append((method, send))
        return answer

    def efforts(self) -> list[Effort]:
        return self._survive(lambda: self._actors.each(WorkerHost.effort))

    def check_memory(self, efforts: list[Effort]) -> None:
        taken = BLOCK_BYTES * self._problem.program.matrix.nnz / len(efforts)
        self._check_room([effort.memory for effort in efforts], 0.0, taken)

    def points(self, is_ray: bool, is_projected: bool) -> list[Point]:
        by_host = self._survive(
            lambda: self._actors.collect(WorkerHost.points, is_ray, is_projected)
        )
        return [point for points in by_host for point in points]

    def close(self) -> None:
        self._stop[0] = True
        with self._lock:
            self._actors.close()
            with contextlib.suppress(OSError), self._cluster.connected():
                self._cluster.client.run(remove_checkpoints, self._run, on_error="ignore")

    def _survive(self, job: Callable[[], Answer]) -> Answer:
        with self._lock:
            for _ in range(ATTEMPTS):
                try:
                    if not self._is_whole:
                        self._restore()
                    return job()
                except WorkerLostError:
                    self._is_whole = False
                    self._actors.close()
                    self._rehouse()
        raise RuntimeError(
            f"Workers were lost {ATTEMPTS} times in a row, probably for lack of memory. "
            "Give them more, or add workers."
        )

    def _restore(self) -> None:
        """Bring new blocks to where the journal ends. At first it is empty."""
        if self._stop[0]:
            raise TimeLimitError
        addresses = list(dict.fromkeys(self._homes))
        self._actors = actors = Actors[WorkerHost](self._cluster, addresses, self._stop)
        actors.start(partial(WorkerHost, self._run), self._n_threads)
        if not (self._mark and all(map(self._load, actors.by_address))):
            self._mark = 0
            for k, address in enumerate(self._homes):
                actors.call(address, WorkerHost.receive, k, self._cutting.part(k))
            actors.each(WorkerHost.build_received, self._tolerance)
        actors.each(
            WorkerHost.meet, self._cutting.border, [actors.by_address[a] for a in self._homes]
        )
        if self._journal:
            logger.warning("A worker was lost. Repeating %d step(s).", self._steps_since_mark())
        for _, send in self._journal[self._mark :]:
            send()
        self._is_whole = True

    def _load(self, address: str) -> bool:
        own = [k for k, home in enumerate(self._homes) if home == address]
        return self._actors.call(address, WorkerHost.load, own, self._mark)

    def _checkpoint(self) -> None:
        """Just before a factorisation, so that no factor needs keeping."""
        if self._steps_since_mark() < CHECKPOINT_STEPS or time.time() < self._next_checkpoint:
            return
        started, mark = time.time(), len(self._journal)
        if error := max(self._actors.each(WorkerHost.save, mark, self._mark)):
            logger.warning("Going on without checkpoints, as a worker cannot write one: %s", error)
            self._next_checkpoint = math.inf
        else:
            self._mark = mark
            self._next_checkpoint = time.time() + CHECKPOINT_SPACING * (time.time() - started)

    def _steps_since_mark(self) -> int:
        return sum(method is Host.factorise for method, _ in self._journal[self._mark :])

    def _rehouse(self) -> None:
        """A worker's blocks stay neighbours, or two hosts could wait for each other."""
        give_up = time.time() + REPLACEMENT_SECONDS
        while True:
            if self._stop[0]:
                raise TimeLimitError
            time.sleep(0.2)
            alive = self._cluster.wait_for_workers().keys()
            if len(alive) >= len(set(self._homes)) or time.time() > give_up:
                break
        homes, spare = self._homes, set(alive) - set(self._homes)
        for lost in [address for address in dict.fromkeys(homes) if address not in alive]:
            k = homes.index(lost)
            # One on the same machine sees the checkpoints.
            heirs = spare or homes[k - 1 : k] or [home for home in homes if home in alive][:1]
            heir = max(
                heirs, key=lambda address: get_address_host(address) == get_address_host(lost)
            )
            spare.discard(heir)
            homes[:] = [heir if home == lost else home for home in homes]

    def _check_room(self, needs: list[float], later: float, taken: float) -> None:
        """Each worker `needs` so much now, and perhaps more `later`. Its block has `taken` some."""
        room = self._cluster.free_bytes()
        pairs = zip(
            needs, (room.get(a, math.inf) for a in dict.fromkeys(self._homes)), strict=False
        )
        needed, free = max(pairs, key=lambda pair: pair[0] - pair[1])
        if needed <= free:
            return
        dense = DENSE_COPIES * 8 * (1.25 * seam_width(self._problem)) ** 2
        whole, spare = (needed + later + taken) * len(needs), max(free + taken - dense, 1.0)
        count = max(math.ceil(whole / spare), len(needs) + 1)
        way_out = f"It needs {count} workers of this size, or workers with more memory."
        if count > _count(self._problem, count):
            way_out = "More workers would not help, so give each more memory."
        raise MemoryError(
            f"The interior-point method needs about {(needed + later) / 1e9:.3g} GB more on each "
            f"of {len(needs)} workers, and one has {max(free, 0) / 1e9:.3g} GB free. {way_out}"
        )


def _count(problem: Dispatch, n_workers: int) -> int:
    """One block for each worker, unless the seams between them would outweigh them."""
    width = seam_width(problem)
    most = DENSE_SHARE * problem.program.matrix.nnz / width**2 if width > NARROW else n_workers
    return max(int(min(n_workers, problem.n_snapshots, most)), 1)
