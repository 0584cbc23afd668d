"""The relaxation of a large fleet, in which most units are clearly on or clearly off.

Those statuses are fixed, and the rest form a small linear program. At its prices each unit then
looks for a better schedule, which proves a bound and shows the statuses to release. While too
many are fixed, supply may miss demand at a price near the last (Marsten's boxstep method).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, rows_touching, sums
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import SolverError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE, Tolerances
from pypsa_timedec.core.screening.rows import RowSet, solve_screened
from pypsa_timedec.core.screening.working import dense_form
from pypsa_timedec.core.solvers.base import Solution
from pypsa_timedec.core.solvers.chain import SolverChain


def merit_order(problem: Dispatch, units: Units, blocks: UnitBlocks) -> Dispatch:
    """Return the problem without the units' own rows, and with each at its cost at full load."""
    program, status, output = problem.program, units.status, units.output
    cost, lower, upper = (
        program.cost * (blocks.block < 0),
        program.lower.copy(),
        program.upper.copy(),
    )
    cost[output] = program.cost[output] + program.cost[status] / np.maximum(units.most, AT_BOUND)
    ends = np.array([program.lower[status], program.upper[status]])
    lower[output] = np.maximum(lower[output], (units.least * ends).min(axis=0))
    upper[output] = np.minimum(upper[output], (units.most * ends).max(axis=0))
    simple = replace(problem, program=replace(program, cost=cost, lower=lower, upper=upper))
    return simple.select(np.arange(len(cost)), np.flatnonzero(~blocks.own))


def with_either_on(units: Units, statuses: Floats, response: Point) -> Point:
    """Return the units' response, with these statuses on as well. This is seldom short of power."""
    x = response.x.copy()
    x[units.status] = np.maximum(x[units.status], statuses)
    return replace(response, x=x)


