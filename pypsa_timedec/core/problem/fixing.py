"""A problem with some columns fixed, without the rows that this turns into bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, rows_touching
from pypsa_timedec.core.problem.bounds import Folded, activity_range, fold
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program

#: The start of an event fixes the outage, and that the unit's limit.
PASSES = 2


class Fixed:
    """`problem` has the same columns as the original, and fewer rows."""

    def __init__(self, original: Dispatch, columns: Mask, x: Floats, tolerance: float) -> None:
        self._whole = whole = original.fixed(columns, x)
        self._passes: list[tuple[Ints, Folded]] = []
        program, matrix = whole.program, whole.program.matrix
        # Balances keep their own duals, even if a single column is left in them.
        may_go = (program.row_lower < program.row_upper) | rows_touching(matrix, columns)
        may_go &= ~rows_touching(matrix, original.is_flow)
        is_kept = np.ones(program.n_rows, dtype=bool)
        for _ in range(PASSES):
            moves = program.lower < program.upper
            columns = columns | (~moves & (whole.program.lower < whole.program.upper))
            rows = np.flatnonzero(is_kept & may_go & rows_touching(matrix, columns))
            program, gone = self._fold(program, rows, tolerance)
            is_kept[gone] = False
        self._rows = np.flatnonzero(is_kept)
        self.problem = replace(whole, program=program).select(np.arange(len(x)), self._rows)

    def reduce(self, point: Point) -> Point:
        return replace(point, y=point.y[self._rows])

    def restore(self, point: Point) -> Point:
        """Give each row that became a binding bound its dual."""
        y = np.zeros(self._whole.program.n_rows)
        y[self._rows] = point.y
        point = replace(point, y=y)
        for rows, folded in reversed(self._passes):
            duals = np.zeros(len(rows))
            folded.assign_duals(self._whole.reduced_costs(point), duals)
            y[rows] += duals
        return point

    def _fold(self, program: Program, rows: Ints, tolerance: float) -> tuple[Program, Ints]:
        """Return the program with tighter bounds, and those of `rows` that the bounds imply."""
        part, moves = program.on_rows(rows), program.lower < program.upper
        shift = part.matrix @ np.where(moves, 0.0, program.lower)
        part.matrix.data *= moves[part.matrix.indices]
        part.matrix.eliminate_zeros()
        part = replace(part, row_lower=part.row_lower - shift, row_upper=part.row_upper - shift)
        part, folded, _ = fold(part, np.flatnonzero(np.diff(part.matrix.indptr) == 1), tolerance)
        self._passes.append((rows, folded))
        least, most = activity_range(part.matrix, part.lower, part.upper)
        is_implied = (least >= part.row_lower - tolerance) & (most <= part.row_upper + tolerance)
        return replace(program, lower=part.lower, upper=part.upper), rows[is_implied]
