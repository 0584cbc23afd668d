"""What a worker does: solve a sub-horizon at given seam terms, or one window of the polish."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from pypsa_timedec.arrays import Floats, Ints, sums
from pypsa_timedec.failures import InfeasibleError
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.screening.screened import Screened
from pypsa_timedec.solvers.base import Settings


class Terms(NamedTuple):
    """Adds `price @ v + weight @ (v - anchor)**2 / 2` to the cost, for the port values `v`."""

    price: Floats
    weight: Floats
    anchor: Floats


class Reply(NamedTuple):
    """Port values, their reduced costs, and the piece's own cost.

    `bound` is a lower bound on that cost plus `price @ v`.
    """

    values: Floats
    slopes: Floats
    cost: float
    bound: float
    seconds: float


class Answer(NamedTuple):
    """A whole solution, with the solvers that gave it and the most columns that they saw."""

    point: Point
    unbounded: bool
    solvers: Counter[str]
    columns: int


class Subproblem:
    """A sub-horizon. Every call names its terms, so a rebuilt piece needs no history."""

    def __init__(
        self, problem: Dispatch, port_columns: Ints, settings: Settings, start: Point | None = None
    ) -> None:
        self._start = start
        self._problem, self._ports, self._settings = problem, port_columns, settings
        self._solver: Screened | None = None

    def respond(self, terms: Terms) -> Reply | None:
        """Solve, and return only what the coordination needs; None means infeasible."""
        start = time.perf_counter()
        try:
            point = self.answer(terms).point
        except InfeasibleError:
            return None
        program, y = self._problem.with_cuts(point)
        priced = replace(program, cost=program.cost + self._spread(terms.price))
        return Reply(
            point.x[self._ports],
            program.reduced_costs(point.x, y)[self._ports],
            program.objective(point.x),
            priced.certify(point.x, y).lower_bound,
            time.perf_counter() - start,
        )

    def respond_in_full(self, terms: Terms) -> tuple[Reply | None, Answer | None]:
        """For a piece that is not kept, and so cannot be asked for its answer later."""
        reply = self.respond(terms)
        return reply, None if reply is None else self.answer(terms)

    def answer(self, terms: Terms) -> Answer:
        if self._solver is None:
            self._solver = Screened(self._problem, self._settings, self._start)
        program = self._problem.program
        self._solver.set_objective(
            program.cost + self._spread(terms.price - terms.weight * terms.anchor),
            program.curvature + self._spread(terms.weight),
        )
        return _solve(self._solver)

    def _spread(self, values: Floats) -> Floats:
        return sums(self._ports, values, self._problem.program.n_columns)


@dataclass(frozen=True)
class Window:
    """Some snapshots to solve once, from a nearby point."""

    problem: Dispatch
    start: Point
    settings: Settings

    def answer(self) -> Answer | None:
        """Return the optimum, or None if the window is infeasible."""
        try:
            return _solve(Screened(self.problem, self.settings, self.start))
        except InfeasibleError:
            return None


def _solve(solver: Screened) -> Answer:
    solver.solve()
    return Answer(solver.point, solver.unbounded, solver.routes.used, solver.largest_working)
