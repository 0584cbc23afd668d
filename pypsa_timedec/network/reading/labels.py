"""The way between linopy's labels and a program's columns and rows."""

from __future__ import annotations

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_timedec.arrays import Ints, Mask
from pypsa_timedec.problem.bounds import Folded

TIMELESS = -1


@dataclass(frozen=True)
class Labels:
    """The model's label of each column and row. Helper columns and rows come last and have none."""

    columns: Ints
    #: Whether each column is integer.
    integer: Mask
    rows: Ints
    folded: Folded
    #: The flows whose bounds are the very last rows, so that they join a solve only when needed.
    limited: Ints
    #: Whether each row belongs to no snapshot; known only for a stretch.
    timeless: Mask

    def of_row(self, row: int) -> int:
        """Return a row's label, or -1 if it has none."""
        if row < len(self.rows):
            return int(self.rows[row])
        from_end = row - len(self.timeless)
        return (
            int(self.folded.rows[:, self.limited[from_end]].max())
            if -from_end <= len(self.limited)
            else -1
        )


def label_count(items: linopy.Variables | linopy.Constraints) -> int:
    return max(int(item.range[1]) for item in items.data.values())


def snapshots_by_label(items: linopy.Variables | linopy.Constraints, horizon: pd.Index) -> Ints:
    """Return, by label, the position in `horizon` of each variable or constraint."""
    snapshot = np.full(label_count(items), TIMELESS, dtype=np.int32)
    for item in items.data.values():
        labels = item.labels
        if "snapshot" in labels.indexes:
            index = labels.indexes["snapshot"]
            if isinstance(horizon, pd.MultiIndex):
                index = pd.Index(list(index))
            positions = xr.Variable("snapshot", horizon.get_indexer(index))
            snapshot[slice(*item.range)] = positions.set_dims(dict(labels.sizes)).to_numpy().ravel()
    return snapshot
