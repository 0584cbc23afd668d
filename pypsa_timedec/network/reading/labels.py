"""The mapping between linopy's labels and a program's columns and rows."""

from __future__ import annotations

from dataclasses import dataclass

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from pypsa_timedec.core import Folded, Program
from pypsa_timedec.core.arrays import Ints, Mask, Sparse, entry_rows, row_spans
from pypsa_timedec.network.tables import CAPACITIES
from pypsa_timedec.versions import label_count

TIMELESS = -1
#: A variable without a snapshot is local in time if its rows span less of the horizon than this.
LOCAL_SHARE = 1 / 16
NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Labels:
    """The model's label of each column and row. Helper columns and rows come last and have none."""

    columns: Ints
    #: Whether each column is integer.
    integer: Mask
    rows: Ints
    folded: Folded
    #: The flows whose bounds are the last rows, so that screening adds them only when needed.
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


def column_snapshots(
    model: linopy.Model, horizon: pd.Index, program: Program, labels: Ints
) -> Ints:
    """Return each column's position in `horizon`. Helper columns have no label, and no snapshot."""
    snapshot = np.full(program.n_columns, TIMELESS, dtype=np.int32)
    snapshot[: len(labels)] = snapshots_by_label(model.variables, horizon)[labels]
    return snapshot


def with_local_columns_adopted(
    model: linopy.Model, horizon: pd.Index, program: Program, labels: Ints, snapshot: Ints
) -> Ints:
    """Give helper columns, and those that are local in time, the first snapshot in their rows."""
    timeless = snapshot == TIMELESS
    helper = np.arange(program.n_columns) >= len(labels)
    candidates = timeless.copy()
    candidates[~helper] &= ~_is_capacity(model)[labels]
    if not candidates.any():
        return snapshot
    first, last = _column_spans(program.matrix, snapshot, candidates)
    met = first <= last
    local = met & ((first == last) | (last - first + 1 < LOCAL_SHARE * len(horizon)))
    return np.where(local | helper, np.where(met, first, 0), snapshot)


def _column_spans(matrix: Sparse, snapshot: Ints, columns: Mask) -> tuple[Ints, Ints]:
    """Return the first and the last snapshot that each of `columns` shares a row with."""
    entries = columns[matrix.indices]
    row, column = entry_rows(matrix)[entries], matrix.indices[entries]
    first_in_row, last_in_row = row_spans(matrix, snapshot, TIMELESS)
    first_in_row[first_in_row == TIMELESS] = NEVER
    first, last = np.full_like(snapshot, NEVER), np.full_like(snapshot, TIMELESS)
    np.minimum.at(first, column, first_in_row[row])
    np.maximum.at(last, column, last_in_row[row])
    return first, last


def _is_capacity(model: linopy.Model) -> Mask:
    """Return, by label, which variables are capacities or their numbers of modules."""
    found = np.zeros(label_count(model.variables), dtype=bool)
    for component, nominal in CAPACITIES.items():
        for name in {f"{component}-{nominal}", f"{component}-n_mod"} & set(model.variables):
            found[slice(*model.variables[name].range)] = True
    return found
