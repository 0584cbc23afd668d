"""Solve a problem with integers and long-lived choices: capacities, and events such as maintenance.

1. The relaxation gives a lower bound, which is often nearly tight.
2. The long-lived integers are rounded: all at once, or if that is not good enough, in stages.
3. With all long-lived choices held, units are committed in windows.
4. With all integers fixed, a convex solve gives the dispatch, the other capacities and the prices.
5. If the gap is still too wide, the search branches on the integer capacities.
6. If even that fails, the whole problem is searched.
"""

from __future__ import annotations

import contextlib
import heapq
import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Mask
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Method, Result, Start
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.events import Events, counted_integers
from pypsa_timedec.core.mip.schedules import Schedules, scheduled
from pypsa_timedec.core.mip.window_search import WindowSearch
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.undecomposed import Undecomposed


@dataclass(frozen=True)
class LongLivedFirst:
    """`convex` solves each relaxation and each dispatch."""

    convex: Method
    #: The snapshots that are scheduled together.
    day: int
    allows_long_search: bool

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        return scheduled(self._solve, self.convex, problem, start, context, tighten=True)

    def _solve(self, schedules: Schedules, context: Context) -> None:
        best, search = schedules.incumbent, _Search(self, schedules, context)
        best.approach = "the relaxation, rounded"
        with contextlib.suppress(InfeasibleError, SolverError, UnboundedError):
            search.run()
        is_tractable = schedules.problem.integer.sum() <= tuning.MANY_INTEGERS
        if not best.is_optimal and (is_tractable or self.allows_long_search or best.point is None):
            best.approach += ", then one undecomposed mixed-integer solve"
            schedules.search_all(search.root)


class _Node(NamedTuple):
    """The problem within narrower bounds, and its relaxation's optimum and lower bound."""

    problem: Dispatch
    point: Point
    bound: float


