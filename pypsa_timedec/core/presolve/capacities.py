"""Capacities, the bounds that depend on them, and the rows that those make redundant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, sums
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.reduced import CANCELLED, ReducedProblem
from pypsa_timedec.core.problem.program import Program

#: A linking column is in at least this many rows across snapshots, and in at least the second
#: number times their mean length.
LINKING_ROWS, LINKING_RATIO = 48, 4


class VariableBounds(NamedTuple):
    """Each `row` limits a `column` to `offset + per_unit * x[capacity]`; `side` 1 is from above."""

    row: Ints
    side: Ints
    column: Ints
    capacity: Ints
    per_unit: Floats
    offset: Floats


def variable_bounds(p: Program, is_investment: Mask) -> VariableBounds:
    """Return the limits of the form `p <= p_max_pu * p_nom`, in the order of the rows."""
    # Pages that are never written take no memory.
    found = VariableBounds(*(np.empty(2 * p.n_rows, dtype) for dtype in 4 * ["i4"] + 2 * ["f8"]))
    rows = p.matrix.indptr, p.matrix.indices, p.matrix.data, p.row_lower, p.row_upper
    count = _find_variable_bounds(*rows, is_investment, found)
    return VariableBounds._make(field[:count] for field in found)


def mark_linking_columns(reduced: ReducedProblem) -> None:
    """Treat the `p[0]` of `p[t] == p[0]` as a capacity, or all those rows would cross the seams."""
    terms = reduced.program.matrix[np.flatnonzero(np.less(*reduced.spans()))]
    size, lengths = len(reduced.columns), np.diff(terms.indptr)
    count = np.bincount(terms.indices, minlength=size)
    if count.max(initial=0, where=~reduced.is_investment) >= LINKING_ROWS:
        total = sums(terms.indices, np.repeat(lengths, lengths), size)
        reduced.snapshot[(count >= LINKING_ROWS) & (count**2 >= LINKING_RATIO * total)] = (
            reduced.n_snapshots
        )


def drop_rows_within_capacity(reduced: ReducedProblem) -> None:
    """Drop limits that `0 <= p <= p_nom` implies, such as a ramp limit of the full capacity."""
    p, is_investment = reduced.program, reduced.is_investment
    if not is_investment.any():
        return
    capacity = np.full((2, p.n_columns), -1, dtype=np.int32)
    per_unit, offset = np.empty((2, 2, p.n_columns))
    found = variable_bounds(p, is_investment)
    at = np.ravel_multi_index((found.side, found.column), capacity.shape)
    capacity.put(at, found.capacity)
    per_unit.put(at, found.per_unit)
    offset.put(at, found.offset)
    rows = p.matrix.indptr, p.matrix.indices, p.matrix.data, p.row_lower, p.row_upper, is_investment
    _drop_implied_limits(*rows, capacity, per_unit, offset, p.lower, p.upper)


@kernel
def _find_variable_bounds(
    start: Ints, indices: Ints, data: Floats, row_lower: Floats, row_upper: Floats, invests: Mask,
    found: VariableBounds,
) -> int:  # fmt: skip
    count = 0
    for row in range(len(row_lower)):
        k = start[row]
        if start[row + 1] - k == 2 and invests[indices[k]] != invests[indices[k + 1]]:
            own, other = (k + 1, k) if invests[indices[k]] else (k, k + 1)
            for is_upper, limit in ((False, row_lower[row]), (True, row_upper[row])):
                if abs(limit) < np.inf:
                    found.row[count], found.side[count] = row, is_upper == (data[own] > 0)
                    found.column[count], found.capacity[count] = indices[own], indices[other]
                    found.per_unit[count] = -data[other] / data[own]
                    found.offset[count] = limit / data[own]
                    count += 1
    return count


@kernel
def _drop_implied_limits(
    start: Ints, indices: Ints, data: Floats, row_lower: Floats, row_upper: Floats, invests: Mask,
    capacity: Ints, per_unit: Floats, offset: Floats, lower: Floats, upper: Floats,
) -> None:  # fmt: skip
    for row in range(len(row_lower)):
        if start[row + 1] - start[row] < 3 or row_lower[row] == row_upper[row]:
            continue
        own = start[row]
        for k in range(start[row], start[row + 1]):
            own = k if invests[indices[k]] else own
        size = indices[own]
        for sign in (-1.0, 1.0):
            most, on_size = 0.0, sign * data[own]
            for k in range(start[row], start[row + 1]):
                j, a = indices[k], sign * data[k]
                side = int(a > 0)
                if capacity[side, j] == size:
                    most, on_size = most + a * offset[side, j], on_size + a * per_unit[side, j]
                elif k != own:
                    most += a * (upper[j] if side else lower[j])
            if abs(on_size) > CANCELLED:
                most += on_size * (upper[size] if on_size > 0 else lower[size])
            if sign > 0 and most <= row_upper[row]:
                row_upper[row] = np.inf
            elif sign < 0 and most <= -row_lower[row]:
                row_lower[row] = -np.inf
