"""Branch outages, and their line outage distribution factors.

The table of all factors would grow with branches times outages, so it is never formed. Each
failure is instead a sparse right-hand side of the intact grid's power flow equations. One solve
then gives the factors of a failure on all branches, or those of all failures on one branch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    mask_of,
    placed,
    ranges,
)
from pypsa_timedec.core.problem.shared import Shared
from pypsa_timedec.core.security.topology import Topology

#: Dense work is done in blocks of about this many numbers.
BLOCK = 1_000_000
#: A smaller factor is the rounding error of a zero.
ROUNDING = 1e-12
#: If the other paths take less than this share of a branch's flow, their susceptances cancel.
SINGULAR = 1e-11


@dataclass(eq=False)
class BranchOutages(Shared):
    """An outage is `size` consecutive failures, and a failure removes a `share` of a `branch`.

    An outage may cut off `islands` (outages by buses), all of whose branches then fail too. The
    buses make up for that by their `slack_weights`, less the `lost_weights` (outages by buses) of
    the generators that fail or are cut off. An outage of units alone has no failures here.
    """

    topology: Topology
    size: Ints
    branch: Ints
    share: Floats
    islands: Sparse
    slack_weights: Floats
    lost_weights: Sparse
    names: Sequence[str]

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def first(self) -> Ints:
        """The first failure of each outage."""
        return np.cumsum(self.size) - self.size

    def head(self, count: int) -> BranchOutages:
        """Return the first `count` outages."""
        stop = self.size[:count].sum()
        tables = {name: getattr(self, name)[:count] for name in ("size", "islands", "lost_weights")}
        return replace(self, branch=self.branch[:stop], share=self.share[:stop], **tables)

    def factors(self, failures: Ints) -> Floats:
        """Return `failures` by branches: the flow that each gains per unit on the failed one.

        On the failed branch itself, the result is the flow in terms of its full rating:
        zero if all of it is lost, else the remaining circuits' flow over their share.
        """
        return self.factors_and_scales(failures)[0]

    def factors_and_scales(self, failures: Ints) -> tuple[Floats, Floats]:
        """Also return the multiples of the failures' right-hand sides that give those factors."""
        topology, (sources, on_slack) = self.topology, self._sources
        driving = sources[failures].toarray()
        if on_slack.nnz:
            driving += on_slack[failures].toarray() @ self._of_slack
        factors, branch = topology.flows_driven_by(driving), self.branch[failures]
        own, share = factors[np.arange(len(failures)), branch], self.share[failures]
        scale, is_single = np.ones(len(failures)), ~self._is_compound[self._outage[failures]]
        cancelled = _cancelled(topology, branch, share, own)
        least = np.where(_is_shifted(topology, branch, share), 0.0, SINGULAR)
        if (undefined := failures[is_single & (np.abs(cancelled) <= least)]).size:
            raise self._no_flows_error(self._outage[undefined[0]])
        np.divide(share, cancelled, out=scale, where=is_single)
        factors *= scale[:, None]
        # A branch that is lost whole carries nothing.
        line, other = self.failures(self._outage[failures])
        line, other = (part[self.share[other] == 1] for part in (line, other))
        factors[line, self.branch[other]] = np.where(other == failures[line], -1.0, 0.0)
        return factors, scale

    def unscaled_factors_on(self, branch: int) -> Floats:
        """Return the flow that each failure's right-hand side drives through one branch."""
        (sources, on_slack), adjoint = self._sources, self.topology.adjoint(np.array([branch]))
        return np.asarray(sources @ adjoint + on_slack @ (self._of_slack @ adjoint)).ravel()

    def cut_off(self, outage: Ints) -> Mask:
        """Return, by outage, the buses that it cuts off."""
        return np.asarray(self.islands[outage].toarray(), dtype=bool)

    def failures(self, outage: Ints) -> tuple[Ints, Ints]:
        """Return the failures of each outage, after that outage's place in the list."""
        size = self.size[outage]
        return np.repeat(np.arange(len(outage)), size), ranges(self.first[outage], size)

    def lost(self, outage: Ints) -> Sparse:
        """Return, for each outage, the share that it takes of every branch."""
        place, failure = self.failures(outage)
        return sp.csr_array(
            (self.share[failure], (place, self.branch[failure])),
            shape=(len(outage), len(self.topology.bus0)),
        )

    def circuits_left(self, outage: Ints, branch: Ints) -> Floats:
        """Return the MW in a unit of post-outage flow: 1, unless a branch has lost only a part."""
        branches, shares = self._partial
        return np.where(branches[outage] == branch, 1 - shares[outage], 1.0)

    def redistribute(self, flows: Floats, outage: Ints) -> Floats:
        """Return each row of `flows` after its outage."""
        line, failure = self.failures(outage)
        distinct, slot = np.unique(failure, return_inverse=True)
        lost = sp.csr_array(
            (flows[line, self.branch[failure]], (line, slot)), shape=(len(outage), len(distinct))
        )
        return np.asarray(flows + lost @ self.factors(distinct))

    def factors_on(self, outage: Ints, branches: Ints) -> Floats:
        """Return the factor of each failure of each `outage` on its branch."""
        line, failure = self.failures(outage)
        distinct, slot = np.unique(failure, return_inverse=True)
        return rounded(self.factors(distinct)[slot, branches[line]])

    def sensitivities(self, outage: Ints, branches: Ints) -> Floats:
        """Return each branch's PTDF row after its outage."""
        line, failure = self.failures(outage)
        failed, slot = np.unique(self.branch[failure], return_inverse=True)
        factors = self.factors_on(outage, branches)
        gains = sp.csr_array((factors, (line, slot)), shape=(len(outage), len(failed)))
        before = self.topology.sensitivities
        return np.asarray(before(branches) + gains @ before(failed))

    def with_slack_response(self, changes: Floats, outage: Ints) -> Floats:
        """Return each line of changes in the injections, with what the slack does about it.

        A change within an island has no effect, since all of the island is lost anyway.
        """
        changes = changes * ~self.cut_off(outage)
        if not self.slack_weights.any():
            return changes
        return self.topology.shared_out(changes, self.weights_after(outage))

    def weights_after(self, outage: Ints) -> Floats:
        """Return, as outages by buses, the slack weights that are left."""
        left = self.slack_weights - self.lost_weights[outage].toarray()
        return np.where(left > ROUNDING * self.slack_weights, left, 0.0)

    def _no_flows_error(self, outage: int) -> ValueError:
        return ValueError(
            f"No power flow exists after the loss of {self.names[outage]}: the susceptances of the "
            "other branches cancel. Check their negative reactances, or leave that outage out."
        )

    @cached_property
    def _outage(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.size)

    @cached_property
    def _is_compound(self) -> Mask:
        return np.asarray((self.size > 1) | (np.diff(self.islands.indptr) > 0))

    @cached_property
    def _partial(self) -> tuple[Ints, Floats]:
        """By outage: its first branch, and the share of it that is lost if that is not all."""
        first = np.where(self.size > 0, self.first, -1)
        share = np.append(self.share, 1.0)[first]
        return np.append(self.branch, -1)[first], share * (share < 1)

    @cached_property
    def _of_slack(self) -> Sparse:
        """Areas by equations: the right-hand side of each bus injecting its slack weight."""
        topology = self.topology
        by_area = topology.members.T @ sp.diags_array(self.slack_weights)
        return sp.csr_array(by_area @ topology.of_injections)

    @cached_property
    def _sources(self) -> tuple[Sparse, Sparse]:
        """By failure: its right-hand side, and by area the multiple of `_of_slack` on top."""
        topology, is_compound = self.topology, self._is_compound[self._outage]
        injections, on_slack = self._stranded_power(is_compound & topology.conducting[self.branch])
        sources = injections @ topology.of_injections
        single = _cancelling(topology, self.branch, self.share)
        sources += sp.diags_array(1.0 * ~is_compound) @ single
        # Without the loss of a loop, the flows that are left divide as before.
        opens_loop = (np.diff(injections.indptr) > 0) & topology.meshed[self.branch]
        parts = [
            self._compensation(outage, sources, on_slack)
            for outage in np.unique(self._outage[opens_loop])
        ]
        if parts:
            amount, row, column = map(np.concatenate, zip(*parts, strict=True))
            sources += sp.csr_array((amount, (row, column)), shape=(len(self.branch),) * 2) @ single
        return sp.csr_array(sources), on_slack

    def _stranded_power(self, among: Mask) -> tuple[Sparse, Sparse]:
        """What a failed branch took from the buses that are left stays there, and is shared out.

        Return that as failures by buses, and as failures by areas of multiples of the weights.
        """
        topology, weights = self.topology, self.slack_weights
        ends = (sp.diags_array(1.0 * among) @ topology.incidence[self.branch]).tocoo()
        if self.islands.nnz and ends.nnz:
            ends.data *= self.islands[self._outage[ends.row], ends.col] == 0
        ends, area = ends.tocsr(), topology.area[topology.bus0[self.branch]]
        ends.eliminate_zeros()
        hit = np.flatnonzero(surplus := ends.sum(axis=1))
        lost = self.lost_weights[self._outage[hit]]
        failure, bus = hit[entry_rows(lost)], lost.indices
        lost_weight = lost.data * (topology.area[bus] == area[failure])
        left = (weights @ topology.members)[area] - np.bincount(failure, lost_weight, len(area))
        per_weight = np.divide(surplus, left, out=np.zeros(len(left)), where=left > 0)
        lost_response = sp.csr_array(
            (per_weight[failure] * lost_weight, (failure, bus)), ends.shape
        )
        shape = len(area), topology.members.shape[1]
        return ends + lost_response, sp.csr_array((-per_weight[hit], (hit, area[hit])), shape)

    def _compensation(
        self, outage: int, sources: Sparse, on_slack: Sparse
    ) -> tuple[Floats, Ints, Ints]:
        """Cancel the flows that an outage's sources drive through its own failed branches.

        Return the amounts, and for each the failure that needs it and the failure that it cancels.
        """
        topology, failures = self.topology, self.failures(np.array([outage]))[1]
        failures = failures[topology.conducting[self.branch[failures]]]
        opened = failures[_in_loops(topology, self.branch[failures])]
        branches = self.branch[opened]
        adjoint = topology.adjoint(branches)
        flows = sources[failures] @ adjoint + on_slack[failures] @ (self._of_slack @ adjoint)
        # A transfer stands in for the branch itself, so that much may stay on it.
        effect = _cancelling(topology, branches, np.ones(len(branches))) @ adjoint
        effect -= np.diag(~topology.couplers[branches])
        is_plain = len(effect) and not topology.couplers[branches].any()
        if is_plain and np.linalg.matrix_rank(effect, SINGULAR) < len(effect):
            raise self._no_flows_error(outage)
        amounts = np.linalg.solve(effect.T, -flows.T).T
        return amounts.ravel(), np.repeat(failures, len(opened)), np.tile(opened, len(failures))


