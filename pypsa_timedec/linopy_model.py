"""Solve a linopy model that has no network: `model.solve(solver_name="timedec")`."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import linopy
import pandas as pd

from pypsa_timedec import versions
from pypsa_timedec.core import Outcome, Scaled
from pypsa_timedec.core.workers import pool_for
from pypsa_timedec.keywords import sort_keywords
from pypsa_timedec.network.infeasible import remember_infeasible
from pypsa_timedec.network.outages.arguments import SECURITY, given_among
from pypsa_timedec.network.reading.extract import extract_model
from pypsa_timedec.network.reading.keys import model_keys
from pypsa_timedec.network.reading.matrices import sense
from pypsa_timedec.network.split import partition
from pypsa_timedec.network.verification import Verifier
from pypsa_timedec.network.writing.solution import assign_to_model, values_by_label
from pypsa_timedec.optimize import PARAMETERS, optimize_timedec, prepare
from pypsa_timedec.run import in_network_units, solve
from pypsa_timedec.starts.contents import all_keys

logger = logging.getLogger(__name__)

#: These arguments need a network, or affect only how a model is built.
NOT_FOR_MODELS = {
    "snapshots", "stretch", "extra_functionality", "model_kwargs",
    "multi_investment_periods", "transmission_losses", "linearized_unit_commitment",
    "market_dispatch", "redispatch_cost",
}  # fmt: skip


def has_snapshots(model: linopy.Model) -> bool:
    return any("snapshot" in variable.indexes for variable in model.variables.data.values())


def refuse_network_arguments(arguments: Mapping[str, Any]) -> None:
    others = sorted(k for k in NOT_FOR_MODELS & set(arguments) if not _is_unset(k, arguments[k]))
    if refused := given_among(arguments, SECURITY) + others:
        raise TypeError(
            f"A model without its network takes no {refused}. For outages, call "
            '`n.optimize.solve_model(solver_name="timedec", ...)`.'
        )


def solve_linopy_model(model: linopy.Model, arguments: Mapping[str, Any]) -> tuple[str, str]:
    """The `arguments` are those of `optimize_timedec` that need no network."""
    bound = inspect.signature(optimize_timedec).bind(None, **arguments)
    bound.apply_defaults()
    call = SimpleNamespace(**bound.arguments)
    keywords = sort_keywords(
        "solve", PARAMETERS, (), call.solver_name, call.solver_options, call.kwargs
    )
    options, workers, monitor = prepare(call, keywords)
    horizon, size = _horizon(model), versions.label_count(model.variables)
    split = partition(size / len(horizon), horizon, call.horizon, call.overlap)
    pool = pool_for(workers, call.client, len(split), size, options.deadline)
    model.reset_solution()
    had_sos = versions.reformulate_sos(model)
    try:
        with monitor.stage("build"):
            versions.drop_open_branches(model)
            unscaled, labels = extract_model(model, horizon)
            scaled = Scaled.of(unscaled)
            keys = all_keys(model_keys(model, labels)) if options.start_files else None

        def deliver(outcome: Outcome) -> None:
            solved = in_network_units(outcome)
            verification = Verifier(model).verify(values_by_label(model, labels, solved.x))
            verification.confirm(solved.cost * sense(model), options.feasibility_tolerance)
            assign_to_model(model, labels, solved)

        with pool:
            outcome, _ = solve(scaled, options, split, pool, monitor, deliver, keys=keys)
    finally:
        if had_sos:
            model.undo_sos_reformulation()
    condition = outcome.status.replace("error", "internal_solver_error")
    if outcome.point is None:
        model.status, model.termination_condition = "warning", condition
        remember_infeasible(model, labels, outcome)
    logger.log(
        logging.INFO if condition == "optimal" else logging.WARNING,
        "Ended %s, by %s.",
        condition,
        outcome.approach,
    )
    return model.status, condition


def _is_unset(name: str, value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return len(value) == 0
    return pd.api.types.is_scalar(value) and bool(value == PARAMETERS[name].default)


def _horizon(model: linopy.Model) -> pd.Index:
    """Variables may each have some of the snapshots."""
    indexes = [
        v.indexes["snapshot"] for v in model.variables.data.values() if "snapshot" in v.indexes
    ]
    horizon = max(indexes, key=len)
    for index in indexes:
        if not index.equals(horizon) and not index.isin(horizon).all():
            horizon = horizon.union(index)
    return horizon
