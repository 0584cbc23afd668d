"""A network's passive grid, once for each investment period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arrays import Ints, Mask
from pypsa_timedec.network.tables import PASSIVE, States, asset_index, static, static_column
from pypsa_timedec.security.factors import Topology


@dataclass(frozen=True)
class Grid:
    """The active lines and transformers of one period, which is None without periods."""

    period: Any
    buses: pd.Index
    branches: pd.MultiIndex
    topology: Topology

    @property
    def suffix(self) -> str:
        """What sets this grid's constraints apart from other periods'."""
        return "" if self.period is None else f"-period-{self.period}"

    def states(self, n: pypsa.Network, horizon: pd.Index, among: Mask | None = None) -> States:
        """Return this grid's states within a horizon."""
        chosen = np.ones(len(horizon), dtype=bool) if among is None else among
        if self.period is not None:
            chosen = chosen & (horizon.get_level_values(0) == self.period)
        return States(n, horizon, np.flatnonzero(chosen))

    def bus_positions(self, names: Any) -> Ints:
        return np.asarray(self.buses.get_indexer(names))

    def bridges(self) -> Mask:
        """Return the branches whose loss splits the grid."""
        ends = list(zip(self.topology.bus0.tolist(), self.topology.bus1.tolist(), strict=True))
        found = set(map(frozenset, nx.bridges(nx.MultiGraph(ends))))
        return np.array([frozenset(pair) in found for pair in ends], dtype=bool)


def active_assets(n: pypsa.Network, components: tuple[str, ...], period: Any) -> pd.MultiIndex:
    pairs = []
    for component in components:
        if not n.components[component].static.empty:
            active = n.components[component].get_active_assets(period)
            pairs += [(component, name) for name in active.index[active].unique("name")]
    return asset_index(pairs)


def grids_of(n: pypsa.Network, horizon: pd.Index) -> list[Grid]:
    n.calculate_dependent_values()
    periods = horizon.unique(0) if isinstance(horizon, pd.MultiIndex) else [None]
    return [_grid(n, period) for period in periods]


def _grid(n: pypsa.Network, period: Any) -> Grid:
    buses, branches = static(n, "Bus"), active_assets(n, PASSIVE, period)
    bus0, bus1 = (
        buses.index.get_indexer(static_column(n, branches, end)) for end in ("bus0", "bus1")
    )
    topology = Topology(len(buses), bus0, bus1, np.ones(len(branches)))
    # As in PyPSA, an area takes the carrier of its first bus.
    first_bus = np.unique(topology.area, return_index=True)[1]
    is_ac = (buses["carrier"].to_numpy()[first_bus] == "AC")[topology.area[bus0]]
    impedance = np.where(
        is_ac, static_column(n, branches, "x_pu_eff"), static_column(n, branches, "r_pu_eff")
    )
    faulty = (impedance == 0) | ~np.isfinite(impedance)
    if faulty.any():
        raise ValueError(
            f"These branches have a zero or missing reactance `x` (resistance `r` in a DC grid): "
            f"{branches[faulty].tolist()[:10]}. Give them an impedance, or model them as links."
        )
    return Grid(period, buses.index, branches, replace(topology, susceptance=1 / impedance))
