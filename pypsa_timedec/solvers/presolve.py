"""Take the trivial rows and columns out of a program; holding columns fixed creates many."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.arrays import mask_of
from pypsa_timedec.problem.bounds import fold
from pypsa_timedec.problem.program import Program
from pypsa_timedec.solvers.base import Solution


class Presolved:
    """`program` is what is left, and `restore` turns its solution into the original's."""

    def __init__(self, original: Program, guess: Solution, tolerance: float) -> None:
        self._original = original
        lengths = np.diff(original.matrix.indptr)
        bounded, self._folded, gone = fold(original, np.flatnonzero(lengths == 1), tolerance)
        idle = (
            (lengths == 0) & (original.row_lower <= tolerance) & (original.row_upper >= -tolerance)
        )
        self._rows = np.flatnonzero(~idle & ~mask_of(gone, original.n_rows))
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
        self.guess = Solution(self._x[self._columns], guess.y[self._rows])

    def restore(self, solution: Solution) -> Solution:
        x, y = self._x.copy(), np.zeros(self._original.n_rows)
        x[self._columns], y[self._rows] = solution
        self._folded.hand_back(self._original.reduced_costs(x, y), y)
        return Solution(x, y)
