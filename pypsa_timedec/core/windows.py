"""Windows: disjoint sets of snapshots, each solved with its seams either fixed or priced.

A window has a copy of its part of each row that crosses a seam. Each copy is the sum of an anchor
(its reference value) and an upward deviation, minus a downward deviation:

- *fixed*: deviations are penalised, so the windows' solutions combine into a feasible dispatch;
- *priced*: the copy moves freely at a price, so the windows' duals combine into a lower bound.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    mask_of,
    positions_of,
    reduce_rows,
)
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.problem.bounds import activity_range
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.parts import RowParts
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.subproblem import CouplingTerms, Reply, Subproblem, SubproblemRunner

#: Deviating from an anchor costs this many times the highest price.
SEAM_PENALTY = 100.0
#: The anchors, the prices and the penalty of the windows' copies.
SeamTerms = tuple[Floats, Floats | float, float]


class Windows:
    """Vectors over the copies are in the order of `parts`.

    Capacities must be fixed, since no single window can determine one.
    """

    def __init__(self, problem: Dispatch, snapshots: list[Ints]) -> None:
        self.problem, self.snapshots, program = problem, snapshots, problem.program
        self.window_of = np.full(problem.n_snapshots + 1, -1)
        for k, own in enumerate(snapshots):
            self.window_of[own] = k
        self.parts = RowParts.of(problem, self._crossing_rows(), self.window_of)
        self.lower, self.upper = activity_range(self.parts.matrix, program.lower, program.upper)
        self._crosses = mask_of(self.parts.row, program.n_rows)

    def __len__(self) -> int:
        return len(self.snapshots)

    def anchors(self, x: Floats) -> Floats:
        """Return the copies' values at `x`, with each row's slack or violation split among them."""
        program, parts = self.problem.program, self.parts
        rows, row = np.unique(parts.row, return_inverse=True)
        activity = program.matrix[rows] @ x
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        only_limit = np.where(np.isinf(lower), upper, lower)
        is_one_sided = np.isinf(lower) != np.isinf(upper)
        target = np.where(is_one_sided, only_limit, np.clip(activity, lower, upper))
        weight = parts.extent * ((self.lower < self.upper) + 1e-12)
        weight /= np.bincount(row, weight)[row]
        return np.asarray(parts.matrix @ x + weight * (target - activity)[row])

    def tighten(self) -> Mask:
        """Bound each part by what the rest of its row allows; mark those whose rest is fixed."""
        program, parts = self.problem.program, self.parts
        others = program.matrix[parts.row]
        holder = self.window_of[self.problem.snapshot[others.indices]]
        others.data *= holder != parts.holder[entry_rows(others)]
        others.eliminate_zeros()
        least, most = activity_range(others, program.lower, program.upper)
        self.upper = np.clip(program.row_upper[parts.row] - least, self.lower, self.upper)
        self.lower = np.clip(program.row_lower[parts.row] - most, self.lower, self.upper)
        return np.asarray(least == most)

    def prices(self, point: Point) -> Floats:
        """Return the price of each copy that keeps the point's duals valid in each window."""
        return -point.y[self.parts.row]

    def penalty(self, point: Point) -> float:
        """Return a penalty for deviating from an anchor, well above the point's costs and duals."""
        paid = np.abs(self.problem.program.cost[np.abs(point.x) > AT_BOUND]).max(initial=1.0)
        return SEAM_PENALTY * max(float(paid), float(np.abs(point.y).max(initial=0.0)))

    def terms(
        self, k: int, anchors: Floats, prices: Floats | float, penalty: Floats | float
    ) -> CouplingTerms:
        """Let window `k`'s copies deviate at `prices`, plus `penalty` in either direction."""
        mine = np.flatnonzero(self.parts.holder == k)
        anchor, price, extra = (
            np.broadcast_to(v, len(self.parts))[mine] for v in (anchors, prices, penalty)
        )
        headroom = np.maximum([self.upper[mine] - anchor, anchor - self.lower[mine]], 0.0)
        zero, zeros = np.zeros(2 * len(mine)), np.zeros(3 * len(mine))
        bounds = np.append(anchor, zero), np.append(anchor, headroom)
        return CouplingTerms(
            np.concatenate([price, extra + price, extra - price]), zeros, zeros, bounds
        )

    def subproblem(self, k: int) -> tuple[Dispatch, Ints]:
        """Return the problem of window `k`, and the columns of its anchors and deviations.

        A new row links each part to its copy, with the same sense as the original row.
        """
        (columns, rows), parts = self._contents(k), self.parts[self.parts.holder == k]
        problem, whole = self.problem.select(columns, rows), self.problem.program
        problem.program.cost[problem.is_investment] = problem.program.curvature[
            problem.is_investment
        ] = 0.0
        one, zero = sp.eye_array(len(parts)), np.zeros(3 * len(parts))
        ties = sp.hstack([parts.on(columns), -one, -one, one], format="csr")
        limits = whole.row_lower[parts.row], whole.row_upper[parts.row]
        program = problem.program.with_columns(zero, zero, zero).with_rows(
            ties, *(np.where(np.isinf(limit), limit, 0.0) for limit in limits)
        )
        copies = np.arange(len(columns), program.n_columns)
        return problem.extended(program, np.tile(parts.snapshot, 3)), copies

    def start(self, k: int, point: Point) -> Point:
        """Return the part of `point` that window `k` can start from."""
        (columns, rows), parts = self._contents(k), self.parts[self.parts.holder == k]
        x = np.concatenate([point.x[columns], parts.matrix @ point.x, np.zeros(2 * len(parts))])
        cuts = point.cuts[self.window_of[point.cuts.tags["snapshot"]] == k]
        cuts = cuts.renumbered(positions_of(columns, len(point.x)), len(x))
        return Point(x, point.y[np.append(rows, parts.row)], cuts)

    def values(self, x: Floats, answers: dict[int, Floats]) -> Floats:
        """Return `x` with the windows' values in it."""
        x = x.copy()
        for k, answer in answers.items():
            columns = self._contents(k)[0]
            x[columns] = answer[: len(columns)]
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

    def _crossing_rows(self) -> Ints:
        problem, window_of = self.problem, self.window_of
        rows = problem.program.matrix[problem.coupling]
        home = np.repeat(window_of[problem.home[problem.coupling]], np.diff(rows.indptr))
        away = window_of[problem.snapshot[rows.indices]] != home
        away &= ~problem.is_investment[rows.indices]
        return problem.coupling[reduce_rows(np.logical_or, rows, away)]

    def _contents(self, k: int) -> tuple[Ints, Ints]:
        """Return the columns of window `k`, and the rows that lie entirely within it."""
        problem, own = self.problem, self.snapshots[k]
        rows = problem.rows_of(own)
        columns = problem.columns_of(np.append(own, problem.n_snapshots))
        return columns, rows[~self._crosses[rows]]


def sweep(
    windows: Windows, start: Point, all_terms: list[SeamTerms], context: Context
) -> list[list[Reply]]:
    """Return each window's reply to each of the terms."""

    def build(k: int, _: Point | None) -> Subproblem:
        return Subproblem(*windows.subproblem(k), context.settings, windows.start(k, start))

    asked = {k: [windows.terms(k, *terms) for terms in all_terms] for k in range(len(windows))}
    answers = SubproblemRunner(context, build, keep_on_workers=False).ask(asked)
    # A fixed seam may be violated at a penalty, so only a window's own rows make it infeasible.
    if failed := [k for k, replies in answers.items() if replies is None]:
        raise InfeasibleError(windows.snapshots[failed[0]].tolist())
    return [replies for replies in answers.values() if replies is not None]


def points(replies: list[list[Reply]], turn: int) -> dict[int, Point]:
    """Return the windows' answers to one of the terms, except those that are unbounded."""
    chosen = (of_window[turn] for of_window in replies)
    return {k: r.point for k, r in enumerate(chosen) if r.point and r.unbounded_column is None}
