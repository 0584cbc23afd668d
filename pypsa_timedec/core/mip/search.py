"""A worker's task in unit commitment: one mixed-integer solve, with its rows screened."""

from __future__ import annotations

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Mask, rows_touching
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.rins import Rins
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.screening.rows import RowSet, screened
from pypsa_timedec.core.screening.screened import Screened
from pypsa_timedec.core.screening.tuning import NEAR
from pypsa_timedec.core.screening.working import dense_form
from pypsa_timedec.core.solvers.base import IntegerProgram, MipSolution, Settings
from pypsa_timedec.core.solvers.chain import SolverChain
from pypsa_timedec.core.stopping import has_passed


class Goal(NamedTuple):
    """A search may stop within `gap` of the optimum, in units of cost, or after `seconds`.

    A heuristic one changes only the statuses in the neighbourhood `rins`, and so proves no bound.
    One with a finite `bound_gain` needs no schedule, only a bound that much above the relaxation.
    """

    gap: float
    seconds: float = math.inf
    rins: Rins | None = None
    bound_gain: float = math.inf
    #: Or within this share of the relaxation's cost, if that is not known beforehand.
    relative_gap: float = 0.0
    #: The snapshots whose integers must be integral, if not all.
    snapshots: Mask | None = None

    @property
    def is_heuristic(self) -> bool:
        return self.rins is not None

    def integers_of(self, problem: Dispatch) -> Mask:
        if self.snapshots is None:
            return problem.integer
        return problem.integer & self.snapshots[problem.snapshot]


class SearchResult(NamedTuple):
    """The best values, if there was time to find any.

    `bound_gain` is a lower bound on how much integrality raises the relaxation's cost.
    Values of a search that `is_cut_short` may overload a branch: only their integers count.
    """

    x: Floats | None
    bound: float
    bound_gain: float
    solvers: Counter[str]
    seconds: float
    is_cut_short: bool


@dataclass(frozen=True)
class Search:
    """`start` is near the relaxation's optimum, and `hint` is a schedule to improve on."""

    problem: Dispatch
    units: Units
    start: Point | None
    hint: Floats | None
    settings: Settings
    goal: Goal
    #: Is told the cost of each feasible schedule, or infinity, and the bound at that time.
    watch: Callable[[float, float], None] | None = None

    def attempt(self) -> SearchResult:
        """Run on a window, whose failure says nothing of the whole problem."""
        try:
            return self.run()
        except (InfeasibleError, UnboundedError, SolverError):
            return SearchResult(None, -np.inf, 0.0, Counter(), 0.0, is_cut_short=False)

    def run(self) -> SearchResult:
        """Return what has been found when the goal is met, or the time is up."""
        started, seconds = time.time(), min(self.goal.seconds, self.settings.solve_seconds)
        settings = replace(self.settings, deadline=min(self.settings.deadline, started + seconds))
        solvers, x, bound, bound_gain = SolverChain(settings), None, -np.inf, 0.0
        with contextlib.suppress(TimeLimitError):
            relaxed, relaxed_cost = self._relaxed(settings, solvers)
            if self.watch is not None:
                self.watch(math.inf, relaxed_cost)
            gap = self.goal.gap + self.goal.relative_gap * max(
                abs(relaxed_cost + self.problem.constant), 1.0
            )
            search = replace(self, settings=settings, goal=self.goal._replace(gap=gap))
            x, bound = search._best(relaxed, solvers)
            bound, bound_gain = max(bound, relaxed_cost), max(bound - relaxed_cost, 0.0)
        ended = time.time()
        return SearchResult(
            x, bound, bound_gain, solvers.used, ended - started, has_passed(settings.deadline)
        )

    def _relaxed(self, settings: Settings, solvers: SolverChain) -> tuple[Point, float]:
        """Return the relaxation's optimum and a bound. The start will do if it is near enough."""
        problem, start = self.problem, self.start
        if start is not None:
            # Earlier days may have fixed other statuses than the start's.
            start = replace(start, x=np.clip(start.x, problem.program.lower, problem.program.upper))
            found = problem.certify(start)
            if (
                found.violation <= settings.tolerances.violation
                and found.error <= self.goal.gap / 2
            ):
                return start, found.lower_bound - problem.constant
        relaxed = _dispatch(problem, start, settings, solvers)
        return relaxed, problem.program.objective(relaxed.x)

    def _best(self, relaxed: Point, solvers: SolverChain) -> MipSolution:
        problem, x, due = self.problem, relaxed.x, self.goal.integers_of(self.problem)
        if _is_integral(x[due]):
            return MipSolution(x, -np.inf)
        if self.goal.rins is not None:
            fixed_statuses = self.goal.rins.fixed_statuses(
                problem, self.units, relaxed, self.hint, due
            )
            restricted = problem.fixed(fixed_statuses, np.round(x))
            with contextlib.suppress(InfeasibleError, SolverError):
                return MipSolution(
                    _Branching(replace(self, problem=restricted), relaxed, solvers).best().x,
                    -np.inf,
                )
        return _Branching(self, relaxed, solvers).best()


