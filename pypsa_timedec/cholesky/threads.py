"""Compiled kernels, and the threads that run them side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pypsa_timedec.arrays import Floats
from pypsa_timedec.workers.resources import available_cores

Function = TypeVar("Function", bound=Callable[..., Any])

#: Memory, not arithmetic, limits more threads than this.
MOST_LANES = 16
#: A shorter vector is not worth sharing out.
SHORT = 30_000


def kernel(function: Function) -> Function:
    """Compile at the first call, and keep the result on disk if some folder can be written."""
    options: dict[str, Any] = {
        "nogil": True,
        # No kernel allocates, and counting references to slices would take longer than the sums.
        "_nrt": False,
        "no_cfunc_wrapper": True,
        # A call passes each array field by field, which takes longer than a short loop.
        "forceinline": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz"},
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


class Threads:
    """Work is cut into `lanes` by the machine's cores, so rounding is the same for any `count`."""

    def __init__(self, count: int) -> None:
        self.lanes = min(available_cores(), MOST_LANES)
        self.count = min(count, self.lanes)
        self._executor = ThreadPoolExecutor(self.count)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        is_shared = self.count > 1 and len(items) > 1
        return list((self._executor.map if is_shared else map)(function, items))

    def over(self, size: int, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call `function(start, stop, *args)` on the parts of `range(size)`."""
        return self.map(lambda part: function(*part, *args), self._parts(0, size))

    def summing(
        self,
        start: int,
        stop: int,
        shape: tuple[int, int],
        function: Callable[..., Any],
        *args: Any,
    ) -> tuple[Floats, list[Any]]:
        """As `over`, with an array before the `args` that each part adds to; return its total."""
        parts = [(*part, np.zeros(shape)) for part in self._parts(start, stop)]
        results = self.map(lambda part: function(*part, *args), parts)
        return np.sum([part[2] for part in parts], axis=0), results

    def _parts(self, start: int, stop: int) -> list[tuple[int, int]]:
        count = self.lanes if stop - start > SHORT else 1
        return list(pairwise(start + (stop - start) * k // count for k in range(count + 1)))

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
