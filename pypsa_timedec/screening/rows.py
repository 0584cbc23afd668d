"""Which rows the solver sees: equalities, and the inequalities that come near binding."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, rank_within, rows_touching
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.program import DUAL_NOISE

#: A row joins within this share of its bound, and leaves beyond the second.
NEAR, FAR = 0.1, 0.5
#: The flow limits that a snapshot may gain in one round, on top of as many as it has.
QUOTA = 12


class RowSet:
    """The problem's rows, then the cuts found so far.

    A row is dropped at most once, so the search cannot cycle.
    """

    def __init__(self, problem: Dispatch, is_flow: Mask, auxiliary: Mask) -> None:
        program = problem.program
        self._n_snapshots = problem.n_snapshots
        self.law = np.zeros(program.n_rows, dtype=bool)
        for flows in problem.flows:
            self.law[flows.rows] = True
        # Without its rows, an unlimited or auxiliary column would run away.
        unlimited = (np.isinf(program.lower) | np.isinf(program.upper)) & ~is_flow
        self._stays = (program.row_lower == program.row_upper) | rows_touching(
            program.matrix, unlimited | auxiliary
        )
        self.active = self._stays & ~self.law
        self.home = problem.home
        self._on_flows = rows_touching(program.matrix, is_flow)
        self._size = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
        self._size[np.isinf(self._size)] = 0.0
        self._known: set[tuple[int, ...]] = set()

    def unknown(self, cuts: Cuts) -> Cuts:
        return cuts[np.array([tag not in self._known for tag in cuts.tags.tolist()], dtype=bool)]

    def append(self, cuts: Cuts) -> None:
        """Make room for new cuts, which start inactive."""
        self._known.update(cuts.tags.tolist())
        no = np.zeros(len(cuts), dtype=bool)
        self.law = np.concatenate([self.law, no])
        self._stays = np.concatenate([self._stays, no])
        self.active = np.concatenate([self.active, no])
        self.home = np.concatenate([self.home, cuts.tags["snapshot"]])
        self._on_flows = np.concatenate([self._on_flows, ~no])
        self._size = np.concatenate([self._size, np.abs(cuts.limit)])

    def on_flows_by_snapshot(self) -> Ints:
        return np.bincount(self.home[self.active & self._on_flows], minlength=self._n_snapshots)

    def within_quota(self, snapshot: Ints, excess: Floats, size: Floats, tolerance: float) -> Mask:
        """Choose the relatively worst candidates in each snapshot."""
        quota = QUOTA + self.on_flows_by_snapshot()
        severity = excess / (size + 1e-3) + (excess > tolerance)
        return np.asarray(rank_within(snapshot, -severity) < quota[snapshot])

    def start_from(self, excess: Floats, y: Floats) -> None:
        self.active |= ((excess > -NEAR * self._size) | (np.abs(y) > DUAL_NOISE)) & ~self.law

    def update(self, excess: Floats, y: Floats, snapshots: Mask, tolerance: float) -> None:
        """Add the violated and the nearly binding rows of `snapshots`, and drop the idle ones."""
        here = snapshots[self.home] & ~self.law
        idle = here & self.active & ~self._stays & (np.abs(y) < DUAL_NOISE)
        idle &= excess < -FAR * self._size - 1e-6
        self.active &= ~idle
        self._stays |= idle
        wanted = here & ~self.active & (excess >= -NEAR * self._size)
        limits = np.flatnonzero(wanted & self._on_flows)
        wanted[limits] = self.within_quota(
            self.home[limits], excess[limits], self._size[limits], tolerance
        )
        self.active |= wanted
