"""Rows across snapshots, split into the terms that each sub-horizon or window holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Ints, Mask, Sparse, entry_rows
from pypsa_timedec.core.problem.dispatch import Dispatch


@dataclass(frozen=True)
class RowParts:
    """Each part has the terms of one `row` in the snapshots of one `holder`."""

    matrix: Sparse
    row: Ints
    holder: Ints
    #: The first of those snapshots, and their number.
    snapshot: Ints
    extent: Ints

    @classmethod
    def of(cls, problem: Dispatch, rows: Ints, holder_of: Ints) -> RowParts:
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

    def __getitem__(self, chosen: Ints | Mask) -> RowParts:
        return RowParts(*(field[chosen] for field in vars(self).values()))

    def on(self, columns: Ints) -> Sparse:
        """Return the parts as rows over the sorted `columns`, which hold all their terms."""
        matrix = self.matrix
        return sp.csr_array(
            (matrix.data, np.searchsorted(columns, matrix.indices).astype(np.int32), matrix.indptr),
            shape=(len(self), len(columns)),
        )
