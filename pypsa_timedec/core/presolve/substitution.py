"""Substitute columns out of equalities, such as a store's power or a link to its own bus."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.reduced import (
    Postsolved,
    ReducedProblem,
    RemovedColumns,
    split,
    tidied,
)

#: A pivot is at least this share of the largest entry in its row.
PIVOT_THRESHOLD = 1e-3
#: A longer row is not searched for a pivot, which takes the square of its length.
MAX_ROW_LENGTH = 100
UNUSED, IN_PIVOT_ROW, PIVOT = range(3)


class Uses(NamedTuple):
    """By column: its rows, the inequalities among them, and the snapshots that they span."""

    rows: Ints
    inequalities: Ints
    first: Ints
    last: Ints


def substitute_columns(reduced: ReducedProblem) -> None:
    """The pivot's row remains to enforce its bounds, and is then a singleton or redundant."""
    p = reduced.program
    entries, is_implied = _pivots(reduced)
    rows = np.flatnonzero(entries >= 0)
    if not rows.size:
        return
    columns, pivots = p.matrix.indices[entries[rows]], p.matrix.data[entries[rows]]
    order = np.argsort(columns)
    rows, columns, pivots = rows[order], columns[order], pivots[order]
    stays = ~mask_of(columns, p.n_columns)
    rest, taken = split(p.matrix, np.arange(p.n_rows), stays)
    # Free the old matrix: two more of its size follow, and set a large run's peak memory.
    p = reduced.program = replace(p, matrix=rest)
    del entries
    others = taken - sp.csr_array((pivots, (rows, np.arange(len(rows)))), taken.shape)

    # Each column equals `base - terms @ x`.
    base, terms = p.row_lower[rows] / pivots, rest[rows]
    terms.data /= np.repeat(pivots, np.diff(terms.indptr))
    cost, lower, upper = p.cost[columns], p.lower[columns], p.upper[columns]
    reduced.move_limits(-(others @ base))
    ends = np.sort([(base - lower) * pivots, (base - upper) * pivots], axis=0)
    p.row_lower[rows], p.row_upper[rows] = ends
    reduced.drop_rows(is_implied)
    prices = RemovedColumns(cost, others, reduced.rows)
    rows, columns = reduced.rows[rows], reduced.columns[columns]
    reduced.keep_columns(stays, tidied(rest - others @ terms))
    reduced.program.cost[:] -= cost @ terms
    reduced.constant += float(cost @ base)
    terms = reduced.on_original_columns(terms)

    def undo(at: Postsolved) -> None:
        at.x[columns] = np.clip(base - terms @ at.x, lower, upper)
        at.reduced_cost[columns] = -pivots * at.y[rows]
        at.y[rows] += prices.reduced_costs(at) / pivots

    reduced.undo.append(undo)


def _pivots(reduced: ReducedProblem) -> tuple[Ints, Mask]:
    """Return each row's pivot as an entry, or -1, and whether the row implies its bounds."""
    p, (first, last) = reduced.program, reduced.spans()
    start, indices, is_equality = p.matrix.indptr, p.matrix.indices, p.row_lower == p.row_upper
    uses = Uses(*np.zeros((4, p.n_columns), dtype=np.int32))
    uses.first[:] = reduced.n_snapshots
    _count_uses(start, indices, is_equality, first, last, uses)
    entries, is_implied = np.full(p.n_rows, -1), np.zeros(p.n_rows, dtype=bool)
    state = np.where(reduced.is_removable, UNUSED, IN_PIVOT_ROW).astype(np.int8)
    _choose(
        start, indices, p.matrix.data, p.row_lower, is_equality, first, last, p.lower, p.upper,
        reduced.is_investment, reduced.n_snapshots, uses, state, entries, is_implied,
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
    last: Ints, lower: Floats, upper: Floats, invests: Mask, no_snapshot: int, uses: Uses,
    state: Ints, entries: Ints, is_implied: Mask,
) -> None:  # fmt: skip
    """Choose pivots that cause no fill-in, widen no row's span, and share no pivot row."""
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
            # A column that only renames another, as a number of modules does, is always safe.
            is_stable = abs(data[k]) >= PIVOT_THRESHOLD * largest
            is_stable |= uses.rows[j] == 1 and end - begin == 2
            if state[j] != UNUSED or uses.rows[j] >= fewest or not is_stable:
                continue
            is_within = uses.first[j] == first[row] and uses.last[j] == last[row]
            is_local = first[row] == last[row] and invests[j] == (first[row] == no_snapshot)
            is_simple = (
                uses.rows[j] <= 2 and not uses.inequalities[j] and end - begin <= MAX_ROW_LENGTH
            )
            if not (is_local or (is_within and is_simple and not invests[j])):
                continue
            is_free = is_simple and _is_free(k, begin, end, indices, data, rhs[row], lower, upper)
            # A column can have a variable bound on only one capacity.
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
    """Return whether the pivot is implied free: its row and the other bounds imply its own."""
    least = most = rhs / data[pivot]
    for k in range(begin, end):
        if k != pivot:
            ratio = -data[k] / data[pivot]
            one, other = ratio * lower[indices[k]], ratio * upper[indices[k]]
            least, most = least + min(one, other), most + max(one, other)
    return bool(least >= lower[indices[pivot]] and most <= upper[indices[pivot]])