class _Search:
    def __init__(self, method: LongLivedFirst, schedules: Schedules, context: Context) -> None:
        self._method, self._schedules, self._context = method, schedules, context
        problem, self._best = schedules.problem, schedules.incumbent
        counted = counted_integers(problem)
        self._events = Events(problem, counted, context.settings) if counted.any() else None
        self._held = problem.is_investment | (self._events is not None and self._events.columns)
        self._modules = problem.integer & problem.is_investment
        self._has_statuses = (problem.integer & ~self._held).any()
        #: The least share of the cost that the statuses have added to a relaxation.
        self._commitment_gap = math.inf if self._has_statuses else 0.0
        self._tried: list[Floats] = []
        self.root: Point | None = None

    def run(self) -> None:
        root = self._relaxed(self._schedules.problem)
        self.root = root.point
        try:
            for stages in tuning.ROUNDING_STAGES:
                if not self._best.is_optimal:
                    with contextlib.suppress(InfeasibleError):
                        self._round(root, stages)
            if not self._best.is_optimal and self._events is None and self._modules.any():
                self._branch(root)
        except TimeLimitError:
            if self._best.point is None:
                self._schedules.round(self._generous(root), force=True)
            raise

    def _relaxed(self, problem: Dispatch) -> _Node:
        """Only the root's bound holds for all solutions."""
        context, is_root = self._context, self.root is None
        gap = context.tolerances.gap
        inner = replace(context.tolerances, gap=tuning.RELAXATION_SHARE * gap, needs_vertex=True)

        def solve(relaxation: Dispatch, start: Start) -> Result:
            context.observer.begin("relax")
            return self._method.convex(
                relaxation, start, replace(context, tolerances=inner).unrecorded()
            )

        def report(bound: float) -> None:
            self._schedules.record_bound(bound if is_root else -math.inf)

        if self._events is not None:
            node = _Node(
                problem, *self._events.relax(problem, solve, report, tuning.EVENT_SHARE * gap)
            )
        else:
            result = solve(problem, self._schedules.start)
            point = result.point_or_raise()
            node = _Node(problem, point, problem.certify(point).lower_bound)
            report(node.bound)
        self._schedules.start = Start.at(node.point).without_point()
        return node

    def _round(self, node: _Node, stages: int) -> None:
        """Fix the long-lived integers in stages, with a new relaxation after each."""
        for left in range(stages, 0, -1):
            try:
                node = self._stage(node, 1 / left, np.round(node.point.x), is_last=left == 1)
            except InfeasibleError:
                # More capacity seldom makes a model infeasible.
                node = self._stage(node, 1 / left, _rounded_up(node.point.x), is_last=left == 1)

    def _stage(self, node: _Node, share: float, whole: Floats, is_last: bool) -> _Node:
        """Fix this share of the open integers, first the capacities that rounding changes least."""
        problem, x = node.problem, node.point.x
        modules = np.flatnonzero(self._modules & (problem.program.lower < problem.program.upper))
        chosen = np.zeros(len(x), dtype=bool)
        chosen[
            modules[np.argsort(np.abs(whole - x)[modules])][: math.ceil(share * len(modules))]
        ] = 1
        problem = problem.fixed(chosen, whole.clip(problem.program.lower, problem.program.upper))
        if self._events is not None:
            problem = self._events.rounded(problem, share)
        if is_last and not self._is_new(problem):
            return node
        has_moved = self._events is not None or _fractions(x, chosen).any()
        needs_prices = has_moved and (self._has_statuses or not is_last)
        node = self._relaxed(problem) if needs_prices else node._replace(problem=problem)
        if is_last:
            self._complete(node)
        return node

    def _is_new(self, problem: Dispatch) -> bool:
        """Tell whether these fixed long-lived integers are tried for the first time."""
        values = problem.program.lower[problem.integer & self._held]
        self._tried.append(values)
        return sum(np.array_equal(values, other) for other in self._tried) == 1

    def _complete(self, node: _Node) -> None:
        """Commit the units and dispatch them, for fixed long-lived integers."""
        program, schedules, method = node.problem.program, self._schedules, self._method
        relaxed = replace(node.point, x=node.point.x.clip(program.lower, program.upper))
        if self._has_statuses:
            self._best.approach = "the relaxation, rounded, and mixed-integer windows"
            WindowSearch(schedules, relaxed, self._context, method.day, False, self._held).commit()
        else:
            schedules.dispatch(relaxed.x)
        if (found := self._best.certificate) is None:
            raise InfeasibleError
        if found.cost >= node.bound:
            self._commitment_gap = min(self._commitment_gap, (found.cost - node.bound) / found.size)

    def _branch(self, root: _Node) -> None:
        """Branch and bound on the integer capacities, always on the node with the least bound."""
        best, order = self._best, itertools.count()
        if best.point is not None and self._commitment_gap > best.tolerances.gap:
            return
        best.approach += ", then branching on the capacities"
        waiting, leaves = [(root.bound, next(order), root)], math.inf
        while waiting and not best.is_optimal and next(order) < 3 * tuning.MAX_BRANCHINGS:
            bound, _, node = heapq.heappop(waiting)
            if not (fractions := _fractions(node.point.x, self._modules)).any():
                with contextlib.suppress(InfeasibleError):
                    self._round(node, 1)
                leaves = min(leaves, bound)
            for problem in _children(node, fractions):
                if (child := self._relaxed_if_feasible(problem)) is not None:
                    heapq.heappush(waiting, (max(child.bound, bound), next(order), child))
            if (least := min([leaves, *(entry[0] for entry in waiting[:1])])) < math.inf:
                self._schedules.record_bound(least, "bound")

    def _relaxed_if_feasible(self, problem: Dispatch) -> _Node | None:
        """A node is dropped only on a proof: a Farkas ray, or the word of one whole solve."""
        try:
            return self._relaxed(problem)
        except InfeasibleError as claim:
            if claim.ray is not None:
                return None
        result = Undecomposed()(problem, Start(), self._context.unrecorded())
        if result.status == "infeasible":
            return None
        point = result.point_or_raise()
        return _Node(problem, point, problem.certify(point).lower_bound)

    def _generous(self, root: _Node) -> Point:
        """Return the relaxation with its capacities rounded up, and its events placed."""
        problem = root.problem if self._events is None else self._events.rounded(root.problem, 1.0)
        x = np.where(self._modules, _rounded_up(root.point.x), root.point.x)
        return replace(root.point, x=x.clip(problem.program.lower, problem.program.upper))


def _children(node: _Node, fractions: Floats) -> list[Dispatch]:
    """Split on the most expensive fraction. A module costs what its capacity does."""
    if not fractions.any():
        return []
    program = node.problem.program
    ties = abs(program.matrix[np.flatnonzero(node.problem.span[0] == node.problem.n_snapshots)])
    capital = ties.T @ (ties @ np.abs(program.cost)) + np.abs(program.cost)
    column = int(np.argmax(fractions * (capital + 1e-9)))
    lower, upper = program.lower.copy(), program.upper.copy()
    upper[column] = math.floor(node.point.x[column])
    lower[column] = upper[column] + 1
    return [
        replace(node.problem, program=side)
        for side in (replace(program, upper=upper), replace(program, lower=lower))
        if side.lower[column] <= side.upper[column]
    ]


def _fractions(x: Floats, columns: Mask) -> Floats:
    """Return the distances of these columns from whole numbers, and 0 for all others."""
    distance = np.abs(x - np.round(x)) * columns
    return np.where(distance > tuning.WHOLE, distance, 0.0)


def _rounded_up(x: Floats) -> Floats:
    return np.ceil(x - tuning.WHOLE)
