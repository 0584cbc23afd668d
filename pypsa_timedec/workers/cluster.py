"""The workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import pickle
import uuid
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from pypsa_timedec.workers.pool import WorkerLostError
from pypsa_timedec.workers.resident import Request, forget, serve

if TYPE_CHECKING:
    from distributed import Client

POLL_SECONDS = 0.5
WAIT_FOR_WORKERS = 120


class Cluster:
    """Lists the cluster's workers, as the same objects for as long as they live."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._workers: dict[str, DaskWorker] = {}

    def __call__(self) -> list[DaskWorker]:
        try:
            self._client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS)
        except TimeoutError as error:
            raise RuntimeError(
                f"The Dask cluster has had no worker for {WAIT_FOR_WORKERS} s. Scale it up, and "
                "call `client.wait_for_workers(...)` first."
            ) from error
        return [
            self._workers.setdefault(address, DaskWorker(self._client, address))
            for address in sorted(self._client.nthreads())
        ]


class DaskWorker:
    def __init__(self, client: Client, address: str) -> None:
        self._client, self._address = client, address
        self._closed = False

    def call(self, request: Request) -> Any:
        from distributed import KilledWorker

        client = self._client
        try:
            # As bytes, sent straight to the worker: Dask would otherwise search the
            # request for tasks and keep it on the scheduler.
            payload = client.scatter(
                pickle.dumps(request, pickle.HIGHEST_PROTOCOL),
                workers=[self._address],
                hash=False,
                timeout=2,
            )
            future = client.submit(
                _serve, payload, key=f"timedec-{uuid.uuid4().hex}", workers=[self._address]
            )
            # A task that is tied to a dead worker waits for ever.
            while not self._closed and self._address in client.nthreads():
                with contextlib.suppress(TimeoutError):
                    return future.result(POLL_SECONDS)
            future.cancel()
        except (KilledWorker, CancelledError, OSError):
            pass
        raise WorkerLostError

    def close(self, run: str) -> None:
        self._closed = True
        with contextlib.suppress(OSError, RuntimeError):
            if self._address in self._client.nthreads():
                self._client.run(forget, run, workers=[self._address])


def _serve(payload: bytes) -> Any:
    return serve(pickle.loads(payload))
