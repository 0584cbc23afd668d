"""The workers of a Dask cluster."""

from __future__ import annotations

import asyncio
import contextlib
import math
import socket
import sys
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import TYPE_CHECKING, Any

import psutil

from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.stopping import has_passed
from pypsa_timedec.core.workers.liveness import Liveness, occupy
from pypsa_timedec.core.workers.messages import (
    Request,
    WorkerLostError,
    answer,
    decode,
    encode,
    forget,
)
from pypsa_timedec.core.workers.resources import available_bytes

if TYPE_CHECKING:
    from distributed import Client, Worker

POLL_SECONDS = 0.5
WAIT_FOR_WORKERS = 120
#: How long to wait for a worker to free a run's data. A frozen one does so when it goes on.
CLOSE_SECONDS = 1.0
#: A request of up to this many bytes travels inside its task, which saves a round trip.
SMALL_REQUEST = 200_000
#: What a worker takes to load SciPy, numba and the kernels.
KERNEL_BYTES = 150_000_000


class Cluster:
    """Lists the cluster's workers, as the same objects for as long as they live."""

    def __init__(self, client: Client, deadline: float) -> None:
        self.client, self._deadline = client, deadline
        self._workers: dict[str, DaskWorker] = {}
        self._liveness = Liveness(deadline)

    def __call__(self) -> list[DaskWorker]:
        return [self._workers[address] for address in sorted(self.wait_for_workers())]

    def connected(self) -> contextlib.AbstractContextManager[None]:
        return _connected(self.client)

    def threads(self, must_run_tasks: bool = True) -> dict[str, int]:
        """Return by address the threads of each worker that is not lost."""
        with self.connected():
            # `scheduler_info` hides a lost scheduler, and `nthreads` does not.
            threads, workers = self.client.nthreads(), self.client.scheduler_info(n_workers=-1)
        alive = self._liveness.of(workers["workers"], must_run_tasks)
        return {address: count for address, count in threads.items() if address in alive}

    def wait_for_workers(self) -> dict[str, int]:
        """As `threads`, once there are any. They count as busy from then on."""
        with self.connected():
            threads = self.threads() or self._wait_for_first()
            for address in threads.keys() - self._workers.keys():
                self._workers[address] = DaskWorker(self, address)
            for address in self._workers.keys() - self.client.nthreads().keys():
                self._workers.pop(address).release()
        return threads

    def close(self, run: str) -> None:
        for worker in self._workers.values():
            worker.close(run)

    def begin(self, request: Awaitable[Any]) -> Future[Any]:
        """Begin an asynchronous call. Dask's timeouts would cancel transfers that others share."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(_awaited(request), loop.asyncio_loop)

    def result(self, request: Awaitable[Any], is_wanted: Callable[[], bool]) -> Any:
        """Wait while the call `is_wanted`. With a lost worker, it would never end."""
        reply = self.begin(request)
        while True:
            with contextlib.suppress(TimeoutError):
                return reply.result(POLL_SECONDS)
            if reply.done() or not is_wanted():
                raise WorkerLostError

    def free_bytes(self) -> dict[str, float]:
        """Return each worker's free memory, within its own limit and its share of the machine."""
        with self.connected():
            asked = list(self.threads(must_run_tasks=False))
            found = self.result(
                self.client.run(_free_bytes, workers=asked, on_error="ignore", asynchronous=True),
                lambda: self.threads(False).keys() >= set(asked) and not has_passed(self._deadline),
            )
        neighbours = Counter(machine for machine, _, _ in found.values())
        return {
            address: min(own, shared / neighbours[machine])
            for address, (machine, own, shared) in found.items()
        }

    def _wait_for_first(self) -> dict[str, int]:
        give_up = time.time() + WAIT_FOR_WORKERS
        # An adaptive cluster starts a worker only for a task that waits.
        demand = self.client.submit(int, key=_new_key())
        try:
            while not (threads := self.threads()):
                if has_passed(self._deadline):
                    raise TimeLimitError
                if time.time() > give_up:
                    raise RuntimeError(
                        f"The Dask cluster has had no worker for {WAIT_FOR_WORKERS} s, or only "
                        "frozen and paused ones. Scale it up or give its workers more memory, and "
                        "call `client.wait_for_workers(...)` first."
                    )
                time.sleep(POLL_SECONDS / 5)
        finally:
            demand.release()
        return threads


class DaskWorker:
    def __init__(self, cluster: Cluster, address: str) -> None:
        self._cluster, self._client, self._address = cluster, cluster.client, address
        self._closed = False
        self._occupation = self._client.submit(occupy, key=_new_key(), workers=[address])

    def call(self, request: Request) -> Any:
        # As bytes: Dask would otherwise search the request for tasks.
        payload = encode(request, same_process=self._address.startswith("inproc:"))
        with _connected(self._client):
            reply = self._exchange(payload)
        return decode(reply)

    def release(self) -> None:
        self._closed = True
        self._occupation.release()

    def close(self, run: str) -> None:
        if self._closed:
            return
        self.release()
        with contextlib.suppress(OSError, RuntimeError), _connected(self._client):
            done = self._client.run(
                forget, run, workers=[self._address], on_error="ignore", asynchronous=True
            )
            self._cluster.begin(done).result(CLOSE_SECONDS)

    def _exchange(self, payload: bytes) -> bytes:
        from distributed import KilledWorker

        client, here = self._client, [self._address]
        with (
            contextlib.suppress(KilledWorker, CancelledError, asyncio.CancelledError, OSError),
            contextlib.ExitStack() as held,
        ):
            task: Any = payload
            if len(payload) > SMALL_REQUEST:
                task = self._result(
                    client.scatter(payload, workers=here, hash=False, timeout=2, asynchronous=True)
                )
                held.callback(task.release)
            future = client.submit(answer, task, key=_new_key(), workers=here)
            # A traceback may keep this frame, and with it the data on the worker.
            held.callback(future.release)
            return bytes(self._result(client.gather(future, asynchronous=True)))
        raise WorkerLostError

    def _result(self, request: Awaitable[Any]) -> Any:
        return self._cluster.result(
            request, lambda: not self._closed and self._address in self._cluster.threads()
        )


async def _awaited(request: Awaitable[Any]) -> Any:
    return await request


@contextlib.contextmanager
def _connected(client: Client) -> Iterator[None]:
    """Raise a clear error for a lost scheduler, which Dask reports in many unrelated ways."""
    lost = ConnectionError(
        "The Dask client is closed or has lost its scheduler. Connect a new `Client`."
    )
    if client.status != "running":
        raise lost
    try:
        yield
    except Exception as error:
        if client.status != "running" or isinstance(error, OSError):
            raise lost from error
        raise


def _free_bytes(dask_worker: Worker) -> tuple[str, float, float]:
    """Dask pauses a worker at some share of its limit, and kills it soon after."""
    manager = dask_worker.memory_manager
    limit = (manager.memory_limit or math.inf) * (manager.memory_pause_fraction or 1.0)
    # Workers that are threads share the caller's memory.
    used = 0 if dask_worker.address.startswith("inproc:") else psutil.Process().memory_info().rss
    used += 0 if "numba" in sys.modules else KERNEL_BYTES
    return socket.gethostname(), limit - used, available_bytes()


def _new_key() -> str:
    return f"timedec-{uuid.uuid4().hex}"
