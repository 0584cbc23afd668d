"""The security criterion of a network's model, on the model's variable labels."""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_timedec.core.arrays import Floats, Mask
from pypsa_timedec.core.security import (
    Corrective,
    Headroom,
    MonitoredFlows,
    Preventive,
    UnitOutages,
)
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.outages.contingencies import MOVABLE, Contingencies, GridOutages
from pypsa_timedec.network.outages.overloads import add_overloads, overloads_of
from pypsa_timedec.network.outages.physics import check_flow_variables
from pypsa_timedec.network.outages.reserves import outputs, ports_of, reserves_of
from pypsa_timedec.network.outages.rows import Term, add_rows, add_variables, labels_of
from pypsa_timedec.network.tables import States, times, unit_names

ROOM = "Contingency-room"
SECURED = "timedec_secured"


def is_secured(model: linopy.Model) -> bool:
    """Tell whether a model holds the variables for its cuts. Old pickles mark `parameters`."""
    marked = (model.parameters, *(variable.data for variable in model.variables.data.values()))
    return any(SECURED in data.attrs for data in marked)


def mark_secured(model: linopy.Model, value: bool) -> None:
    """The mark is stored on the variables, because copies and files keep them unchanged."""
    for variable in model.variables.data.values():
        variable.data.attrs.pop(SECURED, None)
        variable.data.attrs.update({SECURED: 1} if value else {})
    model.parameters = model.parameters.copy()
    model.parameters.attrs.pop(SECURED, None)


def criteria(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, among: Mask | None = None
) -> list[tuple[Grid, Preventive | Corrective]]:
    """Return one criterion for each grid that has outages in the snapshots `among`.

    The model must hold the overloads that have a price.
    """
    found: list[tuple[Grid, Preventive | Corrective]] = []
    for part in contingencies.grids_with_outages:
        grid, states = part.grid, part.grid.states(n, horizon, among)
        if not len(states):
            continue
        check_flow_variables(states, grid)
        monitored = _monitored_flows(states, contingencies, part)
        if contingencies.corrective:
            found.append((grid, _corrective(states, grid, contingencies, monitored)))
        else:
            found.append((grid, Preventive(monitored)))
    return found


def criteria_with_room(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies
) -> list[Preventive | Corrective]:
    """Return the criteria, after adding to the model the variables that their cuts need."""
    if not is_secured(n.model):
        add_overloads(n, horizon, contingencies)
    return [
        _with_room(n, horizon, grid, contingencies, criterion)
        if isinstance(criterion, Corrective)
        else criterion
        for grid, criterion in criteria(n, horizon, contingencies)
    ]


def _with_room(
    n: pypsa.Network,
    horizon: pd.Index,
    grid: Grid,
    contingencies: Contingencies,
    criterion: Corrective,
) -> Corrective:
    """Add each unit's room to move to the model, for the cuts to refer to."""
    reserves, model = criterion.reserves, n.model
    states = States(n, horizon, np.unique(criterion.monitored.snapshot))
    like = states.template(generator=unit_names(contingencies.redispatch.index[reserves.ids]))
    down = _in_model(model, f"{ROOM}_down{grid.suffix}", like, reserves.down)
    up = _in_model(model, f"{ROOM}_up{grid.suffix}", like, reserves.up)
    return replace(criterion, reserves=replace(reserves, down=down, up=up))


def _in_model(model: linopy.Model, name: str, like: xr.DataArray, room: Headroom) -> Headroom:
    movable = room.reach > 0
    if not movable.any() or is_secured(model):
        return replace(room, columns=labels_of(model, name, like, movable))
    columns = add_variables(model, name, like, 0.0, room.reach, movable)
    for kind, limit in room.limits.items():
        terms: list[Term] = [(1.0, columns), *(limit * -1.0).terms]
        applies = movable & np.isfinite(limit.constant)
        add_rows(model, f"{name}-{kind}", like, terms, "<=", limit.constant, applies)
    return replace(room, columns=columns)


def post_outage_limits(
    states: States, contingencies: Contingencies, grid: Grid, nominal: Floats
) -> Floats:
    """Return the limits by state and branch, for the given nominal powers."""
    ids = contingencies.branches.get_indexer(grid.branches)
    factor, rating = contingencies.factor[ids], contingencies.rating[ids]
    limits = times(
        np.where(np.isnan(rating), times(nominal, factor), rating),
        states.values(grid.branches, "s_max_pu"),
    )
    # PyPSA's model lets a rated open branch carry power, which no outage could rely on.
    return np.where(grid.open, 0.0, np.where(np.isinf(factor), np.inf, limits))


def _monitored_flows(
    states: States, contingencies: Contingencies, part: GridOutages
) -> MonitoredFlows:
    branches = part.grid.branches
    ids = contingencies.branches.get_indexer(branches)
    capacity = states.labels(branches, "s_nom")[0]
    capacity[np.isfinite(contingencies.rating[ids]) | part.grid.open] = -1
    nominal = np.where(capacity >= 0, 1.0, states.values(branches, "s_nom"))
    limits = post_outage_limits(states, contingencies, part.grid, nominal)
    overloads, free = overloads_of(states, contingencies, part.grid)
    return MonitoredFlows(
        part.search,
        outage_ids=part.ids,
        branch_ids=ids,
        snapshot=states.snapshot,
        scenario=states.scenario,
        flows=states.labels(branches, "s"),
        losses=states.labels(branches, "loss"),
        capacity=np.where(np.isinf(limits).all(axis=0), -1, capacity),
        limits=limits,
        overloads=overloads,
        free=free,
    )


def _corrective(
    states: States, grid: Grid, contingencies: Contingencies, monitored: MonitoredFlows
) -> Corrective:
    n, limit = states.n, contingencies.redispatch
    kinds = tuple(c for c in MOVABLE if c in limit.index[limit > 0].get_level_values(0))
    active = active_assets(n, kinds, grid.period)
    movable = active[limit.reindex(active).to_numpy() > 0]
    units = contingencies.units_of(n, grid)
    reserve = movable.get_indexer(units) if len(movable) and len(units) else np.full(len(units), -1)
    ids = contingencies.outages.get_indexer(units) if len(units) else np.empty(0, dtype=np.int64)
    ports = ports_of(states, grid, units)
    own = contingencies.own_weights(n, grid, units, ports)
    failing = UnitOutages(ids, reserve, ports, outputs(states, units), own)
    return Corrective(monitored, reserves_of(states, grid, movable, limit), failing)
