"""Among the optimal solutions, move towards the one with the smallest duals and free variables.

An interior-point method ends in the middle of the optimal face. Where that face is unlimited, it
drifts outwards: to a huge price in an hour without load, or to a huge size of a free store. Two
small linear programs undo that. Each changes only what can have drifted, and keeps the cost.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    column_blocks,
    mask_of,
    placed,
    rows_touching,
)
from pypsa_timedec.core.failures import SolveError
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE
from pypsa_timedec.core.solvers.base import Settings, Solution
from pypsa_timedec.core.solvers.chain import SolverChain

#: A dual can have drifted if it is over this many typical prices. Only the largest are tried.
LARGE_DUAL, MAX_DUALS = 3.0, 50_000
#: A free variable has no limit of its own if its bound is beyond this many typical loads.
LARGE_BOUND = 1e3
MAX_SWEEPS = 30


def smallest_on_face(problem: Dispatch, point: Point, settings: Settings) -> Point:
    """Return the point as it is where a program fails, or time runs out."""
    settings = replace(settings, name="highs", options={}, presolve=True)
    program, y = problem.with_cuts(point)
    with contextlib.suppress(SolveError):
        point = replace(point, x=_smallest_free_variables(problem, program, point.x, y, settings))
    with contextlib.suppress(SolveError):
        y, dual = np.split(_smallest_duals(program, point.x, y, settings), [len(point.y)])
        point = replace(point, y=y, cuts=replace(point.cuts, dual=dual))
    return point


def _smallest_duals(program: Program, x: Floats, y: Floats, settings: Settings) -> Floats:
    """Shrink the large duals, as far as each reduced cost keeps the sign that its bound allows."""
    rows = np.flatnonzero(np.abs(y) > LARGE_DUAL)
    rows = rows[np.argsort(-np.abs(y[rows]))[:MAX_DUALS]]
    if not rows.size:
        return y
    # Shrinking a dual by 1 adds this to the reduced costs.
    effect = (program.matrix[rows] * np.sign(y[rows])[:, None]).T.tocsr()
    columns = np.flatnonzero(np.diff(effect.indptr))
    reduced_cost = program.reduced_costs(x, y)[columns]
    may_rise = (x - program.lower)[columns] <= AT_BOUND
    may_fall = (program.upper - x)[columns] <= AT_BOUND
    lower = np.where(may_fall, -np.inf, np.minimum(-reduced_cost, 0.0))
    upper = np.where(may_rise, np.inf, np.maximum(-reduced_cost, 0.0))
    zero, y = np.zeros(len(rows)), y.copy()
    shrinking = Program(zero - 1, zero, zero, np.abs(y[rows]), effect[columns], lower, upper)
    y[rows] -= np.sign(y[rows]) * _solve(shrinking, settings)
    return y


def _smallest_free_variables(
    problem: Dispatch, program: Program, x: Floats, y: Floats, settings: Settings
) -> Floats:
    """Shrink the columns that have neither a cost nor a limit. Priced rows keep their values."""
    columns = _unlimited(problem, program, x)
    if not columns.size:
        return x
    rows = np.flatnonzero(rows_touching(program.matrix, mask_of(columns, len(x))))
    part, value = program.select(columns, rows), x[columns]
    activity, is_priced = (program.matrix @ x)[rows], np.abs(y[rows]) > DUAL_NOISE
    is_held = is_priced | (part.row_lower == part.row_upper)
    # The program is in the changes, and no value changes its sign.
    weight = np.where(problem.is_investment[columns], problem.n_snapshots, 1.0)
    shrinking = replace(
        part,
        cost=np.sign(value) * weight,
        lower=np.where(value > 0, np.maximum(part.lower, 0.0), part.lower) - value,
        upper=np.where(value < 0, np.minimum(part.upper, 0.0), part.upper) - value,
        row_lower=np.where(is_held, 0.0, np.minimum(part.row_lower - activity, 0.0)),
        row_upper=np.where(is_held, 0.0, np.maximum(part.row_upper - activity, 0.0)),
    )
    x = x.copy()
    x[columns] += _solve(shrinking, settings)
    return x


def _unlimited(problem: Dispatch, program: Program, x: Floats) -> Ints:
    """Return the nonzero free columns that neither a bound nor a capacity with a cost limits."""
    has_cost = (program.cost != 0) | (program.curvature != 0)
    limit = np.where(x > 0, program.upper, -program.lower)
    # The levels of a cyclic store can all shift, however far its size is above its swing.
    across = problem.coupling[(program.row_lower == program.row_upper)[problem.coupling]]
    is_level = np.bincount(program.matrix[across].indices, minlength=len(x)) > 1
    is_free = ~has_cost & ((limit > LARGE_BOUND) | is_level) & (np.abs(x) > AT_BOUND)
    is_free &= ~problem.is_in_security_cuts & ~problem.is_flow & (program.lower < program.upper)
    limits = program.matrix[np.flatnonzero(program.row_lower < program.row_upper)]
    is_paid = rows_touching(limits, has_cost & problem.is_investment) & (
        np.diff(limits.indptr) == 2
    )
    is_free[limits[np.flatnonzero(is_paid)].indices] = False
    return np.flatnonzero(is_free)


def _solve(program: Program, settings: Settings) -> Floats:
    """Solve for the changes. HiGHS's presolve would take long to find how few can be nonzero."""
    is_held = np.maximum(-program.row_lower, program.row_upper) <= DUAL_NOISE
    held, moves = program.matrix[np.flatnonzero(is_held)], program.lower < program.upper
    _fix_lone_columns(held.indptr, held.indices, moves)
    columns, x = np.flatnonzero(moves), np.zeros(program.n_columns)
    rest = program.select(columns, np.flatnonzero(rows_touching(program.matrix, moves)))
    joined, group = _with_equal_columns_joined(rest)
    start = Solution(np.zeros(joined.n_columns), np.zeros(joined.n_rows))
    x[columns] = SolverChain(settings).solve(joined, start).x[group]
    return x


def _with_equal_columns_joined(program: Program) -> tuple[Program, Ints]:
    """Join the columns that must change alike, such as the levels of a store, into groups."""
    matrix = program.matrix
    is_tie = (np.diff(matrix.indptr) == 2) & (matrix.sum(axis=1) == 0)
    is_tie &= np.maximum(-program.row_lower, program.row_upper) <= DUAL_NOISE
    group = column_blocks(matrix[np.flatnonzero(is_tie)])
    count, others = group.max(initial=-1) + 1, program.on_rows(np.flatnonzero(~is_tie))
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(lower, group, program.lower)
    np.minimum.at(upper, group, program.upper)
    members = placed(np.arange(len(group)), group, len(group), count)
    cost, matrix = program.cost @ members, sp.csr_array(others.matrix @ members)
    return Program(cost, 0 * cost, lower, upper, matrix, others.row_lower, others.row_upper), group


@kernel
def _fix_lone_columns(start: Ints, indices: Ints, moves: Mask) -> None:
    """Fix each column that is the only moving one in some row, forwards and backwards in turn."""
    n_rows = len(start) - 1
    for sweep in range(MAX_SWEEPS):
        has_changed = False
        for k in range(n_rows):
            row, count, last = n_rows - 1 - k if sweep % 2 else k, 0, 0
            for j in indices[start[row] : start[row + 1]]:
                if moves[j]:
                    count, last = count + 1, j
            if count == 1:
                moves[last], has_changed = False, True
        if not has_changed:
            return
