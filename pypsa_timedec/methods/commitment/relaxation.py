"""The problem with its integers relaxed, which gives a lower bound and the prices at the seams."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pypsa_timedec.decomposition.incumbent import Incumbent
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.decomposition.residents import Tally, Workforce
from pypsa_timedec.decomposition.steps import Aside
from pypsa_timedec.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.methods.app.consensus import Method
from pypsa_timedec.methods.commitment.pricing import Blocks
from pypsa_timedec.methods.commitment.sifting import Sifting, merit_order, with_either_on
from pypsa_timedec.methods.commitment.units import Units
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.tolerances import AT_BOUND, Tolerances
from pypsa_timedec.strategy.convex import Convex, Plan


class Relaxation:
    """It is cut along its longer side: into units, or into windows of `length` snapshots."""

    def __init__(
        self, problem: Dispatch, units: Units, plan: Plan, length: int, gap: float
    ) -> None:
        self._problem, self._units, self._gap, count = problem, units, gap, problem.n_snapshots
        self.is_by_units = len(units) > count**2 and not problem.program.curvature.any()
        starts = np.linspace(0, count, 2 * -(-count // (2 * length)), endpoint=False).astype(int)
        # Longer windows would add little to the bound, in time that grows faster than they do.
        partition = Partition(np.unique(starts), count, 0)
        self._plan = replace(plan, partition=partition, windows=(length, 2 * length))
        self._start: tuple[Point, Point] | None = None

    def guess(self, workforce: Workforce) -> Point:
        """Have on what the merit order uses, and what gains at its prices. The duals are valid."""
        merit, response = self._merit_order(workforce)
        is_used = np.abs(merit.x[self._units.output]) > AT_BOUND
        return with_either_on(self._units, is_used.astype(float), response)

    def rounds(self, workforce: Workforce) -> Iterator[Point]:
        """Yield points whose duals each prove a bound. The last is nearly optimal."""
        if self.is_by_units:
            with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
                start = self._merit_order(workforce)
                sifting = Sifting(self._problem, self._units, self._blocks, *start)
                yield from sifting.rounds(workforce, self._gap)
                return
        yield self._by_windows(self._problem, workforce)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._problem)

    def _merit_order(self, workforce: Workforce) -> tuple[Point, Point]:
        """Return its optimum, and the units' response to its prices."""
        if self._start is None:
            blocks, y = self._blocks, np.zeros(self._problem.program.n_rows)
            merit = self._by_windows(merit_order(self._problem, self._units, blocks), workforce)
            y[~blocks.own] = merit.y
            merit = replace(merit, y=y)
            self._start = merit, blocks.respond(merit, workforce)
        return self._start

    def _by_windows(self, problem: Dispatch, workforce: Workforce) -> Point:
        # Its duals are what counts, so its dispatch need not fit across seams.
        result = Incumbent(problem, Tolerances(math.inf, self._gap))
        point = solve_convex(result, self._plan, workforce).point
        assert point is not None
        return point


def solve_convex(result: Incumbent, plan: Plan, workforce: Workforce) -> Incumbent:
    """Solve with integers relaxed: exactly, whatever the user set for APP, and off the history."""

    def polishing(method: Method) -> Method:
        stopping = replace(method.stopping, impatient=True, max_iterations=0)
        return replace(method, polish=True, flat=False, stopping=stopping)

    exact = replace(plan, app_first=False, method=lambda shared: polishing(plan.method(shared)))
    observer, tally = Aside(workforce.observer), Tally(workforce.tally.solvers)
    try:
        Convex(result, exact, replace(workforce, observer=observer, tally=tally)).solve()
    except InfeasibleError as error:
        if error.ray is None:
            raise
        # The ray is on other rows than PyPSA's, so it only points to a snapshot.
        worst = int(result.problem.span[1][np.argmax(np.abs(error.ray.y))])
        raise InfeasibleError([min(worst, result.problem.n_snapshots - 1)]) from None
    if result.point is None:
        raise SolverError("no feasible dispatch was found")
    return result
