"""A worker's task: solve some snapshots repeatedly, with changing cost terms at their seams."""

from __future__ import annotations

import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, sums
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import InfeasibleError, UnboundedError
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.screening.screened import Screened
from pypsa_timedec.core.screening.seeds import Seed, start_from
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.workers.pool import Call


class CouplingTerms(NamedTuple):
    """The cost terms and bounds that the coordinator sets on the copies of shared variables.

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

    `bound` is a lower bound on that cost plus `price @ v`, and `columns` is the size of the
    largest working program. `unbounded_column` is one that grows without limit, if any.
    """

    values: Floats
    reduced_costs: Floats
    cost: float
    bound: float
    unbounded_column: int | None
    solvers: Counter[str]
    columns: int
    seconds: float
    point: Point | None
    seeds: dict[int, Seed]


class Subproblem:
    """Every call passes its terms, so a subproblem that is rebuilt needs no history."""

    def __init__(
        self, problem: Dispatch, copies: Ints, settings: Settings,
        start: Point | Mapping[int, Seed] | None = None,
    ) -> None:  # fmt: skip
        self._problem, self._copies, self._settings, self._start = problem, copies, settings, start
        self._solver: Screened | None = None

    def respond(self, all_terms: list[CouplingTerms], with_point: bool) -> list[Reply] | None:
        """Solve on each of the terms in turn; None means infeasible."""
        try:
            return [self._reply(terms, with_point) for terms in all_terms]
        except InfeasibleError:
            return None

    def seeds(self, point: Point) -> dict[int, Seed]:
        problem = self._problem
        snapshots = np.flatnonzero(problem.columns_of.counts[:-1]).tolist()
        return {t: Seed.of(problem, point, t) for t in snapshots}

    def _reply(self, terms: CouplingTerms, with_point: bool) -> Reply:
        started, copies = time.perf_counter(), self._copies
        is_first, solver = self._solver is None, self._solved(terms)
        point, own = solver.point, self._problem.program
        program = replace(solver.program, cost=own.cost, curvature=own.curvature)
        priced = replace(program, cost=own.cost + sums(copies, terms.price, own.n_columns))
        return Reply(
            point.x[copies],
            program.reduced_costs(point.x, solver.duals)[copies],
            own.objective(point.x),
            priced.certify(point.x, solver.duals).lower_bound,
            solver.unbounded_column,
            solver.solvers.take_count(),
            solver.largest_working,
            time.perf_counter() - started,
            point if with_point else None,
            self.seeds(point) if isinstance(self._start, Mapping) and is_first else {},
        )

    def _solved(self, terms: CouplingTerms) -> Screened:
        program = terms.applied_to(self._problem.program, self._copies)
        if self._solver is None:
            problem = replace(self._problem, program=program)
            start = self._start
            if isinstance(start, Mapping):
                start = start_from(problem, start) if start else None
            self._solver = Screened(problem, self._settings, start)
        else:
            self._solver.change_columns(program)
        self._solver.solve()
        return self._solver


class SubproblemRunner:
    """Solves subproblems on the workers.

    `build` makes subproblem `k`, which starts from its last solution if there is one.
    """

    def __init__(
        self,
        context: Context,
        build: Callable[[int, Point | None], Subproblem],
        keep_on_workers: bool,
    ) -> None:
        self._context, self._build = context, build
        self._name = uuid.uuid4().hex if keep_on_workers and not context.lean else None
        self._asked: set[int] = set()
        self.points: dict[int, Point] = {}

    def ask(
        self, terms: Mapping[int, list[CouplingTerms]], with_point: bool = True
    ) -> dict[int, list[Reply] | None]:
        """Return each subproblem's replies to its terms, or None if it is infeasible."""
        context, with_point = self._context, with_point or self._name is None
        calls = [
            Call(partial(self._make, k), "respond", (terms[k], with_point), self._key(k))
            for k in terms
        ]
        self._asked.update(terms)
        results = context.pool.run(calls, lambda done: context.observer.progress(done, len(calls)))
        for k, replies in zip(terms, results, strict=True):
            for reply in replies or []:
                context.statistics.solvers.update(reply.solvers)
                if reply.point is not None:
                    self.points[k] = reply.point
        return dict(zip(terms, results, strict=True))

    def release(self) -> None:
        if self._name is not None:
            self._context.pool.release([self._key(k) for k in self._asked])

    def _key(self, k: int) -> tuple[str, int] | None:
        return None if self._name is None else (self._name, k)

    def _make(self, k: int) -> Subproblem:
        return self._build(k, self.points.get(k))


def solve_whole(problem: Dispatch, context: Context, start: Point | None) -> Reply:
    """Solve without seams, or raise if the problem is infeasible or unbounded."""
    none = np.empty(0)
    whole = Subproblem(problem, none.astype(int), context.settings, start)
    replies = SubproblemRunner(context, lambda *_: whole, keep_on_workers=False).ask(
        {0: [CouplingTerms(none, none, none)]}
    )[0]
    if replies is None:
        raise InfeasibleError
    if replies[0].unbounded_column is not None:
        raise UnboundedError(replies[0].unbounded_column)
    return replies[0]
