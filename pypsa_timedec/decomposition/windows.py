"""Windows: disjoint sets of snapshots, each solved with its seams either held or priced.

A window has its own copy of each timeless column, and a copy of its part of each row that
crosses a seam. A copy is an anchor, plus a rise, less a fall:

- *held*, the rise and the fall are dear, and the windows' answers fit together as a dispatch;
- *priced*, the anchor is free to move at a price, and their duals fit together as a lower bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    mask_of,
    placed,
    positions_of,
    reduce_rows,
)
from pypsa_timedec.decomposition.parts import Parts
from pypsa_timedec.decomposition.subproblem import Terms
from pypsa_timedec.problem.bounds import activity_range
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Criterion, Dispatch, Point
from pypsa_timedec.problem.tolerances import AT_BOUND

#: Leaving an anchor costs this many times the highest price.
PREMIUM = 100.0


class Windows:
    """Vectors by copy list the parts first, and then each window's timeless columns.

    A row that spans more than `longest` snapshots counts as crossing a seam even if it does not.
    """

    def __init__(self, problem: Dispatch, snapshots: list[Ints], longest: float = np.inf) -> None:
        self.problem, self.snapshots = problem, snapshots
        self.window_of = np.full(problem.n_snapshots + 1, -1)
        for k, own in enumerate(snapshots):
            self.window_of[own] = k
        self.parts = Parts.of(problem, self._crossing_rows(longest), self.window_of)
        self.timeless = np.flatnonzero(problem.timeless)
        program, count = problem.program, len(snapshots)
        lower, upper = activity_range(self.parts.matrix, program.lower, program.upper)
        self.lower = np.append(lower, np.tile(program.lower[self.timeless], count))
        self.upper = np.append(upper, np.tile(program.upper[self.timeless], count))
        self.holder = np.append(self.parts.holder, np.repeat(np.arange(count), len(self.timeless)))
        self.copies = [np.flatnonzero(self.holder == k) for k in range(count)]

    def __len__(self) -> int:
        return len(self.snapshots)

    @cached_property
    def shares(self) -> Floats:
        sizes = np.array([len(own) for own in self.snapshots])
        return np.asarray(sizes / sizes.sum())

    def anchors(self, x: Floats) -> Floats:
        """Return the copies' values at `x`, with what each row has to spare or lacks shared out."""
        program, parts = self.problem.program, self.parts
        rows, row = np.unique(parts.row, return_inverse=True)
        activity, lower, upper = (
            program.matrix[rows] @ x,
            program.row_lower[rows],
            program.row_upper[rows],
        )
        target = np.where(
            np.isinf(lower),
            upper,
            np.where(np.isinf(upper), lower, np.clip(activity, lower, upper)),
        )
        weight = parts.extent * ((self.lower < self.upper)[: len(parts)] + 1e-12)
        weight /= np.bincount(row, weight)[row]
        values = parts.matrix @ x + weight * (target - activity)[row]
        return np.append(values, np.tile(x[self.timeless], len(self)))

    def tighten(self) -> Mask:
        """Keep each part to what the rest of its row allows; return those whose rest is fixed."""
        program, parts, count = self.problem.program, self.parts, len(self.parts)
        rest = program.matrix[parts.row]
        holder = self.window_of[self.problem.snapshot[rest.indices]]
        rest.data *= holder != parts.holder[entry_rows(rest)]
        rest.eliminate_zeros()
        least, most = activity_range(rest, program.lower, program.upper)
        lower, upper = self.lower[:count], self.upper[:count]
        upper[:] = np.clip(program.row_upper[parts.row] - least, lower, upper)
        lower[:] = np.clip(program.row_lower[parts.row] - most, lower, upper)
        return self.by_copy(least == most)

    def by_copy(self, parts: Mask) -> Mask:
        """Extend a mask of the parts to all copies."""
        return np.append(parts, np.zeros(len(self.holder) - len(parts), dtype=bool))

    def prices(self, point: Point) -> Floats:
        """Return what each copy must cost, for the point's duals to stay as good in each window."""
        problem, rents = self.problem, np.zeros((len(self), len(self.timeless)))
        if self.timeless.size:
            program, y = problem.with_cuts(point)
            window = self.window_of[np.append(problem.home, point.cuts.tags["snapshot"])]
            window[self.parts.row] = -1
            rows = np.flatnonzero((window >= 0) & (y != 0))
            weights = sp.csr_array((y[rows], (window[rows], rows)), shape=(len(self), len(y)))
            rents = (weights @ program.matrix)[:, self.timeless].toarray()
            rents += np.outer(self.shares, program.reduced_costs(point.x, y)[self.timeless])
        return np.append(-point.y[self.parts.row], rents)

    def penalty(self, point: Point) -> float:
        """Return a price for leaving an anchor that is well above all that the point pays."""
        paid = np.abs(self.problem.program.cost[np.abs(point.x) > AT_BOUND]).max(initial=1.0)
        return PREMIUM * max(float(paid), float(np.abs(point.y).max(initial=0.0)))

    def terms(
        self, k: int, anchors: Floats, prices: Floats | float, penalty: Floats | float
    ) -> Terms:
        """Let window `k`'s copies leave their anchors at `prices`, plus `penalty` either way."""
        mine = self.copies[k]
        anchor, price, dear = (
            np.broadcast_to(v, self.holder.shape)[mine] for v in (anchors, prices, penalty)
        )
        room = np.maximum([self.upper[mine] - anchor, anchor - self.lower[mine]], 0.0)
        zero, none = np.zeros(2 * len(mine)), np.zeros(3 * len(mine))
        bounds = np.append(anchor, zero), np.append(anchor, room)
        return Terms(np.concatenate([price, dear + price, dear - price]), none, none, bounds)

    def apart(self, k: int) -> tuple[Dispatch, Sparse]:
        """Return window `k` with only the rows that are its alone, and its parts of the others."""
        columns, rows = self._contents(k)
        return self.problem.select(columns, rows), self.parts[self.parts.holder == k].on(columns)

    def subproblem(self, k: int) -> tuple[Dispatch, Ints]:
        """Return the problem of window `k`, and the columns of its anchors, rises and falls."""
        columns, own_rows = self._contents(k)
        parts = self.parts[self.parts.holder == k]
        problem = self.problem.select(columns, own_rows)
        timeless = np.flatnonzero(problem.timeless)
        problem.program.cost[timeless] = problem.program.curvature[timeless] = 0.0
        problem.integer[timeless] = False
        anchors = self._anchor_columns(columns, parts)
        problem = _with_moves(self._with_parts(problem, parts, columns), anchors)
        moves = np.arange(problem.program.n_columns - 2 * len(anchors), problem.program.n_columns)
        return problem, np.append(anchors, moves)

    def start(self, k: int, point: Point) -> Point:
        """Return the part of `point` that window `k` can start from."""
        columns, rows = self._contents(k)
        parts = self.parts[self.parts.holder == k]
        moves = np.zeros(2 * len(self.copies[k]))
        x = np.concatenate([point.x[columns], parts.matrix @ point.x, moves])
        cuts = point.cuts[self.window_of[point.cuts.tags["snapshot"]] == k]
        cuts = cuts.renumbered(positions_of(columns, len(point.x)), len(x))
        if self.timeless.size:
            anchors = self._anchor_columns(columns, parts)
            cuts = replace(cuts, matrix=cuts.matrix @ _totals(anchors, len(x)))
        return Point(x, point.y[np.append(rows, parts.row)], cuts)

    def values(self, x: Floats, answers: dict[int, Floats]) -> Floats:
        """Return `x` with the windows' values in it; timeless columns stay."""
        x = x.copy()
        for k, answer in answers.items():
            columns = self._contents(k)[0]
            timed = ~self.problem.timeless[columns]
            x[columns[timed]] = answer[: len(columns)][timed]
        return x

    def stitch(self, point: Point, answers: dict[int, Point]) -> Point:
        """Return `point` with the windows' answers in it; rows across seams keep their duals."""
        y, width = point.y.copy(), len(point.x)
        cuts = [point.cuts[~np.isin(self.window_of[point.cuts.tags["snapshot"]], list(answers))]]
        for k, answer in answers.items():
            columns, rows = self._contents(k)
            y[rows] = answer.y[: len(rows)]
            position = np.append(columns, np.full(len(answer.x) - len(columns), -1))
            cuts.append(answer.cuts.renumbered(position, width))
        x = self.values(point.x, {k: answer.x for k, answer in answers.items()})
        return Point(x, y, Cuts.join(cuts, width))

    def _anchor_columns(self, columns: Ints, parts: Parts) -> Ints:
        timeless = np.searchsorted(columns, self.timeless)
        return np.append(len(columns) + np.arange(len(parts)), timeless)

    def _crossing_rows(self, longest: float) -> Ints:
        problem, window_of = self.problem, self.window_of
        rows = problem.program.matrix[problem.coupling]
        home = np.repeat(window_of[problem.home[problem.coupling]], np.diff(rows.indptr))
        away = window_of[problem.snapshot[rows.indices]] != home
        away &= ~problem.timeless[rows.indices]
        first, last = problem.span
        too_long = (last - first)[problem.coupling] > longest
        return problem.coupling[reduce_rows(np.logical_or, rows, away) | too_long]

    def _contents(self, k: int) -> tuple[Ints, Ints]:
        """Return the columns of window `k`, and the rows that are its alone."""
        problem, own = self.problem, self.snapshots[k]
        rows = problem.rows_of(own)
        columns = problem.columns_of(np.append(own, problem.n_snapshots))
        return columns, rows[~self._crosses[rows]]

    @cached_property
    def _crosses(self) -> Mask:
        return mask_of(self.parts.row, self.problem.program.n_rows)

    def _with_parts(self, problem: Dispatch, parts: Parts, columns: Ints) -> Dispatch:
        """Add an anchor for each part, and a row that holds the part to it as its own row would."""
        whole, zero = self.problem.program, np.zeros(len(parts))
        lower, upper = whole.row_lower[parts.row], whole.row_upper[parts.row]
        rows = sp.hstack([parts.on(columns), -sp.eye_array(len(parts))], format="csr")
        program = problem.program.with_columns(zero, zero, zero).with_rows(
            rows, np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0)
        )
        return problem.extended(program, parts.snapshot)


