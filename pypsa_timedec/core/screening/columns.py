"""Which columns the solver sees. Those far from the margin are fixed at a bound."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, rank_within
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE, PROHIBITIVE_COST
from pypsa_timedec.core.screening import tuning


class ColumnSet:
    def __init__(self, problem: Dispatch, auxiliary: Mask) -> None:
        program, is_flow = problem.program, problem.is_flow
        self._snapshot, self._n_snapshots = problem.snapshot, problem.n_snapshots + 1
        self._lower, self._upper = program.lower, program.upper
        self._is_flow, self._is_investment = is_flow, problem.is_investment
        self.movable = (program.lower < program.upper) & ~is_flow
        cost = problem.snapshot_cost
        never = ((cost > PROHIBITIVE_COST) & (program.lower == 0)) | (
            (cost < -PROHIBITIVE_COST) & (program.upper == 0)
        )
        self.active = self.movable & ~never
        present = int(np.count_nonzero(self._count(self.movable)))
        self._spare = min(
            tuning.SPARE_COLUMNS, tuning.MAX_SPARE_COLUMNS_IN_TOTAL // max(present, 1) + 1
        )
        # A fixed storage level would be released only one snapshot per round.
        rows = problem.coupling
        short = np.diff(program.matrix.indptr)[rows] <= tuning.STORAGE_TERMS
        balances = program.matrix[
            rows[short & (program.row_lower[rows] == program.row_upper[rows])]
        ]
        self._never_fixed = mask_of(balances.indices, program.n_columns) & ~problem.is_investment
        self._never_fixed |= auxiliary | problem.integer
        self._fixings_left = np.where(self._never_fixed, 0, tuning.MAX_FIXINGS).astype(np.int8)

    @property
    def fixed_at_bound(self) -> Mask:
        return self.movable & ~self.active

    def change(self, program: Program, changed: Mask, x: Floats, reduced_cost: Floats) -> None:
        """Take new bounds, and release the `changed` columns.

        An investment column stays at its bound while that is optimal, since it couples all
        snapshots.
        """
        self._lower, self._upper = program.lower, program.upper
        self.movable = (program.lower < program.upper) & ~self._is_flow
        at_bound = self._is_investment & (x == program.lower) & (reduced_cost > DUAL_NOISE)
        self.active = (self.active | changed) & self.movable & ~at_bound

    def release(self, snapshots: Mask) -> None:
        """Let all columns of `snapshots` move."""
        self.active |= self.movable & snapshots[self._snapshot]

    def price_in(self, x: Floats, reduced_cost: Floats, earlier_reduced_cost: Floats) -> Mask:
        """Release fixed columns that would lower the cost, and return their snapshots.

        Those go first whose reduced cost crosses zero soonest, coming from `earlier_reduced_cost`.
        """
        inward = np.where(x == self._lower, 1.0, -1.0)
        columns = np.flatnonzero(self.fixed_at_bound & (inward * reduced_cost < -DUAL_NOISE / 10))
        earlier = np.maximum((inward * earlier_reduced_cost)[columns], 0.0)
        snapshot = self._snapshot[columns]
        quota = self._spare + self._count(self.active & ~self._never_fixed)
        crossing = earlier / (earlier + np.abs(reduced_cost[columns]))
        self.active[columns[rank_within(snapshot, crossing) < quota[snapshot]]] = True
        return mask_of(snapshot, self._n_snapshots)

    def release_for_violations(
        self, x: Floats, reduced_cost: Floats, benefit: Floats, violations: Ints
    ) -> None:
        """Release the columns that can do most against each snapshot's `violations`.

        `benefit` is how much raising each column helps. It is measured relative to the marginal
        columns, whose output would fall in exchange.
        """
        marginal = self.active & (x > self._lower) & (x < self._upper)
        total = np.bincount(self._snapshot[marginal], benefit[marginal], self._n_snapshots)
        benefit = benefit - (total / np.maximum(self._count(marginal), 1))[self._snapshot]
        effect = np.where(x == self._lower, benefit, -benefit)
        useful = (
            (effect > 0)
            & (violations > 0)[self._snapshot]
            & (np.abs(reduced_cost) < PROHIBITIVE_COST)
        )
        columns = np.flatnonzero(self.fixed_at_bound & useful)
        relief = effect[columns] ** 2 * np.minimum(self._upper - self._lower, 1.0)[columns]
        snapshot = self._snapshot[columns]
        self.active[
            columns[rank_within(snapshot, -relief) < tuning.PER_VIOLATION * violations[snapshot]]
        ] = True

    def reselect(self, x: Floats, reduced_cost: Floats, snapshots: Mask) -> None:
        """In `snapshots`, keep the columns nearest the margin; fix the rest at a bound in `x`."""
        here = self.movable & snapshots[self._snapshot]
        # A warm start may use a column of prohibitive cost.
        self.active |= here & (x > self._lower) & (x < self._upper)
        low = (x - self._lower < AT_BOUND) & (reduced_cost >= 0)
        at_bound = here & (low | ((self._upper - x < AT_BOUND) & (reduced_cost <= 0)))
        marginal = self._count(here & ~at_bound & ~self._never_fixed)
        columns = np.flatnonzero(at_bound & ((self._fixings_left > 0) | ~self.active))
        snapshot = self._snapshot[columns]
        near = (
            rank_within(snapshot, np.abs(reduced_cost[columns]))
            < self._spare + 2 * marginal[snapshot]
        )
        near &= np.abs(reduced_cost[columns]) < np.where(
            self._is_investment[columns], DUAL_NOISE, PROHIBITIVE_COST
        )
        leaving = columns[~near & self.active[columns]]
        self.active[columns] = near
        self._fixings_left[leaving] -= 1
        x[leaving] = np.where(low[leaving], self._lower[leaving], self._upper[leaving])

    def _count(self, columns: Mask) -> Ints:
        return np.bincount(self._snapshot[columns], minlength=self._n_snapshots)
