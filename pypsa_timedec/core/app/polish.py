"""The polish: sweeps of windows, which close the gap between a dispatch and a lower bound.

Each window is solved twice. With its seams fixed, it improves the dispatch; with its seams
priced, it improves the duals. Errors decay away from a seam, so the next sweep, whose seams lie
elsewhere, starts from better values. The gap is a sum of local terms, which shows where windows
are still needed. They double in length each time, so the polish terminates, at the optimum.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pypsa_timedec.core.app import tuning
from pypsa_timedec.core.arrays import Ints
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Incumbent, Result, Start
from pypsa_timedec.core.placement import LocalGaps, place_windows
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.repair import repair
from pypsa_timedec.core.subproblem import Reply, solve_whole
from pypsa_timedec.core.undecomposed import Undecomposed
from pypsa_timedec.core.windows import SeamTerms, Windows, points, sweep

STAGE = "polish"


@dataclass(frozen=True)
class Polish:
    """Its windows have this `length` at first, and it ends before they exceed the `longest`."""

    length: int
    longest: float = math.inf

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        if start.point is None:  # Windows need values and prices at their seams.
            return Undecomposed()(problem, start, context)
        with Incumbent(problem, context.tolerances, start=start) as best:
            # No single window can determine a capacity.
            length = problem.n_snapshots if problem.has_capacities else self.length
            _Sweeps(best, start.point, context, length).run(self.longest)
        if best.ending.status == "time_limit":
            repair(best, best.start.point, context)
        best.tidy()
        return best.result()


class _Sweeps:
    def __init__(self, incumbent: Incumbent, point: Point, context: Context, length: int) -> None:
        self._incumbent, self._problem, self._context = incumbent, incumbent.problem, context
        #: The priced solves' values and duals, from which the next solves start.
        self._priced = point
        self._dispatch, self._length = point.x, length
        self._longest_window = 0
        self._update_gaps()

    @property
    def _is_whole(self) -> bool:
        return self._longest_window == self._problem.n_snapshots

    def run(self, longest: float) -> None:
        while self._length <= longest and (snapshots := self._next_windows()):
            share = sum(map(len, snapshots)) / self._problem.n_snapshots
            if self._is_good_enough(share):
                return
            self._context.observer.begin(STAGE)
            self._longest_window = max(self._longest_window, len(snapshots[0]))
            self._incumbent.approach = (
                "one undecomposed solve with screening"
                if self._is_whole
                else f"windows of up to {self._longest_window} snapshots"
            )
            replies = self._solve_whole() if self._is_whole else self._sweep(snapshots)
            self._update_gaps()
            self._record(snapshots, replies)
            self._length *= 2

    def _update_gaps(self) -> None:
        point = replace(self._priced, x=self._dispatch)
        self._gaps = LocalGaps.at(self._problem, point, self._context.settings.tolerances)
        self._incumbent.start = Start.at(point)
        self._incumbent.offer(point, self._gaps.certificate)
        self._context.checkpoints.offer(lambda: self._incumbent.start)

    def _next_windows(self) -> list[Ints]:
        gaps = self._gaps
        if self._is_whole:
            return []
        if gaps.due.any():
            return place_windows(self._problem, gaps.amount, gaps.due, self._length)
        if self._incumbent.tolerances.met_by(gaps.certificate):
            return []
        return [np.arange(self._problem.n_snapshots)]

    def _is_good_enough(self, share: float) -> bool:
        if not self._incumbent.tolerances.met_by(self._gaps.certificate):
            return False
        return share > tuning.SMALL_SHARE and share * self._problem.n_movable > tuning.FEW_VARIABLES

    def _solve_whole(self) -> list[list[Reply]]:
        reply = solve_whole(self._problem, self._context, self._priced)
        assert reply.point is not None
        self._priced, self._dispatch = reply.point, reply.point.x
        return [[reply]]

    def _sweep(self, snapshots: list[Ints]) -> list[list[Reply]]:
        windows, start = Windows(self._problem, snapshots), self._priced
        anchors, prices = windows.anchors(self._dispatch), windows.prices(start)
        penalty = windows.penalty(replace(start, x=self._dispatch))
        fixed_and_priced: list[SeamTerms] = [(anchors, 0.0, penalty), (anchors, prices, 0.0)]
        replies = sweep(windows, start, fixed_and_priced, self._context)
        fixed = {k: point.x for k, point in points(replies, 0).items()}
        self._dispatch = windows.values(self._dispatch, fixed)
        self._priced = windows.stitch(start, points(replies, 1))
        return replies

    def _record(self, snapshots: list[Ints], replies: list[list[Reply]]) -> None:
        found, context = self._gaps.certificate, self._context
        widest = max(pair[-1].columns for pair in replies) / max(self._problem.n_movable, 1)
        context.statistics.polish_share = max(context.statistics.polish_share, min(widest, 1.0))
        seconds = [sum(reply.seconds for reply in pair) for pair in replies]
        context.observer.record(Step.of(STAGE, found, list(map(len, snapshots)), seconds))