class _Branching:
    """Branch and bound with screened branch limits, repeated until no limit is violated."""

    def __init__(self, search: Search, relaxed: Point, solvers: SolverChain) -> None:
        self._search, self._relaxed, self._solvers = search, relaxed, solvers
        self._problem = problem = search.problem
        program, self._integer = problem.program, search.goal.integers_of(problem)
        self._columns = (program.lower < program.upper) & ~problem.is_flow
        stays = ~rows_touching(program.matrix, problem.is_flow) | problem.is_permanent
        self._rows = RowSet(problem, stays, 10 * search.settings.tolerances.violation)
        self._program = self._rows.take_binding(self._rows.take_cuts(program, relaxed.cuts))
        for x in (relaxed.x, search.hint):
            self._add_near_rows(x)

    def best(self) -> MipSolution:
        goal, objective = self._search.goal, self._problem.program.objective
        best, latest, bound = self._feasible_hint(), None, -np.inf

        def branch() -> MipSolution:
            return self._branch(self._search.hint if best is None else best)

        with contextlib.suppress(TimeLimitError):
            answers = screened(branch, lambda found: self._add_near_rows(found.x))
            for rounds, (found, is_secure) in enumerate(answers, 1):
                bound = max(bound, found.bound)
                if found.x is None or goal.bound_gain < math.inf:
                    break
                latest = found.x
                x = latest if is_secure else self._secured(latest)
                if x is not None and (best is None or objective(x) < objective(best)):
                    best = x
                # The violated limits often add too little cost to justify another search.
                if best is not None and (
                    objective(best) <= objective(latest) + goal.gap
                    or (goal.is_heuristic and rounds >= tuning.MAX_HEURISTIC_ROUNDS)
                ):
                    break
        return MipSolution(latest if best is None else best, bound)

    def _feasible_hint(self) -> Floats | None:
        hint = self._search.hint
        if hint is None or not _is_integral(hint[self._integer]):
            return None
        return hint if self._is_feasible(hint) else None

    def _is_feasible(self, x: Floats) -> bool:
        tolerance = max(AT_BOUND, 10 * self._search.settings.tolerances.violation)
        breaks_rows = (self._problem.program.excess(x) > tolerance).any()
        return not breaks_rows and self._problem.is_secure(x, tolerance)

    def _add_near_rows(self, x: Floats | None) -> bool:
        """Add the rows that `x` comes near, and tell whether it violates any of the new ones."""
        if x is None:
            return False
        self._program, is_violated = self._rows.take_near(self._program, x, NEAR / 2)
        return is_violated

    def _secured(self, x: Floats) -> Floats | None:
        """Return the best dispatch of this schedule within all limits, if there is one."""
        fixed = self._problem.fixed(self._integer, np.round(x))
        known = np.append(self._relaxed.y, self._relaxed.cuts.dual)
        y = np.pad(known, (0, self._program.n_rows - len(known)))
        start = self._rows.point(self._program, x, y)
        try:
            x = _dispatch(fixed, start, self._search.settings, self._solvers).x
        except InfeasibleError:
            return None
        self._add_near_rows(x)
        return x

    def _branch(self, hint: Floats | None) -> MipSolution:
        problem, columns, goal = self._problem, self._columns, self._search.goal
        program, rows = self._program, self._rows.active
        x = np.clip(self._relaxed.x, program.lower, program.upper)
        working = dense_form(program, problem.flows, x, columns, rows).program
        relaxed_cost = working.objective(x[columns])
        fixed_cost, watch = program.objective(np.where(columns, 0.0, x)), self._search.watch

        def completed(values: Floats) -> Floats:
            whole = x.copy()
            whole[columns] = values
            for flows in problem.flows:
                flows.complete(program, whole)
            return whole

        def report(found: MipSolution) -> None:
            whole = None if found.x is None else completed(found.x)
            cost = math.inf
            if whole is not None and self._is_feasible(whole):
                cost = program.objective(whole)
            assert watch is not None
            watch(cost, found.bound + fixed_cost)

        task = IntegerProgram(
            program=working,
            integer=self._integer[columns],
            gap=goal.gap,
            size=abs(relaxed_cost),
            hint=None if hint is None else hint[columns],
            cutoff=relaxed_cost + goal.bound_gain,
            is_heuristic=goal.is_heuristic,
            report=watch and report,
        )
        found = self._solvers.search(task)
        return MipSolution(
            None if found.x is None else completed(found.x), found.bound + fixed_cost
        )


def _is_integral(values: Floats) -> bool:
    return bool((np.abs(values - np.round(values)) < AT_BOUND).all())


def _dispatch(
    problem: Dispatch, start: Point | None, settings: Settings, solvers: SolverChain
) -> Point:
    """Solve with integers relaxed, and count the solves with those of `solvers`."""
    solver = Screened(problem, settings, start)
    solver.solve()
    solvers.used.update(solver.solvers.used)
    if solver.unbounded_column is not None:
        raise UnboundedError(solver.unbounded_column)
    return solver.point
