"""The multifrontal factorisation `L S L'` of a quasi-definite matrix, where `S` holds signs."""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, ranges
from pypsa_timedec.core.cholesky.dense import eliminate, scratch
from pypsa_timedec.core.cholesky.dissection import Pattern
from pypsa_timedec.core.cholesky.fronts import Fronts, find_fronts
from pypsa_timedec.core.cholesky.minimum_degree import NONE
from pypsa_timedec.core.cholesky.schedule import schedule
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.threads import Threads

#: Above this much work at the top of the tree, multithreaded BLAS is faster.
PARALLEL_BLAS_WORK = 1e9


class MatrixEntries(NamedTuple):
    """The matrix in the order of its fronts. A clique adds `weight * v v'` off the `diagonal`."""

    start: Ints
    nodes: Ints
    values: Floats
    weight: Ints
    weights: Floats
    diagonal: Floats
    is_dense: bool


class Cholesky:
    """Analyses a pattern once, and then factorises it for any weights of its cliques.

    `work` is that of one factorisation, in multiplications. The first allocates the memory.
    A solve goes `forward` to the border, and `backward` from the border's solution.
    """

    def __init__(self, pattern: Pattern, order: Ints, threads: Threads) -> None:
        self._fronts = fronts = find_fronts(pattern, order)
        self._threads, self._schedule = threads, schedule(fronts, threads.lanes)
        place = np.empty(len(order), dtype=np.uint32)
        place[fronts.order] = np.arange(len(order))
        cliques = pattern.cliques[fronts.cliques]
        self._cliques = (
            cliques.indptr.astype(np.uint32), place[cliques.indices], cliques.data,
            pattern.weight[fronts.cliques].astype(np.uint32),
        )  # fmt: skip
        top, work = self._schedule.top, fronts.work
        self._top_nodes = ranges(fronts.pivot_start[top], np.diff(fronts.pivot_start)[top])
        self._uses_parallel_blas = work[top].sum() > PARALLEL_BLAS_WORK
        self._is_dense, self._n_inner = pattern.is_dense, int((~pattern.border).sum())
        self._x, self._solution = np.empty((2, len(order)))
        self._max_height = int(np.diff(fronts.row_start).max(initial=0))
        self.work = float(work.sum())
        self._factor = self._updates = np.empty(0)
        self._sums = np.zeros((len(self._schedule.lanes) + 1, len(order)))

    @property
    def bytes_to_allocate(self) -> int:
        size = self._fronts.panel_start[-1] + self._schedule.update_size
        return 0 if self._factor.size else 8 * int(size)

    def factorise(self, weights: Floats, diagonal: Floats) -> Floats:
        """Return the border's Schur complement, without its `diagonal`, as a packed triangle."""
        fronts, plan = self._fronts, self._schedule
        if not self._factor.size:
            self._factor = np.empty(fronts.panel_start[-1])
            self._updates = np.empty(plan.update_size)
        entries = MatrixEntries(
            *self._cliques, weights, np.abs(diagonal[fronts.order]), self._is_dense
        )

        def run(chosen: Ints) -> None:
            place = np.empty(len(diagonal), dtype=np.int32)
            _factorise(
                fronts, chosen, entries, self._factor, self._updates, plan.update_start,
                place, np.empty(self._max_height, dtype=np.uint32), *scratch(), self._threads.stop,
            )  # fmt: skip

        self._threads.map(run, plan.lanes)
        with self._threads.for_blas() if self._uses_parallel_blas else nullcontext():
            run(plan.top)
        size = len(diagonal) - self._n_inner
        triangle = np.empty(size * (size + 1) // 2)
        _pack(self._factor[len(self._factor) - size**2 :], size, triangle)
        return triangle

    def forward(self, rhs: Floats) -> Floats:
        """Return the right-hand side of the border's own system."""
        (lanes, top, *_), sums, top_nodes = self._schedule, self._sums, self._top_nodes

        def run(k: int) -> None:
            chosen, dense = [*lanes, top][k], np.empty(self._max_height)
            _forward(self._fronts, chosen, self._factor, rhs, sums[k], self._x, dense)

        self._threads.map(run, range(len(lanes)))
        sums[-1, top_nodes], sums[:-1, top_nodes] = sums[:-1, top_nodes].sum(axis=0), 0.0
        run(len(lanes))
        return self._x[self._n_inner :].copy()

    def backward(self, on_border: Floats) -> Floats:
        """Return the solution, which is valid until the next call."""
        self._x[self._n_inner :] = on_border

        def run(chosen: Ints) -> None:
            dense = np.empty(self._max_height)
            _backward(self._fronts, chosen, self._factor, self._x, self._solution, dense)

        run(self._schedule.top)
        self._threads.map(run, self._schedule.lanes)
        return self._solution


@kernel
def _factorise(
    f: Fronts, chosen: Ints, entries: MatrixEntries, factor: Floats, updates: Floats,
    update_start: Ints, place: Ints, within: Ints, sizes: Ints, factors: Floats, stopped: Mask,
) -> None:  # fmt: skip
    """Assemble each front from its cliques and its children's updates, and eliminate its pivots."""
    for front in chosen:
        if stopped[0]:
            return
        first, height = f.row_start[front], f.row_start[front + 1] - f.row_start[front]
        diagonal = entries.diagonal[f.pivot_start[front] : f.pivot_start[front + 1]]
        pivots, sign = len(diagonal), -1.0 if f.sign[front] < 0 else 1.0
        rest = height - pivots
        panel = factor[f.panel_start[front] : f.panel_start[front + 1]]
        update = updates[update_start[front] : update_start[front] + rest * rest]
        for i in range(height):
            place[f.rows[first + i]] = i
        _clear(panel, pivots, height)
        _clear(update, rest, rest)

        for clique in range(f.clique_start[front], f.clique_start[front + 1]):
            begin = np.int64(entries.start[clique])
            size = np.int64(entries.start[clique + 1]) - begin
            for one in range(size):
                within[one] = place[entries.nodes[begin + one]]
            entry = np.int64(entries.weight[clique])
            for one in range(size):
                for other in range(one + 1 - entries.is_dense, size):
                    if entries.is_dense:
                        value, entry = entries.weights[entry], entry + 1
                    else:
                        value = entries.values[begin + one] * entries.values[begin + other]
                        value *= entries.weights[entries.weight[clique]]
                    a, b = np.int64(within[one]), np.int64(within[other])
                    low, high = min(a, b), max(a, b)
                    if low < pivots:
                        panel[low * height + high] += sign * value
                    else:
                        update[(low - pivots) * rest + high - pivots] += value

        child = f.first_child[front]
        while child != NONE:
            first_update = f.row_start[child] + f.pivot_start[child + 1] - f.pivot_start[child]
            count = f.row_start[child + 1] - first_update
            for i in range(count):
                within[i] = place[f.rows[first_update + i]]
            for j in range(count):
                column = updates[update_start[child] + j * count + j :]
                target = np.int64(within[j])
                if target < pivots:
                    _scatter(panel, target * height, within[j:count], column, sign)
                else:
                    _scatter(
                        update, (target - pivots) * rest - pivots, within[j:count], column, 1.0
                    )
            child = f.next_sibling[child]

        if not f.sign[front]:
            continue
        for j in range(pivots):
            panel[j * height + j] += diagonal[j]
            diagonal[j] = max(diagonal[j], panel[j * height + j])
        eliminate(panel, update, height, sign, diagonal, sizes, factors, stopped)


@kernel
def _clear(lower_triangle: Floats, width: int, height: int) -> None:
    for j in range(width):
        for i in range(j * height + j, (j + 1) * height):
            lower_triangle[np.uint64(i)] = 0.0


@kernel
def _pack(square: Floats, size: int, triangle: Floats) -> None:
    entry = 0
    for j in range(size):
        for i in range(size - j):
            triangle[np.uint64(entry + i)] = square[np.uint64(j * size + j + i)]
        entry += size - j


@kernel
def _scatter(target: Floats, offset: int, places: Ints, values: Floats, sign: float) -> None:
    for i in range(len(places)):
        target[np.uint64(offset + places[i])] += sign * values[i]


@kernel
def _forward(
    f: Fronts, chosen: Ints, factor: Floats, rhs: Floats, sums: Floats, x: Floats, dense: Floats
) -> None:
    """Solve `L S x = rhs`. `sums` accumulates these fronts' updates of later nodes."""
    for front in chosen:
        node, pivots = f.pivot_start[front], f.pivot_start[front + 1] - f.pivot_start[front]
        rows = f.rows[f.row_start[front] : f.row_start[front + 1]]
        height = len(rows)
        for i in range(height):
            dense[i] = sums[rows[i]]
        for j in range(pivots):
            if not f.sign[front]:
                x[node + j], dense[j] = dense[j] + rhs[f.order[node + j]], 0.0
                continue
            corner = f.panel_start[front] + j * height + j
            value = (dense[j] + rhs[f.order[node + j]]) / factor[corner]
            for i in range(1, height - j):
                dense[np.uint64(j + i)] -= value * factor[np.uint64(corner + i)]
            x[node + j], dense[j] = f.sign[front] * value, 0.0
        for i in range(height):
            sums[rows[i]] = dense[i]


@kernel
def _backward(
    f: Fronts, chosen: Ints, factor: Floats, x: Floats, solution: Floats, dense: Floats
) -> None:
    """Solve with `L'` in place, and copy the result to the nodes' own places in `solution`."""
    for front in chosen[::-1]:
        node, pivots = f.pivot_start[front], f.pivot_start[front + 1] - f.pivot_start[front]
        rows = f.rows[f.row_start[front] : f.row_start[front + 1]]
        height = len(rows)
        for i in range(height):
            dense[i] = x[rows[i]]
        for j in range(pivots - 1, -1, -1):
            if not f.sign[front]:
                solution[f.order[node + j]] = dense[j]
                continue
            corner, value = f.panel_start[front] + j * height + j, dense[j]
            for i in range(1, height - j):
                value -= dense[np.uint64(j + i)] * factor[np.uint64(corner + i)]
            dense[j] = x[node + j] = solution[f.order[node + j]] = value / factor[corner]