def rounded(factors: Floats) -> Floats:
    return np.where(np.abs(factors) < ROUNDING, 0.0, factors)


def _is_shifted(topology: Topology, branch: Ints, share: Floats) -> Mask:
    """A coupler would carry all of a transfer itself, so a phase shift cancels its flow."""
    return np.asarray(topology.couplers[branch] & (share == 1))


def _cancelling(topology: Topology, branch: Ints, share: Floats) -> Sparse:
    """Return the right-hand sides of which some multiple cancels each branch's lost flow."""
    shifted = sp.diags_array(1.0 * (is_shifted := _is_shifted(topology, branch, share)))
    transfers = sp.diags_array(1.0 * ~is_shifted) @ topology.of_transfers(branch)
    return sp.csr_array(transfers + shifted @ topology.of_phase_shifts(branch))


def _cancelled(topology: Topology, branch: Ints, share: Floats, own: Floats) -> Floats:
    """Return how much of that flow one of them cancels, if it drives `own` through the branch."""
    return np.where(_is_shifted(topology, branch, share), -own, 1 - share * own)


def _in_loops(topology: Topology, branches: Ints) -> Mask:
    """Return as many of `branches` as can open without a split. The rest lead to empty islands."""
    part = topology.only(~mask_of(branches, len(topology.bus0))).area
    ends = np.sort([part[topology.bus0[branches]], part[topology.bus1[branches]]], axis=0)
    ends, first = np.unique(ends, axis=1, return_index=True)
    graph = placed(ends[0], ends[1], part.max() + 1, part.max() + 1)
    in_tree = minimum_spanning_tree(graph)[ends[0], ends[1]] != 0
    return ~mask_of(first[np.ravel(in_tree)], len(branches))
