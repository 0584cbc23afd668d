"""Which rows a method works on: those that must stay, and those that come near binding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    mask_of,
    rank_within,
    rows_touching,
)
from pypsa_timedec.core.problem.cuts import Cuts, in_snapshots, no_tags
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE
from pypsa_timedec.core.screening import tuning
from pypsa_timedec.core.screening.families import Families

SolutionT = TypeVar("SolutionT")


def screened(
    solve: Callable[[], SolutionT], add_violated: Callable[[SolutionT], bool]
) -> Iterator[tuple[SolutionT, bool]]:
    """Solve, add the violated rows, and repeat. Yield each solution, and whether it is the last."""
    is_complete = False
    while not is_complete:
        answer = solve()
        is_complete = not add_violated(answer)
        yield answer, is_complete


def solve_screened(
    solve: Callable[[], SolutionT], add_violated: Callable[[SolutionT], bool]
) -> SolutionT:
    """Return the first solution for which nothing more is added."""
    return next(answer for answer, is_complete in screened(solve, add_violated) if is_complete)


class Nearness(NamedTuple):
    """By row, its `excess` over its limit, and that limit's `size`, including capacity terms."""

    excess: Floats
    size: Floats

    @classmethod
    def of(cls, program: Program, activity: Floats, capacities: Floats) -> Nearness:
        lower, upper = program.row_lower, program.row_upper
        limit = np.minimum(np.abs(lower), np.abs(upper))
        limit[np.isinf(limit)] = 0.0
        excess = np.maximum(lower - activity, activity - upper)
        return cls(excess, _size(limit, program.matrix, capacities))

    @classmethod
    def of_cuts(cls, cuts: Cuts, x: Floats, capacities: Floats) -> Nearness:
        return cls(cuts.excess(x), _size(np.abs(cuts.limit), cuts.matrix, capacities))

    def at(self, rows: Ints) -> Nearness:
        return Nearness(self.excess[rows], self.size[rows])

    def within(self, share: float, margin: float = 0.0) -> Mask:
        """Return the rows whose slack is at most this share of their limit, plus a margin."""
        return self.excess >= -share * self.size - margin

    def worst(self, snapshot: Ints, quota: Ints, tolerance: float = 0.0) -> Mask:
        """Choose each snapshot's quota: the violated rows first, and the relatively nearest."""
        severity = self.excess / (self.size + 1e-3) + (self.excess > tolerance)
        return np.asarray(rank_within(snapshot, -severity) < quota[snapshot])


def _size(limit: Floats, matrix: Sparse, capacities: Floats) -> Floats:
    return limit + np.abs(matrix @ capacities) if capacities.any() else limit


