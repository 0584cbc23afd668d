"""Solve a small working program, add violated rows and improving columns, and repeat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, rows_touching
from pypsa_timedec.core.failures import InfeasibleError, SolverError
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE
from pypsa_timedec.core.screening import tuning
from pypsa_timedec.core.screening.columns import ColumnSet
from pypsa_timedec.core.screening.rows import RowSet, solve_screened
from pypsa_timedec.core.screening.working import (
    Box,
    Working,
    coupled_to,
    dense_form,
    sparse_form,
)
from pypsa_timedec.core.solvers.base import Basis, Settings, Solution
from pypsa_timedec.core.solvers.chain import SolverChain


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
        self.solvers = SolverChain(settings)
        self.largest_working = 0
        self._problem, self.program, self._settings = problem, program, settings
        self._cut_price = cut_price
        self._is_flow = problem.is_flow
        # Columns without cost that are in no equality, such as headroom, have no place in the merit
        # order.
        equalities = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)]
        auxiliary = (program.cost == 0) & ~mask_of(equalities.indices, program.n_columns)
        auxiliary &= ~problem.is_investment & ~problem.integer
        # Without its rows, an auxiliary column would be unbounded.
        stays = problem.is_permanent | rows_touching(program.matrix, auxiliary) | settings.all_rows
        self._rows = RowSet(problem, stays, settings.tolerances.violation)
        self._columns = ColumnSet(problem, auxiliary)
        self._x: Floats = np.clip(0.0, program.lower, program.upper)
        self.duals: Floats = np.zeros(program.n_rows)
        self._basis: Basis | None = None
        self._stale = problem.mask(problem.snapshot)
        self._unscreened = self._stale.copy()
        self._box = Box()
        if start is not None:
            self._x = np.clip(start.x, program.lower, program.upper)
            self.duals = np.append(start.y, start.cuts.dual)
            self._extend(self._rows.start_from(program, replace(start, x=self._x), self._stale))
            self._reselect(self._stale)
        self._extend(self._rows.take_binding(self.program))

    @property
    def point(self) -> Point:
        return self._rows.point(self.program, self._x, self.duals)

    @property
    def values(self) -> Floats:
        return self._x

    @property
    def unbounded_column(self) -> int | None:
        """A column that only the artificial bounds of the box limit, if there is one."""
        return self._box.unbounded_column(self.program, self._x)

    def change_columns(self, to: Program) -> None:
        """Take the costs and the column bounds of another program."""
        old, snapshot = self.program, self._problem.snapshot
        changed = (to.cost != old.cost) | (to.curvature != old.curvature)
        changed |= (to.lower != old.lower) | (to.upper != old.upper)
        self.program = replace(
            old, cost=to.cost, curvature=to.curvature, lower=to.lower, upper=to.upper
        )
        x = np.clip(self._x, to.lower, to.upper)
        moved, self._x = x != self._x, x
        self._unscreened |= moved[self._problem.is_investment].any()
        reduced_cost = self._reduced_costs(x, self.duals)
        is_optimal = (reduced_cost < DUAL_NOISE / 10) | (x == to.lower)
        is_optimal &= (reduced_cost > -DUAL_NOISE / 10) | (x == to.upper)
        self._stale[snapshot[changed & (moved | ~is_optimal)]] = True
        self._columns.change(self.program, changed, x, reduced_cost)

    def use_rows(self, rows: Ints, without: Ints) -> None:
        """Keep these `rows` active from now on, except for those that the bounds imply for now."""
        self._rows.keep(rows)
        self._rows.active[without] = False

    def forget_basis(self) -> None:
        self._basis = None

    def solve(self) -> None:
        """Bring the point to the optimum, re-solving only the snapshots that need it."""
        if self._stale.any():
            solve_screened(self._solve_and_price, self._add_violated)

    def _solve_and_price(self) -> Mask:
        """Return the snapshots in which fixed columns have been released."""
        reduced_cost = self._reduced_costs(self._x, self.duals)
        self._solve_stale()
        return self._columns.price_in(
            self._x, self._reduced_costs(self._x, self.duals), reduced_cost
        )

    def _add_violated(self, priced_in: Mask) -> bool:
        violated = self._add_rows()
        self._reselect(violated & ~priced_in)
        self._stale = violated | priced_in
        return bool(self._stale.any())

    def _reduced_costs(self, x: Floats, y: Floats) -> Floats:
        return self.program.reduced_costs(x, y)

    def _reselect(self, snapshots: Mask) -> None:
        if self._cut_price is None and snapshots.any():
            self._x = self._x.copy()
            self._columns.reselect(self._x, self._reduced_costs(self._x, self.duals), snapshots)

    def _release_for_violations(self) -> None:
        """Release columns that the violated rows are likely to need."""
        program, rows = self.program, self._rows
        violated = rows.active & (program.excess(self._x) > self._settings.tolerances.violation)
        if violated.any() and self._columns.fixed_at_bound.any():
            y = np.where(program.matrix @ self._x < program.row_lower, 1.0, -1.0) * violated
            for flows in self._problem.flows:
                flows.complete_duals(program, y)
            count = np.bincount(rows.home[violated], minlength=len(self._stale))
            self._columns.release_for_violations(
                self._x, self._reduced_costs(self._x, self.duals), program.matrix.T @ y, count
            )

    def _solve_stale(self) -> None:
        """Move to a point that meets the active rows, and is optimal among the active columns.

        While columns are fixed at a bound, rows that the point violates may be infeasible. They get
        a penalised slack, and the resulting duals price in the columns that help.
        """
        columns, everywhere = self._columns, np.ones_like(self._stale)
        penalty = tuning.PENALTY_FACTOR * max(
            float(np.abs(self.program.cost[columns.active]).max(initial=0.0)),
            float(np.abs(self.duals).max(initial=1.0)),
        )
        self._release_for_violations()
        failed_attempts = 0
        while True:
            self._settings.seconds_left()
            try:
                (x, y, basis), infeasible = self._attempt(penalty)
            except (SolverError, InfeasibleError):  # Fixed columns can make either happen.
                if not columns.fixed_at_bound.any():
                    raise
                columns.release(everywhere)
                continue
            if not infeasible.any():
                break
            self._stale |= infeasible
            if not columns.price_in(
                x, self._reduced_costs(x, y), self._reduced_costs(self._x, self.duals)
            ).any():
                failed_attempts, penalty = failed_attempts + 1, penalty * tuning.PENALTY_FACTOR
                if failed_attempts >= tuning.MAX_FAILED_ATTEMPTS:
                    columns.release(
                        infeasible if failed_attempts == tuning.MAX_FAILED_ATTEMPTS else everywhere
                    )
        moved = np.abs(x - self._x) > self._settings.tolerances.violation / 100
        self._unscreened[self._problem.snapshot[moved]] = True
        self._unscreened |= self._unscreened[-1]
        self._x, self.duals, self._basis = x, y, basis

    def _attempt(self, penalty: float) -> tuple[Solution, Mask]:
        """Solve the working program; also return the snapshots whose rows it could not meet."""
        full, tolerance = self.program, self._settings.tolerances.violation
        snapshots = coupled_to(self._stale, self._problem, self._rows.active, self._columns.active)
        working = self._working(snapshots)
        guess = Solution(self._x, self.duals, self._basis).select(working.columns, working.rows)
        program, soft = self._with_slacks(working, guess.x, penalty)
        solution = self._box.solve(self.solvers, program, guess.fitted_to(program))
        self.largest_working = max(
            self.largest_working, int((~self._is_flow[working.columns]).sum())
        )

        part = solution.fitted_to(working.program)
        x, y = self._x.copy(), np.where(snapshots[self._rows.home], 0.0, self.duals)
        x[working.columns], y[working.rows] = part.x, part.y
        for flows in self._problem.flows:
            flows.complete(full, x)
            flows.complete_duals(full, y)
        # Flows are basic in the place of their Kirchhoff rows, whether or not the solver saw them.
        rest = self._basis or Basis(self._is_flow, ~self._rows.kirchhoff)
        basis = part.basis and rest.with_part(working.columns, working.rows, part.basis)
        unmet = soft[(solution.x[len(part.x) :] > tolerance) & (self._cut_price is None)]
        infeasible = mask_of(self._rows.home[working.rows[unmet]], len(snapshots))
        return Solution(x, y, basis), infeasible

    def _with_slacks(self, working: Working, x: Floats, penalty: float) -> tuple[Program, Ints]:
        """Return the working program with slack on some rows, and those rows."""
        program = working.program
        if self._cut_price is not None:
            soft = np.flatnonzero(working.rows >= self._problem.program.n_rows)
            signs, penalty = -np.ones(len(soft)), self._cut_price
        else:
            violated = program.excess(x) > self._settings.tolerances.violation
            soft = np.flatnonzero(violated & self._columns.fixed_at_bound.any())
            signs = np.where((program.matrix @ x)[soft] < program.row_lower[soft], 1.0, -1.0)
        return program.with_slacks(soft, signs, np.full(len(soft), penalty)), soft

    def _working(self, snapshots: Mask) -> Working:
        problem, rows = self._problem, self._rows
        in_columns, in_rows = snapshots[problem.snapshot], snapshots[rows.home]
        columns, kirchhoff = self._columns.active & in_columns, rows.kirchhoff & in_rows
        dense = (
            np.bincount(problem.snapshot[columns], minlength=len(snapshots))
            @ rows.on_flows_by_snapshot()
        )
        for_interior = self._settings.all_rows or self.program.curvature[columns].any()
        limit = tuning.DENSITY_INTERIOR if for_interior else tuning.DENSITY_SIMPLEX
        if dense <= limit * np.diff(self.program.matrix.indptr)[kirchhoff].sum():
            return dense_form(self.program, problem.flows, self._x, columns, rows.active & in_rows)
        columns |= self._is_flow & in_columns
        return sparse_form(self.program, self._x, columns, (rows.active & in_rows) | kirchhoff)

    def _add_rows(self) -> Mask:
        """Activate what the point violates, and return the snapshots concerned."""
        program, violated = self._rows.screen(self.program, self._x, self.duals, self._unscreened)
        self._extend(program)
        # Only the worst violations were taken, so these snapshots must be screened again.
        self._unscreened = violated.copy()
        return violated

    def _extend(self, program: Program) -> None:
        """Take a program with further cuts."""
        self.program = program
        self.duals = np.append(self.duals, np.zeros(program.n_rows - len(self.duals)))
        if self._basis is not None:
            self._basis = self._basis.fitted_to(program)
