"""Column bounds: those that PyPSA writes as rows, and those that rows imply."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    chunks,
    entry_rows,
    reduce_rows,
    rows_touching,
)
from pypsa_timedec.core.problem.program import Program

#: The number of rounds of bound propagation.
PROPAGATION_ROUNDS = 4


@dataclass(frozen=True)
class Folded:
    """By column, the one-variable rows that set its bounds (or -1), and their coefficients."""

    rows: Ints
    coefficients: Floats

    def assign_duals(self, reduced_costs: Floats, duals: Floats) -> None:
        """Write each column's reduced cost into `duals`, as the dual of the row that bounds it."""
        for side, binding in enumerate([reduced_costs > 0, reduced_costs < 0]):
            columns = np.flatnonzero(binding & (self.rows[side] >= 0))
            duals[self.rows[side, columns]] = (
                reduced_costs[columns] / self.coefficients[side, columns]
            )


def fold(program: Program, rows: Ints, tolerance: float = 0.0) -> tuple[Program, Folded, Ints]:
    """Tighten the column bounds by one-variable `rows`, and return the rows now redundant.

    Rows that contradict each other stay, so that a diagnosis can name them.
    """
    # Equalities come last, so that they win ties and a set point gets the dual.
    rows = rows[np.argsort((program.row_lower == program.row_upper)[rows], kind="stable")]
    bounds, shape = (program.lower.copy(), program.upper.copy()), (2, program.n_columns)
    origins, coefficients = np.full(shape, -1, dtype=np.int32), np.broadcast_to(1.0, shape)
    for part in (rows[chunk] for chunk in chunks(len(rows))):
        entry = program.matrix.indptr[part]
        column, coefficient = program.matrix.indices[entry], program.matrix.data[entry]
        ends = program.row_lower[part] / coefficient, program.row_upper[part] / coefficient
        # PyPSA's own limits all have the coefficient 1, which takes no memory.
        if not coefficients.flags.writeable and (coefficient != 1).any():
            coefficients = np.ones(shape)
        for side, tighten in enumerate([np.maximum, np.minimum]):
            value = np.where(coefficient > 0, ends[side], ends[1 - side])
            tighten.at(bounds[side], column, value)
            tight = np.isfinite(value) & (value == bounds[side][column])
            origins[side, column[tight]] = part[tight]
            if coefficients.flags.writeable:
                coefficients[side, column[tight]] = coefficient[tight]
    crossed = (bounds[0] > bounds[1] + tolerance)[
        program.matrix.indices[program.matrix.indptr[rows]]
    ]
    if crossed.any():
        return fold(program, rows[~crossed], tolerance)
    lower = np.minimum(bounds[0], program.upper, out=bounds[0])
    upper = np.maximum(bounds[1], lower, out=bounds[1])
    return replace(program, lower=lower, upper=upper), Folded(origins, coefficients), rows


def bounds_as_rows(program: Program, columns: Ints) -> tuple[Program, Ints]:
    """Free `columns`, append a row for each that had a bound, and return those."""
    lower, upper = program.lower.copy(), program.upper.copy()
    limited = columns[np.isfinite(lower[columns]) | np.isfinite(upper[columns])].astype(np.int32)
    count = len(limited)
    rows = sp.csr_array(
        (np.ones(count), limited, np.arange(count + 1, dtype=np.int32)),
        shape=(count, program.n_columns),
    )
    program = program.with_rows(rows, lower[limited], upper[limited])
    lower[limited], upper[limited] = -np.inf, np.inf
    return replace(program, lower=lower, upper=upper), limited


