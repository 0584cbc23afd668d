"""Find the rows of PyPSA's model that determine its flows."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.csgraph import structural_rank

from pypsa_timedec.core import Flows, Kirchhoff, Program
from pypsa_timedec.core.arrays import Ints, Mask, chunks, mask_of, row_spans, rows_touching
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.reading.cycles import VOLTAGE_LAW
from pypsa_timedec.network.reading.labels import TIMELESS
from pypsa_timedec.network.tables import States


def balance_rows(model: linopy.Model, program: Program, row_of: Ints, snapshot: Ints) -> Mask:
    """Return the nodal balances, from which the scaling is derived.

    In a model that PyPSA has not built, those are the equalities within a snapshot.
    """
    if names := _balance_names(model):
        return rows_named(model, program, row_of, *names) & np.isfinite(program.row_lower)
    is_sum = (program.row_lower == program.row_upper) & (np.diff(program.matrix.indptr) > 1)
    first, last = row_spans(program.matrix, snapshot, TIMELESS)
    return np.asarray(is_sum & (first == last) & (first != TIMELESS))


def rows_named(model: linopy.Model, program: Program, row_of: Ints, *prefixes: str) -> Mask:
    names = [name for name in model.constraints if name.startswith(prefixes)]
    labels = [model.constraints[name].labels.to_numpy().ravel() for name in names]
    rows = row_of[np.concatenate([np.empty(0, dtype=int), *labels])]
    return mask_of(rows[rows >= 0], program.n_rows)


def _balance_names(model: linopy.Model) -> list[str]:
    return [
        name
        for name in model.constraints
        if name.startswith("Bus") and name.endswith("nodal_balance")
    ]


def find_flows(
    n: pypsa.Network,
    horizon: pd.Index,
    grids: list[Grid],
    among: Mask | None,
    program: Program,
    snapshot: Ints,
    column_of: Ints,
    row_of: Ints,
) -> tuple[Flows, ...]:
    """Return the flows of each grid, or nothing if they are better left as variables.

    `column_of` and `row_of` map the model's labels into `program`.
    """
    if any(name.endswith("-loss") for name in n.model.variables):
        return ()
    found = []
    for grid in grids:
        states = grid.states(n, horizon, among)
        if len(states) and grid.topology.conducting.any():
            columns = column_of[states.labels(grid.branches[grid.topology.conducting], "s")]
            flows = _flows_determined_by(program, columns, row_of[_kirchhoff_labels(states, grid)])
            if flows is None:
                return ()
            found.append(flows)
    if not found or _span_snapshots(found, program, snapshot):
        return ()
    return tuple(found) if all(_is_unmodified(flows, program) for flows in found) else ()


def _flows_determined_by(program: Program, columns: Ints, rows: Ints) -> Flows | None:
    """Pair the flows with those of `rows` that involve them, if there is one for each."""
    if (columns < 0).any():
        return None
    rows = rows[:, rows[0] >= 0]
    rows = rows[:, rows_touching(program.matrix[rows[0]], mask_of(columns[0], program.n_columns))]
    if rows.shape != columns.shape or (rows < 0).any():
        return None
    return Flows(Kirchhoff(sp.csc_array(program.matrix[rows[0]][:, columns[0]])), columns, rows)


def _kirchhoff_labels(states: States, grid: Grid) -> Ints:
    """Return, by state, the balances of all buses but the slacks, then the cycles' rows."""
    model = states.n.model
    balances = np.full((len(states), len(grid.buses)), -1)
    for name in _balance_names(model):
        labels = model.constraints[name].labels
        if (by_bus := _by_state(states, labels, "name")) is not None:
            bus = grid.bus_positions(labels.indexes["name"])
            balances[:, bus[bus >= 0]] = by_bus[:, bus >= 0]
    rows = [balances[:, grid.topology.non_slack]]
    if VOLTAGE_LAW in model.constraints:
        by_cycle = _by_state(states, model.constraints[VOLTAGE_LAW].labels, "cycle")
        rows += [] if by_cycle is None else [by_cycle]
    return np.hstack(rows)


def _by_state(states: States, labels: xr.DataArray, dim: str) -> Ints | None:
    """Return states by `dim`, or None if the constraint has another shape or lacks a state.

    The user may have rewritten it, and periods without cycles are missing from the cycles' rows.
    """
    dims = {"snapshot", dim, *(["scenario"] if states.n.has_scenarios else [])}
    if set(labels.dims) != dims or not dims <= set(labels.indexes):
        return None
    wanted = list(states.horizon[states.positions])
    positions = pd.Index(list(labels.indexes["snapshot"])).get_indexer(wanted)
    if (positions < 0).any() or labels.sizes.get("scenario", 1) != states.n_scenarios:
        return None
    return states.flatten(labels, positions, dim)


def _span_snapshots(found: list[Flows], program: Program, snapshot: Ints) -> bool:
    """Tell whether some flow is in a row that couples snapshots."""
    is_flow = mask_of(np.concatenate([flows.columns.ravel() for flows in found]), program.n_columns)
    for rows in (program.matrix[chunk] for chunk in chunks(program.n_rows)):
        coupling = np.flatnonzero(np.less(*row_spans(rows, snapshot, TIMELESS)))
        if rows_touching(rows[coupling], is_flow).any():
            return True
    return False


def _is_unmodified(flows: Flows, program: Program) -> bool:
    """Check that the flows are free of cost and bounds, and have the same rows in every state."""
    columns, matrix = flows.columns, program.matrix
    if program.cost[columns].any() or program.curvature[columns].any():
        return False
    if np.isfinite(program.lower[columns]).any() or np.isfinite(program.upper[columns]).any():
        return False
    if (program.row_lower[flows.rows] != program.row_upper[flows.rows]).any():
        return False
    probe = np.zeros(program.n_columns)
    probe[columns] = np.random.default_rng(0).uniform(1, 2, columns.shape)
    first = flows.kirchhoff.matrix
    expected = (first @ probe[columns].T).T
    same = np.abs((matrix @ probe)[flows.rows] - expected) <= 1e-12 * abs(first).sum(axis=1)
    return bool(same.all()) and structural_rank(first) == first.shape[0]
