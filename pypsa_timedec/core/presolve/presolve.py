"""Apply the reductions in turn for as long as they pay, and undo them in reverse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, positions_of
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.presolve.capacities import drop_rows_within_capacity, lift_hubs
from pypsa_timedec.core.presolve.columns import fix_dominated_columns
from pypsa_timedec.core.presolve.levels import sum_up_levels
from pypsa_timedec.core.presolve.remainder import Remainder, Restored
from pypsa_timedec.core.presolve.rows import (
    OutOfReachError,
    drop_settled_rows,
    fold_singleton_rows,
    merge_parallel_rows,
)
from pypsa_timedec.core.presolve.substitution import substitute_columns
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point

ROUND = (
    fix_dominated_columns,
    fold_singleton_rows,
    drop_settled_rows,
    merge_parallel_rows,
    drop_rows_within_capacity,
    substitute_columns,
    sum_up_levels,
)
#: A round must remove this share of the rows and columns for another to follow: it takes as long
#: as a few steps of the interior-point method.
WORTHWHILE = 0.1


class Presolve:
    """`problem` is what is left, and `restore` turns its point into the original's."""

    def __init__(self, original: Dispatch, tolerance: float) -> None:
        self._left = left = Remainder(original, tolerance)
        try:
            with np.errstate(invalid="ignore"):
                _reduce(left)
        except OutOfReachError as error:
            size = len(left.columns)
            ray = Point(np.zeros(size), error.ray, Cuts.join([], size))
            raise InfeasibleError(ray=self.restore(ray, is_ray=True)) from None
        place, snapshots = positions_of(left.columns, left.shape[1]), np.arange(left.n_snapshots)
        self.problem = replace(
            original,
            program=left.program,
            snapshot=left.snapshot,
            unit=left.unit,
            integer=original.integer[left.columns],
            flows=(),
            security=tuple(criterion.moved(snapshots, place) for criterion in original.security),
            constant=left.constant,
        )

    def restore(self, point: Point, is_ray: bool = False) -> Point:
        left, program, cuts = self._left, self._left.program, point.cuts
        (n_rows, n_columns), costs = left.shape, 0.0 if is_ray else 1.0
        at = Restored(np.zeros(n_columns), np.zeros(n_rows), np.zeros(n_columns), costs)
        paid: Floats = program.matrix.T @ point.y + cuts.matrix.T @ cuts.dual
        at.x[left.columns], at.y[left.rows] = point.x, point.y
        at.slope[left.columns] = costs * (program.cost + program.curvature * point.x) - paid
        for undo in reversed(left.undo):
            undo(at)
        return Point(at.x, at.y, cuts.renumbered(left.columns, n_columns))


def _reduce(left: Remainder) -> None:
    lift_hubs(left)
    before = np.inf
    while (size := len(left.rows) + len(left.columns)) < (1 - WORTHWHILE) * before:
        before = size
        for reduce in ROUND:
            reduce(left)
            left.compact()
    for reduce in (fold_singleton_rows, drop_settled_rows):
        reduce(left)
        left.compact()
