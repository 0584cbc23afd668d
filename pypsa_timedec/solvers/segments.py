"""A piecewise-linear stand-in for curvature, which keeps a linear problem on warm simplex."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.problem.program import Program
from pypsa_timedec.solvers.solution import Solution

#: Breakpoints on either side of the present value, as shares of a column's range.
BREAKPOINTS = np.array([0.0, 1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0])
WIDEST_RANGE = 1e4


def in_segments(program: Program, guess: Solution) -> tuple[Program, Solution]:
    """Return a linear program, whose first columns and rows are `program`'s, and a guess for it."""
    curved = np.flatnonzero(program.curvature)
    x, curvature = guess.x[curved], program.curvature[curved, None, None]
    reach = np.minimum(program.upper - program.lower, WIDEST_RANGE)[curved, None, None]
    direction = np.array([[1.0], [-1.0]])
    middles = x[:, None, None] + direction * reach * (BREAKPOINTS[1:] + BREAKPOINTS[:-1]) / 2
    slopes = direction * (program.cost[curved, None, None] + curvature * middles)
    lengths = np.broadcast_to(reach * np.diff(BREAKPOINTS), slopes.shape).copy()
    lengths[reach.ravel() == WIDEST_RANGE, :, -1] = np.inf

    cost = np.where(program.curvature > 0, 0.0, program.cost)
    linear = replace(program, cost=cost, curvature=np.zeros_like(cost))
    linear = linear.with_columns(slopes.ravel(), np.zeros(slopes.size), lengths.ravel())
    steps = np.repeat(-direction, slopes.shape[2], axis=1).reshape(1, -1)
    sums = sp.hstack(
        [sp.eye_array(len(cost), format="csr")[curved], sp.kron(sp.eye_array(len(curved)), steps)],
        format="csr",
    )
    duals = -(program.matrix.T @ guess.y)[curved]
    return linear.with_rows(sums, x, x), Solution(
        np.append(guess.x, np.zeros(slopes.size)), np.append(guess.y, duals)
    )
