"""Which columns the solver sees. Those far from the margin are parked at their bound."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, rank_within
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DEAR, DUAL_NOISE
from pypsa_timedec.core.screening import tuning


class ColumnSet:
    def __init__(self, problem: Dispatch, auxiliary: Mask) -> None:
        program, is_flow = problem.program, problem.is_flow
        self._snapshot, self._n_snapshots = problem.snapshot, problem.n_snapshots + 1
        self._lower, self._upper = program.lower, program.upper
        self._is_flow, self._is_investment = is_flow, problem.is_investment
        self.movable = (program.lower < program.upper) & ~is_flow
        cost = problem.snapshot_cost
        never = ((cost > DEAR) & (program.lower == 0)) | ((cost < -DEAR) & (program.upper == 0))
        self.active = self.movable & ~never
        present = int(np.count_nonzero(self._count(self.movable)))
        self._spare = min(tuning.SPARE, tuning.SPARE_IN_ALL // max(present, 1) + 1)
        # A parked storage level would be released only one snapshot per round.
        rows = problem.coupling
        short = np.diff(program.matrix.indptr)[rows] <= tuning.STORAGE_TERMS
        balances = program.matrix[
            rows[short & (program.row_lower[rows] == program.row_upper[rows])]
        ]
        self._unparkable = mask_of(balances.indices, program.n_columns) & ~problem.is_investment
        self._unparkable |= auxiliary | problem.integer
        self._parkings_left = np.where(self._unparkable, 0, tuning.PARKINGS).astype(np.int8)

    @property
    def parked(self) -> Mask:
        return self.movable & ~self.active

    def change(self, program: Program, changed: Mask, x: Floats, slope: Floats) -> None:
        """Take new bounds, and release the `changed` columns.

        A is_investment one rests while it can, since it would tie all snapshots together.
        """
        self._lower, self._upper = program.lower, program.upper
        self.movable = (program.lower < program.upper) & ~self._is_flow
        resting = self._is_investment & (x == program.lower) & (slope > DUAL_NOISE)
        self.active = (self.active | changed) & self.movable & ~resting

    def release(self, snapshots: Mask) -> None:
        """Let all columns of `snapshots` move."""
        self.active |= self.movable & snapshots[self._snapshot]

    def admit(self, x: Floats, slope: Floats, earlier_slope: Floats) -> Mask:
        """Release parked columns that would lower the cost, and return their snapshots.

        Those go first whose reduced cost crossed zero soonest on its way from `earlier_slope`.
        """
        inward = np.where(x == self._lower, 1.0, -1.0)
        columns = np.flatnonzero(self.parked & (inward * slope < -DUAL_NOISE / 10))
        was = np.maximum((inward * earlier_slope)[columns], 0.0)
        snapshot = self._snapshot[columns]
        quota = self._spare + self._count(self.active & ~self._unparkable)
        crossing = was / (was + np.abs(slope[columns]))
        self.active[columns[rank_within(snapshot, crossing) < quota[snapshot]]] = True
        return mask_of(snapshot, self._n_snapshots)

    def anticipate(self, x: Floats, slope: Floats, benefit: Floats, violations: Ints) -> None:
        """Release the columns that can do most against each snapshot's `violations`.

        `benefit` is how much raising each column helps. What the columns at the margin do
        as well is no help, since they would have to give way.
        """
        marginal = self.active & (x > self._lower) & (x < self._upper)
        total = np.bincount(self._snapshot[marginal], benefit[marginal], self._n_snapshots)
        benefit = benefit - (total / np.maximum(self._count(marginal), 1))[self._snapshot]
        help_ = np.where(x == self._lower, benefit, -benefit)
        useful = (help_ > 0) & (violations > 0)[self._snapshot] & (np.abs(slope) < DEAR)
        columns = np.flatnonzero(self.parked & useful)
        relief = help_[columns] ** 2 * np.minimum(self._upper - self._lower, 1.0)[columns]
        snapshot = self._snapshot[columns]
        self.active[
            columns[rank_within(snapshot, -relief) < tuning.PER_VIOLATION * violations[snapshot]]
        ] = True

    def refocus(self, x: Floats, slope: Floats, snapshots: Mask) -> None:
        """In `snapshots`, keep the columns nearest the margin, and park the rest in `x`."""
        here = self.movable & snapshots[self._snapshot]
        self.active |= here & (x > self._lower) & (x < self._upper)  # A start may use a dear one.
        low = (x - self._lower < AT_BOUND) & (slope >= 0)
        resting = here & (low | ((self._upper - x < AT_BOUND) & (slope <= 0)))
        marginal = self._count(here & ~resting & ~self._unparkable)
        columns = np.flatnonzero(resting & ((self._parkings_left > 0) | ~self.active))
        snapshot = self._snapshot[columns]
        near = rank_within(snapshot, np.abs(slope[columns])) < self._spare + 2 * marginal[snapshot]
        near &= np.abs(slope[columns]) < np.where(self._is_investment[columns], DUAL_NOISE, DEAR)
        leaving = columns[~near & self.active[columns]]
        self.active[columns] = near
        self._parkings_left[leaving] -= 1
        x[leaving] = np.where(low[leaving], self._lower[leaving], self._upper[leaving])

    def _count(self, columns: Mask) -> Ints:
        return np.bincount(self._snapshot[columns], minlength=self._n_snapshots)
