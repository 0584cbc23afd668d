"""One line of a run's history."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol


class Step(NamedTuple):
    """What one pass did, in scaled units."""

    stage: str
    solves: int
    snapshots: int
    mismatch: float
    relative_mismatch: float
    cost: float
    lower_bound: float
    gap: float
    solve_seconds: float = math.nan
    slowest_solve: float = math.nan


class Observer(Protocol):
    def begin(self, stage: str) -> None:
        """Note that a pass begins."""

    def progress(self, done: int, total: int) -> None:
        """Note how many solves of the current pass have finished."""

    def record(self, step: Step) -> bool:
        """Note a finished pass, and return whether the user asks to stop iterating."""
