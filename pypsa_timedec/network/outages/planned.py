"""Planned outages: a branch that is out of service carries nothing, and is in no loop.

PyPSA's model keeps its variables, which are fixed at zero. Kirchhoff's voltage law is written
anew, for each snapshot on the grid that is left.
"""

from __future__ import annotations

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.names import by_snapshot, places_of
from pypsa_timedec.network.outages.rows import Term, add_rows
from pypsa_timedec.network.reading.cycles import (
    VOLTAGE_LAW,
    VOLTAGE_LAW_SCALE,
    cycle_basis,
    phase_shifts,
)
from pypsa_timedec.network.tables import (
    PASSIVE,
    States,
    asset_index,
    assets_of,
    full_names,
    static_column,
)

#: By variable, the constraint that fixes it at zero.
FIXING = {"s": "Planned-outage-s", "loss": "Planned-outage-loss"}


def read_planned(
    n: pypsa.Network, horizon: pd.Index, table: pd.DataFrame
) -> tuple[pd.MultiIndex, Mask]:
    """Return the branches that the table names, and by snapshot which of them are out."""
    branches, values = by_snapshot(n, horizon, table, "planned_outages")
    # Zeros and ones are refused too: in `s_max_pu` they mean the opposite.
    if wrong := [k for k, column in table.items() if pd.api.types.infer_dtype(column) != "boolean"]:
        raise TypeError(
            f"`planned_outages` must hold booleans, but has other values for {wrong[:10]}. Give "
            "True where a branch is out, and False where it is in service."
        )
    return branches, values > 0


def grids_in_service(
    n: pypsa.Network, horizon: pd.Index, grids: list[Grid], table: pd.DataFrame | None
) -> list[Grid]:
    """Divide each period's grid into one for each set of branches that are out together."""
    if table is None:
        return grids
    (branches, is_out), found = read_planned(n, horizon, table), []
    for grid in grids:
        rows, place = grid.states(n, horizon).positions, places_of(branches, grid.branches)
        own = np.zeros((len(rows), len(grid.branches)), dtype=bool)
        own[:, place[place >= 0]] = is_out[rows][:, place >= 0]
        variant = pd.factorize(np.array([row.tobytes().hex() for row in np.packbits(own, 1)]))[0]
        for k, first in enumerate(np.unique(variant, return_index=True)[1]):
            found.append(grid.without(own[first], horizon[rows[variant == k]]))
    return found


def take_out(n: pypsa.Network, horizon: pd.Index, grids: list[Grid]) -> None:
    """Give `n.model` the planned outages of the `grids`, in place of any that it has."""
    model, states = n.model, States(n, horizon, np.arange(len(horizon)))
    if grids[0].whole is None:
        check_taken_out(n, horizon, grids)
        return
    branches, is_out = _out_by_state(states, grids)
    if _holds(model, states.labels(branches, "s")[is_out]):
        return
    _check_model(model, grids)
    _check_voltage_law(states)
    _check_angle_limits(states, branches, is_out)
    model.remove_constraints([c for c in (VOLTAGE_LAW, *FIXING.values()) if c in model.constraints])
    _add_voltage_law(states, grids)
    for variable, name in FIXING.items() if len(branches) else ():
        like = states.template(branch=full_names(branches))
        add_rows(model, name, like, [(1.0, states.labels(branches, variable))], "=", 0.0, is_out)


def check_taken_out(n: pypsa.Network, horizon: pd.Index, grids: list[Grid]) -> None:
    """Check that the model has the planned outages of the `grids`, and no others."""
    states = States(n, horizon, np.arange(len(horizon)))
    branches, is_out = _out_by_state(states, grids)
    if not _holds(n.model, states.labels(branches, "s")[is_out]):
        raise ValueError(
            "The model has other planned outages than this call names. Pass the same "
            "`planned_outages` to every call on one model, or build it anew."
        )


def _out_by_state(states: States, grids: list[Grid]) -> tuple[pd.MultiIndex, Mask]:
    """Return the branches that are ever out, and where."""
    out = [grid.out for grid in grids]
    branches = asset_index(list(dict.fromkeys(branch for own in out for branch in own)))
    is_out = np.zeros((len(states.horizon), len(branches)), dtype=bool)
    for grid, own in zip(grids, out, strict=True):
        rows = grid.states(states.n, states.horizon).positions
        is_out[np.ix_(rows, places_of(own, branches))] = True
    return branches, is_out[states.snapshot]


def _holds(model: linopy.Model, flows: Ints) -> bool:
    """Tell whether the model's planned outages fix exactly the flows with these labels."""
    if FIXING["s"] not in model.constraints:
        return not flows.size
    return np.array_equal(_variables_in(model, FIXING["s"]), np.sort(flows))


