"""The moves from a market result: their table, their totals and their map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Mask
from pypsa_timedec.network.redispatch import results
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.tables import static
from pypsa_timedec.report.map import with_coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLORS = {"up": "tab:red", "down": "tab:blue"}
#: The radius of the largest circle, as a share of the grid's extent.
LARGEST_RADIUS = 0.06


def moves_and_totals(n: pypsa.Network, market: Market) -> tuple[pd.DataFrame, dict[str, float]]:
    """Compare the written results with the market. With scenarios, totals are expected values."""
    horizon, units = market.snapshots, market.price.index
    moves = results.dispatch(n, horizon, n) - market.p
    hours, weights = results.energy_weights(n, horizon), results.cost_weights(n, horizon)
    up, down = (np.tensordot(hours, np.maximum(way * moves, 0.0)) for way in (1, -1))
    payments = np.tensordot(weights, np.abs(moves)) @ market.price.to_numpy()
    hourly, events = results.operating_cost(n, horizon, n) - market.costs
    added = (weights * hourly).sum() + (events @ results.probabilities(n)).sum()
    totals = {
        "redispatch_up": up.sum(),
        "redispatch_down": down.sum(),
        "curtailment": down[_is_renewable(n, units)].sum(),
        "redispatch_payments": payments,
        "added_cost": added + payments,
    }
    if n.has_scenarios:
        columns = [(scenario, *unit) for scenario in n.scenarios for unit in units]
        units = pd.MultiIndex.from_tuples(columns, names=["scenario", *units.names])
    table = pd.DataFrame(moves.reshape(len(horizon), -1), horizon, units)
    return table, {name: float(total) for name, total in totals.items()}


def _is_renewable(n: pypsa.Network, units: pd.MultiIndex) -> Mask:
    """PyPSA has no such flag. Take the generators with a time series of `p_max_pu` and no CO2."""
    generators, emissions = static(n, "Generator"), static(n, "Carrier")["co2_emissions"]
    varying = n.c.generators.dynamic["p_max_pu"].columns.get_level_values(-1)
    emits = generators["carrier"].isin(emissions.index[emissions > 0])
    names = set(generators.index[generators.index.isin(varying) & ~emits])
    return np.array([c == "Generator" and name in names for c, name in units], dtype=bool)


def redispatch_lines(totals: dict[str, float]) -> dict[str, str]:
    if not totals:
        return {}
    return {
        "redispatch": "{redispatch_up:,.1f} MWh up, {redispatch_down:,.1f} MWh down, of which "
        "{curtailment:,.1f} MWh curtail renewables".format_map(totals),
        "added cost": "{added_cost:,.2f}, of which {redispatch_payments:,.2f} "
        "for the moves".format_map(totals),
    }


def redispatch_map(n: pypsa.Network, moves: pd.DataFrame, ax: Axes | None, **kwargs: Any) -> Axes:
    import matplotlib.pyplot as plt
    from matplotlib.patches import Patch

    energy, drawn = _energy_by_bus(n, moves), with_coordinates(n)
    places, largest = drawn.c.buses.static[["x", "y"]], energy.groupby(level=0).sum().max()
    radius = LARGEST_RADIUS * ((places.max() - places.min()).max() or 1.0)
    style: dict[str, Any] = {
        "geomap": False,
        "bus_size": energy[energy > 0] * radius**2 / largest if largest > 0 else 0,
        "bus_color": COLORS if largest > 0 else "0.75",
        "bus_alpha": 0.75,
        **{f"{c}_color": "0.75" for c in ("line", "transformer", "link")},
        **{f"{c}_width": 0.6 for c in ("line", "transformer", "link")},
    }
    if ax is None and not kwargs.get("geomap"):
        ax = plt.subplots(figsize=(7, 7), layout="constrained")[1]
    drawn.plot.map(ax=ax, **style | kwargs)
    ax = ax or plt.gca()
    totals = energy.groupby(level=1).sum()
    handles = [Patch(color=COLORS[way], label=f"{way}: {totals[way]:,.0f} MWh") for way in COLORS]
    ax.legend(handles=handles, loc="upper left", title=f"largest circle: {largest:,.0f} MWh")
    return ax


def _energy_by_bus(n: pypsa.Network, moves: pd.DataFrame) -> pd.Series:
    """Return MWh by bus and direction. A link counts at `bus1`, which it feeds."""
    hours = results.energy_weights(n, moves.index)
    values = moves.to_numpy(float).reshape(*hours.shape, -1)
    buses = pd.concat({c: static(n, c)["bus1" if c == "Link" else "bus"] for c in results.UNITS})
    buses = buses.loc[[unit[-2:] for unit in moves.columns[: values.shape[2]]]]
    energy = {
        way: np.tensordot(hours, np.maximum(sign * values, 0.0))
        for way, sign in [("up", 1), ("down", -1)]
    }
    return pd.DataFrame(energy).groupby(buses.to_numpy()).sum().stack()
