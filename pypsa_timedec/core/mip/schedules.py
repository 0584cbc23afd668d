"""The best schedule and the best bound so far, and the dispatch of a given schedule."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Incumbent, Method, Result, Start
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.relaxation import solve_unrecorded
from pypsa_timedec.core.mip.rounding import rounded_up, without_false_switches
from pypsa_timedec.core.mip.search import Goal, Search, SearchResult
from pypsa_timedec.core.mip.tightening import tightened
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.fixing import Fixed
from pypsa_timedec.core.problem.tolerances import AT_BOUND, Certificate
from pypsa_timedec.core.workers.pool import Call


def scheduled(
    solve: Callable[[Schedules, Context], None], convex: Method, problem: Dispatch, start: Start,
    context: Context, tighten: bool,
) -> Result:  # fmt: skip
    """Run a mixed-integer method. The schedule of the `start` is its first, if it is feasible."""
    with Incumbent(start.applied_to(problem), context.tolerances, start=start) as best:
        schedules = Schedules(best, convex, context, tighten)
        if start.point is not None:
            schedules.round(start.point)
        solve(schedules, context)
        if schedules.was_cut_short:
            raise TimeLimitError
    if best.point is not None:
        best.start = Start.at(best.point)
    return best.result()


class Schedules:
    """All but the dispatch is solved on `problem`, a tightened form of the original's `rows`."""

    def __init__(
        self, incumbent: Incumbent, convex: Method, context: Context, tighten: bool
    ) -> None:
        self.incumbent, self._convex, self._context = incumbent, convex, context
        self.problem, self.units = incumbent.problem, Units.of(incumbent.problem)
        self.rows: Ints = np.arange(self.problem.program.n_rows)
        if tighten:
            self.problem, self.rows = tightened(incumbent.problem, self.units)
        self._everywhere = np.ones(self.problem.n_snapshots, dtype=bool)
        self._bound, self.was_cut_short = -math.inf, False
        self._rounded: list[Point] = []
        #: The outages that bind in the relaxation or the last dispatch, for the next solve.
        self.start = Start()

    def record_bound_of(self, relaxed: Point) -> None:
        self.start = Start.at(relaxed).without_point()
        self.record_bound(self.problem.certify(relaxed).lower_bound)

    def record_bound(self, bound: float, stage: str = "relax") -> None:
        self.update_bound(bound)
        self.record(stage, [np.flatnonzero(self._everywhere)], [])

    def has_rounded(self, relaxed: Point) -> bool:
        """Tell whether rounding this point has been tried already."""
        return any(relaxed is point for point in self._rounded)

    def round(self, relaxed: Point, force: bool = False) -> None:
        """Round the statuses up. With `force`, also try the nearest schedule that units can run."""
        x = rounded_up(self.problem, self.units, relaxed.x)
        is_broken = (self.problem.program.excess(x) > AT_BOUND) & self.problem.is_integer_row
        with contextlib.suppress(SolverError, InfeasibleError):
            self.dispatch(self._nearest(x, x, is_broken) if is_broken.any() else x)
            for wanted in (x, np.ones_like(x)) if force else ():
                if self.incumbent.point is None:
                    self.dispatch(self._nearest(x, wanted, np.ones_like(is_broken)))
        if force or self.incumbent.point is not None:
            self._rounded.append(relaxed)

    def _nearest(self, x: Floats, wanted: Floats, rows: Mask) -> Floats:
        """Give the units that own any of the `rows` the schedule nearest to the `wanted` one."""
        problem = self.problem.fixed(self.problem.is_investment & self.problem.integer, x)
        with self._context.without_deadline() as untimed:
            nearest = UnitBlocks(problem).among(rows).nearest(wanted, self.units, untimed)
        return np.where(np.isnan(nearest), x, nearest)

    def search_all(self, relaxed: Point | None) -> None:
        """Search the whole horizon, from the relaxation's optimum if that is known."""
        incumbent, context = self.incumbent, self._context
        context.observer.begin("commit")
        context.statistics.polish_share = 1.0
        hint = None if incumbent.point is None else incumbent.point.x
        goal = Goal(
            incumbent.tolerances.absolute_gap / 2.5,
            0.9 * context.settings.seconds_left(),
            relative_gap=incumbent.tolerances.gap / 2.5,
        )
        search = Search(self.problem, self.units, relaxed, hint, context.settings, goal)
        try:
            found = self._watched(search)
        except InfeasibleError:
            if incumbent.point is None:
                raise
            raise SolverError("a problem with a known schedule was called infeasible") from None
        context.statistics.solvers.update(found.solvers)
        self.update_bound(found.bound + self.problem.constant)
        self.record("commit", [np.flatnonzero(self._everywhere)], [found])
        if found.x is not None:
            self.dispatch(found.x)
        self.was_cut_short = found.is_cut_short

    def _watched(self, search: Search) -> SearchResult:
        """Run the search, and record each clear change of its cost or bound, if it runs here."""
        context, constant = self._context, self.problem.constant
        if context.pool.cluster is not None:
            found: SearchResult = context.pool.run([Call(lambda: search, "run")], timed=False)[0]
            return found
        known = self.incumbent.certificate
        shown = Certificate(math.inf if known is None else known.cost, self._bound, math.inf, 0.0)

        def watch(cost: float, bound: float) -> None:
            nonlocal shown
            now = replace(shown, cost=min(shown.cost, cost + constant), sunk=self.problem.sunk)
            now = now.with_bound(max(shown.lower_bound, bound + constant))
            rise = now.lower_bound - shown.lower_bound if now.lower_bound > -math.inf else 0.0
            if now.cost < shown.cost or rise > tuning.CLEAR_RISE * min(now.error, abs(bound)):
                shown = now
                now = replace(now, cost=math.nan, error=math.nan) if math.isinf(now.cost) else now
                context.observer.record(Step.of("search", now, [self.problem.n_snapshots], []))
                context.observer.begin("commit")

        return replace(search, watch=watch).run()

    def dispatch(self, x: Floats) -> Mask:
        """Offer the best dispatch of this schedule; if there is none, return where it fails.

        This ignores the time limit, since a schedule is of no use without its dispatch.
        """
        problem, context = self.incumbent.problem, self._context
        x = without_false_switches(
            problem, self.units, np.where(problem.integer, np.round(x) + 0.0, x)
        )
        violated = (problem.program.excess(x) > AT_BOUND) & problem.is_integer_row
        if violated.any():
            return problem.mask(np.append(*(end[violated] for end in problem.span)))[:-1]
        context.observer.begin("dispatch")
        fixed = self._with_statuses_of(x)
        if fixed.status == "infeasible":
            suspects = problem.mask(np.array(fixed.infeasibility.snapshots, dtype=int))[:-1]
            return suspects if suspects.any() else self._everywhere
        point = fixed.point_or_raise()
        assert fixed.certificate is not None
        self.start = fixed.start.without_point()
        self.incumbent.offer(point, fixed.certificate.with_bound(self._bound))
        if self.incumbent.point is point:
            context.checkpoints.offer(lambda: Start.at(point))
        self.record("dispatch", [np.flatnonzero(self._everywhere)], [])
        return self._everywhere

    def update_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)
        self.incumbent.set_bound(self._bound)

    def record(self, stage: str, windows: list[Ints], schedules: list[SearchResult]) -> None:
        unknown = Certificate(math.nan, self._bound, math.nan, math.nan)
        seconds = [schedule.seconds for schedule in schedules]
        self.was_cut_short |= any(schedule.is_cut_short for schedule in schedules)
        step = Step.of(
            stage, self.incumbent.certificate or unknown, list(map(len, windows)), seconds
        )
        self._context.observer.record(step)

    def _with_statuses_of(self, x: Floats) -> Result:
        """A search has looser tolerances, so rows are relaxed by its tiny violations if needed."""
        problem, tolerances = self.incumbent.problem, self.incumbent.tolerances
        tolerances = replace(tolerances, gap=min(tolerances.gap, tuning.DISPATCH_GAP))

        def solve(variant: Dispatch) -> Result:
            fixed = Fixed(variant, problem.integer, x, tolerances.exact)
            with self._context.without_deadline() as untimed:
                context = replace(untimed, tolerances=tolerances)
                result = solve_unrecorded(self._convex, fixed.problem, self.start, context)
            return replace(result, point=result.point and fixed.restore(result.point))

        result, program = solve(problem), problem.program
        nearest = np.clip(x, program.lower, program.upper)
        if result.status == "infeasible" and (
            0 < program.excess(nearest).max() <= tolerances.violation / 2
        ):
            return solve(replace(problem, program=program.moved_to(nearest)))
        return result
