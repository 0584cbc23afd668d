"""Solve a small working program, find what it missed, and repeat until nothing is missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats, Mask, mask_of
from pypsa_timedec.failures import SolverError, UnboundedError
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program
from pypsa_timedec.screening.columns import ColumnSet
from pypsa_timedec.screening.rows import NEAR, RowSet
from pypsa_timedec.screening.working import DENSITY_LIMIT, Working, dense_form, sparse_form
from pypsa_timedec.solvers.base import Settings, Solution
from pypsa_timedec.solvers.routes import Routes

#: Stands in for infinite bounds once a program proves unbounded, in scaled units.
BOX = 1e6


class Screened:
    """An exact solver for a dispatch problem that stays warm when its objective changes.

    `start` suggests the rows and columns that matter. With `cut_price`, security cuts
    may be violated at that price, which shows where an infeasible problem fails.
    """

    def __init__(
        self, problem: Dispatch, settings: Settings, start: Point | None = None, cut_price: float | None = None
    ) -> None:
        program = problem.program
        self.routes = Routes(settings)
        self.largest_working = 0
        self._problem, self._program, self._settings = problem, program, settings
        self._cut_price = cut_price
        self._is_flow = np.zeros(program.n_columns, dtype=bool)
        for flows in problem.flows:
            self._is_flow[flows.columns] = True
        self._rows, self._columns = RowSet(problem, self._is_flow), ColumnSet(problem, self._is_flow)
        self._tags = Cuts.join([], 0).tags
        self._x, self._y = np.clip(0.0, program.lower, program.upper), np.zeros(program.n_rows)
        self._stale = mask_of(problem.snapshot, problem.n_snapshots)
        self._unscreened = self._stale.copy()
        self._box = np.inf
        if start is not None:
            self._x, self._y = np.clip(start.x, program.lower, program.upper), start.y.copy()
            self._append(start.cuts)
            self._append(self._new_cuts(self._stale, NEAR))
            self._rows.start_from(self._program.excess(self._x), self._y)
            self._refocus(self._stale)

    @property
    def point(self) -> Point:
        size, program = self._problem.program.n_rows, self._program
        cuts = Cuts(program.matrix[size:], program.row_upper[size:], self._tags, self._y[size:])
        return Point(self._x, self._y[:size], cuts[self._rows.active[size:]])

    @property
    def unbounded(self) -> bool:
        """Whether only the box that stands in for infinity holds the answer back."""
        program = self._problem.program
        limit = np.where(self._x > 0, program.upper, program.lower)
        return bool((np.isinf(limit) & (np.abs(self._x) > self._box / 2)).any())

    def set_objective(self, cost: Floats, curvature: Floats) -> None:
        changed = (cost != self._program.cost) | (curvature != self._program.curvature)
        self._program = replace(self._program, cost=cost, curvature=curvature)
        self._stale[self._problem.snapshot[changed]] = True
        self._columns.active |= changed & self._columns.parked

    def solve(self) -> None:
        """Bring the point to the optimum, re-solving only the snapshots that need it."""
        setbacks = 0
        while self._stale.any():
            self._settings.seconds_left()
            coupling = self._problem.coupling
            group = self._problem.groups(coupling[self._rows.active[coupling]], ~self._columns.active)
            snapshots = mask_of(group[self._stale], len(group))[group]
            try:
                strained = self._solve_snapshots(snapshots, 10 * 30.0**setbacks)
            except SolverError:
                if not self._columns.parked.any():
                    raise
                self._columns.release(np.ones_like(snapshots))
                continue
            self._stale = self._columns.admit(self._program, self._x, self._slope())
            if strained.any():
                if not self._stale.any():
                    setbacks += 1
                    self._columns.release(strained if setbacks < 3 else np.ones_like(snapshots))
                self._stale |= strained
            self._stale |= self._add_rows()
            if not strained.any():
                self._refocus(self._stale)

    def _slope(self) -> Floats:
        return self._program.reduced_costs(self._x, self._y)

    def _refocus(self, snapshots: Mask) -> None:
        if self._cut_price is None and snapshots.any():
            self._x = self._x.copy()
            self._columns.refocus(self._program, self._x, self._slope(), snapshots)

    def _solve_snapshots(self, snapshots: Mask, premium: float) -> Mask:
        """Solve the working program, and return the snapshots whose rows it could not meet.

        With columns parked, rows that the point violates may be out of reach. They get
        slack at a premium, whose price then draws in the columns that help.
        """
        full, tolerance = self._program, self._settings.tolerances.violation
        working = self._working(snapshots)
        program, x = working.program, self._x[working.columns]
        if self._cut_price is not None:
            soft, price = np.flatnonzero(working.rows >= self._problem.program.n_rows), self._cut_price
            signs = -np.ones(len(soft))
        else:
            soft = np.flatnonzero((program.excess(x) > tolerance) & self._columns.parked.any())
            price = premium * max(float(np.abs(full.cost + full.curvature * self._x).max()), 1.0)
            signs = np.where((program.matrix @ x)[soft] < program.row_lower[soft], 1.0, -1.0)
        program = program.with_slacks(soft, signs, np.full(len(soft), price))
        solution = self._solve_boxed(program, Solution(np.append(x, np.zeros(len(soft))), self._y[working.rows]))
        self.largest_working = max(self.largest_working, len(x))

        before, self._x, self._y = self._x, self._x.copy(), np.where(snapshots[self._rows.home], 0.0, self._y)
        self._x[working.columns], self._y[working.rows] = solution.x[: len(x)], solution.y
        for flows in self._problem.flows:
            flows.complete(full, self._x)
            flows.complete_duals(full, self._y)
        self._unscreened[self._problem.snapshot[np.abs(self._x - before) > tolerance / 100]] = True
        unmet = soft[(solution.x[len(x) :] > tolerance) & (self._cut_price is None)]
        return mask_of(self._rows.home[working.rows[unmet]], len(snapshots))

    def _solve_boxed(self, program: Program, guess: Solution) -> Solution:
        lower = np.where(np.isinf(program.lower), -self._box, program.lower)
        upper = np.where(np.isinf(program.upper), self._box, program.upper)
        try:
            return self.routes.solve(replace(program, lower=lower, upper=upper), guess)
        except UnboundedError as error:
            if self._box < np.inf:
                raise SolverError("a bounded program was called unbounded") from error
        sizes = np.abs(np.concatenate([program.lower, program.upper, program.row_lower, program.row_upper]))
        self._box = BOX + 10 * sizes[np.isfinite(sizes)].max(initial=0.0)
        return self._solve_boxed(program, guess)

    def _working(self, snapshots: Mask) -> Working:
        problem, rows = self._problem, self._rows
        in_columns, in_rows = snapshots[problem.snapshot], snapshots[rows.home]
        columns, laws = self._columns.active & in_columns, rows.law & in_rows
        dense = np.bincount(problem.snapshot[columns], minlength=len(snapshots)) @ rows.on_flows_by_snapshot()
        if dense <= DENSITY_LIMIT * np.diff(self._program.matrix.indptr)[laws].sum():
            return dense_form(self._program, problem.flows, self._x, columns, rows.active & in_rows)
        columns |= self._is_flow & in_columns
        return sparse_form(self._program, self._x, columns, (rows.active & in_rows) | laws)

    def _add_rows(self) -> Mask:
        """Activate what the point violates, and return the snapshots concerned."""
        rows, tolerance = self._rows, self._settings.tolerances.violation
        excess = self._program.excess(self._x)
        cuts = self._new_cuts(self._unscreened, NEAR)
        cut_excess, cut_snapshot = cuts.matrix @ self._x - cuts.limit, cuts.tags["snapshot"]
        self._unscreened = mask_of(cut_snapshot[cut_excess > tolerance], len(self._stale))
        stale = self._unscreened | mask_of(rows.home[(excess > tolerance) & ~rows.active & ~rows.law], len(self._stale))
        chosen = rows.within_quota(cut_snapshot, cut_excess, np.abs(cuts.limit), tolerance)
        chosen &= (stale | self._stale)[cut_snapshot]
        rows.update(excess, self._y, stale | self._stale, tolerance)
        self._append(cuts[chosen])
        rows.active[len(excess) :] = True
        # A known cut that is violated may hide a new one on the same branch.
        self._unscreened |= stale
        return stale

    def _new_cuts(self, snapshots: Mask, margin: float) -> Cuts:
        tolerance = self._settings.tolerances.violation
        return self._rows.unknown(self._problem.cuts(self._x, snapshots, tolerance, margin))

    def _append(self, cuts: Cuts) -> None:
        if len(cuts):
            self._program = self._program.with_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.limit)
            self._tags = np.concatenate([self._tags, cuts.tags])
            self._y = np.concatenate([self._y, cuts.dual])
            self._rows.append(cuts)
