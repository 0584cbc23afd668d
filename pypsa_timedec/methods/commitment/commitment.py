"""Solve a problem with integer variables, such as unit commitment.

1. The relaxation gives a lower bound, and a price for every row across a seam.
2. Rounding it up gives a first schedule, which is often good enough for a large fleet.
3. Days are scheduled in runs of four, each after the statuses before it are fixed.
4. Windows of four days, and then of eight, revise the statuses that are in doubt.

With all statuses fixed, a convex solve gives each schedule's dispatch and its prices.
While the gap is too wide, windows with priced seams raise the bound, and windows with held seams
improve the schedule. They double in length each time, up to the whole horizon.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask
from pypsa_timedec.decomposition.incumbent import Incumbent
from pypsa_timedec.decomposition.residents import Workforce
from pypsa_timedec.decomposition.steps import Step
from pypsa_timedec.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.methods.commitment.doubt import Doubt
from pypsa_timedec.methods.commitment.relaxation import Relaxation, solve_convex
from pypsa_timedec.methods.commitment.rounding import rounded_up, without_false_switches
from pypsa_timedec.methods.commitment.search import Goal, Schedule, Search
from pypsa_timedec.methods.commitment.sweeps import Sweeps
from pypsa_timedec.methods.commitment.tightening import tightened
from pypsa_timedec.methods.commitment.units import Units
from pypsa_timedec.methods.polish.placement import place_windows
from pypsa_timedec.methods.polish.unrest import Unrest
from pypsa_timedec.problem.dispatch import Point
from pypsa_timedec.problem.tolerances import AT_BOUND, Certificate
from pypsa_timedec.strategy.convex import Plan
from pypsa_timedec.strategy.ties import budgets
from pypsa_timedec.workers.pool import Call

#: The snapshots of a "day", unless the user chose a horizon.
DAY = 24
#: The days that are scheduled one after another. Runs of this many go in parallel.
RUN = 4
#: The shares of the gap tolerance that the relaxation, and a sweep of searches, may leave.
RELAXATION_SHARE, SEARCH_SHARE = 0.02, 0.1
#: With fewer integers than this, one search of the whole horizon is quickest.
FEW_INTEGERS = 1500
#: A search with more can take hours, so windows grow that far only if the user insists.
MANY_INTEGERS = 20_000
#: Windows seldom prove over this share of the gap to the relaxation.
PROVABLE = 0.45
#: The gap of the dispatch, which decides how sharp its prices are.
DISPATCH_GAP = 1e-6


class Commitment:
    """`approach` says in words what was done."""

    def __init__(
        self, incumbent: Incumbent, plan: Plan, workforce: Workforce, tighten: bool = True
    ) -> None:
        self._incumbent, self._plan, self._workforce = incumbent, plan, workforce
        self._units = Units.of(incumbent.problem)
        #: All but the dispatch is solved on tighter rows.
        self._problem = incumbent.problem
        self._rows: Ints = np.arange(self._problem.program.n_rows)
        if tighten:
            self._problem, self._rows = tightened(incumbent.problem, self._units)
        count = self._problem.n_snapshots
        self._day = int(plan.partition.stops[0]) if plan.own_horizon else DAY
        gap = RELAXATION_SHARE * incumbent.tolerances.gap
        self._relaxation = Relaxation(self._problem, self._units, plan, RUN * self._day, gap)
        self._everywhere = np.ones(count, dtype=bool)
        self._bound, self._longest = -math.inf, 0
        self._has_deadline, self._was_cut_short = math.isfinite(workforce.settings.deadline), False
        self.approach = ""

    def solve(self) -> str:
        """Leave the result with the incumbent; return the condition unless that is optimal."""
        if obstacle := self._obstacle():
            self.approach = f"one undecomposed mixed-integer solve with screening: {obstacle}"
            return self._at_once()
        self._relax()
        # Whatever goes wrong in a window, the whole horizon is still there to be searched.
        with contextlib.suppress(SolverError, UnboundedError):
            self._by_rounding()
            self._by_windows()
        self._workforce.settings.seconds_left()
        if not self._incumbent.is_optimal and self._may_search(self._problem.n_snapshots):
            return self._at_once()
        return "time_limit" if self._was_cut_short else "suboptimal"

    def _obstacle(self) -> str:
        problem = self._problem
        if problem.has_capacities:
            return "capacities or other timeless variables tie all snapshots"
        if problem.among_integers[budgets(problem)].any():
            return "a count of integers, as of maintenance events, ties all snapshots"
        is_small = problem.n_snapshots <= self._day
        if not self._plan.own_horizon:
            is_small &= not self._relaxation.is_by_units
            is_small |= problem.integer.sum() < FEW_INTEGERS
        return "the model is small" if is_small else ""

    def _by_rounding(self) -> None:
        """A small fleet rounds too badly to be worth a dispatch, unless time may run out."""
        is_large = self._relaxation.is_by_units
        if is_large or self._has_deadline:
            self._round(self._sweeps.relaxation)
        if is_large and not self._is_comfortable():
            # What is fractional is little enough for one search.
            self._improve(self._problem.n_snapshots, 0, Goal(2 * self._gap, doubt=Doubt(0, 0)))

    def _by_windows(self) -> None:
        if self._incumbent.is_optimal:
            return
        if self._incumbent.point is None or not self._relaxation.is_by_units:
            self._note_length(2 * self._day)
            self._make_feasible(self._day_by_day())
        self._look_further_ahead()
        if self._incumbent.point is not None:
            self._close_gap()

    def _is_comfortable(self) -> bool:
        """Tell whether the schedule uses no more than half of the gap tolerance."""
        found = self._incumbent.certificate
        return found is not None and found.gap <= self._incumbent.tolerances.gap / 2

    def _make_feasible(self, x: Floats) -> None:
        """Dispatch the schedule, and search ever longer windows around where that fails."""
        problem, unmet = self._problem, self._dispatch(x)
        length = 2 * self._day
        while self._incumbent.point is None and length < problem.n_snapshots:
            goal = Goal(self._gap, doubt=Doubt() if length == 2 * self._day else None)
            x = self._search(place_windows(problem, unmet.astype(float), unmet, length), x, goal)
            unmet, length = self._dispatch(x), 2 * length

    def _look_further_ahead(self) -> None:
        """Days are short-sighted, so even a schedule that barely passes gets a second look."""
        incumbent, run, goal = self._incumbent, RUN * self._day, Goal(self._gap, doubt=Doubt())
        if not self._is_comfortable():
            self._improve(run, self._day, goal)
        if not incumbent.is_optimal and 2 * self._day < self._problem.n_snapshots:
            # What is left concerns the slowest units, and spare ones would take most of the time.
            self._improve(2 * run, 0, goal._replace(doubt=Doubt(spare_units=0)))

    def _close_gap(self) -> None:
        """Search ever longer windows in full, short of the whole horizon."""
        count, length = self._problem.n_snapshots, 2 * self._day
        self._raise_bound(length)
        while (length := 2 * length) < count and self._may_search(length):
            if self._incumbent.is_optimal:
                return
            self._improve(length, length // 4, Goal(self._gap))
            self._raise_bound(length)

    def _may_search(self, length: int) -> bool:
        """Tell whether to search windows this long in full."""
        share = min(length / self._problem.n_snapshots, 1.0)
        is_tractable = share * self._problem.integer.sum() <= MANY_INTEGERS
        return is_tractable or self._plan.insistent or self._incumbent.point is None

    def _note_length(self, length: int) -> None:
        self._longest = max(self._longest, min(length, self._problem.n_snapshots))
        self.approach = (
            f"mixed-integer windows of up to {self._longest} snapshots, priced by the relaxation"
        )

    def _relax(self) -> None:
        """Find the bound and the prices. A deadline on the way still leaves a schedule."""
        workforce, relaxation = self._workforce, self._relaxation
        self.approach = "the relaxation, rounded up"
        latest = None
        if self._has_deadline:
            self._guess()
        try:
            workforce.observer.begin("relax")
            for latest in relaxation.rounds(workforce):
                self._floor = self._note_bound_of(latest)
                workforce.observer.begin("relax")
        except TimeLimitError:
            if latest is not None:
                self._round(latest)
            raise
        assert latest is not None
        self._sweeps = Sweeps(latest, self._units, workforce)
        self._gap = SEARCH_SHARE * self._incumbent.tolerances.gap * max(abs(self._floor), 1.0)

    def _guess(self) -> None:
        """Schedule by a quick rule, however little time is left."""
        self._workforce.observer.begin("relax")
        with (
            self._workforce.unhurried() as unhurried,
            contextlib.suppress(InfeasibleError, SolverError, UnboundedError),
        ):
            guess = self._relaxation.guess(unhurried)
            self._note_bound_of(guess)
            self._round(guess)

    def _note_bound_of(self, relaxed: Point) -> float:
        self._learn_bound(bound := self._problem.certify(relaxed).lower_bound)
        self._record("relax", [np.flatnonzero(self._everywhere)], [])
        return bound

    def _round(self, relaxed: Point) -> None:
        with contextlib.suppress(SolverError):
            self._dispatch(rounded_up(self._problem, self._units, relaxed.x))

    def _day_by_day(self) -> Floats:
        problem, day, x = self._problem, self._day, self._sweeps.relaxation.x
        time = np.arange(problem.n_snapshots)
        for turn in range(min(RUN, -(-len(time) // day))):
            self._workforce.observer.begin("commit")
            today = problem.mask(time[time // day % RUN == turn])
            before = day // 2 if turn == 0 else day // 6
            after = day // 6 + day * (turn < RUN - 1)
            starts = time[turn * day :: RUN * day]
            windows: list[Ints] = [
                time[max(start - before, 0) : start + day + after] for start in starts
            ]
            goal = Goal(self._gap, doubt=Doubt(), snapshots=today)
            swept = self._sweeps.priced(problem, windows, x, goal)
            x = without_false_switches(problem, self._units, swept.x)
            problem = problem.fixed(goal.integers_of(problem), np.round(x))
            self._record("commit", swept.windows, swept.schedules)
        return x

    def _raise_bound(self, length: int) -> None:
        """Let each window prove that its integers cost more than their relaxation."""
        if self._incumbent.is_optimal:
            return
        count, share = self._problem.n_snapshots, self._share_to_prove()
        will_grow = length < count and self._may_search(2 * length)
        if share > PROVABLE and not will_grow:
            return
        self._workforce.observer.begin("bound")
        windows, extra_cost = _split(np.arange(count), length, 0), self._extra_cost()
        # Among several windows, some will fall short of their targets.
        share *= 2 if len(windows) > 1 else 1.05
        targets = [share * float(extra_cost[window].sum()) for window in windows]
        swept = self._sweeps.proving(self._problem, windows, targets, self._gap)
        self._learn_bound(self._floor + swept.lift)
        self._record("bound", swept.windows, swept.schedules)

    def _share_to_prove(self) -> float:
        """Return the share of the gap to the relaxation that exceeds the tolerance."""
        found = self._incumbent.certificate
        assert found is not None
        return 1 - self._incumbent.tolerances.gap * found.size / (found.cost - self._floor)

    def _extra_cost(self) -> Floats:
        """Return by snapshot what the schedule loses at the relaxation's prices."""
        assert self._incumbent.point is not None
        priced = replace(self._sweeps.relaxation, x=self._incumbent.point.x)
        return Unrest.at(self._problem, priced, self._incumbent.tolerances).amount

    def _improve(self, length: int, shift: int, goal: Goal) -> None:
        if (best := self._incumbent.point) is not None:
            windows = _split(np.arange(self._problem.n_snapshots), length, shift)
            self._dispatch(self._search(windows, best.x, goal))

    def _search(self, windows: list[Ints], x: Floats, goal: Goal) -> Floats:
        """Search each window again, with its seams held at `x`."""
        self._workforce.observer.begin("commit")
        self._note_length(max(map(len, windows)))
        best = self._incumbent.point
        best = best and replace(best, y=best.y[self._rows])
        swept = self._sweeps.held(self._problem, windows, x, goal, best)
        self._record("commit", swept.windows, swept.schedules)
        return swept.x

    def _at_once(self) -> str:
        """Search the whole horizon; return the condition unless that is optimal."""
        incumbent, workforce = self._incumbent, self._workforce
        if math.isfinite(self._bound):
            self.approach += ", widened to the whole horizon"
        workforce.observer.begin("commit")
        workforce.tally.polish_share = 1.0
        hint = None if incumbent.point is None else incumbent.point.x
        start = self._sweeps.relaxation if math.isfinite(self._bound) else None
        goal = Goal(
            incumbent.tolerances.absolute_gap / 2.5,
            0.9 * workforce.settings.seconds_left(),
            relative_gap=incumbent.tolerances.gap / 2.5,
        )
        search = Search(self._problem, self._units, start, hint, workforce.settings, goal)
        try:
            found: Schedule = workforce.pool.run([Call(lambda: search, "run")], timed=False)[0]
        except InfeasibleError:
            if incumbent.point is None:
                raise
            raise SolverError("a problem with a known schedule was called infeasible") from None
        workforce.tally.solvers.update(found.solvers)
        self._learn_bound(found.bound + self._problem.constant)
        self._record("commit", [np.flatnonzero(self._everywhere)], [found])
        if found.x is not None:
            self._dispatch(found.x)
        return "time_limit" if found.is_cut_short else "suboptimal"

    def _dispatch(self, x: Floats) -> Mask:
        """Offer the best dispatch of this schedule; if there is none, return where it fails.

        Like writing, this goes on past a time limit: a schedule is nothing without it.
        """
        problem, workforce = self._incumbent.problem, self._workforce
        x = without_false_switches(
            problem, self._units, np.where(problem.integer, np.round(x) + 0.0, x)
        )
        broken = (problem.program.excess(x) > AT_BOUND) & problem.among_integers
        if broken.any():
            return problem.mask(np.append(*(end[broken] for end in problem.span)))[:-1]
        workforce.observer.begin("dispatch")
        try:
            fixed = self._with_statuses_of(x)
        except InfeasibleError as error:
            suspects = problem.mask(np.array(error.snapshots, dtype=int))[:-1]
            return suspects if suspects.any() else self._everywhere
        assert fixed.point is not None and fixed.certificate is not None
        best = self._incumbent.certificate
        if best is None or fixed.certificate.cost < best.cost:
            self._incumbent.point, self._incumbent.certificate = fixed.point, fixed.certificate
            self._learn_bound(self._bound)
        self._record("dispatch", [np.flatnonzero(self._everywhere)], [])
        return self._everywhere

    def _with_statuses_of(self, x: Floats) -> Incumbent:
        """A search is less exact than a dispatch, so rows may give way by the trace it took."""
        problem = self._incumbent.problem.fixed(self._problem.integer, x)
        tolerances = self._incumbent.tolerances
        tolerances = replace(tolerances, gap=min(tolerances.gap, DISPATCH_GAP))
        with self._workforce.unhurried() as unhurried:
            try:
                return solve_convex(Incumbent(problem, tolerances), self._plan, unhurried)
            except InfeasibleError:
                x = np.clip(x, problem.program.lower, problem.program.upper)
                if not 0 < problem.program.excess(x).max() <= tolerances.violation / 2:
                    raise
            problem = replace(problem, program=problem.program.moved_to(x))
            return solve_convex(Incumbent(problem, tolerances), self._plan, unhurried)

    def _learn_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)
        if (found := self._incumbent.certificate) is not None:
            self._incumbent.certificate = found.with_bound(self._bound)

    def _record(self, stage: str, windows: list[Ints], schedules: list[Schedule]) -> None:
        unknown = Certificate(math.nan, self._bound, math.nan, math.nan)
        seconds = [schedule.seconds for schedule in schedules]
        self._was_cut_short |= any(schedule.is_cut_short for schedule in schedules)
        step = Step.of(
            stage, self._incumbent.certificate or unknown, list(map(len, windows)), seconds
        )
        self._workforce.observer.record(step)


def _split(time: Ints, length: int, shift: int) -> list[Ints]:
    """Return windows of this length, of which the first is shorter by `shift`."""
    return np.split(time, np.flatnonzero(np.diff((time + shift) // max(length, 1))) + 1)
