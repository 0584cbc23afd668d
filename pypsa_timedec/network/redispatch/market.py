"""The market result that a redispatch starts from, checked and read as arrays."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.names import per_asset
from pypsa_timedec.network.redispatch.results import UNITS, dispatch, operating_cost, result
from pypsa_timedec.network.tables import assets_of, static

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Market:
    """A copy of what is needed, since the market's network may be the one that is solved."""

    snapshots: pd.Index
    #: In MW, by snapshot, scenario and unit.
    p: Floats
    #: At the costs of the network that is solved, by snapshot and scenario; see `operating_cost`.
    costs: Floats
    #: Per MWh moved, by unit.
    price: pd.Series

    @classmethod
    def of(cls, n: pypsa.Network, horizon: pd.Index, market: Any, cost: Any) -> Market | None:
        """Check the arguments `market_dispatch` and `redispatch_cost`."""
        if market is None:
            if not (isinstance(cost, Real) and cost == 0):
                raise ValueError(
                    "`redispatch_cost` is paid for moves from a market result. Pass that solved "
                    "network as `market_dispatch`."
                )
            return None
        if not isinstance(market, pypsa.Network):
            raise TypeError(
                f"`market_dispatch` takes a solved network, not {type(market).__name__}."
            )
        _check_units(n, market)
        _check_states(n, horizon, market)
        _check_solved(n, horizon, market)
        price, p = _prices(n, cost), dispatch(n, horizon, market)
        if (missing := ~np.isfinite(p).all(axis=(0, 1))).any():
            raise ValueError(
                "The dispatch in `market_dispatch` is NaN or infinite for "
                f"{price.index[missing].tolist()[:10]}. Solve it again, or fill in those values."
            )
        return cls(horizon, p, operating_cost(n, horizon, market), price)

    @classmethod
    def joined(cls, parts: list[Market]) -> Market:
        """Of the parts that share a snapshot, the last counts."""
        snapshots = parts[0].snapshots.append([part.snapshots for part in parts[1:]])
        rows = ~snapshots.duplicated(keep="last")
        p = np.concatenate([part.p for part in parts])[rows]
        costs = np.concatenate([part.costs for part in parts], axis=1)[:, rows]
        return cls(snapshots[rows], p, costs, parts[-1].price)

    def on(self, snapshots: pd.Index) -> Market:
        rows = self.snapshots.get_indexer(snapshots)
        return replace(self, snapshots=snapshots, p=self.p[rows], costs=self.costs[:, rows])


def _check_units(n: pypsa.Network, market: pypsa.Network) -> None:
    """A zonal market may have links of its own, for the transfer capacities."""
    ours, theirs = (set(assets_of(network, tuple(UNITS))) for network in (n, market))
    extra = sorted(unit for unit in theirs - ours if unit[0] != "Link")
    for units, verb in [(sorted(ours - theirs), "lacks"), (extra, "also has")]:
        if units:
            raise ValueError(
                f"`market_dispatch` must have the network's units, but {verb} {units[:10]}. "
                "Solve the market with the same generators, storage units and links."
            )
    if links := sorted(name for _, name in theirs - ours):
        logger.info("The links %s are only in `market_dispatch`, and do not move.", links[:10])


def _check_states(n: pypsa.Network, horizon: pd.Index, market: pypsa.Network) -> None:
    if (missing := ~horizon.to_flat_index().isin(market.snapshots.to_flat_index())).any():
        raise ValueError(
            f"`market_dispatch` lacks the snapshot {horizon[missing][0]!r}. Solve the market on "
            "`n.snapshots`, or pass the `snapshots` that both have."
        )
    if market.has_scenarios and set(market.scenarios) != set(n.scenarios):
        raise ValueError(
            f"`market_dispatch` has the scenarios {list(market.scenarios)}, and the network has "
            f"{list(n.scenarios)}. Give the market the same scenarios, or none."
        )


def _check_solved(n: pypsa.Network, horizon: pd.Index, market: pypsa.Network) -> None:
    """PyPSA writes zeros for the snapshots that it has not solved."""
    outputs = {**UNITS, "Store": "p"}
    if not market.is_solved and all(
        market.components[c].dynamic[name].empty for c, name in outputs.items()
    ):
        raise ValueError("`market_dispatch` has no dispatch. Call `optimize()` on it first.")
    is_idle = np.ones(len(horizon), dtype=bool)
    for c, name in outputs.items():
        is_idle &= ~result(n, horizon, market, c, name, static(market, c).index).any(axis=(1, 2))
    loads = static(market, "Load").query("active").index
    has_load = result(n, horizon, market, "Load", "p_set", loads).sum(axis=2).any(axis=1)
    if len(unsolved := horizon[is_idle & has_load]):
        raise ValueError(
            f"`market_dispatch` serves no load in the snapshot {unsolved[0]!r}. Solve "
            "the market for all snapshots that are redispatched."
        )


def _prices(n: pypsa.Network, cost: Any) -> pd.Series:
    if isinstance(cost, pd.Series) and cost.index.has_duplicates:
        twice = cost.index[cost.index.duplicated()][0]
        raise ValueError(f"`redispatch_cost` holds {twice!r} more than once.")
    given = cost.to_dict() if isinstance(cost, pd.Series) else cost
    price = per_asset(n, tuple(UNITS), given, "redispatch_cost", 0.0)
    if np.isinf(price).any():
        raise ValueError("`redispatch_cost` must be finite. To hold a unit, give it a `p_set`.")
    if n.has_risk_preference and price.any():
        raise NotImplementedError(
            "PyPSA's CVaR would leave out the payments of `redispatch_cost`. Solve without a risk "
            "preference, or without that cost."
        )
    return price
