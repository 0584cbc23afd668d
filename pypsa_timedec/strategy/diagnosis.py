"""Find where an infeasible problem fails, by letting its rows give way at a price."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, rows_touching, sums
from pypsa_timedec.decomposition.residents import Workforce
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.scaled import Scaled
from pypsa_timedec.screening.screened import Screened
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.workers.pool import Call

#: The most particular cause is the cheapest, so that "load is unserved" is the last word.
CUT_PRICE, LIMIT_PRICE, COUPLING_PRICE, BALANCE_PRICE = 1.0, 5.0, 30.0, 1000.0


class Shortfalls(NamedTuple):
    """How far rows and cuts must give way; a positive amount means the row falls short."""

    rows: Ints
    amounts: Floats
    cuts: Cuts
    cut_amounts: Floats

    @property
    def worst(self) -> float:
        return float(np.abs(np.append(self.amounts, self.cut_amounts)).max(initial=0.0))

    def beyond(self, noise: float) -> Shortfalls:
        rows, cuts = np.abs(self.amounts) > noise, self.cut_amounts > noise
        return Shortfalls(
            self.rows[rows], self.amounts[rows], self.cuts[cuts], self.cut_amounts[cuts]
        )

    def granted(self, problem: Dispatch) -> Dispatch:
        """Return the problem with its rows moved by what they lack."""
        program = problem.program
        shift = sums(self.rows, self.amounts, program.n_rows)
        program = replace(
            program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
        )
        return replace(problem, program=program, leeway=float(self.cut_amounts.max(initial=0.0)))


def diagnose(scaled: Scaled, suspects: Ints, workforce: Workforce, tolerance: float) -> Shortfalls:
    """Look for a cause beyond the tolerance in the suspected snapshots, and failing that in all."""
    problem, settings = scaled.problem, workforce.settings
    everywhere = np.arange(problem.n_snapshots)
    for snapshots in (
        [suspects, everywhere] if 0 < len(suspects) < len(everywhere) else [everywhere]
    ):
        make = partial(Elastic.around, problem, snapshots, scaled.balances, settings)
        found: Shortfalls = workforce.pool.run([Call(make, "shortfalls")])[0]
        if found.worst > tolerance:
            return found.beyond(settings.tolerances.violation)
    return found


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
        program, snapshots = problem.program, np.append(snapshots, problem.n_snapshots)
        outside = ~problem.mask(snapshots)[problem.snapshot]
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
        part = part.extended(elastic, problem.home[rows][soft])
        return cls(part, settings, rows[soft], signs)

    def shortfalls(self) -> Shortfalls:
        solver = Screened(self.problem, self.settings, cut_price=CUT_PRICE)
        solver.solve()
        x, cuts = solver.point.x, solver.point.cuts
        slack, excess = x[len(x) - len(self.rows) :], cuts.excess(x)
        return Shortfalls(self.rows, self.signs * slack, cuts, excess.clip(0.0)).beyond(0.0)
