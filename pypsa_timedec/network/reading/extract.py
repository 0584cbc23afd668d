"""Turn a network's linopy model into a dispatch problem."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arrays import Ints, Mask, entry_rows, mask_of, positions_of, reduce_rows
from pypsa_timedec.network.checks import check_continuous
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import criteria_with_room
from pypsa_timedec.network.reading.kirchhoff import balance_rows, find_flows
from pypsa_timedec.network.reading.labels import TIMELESS, Labels, label_count, snapshots_by_label
from pypsa_timedec.network.reading.matrices import read
from pypsa_timedec.problem.bounds import Folded, bounds_as_rows, fold
from pypsa_timedec.problem.flows import Flows
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.unscaled import Unscaled


def extract(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, own: Mask | None = None
) -> tuple[Unscaled, Labels]:
    """Read `n.model`. With `own`, leave out the rows of all other snapshots."""
    model = n.model
    check_continuous(model)
    security = criteria_with_room(n, horizon, contingencies)
    program, column_labels, row_labels = read(model)
    column_of = positions_of(column_labels, label_count(model.variables))
    row_of = positions_of(row_labels, label_count(model.constraints))

    snapshot = _column_snapshots(model, horizon, program, column_labels)
    if own is None:
        _adopt_timeless(program, snapshot)
        scope = _Scope.whole(program, horizon)
    else:
        scope = _Scope.stretch(
            program, own, snapshot, snapshots_by_label(model.constraints, horizon)[row_labels]
        )

    grids = [part.grid for part in contingencies.grids]
    flows = find_flows(n, horizon, grids, own, program, snapshot, column_of, row_of)
    balances = balance_rows(model, program, row_of)

    needed_as_rows = balances | mask_of(_joined(part.rows for part in flows), program.n_rows)
    program, folded, rows = _fold_bounds(program, scope, needed_as_rows)
    flows = _on_rows(flows, positions_of(rows, len(balances)))
    program, limited = bounds_as_rows(program, _joined(part.columns for part in flows))

    guarded = tuple(criterion.moved(scope.snapshots, column_of) for criterion in security)
    unscaled = Unscaled(
        program, snapshot, len(horizon), np.flatnonzero(balances[rows]), flows, guarded
    )
    return unscaled, Labels(
        columns=column_labels,
        rows=row_labels[rows[rows < len(row_labels)]],
        folded=_by_label(folded, row_labels),
        limited=limited,
        timeless=np.append(scope.timeless[rows], np.zeros(len(limited), dtype=bool)),
    )


@dataclass(frozen=True)
class _Scope:
    """The part of a model that counts: all of it, or what a stretch owns."""

    columns: Mask
    rows: Mask
    #: The rows that other stretches add terms to.
    timeless: Mask
    #: Each snapshot's position, or -1 if it does not count.
    snapshots: Ints

    @classmethod
    def whole(cls, program: Program, horizon: pd.Index) -> _Scope:
        return cls(
            columns=np.ones(program.n_columns, dtype=bool),
            rows=_restrictive(program),
            timeless=np.zeros(program.n_rows, dtype=bool),
            snapshots=np.arange(len(horizon)),
        )

    @classmethod
    def stretch(
        cls, program: Program, own: Mask, column_snapshot: Ints, row_snapshot: Ints
    ) -> _Scope:
        if (column_snapshot == TIMELESS).any():
            raise NotImplementedError(
                "The model has variables that belong to no snapshot, as with a risk preference, "
                "so it cannot be built in stretches. Pass `stretch=False`."
            )
        timeless = row_snapshot == TIMELESS
        return cls(
            columns=own[column_snapshot],
            rows=timeless | (_restrictive(program) & own[row_snapshot]),
            timeless=timeless,
            snapshots=np.where(own, np.arange(len(own)), -1),
        )


def _restrictive(program: Program) -> Mask:
    """Return the rows that some point could violate."""
    has_terms = np.diff(program.matrix.indptr) > 0
    excludes_zero = (program.row_lower > 0) | (program.row_upper < 0)
    has_limit = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    return np.asarray((has_terms | excludes_zero) & has_limit)


def _column_snapshots(
    model: linopy.Model, horizon: pd.Index, program: Program, labels: Ints
) -> Ints:
    """Return each column's position in `horizon`. Helper columns have no label, and no snapshot."""
    snapshot = np.full(program.n_columns, TIMELESS, dtype=np.int32)
    snapshot[: len(labels)] = snapshots_by_label(model.variables, horizon)[labels]
    return snapshot


def _adopt_timeless(program: Program, snapshot: Ints) -> None:
    """Give each column without a snapshot the first one that it shares a row with."""
    timeless = snapshot == TIMELESS
    if timeless.any():
        matrix, never = program.matrix, np.iinfo(snapshot.dtype).max
        snapshot[timeless] = never
        entries = timeless[matrix.indices]
        first = reduce_rows(np.minimum, matrix, snapshot[matrix.indices])
        np.minimum.at(snapshot, matrix.indices[entries], first[entry_rows(matrix)[entries]])
        snapshot[snapshot == never] = 0


def _fold_bounds(program: Program, scope: _Scope, spared: Mask) -> tuple[Program, Folded, Ints]:
    """Turn one-variable rows into bounds. Return the program on the rows that remain, and those."""
    matrix = program.matrix
    single = np.flatnonzero(scope.rows & (np.diff(matrix.indptr) == 1) & ~scope.timeless & ~spared)
    on_own_column = scope.columns[matrix.indices[matrix.indptr[single]]]
    program, folded, gone = fold(program, single[on_own_column])
    rows = np.flatnonzero(scope.rows & ~mask_of(gone, program.n_rows))
    return program.select(np.arange(program.n_columns), rows), folded, rows


def _on_rows(flows: tuple[Flows, ...], row_position: Ints) -> tuple[Flows, ...]:
    return tuple(replace(part, rows=row_position[part.rows]) for part in flows)


def _joined(tables: Iterable[Ints]) -> Ints:
    return np.concatenate([np.empty(0, dtype=int), *(table.ravel() for table in tables)])


def _by_label(folded: Folded, row_labels: Ints) -> Folded:
    return replace(
        folded, rows=np.where(folded.rows >= 0, row_labels.take(folded.rows, mode="clip"), -1)
    )
