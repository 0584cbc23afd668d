"""The public call."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import pypsa

from pypsa_timedec import versions
from pypsa_timedec.arguments import check_count
from pypsa_timedec.core.workers import pool_for
from pypsa_timedec.keywords import Keywords, check_portable, is_portable, sort_keywords
from pypsa_timedec.network.auditing.response import warn_of_slack_limits
from pypsa_timedec.network.checks import as_horizon, check_network
from pypsa_timedec.network.model import Source, WholeModel
from pypsa_timedec.network.outages import existing_model
from pypsa_timedec.network.outages.arguments import Groups, Names, Ratings, Security
from pypsa_timedec.network.outages.contingencies import resolve
from pypsa_timedec.network.private import Savepoint, forget_model, model_of, notes
from pypsa_timedec.network.reading.recipe import Recipe
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.redispatch.moves import has_moves, remove_moves
from pypsa_timedec.network.split import (
    Length,
    has_commitment,
    partition,
    variables_per_snapshot,
    will_use_processes,
)
from pypsa_timedec.network.stretches.choosing import stretch_starts
from pypsa_timedec.network.stretches.source import Stretches
from pypsa_timedec.network.writing.findings import Findings
from pypsa_timedec.options import Options
from pypsa_timedec.report.advice import overload_advice
from pypsa_timedec.report.monitor import Callback, Monitor
from pypsa_timedec.report.persistence import keep_report
from pypsa_timedec.report.report import Report
from pypsa_timedec.run import Run
from pypsa_timedec.solvers.vocabulary import given

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

#: With committable units, a variable takes this many times as long, so workers pay off sooner.
INTEGER_WORK_FACTOR = 10
#: In the network's notes: the market result that the moves in `n.model` start from.
MARKET = "timedec_market"


def optimize_timedec(
    n: pypsa.Network,
    snapshots: Sequence[Any] | pd.Index | None = None,
    horizon: Length | None = None,
    overlap: int = 1,
    method: Literal["a-app", "app"] = "a-app",
    init: Literal["independent", "flat"] = "independent",
    branch_outages: Names = None,
    polish: bool = True,
    workers: int | None = None,
    *,
    generator_outages: Names = None,
    link_outages: Names = None,
    redispatch_limit: float | pd.Series = 0.0,
    emergency_rating: Ratings = 1.0,
    monitored_branches: Names = None,
    single_circuit: bool = False,
    outage_groups: Groups = None,
    overload_cost: float | pd.Series | None = None,
    slack_weights: pd.Series | str | None = None,
    short_term_rating: Ratings | None = None,
    planned_outages: pd.DataFrame | None = None,
    rho: float | None = None,
    gamma: float | None = None,
    beta: float | None = None,
    initial_multiplier: float | None = None,
    feasibility_tolerance: float = 1e-3,
    gap_tolerance: float | None = None,
    max_iterations: int = 1000,
    time_limit: float | None = None,
    client: Client | None = None,
    stretch: Length | Literal[False] | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    extra_functionality: Callable[..., object] | None = None,
    assign_all_duals: bool = False,
    multi_investment_periods: bool = False,
    transmission_losses: bool | int | dict[str, Any] = False,
    linearized_unit_commitment: bool = False,
    model_kwargs: Mapping[str, Any] | None = None,
    log_to_console: bool | None = None,
    compute_infeasibilities: bool = True,
    market_dispatch: pypsa.Network | None = None,
    redispatch_cost: float | pd.Series = 0.0,
    **kwargs: Any,
) -> tuple[str, str]:
    """Solve N-1 secure dispatch, commitment or expansion, and write it into the network.

    Parameters
    ----------
    n : pypsa.Network
        A run that writes no dispatch leaves `n` as it was.
    snapshots : list-like, optional
        The snapshots to solve; all by default.
    horizon : int, str or timedelta, optional
        A sub-horizon's own snapshots, as a count or a duration such as "1D". By
        default it follows the network's size.
    overlap : int, default 1
        The snapshots that a sub-horizon also holds from the next one.
    method : {"a-app", "app"}
        The auxiliary problem principle, accelerated or plain.
    init : {"independent", "flat"}
        Start from uncoupled sub-horizons, or from the shared variables' bounds.
    branch_outages : list-like, optional
        Lines and transformers that may fail, as names or (component, name) pairs.
        None is all, and [] is none. Outages that split the grid need `slack_weights`.
    polish : bool, default True
        Finish exactly on windows around the seams that have not converged.
    workers : int, optional
        The number of local processes, or of threads in the interior-point method; 1 stays
        in this process. By default, the solver's `threads`,
        or as many cores as the problem can use.
    generator_outages, link_outages : list-like, optional
        Generators and links that may fail; none by default.
    redispatch_limit : float or pandas.Series, default 0
        How far generators may move after an outage, per unit of `p_nom`. A Series by (component,
        name) also takes links, storage units and phase-shifting transformers, whose limit is a
        share of their range. Those missing do not move. 0 is preventive security.
    emergency_rating : float, pandas.Series, pandas.DataFrame or str, default 1
        The post-outage limit: a factor on the normal one, factors by branch or by snapshot and
        branch, or the name of a column or time series in MVA. `s_max_pu` applies on top.
    monitored_branches : list-like, optional
        The branches whose limits hold after an outage; all by default.
    single_circuit : bool, default False
        Lose one of a branch's `num_parallel` circuits rather than all.
    outage_groups : dict, optional
        By a name of your choice, the lines, transformers, generators, links, storage units and
        loads that fail together. They come on top of the other outages.
    overload_cost : float or pandas.Series, optional
        Let a branch exceed its post-outage limit at this price per MW and weighted snapshot.
        It pays for its worst outage. By default, and for the branches missing from a Series,
        the limits are hard. `n.timedec.overloads` lists what was exceeded.
    slack_weights : pandas.Series or str, optional
        By generator, or the name of a column such as "p_nom". After an outage, the generators
        that are left in an area share its imbalance in these proportions, whatever their own
        limits. By default, outages that split the grid are skipped.
    short_term_rating : optional
        The limit between an outage and the corrective moves, in any form of `emergency_rating`.
    planned_outages : pandas.DataFrame, optional
        Booleans by snapshot and branch: true where the branch is out of service.
    rho, gamma, beta : float, optional
        APP's penalties, in cost per MW². Giving any fixes all three, and runs the
        paper's iteration. By default they fit the data and adapt.
    initial_multiplier : float, optional
        The first price of each shared variable, in cost per MW. By default it comes
        from the independent start, or is 0 in a flat one.
    feasibility_tolerance : float, default 1e-3
        The largest constraint violation, in MW, of a written dispatch.
    gap_tolerance : float, optional
        The largest relative distance from the optimum that counts as optimal: 1e-6 by
        default, and 5e-3 for a model with integer variables. A large integer model may
        end "suboptimal" unless this or `time_limit` is given, which allows a longer search.
    max_iterations : int, default 1000
        The limit on APP iterations.
    time_limit : float, optional
        Seconds from the call until solving stops. Building and writing always finish.
    client : dask.distributed.Client, optional
        Solve on this cluster instead of in local processes.
    stretch : int, str, timedelta or False, optional
        Build one PyPSA model per stretch of this length, in the workers. False builds
        one model. By default, stretches are used if that would not fit in memory.
    progress : bool, optional
        Show a progress bar; by default only in a terminal or a notebook.
    callback : callable, optional
        Called with each new row of the report's history. Return True to end APP.
    solver_name, solver_options
        As in `n.optimize()`. With "highs", PIQP takes the quadratic programs.
    extra_functionality, assign_all_duals, multi_investment_periods, transmission_losses, linearized_unit_commitment, model_kwargs
        As in `n.optimize()`.
    log_to_console : bool, optional
        False also hides the progress bar. Solver logs are never shown.
    compute_infeasibilities : bool, default True
        Find out where an infeasible network fails.
    market_dispatch : pypsa.Network, optional
        A solved network with the same units, such as a copper-plate or zonal run.
        `n.timedec.redispatch` has the moves from it. Among equally cheap dispatches, further
        solves find one that moves least.
    redispatch_cost : float or pandas.Series, default 0
        Paid on top of the marginal costs for each MWh that a generator, storage unit or link
        moves from `market_dispatch`, up or down. Those missing from a Series pay nothing.
    **kwargs
        As in `n.optimize()`: further arguments of `create_model()`, those of linopy's
        `Model.solve()` such as `io_api`, and options of the solver such as `threads`.
        `basis_fn` is a start file to write as the run proceeds, and `warmstart_fn` one to
        start from, if it exists. With one path for both, a similar model starts from the
        last solve, and a killed run resumes. The file never changes the optimal cost.

    Returns
    -------
    status, condition : str
        ("ok", "optimal") if both tolerances are met. With any other "ok", a feasible
        dispatch was written; with "warning", none. `n.timedec` holds the report.

    """  # noqa: E501
    return _optimize(SimpleNamespace(**locals()), use_existing_model=False)


PARAMETERS = inspect.signature(optimize_timedec).parameters


def optimize_with(
    n: pypsa.Network, arguments: Mapping[str, Any], use_existing_model: bool = False
) -> tuple[str, str]:
    """Call `optimize_timedec`. With `use_existing_model`, solve `n.model` as it is."""
    if use_existing_model:
        building = {
            "model_kwargs",
            "stretch",
            *inspect.signature(n.optimize.create_model).parameters,
        }
        if too_late := sorted(building & set(arguments)):
            raise TypeError(f"The model is built, so {too_late} can no longer be applied.")
        form = {
            "stretch": False,
            "model_kwargs": {"sparse": True} if versions.is_sparse(n.model) else {},
        }
        arguments = {**arguments, **form, "snapshots": existing_model.horizon_of(n)}
    bound = inspect.signature(optimize_timedec).bind(n, **arguments)
    bound.apply_defaults()
    return _optimize(SimpleNamespace(**bound.arguments), use_existing_model, as_solver=True)


def _optimize(
    call: SimpleNamespace, use_existing_model: bool, as_solver: bool = False
) -> tuple[str, str]:
    """With `as_solver`, a model that fails stays in `n.model`, as with PyPSA's other solvers."""
    n, security = call.n, Security.among(vars(call))
    building = inspect.signature(n.optimize.create_model).parameters
    keywords = sort_keywords(
        "optimize_timedec", PARAMETERS, building, call.solver_name, call.solver_options, call.kwargs
    )
    options, workers, monitor = prepare(call, keywords)
    index = as_horizon(n, call.snapshots)
    split = partition(variables_per_snapshot(n), index, call.horizon, call.overlap)
    check_network(n, index)
    size = variables_per_snapshot(n) * len(index)
    market = _market(call, index, use_existing_model)
    recipe = _recipe(call, keywords, use_existing_model, market).for_size(size)
    starts = stretch_starts(n, index, split, call.stretch, recipe)
    pool = pool_for(
        workers,
        call.client,
        n_subhorizons=len(split),
        n_variables=size * (INTEGER_WORK_FACTOR if has_commitment(n) else 1),
        with_pypsa=len(starts) > 1,
        deadline=options.deadline,
    )

    with Savepoint(n) as savepoint:
        if use_existing_model:
            existing_model.clear(n, security)
            if call.market_dispatch is not None:
                remove_moves(n.model)
        else:
            versions.check_consistency(n)
        contingencies = resolve(n, index, security)
        with pool:
            if len(split) > 1 and not recipe.is_edited and will_use_processes(n, len(index)):
                pool.start()  # They will be needed, and can load while the model is built.
            source: Source = WholeModel(n, index, contingencies, recipe)
            if len(starts) > 1:
                source = Stretches(n, index, contingencies, recipe, starts, pool)
            logger.info(
                "Solving %d snapshots in %d sub-horizons with %d worker(s), against %d outages.",
                len(index),
                len(split),
                len(pool),
                len(contingencies.outages) - len(contingencies.skipped),
            )
            findings = Findings(n, index, contingencies)
            run = Run(findings, split, options, monitor, pool, len(starts), market)
            report = run.execute(source, lean=len(starts) > 1 and call.client is None)
    if report.status == "ok":
        n.meta = n.meta | {"timedec": report.summary()}
        report.security = dict(vars(security))
        warn_of_slack_limits(n, index, contingencies)
    else:
        savepoint.restore(keep_new_model=as_solver)
        if as_solver and len(starts) > 1:
            forget_model(n)
    if report.status == "ok" or savepoint.has_new_model:
        existing_model.remember(n, security, contingencies)
        notes(n)[MARKET] = market
    if report.status != "ok" and as_solver and (model := model_of(n)) is not None:
        model.reset_solution()
        model.status, model.termination_condition = report.status, report.condition
    keep_report(n, report)
    _log_outcome(report, options.solver_name)
    return report.status, report.condition


