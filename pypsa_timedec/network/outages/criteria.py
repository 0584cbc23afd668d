"""The security criterion of a network's model, on the model's variable labels."""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec.core.arrays import Mask, Sparse, placed
from pypsa_timedec.core.security import (
    Corrective,
    FailingUnits,
    Headroom,
    MonitoredFlows,
    Ports,
    Preventive,
)
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.names import places_of
from pypsa_timedec.network.outages.contingencies import MOVABLE, Contingencies
from pypsa_timedec.network.outages.overloads import add_overloads, overloads_of
from pypsa_timedec.network.outages.physics import check_flow_variables
from pypsa_timedec.network.outages.placing import GridOutages, buses_of, check_weights
from pypsa_timedec.network.outages.ratings import Rating
from pypsa_timedec.network.outages.reserves import reserves_of
from pypsa_timedec.network.outages.rows import Term, add_rows, add_variables, labels_of
from pypsa_timedec.network.outages.units import buffered_buses, net_outputs, ports_of
from pypsa_timedec.network.tables import States, unit_names

ROOM = "Contingency-room"
SECURED = "timedec_secured"
#: The stage of a criterion: after the moves, or between the outage and the moves.
EMERGENCY, SHORT_TERM = 1, 2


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
    """Return a criterion for each rating and each grid that has outages in the snapshots `among`.

    The model must hold the overloads that have a price.
    """
    found: list[tuple[Grid, Preventive | Corrective]] = []
    for part in contingencies.grids_with_outages:
        grid, states = part.grid, part.grid.states(n, horizon, among)
        if not len(states):
            continue
        check_flow_variables(states, grid)
        for stage, rating in [
            (EMERGENCY, contingencies.emergency),
            (SHORT_TERM, contingencies.short_term),
        ]:
            if rating is None:
                continue
            monitored = _monitored_flows(states, contingencies, part, rating)
            limit = contingencies.redispatch.where(
                np.full(len(contingencies.redispatch), stage == EMERGENCY), 0.0
            )
            if limit.any() or len(part.units):
                found.append(
                    (grid, _corrective(states, part, contingencies, monitored, limit, stage))
                )
            else:
                found.append((grid, Preventive(monitored, stage)))
    return found


def criteria_with_room(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies
) -> list[Preventive | Corrective]:
    """Return the criteria, after adding to the model the variables that their cuts need."""
    if not is_secured(n.model):
        add_overloads(n, horizon, contingencies)
    return [
        _with_room(n, horizon, grid, contingencies, criterion)
        if isinstance(criterion, Corrective) and len(criterion.reserves.ids)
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


def _monitored_flows(
    states: States, contingencies: Contingencies, part: GridOutages, rating: Rating
) -> MonitoredFlows:
    grid, branches = part.grid, part.grid.branches
    capacity = states.labels(branches, "s_nom")[0]
    capacity[rating.is_fixed(states, grid) | grid.open] = -1
    limits = rating.limits(
        states, grid, np.where(capacity >= 0, 1.0, states.values(branches, "s_nom"))
    )
    overloads, free = overloads_of(states, contingencies, grid)
    return MonitoredFlows(
        part.outages,
        part.search,
        outage_ids=part.ids,
        branch_ids=places_of(branches, contingencies.branches),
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
    states: States, part: GridOutages, contingencies: Contingencies, monitored: MonitoredFlows,
    limit: pd.Series, stage: int,
) -> Corrective:  # fmt: skip
    n, grid = states.n, part.grid
    kinds = tuple(c for c in MOVABLE if c in limit.index[limit > 0].get_level_values(0))
    active = active_assets(n, kinds, grid.period)
    is_present = (active.get_level_values("component") != "Transformer") | (
        places_of(active, grid.branches) >= 0
    )
    movable = active[(limit.reindex(active).to_numpy() > 0) & is_present]
    ports = ports_of(states, grid, part.units, buffered_buses(n, grid))
    check_response(part, contingencies, ports, stage)
    units = FailingUnits(
        part.members, ports, net_outputs(states, part.units), lost_units(n, part, movable)
    )
    return Corrective(monitored, reserves_of(states, grid, movable, limit), units, stage)


def lost_units(n: pypsa.Network, part: GridOutages, units: pd.MultiIndex) -> Sparse:
    """Return outages by `units`, with an entry where the unit fails or is cut off."""
    outages = part.outages
    failed = sp.hstack([part.members, outages.lost(np.arange(len(outages)))], format="csr")
    place = places_of(units, part.units.append(part.grid.branches))
    known = np.flatnonzero(place >= 0)
    lost = failed @ placed(place[known], known, failed.shape[1], len(units))
    return sp.csr_array(lost + outages.islands @ buses_of(n, part.grid, units).T)


def check_response(
    part: GridOutages, contingencies: Contingencies, ports: Ports, stage: int
) -> None:
    """Check that the slack can restore each area's balance, where it has to."""
    topology, (unit, port) = part.grid.topology, np.indices(ports.bus.shape).reshape(2, -1)
    area = topology.area[ports.bus]
    surplus = np.einsum("sup,upq->suq", ports.gain, area[:, :, None] == area[:, None, :])
    entries = 1.0 * (np.abs(surplus) > 1e-12).any(axis=0).ravel(), (unit, area[unit, port])
    unbalanced = part.members @ sp.csr_array(entries, shape=(len(area), topology.members.shape[1]))
    if contingencies.slack_weights is not None:
        check_weights(part, unbalanced)
    elif stage == SHORT_TERM and (outage := unbalanced.nonzero()[0]).size:
        raise ValueError(
            f"Between the loss of {part.outages.names[outage[0]]} and the moves, the flows depend "
            "on who makes up for its power. With `short_term_rating`, give `slack_weights` too."
        )
