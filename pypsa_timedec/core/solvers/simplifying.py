"""Simpler programs for a warm simplex: without trivial rows and columns, or curvature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, mask_of
from pypsa_timedec.core.problem.bounds import fold
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import Basis, Solution

#: Breakpoints on either side of the present value, as shares of a column's range.
BREAKPOINTS = np.array([0.0, 1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0])
WIDEST_RANGE = 1e4


class Presolved:
    """`program` is what is left, and `restore` turns its solution into the original's."""

    def __init__(self, original: Program, guess: Solution, tolerance: float) -> None:
        self._original = original
        lengths = np.diff(original.matrix.indptr)
        bounded, self._folded, gone = fold(original, np.flatnonzero(lengths == 1), tolerance)
        redundant = (
            (lengths == 0) & (original.row_lower <= tolerance) & (original.row_upper >= -tolerance)
        )
        redundant |= np.isneginf(original.row_lower) & np.isposinf(original.row_upper)
        self._rows = np.flatnonzero(~redundant & ~mask_of(gone, original.n_rows))
        rows = original.matrix[self._rows]
        matters = (
            mask_of(rows.indices, original.n_columns)
            | (original.cost != 0)
            | (original.curvature != 0)
        )
        moving = matters & (bounded.lower < bounded.upper)
        self._columns = np.flatnonzero(moving)
        self._x = np.clip(guess.x, bounded.lower, bounded.upper)
        self.program = bounded.restrict(self._columns, self._rows, np.where(moving, 0.0, self._x))
        basis = None if guess.basis is None else self._without(gone, guess.basis)
        self.guess = Solution(self._x, guess.y, basis).select(self._columns, self._rows)

    def restore(self, solution: Solution) -> Solution:
        x, y = self._x.copy(), np.zeros(self._original.n_rows)
        x[self._columns], y[self._rows] = solution.x, solution.y
        self._folded.assign_duals(self._original.reduced_costs(x, y), y)
        return Solution(x, y, None if solution.basis is None else self._unfolded(solution.basis, y))

    def _without(self, rows: Ints, basis: Basis) -> Basis:
        """A column leaves the basis when a binding row becomes its bound."""
        bounded_columns = self._original.matrix[rows[~basis.rows[rows]]].indices
        return Basis(basis.columns & ~mask_of(bounded_columns, len(basis.columns)), basis.rows)

    def _unfolded(self, part: Basis, y: Floats) -> Basis:
        """A column at such a bound with a nonzero dual takes that row's place in the basis."""
        basis = Basis.of_rows(self._original).with_part(self._columns, self._rows, part)
        for rows in self._folded.rows:
            nonbasic = np.flatnonzero((rows >= 0) & ~basis.columns)
            binding = nonbasic[y[rows[nonbasic]] != 0]
            basis.columns[binding], basis.rows[rows[binding]] = True, False
        return basis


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