def _with_moves(problem: Dispatch, anchors: Ints) -> Dispatch:
    """Add a rise and a fall for each anchor, which act wherever it does."""
    program, zero = problem.program, np.zeros(2 * len(anchors))
    entries = program.matrix[:, anchors]
    program = program.with_columns(zero, zero, zero, sp.hstack([entries, -entries], format="csr"))
    moving = problem.extended(program, np.tile(problem.snapshot[anchors], 2))
    if not problem.timeless.any():
        return moving
    moving.unit[-len(zero) :] = np.tile(problem.unit[anchors], 2)
    total = _totals(anchors, program.n_columns)
    return replace(moving, security=tuple(_OnTotals(rule, total) for rule in problem.security))


def _totals(anchors: Ints, width: int) -> Sparse:
    """Return the map that adds the last columns, rises and then falls, to their anchors."""
    rises, falls = np.arange(width - 2 * len(anchors), width).reshape(2, -1)
    moves = placed(anchors, rises, width, width) - placed(anchors, falls, width, width)
    return sp.eye_array(width, format="csr") + moves


@dataclass(frozen=True)
class _OnTotals:
    """A security criterion that sees each capacity with its rise and its fall."""

    criterion: Criterion
    total: Sparse

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        cuts = self.criterion.cuts(self.total @ x, snapshots, tolerance, margin)
        return replace(cuts, matrix=cuts.matrix @ self.total)

    def moved(self, snapshots: Ints, columns: Ints) -> Criterion:
        raise TypeError("A window is never cut again.")

    def __len__(self) -> int:
        return len(self.criterion)
