"""At given prices the units are independent, and each can find its own best relaxed schedule."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    column_blocks,
    entry_rows,
    grouped,
    mask_of,
    reduce_rows,
    rows_touching,
)
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.coupling import budgets
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import IntegerProgram, MipSolution, Settings, Solution
from pypsa_timedec.core.solvers.highs import Highs
from pypsa_timedec.core.workers.pool import Call


class UnitBlocks:
    """Marks each unit's `own` rows, and gives each column in them its `block`, or else -1.

    `with_stores`, whatever else is coupled only to its own past counts as a unit too.
    """

    def __init__(self, problem: Dispatch, with_stores: bool = False) -> None:
        self._problem, matrix = problem, problem.program.matrix
        by_snapshot = sp.csr_array(
            (np.ones(matrix.nnz), (entry_rows(matrix), problem.snapshot[matrix.indices])),
            shape=(matrix.shape[0], problem.n_snapshots + 1),
        )
        self.own = rows_touching(matrix, problem.integer)
        if with_stores:
            self.own[np.setdiff1d(problem.coupling, budgets(problem))] = True
        self.own &= reduce_rows(np.maximum, by_snapshot, by_snapshot.data) <= tuning.OWN_TERMS
        self.own &= ~rows_touching(matrix, problem.is_flow)
        rows = matrix[self.own]
        self._first_column = rows.indices[rows.indptr[:-1]]
        block = column_blocks(rows)
        self.block = np.where(mask_of(rows.indices, len(block)), block, -1)

    def among(self, rows: Mask) -> UnitBlocks:
        """Keep only the blocks that own any of these rows."""
        row_block, kept = self.block[self._first_column], copy.copy(self)
        chosen = row_block[rows[self.own]]
        kept.own = mask_of(np.flatnonzero(self.own)[np.isin(row_block, chosen)], len(rows))
        kept.block = np.where(np.isin(self.block, chosen), self.block, -1)
        kept._first_column = self._first_column[np.isin(row_block, chosen)]
        return kept

    def best_response(self, point: Point, context: Context | Settings) -> Point:
        """Return the point with each block's optimum at its prices, and the duals of that.

        Whatever the prices, these duals prove a lower bound. A worker passes only its settings.
        """
        point = replace(point, x=point.x.copy(), y=point.y * ~self.own)
        cost = self._problem.reduced_costs(replace(point, x=0 * point.x))
        priced = replace(self._problem.program, cost=cost)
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
        self, program: Program, method: str, context: Context | Settings
    ) -> list[tuple[Ints, Ints, Any]]:
        """Return each batch's columns, its rows, and its answer."""
        settings = context.settings if isinstance(context, Context) else context

        def batch(columns: Ints, rows: Ints) -> _Batch:
            return _Batch(program.select(columns, rows), self._problem.integer[columns], settings)

        columns, rows = self._batches()
        calls = [Call(partial(batch, *part), method) for part in zip(columns, rows, strict=True)]
        if isinstance(context, Context):
            answers = context.pool.run(calls, partial(context.observer.progress, total=len(calls)))
        else:
            answers = [getattr(call.make(), method)() for call in calls]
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
