"""Threads that run kernels side by side, while the caller listens for Ctrl-C and the deadline."""

from __future__ import annotations

import copy
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.workers.resources import available_cores

Result = TypeVar("Result")

#: More threads than this on one job would mostly wait for each other.
MOST_LANES = 16
#: A shorter vector is not worth sharing out.
SHORT = 30_000
#: A worker waits for at most one other at each level of the tree of blocks.
MOST_WAITING = 32
POLL_SECONDS = 0.05


class Threads:
    """Work is cut into `lanes` by the machine's cores, so rounding is the same for any `count`.

    Long kernels watch `stop`, and return with their work unfinished once it is set.
    """

    def __init__(self, count: int, lanes: int | None = None) -> None:
        self.lanes = lanes or available_cores()
        self.count = min(count, self.lanes)
        #: Whether other work runs beside that which is given to this object.
        self._is_share = False
        self.stop = np.zeros(1, dtype=bool)
        self._executors = [ThreadPoolExecutor(size) for size in (1, self.count, MOST_WAITING)]
        self._leader, self._others, self._waiters = self._executors

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop[0] = True
        for executor in self._executors:
            executor.shutdown(wait=False)

    def share(self, parts: int) -> Threads:
        """Return the same threads, for one of so many jobs that run side by side."""
        share = copy.copy(self)
        share.lanes, share._is_share = min(max(self.lanes // parts, 1), MOST_LANES), parts > 1
        return share

    def for_waiting(self) -> Threads:
        """Return further threads with the same `stop`, for jobs that mostly wait."""
        waiting = copy.copy(self)
        waiting.count, waiting.lanes, waiting._others = MOST_WAITING, MOST_WAITING, self._waiters
        return waiting

    def for_blas(self) -> AbstractContextManager[object]:
        """Lend these threads to BLAS, unless other jobs need them."""
        if self._is_share or self.count == 1:
            return nullcontext()
        return _libraries().limit(limits=self.count, user_api="blas")

    def run(self, job: Callable[[], Result], deadline: float = math.inf) -> Result:
        """Wait for a job. An interrupt never lands in it, which would break numba's compiler."""
        future = self._leader.submit(_quietly, job)
        while not wait([future], POLL_SECONDS).done:
            if time.time() > deadline:
                self.stop[0] = True
                raise TimeLimitError
        return future.result()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """This thread takes its share of the items too, so that calls may be nested."""
        results: list[Any] = [None] * len(items)
        places = iter(range(len(items)))

        def work() -> None:
            for place in places:
                if not self.stop[0]:
                    results[place] = function(items[place])

        count = min(self.count, self.lanes, len(items))
        helpers = [self._others.submit(_quietly, work) for _ in range(count - 1)]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        if self.stop[0]:
            raise TimeLimitError
        return results

    def over(self, size: int, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call `function(start, stop, *args)` on the parts of `range(size)`."""
        return self.map(lambda part: function(*part, *args), self._parts(size))

    def summing(
        self, size: int, shape: tuple[int, int], function: Callable[..., Any], *args: Any
    ) -> tuple[Floats, list[Any]]:
        """As `over`, with an array before the `args` that each part adds to; return its total."""
        parts = [(*part, np.zeros(shape)) for part in self._parts(size)]
        results = self.map(lambda part: function(*part, *args), parts)
        return np.sum([part[2] for part in parts], axis=0), results

    def _parts(self, size: int) -> list[tuple[int, int]]:
        count = self.lanes if size > SHORT else 1
        return list(pairwise(size * k // count for k in range(count + 1)))


class _OneBlasThread:
    """BLAS has one setting for the process, so the first solve sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(threadpool_limits(1, "blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


one_blas_thread = _OneBlasThread()
_libraries = cache(ThreadpoolController)


def _quietly(job: Callable[[], Result]) -> Result:
    """numpy's handling of errors is by thread. An iterate that overflows is noticed as a stall."""
    with np.errstate(all="ignore"):
        return job()
