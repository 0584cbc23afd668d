"""Post-outage limits, from an emergency rating or a short-term rating in any of its forms."""

from __future__ import annotations

import difflib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.names import by_snapshot, per_asset, places_of
from pypsa_timedec.network.tables import (
    PASSIVE,
    States,
    asset_index,
    assets_of,
    static_column,
    times,
)


@dataclass(frozen=True)
class Rating:
    """Ratings in MVA, or else factors on the capacity, for all `branches`.

    `constant` is scenarios by branches. `series` is `snapshots` by scenarios by the `varying` ones.
    """

    branches: pd.MultiIndex
    is_in_mva: bool
    is_monitored: Mask
    constant: Floats
    snapshots: pd.Index
    varying: Ints
    series: Floats

    @classmethod
    def of(
        cls, n: pypsa.Network, horizon: pd.Index, given: Any, argument: str, is_monitored: Mask
    ) -> Rating:
        branches, count = assets_of(n, PASSIVE), max(len(n.scenarios), 1)
        if isinstance(given, str):
            constant, names, series = _from_the_network(n, horizon, branches, given, argument)
        else:
            is_table = isinstance(given, pd.DataFrame)
            factors = per_asset(n, PASSIVE, 1.0 if is_table else given, argument, 1.0).to_numpy()
            names, table = by_snapshot(
                n, horizon, given if is_table else pd.DataFrame(index=horizon), argument
            )
            constant, series = (
                np.tile(factors, (count, 1)),
                np.repeat(table[:, None], count, axis=1),
            )
        negative = branches[(constant < 0).any(axis=0)].append(names[(series < 0).any(axis=(0, 1))])
        if len(negative):
            raise ValueError(f"`{argument}` is negative for {negative.tolist()[:10]}.")
        varying, is_in_mva = places_of(names, branches), isinstance(given, str)
        return cls(branches, is_in_mva, is_monitored, constant, horizon, varying, series)

    def limits(self, states: States, grid: Grid, capacity: Floats) -> Floats:
        """Return the limits by state and branch, for branches of this optimised `capacity`."""
        rating = self._by_state(states, grid)
        if self.is_in_mva:
            # A rating refers to the present `s_nom`, and scales with the optimised capacity.
            present = states.values(grid.branches, "s_nom")
            grows = _is_extendable(states, grid) & (present > 0)
            growth = np.divide(capacity, present, out=np.ones_like(rating), where=grows)
            # A rating of zero means none, as in the data of MATPOWER and PSS/E.
            limits = np.where(rating > 0, times(rating, growth), capacity)
        else:
            limits = times(rating, capacity)
        limits = times(limits, states.values(grid.branches, "s_max_pu"))
        is_unlimited = ~self.is_monitored[places_of(grid.branches, self.branches)] | np.isinf(
            rating
        )
        # PyPSA's model lets a rated open branch carry power, which no outage could rely on.
        return np.where(grid.open, 0.0, np.where(is_unlimited, np.inf, limits))

    def is_fixed(self, states: States, grid: Grid) -> Mask:
        """Return the branches whose rating in MVA has no `s_nom` to grow with."""
        is_rated = (self._by_state(states, grid) > 0) & (states.values(grid.branches, "s_nom") == 0)
        return np.asarray(is_rated.any(axis=0) & self.is_in_mva)

    def _by_state(self, states: States, grid: Grid) -> Floats:
        table = self.constant[states.scenario]
        if len(self.varying):
            rows = self.snapshots.get_indexer(states.horizon[states.snapshot])
            table[:, self.varying] = self.series[rows, states.scenario]
        return np.asarray(table[:, places_of(grid.branches, self.branches)])


def _is_extendable(states: States, grid: Grid) -> Mask:
    return static_column(states.n, grid.branches, "s_nom_extendable").astype(bool)


def _from_the_network(
    n: pypsa.Network, horizon: pd.Index, branches: pd.MultiIndex, name: str, argument: str
) -> tuple[Floats, pd.MultiIndex, Floats]:
    """Read the column of this name, and the time series that overrides it, as in PyPSA."""
    components = [n.components[c] for c in PASSIVE]
    known = {column for c in components for column in (*c.static, *c.dynamic)}
    if name not in known:
        raise ValueError(
            f"`{argument}` names the column {name!r}, which lines and transformers lack. The "
            f"nearest names are {difflib.get_close_matches(name, known, cutoff=0.4)}."
        )
    constant, series = [], []
    for scenario in n.scenarios if n.has_scenarios else [None]:
        columns = {
            c.name: _in_scenario(c.static.reindex(columns=[name]).T, scenario) for c in components
        }
        constant.append(pd.concat(columns, axis=1).reindex(columns=branches).to_numpy(float)[0])
        tables = {
            c.name: _in_scenario(c.dynamic.get(name, pd.DataFrame()), scenario) for c in components
        }
        tables = {c: table for c, table in tables.items() if len(table.columns)}
        table = pd.concat(tables, axis=1) if tables else pd.DataFrame(index=horizon)
        series.append(by_snapshot(n, horizon, table, f"{argument}={name!r}"))
    names = asset_index(list(dict.fromkeys(pair for own, _ in series for pair in own)))
    values = np.tile(np.array(constant)[:, places_of(names, branches)], (len(horizon), 1, 1))
    for k, (own, table) in enumerate(series):
        values[:, k, places_of(own, names)] = table
    return np.array(constant), names, values


def _in_scenario(table: pd.DataFrame, scenario: Any) -> pd.DataFrame:
    """Columns without a level of scenarios hold in all."""
    if not isinstance(table.columns, pd.MultiIndex):
        return table
    return table.loc[:, table.columns.get_level_values(0) == scenario].droplevel(0, axis=1)
