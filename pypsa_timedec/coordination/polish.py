"""Finish exactly: re-solve only the stretches of time in which the optimality test fails.

A window ends where nothing ties it to its neighbours: no ramp or budget binds, and each
storage level rests at a bound, where it is pinned. When a solved window violates a
dropped row, or a pin turns out to have the wrong price, the windows on both sides merge.
Ties are only ever added, so this ends, and it ends at the optimum.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d

from pypsa_timedec.arrays import Ints, Mask, entry_rows, mask_of, positions_of, rows_touching
from pypsa_timedec.coordination.steps import Observer, Step
from pypsa_timedec.decomposition.subproblem import Answer, Window
from pypsa_timedec.failures import InfeasibleError, UnboundedError
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import DUAL_NOISE, Tolerances
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.workers.pool import Call, Pool

TIGHT = 1e-7
FIRST_REACH = 4
#: What one row or column may add to the scaled gap before its prices count as wrong.
OFFENCE = 1e-6


class Polish:
    """`batch` is the number of snapshots worth sending to a worker at once."""

    def __init__(
        self,
        problem: Dispatch,
        point: Point,
        settings: Settings,
        tolerances: Tolerances,
        batch: int,
    ) -> None:
        self.point = point
        self.solvers: Counter[str] = Counter()
        #: The largest share of all movable variables that one solver call has held.
        self.largest_share = 0.0
        self._problem, self._settings, self._tolerances, self._batch = (
            problem,
            settings,
            tolerances,
            batch,
        )
        program, rows = problem.program, problem.coupling
        self._links = program.matrix[rows]
        self._tied = program.row_lower[rows] == program.row_upper[rows]
        entry = entry_rows(self._links)
        foreign = self._tied[entry] & (
            problem.snapshot[self._links.indices] != problem.home[rows][entry]
        )
        self._pinned = mask_of(self._links.indices[foreign], program.n_columns)
        flows = sum(part.columns.size for part in problem.flows)
        self._movable = max(int((program.lower < program.upper).sum()) - flows, 1)
        self._reach = FIRST_REACH
        self._visited = np.zeros(problem.n_snapshots, dtype=bool)
        self._unbounded = np.zeros(problem.n_snapshots, dtype=bool)

    def run(self, pool: Pool, observer: Observer, everywhere: bool = False) -> None:
        problem = self._problem
        due = self._offending() | everywhere
        while due.any():
            observer.begin("polish")
            batches = self._batches(due)
            answers: list[Answer | None] = pool.run(
                [Call(partial(self._window, snapshots), "answer") for snapshots in batches],
                partial(observer.progress, total=len(batches)),
            )
            due = self._absorb(batches, answers) | self._offending()
            self._reach = min(2 * self._reach, problem.n_snapshots)
            found = problem.certify(self.point)
            solved = sum(map(len, batches))
            observer.record(
                Step(
                    "polish",
                    len(batches),
                    solved,
                    found.violation,
                    np.nan,
                    found.cost,
                    found.lower_bound,
                    found.gap,
                )
            )
            if not due.any() and not self._tolerances.met_by(found):
                due = ~self._visited
        if self._unbounded.any():
            raise UnboundedError

    def _offending(self) -> Mask:
        """Tie and unpin what the point calls for, and return the snapshots to solve."""
        problem, x, count = self._problem, self.point.x, self._problem.n_snapshots
        program, y = problem.with_cuts(self.point)
        home = np.concatenate([problem.home, self.point.cuts.tags["snapshot"]])
        excess, offence = program.excess(x), min(OFFENCE, self._tolerances.gap)
        violated = excess > self._settings.tolerances.violation
        # To first order, since a small error in cost can hide a larger one in price.
        tangent = replace(
            program, cost=program.cost + program.curvature * x, curvature=np.zeros(len(x))
        )
        mispriced = tangent.column_gaps(x, y) > offence
        wrong_rows = violated | (np.abs(program.row_gaps(x, y)) > offence)
        due = (
            mask_of(home[wrong_rows], count) | mask_of(problem.snapshot[mispriced], count)
        ) & ~self._visited

        rows = problem.coupling
        due[home[rows[violated[rows] & ~self._tied]]] = True
        self._tied |= (excess[rows] > -TIGHT) | (np.abs(y[rows]) > DUAL_NOISE)
        unpinned = mask_of(problem.snapshot[self._pinned & mispriced], count)
        unpinned[home[rows[violated[rows] & rows_touching(self._links, self._pinned)]]] = True
        due |= unpinned
        self._unpin_around(unpinned)
        self._pinned &= np.minimum(x - program.lower, program.upper - x) < TIGHT
        return due

    def _unpin_around(self, snapshots: Mask) -> None:
        """A wrong pin is seldom alone, so each round reaches twice as far."""
        near = maximum_filter1d(snapshots, 2 * self._reach + 1, mode="wrap")
        self._pinned &= ~near[self._problem.snapshot]

    def _batches(self, due: Mask) -> list[Ints]:
        """Return the windows that hold `due` snapshots, with short ones joined."""
        group = self._problem.groups(self._problem.coupling[self._tied], self._pinned)
        sizes = np.bincount(group) * (np.bincount(group, due) > 0)
        batch = ((np.cumsum(sizes) - sizes) // self._batch)[group]
        batch[sizes[group] == 0] = -1
        batches = [np.flatnonzero(batch == k) for k in np.unique(batch[batch >= 0])]
        return sorted(batches, key=len, reverse=True)

    def _contents(self, snapshots: Ints) -> tuple[Ints, Ints, Ints]:
        """Return a window's columns, its rows, and the pinned columns on both sides of its edge."""
        problem, links = self._problem, self._links
        inside = mask_of(snapshots, problem.n_snapshots)
        at_home, entry = inside[problem.home[problem.coupling]], entry_rows(links)
        crossing = inside[problem.snapshot[links.indices]] != at_home[entry]
        dropped = problem.coupling[entry[crossing & ~self._tied[entry]]]
        rows = problem.rows_of(snapshots)
        pins = links.indices[crossing & self._tied[entry]]
        return problem.columns_of(snapshots), rows[~np.isin(rows, dropped)], pins

    def _window(self, snapshots: Ints) -> Window:
        problem, (x, y, cuts) = self._problem, (self.point.x, self.point.y, self.point.cuts)
        columns, rows, pins = self._contents(snapshots)
        window = problem.select(columns, rows)
        program, held = window.program, np.isin(columns, pins)
        shift = problem.program.matrix[rows] @ x - program.matrix @ x[columns]
        program = replace(
            program,
            lower=np.where(held, x[columns], program.lower),
            upper=np.where(held, x[columns], program.upper),
            row_lower=program.row_lower - shift,
            row_upper=program.row_upper - shift,
        )
        cuts = cuts[np.isin(cuts.tags["snapshot"], snapshots)]
        start = Point(
            x[columns], y[rows], cuts.renumbered(positions_of(columns, len(x)), len(columns))
        )
        return Window(replace(window, program=program), start, self._settings)

    def _absorb(self, batches: list[Ints], answers: list[Answer | None]) -> Mask:
        """Take the windows' answers, and return the snapshots whose pins were infeasible."""
        problem = self._problem
        x, y, cuts = self.point.x.copy(), self.point.y.copy(), []
        solved, blocked = np.zeros((2, problem.n_snapshots), dtype=bool)
        for snapshots, answer in zip(batches, answers, strict=True):
            columns, rows, pins = self._contents(snapshots)
            if answer is None:
                if not pins.size:
                    raise InfeasibleError(snapshots.tolist())
                self._unpin_around(mask_of(problem.snapshot[pins], problem.n_snapshots))
                blocked[snapshots] = True
                continue
            x[columns] = answer.point.x
            y[problem.rows_of(snapshots)] = 0.0
            y[rows] = answer.point.y
            cuts.append(answer.point.cuts.renumbered(columns, len(x)))
            solved[snapshots] = True
            self._unbounded[snapshots] = answer.unbounded
            self.solvers += answer.solvers
            self.largest_share = max(self.largest_share, answer.columns / self._movable)
        old = self.point.cuts
        self.point = Point(x, y, Cuts.join([old[~solved[old.tags["snapshot"]]], *cuts], len(x)))
        self._visited |= solved
        return blocked
