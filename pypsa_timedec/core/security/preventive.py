"""Preventive N-1: the dispatch itself survives each outage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, places_in
from pypsa_timedec.core.problem.cuts import Cuts, make_tags
from pypsa_timedec.core.security.monitored import Excesses, MonitoredFlows


def post_outage_rows(
    monitored: MonitoredFlows, state: Ints, outage: Ints, branch: Ints, sign: Floats,
    factors: Floats, width: int,
) -> Sparse:  # fmt: skip
    """Return `sign` times each post-outage flow, plus its loss, less its variable limits."""
    outages, row = monitored.outages, np.arange(len(state))
    hit, failure = outages.failures(outage)
    gain = sign[hit] * factors
    terms = [
        (sign, row, monitored.flows[state, branch]),
        (gain, hit, monitored.flows[state[hit], outages.branch[failure]]),
        (np.ones(len(row)), row, monitored.losses[state, branch]),
        (-1 / outages.circuits_left(outage, branch), row, monitored.overloads[state, branch]),
        (-monitored.limits[state, branch], row, monitored.capacity[branch]),
    ]
    data, rows, columns = map(np.concatenate, zip(*terms, strict=True))
    present = columns >= 0
    matrix = sp.csr_array(
        (data[present], (rows[present], columns[present])), shape=(len(row), width)
    )
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Preventive:
    monitored: MonitoredFlows
    #: It tells apart the tags of two criteria on the same outages.
    stage: int = 1

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        """Return, for each branch near or over its limit, the row of its worst outage."""
        monitored = self.monitored
        states = np.flatnonzero(snapshots[monitored.snapshot])
        state, outage, branch, flow, _ = monitored.worst(x, states, tolerance, "branch", margin)
        return self._cuts(state, outage, branch, np.where(flow < 0, -1.0, 1.0), len(x))

    def cuts_tagged(self, tags: np.ndarray, width: int) -> Cuts:
        monitored = self.monitored
        state, branch = monitored.states_of(tags), places_in(monitored.branch_ids, tags["branch"])
        outage = places_in(monitored.outage_ids, tags["outage"])
        is_own = np.abs(tags["variant"]) == self.stage
        known = np.flatnonzero((state >= 0) & (outage >= 0) & (branch >= 0) & is_own)
        at = state[known], branch[known]
        known = known[np.isfinite(monitored.limits[at]) & ~monitored.free[at]]
        sign = tags["variant"][known] / self.stage
        return self._cuts(state[known], outage[known], branch[known], sign, width)

    def excesses(self, x: Floats, tolerance: float) -> Iterator[Excesses]:
        """Yield each branch's worst overload in each state, whether or not it is paid for."""
        found = self.monitored.strict().worst(x, np.arange(len(self)), tolerance, by="branch")
        yield Excesses(*self._ids(*found[:3]), found.excess + tolerance)

    def max_violation(self, x: Floats) -> float:
        """Return the worst post-outage overload that is not paid for."""
        found = self.monitored.worst(x, np.arange(len(self)), 0.0, by="branch")
        return float(found.excess.max(initial=0.0))

    def moved(self, snapshots: Ints, columns: Ints) -> Preventive:
        return replace(self, monitored=self.monitored.moved(snapshots, columns))

    def columns(self) -> list[Ints]:
        return self.monitored.columns()

    def __len__(self) -> int:
        return len(self.monitored.snapshot)

    def _cuts(self, state: Ints, outage: Ints, branch: Ints, sign: Floats, width: int) -> Cuts:
        factors = self.monitored.search.factors(outage, branch)
        rows = post_outage_rows(self.monitored, state, outage, branch, sign, factors, width)
        tags = make_tags(*self._ids(state, outage, branch), self.stage * sign.astype(np.int64))
        return Cuts(rows, self.monitored.fixed_limits(state, branch), tags, np.zeros(len(state)))

    def _ids(self, state: Ints, outage: Ints, branch: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Return the snapshots, scenarios, outages and branches as all grids number them."""
        monitored = self.monitored
        snapshot, scenario = monitored.snapshot[state], monitored.scenario[state]
        return snapshot, scenario, monitored.outage_ids[outage], monitored.branch_ids[branch]
