"""The main loop, which solves until the result depends on no scaling, assumption or shortcut."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Start, in_turn
from pypsa_timedec.core.diagnosis import diagnose, is_proof
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError
from pypsa_timedec.core.outcome import Outcome
from pypsa_timedec.core.plan import Plan
from pypsa_timedec.core.presolve.assumptions import Assumptions
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.routing import choose
from pypsa_timedec.core.structure import Structure
from pypsa_timedec.core.undecomposed import Undecomposed

logger = logging.getLogger("pypsa_timedec")


def solve_and_verify(
    scaled: Scaled, plan: Plan, context: Context, deliver: Callable[[Outcome], None],
    start: Start | None = None,
) -> Outcome:  # fmt: skip
    """Choose, solve, certify, repair, fall back. Each `continue` is a reason for another solve.

    `deliver` is given the dispatch, and raises a `SolverError` if its own check rejects it.
    """
    assumptions, best = Assumptions(scaled, context.tolerances), Outcome(scaled)
    start, is_last_resort = start or Start(), False
    while True:
        outcome = _solve_once(assumptions, start, plan, context, is_last_resort)
        # The next solve may be in other units, so only the constraints carry over.
        start = outcome.result.start.without_point()

        # A presolve assumption failed: a huge bound binds, a big M is too small, or the prices are
        # far lower than the scaling assumed.
        if revision := assumptions.revise(outcome, partial(_lower_bound, context)):
            logger.info("Solving again: %s.", revision.reason)
            best = best.then(revision.kept)
            continue
        best = best.then(outcome)

        # If no constraint is violated by more than the tolerance, relax them and solve again.
        if best.status == "infeasible" and best.violations is None:
            best = _diagnosed(best, scaled, plan, context, is_last_resort)
            if best.violations is not None and best.violations.worst and not best.is_proven:
                assumptions = Assumptions(scaled, context.tolerances, best.violations)
                continue

        # A method has failed, or the caller rejects its dispatch. The last resort has no shortcuts.
        retry_reason = _reason_to_retry(best, plan)
        if best.point is not None and (is_last_resort or not retry_reason):
            best, retry_reason = _delivered(best, deliver)
        if retry_reason and not is_last_resort:
            logger.info("Solving again without decomposition: %s.", retry_reason)
            is_last_resort = True
            continue
        return _finalised(best)


def _solve_once(
    assumptions: Assumptions, start: Start, plan: Plan, context: Context, is_last_resort: bool
) -> Outcome:
    scaled, tolerances = assumptions.scaled, assumptions.tolerances
    context.observer.measure_in(scaled.scaling)
    context.checkpoints.scaled, problem = scaled, scaled.problem
    structure = Structure(problem, bool(problem.integer.any()), context.settings.name)
    route = choose(structure, plan, is_last_resort)
    result = in_turn(route.methods, problem, start, replace(context, tolerances=tolerances))
    if result.start.point is not None or result.start.iterates:
        context.checkpoints.offer(lambda: result.start, is_last=True)
    result = replace(result, approach=f"{result.approach}: {route.reason}")
    return Outcome.certified(scaled, tolerances, result)


def _lower_bound(context: Context, relaxation: Scaled) -> float:
    found = Undecomposed()(relaxation.problem, Start(), context.unrecorded()).certificate
    return -math.inf if found is None else found.cost - found.error


def _diagnosed(
    claim: Outcome, scaled: Scaled, plan: Plan, context: Context, is_last_resort: bool
) -> Outcome:
    """Check a claim of infeasibility.

    Only a Farkas ray, the diagnosis or the last resort proves a violation beyond the tolerance.
    """
    tolerance = context.tolerances.violation
    is_proven = is_proof(claim.result.infeasibility.ray, tolerance)
    if is_proven and not plan.explain:
        return replace(claim, is_proven=True)
    context.observer.begin("diagnose")
    with contextlib.suppress(SolverError, InfeasibleError):
        try:
            found = diagnose(scaled, claim.result.infeasibility, context, is_proven=is_last_resort)
        except TimeLimitError:
            claim = claim if is_last_resort else claim.with_status("time_limit")
        else:
            return replace(claim, violations=found, is_proven=is_proven or found.worst > tolerance)
    return replace(claim, is_proven=is_proven or is_last_resort)


def _reason_to_retry(best: Outcome, plan: Plan) -> str:
    """Return why the last resort is needed, or "" if it is not.

    A mixed-integer search, and APP without the polish, may end suboptimal by design.
    """
    is_exact = plan.app.polish and not best.scaled.problem.integer.any()
    needs_retry = {
        "error": True,
        "unbounded": True,
        "infeasible": not best.is_proven,
        "suboptimal": is_exact or best.point is None,
    }.get(best.status, False)
    reason = str(best.result.failure or "") if best.status == "error" else ""
    return (reason or f"it ended {best.status}") if needs_retry else ""


def _delivered(best: Outcome, deliver: Callable[[Outcome], None]) -> tuple[Outcome, str]:
    try:
        deliver(best)
    except SolverError as rejection:
        return best.rejected(str(rejection)), str(rejection)
    return best, ""


def _finalised(best: Outcome) -> Outcome:
    """Turn an unproven claim of infeasibility, or a missing dispatch, into an error.

    The diagnosis relaxes integers, so it cannot confirm an infeasibility that they cause.
    """
    if best.status == "infeasible" and not (best.is_proven or best.scaled.problem.integer.any()):
        return best.rejected(
            "a problem that is feasible within the tolerance was called infeasible"
        )
    if best.status == "suboptimal" and best.point is None:
        return best.rejected("no feasible dispatch was found")
    return best
