"""Which snapshots must be solved together."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.arrays import Mask, entry_rows, mask_of
from pypsa_timedec.problem.dispatch import Dispatch


def tied_to(snapshots: Mask, problem: Dispatch, rows: Mask, columns: Mask) -> Mask:
    """Add to `snapshots` all that some of `rows` tie to them, through moving `columns`."""
    if snapshots[-1] or (columns & problem.timeless).any():
        return np.ones_like(snapshots)
    if snapshots[problem.snapshot].all():
        return snapshots
    coupling = problem.coupling[rows[problem.coupling]]
    ties = problem.program.matrix[coupling]
    ends = np.array([problem.home[coupling][entry_rows(ties)], problem.snapshot[ties.indices]])
    ends = ends[:, columns[ties.indices]]
    graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(snapshots),) * 2)
    group = connected_components(graph, directed=False)[1]
    return mask_of(group[snapshots], len(group))[group]
