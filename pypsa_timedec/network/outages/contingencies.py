"""The security arguments, checked and resolved against a network."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.core.arrays import Floats, Mask, placed
from pypsa_timedec.network.grid import Grid, active_assets, grids_of
from pypsa_timedec.network.names import find, per_asset
from pypsa_timedec.network.outages.arguments import Groups, Security
from pypsa_timedec.network.outages.physics import (
    check_grid,
    check_grid_for_outages,
    warn_of_blocking_branches,
)
from pypsa_timedec.network.outages.placing import UNITS, GridOutages, Outages, place_outages
from pypsa_timedec.network.outages.planned import grids_in_service
from pypsa_timedec.network.outages.ratings import Rating
from pypsa_timedec.network.tables import (
    PASSIVE,
    asset_index,
    assets_of,
    static,
    static_column,
)

logger = logging.getLogger(__name__)

#: What the tables call the component of an outage group.
GROUP = "Group"
#: The components that can fail, and those that can move after an outage.
FAILING, MOVABLE = (*PASSIVE, *UNITS), ("Generator", "StorageUnit", "Link", "Transformer")


@dataclass(frozen=True)
class Contingencies:
    """Outage ids are positions in `outages`, and branch ids are positions in `branches`.

    The `short_term` rating holds between an outage and the moves, and the `emergency` one after.
    By branch, `overload_cost` is the price of exceeding them: infinite if they are hard.
    `redispatch` is by component and name, and `slack_weights` by generator.
    """

    outages: pd.MultiIndex
    skipped: pd.MultiIndex
    branches: pd.MultiIndex
    emergency: Rating
    short_term: Rating | None
    overload_cost: Floats
    redispatch: pd.Series
    slack_weights: pd.Series | None
    grids: list[GridOutages]

    @property
    def is_monitored(self) -> Mask:
        return self.emergency.is_monitored

    @property
    def corrective(self) -> bool:
        return bool(self.redispatch.any()) or any(len(part.units) for part in self.grids)

    @property
    def has_hard_limits(self) -> bool:
        """Whether something can fail, and some post-outage limit cannot be exceeded at a price."""
        return bool(
            self.grids_with_outages and np.isinf(self.overload_cost[self.is_monitored]).any()
        )

    @property
    def has_planned(self) -> bool:
        """Whether `planned_outages` was given."""
        return self.grids[0].grid.whole is not None

    @property
    def grids_with_outages(self) -> list[GridOutages]:
        """The grids in which something can fail."""
        return [part for part in self.grids if len(part.ids)]


def resolve(n: pypsa.Network, horizon: pd.Index, security: Security) -> Contingencies:
    """Return the contingencies that an optimisation must survive."""
    contingencies = choose_outages(n, horizon, security)
    warn_of_blocking_branches(n, horizon, [part.grid for part in contingencies.grids])
    for name in ("overload_cost", "short_term_rating") if contingencies.outages.empty else ():
        if getattr(security, name) is not None:
            logger.warning("`%s` needs outages: `branch_outages=None` gives all branches.", name)
    is_replaced = contingencies.redispatch.any() or contingencies.slack_weights is not None
    if contingencies.corrective and not is_replaced:
        logger.warning(
            "With `redispatch_limit=0` nothing replaces a failed generator, or a failed link "
            "between areas, so each is dispatched at zero. `slack_weights` lets the others respond."
        )
    return contingencies


def choose_outages(n: pypsa.Network, horizon: pd.Index, security: Security) -> Contingencies:
    grids, branches = grids_of(n, horizon), assets_of(n, PASSIVE)
    outages, weights = _outages(n, grids, security), _slack_weights(n, security.slack_weights)
    is_monitored = np.ones(len(branches), dtype=bool)
    if (names := security.monitored_branches) is not None:
        is_monitored = branches.isin(find(n, PASSIVE, names, "monitored_branches").tolist())
    emergency = Rating.of(n, horizon, security.emergency_rating, "emergency_rating", is_monitored)
    short_term = None
    if (given := security.short_term_rating) is not None:
        short_term = Rating.of(n, horizon, given, "short_term_rating", is_monitored)
    cost = np.inf if security.overload_cost is None else security.overload_cost
    in_service = grids_in_service(n, horizon, grids, security.planned_outages)
    parts = [place_outages(n, grid, outages, weights) for grid in in_service]
    contingencies = Contingencies(
        outages=outages.names,
        skipped=outages.names[np.unique(np.concatenate([part.skipped for part in parts]))],
        branches=branches,
        emergency=emergency,
        short_term=short_term,
        overload_cost=per_asset(n, PASSIVE, cost, "overload_cost", np.inf).to_numpy(),
        redispatch=_redispatch(n, security.redispatch_limit),
        slack_weights=weights,
        grids=parts,
    )
    for part in contingencies.grids_with_outages:
        check_grid_for_outages(n, part.grid)
    for grid in grids:
        check_grid(n, grid)
    if len(skipped := contingencies.skipped):
        was_named = security.branch_outages is not None or GROUP in skipped.unique(0)
        logger.log(
            logging.WARNING if was_named else logging.INFO,
            "Skipping %d outages that would split the grid, such as %s. `slack_weights` secures "
            "them.",
            len(skipped),
            ", ".join(map(" ".join, skipped[:3])),
        )
        if contingencies.has_planned:
            _warn_of_exposure(n, grids, parts, outages)
    return contingencies


def _warn_of_exposure(
    n: pypsa.Network, whole: list[Grid], parts: list[GridOutages], outages: Outages
) -> None:
    """The user may expect radial branches to be skipped, but not those of a meshed grid."""
    anyway = {grid.period: place_outages(n, grid, outages, None).skipped for grid in whole}
    exposed = [np.setdiff1d(part.skipped, anyway[part.grid.period]) for part in parts]
    if len(names := outages.names[np.unique(np.concatenate(exposed))]):
        logger.warning(
            "During `planned_outages`, %d more outages would split the grid, and are not secured "
            "in those snapshots: %s. `slack_weights` secures them.",
            len(names),
            ", ".join(map(" ".join, names[:10])),
        )


def _outages(n: pypsa.Network, grids: list[Grid], security: Security) -> Outages:
    """An outage is a group of elements. The other arguments name groups of one."""
    branches = _failing_branches(n, grids, security)
    groups, units = _groups(n, grids, security.outage_groups), _failing_units(n, grids, security)
    members = [*([branch] for branch in branches), *groups.values(), *([unit] for unit in units)]
    place: dict[tuple[str, str], int] = {}
    element = [place.setdefault(asset, len(place)) for group in members for asset in group]
    outage = np.repeat(np.arange(len(members)), np.array(list(map(len, members)), dtype=int))
    # A group takes all circuits of its branches.
    share = np.ones(len(members))
    share[: len(branches)] = _lost_share(n, branches, security.single_circuit)
    return Outages(
        asset_index([*branches, *((GROUP, name) for name in groups), *units]),
        asset_index(list(place)),
        placed(outage, np.array(element, dtype=int), len(members), len(place)),
        share,
    )


def _failing_branches(n: pypsa.Network, grids: list[Grid], security: Security) -> pd.MultiIndex:
    if security.branch_outages is not None:
        return _active(n, grids, find(n, PASSIVE, security.branch_outages, "branch_outages"))
    branches = assets_of(n, PASSIVE)
    return branches[branches.isin([asset for grid in grids for asset in grid.branches])]


def _failing_units(
    n: pypsa.Network, grids: list[Grid], security: Security
) -> list[tuple[str, str]]:
    given = {"Generator": security.generator_outages, "Link": security.link_outages}
    return [
        unit
        for component, names in given.items()
        if names is not None
        for unit in _active(n, grids, find(n, (component,), names, f"{component.lower()}_outages"))
    ]


def _groups(n: pypsa.Network, grids: list[Grid], given: Groups) -> dict[str, pd.MultiIndex]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            "`outage_groups` takes a dict of names and components, such as "
            f"{{'tower': ['a', 'b']}}, not {type(given).__name__}."
        )
    groups = {}
    for name, members in given.items():
        argument = f"outage_groups[{name!r}]"
        if str(name) in groups:
            raise ValueError(f"`outage_groups` holds two groups with the name '{name}'.")
        groups[str(name)] = _active(n, grids, find(n, FAILING, members, argument))
        if groups[str(name)].empty:
            raise ValueError(f"`{argument}` is empty. Name its components, or leave it out.")
    return groups


def _lost_share(n: pypsa.Network, failing: pd.MultiIndex, single_circuit: bool) -> Floats:
    # Clustering leaves counts such as 1.0000000000000002, which are one circuit.
    circuits = static_column(n, failing, "num_parallel").astype(float).round(6)
    if single_circuit:
        return 1 / np.fmax(circuits, 1.0)
    if (circuits > 1).any():
        logger.info(
            "%d outages take a whole corridor of parallel circuits, as in PyPSA. "
            "Pass `single_circuit=True` to lose one circuit at a time.",
            (circuits > 1).sum(),
        )
    return np.ones(len(failing))


def _redispatch(n: pypsa.Network, given: Any) -> pd.Series:
    """A plain number is for the generators alone."""
    limit = per_asset(n, MOVABLE, given, "redispatch_limit", 0.0)
    return (
        limit
        if isinstance(given, dict)
        else limit * (limit.index.get_level_values(0) == "Generator")
    )


def _slack_weights(n: pypsa.Network, given: Any) -> pd.Series | None:
    generators = static(n, "Generator")
    if isinstance(given, str):
        if given not in (columns := list(generators.select_dtypes(["number", "bool"]))):
            raise ValueError(
                f"`slack_weights` names {given!r}, which is not a numeric generator column. "
                f"The nearest names are {difflib.get_close_matches(given, columns, cutoff=0.4)}."
            )
        given = generators.loc[generators["active"].astype(bool), given].astype(float).to_dict()
    if given is None:
        return None
    if not isinstance(given, dict):
        raise TypeError(
            f"`slack_weights` takes a Series by generator or a column's name, not {given!r}."
        )
    weights = per_asset(n, ("Generator",), given, "slack_weights", 0.0).droplevel(0)
    if (infinite := np.isinf(weights)).any():
        raise ValueError(
            f"`slack_weights` is infinite for {weights.index[infinite].tolist()[:10]}. Give a "
            "Series with finite weights."
        )
    return weights


def _active(n: pypsa.Network, grids: list[Grid], assets: pd.MultiIndex) -> pd.MultiIndex:
    components = tuple(assets.unique("component"))
    active = {asset for grid in grids for asset in active_assets(n, components, grid.period)}
    if inactive := [asset for asset in assets if asset not in active]:
        raise ValueError(
            f"These outages are of inactive components: {inactive[:10]}. Leave them out."
        )
    return assets
