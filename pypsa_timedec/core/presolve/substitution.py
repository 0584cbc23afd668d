"""Take out a column by means of an equality: a store's power, or a link into a bus of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.remainder import PricedColumns, Remainder, Restored, split, tidied

#: A pivot is at least this share of the largest entry in its row.
STABLE = 1e-3
#: A longer row is not searched for a pivot, which takes the square of its length.
LONGEST = 100
UNUSED, IN_PIVOT_ROW, PIVOT = range(3)


class Uses(NamedTuple):
    """By column: its rows, the inequalities among them, and the snapshots that they span."""

    rows: Ints
    inequalities: Ints
    first: Ints
    last: Ints


def substitute_columns(left: Remainder) -> None:
    """The pivot's row stays, to hold its bounds. It is then a bound itself, or implied."""
    p = left.program
    entries, is_implied = _pivots(left)
    rows = np.flatnonzero(entries >= 0)
    if not rows.size:
        return
    columns, pivots = p.matrix.indices[entries[rows]], p.matrix.data[entries[rows]]
    order = np.argsort(columns)
    rows, columns, pivots = rows[order], columns[order], pivots[order]
    stays = ~mask_of(columns, p.n_columns)
    rest, taken = split(p.matrix, np.arange(p.n_rows), stays)
    # Two more matrices of this size follow, which is a large run's peak of memory.
    p = left.program = replace(p, matrix=rest)
    del entries
    others = taken - sp.csr_array((pivots, (rows, np.arange(len(rows)))), taken.shape)

    # Each column equals `base - terms @ x`.
    base, terms = p.row_lower[rows] / pivots, rest[rows]
    terms.data /= np.repeat(pivots, np.diff(terms.indptr))
    cost, lower, upper = p.cost[columns], p.lower[columns], p.upper[columns]
    left.move_limits(-(others @ base))
    ends = np.sort([(base - lower) * pivots, (base - upper) * pivots], axis=0)
    p.row_lower[rows], p.row_upper[rows] = ends
    left.drop_rows(is_implied)
    prices = PricedColumns(cost, others, left.rows)
    rows, columns = left.rows[rows], left.columns[columns]
    left.keep_columns(stays, tidied(rest - others @ terms))
    left.program.cost[:] -= cost @ terms
    left.constant += float(cost @ base)
    terms = left.on_original_columns(terms)

    def undo(at: Restored) -> None:
        at.x[columns] = np.clip(base - terms @ at.x, lower, upper)
        at.slope[columns] = -pivots * at.y[rows]
        at.y[rows] += prices.reduced_costs(at) / pivots

    left.undo.append(undo)


def _pivots(left: Remainder) -> tuple[Ints, Mask]:
    """Return each row's pivot as an entry, or -1, and whether the row implies its bounds."""
    p, (first, last) = left.program, left.spans()
    start, indices, is_equality = p.matrix.indptr, p.matrix.indices, p.row_lower == p.row_upper
    uses = Uses(*np.zeros((4, p.n_columns), dtype=np.int32))
    uses.first[:] = left.n_snapshots
    _count_uses(start, indices, is_equality, first, last, uses)
    entries, is_implied = np.full(p.n_rows, -1), np.zeros(p.n_rows, dtype=bool)
    state = np.where(left.is_open, UNUSED, IN_PIVOT_ROW).astype(np.int8)
    _choose(
        start, indices, p.matrix.data, p.row_lower, is_equality, first, last, p.lower, p.upper,
        left.is_investment, left.n_snapshots, uses, state, entries, is_implied,
    )  # fmt: skip
    return entries, is_implied


@kernel
def _count_uses(
    start: Ints, indices: Ints, is_equality: Mask, first: Ints, last: Ints, uses: Uses
) -> None:
    for row in range(len(first)):
        for j in indices[start[row] : start[row + 1]]:
            uses.rows[j] += 1
            uses.inequalities[j] += not is_equality[row]
            uses.first[j], uses.last[j] = (
                min(uses.first[j], first[row]),
                max(uses.last[j], last[row]),
            )


@kernel
def _choose(
    start: Ints, indices: Ints, data: Floats, rhs: Floats, is_equality: Mask, first: Ints,
    last: Ints, lower: Floats, upper: Floats, invests: Mask, never: int, uses: Uses, state: Ints,
    entries: Ints, is_implied: Mask,
) -> None:  # fmt: skip
    """Choose pivots that add no entries and no reach in time, none of them in another's row."""
    for row in range(len(rhs)):
        begin, end, largest, is_taken = start[row], start[row + 1], 0.0, not is_equality[row]
        for k in range(begin, end):
            is_taken |= state[indices[k]] == PIVOT
            largest = max(largest, abs(data[k]))
        if is_taken:
            continue
        fewest = len(rhs) + 1
        for k in range(begin, end):
            j = indices[k]
            if state[j] != UNUSED or uses.rows[j] >= fewest or abs(data[k]) < STABLE * largest:
                continue
            is_within = uses.first[j] == first[row] and uses.last[j] == last[row]
            is_local = first[row] == last[row] and invests[j] == (first[row] == never)
            is_simple = uses.rows[j] <= 2 and not uses.inequalities[j] and end - begin <= LONGEST
            if not (is_local or (is_within and is_simple and not invests[j])):
                continue
            is_free = is_simple and _is_free(k, begin, end, indices, data, rhs[row], lower, upper)
            # Of two capacities on one column, only one can be its bound.
            other = indices[begin + end - 1 - k]
            is_pair = end - begin == 2 and (
                invests[other] or not (uses.inequalities[j] and uses.inequalities[other])
            )
            if is_free or is_pair:
                fewest, entries[row], is_implied[row] = uses.rows[j], k, is_free
        if entries[row] >= 0:
            for k in range(begin, end):
                state[indices[k]] = PIVOT if k == entries[row] else IN_PIVOT_ROW


@kernel
def _is_free(
    pivot: int, begin: int, end: int, indices: Ints, data: Floats, rhs: float,
    lower: Floats, upper: Floats,
) -> bool:  # fmt: skip
    """Tell whether the row and the other columns' bounds keep the pivot within its own."""
    least = most = rhs / data[pivot]
    for k in range(begin, end):
        if k != pivot:
            ratio = -data[k] / data[pivot]
            one, other = ratio * lower[indices[k]], ratio * upper[indices[k]]
            least, most = least + min(one, other), most + max(one, other)
    return bool(least >= lower[indices[pivot]] and most <= upper[indices[pivot]])
