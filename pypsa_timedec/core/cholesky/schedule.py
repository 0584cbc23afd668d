"""Distribute the fronts over threads, and assign each update matrix its place in memory."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, ranges
from pypsa_timedec.core.cholesky.fronts import Fronts
from pypsa_timedec.core.cholesky.minimum_degree import NONE
from pypsa_timedec.core.kernels import kernel

#: A lane is the work of one thread. The largest may be this many times the mean.
IMBALANCE = 1.1
MAX_SPLITS = 200
#: Less work than this, about a millisecond, is not split between lanes.
MIN_PARALLEL_WORK = 3e7


class ThreadSchedule(NamedTuple):
    """The `lanes` list whole subtrees, and the `top` has the fronts above them."""

    lanes: list[Ints]
    top: Ints
    update_start: Ints
    update_size: int


def schedule(fronts: Fronts, n_lanes: int) -> ThreadSchedule:
    work, count = fronts.work, np.ones(len(fronts.parent), dtype=np.int64)
    _sum_subtrees(fronts.parent, work, count)
    subtrees, top = _split(fronts, work, n_lanes)
    lanes = [ranges(roots - count[roots] + 1, count[roots]) for roots in subtrees]
    sizes = (np.diff(fronts.row_start) - np.diff(fronts.pivot_start)) ** 2
    start, end = np.zeros_like(sizes), 0
    for chosen in [*lanes, top]:
        stack, freed = np.full(len(sizes) + 1, NONE), np.zeros(len(sizes) + 1, dtype=np.int64)
        end = _place_updates(fronts.parent, chosen, sizes, start, stack, freed, end)
    return ThreadSchedule(lanes, top, start, end)


def _split(fronts: Fronts, work: Floats, n_lanes: int) -> tuple[list[Ints], Ints]:
    """Move the root of the heaviest subtree to the top, until the lanes are balanced."""
    roots = np.flatnonzero(fronts.parent == NONE).tolist()
    top: list[int] = []
    while True:
        roots.sort(key=work.item, reverse=True)
        loads, lanes = [(0.0, k) for k in range(n_lanes)], [[] for _ in range(n_lanes)]  # type: ignore[var-annotated]
        if work[roots].sum() < MIN_PARALLEL_WORK:
            lanes[0] = roots
            break
        for root in roots:
            load, k = loads[0]
            lanes[k].append(root)
            heapq.heapreplace(loads, (load + work[root], k))
        if max(loads)[0] <= IMBALANCE * work[roots].sum() / n_lanes or len(top) >= MAX_SPLITS:
            break
        top.append(roots.pop(0))
        roots += np.flatnonzero(fronts.parent == top[-1]).tolist()
    chosen: list[Ints] = [np.array(sorted(lane), dtype=np.int64) for lane in lanes if lane]
    return chosen, np.array(sorted(top), dtype=np.int64)


@kernel
def _sum_subtrees(parent: Ints, work: Floats, count: Ints) -> None:
    for front in range(len(parent)):
        if parent[front] != NONE:
            work[parent[front]] += work[front]
            count[parent[front]] += count[front]


@kernel
def _place_updates(
    parent: Ints, chosen: Ints, sizes: Ints, start: Ints, stack: Ints, freed: Ints, first: int
) -> int:
    """Keep a front's update on one of two stacks, and its children's on the other.

    The stacks grow towards each other in memory that begins at `first`; return its end.
    """
    for front in chosen[::-1]:
        stack[front] = stack[parent[front]] == 0
    low = high = most = 0
    for front in chosen:
        if stack[front]:
            high += sizes[front]
            start[front], most, low = -high, max(most, low + high), low - freed[front]
        else:
            start[front] = low
            low += sizes[front]
            most, high = max(most, low + high), high - freed[front]
        freed[parent[front]] += sizes[front]
    for front in chosen:
        start[front] += first + most * stack[front]
    return first + most
