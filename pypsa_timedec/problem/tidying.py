"""Clear the noise from a solution's last digits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.tolerances import AT_BOUND, DUAL_NOISE


def tidier_points(problem: Dispatch, point: Point) -> Iterator[Point]:
    """Yield the point with its noise cleared: first boldly, and then with more care."""
    lower, upper = _limits(problem)
    for share in (1.0, 1e-2, 1e-4):
        x = point.x
        for target in (0.0, lower, upper):
            x = np.where(np.abs(point.x - target) < share * AT_BOUND, target, x)
        y, dual = (without_noise(duals, share / 10) for duals in (point.y, point.cuts.dual))
        yield Point(x, y, replace(point.cuts, dual=dual))


def without_noise(duals: Floats, share: float = 1.0) -> Floats:
    return np.where(np.abs(duals) < share * DUAL_NOISE, 0.0, duals)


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
