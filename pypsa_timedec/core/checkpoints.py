"""Save the `Start` of a running method now and then, so that a killed run can go on from there."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pypsa_timedec.core.contract import Start
    from pypsa_timedec.core.problem.scaled import Scaled

#: Saving takes at most this share of the time.
TIME_SHARE = 0.1


class Paced:
    """Runs a job within `TIME_SHARE` of the time, and at most once in `seconds`."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._seconds, self._due = seconds, time.monotonic() + seconds

    def run(self, job: Callable[[], object], is_last: bool = False) -> None:
        if (began := time.monotonic()) >= self._due or is_last:
            job()
            self._due = began + max((time.monotonic() - began) / TIME_SHARE, self._seconds)


class Checkpoints:
    """`write` stores a start, which is in the units of the scaled problem that comes with it."""

    def __init__(self, write: Callable[[Scaled, Start], None] | None = None) -> None:
        self._write, self._paced = write, Paced()
        #: The problem that is being solved.
        self.scaled: Scaled | None = None

    @property
    def are_wanted(self) -> bool:
        return self._write is not None

    def offer(self, start: Callable[[], Start], is_last: bool = False) -> None:
        """Compute and save the start, unless the last one was saved too recently."""
        if (write := self._write) is not None and (scaled := self.scaled) is not None:
            self._paced.run(lambda: write(scaled, start()), is_last)
