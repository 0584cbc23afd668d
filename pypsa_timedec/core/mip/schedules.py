"""The best schedule and the best bound so far, and the dispatch of a given schedule."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Incumbent, Method, Result
from pypsa_timedec.core.failures import InfeasibleError, SolverError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.relaxation import solve_unrecorded
from pypsa_timedec.core.mip.rounding import rounded_up, without_false_switches
from pypsa_timedec.core.mip.search import Goal, Search, SearchResult
from pypsa_timedec.core.mip.tightening import tightened
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND, Certificate
from pypsa_timedec.core.workers.pool import Call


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

    def record_bound_of(self, relaxed: Point) -> None:
        self.update_bound(self.problem.certify(relaxed).lower_bound)
        self.record("relax", [np.flatnonzero(self._everywhere)], [])

    def has_rounded(self, relaxed: Point) -> bool:
        """Tell whether rounding this point has been tried already."""
        return any(relaxed is point for point in self._rounded)

    def round(self, relaxed: Point, force: bool = False) -> None:
        """Round the statuses up. With `force`, also try the nearest schedule that units can run."""
        x = rounded_up(self.problem, self.units, relaxed.x)
        with contextlib.suppress(SolverError, InfeasibleError):
            self.dispatch(x)
            for wanted in (x, np.ones_like(x)) if force else ():
                if self.incumbent.point is None:
                    with self._context.without_deadline() as untimed:
                        nearest = UnitBlocks(self.problem).nearest(wanted, self.units, untimed)
                    self.dispatch(np.where(np.isnan(nearest), x, nearest))
        if force or self.incumbent.point is not None:
            self._rounded.append(relaxed)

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
            found: SearchResult = context.pool.run([Call(lambda: search, "run")], timed=False)[0]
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
        self.incumbent.offer(point, fixed.certificate.with_bound(self._bound))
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
        problem = self.incumbent.problem.fixed(self.problem.integer, x)
        tolerances = self.incumbent.tolerances
        tolerances = replace(tolerances, gap=min(tolerances.gap, tuning.DISPATCH_GAP))
        with self._context.without_deadline() as untimed:
            context = replace(untimed, tolerances=tolerances)
            result = solve_unrecorded(self._convex, problem, context)
            x = np.clip(x, problem.program.lower, problem.program.upper)
            if result.status == "infeasible" and (
                0 < problem.program.excess(x).max() <= tolerances.violation / 2
            ):
                problem = replace(problem, program=problem.program.moved_to(x))
                return solve_unrecorded(self._convex, problem, context)
        return result
