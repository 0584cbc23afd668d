"""A network's passive grid, once for each investment period and set of planned outages."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import Ints, Mask
from pypsa_timedec.core.security import Topology
from pypsa_timedec.network.tables import PASSIVE, States, asset_index, static, static_column

COLUMNS = ["bus0", "bus1", "s_nom", "num_parallel", "x_pu", "x_pu_eff", "r_pu_eff"]


@dataclass(frozen=True)
class Grid:
    """The active lines and transformers of one period, which is None without periods.

    The topology is that of `n.lpf()`. `carrier` is that of each branch's sub-network.
    With planned outages, a grid holds in some `snapshots` only, and is what is left of the
    `whole` grid of its period.
    """

    period: Any
    buses: pd.Index
    branches: pd.MultiIndex
    topology: Topology
    carrier: NDArray[Any]
    snapshots: pd.Index | None = None
    whole: Grid | None = None

    def without(self, is_out: Mask, snapshots: pd.Index) -> Grid:
        """Return the grid of the `snapshots` in which some branches are out of service."""
        old, kept = self.topology, ~is_out
        topology = Topology(old.n_buses, old.bus0[kept], old.bus1[kept], old.susceptance[kept])
        left = replace(
            self, branches=self.branches[kept], topology=topology, carrier=self.carrier[kept]
        )
        return replace(left, snapshots=snapshots, whole=self)

    @cached_property
    def out(self) -> pd.MultiIndex:
        """The branches that are in a planned outage."""
        if self.whole is None:
            return self.branches[:0]
        return self.whole.branches[~self.whole.branches.isin(self.branches.tolist())]

    @property
    def suffix(self) -> str:
        """The suffix that distinguishes this grid's constraint names."""
        period = "" if self.period is None else f"-period-{self.period}"
        if (out := self.out).empty:
            return period
        # A digest, unlike a count, is the same in every window of a rolling horizon.
        return f"{period}-without-{hashlib.sha256(repr(out.tolist()).encode()).hexdigest()[:12]}"

    def states(self, n: pypsa.Network, horizon: pd.Index, among: Mask | None = None) -> States:
        """Return this grid's states within a horizon."""
        chosen = np.ones(len(horizon), dtype=bool) if among is None else among
        if self.period is not None:
            chosen = chosen & (horizon.get_level_values(0) == self.period)
        if self.snapshots is not None:
            chosen = chosen & horizon.isin(self.snapshots)
        return States(n, horizon, np.flatnonzero(chosen))

    def bus_positions(self, names: Any) -> Ints:
        return np.asarray(self.buses.get_indexer(names))

    @property
    def open(self) -> Mask:
        """The branches that have no circuit, and so can carry nothing."""
        return np.asarray(self.topology.susceptance == 0)

    @property
    def bridges(self) -> Mask:
        """The branches whose loss splits the grid."""
        return self.topology.conducting & ~self.topology.meshed


def has_no_circuit(branches: pd.DataFrame) -> Mask:
    """Return where the reactance is infinite, or 0/0 for lack of capacity or circuits."""
    absent = (branches["s_nom"] == 0) | (branches["num_parallel"] == 0)
    return np.asarray(np.isinf(branches["x_pu"]) | (branches["x_pu"].isna() & absent))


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
    table = pd.concat({c: static(n, c)[COLUMNS] for c in PASSIVE}).reindex(branches)
    bus0, bus1 = (buses.index.get_indexer(table[end]) for end in ("bus0", "bus1"))
    carrier = _sub_network_carriers(buses, bus0, bus1)[bus0]
    impedance = np.where(carrier == "DC", table["r_pu_eff"], table["x_pu_eff"]).astype(float)
    with np.errstate(divide="ignore"):
        susceptance = np.where(has_no_circuit(table), 0.0, 1 / impedance)
    missing = ~np.isfinite(impedance) & ~has_no_circuit(table)
    if missing.any():
        raise ValueError(
            f"These branches have no finite reactance `x` (resistance `r` in a DC grid): "
            f"{branches[missing].tolist()[:10]}. Give them an impedance, or model them as links."
        )
    unbuilt = has_no_circuit(table) & static_column(n, branches, "s_nom_extendable").astype(bool)
    if unbuilt.any():
        # The flow on a radial branch does not depend on its impedance.
        radial = ~Topology(len(buses), bus0, bus1, np.ones(len(bus0))).meshed & (bus0 != bus1)
        susceptance[unbuilt & radial] = np.inf
    return Grid(
        period, buses.index, branches, Topology(len(buses), bus0, bus1, susceptance), carrier
    )


def _sub_network_carriers(buses: pd.DataFrame, bus0: Ints, bus1: Ints) -> NDArray[Any]:
    """By bus. As in PyPSA, a sub-network spans open branches and takes its first bus's carrier."""
    area = Topology(len(buses), bus0, bus1, np.ones(len(bus0))).area
    first_bus = np.unique(area, return_index=True)[1]
    return np.asarray(buses["carrier"].to_numpy()[first_bus][area])
