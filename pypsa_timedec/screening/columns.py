"""Which columns the solver sees. Those far from the margin are parked at their bound."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.arrays import Floats, Mask, mask_of, rank_within
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.program import DUAL_NOISE, Program

#: The columns at a bound that a snapshot keeps, on top of twice its marginal ones.
SPARE = 16
#: An equality across snapshots with at most this many terms is a storage balance.
STORAGE_TERMS = 8
AT_BOUND = 1e-6


class ColumnSet:
    """A column is parked at most once, so the search cannot cycle."""

    def __init__(self, problem: Dispatch, is_flow: Mask) -> None:
        program = problem.program
        self._snapshot, self._n_snapshots = problem.snapshot, problem.n_snapshots
        self._movable = (program.lower < program.upper) & ~is_flow
        self.active = self._movable.copy()
        # A parked storage level would be released only one snapshot per round.
        rows = problem.coupling
        short = np.diff(program.matrix.indptr)[rows] <= STORAGE_TERMS
        balances = program.matrix[rows[short & (program.row_lower[rows] == program.row_upper[rows])]]
        self._storage = mask_of(balances.indices, program.n_columns)
        self._stays = self._storage.copy()

    @property
    def parked(self) -> Mask:
        return self._movable & ~self.active

    def release(self, snapshots: Mask) -> None:
        columns = self._movable & snapshots[self._snapshot]
        self.active |= columns
        self._stays |= columns

    def admit(self, program: Program, x: Floats, slope: Floats) -> Mask:
        """Release the parked columns that would save most, and return their snapshots."""
        gain = np.where(x == program.lower, -slope, slope)
        columns = np.flatnonzero(self.parked & (gain > DUAL_NOISE / 10))
        snapshot = self._snapshot[columns]
        self.active[columns] = True
        return mask_of(snapshot, self._n_snapshots)

    def refocus(self, program: Program, x: Floats, slope: Floats, snapshots: Mask) -> None:
        """In `snapshots`, keep the columns nearest the margin; set the rest in `x` to their bound."""
        here = self._movable & snapshots[self._snapshot]
        low = (x - program.lower < AT_BOUND) & (slope >= 0)
        resting = here & (low | ((program.upper - x < AT_BOUND) & (slope <= 0)))
        marginal = np.bincount(self._snapshot[here & ~resting & ~self._storage], minlength=self._n_snapshots)
        columns = np.flatnonzero(resting & ~(self._stays & self.active))
        snapshot = self._snapshot[columns]
        near = rank_within(snapshot, np.abs(slope[columns])) < SPARE + 2 * marginal[snapshot]
        self.active[columns] = near
        far = columns[~near]
        self._stays[far] = True
        x[far] = np.where(low[far], program.lower[far], program.upper[far])
