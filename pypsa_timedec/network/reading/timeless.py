"""Find each column's snapshot, and decide which columns have none."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd

from pypsa_timedec.arrays import Ints, Mask, Sparse, entry_rows, reduce_rows
from pypsa_timedec.network.reading.labels import TIMELESS, label_count, snapshots_by_label
from pypsa_timedec.network.tables import CAPACITIES
from pypsa_timedec.problem.program import Program

#: A variable without a snapshot is local in time if its rows span less of the horizon than this.
LOCAL_SHARE = 1 / 16
NEVER = np.iinfo(np.int32).max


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


def row_spans(matrix: Sparse, snapshot: Ints) -> tuple[Ints, Ints]:
    """Return the first and the last snapshot in each row. Timeless columns do not count."""
    times = snapshot[matrix.indices]
    first = reduce_rows(np.minimum, matrix, np.where(times == TIMELESS, NEVER, times))
    return first, reduce_rows(np.maximum, matrix, times)


def _column_spans(matrix: Sparse, snapshot: Ints, columns: Mask) -> tuple[Ints, Ints]:
    """Return the first and the last snapshot that each of `columns` shares a row with."""
    entries = columns[matrix.indices]
    row, column = entry_rows(matrix)[entries], matrix.indices[entries]
    first_in_row, last_in_row = row_spans(matrix, snapshot)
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
