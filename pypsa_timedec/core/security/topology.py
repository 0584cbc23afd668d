"""The linear power flow of one grid, from one sparse factorisation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order
from scipy.sparse.linalg import SuperLU, splu

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    mask_of,
    placed,
    ranges,
    rank_within,
)
from pypsa_timedec.core.problem.shared import Shared

#: A branch with this many times the least susceptance counts as a coupler.
COUPLER_RATIO = 1e6


class SearchTree(NamedTuple):
    """By bus: its `place` in a depth-first order, its `parent`, and the `size` of its subtree.

    A subtree follows its root in that order without a gap.
    """

    place: Ints
    parent: Ints
    size: Ints


@dataclass(eq=False)
class Topology(Shared):
    """Buses joined by passive branches, whose susceptance may be zero or infinite.

    A coupler has next to no reactance, so the angles at its ends do not determine its flow.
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
        place, parent, size = self._search_tree
        branches = np.flatnonzero(self.conducting)
        near, far = self._ends_in_tree(branches)
        # A branch joins a bus to one of its ancestors, so this counts those that leave a subtree.
        leaving = np.bincount(place[far] + 1, minlength=self.n_buses + 1)
        leaving = np.cumsum(leaving - np.bincount(place[near] + 1, minlength=self.n_buses + 1))
        is_bridge = (parent[far] == near) & (
            leaving[(place + size)[far]] - leaving[place[far]] == 1
        )
        return mask_of(branches[~is_bridge], len(self.bus0))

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

    def largest_flows(self, rating: Floats, injection: Floats) -> Floats:
        """Lower each `rating` to what the `injection` and the other branches at its ends supply."""
        ends = abs(self.incidence)
        while True:
            supply = injection + rating @ ends
            others = np.minimum(supply[self.bus0], supply[self.bus1]) - rating
            before, rating = rating, others.clip(0.0, rating)
            if not (before - rating > np.maximum(rating, 1.0)).any():
                return rating

    def only(self, branches: Mask) -> Topology:
        """Return the topology in which all other branches are open."""
        return replace(self, susceptance=np.where(branches, self.susceptance, 0.0))

    def cut_off_without(self, branches: Ints) -> Mask:
        """Return the buses that are lost with these branches: all but each area's largest part.

        Of two equal parts, that with the area's earlier bus is left.
        """
        part = self.only(~mask_of(branches, len(self.bus0))).area
        _, first, size = np.unique(part, return_index=True, return_counts=True)
        return np.asarray(rank_within(self.area[first], -size) > 0)[part]

    def cut_off_by_bridges(self, bridges: Ints) -> Sparse:
        """Return `cut_off_without` for each bridge alone, as bridges by buses."""
        place, _, size = self._search_tree
        far = self._ends_in_tree(bridges)[1]
        root = np.unique(self.area, return_index=True)[1][self.area[far]]
        start, stop = place[far], (place + size)[far]
        # What is lost is the subtree behind the bridge, or else what stands before and after it.
        is_smaller = 2 * size[far] <= size[root]
        starts = np.where(is_smaller, [start, stop], [place[root], stop]).T
        stops = np.where(is_smaller, [stop, stop], [start, (place + size)[root]]).T
        buses = np.argsort(place)[ranges(starts.ravel(), (stops - starts).ravel())]
        bridge = np.repeat(np.arange(len(bridges)), (stops - starts).sum(axis=1))
        return placed(bridge, buses, len(bridges), self.n_buses).astype(bool)

    def shared_out(self, injections: Floats, weights: Floats) -> Floats:
        """Add to each row of injections what balances its areas, in proportion to its weights."""
        surplus, total = (table @ self.members for table in (injections, weights))
        per_weight = np.divide(surplus, total, out=np.zeros_like(surplus), where=total > 0)
        return np.asarray(injections - weights * per_weight[:, self.area])

    def flows(self, injections: Floats) -> Floats:
        """Return the flows that each row of bus injections causes; slacks take any rest."""
        return self.flows_driven_by(injections @ self.of_injections)

    def flows_driven_by(self, sources: Floats) -> Floats:
        """Return the flows for each row of right-hand sides of the power flow equations."""
        return (self._to_flow @ self._solve(sources)).T

    def angles(self, injections: Floats) -> Floats:
        """Return the voltage angles that each row of bus injections causes; slacks have 0."""
        angles, solved = np.zeros_like(injections), self._solve(injections @ self.of_injections)
        angles[:, self.non_slack] = solved[: len(self.non_slack)].T
        return angles

    def circulating(self, flows: Floats) -> Floats:
        """Return the part of each row of `flows` that no injections would cause."""
        flows = flows * self.conducting
        return flows - self.flows(flows @ self.incidence)

    def sensitivities(self, branches: Ints) -> Floats:
        """Return the PTDF rows of `branches`."""
        distinct, slot = np.unique(branches, return_inverse=True)
        return np.asarray(self.of_injections @ self.adjoint(distinct)).T[slot]

    def adjoint(self, branches: Ints) -> Floats:
        """Return, as equations by `branches`, the flow that each right-hand side causes."""
        return self._solve(self._to_flow[branches].toarray())

    @cached_property
    def of_injections(self) -> Sparse:
        """Buses by equations: the right-hand side of an injection of 1."""
        count = len(self.non_slack)
        return placed(self.non_slack, np.arange(count), self.n_buses, self._to_flow.shape[1])

    def of_transfers(self, branches: Ints) -> Sparse:
        """Return the right-hand sides of a transfer of 1 between the ends of each branch."""
        return self.incidence[branches] @ self.of_injections

    def of_phase_shifts(self, branches: Ints) -> Sparse:
        """Return the right-hand sides of a phase shift in each branch."""
        return self._to_flow[branches]

    def _ends_in_tree(self, branches: Ints) -> tuple[Ints, Ints]:
        """Return each branch's end that is nearer to the root, and its other end."""
        place, bus0, bus1 = self._search_tree.place, self.bus0[branches], self.bus1[branches]
        is_forward = place[bus0] < place[bus1]
        return np.where(is_forward, bus0, bus1), np.where(is_forward, bus1, bus0)

    @cached_property
    def _search_tree(self) -> SearchTree:
        """Search from each area's first bus, by way of one more bus that is joined to them all."""
        root, first = self.n_buses, np.unique(self.area, return_index=True)[1]
        ends = (
            np.append(self.bus0[self.conducting], first),
            np.append(self.bus1[self.conducting], first * 0 + root),
        )
        order, parent = depth_first_order(placed(*ends, root + 1, root + 1), root, directed=False)
        size, parents = [1] * (root + 1), parent.tolist()
        for bus in order[:0:-1].tolist():
            size[parents[bus]] += size[bus]
        return SearchTree(np.argsort(order[1:]), parent[:-1], np.array(size[:-1], dtype=int))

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
        matrix = sp.vstack([incidence.T @ self._to_flow, unit * drops], format="csc")
        # A symmetric order gives a third less fill, and solves twice as fast.
        return splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    def _solve(self, sources: Floats) -> Floats:
        """Return the unknowns for each row of `sources`."""
        return np.asarray(self._factors.solve(sources.T)) if sources.size else sources.T
