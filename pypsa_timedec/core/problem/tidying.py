"""Clear the noise from a solution's last digits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, chunks, reduce_rows, sums
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE


def denoised_points(problem: Dispatch, point: Point) -> Iterator[Point]:
    """Yield the point with its noise cleared: first with a loose threshold, then tighter ones."""
    lower, upper = _limits(problem)
    for share in (1.0, 1e-2, 1e-4, 1e-6):
        x = point.x.copy()
        for part in chunks(len(x)):
            for target in (0.0, lower[part], upper[part]):
                np.copyto(x[part], target, where=np.abs(point.x[part] - target) < share * AT_BOUND)
        y, dual = (without_noise(duals, share / 10) for duals in (point.y, point.cuts.dual))
        yield Point(x, y, replace(point.cuts, dual=dual))


def without_noise(duals: Floats, share: float = 1.0) -> Floats:
    return np.where(np.abs(duals) < share * DUAL_NOISE, 0.0, duals)


def netted_duals(problem: Dispatch, point: Point) -> Floats:
    """Return the duals with the price of a column's lower limit set off against its upper one's.

    Where the two limits nearly coincide, as for solar power at dusk, only the difference is
    determined, and an interior point leaves both prices large.
    """
    program, y = problem.program, point.y.copy()
    is_size = problem.is_investment | problem.integer
    rows = np.flatnonzero((y != 0) & (program.row_lower < program.row_upper))
    terms = program.matrix[rows]
    is_limit = reduce_rows(np.add, terms, 1 * ~is_size[terms.indices]) == 1
    rows, terms = rows[is_limit], terms[np.flatnonzero(is_limit)]
    column, coefficient = (a[~is_size[terms.indices]] for a in (terms.indices, terms.data))
    limited, column = np.unique(column, return_inverse=True)

    # A limit pushes its column up or down, and so does the column's own bound.
    push, reduced_cost = y[rows] * coefficient, problem.reduced_costs(point)[limited]
    up = sums(column, push.clip(min=0.0), len(reduced_cost)) + reduced_cost.clip(min=0.0)
    down = -sums(column, push.clip(max=0.0), len(reduced_cost)) - reduced_cost.clip(max=0.0)
    both = np.minimum(up, down)
    relief = y[rows] * both[column] / np.where(push > 0, up[column], down[column])

    # Both prices are real if they pay for a capacity, as when a minimum output sets its size.
    paid = (
        sp.csr_array((relief, (column, np.arange(len(rows)))), (len(reduced_cost), len(rows)))
        @ terms
    )
    amount = np.abs(point.x[paid.indices])
    lost = np.abs(paid.data) * np.where(paid.data < 0, amount.clip(min=1.0), amount)
    lost *= (problem.is_investment & ~problem.integer)[paid.indices]
    is_idle = reduce_rows(np.add, paid, lost) <= 10 * AT_BOUND * both
    y[rows] -= relief * is_idle[column]
    return y


def _limits(problem: Dispatch) -> tuple[Floats, Floats]:
    """Return the columns' bounds, with those of the flows, which are rows."""
    program, matrix = problem.program, problem.program.matrix
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    rows = rows[problem.is_flow[matrix.indices[matrix.indptr[rows]]]]
    rows = rows[matrix.data[matrix.indptr[rows]] > 0]
    flow, size = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[flow], upper[flow] = program.row_lower[rows] / size, program.row_upper[rows] / size
    return lower, upper
