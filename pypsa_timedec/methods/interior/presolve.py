"""Give the problem an interior, and fewer rows, without renumbering anything.

A row that is taken out loses its limits, and gets its dual back afterwards.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, reduce_rows
from pypsa_timedec.failures import InfeasibleError
from pypsa_timedec.methods.interior.free_capacities import FreeCapacities
from pypsa_timedec.problem.bounds import Folded, activity_range, fold
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program

#: A bound can fix a column, which leaves further rows with a single one.
ROUNDS = 3
#: A column with a narrower range is fixed.
NARROW = 1e-11


class Presolve:
    """`problem` is what is left, and `restore` turns its point into the original's."""

    def __init__(self, problem: Dispatch, tolerance: float) -> None:
        _check_rows(problem.program, tolerance)
        self._original, self._free = problem, FreeCapacities(problem)
        self._folds: list[Folded] = []
        program = self._free.lifted()
        for _ in range(ROUNDS):
            program = self._with_single_rows_as_bounds(program, tolerance)
        program = self._with_twin_rows_merged(program, problem.coupling)
        self.problem = replace(problem, program=program)

    def restore(self, point: Point) -> Point:
        y = point.y.copy()
        dual, y[self._merged] = y[self._merged], 0.0
        y[np.where(dual > 0, *self._tightest)] = dual / np.where(dual > 0, *self._ratios)
        program, y = self._original.with_cuts(replace(point, y=y))
        for folded in reversed(self._folds):
            folded.hand_back(program.reduced_costs(point.x, y), y)
        return self._free.sized(replace(point, y=y[: len(point.y)]))

    def _with_single_rows_as_bounds(self, program: Program, tolerance: float) -> Program:
        moving = program.upper - program.lower > NARROW
        program = replace(program, upper=np.where(moving, program.upper, program.lower))
        count = reduce_rows(np.add, program.matrix, moving[program.matrix.indices].astype(np.int32))
        limited = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        rows = np.flatnonzero((count <= 1) & limited)
        held = np.where(moving, 0.0, program.lower)
        part = program.restrict(np.arange(program.n_columns), rows, held)
        part.matrix.data *= moving[part.matrix.indices]
        part.matrix.eliminate_zeros()
        bounded, folded, gone = fold(part, np.flatnonzero(count[rows] == 1), tolerance)
        if len(gone):
            self._folds.append(replace(folded, rows=np.append(rows, -1)[folded.rows]))
        met = (count[rows] == 0) & (part.row_lower <= tolerance) & (part.row_upper >= -tolerance)
        program = replace(program, lower=bounded.lower, upper=bounded.upper)
        return _without(program, np.append(rows[gone], rows[met]))

    def _with_twin_rows_merged(self, program: Program, rows: Ints) -> Program:
        """Make one range of the ramps up and down; those of zero then become an equality."""
        rows = rows[program.row_lower[rows] < program.row_upper[rows]]
        terms = program.matrix[rows].sorted_indices()
        leading = terms.data[terms.indptr[:-1]]
        digest = terms @ np.random.default_rng(0).random((program.n_columns, 2)) / leading[:, None]
        _, first, twin = np.unique(digest @ [1, 1j], return_index=True, return_inverse=True)
        ratio = leading / leading[first][twin]
        ends = np.sort([program.row_lower[rows] / ratio, program.row_upper[rows] / ratio], axis=0)
        tightest = np.array([_least_in_groups(twin, -ends[0]), _least_in_groups(twin, ends[1])])
        self._merged, self._tightest, self._ratios = rows[first], rows[tightest], ratio[tightest]
        lower, upper = ends[0, tightest[0]], ends[1, tightest[1]]
        # Rows that contradict each other stay apart, for the duals to prove it.
        apart = lower > upper
        self._tightest[:, apart], self._ratios[:, apart] = self._merged[apart], 1.0
        program = _without(program, rows[~apart[twin]])
        program.row_lower[self._merged[~apart]] = lower[~apart]
        program.row_upper[self._merged[~apart]] = upper[~apart]
        return program


def _check_rows(program: Program, tolerance: float) -> None:
    """A row that no point within the bounds can meet is a ray by itself."""
    least, most = activity_range(program.matrix, program.lower, program.upper)
    lack = np.array([program.row_lower - most, least - program.row_upper])
    side, row = np.unravel_index(np.argmax(lack), lack.shape)
    if lack[side, row] > tolerance:
        y, size = np.zeros(program.n_rows), program.n_columns
        y[row] = (1 - 2 * side) / lack[side, row]
        raise InfeasibleError(ray=Point(np.zeros(size), y, Cuts.join([], size)))


def _least_in_groups(group: Ints, values: Floats) -> Ints:
    order = np.lexsort((values, group))
    return order[np.diff(group[order], prepend=-1) > 0]


def _without(program: Program, rows: Ints) -> Program:
    lower, upper = program.row_lower.copy(), program.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    return replace(program, row_lower=lower, row_upper=upper)
