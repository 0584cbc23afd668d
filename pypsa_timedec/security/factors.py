"""Distribution factors of one topology, from one sparse factorisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pypsa_timedec.arrays import Floats, Ints, Sparse
from pypsa_timedec.problem.shared import Shared

#: Dense work is done in blocks of about this many numbers.
BLOCK = 1_000_000


@dataclass(eq=False)
class Topology(Shared):
    """Buses joined by passive branches."""

    n_buses: int
    bus0: Ints
    bus1: Ints
    susceptance: Floats

    @cached_property
    def incidence(self) -> Sparse:
        """Branches by buses: +1 where a flow leaves, -1 where it arrives."""
        count = len(self.bus0)
        return sp.csr_array(
            (
                np.repeat([1.0, -1.0], count),
                (np.tile(np.arange(count), 2), np.concatenate([self.bus0, self.bus1])),
            ),
            shape=(count, self.n_buses),
        )

    @cached_property
    def area(self) -> Ints:
        """The synchronous area of each bus."""
        labels: Ints = connected_components(self.incidence.T @ self.incidence, directed=False)[1]
        return labels

    @cached_property
    def non_slack(self) -> Ints:
        """All buses but one in each area: the one with the fewest branches."""
        degree = np.bincount(np.concatenate([self.bus0, self.bus1]), minlength=self.n_buses)
        order = np.argsort(degree, kind="stable")
        slack = order[np.unique(self.area[order], return_index=True)[1]]
        return np.setdiff1d(np.arange(self.n_buses), slack)

    @cached_property
    def _angle_to_flow(self) -> Sparse:
        return (sp.diags_array(self.susceptance) @ self.incidence)[:, self.non_slack]

    @cached_property
    def _factors(self) -> SuperLU:
        return splu(sp.csc_array(self.incidence[:, self.non_slack].T @ self._angle_to_flow))

    def flows(self, injections: Floats) -> Floats:
        """Return the flows that each line of bus injections causes; slacks take any rest."""
        if not self.non_slack.size:
            return np.zeros((len(injections), len(self.bus0)))
        return (self._angle_to_flow @ self._factors.solve(injections[:, self.non_slack].T)).T

    def sensitivities(self, branches: Ints) -> Floats:
        """Return the PTDF rows of `branches`."""
        distinct, slot = np.unique(branches, return_inverse=True)
        rows = np.zeros((len(distinct), self.n_buses))
        if distinct.size and self.non_slack.size:
            rows[:, self.non_slack] = self._factors.solve(
                self._angle_to_flow[distinct].toarray().T
            ).T
        return rows[slot]


@dataclass(eq=False)
class BranchOutages(Shared):
    """Outages that each take a `share` of a branch, and leave the grid connected."""

    topology: Topology
    branch: Ints
    share: Floats

    @cached_property
    def factors(self) -> Floats:
        """Outages by branches: the flow that each branch gains per unit on the failed one.

        On the failed branch itself, the result is the flow in terms of its full rating:
        zero if all of it is lost, else the remaining circuits' flow over their share.
        """
        topology = self.topology
        factors = np.empty((len(self.branch), len(topology.bus0)))
        step = max(1, BLOCK // max(topology.n_buses, 1))
        for start in range(0, len(factors), step):
            part = slice(start, start + step)
            branch, share = self.branch[part], self.share[part]
            block = topology.flows(topology.incidence[branch].toarray())
            own = np.arange(len(branch)), branch
            block *= (share / (1 - share * block[own]))[:, None]
            block[own] = np.where(share == 1, -1.0, block[own])
            block[np.abs(block) < 1e-12] = 0.0
            factors[part] = block
        return factors

    def redistribute(self, flows: Floats, outage: Ints) -> Floats:
        """Return each line of `flows` after its outage; -1 is none."""
        after = flows.copy()
        failed = np.flatnonzero(outage >= 0)
        after[failed] += (
            self.factors[outage[failed]] * flows[failed, self.branch[outage[failed]], None]
        )
        return after

    def sensitivities(self, outage: Ints, branches: Ints) -> Floats:
        """Return each branch's PTDF row after its outage; -1 is none."""
        rows = self.topology.sensitivities(branches)
        failed = np.flatnonzero(outage >= 0)
        rows[failed] += self.factors[outage[failed], branches[failed], None] * (
            self.topology.sensitivities(self.branch[outage[failed]])
        )
        return rows
