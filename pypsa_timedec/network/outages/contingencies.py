"""The user's security arguments, checked and resolved against a network."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, entry_rows, placed, sums
from pypsa_timedec.core.security import BranchOutages, OverloadSearch, Ports
from pypsa_timedec.network.grid import Grid, active_assets, grids_of
from pypsa_timedec.network.outages.physics import check_grid, check_grid_for_outages
from pypsa_timedec.network.tables import PASSIVE, asset_index, assets_of, static, static_column

logger = logging.getLogger(__name__)

Names: TypeAlias = Iterable[Any] | None
Groups: TypeAlias = Mapping[Any, Iterable[Any]] | None

#: What the tables call the component of an outage group.
GROUP = "Group"
UNITS = ("Generator", "Link")
MOVABLE = ("Generator", "StorageUnit", "Link")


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
    outage_groups: Groups = None
    overload_cost: float | pd.Series | None = None
    slack_weights: pd.Series | str | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Security:
        """Pick the security arguments from those of a call."""
        given = {name: arguments[name] for name in SECURITY if name in arguments}
        return cls(**{name: _plain(value, name in BY_ASSET) for name, value in given.items()})


SECURITY = [field.name for field in fields(Security)]
BY_ASSET = ("redispatch_limit", "emergency_rating", "overload_cost", "slack_weights")


def _plain(value: Any, by_asset: bool = False) -> Any:
    """Return a copy in lists and dicts, which can be read again, compared and pickled."""
    if isinstance(value, Mapping) or (by_asset and isinstance(value, pd.Series)):
        return {key: _plain(item) for key, item in value.items()}
    is_list = pd.api.types.is_list_like(value) and not isinstance(value, pd.DataFrame)
    return list(value) if is_list else value


@dataclass(frozen=True)
class GridOutages:
    """The branch outages of one grid, and their places among all outages.

    The `splitting` outages, secured or not, cut off the buses in `islands` (outages by buses).
    """

    grid: Grid
    search: OverloadSearch
    ids: Ints
    splitting: Ints
    islands: Sparse

    @property
    def outages(self) -> BranchOutages:
        return self.search.outages


@dataclass(frozen=True)
class Contingencies:
    """Outage ids are positions in `outages`, and branch ids are positions in `branches`.

    After an outage, a branch is limited to `rating` in MVA where that is a number, and else
    to `factor` times its optimised capacity. The factor is infinite if it is not monitored.
    By branch, `overload_cost` is the price of exceeding that limit: infinite if it is hard.
    `redispatch` is by component and name, and `slack_weights` by generator.
    """

    outages: pd.MultiIndex
    skipped: pd.MultiIndex
    branches: pd.MultiIndex
    factor: Floats
    rating: Floats
    overload_cost: Floats
    redispatch: pd.Series
    slack_weights: pd.Series | None
    grids: list[GridOutages]

    @property
    def units(self) -> pd.MultiIndex:
        return self.outages[self.outages.get_level_values("component").isin(UNITS)]

    def units_of(self, n: pypsa.Network, grid: Grid) -> pd.MultiIndex:
        """Return the failing units that are active in a grid's period."""
        return self.units[self.units.isin(active_assets(n, UNITS, grid.period).tolist())]

    def own_weights(
        self, n: pypsa.Network, grid: Grid, units: pd.MultiIndex, ports: Ports
    ) -> Floats:
        """Return the failing units' slack weights, and check that enough others are left."""
        own, by_bus = np.zeros(len(units)), weights_by_bus(n, grid, self.slack_weights)
        if by_bus is None or self.slack_weights is None:
            return own
        area, total = grid.topology.area, by_bus @ grid.topology.members
        for k, (component, name) in enumerate(units):
            own[k] = self.slack_weights[name] if component == "Generator" else 0.0
            for bus in ports.bus[k]:
                surplus = ports.gain[:, k, area[ports.bus[k]] == area[bus]].sum(axis=1)
                if surplus.any() and total[area[bus]] <= own[k] * (1 + 1e-12):
                    raise missing_weights_error((component, name), grid.buses[bus])
        return own

    @property
    def corrective(self) -> bool:
        return bool(self.redispatch.any()) or not self.units.empty

    @property
    def has_hard_limits(self) -> bool:
        """Whether something can fail, and some post-outage limit cannot be exceeded at a price."""
        return bool(
            self.grids_with_outages
            and (np.isinf(self.overload_cost) & np.isfinite(self.factor)).any()
        )

    @property
    def grids_with_outages(self) -> list[GridOutages]:
        """The grids in which something can fail."""
        return [part for part in self.grids if len(part.ids) + len(self.units)]


def resolve(n: pypsa.Network, horizon: pd.Index, security: Security) -> Contingencies:
    """Return the contingencies that an optimisation must survive."""
    contingencies = choose_outages(n, horizon, security)
    if security.overload_cost is not None and contingencies.outages.empty:
        logger.warning("`overload_cost` needs outages: `branch_outages=None` gives all branches.")
    is_replaced = contingencies.redispatch.any() or contingencies.slack_weights is not None
    if len(contingencies.units) and not is_replaced:
        logger.warning(
            "With `redispatch_limit=0` nothing replaces a failed generator, or a failed link "
            "between areas, so each is dispatched at zero. `slack_weights` lets the others respond."
        )
    return contingencies


