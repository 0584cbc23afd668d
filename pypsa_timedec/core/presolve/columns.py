"""Fix the columns whose optimal value is known without a solve."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, entry_rows, reduce_rows, rows_touching
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.reduced import Postsolved, ReducedProblem

#: A reduced cost counts as nonzero once it exceeds this share of the cost.
SIGN_TOLERANCE = 1e-9


def fix_dominated_columns(reduced: ReducedProblem) -> None:
    """Fix the columns whose reduced cost has the same sign for all possible duals.

    For example, an unlimited supply caps the price at its bus, so no more expensive unit runs
    there.
    """
    p = reduced.program
    signs = np.array([p.row_upper < np.inf, p.row_lower > -np.inf])
    prices = np.where(signs, [[-np.inf], [np.inf]], 0.0)
    least, most = _reduced_cost_range(reduced, prices)
    is_free_capacity = (
        reduced.is_removable & (p.cost == 0) & (most <= 0) & (least < 0) & np.isfinite(p.lower)
    )
    falls, rises = least >= 0, most <= 0
    if _bound_duals(reduced, prices):
        (least, most), margin = (
            _reduced_cost_range(reduced, prices),
            SIGN_TOLERANCE * (1 + np.abs(p.cost)),
        )
        falls, rises = falls | (least > margin), rises | (most < -margin)
    _size_in_postsolve(reduced, is_free_capacity)
    nearest = np.where(falls & rises, np.clip(0.0, p.lower, p.upper), 0.0)
    best = np.where(falls == rises, nearest, np.where(falls, p.lower, p.upper))
    dominated = reduced.is_removable & (falls | rises) & np.isfinite(best) & ~is_free_capacity
    reduced.fix(dominated, best[dominated])


def _reduced_cost_range(reduced: ReducedProblem, prices: Floats) -> tuple[Floats, Floats]:
    matrix, least, most = (
        reduced.program.matrix,
        reduced.program.cost.copy(),
        reduced.program.cost.copy(),
    )
    _subtract_dual_range(matrix.indptr, matrix.indices, matrix.data, prices, least, most)
    return least, most


def _bound_duals(reduced: ReducedProblem, prices: Floats) -> bool:
    """Bound the duals by singleton columns that cannot reach one of their bounds."""
    p, matrix = reduced.program, reduced.program.matrix
    alone = reduced.is_removable & (np.bincount(matrix.indices, minlength=p.n_columns) == 1)
    entries = np.flatnonzero(alone[matrix.indices])
    row = np.searchsorted(matrix.indptr, entries, side="right") - 1
    column, coefficient = matrix.indices[entries], matrix.data[entries]
    price, ends = p.cost[column] / coefficient, (p.lower[column], p.upper[column])
    width, (least, most) = np.abs(coefficient) * (ends[1] - ends[0]), reduced.activity_range()
    caps = np.isinf(np.where(coefficient < 0, *ends)) | (least[row] + width > p.row_upper[row] + 1)
    floors = np.isinf(np.where(coefficient > 0, *ends)) | (most[row] - width < p.row_lower[row] - 1)
    np.minimum.at(prices[1], row[caps], price[caps])
    np.maximum.at(prices[0], row[floors], price[floors])
    # Where these cross, the problem is unbounded or infeasible, so discard them.
    prices[:, prices[0] > prices[1]] = [[-np.inf], [np.inf]]
    return bool(entries.size)


def _size_in_postsolve(reduced: ReducedProblem, is_free_capacity: Mask) -> None:
    """Remove zero-cost columns that only relax rows, such as PyPSA-Eur's free capacities.

    They are at their upper bound during the solve. Postsolve makes them as small as their rows
    allow.
    """
    if not is_free_capacity.any():
        return
    p, columns = reduced.program, np.flatnonzero(is_free_capacity)
    rows = np.flatnonzero(rows_touching(p.matrix, is_free_capacity))
    terms, limits = p.matrix[rows], (p.row_lower[rows], p.row_upper[rows])
    entries = np.flatnonzero(is_free_capacity[terms.indices])
    row, weight = entry_rows(terms)[entries], np.abs(terms.data[entries])
    place = np.searchsorted(columns, terms.indices[entries])
    lower, upper = p.lower[columns], p.upper[columns]
    reduced.drop_rows(
        rows[
            reduce_rows(np.logical_or, terms, (is_free_capacity & np.isinf(p.upper))[terms.indices])
        ]
    )
    reduced.fix(columns, np.where(np.isinf(upper), lower, upper))
    terms, columns = reduced.on_original_columns(terms), reduced.columns[columns]

    def undo(at: Postsolved) -> None:
        at.x[columns] = lower
        activity, growth = terms @ at.x, np.zeros(len(columns))
        violation = np.maximum(limits[0] - activity, activity - limits[1])
        np.maximum.at(growth, place, violation[row] / weight)
        at.x[columns] = np.minimum(lower + growth, upper)

    reduced.undo.append(undo)


@kernel
def _subtract_dual_range(
    start: Ints, indices: Ints, data: Floats, prices: Floats, least: Floats, most: Floats
) -> None:
    for row in range(len(start) - 1):
        for k in range(start[row], start[row + 1]):
            one, other = data[k] * prices[0, row], data[k] * prices[1, row]
            least[indices[k]] -= max(one, other)
            most[indices[k]] -= min(one, other)
