"""Warn where the distributed slack asks more of a generator than it can give."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Mask
from pypsa_timedec.network.auditing.results import injections
from pypsa_timedec.network.grid import active_assets
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.criteria import lost_units
from pypsa_timedec.network.outages.physics import NOISE, written_flows
from pypsa_timedec.network.outages.placing import GridOutages
from pypsa_timedec.network.outages.units import buffered_buses
from pypsa_timedec.network.tables import States, static_column, times

logger = logging.getLogger(__name__)


def warn_of_slack_limits(n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies) -> None:
    """As in a power flow, the solve does not limit the response."""
    if (weights := contingencies.slack_weights) is None:
        return
    parts = contingencies.grids_with_outages
    found = [_excess(part.grid.states(n, horizon), part, weights) for part in parts]
    excess = pd.concat([pd.Series(dtype=float), *found]).groupby(level=0).max()
    if len(excess := excess[excess > NOISE].sort_values(ascending=False)):
        logger.warning(
            "After some outage, `slack_weights` moves %d generators beyond their limits, so the "
            "dispatch may not be secure: %s. Give weight only to generators that have headroom, "
            "or use `redispatch_limit`, which respects their limits.",
            len(excess),
            ", ".join(f"{name!r} by {amount:.4g} MW" for name, amount in excess[:5].items()),
        )


def _excess(states: States, part: GridOutages, weights: pd.Series) -> pd.Series:
    """Return by generator the most that its response goes beyond its limits."""
    n, grid, topology = states.n, part.grid, part.grid.topology
    units = active_assets(n, ("Generator",), grid.period)
    units = units[weights[units.get_level_values("name")].to_numpy() > 0]
    names, is_lost = units.get_level_values("name"), lost_units(n, part, units).T.tocsr()
    area = topology.area[grid.bus_positions(static_column(n, units, "bus"))]
    down, up = _headroom(states, units)
    excess = np.zeros(len(units))
    by_bus, buffered = written_flows(states, grid) @ topology.incidence, buffered_buses(n, grid)
    for k in np.unique(area):
        per_weight = _response_per_weight(states, part, topology.area == k, by_bus, buffered)
        affected = np.flatnonzero(per_weight.any(axis=0))
        per_weight = per_weight[:, affected]
        extremes = per_weight.min(axis=1, initial=0.0), per_weight.max(axis=1, initial=0.0)
        for unit in np.flatnonzero(area == k):
            least, most = extremes
            weight, lost_in = (
                weights[names[unit]],
                is_lost.indices[slice(*is_lost.indptr[unit : unit + 2])],
            )
            if lost_in.size:
                own = per_weight[:, ~np.isin(affected, lost_in)]
                least, most = own.min(axis=1, initial=0.0), own.max(axis=1, initial=0.0)
            excess[unit] = np.maximum(
                weight * most - up[:, unit], -weight * least - down[:, unit]
            ).max()
    return pd.Series(excess, names)


def _response_per_weight(
    states: States, part: GridOutages, in_area: Mask, by_bus: Floats, buffered: Mask
) -> Floats:
    """Return, as states by outages, the MW that each unit of weight in one area must add."""
    grid, outages = part.grid, part.outages
    ports = injections(states, grid, part.units, in_area & ~buffered)
    # A port within an island is lost with that island.
    stopped = part.members[:, ports.asset]
    stopped = sp.csr_array(stopped - stopped.multiply(outages.islands[:, ports.bus]))
    lost = (by_bus * in_area) @ outages.islands.T + ports.power @ stopped.T
    total = outages.slack_weights @ in_area
    left = total - outages.lost_weights @ (1.0 * in_area)
    return np.divide(lost, left, out=np.zeros_like(lost), where=left > 1e-12 * total)


def _headroom(states: States, units: pd.MultiIndex) -> tuple[Floats, Floats]:
    """Return how far each generator's injection can fall, and rise."""
    n, size = states.n, states.values(units, "p_nom")
    is_extendable, is_committable = (
        static_column(n, units, c).astype(bool) for c in ("p_nom_extendable", "committable")
    )
    size[:, is_extendable] = states.values(units[is_extendable], "p_nom_opt")
    size[:, is_committable] = times(
        size[:, is_committable], states.values(units[is_committable], "status").clip(max=1.0)
    )
    output, sign = states.values(units, "p"), static_column(n, units, "sign").astype(float)
    ends = [
        sign * (times(size, states.values(units, f"p_{end}_pu")) - output) for end in ("min", "max")
    ]
    return (-np.minimum(*ends)).clip(min=0.0), np.maximum(*ends).clip(min=0.0)
