"""Post-outage limits that may be exceeded at a price."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.network.grid import Grid
from pypsa_timedec.network.outages.contingencies import Contingencies
from pypsa_timedec.network.outages.rows import add_variables, labels_of
from pypsa_timedec.network.private import weighs_periods
from pypsa_timedec.network.reading.matrices import sense
from pypsa_timedec.network.tables import States, full_names, times
from pypsa_timedec.solvers.linopy import rows_as_expression

OVERLOAD = "Contingency-overload"


def add_overloads(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, among: Mask | None = None
) -> None:
    """Add to the model, and to its cost, an overload by state and branch that all outages share."""
    for part in contingencies.grids_with_outages:
        grid, states = part.grid, part.grid.states(n, horizon, among)
        price = _prices(states, contingencies, grid)
        if (paid := np.isfinite(price) & (price > 0)).any():
            like = states.template(branch=full_names(grid.branches))
            labels = add_variables(n.model, OVERLOAD + grid.suffix, like, 0.0, np.inf, paid)
            payments = sp.csr_array((sense(n.model) * price[paid], labels[paid], [0, paid.sum()]))
            n.model.objective.expression += rows_as_expression(n.model, payments, xr.DataArray(0.0))


def overloads_of(states: States, contingencies: Contingencies, grid: Grid) -> tuple[Ints, Mask]:
    """Return, by state and branch, the labels of those overloads, and where one is free."""
    price = _prices(states, contingencies, grid)
    like, paid = states.template(branch=full_names(grid.branches)), np.isfinite(price) & (price > 0)
    return labels_of(states.n.model, OVERLOAD + grid.suffix, like, paid), price <= 0


def _prices(states: States, contingencies: Contingencies, grid: Grid) -> Floats:
    """The price is infinite where a limit is hard, and where there is none to exceed."""
    ids = contingencies.branches.get_indexer(grid.branches)
    cost = contingencies.overload_cost[ids]
    soft = np.isfinite(cost) & contingencies.is_monitored[ids] & ~grid.open
    return np.where(soft, times(_weights(states)[:, None], cost), np.inf)


def _weights(states: States) -> Floats:
    """Return what PyPSA multiplies a marginal cost by in each state."""
    n, snapshots = states.n, states.horizon[states.positions]
    weights = n.snapshot_weightings["objective"].loc[snapshots].to_numpy(float)
    if weighs_periods(n):
        by_period = n.investment_period_weightings["objective"]
        weights = weights * by_period.loc[snapshots.get_level_values(0)].to_numpy(float)
    probabilities = (
        n.scenario_weightings["weight"].to_numpy(float) if n.has_scenarios else np.ones(1)
    )
    return np.outer(weights, probabilities).ravel()
