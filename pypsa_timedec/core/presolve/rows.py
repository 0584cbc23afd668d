"""Remove singleton, redundant, forcing and parallel rows."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, reduce_rows
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.reduced import Postsolved, ReducedProblem
from pypsa_timedec.core.problem.bounds import fold

#: The relative rounding error of a sum of bounds.
ROUNDING = 1e-14
#: A row is compared with at most this many others that share a column.
MAX_COMPARISONS = 20
NONE = -1


class InfeasibleRowError(Exception):
    """No point within the bounds satisfies some row. `ray` is a dual ray of the reduced problem."""

    def __init__(self, ray: Floats) -> None:
        self.ray = ray


def fold_singleton_rows(reduced: ReducedProblem) -> None:
    """Turn singleton rows into bounds. Postsolve turns a binding bound's dual into the row's."""
    rows = np.flatnonzero(np.diff(reduced.program.matrix.indptr) == 1)
    if not rows.size:
        return
    reduced.program, folded, gone = fold(reduced.program, rows, reduced.tolerance / 10)
    reduced.drop_rows(gone)
    side, column = np.nonzero(folded.rows >= 0)
    rows, coefficients = reduced.rows[folded.rows[side, column]], folded.coefficients[side, column]
    columns, is_upper = reduced.columns[column], side == 1

    def undo(at: Postsolved) -> None:
        reduced_cost = at.reduced_cost[columns]
        binding = np.flatnonzero(np.where(is_upper, reduced_cost < 0, reduced_cost > 0))
        at.y[rows[binding]] = reduced_cost[binding] / coefficients[binding]
        at.reduced_cost[columns[binding]] = 0.0

    reduced.undo.append(undo)


def drop_redundant_rows(reduced: ReducedProblem) -> None:
    """Drop the limits that the bounds imply, and the rows that force all terms to a bound."""
    p, (least, most) = reduced.program, reduced.activity_range()
    for sign, limit, activity in [(1.0, p.row_lower, most), (-1.0, p.row_upper, least)]:
        violation = sign * (limit - activity)
        if violation.max(initial=0.0) > reduced.tolerance:
            raise InfeasibleRowError(
                sign / violation.max() * (np.arange(len(violation)) == violation.argmax())
            )
        rows = np.flatnonzero(np.isfinite(limit) & (violation >= -ROUNDING * np.abs(limit)))
        if rows.size and _force(reduced, rows, sign):
            least[:], most[:] = reduced.activity_range()
    is_range = p.row_lower < p.row_upper
    p.row_lower[is_range & (least >= p.row_lower)] = -np.inf
    p.row_upper[is_range & (most <= p.row_upper)] = np.inf


def _force(reduced: ReducedProblem, rows: Ints, sign: float) -> bool:
    """Fix the columns of forcing rows. Postsolve gives each row its smallest valid dual."""
    p, terms = reduced.program, reduced.program.matrix[rows]
    rises, moves = sign * terms.data > 0, (p.lower < p.upper)[terms.indices]
    # If rows force a column to opposite bounds, keep some of them to prove the infeasibility.
    opposed = moves & ~rises & mask_of(terms.indices[rises], p.n_columns)[terms.indices]
    if opposed.any():
        return _force(reduced, rows[~reduce_rows(np.logical_or, terms, opposed)], sign)
    reduced.fix(terms.indices, np.where(rises, p.upper[terms.indices], p.lower[terms.indices]))
    reduced.drop_rows(rows)
    terms, rows = reduced.on_original_columns(terms), reduced.rows[rows]

    def undo(at: Postsolved) -> None:
        needed = np.where(moves, sign * at.reduced_cost[terms.indices] / terms.data, 0.0)
        at.y[rows] = sign * reduce_rows(np.maximum, terms, needed).clip(min=0.0)
        at.reduced_cost -= terms.T @ at.y[rows]

    if terms.nnz:
        reduced.undo.append(undo)
    return bool(moves.any())


def merge_parallel_rows(reduced: ReducedProblem) -> None:
    """Merge rows that are multiples of each other, such as ramps up and down, into one range."""
    p = reduced.program
    leading, twin = np.ones(p.n_rows), np.arange(p.n_rows, dtype=np.int32)
    lists = np.full(p.n_columns, NONE, dtype=np.int32), np.empty_like(twin)
    _find_parallel_rows(
        p.matrix.indptr,
        p.matrix.indices,
        p.matrix.data,
        reduced.is_investment,
        *lists,
        leading,
        twin,
    )
    is_copy = twin != np.arange(p.n_rows)
    is_kept = mask_of(twin[is_copy], p.n_rows)
    rows, kept = np.flatnonzero(is_copy | is_kept), np.flatnonzero(is_kept)
    if not rows.size:
        return
    rows = rows[np.argsort(twin[rows], kind="stable")]
    group = np.cumsum(is_kept[rows]) - 1
    ratio = leading[rows] / leading[kept][group]
    ends = np.sort([p.row_lower[rows] / ratio, p.row_upper[rows] / ratio], axis=0)
    tightest = np.array([_least_in_groups(group, -ends[0]), _least_in_groups(group, ends[1])])
    lower, upper = ends[0, tightest[0]], ends[1, tightest[1]]
    # Rows that contradict each other are not merged, so that their duals can prove it.
    agree = lower <= upper + ROUNDING * np.abs(upper)
    reduced.drop_rows(rows[agree[group]])
    kept, tightest = kept[agree], tightest[:, agree]
    p.row_lower[kept], p.row_upper[kept] = np.minimum(lower, upper)[agree], upper[agree]
    merged, sources, ratios = reduced.rows[kept], reduced.rows[rows[tightest]], ratio[tightest]

    def undo(at: Postsolved) -> None:
        dual, at.y[merged] = at.y[merged], 0.0
        at.y[np.where(dual > 0, *sources)] = dual / np.where(dual > 0, *ratios)

    reduced.undo.append(undo)


def _least_in_groups(group: Ints, values: Floats) -> Ints:
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    least = np.flatnonzero(values == np.minimum.reduceat(values, starts)[group])
    return least[np.diff(group[least], prepend=-1) > 0]


@kernel
def _find_parallel_rows(
    start: Ints, indices: Ints, data: Floats, invests: Mask, latest: Ints, earlier: Ints,
    leading: Floats, twin: Ints,
) -> None:  # fmt: skip
    """For each row, find the first parallel row among those listed under one of its columns."""
    for row in range(len(twin)):
        begin, length = start[row], start[row + 1] - start[row]
        if not length:
            continue
        leading[row], key = data[begin], indices[begin]
        for j in indices[begin : begin + length]:
            key = key if invests[j] else j
        other = latest[key]
        for _ in range(MAX_COMPARISONS):
            if other == NONE:
                break
            same, k = start[other + 1] - start[other] == length, 0
            while same and k < length:
                one, two = begin + k, start[other] + k
                same = indices[one] == indices[two]
                same &= data[one] / leading[row] == data[two] / leading[other]
                k += 1
            if same:
                twin[row] = other
                break
            other = earlier[other]
        if twin[row] == row:
            earlier[row], latest[key] = latest[key], row
