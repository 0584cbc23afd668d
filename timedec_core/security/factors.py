"""Distribution factors of one topology, from one sparse factorisation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from timedec_core.arrays import Floats, Ints, Mask, Sparse, mask_of, placed, ranges, rank_within
from timedec_core.problem.shared import Shared

#: Dense work is done in blocks of about this many numbers.
BLOCK = 1_000_000
#: A branch with this many times the least susceptance counts as a coupler.
COUPLER_RATIO = 1e6


@dataclass(eq=False)
class Topology(Shared):
    """Buses joined by passive branches, whose susceptance may be zero or infinite.

    A coupler has next to no reactance, so the angles at its ends do not tell its flow.
    The unknowns are therefore the angles of all buses but the slacks, then the couplers' flows.
    """

    n_buses: int
    bus0: Ints
    bus1: Ints
    susceptance: Floats

    @cached_property
    def incidence(self) -> Sparse:
        """Branches by buses: +1 where a flow leaves, -1 where it arrives."""
        branch, shape = np.arange(len(self.bus0)), (len(self.bus0), self.n_buses)
        return placed(branch, self.bus0, *shape) - placed(branch, self.bus1, *shape)

    @cached_property
    def conducting(self) -> Mask:
        """The branches that join two buses: all but open ones and self-loops."""
        return np.asarray((self.susceptance != 0) & (self.bus0 != self.bus1))

    @cached_property
    def couplers(self) -> Mask:
        size = np.abs(self.susceptance)
        return np.asarray(self.conducting & (size >= COUPLER_RATIO * self._least_susceptance))

    @cached_property
    def meshed(self) -> Mask:
        """The conducting branches that lie in a loop."""
        ends = list(zip(self.bus0.tolist(), self.bus1.tolist(), strict=True))
        graph = nx.MultiGraph(list(compress(ends, self.conducting)))
        bridges = set(map(frozenset, nx.bridges(graph)))
        return self.conducting & ~np.array([frozenset(pair) in bridges for pair in ends], bool)

    @cached_property
    def area(self) -> Ints:
        """The synchronous area of each bus."""
        joined = self.incidence[np.flatnonzero(self.conducting)]
        labels: Ints = connected_components(joined.T @ joined, directed=False)[1]
        return labels

    @cached_property
    def members(self) -> Sparse:
        """Buses by areas, with a 1 where a bus belongs."""
        return placed(np.arange(self.n_buses), self.area, self.n_buses, self.area.max() + 1)

    @cached_property
    def non_slack(self) -> Ints:
        """All buses but one in each area: the one with the fewest branches."""
        degree = np.bincount(np.concatenate([self.bus0, self.bus1]), minlength=self.n_buses)
        order = np.argsort(degree, kind="stable")
        slack = order[np.unique(self.area[order], return_index=True)[1]]
        return np.setdiff1d(np.arange(self.n_buses), slack)

    def only(self, branches: Mask) -> Topology:
        """Return the topology in which all other branches are open."""
        return replace(self, susceptance=np.where(branches, self.susceptance, 0.0))

    def cut_off_without(self, branches: Ints) -> Mask:
        """Return the buses that are lost with these branches: all but each area's largest part.

        Of two equal parts, that with the area's earlier bus is left.
        """
        if len(branches) == 1 and self.conducting[branches[0]] and not self.meshed[branches[0]]:
            return self._behind(branches[0])
        part = self.only(~mask_of(branches, len(self.bus0))).area
        _, first, size = np.unique(part, return_index=True, return_counts=True)
        return np.asarray(rank_within(self.area[first], -size) > 0)[part]

    def shared_out(self, injections: Floats, weights: Floats) -> Floats:
        """Add to each line of injections what balances its areas, in proportion to its weights."""
        surplus, total = (table @ self.members for table in (injections, weights))
        per_weight = np.divide(surplus, total, out=np.zeros_like(surplus), where=total > 0)
        return np.asarray(injections - weights * per_weight[:, self.area])

    def flows(self, injections: Floats) -> Floats:
        """Return the flows that each line of bus injections causes; slacks take any rest."""
        if not self.non_slack.size:
            return np.zeros((len(injections), len(self.bus0)))
        return (self._to_flow @ self._solve(injections)).T

    def angles(self, injections: Floats) -> Floats:
        """Return the voltage angles that each line of bus injections causes; slacks have 0."""
        angles = np.zeros_like(injections)
        if self.non_slack.size:
            angles[:, self.non_slack] = self._solve(injections)[: len(self.non_slack)].T
        return angles

    def circulating(self, flows: Floats) -> Floats:
        """Return the part of each line of `flows` that no injections would cause."""
        flows = flows * self.conducting
        return flows - self.flows(flows @ self.incidence)

    def loop_flows(self, couplers: Ints) -> Floats:
        """Return the flows that a phase shift in each of `couplers` drives."""
        rows = self._to_flow[couplers].toarray()
        return (self._to_flow @ self._factors.solve(rows.T)).T

    def sensitivities(self, branches: Ints) -> Floats:
        """Return the PTDF rows of `branches`."""
        distinct, slot = np.unique(branches, return_inverse=True)
        rows = np.zeros((len(distinct), self.n_buses))
        if distinct.size and self.non_slack.size:
            solved = self._factors.solve(self._to_flow[distinct].toarray().T)
            rows[:, self.non_slack] = solved[: len(self.non_slack)].T
        return rows[slot]

    def _behind(self, bridge: int) -> Mask:
        """In a depth-first order, what lies behind a bridge follows its far end without a gap."""
        place, size = self._depth_first
        far = max(self.bus0[bridge], self.bus1[bridge], key=place.item)
        behind, area = (
            (place >= place[far]) & (place < place[far] + size[far]),
            self.area == self.area[far],
        )
        return np.asarray(behind if 2 * size[far] <= area.sum() else area & ~behind)

    @cached_property
    def _depth_first(self) -> tuple[Ints, Ints]:
        """Each bus's place in a search from each area's first bus, and the size of its subtree."""
        root, first = self.n_buses, np.unique(self.area, return_index=True)[1]
        ends = (
            np.append(self.bus0[self.conducting], first),
            np.append(self.bus1[self.conducting], first * 0 + root),
        )
        order, parent = depth_first_order(placed(*ends, root + 1, root + 1), root, directed=False)
        size = np.ones(root + 1, dtype=int)
        for bus in order[:0:-1]:
            size[parent[bus]] += size[bus]
        return np.argsort(order)[:-1], size

    @cached_property
    def _least_susceptance(self) -> float:
        finite = self.susceptance[self.conducting & np.isfinite(self.susceptance)]
        return float(np.abs(finite).min()) if finite.size else 1.0

    @cached_property
    def _to_flow(self) -> Sparse:
        """Branches by unknowns. A coupler's flow is in the unit that suits the angles'."""
        by_angle = np.where(self.conducting & ~self.couplers, self.susceptance, 0.0)
        own = sp.eye_array(len(self.bus0), format="csr")[:, np.flatnonzero(self.couplers)]
        angles = (sp.diags_array(by_angle) @ self.incidence)[:, self.non_slack]
        return sp.hstack([angles, own * self._least_susceptance], format="csr")

    @cached_property
    def _factors(self) -> SuperLU:
        """Factorise the symmetric system of bus balances and couplers' angle differences."""
        incidence, couplers = self.incidence[:, self.non_slack], np.flatnonzero(self.couplers)
        unit = self._least_susceptance
        drops = sp.hstack([incidence[couplers], sp.diags_array(-unit / self.susceptance[couplers])])
        return splu(sp.vstack([incidence.T @ self._to_flow, unit * drops], format="csc"))

    def _solve(self, injections: Floats) -> Floats:
        known = np.zeros((len(injections), self._to_flow.shape[1]))
        known[:, : len(self.non_slack)] = injections[:, self.non_slack]
        return np.asarray(self._factors.solve(known.T))