class RowSet:
    """The problem's rows, then the cuts found so far. The caller keeps the program with both.

    A row is dropped at most once, so the search cannot cycle.
    """

    def __init__(
        self, problem: Dispatch, stays: Mask, tolerance: float, keep_small: bool = True
    ) -> None:
        self._problem, self._stays, self._tolerance = problem, stays.copy(), tolerance
        self.kirchhoff, self.home = problem.is_kirchhoff, problem.home
        self.active = stays & ~self.kirchhoff
        self._families, self._keep_small = Families(problem, keep_small), keep_small
        self._on_flows = rows_touching(problem.program.matrix, problem.is_flow)
        self._tags = no_tags()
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
        near = self._nearness(program, start.x).within(tuning.NEAR, -AT_BOUND)
        self.active |= (near | mask_of(priced, len(near))) & ~self.kirchhoff
        return program

    def keep(self, rows: Ints) -> None:
        self.active[rows] = self._stays[rows] = True

    def take_near(self, program: Program, x: Floats, margin: float) -> tuple[Program, bool]:
        """Activate all rows that `x` comes near, with no quota; tell if it violates one."""
        problem, tolerance = self._problem, self._tolerance
        nearness = self._nearness(program, x)
        rows = nearness.within(tuning.NEAR, -tolerance) & ~self.active & ~self.kirchhoff
        cuts = problem.cuts(x, problem.mask(problem.snapshot), tolerance, margin).without(
            self._known
        )
        self.active |= rows
        is_violated = (np.append(nearness.excess[rows], cuts.excess(x)) > tolerance).any()
        return self.take_cuts(program, cuts), bool(is_violated)

    def take_binding(self, program: Program) -> Program:
        """Add the cuts that are known to bind."""
        if not len(tags := self._problem.binding):
            return program
        return self.take_new(program, self._problem.cuts_tagged(tags))

    def duals_of(self, cuts: Cuts) -> Floats:
        """Return for each known cut its dual among these, or 0."""
        dual = dict(zip(cuts.keys.tolist(), cuts.dual.tolist(), strict=True))
        return np.array([dual.get(key, 0.0) for key in self._known.tolist()])

    def take_new(self, program: Program, cuts: Cuts) -> Program:
        return self.take_cuts(program, cuts.without(self._known))

    def take_cuts(self, program: Program, cuts: Cuts) -> Program:
        count, program = len(self.active), self._append(program, cuts)
        self.active[count:] = True
        return program

    def screen(
        self, program: Program, x: Floats, y: Floats, unscreened: Mask, everywhere: bool = False
    ) -> tuple[Program, Mask]:
        """Return the program with new cuts, and the snapshots in which `x` violates inactive rows.

        Nearly binding rows are added and slack ones dropped in those snapshots, or, with
        `everywhere`, in all snapshots as soon as one has a violation.
        """
        tolerance, cuts = self._tolerance, self._new_cuts(x, unscreened)
        known, snapshot = self._nearness(program, x), cuts.tags["snapshot"]
        new = Nearness.of_cuts(cuts, x, x * self._problem.is_investment)
        missed = (known.excess > tolerance) & ~self.active & ~self.kirchhoff
        violated = self._problem.mask(
            np.append(self.home[missed], snapshot[new.excess > tolerance])
        )
        due = violated | (everywhere and violated.any())
        chosen = due[snapshot] & self._within_quota(snapshot, new)
        self._update(known, y, due)
        program = self.take_cuts(program, cuts[chosen])
        if everywhere and chosen.any():
            program = self.take_cuts(program, self._from_other_snapshots(x))
        return program, violated

    def _from_other_snapshots(self, x: Floats) -> Cuts:
        """An outage that limits a branch in one snapshot is likely to do so in others."""
        problem = self._problem
        pairs = np.unique(in_snapshots(self._tags, np.zeros(1, dtype=int)))
        room = tuning.SHARED_CUTS_PER_ROW * problem.rows_of.counts - problem.count(
            self._tags["snapshot"]
        )
        tags = in_snapshots(pairs, np.flatnonzero(room[:-1] >= 1))
        cuts = problem.cuts_tagged(tags).without(self._known)
        nearness = Nearness.of_cuts(cuts, x, x * problem.is_investment)
        return cuts[nearness.worst(cuts.tags["snapshot"], room.astype(int))]

    def _update(self, rows: Nearness, y: Floats, snapshots: Mask) -> None:
        here = snapshots[self.home] & ~self.kirchhoff
        # An interior point is far from many rows that will bind in the end, so it drops none.
        idle = here & self.active & ~self._stays & (np.abs(y) < DUAL_NOISE) & self._keep_small
        idle &= ~rows.within(tuning.FAR, AT_BOUND)
        self.active &= ~idle
        self._stays |= idle
        wanted = here & ~self.active & rows.within(tuning.NEAR, -self._tolerance)
        violated_rows = wanted & (rows.excess > self._tolerance) if self._keep_small else wanted
        wanted |= self._families.repeatedly_violated(violated_rows) & ~self.active
        on_flows = np.flatnonzero(wanted & self._on_flows)
        wanted[on_flows] = self._within_quota(self.home[on_flows], rows.at(on_flows))
        self.active |= wanted

    def _within_quota(self, snapshot: Ints, candidates: Nearness) -> Mask:
        """A snapshot may gain a quota of flow limits in one round, on top of as many as it has."""
        return candidates.worst(
            snapshot, tuning.QUOTA + self.on_flows_by_snapshot(), self._tolerance
        )

    def _nearness(self, program: Program, x: Floats) -> Nearness:
        return Nearness.of(program, program.matrix @ x, x * self._problem.is_investment)

    def _new_cuts(self, x: Floats, snapshots: Mask) -> Cuts:
        return self._problem.cuts(x, snapshots, self._tolerance, tuning.NEAR).without(self._known)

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
