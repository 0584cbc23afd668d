"""Refuse, by name, the networks and models that the method cannot solve exactly."""

from __future__ import annotations

from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.network.tables import CAPACITIES

#: PyPSA reads a NaN in these as "no cost", "no load" or "no limit", without a warning.
NEVER_NAN = (
    "marginal_cost", "marginal_cost_quadratic", "marginal_cost_storage", "spill_cost",
    "p_nom", "e_nom", "s_nom", "p_min_pu", "p_max_pu", "e_min_pu", "e_max_pu", "s_max_pu", "inflow",
)  # fmt: skip


def as_horizon(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Return the snapshots to solve, as a part of `n.snapshots`."""
    if snapshots is None:
        return n.snapshots
    wanted = snapshots if pd.api.types.is_list_like(snapshots) else [snapshots]
    wanted = wanted if isinstance(wanted, pd.MultiIndex) else pd.Index(list(wanted))
    if wanted.empty:
        raise ValueError("`snapshots` is empty. Pass None to solve all of them.")
    positions = n.snapshots.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"`snapshots` holds {wanted[positions < 0][0]!r}, which is not in `n.snapshots`."
        )
    if wanted.has_duplicates:
        raise ValueError(f"`snapshots` holds {wanted[wanted.duplicated()][0]!r} more than once.")
    horizon = n.snapshots[positions]
    horizon.name = "snapshot"
    return horizon


def check_network(n: pypsa.Network, horizon: pd.Index) -> None:
    rows = n.snapshots.get_indexer(horizon)
    if not np.isfinite(n.snapshot_weightings.to_numpy(dtype=float)[rows]).all():
        raise ValueError(
            "`n.snapshot_weightings` holds NaN or infinity. Give every snapshot a weight."
        )
    _check_values(n, rows, "Load", "p_set")
    for component in CAPACITIES:
        for attribute in NEVER_NAN:
            _check_values(n, rows, component, attribute)


def check_model(model: linopy.Model) -> None:
    if semi_continuous := versions.semi_continuous(model):
        raise NotImplementedError(
            f"The model has semi-continuous variables: {semi_continuous}. Switch each with a "
            "binary variable instead, or use `n.optimize()`."
        )
    if indicators := versions.indicators(model):
        raise NotImplementedError(
            f"The model has indicator constraints: {indicators}. Write each with a big-M "
            "instead, or use `n.optimize()`."
        )


def _check_values(n: pypsa.Network, rows: np.ndarray, component: str, attribute: str) -> None:
    c = n.components[component]
    if c.static.empty or attribute not in c.static:
        return
    active = c.static.index[c.static["active"]]
    varying = c.dynamic.get(attribute, pd.DataFrame(index=n.snapshots))
    varying = varying.loc[:, varying.columns.isin(active)]
    constant = c.static.loc[active[~active.isin(varying.columns)], attribute]
    for names, values in [
        (constant.index, constant.to_numpy(dtype=float)[None, :]),
        (varying.columns, varying.reindex(n.snapshots).to_numpy(dtype=float)[rows]),
    ]:
        missing = np.isnan(values).any(axis=0)
        if missing.any():
            raise ValueError(
                f"`{attribute}` is NaN for {component} {names[missing].tolist()[:10]}. "
                "Fill in the missing values."
            )
        if component == "Load" and (infinite := np.isinf(values).any(axis=0)).any():
            raise ValueError(
                f"`{attribute}` is infinite for Load {names[infinite].tolist()[:10]}. "
                "Give it finite values."
            )
        concave = (values < 0).any(axis=0)
        if attribute == "marginal_cost_quadratic" and concave.any():
            raise ValueError(
                f"`{attribute}` is negative for {component} {names[concave].tolist()[:10]}, which "
                "makes the cost concave. Set it to zero or more."
            )
