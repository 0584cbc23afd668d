"""Which rows a method works on: those that must stay, and those that come near binding."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, mask_of, rows_touching
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.tolerances import AT_BOUND, DUAL_NOISE
from pypsa_timedec.screening.families import Families
from pypsa_timedec.screening.nearness import QUOTA, Nearness

#: A row joins within this share of its bound, and leaves beyond the second.
NEAR, FAR = 0.1, 0.5


class RowSet:
    """The problem's rows, then the cuts found so far. The caller keeps the program with both.

    A row is dropped at most once, so the search cannot cycle.
    """

    def __init__(
        self, problem: Dispatch, stays: Mask, tolerance: float, is_patient: bool = True
    ) -> None:
        self._problem, self._stays, self._tolerance = problem, stays.copy(), tolerance
        self.kirchhoff, self.home = problem.is_kirchhoff, problem.home
        self.active = stays & ~self.kirchhoff
        self._families, self._is_patient = Families(problem, is_patient), is_patient
        self._on_flows = rows_touching(problem.program.matrix, problem.is_flow)
        self._tags = Cuts.join([], 0).tags
        self._known: Ints = np.empty(0, dtype=np.int64)

    def point(self, program: Program, x: Floats, y: Floats) -> Point:
        size, count = self._problem.program.n_rows, program.n_rows
        tags = self._tags[: count - size]
        cuts = Cuts(program.matrix[size:], program.row_upper[size:], tags, y[size:])
        return Point(x, y[:size], cuts[self.active[size:count] | (y[size:] != 0)])

    def on_flows_by_snapshot(self) -> Ints:
        return self._problem.count(self.home[self.active & self._on_flows])

    def start_from(self, program: Program, start: Point, snapshots: Mask) -> Program:
        """Activate the rows that are near or have a price; return the program with the cuts."""
        program = self._append(program, start.cuts)
        program = self._append(program, self._new_cuts(start.x, snapshots))
        priced = np.flatnonzero(np.abs(np.append(start.y, start.cuts.dual)) > DUAL_NOISE)
        near = self._nearness(program, start.x).within(NEAR, -AT_BOUND)
        self.active |= (near | mask_of(priced, len(near))) & ~self.kirchhoff
        return program

    def screen(
        self, program: Program, x: Floats, y: Floats, unscreened: Mask, everywhere: bool = False
    ) -> tuple[Program, Mask]:
        """Return the program with new cuts, and the snapshots in which `x` breaks an inactive row.

        Near rows join and idle ones leave in those snapshots, or `everywhere` if there are any.
        """
        tolerance, cuts = self._tolerance, self._new_cuts(x, unscreened)
        known, snapshot = self._nearness(program, x), cuts.tags["snapshot"]
        new = Nearness.of_cuts(cuts, x, x * self._problem.timeless)
        missed = (known.excess > tolerance) & ~self.active & ~self.kirchhoff
        violated = self._problem.mask(
            np.append(self.home[missed], snapshot[new.excess > tolerance])
        )
        due = violated | (everywhere and violated.any())
        chosen = due[snapshot] & self._within_quota(snapshot, new)
        self._update(known, y, due)
        program = self._append(program, cuts[chosen])
        self.active[len(missed) :] = True
        return program, violated

    def _update(self, rows: Nearness, y: Floats, snapshots: Mask) -> None:
        here = snapshots[self.home] & ~self.kirchhoff
        idle = here & self.active & ~self._stays & (np.abs(y) < DUAL_NOISE)
        idle &= ~rows.within(FAR, AT_BOUND)
        self.active &= ~idle
        self._stays |= idle
        wanted = here & ~self.active & rows.within(NEAR, -self._tolerance)
        offenders = wanted & (rows.excess > self._tolerance) if self._is_patient else wanted
        wanted |= self._families.stubborn(offenders) & ~self.active
        on_flows = np.flatnonzero(wanted & self._on_flows)
        wanted[on_flows] = self._within_quota(self.home[on_flows], rows.at(on_flows))
        self.active |= wanted

    def _within_quota(self, snapshot: Ints, candidates: Nearness) -> Mask:
        """A snapshot may gain a quota of flow limits in one round, on top of as many as it has."""
        return candidates.worst(snapshot, QUOTA + self.on_flows_by_snapshot(), self._tolerance)

    def _nearness(self, program: Program, x: Floats) -> Nearness:
        return Nearness.of(program, program.matrix @ x, x * self._problem.timeless)

    def _new_cuts(self, x: Floats, snapshots: Mask) -> Cuts:
        return self._problem.cuts(x, snapshots, self._tolerance, NEAR).without(self._known)

    def _append(self, program: Program, cuts: Cuts) -> Program:
        """New cuts start inactive."""
        self._known, self._tags = (
            np.append(self._known, cuts.keys),
            np.append(self._tags, cuts.tags),
        )
        self.home = np.append(self.home, cuts.tags["snapshot"])
        no = np.zeros(len(cuts), dtype=bool)
        self.kirchhoff, self._stays = np.append(self.kirchhoff, no), np.append(self._stays, no)
        self.active, self._on_flows = np.append(self.active, no), np.append(self._on_flows, ~no)
        return cuts.added_to(program)
