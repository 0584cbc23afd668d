"""The flows that a security criterion watches, and the search for overloads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, rank_within
from pypsa_timedec.security.factors import BLOCK, BranchOutages

#: Neighbouring states have alike flows, so they share one pass over all pairs.
STATES_PER_PASS = 12


class Overloads(NamedTuple):
    """Post-outage flows near or above their limit."""

    state: Ints
    outage: Ints
    branch: Ints
    flow: Floats
    excess: Floats

    def worst_by(self, key: Ints, width: int) -> Overloads:
        """Keep the largest excess for each state and value of `key`."""
        worst = rank_within(self.state * width + key, -self.excess) == 0
        return Overloads(*(field[worst] for field in self))


def overloads(
    outages: BranchOutages, flows: Floats, limits: Floats, worst_by: str | None = None
) -> Iterator[Overloads]:
    """Yield, in parts, every post-outage flow above `limits`; both are states by branches.

    With `worst_by`, a part has only each state's worst for each "branch" or "outage".
    """
    for first in range(0, len(flows), STATES_PER_PASS):
        states = slice(first, first + STATES_PER_PASS)
        flow, limit = flows[states], limits[states]
        for outage, branch in _suspects(outages, flow, limit):
            if worst_by == "branch":
                order = np.argsort(branch, kind="stable")
                outage, branch = outage[order], branch[order]
            after = flow.take(outages.branch[outage], axis=1) * outages.factors[outage, branch]
            after += flow.take(branch, axis=1)
            excess = np.abs(after) - limit.take(branch, axis=1)
            groups = branch if worst_by == "branch" else outage
            state, pair = _worst_in_groups(excess, groups) if worst_by else np.nonzero(excess > 0)
            if state.size:
                yield Overloads(
                    state + first,
                    outage[pair],
                    branch[pair],
                    after[state, pair],
                    excess[state, pair],
                )


def _suspects(outages: BranchOutages, flow: Floats, limit: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield, in parts, the pairs of an outage and a branch that may overload in some state."""
    peak, room = np.abs(flow).max(axis=0), (limit - np.abs(flow)).min(axis=0)
    step = max(1, BLOCK // max(flow.shape[1], 1) // 8)
    for start in range(0, len(outages.branch), step):
        part = slice(start, start + step)
        shift = np.abs(outages.factors[part])
        shift *= peak[outages.branch[part], None]
        outage, branch = np.divmod(np.flatnonzero(shift > room), flow.shape[1])
        if outage.size:
            yield outage + start, branch


def _worst_in_groups(excess: Floats, group: Ints) -> tuple[Ints, Ints]:
    """Return the line and the column of each sorted group's largest excess, if it is positive."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    largest = np.maximum.reduceat(excess, starts, axis=1)
    largest[largest <= 0] = np.nan
    is_worst = excess == np.repeat(largest, np.diff(starts, append=len(group)), axis=1)
    line, column = np.divmod(np.flatnonzero(is_worst), len(group))
    first_in_tie = np.diff(line * (group[-1] + 1) + group[column], prepend=-1) != 0
    return line[first_in_tie], column[first_in_tie]


@dataclass(frozen=True)
class Exposure:
    """The watched flows of one topology, by state (a snapshot in a scenario) and branch.

    `flows`, `losses` and, by branch, `capacity` are columns, with -1 for none. `limits`
    hold after an outage: per unit of a branch's capacity if it has that column, and else
    in MVA. They are infinite on branches that are not monitored. The ids name outages
    and branches across topologies.
    """

    outages: BranchOutages
    outage_ids: Ints
    branch_ids: Ints
    snapshot: Ints
    scenario: Ints
    flows: Ints
    losses: Ints
    capacity: Ints
    limits: Floats

    def limits_at(self, x: Floats, states: Ints) -> Floats:
        """Return the limits in MVA, for the capacities in `x`."""
        size = np.where(self.capacity >= 0, np.maximum(x[self.capacity], 0.0), 1.0)
        return np.asarray(self.limits[states] * size)

    def fixed_limits(self, state: Ints, branch: Ints) -> Floats:
        """Return the part of each limit that does not depend on a capacity column."""
        return np.where(self.capacity[branch] >= 0, 0.0, self.limits[state, branch])

    def room(self, x: Floats, states: Ints) -> Floats:
        """Return the limits less the losses, which count against them in PyPSA."""
        losses = self.losses[states]
        return self.limits_at(x, states) - np.where(losses >= 0, x[losses], 0.0)

    def worst(self, x: Floats, states: Ints, allowance: Floats | float, by: str) -> Overloads:
        """Return the worst overload of each branch, or of each outage, in `states`."""
        limits = self.room(x, states) + allowance
        width = max(len(self.branch_ids), len(self.outage_ids))
        parts = list(overloads(self.outages, x[self.flows[states]], limits, worst_by=by))
        if not parts:
            none = np.empty(0, dtype=np.int64)
            return Overloads(none, none, none, np.empty(0), np.empty(0))
        found = Overloads(*map(np.concatenate, zip(*parts, strict=True)))
        found = found.worst_by(getattr(found, by), width)
        return found._replace(state=states[found.state])

    def moved(self, snapshots: Ints, columns: Ints) -> Exposure:
        """Renumber snapshots and columns, and drop the snapshots that move to -1."""
        states = snapshots[self.snapshot] >= 0
        return replace(
            self,
            snapshot=snapshots[self.snapshot[states]],
            scenario=self.scenario[states],
            flows=columns[self.flows[states]],
            losses=columns[self.losses[states]],
            capacity=columns[self.capacity],
            limits=self.limits[states],
        )
