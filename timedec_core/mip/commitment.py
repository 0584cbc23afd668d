"""Solve a problem with integer variables, such as unit commitment.

1. The relaxation gives a lower bound, and a price for every row across a seam.
2. Rounding it up gives a first schedule, which is often good enough for a large fleet.
3. Mixed-integer windows at those prices find better schedules, and raise the bound.
4. If the gap is still too wide, the whole horizon is searched.

With all statuses fixed, a convex solve gives each schedule's dispatch and its prices.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from timedec_core.contract import Context, Incumbent, Method, Result
from timedec_core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from timedec_core.mip import tuning
from timedec_core.mip.relaxation import Relaxation
from timedec_core.mip.schedules import Schedules
from timedec_core.mip.windows import WindowSearch
from timedec_core.problem.coupling import budgets
from timedec_core.problem.dispatch import Dispatch, Point


@dataclass(frozen=True)
class Commitment:
    """It is handed a `convex` solver, and one `for_duals` alone from windows of a given length."""

    convex: Method
    for_duals: Callable[[int], Method]
    #: The snapshots that are scheduled together, if the user chose them.
    own_day: int | None
    insistent: bool
    #: Search the whole horizon at once, on PyPSA's own rows.
    is_last_resort: bool = False

    def __call__(self, problem: Dispatch, start: Point | None, context: Context) -> Result:
        with Incumbent(problem, context.tolerances) as best:
            schedules = Schedules(best, self.convex, context, tighten=not self.is_last_resort)
            self._solve(schedules, context)
            if schedules.was_cut_short:
                raise TimeLimitError
        return best.result()

    def _solve(self, schedules: Schedules, context: Context) -> None:
        problem, best, day = schedules.problem, schedules.incumbent, self.own_day or tuning.DAY
        relaxation = Relaxation(problem, schedules.units, self.for_duals(tuning.RUN * day), context)
        if obstacle := self._obstacle(problem, day, relaxation.is_by_units):
            best.approach = f"one undecomposed mixed-integer solve with screening: {obstacle}"
            schedules.search_all(None)
            return
        best.approach = "the relaxation, rounded up"
        relaxed = _relaxed(relaxation, schedules, context)
        windows = WindowSearch(schedules, relaxed, context, day, self.insistent)
        # Whatever goes wrong in a window, the whole horizon is still there to be searched.
        with (
            contextlib.suppress(SolverError, UnboundedError),
            _at_time_limit(relaxation, schedules),
        ):
            windows.run(is_large_fleet=relaxation.is_by_units)
            context.settings.seconds_left()
        if not best.is_optimal and windows.may_search(problem.n_snapshots):
            best.approach += ", widened to the whole horizon"
            schedules.search_all(relaxed)

    def _obstacle(self, problem: Dispatch, day: int, is_large_fleet: bool) -> str:
        if self.is_last_resort:
            return "the last resort"
        if problem.has_capacities:
            return "capacities or other investment variables couple all snapshots"
        if problem.among_integers[budgets(problem)].any():
            return "a count of integers, as of maintenance events, couples all snapshots"
        is_small = problem.n_snapshots <= day
        if self.own_day is None:
            is_small &= not is_large_fleet
            is_small |= problem.integer.sum() < tuning.FEW_INTEGERS
        return "the model is small" if is_small else ""


def _relaxed(relaxation: Relaxation, schedules: Schedules, context: Context) -> Point:
    """Return the relaxation's optimum, and note its bound."""
    with _at_time_limit(relaxation, schedules):
        if context.has_spent(tuning.HURRY):
            _guess(relaxation, schedules)
        context.observer.begin("relax")
        for relaxed in relaxation.rounds():
            schedules.note_bound_of(relaxed)
            context.observer.begin("relax")
    return relaxed


@contextlib.contextmanager
def _at_time_limit(relaxation: Relaxation, schedules: Schedules) -> Iterator[None]:
    """A deadline on the way still leaves a schedule."""
    try:
        yield
    except TimeLimitError:
        if relaxation.latest is not None and not schedules.has_rounded(relaxation.latest):
            schedules.round(relaxation.latest, insist=True)
        if schedules.incumbent.point is None:
            _guess(relaxation, schedules)
        raise


def _guess(relaxation: Relaxation, schedules: Schedules) -> None:
    """Schedule by a quick rule, however little time is left."""
    with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
        if not schedules.has_rounded(guess := relaxation.guess):
            schedules.note_bound_of(guess)
            schedules.round(guess, insist=True)
