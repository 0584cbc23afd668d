"""Read PyPSA's and linopy's labelled data as plain tables of states by components."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from numpy.typing import NDArray

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints

ONE_PORTS = ("Generator", "Load", "StorageUnit", "Store")
PASSIVE = ("Line", "Transformer")
COMMITTABLE, MULTIPORTS = (
    versions.known("Generator", "Link", "Process"),
    versions.known("Link", "Process"),
)
CAPACITIES = {
    **dict.fromkeys(COMMITTABLE, "p_nom"),
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
}


def static(n: pypsa.Network, component: str) -> pd.DataFrame:
    """Return a component's table by name; in a stochastic network, the first scenario's."""
    table = n.components[component].static
    if isinstance(table.index, pd.MultiIndex):
        is_first = table.index.get_level_values("scenario").isin(n.scenarios[:1])
        return table[is_first].droplevel("scenario")
    return table


def asset_index(pairs: list[tuple[str, str]]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(pairs, names=["component", "name"])


def full_names(assets: pd.MultiIndex) -> list[str]:
    return [f"{component} {name}" for component, name in assets]


def unit_names(units: pd.MultiIndex) -> list[str]:
    """Generators go by their names, and others have their component before it."""
    return [name if c == "Generator" else f"{c} {name}" for c, name in units]


def assets_of(n: pypsa.Network, components: tuple[str, ...]) -> pd.MultiIndex:
    return asset_index([(c, name) for c in components for name in static(n, c).index])


def static_column(n: pypsa.Network, assets: pd.MultiIndex, column: str) -> NDArray[Any]:
    """Return an attribute of assets of several components; NaN where one lacks it."""
    if assets.empty:
        return np.empty(0)
    columns = {
        c: static(n, c).reindex(columns=[column])[column] for c in assets.unique("component")
    }
    return np.asarray(pd.concat(columns).reindex(assets))


def flagged(n: pypsa.Network, components: tuple[str, ...], flag: str) -> pd.MultiIndex:
    """Return the active assets that have a flag set, such as "committable"."""
    assets = assets_of(n, components)
    is_set, is_active = (static_column(n, assets, name).astype(bool) for name in (flag, "active"))
    return assets[is_set & is_active]


def times(one: Floats, other: Floats) -> Floats:
    """Multiply, with zero times infinity being zero, as in PyPSA's bounds."""
    return np.where(other == 0, 0.0, one) * np.where(one == 0, 0.0, other)


def _timed_labels(model: linopy.Model) -> xr.DataArray:
    return next(
        variable.labels for variable in model.variables.data.values() if "snapshot" in variable.dims
    )


def model_snapshots(model: linopy.Model) -> pd.Index:
    """Return the snapshots as the model labels them: with periods, this may be as tuples."""
    return _timed_labels(model).indexes["snapshot"]


@dataclass(frozen=True)
class States:
    """Some snapshots of a horizon, each in every scenario; scenarios vary fastest."""

    n: pypsa.Network
    horizon: pd.Index
    positions: Ints

    @property
    def n_scenarios(self) -> int:
        return max(len(self.n.scenarios), 1)

    def __len__(self) -> int:
        return len(self.positions) * self.n_scenarios

    @property
    def snapshot(self) -> Ints:
        return np.repeat(self.positions, self.n_scenarios)

    @property
    def scenario(self) -> Ints:
        return np.tile(np.arange(self.n_scenarios), len(self.positions))

    def template(self, **dims: Any) -> xr.DataArray:
        """Return an array over these states, as the model labels them, and then `dims`."""
        labels = _timed_labels(self.n.model)
        like = xr.zeros_like(
            labels.isel({dim: 0 for dim in labels.dims if dim != "snapshot"}, drop=True)
        ).isel(snapshot=self.positions)
        if self.n.has_scenarios:
            dims = {"scenario": self.n.scenarios, **dims}
        return like.expand_dims({dim: list(index) for dim, index in dims.items()}).transpose(
            "snapshot", *dims
        )

    def flatten(self, data: xr.DataArray, positions: Ints, dim: str = "name") -> NDArray[Any]:
        """Return states by `dim`, taking `positions` along the data's snapshots."""
        values = data.variable.isel(snapshot=positions, missing_dims="ignore")
        if "scenario" in data.dims:
            values = values.isel(scenario=data.indexes["scenario"].get_indexer(self.n.scenarios))
        sizes = {"snapshot": len(positions), "scenario": self.n_scenarios, dim: data.sizes[dim]}
        return np.asarray(values.set_dims(sizes)).reshape(len(self), sizes[dim])

    def values(self, assets: pd.MultiIndex, attribute: str) -> Floats:
        """Return an attribute, static or time-varying."""
        table = np.full((len(self), len(assets)), np.nan)
        positions = self.n.snapshots.get_indexer(self.horizon[self.positions])
        for component in assets.unique("component"):
            data = versions.attribute_or_zero(self.n, component, attribute)
            self._fill(table, assets, component, data, positions)
        return table

    def labels(self, assets: pd.MultiIndex, variable: str) -> Ints:
        """Return the model's labels of a variable, with -1 where there is none."""
        table = np.full((len(self), len(assets)), -1, dtype=np.int32)
        for component in assets.unique("component"):
            if (name := f"{component}-{variable}") in self.n.model.variables:
                labels = self.n.model.variables[name].labels
                self._fill(table, assets, component, labels, self.positions)
        return table

    def _fill(
        self,
        table: NDArray[Any],
        assets: pd.MultiIndex,
        component: str,
        data: xr.DataArray,
        positions: Ints,
    ) -> None:
        source = data.indexes["name"].get_indexer(assets.get_level_values("name"))
        found = (assets.get_level_values("component") == component) & (source >= 0)
        table[:, found] = self.flatten(data, positions)[:, source[found]]
