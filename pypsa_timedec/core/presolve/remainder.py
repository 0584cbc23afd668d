"""What is left of a problem, and the steps that lead back to the whole."""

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
NARROW = 1e-11
#: What is left of two entries that cancel.
CANCELLED = 1e-13


@dataclass
class Restored:
    """Values, duals and reduced costs by their original places. A ray has no `costs`: 0, not 1."""

    x: Floats
    y: Floats
    slope: Floats
    costs: float


Undo = Callable[[Restored], None]


class Remainder:
    """`columns` and `rows` are original places. A reduction edits `program`, and adds to `undo`.

    It fixes a column by its bounds, and drops a row by freeing it; `compact` then takes them out.
    Security cuts may come to involve the `guarded` columns, so those all stay.
    """

    def __init__(self, problem: Dispatch, tolerance: float) -> None:
        original, self.tolerance = problem.program, tolerance
        names = "lower", "upper", "row_lower", "row_upper"
        self.program = replace(original, **{name: getattr(original, name).copy() for name in names})
        self.shape = original.matrix.shape
        self.rows, self.columns = (np.arange(size, dtype=np.int32) for size in self.shape)
        self.snapshot, self.n_snapshots = problem.snapshot.astype(np.int32), problem.n_snapshots
        self.guarded, self.unit = problem.is_guarded, problem.unit
        self.constant = problem.constant
        self.undo: list[Undo] = []

    @property
    def is_investment(self) -> Mask:
        return np.asarray(self.snapshot == self.n_snapshots)

    @property
    def is_open(self) -> Mask:
        """The columns of which all is known: their rows, and their linear cost."""
        return ~self.guarded & (self.program.curvature == 0)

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
        """Return the least and the most that each row can sum to within these or its own bounds."""
        p = self.program
        return activity_range(p.matrix, *(bounds or (p.lower, p.upper)))

    def compact(self) -> None:
        p = self.program
        moves = (p.upper - p.lower > NARROW) | self.guarded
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
            prices = PricedColumns(cost + curvature * values, taken, self.rows)
            self.undo.append(_fixed(self.columns[fixed], values, prices))
            self.move_limits(-(taken @ values))
            self.keep_columns(moves, matrix)

    def move_limits(self, shift: Floats) -> None:
        self.program.row_lower[:] += shift
        self.program.row_upper[:] += shift

    def keep_columns(self, kept: Mask, matrix: Sparse) -> None:
        """Go on with some of the columns, and a `matrix` that has only those."""
        p = self.program
        self.columns, self.snapshot = self.columns[kept], self.snapshot[kept]
        self.guarded, self.unit = self.guarded[kept], self.unit[kept]
        by_column = p.cost[kept], p.curvature[kept], p.lower[kept], p.upper[kept]
        self.program = Program(*by_column, matrix, p.row_lower, p.row_upper)


def tidied(matrix: Sparse) -> Sparse:
    """Return a computed matrix as the kernels expect it, and without entries that cancelled."""
    matrix.data[np.abs(matrix.data) < CANCELLED] = 0.0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    indices, start = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, start), matrix.shape)


class PricedColumns:
    """Columns that have left, with their `entries` in the `rows` that were there at the time."""

    def __init__(self, cost: Floats, entries: Sparse, rows: Ints) -> None:
        used = np.flatnonzero(np.diff(entries.indptr))
        self._cost, self._entries, self._rows = cost, entries[used], rows[used]

    def reduced_costs(self, at: Restored) -> Floats:
        return np.asarray(at.costs * self._cost - self._entries.T @ at.y[self._rows])


def _fixed(columns: Ints, values: Floats, prices: PricedColumns) -> Undo:
    def undo(at: Restored) -> None:
        at.x[columns], at.slope[columns] = values, prices.reduced_costs(at)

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
