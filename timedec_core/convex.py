"""Solve a convex problem by the methods that suit how strongly its snapshots are coupled.

Weak coupling goes to APP and the polish. Strong coupling goes to the interior-point method, or to
one screened solve where that is less work. What one method leaves unsettled, the next finishes.
"""

from __future__ import annotations

import importlib
import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from timedec_core.app.consensus import App
from timedec_core.app.partition import Partition
from timedec_core.app.polish import Polish, mend
from timedec_core.app.subproblem import solve_whole
from timedec_core.app.tuning import MENDING_SHARE
from timedec_core.contract import Context, Incumbent, Result, Step
from timedec_core.problem.coupling import SHORT_MEMORY, in_words, strong_coupling
from timedec_core.problem.dispatch import Dispatch, Point
from timedec_core.solvers.base import interruptibly

#: An iterate within this gap is a good start for another method.
NEARLY_OPTIMAL = 1e-2
# Work is counted in multiplications.
#: The simplex takes a pivot for every few variables, and each pivot visits all that are coupled.
#: Capacities make it as slow as this many times the variables would.
PIVOT_WORK, CAPACITY_BURDEN = 50.0, 5.0
#: The interior-point method loads its kernels, in about a second, and then takes so many steps.
START_UP_WORK, USUAL_STEPS = 2e10, 50


@dataclass(frozen=True)
class Convex:
    app: App
    #: Whether the user chose the sub-horizons, and so wants APP even on a small model.
    has_own_horizon: bool
    #: For a caller that needs only good duals: the length of the first windows, which may double.
    window: int | None = None

    def __call__(self, problem: Dispatch, start: Point | None, context: Context) -> Result:
        is_strong, obstacle = bool(strong_coupling(problem)), _against_interior(problem, context)
        if self.app.is_steered or not is_strong or (_is_small(problem) and self.has_own_horizon):
            return self._by_app(problem, start, context, is_strong)
        if obstacle:
            return _screened(problem, start, context, obstacle)

        result = _interior(problem, start, context)
        result = _mended(problem, result, result.iterate, context, MENDING_SHARE)
        if result.status == "optimal" or result.is_final:
            return result
        near = result.iterate and problem.certify(result.iterate).gap < NEARLY_OPTIMAL
        start = result.iterate if near else None
        if start is None or problem.has_capacities:
            return result.then(_screened(problem, start, context, result.reason))
        return result.then(self._polish(problem, is_strong)(problem, start, context))

    def _by_app(
        self, problem: Dispatch, start: Point | None, context: Context, is_strong: bool
    ) -> Result:
        app, polish = self.app, self._polish(problem, is_strong)
        if polish.length >= problem.n_snapshots and not (app.is_steered or self.has_own_horizon):
            # Better prices at the seams are of no use to a window without seams.
            app = replace(app, max_iterations=0)
        result = app(problem, start, context)
        if result.status == "unbounded":
            return result.then(_screened(problem, None, context, "may be unbounded"))
        iterate = result.iterate
        if app.polish and not result.is_final and result.status != "optimal":
            result = result.then(polish(problem, iterate, context))
        if result.status != "time_limit":
            return result
        return _mended(problem, result, result.iterate or iterate, context, 1.0)

    def exact(self) -> Convex:
        """Return the solver that goes to the optimum, whatever the user set for APP."""
        return replace(self, app=App(self.app.partition))

    def for_duals(self, window: int) -> Convex:
        """Longer windows would add little to a bound, in time that grows faster than they do."""
        count = self.app.partition.n_snapshots
        starts = np.linspace(0, count, 2 * -(-count // (2 * window)), endpoint=False).astype(int)
        return replace(self, app=App(Partition(np.unique(starts), count, 0)), window=window)

    def _polish(self, problem: Dispatch, is_strong: bool) -> Polish:
        """Windows settle strong coupling only by growing, so a small problem need not try them."""
        if is_strong and _is_small(problem):
            return Polish(problem.n_snapshots)
        if self.window:
            return Polish(self.window, math.inf if is_strong else 2 * self.window)
        return Polish(self.app.partition.first_window if self.has_own_horizon else SHORT_MEMORY)


def undecomposed(
    problem: Dispatch, start: Point | None, context: Context, all_rows: bool = True
) -> Result:
    """One solve. With all of its rows, that is the last resort."""
    context = replace(context, settings=replace(context.settings, all_rows=all_rows))
    with Incumbent(problem, context.tolerances, "one undecomposed solve") as best:
        context.observer.begin("start")
        context.tally.polish_share = 1.0
        reply = solve_whole(problem, context, start)
        assert reply.point is not None
        best.offer(reply.point, found := problem.certify(reply.point))
        context.observer.record(Step.of("start", found, [problem.n_snapshots], [reply.seconds]))
    best.tidy()
    return best.result()


def _mended(
    problem: Dispatch, result: Result, iterate: Point | None, context: Context, most: float
) -> Result:
    """Turn the iterate into a dispatch, if the result has none."""
    if result.point is not None or iterate is None:
        return result
    mended = mend(problem, iterate, context, most)
    status = "optimal" if mended.status == "optimal" else result.status
    return replace(result, status=status, point=mended.point, certificate=mended.certificate)


def _screened(problem: Dispatch, start: Point | None, context: Context, reason: str) -> Result:
    # Only HiGHS restarts from a basis, and capacities leave it little to gain from that.
    all_rows = context.settings.name != "highs" or problem.has_capacities
    result = undecomposed(problem, start, context, all_rows)
    why = f"the model has {in_words(problem)}, and {reason}"
    return replace(result, approach=f"{result.approach} with screening: {why}")


def _interior(problem: Dispatch, start: Point | None, context: Context) -> Result:
    """numba would slow every small run down, and break if Ctrl-C cut its import short."""
    path = interruptibly(
        lambda: importlib.import_module("timedec_core.ipm.path"), threading.Event()
    )
    most_work = (_simplex_work(problem) - START_UP_WORK) / USUAL_STEPS
    result: Result = path.solve(problem, start, context, most_work)
    return result


def _against_interior(problem: Dispatch, context: Context) -> str:
    name = context.settings.name
    return "is small" if _is_small(problem) else "" if name == "highs" else f"goes to {name}"


def _is_small(problem: Dispatch) -> bool:
    return _simplex_work(problem) < START_UP_WORK


def _simplex_work(problem: Dispatch) -> float:
    size = problem.n_movable * (CAPACITY_BURDEN if problem.has_capacities else 1)
    return PIVOT_WORK * size**2
