"""Apply the reductions in rounds while they are effective, and undo them in reverse order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, positions_of
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.presolve.capacities import drop_rows_within_capacity, mark_linking_columns
from pypsa_timedec.core.presolve.columns import fix_dominated_columns
from pypsa_timedec.core.presolve.levels import aggregate_levels
from pypsa_timedec.core.presolve.reduced import Postsolved, ReducedProblem
from pypsa_timedec.core.presolve.rows import (
    InfeasibleRowError,
    drop_redundant_rows,
    fold_singleton_rows,
    merge_parallel_rows,
)
from pypsa_timedec.core.presolve.substitution import substitute_columns
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point

ROUND = (
    fix_dominated_columns,
    fold_singleton_rows,
    drop_redundant_rows,
    merge_parallel_rows,
    drop_rows_within_capacity,
    substitute_columns,
    aggregate_levels,
)
#: A round must remove this share of the rows and columns for another to follow: it takes as long
#: as a few steps of the interior-point method.
MIN_REDUCTION = 0.1


class Presolve:
    """`problem` is the reduced problem. `restore` maps its points back to the original."""

    def __init__(self, original: Dispatch, tolerance: float) -> None:
        self._reduced = reduced = ReducedProblem(original, tolerance)
        try:
            with np.errstate(invalid="ignore"):
                _reduce(reduced)
        except InfeasibleRowError as error:
            size = len(reduced.columns)
            ray = Point(np.zeros(size), error.ray, Cuts.join([], size))
            raise InfeasibleError(ray=self.restore(ray, is_ray=True)) from None
        #: The original indices of what is left.
        self.columns, self.rows, self.original_shape = reduced.columns, reduced.rows, reduced.shape
        place, snapshots = (
            positions_of(reduced.columns, reduced.shape[1]),
            np.arange(reduced.n_snapshots),
        )
        self.problem = replace(
            original,
            program=reduced.program,
            snapshot=reduced.snapshot,
            unit=reduced.unit,
            integer=original.integer[reduced.columns],
            flows=(),
            security=tuple(criterion.moved(snapshots, place) for criterion in original.security),
            constant=reduced.constant,
        )

    def restore(self, point: Point, is_ray: bool = False) -> Point:
        reduced, program, cuts = self._reduced, self._reduced.program, point.cuts
        (n_rows, n_columns), costs = reduced.shape, 0.0 if is_ray else 1.0
        at = Postsolved(np.zeros(n_columns), np.zeros(n_rows), np.zeros(n_columns), costs)
        dual_activity: Floats = program.matrix.T @ point.y + cuts.matrix.T @ cuts.dual
        at.x[reduced.columns], at.y[reduced.rows] = point.x, point.y
        at.reduced_cost[reduced.columns] = (
            costs * (program.cost + program.curvature * point.x) - dual_activity
        )
        for undo in reversed(reduced.undo):
            undo(at)
        return Point(at.x, at.y, cuts.renumbered(reduced.columns, n_columns))


def _reduce(reduced: ReducedProblem) -> None:
    mark_linking_columns(reduced)
    before = np.inf
    while (size := len(reduced.rows) + len(reduced.columns)) < (1 - MIN_REDUCTION) * before:
        before = size
        for reduce in ROUND:
            reduce(reduced)
            reduced.compact()
    for reduce in (fold_singleton_rows, drop_redundant_rows):
        reduce(reduced)
        reduced.compact()
