"""Turn a network's linopy model into sparse arrays, and a solution back into labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec.arrays import Floats, Ints, Mask, entry_rows, mask_of, positions_of, reduce_rows
from pypsa_timedec.network.checks import check_continuous
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import criteria, with_room
from pypsa_timedec.network.reading.kirchhoff import balance_names, find_flows
from pypsa_timedec.problem.bounds import Folded, bounds_as_rows, fold
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.squares import with_quadratic_cost
from pypsa_timedec.problem.unscaled import Unscaled
from pypsa_timedec.security.corrective import Corrective

TIMELESS = -1


@dataclass(frozen=True)
class Labels:
    """The model's label of each column and row. Helper columns and rows come last and have none."""

    columns: Ints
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


def extract(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, own: Mask | None = None
) -> tuple[Unscaled, Labels]:
    """Read `n.model`. With `own`, leave out the rows of all other snapshots."""
    model = n.model
    check_continuous(model)
    security = [
        with_room(n, horizon, grid, criterion) if isinstance(criterion, Corrective) else criterion
        for grid, criterion in criteria(n, horizon, contingencies)
    ]
    program, column_labels, row_labels = read(model)
    column_of = positions_of(column_labels, label_count(model.variables))
    row_of = positions_of(row_labels, label_count(model.constraints))
    snapshot = np.full(program.n_columns, TIMELESS, dtype=np.int32)
    snapshot[: len(column_labels)] = _snapshots(model.variables, horizon)[column_labels]
    if own is None:
        _adopt_timeless(program, snapshot)
    elif (snapshot == TIMELESS).any():
        raise NotImplementedError(
            "The model has variables that belong to no snapshot, as with a risk preference, so it "
            "cannot be built in stretches. Pass `stretch=False`."
        )

    grids = [part.grid for part in contingencies.grids]
    flows = find_flows(n, horizon, grids, own, program, snapshot, column_of, row_of)
    lengths = np.diff(program.matrix.indptr)
    kept = (lengths > 0) | (program.row_lower > 0) | (program.row_upper < 0)
    kept &= np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    timeless = np.zeros(program.n_rows, dtype=bool)
    guarded = np.arange(len(horizon))
    bounded = np.ones(program.n_columns, dtype=bool)
    if own is not None:
        row_snapshot = _snapshots(model.constraints, horizon)[row_labels]
        timeless = row_snapshot == TIMELESS
        kept = timeless | (kept & own[row_snapshot])
        bounded, guarded[~own] = own[snapshot], -1
    balances = np.concatenate(
        [row_of[model.constraints[name].labels.to_numpy().ravel()] for name in balance_names(n)]
    )
    balances = mask_of(balances[balances >= 0], program.n_rows)
    single = np.flatnonzero(kept & (lengths == 1) & ~timeless & ~balances)
    single = single[bounded[program.matrix.indices[program.matrix.indptr[single]]]]
    program, folded, gone = fold(program, single)
    kept[gone] = False

    rows = np.flatnonzero(kept)
    row_position = positions_of(rows, program.n_rows)
    program, limited = bounds_as_rows(
        program.select(np.arange(program.n_columns), rows),
        np.concatenate([np.empty(0, dtype=int), *(part.columns.ravel() for part in flows)]),
    )
    unscaled = Unscaled(
        program,
        snapshot,
        len(horizon),
        np.flatnonzero(balances[rows]),
        tuple(replace(part, rows=row_position[part.rows]) for part in flows),
        tuple(criterion.moved(guarded, column_of) for criterion in security),
    )
    folded = replace(
        folded, rows=np.where(folded.rows >= 0, row_labels.take(folded.rows, mode="clip"), -1)
    )
    return unscaled, Labels(
        column_labels,
        row_labels[rows[rows < len(row_labels)]],
        folded,
        limited,
        np.append(timeless[rows], np.zeros(len(limited), dtype=bool)),
    )


def by_label(
    model: linopy.Model, labels: Labels, x: Floats, y: Floats, slope: Floats
) -> tuple[Floats, Floats]:
    """Return values and duals as linopy expects them from a solver; `slope` is the reduced cost."""
    primal, dual = (
        np.full(label_count(model.variables), np.nan),
        np.full(label_count(model.constraints), np.nan),
    )
    primal[labels.columns] = x[: len(labels.columns)]
    for constraint in model.constraints.data.values():
        start, stop = constraint.range
        dual[start:stop][constraint.labels.to_numpy().ravel() >= 0] = 0.0
    dual[labels.rows] = y[: len(labels.rows)]
    slope = slope.copy()
    slope[labels.limited] = y[len(y) - len(labels.limited) :]
    labels.folded.hand_back(slope, dual)
    for variable in model.variables.data.values():
        primal[slice(*variable.range)] *= variable.solver_scaling.to_numpy().ravel()
    return primal, dual * sense(model) * model.objective.scaling


def sense(model: linopy.Model) -> float:
    return -1.0 if model.objective.sense == "max" else 1.0


def read(model: linopy.Model) -> tuple[Program, Ints, Ints]:
    """Return the model as a minimisation in its variables' own units, with its labels."""
    matrices = model.matrices
    matrix, size, weight = matrices.A, matrices.var_scaling, sense(model) / model.objective.scaling
    assert matrix is not None
    matrix.data *= size[matrix.indices]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = Program(
        matrices.c * size * weight,
        np.zeros(len(size)),
        matrices.lb / size,
        matrices.ub / size,
        matrix,
        np.where(matrices.sense == "<", -np.inf, matrices.b),
        np.where(matrices.sense == ">", np.inf, matrices.b),
    )
    faulty = ~np.isfinite(program.cost) | ~(program.lower <= program.upper)
    faulty[matrix.indices[~np.isfinite(matrix.data)]] = True
    if faulty.any():
        name, where = model.variables.get_label_position(int(matrices.vlabels[faulty][0]))
        raise ValueError(
            f"The variable {name} at {where} has a cost or a coefficient that is not finite, or "
            "bounds that cross. Check that component's data."
        )
    if matrices.Q is not None:
        scale = sp.diags_array(size)
        program = with_quadratic_cost(program, sp.csr_array(scale @ matrices.Q @ scale) * weight)
    return program, matrices.vlabels, matrices.clabels


def label_count(items: linopy.Variables | linopy.Constraints) -> int:
    return max(int(item.range[1]) for item in items.data.values())


def _snapshots(items: linopy.Variables | linopy.Constraints, horizon: pd.Index) -> Ints:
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
