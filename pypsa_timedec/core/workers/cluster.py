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
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

import psutil

from pypsa_timedec.core.failures import TimeLimitError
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
#: A request of up to this many bytes travels inside its task, which saves a round trip.
SMALL_REQUEST = 200_000
#: What a worker takes to load SciPy, numba and the kernels.
KERNEL_BYTES = 150_000_000


class Cluster:
    """Lists the cluster's workers, as the same objects for as long as they live."""

    def __init__(self, client: Client, deadline: float) -> None:
        self.client, self._deadline = client, deadline
        self._workers: dict[str, DaskWorker] = {}

    def __call__(self) -> list[DaskWorker]:
        return [
            self._workers.setdefault(address, DaskWorker(self.client, address))
            for address in sorted(self.wait_for_workers())
        ]

    def connected(self) -> contextlib.AbstractContextManager[None]:
        return _connected(self.client)

    def threads(self) -> dict[str, int]:
        """Return each worker's number of threads, by its address."""
        with self.connected():
            return dict(self.client.nthreads())

    def wait_for_workers(self) -> dict[str, int]:
        """As `threads`, once there are any."""
        with self.connected():
            return self.threads() or self._wait_for_first()

    def free_bytes(self) -> dict[str, float]:
        """Return each worker's free memory, within its own limit and its share of the machine."""
        with self.connected():
            found = self.client.run(_free_bytes, on_error="ignore")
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
            while not (addresses := self.client.nthreads()):
                if time.time() > self._deadline:
                    raise TimeLimitError
                if time.time() > give_up:
                    raise RuntimeError(
                        f"The Dask cluster has had no worker for {WAIT_FOR_WORKERS} s. Scale it "
                        "up, and call `client.wait_for_workers(...)` first."
                    )
                time.sleep(POLL_SECONDS / 5)
        finally:
            demand.release()
        return dict(addresses)


class DaskWorker:
    def __init__(self, client: Client, address: str) -> None:
        self._client, self._address = client, address
        self._closed = False

    def call(self, request: Request) -> Any:
        # As bytes: Dask would otherwise search the request for tasks.
        payload = encode(request, same_process=self._address.startswith("inproc:"))
        with _connected(self._client):
            reply = self._exchange(payload)
        return decode(reply)

    def close(self, run: str) -> None:
        self._closed = True
        with contextlib.suppress(OSError, RuntimeError), _connected(self._client):
            if self._is_alive():
                self._client.run(forget, run, workers=[self._address])

    def _exchange(self, payload: bytes) -> bytes:
        from distributed import KilledWorker

        client, here = self._client, [self._address]
        with (
            contextlib.suppress(KilledWorker, CancelledError, asyncio.CancelledError, OSError),
            contextlib.ExitStack() as held,
        ):
            task: Any = payload
            if len(payload) > SMALL_REQUEST:
                task = client.scatter(payload, workers=here, hash=False, timeout=2)
                held.callback(task.release)
            future = client.submit(answer, task, key=_new_key(), workers=here)
            # A traceback may keep this frame, and with it the data on the worker.
            held.callback(future.release)
            # A timeout in `future.result` would cancel the transfer, which threads share.
            loop: Any = client.loop
            reply = asyncio.run_coroutine_threadsafe(
                client.gather(future, asynchronous=True), loop.asyncio_loop
            )
            while True:
                with contextlib.suppress(TimeoutError):
                    return bytes(reply.result(POLL_SECONDS))
                # A task that is tied to a dead worker waits for ever.
                if self._closed or not self._is_alive():
                    future.cancel()
                    break
        raise WorkerLostError

    def _is_alive(self) -> bool:
        return self._address in self._client.nthreads()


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
