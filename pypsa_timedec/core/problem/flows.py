"""Branch flows as a function of the other variables, through the model's own rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Sparse,
    entry_rows,
    positions_of,
    ranges,
    renumber,
)
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.shared import Shared


@dataclass(eq=False)
class Kirchhoff(Shared):
    """The square matrix of Kirchhoff's laws on the flows of one topology."""

    matrix: sp.csc_array

    @cached_property
    def factors(self) -> SuperLU:
        return splu(self.matrix)

    @cached_property
    def _known_rows(self) -> dict[int, Floats]:
        return {}

    def inverse_rows(self, branches: Ints) -> Floats:
        """Return how the flows on `branches` respond to each row's right-hand side."""
        known = self._known_rows
        missing = [branch for branch in branches.tolist() if branch not in known]
        # One at a time, so that a row's rounding never depends on who asked first.
        for branch in missing:
            unit = np.zeros(self.matrix.shape[0])
            unit[branch] = 1.0
            known[branch] = self.factors.solve(unit, trans="T")
        return np.array([known[branch] for branch in branches.tolist()])


@dataclass(frozen=True)
class Flows:
    """The flow columns of one topology and the rows that determine them.

    Both tables have one row for each state of the grid: a snapshot in a scenario.
    """

    kirchhoff: Kirchhoff
    columns: Ints
    rows: Ints

    def complete(self, program: Program, x: Floats) -> None:
        """Set the flows in `x` to those that its other entries cause."""
        x[self.columns] = 0.0
        injected = (program.row_lower - program.matrix @ x)[self.rows]
        x[self.columns] = self.kirchhoff.factors.solve(injected.T).T

    def complete_duals(self, program: Program, y: Floats) -> None:
        """Set the Kirchhoff rows' duals in `y` to those that leave flows no reduced cost."""
        y[self.rows] = 0.0
        dual_activity = (program.matrix.T @ y)[self.columns]
        y[self.rows] = -self.kirchhoff.factors.solve(dual_activity.T, trans="T").T

    def substitute(self, program: Program, rows: Sparse, columns: Ints) -> Sparse:
        """Return the effect of `columns` on `rows` that runs through these flows."""
        n_states, n_branches = self.columns.shape
        on_flows = renumber(
            rows, positions_of(self.columns.ravel(), program.n_columns), self.columns.size
        )
        used, slot = np.unique(on_flows.indices, return_inverse=True)
        if not used.size:
            return sp.csr_array((rows.shape[0], len(columns)))
        state, branch = np.divmod(used, n_branches)
        branches, branch_slot = np.unique(branch, return_inverse=True)
        inverse = self.kirchhoff.inverse_rows(branches)

        injections = renumber(
            program.matrix[self.rows.ravel()],
            positions_of(columns, program.n_columns),
            len(columns),
        )
        first = injections.indptr[np.arange(n_states + 1) * n_branches]
        counts = np.diff(first)[state]
        entry = ranges(first[state], counts)
        equation = entry_rows(injections) % n_branches
        response = sp.csr_array(
            (
                -inverse[np.repeat(branch_slot, counts), equation[entry]] * injections.data[entry],
                injections.indices[entry],
                np.concatenate([[0], np.cumsum(counts)]),
            ),
            shape=(len(used), len(columns)),
        )
        on_used = sp.csr_array(
            (on_flows.data, slot, on_flows.indptr), shape=(rows.shape[0], len(used))
        )
        return on_used @ response

    def select(self, column_position: Ints, row_position: Ints) -> Flows | None:
        """Return the states that a selection of columns and rows keeps, if any."""
        kept = column_position[self.columns[:, 0]] >= 0
        if not kept.any():
            return None
        return Flows(
            self.kirchhoff, column_position[self.columns[kept]], row_position[self.rows[kept]]
        )
