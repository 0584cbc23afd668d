"""Mixed-integer solves on windows, in parallel, with seam prices from the relaxation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.search import Goal, Search, SearchResult
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.windows import Windows
from pypsa_timedec.core.workers.pool import Call


@dataclass(frozen=True)
class SweepResult:
    """The values with the windows' schedules in them, and what each window answered."""

    x: Floats
    windows: list[Ints]
    schedules: list[SearchResult]
    has_given_up: bool

    @property
    def bound_gain(self) -> float:
        return sum(schedule.bound_gain for schedule in self.schedules)


@dataclass(frozen=True)
class Sweeps:
    """A goal's gap is for the whole horizon, and each window gets its share.

    A sweep gives up if one of its first searches takes longer than `trial_seconds`.
    """

    relaxation: Point
    units: Units
    context: Context
    trial_seconds: float = math.inf

    def priced(
        self, problem: Dispatch, snapshots: list[Ints], x: Floats, goal: Goal
    ) -> SweepResult:
        """Price every seam, and obey the statuses that are fixed beyond it."""
        windows = Windows(problem, snapshots)
        prices = np.where(windows.tighten(), 0.0, windows.prices(self.relaxation))
        of_integers = problem.is_integer_row[windows.parts.row]
        band = tuning.PRICE_BAND * ~(of_integers | _dense(windows))
        terms = self._anchors(windows), prices, band * np.abs(prices)
        return self._sweep(windows, x, terms, [goal] * len(windows), None)

    def for_bounds(
        self, problem: Dispatch, snapshots: list[Ints], bound_gains: list[float], gap: float
    ) -> SweepResult:
        """Try to prove these gains. Seams have no penalty, so that the windows' bounds add up."""
        windows = Windows(problem, snapshots)
        windows.tighten()
        prices, goals = (
            windows.prices(self.relaxation),
            [Goal(gap, bound_gain=v) for v in bound_gains],
        )
        terms = self._anchors(windows), prices, 0 * prices
        return self._sweep(windows, self.relaxation.x, terms, goals, None)

    def fixed(
        self, problem: Dispatch, snapshots: list[Ints], x: Floats, goal: Goal, best: Point | None
    ) -> SweepResult:
        """Fix the seams at `x`, to improve or repair that schedule.

        A heuristic search prices a dense budget instead, unless it is tight in the `best` dispatch.
        """
        windows = Windows(problem, snapshots)
        prices, penalty = windows.prices(self.relaxation), windows.penalty(self.relaxation)
        paid = np.inf if best is None else np.abs(windows.prices(best))
        is_priced = (
            goal.is_heuristic
            & _dense(windows)
            & (paid <= tuning.TIGHT_BUDGET_PRICE_RATIO * np.abs(prices))
        )
        terms = windows.anchors(x), prices * is_priced, np.where(is_priced, 0.0, penalty)
        return self._sweep(windows, x, terms, [goal] * len(windows), x)

    def _anchors(self, windows: Windows) -> Floats:
        return np.clip(windows.anchors(self.relaxation.x), windows.lower, windows.upper)

    def _sweep(
        self,
        windows: Windows,
        x: Floats,
        terms: tuple[Floats, Floats, Floats],
        goals: list[Goal],
        hint: Floats | None,
    ) -> SweepResult:
        context, count = self.context, len(windows)
        turns = -(-count // len(context.pool))
        seconds = tuning.TIME_SHARE * context.settings.seconds_left() / turns
        trials = len(context.pool) if self.trial_seconds < math.inf else 0

        def search(k: int) -> Search:
            problem, copies = windows.subproblem(k)
            program = windows.terms(k, *terms).applied_to(problem.program, copies)
            share = len(windows.snapshots[k]) / problem.n_snapshots
            limit = min(seconds, self.trial_seconds if k < trials else math.inf)
            own = goals[k]._replace(gap=goals[k].gap * share, seconds=limit)
            start = windows.start(k, self.relaxation)
            window_hint = None
            if hint is not None:
                window_hint = np.clip(
                    windows.start(k, replace(self.relaxation, x=hint)).x,
                    program.lower,
                    program.upper,
                )
            columns = windows.problem.columns_of(
                np.append(windows.snapshots[k], problem.n_snapshots)
            )
            units = self.units.on(columns, len(x))
            return Search(
                replace(problem, program=program), units, start, window_hint, context.settings, own
            )

        def run(first: int, stop: int) -> list[SearchResult]:
            calls = [Call(partial(search, k), "attempt") for k in range(first, min(stop, count))]
            # Searches check the deadline themselves, and return what they have found by then.
            return context.pool.run(
                calls, lambda done: context.observer.progress(first + done, count), timed=False
            )

        schedules = run(0, trials)
        if has_given_up := any(schedule.is_cut_short for schedule in schedules):
            schedules = [schedule._replace(x=None, is_cut_short=False) for schedule in schedules]
        else:
            schedules += run(trials, count)
        for schedule in schedules:
            context.statistics.solvers.update(schedule.solvers)
        found = {k: a.x for k, a in enumerate(schedules) if a.x is not None}
        searched = windows.snapshots[: len(schedules)]
        return SweepResult(windows.values(x, found), searched, schedules, has_given_up)


def _dense(windows: Windows) -> Mask:
    return np.diff(windows.parts.matrix.indptr) > tuning.MANY_TERMS
