"""One solve of the whole horizon, with screening."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.contract import Incumbent, Result, Start
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.subproblem import solve_whole


@dataclass(frozen=True)
class Undecomposed:
    """The last resort screens only the security constraints."""

    is_last_resort: bool = False

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        # Only HiGHS warm-starts from a basis, and with capacity variables that gains little.
        all_rows = self.is_last_resort or context.settings.name != "highs" or problem.has_capacities
        context = replace(context, settings=replace(context.settings, all_rows=all_rows))
        approach = "one undecomposed solve" + " with screening" * (not self.is_last_resort)
        with Incumbent(problem, context.tolerances, approach, start) as best:
            context.observer.begin("start")
            context.statistics.polish_share = 1.0
            reply = solve_whole(start.applied_to(problem), context, start.point)
            assert reply.point is not None
            best.start = Start.at(reply.point)
            best.offer(reply.point, found := problem.certify(reply.point))
            context.observer.record(Step.of("start", found, [problem.n_snapshots], [reply.seconds]))
        best.tidy()
        return best.result()
