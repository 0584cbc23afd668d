"""Threads that run kernels in parallel, while the caller watches for Ctrl-C and the deadline."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.stopping import NEVER, has_passed
from pypsa_timedec.core.workers.resources import available_cores

Result = TypeVar("Result")

#: More threads than this on one job would mostly wait for each other.
MAX_LANES = 16
#: A shorter vector is not worth splitting between threads.
MIN_PARALLEL_SIZE = 30_000
#: A worker waits for at most one other at each level of the tree of blocks.
MAX_WAITING = 32
POLL_SECONDS = 0.05


class Threads:
    """A pool of `count` threads.

    Work is split into `lanes` pieces, one per core of the machine, so that rounding does not depend
    on `count`. Long kernels poll `stop`, and return unfinished once it is set.
    """

    def __init__(self, count: int, lanes: int | None = None) -> None:
        self.lanes = lanes or available_cores()
        self.count = min(count, self.lanes)
        #: Whether other jobs run on the same threads at the same time.
        self._is_share = False
        self.stop = np.zeros(1, dtype=bool)
        self._executors = [
            ThreadPoolExecutor(size, initializer=one_blas_thread.limit_this_thread)
            for size in (1, self.count, MAX_WAITING)
        ]
        self._leader, self._others, self._waiters = self._executors

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop[0] = True
        for executor in self._executors:
            executor.shutdown(wait=False)

    def share(self, parts: int) -> Threads:
        """Return a view of these threads for one of `parts` jobs that run in parallel."""
        share = copy.copy(self)
        share.lanes, share._is_share = min(max(self.lanes // parts, 1), MAX_LANES), parts > 1
        return share

    def for_waiting(self) -> Threads:
        """Return further threads with the same `stop`, for jobs that mostly wait."""
        waiting = copy.copy(self)
        waiting.count, waiting.lanes, waiting._others = MAX_WAITING, MAX_WAITING, self._waiters
        return waiting

    def for_blas(self) -> AbstractContextManager[object]:
        """Let BLAS use this many threads, unless other jobs need them."""
        if self._is_share or self.count == 1:
            return nullcontext()
        return one_blas_thread.raised_to(self.count)

    def run(self, job: Callable[[], Result], deadline: float = NEVER) -> Result:
        """Run a job on another thread, as a Ctrl-C within it could break numba's compiler."""
        future = self._leader.submit(_without_warnings, job)
        while not wait([future], POLL_SECONDS).done:
            if has_passed(deadline):
                self.stop[0] = True
                raise TimeLimitError
        return future.result()

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Map in parallel. The calling thread works too, so that calls can be nested."""
        results: list[Any] = [None] * len(items)
        places = iter(range(len(items)))

        def work() -> None:
            for place in places:
                if not self.stop[0]:
                    results[place] = function(items[place])

        count = min(self.count, self.lanes, len(items))
        helpers = [self._others.submit(_without_warnings, work) for _ in range(count - 1)]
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
        """Like `over`, but pass each part an accumulator before `args`, and return their sum."""
        parts = [(*part, np.zeros(shape)) for part in self._parts(size)]
        results = self.map(lambda part: function(*part, *args), parts)
        return np.sum([part[2] for part in parts], axis=0), results

    def _parts(self, size: int) -> list[tuple[int, int]]:
        count = self.lanes if size > MIN_PARALLEL_SIZE else 1
        return list(pairwise(size * k // count for k in range(count + 1)))


class _OneBlasThread:
    """Limits BLAS during a solve, whether its setting is for the process or for each thread.

    That depends on the library and on threadpoolctl's version. A thread restores its own setting,
    and the last of the solves that overlap restores that of the process.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        #: The libraries in use, with their settings before the first solve.
        self._original: dict[LibController, int] = {}
        self._per_thread: list[LibController] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            libraries = self._original if self._users else _blas_libraries()
            before = _counts(libraries)
            _set_counts(dict.fromkeys(libraries, 1))
            if not self._users:
                with ThreadPoolExecutor(1) as other:
                    seen = other.submit(_counts, libraries).result()
                self._original, self._per_thread = before, [k for k in seen if seen[k] != 1]
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                own = {library: before[library] for library in self._per_thread}
                _set_counts(own if self._users else self._original | own)

    @property
    def is_in_force(self) -> bool:
        return self._users > 0

    def limit_this_thread(self) -> None:
        with self._lock:
            if self._users:
                _set_counts(dict.fromkeys(self._original, 1))

    @contextmanager
    def raised_to(self, count: int) -> Iterator[None]:
        with self():  # A kernel can outlast its solve, and then has to restore the setting.
            with self._lock:
                _set_counts(dict.fromkeys(self._original, count))
            try:
                yield
            finally:
                self.limit_this_thread()


one_blas_thread = _OneBlasThread()


def _blas_libraries() -> list[LibController]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _counts(libraries: Iterable[LibController]) -> dict[LibController, int]:
    return {library: library.get_num_threads() for library in libraries}


def _set_counts(counts: dict[LibController, int]) -> None:
    for library, count in counts.items():
        # Newer versions ignore all threads but the first to set OpenBLAS, until it is released.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


def _without_warnings(job: Callable[[], Result]) -> Result:
    """Ignore numpy's errors, a per-thread setting. An overflow is detected later, as a stall."""
    with np.errstate(all="ignore"):
        return job()
