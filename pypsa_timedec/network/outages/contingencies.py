"""The user's security arguments, checked and resolved against a network."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arrays import Floats, Ints
from pypsa_timedec.network.grid import Grid, active_assets, grids_of
from pypsa_timedec.network.tables import PASSIVE, asset_index, assets_of, static, static_column
from pypsa_timedec.security.factors import BranchOutages

logger = logging.getLogger(__name__)

Names: TypeAlias = Iterable[Any] | None


@dataclass(frozen=True)
class Security:
    """The security arguments as given; `optimize_timedec` documents them."""

    branch_outages: Names = None
    generator_outages: Names = None
    link_outages: Names = None
    redispatch_limit: float | pd.Series = 0.0
    emergency_rating: float | pd.Series | str = 1.0
    monitored_branches: Names = None
    single_circuit: bool = False


@dataclass(frozen=True)
class GridOutages:
    """The branch outages of one grid, and their places among all outages."""

    grid: Grid
    outages: BranchOutages
    ids: Ints


@dataclass(frozen=True)
class Contingencies:
    """Outage ids count through `outages`, and branch ids through `branches`.

    After an outage, a branch is held to `rating` in MVA where that is a number, and else
    to `factor` times its nominal power. The factor is infinite if it is not monitored.
    """

    outages: pd.MultiIndex
    skipped: pd.MultiIndex
    branches: pd.MultiIndex
    factor: Floats
    rating: Floats
    redispatch: pd.Series
    grids: list[GridOutages]

    @property
    def units(self) -> pd.MultiIndex:
        return self.outages[~self.outages.get_level_values("component").isin(PASSIVE)]

    @property
    def corrective(self) -> bool:
        return bool(self.redispatch.any()) or not self.units.empty


def resolve(n: pypsa.Network, horizon: pd.Index, security: Security) -> Contingencies:
    grids, branches = grids_of(n, horizon), assets_of(n, PASSIVE)
    periods = [grid.period for grid in grids]
    if security.branch_outages is None:
        failing = branches[branches.isin([asset for grid in grids for asset in grid.branches])]
    else:
        failing = _active(n, periods, _find(n, PASSIVE, security.branch_outages, "branch_outages"))
    generators, links = (
        _active(
            n,
            periods,
            _find(n, (component,), [] if names is None else names, f"{component.lower()}_outages"),
        )
        for component, names in [
            ("Generator", security.generator_outages),
            ("Link", security.link_outages),
        ]
    )
    factor, rating = _ratings(n, branches, security)
    redispatch = _per_asset(n, ("Generator",), security.redispatch_limit, "redispatch_limit", 0.0)

    circuits = static_column(n, failing, "num_parallel").astype(float)
    if (circuits > 1).any() and not security.single_circuit:
        logger.info(
            "%d outages take a whole corridor of parallel circuits, as in PyPSA. "
            "Pass `single_circuit=True` to lose one circuit at a time.",
            (circuits > 1).sum(),
        )
    share = 1 / np.maximum(circuits, 1.0) if security.single_circuit else np.ones(len(failing))
    splitting = np.zeros(len(failing), dtype=bool)
    by_grid = []
    for grid in grids:
        branch = grid.branches.get_indexer(failing) if len(failing) else np.empty(0, dtype=int)
        splits = np.append(grid.bridges(), False)[branch] & (share == 1)
        ids = np.flatnonzero((branch >= 0) & ~splits)
        by_grid.append(
            GridOutages(grid, BranchOutages(grid.topology, branch[ids], share[ids]), ids)
        )
        splitting |= splits
    if splitting.any():
        logger.log(
            logging.INFO if security.branch_outages is None else logging.WARNING,
            "Skipping %d outages that would split the grid, such as %s.",
            splitting.sum(),
            ", ".join(map(" ".join, failing[splitting][:3])),
        )
    if len(generators) + len(links) and not redispatch.any():
        logger.warning(
            "With `redispatch_limit=0` nothing replaces a failed generator, or a failed link "
            "between areas, so each is dispatched at zero."
        )
    outages = asset_index([*failing, *generators, *links])
    return Contingencies(
        outages, failing[splitting], branches, factor, rating, redispatch.droplevel(0), by_grid
    )


def _find(
    n: pypsa.Network, components: tuple[str, ...], names: Any, argument: str
) -> pd.MultiIndex:
    """Resolve names or (component, name) pairs; a bare name goes to the first that has it."""
    return asset_index(list(dict.fromkeys(_pairs(n, components, names, argument))))


def _pairs(
    n: pypsa.Network, components: tuple[str, ...], names: Any, argument: str
) -> list[tuple[str, str]]:
    known = {component: static(n, component).index for component in components}
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable) or isinstance(names, pd.DataFrame):
        raise TypeError(
            f"`{argument}` takes names or (component, name) pairs, not {type(names).__name__}."
        )
    pairs = []
    for item in names:
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        wanted, name = ((item[0],), str(item[1])) if is_pair else (components, str(item))
        component = next((c for c in wanted if name in known.get(c, ())), None)
        if component is None:
            nearest = difflib.get_close_matches(
                name, [x for index in known.values() for x in index], cutoff=0.4
            )
            hint = f" The nearest names are {nearest}." if nearest else ""
            if wanted[0] in ("Generator", "Link") and argument == "branch_outages":
                hint = f" Pass it in `{wanted[0].lower()}_outages`."
            raise ValueError(
                f"`{argument}` names {item!r}, which is no {' or '.join(components)}.{hint}"
            )
        pairs.append((component, name))
    return pairs


def _active(n: pypsa.Network, periods: list[Any], assets: pd.MultiIndex) -> pd.MultiIndex:
    components = tuple(assets.unique("component"))
    active = {asset for period in periods for asset in active_assets(n, components, period)}
    if inactive := [asset for asset in assets if asset not in active]:
        raise ValueError(
            f"These outages are of inactive components: {inactive[:10]}. Leave them out."
        )
    return assets


def _per_asset(
    n: pypsa.Network, components: tuple[str, ...], given: Any, argument: str, default: float
) -> pd.Series:
    """Spread a number, or a Series with `default` for those left out, over all assets."""
    values = pd.Series(default, index=assets_of(n, components), dtype=float)
    if isinstance(given, pd.Series | dict):
        given = pd.Series(given, dtype=float)
        numbers = given.to_numpy()
        if len(given):
            values.iloc[values.index.get_indexer(_pairs(n, components, given.index, argument))] = (
                numbers
            )
    elif isinstance(given, Real) and not isinstance(given, bool):
        numbers = np.array([given], dtype=float)
        values[:] = float(given)
    else:
        raise TypeError(f"`{argument}` takes a number or a Series, not {given!r}.")
    if not (numbers >= 0).all():
        raise ValueError(
            f"`{argument}` must not be negative or NaN, but holds {numbers[~(numbers >= 0)][0]}."
        )
    return values


def _ratings(
    n: pypsa.Network, branches: pd.MultiIndex, security: Security
) -> tuple[Floats, Floats]:
    given, rating = security.emergency_rating, np.full(len(branches), np.nan)
    if isinstance(given, str):
        columns = [column for component in PASSIVE for column in static(n, component).columns]
        if given not in columns:
            nearest = difflib.get_close_matches(given, set(columns), cutoff=0.4)
            raise ValueError(
                f"`emergency_rating` names the column {given!r}, which lines and transformers "
                f"lack. The nearest names are {nearest}."
            )
        rating, given = static_column(n, branches, given).astype(float), 1.0
        if (rating < 0).any():
            raise ValueError(
                f"`emergency_rating` is negative for {branches[rating < 0].tolist()[:10]}."
            )
    factor = _per_asset(n, PASSIVE, given, "emergency_rating", 1.0).to_numpy(copy=True)
    if security.monitored_branches is not None:
        ignored = ~branches.isin(
            _find(n, PASSIVE, security.monitored_branches, "monitored_branches").tolist()
        )
        factor[ignored], rating[ignored] = np.inf, np.nan
    return factor, rating