def _variables_in(model: linopy.Model, constraint: str) -> Ints:
    """Return their labels, in order."""
    columns = versions.column_labels(model)
    matrix = versions.constraint_rows(model.constraints[constraint], columns)[0]
    return np.unique(columns[matrix.indices])


def _check_model(model: linopy.Model, grids: list[Grid]) -> None:
    if any(name.startswith("Contingency-") for name in model.constraints):
        raise ValueError(
            "The model has contingency constraints for other planned outages, or for none. Build "
            "it anew, and pass the same `planned_outages` to every call on it."
        )
    has_loops = any((grid.whole or grid).topology.meshed.any() for grid in grids)
    if has_loops and VOLTAGE_LAW not in model.constraints:
        raise ValueError(
            f"The model lacks '{VOLTAGE_LAW}', so `planned_outages` cannot open its loops. Build "
            "it anew, and keep that constraint."
        )


def _check_voltage_law(states: States) -> None:
    """Terms that the user has added to it would be lost when it is written anew."""
    if VOLTAGE_LAW not in (model := states.n.model).constraints:
        return
    branches = assets_of(states.n, PASSIVE)
    known = [states.labels(branches, variable) for variable in ("s", "phase_shift")]
    if not np.isin(_variables_in(model, VOLTAGE_LAW), known).all():
        raise ValueError(
            f"'{VOLTAGE_LAW}' holds variables of your own, and `planned_outages` writes it anew. "
            "Make your changes afterwards, as in the `extra_functionality` of `optimize_timedec`."
        )


def _check_angle_limits(states: States, branches: pd.MultiIndex, is_out: Mask) -> None:
    """PyPSA's angle limit stays, and without a flow it applies to the phase shift alone."""
    if not any(name.startswith("Transformer-v_ang") for name in states.n.model.constraints):
        return
    variables, fixed = phase_shifts(states, branches)
    ends = (states.values(branches, f"phase_shift_{end}") for end in ("min", "max"))
    least = np.abs(np.where(variables >= 0, np.clip(0.0, *ends), np.rad2deg(fixed)))
    if (wrong := (is_out & (least > states.values(branches, "v_ang_max"))).any(axis=0)).any():
        raise NotImplementedError(
            f"{branches[wrong].tolist()[:10]} have a phase shift beyond their `v_ang_max` during "
            "`planned_outages`. Set the shift to zero in those snapshots, or lift the limit."
        )


def _add_voltage_law(states: States, grids: list[Grid]) -> None:
    """Add PyPSA's constraint, with each snapshot's own cycles."""
    n, cycles = states.n, [_cycles(grid) for grid in grids]
    shape = len(states), max(own.shape[1] for own in cycles)
    row, rhs = np.arange(np.prod(shape)).reshape(shape), np.zeros(shape)
    terms: list[Term] = []
    for grid, own in zip(grids, cycles, strict=True):
        if not own.nnz or not len(part := grid.states(n, states.horizon)):
            continue
        state, entries = np.flatnonzero(np.isin(states.snapshot, part.positions)), own.tocoo()
        branch, at = entries.row, row[state][:, entries.col]
        sign, (variables, fixed) = (
            VOLTAGE_LAW_SCALE * entries.data,
            phase_shifts(part, grid.branches),
        )
        flows = part.labels(grid.branches, "s")
        terms.append((sign * _impedances(n, grid)[branch], flows[:, branch], at))
        terms.append((np.deg2rad(sign), variables[:, branch], at))
        rhs[state, : own.shape[1]] = -VOLTAGE_LAW_SCALE * fixed @ own
    if terms:
        like = states.template(cycle=range(shape[1]))
        add_rows(n.model, VOLTAGE_LAW, like, terms, "=", rhs, np.ones(shape, dtype=bool))


def _cycles(grid: Grid) -> Sparse:
    topology = grid.topology
    in_loops = np.flatnonzero(topology.meshed | (topology.bus0 == topology.bus1))
    return cycle_basis(topology.n_buses, topology.bus0, topology.bus1, in_loops)


def _impedances(n: pypsa.Network, grid: Grid) -> Floats:
    """Return those of PyPSA's optimisation. A self-loop needs one, to determine its flow."""
    x, r = (static_column(n, grid.branches, name) for name in ("x_pu_eff", "r_pu_eff"))
    impedance = np.where(grid.carrier == "AC", x, r).astype(float)
    is_loose = (grid.topology.bus0 == grid.topology.bus1) & (grid.open | (impedance == 0))
    return np.where(is_loose, 1 / VOLTAGE_LAW_SCALE, impedance)
