"""The smallest moves that make outages safe, found for many outages in one linear program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, placed, rank_within
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.security.outages import BranchOutages
from pypsa_timedec.core.security.units import Ports
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.solvers.highs import Highs

#: A move's cost, against 1 for a remaining overload and more for a remaining imbalance.
MOVE_COST = 1e-7
IMBALANCE_COST = 10.0
BRANCHES_PER_ROUND = 4


@dataclass(frozen=True)
class PostOutageCases:
    """Grid states just after an outage, one in each row.

    `outage` is each one's place in `outages`. `flows` and `imbalance`
    (by area) are those before any move. Each bus, and then each of the `links`, can move up by
    `rise` or down by `fall`.
    """

    outages: BranchOutages
    outage: Ints
    flows: Floats
    limits: Floats
    imbalance: Floats
    rise: Floats
    fall: Floats
    links: Ports
    #: By link, the branch whose phase it shifts, or -1.
    shifted: Ints

    def to_buses(self, case: Ints, mover: Ints) -> Sparse:
        """Return what a move of one by each of these injects, by bus."""
        n_buses, row = self.outages.topology.n_buses, np.arange(len(case))
        at_bus, link = mover < n_buses, mover[mover >= n_buses] - n_buses
        gain, bus = self.links.gain[case[~at_bus], link], self.links.bus[link]
        rows = np.append(row[at_bus], np.repeat(row[~at_bus], bus.shape[1]))
        entries = np.append(np.ones(at_bus.sum()), gain), (rows, np.append(mover[at_bus], bus))
        return sp.csr_array(entries, shape=(len(case), n_buses))

    def injections(self, moves: Floats, cases: Ints) -> Floats:
        n_buses = self.outages.topology.n_buses
        by_bus, by_link = moves[cases, :n_buses], moves[cases, n_buses:, None]
        places = np.arange(len(cases))[:, None, None], self.links.bus
        np.add.at(by_bus, places, by_link * self.links.gain[cases])
        return by_bus

    def flows_of(self, moves: Floats, cases: Ints) -> Floats:
        """Return the flows that the moves would cause in the intact grid."""
        topology, shifters = self.outages.topology, np.flatnonzero(self.shifted >= 0)
        flows = topology.flows(self.injections(moves, cases))
        flows[:, self.shifted[shifters]] -= moves[cases][:, topology.n_buses + shifters]
        return flows

    def flows_after(self, moves: Floats, cases: Ints) -> Floats:
        flows, moved = self.flows[cases], moves[cases].any(axis=1)
        shift = self.flows_of(moves, cases[moved])
        flows[moved] += self.outages.redistribute(shift, self.outage[cases[moved]])
        return flows


class Redispatch(NamedTuple):
    """The moves by bus and link, and the violation that remains.

    Where a violation remains, the duals prove it: `branch_prices` (signed like the flow)
    and `area_prices` combine the limits into one that no move can satisfy.
    """

    moves: Floats
    violation: Floats
    branch_prices: Floats
    area_prices: Floats


def find_redispatch(cases: PostOutageCases, tolerance: float) -> Redispatch:
    """Solve every case, monitoring only the branches that turn out to overload."""
    count, members = len(cases.outage), cases.outages.topology.members
    no_prices = np.zeros_like(cases.flows), np.zeros_like(cases.imbalance)
    redispatch = Redispatch(_shared_response(cases), np.zeros(count), *no_prices)
    balanced = cases.imbalance + cases.injections(redispatch.moves, np.arange(count)) @ members
    unbalanced = np.flatnonzero(np.abs(balanced).max(axis=1) > tolerance)
    watched = np.zeros(cases.flows.shape, dtype=np.int8)
    recheck_below = 10 * MOVE_COST * (cases.rise + cases.fall).sum(axis=1)
    open_cases = np.arange(count)
    while open_cases.size:
        flows = cases.flows_after(redispatch.moves, open_cases)
        excess = np.abs(flows) - cases.limits[open_cases]
        side = np.where(flows < 0, 2, 1).astype(np.int8)
        row, branch = np.nonzero((excess > tolerance) & (watched[open_cases] & side == 0))
        worst = rank_within(row, -excess[row, branch]) < BRANCHES_PER_ROUND
        row, branch = row[worst], branch[worst]
        watched[open_cases[row], branch] |= side[row, branch]
        open_cases, unbalanced = np.union1d(open_cases[row], unbalanced), unbalanced[:0]
        if open_cases.size:
            _solve(cases, open_cases, watched, redispatch, MOVE_COST)
            # The cost of moving may have left a tiny overload that could be cleared.
            violation = redispatch.violation[open_cases]
            to_recheck = open_cases[
                (violation > tolerance) & (violation < recheck_below[open_cases])
            ]
            if to_recheck.size:
                _solve(cases, to_recheck, watched, redispatch, 0.0)
            open_cases = open_cases[redispatch.violation[open_cases] <= tolerance]
    return redispatch


def _shared_response(cases: PostOutageCases) -> Floats:
    """Cover each area's imbalance in proportion to what its buses can give."""
    topology, moves = cases.outages.topology, np.zeros_like(cases.rise)
    if cases.imbalance.any():
        buses, need = slice(topology.n_buses), -cases.imbalance[:, topology.area]
        room = np.where(need > 0, cases.rise[:, buses], cases.fall[:, buses])
        total = (room @ topology.members)[:, topology.area]
        share = np.divide(need, total, out=np.zeros_like(need), where=total > 0)
        moves[:, buses] = room * np.clip(share, -1, 1)
    return moves


