"""The written results summed up for the report's plots. With scenarios, their expected values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.network.tables import (
    COMMITTABLE,
    MULTIPORTS,
    flagged,
    static,
    static_column,
    unit_names,
)

LEVELS = {"StorageUnit": "state_of_charge", "Store": "e"}
#: A unit with fewer MW is not built.
LEAST_CAPACITY = 1e-6


@dataclass(frozen=True)
class Totals:
    n: pypsa.Network
    horizon: pd.Index

    def generation(self) -> pd.DataFrame:
        generators = static(self.n, "Generator")
        return self._by_carrier([self._fed("Generator", generators.index, "p", generators["sign"])])

    def commitment(self) -> pd.DataFrame:
        units = flagged(self.n, COMMITTABLE, "committable")
        names = units.get_level_values("name")
        component = units.get_level_values("component")
        parts = [
            self._expected(c, names[component == c], "status") for c in units.unique("component")
        ]
        table = np.hstack([np.empty((len(self.horizon), 0)), *parts])
        # The status of a unit that is not built costs nothing, and so has any value.
        table[:, static_column(self.n, units, "p_nom_opt").astype(float) < LEAST_CAPACITY] = 0.0
        return pd.DataFrame(table, self.horizon, pd.Index(unit_names(units), name="unit"))

    def colors(self) -> dict[str, str]:
        return {
            name: c
            for name, c in static(self.n, "Carrier")["color"].items()
            if isinstance(c, str) and c
        }

    def on_the_grid(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
        """Return the supply by carrier, the storage and the load of the AC and DC buses.

        Without such buses, take the carrier with the largest load. The load then has its name.
        """
        buses, carrier = static(self.n, "Bus"), None
        grid = buses.index[buses["carrier"].isin(["AC", "DC"])]
        if grid.empty and len(buses):
            groups = buses.groupby("carrier").groups
            carrier = max(groups, key=lambda c: self._at("Load", groups[c]).abs().sum().sum())
            grid = groups[carrier]
        behind = self._storage_buses(grid)
        supply, stored, levels = [self._at("Generator", grid)], [], []
        for component, level in LEVELS.items():
            table = static(self.n, component)
            stored.append(self._at(component, grid))
            names = table.index[table["bus"].isin(grid.append(behind))]
            levels.append(self._expected(component, names, level))
        for component in MULTIPORTS:
            table = static(self.n, component)
            ports = versions.ports(self.n, component) if len(table) else []
            is_storing = table[[f"bus{port}" for port in ports]].isin(list(behind)).any(axis=1)
            for port in ports:
                for parts, chosen in [(stored, is_storing), (supply, ~is_storing)]:
                    names = table.index[chosen & table[f"bus{port}"].isin(grid)]
                    parts.append(self._fed(component, names, f"p{port}", -1.0))
        storage = pd.DataFrame()
        if (held := np.hstack(levels)).size:
            output = self._by_carrier(stored).sum(axis=1)
            storage = pd.DataFrame({"p": output, "level": held.sum(axis=1)})
        load = -self._at("Load", grid).sum(axis=1).rename(carrier)
        return self._by_carrier(supply), storage, load

    def _storage_buses(self, grid: pd.Index) -> pd.Index:
        """Return the buses of stores that only links to and from the grid can fill or empty."""
        n, links = self.n, static(self.n, "Link")
        others = [static(n, c)["bus"] for c in ("Generator", "Load")]
        for own, far in [("bus0", "bus1"), ("bus1", "bus0")]:
            others.append(links.loc[~links[far].isin(grid), own])
        others += [links[f"bus{port}"] for port in versions.ports(n, "Link")[2:]]
        filled = pd.Index(static(n, "Store")["bus"]).intersection(
            pd.Index([*links["bus0"], *links["bus1"]])
        )
        return filled.difference(grid).difference(
            pd.Index([bus for part in others for bus in part])
        )

    def _at(self, component: str, buses: pd.Index) -> pd.DataFrame:
        table = static(self.n, component)
        table = table[table["bus"].isin(buses)]
        return self._fed(component, table.index, "p", table["sign"])

    def _fed(
        self, component: str, names: pd.Index, attribute: str, sign: pd.Series | float
    ) -> pd.DataFrame:
        """Return what some assets feed in, under their carriers."""
        power = self._expected(component, names, attribute) * np.asarray(sign, dtype=float)
        return pd.DataFrame(
            power, self.horizon, static(self.n, component).loc[names, "carrier"].to_numpy()
        )

    def _by_carrier(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(parts, axis=1)
        place, carriers = pd.factorize(table.columns, sort=True)
        members = place[:, None] == np.arange(len(carriers))
        return pd.DataFrame(table.to_numpy(float) @ members, self.horizon, carriers)

    def _expected(self, component: str, names: pd.Index, attribute: str) -> np.ndarray:
        n, table = self.n, self.n.components[component].dynamic.get(attribute, pd.DataFrame())
        if table.empty or names.empty:
            return np.zeros((len(self.horizon), len(names)))
        rows = n.snapshots.get_indexer(self.horizon)
        probabilities = (
            n.scenario_weightings["weight"].items() if n.has_scenarios else [(slice(None), 1.0)]
        )
        parts = (
            probability * table.loc[:, k].reindex(columns=names).to_numpy(float)[rows]
            for k, probability in probabilities
        )
        return np.nan_to_num(sum(parts))
