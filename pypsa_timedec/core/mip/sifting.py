"""The relaxation of a large fleet, in which most units are clearly on or clearly off.

Those statuses are fixed, and the rest form a small linear program. At its prices each unit then
looks for a better schedule, which proves a bound and shows the statuses to release. While too
many are fixed, supply may miss demand at a price near the last (Marsten's boxstep method).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import (
    Floats,
    Mask,
    mask_of,
    positions_of,
    rows_touching,
    sums,
)
from pypsa_timedec.core.failures import InfeasibleError, SolverError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.pricing import UnitBlocks
from pypsa_timedec.core.mip.units import Units, at
from pypsa_timedec.core.problem.bounds import implied_rows
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND, DUAL_NOISE
from pypsa_timedec.core.screening.screened import Screened
from pypsa_timedec.core.solvers.base import Settings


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


class Sifting:
    """Starts from the `merit` order's dispatch and prices, and the units' `response` to them.

    The `solver` has the problem's columns, followed by the slacks of the boxstep method.
    """

    def __init__(
        self, problem: Dispatch, units: Units, merit: Point, response: Floats, settings: Settings
    ) -> None:
        self._problem, self._units, self._settings = problem, units, settings
        self._blocks, program = UnitBlocks(problem), problem.program
        #: The latest optimum of the small program.
        self.point = self._merit = merit
        is_on = np.abs(merit.x[units.output]) > AT_BOUND
        self._fixed_at = np.clip(is_on, program.lower[units.status], program.upper[units.status])
        switching = units.around(self._fixed_at > 0, 1) & units.around(self._fixed_at == 0, 1)
        self._free = units.around(self._near_margin(tuning.MARGIN) | switching, 1)
        self._release(response, np.ones(len(units), dtype=bool))

        is_balance = (program.row_lower == program.row_upper) & ~problem.is_kirchhoff
        is_balance[problem.coupling] = False
        is_shared = is_balance | rows_touching(program.matrix, self._blocks.block >= 0)
        self._soft = np.flatnonzero(is_shared & ~self._blocks.own & ~problem.is_kirchhoff)
        mean_price = np.abs(merit.y[is_balance]).sum() / max(is_balance.sum(), 1)
        self._box = np.full(len(self._soft), tuning.BOX * (mean_price or 1.0))
        self.solver = self._first_solver(merit)

    def solve(self, gap: float) -> None:
        """Bring the `point` to the relaxation's optimum, within the `gap` in units of cost."""
        problem, size = self._problem, self._problem.program.n_columns
        for _ in range(tuning.MAX_SIFTING_ROUNDS):
            self._solve_small_program()
            found = self.solver.point
            position = positions_of(np.arange(size), len(found.x))
            self.point = Point(found.x[:size], found.y, found.cuts.renumbered(position, size))
            response = self._blocks.best_response(self.point, self._settings)
            is_missed = found.x[size:].reshape(2, -1).sum(axis=0) > AT_BOUND
            error, n_free = (
                problem.certify(replace(self.point, y=response.y)).error,
                self._free.sum(),
            )
            if error > gap:
                self._release(response.x, self._would_gain(response.x))
            if self._free.sum() == n_free and not is_missed.any():
                return
            if self._free.sum() > tuning.COLD_START_GROWTH * n_free:
                self.solver.forget_basis()
            self._box = self._box * np.where(is_missed, 2, 1)
            self.solver.change_columns(self.program(self._box))
        raise SolverError("the relaxation made no progress")

    def _solve_small_program(self) -> None:
        """Branch limits have no slack, so the fixed statuses may violate them. Then free more."""
        margin = tuning.MARGIN
        while True:
            self._use_rows_of_free_units()
            try:
                return self.solver.solve()
            except InfeasibleError:
                if self._free.all():
                    raise
            margin *= tuning.MARGIN_GROWTH
            self._free |= self._near_margin(margin) | (margin > 1)
            self.solver.change_columns(self.program(self._box))

    def program(self, box: Floats | float) -> Program:
        """Return the small program, whose prices stay within the `box` around the last ones."""
        soft, signs = self._soft, np.array([[1.0], [-1.0]])
        prices = (box + signs * self.point.y[soft]).ravel()
        return self._restricted().with_slacks(np.tile(soft, 2), np.repeat(signs, len(soft)), prices)

    def _restricted(self) -> Program:
        """Fix the statuses that are not free, and the starts and stops that follow from them."""
        units, status, program = self._units, self._fixed_at, self._problem.program
        lower, upper, is_fixed = program.lower.copy(), program.upper.copy(), ~self._free
        output = units.output[is_fixed]
        lower[output] = np.maximum(lower[output], (units.least * status)[is_fixed])
        upper[output] = np.maximum(
            np.minimum(upper[output], (units.most * status)[is_fixed]), lower[output]
        )
        is_known = is_fixed & at(is_fixed, units.before, False)
        change = status - at(status, units.before, 0.0)
        for columns, values, chosen in [
            (units.status, status, is_fixed),
            (units.start, change.clip(min=0.0), is_known & (units.start >= 0)),
            (units.stop, (-change).clip(min=0.0), is_known & (units.stop >= 0)),
        ]:
            lower[columns[chosen]] = upper[columns[chosen]] = values[chosen]
        return replace(program, lower=lower, upper=upper)

    def _first_solver(self, merit: Point) -> Screened:
        program = self.program(self._box)
        problem = self._problem.extended(program, np.tile(self._problem.home[self._soft], 2))
        x = np.append(merit.x, np.zeros(2 * len(self._soft)))
        x[self._units.status] = self._fixed_at
        cuts = merit.cuts.renumbered(np.arange(len(merit.x)), len(x))
        return Screened(problem, replace(self._settings, presolve=True), Point(x, merit.y, cuts))

    def _use_rows_of_free_units(self) -> None:
        """Screening would find these rows only one by one."""
        program, own = self.solver.program, np.flatnonzero(self._blocks.own)
        is_free = program.lower < program.upper
        is_free[: len(self._problem.integer)] &= self._problem.integer
        wanted = own[rows_touching(program.matrix[own], is_free)]
        self.solver.use_rows(wanted, without=implied_rows(program, own))

    def _near_margin(self, share: float) -> Mask:
        """Return each snapshot's marginal entries, and those next to them in the merit order."""
        problem, units, merit = self._problem, self._units, self._merit
        reduced_cost, size = problem.reduced_costs(merit), np.maximum(units.most, AT_BOUND)
        loss = reduced_cost[units.output] + reduced_cost[units.status] / size
        time, output = problem.snapshot[units.status], np.abs(merit.x[units.output])
        side = 2 * time + (loss < 0)
        order = np.lexsort((np.abs(loss), side))
        size = (size * (problem.program.lower < problem.program.upper)[units.status])[order]
        nearer = np.cumsum(size) - size
        nearer -= nearer[np.searchsorted(side[order], side[order])]
        is_near = nearer < share * problem.count(time, output)[time[order]]
        # On a congested grid, many units are marginal at once.
        is_marginal = (output > AT_BOUND) & (output < units.most - AT_BOUND)
        return mask_of(order[is_near], len(units)) | is_marginal

    def _would_gain(self, response: Floats) -> Mask:
        """Return the entries of the units whose response pays better than their present values."""
        prices = replace(self.point, y=self.point.y * ~self._blocks.own)
        gain = self._problem.reduced_costs(prices) * (self.point.x - response)
        block = self._blocks.block + 1
        return np.asarray(sums(block, gain, len(block))[block[self._units.status]] > DUAL_NOISE)

    def _release(self, response: Floats, entries: Mask) -> None:
        differs = np.abs(response[self._units.status] - self._fixed_at) > AT_BOUND
        self._free |= self._units.around(entries & differs, 1)
