"""Relax and round a large fleet in overlapping windows, in parallel.

The rows that leave a window are priced by the merit order. That distorts the window's ends, so only
its middle is kept. Each unit and store then responds to the joined prices over the whole horizon,
which proves a bound that is close to the relaxation's.
"""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, positions_of
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import SolveError, TimeLimitError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.diving import Dive
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.sifting import Sifting
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.coupling import SHORT_MEMORY, Coupling
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.stopping import has_passed
from pypsa_timedec.core.workers.pool import Call


class Dived(NamedTuple):
    """The relaxation's optimum and the values after the dive, as far as the time limit allowed."""

    relaxed: Point
    x: Floats


def is_large_fleet(problem: Dispatch, units: Units) -> bool:
    """Tell whether there are more units than snapshots in a run of days."""
    count = problem.n_snapshots
    is_large = len(units) > count * min(count, tuning.RUN * tuning.DAY)
    return is_large and not problem.program.curvature.any()


def relax_and_dive(
    problem: Dispatch, units: Units, merit: Point, response: Point, context: Context
) -> Dived:
    """`response` is the units' best response to the prices of the `merit` order."""
    overlap = _overlap(problem)
    windows = [_Window(problem, own, overlap) for own in _middles(problem.n_snapshots, overlap)]
    cost = max(abs(problem.certify(response).lower_bound), 1.0)
    allowed = context.tolerances.gap * cost / problem.n_snapshots

    def task(window: _Window) -> _Task:
        return _Task(
            window.priced(response.y),
            units.on(window.columns, len(merit.x)),
            window.part_of(merit),
            response.x[window.columns],
            context.settings,
        )

    calls = [Call(partial(task, w), "run", (allowed * len(w.snapshots),)) for w in windows]
    progress = partial(context.observer.progress, total=len(calls))
    x, relaxed, y, cuts = merit.x.copy(), merit.x.copy(), merit.y.copy(), []
    x[units.status] = relaxed[units.status] = on_in_either(units, merit, response)
    # The tasks check the deadline themselves, and so can return what they have found by then.
    for window, answer in zip(windows, context.pool.run(calls, progress, timed=False), strict=True):
        found, solvers = answer
        context.statistics.solvers.update(solvers)
        if found is not None:
            window.copy_middle(found.x, x)
            window.copy_middle(found.relaxed.x, relaxed)
            window.copy_middle_duals(found.relaxed.y, y)
        cuts.append(
            window.cuts_of_middle(window.part_of(merit) if found is None else found.relaxed)
        )
    point = Point(relaxed, y, Cuts.join(cuts, len(x)))
    with context.without_deadline() as untimed:
        duals = UnitBlocks(problem, with_stores=True).best_response(point, untimed).y
    return Dived(replace(point, y=duals), x)


def on_in_either(units: Units, merit: Point, response: Point) -> Floats:
    """Commit what the merit order uses, or what profits at its prices: seldom too little."""
    return np.maximum(response.x[units.status], np.abs(merit.x[units.output]) > AT_BOUND)


def _overlap(problem: Dispatch) -> int:
    """Return half of the longest up or down time. A budget or a seasonal store allows no cut."""
    coupling = Coupling.of(problem)
    if coupling.has_budgets or coupling.longest_filling > SHORT_MEMORY:
        return problem.n_snapshots
    first, last = (end[problem.is_integer_row] for end in problem.span)
    return max(math.ceil((last - first).max(initial=0) / 2), tuning.LEAST_OVERLAP)


def _middles(n_snapshots: int, overlap: int) -> list[Ints]:
    """Cut the horizon into an even number of parts, unless it is no longer than one window."""
    length = tuning.OVERLAPS_PER_MIDDLE * overlap
    count = 2 * round(n_snapshots / (2 * length)) if n_snapshots > length + 2 * overlap else 1
    return np.array_split(np.arange(n_snapshots), count)


class _Window:
    """The `middle` snapshots and the overlap on both sides, with the rows that lie within them."""

    def __init__(self, problem: Dispatch, middle: Ints, overlap: int) -> None:
        self._problem, self._is_middle = problem, problem.mask(middle)
        start = max(int(middle[0]) - overlap, 0)
        stop = min(int(middle[-1]) + 1 + overlap, problem.n_snapshots)
        self.snapshots, (first, last) = np.arange(start, stop), problem.span
        self.columns = problem.columns_of(np.append(self.snapshots, problem.n_snapshots))
        rows = problem.rows_of(self.snapshots)
        self._rows = rows[(first[rows] >= start) & (last[rows] < stop)]

    def priced(self, y: Floats) -> Dispatch:
        """Return the window's problem, in which the rows that leave it have the prices `y`."""
        whole, part = self._problem.program, self._problem.select(self.columns, self._rows)
        outside = y.copy()
        outside[self._rows] = 0.0
        part.program.cost[:] -= (whole.matrix.T @ outside)[self.columns]
        return replace(part, constant=0.0)

    def part_of(self, point: Point) -> Point:
        cuts = point.cuts[np.isin(point.cuts.tags["snapshot"], self.snapshots)]
        cuts = cuts.renumbered(positions_of(self.columns, len(point.x)), len(self.columns))
        return Point(point.x[self.columns], point.y[self._rows], cuts)

    def copy_middle(self, own: Floats, whole: Floats) -> None:
        kept = self._is_middle[self._problem.snapshot[self.columns]]
        whole[self.columns[kept]] = own[: len(kept)][kept]

    def copy_middle_duals(self, own: Floats, whole: Floats) -> None:
        kept = self._is_middle[self._problem.home[self._rows]]
        whole[self._rows[kept]] = own[kept]

    def cuts_of_middle(self, own: Point) -> Cuts:
        cuts = own.cuts[self._is_middle[own.cuts.tags["snapshot"]]]
        return cuts.renumbered(self.columns, self._problem.program.n_columns)


@dataclass(frozen=True)
class _Task:
    problem: Dispatch
    units: Units
    merit: Point
    response: Floats
    settings: Settings

    def run(self, allowed: float) -> tuple[Dived | None, Counter[str]]:
        """The gap tolerance allows this window to lose `allowed`. None means that time is up."""
        if has_passed(self.settings.deadline):
            return None, Counter()
        sifting = Sifting(self.problem, self.units, self.merit, self.response, self.settings)
        solver = sifting.solver
        try:
            sifting.solve(tuning.RELAXATION_SHARE * allowed)
        except TimeLimitError:
            return None, solver.solvers.used
        dive = Dive(self.problem, self.units, solver, sifting.program(tuning.DIVING_BOX), allowed)
        with contextlib.suppress(SolveError):
            dive.run()
        return Dived(sifting.point, dive.x), solver.solvers.used
