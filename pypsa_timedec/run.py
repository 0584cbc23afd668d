"""One run: build, cut, coordinate, write."""

from __future__ import annotations

import contextlib
import logging
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pypsa_timedec.arrays import Ints
from pypsa_timedec.coordination.consensus import Consensus, Outcome
from pypsa_timedec.coordination.diagnosis import Elastic, Shortfalls
from pypsa_timedec.decomposition.decomposition import Decomposition
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.network.model import Solved, Source
from pypsa_timedec.network.split import as_table
from pypsa_timedec.network.writing.findings import Findings
from pypsa_timedec.options import Options
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch
from pypsa_timedec.problem.program import DUAL_NOISE
from pypsa_timedec.problem.scaling import Scaling
from pypsa_timedec.report.advice import advice
from pypsa_timedec.report.monitor import Monitor
from pypsa_timedec.report.report import Report
from pypsa_timedec.security.corrective import Corrective
from pypsa_timedec.workers.pool import Call, Pool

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
        """Solve and write; with `lean`, workers keep no piece between solves."""
        report, monitor = self._report, self._monitor
        try:
            with monitor.stage("build"):
                unscaled = source.build()
                problem, scaling = unscaled.scaled()
                balances = unscaled.balances
                del unscaled
            monitor.power, monitor.money = scaling.power, scaling.money
            # One BLAS thread, as in a worker: it is faster here, and rounds the same way.
            with monitor.stage("coordinate"), threadpool_limits(1, "blas"):
                cut = Decomposition(problem, self._split)
                method = self._options.coordination(cut.seams, scaling, lean)
                outcome = Consensus(
                    cut, method, self._pool, self._options.settings(scaling), monitor
                ).reach()
            report.condition = outcome.condition
            report.solvers, report.polish_share = dict(outcome.solvers), outcome.polish_share
            if outcome.point is not None:
                with monitor.stage("write"):
                    self._write(source, problem, scaling, outcome)
        except InfeasibleError as error:
            report.condition = "infeasible"
            if self._diagnose:
                with (
                    monitor.stage("diagnose"),
                    contextlib.suppress(TimeLimitError, SolverError, InfeasibleError),
                ):
                    self._explain(
                        source, problem, scaling, balances, np.array(error.snapshots, dtype=int)
                    )
            logger.warning("%s", advice(report.infeasibilities))
        except UnboundedError:
            report.condition = "unbounded"
            logger.warning("The cost is unbounded. Look for unlimited capacities that earn money.")
        except TimeLimitError:
            report.condition = "time_limit"
        except SolverError as error:
            report.condition = "internal_solver_error"
            logger.warning(
                "No solver could solve a sub-horizon (%s). Check the data for extreme values.",
                error,
            )
        report.history, report.timings = monitor.history, pd.Series(monitor.timings, name="seconds")
        return report

    def _write(self, source: Source, problem: Dispatch, scaling: Scaling, outcome: Outcome) -> None:
        point, found, report = outcome.point, outcome.certificate, self._report
        assert point is not None and found is not None
        program, duals = problem.with_cuts(point)
        x, money = point.x * scaling.columns, scaling.money
        cuts = point.cuts[np.argsort(point.cuts.tags)]
        cuts.matrix.data *= scaling.power / scaling.columns[cuts.matrix.indices]
        cuts = replace(
            cuts, limit=cuts.limit * scaling.power, dual=cuts.dual * money / scaling.power
        )
        slope = program.reduced_costs(point.x, duals) * money / scaling.columns
        # First, because it checks every outage once more.
        corrective = [
            criterion for criterion in problem.security if isinstance(criterion, Corrective)
        ]
        with threadpool_limits(1, "blas"):
            report.corrective_moves = self._findings.moves(
                part
                for criterion in corrective
                for part in criterion.moves(x, self._options.feasibility_tolerance)
            )
        source.write(
            Solved(
                x,
                point.y * money / scaling.rows,
                slope,
                cuts,
                found.cost * money,
                outcome.condition,
            )
        )

        report.status = "ok"
        report.cost = objective = found.cost * money * source.sense
        report.lower_bound = (
            objective - max(found.cost - found.lower_bound, 0.0) * money * source.sense
        )
        report.gap, report.violation = found.gap, found.violation * scaling.power
        binding = np.abs(cuts.dual) > 10 * DUAL_NOISE * money / scaling.power
        report.contingencies = self._findings.cuts(cuts.tags, np.where(binding, cuts.dual, 0.0))
        report.dispatch = self._findings.generation()

    def _explain(
        self, source: Source, problem: Dispatch, scaling: Scaling, balances: Ints, suspects: Ints
    ) -> None:
        """Look for the cause in the suspected snapshots, and failing that in all."""
        settings = self._options.settings(scaling)
        for snapshots in (suspects, np.arange(problem.n_snapshots)):
            make = partial(Elastic.around, problem, snapshots, balances, settings)
            found: Shortfalls = self._pool.run([Call(make, "shortfalls")])[0]
            if len(found.rows) + len(found.cuts):
                break
        self._report.infeasibilities = self._findings.infeasibilities(
            source.describe(found.rows),
            found.amounts * scaling.rows[found.rows],
            found.cuts.tags,
            found.cut_amounts * scaling.power,
        )
