"""The split of the snapshots into overlapping sub-horizons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.problem.coupling import SHORT_MEMORY


@dataclass(frozen=True)
class Partition:
    """Sub-horizon `k` owns the positions `starts[k]:stops[k]`, and holds those up to `ends[k]`."""

    starts: Ints
    n_snapshots: int
    overlap: int

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def stops(self) -> Ints:
        return np.append(self.starts[1:], self.n_snapshots)

    @cached_property
    def ends(self) -> Ints:
        return np.minimum(self.stops + self.overlap, self.n_snapshots)

    @cached_property
    def owner(self) -> Ints:
        """The sub-horizon that owns each snapshot, which is also the last to hold it."""
        return np.repeat(np.arange(len(self)), self.stops - self.starts)

    @cached_property
    def first_holder(self) -> Ints:
        return np.searchsorted(self.ends, np.arange(self.n_snapshots), side="right")

    @property
    def first_window(self) -> int:
        """The length of the polish's first windows, which reach across a seam."""
        return min(SHORT_MEMORY, 2 * int((self.stops - self.starts).max()))

    @cached_property
    def shares(self) -> Floats:
        """The share of all snapshots that each sub-horizon owns."""
        return (self.stops - self.starts) / self.n_snapshots
