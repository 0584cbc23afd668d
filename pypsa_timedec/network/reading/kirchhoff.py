"""Find the rows of PyPSA's model that determine its flows."""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from pypsa_timedec.arrays import Ints, Mask, mask_of, reduce_rows, rows_touching
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.tables import States
from pypsa_timedec.problem.flows import Flows, Kirchhoff
from pypsa_timedec.problem.program import Program

VOLTAGE_LAW = "Kirchhoff-Voltage-Law"


def balance_rows(model: linopy.Model, program: Program, row_of: Ints) -> Mask:
    """Return which of the program's rows are nodal balances."""
    labels = [model.constraints[name].labels.to_numpy().ravel() for name in _balance_names(model)]
    rows = row_of[np.concatenate(labels)]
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
        if len(states) and len(grid.branches):
            columns, rows = (
                column_of[states.labels(grid.branches, "s")],
                row_of[_kirchhoff_labels(states, grid)],
            )
            rows = rows[:, rows[0] >= 0]
            rows = rows[:, np.diff(program.matrix.indptr)[rows[0]] > 0]
            if rows.shape != columns.shape or (columns < 0).any() or (rows < 0).any():
                return ()
            found.append(
                Flows(
                    Kirchhoff(sp.csc_array(program.matrix[rows[0]][:, columns[0]])), columns, rows
                )
            )
    return tuple(found) if all(_as_pypsa_wrote(flows, program, snapshot) for flows in found) else ()


def _kirchhoff_labels(states: States, grid: Grid) -> Ints:
    """Return, by state, the balances of all buses but the slacks, then the cycles' rows."""
    constraints = states.n.model.constraints
    balances = np.full((len(states), len(grid.buses)), -1)
    for name in _balance_names(states.n.model):
        labels = constraints[name].labels
        balances[:, grid.bus_positions(labels.indexes["name"])] = states.flatten(
            labels, states.positions
        )
    rows = [balances[:, grid.topology.non_slack]]
    if VOLTAGE_LAW in constraints:
        labels = constraints[VOLTAGE_LAW].labels
        # Periods without cycles are missing from this constraint.
        positions = pd.Index(list(labels.indexes["snapshot"])).get_indexer(
            list(states.horizon[states.positions])
        )
        if (positions >= 0).all():
            rows.append(states.flatten(labels, positions, "cycle"))
    return np.hstack(rows)


def _as_pypsa_wrote(flows: Flows, program: Program, snapshot: Ints) -> bool:
    """Check that the flows are free of cost and bounds, and have the same rows in every state."""
    columns, matrix = flows.columns, program.matrix
    if program.cost[columns].any() or program.curvature[columns].any():
        return False
    if np.isfinite(program.lower[columns]).any() or np.isfinite(program.upper[columns]).any():
        return False
    if (program.row_lower[flows.rows] != program.row_upper[flows.rows]).any():
        return False
    times = snapshot[matrix.indices]
    across = reduce_rows(np.minimum, matrix, times) < reduce_rows(np.maximum, matrix, times)
    if rows_touching(
        matrix[np.flatnonzero(across)], mask_of(columns.ravel(), program.n_columns)
    ).any():
        return False
    probe = np.zeros(program.n_columns)
    probe[columns] = np.random.default_rng(0).uniform(1, 2, columns.shape)
    first = flows.kirchhoff.matrix
    expected = (first @ probe[columns].T).T
    same = np.abs((matrix @ probe)[flows.rows] - expected) <= 1e-12 * abs(first).sum(axis=1)
    return bool(same.all()) and structural_rank(first) == first.shape[0]
