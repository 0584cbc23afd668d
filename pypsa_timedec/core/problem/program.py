"""A convex program, and the optimality test that verifies a solution."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, chunks, positions_of, renumber, widen
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE, Certificate


@dataclass(frozen=True)
class Program:
    """Minimise `cost @ x + curvature @ x**2 / 2` within bounds on `x` and `matrix @ x`.

    Duals `y` have linopy's sign: positive on a row at its lower bound.
    """

    cost: Floats
    curvature: Floats
    lower: Floats
    upper: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats

    @property
    def n_columns(self) -> int:
        return len(self.cost)

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    def objective(self, x: Floats) -> float:
        parts = ((self.cost[k], self.curvature[k], x[k]) for k in chunks(len(x)))
        return float(sum(np.sum((cost + curvature * at / 2) * at) for cost, curvature, at in parts))

    def reduced_costs(self, x: Floats, y: Floats) -> Floats:
        return self.cost + self.curvature * x - self.matrix.T @ y

    def excess(self, x: Floats) -> Floats:
        """Return how far each row is outside its bounds; a negative value is slack."""
        activity = self.matrix @ x
        below = self.row_lower - activity
        activity -= self.row_upper
        return np.maximum(below, activity, out=below)

    def valid_duals(self, y: Floats) -> Floats:
        """Zero the duals that would price an infinite bound."""
        return np.where(np.isfinite(np.where(y > 0, self.row_lower, self.row_upper)), y, 0.0)

    def column_gaps(self, x: Floats, reduced_costs: Floats) -> Floats:
        """Return what each column could still save on its own."""
        gaps = np.empty(len(x))
        for part in chunks(len(x)):
            at, reduced_cost, curvature = x[part], reduced_costs[part], self.curvature[part]
            reach = np.where(reduced_cost > 0, at - self.lower[part], self.upper[part] - at)
            reduced_cost = np.abs(reduced_cost)
            # Rounding must not be multiplied by an unlimited range.
            np.minimum(reach, np.abs(at) + 1, out=reach, where=reduced_cost <= DUAL_NOISE)
            curved = np.flatnonzero(curvature)
            reach[curved] = np.minimum(reach[curved], reduced_cost[curved] / curvature[curved])
            reduced_cost[curved] -= curvature[curved] * reach[curved] / 2
            gaps[part] = reduced_cost * reach
        return gaps

    def row_gaps(self, x: Floats, y: Floats) -> Floats:
        """Return each row's dual times its distance from the bound that it prices."""
        gaps, rows = np.zeros(len(y)), np.flatnonzero(y)
        bound = np.where(y[rows] > 0, self.row_lower[rows], self.row_upper[rows])
        gaps[rows] = y[rows] * ((self.matrix @ x)[rows] - bound)
        return gaps

    def certify(self, x: Floats, y: Floats) -> Certificate:
        """Verify `x` by weak duality, whatever produced it."""
        columns = self.column_gaps(x, self.reduced_costs(x, y)).sum()
        return Certificate.of(self.objective(x), columns, self.row_gaps(x, y), self.excess(x))

    def select(self, columns: Ints, rows: Ints) -> Program:
        """Return the program on some columns and rows; other columns count as zero."""
        position = positions_of(columns, self.n_columns)
        return Program(
            self.cost[columns],
            self.curvature[columns],
            self.lower[columns],
            self.upper[columns],
            renumber(self.matrix[rows], position, len(columns)),
            self.row_lower[rows],
            self.row_upper[rows],
        )

    def on_rows(self, rows: Ints) -> Program:
        return replace(
            self,
            matrix=self.matrix[rows],
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
        )

    def restrict(self, columns: Ints, rows: Ints, fixed: Floats) -> Program:
        """As `select`, with the other columns at `fixed`, which is zero on `columns`."""
        program, shift = self.select(columns, rows), (self.matrix @ fixed)[rows]
        return replace(
            program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
        )

    def moved_to(self, x: Floats) -> Program:
        """Return the program with each row's limits moved as far as it takes to meet `x`."""
        activity = self.matrix @ x
        shift = activity - np.clip(activity, self.row_lower, self.row_upper)
        return replace(self, row_lower=self.row_lower + shift, row_upper=self.row_upper + shift)

    def with_rows(self, matrix: Sparse, lower: Floats, upper: Floats) -> Program:
        return replace(
            self,
            matrix=sp.vstack([self.matrix, widen(matrix, self.n_columns)], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_columns(
        self, cost: Floats, lower: Floats, upper: Floats, entries: Sparse | None = None
    ) -> Program:
        """Append columns of linear cost, with `entries` in the existing rows."""
        return replace(
            self,
            cost=np.concatenate([self.cost, cost]),
            curvature=np.concatenate([self.curvature, np.zeros(len(cost))]),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            matrix=widen(self.matrix, self.n_columns + len(cost))
            if entries is None
            else sp.hstack([self.matrix, entries], format="csr"),
        )

    def with_slacks(self, rows: Ints, signs: Floats, price: Floats) -> Program:
        """Let each of `rows` be raised (+1) or lowered (-1) at a price."""
        count = len(rows)
        if not count:
            return self
        entries = sp.csr_array((signs, (rows, np.arange(count))), shape=(self.n_rows, count))
        return self.with_columns(price, np.zeros(count), np.full(count, np.inf), entries)
