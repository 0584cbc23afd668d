"""One run: build the model, solve it, and write the results."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pypsa_timedec.core import (
    DUAL_NOISE,
    Context,
    Cuts,
    Dispatch,
    Outcome,
    Partition,
    Scaled,
    SolverError,
    TimeLimitError,
    UnboundedError,
    netted_duals,
    one_blas_thread,
    solve_and_verify,
    without_noise,
)
from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.security import Corrective, Preventive
from pypsa_timedec.core.workers import Pool, return_freed_memory
from pypsa_timedec.least_moves import LeastMoves
from pypsa_timedec.network.model import Source, WholeModel
from pypsa_timedec.network.redispatch.market import Market
from pypsa_timedec.network.redispatch.moves import move_weights
from pypsa_timedec.network.split import as_table
from pypsa_timedec.network.stretches.source import Stretches
from pypsa_timedec.network.writing.findings import Findings, overload_energy
from pypsa_timedec.network.writing.solution import Solved
from pypsa_timedec.network.writing.totals import Totals
from pypsa_timedec.options import Options
from pypsa_timedec.report.advice import advice, unbounded_advice
from pypsa_timedec.report.monitor import Monitor
from pypsa_timedec.report.redispatch import moves_and_totals
from pypsa_timedec.report.report import Report
from pypsa_timedec.starts.contents import Arrays, all_keys

logger = logging.getLogger(__name__)

#: From this many columns, it pays to return the memory that the build has freed.
TRIM_FROM = 1_000_000
#: APP converges slowly on a small penalty, so the polish takes over after this many iterations.
LEAST_MOVES_ITERATIONS = 3


def solve(
    scaled: Scaled, options: Options, split: Partition, pool: Pool, monitor: Monitor,
    write: Callable[[Outcome], None], lean: bool = False, keys: Arrays | None = None,
) -> tuple[Outcome, Context]:  # fmt: skip
    """Only a solve that is given the model's `keys` reads and writes start files."""

    def deliver(outcome: Outcome) -> None:
        with monitor.stage("write"):
            write(outcome)

    context = Context(options.tolerances(scaled), options.settings(scaled), pool, monitor, lean)
    files, plan = options.start_files, options.plan(split)
    context = replace(context, checkpoints=files.checkpoints(keys))
    # One BLAS thread, as in a worker, is faster here, and rounds the same way.
    with monitor.stage("coordinate"), one_blas_thread():
        outcome = solve_and_verify(scaled, plan, context, deliver, files.read(scaled, keys))
    monitor.log(f"Ended {outcome.status}, by {outcome.approach}.")
    return outcome, context


