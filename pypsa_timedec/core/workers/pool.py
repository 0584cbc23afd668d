"""Hand calls to workers, and keep each stored object on the worker that first took it."""

from __future__ import annotations

import contextlib
import threading
import uuid
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol, Self

from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.stopping import has_passed
from pypsa_timedec.core.workers.cluster import Cluster
from pypsa_timedec.core.workers.messages import (
    MissingObjectError,
    Request,
    WorkerLostError,
    forget,
    release,
    serve,
    serve_some,
)

POLL_SECONDS = 0.1
#: A call that has lost this many workers is taken to be what kills them.
ATTEMPTS = 3
#: Calls on one worker's stored objects share a message, up to this many or for this long.
BATCH_CALLS, BATCH_SECONDS = 32, 0.5
#: One thread drives each worker. They start on demand, as a cluster may grow.
MAX_THREADS = 4096


class Call(NamedTuple):
    """A method call on the object that `make` builds. With a `key`, the worker keeps it."""

    make: Callable[[], Any]
    method: str
    args: tuple[Any, ...] = ()
    key: Hashable | None = None


class Worker(Protocol):
    def call(self, request: Request) -> Any:
        """Serve the request, and wait for its result."""

    def close(self, run: str) -> None:
        """End any call at once, and free what the run has stored."""


class Pool:
    """Runs calls on the workers that `list_workers` lists, or in this process if it lists none.

    `planned` is the number of local workers. They start only for several calls, or on `start`.
    The interior-point method uses the `cluster` in its own way, or else `threads` of this process.
    """

    def __init__(
        self,
        list_workers: Callable[[], Sequence[Worker]],
        deadline: float,
        planned: int = 0,
        threads: int = 1,
        cluster: Cluster | None = None,
    ) -> None:
        self._list_workers, self.deadline = list_workers, deadline
        self._planned, self.threads, self.cluster = planned, threads, cluster
        self._run = uuid.uuid4().hex
        self._workers: list[Worker] = []
        self._homes: dict[Hashable, Worker | None] = {}
        self._lock = threading.Lock()
        self._running: set[Future[bool]] = set()

    def __enter__(self) -> Self:
        if not self._planned:
            self._refresh_workers()
        self._threads = ThreadPoolExecutor(MAX_THREADS)
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.close(self._run)
        if self.cluster is not None:
            self.cluster.close(self._run)
        self._threads.shutdown()
        forget(self._run)

    def __len__(self) -> int:
        return max(len(self._workers), self._planned, 1)

    def start(self) -> None:
        if self._planned:
            self._planned = 0
            self._refresh_workers()

    def run(
        self,
        calls: Sequence[Call],
        on_progress: Callable[[int], None] = lambda done: None,
        timed: bool = True,
    ) -> list[Any]:
        """Return the calls' results, in order. Calls that are not `timed` ignore the deadline."""
        results: dict[int, Any] = {}
        if len(calls) > 1:
            self.start()
        for _ in range(ATTEMPTS):
            waiting = [index for index in range(len(calls)) if index not in results]
            if not waiting:
                break
            if not self._workers:
                for index in waiting:
                    self._check_time(timed)
                    results[index] = serve(self._request(calls[index], None))
                    on_progress(len(results))
            elif self._distribute(calls, waiting, results, on_progress, timed):
                self._refresh_workers()
        if len(results) < len(calls):
            raise RuntimeError(
                f"Workers were lost {ATTEMPTS} times in a row, probably for lack of memory. "
                "Give them more, or choose a shorter `horizon`."
            )
        return [results[index] for index in range(len(calls))]

    def release(self, keys: Iterable[Hashable]) -> None:
        """Free the objects stored under `keys`. A later call with such a key builds anew."""
        idle = self._await_idle()
        by_home: dict[Worker | None, list[Hashable]] = {}
        with self._lock:
            for key in self._homes.keys() & set(keys):
                by_home.setdefault(self._homes.pop(key), []).append(key)
        for worker, stored in by_home.items():
            if worker is None:
                release(self._run, stored)
            elif idle:
                with contextlib.suppress(WorkerLostError):
                    self._apply(worker, release, self._run, stored)

    def _refresh_workers(self) -> None:
        try:
            self._workers = list(self._list_workers())
        except TimeLimitError:  # Calls without a deadline can still run in this process.
            self._workers = []
        self._homes = {key: w for key, w in self._homes.items() if w in self._workers}

    def _await_idle(self) -> bool:
        """Wait for the calls of a run that was cut short, but not beyond the deadline."""
        while wait(self._running, POLL_SECONDS).not_done:
            if has_passed(self.deadline):
                return False
        return True

    def _distribute(
        self,
        calls: Sequence[Call],
        waiting: list[int],
        results: dict[int, Any],
        on_progress: Callable[[int], None],
        timed: bool,
    ) -> bool:
        """Keep all workers busy with the waiting calls; return whether one was lost."""
        if timed and not self._await_idle():
            raise TimeLimitError
        wait(self._running)
        self._running = {
            self._threads.submit(self._drive, worker, calls, waiting, results)
            for worker in self._workers
        }
        lost = False
        try:
            while self._running:
                finished, self._running = wait(self._running, POLL_SECONDS, FIRST_EXCEPTION)
                lost |= sum(future.result() for future in finished) < len(finished)
                on_progress(len(results))
                if self._running:
                    self._check_time(timed)
        finally:
            with self._lock:
                waiting.clear()
        return lost

    def _drive(
        self, worker: Worker, calls: Sequence[Call], waiting: list[int], results: dict[int, Any]
    ) -> bool:
        """Feed one worker until nothing is left for it; return whether it survived."""
        while batch := self._next_batch(worker, calls, waiting):
            try:
                requests = [self._request(calls[index], worker) for index in batch]
                served = self._apply(worker, serve_some, requests, BATCH_SECONDS)
            except (WorkerLostError, MissingObjectError):
                with self._lock:
                    self._homes = {key: w for key, w in self._homes.items() if w is not worker}
                return False
            del requests
            results.update(zip(batch, served, strict=False))
            with self._lock:
                waiting[:] = [index for index in waiting if index not in results]
        return True

    def _next_batch(self, worker: Worker, calls: Sequence[Call], waiting: list[int]) -> list[int]:
        """Return calls that only this worker can serve, or else claim one that any can."""
        with self._lock:
            if own := [i for i in waiting if self._homes.get(calls[i].key) is worker]:
                return own[:BATCH_CALLS]
            for index in waiting:
                if calls[index].key not in self._homes:
                    waiting.remove(index)
                    return [index]
        return []

    def _apply(self, worker: Worker, function: Callable[..., Any], *args: Any) -> Any:
        return worker.call(Request(self._run, None, function, "__call__", args))

    def _request(self, call: Call, worker: Worker | None) -> Request:
        # Building under the lock too: pandas indexes are not safe to share between threads.
        with self._lock:
            target = None if call.key in self._homes else call.make()
            if call.key is not None:
                self._homes[call.key] = worker
        return Request(self._run, call.key, target, call.method, call.args)

    def _check_time(self, timed: bool) -> None:
        if timed and has_passed(self.deadline):
            raise TimeLimitError
