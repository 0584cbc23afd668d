"""The security criterion of a network's model, on the model's variable labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arrays import Floats, Ints, Mask
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.outages.contingencies import Contingencies, GridOutages
from pypsa_timedec.network.outages.physics import check_flow_variables
from pypsa_timedec.network.outages.rows import add_rows, add_variables
from pypsa_timedec.network.tables import States, static, static_column
from pypsa_timedec.security.corrective import Corrective
from pypsa_timedec.security.exposure import Exposure
from pypsa_timedec.security.preventive import Preventive
from pypsa_timedec.security.units import Reserves, UnitOutages


def criteria(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, among: Mask | None = None
) -> list[tuple[Grid, Preventive | Corrective]]:
    """Return one criterion for each grid that has outages in the snapshots `among`."""
    found: list[tuple[Grid, Preventive | Corrective]] = []
    for part in contingencies.exposed:
        grid, states = part.grid, part.grid.states(n, horizon, among)
        if not len(states):
            continue
        check_flow_variables(states, grid)
        exposure = _exposure(states, contingencies, part)
        if contingencies.corrective:
            movable = active_assets(n, ("Generator",), grid.period)
            movable = movable[
                contingencies.redispatch[movable.get_level_values("name")].to_numpy() > 0
            ]
            reserves = _reserves(states, grid, movable, contingencies.redispatch)
            found.append(
                (grid, Corrective(exposure, reserves, _units(states, grid, contingencies, movable)))
            )
        else:
            found.append((grid, Preventive(exposure)))
    return found


def criteria_with_room(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies
) -> list[Preventive | Corrective]:
    """Return the criteria, after adding to the model the variables that their cuts need."""
    return [
        _with_room(n, horizon, grid, criterion) if isinstance(criterion, Corrective) else criterion
        for grid, criterion in criteria(n, horizon, contingencies)
    ]


def _with_room(
    n: pypsa.Network, horizon: pd.Index, grid: Grid, criterion: Corrective
) -> Corrective:
    """Add each generator's room to move to the model, for the cuts to refer to."""
    reserves, model = criterion.reserves, n.model
    movable = reserves.reach > 0
    if not movable.any():
        return criterion
    states = States(n, horizon, np.unique(criterion.exposure.snapshot))
    like = states.template(generator=static(n, "Generator").index[reserves.ids])
    labels = {}
    for direction, sign, limit in [("down", -1.0, reserves.low), ("up", 1.0, reserves.high)]:
        name = f"Contingency-room_{direction}{grid.suffix}"
        room = labels[direction] = add_variables(model, name, like, 0.0, reserves.reach, movable)
        terms = [(sign, reserves.output), (1.0, room), (-sign * limit, reserves.status)]
        add_rows(
            model, f"{name}-limit", like, terms, "<=", sign * limit * (reserves.status < 0), movable
        )
    return replace(criterion, reserves=replace(reserves, down=labels["down"], up=labels["up"]))


def post_outage_limits(
    states: States, contingencies: Contingencies, grid: Grid, nominal: Floats
) -> Floats:
    """Return the limits by state and branch, for the given nominal powers."""
    ids = contingencies.branches.get_indexer(grid.branches)
    factor, rating = contingencies.factor[ids], contingencies.rating[ids]
    limits = _times(
        np.where(np.isnan(rating), _times(nominal, factor), rating),
        states.values(grid.branches, "s_max_pu"),
    )
    # PyPSA's model lets a rated open branch carry power, which no outage could rely on.
    return np.where(grid.open, 0.0, np.where(np.isinf(factor), np.inf, limits))


def _times(one: Floats, other: Floats) -> Floats:
    """Multiply, with zero times infinity being zero, as in PyPSA's bounds."""
    return np.where(other == 0, 0.0, one) * np.where(one == 0, 0.0, other)


def _exposure(states: States, contingencies: Contingencies, part: GridOutages) -> Exposure:
    branches = part.grid.branches
    return Exposure(
        part.outages,
        outage_ids=part.ids,
        branch_ids=contingencies.branches.get_indexer(branches),
        snapshot=states.snapshot,
        scenario=states.scenario,
        flows=states.labels(branches, "s"),
        losses=states.labels(branches, "loss"),
        limits=post_outage_limits(
            states, contingencies, part.grid, states.values(branches, "s_nom")
        ),
    )


