"""Solve the existing model in `n.model`, and keep a screened one secure.

A screened model holds only the security rows that were needed. It carries a mark, which a new
model lacks, and its network keeps the security arguments. Copies and pickles keep both.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.core import Cuts, solve_screened
from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.network.checks import as_horizon
from pypsa_timedec.network.infeasible import forget_infeasible
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.outages.contingencies import Contingencies, resolve
from pypsa_timedec.network.outages.criteria import (
    ROOM,
    criteria_with_room,
    is_secured,
    mark_secured,
)
from pypsa_timedec.network.outages.overloads import OVERLOAD
from pypsa_timedec.network.outages.physics import check_written_flows
from pypsa_timedec.network.private import Savepoint, model_of, notes
from pypsa_timedec.network.tables import model_snapshots
from pypsa_timedec.network.writing.angles import post_process
from pypsa_timedec.network.writing.solution import CUTS, add_cuts
from pypsa_timedec.versions import label_count

#: The post-outage overload in MW that another solver may leave.
TOLERANCE = 1e-4
#: The rows that another solver's later rounds add.
MORE_CUTS = f"{CUTS}-round-"


def horizon_of(n: pypsa.Network) -> pd.Index:
    if model_of(n) is None:
        raise ValueError("The network has no model. Call `n.optimize.create_model()` first.")
    return as_horizon(n, model_snapshots(n.model))


def extend(n: pypsa.Network, extra_functionality: Callable[..., object] | None) -> None:
    horizon_of(n)
    if extra_functionality is not None:
        extra_functionality(n, model_snapshots(n.model))


def is_screened(model: linopy.Model) -> bool:
    return is_secured(model) or CUTS in model.constraints


def security_of(n: pypsa.Network) -> dict[str, Any] | None:
    """Return the security arguments that `n.model` was screened with, if any."""
    model = model_of(n)
    is_marked = model is not None and is_secured(model)
    return notes(n).get("timedec_security") if is_marked else None


def remember(n: pypsa.Network, security: Security, contingencies: Contingencies) -> None:
    is_needed = contingencies.grids_with_outages or contingencies.has_planned
    if is_needed and (model := model_of(n)) is not None:
        mark_secured(model, True)
        notes(n)["timedec_security"] = dict(vars(security))


def clear(n: pypsa.Network, security: Security) -> None:
    """Remove what an earlier solve left in the model.

    Under the same `security` its variables stay, since the user's changes may refer to them.
    """
    model, earlier = n.model, security_of(n)
    versions.close_solver(model)
    forget_infeasible(model)
    model.remove_constraints([c for c in model.constraints if c == CUTS or c.startswith(MORE_CUTS)])
    if earlier is None or security.is_same_as(Security(**earlier)):
        return
    ours = (ROOM,) if earlier["overload_cost"] is None else (ROOM, OVERLOAD)
    model.remove_constraints([name for name in model.constraints if name.startswith(ROOM)])
    for name in [name for name in model.variables if name.startswith(ours)]:
        model.remove_variables(name)
    mark_secured(model, False)


def solve_screening(
    n: pypsa.Network, solve: Callable[[], tuple[str, str]], assign_all_duals: bool
) -> tuple[str, str]:
    """Solve the whole model, add the violated security rows, and repeat until there are none."""
    model, horizon = n.model, horizon_of(n)
    contingencies = resolve(n, horizon, Security(**security_of(n) or {}))
    criteria = criteria_with_room(n, horizon, contingencies)
    everywhere, known = np.ones(len(horizon), dtype=bool), np.empty(0, dtype=np.int64)
    names = (f"{MORE_CUTS}{k}" for k in itertools.count(1))

    def add_missed(outcome: tuple[str, str]) -> bool:
        nonlocal known
        if outcome[0] != "ok":
            return False
        x = _solution_by_label(model)
        found = Cuts.join([part.cuts(x, everywhere, TOLERANCE, 0.0) for part in criteria], len(x))
        # A row that the solver already has is satisfied to its tolerance, so do not add it again.
        if len(cuts := found.without(known)):
            add_cuts(model, cuts, next(name for name in names if name not in model.constraints))
            known = np.append(known, cuts.keys)
        return bool(len(cuts))

    outcome = solve_screened(solve, add_missed)
    if outcome[0] == "ok":
        _write(n, horizon, contingencies, assign_all_duals)
    return outcome


def _solution_by_label(model: linopy.Model) -> Floats:
    values = np.zeros(label_count(model.variables))
    for variable in model.variables.data.values():
        values[slice(*variable.range)] = np.nan_to_num(variable.solution.to_numpy().ravel())
    return values


def _write(
    n: pypsa.Network, horizon: pd.Index, contingencies: Contingencies, assign_all_duals: bool
) -> None:
    with Savepoint(n):
        n.optimize.assign_solution()
        n.optimize.assign_duals(assign_all_duals)
        post_process(n, [part.grid for part in contingencies.grids])
        for part in contingencies.grids_with_outages:
            check_written_flows(
                part.grid.states(n, horizon),
                part.grid,
                "Keep the model's Kirchhoff rows, and build it anew if the grid has changed.",
            )
