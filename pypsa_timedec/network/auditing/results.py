"""Read a grid's present results. The tables may also hold what earlier runs left behind."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa
import scipy.sparse as sp

from pypsa_timedec import versions
from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.network.grid import Grid, active_assets
from pypsa_timedec.network.outages.physics import beyond_noise, check_written_flows, written_flows
from pypsa_timedec.network.tables import MULTIPORTS, ONE_PORTS, States, static, static_column

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Results:
    """Each field is an array of states by branches."""

    flows: Floats
    losses: Floats
    nominal: Floats


class Injections(NamedTuple):
    """What some assets feed in, by terminal: a one-port has one, and a link one for each port."""

    asset: Ints
    bus: Ints
    #: States by terminals.
    power: Floats

    def by_bus(self, n_buses: int) -> Floats:
        return np.asarray(self.power @ sp.eye_array(n_buses, format="csr")[self.bus])


def read_results(states: States, grid: Grid) -> Results:
    n, branches = states.n, grid.branches
    if any(n.components[c].dynamic["p0"].empty for c in branches.unique("component")):
        raise ValueError("The network has no flows to audit. Solve it first.")
    flows = written_flows(states, grid)
    if np.isnan(flows).any():
        raise ValueError("Some flows are NaN. Pass the `snapshots` that were solved.")
    if not _after_ac_power_flow(states, grid):
        check_written_flows(
            states,
            grid,
            "The grid has changed since it was solved, or the model lacked that constraint. "
            "Solve it again, or run `n.lpf()`.",
        )
    surplus = _surplus(states, grid)
    losses = _losses(states, grid, surplus)
    _warn_of_imbalance(n, grid, surplus - _drawn_by_transformers(grid, losses), flows)
    return Results(flows, losses, _nominal(states, branches))


def injections(
    states: States, grid: Grid, assets: pd.MultiIndex, at: Mask | None = None
) -> Injections:
    """Return the assets' injections at the buses `at`, or at all buses."""
    n, parts = states.n, []
    for component in assets.unique("component"):
        chosen = np.flatnonzero(assets.get_level_values("component") == component)
        for port in versions.ports(n, component) if component not in ONE_PORTS else [""]:
            bus = grid.bus_positions(static_column(n, assets[chosen], f"bus{port}"))
            bus = bus if at is None else np.where(at[bus], bus, -1)
            if not (bus >= 0).any():
                continue
            wired = assets[chosen[bus >= 0]]
            sign = -1.0 if port else static_column(n, wired, "sign").astype(float)
            parts.append((chosen[bus >= 0], bus[bus >= 0], sign * states.values(wired, f"p{port}")))
    none = np.empty(0, dtype=int)
    fields = zip((none, none, np.empty((len(states), 0))), *parts, strict=True)
    return Injections(*map(np.hstack, fields))


def _written(states: States, branches: pd.MultiIndex, attribute: str) -> Floats:
    """Return a result that not every run writes, with zero where there is none."""
    components = states.n.components
    known = [
        c
        for c in branches.unique("component")
        if not components[c].dynamic.get(attribute, pd.DataFrame()).empty
    ]
    present = np.asarray(branches.get_level_values("component").isin(known))
    values = np.zeros((len(states), len(branches)))
    values[:, present] = np.nan_to_num(states.values(branches[present], attribute))
    return values


def _after_ac_power_flow(states: States, grid: Grid) -> bool:
    """The flows of an AC power flow obey the linear voltage law only roughly."""
    return bool(_written(states, grid.branches, "q0").any())


def _surplus(states: States, grid: Grid) -> Floats:
    """Return, by bus, the power fed in that no branch takes away."""
    assets = active_assets(states.n, ONE_PORTS + MULTIPORTS, grid.period).append(grid.branches)
    return np.nan_to_num(injections(states, grid, assets).by_bus(len(grid.buses)))


def _losses(states: States, grid: Grid, surplus: Floats) -> Floats:
    """Return the `loss` table where the flows confirm it: a lossless run does not clear it.

    PyPSA adds a line's loss to `p0` and `p1`. A transformer's shows only in the buses' surplus.
    """
    losses = _written(states, grid.branches, "loss")
    if not losses.any():
        return losses
    at_ends = states.values(grid.branches, "p0") + states.values(grid.branches, "p1")
    unexplained = np.abs(surplus - _drawn_by_transformers(grid, losses)).sum(axis=1)
    confirmed = np.where(
        grid.branches.get_level_values("component") == "Line",
        np.abs(at_ends - losses) < losses / 100,
        (unexplained < np.abs(surplus).sum(axis=1))[:, None],
    )
    return np.where(confirmed, losses, 0.0)


def _drawn_by_transformers(grid: Grid, losses: Floats) -> Floats:
    transformers = grid.branches.get_level_values("component") == "Transformer"
    return np.asarray((losses * transformers) @ abs(grid.topology.incidence) / 2)


def _warn_of_imbalance(n: pypsa.Network, grid: Grid, surplus: Floats, flows: Floats) -> None:
    # Only a power flow lets shunts draw power.
    unbalanced = beyond_noise(surplus, flows) & ~grid.buses.isin(static(n, "ShuntImpedance")["bus"])
    if unbalanced.any():
        logger.warning(
            "The flows do not match the injections at the buses %s. If the network has changed "
            "since it was solved, solve it again before the audit.",
            grid.buses[unbalanced].tolist()[:10],
        )


def _nominal(states: States, branches: pd.MultiIndex) -> Floats:
    """Return `s_nom_opt` where an optimisation can have chosen it, and else `s_nom`."""
    n, chosen = states.n, states.values(branches, "s_nom_opt")
    least, most = states.values(branches, "s_nom_min"), states.values(branches, "s_nom_max")
    allowed = np.isclose(chosen, np.clip(chosen, least, most), atol=1e-3)
    extendable = static_column(n, branches, "s_nom_extendable").astype(bool)
    optimised = extendable & allowed & (n.is_solved or bool(chosen.any()))
    return np.where(optimised, chosen, states.values(branches, "s_nom"))