def _reserves(states: States, grid: Grid, generators: pd.MultiIndex, limit: pd.Series) -> Reserves:
    n, names = states.n, generators.get_level_values("name")
    extendable = static_column(n, generators, "p_nom_extendable").astype(bool)
    if extendable.any():
        raise NotImplementedError(
            f"Extendable generators cannot be redispatched: {names[extendable].tolist()[:10]}. "
            "Pass a Series as `redispatch_limit` that leaves them out."
        )
    nominal = states.values(generators, "p_nom")
    low, high = (
        _times(states.values(generators, f"p_{end}_pu"), nominal) for end in ("min", "max")
    )
    # No move is ever larger than the whole system's load and rated output.
    ratings = np.abs(high[np.isfinite(high)])
    loads = active_assets(n, ("Load",), grid.period)
    sign = static_column(n, generators, "sign").astype(float)
    largest = (
        ratings.max(initial=0.0) + np.abs(states.values(loads, "p_set")).sum(axis=1).max()
    ) * 100
    low, high = np.maximum(low, -largest / np.abs(sign)), np.minimum(high, largest / np.abs(sign))
    status = states.labels(generators, "status")
    span = np.where(status >= 0, np.maximum(high, 0) - np.minimum(low, 0), high - low)
    return Reserves(
        ids=limit.index.get_indexer(names),
        bus=grid.bus_positions(static_column(n, generators, "bus")),
        sign=sign,
        output=_outputs(states, generators),
        status=status,
        reach=np.clip(_times(nominal, limit[names].to_numpy()), 0.0, np.maximum(span, 0.0)),
        low=low,
        high=high,
        down=np.full(status.shape, -1),
        up=np.full(status.shape, -1),
    )


def _units(
    states: States, grid: Grid, contingencies: Contingencies, movable: pd.MultiIndex
) -> UnitOutages:
    n, units = states.n, contingencies.units
    units = units[units.isin(active_assets(n, ("Generator", "Link"), grid.period).tolist())]
    is_link = np.asarray(units.get_level_values("component") == "Link")
    ports = n.components["Link"].ports if is_link.any() else ["0"]
    bus: Ints = np.zeros((len(units), len(ports)), dtype=np.int64)
    gain = np.zeros((len(states), len(units), len(ports)))
    generators, links = units[~is_link], units[is_link]
    bus[~is_link, 0] = grid.bus_positions(static_column(n, generators, "bus"))
    gain[:, ~is_link, 0] = states.values(generators, "sign")
    for k, port in enumerate(ports if is_link.any() else []):
        suffix = "" if port == "1" else port
        at = grid.bus_positions(static_column(n, links, f"bus{port}"))
        bus[is_link, k] = np.maximum(at, 0)
        if port == "0":
            gain[:, is_link, k] = -1.0
        else:
            _check_instant(n, links[at >= 0], suffix)
            gain[:, is_link, k] = np.where(
                at >= 0, states.values(links, f"efficiency{suffix}"), 0.0
            )
    reserve = movable.get_indexer(units) if len(movable) and len(units) else np.full(len(units), -1)
    ids = contingencies.outages.get_indexer(units) if len(units) else np.empty(0, dtype=np.int64)
    return UnitOutages(ids, reserve, bus, _outputs(states, units), gain)


def _outputs(states: States, units: pd.MultiIndex) -> Ints:
    labels = states.labels(units, "p")
    if (absent := (labels < 0).any(axis=0)).any():
        raise ValueError(
            f"The model has no variable `p` for {units[absent].tolist()[:10]}, so they can "
            "neither fail nor move. Leave them out of the outages and of `redispatch_limit`."
        )
    return labels


def _check_instant(n: pypsa.Network, links: pd.MultiIndex, suffix: str) -> None:
    """Refuse outages of links whose output is not proportional to their present input."""
    names = links.get_level_values("name")
    unsupported = (
        static(n, "Link").reindex(columns=[f"delay{suffix}"]).loc[names].iloc[:, 0].to_numpy() > 0
    )
    if (curve := f"Link-p{suffix or 1}_piecewise") in n.model.variables:
        unsupported |= names.isin(n.model.variables[curve].indexes["name"])
    if unsupported.any():
        raise NotImplementedError(
            f"Links with a delay or a piecewise efficiency cannot be outages: "
            f"{names[unsupported].tolist()[:10]}. Leave them out of `link_outages`."
        )
