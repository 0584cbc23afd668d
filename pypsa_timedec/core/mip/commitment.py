"""Solve a problem with integer variables, such as unit commitment.

1. The relaxation gives a lower bound, and a price for every row across a seam.
2. For a large fleet, a dive from there gives a first schedule, which is often good enough.
3. Mixed-integer windows at those prices find better schedules, and raise the bound.
4. If the gap is still too wide, the whole horizon is searched.

With all statuses fixed, a convex solve gives each schedule's dispatch and its prices.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Method, Result, Start
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.relaxation import Relaxation
from pypsa_timedec.core.mip.schedules import Schedules, scheduled
from pypsa_timedec.core.mip.window_search import WindowSearch
from pypsa_timedec.core.problem.dispatch import Dispatch


@dataclass(frozen=True)
class Commitment:
    """`convex` solves each dispatch; `for_duals` solves the relaxation, for its duals only."""

    convex: Method
    for_duals: Method
    #: The snapshots that are scheduled together.
    day: int
    allows_long_search: bool

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        return scheduled(self._solve, self.convex, problem, start, context, tighten=True)

    def _solve(self, schedules: Schedules, context: Context) -> None:
        problem, best = schedules.problem, schedules.incumbent
        relaxation = Relaxation(problem, schedules.units, self.for_duals, context)
        best.approach = "the relaxation, rounded"
        with _fallback_at_time_limit(relaxation, schedules):
            if context.has_spent(tuning.TIME_SHARE_BEFORE_FALLBACK):
                _schedule_by_merit_order(relaxation, schedules)
            context.observer.begin("relax")
            schedules.record_bound_of(relaxed := relaxation.solve())
            windows = WindowSearch(schedules, relaxed, context, self.day, self.allows_long_search)
            # If a window fails, the whole horizon can still be searched.
            with contextlib.suppress(SolverError, UnboundedError):
                windows.run(relaxation.dived)
            context.settings.seconds_left()
        if not best.is_optimal and windows.may_search(problem.n_snapshots):
            best.approach += ", widened to the whole horizon"
            schedules.search_all(relaxed)


@dataclass(frozen=True)
class UndecomposedSearch:
    """One mixed-integer solve of the whole horizon. The last resort takes PyPSA's own rows."""

    convex: Method
    is_last_resort: bool = False

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        return scheduled(self._solve, self.convex, problem, start, context, not self.is_last_resort)

    def _solve(self, schedules: Schedules, context: Context) -> None:
        schedules.incumbent.approach = "one undecomposed mixed-integer solve with screening"
        schedules.search_all(None)


@contextlib.contextmanager
def _fallback_at_time_limit(relaxation: Relaxation, schedules: Schedules) -> Iterator[None]:
    """Make sure that there is a schedule if the deadline passes within this block."""
    try:
        yield
    except TimeLimitError:
        if (relaxed := relaxation.optimum) is not None and not schedules.has_rounded(relaxed):
            schedules.round(relaxed, force=True)
        if schedules.incumbent.point is None:
            _schedule_by_merit_order(relaxation, schedules)
        raise


def _schedule_by_merit_order(relaxation: Relaxation, schedules: Schedules) -> None:
    """Round the merit-order commitment, however little time is left."""
    with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
        if not schedules.has_rounded(guess := relaxation.guess):
            schedules.record_bound_of(guess)
            schedules.round(guess, force=True)