def _solve(
    cases: PostOutageCases, chosen: Ints, watched: Ints, redispatch: Redispatch, move_cost: float
) -> None:
    """Minimise the worst overload of the watched branches, and record it in `redispatch`."""
    count, n_areas = len(chosen), cases.imbalance.shape[1]
    direction, case, mover = np.nonzero(np.stack([cases.rise[chosen], cases.fall[chosen]]) > 0)
    step, topology = 1.0 - 2.0 * direction, cases.outages.topology
    room = np.where(step > 0, cases.rise[chosen[case], mover], cases.fall[chosen[case], mover])
    n_buses, injected = topology.n_buses, cases.to_buses(chosen[case], mover).tocoo()
    amount, column, bus = step[injected.row] * injected.data, injected.row, injected.col
    to_buses = sp.csr_array(
        (amount, (case[column] * n_buses + bus, column)), shape=(count * n_buses, len(mover))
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
    own_branch = np.append(np.full(n_buses, -1), cases.shifted)[mover]
    shifter = np.flatnonzero(own_branch >= 0)
    row, k = np.nonzero(
        (branch[:, None] == own_branch[shifter]) & (row_case[:, None] == case[shifter])
    )
    on_flows = on_buses @ to_buses - sp.csr_array(
        (sign[row] * step[shifter[k]], (row, shifter[k])), shape=(len(branch), len(mover))
    )
    overload = -placed(np.arange(len(branch)), row_case, len(branch), count)

    n_balances = count * n_areas
    balance = case[column] * n_areas + topology.area[bus]
    balances = sp.csr_array((amount, (balance, column)), shape=(n_balances, len(mover)))
    need, one = -cases.imbalance[chosen].ravel(), sp.eye_array(n_balances)

    unit = float(room.max(initial=0.0)) or 1.0
    cost = np.repeat([move_cost, 1.0, IMBALANCE_COST], [len(mover), count, 2 * n_balances])
    program = Program(
        cost / MOVE_COST,
        np.zeros(len(cost)),
        np.zeros(len(cost)),
        np.concatenate([room / unit, np.full(count + 2 * n_balances, np.inf)]),
        sp.block_array(
            [[on_flows, overload, None, None], [balances, None, one, -one]], format="csr"
        ),
        np.concatenate([np.full(len(branch), -np.inf), need / unit]),
        np.concatenate([slack, need]) / unit,
    )
    options = {"dual_feasibility_tolerance": 1e-5}
    x, y, _ = Highs(Settings(Tolerances(0.0, 0.0), options=options)).solve(program, None)
    moved, unmet, unbalanced = np.split(x * unit, [len(mover), len(mover) + count])
    redispatch.moves[chosen] = 0.0
    np.add.at(redispatch.moves, (chosen[case], mover), step * moved)
    imbalance = unbalanced.reshape(2, count, n_areas).sum(axis=(0, 2))
    redispatch.violation[chosen] = unmet + IMBALANCE_COST * imbalance
    of_branches, of_areas = np.split(-y * MOVE_COST, [len(branch)])
    redispatch.branch_prices[chosen] = 0.0
    np.add.at(
        redispatch.branch_prices, (chosen[row_case], branch), sign * np.maximum(of_branches, 0.0)
    )
    redispatch.area_prices[chosen] = of_areas.reshape(count, n_areas)
