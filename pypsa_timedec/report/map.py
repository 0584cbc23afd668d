"""The grid with its post-outage loadings, on PyPSA's own map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.network.auditing.audit import worst_loadings
from pypsa_timedec.network.names import find
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.outages.contingencies import FAILING, GROUP
from pypsa_timedec.network.outages.planned import read_planned
from pypsa_timedec.network.tables import ONE_PORTS, PASSIVE, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A loading beyond this is an overload, and not rounding.
FULL = 100.01


def grid_map(
    n: pypsa.Network, horizon: pd.Index, security: dict[str, Any], moves: pd.DataFrame,
    binding: pd.DataFrame, ax: Axes | None, **kwargs: Any,
) -> Axes:  # fmt: skip
    import matplotlib.pyplot as plt
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize, to_hex

    loading = 100 * worst_loadings(n, horizon, Security(**security), moves)
    scale = ScalarMappable(Normalize(0, FULL), plt.get_cmap("viridis_r").with_extremes(over="red"))
    style: dict[str, Any] = {
        "geomap": False,
        "bus_size": 0,
        "link_color": "0.75",
        "link_width": 0.8,
    }
    for component in loading.index.unique("component"):
        own, name = loading[component], component.lower()
        style[f"{name}_color"] = pd.Series(list(map(to_hex, scale.to_rgba(own))), own.index)
        style[f"{name}_width"] = 0.6 + 1.6 * (own / 100).clip(upper=1.2) ** 2
    drawn = with_coordinates(n)
    if ax is None and not kwargs.get("geomap"):
        ax = plt.subplots(figsize=(7, 7), layout="constrained")[1]
    drawn.plot.map(ax=ax, **style | kwargs)
    ax = ax or plt.gca()
    if not hasattr(ax, "projection") and (latitude := drawn.c.buses.static["y"].abs()).max() < 80:
        # A degree of longitude shrinks towards the poles.
        ax.set_aspect(1 / np.cos(np.radians(latitude.mean())))
    ax.figure.colorbar(
        scale, ax=ax, extend="max", shrink=0.6, label="worst post-outage loading (%)"
    )
    _mark(ax, drawn, _failing(drawn, binding, security), "outage that binds", marker="x", c="black")
    if (planned := security.get("planned_outages")) is not None:
        branches, is_out = read_planned(n, horizon, planned)
        out = branches[is_out.any(axis=0)].tolist()
        _mark(ax, drawn, out, "planned outage", marker="s", c="white", edgecolors="black")
    return ax


def _mark(
    ax: Axes, n: pypsa.Network, assets: list[tuple[str, str]], label: str, **style: Any
) -> None:
    """Mark the middle of each branch, and the bus of any other asset."""
    places = []
    for component, name in assets:
        ends = ["bus"] if component in ONE_PORTS else ["bus0", "bus1"]
        places.append(n.c.buses.static.loc[static(n, component).loc[name, ends], ["x", "y"]].mean())
    if places:
        x, y = np.array(places).T
        ax.scatter(x, y, s=25, zorder=5, label=label, **style, **_transform(ax))
        ax.legend(loc="upper left")


def with_coordinates(n: pypsa.Network) -> pypsa.Network:
    """Return one scenario's grid. Buses without coordinates get a computed layout."""
    import networkx as nx

    drawn = pypsa.Network(crs=n.crs)
    places = static(n, "Bus")[["x", "y"]].astype(float)
    ends = {c: static(n, c)[["bus0", "bus1"]] for c in (*PASSIVE, "Link")}
    if len(places.drop_duplicates()) == 1:
        graph = nx.from_pandas_edgelist(pd.concat(ends.values()), "bus0", "bus1")
        graph.add_nodes_from(places.index)
        places = pd.DataFrame(nx.kamada_kawai_layout(graph), ["x", "y"]).T.loc[places.index]
    drawn.add("Bus", places.index, **places)
    for component, table in ends.items():
        drawn.add(component, table.index, **table)
    for component in ("Generator", "StorageUnit", "Load"):
        drawn.add(component, static(n, component).index, bus=static(n, component)["bus"])
    return drawn


def _failing(
    n: pypsa.Network, binding: pd.DataFrame, security: dict[str, Any]
) -> list[tuple[str, str]]:
    """Return the components that fail in the binding outages."""
    groups = {str(name): members for name, members in (security.get("outage_groups") or {}).items()}
    failed: list[tuple[str, str]] = []
    for outage in binding[["outage_component", "outage"]].drop_duplicates().itertuples(index=False):
        failed.extend(
            find(n, FAILING, groups[outage[1]], "outage_groups") if outage[0] == GROUP else [outage]
        )
    return failed


def _transform(ax: Axes) -> dict[str, Any]:
    """On a geographic map, coordinates are degrees."""
    if not hasattr(ax, "projection"):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}