def activity_range(rows: Sparse, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return each row's minimum and maximum activity within the column bounds."""
    if not rows.data.all():
        rows = rows.copy()
        rows.eliminate_zeros()  # Zero times an infinite bound is not a number.
    # Negative entries move to a second copy of the columns, in which the bounds are swapped.
    height, width = rows.shape
    indices = rows.indices + (rows.data < 0) * rows.indices.dtype.type(width)
    by_sign = sp.csr_array((rows.data, indices, rows.indptr), (height, 2 * width))
    return by_sign @ np.append(lower, upper), by_sign @ np.append(upper, lower)


def implied_rows(program: Program, rows: Ints) -> Ints:
    """Return the inequalities among `rows` that no point within the column bounds violates."""
    rows = rows[program.row_lower[rows] < program.row_upper[rows]]
    least, most = activity_range(program.matrix[rows], program.lower, program.upper)
    return rows[(least >= program.row_lower[rows]) & (most <= program.row_upper[rows])]


def within_cost(program: Program, x: Floats) -> Program:
    """Replace infinite bounds by bounds that hold for every point that costs no more than `x`."""
    unbounded = np.isinf(program.lower) | np.isinf(program.upper)
    chosen = np.flatnonzero(rows_touching(program.matrix, unbounded))
    lower, upper = implied_bounds(program.on_rows(chosen), program.objective(x))
    return replace(program, lower=np.minimum(lower, x), upper=np.maximum(upper, x))


def implied_bounds(program: Program, cost: float) -> tuple[Floats, Floats]:
    """Return column bounds that hold for every feasible point that costs at most `cost`.

    The cost limits each capacity, a capacity its store's level, and the level its power.
    """
    rows = [sp.csr_array(program.cost[None, :]), program.matrix, -program.matrix]
    limit = np.concatenate([[cost], program.row_upper, -program.row_lower])
    finite = np.isfinite(limit)
    at_most, limit = sp.vstack(rows, format="csr")[finite], limit[finite]
    lower, upper = program.lower, program.upper
    for _ in range(PROPAGATION_ROUNDS):
        lower, upper = _implied(at_most, limit, lower, upper)
    return lower, upper


def _implied(rows: Sparse, limit: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Tighten the bounds by `rows @ x <= limit`: each term may use what the others leave."""
    row, column, is_upper = entry_rows(rows), rows.indices, rows.data > 0
    least = rows.data * np.where(is_upper, lower[column], upper[column])
    is_infinite = np.isinf(least)
    least[is_infinite] = 0.0
    bound = ((limit - reduce_rows(np.add, rows, least))[row] + least) / rows.data
    others_finite = np.bincount(row[is_infinite], minlength=len(limit))[row] == is_infinite
    lower, upper = lower.copy(), upper.copy()
    np.minimum.at(upper, column[others_finite & is_upper], bound[others_finite & is_upper])
    np.maximum.at(lower, column[others_finite & ~is_upper], bound[others_finite & ~is_upper])
    return lower, upper


def box_free_columns(program: Program, candidates: Mask) -> Program:
    """Give unbounded columns, such as a store's power, bounds that can never bind.

    Weak duality needs a finite range to turn inexact duals into a lower bound.
    """
    unbounded = np.isinf(program.lower) | np.isinf(program.upper)
    if not (unbounded & candidates).any():
        return program
    matrix = program.matrix
    count = reduce_rows(np.add, matrix, unbounded[matrix.indices].astype(np.int32))
    defining = np.flatnonzero((count == 1) & (program.row_lower == program.row_upper))
    rows = matrix[defining]
    if not (entry := (unbounded & candidates)[rows.indices]).any():
        return program
    size = np.where(unbounded, 0.0, np.maximum(np.abs(program.lower), np.abs(program.upper)))
    others = abs(rows) @ size + np.abs(program.row_lower[defining])
    radius = np.full(program.n_columns, np.inf)
    np.minimum.at(
        radius,
        rows.indices[entry],
        2 * others[entry_rows(rows)[entry]] / np.abs(rows.data[entry]) + 1,
    )
    return replace(
        program,
        lower=np.where(np.isinf(program.lower), np.minimum(-radius, program.upper), program.lower),
        upper=np.where(np.isinf(program.upper), np.maximum(radius, program.lower), program.upper),
    )
