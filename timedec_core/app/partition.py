"""The split of the snapshots into overlapping sub-horizons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from timedec_core.arrays import Floats, Ints, Mask, Sparse, entry_rows
from timedec_core.problem.coupling import SHORT_MEMORY
from timedec_core.problem.dispatch import Dispatch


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


@dataclass(frozen=True)
class Parts:
    """Each part has the terms of one `row` in the snapshots of one `holder`."""

    matrix: Sparse
    row: Ints
    holder: Ints
    #: The first of those snapshots, and their number.
    snapshot: Ints
    extent: Ints

    @classmethod
    def of(cls, problem: Dispatch, rows: Ints, holder_of: Ints) -> Parts:
        """Split `rows` by the holder of each snapshot; terms with the holder -1 are left out."""
        entries, size = problem.program.matrix[rows], len(holder_of)
        snapshot = problem.snapshot[entries.indices]
        held = holder_of[snapshot] >= 0
        row, snapshot = rows[entry_rows(entries)][held].astype(np.int64), snapshot[held]
        keys, part = np.unique(row * size + holder_of[snapshot], return_inverse=True)
        matrix = sp.csr_array(
            (entries.data[held], (part, entries.indices[held])), shape=(len(keys), entries.shape[1])
        )
        visits = np.unique(part * size + snapshot)
        _, first, extent = np.unique(visits // size, return_index=True, return_counts=True)
        return cls(matrix, keys // size, keys % size, visits[first] % size, extent)

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: Ints | Mask) -> Parts:
        return Parts(*(field[chosen] for field in vars(self).values()))

    def on(self, columns: Ints) -> Sparse:
        """Return the parts as rows over the sorted `columns`, which hold all their terms."""
        matrix = self.matrix
        return sp.csr_array(
            (matrix.data, np.searchsorted(columns, matrix.indices).astype(np.int32), matrix.indptr),
            shape=(len(self), len(columns)),
        )
