"""One run: build, cut, coordinate, write."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pypsa_timedec.arrays import Floats
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.decomposition.residents import Workforce
from pypsa_timedec.failures import SolverError, TimeLimitError
from pypsa_timedec.network.model import Source
from pypsa_timedec.network.split import as_table
from pypsa_timedec.network.writing.findings import Findings
from pypsa_timedec.network.writing.solution import Solved
from pypsa_timedec.options import Options
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.scaled import Scaled
from pypsa_timedec.problem.tidying import netted_duals, without_noise
from pypsa_timedec.problem.tolerances import DUAL_NOISE
from pypsa_timedec.report.advice import advice, unbounded_advice
from pypsa_timedec.report.monitor import Monitor
from pypsa_timedec.report.report import Report
from pypsa_timedec.security.corrective import Corrective
from pypsa_timedec.security.preventive import Preventive
from pypsa_timedec.strategy.solving import Outcome, Solving
from pypsa_timedec.workers.pool import Pool

logger = logging.getLogger(__name__)


class Run:
    def __init__(
        self,
        findings: Findings,
        split: Partition,
        options: Options,
        monitor: Monitor,
        pool: Pool,
        stretches: int,
        diagnose: bool,
    ) -> None:
        self._findings, self._split, self._options = findings, split, options
        self._monitor, self._pool, self._diagnose = monitor, pool, diagnose
        none = Cuts.join([], 0)
        self._report = Report(
            status="warning",
            condition="unknown",
            history=monitor.history,
            timings=pd.Series(dtype=float),
            subhorizons=as_table(split, findings.horizon),
            contingencies=findings.cuts(none.tags, none.dual),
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
        try:
            with monitor.stage("build"):
                scaled = Scaled.of(source.build())
            self._solve(source, scaled, lean)
        except TimeLimitError:
            report.condition = "time_limit"
        except SolverError as error:
            report.condition = "internal_solver_error"
            logger.warning(
                "Even an undecomposed solve failed (%s). Check the data for extreme values.", error
            )
        report.history, report.timings = monitor.history, pd.Series(monitor.timings, name="seconds")
        return report

    def _solve(self, source: Source, scaled: Scaled, lean: bool) -> None:
        """What the judge rejects is solved once more, without any shortcut."""
        report, options = self._report, self._options
        report.gap_tolerance = options.tolerances(scaled).gap
        workforce = Workforce(self._pool, options.settings(scaled), lean, self._monitor)
        solving = Solving(options, self._split, workforce, self._diagnose)
        try:
            with self._coordinating():
                outcome = solving.solve(scaled)
            try:
                self._conclude(source, outcome)
            except SolverError as rejection:
                with self._coordinating():
                    outcome = solving.solve_undecomposed(scaled, str(rejection))
                self._conclude(source, outcome)
        finally:
            report.solvers, report.polish_share = (
                dict(workforce.tally.solvers),
                workforce.tally.polish_share,
            )
            report.approach = solving.approach

    @contextlib.contextmanager
    def _coordinating(self) -> Iterator[None]:
        """Use one BLAS thread, as in a worker: it is faster here, and rounds the same way."""
        with self._monitor.stage("coordinate"), threadpool_limits(1, "blas"):
            yield

    def _conclude(self, source: Source, outcome: Outcome) -> None:
        if outcome.point is not None:
            with self._monitor.stage("write"):
                self._write(source, outcome)
        else:
            with contextlib.suppress(TimeLimitError):
                self._explain(source, outcome)
        self._report.condition = outcome.condition

    def _write(self, source: Source, outcome: Outcome) -> None:
        found, report, scaling = outcome.certificate, self._report, outcome.scaled.scaling
        assert found is not None
        solved = _in_network_units(outcome)
        # First, because it checks every outage once more.
        moves, overloads = self._after_outages(outcome.scaled.problem, solved.x)
        verdict = source.write(solved, self._options.feasibility_tolerance)

        report.status, report.cost = "ok", solved.cost * source.sense
        report.lower_bound, report.gap = outcome.lower_bound * source.sense, found.gap
        report.violation = max(verdict.worst.amount, outcome.scaled.problem.leeway * scaling.power)
        report.corrective_moves, report.overloads = moves, overloads
        binding = np.abs(solved.cuts.dual) > 10 * DUAL_NOISE * scaling.money / scaling.power
        report.contingencies = self._findings.cuts(
            solved.cuts.tags, binding * solved.cuts.dual + 0.0
        )
        report.dispatch = self._findings.generation()
        report.storage = self._findings.storage()
        report.commitment = self._findings.commitment()

    def _after_outages(self, problem: Dispatch, x: Floats) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the corrective moves, and the overloads that they leave."""
        tolerance, findings = self._options.feasibility_tolerance, self._findings
        criteria = [part for part in problem.security if isinstance(part, Preventive | Corrective)]
        moves = (part.moves(x, tolerance) for part in criteria if isinstance(part, Corrective))
        excesses = (part.excesses(x, tolerance) for part in criteria if not part.exposure.is_strict)
        with threadpool_limits(1, "blas"):
            return findings.moves(chain(*moves)), findings.overloads(chain(*excesses))

    def _explain(self, source: Source, outcome: Outcome) -> None:
        """Say why there is no dispatch, if the problem has none."""
        report, scaling = self._report, outcome.scaled.scaling
        if (found := outcome.shortfalls) is not None:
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
        if outcome.condition == "infeasible":
            is_hard = self._findings.contingencies.has_hard_limits
            logger.warning("%s", advice(report.infeasibilities, is_hard))
        elif outcome.condition == "unbounded":
            column = outcome.runaway
            logger.warning(
                "%s", unbounded_advice(None if column is None else source.describe_column(column))
            )


def _in_network_units(outcome: Outcome) -> Solved:
    scaled, point, found = outcome.scaled, outcome.point, outcome.certificate
    assert point is not None and found is not None
    point = replace(point, y=netted_duals(scaled.problem, point))
    (program, duals), scaling = scaled.problem.with_cuts(point), scaled.scaling
    slope = without_noise(program.reduced_costs(point.x, duals))
    return Solved(
        x=scaled.values(point.x),
        y=point.y * scaling.money / scaling.rows,
        slope=slope * scaling.money / scaling.columns,
        cuts=scaled.cuts(point.cuts),
        cost=found.cost * scaling.money,
        condition=outcome.condition,
    )
