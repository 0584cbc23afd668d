"""Post-outage loadings of a solved network."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arguments import check_count
from pypsa_timedec.network.auditing.loadings import INTACT, GridAudit
from pypsa_timedec.network.auditing.worst import Worst, WorstByBranch
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.outages.arguments import Groups, Names, Ratings, Security
from pypsa_timedec.network.outages.contingencies import Contingencies, choose_outages
from pypsa_timedec.network.outages.criteria import EMERGENCY, SHORT_TERM
from pypsa_timedec.network.writing.findings import Findings

RATINGS = {INTACT: "normal", EMERGENCY: "emergency", SHORT_TERM: "short_term"}


def audit_contingencies(
    n: pypsa.Network,
    snapshots: Any = None,
    branch_outages: Names = None,
    *,
    generator_outages: Names = None,
    link_outages: Names = None,
    emergency_rating: Ratings = 1.0,
    monitored_branches: Names = None,
    single_circuit: bool = False,
    outage_groups: Groups = None,
    slack_weights: pd.Series | str | None = None,
    short_term_rating: Ratings | None = None,
    planned_outages: pd.DataFrame | None = None,
    moves: pd.DataFrame | None = None,
    min_loading: float = 0.0,
    top: int | None = 100,
    intact: bool = False,
    by_branch: bool = False,
) -> pd.DataFrame:
    """List the worst loadings after outages, from any solved network's results.

    Parameters
    ----------
    n : pypsa.Network
        Solved by any optimisation, or by a linear power flow.
    snapshots, branch_outages, emergency_rating, monitored_branches, single_circuit, outage_groups, slack_weights, short_term_rating, planned_outages
        As in `optimize_timedec`.
    generator_outages, link_outages : list-like, optional
        Generators and links that fail; none by default. The slack and `moves` replace them.
    moves : pandas.DataFrame, optional
        Corrective moves to apply first, such as `n.timedec.corrective_moves`.
    min_loading : float, default 0
        List only loadings above this; 1 gives the overloads.
    top : int or None, default 100
        The most rows to return. None returns all.
    intact : bool, default False
        Also list the loadings without any outage, against the normal limits.
    by_branch : bool, default False
        List only each branch's worst snapshot and outage.

    Returns
    -------
    pandas.DataFrame
        One row for each snapshot, outage and branch, worst first, with the post-outage
        `flow` and `limit` in MW, and the `loading` as their ratio. Losses count
        towards the loading, as they do in PyPSA. Where the loss of a generator or a link
        leaves an area unbalanced, one row stands for all its branches: it has no `branch`,
        the surplus (negative for a deficit) as `flow`, and an infinite `loading`.
        Last, without `min_loading` or `by_branch`, comes a row for each snapshot and outage that
        splits the grid. It has no `branch` or `loading`, but the `load` and `generation` that are
        cut off. With `intact` or a `short_term_rating`, the column `rating` names each row's limit.

    """  # noqa: E501
    security = Security.among(locals())
    if top is not None:
        check_count("top", top, 1)
    if not min_loading >= 0:
        raise ValueError(f"`min_loading` must not be negative or NaN, but is {min_loading}.")
    horizon = as_horizon(n, snapshots)
    contingencies = choose_outages(n, horizon, security)
    count = len(contingencies.branches)
    worst = WorstByBranch(min_loading, top, count) if by_branch else Worst(min_loading, top)
    _audit(n, horizon, contingencies, moves, worst, intact)
    rows, findings = worst.rows(), Findings(n, horizon, contingencies)
    table = findings.cases(rows["snapshot"], rows["scenario"], rows["outage"], rows["branch"])
    table = table.assign(flow=rows["flow"], limit=rows["limit"], loading=rows["loading"])
    if intact or short_term_rating is not None:
        table["rating"] = [RATINGS[stage] for stage in rows["stage"]]
    if min_loading or by_branch or len(table) == top or (islands := findings.islands()).empty:
        return table.assign(load=np.nan, generation=np.nan)
    parts = [
        table,
        islands.iloc[
            np.argsort(-np.abs(islands[["load", "generation"]]).max(axis=1), kind="stable")
        ],
    ]
    table = pd.concat([part for part in parts if len(part)], ignore_index=True)[:top]
    return table.reindex(columns=[*parts[0], "load", "generation"])


def worst_loadings(
    n: pypsa.Network, horizon: pd.Index, security: Security, moves: pd.DataFrame
) -> pd.Series:
    """Return each branch's highest loading after any outage."""
    contingencies = choose_outages(n, horizon, security)
    worst = WorstByBranch(0.0, None, len(contingencies.branches))
    _audit(n, horizon, contingencies, moves, worst, intact=False)
    return pd.Series(worst.floor_of(np.arange(len(contingencies.branches))), contingencies.branches)


def _audit(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, moves: pd.DataFrame | None,
    worst: Worst | WorstByBranch, intact: bool,
) -> None:  # fmt: skip
    stages = [EMERGENCY] + [SHORT_TERM] * (contingencies.short_term is not None)
    for part in contingencies.grids if intact else contingencies.grids_with_outages:
        for stage in stages:
            audit = GridAudit(part.grid.states(n, horizon), contingencies, part, moves, stage)
            if intact and stage == EMERGENCY:
                worst.add(audit.intact())
            for rows in audit.loadings(worst):
                worst.add(rows)