@dataclass(eq=False)
class BranchOutages(Shared):
    """Each outage is `size` failures in a row, and a failure takes a `share` of a `branch`.

    An outage may cut off `islands` (outages by buses), all of whose branches then fail too. The
    buses that are left make up for them by their `slack_weights`.
    """

    topology: Topology
    size: Ints
    branch: Ints
    share: Floats
    islands: Sparse
    slack_weights: Floats

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def factors(self) -> Floats:
        """Failures by branches: the flow that each branch gains per unit on the failed one.

        On the failed branch itself, the result is the flow in terms of its full rating:
        zero if all of it is lost, else the remaining circuits' flow over their share.
        """
        topology = self.topology
        factors = np.empty((len(self.branch), len(topology.bus0)))
        step = max(1, BLOCK // max(topology.n_buses, 1))
        splits = np.diff(self.islands.indptr) > 0
        plain = self.failures(np.flatnonzero(~splits))[1]
        for start in range(0, len(plain), step):
            part = plain[start : start + step]
            factors[part] = _rounded(_outage_factors(topology, self.branch[part], self.share[part]))
        for outage in np.flatnonzero((self.size > 1) | splits):
            together = self.failures(np.array([outage]))[1]
            if splits[outage]:
                is_left = ~self.cut_off(np.array([outage]))[0]
                joint = _island_factors(
                    topology, self.branch[together], is_left, self.slack_weights
                )
            else:
                together = together[self.share[together] > 0]
                joint = _joint_factors(factors[together], self.branch[together])
            factors[together] = _rounded(joint)
        return factors

    def cut_off(self, outage: Ints) -> Mask:
        """Return, by outage, the buses that it cuts off; -1 is none."""
        lost = np.zeros((len(outage), self.topology.n_buses), dtype=bool)
        lost[outage >= 0] = self.islands[outage[outage >= 0]].toarray()
        return lost

    def failures(self, outage: Ints) -> tuple[Ints, Ints]:
        """Return the failures of each outage, after that outage's place in the list; -1 is none."""
        place = np.flatnonzero(outage >= 0)
        size = self.size[outage[place]]
        return np.repeat(place, size), ranges(self._first[outage[place]], size)

    def lost(self, outage: Ints) -> Sparse:
        """Return, for each outage, the share that it takes of every branch; -1 is none."""
        place, failure = self.failures(outage)
        return sp.csr_array(
            (self.share[failure], (place, self.branch[failure])),
            shape=(len(outage), len(self.topology.bus0)),
        )

    def circuits_left(self, outage: Ints, branch: Ints) -> Floats:
        """Return the MW in a unit of post-outage flow: 1, unless a branch has lost only a part."""
        branches, shares = self._partial
        return np.where(branches[outage] == branch, 1 - shares[outage], 1.0)

    def batches(self, most: int) -> Iterator[tuple[int, list[slice]]]:
        """Yield runs of outages of one size: the first, and where their first failures are, etc."""
        edges = {*range(0, len(self), most), *(np.flatnonzero(np.diff(self.size)) + 1), len(self)}
        for start, stop in pairwise(sorted(edges)):
            first, size = self._first[start], self.size[start]
            end = first + (stop - start) * size
            yield start, [slice(first + k, end, size) for k in range(size)]

    def redistribute(self, flows: Floats, outage: Ints) -> Floats:
        """Return each line of `flows` after its outage; -1 is none."""
        line, failure = self.failures(outage)
        lost = sp.csr_array(
            (flows[line, self.branch[failure]], (line, failure)),
            shape=(len(outage), len(self.branch)),
        )
        return np.asarray(flows + lost @ self.factors)

    def sensitivities(self, outage: Ints, branches: Ints) -> Floats:
        """Return each branch's PTDF row after its outage; -1 is none."""
        line, failure = self.failures(outage)
        gains = sp.csr_array(
            (self.factors[failure, branches[line]], (line, np.arange(len(line)))),
            shape=(len(outage), len(line)),
        )
        before = self.topology.sensitivities
        return np.asarray(before(branches) + gains @ before(self.branch[failure]))

    @cached_property
    def _first(self) -> Ints:
        return np.cumsum(self.size) - self.size

    @cached_property
    def _partial(self) -> tuple[Ints, Floats]:
        """By outage, and last for none: the branch, and its share if that is not all."""
        share = self.share[self._first]
        return np.append(self.branch[self._first], -1), np.append(share * (share < 1), 0.0)


def _rounded(factors: Floats) -> Floats:
    factors[np.abs(factors) < 1e-12] = 0.0
    return factors


def _joint_factors(alone: Floats, branches: Ints) -> Floats:
    """Combine the factors of single outages so that they cancel all of their flows at once."""
    joint = np.linalg.solve(-alone[:, branches], alone)
    joint[:, branches] = -np.eye(len(branches))
    return np.asarray(joint)


def _island_factors(topology: Topology, branches: Ints, is_left: Mask, weights: Floats) -> Floats:
    """What a failed branch took from the buses that are left stays there, and is shared out."""
    ends = topology.incidence[branches].toarray() * is_left * topology.conducting[branches, None]
    # Without the loss of a loop, the flows that are left divide as before.
    rest = topology
    if (ends.any(axis=1) & topology.meshed[branches]).any():
        rest = topology.only(~mask_of(branches, len(topology.bus0)))
    factors = rest.flows(topology.shared_out(ends, np.broadcast_to(weights * is_left, ends.shape)))
    factors[:, branches] = -np.eye(len(branches))
    return factors


def _outage_factors(topology: Topology, branch: Ints, share: Floats) -> Floats:
    """Cancel the lost flow by a transfer between the branch's ends.

    A coupler would carry all of that itself, so a phase shift cancels its flow instead.
    """
    own = np.arange(len(branch)), branch
    shifted = topology.couplers[branch] & (share == 1)
    factors = topology.flows(topology.incidence[branch].toarray())
    if shifted.any():
        factors[shifted] = topology.loop_flows(branch[shifted])
    factors *= (share / np.where(shifted, -factors[own], 1 - share * factors[own]))[:, None]
    factors[own] = np.where(share == 1, -1.0, factors[own])
    return factors
