"""The units that fail or move after an outage: where they inject, and how much."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Ints, Mask
from pypsa_timedec.core.security import Affine, Ports
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.private import model_of
from pypsa_timedec.network.tables import (
    States,
    static,
    static_column,
)

#: The carriers of buses that must be in balance at every moment, also if they have a store.
ELECTRIC = re.compile(r"^(AC|DC|el)?$|elec|voltage|power|grid", re.IGNORECASE)


def ports_of(states: States, grid: Grid, units: pd.MultiIndex, buffered: Mask) -> Ports:
    """Return the ports of units on one bus, and of links. Those at `buffered` buses are idle."""
    if len(processes := units[units.get_level_values("component") == "Process"]):
        raise NotImplementedError(
            f"An outage would cut off a port of {processes.tolist()[:10]}. Model these as links, "
            "or leave that outage out."
        )
    n, is_link = states.n, np.asarray(units.get_level_values("component") == "Link")
    ports = versions.ports(n, "Link") if is_link.any() else ["0"]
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
            efficiency = states.values(links, f"efficiency{suffix}")
            gain[:, is_link, k] = np.where(at >= 0, efficiency, 0.0)
    return Ports(bus, gain * ~buffered[bus])


def _check_instant(n: pypsa.Network, links: pd.MultiIndex, suffix: str) -> None:
    """Refuse links whose output is not proportional to their present input."""
    names = links.get_level_values("name")
    unsupported = static_column(n, links, f"delay{suffix}").astype(float) > 0
    model, curve = model_of(n), f"Link-p{suffix or 1}_piecewise"
    if model is not None and curve in model.variables:
        unsupported |= names.isin(model.variables[curve].indexes["name"])
    if unsupported.any():
        raise NotImplementedError(
            f"Links with a delay or a piecewise efficiency cannot be outages, nor move: "
            f"{names[unsupported].tolist()[:10]}. Leave them out of `link_outages` and "
            "`redispatch_limit`."
        )


def buffered_buses(n: pypsa.Network, grid: Grid, for_moves: bool = False) -> Mask:
    """Return the buses for fuel, heat or CO2 whose store takes up an imbalance for some minutes.

    A store that only electricity can fill, such as a battery, may be empty. It can stop
    supplying its link, but is no buffer `for_moves`.
    """
    buses, stores = static(n, "Bus"), active_assets(n, ("Store",), grid.period)
    size, is_extendable = (static_column(n, stores, c) for c in ("e_nom", "e_nom_extendable"))
    has_store = buses.index.isin(static_column(n, stores, "bus")[(size > 0) | (is_extendable > 0)])
    is_electric = np.array([bool(ELECTRIC.search(str(carrier))) for carrier in buses["carrier"]])
    is_electric[np.append(grid.topology.bus0, grid.topology.bus1)] = True
    is_buffered = has_store & ~is_electric
    if for_moves and is_buffered.any():
        links = static(n, "Link")
        from_fuel = links[~links["bus0"].isin(buses.index[is_electric])]
        supplied = [from_fuel[f"bus{port}"] for port in versions.ports(n, "Link")[1:]]
        has_other_supply = buses.index.isin(pd.concat([static(n, "Generator")["bus"], *supplied]))
        to_grid = links.loc[links["bus1"].isin(buses.index[is_electric]), "bus0"]
        is_buffered &= has_other_supply | ~buses.index.isin(to_grid)
    return np.asarray(is_buffered)


def net_outputs(states: States, units: pd.MultiIndex) -> Affine:
    """Return each unit's `p`, in terms of the model's variables."""
    component = units.get_level_values("component")
    is_load, is_storage = np.asarray(component == "Load"), np.asarray(component == "StorageUnit")
    constant, (plus, minus) = (
        np.zeros((len(states), len(units))),
        np.full((2, len(states), len(units)), -1),
    )
    constant[:, is_load] = states.values(units[is_load], "p_set")
    plus[:, ~is_load & ~is_storage] = outputs(states, units[~is_load & ~is_storage])
    plus[:, is_storage] = outputs(states, units[is_storage], "p_dispatch")
    minus[:, is_storage] = outputs(states, units[is_storage], "p_store")
    return Affine(constant) + Affine.of(1.0, plus) - Affine.of(1.0, minus)


def outputs(states: States, units: pd.MultiIndex, variable: str = "p") -> Ints:
    labels = states.labels(units, variable)
    if (absent := (labels < 0).any(axis=0)).any():
        raise ValueError(
            f"The model has no variable `{variable}` for {units[absent].tolist()[:10]}, so they "
            "can neither fail nor move. Leave them out of the outages and of `redispatch_limit`."
        )
    return labels
