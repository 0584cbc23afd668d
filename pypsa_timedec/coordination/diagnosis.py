"""Find where an infeasible problem fails, by letting its rows give way at a price."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, mask_of, rows_touching
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.screening.screened import Screened
from pypsa_timedec.solvers.base import Settings

#: The most particular cause is the cheapest, so that "load is unserved" is the last word.
CUT_PRICE, LIMIT_PRICE, COUPLING_PRICE, BALANCE_PRICE = 1.0, 5.0, 30.0, 1000.0


class Shortfalls(NamedTuple):
    """How far rows and cuts must give way; a positive amount means the row falls short."""

    rows: Ints
    amounts: Floats
    cuts: Cuts
    cut_amounts: Floats


@dataclass(frozen=True)
class Elastic:
    """Some snapshots of a problem, without cost, and with slack on its rows."""

    problem: Dispatch
    settings: Settings
    rows: Ints
    signs: Floats

    @classmethod
    def around(
        cls, problem: Dispatch, snapshots: Ints, balances: Ints, settings: Settings
    ) -> Elastic:
        program = problem.program
        outside = ~mask_of(snapshots, problem.n_snapshots)[problem.snapshot]
        rows = problem.rows_of(snapshots)
        rows = rows[~rows_touching(program.matrix[rows], outside)]
        price = np.full(program.n_rows, LIMIT_PRICE)
        price[problem.coupling] = COUPLING_PRICE
        for flows in problem.flows:
            price[flows.rows] = np.inf
        price[balances] = BALANCE_PRICE

        part = problem.select(problem.columns_of(snapshots), rows)
        program, zero = part.program, np.zeros(part.program.n_columns)
        side, soft = np.nonzero(
            np.isfinite([program.row_lower, program.row_upper]) & np.isfinite(price[rows])
        )
        signs = 1.0 - 2.0 * side
        elastic = replace(program, cost=zero, curvature=zero).with_slacks(
            soft, signs, price[rows][soft]
        )
        # A finite range keeps the rows lazy.
        sizes = np.abs([program.row_lower, program.row_upper])
        elastic.upper[len(zero) :] = 10 * sizes[np.isfinite(sizes)].sum() + 1e4
        part = replace(
            part,
            program=elastic,
            snapshot=np.concatenate([part.snapshot, problem.home[rows][soft]]),
            unit=np.concatenate([part.unit, np.ones(len(soft))]),
        )
        return cls(part, settings, rows[soft], signs)

    def shortfalls(self) -> Shortfalls:
        solver = Screened(self.problem, self.settings, cut_price=CUT_PRICE)
        solver.solve()
        x, cuts = solver.point.x, solver.point.cuts
        slack, excess = x[len(x) - len(self.rows) :], cuts.matrix @ x - cuts.limit
        used, broken = (amount > self.settings.tolerances.violation for amount in (slack, excess))
        return Shortfalls(self.rows[used], (self.signs * slack)[used], cuts[broken], excess[broken])
