"""Rows that say no more than bounds, or than another row."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, reduce_rows
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.remainder import Remainder, Restored
from pypsa_timedec.core.problem.bounds import fold

#: A sum of bounds is exact to this share.
ROUNDING = 1e-14
#: A row is compared with so many others that share a column.
SEARCHED = 20
NONE = -1


class OutOfReachError(Exception):
    """No point within the bounds meets a row. These duals of the remainder are a ray."""

    def __init__(self, ray: Floats) -> None:
        self.ray = ray


def fold_singleton_rows(left: Remainder) -> None:
    """A row of one column becomes its bound, and gets back the reduced cost that presses on it."""
    rows = np.flatnonzero(np.diff(left.program.matrix.indptr) == 1)
    if not rows.size:
        return
    left.program, folded, gone = fold(left.program, rows, left.tolerance / 10)
    left.drop_rows(gone)
    side, column = np.nonzero(folded.rows >= 0)
    rows, coefficients = left.rows[folded.rows[side, column]], folded.coefficients[side, column]
    columns, is_upper = left.columns[column], side == 1

    def undo(at: Restored) -> None:
        slope = at.slope[columns]
        pressed = np.flatnonzero(np.where(is_upper, slope < 0, slope > 0))
        at.y[rows[pressed]] = slope[pressed] / coefficients[pressed]
        at.slope[columns[pressed]] = 0.0

    left.undo.append(undo)


def drop_settled_rows(left: Remainder) -> None:
    """Drop the limits that the bounds imply, and the rows that force all terms to a bound."""
    p, (least, most) = left.program, left.activity_range()
    for sign, limit, reach in [(1.0, p.row_lower, most), (-1.0, p.row_upper, least)]:
        lack = sign * (limit - reach)
        if lack.max(initial=0.0) > left.tolerance:
            raise OutOfReachError(sign / lack.max() * (np.arange(len(lack)) == lack.argmax()))
        rows = np.flatnonzero(np.isfinite(limit) & (lack >= -ROUNDING * np.abs(limit)))
        if rows.size and _force(left, rows, sign):
            least[:], most[:] = left.activity_range()
    is_range = p.row_lower < p.row_upper
    p.row_lower[is_range & (least >= p.row_lower)] = -np.inf
    p.row_upper[is_range & (most <= p.row_upper)] = np.inf


def _force(left: Remainder, rows: Ints, sign: float) -> bool:
    """Any price from some least one upwards is valid. That one is what the last unit costs."""
    p, terms = left.program, left.program.matrix[rows]
    rises, moves = sign * terms.data > 0, (p.lower < p.upper)[terms.indices]
    # Of rows that force a column to opposite bounds, some stay, to show the contradiction.
    opposed = moves & ~rises & mask_of(terms.indices[rises], p.n_columns)[terms.indices]
    if opposed.any():
        return _force(left, rows[~reduce_rows(np.logical_or, terms, opposed)], sign)
    left.fix(terms.indices, np.where(rises, p.upper[terms.indices], p.lower[terms.indices]))
    left.drop_rows(rows)
    terms, rows = left.on_original_columns(terms), left.rows[rows]

    def undo(at: Restored) -> None:
        needed = np.where(moves, sign * at.slope[terms.indices] / terms.data, 0.0)
        at.y[rows] = sign * reduce_rows(np.maximum, terms, needed).clip(min=0.0)
        at.slope -= terms.T @ at.y[rows]

    if terms.nnz:
        left.undo.append(undo)
    return bool(moves.any())


def merge_parallel_rows(left: Remainder) -> None:
    """Make one range of multiples of a row, such as the ramps up and down."""
    p = left.program
    leading, twin = np.ones(p.n_rows), np.arange(p.n_rows, dtype=np.int32)
    lists = np.full(p.n_columns, NONE, dtype=np.int32), np.empty_like(twin)
    _find_twins(
        p.matrix.indptr, p.matrix.indices, p.matrix.data, left.is_investment, *lists, leading, twin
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
    # Rows that contradict each other stay apart, for the duals to prove it.
    agree = lower <= upper + ROUNDING * np.abs(upper)
    left.drop_rows(rows[agree[group]])
    kept, tightest = kept[agree], tightest[:, agree]
    p.row_lower[kept], p.row_upper[kept] = np.minimum(lower, upper)[agree], upper[agree]
    merged, sources, ratios = left.rows[kept], left.rows[rows[tightest]], ratio[tightest]

    def undo(at: Restored) -> None:
        dual, at.y[merged] = at.y[merged], 0.0
        at.y[np.where(dual > 0, *sources)] = dual / np.where(dual > 0, *ratios)

    left.undo.append(undo)


def _least_in_groups(group: Ints, values: Floats) -> Ints:
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    least = np.flatnonzero(values == np.minimum.reduceat(values, starts)[group])
    return least[np.diff(group[least], prepend=-1) > 0]


@kernel
def _find_twins(
    start: Ints, indices: Ints, data: Floats, invests: Mask, latest: Ints, earlier: Ints,
    leading: Floats, twin: Ints,
) -> None:  # fmt: skip
    """Find the first multiple of each row, among those that are listed under one of its columns."""
    for row in range(len(twin)):
        begin, length = start[row], start[row + 1] - start[row]
        if not length:
            continue
        leading[row], key = data[begin], indices[begin]
        for j in indices[begin : begin + length]:
            key = key if invests[j] else j
        other = latest[key]
        for _ in range(SEARCHED):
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
