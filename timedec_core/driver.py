"""See a problem through to a verdict that depends on no scale, guess or shortcut."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from timedec_core.contract import Context, Method
from timedec_core.convex import Convex, undecomposed
from timedec_core.diagnosis import diagnose, is_proof
from timedec_core.failures import InfeasibleError, SolverError, TimeLimitError
from timedec_core.mip.commitment import Commitment
from timedec_core.outcome import Outcome
from timedec_core.presolve.assumptions import Assumptions
from timedec_core.problem.scaled import Scaled

logger = logging.getLogger("pypsa_timedec")


@dataclass(frozen=True)
class Plan:
    """The user's wishes."""

    convex: Convex
    #: Whether they named a gap or a time limit, and so will wait for a long search.
    insistent: bool
    #: Whether they want to know where an infeasible problem fails.
    explain: bool


def solve(
    scaled: Scaled, plan: Plan, context: Context, deliver: Callable[[Outcome], None]
) -> Outcome:
    """Choose, solve, certify, repair, fall back. Each `continue` is a reason for another solve.

    `deliver` is given the dispatch, and raises a `SolverError` if its own check rejects it.
    """
    assumptions, best = Assumptions(scaled, context.tolerances), Outcome(scaled)
    is_last_resort = is_diagnosed = False
    while True:
        outcome = _solve_once(assumptions, plan, context, is_last_resort)

        # Presolve guessed wrong: a huge bound binds, an M is too small, or prices are far lower.
        if revision := assumptions.revise(outcome, partial(_lower_bound, context)):
            logger.info("Solving again: %s.", revision.reason)
            best = best.then(revision.kept)
            continue
        best = best.then(outcome)

        # The rows may lack less than the tolerance. Then they give way.
        if best.status == "infeasible" and not is_diagnosed:
            best, is_diagnosed = _diagnosed(best, scaled, plan, context, is_last_resort), True
            if best.shortfalls is not None and best.shortfalls.worst and not best.is_proven:
                assumptions = Assumptions(scaled, context.tolerances, best.shortfalls)
                continue

        # A method has failed, or the caller rejects its dispatch. The last resort has no shortcuts.
        doubt = _doubt(best, plan)
        if best.point is not None and (is_last_resort or not doubt):
            best, doubt = _delivered(best, deliver)
        if doubt and not is_last_resort:
            logger.info("Solving again without decomposition: %s.", doubt)
            is_last_resort = True
            continue
        return _verdict(best)


def _solve_once(
    assumptions: Assumptions, plan: Plan, context: Context, is_last_resort: bool
) -> Outcome:
    scaled, tolerances = assumptions.scaled, assumptions.tolerances
    context.observer.measure_in(scaled.scaling)
    method = _choose(scaled, plan, is_last_resort)
    result = method(scaled.problem, None, replace(context, tolerances=tolerances))
    return Outcome.certified(scaled, tolerances, result)


def _choose(scaled: Scaled, plan: Plan, is_last_resort: bool) -> Method:
    convex = replace(plan.convex, app=replace(plan.convex.app, money=scaled.scaling.money))
    if not scaled.problem.integer.any():
        return undecomposed if is_last_resort else convex
    day = int(convex.app.partition.stops[0]) if convex.has_own_horizon else None
    dispatch: Method = undecomposed if is_last_resort else convex.exact()
    return Commitment(dispatch, convex.for_duals, day, plan.insistent, is_last_resort)


def _lower_bound(context: Context, relaxation: Scaled) -> float:
    found = undecomposed(relaxation.problem, None, context.aside(), all_rows=False).certificate
    return -math.inf if found is None else found.cost - found.error


def _diagnosed(
    claim: Outcome, scaled: Scaled, plan: Plan, context: Context, is_last_resort: bool
) -> Outcome:
    """Only a ray, the diagnosis or the last resort proves a lack beyond the tolerance."""
    tolerance = context.tolerances.violation
    is_proven = is_proof(claim.result.ray, tolerance)
    if is_proven and not plan.explain:
        return replace(claim, is_proven=True)
    context.observer.begin("diagnose")
    with contextlib.suppress(SolverError, InfeasibleError):
        try:
            found = diagnose(scaled, claim.result, context, is_proven=is_last_resort)
        except TimeLimitError:
            claim = claim if is_last_resort else claim.with_status("time_limit")
        else:
            return replace(claim, shortfalls=found, is_proven=is_proven or found.worst > tolerance)
    return replace(claim, is_proven=is_proven or is_last_resort)


def _doubt(best: Outcome, plan: Plan) -> str:
    """A search among integers, and APP alone, may stop short of the optimum by design."""
    is_exact = plan.convex.app.polish and not best.scaled.problem.integer.any()
    is_doubtful = {
        "error": True,
        "unbounded": True,
        "infeasible": not best.is_proven,
        "suboptimal": is_exact or best.point is None,
    }.get(best.status, False)
    reason = best.result.reason if best.status == "error" else ""
    return (reason or f"it ended {best.status}") if is_doubtful else ""


def _delivered(best: Outcome, deliver: Callable[[Outcome], None]) -> tuple[Outcome, str]:
    try:
        deliver(best)
    except SolverError as rejection:
        return best.rejected(str(rejection)), str(rejection)
    return best, ""


def _verdict(best: Outcome) -> Outcome:
    """The diagnosis relaxes integers, so they are the one cause that it does not see."""
    if best.status == "infeasible" and not (best.is_proven or best.scaled.problem.integer.any()):
        return best.rejected(
            "a problem that is feasible within the tolerance was called infeasible"
        )
    if best.status == "suboptimal" and best.point is None:
        return best.rejected("no feasible dispatch was found")
    return best
