"""The problem with its integers relaxed, which gives a lower bound and the prices at the seams."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Method, Result, Start
from pypsa_timedec.core.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.sifting import Sifting, merit_order, with_either_on
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND, Tolerances


class Relaxation:
    """Decomposed by unit for a large fleet, and otherwise into windows by the `convex` method."""

    def __init__(self, problem: Dispatch, units: Units, convex: Method, context: Context) -> None:
        self._problem, self._units, self._convex, self._context = problem, units, convex, context
        self._gap = tuning.RELAXATION_SHARE * context.tolerances.gap
        self.is_by_units = is_large_fleet(problem, units)
        self._start: tuple[Point, Point] | None = None
        #: The last point of the `rounds`.
        self.latest: Point | None = None

    @cached_property
    def guess(self) -> Point:
        """Commit the units that the merit order uses, or that profit at its prices.

        The duals give a valid bound.
        """
        self._context.observer.begin("relax")
        with self._context.without_deadline() as untimed:
            merit, response = self._merit_order(untimed)
        is_used = np.abs(merit.x[self._units.output]) > AT_BOUND
        return with_either_on(self._units, is_used.astype(float), response)

    def rounds(self) -> Iterator[Point]:
        """Yield points whose duals each prove a bound. The last is nearly optimal."""
        if self.is_by_units:
            with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
                start = self._merit_order(self._context)
                sifting = Sifting(self._problem, self._units, self._blocks, *start)
                for point in sifting.rounds(self._context, self._gap):
                    self.latest = point
                    yield point
                return
        self.latest = self._by_windows(self._problem, self._context)
        yield self.latest

    @cached_property
    def _blocks(self) -> UnitBlocks:
        return UnitBlocks(self._problem)

    def _merit_order(self, context: Context) -> tuple[Point, Point]:
        """Return its optimum, and the units' response to its prices."""
        if self._start is None:
            blocks, y = self._blocks, np.zeros(self._problem.program.n_rows)
            merit = self._by_windows(merit_order(self._problem, self._units, blocks), context)
            y[~blocks.own] = merit.y
            merit = replace(merit, y=y)
            self._start = merit, blocks.best_response(merit, context)
        return self._start

    def _by_windows(self, problem: Dispatch, context: Context) -> Point:
        # Only the duals are needed, so the dispatch need not be feasible across seams.
        context = replace(context, tolerances=Tolerances(math.inf, self._gap))
        return solve_unrecorded(self._convex, problem, context).point_or_raise()


def solve_unrecorded(convex: Method, problem: Dispatch, context: Context) -> Result:
    """Solve with integers relaxed, without recording the solve in the history."""
    result = convex(problem, Start(), context.unrecorded())
    if (ray := result.infeasibility.ray) is None:
        return result
    # The ray refers to the tightened rows, not PyPSA's, so only its main snapshot is reported.
    worst = int(problem.span[1][np.argmax(np.abs(ray.y))])
    return replace(result, failure=InfeasibleError([min(worst, problem.n_snapshots - 1)]))


def is_large_fleet(problem: Dispatch, units: Units) -> bool:
    """Tell whether the relaxation is better decomposed by unit than into windows."""
    return len(units) > problem.n_snapshots**2 and not problem.program.curvature.any()
