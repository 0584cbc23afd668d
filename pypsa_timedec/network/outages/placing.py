"""Work out what each outage does to one grid: what fails with it, and what it cuts off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints, Sparse, entry_rows, placed
from pypsa_timedec.core.security import BranchOutages, OverloadSearch
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.names import places_of
from pypsa_timedec.network.tables import (
    MULTIPORTS,
    ONE_PORTS,
    full_names,
    static_column,
)

#: The components other than branches that can fail.
UNITS = ("Generator", "Link", "StorageUnit", "Load")


@dataclass(frozen=True)
class Outages:
    """Each outage takes some `elements`, as `members` (outages by elements) says.

    Of a branch it takes only a `share`, if it is the loss of one circuit.
    """

    names: pd.MultiIndex
    elements: pd.MultiIndex
    members: Sparse
    share: Floats

    def among(self, assets: pd.MultiIndex) -> Sparse:
        """Return outages by `assets`. Elements that are not among those are left out."""
        place = places_of(self.elements, assets)
        known = np.flatnonzero(place >= 0)
        return self.members @ placed(known, place[known], len(place), len(assets))


@dataclass(frozen=True)
class GridOutages:
    """The outages that are secured on one grid, and their `ids` among all outages.

    Those in which `units` fail come last, and `members` is outages by those units.
    The `splitting` outages, secured or not, cut off the buses in `islands` (outages by buses).
    """

    grid: Grid
    outages: BranchOutages
    search: OverloadSearch
    ids: Ints
    units: pd.MultiIndex
    members: Sparse
    splitting: Ints
    islands: Sparse

    @property
    def skipped(self) -> Ints:
        return np.setdiff1d(self.splitting, self.ids)


def place_outages(
    n: pypsa.Network, grid: Grid, outages: Outages, slack_weights: pd.Series | None
) -> GridOutages:
    """Without `slack_weights`, outages that cut off any load or unit are left out."""
    topology, branches = grid.topology, outages.among(grid.branches)
    islands = _islands(grid, branches, outages.share)
    is_named = outages.elements.get_level_values("component").isin(UNITS).any()
    needs_units = is_named or islands.nnz > 0
    assets = active_assets(n, ONE_PORTS + MULTIPORTS if needs_units else (), grid.period)
    at_buses = buses_of(n, grid, assets)
    cut_off = sp.csr_array(1.0 * islands @ at_buses.T)
    is_secured = (np.diff(cut_off.indptr) == 0) | (slack_weights is not None)

    # A link that loses one of its ports stops at all of them.
    stopped = cut_off.copy()
    stopped.data = 1.0 * (stopped.data < at_buses.sum(axis=1)[stopped.indices])
    units = sp.csr_array((outages.among(assets) + stopped) > 0)
    has_units = np.diff(units.indptr) > 0
    ids = np.flatnonzero(is_secured & (has_units | (np.diff(branches.indptr) > 0)))
    ids = ids[np.argsort(has_units[ids], kind="stable")]

    # The branches of an island fail with it.
    failed = sp.csr_array(branches[ids] + islands[ids] @ abs(topology.incidence).T).sorted_indices()
    size, weights = np.diff(failed.indptr).astype(int), _weights(assets, slack_weights)
    gone = sp.csr_array((units[ids] + cut_off[ids]) > 0) @ sp.diags_array(weights)
    on_grid = BranchOutages(
        topology,
        size,
        failed.indices,
        # An open branch has nothing to lose.
        np.repeat(outages.share[ids], size) * ~grid.open[failed.indices],
        islands[ids],
        weights @ at_buses,
        sp.csr_array(gone @ at_buses),
        full_names(outages.names[ids]),
    )
    rating = static_column(n, grid.branches, "s_nom").astype(float)
    without_units = on_grid.head(int((~has_units[ids]).sum()))
    search = OverloadSearch(without_units, rating, _largest_injections(n, grid))
    failing, splitting = np.unique(units[ids].indices), np.flatnonzero(np.diff(islands.indptr))
    members = sp.csr_array(1.0 * units[ids][:, failing])
    part = GridOutages(
        grid, on_grid, search, ids, assets[failing], members, splitting, islands[splitting]
    )
    if slack_weights is not None:
        is_lost = sp.csr_array(cut_off[ids] @ at_buses).multiply(islands[ids])
        check_weights(part, sp.csr_array(is_lost @ topology.members))
    return part


def buses_of(n: pypsa.Network, grid: Grid, assets: pd.MultiIndex) -> Sparse:
    """Return assets by buses, with a 1 for each port."""
    rows, buses = [np.empty(0, dtype=int)], [np.empty(0, dtype=int)]
    for component in assets.unique("component"):
        own = np.flatnonzero(assets.get_level_values("component") == component)
        ports = versions.ports(n, component) if component in MULTIPORTS else ["0", "1"]
        for port in [""] if component in ONE_PORTS else ports:
            bus = grid.bus_positions(static_column(n, assets[own], f"bus{port}"))
            rows.append(own[bus >= 0])
            buses.append(bus[bus >= 0])
    return placed(np.concatenate(rows), np.concatenate(buses), len(assets), len(grid.buses))


def check_weights(part: GridOutages, needed: Sparse) -> None:
    """Raise unless some weight is left where `needed` (outages by areas) has an entry."""
    outages, topology, (outage, area) = part.outages, part.grid.topology, needed.nonzero()
    if not outage.size:
        return
    total = (outages.slack_weights @ topology.members)[area]
    is_bare = (outages.lost_weights @ topology.members)[outage, area] >= total * (1 - 1e-12)
    if is_bare.any():
        outage, area = outage[is_bare][:1], area[is_bare][0]
        bus = part.grid.buses[(topology.area == area) & ~outages.cut_off(outage)[0]][0]
        component, name = outages.names[outage[0]].split(" ", 1)
        raise ValueError(
            f"After the loss of {component} {name!r}, no generator in the area of the bus {bus!r} "
            "has a weight in `slack_weights`. Give one a positive weight, or leave that outage out."
        )


def _largest_injections(n: pypsa.Network, grid: Grid) -> Floats:
    """Estimate the most that each bus injects or takes; infinite where a capacity is not known."""
    assets = active_assets(n, ONE_PORTS + MULTIPORTS, grid.period)
    size, load, is_extendable = (
        static_column(n, assets, name).astype(float)
        for name in ("p_nom", "p_set", "p_nom_extendable")
    )
    peaks = n.loads_t["p_set"].abs().max().groupby(level=-1).max()
    load = np.fmax(np.abs(load), peaks.reindex(assets.get_level_values("name")).to_numpy(float))
    size = np.where(assets.get_level_values("component") == "Load", load, size)
    size[np.isnan(size) | (is_extendable == 1)] = np.inf
    return np.asarray(size @ buses_of(n, grid, assets))


def _weights(assets: pd.MultiIndex, slack_weights: pd.Series | None) -> Floats:
    weights = np.zeros(len(assets))
    if slack_weights is not None:
        is_generator = assets.get_level_values("component") == "Generator"
        weights[is_generator] = slack_weights[assets.get_level_values("name")[is_generator]]
    return weights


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
