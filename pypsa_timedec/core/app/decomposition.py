"""Cut a problem into the subproblems of its sub-horizons, and stitch their answers together.

Subproblems share two kinds of variable, each as a pair of copies:

- a column that both hold: an investment variable, or one in an overlap that appears in a row across
  snapshots (a ramp, a level);
- one sub-horizon's part of a long row, which none holds whole (a cycle, a delay, a budget).
  The sub-horizon that owns the row (its home) holds the other copy of each part, and enforces it.

The holders of a column share its cost, so that it is counted once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.app.partition import Partition
from pypsa_timedec.core.arrays import Floats, Ints, entry_rows, mask_of, placed, ranges
from pypsa_timedec.core.problem.bounds import activity_range
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.parts import RowParts


@dataclass(frozen=True)
class SharedVariables:
    """`holders` has the sub-horizon of the side `a` in its first row, and of `b` in its second."""

    holders: Ints
    lower: Floats
    upper: Floats
    unit: Floats
    #: The number of snapshots that the variable sums over.
    extent: Ints

    def __len__(self) -> int:
        return len(self.unit)


class Copies(NamedTuple):
    """A subproblem's copies: which side of which shared variable each is."""

    side: Ints
    shared: Ints


class Decomposition:
    """Each subproblem is built on request, so that none is kept here."""

    def __init__(self, problem: Dispatch, partition: Partition) -> None:
        self.problem, self.partition = problem, partition
        self._long_rows = self._find_long_rows()
        parts = RowParts.of(problem, self._long_rows, np.append(partition.owner, -1))
        self._parts = parts[parts.holder != self._home_of(parts)]
        self._columns, earlier = self._find_shared_columns()
        self.shared = self._describe(earlier)
        self.copies = [Copies(*np.nonzero(self.shared.holders == k)) for k in range(len(partition))]

    def subproblem(self, k: int) -> tuple[Dispatch, Ints]:
        """Return the problem of sub-horizon `k`, and the column of each of its copies."""
        columns, rows = self._contents(k)
        side, shared = self.copies[k]
        is_part = shared >= len(self._columns)
        problem = self.problem.select(columns, rows)
        self._share_costs(k, problem)
        self._hide_overlap_from_long_rows(k, problem, rows)
        problem = self._with_parts(problem, columns, rows, Copies(side[is_part], shared[is_part]))

        copies = np.empty(len(shared), dtype=np.int64)
        copies[~is_part] = np.searchsorted(columns, self._columns[shared[~is_part]])
        copies[is_part] = len(columns) + np.arange(is_part.sum())
        return problem, copies

    def stitch(self, points: list[Point]) -> Point:
        """Take each value from its owner, and each dual as the sum over its row's copies.

        An investment column has no owner, and takes the mean.
        """
        problem, program = self.problem, self.problem.program
        x, y, cuts = np.zeros(program.n_columns), np.zeros(program.n_rows), []
        for k, point in enumerate(points):
            columns, rows = self._contents(k)
            weight = np.append(self.partition.owner == k, self.partition.shares[k])
            x[columns] += weight[problem.snapshot[columns]] * point.x[: len(columns)]
            y[rows] += point.y[: len(rows)]
            cuts.append(point.cuts.renumbered(columns, len(x)))
        return Point(x, y, Cuts.join(cuts, len(x)).merged())

    def _find_long_rows(self) -> Ints:
        partition, coupling = self.partition, self.problem.coupling
        first, last = self.problem.span
        return coupling[last[coupling] >= partition.ends[partition.owner[first[coupling]]]]

    def _home_of(self, parts: RowParts) -> Ints:
        return self.partition.owner[self.problem.home[parts.row]]

    def _find_shared_columns(self) -> tuple[Ints, Ints]:
        """Return a column for each pair of neighbours that hold it, and the earlier of the two."""
        problem, partition, program = self.problem, self.partition, self.problem.program
        coupled = mask_of(program.matrix[problem.coupling].indices, program.n_columns)
        columns = np.flatnonzero(
            (coupled | problem.is_investment) & (program.lower < program.upper)
        )
        first = np.append(partition.first_holder, 0)[problem.snapshot[columns]]
        last = np.append(partition.owner, len(partition) - 1)[problem.snapshot[columns]]
        return np.repeat(columns, last - first), ranges(first, last - first)

    def _describe(self, earlier: Ints) -> SharedVariables:
        problem, program, parts = self.problem, self.problem.program, self._parts
        lower, upper = activity_range(parts.matrix, program.lower, program.upper)
        return SharedVariables(
            np.hstack([[earlier, earlier + 1], [parts.holder, self._home_of(parts)]]),
            np.append(program.lower[self._columns], lower),
            np.append(program.upper[self._columns], upper),
            np.append(problem.unit[self._columns], np.full(len(parts), problem.power)),
            np.append(np.ones(len(earlier), dtype=np.int64), parts.extent),
        )

    def _contents(self, k: int) -> tuple[Ints, Ints]:
        """Return the problem's columns and rows that sub-horizon `k` has."""
        problem, partition = self.problem, self.partition
        held = np.append(np.arange(partition.starts[k], partition.ends[k]), problem.n_snapshots)
        rows, inside = problem.rows_of(held), problem.mask(held)
        first, last = problem.span
        at_home = problem.home[rows] < partition.stops[k]
        kept = np.where(
            np.isin(rows, self._long_rows), at_home, inside[first[rows]] & inside[last[rows]]
        )
        return problem.columns_of(held), rows[kept]

    def _share_costs(self, k: int, problem: Dispatch) -> None:
        partition = self.partition
        holders = partition.owner - partition.first_holder + 1
        share = np.append(1 / holders, partition.shares[k])[problem.snapshot]
        problem.program.cost[:] *= share
        problem.program.curvature[:] *= share

    def _hide_overlap_from_long_rows(self, k: int, problem: Dispatch, rows: Ints) -> None:
        """A long row sees the overlap only through the neighbour's part."""
        matrix = problem.program.matrix
        overlap = (problem.snapshot >= self.partition.stops[k]) & ~problem.is_investment
        is_long = np.isin(rows, self._long_rows)
        matrix.data[is_long[entry_rows(matrix)] & overlap[matrix.indices]] = 0.0
        matrix.eliminate_zeros()

    def _with_parts(self, problem: Dispatch, columns: Ints, rows: Ints, copies: Copies) -> Dispatch:
        """Add a column per part. At home it enters the long row; elsewhere a row defines it."""
        parts, count = self._parts[copies.shared - len(self._columns)], len(copies.shared)
        at_home, away = np.flatnonzero(copies.side == 1), np.flatnonzero(copies.side == 0)
        in_long_rows = placed(np.searchsorted(rows, parts.row[at_home]), at_home, len(rows), count)
        lower, upper = self.shared.lower[copies.shared], self.shared.upper[copies.shared]
        program = problem.program.with_columns(np.zeros(count), lower, upper, in_long_rows)

        own_copy = placed(np.arange(len(away)), away, len(away), count)
        definitions = sp.hstack([parts[away].on(columns), -own_copy], format="csr")
        zeros = np.zeros(len(away))
        snapshot = np.where(copies.side == 1, self.problem.home[parts.row], parts.snapshot)
        return problem.extended(program.with_rows(definitions, zeros, zeros), snapshot)
