"""Columns whose best value is plain without a solve."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, entry_rows, reduce_rows, rows_touching
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.remainder import Remainder, Restored

#: A reduced cost has a sign once it is beyond this share of the cost.
CLEARLY = 1e-9


def fix_dominated_columns(left: Remainder) -> None:
    """Fix the columns whose reduced cost has one sign, whatever the prices turn out to be.

    An unlimited supply caps the price at its bus, so nothing dearer runs there.
    """
    p = left.program
    signs = np.array([p.row_upper < np.inf, p.row_lower > -np.inf])
    prices = np.where(signs, [[-np.inf], [np.inf]], 0.0)
    least, most = _reduced_cost_range(left, prices)
    ample = left.is_open & (p.cost == 0) & (most <= 0) & (least < 0) & np.isfinite(p.lower)
    falls, rises = least >= 0, most <= 0
    if _cap_prices(left, prices):
        (least, most), margin = _reduced_cost_range(left, prices), CLEARLY * (1 + np.abs(p.cost))
        falls, rises = falls | (least > margin), rises | (most < -margin)
    _size_afterwards(left, ample)
    nearest = np.where(falls & rises, np.clip(0.0, p.lower, p.upper), 0.0)
    best = np.where(falls == rises, nearest, np.where(falls, p.lower, p.upper))
    settled = left.is_open & (falls | rises) & np.isfinite(best) & ~ample
    left.fix(settled, best[settled])


def _reduced_cost_range(left: Remainder, prices: Floats) -> tuple[Floats, Floats]:
    matrix, least, most = left.program.matrix, left.program.cost.copy(), left.program.cost.copy()
    _charge(matrix.indptr, matrix.indices, matrix.data, prices, least, most)
    return least, most


def _cap_prices(left: Remainder, prices: Floats) -> bool:
    """A column in one row, which cannot reach a bound on one side, gains nothing that way."""
    p, matrix = left.program, left.program.matrix
    alone = left.is_open & (np.bincount(matrix.indices, minlength=p.n_columns) == 1)
    entries = np.flatnonzero(alone[matrix.indices])
    row = np.searchsorted(matrix.indptr, entries, side="right") - 1
    column, coefficient = matrix.indices[entries], matrix.data[entries]
    price, ends = p.cost[column] / coefficient, (p.lower[column], p.upper[column])
    width, (least, most) = np.abs(coefficient) * (ends[1] - ends[0]), left.activity_range()
    caps = np.isinf(np.where(coefficient < 0, *ends)) | (least[row] + width > p.row_upper[row] + 1)
    floors = np.isinf(np.where(coefficient > 0, *ends)) | (most[row] - width < p.row_lower[row] - 1)
    np.minimum.at(prices[1], row[caps], price[caps])
    np.maximum.at(prices[0], row[floors], price[floors])
    # Where these cross, the problem is unbounded or infeasible, and they tell nothing.
    prices[:, prices[0] > prices[1]] = [[-np.inf], [np.inf]]
    return bool(entries.size)


def _size_afterwards(left: Remainder, ample: Mask) -> None:
    """Columns that cost nothing and only ease rows, such as PyPSA-Eur's free capacities.

    They are as large as they can be during the solve, and then as small as their rows allow.
    """
    if not ample.any():
        return
    p, columns = left.program, np.flatnonzero(ample)
    rows = np.flatnonzero(rows_touching(p.matrix, ample))
    terms, limits = p.matrix[rows], (p.row_lower[rows], p.row_upper[rows])
    entries = np.flatnonzero(ample[terms.indices])
    row, weight = entry_rows(terms)[entries], np.abs(terms.data[entries])
    place = np.searchsorted(columns, terms.indices[entries])
    lower, upper = p.lower[columns], p.upper[columns]
    left.drop_rows(
        rows[reduce_rows(np.logical_or, terms, (ample & np.isinf(p.upper))[terms.indices])]
    )
    left.fix(columns, np.where(np.isinf(upper), lower, upper))
    terms, columns = left.on_original_columns(terms), left.columns[columns]

    def undo(at: Restored) -> None:
        at.x[columns] = lower
        activity, growth = terms @ at.x, np.zeros(len(columns))
        lack = np.maximum(limits[0] - activity, activity - limits[1])
        np.maximum.at(growth, place, lack[row] / weight)
        at.x[columns] = np.minimum(lower + growth, upper)

    left.undo.append(undo)


@kernel
def _charge(
    start: Ints, indices: Ints, data: Floats, prices: Floats, least: Floats, most: Floats
) -> None:
    for row in range(len(start) - 1):
        for k in range(start[row], start[row + 1]):
            one, other = data[k] * prices[0, row], data[k] * prices[1, row]
            least[indices[k]] -= max(one, other)
            most[indices[k]] -= min(one, other)
