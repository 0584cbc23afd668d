"""What a search can leave out: ramps that never bind, and statuses that are in no doubt."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import Floats, Mask, Sparse, mask_of, rows_touching
from pypsa_timedec.problem.bounds import activity_range
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.tolerances import AT_BOUND

#: A unit that is on may still stop within this many snapshots of where the relaxation doubts it.
REACH = 12


def decided(problem: Dispatch, relaxed: Point, hint: Floats | None) -> Mask:
    """Return the statuses that the relaxation has on, far from any hour in which it has not.

    Those that are off stay free: a small, dear unit is often cheaper than starting a large one.
    """
    matrix, x = problem.program.matrix, relaxed.x
    status = mask_of(output_limits(problem)[1].indices, len(x))
    is_on = status & (x > 1 - AT_BOUND) & (problem.program.upper == 1)
    if hint is not None:
        is_on &= hint > 0.5
    # A start or a stop links each status to the one before.
    links = matrix[
        np.flatnonzero(~rows_touching(matrix, ~problem.integer) & (np.diff(matrix.indptr) <= 3))
    ]
    for _ in range(REACH):
        is_on &= ~mask_of(links[rows_touching(links, status & ~is_on)].indices, len(x))
    return is_on


def idle_ramps(problem: Dispatch) -> Mask:
    """Return the ramps that cannot bind on any schedule. PyPSA writes them for every unit."""
    program, integer = problem.program, problem.integer
    matrix = program.matrix
    least, most = output_limits(problem)
    rows = problem.coupling[np.diff(matrix.indptr)[problem.coupling] <= 4]
    rows = rows[rows_touching(matrix[rows], ~integer) & rows_touching(matrix[rows], integer)]
    # Each output counts as its status times its limit, on the side that strains the row.
    sign = np.where(np.isfinite(program.row_upper[rows]), 1.0, -1.0)
    terms = sp.diags_array(sign, format="csr") @ matrix[rows]
    limited = (np.diff(most.indptr) > 0) & (np.diff(least.indptr) > 0)
    others = terms @ sp.diags_array(1.0 * ~limited, format="csr")
    terms = terms - others
    worst = others + terms.maximum(0) @ most + terms.minimum(0) @ least
    worst.eliminate_zeros()
    limit = np.where(sign > 0, program.row_upper[rows], -program.row_lower[rows])
    is_idle = activity_range(worst, program.lower, program.upper)[1] <= limit + 1e-9
    return mask_of(rows[is_idle & (program.row_lower < program.row_upper)[rows]], program.n_rows)


def output_limits(problem: Dispatch) -> tuple[Sparse, Sparse]:
    """Return matrices with `least @ x <= x <= most @ x` for each output that a status limits."""
    program, size = problem.program, problem.program.n_columns
    first, last = problem.span
    rows = np.flatnonzero((np.diff(program.matrix.indptr) == 2) & (first == last))
    pairs = program.matrix[rows]
    column, value = pairs.indices.reshape(-1, 2).T, pairs.data.reshape(-1, 2).T
    is_integer = problem.integer[column]
    status, output = np.where(is_integer[0], column, column[::-1])
    on_status, on_output = np.where(is_integer[0], value, value[::-1])
    lower, upper = program.row_lower[rows], program.row_upper[rows]
    limits = []
    for bound in (np.where(on_output > 0, lower, upper), np.where(on_output > 0, upper, lower)):
        fitting = np.flatnonzero((is_integer[0] != is_integer[1]) & (bound == 0))
        one = fitting[np.unique(output[fitting], return_index=True)[1]]
        ratio = -on_status[one] / on_output[one]
        limits.append(sp.csr_array((ratio, (output[one], status[one])), shape=(size, size)))
    return limits[0], limits[1]
