"""Split a problem into parts of consecutive snapshots, which share only a border.

The border consists of the capacities and the rows that span several parts. Each part holds its own
terms of such a row. The first of those parts also holds the row's limits and its terms in
investment variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    mask_of,
    positions_of,
    rows_touching,
)
from pypsa_timedec.core.problem.coupling import budgets
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point


@dataclass(frozen=True)
class Part:
    """The snapshots from `start` to `stop`. Only part 0 has the capacities' costs and barriers."""

    problem: Dispatch
    start: int
    stop: int
    #: By row: whether other parts hold it too, and whether it sums over much of the horizon.
    is_shared: Mask
    is_budget: Mask

    @property
    def is_whole(self) -> bool:
        return self.stop - self.start == self.problem.n_snapshots


@dataclass(frozen=True)
class Border:
    """The shared nodes: `n_rows` rows, followed by the capacities if there are several parts."""

    n_rows: int
    #: By part, the nodes that it holds.
    held: list[Ints]
    #: By node, the first and the last part that it involves, or the number of parts for none.
    span: Ints

    def around(self, parts: range) -> Ints:
        """Return the nodes that these parts share with others."""
        nodes = np.unique(np.concatenate([self.held[k] for k in parts]))
        first, last = self.span[:, nodes]
        is_all = len(parts) == len(self.held)
        return nodes[((first < parts.start) | (last >= parts.stop)) & (not is_all)]


def seam_width(problem: Dispatch) -> float:
    """Return about how many nodes two neighbouring parts would share."""
    return float(len(problem.coupling) / problem.n_snapshots + problem.is_investment.sum())


class BlockPartition:
    def __init__(self, problem: Dispatch, count: int) -> None:
        self._problem, self.count = problem, count
        program, n_snapshots = problem.program, problem.n_snapshots
        self._starts = np.arange(count + 1) * n_snapshots // count
        part_of = np.append(np.repeat(np.arange(count), np.diff(self._starts)), 0).astype(np.int32)
        self._part = part_of[problem.snapshot]
        self._first, last = (part_of[end] for end in problem.span)
        # An equality on capacities alone has no pivot until the capacities are eliminated.
        is_late = (problem.span[0] == n_snapshots) & (program.row_lower == program.row_upper)
        self._is_shared = (self._first < last) | (is_late & (count > 1))
        self.shared_rows = rows = np.flatnonzero(self._is_shared)
        self._shared_terms = program.matrix[rows]
        self.capacities = np.flatnonzero(problem.is_investment & (program.lower < program.upper))
        shared = len(rows) + np.arange(len(self.capacities) * (count > 1))
        ends = np.where(is_late[rows], count, [self._first[rows], last[rows]])
        self.border = Border(
            len(rows),
            [np.append(np.flatnonzero(self._holds(k)), shared) for k in range(count)],
            np.hstack([ends, np.full((2, len(shared)), count)]),
        )
        self._is_budget = mask_of(budgets(problem), program.n_rows)

    def part(self, k: int) -> Part:
        rows = self._rows(k)
        problem = self._problem
        if self.count > 1:
            problem = problem.select(self._columns(k), rows)
            program, is_secondary = problem.program, self._first[rows] != k
            program.row_lower[is_secondary] = program.row_upper[is_secondary] = 0.0
            matrix = program.matrix
            matrix.data[
                is_secondary[entry_rows(matrix)] & problem.is_investment[matrix.indices]
            ] = 0.0
            matrix.eliminate_zeros()
        if k:
            program.cost[problem.is_investment] = program.curvature[problem.is_investment] = 0.0
            problem = replace(problem, constant=0.0)
        start, stop = self._starts[k : k + 2].tolist()
        return Part(problem, start, stop, self._is_shared[rows], self._is_budget[rows])

    def split(self, point: Point) -> dict[int, tuple[Point, Floats]]:
        """Return by first snapshot each part's share of the point, and its rows' whole activity."""
        activity, parts = self._problem.program.matrix @ point.x, {}
        for k, (start, stop) in enumerate(pairwise(self._starts.tolist())):
            columns, rows, time = self._columns(k), self._rows(k), point.cuts.tags["snapshot"]
            cuts = point.cuts[(start <= time) & (time < stop)]
            cuts = cuts.renumbered(positions_of(columns, len(point.x)), len(columns))
            parts[start] = Point(point.x[columns], point.y[rows], cuts), activity[rows]
        return parts

    def joined(self, points: list[Point]) -> Point:
        """Assemble the point of the whole problem from the points of its parts."""
        program, cuts = self._problem.program, []
        x, y = np.empty(program.n_columns), np.empty(program.n_rows)
        for k, point in reversed(list(enumerate(points))):
            columns = self._columns(k)
            x[columns], y[self._rows(k)] = point.x, point.y
            cuts.append(point.cuts.renumbered(columns, program.n_columns))
        return Point(x, y, Cuts.join(cuts, program.n_columns))

    def _columns(self, k: int) -> Ints:
        return np.flatnonzero((self._part == k) | self._problem.is_investment)

    def _rows(self, k: int) -> Ints:
        is_held = self._first == k
        is_held[self.shared_rows] = self._holds(k)
        return np.flatnonzero(is_held)

    def _holds(self, k: int) -> Mask:
        own = (self._part == k) & ~self._problem.is_investment
        return rows_touching(self._shared_terms, own) | (self._first[self.shared_rows] == k)
