"""Turn a network's linopy model into a dispatch problem."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core import (
    Criterion,
    Flows,
    Folded,
    Program,
    Unscaled,
    bounds_as_rows,
    fold,
    implied_rows,
)
from pypsa_timedec.core.arrays import Ints, Mask, mask_of, positions_of, rows_touching
from pypsa_timedec.network.checks import check_model
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import criteria_with_room
from pypsa_timedec.network.reading.kirchhoff import balance_rows, find_flows, rows_named
from pypsa_timedec.network.reading.labels import (
    TIMELESS,
    Labels,
    column_snapshots,
    snapshots_by_label,
    with_local_columns_adopted,
)
from pypsa_timedec.network.reading.matrices import integer_columns, read
from pypsa_timedec.versions import label_count


def extract(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, own: Mask | None = None
) -> tuple[Unscaled, Labels]:
    """Read `n.model`. With `own`, leave out the rows of all other snapshots."""
    security, grids = (
        criteria_with_room(n, horizon, contingencies),
        [p.grid for p in contingencies.grids],
    )
    return extract_model(
        n.model, horizon, own, security, partial(find_flows, n, horizon, grids, own)
    )


def extract_model(
    model: linopy.Model,
    horizon: pd.Index,
    own: Mask | None = None,
    security: Sequence[Criterion] = (),
    flows_of: Callable[[Program, Ints, Ints, Ints], tuple[Flows, ...]] = lambda *_: (),
) -> tuple[Unscaled, Labels]:
    """Without a network, flows are variables like any other."""
    check_model(model)
    program, column_labels, row_labels = read(model)
    column_of = positions_of(column_labels, label_count(model.variables))
    row_of = positions_of(row_labels, label_count(model.constraints))

    snapshot = column_snapshots(model, horizon, program, column_labels)
    if own is None:
        snapshot = with_local_columns_adopted(model, horizon, program, column_labels, snapshot)
        scope = _Scope.whole(program, horizon)
    else:
        scope = _Scope.stretch(
            program, own, snapshot, snapshots_by_label(model.constraints, horizon)[row_labels]
        )

    flows = flows_of(program, snapshot, column_of, row_of)
    balances = balance_rows(model, program, row_of, snapshot)

    needed_as_rows = balances | mask_of(_joined(part.rows for part in flows), program.n_rows)
    # A cap on one store's last level stays a row too, so that a diagnosis can name it.
    needed_as_rows |= rows_named(model, program, row_of, "GlobalConstraint")
    program, folded, rows = _fold_bounds(program, scope, needed_as_rows)
    flows = _on_rows(flows, positions_of(rows, len(balances)))
    program, limited = bounds_as_rows(program, _joined(part.columns for part in flows))

    guarded = tuple(criterion.moved(scope.snapshots, column_of) for criterion in security)
    integer = integer_columns(model, program, column_labels)
    unscaled = Unscaled(
        program, snapshot, len(horizon), np.flatnonzero(balances[rows]), flows, guarded, integer
    )
    return unscaled, Labels(
        columns=column_labels,
        integer=integer,
        rows=row_labels[rows[rows < len(row_labels)]],
        folded=_by_label(folded, row_labels),
        limited=limited,
        timeless=np.append(scope.timeless[rows], np.zeros(len(limited), dtype=bool)),
    )


@dataclass(frozen=True)
class _Scope:
    """The part of a model that counts: all of it, or what a stretch owns."""

    rows: Mask
    #: The rows that may become bounds, if they have only one variable.
    foldable: Mask
    #: The rows that other stretches hold too, or add terms to.
    timeless: Mask
    #: Each snapshot's position, or -1 if it does not count.
    snapshots: Ints

    @classmethod
    def whole(cls, program: Program, horizon: pd.Index) -> _Scope:
        return cls(
            rows=_restrictive(program),
            foldable=np.ones(program.n_rows, dtype=bool),
            timeless=np.zeros(program.n_rows, dtype=bool),
            snapshots=np.arange(len(horizon)),
        )

    @classmethod
    def stretch(
        cls, program: Program, own: Mask, column_snapshot: Ints, row_snapshot: Ints
    ) -> _Scope:
        timeless = row_snapshot == TIMELESS
        # A timeless column must have the same bounds in every stretch.
        on_timeless = rows_touching(program.matrix, column_snapshot == TIMELESS)
        on_own = rows_touching(program.matrix, own[column_snapshot]) & ~on_timeless
        return cls(
            rows=timeless | (_restrictive(program) & own[row_snapshot]),
            foldable=np.where(timeless, on_timeless, on_own),
            timeless=timeless,
            snapshots=np.where(own, np.arange(len(own)), -1),
        )


def _restrictive(program: Program) -> Mask:
    """Return the rows that some point could violate."""
    has_terms = np.diff(program.matrix.indptr) > 0
    excludes_zero = (program.row_lower > 0) | (program.row_upper < 0)
    has_limit = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    return np.asarray((has_terms | excludes_zero) & has_limit)


def _fold_bounds(program: Program, scope: _Scope, spared: Mask) -> tuple[Program, Folded, Ints]:
    """Turn one-variable rows into bounds, and drop the rows that the bounds imply.

    Return the program on the rows that remain, and those.
    """
    single = np.diff(program.matrix.indptr) == 1
    program, folded, gone = fold(
        program, np.flatnonzero(scope.rows & scope.foldable & single & ~spared)
    )
    kept = scope.rows & ~mask_of(gone, program.n_rows)
    kept[implied_rows(program, np.flatnonzero(kept & ~spared & ~scope.timeless))] = False
    rows = np.flatnonzero(kept)
    return program.on_rows(rows), folded, rows


def _on_rows(flows: tuple[Flows, ...], row_position: Ints) -> tuple[Flows, ...]:
    return tuple(replace(part, rows=row_position[part.rows]) for part in flows)


def _joined(tables: Iterable[Ints]) -> Ints:
    return np.concatenate([np.empty(0, dtype=int), *(table.ravel() for table in tables)])


def _by_label(folded: Folded, row_labels: Ints) -> Folded:
    for rows in folded.rows:
        rows[rows >= 0] = row_labels[rows[rows >= 0]]
    return folded
