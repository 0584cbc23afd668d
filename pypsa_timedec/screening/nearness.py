"""How near rows are to their limits, by which every method chooses its working rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, Sparse, rank_within
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.program import Program

#: The rows that a snapshot may gain at once, if it has none yet.
QUOTA = 12


class Nearness(NamedTuple):
    """By row, its `excess` over its limit, and that limit's `size`, in which capacities count."""

    excess: Floats
    size: Floats

    @classmethod
    def of(cls, program: Program, activity: Floats, capacities: Floats) -> Nearness:
        lower, upper = program.row_lower, program.row_upper
        limit = np.minimum(np.abs(lower), np.abs(upper))
        limit[np.isinf(limit)] = 0.0
        excess = np.maximum(lower - activity, activity - upper)
        return cls(excess, _size(limit, program.matrix, capacities))

    @classmethod
    def of_cuts(cls, cuts: Cuts, x: Floats, capacities: Floats) -> Nearness:
        return cls(cuts.excess(x), _size(np.abs(cuts.limit), cuts.matrix, capacities))

    def at(self, rows: Ints) -> Nearness:
        return Nearness(self.excess[rows], self.size[rows])

    def within(self, share: float, margin: float = 0.0) -> Mask:
        """Return the rows whose room is at most this share of their limit, plus a margin."""
        return self.excess >= -share * self.size - margin

    def worst(self, snapshot: Ints, quota: Ints, tolerance: float = 0.0) -> Mask:
        """Choose each snapshot's quota: the violated rows first, and the relatively nearest."""
        severity = self.excess / (self.size + 1e-3) + (self.excess > tolerance)
        return np.asarray(rank_within(snapshot, -severity) < quota[snapshot])


def _size(limit: Floats, matrix: Sparse, capacities: Floats) -> Floats:
    return limit + np.abs(matrix @ capacities) if capacities.any() else limit
