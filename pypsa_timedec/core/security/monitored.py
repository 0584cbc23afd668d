"""The flows that a security criterion monitors, and their limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, places_in
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.security.outages import BranchOutages
from pypsa_timedec.core.security.overloads import Overloads, OverloadSearch


class Excesses(NamedTuple):
    """Post-outage flows above their limit by an `amount`, under the ids that all grids share."""

    snapshot: Ints
    scenario: Ints
    outage: Ints
    branch: Ints
    amount: Floats


def _values(x: Floats, columns: Ints) -> Floats:
    return np.where(columns >= 0, x[columns], 0.0)


@dataclass(frozen=True)
class MonitoredFlows:
    """The monitored flows of one topology, by state (a snapshot in a scenario) and branch.

    `flows`, `losses`, `overloads` and, by branch, `capacity` are columns, with -1 for none.
    `limits` hold after an outage: per unit of a branch's capacity if it has that column, and
    else in MVA. They are infinite on branches that are not monitored. A flow may exceed them
    by the overload that is paid for, and without limit where it is `free`. The ids name outages
    and branches across topologies.
    """

    outages: BranchOutages
    #: It covers the first outages, in which no unit fails.
    search: OverloadSearch
    outage_ids: Ints
    branch_ids: Ints
    snapshot: Ints
    scenario: Ints
    flows: Ints
    losses: Ints
    capacity: Ints
    limits: Floats
    overloads: Ints
    free: Mask

    @property
    def is_strict(self) -> bool:
        return not (self.free.any() or (self.overloads >= 0).any())

    def strict(self) -> MonitoredFlows:
        """Return a copy in which no limit may be exceeded."""
        return replace(
            self, overloads=np.full_like(self.overloads, -1), free=np.zeros_like(self.free)
        )

    def limits_at(self, x: Floats, states: Ints) -> Floats:
        """Return the limits in MVA, for the capacities in `x`."""
        size = np.where(self.capacity >= 0, np.maximum(x[self.capacity], 0.0), 1.0)
        limits = self.limits[states]
        return np.multiply(limits, size, out=limits, where=np.isfinite(limits))

    def fixed_limits(self, state: Ints, branch: Ints) -> Floats:
        """Return the part of each limit that does not depend on a capacity column."""
        return np.where(self.capacity[branch] >= 0, 0.0, self.limits[state, branch])

    def paid(self, x: Floats, state: Ints, branch: Ints | slice = slice(None)) -> Floats:
        """Return the overloads that `x` pays for."""
        return _values(x, self.overloads[state, branch])

    def room(self, x: Floats, states: Ints) -> Floats:
        """Return the limits with their overloads, less the losses, as PyPSA counts those."""
        room = self.limits_at(x, states) + self.paid(x, states) - _values(x, self.losses[states])
        room[self.free[states]] = np.inf
        return room

    def circuits_left(self, outage: Ints) -> Floats:
        """Return `BranchOutages.circuits_left`, as outages by branches."""
        return self.outages.circuits_left(outage[:, None], np.arange(len(self.branch_ids)))

    def worst(
        self, x: Floats, states: Ints, tolerance: float, by: str, margin: float = 0.0
    ) -> Overloads:
        """Return the worst overload in MW of each branch, or of each outage, in `states`.

        Most flows that are within a relative `margin` of their limit count as overloads too.
        """
        room = self.room(x, states)
        allowed = tolerance - margin * np.nan_to_num(self.limits_at(x, states), posinf=0.0)
        width = max(len(self.branch_ids), len(self.outage_ids))
        none = np.empty(0, dtype=np.int64)
        parts = [Overloads(none, none, none, np.empty(0), np.empty(0))]
        flows, limits = x[self.flows[states]], (room + allowed, room + tolerance)
        for part in self.search.overloads(flows, *limits, worst=by == "branch"):
            left = self.outages.circuits_left(part.outage, part.branch)
            if (hit := np.flatnonzero(left < 1)).size:
                # The limit shrinks with the circuits, but the permitted excess does not.
                state, branch = part.state[hit], part.branch[hit]
                granted = self.paid(x, states[state], branch) + allowed[state, branch]
                part.excess[hit] = left[hit] * (part.excess[hit] + granted) - granted
            parts.append(part.worst_by(by, width))
        found = Overloads(*map(np.concatenate, zip(*parts, strict=True))).worst_by(by, width)
        return found._replace(state=states[found.state])

    def states_of(self, tags: np.ndarray) -> Ints:
        """Return the state of each tag, or -1 if that is on another grid."""
        count = np.append(self.scenario, tags["scenario"]).max(initial=0) + 1
        states = self.snapshot.astype(np.int64) * count + self.scenario
        return places_in(states, tags["snapshot"] * count + tags["scenario"])

    def flows_and_limits(self, cuts: Cuts, x: Floats) -> tuple[Floats, Floats]:
        """Return the flow and the limit for each cut of this grid, and 0 for the others.

        A corrective cut has the weighted mean of its branches, after the moves.
        """
        matrix, state = cuts.matrix, self.states_of(cuts.tags)
        branch = places_in(self.branch_ids, cuts.tags["branch"])
        rows = np.flatnonzero((state >= 0) & (branch >= 0))
        flows, limits = np.zeros((2, len(cuts)))
        if rows.size:

            def on(*tables: Ints) -> Floats:
                columns = np.concatenate([table.ravel() for table in tables])
                return np.asarray(matrix @ (x * mask_of(columns, len(x) + 1)[:-1]))[rows]

            sign = np.where(matrix[rows, self.flows[state[rows], branch[rows]]] < 0, -1.0, 1.0)
            flows[rows] = sign * (
                (matrix @ x)[rows] - on(self.capacity, self.losses, self.overloads)
            )
            limits[rows] = cuts.limit[rows] - on(self.capacity)
        return flows, limits

    def columns(self) -> list[Ints]:
        return [self.flows, self.losses, self.capacity, self.overloads]

    def moved(self, snapshots: Ints, columns: Ints) -> MonitoredFlows:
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
            overloads=columns[self.overloads[states]],
            free=self.free[states],
        )
