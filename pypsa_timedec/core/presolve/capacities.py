"""Columns that belong to no snapshot, and the rows that their limits make needless."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, sums
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.remainder import CANCELLED, Remainder

#: A hub is in at least this many rows across snapshots, and in this many times their length.
HUB_ROWS, HUB_RATIO = 48, 4


def lift_hubs(left: Remainder) -> None:
    """Treat the `p[0]` of `p[t] == p[0]` as a capacity, or all those rows would cross the seams."""
    terms = left.program.matrix[np.flatnonzero(np.less(*left.spans()))]
    size, lengths = len(left.columns), np.diff(terms.indptr)
    count = np.bincount(terms.indices, minlength=size)
    if count.max(initial=0, where=~left.is_investment) >= HUB_ROWS:
        total = sums(terms.indices, np.repeat(lengths, lengths), size)
        left.snapshot[(count >= HUB_ROWS) & (count**2 >= HUB_RATIO * total)] = left.n_snapshots


def drop_rows_within_capacity(left: Remainder) -> None:
    """A ramp limit of a whole capacity says no more than `0 <= p <= p_nom`."""
    p, is_investment = left.program, left.is_investment
    if not is_investment.any():
        return
    capacity = np.full((2, p.n_columns), -1, dtype=np.int32)
    per_unit, offset = np.empty((2, 2, p.n_columns))
    rows = p.matrix.indptr, p.matrix.indices, p.matrix.data, p.row_lower, p.row_upper, is_investment
    _find_variable_bounds(*rows, capacity, per_unit, offset)
    _drop_implied_limits(*rows, capacity, per_unit, offset, p.lower, p.upper)


@kernel
def _find_variable_bounds(
    start: Ints, indices: Ints, data: Floats, row_lower: Floats, row_upper: Floats, invests: Mask,
    capacity: Ints, per_unit: Floats, offset: Floats,
) -> None:  # fmt: skip
    """Note on each side of a column a bound of `offset + per_unit * x[capacity]`."""
    for row in range(len(row_lower)):
        k = start[row]
        if start[row + 1] - k == 2 and invests[indices[k]] != invests[indices[k + 1]]:
            own, other = (k + 1, k) if invests[indices[k]] else (k, k + 1)
            for is_upper, limit in ((False, row_lower[row]), (True, row_upper[row])):
                if abs(limit) < np.inf:
                    at = int(is_upper == (data[own] > 0)), indices[own]
                    capacity[at], per_unit[at] = indices[other], -data[other] / data[own]
                    offset[at] = limit / data[own]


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
