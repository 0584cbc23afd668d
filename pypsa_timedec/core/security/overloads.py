"""Find every post-outage overload, from the few outage factors that are large.

A factor is kept if it can move a branch's flow by more than a small share of its rating. The
others can overload only a branch that is nearly at its limit before the outage. For those few
branches all factors are computed, so the search is exact for any flows and limits.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, ranges, rank_within
from pypsa_timedec.core.problem.shared import Shared
from pypsa_timedec.core.security.outages import BLOCK, BranchOutages, rounded

#: A factor is large if, at the largest flows, it moves a flow by over this share of its rating.
LARGE = 0.03
#: No branch's largest flow is taken to be below this share of the median rating.
LEAST_FLOW = 1e-3
#: The relative margin by which a bound allows for rounding.
ROUNDING = 1e-7
#: Neighbouring states have similar flows, so they share one pass over the large factors.
STATES_PER_PASS = 12
#: SuperLU is fastest on right-hand sides that fit the processor's cache together.
CACHED_NUMBERS = 300_000
#: The small factors that are kept for the next search, at most.
MAX_CACHED_FACTORS = 30_000_000


class Overloads(NamedTuple):
    """Post-outage flows near or above their limit."""

    state: Ints
    outage: Ints
    branch: Ints
    flow: Floats
    excess: Floats

    def worst_by(self, key: str, width: int) -> Overloads:
        """Keep the largest positive excess for each state and value of the field `key`."""
        rank = rank_within(self.state * width + getattr(self, key), -self.excess)
        worst = (rank == 0) & (self.excess > 0)
        return Overloads(*(field[worst] for field in self))


class LargeFactors(NamedTuple):
    """Pairs of a `branch` and an `outage`, sorted by both, with `factors` as pairs by branches."""

    branch: Ints
    outage: Ints
    factors: Sparse
    #: By branch, the most that another outage moves its flow, if none is above its largest flow.
    remainder: Floats
    #: By failure, see `BranchOutages.factors_and_scales`.
    scale: Floats


@dataclass(eq=False)
class OverloadSearch(Shared):
    """Each branch's `rating` and each bus's largest `injection` affect only the speed.

    Together they give each branch's largest flow. Its rating alone will not do, because many grids
    have a placeholder such as 99999 there. The flows and limits may differ from all of these.
    """

    outages: BranchOutages
    rating: Floats
    injection: Floats
    _large: LargeFactors | None = None

    def __post_init__(self) -> None:
        is_known = np.isfinite(self.rating) & (self.rating > 0)
        typical = np.median(self.rating[is_known]) if is_known.any() else 1.0
        self.rating = np.where(is_known, self.rating, typical)
        largest = self.outages.topology.largest_flows(self.rating, self.injection)
        self._largest_flow = np.maximum(largest, LEAST_FLOW * typical)

    def large_factors(self, threads: int = 1) -> LargeFactors:
        """The large factors are computed once, and are sent to the workers with this object."""
        if self._large is None:
            self._large = _large_factors(self.outages, self._largest_flow, self.rating, threads)
        return self._large

    def overloads(
        self, flows: Floats, limits: Floats, certain: Floats | None = None, worst: bool = False
    ) -> Iterator[Overloads]:
        """Yield, in parts, the post-outage flows above `limits`; all are states by branches.

        Every flow that also exceeds the limits `certain` is found. They default to `limits`.
        With `worst`, some are left out if another outage loads that branch more in that state.
        """
        certain = limits if certain is None else certain
        for first in range(0, len(flows) if len(self.outages) else 0, STATES_PER_PASS):
            flow, limit, level = (
                a[first : first + STATES_PER_PASS] for a in (flows, limits, certain)
            )
            reach = np.abs(flow) + self._most_by_small_factors(flow, level)
            for found in self._by_large_factors(flow, limit):
                yield found._replace(state=found.state + first)
                if worst:
                    is_settled = np.abs(found.flow) >= reach[found.state, found.branch]
                    is_settled &= self.outages.circuits_left(found.outage, found.branch) == 1
                    reach[found.state[is_settled], found.branch[is_settled]] = -np.inf
            branch, state = np.nonzero((reach > level).T)
            for found in self._by_small_factors(flow, limit, state, branch, worst):
                yield found._replace(state=found.state + first)

    def factors(self, outage: Ints, branch: Ints) -> Floats:
        """Return the factor of each failure of each `outage` on its `branch`."""
        outages, large = self.outages, self.large_factors()
        place, failure = outages.failures(outage)
        outage, branch = outage[place], branch[place]
        wanted = branch.astype(np.int64) * len(outages) + outage
        pair = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        is_large, factors = self._keys[pair] == wanted, np.empty(len(wanted))
        entry = large.factors.indptr[pair] + failure - outages.first[outage]
        factors[is_large] = large.factors.data[entry[is_large]]
        for k in np.flatnonzero(~is_large):
            factors[k] = self._small_factors(int(branch[k]))[failure[k]]
        return rounded(factors)

    def _most_by_small_factors(self, flows: Floats, limits: Floats) -> Floats:
        """Return by branch a bound on the small factors' effect, in any of these states.

        A few branches far above their largest flow would spoil the bound for all. Their outages
        are solved again instead, as far as that takes fewer solves than it saves.
        """
        outages, size, remainder = self.outages, np.abs(flows), self.large_factors().remainder
        peak, room = size.max(axis=0), (limits - size).min(axis=0)
        loading = np.maximum.reduceat((peak / self._largest_flow)[outages.branch], outages.first)
        level = min(
            loading.max() / 2.0 ** np.arange(1 + np.log2(max(loading.max(), 1.0)) // 1),
            key=lambda level: (loading > level).sum() + (level * remainder > room).sum(),
        )
        most = level * remainder
        for block in _in_blocks(np.flatnonzero(loading > level), len(self.rating)):
            effect = _effects(outages, self._largest_flow, block)[0]
            # Which factors count as large was decided with other rounding.
            effect[effect > (1 + ROUNDING) * LARGE * self.rating] = 0.0
            most = np.maximum(most, (effect * loading[block, None]).max(axis=0))
        return np.asarray((1 + ROUNDING) * most)

    def _by_large_factors(self, flows: Floats, limits: Floats) -> Iterator[Overloads]:
        large, size = self.large_factors(), np.abs(flows)
        room = (limits - size).min(axis=0)
        pairs = np.flatnonzero(self._magnitudes @ size.max(axis=0) > room[large.branch])
        for chosen in _in_blocks(pairs, len(flows)):
            branch = large.branch[chosen]
            after = flows.T[branch] + large.factors[chosen] @ flows.T
            excess = np.abs(after) - limits.T[branch]
            pair, state = np.nonzero(excess > 0)
            sizes = after[pair, state], excess[pair, state]
            yield Overloads(state, large.outage[chosen[pair]], branch[pair], *sizes)

    def _by_small_factors(
        self, flows: Floats, limits: Floats, states: Ints, branches: Ints, worst: bool
    ) -> Iterator[Overloads]:
        outages, failed = self.outages, flows[:, self.outages.branch]
        for chosen in _in_blocks(np.arange(len(states)), 4 * len(outages.branch)):
            state, branch = states[chosen], branches[chosen]
            after = np.array([self._small_factors(k) for k in branch.tolist()])
            after *= failed[state]
            if len(outages.branch) > len(outages):
                after = np.add.reduceat(after, outages.first, axis=1)
            after += flows[state, branch, None]
            size, limit = np.abs(after), limits[state, branch]
            if worst:
                outage = np.fmax(size, 0.0).argmax(axis=1)
                line = np.flatnonzero(size[np.arange(len(state)), outage] > limit)
                outage = outage[line]
            else:
                line, outage = np.nonzero(size > limit[:, None])
            sizes = after[line, outage], size[line, outage] - limit[line]
            yield Overloads(state[line], outage, branch[line], *sizes)

    def _small_factors(self, branch: int) -> Floats:
        """Return the factors of all failures on a branch, with NaN for the large ones.

        Each branch has its own solve, so that its rounding does not depend on the order of calls.
        """
        known, large = self._known, self.large_factors()
        if (factors := known.get(branch)) is None:
            factors = self.outages.unscaled_factors_on(branch) * large.scale
            pairs = slice(
                *np.searchsorted(self._keys, np.array([branch, branch + 1]) * len(self.outages))
            )
            factors[self.outages.failures(large.outage[pairs])[1]] = np.nan
            if len(known) * len(factors) > MAX_CACHED_FACTORS:
                known.clear()
            known[branch] = factors
        return factors

    @cached_property
    def _known(self) -> dict[int, Floats]:
        return {}

    @cached_property
    def _keys(self) -> Ints:
        large = self.large_factors()
        return large.branch.astype(np.int64) * len(self.outages) + large.outage

    @cached_property
    def _magnitudes(self) -> Sparse:
        factors = self.large_factors().factors
        return sp.csr_array((np.abs(factors.data), factors.indices, factors.indptr), factors.shape)


def _in_blocks(items: Ints, width: int) -> list[Ints]:
    step = max(BLOCK // width, 1)
    return [items[first : first + step] for first in range(0, len(items), step)]


def _large_factors(
    outages: BranchOutages, flow: Floats, rating: Floats, threads: int
) -> LargeFactors:
    """Compute all factors, a few outages at a time, and keep the large ones."""
    step = max(CACHED_NUMBERS // max(len(rating), 1), 8)
    starts = np.unique(outages.first // step, return_index=True)[1].tolist()
    blocks = [np.arange(*ends) for ends in pairwise([*starts, len(outages)])]
    remainder, parts = np.zeros(len(rating)), [(*np.empty((2, 0), np.int32), *np.empty((2, 0)))]
    executor = ThreadPoolExecutor(threads)
    try:
        for *part, most in executor.map(lambda b: _large_among(outages, flow, rating, b), blocks):
            parts.append(tuple(part))
            np.maximum(remainder, most, out=remainder)
    finally:
        executor.shutdown(cancel_futures=True)
    branch, outage, values, scale = map(np.concatenate, zip(*parts, strict=True))
    del parts
    failed = outages.branch.astype(np.int32)[outages.failures(outage)[1]]
    indptr = np.append(0, np.cumsum(outages.size[outage])).astype(np.int32)
    factors = sp.csr_array((values, failed, indptr), shape=(len(branch), len(rating)))
    order = np.argsort(branch, kind="stable")
    return LargeFactors(branch[order], outage[order], factors[order], remainder, scale)


def _effects(outages: BranchOutages, flow: Floats, block: Ints) -> tuple[Floats, Floats, Floats]:
    """Return, as outages by branches, the most that each moves a flow; also factors and scales."""
    place, failures = outages.failures(block)
    (factors, scale), failed = outages.factors_and_scales(failures), outages.branch[failures]
    effect = np.multiply(np.abs(factors), flow[failed, None], order="C")
    if len(failures) > len(block):
        effect = np.add.reduceat(effect, np.flatnonzero(np.diff(place, prepend=-1)), axis=0)
    effect[place, failed] = np.inf
    return effect, factors, scale


def _large_among(
    outages: BranchOutages, flow: Floats, rating: Floats, block: Ints
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Return a block's pairs, their factors, its failures' scales, and its remainder."""
    effect, factors, scale = _effects(outages, flow, block)
    first = outages.first[block] - outages.first[block[0]]
    outage, branch = np.divmod(np.flatnonzero(effect > LARGE * rating), len(rating))
    effect[outage, branch], size = 0.0, outages.size[block[outage]]
    values = factors[ranges(first[outage], size), np.repeat(branch, size)]
    return (
        branch.astype(np.int32),
        block[outage].astype(np.int32),
        values,
        scale,
        effect.max(axis=0),
    )
