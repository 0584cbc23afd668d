"""The columns that are not fixed, with bounds that may depend on a capacity.

Most rows of an expansion model have the form `p <= p_max_pu * p_nom`. Treated as *variable upper
bounds*, they need no slack and no pivot, and cost the Newton system no accuracy.
"""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.presolve.capacities import variable_bounds
from pypsa_timedec.core.problem.bounds import Folded
from pypsa_timedec.core.problem.dispatch import Dispatch


class Columns:
    """`places` are the columns in the full program: the capacities, then the rest by snapshot.

    The bounds are `limits + per_unit * v[capacity]`. They replace the rows in `folded`.
    """

    def __init__(self, problem: Dispatch, foldable: Mask) -> None:
        program = problem.program
        moving = program.lower < program.upper
        # The factorisation proceeds in the order of time, so this order makes good use of the
        # cache.
        time = np.where(problem.is_investment, -1, problem.snapshot)[moving]
        self.places = places = np.flatnonzero(moving)[np.argsort(time, kind="stable")]
        self.held = np.where(moving, 0.0, program.lower)
        self.n_capacities = count = int((time < 0).sum())
        self.limits = np.array([program.lower[places], program.upper[places]])
        self.capacity = np.minimum(np.arange(len(places)), count)
        self.per_unit = np.zeros_like(self.limits)
        self.folded = Folded(np.full(self.limits.shape, -1), np.ones_like(self.limits))
        if count:
            is_one_sided = np.isinf(program.row_lower) != np.isinf(program.row_upper)
            self._fold(problem, np.flatnonzero(foldable & is_one_sided))

    def bounds_at(self, v: Floats) -> Floats:
        return self.limits + self.per_unit * np.append(v[: self.n_capacities], 0.0)[self.capacity]

    def _fold(self, problem: Dispatch, rows: Ints) -> None:
        """Turn `rows` into bounds: one per side of a column, and both on the same capacity.

        A row qualifies only if it implies the column's constant bound.
        """
        count, before = self.n_capacities, self.limits.copy()
        moving = problem.program.restrict(self.places, rows, self.held)
        found = variable_bounds(moving, problem.is_investment[self.places])
        row, side, column, capacity, per_unit, limit = found
        # Of a row's two entries, take the one that does not belong to the capacity.
        entry = moving.matrix.indptr[row]
        coefficient = moving.matrix.data[entry + (moving.matrix.indices[entry] == capacity)]
        rows = rows[row]
        self.capacity[column] = capacity
        ends = limit + per_unit * self.limits[:, capacity].clip(-1e30, 1e30)
        is_tighter = ((2 * side - 1) * (self.limits[side, column] - ends) >= 0).all(axis=0)
        taken = is_tighter & (self.capacity[column] == capacity)
        self.folded.rows[side[taken], column[taken]] = rows[taken]
        taken &= self.folded.rows[side, column] == rows
        where = side[taken], column[taken]
        self.limits[where], self.per_unit[where] = limit[taken], per_unit[taken]
        self.folded.coefficients[where] = coefficient[taken]

        undone = ~self._has_interior() | ~self.per_unit.any(axis=0)
        undone[:count] = False
        self.limits[:, undone], self.per_unit[:, undone] = before[:, undone], 0.0
        self.folded.rows[:, undone], self.capacity[undone] = -1, count

    def _has_interior(self) -> Mask:
        """Bounds that cross for some capacity also limit that capacity, so they must stay rows."""
        ends = np.clip(self.limits[:, : self.n_capacities], -1e30, 1e30)
        widths = np.array([np.diff(self.bounds_at(end), axis=0)[0] for end in ends])
        return np.asarray((widths.min(axis=0) >= 0) & (widths.max(axis=0) > 0))