def prepare(call: SimpleNamespace, keywords: Keywords) -> tuple[Options, int | None, Monitor]:
    """Check the arguments that need no network. Return them, the workers, and the monitor."""
    is_silent = call.progress is None and call.log_to_console is False
    options, workers = _options(call, keywords), _workers(call, keywords)
    return (
        options,
        workers,
        Monitor(False if is_silent else call.progress, call.callback, keywords.log_fn),
    )


def _options(call: SimpleNamespace, keywords: Keywords) -> Options:
    known: dict[str, Any] = vars(call) | vars(keywords) | {"has_horizon": call.horizon is not None}
    return Options(**{f.name: known[f.name] for f in fields(Options) if f.name in known})


def _workers(call: SimpleNamespace, keywords: Keywords) -> int | None:
    """Stay in this process if the solver's options cannot leave it."""
    if call.workers is not None:
        check_count("workers", call.workers, 1)
    if call.client is not None or call.workers not in (None, 1):
        check_portable(keywords.solver_options)
    if not is_portable(keywords.solver_options):
        return 1
    # A workflow reserves its cores by the solver's own option, in which 0 is "automatic".
    threads = int(min(given(keywords.solver_options, ("threads",)).values(), default=0))
    return threads if threads > 0 and call.workers is None and call.client is None else call.workers