class Run:
    def __init__(
        self,
        findings: Findings,
        split: Partition,
        options: Options,
        monitor: Monitor,
        pool: Pool,
        stretches: int,
        market: Market | None = None,
    ) -> None:
        self._findings, self._split, self._options = findings, split, options
        self._monitor, self._pool, self._market = monitor, pool, market
        none = Cuts.join([], 0)
        self._report = Report(
            status="warning",
            condition="unknown",
            history=monitor.history,
            timings=pd.Series(dtype=float),
            subhorizons=as_table(split, findings.horizon),
            contingencies=findings.security_rows(none, none.dual, none.dual),
            corrective_moves=findings.moves([]),
            skipped_outages=findings.contingencies.skipped,
            infeasibilities=findings.infeasibilities([], none.dual, none.tags, none.dual),
            solvers={},
            workers=len(pool),
            stretches=stretches,
            polish_share=0.0,
        )

    def execute(self, source: Source, lean: bool) -> Report:
        """Solve and write; with `lean`, workers keep no subproblem between solves."""
        report, monitor = self._report, self._monitor
        report.condition = "time_limit"
        with contextlib.suppress(TimeLimitError):
            with monitor.stage("build"):
                scaled = Scaled.of(source.build())
                if scaled.problem.program.n_columns > TRIM_FROM:
                    return_freed_memory()
                for criterion in _criteria(scaled.problem):
                    criterion.monitored.search.large_factors(self._pool.threads)
                keys = None
                if self._options.start_files:
                    keys = all_keys(source.model_keys(), *self._findings.tag_axes())
            self._solve(source, scaled, lean, keys)
        report.history, report.timings = monitor.history, pd.Series(monitor.timings, name="seconds")
        return report

    def _solve(self, source: Source, scaled: Scaled, lean: bool, keys: Arrays | None) -> None:
        report, options = self._report, self._options
        deliver = partial(self._deliver, source, scaled, lean)
        outcome, context = solve(
            scaled, options, self._split, self._pool, self._monitor, deliver, lean, keys
        )
        report.condition = outcome.status.replace("error", "internal_solver_error")
        report.gap_tolerance, report.approach = context.tolerances.gap, outcome.approach
        report.solvers, report.polish_share = (
            dict(context.statistics.solvers),
            context.statistics.polish_share,
        )
        if list(report.solvers) == ["interior"] and self._pool.cluster is None:
            report.workers = self._pool.threads
        if outcome.point is None:
            source.note_failure(outcome)
            self._explain(source, outcome)

    def _deliver(self, source: Source, scaled: Scaled, lean: bool, outcome: Outcome) -> None:
        solved = in_network_units(outcome)
        if self._market is None:
            self._write(source, outcome, solved)
            return
        with self._monitor.stage("least moves"):
            least = self._least_moves(source, scaled, lean, outcome, solved)
        try:
            self._write(source, outcome, least or solved)
        except SolverError:
            if least is None or least is solved:
                raise
            least = None
            self._write(source, outcome, solved)
        if least is None:
            logger.warning("An equally cheap dispatch may move less: no search for one succeeded.")
        report = self._report
        report.redispatch, report.redispatch_totals = moves_and_totals(
            self._findings.n, self._market
        )

    def _least_moves(
        self, source: Source, scaled: Scaled, lean: bool, first: Outcome, solved: Solved
    ) -> Solved | None:
        def solve_variant(variant: Scaled, gap: float | None) -> Solved | None:
            options = replace(
                self._options,
                gap_tolerance=gap or self._options.gap_tolerance,
                compute_infeasibilities=False,
                max_iterations=LEAST_MOVES_ITERATIONS,
                polish=True,
            )
            unseen = Monitor(False, None, None)
            outcome, _ = solve(
                variant, options, self._split, self._pool, unseen, lambda _: None, lean
            )
            return None if outcome.point is None else in_network_units(outcome)

        is_schedule = first.status == "suboptimal" and scaled.problem.integer.any()
        if first.status != "optimal" and not is_schedule:
            return None
        if isinstance(source, Stretches):
            weights = source.move_weights
        else:
            assert isinstance(source, WholeModel)
            weights = move_weights(self._findings.n, self._findings.horizon, source.labels)
        with contextlib.suppress(TimeLimitError):
            return LeastMoves(scaled, weights, first, solve_variant).find(solved)
        return None

    def _write(self, source: Source, outcome: Outcome, solved: Solved) -> None:
        """`solved` is the outcome's dispatch, or an equally cheap one."""
        found, report, scaling = outcome.certificate, self._report, outcome.scaled.scaling
        assert found is not None
        # First, because it checks every outage once more.
        moves, overloads = self._after_outages(outcome.scaled.problem, solved.x)
        verification = source.write(solved, self._options.feasibility_tolerance)

        report.status, report.cost = "ok", solved.cost * source.sense
        report.lower_bound = outcome.lower_bound * source.sense
        extra = (solved.cost - outcome.cost) / scaling.money / found.size
        report.gap = max(found.gap + extra, 0.0)
        report.violation = max(
            verification.worst.amount, outcome.scaled.problem.allowed_excess * scaling.power
        )
        report.corrective_moves, report.overloads = moves, overloads
        report.overload_energy = overload_energy(self._findings.n, overloads)
        binding = np.abs(solved.cuts.dual) > 10 * DUAL_NOISE * scaling.money / scaling.power
        cuts, problem = (
            replace(solved.cuts, dual=binding * solved.cuts.dual + 0.0),
            outcome.scaled.problem,
        )
        monitored_flows = [part.monitored for part in _criteria(problem)]
        flows, limits = np.zeros((2, len(cuts)))
        for monitored in monitored_flows:
            # Both ratings of a grid give the same figures for its cuts.
            own = monitored.states_of(cuts.tags) >= 0
            flows[own], limits[own] = (
                part[own] for part in monitored.flows_and_limits(cuts, solved.x)
            )
        report.contingencies = self._findings.security_rows(cuts, flows, limits)
        report.islands = self._findings.islands()
        by_grid = {int(e.overloads.max(initial=-1)): e.overloads for e in monitored_flows}
        paid = np.concatenate([np.empty(0, dtype=int), *(t[t >= 0] for t in by_grid.values())])
        prices = problem.program.cost[paid] * scaling.money / scaling.columns[paid]
        report.overload_payments = float(prices @ solved.x[paid])
        report.dispatch_cost = (solved.cost - report.overload_payments) * source.sense
        totals = Totals(self._findings.n, self._findings.horizon)
        report.dispatch, report.commitment = totals.generation(), totals.commitment()
        report.supply, report.storage, report.load = totals.on_the_grid()
        report.colors = totals.colors()

    def _after_outages(self, problem: Dispatch, x: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the corrective moves, and the overloads that they leave."""
        tolerance, findings = self._options.feasibility_tolerance, self._findings
        moves, excesses = [], []
        for criterion in _criteria(problem):
            if isinstance(criterion, Corrective):
                for moved, left in criterion.responses(x, tolerance):
                    moves.append(moved)
                    excesses += [] if criterion.monitored.is_strict else [left]
            elif not criterion.monitored.is_strict:
                excesses += criterion.excesses(x, tolerance)
        return findings.moves(moves), findings.overloads(excesses)

    def _explain(self, source: Source, outcome: Outcome) -> None:
        """Say why there is no dispatch, if the problem has none."""
        report, scaling = self._report, outcome.scaled.scaling
        found = outcome.violations if self._options.compute_infeasibilities else None
        if found is not None and outcome.is_proven:
            rows, columns = np.flatnonzero(found.rows), np.flatnonzero(found.columns)
            limits = [source.describe_column(int(k), int(found.columns[k] < 0)) for k in columns]
            report.infeasibilities = self._findings.infeasibilities(
                source.describe(rows) + limits,
                np.append(
                    (found.rows * scaling.rows)[rows], (found.columns * scaling.columns)[columns]
                ),
                found.cuts.tags,
                found.cut_amounts * scaling.power,
            )
        if outcome.status == "infeasible":
            is_hard = self._findings.contingencies.has_hard_limits
            logger.warning("%s", advice(report.infeasibilities, is_hard))
        elif outcome.status == "error":
            logger.warning(
                "Even an undecomposed solve failed (%s). Check the data for extreme values.",
                outcome.result.failure,
            )
        elif outcome.status == "unbounded":
            failure = outcome.result.failure
            column = failure.column if isinstance(failure, UnboundedError) else None
            logger.warning(
                "%s", unbounded_advice(None if column is None else source.describe_column(column))
            )


def _criteria(problem: Dispatch) -> list[Preventive | Corrective]:
    return [part for part in problem.security if isinstance(part, Preventive | Corrective)]


def in_network_units(outcome: Outcome) -> Solved:
    scaled, point, found = outcome.scaled, outcome.point, outcome.certificate
    assert point is not None and found is not None
    point = replace(point, y=netted_duals(scaled.problem, point))
    reduced_cost, scaling = without_noise(scaled.problem.reduced_costs(point)), scaled.scaling
    return Solved(
        x=scaled.values(point.x),
        y=point.y * scaling.money / scaling.rows,
        reduced_cost=reduced_cost * scaling.money / scaling.columns,
        cuts=scaled.cuts(point.cuts),
        cost=found.cost * scaling.money,
        condition=outcome.status,
    )
