"""Hand calls to workers, and keep each stored object on the worker that first took it."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol, Self

from pypsa_timedec.failures import TimeLimitError
from pypsa_timedec.workers.resident import MissingResidentError, Request, forget, serve

POLL_SECONDS = 0.1
#: A call that has lost this many workers is taken to be what kills them.
ATTEMPTS = 3


class Call(NamedTuple):
    """A method call on the object that `make` builds. With a `key`, the worker keeps it."""

    make: Callable[[], Any]
    method: str
    args: tuple[Any, ...] = ()
    key: Hashable | None = None


class WorkerLostError(Exception):
    """A worker has gone, and others can take its work."""


class Worker(Protocol):
    def call(self, request: Request) -> Any:
        """Serve the request, and wait for its result."""

    def close(self, run: str) -> None:
        """End any call at once, and free what the run has stored."""


class Pool:
    """Runs calls on the workers that `recruit` lists, or in this process if it lists none."""

    def __init__(self, recruit: Callable[[], Sequence[Worker]], deadline: float) -> None:
        self._recruit, self.deadline = recruit, deadline
        self._run = uuid.uuid4().hex
        self._workers: list[Worker] = []
        self._homes: dict[Hashable, Worker | None] = {}
        self._lock = threading.Lock()
        self._running: set[Future[bool]] = set()

    def __enter__(self) -> Self:
        self._workers = list(self._recruit())
        self._threads = ThreadPoolExecutor(max(len(self._workers), 1))
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.close(self._run)
        self._threads.shutdown()
        forget(self._run)

    def __len__(self) -> int:
        return max(len(self._workers), 1)

    def run(
        self,
        calls: Sequence[Call],
        on_progress: Callable[[int], None] = lambda done: None,
        timed: bool = True,
    ) -> list[Any]:
        """Return the calls' results, in order. Calls that are not `timed` ignore the deadline."""
        results: dict[int, Any] = {}
        if not self._workers:
            for index, call in enumerate(calls):
                self._check_time(timed)
                results[index] = serve(self._request(call, None))
                on_progress(len(results))
        for _ in range(ATTEMPTS):
            waiting = [index for index in range(len(calls)) if index not in results]
            if not waiting:
                break
            lost = self._share_out(calls, waiting, results, on_progress, timed)
            if lost:
                self._workers = list(self._recruit())
                self._homes = {key: w for key, w in self._homes.items() if w in self._workers}
        if len(results) < len(calls):
            raise RuntimeError(
                f"Workers were lost {ATTEMPTS} times in a row, probably for lack of memory. "
                "Give them more, or choose a shorter `horizon`."
            )
        return [results[index] for index in range(len(calls))]

    def _share_out(
        self,
        calls: Sequence[Call],
        waiting: list[int],
        results: dict[int, Any],
        on_progress: Callable[[int], None],
        timed: bool,
    ) -> bool:
        """Keep all workers busy with the waiting calls; return whether one was lost."""
        wait(self._running)  # A run that was cut short may still occupy a worker.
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
        while True:
            with self._lock:
                index = next(
                    (i for i in waiting if self._homes.get(calls[i].key, worker) is worker), None
                )
                if index is None:
                    return True
                waiting.remove(index)
            try:
                results[index] = worker.call(self._request(calls[index], worker))
            except (WorkerLostError, MissingResidentError):
                with self._lock:
                    self._homes = {key: w for key, w in self._homes.items() if w is not worker}
                return False

    def _request(self, call: Call, worker: Worker | None) -> Request:
        # Building under the lock too: pandas indexes are not safe to share between threads.
        with self._lock:
            target = None if call.key in self._homes else call.make()
            if call.key is not None:
                self._homes[call.key] = worker
        return Request(self._run, call.key, target, call.method, call.args)

    def _check_time(self, timed: bool) -> None:
        if timed and time.time() > self.deadline:
            raise TimeLimitError
