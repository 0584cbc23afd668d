"""The seam between two ranges of blocks: the dense system of their Schur complements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, sums
from pypsa_timedec.core.cholesky.dissection import Pattern
from pypsa_timedec.core.ipm.linear_solver import linear_solver
from pypsa_timedec.core.ipm.partition import Border
from pypsa_timedec.core.threads import Threads


class Complement(NamedTuple):
    """A Schur complement: its upper `triangle`, row by row, and a separate `diagonal`."""

    triangle: Floats
    diagonal: Floats


def halves(blocks: range) -> tuple[range, range]:
    middle = (len(blocks) + 1) // 2
    return blocks[:middle], blocks[middle:]


class Seam:
    """Eliminates the nodes that only these `blocks` share, and passes the others up the tree."""

    def __init__(self, border: Border, blocks: range, threads: Threads) -> None:
        sides = [border.around(half) for half in halves(blocks)]
        nodes = np.union1d(*sides)
        self._places = [np.searchsorted(nodes, side) for side in sides]
        self._is_outer = np.isin(nodes, border.around(blocks))
        is_capacity = nodes >= border.n_rows
        # A row on capacities alone has no pivot until the capacities are eliminated.
        is_late = (border.span[0, nodes] == len(border.held)) & ~is_capacity
        order = np.lexsort(
            (is_capacity & ~self._is_outer, is_late & ~self._is_outer, self._is_outer)
        )
        cliques, starts = _cliques(self._places, len(nodes))
        unused = np.zeros(len(nodes), dtype=int)
        pattern = Pattern(cliques, starts, unused, unused, 1, is_capacity, self._is_outer, True)
        self.solver = linear_solver(pattern, order, threads)

    def factorise(self, sides: Sequence[Complement]) -> Complement:
        triangles, diagonals = zip(*sides, strict=True)
        diagonal = self._summed(diagonals)
        triangle = self.solver.factorise(np.concatenate(triangles), diagonal)
        return Complement(triangle, diagonal[self._is_outer])

    def forward(self, sides: Sequence[Floats]) -> Floats:
        return self.solver.forward(self._summed(sides))

    def backward(self, outer: Floats) -> list[Floats]:
        solution = self.solver.backward(outer)
        return [solution[places] for places in self._places]

    def _summed(self, sides: Sequence[Floats]) -> Floats:
        return sums(np.concatenate(self._places), np.concatenate(sides), len(self._is_outer))


def _cliques(sides: Sequence[Ints], size: int) -> tuple[sp.csr_array, Ints]:
    """Return the sides that have any nodes, and where their triangles start."""
    lengths = np.array([len(side) for side in sides if len(side)], dtype=int)
    entries = np.ones(lengths.sum()), np.concatenate(sides), np.append(0, np.cumsum(lengths))
    sizes = lengths * (lengths + 1) // 2
    return sp.csr_array(entries, shape=(len(lengths), size)), np.cumsum(sizes) - sizes
