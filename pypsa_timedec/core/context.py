"""A method's environment: its tolerances, its workers, and the observer of its progress."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from pypsa_timedec.core.checkpoints import Checkpoints
from pypsa_timedec.core.problem.scaling import Scaling
from pypsa_timedec.core.problem.tolerances import Certificate, Tolerances
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.stopping import NEVER, is_stopped
from pypsa_timedec.core.workers.pool import Pool


@dataclass
class SolveStatistics:
    """The number of solves by each solver, and the largest share of free variables in one solve."""

    solvers: Counter[str] = field(default_factory=Counter)
    polish_share: float = 0.0


@dataclass(frozen=True)
class Context:
    """The overall `tolerances`, the `settings` of each solve, the workers and the observer.

    If `lean`, workers keep nothing between solves, which takes longer and much less memory.
    """

    tolerances: Tolerances
    settings: Settings
    pool: Pool
    observer: Observer
    lean: bool = False
    statistics: SolveStatistics = field(default_factory=SolveStatistics)
    checkpoints: Checkpoints = field(default_factory=Checkpoints)

    def has_spent(self, share: float) -> bool:
        """Tell whether this share of the time limit has elapsed."""
        started, deadline = self.settings.started, self.settings.deadline
        return is_stopped(deadline) or time.time() - started > share * (deadline - started)

    def unrecorded(self) -> Context:
        """Return the context for work that is neither recorded in the history nor saved."""
        return replace(
            self,
            observer=ProgressOnlyObserver(self.observer),
            statistics=SolveStatistics(self.statistics.solvers),
            checkpoints=Checkpoints(),
        )

    @contextmanager
    def without_deadline(self) -> Iterator[Context]:
        """Yield the same workers without any time limit, and deaf to a request to stop."""
        deadline, self.pool.deadline = self.pool.deadline, NEVER
        try:
            settings = replace(self.settings, deadline=NEVER, solve_seconds=np.inf)
            yield replace(self, settings=settings)
        finally:
            self.pool.deadline = deadline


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

    @classmethod
    def of(cls, stage: str, found: Certificate, lengths: list[int], seconds: list[float]) -> Step:
        """Describe a pass over windows of these `lengths`, by the certificate of its result."""
        figures = found.violation, math.nan, found.cost, found.lower_bound, found.gap
        return cls(
            stage, len(lengths), sum(lengths), *figures, sum(seconds), max(seconds, default=0.0)
        )


class Observer(Protocol):
    def measure_in(self, scaling: Scaling) -> None:
        """Note the units of the steps to come."""

    def begin(self, stage: str) -> None:
        """Note that a pass begins."""

    def progress(self, done: int, total: int) -> None:
        """Note how many solves of the current pass have finished."""

    def record(self, step: Step) -> bool:
        """Note a finished pass, and return whether the user asks to stop iterating."""


class ProgressOnlyObserver:
    """Records nothing in the history, and only passes progress on to another `observer`."""

    def __init__(self, observer: Observer | None = None) -> None:
        self._observer = observer

    def measure_in(self, scaling: Scaling) -> None:
        pass

    def begin(self, stage: str) -> None:
        pass

    def progress(self, done: int, total: int) -> None:
        if self._observer is not None:
            self._observer.progress(done, total)

    def record(self, step: Step) -> bool:
        return False
