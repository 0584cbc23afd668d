"""Solve a small working program, find what it missed, and repeat until nothing is missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, mask_of
from pypsa_timedec.failures import SolverError
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program
from pypsa_timedec.screening.box import Box
from pypsa_timedec.screening.columns import ColumnSet
from pypsa_timedec.screening.rows import NEAR, RowSet
from pypsa_timedec.screening.working import (
    DENSITY_LINEAR,
    DENSITY_QUADRATIC,
    Working,
    dense_form,
    sparse_form,
)
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.solvers.routes import Routes
from pypsa_timedec.solvers.solution import Basis, Solution

#: Slack costs this many times the highest price, and again after each setback.
PREMIUM = 10.0
#: After this many fruitless attempts, all columns are released.
SETBACKS = 3


class Screened:
    """An exact solver for a dispatch problem that stays warm when its objective changes.

    `start` suggests the rows and columns that matter. With `cut_price`, security cuts
    may be violated at that price, which shows where an infeasible problem fails.
    """

    def __init__(
        self,
        problem: Dispatch,
        settings: Settings,
        start: Point | None = None,
        cut_price: float | None = None,
    ) -> None:
        program = problem.program
        self.routes = Routes(settings)
        self.largest_working = 0
        self._problem, self._program, self._settings = problem, program, settings
        self._cut_price = cut_price
        self._is_flow = np.zeros(program.n_columns, dtype=bool)
        for flows in problem.flows:
            self._is_flow[flows.columns] = True
        # What has no cost and balances nothing, such as room to move, has no margin either.
        equalities = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)]
        auxiliary = (program.cost == 0) & ~mask_of(equalities.indices, program.n_columns)
        self._rows = RowSet(problem, self._is_flow, auxiliary)
        self._columns = ColumnSet(problem, self._is_flow, auxiliary)
        self._tags = Cuts.join([], 0).tags
        self._x: Floats = np.clip(0.0, program.lower, program.upper)
        self._y: Floats = np.zeros(program.n_rows)
        self._basis: Basis | None = None
        self._stale = mask_of(problem.snapshot, problem.n_snapshots)
        self._unscreened = self._stale.copy()
        self._box = Box()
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
        return self._box.holds_back(self._problem.program, self._x)

    def set_objective(self, cost: Floats, curvature: Floats) -> None:
        changed = (cost != self._program.cost) | (curvature != self._program.curvature)
        self._program = replace(self._program, cost=cost, curvature=curvature)
        self._stale[self._problem.snapshot[changed]] = True
        self._columns.active |= changed & self._columns.parked

    def solve(self) -> None:
        """Bring the point to the optimum, re-solving only the snapshots that need it."""
        while self._stale.any():
            slope = self._slope(self._x, self._y)
            self._solve_stale()
            priced_in = self._columns.admit(self._x, self._slope(self._x, self._y), slope)
            violated = self._add_rows()
            self._refocus(violated & ~priced_in)
            self._stale = violated | priced_in

    def _slope(self, x: Floats, y: Floats) -> Floats:
        return self._program.reduced_costs(x, y)

    def _refocus(self, snapshots: Mask) -> None:
        if self._cut_price is None and snapshots.any():
            self._x = self._x.copy()
            self._columns.refocus(self._x, self._slope(self._x, self._y), snapshots)

    def _anticipate(self) -> None:
        """Release columns that the violated rows are likely to need."""
        program, rows = self._program, self._rows
        violated = rows.active & (program.excess(self._x) > self._settings.tolerances.violation)
        if violated.any() and self._columns.parked.any():
            y = violated * np.where(program.matrix @ self._x < program.row_lower, 1.0, -1.0)
            for flows in self._problem.flows:
                flows.complete_duals(program, y)
            count = np.bincount(rows.home[violated], minlength=len(self._stale))
            self._columns.anticipate(self._x, program.matrix.T @ y, count)

    def _solve_stale(self) -> None:
        """Move to a point that meets the active rows, and is optimal among the active columns.

        With columns parked, rows that the point violates may be out of reach. They get
        slack at a premium, whose price then draws in the columns that help.
        """
        columns, everywhere = self._columns, np.ones_like(self._stale)
        premium = PREMIUM * max(
            float(np.abs(self._program.cost).max()), float(np.abs(self._y).max(initial=1.0))
        )
        self._anticipate()
        setbacks = 0
        while True:
            self._settings.seconds_left()
            try:
                (x, y, basis), strained = self._attempt(premium)
            except SolverError:
                if not columns.parked.any():
                    raise
                columns.release(everywhere)
                continue
            if not strained.any():
                break
            self._stale |= strained
            if not columns.admit(x, self._slope(x, y), self._slope(self._x, self._y)).any():
                setbacks, premium = setbacks + 1, premium * PREMIUM
                columns.release(strained if setbacks < SETBACKS else everywhere)
        self._unscreened[
            self._problem.snapshot[np.abs(x - self._x) > self._settings.tolerances.violation / 100]
        ] = True
        self._x, self._y, self._basis = x, y, basis

    def _attempt(self, premium: float) -> tuple[Solution, Mask]:
        """Solve the working program; also return the snapshots whose rows it could not meet."""
        full, tolerance, coupling = (
            self._program,
            self._settings.tolerances.violation,
            self._problem.coupling,
        )
        group = self._problem.groups(coupling[self._rows.active[coupling]], ~self._columns.active)
        snapshots = mask_of(group[self._stale], len(group))[group]
        working = self._working(snapshots)
        guess = Solution(self._x, self._y, self._basis).select(working.columns, working.rows)
        program, soft = self._softened(working, guess.x, premium)
        solution = self._box.solve(self.routes, program, guess.fitted_to(program))
        self.largest_working = max(
            self.largest_working, int((~self._is_flow[working.columns]).sum())
        )

        part = solution.fitted_to(working.program)
        x, y = self._x.copy(), np.where(snapshots[self._rows.home], 0.0, self._y)
        x[working.columns], y[working.rows] = part.x, part.y
        for flows in self._problem.flows:
            flows.complete(full, x)
            flows.complete_duals(full, y)
        # Flows are basic in the place of their laws, whether or not the solver saw them.
        rest = Basis(self._is_flow, ~self._rows.law) if snapshots.all() else self._basis
        basis = None
        if rest is not None and part.basis is not None:
            basis = rest.with_part(working.columns, working.rows, part.basis)
        unmet = soft[(solution.x[len(part.x) :] > tolerance) & (self._cut_price is None)]
        strained = mask_of(self._rows.home[working.rows[unmet]], len(snapshots))
        return Solution(x, y, basis), strained

    def _softened(self, working: Working, x: Floats, premium: float) -> tuple[Program, Ints]:
        """Return the working program with slack on some rows, and those rows."""
        program = working.program
        if self._cut_price is not None:
            soft = np.flatnonzero(working.rows >= self._problem.program.n_rows)
            signs, premium = -np.ones(len(soft)), self._cut_price
        else:
            violated = program.excess(x) > self._settings.tolerances.violation
            soft = np.flatnonzero(violated & self._columns.parked.any())
            signs = np.where((program.matrix @ x)[soft] < program.row_lower[soft], 1.0, -1.0)
        return program.with_slacks(soft, signs, np.full(len(soft), premium)), soft

    def _working(self, snapshots: Mask) -> Working:
        problem, rows = self._problem, self._rows
        in_columns, in_rows = snapshots[problem.snapshot], snapshots[rows.home]
        columns, laws = self._columns.active & in_columns, rows.law & in_rows
        dense = (
            np.bincount(problem.snapshot[columns], minlength=len(snapshots))
            @ rows.on_flows_by_snapshot()
        )
        limit = DENSITY_QUADRATIC if self._program.curvature[columns].any() else DENSITY_LINEAR
        if dense <= limit * np.diff(self._program.matrix.indptr)[laws].sum():
            return dense_form(self._program, problem.flows, self._x, columns, rows.active & in_rows)
        columns |= self._is_flow & in_columns
        return sparse_form(self._program, self._x, columns, (rows.active & in_rows) | laws)

    def _add_rows(self) -> Mask:
        """Activate what the point violates, and return the snapshots concerned."""
        rows, tolerance, count = self._rows, self._settings.tolerances.violation, len(self._stale)
        excess = self._program.excess(self._x)
        cuts = self._new_cuts(self._unscreened, NEAR)
        cut_excess, cut_snapshot = cuts.matrix @ self._x - cuts.limit, cuts.tags["snapshot"]
        violated = mask_of(rows.home[(excess > tolerance) & ~rows.active & ~rows.law], count)
        violated[cut_snapshot[cut_excess > tolerance]] = True
        chosen = violated[cut_snapshot] & rows.within_quota(
            cut_snapshot, cut_excess, np.abs(cuts.limit), tolerance
        )
        rows.update(excess, self._y, violated, tolerance)
        self._append(cuts[chosen])
        rows.active[len(excess) :] = True
        # Only the worst violations were taken, so these snapshots need another look.
        self._unscreened = violated.copy()
        return violated

    def _new_cuts(self, snapshots: Mask, margin: float) -> Cuts:
        tolerance = self._settings.tolerances.violation
        return self._rows.unknown(self._problem.cuts(self._x, snapshots, tolerance, margin))

    def _append(self, cuts: Cuts) -> None:
        if len(cuts):
            self._program = self._program.with_rows(
                cuts.matrix, np.full(len(cuts), -np.inf), cuts.limit
            )
            self._tags = np.concatenate([self._tags, cuts.tags])
            self._y = np.concatenate([self._y, cuts.dual])
            if self._basis is not None:
                self._basis = self._basis.fitted_to(self._program)
            self._rows.append(cuts)