def _market(call: SimpleNamespace, horizon: pd.Index, use_existing_model: bool) -> Market | None:
    """A model that is solved again keeps its market result, unless the call gives another."""
    market = Market.of(call.n, horizon, call.market_dispatch, call.redispatch_cost)
    if market is None and use_existing_model and has_moves(call.n.model):
        market = notes(call.n).get(MARKET)
    return market


def _recipe(
    call: SimpleNamespace, keywords: Keywords, use_existing_model: bool, market: Market | None
) -> Recipe:
    defaults = pypsa.options.params.optimize
    arguments = {
        "multi_investment_periods": call.multi_investment_periods,
        "transmission_losses": call.transmission_losses,
        "linearized_unit_commitment": call.linearized_unit_commitment,
        **(defaults.model_kwargs if call.model_kwargs is None else call.model_kwargs),
        **keywords.model_arguments,
    }
    return Recipe(
        arguments,
        call.extra_functionality,
        call.assign_all_duals,
        use_existing_model=use_existing_model,
        market=market,
        needs_keys=bool(keywords.start_files),
    )


def _log_outcome(report: Report, solver_name: str) -> None:
    if solver_name != "highs" and report.solvers and solver_name not in report.solvers:
        logger.warning(
            "%s solved none of the programs, so %s took over.",
            solver_name,
            " and ".join(report.solvers),
        )
    if report.approach:
        logger.info("Approach: %s.", report.approach)
    if len(report.overloads):
        logger.warning("%s", overload_advice(report.overloads, report.overload_energy))
    if report.condition == "optimal":
        logger.info(
            "Optimal: cost %.8g, gap %.1e, %.1f s.", report.cost, report.gap, report.timings.sum()
        )
    elif report.status == "ok":
        can_continue = report.condition == "suboptimal" and "relax" in report.timings
        logger.warning(
            "Stopped with '%s'. The dispatch written is feasible, with a gap of %.1e.%s",
            report.condition,
            report.gap,
            " Give a `gap_tolerance` or a `time_limit` to search longer." if can_continue else "",
        )
    elif report.condition not in ("infeasible", "unbounded"):
        logger.warning(
            "Stopped with '%s' before a dispatch was feasible. Nothing was written.",
            report.condition,
        )
