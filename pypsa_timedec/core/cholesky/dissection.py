"""The order of elimination: nested dissection in time, and minimum degree between the seams.

The horizon is halved `depth` times. Each part's own nodes go first, then the seams from the
finest to the coarsest, then the nodes without a snapshot. Short parts suit a few stores on a wide
grid, and long ones many units on one bus, so the depth is chosen by estimating the work.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_timedec.core.arrays import Ints, Mask, Sparse, reduce_rows
from pypsa_timedec.core.cholesky.minimum_degree import ENTRY_WORK, UPDATE_WORK, minimum_degree
from pypsa_timedec.core.threads import Threads

#: A node in more cliques per part, such as a CO2 cap, is dense, and left out of minimum degree.
DENSE = 1000
#: Parts are ordered together until they have this many nodes.
BATCH_NODES = 10_000
#: The work is estimated from this many snapshots, or else from one part.
SAMPLE = 24


@dataclass(frozen=True)
class Pattern:
    """A row of `cliques` lists its nodes, and `weight` says which of the weights it has.

    Each node spans the snapshots from `first` to `last`, where `n_snapshots` stands for none.
    A clique's nodes share a snapshot, except the `negative` nodes, whose pivots are negative.
    The `border` is not eliminated: the factorisation leaves its Schur complement.
    """

    cliques: Sparse
    weight: Ints
    first: Ints
    last: Ints
    n_snapshots: int
    negative: Mask
    border: Mask
    #: Whether each clique is a dense matrix, stored as a packed triangle from its `weight` on.
    is_dense: bool = False

    @cached_property
    def by_node(self) -> Sparse:
        return self.cliques.T.tocsr()


class Dissection:
    def __init__(self, pattern: Pattern, depth: int) -> None:
        self._pattern, self.depth = pattern, depth
        first, last = (end.astype(np.int64) << depth for end in (pattern.first, pattern.last))
        self._first, last = first // pattern.n_snapshots, last // pattern.n_snapshots
        is_investment = pattern.first == pattern.n_snapshots
        is_dense = np.diff(pattern.by_node.indptr) > DENSE * (
            last - self._first + 1 + is_investment
        )
        self._dense = is_dense & (~is_investment | (depth == 0))
        #: 0 within a part. A seam's level is the highest bit in which its two sides differ.
        self._level = np.frexp(self._first ^ last)[1]
        self._level[is_investment | is_dense] = depth + 1
        # A row on capacities alone has no pivot until the capacities are eliminated.
        self._level[is_investment & ~pattern.negative] = depth + 2
        if depth == 0:
            self._level[pattern.negative & ~is_dense], self._first[:] = 0, 0
        self._level[pattern.border] = self._level[pattern.border].clip(min=max(depth, 1))

    def order(self, threads: Threads) -> Ints:
        inner = np.flatnonzero(self._level == 0)
        if not inner.size:
            return self._before_seams(inner)
        inner = inner[np.argsort(self._first[inner], kind="stable")]
        parts = self._first[inner]
        starts = np.unique(np.searchsorted(parts, parts[::BATCH_NODES]))
        orders = threads.map(lambda nodes: self._order_of(nodes)[0], np.split(inner, starts[1:]))
        return self._before_seams(np.concatenate(orders))

    def amended_order(self, rank: Ints) -> Ints:
        """Extend an earlier order, given as `rank`. New nodes (-1) follow their neighbours."""
        pattern, is_inner = self._pattern, self._level == 0
        latest = np.where(is_inner & ~pattern.negative, rank, -1)
        for links in (pattern.cliques, pattern.by_node):
            latest = reduce_rows(np.maximum, links, latest[links.indices])
        inner, key = np.flatnonzero(is_inner), np.where(rank < 0, latest + 0.5, rank)
        return self._before_seams(inner[np.argsort(key[inner], kind="stable")])

    def _before_seams(self, inner: Ints) -> Ints:
        border = self._pattern.border
        outer = np.flatnonzero((self._level > 0) & ~border)
        keys = self._first[outer], self._pattern.negative[outer], self._level[outer]
        return np.concatenate([inner, outer[np.lexsort(keys)], np.flatnonzero(border)])

    def work(self) -> float:
        """Estimate the work of one factorisation from parts in mid-horizon. Seams are dense."""
        n_parts, level = 1 << self.depth, self._level
        count = min(max(SAMPLE * n_parts // self._pattern.n_snapshots, 1), n_parts)
        sampled = (self._first - (n_parts - count) // 2) // count == 0
        inner = np.flatnonzero(sampled & (level == 0))
        own = self._order_of(inner)[1] * (level == 0).sum() / len(inner) if inner.size else 0.0
        n_seams = max(n_parts - 2, 1)
        seam, top = (
            ((level > 0) & (level < self.depth)).sum() / n_seams,
            level >= max(self.depth, 1),
        )
        border = (level > self.depth).sum()
        return own + n_seams * _dense_work(seam, 2 * seam + border) + _dense_work(top.sum(), 0)

    def _order_of(self, inner: Ints) -> tuple[Ints, float]:
        cliques = self._pattern.cliques[_distinct(self._pattern.by_node[inner].indices)]
        members = cliques.indices
        kept = ~self._dense[members]
        start = np.append(0, np.cumsum(reduce_rows(np.add, cliques, kept.astype(np.int64))))
        nodes = np.append(inner, _distinct(members[kept & (self._level[members] > 0)]))
        place = np.empty(len(self._level), dtype=np.int64)
        place[nodes] = np.arange(len(nodes))
        order, work = minimum_degree(start, place[members[kept]], len(nodes), len(inner))
        return inner[order], work


def best_dissection(pattern: Pattern) -> Dissection:
    """Try ever longer parts, until the work has clearly passed its minimum."""
    best, least = None, np.inf
    for depth in range(pattern.n_snapshots.bit_length() - 1, -1, -1):
        dissection = Dissection(pattern, depth)
        work = dissection.work()
        if work < 0.95 * least:
            best, least = dissection, work
        elif best is not None and best.depth - depth >= 2:
            break
    assert best is not None
    return best


def _dense_work(pivots: float, rest: float) -> float:
    """Return the work of a dense front, which receives the update matrices of both its sides."""
    front = pivots + rest
    return (front**3 - rest**3) / 6 + ENTRY_WORK * (front**2 - rest**2) / 2 + UPDATE_WORK * rest**2


def _distinct(values: Ints) -> Ints:
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) > 0]
