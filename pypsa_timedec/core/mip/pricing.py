"""At given prices the units are independent, and each can find its own best relaxed schedule."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    grouped,
    mask_of,
    reduce_rows,
    rows_touching,
)
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import IntegerProgram, MipSolution, Settings, Solution
from pypsa_timedec.core.solvers.highs import Highs
from pypsa_timedec.core.workers.pool import Call


class UnitBlocks:
    """Marks each unit's `own` rows, and gives each column in them its `block`, or else -1."""

    def __init__(self, problem: Dispatch) -> None:
        self._problem, matrix = problem, problem.program.matrix
        by_snapshot = sp.csr_array(
            (np.ones(matrix.nnz), (entry_rows(matrix), problem.snapshot[matrix.indices])),
            shape=(matrix.shape[0], problem.n_snapshots + 1),
        )
        self.own = reduce_rows(np.maximum, by_snapshot, by_snapshot.data) <= tuning.OWN_TERMS
        self.own &= rows_touching(matrix, problem.integer) & ~rows_touching(matrix, problem.is_flow)
        rows = matrix[self.own]
        self._first_column = rows.indices[rows.indptr[:-1]]
        ties = np.ones(rows.nnz), (self._first_column[entry_rows(rows)], rows.indices)
        graph = sp.coo_array(ties, shape=(matrix.shape[1],) * 2)
        block = connected_components(graph, directed=False)[1]
        self.block = np.where(mask_of(rows.indices, len(block)), block, -1)

    def __len__(self) -> int:
        return len(np.unique(self.block[self._first_column]))

    def best_response(self, point: Point, context: Context) -> Point:
        """Return the point with each block's optimum at its prices, and the duals of that.

        Whatever the prices, these duals prove a lower bound.
        """
        point = replace(point, x=point.x.copy(), y=point.y * ~self.own)
        program, y = self._problem.with_cuts(point)
        priced = replace(program, cost=program.reduced_costs(0 * point.x, y))
        for columns, rows, answer in self._solved(priced, "solve", context):
            point.x[columns], point.y[rows] = answer.x, answer.y
        return replace(point, y=self._problem.program.valid_duals(point.y))

    def nearest(self, wanted: Floats, units: Units, context: Context) -> Floats:
        """Return the schedule nearest to these statuses that each unit can run; NaN for the rest.

        A surplus of power is safer than a deficit, so turning a unit off is penalised more.
        """
        program, x = self._problem.program, np.full(len(wanted), np.nan)
        cost = np.zeros(program.n_columns)
        cost[units.status] = np.where(wanted[units.status] > 0.5, -10.0, 1.0)
        priced = replace(program, cost=cost, curvature=0 * cost)
        for columns, _, found in self._solved(priced, "search", context):
            x[columns] = np.nan if found.x is None else found.x
        return x

    def _solved(
        self, program: Program, method: str, context: Context
    ) -> list[tuple[Ints, Ints, Any]]:
        """Return each batch's columns, its rows, and its answer."""

        def batch(columns: Ints, rows: Ints) -> _Batch:
            integer = self._problem.integer[columns]
            return _Batch(program.select(columns, rows), integer, context.settings)

        columns, rows = self._batches()
        calls = [Call(partial(batch, *part), method) for part in zip(columns, rows, strict=True)]
        answers = context.pool.run(calls, lambda done: context.observer.progress(done, len(calls)))
        return list(zip(columns, rows, answers, strict=True))

    def _batches(self) -> tuple[list[Ints], list[Ints]]:
        """Return the columns of each batch of blocks, and its rows."""
        columns, row_block = np.flatnonzero(self.block >= 0), self.block[self._first_column]
        batch = np.cumsum(np.bincount(row_block)) // tuning.BATCH_ROWS
        return (
            grouped(columns, batch[self.block[columns]]),
            grouped(np.flatnonzero(self.own), batch[row_block]),
        )


@dataclass(frozen=True)
class _Batch:
    program: Program
    integer: Mask
    settings: Settings

    def search(self) -> MipSolution:
        return Highs(self.settings).search(IntegerProgram(self.program, self.integer, 0.5, 1.0))

    def solve(self) -> Solution:
        return Highs(self.settings).solve(self.program, None)