class Sifting:
    """Starts from the `merit` order's dispatch and prices, and the units' `response` to them."""

    def __init__(
        self, problem: Dispatch, units: Units, blocks: UnitBlocks, merit: Point, response: Point
    ) -> None:
        self._problem, self._units, self._blocks = problem, units, blocks
        self._point, program = merit, problem.program
        is_on = np.abs(merit.x[units.output]) > AT_BOUND
        self._fixed_at = np.clip(is_on, program.lower[units.status], program.upper[units.status])
        switching = units.around(self._fixed_at > 0, 1) & units.around(self._fixed_at == 0, 1)
        self._free = units.around(self._near_margin(merit) | switching, 1)
        self._release(response, np.ones(len(units), dtype=bool))

        is_balance = (program.row_lower == program.row_upper) & ~problem.is_kirchhoff
        is_balance[problem.coupling] = False
        is_shared = is_balance | rows_touching(program.matrix, blocks.block >= 0)
        self._soft = np.flatnonzero(is_shared & ~blocks.own & ~problem.is_kirchhoff)
        mean_price = np.abs(merit.y[is_balance]).sum() / max(is_balance.sum(), 1)
        self._box = np.full(len(self._soft), tuning.BOX * (mean_price or 1.0))

    def rounds(self, context: Context, gap: float) -> Iterator[Point]:
        """Yield points whose duals each prove a bound. The last is optimal within the `gap`."""
        problem, settings = self._problem, replace(context.settings, presolve=True)
        tolerances, solvers = Tolerances(AT_BOUND, gap), SolverChain(settings)
        stays = ~rows_touching(problem.program.matrix, problem.is_flow) | problem.is_permanent
        rows = RowSet(problem, stays, settings.tolerances.violation)
        program = rows.start_from(problem.program, self._point, problem.mask(problem.snapshot))
        for _ in range(tuning.MAX_SIFTING_ROUNDS):
            program = self._solve_secure(program, rows, solvers)
            context.statistics.solvers.update(solvers.take_count())
            # The best response is quick, and without it the solve would be lost at a deadline.
            with context.without_deadline() as untimed:
                response = self._blocks.best_response(self._point, untimed)
            if tolerances.met_by(problem.certify(point := replace(self._point, y=response.y))):
                yield point
                return
            yield with_either_on(self._units, self._point.x[self._units.status], response)
            self._release(response, self._would_gain(response))
        raise SolverError("the relaxation made no progress")

    def _near_margin(self, merit: Point) -> Mask:
        """Return each snapshot's most expensive entries that run, and cheapest that do not."""
        problem, units = self._problem, self._units
        program, y = problem.with_cuts(merit)
        reduced_cost, size = program.reduced_costs(merit.x, y), np.maximum(units.most, AT_BOUND)
        loss, time = (
            reduced_cost[units.output] + reduced_cost[units.status] / size,
            problem.snapshot[units.status],
        )
        side = 2 * time + (loss < 0)
        order = np.lexsort((np.abs(loss), side))
        size = (size * (program.lower < program.upper)[units.status])[order]
        nearer = np.cumsum(size) - size
        nearer -= nearer[np.searchsorted(side[order], side[order])]
        total = problem.count(time, np.abs(merit.x[units.output]))
        return mask_of(order[nearer < tuning.MARGIN * total[time[order]]], len(units))

    def _would_gain(self, response: Point) -> Mask:
        """Return the entries of the units whose response pays better than their present values."""
        program, y = self._problem.with_cuts(self._point)
        y[: len(self._blocks.own)] *= ~self._blocks.own
        gain = program.reduced_costs(response.x, y) * (self._point.x - response.x)
        block = self._blocks.block + 1
        return np.asarray(sums(block, gain, len(block))[block[self._units.status]] > DUAL_NOISE)

    def _release(self, response: Point, entries: Mask) -> None:
        differs = np.abs(response.x[self._units.status] - self._fixed_at) > AT_BOUND
        self._free |= self._units.around(entries & differs, 1)

    def _solve_secure(self, program: Program, rows: RowSet, solvers: SolverChain) -> Program:
        """Solve until no branch limit is violated; return the program with the added cuts."""
        everywhere = self._problem.mask(self._problem.snapshot)

        def add_violated(found: tuple[Floats, Floats, Floats]) -> bool:
            nonlocal program
            program, violated = rows.screen(program, *found[:2], everywhere, everywhere=True)
            return bool(violated.any())

        x, y, violation = solve_screened(
            lambda: self._solve(program, rows.active, solvers), add_violated
        )
        self._point = rows.point(program, x, y)
        self._box = self._box * np.where(violation > AT_BOUND, 2, 1)
        return program

    def _solve(
        self, program: Program, rows: Mask, solvers: SolverChain
    ) -> tuple[Floats, Floats, Floats]:
        """Return values, duals, and by how much each soft row is violated."""
        problem, x = self._problem, self._point.x.copy()
        fixed: Ints = self._units.status[~self._free]
        x[fixed] = self._fixed_at[~self._free]
        columns = ~mask_of(fixed, len(x)) & ~problem.is_flow
        working = dense_form(
            program, problem.flows, x, columns, rows | mask_of(self._soft, len(rows))
        )
        soft, signs = np.tile(np.searchsorted(working.rows, self._soft), 2), [[1.0], [-1.0]]
        prices = (self._box + signs * self._point.y[self._soft]).ravel()
        boxed = working.program.with_slacks(soft, np.repeat(signs, len(self._soft)), prices)
        guess = Solution(x[columns], np.zeros(boxed.n_rows)).fitted_to(boxed)
        found, y = solvers.solve(boxed, guess), np.zeros(program.n_rows)
        x[columns], slacks = np.split(found.x, [working.program.n_columns])
        y[working.rows] = found.y
        for flows in problem.flows:
            flows.complete(program, x)
            flows.complete_duals(program, y)
        return x, y, slacks.reshape(2, -1).sum(axis=0)
