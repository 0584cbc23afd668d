"""Diving: round some fractional statuses, solve the relaxation again, and repeat.

A status is rounded by a reward for reaching its target, since a bound could make the program
infeasible, or force a costly overload. If the reward is too small, the status is offered twice as
much for the opposite target. So it ends on the side that costs about the least.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, rank_within
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.screening.screened import Screened


def dive(solver: Screened, program: Program, status: Ints, time: Ints, reward: float) -> None:
    """Move the `solver` from the optimum of `program` to a point at which each `status` is binary.

    `time` is each one's snapshot, and `reward` the first offer, in units of cost.
    """
    lower, upper, offer = program.lower.copy(), program.upper.copy(), np.zeros(len(status))
    for _ in range(tuning.MAX_DIVING_ROUNDS):
        value = solver.values[status]
        is_fractional = (value > AT_BOUND) & (value < 1 - AT_BOUND)
        if not is_fractional.any():
            return
        has_arrived = (offer != 0) & (np.abs(value - (offer > 0)) <= AT_BOUND)
        lower[status[has_arrived]] = upper[status[has_arrived]] = (offer > 0)[has_arrived]
        offer *= -2.0 * ~has_arrived
        offer[_next_to_round(value, time, is_fractional, offer == 0)] = reward

        cost = program.cost.copy()
        cost[status] -= offer / np.abs(value - (offer > 0)).clip(min=tuning.NEARLY_ON / 8)
        solver.change_columns(replace(program, cost=cost, lower=lower.copy(), upper=upper.copy()))
        solver.solve()


def _next_to_round(value: Floats, time: Ints, is_fractional: Mask, has_no_offer: Mask) -> Ints:
    """Return each snapshot's largest fractions. The others often fall to zero as these rise."""
    chosen = np.flatnonzero(is_fractional & has_no_offer)
    quota = tuning.DIVING_SHARE * np.bincount(time[is_fractional])[time[chosen]]
    is_largest = rank_within(time[chosen], -value[chosen]) < quota
    return chosen[is_largest | (value[chosen] > tuning.NEARLY_ON)]
