"""The smallest moves that make outages safe, found for many outages in one linear program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from timedec_core.arrays import Floats, Ints, placed, rank_within
from timedec_core.problem.program import Program
from timedec_core.problem.tolerances import Tolerances
from timedec_core.security.factors import BranchOutages
from timedec_core.solvers.base import Settings
from timedec_core.solvers.highs import Highs

#: A move's cost, against 1 for a remaining overload and more for a remaining imbalance.
MOVE_COST = 1e-7
IMBALANCE_COST = 10.0
BRANCHES_PER_ROUND = 4


@dataclass(frozen=True)
class Emergencies:
    """Grid states just after an outage, one to a line.

    `outage` is the failed branch's place in `outages`, or -1. `flows` and `imbalance`
    (by area) are those before any move. A bus can add `rise` or withdraw `fall`.
    """

    outages: BranchOutages
    outage: Ints
    flows: Floats
    limits: Floats
    imbalance: Floats
    rise: Floats
    fall: Floats

    def flows_after(self, moves: Floats, cases: Ints) -> Floats:
        shift = self.outages.topology.flows(moves[cases])
        return self.flows[cases] + self.outages.redistribute(shift, self.outage[cases])


class Relief(NamedTuple):
    """The moves by bus, and what they leave unmet.

    Where something is unmet, the prices prove it: `branch_prices` (signed like the flow)
    and `area_prices` weigh the limits into one that no move can satisfy.
    """

    moves: Floats
    shortfall: Floats
    branch_prices: Floats
    area_prices: Floats


def relieve(cases: Emergencies, tolerance: float) -> Relief:
    """Solve every case, watching only the branches that turn out to overload."""
    count, members = len(cases.outage), cases.outages.topology.members
    no_prices = np.zeros_like(cases.flows), np.zeros_like(cases.imbalance)
    relief = Relief(_shared_response(cases), np.zeros(count), *no_prices)
    balanced = cases.imbalance + relief.moves @ members
    unbalanced = np.flatnonzero(np.abs(balanced).max(axis=1) > tolerance)
    watched = np.zeros(cases.flows.shape, dtype=np.int8)
    doubt = 10 * MOVE_COST * (cases.rise + cases.fall).sum(axis=1)
    open_cases = np.arange(count)
    while open_cases.size:
        flows = cases.flows_after(relief.moves, open_cases)
        excess = np.abs(flows) - cases.limits[open_cases]
        side = np.where(flows < 0, 2, 1).astype(np.int8)
        row, branch = np.nonzero((excess > tolerance) & (watched[open_cases] & side == 0))
        worst = rank_within(row, -excess[row, branch]) < BRANCHES_PER_ROUND
        row, branch = row[worst], branch[worst]
        watched[open_cases[row], branch] |= side[row, branch]
        open_cases, unbalanced = np.union1d(open_cases[row], unbalanced), unbalanced[:0]
        if open_cases.size:
            _solve(cases, open_cases, watched, relief, MOVE_COST)
            # The cost of moving may have left a trace of overload that could be cleared.
            shortfall = relief.shortfall[open_cases]
            doubtful = open_cases[(shortfall > tolerance) & (shortfall < doubt[open_cases])]
            if doubtful.size:
                _solve(cases, doubtful, watched, relief, 0.0)
            open_cases = open_cases[relief.shortfall[open_cases] <= tolerance]
    return relief


def _shared_response(cases: Emergencies) -> Floats:
    """Cover each area's imbalance in proportion to what its buses can give."""
    if not cases.imbalance.any():
        return np.zeros_like(cases.rise)
    area = cases.outages.topology.area
    need = -cases.imbalance[:, area]
    room = np.where(need > 0, cases.rise, cases.fall)
    total = (room @ cases.outages.topology.members)[:, area]
    return room * np.clip(np.divide(need, total, out=np.zeros_like(need), where=total > 0), -1, 1)


def _solve(
    cases: Emergencies, chosen: Ints, watched: Ints, relief: Relief, move_cost: float
) -> None:
    """Minimise the worst overload of the watched branches, and record it in `relief`."""
    count, n_areas = len(chosen), cases.imbalance.shape[1]
    direction, case, bus = np.nonzero(np.stack([cases.rise[chosen], cases.fall[chosen]]) > 0)
    step = 1.0 - 2.0 * direction
    room = np.where(step > 0, cases.rise[chosen[case], bus], cases.fall[chosen[case], bus])
    n_buses = cases.rise.shape[1]
    to_buses = sp.csr_array(
        (step, (case * n_buses + bus, np.arange(len(bus)))), shape=(count * n_buses, len(bus))
    )

    side, row_case, branch = np.nonzero(np.stack([watched[chosen] & 1, watched[chosen] & 2]))
    sign = 1.0 - 2.0 * side
    relieving = sign[:, None] * cases.outages.sensitivities(cases.outage[chosen[row_case]], branch)
    columns = (row_case[:, None] * n_buses + np.arange(n_buses)).ravel()
    on_buses = sp.csr_array(
        (relieving.ravel(), columns, np.arange(len(branch) + 1) * n_buses),
        shape=(len(branch), count * n_buses),
    )
    slack = cases.limits[chosen[row_case], branch] - sign * cases.flows[chosen[row_case], branch]
    overload = -placed(np.arange(len(branch)), row_case, len(branch), count)

    n_balances = count * n_areas
    area = cases.outages.topology.area
    balances = sp.csr_array(
        (step, (case * n_areas + area[bus], np.arange(len(bus)))), shape=(n_balances, len(bus))
    )
    need, one = -cases.imbalance[chosen].ravel(), sp.eye_array(n_balances)

    unit = float(room.max(initial=0.0)) or 1.0
    cost = np.repeat([move_cost, 1.0, IMBALANCE_COST], [len(bus), count, 2 * n_balances])
    program = Program(
        cost / MOVE_COST,
        np.zeros(len(cost)),
        np.zeros(len(cost)),
        np.concatenate([room / unit, np.full(count + 2 * n_balances, np.inf)]),
        sp.block_array(
            [[on_buses @ to_buses, overload, None, None], [balances, None, one, -one]], format="csr"
        ),
        np.concatenate([np.full(len(branch), -np.inf), need / unit]),
        np.concatenate([slack, need]) / unit,
    )
    options = {"dual_feasibility_tolerance": 1e-5}
    x, y, _ = Highs(Settings(Tolerances(0.0, 0.0), options=options)).solve(program, None)
    moved, unmet, unbalanced = np.split(x * unit, [len(bus), len(bus) + count])
    relief.moves[chosen] = (to_buses @ moved).reshape(count, n_buses)
    imbalance = unbalanced.reshape(2, count, n_areas).sum(axis=(0, 2))
    relief.shortfall[chosen] = unmet + IMBALANCE_COST * imbalance
    of_branches, of_areas = np.split(-y * MOVE_COST, [len(branch)])
    relief.branch_prices[chosen] = 0.0
    np.add.at(relief.branch_prices, (chosen[row_case], branch), sign * np.maximum(of_branches, 0.0))
    relief.area_prices[chosen] = of_areas.reshape(count, n_areas)
