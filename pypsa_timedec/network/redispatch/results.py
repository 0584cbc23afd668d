"""Results and weights as arrays by snapshot and scenario, from a network `n` or its market."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.private import weighs_periods
from pypsa_timedec.network.tables import COMMITTABLE, static

#: The components that are redispatched, and the result that counts as their dispatch.
UNITS = {"Generator": "p", "StorageUnit": "p", "Link": "p0"}
OUTPUTS = {**dict.fromkeys(COMMITTABLE, "p"), **UNITS, "StorageUnit": "p_dispatch", "Store": "p"}
#: PyPSA's other operating costs: the component, the cost, and the result that it is paid for.
HOURLY = [
    ("StorageUnit", "marginal_cost_storage", "state_of_charge"),
    ("StorageUnit", "spill_cost", "spill"),
    ("Store", "marginal_cost_storage", "e"),
    *((c, "stand_by_cost", "status") for c in COMMITTABLE),
]
PER_EVENT = [(c, f"{name}_cost", name) for c in COMMITTABLE for name in ("start_up", "shut_down")]


def result(
    n: pypsa.Network, horizon: pd.Index, source: pypsa.Network, component: str, attribute: str,
    names: pd.Index,
) -> Floats:  # fmt: skip
    """Return an attribute of `source` by snapshot, scenario of `n`, and name.

    Files leave out the columns that hold only the default, so a missing one is the static value,
    or else zero.
    """
    c, count = source.components[component], max(len(n.scenarios), 1)
    columns = pd.MultiIndex.from_product([n.scenarios, names]) if source.has_scenarios else names
    values = np.zeros((len(horizon), len(columns)))
    if attribute in c.static and len(c.static):
        values[:] = c.static[attribute].reindex(columns).fillna(0.0).to_numpy(float)
    if len((table := c.dynamic.get(attribute, pd.DataFrame())).columns):
        places = table.columns.get_indexer(columns)
        varying = table.reindex(horizon).to_numpy(float)
        values[:, places >= 0] = varying[:, places[places >= 0]]
    by_scenario = values.reshape(len(horizon), count if source.has_scenarios else 1, len(names))
    return np.broadcast_to(by_scenario, (len(horizon), count, len(names)))


def dispatch(n: pypsa.Network, horizon: pd.Index, source: pypsa.Network) -> Floats:
    parts = [result(n, horizon, source, c, name, static(n, c).index) for c, name in UNITS.items()]
    return np.concatenate(parts, axis=2)


def operating_cost(n: pypsa.Network, horizon: pd.Index, source: pypsa.Network) -> Floats:
    """Return what the dispatch of `source` costs in `n`: per hour, and for starts and stops."""

    def of(network: pypsa.Network, c: str, attribute: str) -> Floats:
        return np.nan_to_num(result(n, horizon, network, c, attribute, static(n, c).index))

    def paid(terms: list[tuple[str, str, str]]) -> Floats:
        return np.sum([(of(n, c, cost) * of(source, c, x)).sum(axis=2) for c, cost, x in terms], 0)

    hourly = paid(HOURLY)
    for c, name in OUTPUTS.items():
        p, curve = of(source, c, name), of(source, c, "marginal_cost_piecewise_opt")
        linear = np.where(curve != 0, curve, of(n, c, "marginal_cost"))
        hourly += (linear * p + of(n, c, "marginal_cost_quadratic") * p**2).sum(axis=2)
    return np.array([hourly, paid(PER_EVENT)])


def probabilities(n: pypsa.Network) -> Floats:
    return n.scenario_weightings["weight"].to_numpy(float) if n.has_scenarios else np.ones(1)


def energy_weights(n: pypsa.Network, horizon: pd.Index) -> Floats:
    return np.outer(n.snapshot_weightings["generators"].loc[horizon], probabilities(n))


def cost_weights(n: pypsa.Network, horizon: pd.Index) -> Floats:
    """Return what PyPSA multiplies a marginal cost by."""
    weights = n.snapshot_weightings["objective"].loc[horizon].to_numpy(float)
    if weighs_periods(n):
        by_period = n.investment_period_weightings["objective"]
        weights = weights * by_period.loc[horizon.get_level_values(0)].to_numpy(float)
    return np.outer(weights, probabilities(n))
