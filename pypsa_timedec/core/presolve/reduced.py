"""The reduced problem, and the postsolve steps that lead back to the original."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, positions_of, row_spans
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.problem.bounds import activity_range
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program

#: A column with a narrower range is fixed.
FIXED_RANGE = 1e-11
#: A smaller entry is the rounding error of a cancellation.
CANCELLED = 1e-13


@dataclass
class Postsolved:
    """Values, duals and reduced costs by original index. `costs` is 1, or 0 for a dual ray."""

    x: Floats
    y: Floats
    reduced_cost: Floats
    costs: float


Undo = Callable[[Postsolved], None]


class ReducedProblem:
    """`columns` and `rows` are original indices. A reduction edits `program` and extends `undo`.

    It fixes a column by equal bounds, and drops a row by infinite limits; `compact` then removes
    both. The `protected` columns are never removed, because security cuts may involve them.
    """

    def __init__(self, problem: Dispatch, tolerance: float) -> None:
        original, self.tolerance = problem.program, tolerance
        names = "lower", "upper", "row_lower", "row_upper"
        self.program = replace(original, **{name: getattr(original, name).copy() for name in names})
        self.shape = original.matrix.shape
        self.rows, self.columns = (np.arange(size, dtype=np.int32) for size in self.shape)
        self.snapshot, self.n_snapshots = problem.snapshot.astype(np.int32), problem.n_snapshots
        self.protected, self.unit = problem.is_in_security_cuts, problem.unit
        self.constant = problem.constant
        self.undo: list[Undo] = []

    @property
    def is_investment(self) -> Mask:
        return np.asarray(self.snapshot == self.n_snapshots)

    @property
    def is_removable(self) -> Mask:
        """The columns that reductions may remove: not protected, and with a linear cost."""
        return ~self.protected & (self.program.curvature == 0)

    def drop_rows(self, rows: Ints | Mask) -> None:
        self.program.row_lower[rows], self.program.row_upper[rows] = -np.inf, np.inf

    def fix(self, columns: Ints | Mask, values: Floats | float) -> None:
        self.program.lower[columns] = self.program.upper[columns] = values

    def on_original_columns(self, rows: Sparse) -> Sparse:
        shape = rows.shape[0], self.shape[1]
        return sp.csr_array((rows.data, self.columns[rows.indices], rows.indptr), shape)

    def spans(self) -> tuple[Ints, Ints]:
        """Return each row's first and last snapshot, as `Dispatch.span` does."""
        return row_spans(self.program.matrix, self.snapshot, self.n_snapshots)

    def activity_range(self, *bounds: Floats) -> tuple[Floats, Floats]:
        """Return each row's minimum and maximum activity, within `bounds` or the current ones."""
        p = self.program
        return activity_range(p.matrix, *(bounds or (p.lower, p.upper)))

    def compact(self) -> None:
        p = self.program
        moves = (p.upper - p.lower > FIXED_RANGE) | self.protected
        binds = (p.row_lower > -np.inf) | (p.row_upper < np.inf)
        if moves.all() and binds.all():
            return
        fixed, rows = np.flatnonzero(~moves), np.flatnonzero(binds)
        matrix, taken = split(p.matrix, rows, moves)
        values, cost, curvature = p.lower[fixed], p.cost[fixed], p.curvature[fixed]
        self.constant += float((cost + curvature * values / 2) @ values)
        self.rows, limits = self.rows[rows], (p.row_lower[rows], p.row_upper[rows])
        self.program = replace(p, matrix=matrix, row_lower=limits[0], row_upper=limits[1])
        if fixed.size:
            prices = RemovedColumns(cost + curvature * values, taken, self.rows)
            self.undo.append(_fixed(self.columns[fixed], values, prices))
            self.move_limits(-(taken @ values))
            self.keep_columns(moves, matrix)

    def move_limits(self, shift: Floats) -> None:
        self.program.row_lower[:] += shift
        self.program.row_upper[:] += shift

    def keep_columns(self, kept: Mask, matrix: Sparse) -> None:
        """Keep only some columns. `matrix` must already be restricted to them."""
        p = self.program
        self.columns, self.snapshot = self.columns[kept], self.snapshot[kept]
        self.protected, self.unit = self.protected[kept], self.unit[kept]
        by_column = p.cost[kept], p.curvature[kept], p.lower[kept], p.upper[kept]
        self.program = Program(*by_column, matrix, p.row_lower, p.row_upper)


def tidied(matrix: Sparse) -> Sparse:
    """Return a computed matrix as the kernels expect it, and without entries that cancelled."""
    matrix.data[np.abs(matrix.data) < CANCELLED] = 0.0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    indices, start = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, start), matrix.shape)


class RemovedColumns:
    """Removed columns, with their `entries` in the `rows` that existed at the time."""

    def __init__(self, cost: Floats, entries: Sparse, rows: Ints) -> None:
        used = np.flatnonzero(np.diff(entries.indptr))
        self._cost, self._entries, self._rows = cost, entries[used], rows[used]

    def reduced_costs(self, at: Postsolved) -> Floats:
        return np.asarray(at.costs * self._cost - self._entries.T @ at.y[self._rows])


def _fixed(columns: Ints, values: Floats, prices: RemovedColumns) -> Undo:
    def undo(at: Postsolved) -> None:
        at.x[columns], at.reduced_cost[columns] = values, prices.reduced_costs(at)

    return undo


def split(matrix: Sparse, rows: Ints, chosen: Mask) -> tuple[Sparse, Sparse]:
    """Return some rows' entries in the chosen columns, and those in the others."""
    size = len(chosen)
    place = np.maximum(*(positions_of(np.flatnonzero(side), size) for side in (chosen, ~chosen)))
    starts = np.zeros((2, len(rows) + 1), dtype=np.int32)
    # Pages that are never written take no memory.
    indices = [np.empty(matrix.nnz, dtype=np.int32) for _ in range(2)]
    data = [np.empty(matrix.nnz) for _ in range(2)]
    _split(matrix.indptr, matrix.indices, matrix.data, rows, chosen, place, starts, *indices, *data)
    count = int(chosen.sum())
    one, other = (
        sp.csr_array((data[k][: start[-1]], indices[k][: start[-1]], start), (len(rows), width))
        for k, (start, width) in enumerate(zip(starts, (count, size - count), strict=True))
    )
    return one, other


@kernel
def _split(
    start: Ints, indices: Ints, data: Floats, rows: Ints, chosen: Mask, place: Ints, starts: Ints,
    one_indices: Ints, other_indices: Ints, one_data: Floats, other_data: Floats,
) -> None:  # fmt: skip
    one = other = 0
    for i, row in enumerate(rows):
        for k in range(start[row], start[row + 1]):
            if chosen[indices[k]]:
                one_indices[one], one_data[one] = place[indices[k]], data[k]
                one += 1
            else:
                other_indices[other], other_data[other] = place[indices[k]], data[k]
                other += 1
        starts[0, i + 1], starts[1, i + 1] = one, other
