"""Diving: round some fractional statuses, solve the relaxation again, and repeat.

A status is rounded by a reward for reaching its target, since a bound could make the program
infeasible, or force a costly overload. If the reward is too small, the status is offered twice as
much for the opposite target. So it ends on the side that costs about the least.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, rank_within
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.mip.rounding import rounded_up
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.screening.screened import Screened


class Dive:
    """The `solver` is at the optimum of `program`, whose first columns are the `problem`'s.

    `allowed` is what the gap tolerance allows this problem, in units of cost.
    """

    def __init__(
        self, problem: Dispatch, units: Units, solver: Screened, program: Program, allowed: float
    ) -> None:
        self._problem, self._units, self._solver, self._allowed = problem, units, solver, allowed
        self._program = replace(program, lower=program.lower.copy(), upper=program.upper.copy())
        self._time = problem.snapshot[units.status]
        self._offer = np.zeros(len(units))
        self._may_round_up = tuning.ROUNDING_SHARE * allowed
        #: The latest values. What is still fractional in the end is to be rounded up.
        self.x = solver.values

    def run(self) -> None:
        for _ in range(tuning.MAX_DIVING_ROUNDS):
            value = self.x[self._units.status]
            is_fractional = (value > AT_BOUND) & (value < 1 - AT_BOUND)
            if not is_fractional.any() or self._rounds_up_cheaply():
                return
            self._update_offers(value, is_fractional)
            cost, distance = self._program.cost.copy(), np.abs(value - (self._offer > 0))
            cost[self._units.status] -= self._offer / distance.clip(min=tuning.LEAST_DISTANCE)
            self.x = self._solved(replace(self._program, cost=cost))

    def _update_offers(self, value: Floats, is_fractional: Mask) -> None:
        """Fix the statuses that have arrived, reverse the other offers, and make new ones."""
        offer, program = self._offer, self._program
        has_arrived = (offer != 0) & (np.abs(value - (offer > 0)) <= AT_BOUND)
        arrived = self._units.status[has_arrived]
        program.lower[arrived] = program.upper[arrived] = (offer > 0)[has_arrived]
        offer *= -2.0 * ~has_arrived
        reward = tuning.FIRST_REWARD * self._allowed / len(np.unique(self._time))
        offer[self._next_to_round(value, is_fractional)] = reward

    def _next_to_round(self, value: Floats, is_fractional: Mask) -> Ints:
        """Return each snapshot's largest fractions. The others often fall to zero as these rise."""
        chosen, time = np.flatnonzero(is_fractional & (self._offer == 0)), self._time
        quota = tuning.DIVING_SHARE * np.bincount(time[is_fractional])[time[chosen]]
        is_largest = rank_within(time[chosen], -value[chosen]) < quota
        return chosen[is_largest | (value[chosen] > tuning.NEARLY_ON)]

    def _rounds_up_cheaply(self) -> bool:
        """Round all the rest up, if the statuses' own costs and then a solve show a small loss."""
        program, status = self._program, self._units.status
        x = self.x[: self._problem.program.n_columns]
        whole = rounded_up(self._problem, self._units, x)
        own_cost = np.abs(self._problem.program.cost * (whole - x)).sum()
        if own_cost >= self._may_round_up:
            return False
        self._may_round_up = own_cost / 4
        lower = program.lower.copy()
        lower[status] = np.clip(whole[status], lower[status], program.upper[status])
        with contextlib.suppress(InfeasibleError):
            rounded = self._solved(replace(program, lower=lower))
            loss = program.objective(rounded) - program.objective(self.x)
            if loss <= 2 * tuning.ROUNDING_SHARE * self._allowed:
                self.x = rounded
                return True
        return False

    def _solved(self, program: Program) -> Floats:
        bounds = {"lower": program.lower.copy(), "upper": program.upper.copy()}
        self._solver.change_columns(replace(program, **bounds))
        self._solver.solve()
        return self._solver.values