def choose_outages(n: pypsa.Network, horizon: pd.Index, security: Security) -> Contingencies:
    grids, branches = grids_of(n, horizon), assets_of(n, PASSIVE)
    failing, units = _failing_branches(n, grids, security), _failing_units(n, grids, security)
    factor, rating = _ratings(n, branches, security)
    redispatch, weights = (
        _redispatch(n, security.redispatch_limit),
        _slack_weights(n, security.slack_weights),
    )
    share = _lost_share(n, failing, security.single_circuit)
    groups = _groups(n, grids, security.outage_groups)
    outages = asset_index([*failing, *((GROUP, name) for name in groups), *units])
    parts = [
        _on_grid(n, grid, failing, share, list(groups.values()), weights_by_bus(n, grid, weights))
        for grid in grids
    ]
    splitting = np.unique(np.concatenate([part.splitting for part in parts]))
    contingencies = Contingencies(
        outages=outages,
        skipped=outages[splitting if weights is None else splitting[:0]],
        branches=branches,
        factor=factor,
        rating=rating,
        overload_cost=_overload_cost(n, security.overload_cost),
        redispatch=redispatch,
        slack_weights=weights,
        grids=parts,
    )
    for part in contingencies.grids_with_outages:
        check_grid_for_outages(n, part.grid)
        if weights is not None:
            _check_islands(part, outages)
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
    return contingencies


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
            "`outage_groups` takes a dict of names and branches, such as "
            f"{{'tower': ['a', 'b']}}, not {type(given).__name__}."
        )
    groups = {}
    for name, members in given.items():
        argument = f"outage_groups[{name!r}]"
        if str(name) in groups:
            raise ValueError(f"`outage_groups` holds two groups with the name '{name}'.")
        groups[str(name)] = _active(n, grids, find(n, PASSIVE, members, argument))
        if groups[str(name)].empty:
            raise ValueError(f"`{argument}` is empty. Name its branches, or leave it out.")
    return groups


def _overload_cost(n: pypsa.Network, given: float | pd.Series | None) -> Floats:
    cost = _per_asset(n, PASSIVE, np.inf if given is None else given, "overload_cost", np.inf)
    return cost.to_numpy()


def _lost_share(n: pypsa.Network, failing: pd.MultiIndex, single_circuit: bool) -> Floats:
    circuits = static_column(n, failing, "num_parallel").astype(float)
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
    limit = _per_asset(n, MOVABLE, given, "redispatch_limit", 0.0)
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
    weights = _per_asset(n, ("Generator",), given, "slack_weights", 0.0).droplevel(0)
    if (infinite := np.isinf(weights)).any():
        raise ValueError(
            f"`slack_weights` is infinite for {weights.index[infinite].tolist()[:10]}. Give a "
            "Series with finite weights."
        )
    return weights


def weights_by_bus(n: pypsa.Network, grid: Grid, weights: pd.Series | None) -> Floats | None:
    if weights is None:
        return None
    generators = active_assets(n, ("Generator",), grid.period)
    bus = grid.bus_positions(static_column(n, generators, "bus"))
    return sums(bus, weights[generators.get_level_values("name")].to_numpy(), len(grid.buses))


def missing_weights_error(outage: tuple[str, str], bus: str) -> ValueError:
    return ValueError(
        f"After the loss of {outage[0]} {outage[1]!r}, no generator in the area of the bus {bus!r} "
        "has a weight in `slack_weights`. Give one a positive weight, or leave that outage out."
    )


def _check_islands(part: GridOutages, outages: pd.MultiIndex) -> None:
    topology, weighted = part.grid.topology, 1.0 * (part.outages.slack_weights > 0)
    lost = sp.coo_array(part.islands @ topology.members)
    lost_weighted = part.islands @ sp.diags_array(weighted) @ topology.members
    if lost.nnz:
        has_no_weight = lost_weighted[lost.row, lost.col] == (weighted @ topology.members)[lost.col]
        for outage, area in zip(lost.row[has_no_weight], lost.col[has_no_weight], strict=True):
            is_left = (topology.area == area) & ~part.islands[[outage]].toarray()[0]
            raise missing_weights_error(
                outages[part.splitting[outage]], part.grid.buses[is_left][0]
            )


