"""Which rows the solver sees: equalities, and the inequalities that come near binding."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, rows_touching
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.tolerances import AT_BOUND, DUAL_NOISE
from pypsa_timedec.screening.families import Families
from pypsa_timedec.screening.nearness import QUOTA, Nearness
from pypsa_timedec.solvers.base import Settings

#: A row joins within this share of its bound, and leaves beyond the second.
NEAR, FAR = 0.1, 0.5


class RowSet:
    """The problem's rows, then the cuts found so far.

    A row is dropped at most once, so the search cannot cycle.
    """

    def __init__(self, problem: Dispatch, auxiliary: Mask, settings: Settings) -> None:
        program, is_flow = problem.program, problem.is_flow
        self._n_snapshots = problem.n_snapshots + 1
        self.kirchhoff = problem.is_kirchhoff
        # Without its rows, an auxiliary column would run away.
        self._stays = problem.is_permanent | rows_touching(program.matrix, auxiliary)
        self._stays |= settings.all_rows
        self.active = self._stays & ~self.kirchhoff
        self.home = problem.home
        self._families = Families(problem, settings.equal_costs)
        self._on_flows = rows_touching(program.matrix, is_flow)
        self._known: Ints = np.empty(0, dtype=np.int64)

    def unknown(self, cuts: Cuts) -> Cuts:
        return cuts.without(self._known)

    def append(self, cuts: Cuts) -> None:
        """Make room for new cuts, which start inactive."""
        self._known = np.append(self._known, cuts.keys)
        no = np.zeros(len(cuts), dtype=bool)
        self.kirchhoff = np.concatenate([self.kirchhoff, no])
        self._stays = np.concatenate([self._stays, no])
        self.active = np.concatenate([self.active, no])
        self.home = np.concatenate([self.home, cuts.tags["snapshot"]])
        self._on_flows = np.concatenate([self._on_flows, ~no])

    def on_flows_by_snapshot(self) -> Ints:
        return np.bincount(self.home[self.active & self._on_flows], minlength=self._n_snapshots)

    def within_quota(self, snapshot: Ints, candidates: Nearness, tolerance: float) -> Mask:
        """A snapshot may gain a quota of flow limits in one round, on top of as many as it has."""
        return candidates.worst(snapshot, QUOTA + self.on_flows_by_snapshot(), tolerance)

    def start_from(self, rows: Nearness, y: Floats) -> None:
        self.active |= (rows.within(NEAR, -AT_BOUND) | (np.abs(y) > DUAL_NOISE)) & ~self.kirchhoff

    def update(self, rows: Nearness, y: Floats, snapshots: Mask, tolerance: float) -> None:
        """Add the violated and the nearly binding rows of `snapshots`, and drop the idle ones."""
        here = snapshots[self.home] & ~self.kirchhoff
        idle = here & self.active & ~self._stays & (np.abs(y) < DUAL_NOISE)
        idle &= ~rows.within(FAR, AT_BOUND)
        self.active &= ~idle
        self._stays |= idle
        wanted = here & ~self.active & rows.within(NEAR, -tolerance)
        wanted |= self._families.stubborn(wanted & (rows.excess > tolerance)) & ~self.active
        on_flows = np.flatnonzero(wanted & self._on_flows)
        wanted[on_flows] = self.within_quota(self.home[on_flows], rows.at(on_flows), tolerance)
        self.active |= wanted
