"""The problem with its integers relaxed, which gives a lower bound and the prices at the seams."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Method, Result, Start
from pypsa_timedec.core.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.large_fleet import is_large_fleet, on_in_either, relax_and_dive
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.sifting import merit_order
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import Tolerances


class Relaxation:
    """Decomposed by unit for a large fleet, and otherwise into windows by the `convex` method."""

    def __init__(self, problem: Dispatch, units: Units, convex: Method, context: Context) -> None:
        self._problem, self._units, self._convex, self._context = problem, units, convex, context
        self._start: tuple[Point, Point] | None = None
        #: The optimum, once it is known, and for a large fleet the values after a dive from there.
        self.optimum: Point | None = None
        self.dived: Floats | None = None

    @cached_property
    def guess(self) -> Point:
        """A generous commitment by the merit order. Its duals give a valid bound."""
        self._context.observer.begin("relax")
        with self._context.without_deadline() as untimed:
            merit, response = self._merit_order(untimed)
        x = response.x.copy()
        x[self._units.status] = on_in_either(self._units, merit, response)
        return replace(response, x=x)

    def solve(self) -> Point:
        """Return a nearly optimal point, whose duals prove a bound."""
        problem, units, context = self._problem, self._units, self._context
        if is_large_fleet(problem, units):
            with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
                start = self._merit_order(context)
                self.optimum, self.dived = relax_and_dive(problem, units, *start, context)
        self.optimum = self.optimum or self._by_windows(problem, context)
        return self.optimum

    def _merit_order(self, context: Context) -> tuple[Point, Point]:
        """Return its optimum, and the units' response to its prices."""
        if self._start is None:
            blocks, y = UnitBlocks(self._problem), np.zeros(self._problem.program.n_rows)
            merit = self._by_windows(merit_order(self._problem, self._units, blocks), context)
            y[~blocks.own] = merit.y
            merit = replace(merit, y=y)
            self._start = merit, blocks.best_response(merit, context)
        return self._start

    def _by_windows(self, problem: Dispatch, context: Context) -> Point:
        # Only the duals are needed, so the dispatch need not be feasible across seams.
        gap = tuning.RELAXATION_SHARE * context.tolerances.gap
        context = replace(context, tolerances=Tolerances(math.inf, gap, needs_vertex=True))
        return solve_unrecorded(self._convex, problem, Start(), context).point_or_raise()


def solve_unrecorded(convex: Method, problem: Dispatch, start: Start, context: Context) -> Result:
    """Solve with integers relaxed, without recording the solve in the history."""
    result = convex(problem, start, context.unrecorded())
    if (ray := result.infeasibility.ray) is None:
        return result
    # The ray refers to other rows than PyPSA's, so only its main snapshot is reported.
    worst = int(problem.span[1][np.argmax(np.abs(ray.y))])
    return replace(result, failure=InfeasibleError([min(worst, problem.n_snapshots - 1)]))
