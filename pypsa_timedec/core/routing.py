"""Which methods a problem gets. `choose` is the whole table; nothing else decides it."""

from __future__ import annotations

import importlib
import math
import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.app.consensus import App, AppSettings
from pypsa_timedec.core.app.partition import Partition
from pypsa_timedec.core.app.polish import Polish
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Method, Result, Start, in_turn
from pypsa_timedec.core.mip.commitment import Commitment, UndecomposedSearch
from pypsa_timedec.core.mip.long_lived import LongLivedFirst
from pypsa_timedec.core.mip.tuning import DAY, RUN
from pypsa_timedec.core.plan import Plan
from pypsa_timedec.core.problem.coupling import SHORT_MEMORY
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.solvers.base import interruptibly
from pypsa_timedec.core.structure import Structure
from pypsa_timedec.core.undecomposed import Undecomposed


class Route(NamedTuple):
    """The second method runs only if the first stops short, and starts from what that found."""

    methods: list[Method]
    reason: str


def choose(model: Structure, plan: Plan, is_last_resort: bool = False) -> Route:
    """Return the first row of the table that applies."""
    integers, strong, own_horizon = model.has_integers, model.coupling, plan.has_own_horizon
    day = int(plan.partition.stops[0]) if own_horizon else DAY
    app, polish = App(plan.partition, plan.app), _polish(model, plan)
    first_pass = App(plan.partition, replace(plan.app, max_iterations=0))
    interior, one_solve = InteriorPoint(model.work_per_step), Undecomposed()
    dispatch = Convex(replace(plan, app=AppSettings()))
    one_search, safe_solve = UndecomposedSearch(dispatch), Undecomposed(is_last_resort=True)
    safe_search = UndecomposedSearch(safe_solve, is_last_resort=True)
    windows = Commitment(dispatch, _for_duals(plan, RUN * day), day, plan.allows_long_search)
    long_lived = LongLivedFirst(dispatch, day, plan.allows_long_search)
    is_one_window, has = model.n_snapshots <= polish.length, f"the model has {strong}"

    table: list[tuple[object, list[Method], str]] = [
        # After a failure.
        (is_last_resort and integers, [safe_search], "the last resort"),
        (is_last_resort, [safe_solve], "the last resort"),
        # With integer variables.
        (integers and model.counts_statuses, [one_search], "a sum of statuses spans the horizon"),
        (integers and model.is_one_search(day, own_horizon), [one_search], "the model is small"),
        (integers and model.has_long_lived_choices, [long_lived], "some choices are long-lived"),
        (integers, [windows], "the integers are local in time"),
        # The user asks for APP.
        (not plan.app.polish, [app], "the polish is turned off"),
        (plan.app.is_tuned_by_user, [app, polish], "APP's own arguments are set"),
        (own_horizon and (model.is_small or not strong), [app, polish], "a horizon is set"),
        # Ramps and a few stores.
        (not strong and is_one_window, [first_pass, polish], "the horizon is short"),
        (not strong, [app, polish], "the snapshots are weakly coupled"),
        # Capacities, budgets or more storage.
        (model.is_small, [one_solve], f"{has}, and is small"),
        (model.solver_name != "highs", [one_solve], f"{has}, and goes to {model.solver_name}"),
        (model.has_capacities, [interior, one_solve], has),
        (True, [interior, polish], has),
    ]
    return next(Route(methods, reason) for applies, methods, reason in table if applies)


@dataclass(frozen=True)
class Convex:
    """Solves a problem as if it had no integers: a relaxation, or one with a fixed schedule."""

    plan: Plan

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        route = choose(Structure(problem, False, context.settings.name), self.plan)
        return in_turn(route.methods, problem, start, context)


@dataclass(frozen=True)
class InteriorPoint:
    """The interior-point method. It gives up if a step takes over `most_work` multiplications."""

    most_work: float

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        # numba would slow every small run down, and break if Ctrl-C cut its import short.
        interruptibly(
            lambda: importlib.import_module("pypsa_timedec.core.ipm.path"), threading.Event()
        )
        from pypsa_timedec.core.ipm import path

        return path.solve(problem, start, context, self.most_work)


def _polish(model: Structure, plan: Plan) -> Polish:
    """Windows must grow long to resolve strong coupling, so a small problem is solved whole."""
    if model.coupling and model.is_small:
        return Polish(model.n_snapshots)
    if plan.window:
        return Polish(plan.window, math.inf if model.coupling else 2 * plan.window)
    return Polish(plan.partition.first_window if plan.has_own_horizon else SHORT_MEMORY)


def _for_duals(plan: Plan, window: int) -> Convex:
    """Return a method that finds only good duals.

    Longer windows would add little to the bound, and their solve time grows superlinearly.
    """
    count = plan.partition.n_snapshots
    starts = np.linspace(0, count, 2 * -(-count // (2 * window)), endpoint=False).astype(int)
    partition = Partition(np.unique(starts), count, 0)
    return Convex(Plan(partition, plan.has_own_horizon, window=window))
