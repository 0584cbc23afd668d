"""Shrink the big M of a status, such as a `p_nom_max` of 1e9.

Solvers accept a status of 1e-7 as off, and with that M the unit could still produce 100 MW.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, entry_rows, mask_of, reduce_rows, sums
from pypsa_timedec.core.problem.bounds import activity_range, implied_bounds
from pypsa_timedec.core.problem.scaled import Scaled

#: In multiples of the peak load: the assumed limit of a switched variable, and the least big M.
USUAL, BIG = 10.0, 100.0


class BigM:
    """The one-sided rows of a problem in which a binary has a big coefficient; false if none."""

    def __init__(self, scaled: Scaled) -> None:
        self._scaled, self._rows = scaled, np.empty(0, dtype=int)
        if scaled.problem.integer.any():
            self._program = program = scaled.with_huge_bounds().problem.program
            self._binary = scaled.problem.integer & (program.lower == 0) & (program.upper == 1)
            self._peak = _peak_load(scaled)
            matrix = program.matrix
            is_big = self._binary[matrix.indices] & (np.abs(matrix.data) > BIG * self._peak)
            one_sided = np.isinf(program.row_lower) != np.isinf(program.row_upper)
            self._rows = np.flatnonzero(reduce_rows(np.logical_or, matrix, is_big) & one_sided)

    def __bool__(self) -> bool:
        return bool(self._rows.size)

    def guessed(self) -> Scaled:
        """Return the problem with each M reduced to what variables of the usual size need."""
        lower, upper = self._program.lower, self._program.upper
        nearest, radius = np.clip(0.0, lower, upper), USUAL * self._peak
        return self._within(
            np.maximum(lower, nearest - radius), np.minimum(upper, nearest + radius)
        )

    def discounted(self) -> Scaled:
        """Return the relaxation without these rows, with a discount on their capacities."""
        problem, program = self._scaled.problem, self._scaled.problem.program
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        lower[self._rows], upper[self._rows] = -np.inf, np.inf
        cost = program.cost - self._discount()
        program = replace(program, cost=cost, row_lower=lower, row_upper=upper)
        return replace(self._scaled, problem=replace(problem, program=program, constant=0.0))

    def proven(self, x: Floats | None = None, floor: float = -math.inf) -> Scaled:
        """Return a problem that keeps every schedule which costs no more than `x`, if given.

        A schedule's discount is at most its cost minus `floor`, the `discounted` problem's lower
        bound. That limits the capacities even if negative prices leave other cost terms unbounded.
        """
        cost = math.inf if x is None else self._program.objective(x)
        cost += 1e-6 * abs(cost)
        discount = sp.csr_array(self._discount()[None, :])
        program = self._program.with_rows(discount, np.array([-np.inf]), np.array([cost - floor]))
        return self._within(*implied_bounds(program, cost))

    def _discount(self) -> Floats:
        program = self._program
        is_switched = mask_of(program.matrix[self._rows].indices, program.n_columns)
        return np.asarray(
            program.cost.clip(0) / 2 * (is_switched & self._scaled.problem.is_investment)
        )

    def _within(self, lower: Floats, upper: Floats) -> Scaled:
        """Reduce each M to what its row needs within these bounds (coefficient tightening)."""
        program, rows = self._program, self._rows
        lower, upper = np.where(self._binary, 0.0, lower), np.where(self._binary, 1.0, upper)
        sign = np.where(np.isinf(program.row_lower[rows]), 1.0, -1.0)
        limit = np.where(sign > 0, program.row_upper[rows], -program.row_lower[rows])
        terms = program.matrix[rows]
        row = entry_rows(terms)
        terms.data *= sign[row]
        # Leave a margin, so that a row that is switched off cannot bind and get a dual.
        needed = 2 * np.maximum(activity_range(terms, lower, upper)[1] - limit, 0.0)[row] + 1
        is_cut = self._binary[terms.indices] & (np.abs(terms.data) > needed)
        # Where a binary of 1 enforces the row, the right-hand side contains the M as well.
        enforces = is_cut & (terms.data > 0)
        limit -= sums(row[enforces], terms.data[enforces], len(rows))
        limit += sums(row[enforces], needed[enforces], len(rows))
        data = np.where(is_cut, np.copysign(needed, terms.data), terms.data)
        return self._with_rows(rows, data * sign[row], limit * sign)

    def _with_rows(self, rows: Ints, data: Floats, limit: Floats) -> Scaled:
        program = self._program
        matrix, sides = program.matrix.copy(), [program.row_lower.copy(), program.row_upper.copy()]
        matrix.data[np.isin(entry_rows(matrix), rows)] = data
        for side in sides:
            side[rows] = np.where(np.isinf(side[rows]), side[rows], limit)
        changed = replace(program, matrix=matrix, row_lower=sides[0], row_upper=sides[1])
        return self._scaled.with_program(changed)


def allows_all_of(guessed: Scaled, proven: Scaled) -> bool:
    """Tell whether no M was guessed smaller than it was proven to be."""
    sizes = (np.abs(scaled.problem.program.matrix.data) for scaled in (guessed, proven))
    return bool(np.greater_equal(*sizes).all())


def _peak_load(scaled: Scaled) -> float:
    problem, rows = scaled.problem, scaled.balances
    loads = problem.count(problem.home[rows], np.abs(problem.program.row_lower[rows]))
    return max(float(loads.max()), 1.0)