def _on_grid(
    n: pypsa.Network, grid: Grid, failing: pd.MultiIndex, share: Floats,
    groups: list[pd.MultiIndex], slack_weights: Floats | None,
) -> GridOutages:  # fmt: skip
    """Without `slack_weights`, outages that split the grid are left out."""
    topology, places = grid.topology, [_places(grid, members) for members in (failing, *groups)]
    sizes = np.append(np.ones(len(failing), dtype=int), np.array(list(map(len, groups)), dtype=int))
    outage, branch = np.repeat(np.arange(len(sizes)), sizes), np.concatenate(places)
    failed = placed(outage[branch >= 0], branch[branch >= 0], len(sizes), len(grid.branches))
    # A group takes all circuits of its branches.
    share = np.append(share, np.ones(len(groups)))
    islands = _islands(grid, failed, share)
    is_splitting = np.diff(islands.indptr) > 0
    ids = np.flatnonzero(
        (np.diff(failed.indptr) > 0) & (~is_splitting | (slack_weights is not None))
    )
    # The branches of an island fail with it.
    failed = sp.csr_array(failed[ids] + islands[ids] @ abs(topology.incidence).T).sorted_indices()
    size = np.diff(failed.indptr).astype(int)
    outages = BranchOutages(
        topology,
        size,
        failed.indices,
        # An open branch has nothing to lose.
        np.repeat(share[ids], size) * ~grid.open[failed.indices],
        islands[ids],
        np.zeros(topology.n_buses) if slack_weights is None else slack_weights,
    )
    search = OverloadSearch(outages, static_column(n, grid.branches, "s_nom").astype(float))
    splitting = np.flatnonzero(is_splitting)
    return GridOutages(grid, search, ids, splitting, islands[splitting])


def _islands(grid: Grid, failed: Sparse, share: Floats) -> Sparse:
    """Return, as outages by buses, what the loss of the `failed` branches cuts off."""
    topology, size = grid.topology, np.diff(failed.indptr)
    alone = np.flatnonzero((size == 1) & (share == 1) & (failed @ grid.bridges > 0))
    behind = topology.cut_off_by_bridges(failed[alone].indices)
    outages, buses = [alone[entry_rows(behind)]], [behind.indices]
    for group in np.flatnonzero(size > 1):
        buses.append(np.flatnonzero(topology.cut_off_without(failed[[group]].indices)))
        outages.append(np.full(len(buses[-1]), group))
    places = np.concatenate(outages), np.concatenate(buses)
    return placed(*places, len(size), topology.n_buses).astype(bool)


def _places(grid: Grid, branches: pd.MultiIndex) -> Ints:
    """Return where the branches are in a grid, or -1 for those of other periods."""
    return grid.branches.get_indexer(branches) if len(branches) else np.empty(0, dtype=int)


def find(n: pypsa.Network, components: tuple[str, ...], names: Any, argument: str) -> pd.MultiIndex:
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
        is_pair = _is_pair(n, item, argument)
        wanted, name = ((item[0],), str(item[1])) if is_pair else (components, str(item))
        component = next((c for c in wanted if name in known.get(c, ())), None)
        if component is None:
            nearest = difflib.get_close_matches(
                name, [x for index in known.values() for x in index], cutoff=0.4
            )
            hint = f" The nearest names are {nearest}." if nearest else ""
            if wanted[0] in UNITS and argument == "branch_outages":
                hint = f" Pass it in `{wanted[0].lower()}_outages`."
            raise ValueError(
                f"`{argument}` names {item!r}, which is no {' or '.join(components)}.{hint}"
            )
        pairs.append((component, name))
    return pairs


def _is_pair(n: pypsa.Network, item: Any, argument: str) -> bool:
    """Tell a (component, name) pair from a name, and refuse any other group."""
    if not pd.api.types.is_list_like(item):
        return False
    components = [c.name for c in n.components.values()]
    if isinstance(item, tuple | list) and len(item) == 2 and item[0] in components:
        return True
    reason = (
        "Each outage is of one component; branches that fail together go in `outage_groups`. "
        if argument.endswith("_outages")
        else ""
    )
    raise ValueError(
        f"`{argument}` holds the group {item!r}. {reason}Pass a flat list of names, or of "
        "(component, name) pairs such as ('Line', 'a')."
    )


def _active(n: pypsa.Network, grids: list[Grid], assets: pd.MultiIndex) -> pd.MultiIndex:
    components = tuple(assets.unique("component"))
    active = {asset for grid in grids for asset in active_assets(n, components, grid.period)}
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
    if isinstance(given, dict):
        numbers = pd.array(list(given.values()), "Float64").to_numpy(float, na_value=np.nan)
        if given:
            values.iloc[values.index.get_indexer(_pairs(n, components, given, argument))] = numbers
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
    # A rating refers to the present `s_nom`, and scales with the optimised capacity.
    nominal = static_column(n, branches, "s_nom").astype(float)
    extendable = static_column(n, branches, "s_nom_extendable").astype(bool)
    grows = extendable & (nominal > 0) & ~np.isnan(rating)
    factor[grows] = rating[grows] / nominal[grows]
    rating[grows | (extendable & (rating == 0))] = np.nan
    if security.monitored_branches is not None:
        ignored = ~branches.isin(
            find(n, PASSIVE, security.monitored_branches, "monitored_branches").tolist()
        )
        factor[ignored], rating[ignored] = np.inf, np.nan
    return factor, rating
