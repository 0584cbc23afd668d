"""Run this package and PyPSA's own solves on the same network."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec.arguments import check_choice, check_number, unknown_argument
from pypsa_timedec.comparison.evaluator import Evaluator
from pypsa_timedec.comparison.runner import Attempt, SolveRunner
from pypsa_timedec.core import TimeLimitError
from pypsa_timedec.core.workers import Call, LocalWorker, Pool
from pypsa_timedec.keywords import check_portable, sort_keywords
from pypsa_timedec.network.checks import as_horizon, check_network
from pypsa_timedec.network.context import CallersOptions
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.reading.recipe import Recipe
from pypsa_timedec.network.split import partition, variables_per_snapshot
from pypsa_timedec.network.subnetwork import subnetwork
from pypsa_timedec.optimize import optimize_timedec
from pypsa_timedec.solvers.linopy import without_values

PEERS = ["undecomposed", "rolling_horizon"]


def compare(
    n: pypsa.Network,
    snapshots: Any = None,
    peers: Sequence[str] = ("undecomposed", "rolling_horizon"),
    *,
    time_limit: float | None = None,
    peer_options: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Solve copies of the network with `optimize_timedec` and with PyPSA's built-ins.

    Each solve runs alone in a fresh process. The peers get the same security model
    through `add_contingency_constraints`. The rolling horizon takes the same `horizon`,
    and looks ahead by `overlap`.

    Parameters
    ----------
    n : pypsa.Network
        It is not changed.
    snapshots : list-like, optional
        The snapshots to solve; all by default.
    peers : sequence of {"undecomposed", "rolling_horizon"}
        `n.optimize()` and `n.optimize.optimize_with_rolling_horizon()`.
    time_limit : float, optional
        Seconds after which each solve is ended.
    peer_options : dict, optional
        Arguments of `n.optimize()` for the peers alone, such as `solver_options`.
        They solve integer models to their solver's own gap, unless this sets another.
    **kwargs
        Arguments of `optimize_timedec`. The peers get those that they know.

    Returns
    -------
    pandas.DataFrame
        By solve: `status`, `condition`, `seconds`, `cost`, `rel` and `violation`. Cost
        and worst violation are those of the dispatch in PyPSA's model of the whole
        horizon, with all outages. `rel` is the cost's relative distance from the
        undecomposed solve's, or from `optimize_timedec`'s if that one has none.
        A rolling horizon pays once for the largest capacity that any of its windows
        chose, and for the starts and stops of the schedule that it leaves.

    """
    peers = [peers] if isinstance(peers, str) else list(peers)
    for peer in peers:
        check_choice("peers", peer, PEERS)
    if time_limit is not None:
        check_number("time_limit", time_limit, "a positive number", lambda value: value > 0)
    building, solving, ours = (
        set(inspect.signature(f).parameters)
        for f in (n.optimize.create_model, n.optimize.__call__, optimize_timedec)
    )
    known = ours - {"n", "kwargs", "client", "callback", "stretch"}
    known -= {"market_dispatch", "redispatch_cost"}
    for name in (ours - known) & set(kwargs):
        raise unknown_argument("compare", name, known)
    keywords = sort_keywords(
        "compare",
        known | {"peers", "peer_options"},
        inspect.signature(n.optimize.create_model).parameters,
        kwargs.pop("solver_name", None),
        kwargs.pop("solver_options", None),
        {name: value for name, value in kwargs.items() if name not in known},
    )
    check_portable(keywords.solver_options)
    if keywords.start_files:
        raise TypeError("compare() times cold solves, so it takes no `basis_fn` or `warmstart_fn`.")
    kwargs = {name: kwargs[name] for name in known & set(kwargs)} | keywords.model_arguments
    kwargs |= {"solver_name": keywords.solver_name, "solver_options": keywords.solver_options}
    index, overlap = as_horizon(n, snapshots), kwargs.get("overlap", 1)
    split = partition(variables_per_snapshot(n), index, kwargs.get("horizon"), overlap)
    check_network(n, index)

    shaping = {name: kwargs[name] for name in building & set(kwargs)}
    recipe = Recipe(
        shaping | dict(kwargs.get("model_kwargs") or {}), kwargs.get("extra_functionality"), False
    )
    security = Security.among(kwargs)
    kwargs |= vars(security)
    evaluator = Evaluator(subnetwork(n, n.snapshots), index, security, recipe)

    theirs = (
        {name: kwargs[name] for name in solving & set(kwargs)} | shaping | dict(peer_options or {})
    )
    rolling = int((split.stops - split.starts).max()) + overlap, overlap
    runner = SolveRunner(
        subnetwork(n, n.snapshots), index, kwargs, theirs, rolling, CallersOptions()
    )

    rows = {}
    for name in ["timedec", *peers]:
        attempt = _attempt(runner, name, time_limit)
        cost, violation = (
            evaluator.evaluate(attempt.windows) if attempt.status == "ok" else (np.nan, np.nan)
        )
        rows[name] = (attempt.status, attempt.condition, attempt.seconds, cost, np.nan, violation)
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["status", "condition", "seconds", "cost", "rel", "violation"]
    )
    optimal = table["cost"][table["condition"] == "optimal"]
    reference = optimal.get("undecomposed", optimal.get("timedec", np.nan))
    table["rel"] = (table["cost"] - reference).abs() / abs(reference)
    return table.rename_axis("solve")


def _attempt(runner: SolveRunner, name: str, time_limit: float | None) -> Attempt:
    """Run one solve. A peer's failure becomes a row of the table; our own is raised."""
    with Pool(lambda: [LocalWorker(with_pypsa=True)], math.inf) as pool:
        pool.run([Call(lambda: runner, "ready", key=name)])
        start = time.time()
        pool.deadline = start + (time_limit or math.inf)
        try:
            attempt: Attempt = pool.run([Call(lambda: runner, "attempt", (name,), key=name)])[0]
        except TimeLimitError:
            return Attempt("warning", "time_limit", time.time() - start, [])
        except Exception as error:
            if name == "timedec":
                raise
            message = without_values(str(error), _solver_options(runner))
            return Attempt("error", f"{type(error).__name__}: {message}", time.time() - start, [])
    return attempt


def _solver_options(runner: SolveRunner) -> dict[str, Any]:
    """Return the peers' options for the solver, in `solver_options` or as keywords."""
    named = inspect.signature(runner.n.optimize.__call__).parameters.keys() - {"solver_options"}
    return {name: value for name, value in runner.theirs.items() if name not in named}
