"""Find schedules in mixed-integer windows, at the prices of the relaxation.

Days are scheduled in runs of four, each after the statuses before it are fixed. Windows of four
days, and then of eight, revise them by RINS. While the gap is too wide, windows with priced seams
raise the bound, and windows with fixed seams improve the schedule. Their length doubles each time.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.rins import Rins
from pypsa_timedec.core.mip.rounding import without_false_switches
from pypsa_timedec.core.mip.schedules import Schedules
from pypsa_timedec.core.mip.search import Goal
from pypsa_timedec.core.mip.sweeps import SweepResult, Sweeps
from pypsa_timedec.core.placement import LocalGaps, place_windows
from pypsa_timedec.core.problem.dispatch import Dispatch, Point


class WindowSearch:
    """Windows cannot decide the `held` columns, such as capacities, and then prove no bound."""

    def __init__(
        self, schedules: Schedules, relaxed: Point, context: Context, day: int,
        allows_long_search: bool, held: Mask | None = None,
    ) -> None:  # fmt: skip
        self._schedules, self._context, self._day, self._held = schedules, context, day, held
        self._problem, self._incumbent = schedules.problem, schedules.incumbent
        self._sweeps = Sweeps(relaxed, schedules.units, context)
        self._allows_long_search, self._has_given_up = allows_long_search, False
        self._relaxed_cost = self._holding(relaxed.x).certify(relaxed).lower_bound
        cost = self._problem.program.objective(relaxed.x) + self._problem.constant
        self._gap = tuning.SEARCH_SHARE * context.tolerances.gap * max(abs(cost), 1.0)
        self._longest = 0

    def run(self, dived: Floats | None) -> None:
        """Improve the schedule and the bound. A large fleet has the values of a dive to begin."""
        if dived is not None and not self._incumbent.is_optimal:
            self._schedules.round(replace(self._sweeps.relaxation, x=dived))
        if dived is not None and self._incumbent.point is not None:
            self._follow_dive()
        else:
            self.commit()
        if self._incumbent.point is not None:
            self._close_gap()

    def commit(self) -> None:
        """Find a schedule. Rounding is poor, so only a time limit calls for it."""
        if self._context.has_spent(tuning.TIME_SHARE_BEFORE_FALLBACK):
            self._schedules.round(self._sweeps.relaxation)
        if not self._incumbent.is_optimal:
            self._record_length(2 * self._day)
            self._make_feasible(self._day_by_day())
            self._look_further_ahead()

    def _follow_dive(self) -> None:
        """A dive is seldom far from the optimum, so a wide gap is more often due to the bound."""
        if not self._allows_long_search:
            self._sweeps = replace(self._sweeps, trial_seconds=tuning.TRIAL_SECONDS)
        self._raise_bound(math.ceil(tuning.FIRST_BOUND_WINDOW * self._day))
        if not self._incumbent.is_optimal:
            self._improve(2 * self._day, 0, Goal(self._gap, rins=Rins()))

    def _holding(self, x: Floats) -> Dispatch:
        return self._problem if self._held is None else self._problem.fixed(self._held, x)

    def _is_well_within_gap(self) -> bool:
        """Tell whether the schedule uses no more than half of the gap tolerance."""
        found = self._incumbent.certificate
        return found is not None and found.gap <= self._incumbent.tolerances.gap / 2

    def _make_feasible(self, x: Floats) -> None:
        """Dispatch the schedule, and search ever longer windows around where that fails."""
        problem, unmet = self._problem, self._schedules.dispatch(x)
        length = 2 * self._day
        while self._incumbent.point is None and length < problem.n_snapshots:
            goal = Goal(self._gap, rins=Rins() if length == 2 * self._day else None)
            x = self._search(place_windows(problem, unmet.astype(float), unmet, length), x, goal)
            unmet, length = self._schedules.dispatch(x), 2 * length

    def _look_further_ahead(self) -> None:
        """Daily windows are myopic, so even a schedule just within the gap is searched again."""
        incumbent, run, goal = self._incumbent, tuning.RUN * self._day, Goal(self._gap, rins=Rins())
        if not self._is_well_within_gap():
            self._improve(run, self._day, goal)
        if not incumbent.is_optimal and 2 * self._day < self._problem.n_snapshots:
            # The remaining gap is due to the slowest units, and searching spare units would take
            # most of the time.
            self._improve(2 * run, 0, goal._replace(rins=Rins(spare_units=0)))

    def _close_gap(self) -> None:
        """Search ever longer windows in full, short of the whole horizon."""
        count, length = self._problem.n_snapshots, 2 * self._day
        self._raise_bound(length)
        while (length := 2 * length) < count and self.may_search(length):
            if self._incumbent.is_optimal:
                return
            self._improve(length, length // 4, Goal(self._gap))
            self._raise_bound(length)

    def may_search(self, length: int) -> bool:
        """Tell whether to search windows this long in full."""
        share = min(length / self._problem.n_snapshots, 1.0)
        is_tractable = share * self._problem.integer.sum() <= tuning.MANY_INTEGERS
        is_tractable &= not self._has_given_up
        return is_tractable or self._allows_long_search or self._incumbent.point is None

    def _record_length(self, length: int) -> None:
        self._longest = max(self._longest, min(length, self._problem.n_snapshots))
        windows = f"mixed-integer windows of up to {self._longest} snapshots"
        if self._held is None:
            self._incumbent.approach = f"{windows}, priced by the relaxation"

    def _day_by_day(self) -> Floats:
        day, x = self._day, self._sweeps.relaxation.x
        problem = self._holding(x)
        time = np.arange(problem.n_snapshots)
        for turn in range(min(tuning.RUN, -(-len(time) // day))):
            self._context.observer.begin("commit")
            today = problem.mask(time[time // day % tuning.RUN == turn])
            before = day // 2 if turn == 0 else day // 6
            after = day // 6 + day * (turn < tuning.RUN - 1)
            starts = time[turn * day :: tuning.RUN * day]
            windows: list[Ints] = [
                time[max(start - before, 0) : start + day + after] for start in starts
            ]
            goal = Goal(self._gap, rins=Rins(), snapshots=today)
            result = self._sweeps.priced(problem, windows, x, goal)
            x = without_false_switches(problem, self._schedules.units, result.x)
            problem = problem.fixed(goal.integers_of(problem), np.round(x))
            self._record("commit", result)
        return x

    def _raise_bound(self, length: int) -> None:
        """Let each window prove that its integers cost more than their relaxation."""
        if self._incumbent.is_optimal or self._has_given_up:
            return
        count, share = self._problem.n_snapshots, self._share_to_prove()
        self._context.observer.begin("bound")
        windows, extra_cost = _split(np.arange(count), length, 0), self._extra_cost()
        # Among several windows, some will fall short of their targets.
        share *= 2 if len(windows) > 1 else 1.05
        targets = [share * float(extra_cost[window].sum()) for window in windows]
        result = self._sweeps.for_bounds(self._problem, windows, targets, self._gap)
        self._schedules.update_bound(self._relaxed_cost + result.bound_gain)
        self._record("bound", result)

    def _share_to_prove(self) -> float:
        """Return the share of the gap to the relaxation that exceeds the tolerance."""
        found = self._incumbent.certificate
        assert found is not None
        return 1 - self._incumbent.tolerances.gap * found.size / (found.cost - self._relaxed_cost)

    def _extra_cost(self) -> Floats:
        """Return by snapshot what the schedule loses at the relaxation's prices."""
        assert self._incumbent.point is not None
        priced = replace(self._sweeps.relaxation, x=self._incumbent.point.x)
        return LocalGaps.at(self._problem, priced, self._incumbent.tolerances).amount

    def _improve(self, length: int, shift: int, goal: Goal) -> None:
        if (best := self._incumbent.point) is not None and not self._has_given_up:
            windows = _split(np.arange(self._problem.n_snapshots), length, shift)
            self._schedules.dispatch(self._search(windows, best.x, goal))

    def _search(self, windows: list[Ints], x: Floats, goal: Goal) -> Floats:
        """Search each window again, with its seams fixed at `x`."""
        self._context.observer.begin("commit")
        self._record_length(max(map(len, windows)))
        best = self._incumbent.point
        best = best and replace(best, y=best.y[self._schedules.rows])
        result = self._sweeps.fixed(self._holding(x), windows, x, goal, best)
        self._record("commit", result)
        return result.x

    def _record(self, stage: str, result: SweepResult) -> None:
        self._has_given_up |= result.has_given_up
        self._schedules.record(stage, result.windows, result.schedules)


def _split(time: Ints, length: int, shift: int) -> list[Ints]:
    """Return windows of this length, of which the first is shorter by `shift`."""
    return np.split(time, np.flatnonzero(np.diff((time + shift) // max(length, 1))) + 1)
