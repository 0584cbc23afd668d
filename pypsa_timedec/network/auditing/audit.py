"""Post-outage loadings of a solved network."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arguments import check_count
from pypsa_timedec.arrays import Floats, Ints
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.outages.contingencies import (
    Contingencies,
    GridOutages,
    Names,
    Security,
    resolve,
)
from pypsa_timedec.network.outages.criteria import post_outage_limits
from pypsa_timedec.network.tables import PASSIVE, States, static, static_column
from pypsa_timedec.network.writing.findings import Findings
from pypsa_timedec.security.exposure import STATES_PER_PASS, overloads
from pypsa_timedec.security.factors import BLOCK

ROW = np.dtype(
    [
        *((name, np.int64) for name in ("snapshot", "scenario", "outage", "branch")),
        *((name, float) for name in ("flow", "limit", "loading")),
    ]
)


def audit_contingencies(
    n: pypsa.Network,
    snapshots: Any = None,
    branch_outages: Names = None,
    *,
    emergency_rating: float | pd.Series | str = 1.0,
    monitored_branches: Names = None,
    single_circuit: bool = False,
    moves: pd.DataFrame | None = None,
    min_loading: float = 0.0,
    top: int | None = 100,
) -> pd.DataFrame:
    """List the worst loadings after branch outages, from any solved network's flows.

    Parameters
    ----------
    n : pypsa.Network
        Solved by any optimisation, or by a linear power flow.
    snapshots, branch_outages, emergency_rating, monitored_branches, single_circuit
        As in `optimize_timedec`.
    moves : pandas.DataFrame, optional
        Corrective moves to apply first, such as `n.timedec.corrective_moves`.
    min_loading : float, default 0
        List only loadings above this; 1 gives the overloads.
    top : int or None, default 100
        The most rows to return. None returns all.

    Returns
    -------
    pandas.DataFrame
        One row for each snapshot, outage and branch, worst first, with the post-outage
        `flow` and `limit` in MW, and the `loading` as their ratio. Losses count
        towards the loading, as they do in PyPSA.

    """
    if top is not None:
        check_count("top", top, 1)
    if not min_loading >= 0:
        raise ValueError(f"`min_loading` must not be negative or NaN, but is {min_loading}.")
    horizon = as_horizon(n, snapshots)
    security = Security(
        branch_outages,
        emergency_rating=emergency_rating,
        monitored_branches=monitored_branches,
        single_circuit=single_circuit,
    )
    contingencies = resolve(n, horizon, security)
    worst = _Worst(min_loading, top)
    for part in contingencies.grids:
        if len(part.ids):
            audit = _GridAudit(part.grid.states(n, horizon), contingencies, part, moves)
            for rows in audit.loadings(worst):
                worst.add(rows)
    rows = worst.rows()
    table = Findings(n, horizon, contingencies).cases(
        rows["snapshot"], rows["scenario"], rows["outage"], rows["branch"]
    )
    return table.assign(flow=rows["flow"], limit=rows["limit"], loading=rows["loading"])


class _Worst:
    """The highest loadings so far. `floor` is what a new one must exceed."""

    def __init__(self, floor: float, top: int | None) -> None:
        self.floor, self._top = floor, top
        self._parts = [np.empty(0, ROW)]

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows[rows["loading"] > self.floor])
        if self._top is not None:
            self._parts = [self.rows()]
            if len(self._parts[0]) == self._top:
                self.floor = min(
                    float(self._parts[0]["loading"][-1]), float(np.finfo(np.float32).max)
                )

    def rows(self) -> np.ndarray:
        rows = np.concatenate(self._parts)
        return rows[np.argsort(-rows["loading"], kind="stable")[: self._top]]


class _GridAudit:
    def __init__(
        self,
        states: States,
        contingencies: Contingencies,
        part: GridOutages,
        moves: pd.DataFrame | None,
    ) -> None:
        n, branches = states.n, part.grid.branches
        self._states, self._part = states, part
        self._branch_ids = contingencies.branches.get_indexer(branches)
        if any(n.components[c].dynamic["p0"].empty for c in branches.unique("component")):
            raise ValueError("The network has no flows to audit. Solve it first.")
        p0, p1 = states.values(branches, "p0"), states.values(branches, "p1")
        self._flows = (p0 - p1) / 2
        if np.isnan(self._flows).any():
            raise ValueError("Some flows are NaN. Pass the `snapshots` that were solved.")
        lossy = [
            c for c in PASSIVE if not n.components[c].dynamic.get("loss", pd.DataFrame()).empty
        ]
        self._losses = np.zeros_like(p0)
        has_loss = np.asarray(branches.get_level_values("component").isin(lossy))
        self._losses[:, has_loss] = np.nan_to_num(states.values(branches[has_loss], "loss"))
        extendable = static_column(n, branches, "s_nom_extendable").astype(bool)
        nominal = np.where(
            extendable, states.values(branches, "s_nom_opt"), states.values(branches, "s_nom")
        )
        self._limits = post_outage_limits(states, contingencies, part.grid, nominal)
        self._moves = self._locate(moves, contingencies)

    def loadings(self, worst: _Worst) -> Iterator[np.ndarray]:
        """Yield rows in parts, skipping those that cannot beat the worst so far."""
        outages, count = self._part.outages, len(self._part.ids)
        moved, slot = np.unique(self._moves[0], return_inverse=True)
        # The first state alone sets a floor that makes the rest cheap.
        edges = [0, *range(1, len(self._flows), STATES_PER_PASS), len(self._flows)]
        for first, stop in pairwise(edges):
            limits = self._limits[first:stop]
            floor = np.where(
                np.isinf(limits), np.inf, worst.floor * np.nan_to_num(limits, posinf=0.0)
            )
            for found in overloads(
                outages, self._flows[first:stop], floor - self._losses[first:stop]
            ):
                unmoved = ~np.isin((found.state + first) * count + found.outage, moved)
                yield self._rows(found.state + first, found.outage, found.branch, found.flow)[
                    unmoved & self._in_service(found.outage, found.branch)
                ]

        topology, (_, bus, change) = outages.topology, self._moves
        step = max(1, BLOCK // topology.n_buses)
        for first in range(0, len(moved), step):
            state, outage = np.divmod(moved[first : first + step], count)
            injections, here = (
                np.zeros((len(state), topology.n_buses)),
                slot // step == first // step,
            )
            np.add.at(injections, (slot[here] - first, bus[here]), change[here])
            flows = outages.redistribute(self._flows[state] + topology.flows(injections), outage)
            pair, branch = np.nonzero(np.isfinite(self._limits[state]))
            yield self._rows(state[pair], outage[pair], branch, flows[pair, branch])[
                self._in_service(outage[pair], branch)
            ]

    def _in_service(self, outage: Ints, branch: Ints) -> np.ndarray:
        outages = self._part.outages
        return np.asarray((outages.branch[outage] != branch) | (outages.share[outage] < 1))

    def _rows(self, state: Ints, outage: Ints, branch: Ints, flow: Floats) -> np.ndarray:
        outages, limit = self._part.outages, self._limits[state, branch]
        left = 1 - outages.share[outage] * (outages.branch[outage] == branch)
        with np.errstate(divide="ignore", invalid="ignore"):
            loading = (np.abs(flow) + self._losses[state, branch]) / limit
        fields = [
            self._states.snapshot[state],
            self._states.scenario[state],
            self._part.ids[outage],
            self._branch_ids[branch],
        ]
        return np.rec.fromarrays([*fields, flow * left, limit * left, loading], dtype=ROW).view(
            ROW, np.ndarray
        )

    def _locate(
        self, moves: pd.DataFrame | None, contingencies: Contingencies
    ) -> tuple[Ints, Ints, Floats]:
        """Return the (state, outage) key, the bus and the injection of each move on this grid."""
        if moves is None or moves.empty:
            return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        states, n = self._states, self._states.n
        snapshot = (
            states.horizon[states.positions]
            .to_flat_index()
            .get_indexer(pd.Index(list(moves["snapshot"]), tupleize_cols=False))
        )
        scenario = n.scenarios.get_indexer(moves["scenario"]) if n.has_scenarios else 0
        outage = contingencies.outages[self._part.ids].get_indexer(
            pd.MultiIndex.from_frame(moves[["outage_component", "outage"]])
        )
        key, here = (
            (snapshot * states.n_scenarios + scenario) * len(self._part.ids) + outage,
            (snapshot >= 0) & (outage >= 0),
        )
        generators = static(n, "Generator").loc[moves["generator"]]
        change = moves["change"].to_numpy() * generators["sign"].to_numpy()
        return key[here], self._part.grid.bus_positions(generators["bus"])[here], change[here]
