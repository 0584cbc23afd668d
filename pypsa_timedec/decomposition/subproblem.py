"""What a worker does: solve some snapshots again and again, on changing terms at their seams."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from pypsa_timedec.arrays import Floats, Ints, sums
from pypsa_timedec.failures import InfeasibleError
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program
from pypsa_timedec.screening.screened import Screened
from pypsa_timedec.solvers.base import Settings


class Terms(NamedTuple):
    """What the coordination sets on a subproblem's copies of the shared variables.

    It adds `price @ v + weight @ (v - anchor)**2 / 2` to the cost, and may replace the bounds.
    """

    price: Floats
    weight: Floats
    anchor: Floats
    bounds: tuple[Floats, Floats] | None = None

    def applied_to(self, program: Program, copies: Ints) -> Program:
        lower, upper, size = program.lower.copy(), program.upper.copy(), program.n_columns
        if self.bounds is not None:
            lower[copies], upper[copies] = self.bounds
        return replace(
            program,
            cost=program.cost + sums(copies, self.price - self.weight * self.anchor, size),
            curvature=program.curvature + sums(copies, self.weight, size),
            lower=lower,
            upper=upper,
        )


class Reply(NamedTuple):
    """The copies' values and reduced costs, and the subproblem's own cost.

    `bound` is a lower bound on that cost plus `price @ v`, and `columns` is the most that a
    solver saw. `runaway` is a column that nothing limits, if there is one.
    """

    values: Floats
    slopes: Floats
    cost: float
    bound: float
    runaway: int | None
    solvers: Counter[str]
    columns: int
    seconds: float
    point: Point | None


class Subproblem:
    """Every call names its terms, so a subproblem that is rebuilt needs no history."""

    def __init__(
        self, problem: Dispatch, copies: Ints, settings: Settings, start: Point | None = None
    ) -> None:
        self._problem, self._copies, self._settings, self._start = problem, copies, settings, start
        self._solver: Screened | None = None

    def respond(self, all_terms: list[Terms], in_full: bool) -> list[Reply] | None:
        """Solve on each of the terms in turn; None means infeasible."""
        try:
            return [self._reply(terms, in_full) for terms in all_terms]
        except InfeasibleError:
            return None

    def _reply(self, terms: Terms, in_full: bool) -> Reply:
        started, copies = time.perf_counter(), self._copies
        solver = self._solved(terms)
        point, own = solver.point, self._problem.program
        program = replace(solver.program, cost=own.cost, curvature=own.curvature)
        priced = replace(program, cost=own.cost + sums(copies, terms.price, own.n_columns))
        return Reply(
            point.x[copies],
            program.reduced_costs(point.x, solver.duals)[copies],
            own.objective(point.x),
            priced.certify(point.x, solver.duals).lower_bound,
            solver.runaway,
            solver.routes.take_count(),
            solver.largest_working,
            time.perf_counter() - started,
            point if in_full else None,
        )

    def _solved(self, terms: Terms) -> Screened:
        program = terms.applied_to(self._problem.program, self._copies)
        if self._solver is None:
            problem = replace(self._problem, program=program)
            self._solver = Screened(problem, self._settings, self._start)
        else:
            self._solver.change_columns(program)
        self._solver.solve()
        return self._solver
