"""See a problem through to a verdict that depends on no scale, guess or shortcut."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.decomposition.incumbent import Incumbent
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.decomposition.residents import Workforce, solve_whole
from pypsa_timedec.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.methods.commitment.commitment import Commitment
from pypsa_timedec.options import Options
from pypsa_timedec.problem.big_m import BigM, allows_all_of
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.scaled import Scaled
from pypsa_timedec.problem.tolerances import AT_BOUND, Certificate
from pypsa_timedec.strategy.convex import Convex
from pypsa_timedec.strategy.diagnosis import Diagnosis, Shortfalls, is_proof
from pypsa_timedec.strategy.undecomposed import Undecomposed

logger = logging.getLogger(__name__)

#: The money scale may be this many times the mean price that a dispatch pays.
COARSEST = 10.0
#: A solver's bound may be above the cost by this share of it, and by this much of a binding row.
BOUND_ROUNDING = 1e-6


@dataclass(frozen=True)
class Outcome:
    """A condition in linopy's words, and the dispatch if there is a feasible one."""

    scaled: Scaled
    condition: str
    point: Point | None = None
    certificate: Certificate | None = None
    #: Why the problem is infeasible, or a column that makes it unbounded, if that is known.
    shortfalls: Shortfalls | None = None
    runaway: int | None = None

    @property
    def lower_bound(self) -> float:
        """The proven bound in the user's money.

        One from duals also allows for what a violation within the tolerance saves.
        """
        if (found := self.certificate) is None:
            return -math.inf
        has_integers = self.scaled.problem.integer.any()
        bound = found.lower_bound if has_integers else found.cost - found.error
        return bound * self.scaled.scaling.money


class Attempt(NamedTuple):
    """Whether to do without shortcuts, and how far the rows have already given way."""

    undecomposed: bool = False
    given_way: float = 0.0


class Solving:
    """`approach` says in words what was done."""

    def __init__(
        self, options: Options, partition: Partition, workforce: Workforce, explain: bool
    ) -> None:
        self._options, self._partition, self._workforce = options, partition, workforce
        self._explain, self._start = explain, time.time()
        self._steps: list[str] = []

    @property
    def approach(self) -> str:
        return "; then ".join(filter(None, dict.fromkeys(self._steps)))

    def solve(self, scaled: Scaled) -> Outcome:
        """Try the method that suits the problem; if that leaves a doubt, solve undecomposed."""
        try:
            outcome = self._feasible_or_not(scaled, Attempt())
        except SolverError as error:
            return self.solve_undecomposed(scaled, str(error))
        if not self._is_in_doubt(outcome):
            return outcome
        try:
            again = self.solve_undecomposed(scaled, f"it ended {outcome.condition}")
        except SolverError:
            if outcome.point is None:
                raise
            return outcome
        return again if outcome.point is None else _surer(outcome, again)

    def solve_undecomposed(self, scaled: Scaled, reason: str) -> Outcome:
        logger.info("Solving again without decomposition: %s.", reason)
        return self._feasible_or_not(scaled, Attempt(undecomposed=True))

    def _is_in_doubt(self, outcome: Outcome) -> bool:
        """A search among integers, and APP alone, may stop short of the optimum by design."""
        if outcome.condition != "suboptimal":
            return outcome.condition == "unbounded"
        is_exact = self._options.polish and not outcome.scaled.problem.integer.any()
        return is_exact or outcome.point is None

    def _feasible_or_not(self, scaled: Scaled, attempt: Attempt) -> Outcome:
        try:
            return self._with_any_big_m(scaled, attempt)
        except InfeasibleError as error:
            return self._within_tolerance(scaled, error, attempt)

    def _within_tolerance(
        self, scaled: Scaled, failure: InfeasibleError, attempt: Attempt
    ) -> Outcome:
        """Let the rows give way, if what they lack is within the feasibility tolerance.

        Only a ray, the diagnosis or an undecomposed solve proves that they lack more.
        """
        tolerance = self._options.tolerances(scaled).violation
        is_proven = is_proof(failure.ray, tolerance)
        if is_proven and not self._explain:
            return Outcome(scaled, "infeasible")
        self._workforce.observer.begin("diagnose")
        diagnosis = Diagnosis(scaled, self._workforce, tolerance, time.time() - self._start)
        try:
            found = diagnosis.of(failure, is_proven=attempt.undecomposed)
        except TimeLimitError:
            return Outcome(scaled, "infeasible" if attempt.undecomposed else "time_limit")
        except (SolverError, InfeasibleError) as error:
            if attempt.undecomposed:
                return Outcome(scaled, "infeasible")
            raise SolverError("the diagnosis failed") from error
        if is_proven or found.worst > tolerance:
            return Outcome(scaled, "infeasible", shortfalls=found if self._explain else None)
        granted = replace(scaled, problem=found.granted(scaled.problem))
        methods = [attempt.undecomposed] * (found.worst > 0) + [True] * (not attempt.undecomposed)
        for undecomposed in methods:
            with contextlib.suppress(InfeasibleError):
                return self._with_any_big_m(granted, Attempt(undecomposed, found.worst))
        # The diagnosis relaxes integers, so they are the cause that it does not see.
        if scaled.problem.integer.any():
            return Outcome(scaled, "infeasible")
        raise SolverError("a problem that is feasible within the tolerance was called infeasible")

    def _with_any_big_m(self, scaled: Scaled, attempt: Attempt) -> Outcome:
        """Solve with a usual M for a big one, and again unless the cost found proves it enough."""
        if not (big_m := BigM(scaled)):
            return self._at_any_size(scaled, attempt)
        guessed = big_m.guessed()
        try:
            first = self._at_any_size(guessed, attempt)
        except InfeasibleError:
            return self._at_any_size(big_m.proven(), attempt)
        if first.point is None:
            return first
        proven = big_m.proven(first.point.x, self._floor(big_m.discounted()))
        if allows_all_of(guessed, proven):
            return first
        try:
            second = self._at_any_size(proven, attempt)
        except (InfeasibleError, SolverError):
            second = Outcome(proven, "suboptimal")
        return self._bounded_by(second, min(first, second, key=_cost))

    def _floor(self, relaxation: Dispatch) -> float:
        """Return a lower bound on the cost, which is infinite if none can be proven."""
        with contextlib.suppress(InfeasibleError, UnboundedError, SolverError, TimeLimitError):
            if point := solve_whole(relaxation, self._workforce, None).point:
                found = relaxation.certify(point)
                return found.cost - found.error
        return -math.inf

    def _bounded_by(self, proof: Outcome, best: Outcome) -> Outcome:
        """Return the dispatch of one outcome with the bound of another."""
        assert best.certificate is not None
        found = best.certificate.with_bound(proof.lower_bound / best.scaled.scaling.money)
        tolerances = self._options.tolerances(best.scaled)
        result = Incumbent(best.scaled.problem, tolerances, best.point, found)
        condition = "time_limit" if proof.condition == "time_limit" else "suboptimal"
        return _outcome(best.scaled, result, condition, given_way=0.0)

    def _at_any_size(self, scaled: Scaled, attempt: Attempt) -> Outcome:
        """Solve without the remote bounds, and again with them if they prove to matter."""
        outcome = self._at_any_price(scaled, attempt)
        point, program = outcome.point, scaled.problem.program
        overruns = point is not None and not scaled.remote.hold_at(program, point.x)
        if scaled.remote and (overruns or outcome.condition == "unbounded"):
            return self._at_any_price(scaled.with_remote_bounds(), attempt)
        return outcome

    def _at_any_price(self, scaled: Scaled, attempt: Attempt) -> Outcome:
        """Judge the answer in the prices that it pays, and solve again in those if it fails.

        The money scale is a guess from all prices, which options that are never used can spoil.
        """
        outcome = self._once(scaled, attempt)
        point = outcome.point
        if point is None or (unit := COARSEST * _mean_price(scaled, point)) >= 1:
            return outcome
        if scaled.problem.integer.any():
            # Its gap needs no duals, and is relative to a cost that is far above the scale.
            if unit > 1e-2 or outcome.condition != "optimal":
                return outcome
            return self._once(scaled.in_money(unit / COARSEST), attempt)
        outcome = self._judged_in(unit, outcome, attempt.given_way)
        if outcome.condition != "suboptimal":
            return outcome
        with contextlib.suppress(InfeasibleError, SolverError):  # A dispatch is known.
            if (again := self._once(scaled.in_money(unit / COARSEST), attempt)).point is not None:
                return again
        return outcome

    def _judged_in(self, unit: float, outcome: Outcome, given_way: float) -> Outcome:
        finer, point = outcome.scaled.in_money(unit), outcome.point
        assert point is not None
        incumbent = Incumbent(finer.problem, self._options.tolerances(finer))
        incumbent.offer(point.with_duals_in(unit))
        condition = "suboptimal" if outcome.condition == "optimal" else outcome.condition
        return _outcome(finer, incumbent, condition, given_way)

    def _once(self, scaled: Scaled, attempt: Attempt) -> Outcome:
        tolerances = self._options.tolerances(scaled)
        violation = max(tolerances.violation - attempt.given_way, 1e-9)
        incumbent = Incumbent(scaled.problem, replace(tolerances, violation=violation))
        self._workforce.observer.measure_in(scaled.scaling)
        method = self._method(scaled, incumbent, attempt.undecomposed)
        try:
            condition = method.solve()
        except TimeLimitError:
            condition = "time_limit"
        except UnboundedError as error:
            return Outcome(scaled, "unbounded", runaway=error.column)
        except (SolverError, np.linalg.LinAlgError) as error:
            if incumbent.point is None:
                raise SolverError(str(error)) from error
            condition = "suboptimal"
        finally:
            self._steps.append(method.approach)
        return _outcome(scaled, incumbent, condition, attempt.given_way)

    def _method(
        self, scaled: Scaled, incumbent: Incumbent, undecomposed: bool
    ) -> Commitment | Convex | Undecomposed:
        plan, has_integers = (
            self._options.plan(scaled, self._partition),
            scaled.problem.integer.any(),
        )
        if not undecomposed:
            return (Commitment if has_integers else Convex)(incumbent, plan, self._workforce)
        if not has_integers:
            return Undecomposed(incumbent, self._workforce)
        whole = Partition(np.zeros(1, dtype=int), scaled.problem.n_snapshots, 0)
        plan = replace(plan, partition=whole, own_horizon=True)
        return Commitment(incumbent, plan, self._workforce, tighten=False)


def _outcome(scaled: Scaled, incumbent: Incumbent, condition: str, given_way: float) -> Outcome:
    found, point = incumbent.certificate, incumbent.point
    if found is not None and point is not None:
        rounding = BOUND_ROUNDING * (found.size + np.abs(point.y).max(initial=0.0))
        if found.lower_bound > found.cost + found.error + rounding:
            raise SolverError("the lower bound is above the cost of a feasible dispatch")
        found = replace(found, violation=found.violation + given_way)
    return Outcome(scaled, "optimal" if incumbent.is_optimal else condition, point, found)


def _cost(outcome: Outcome) -> float:
    found = outcome.certificate
    return math.inf if found is None else found.cost * outcome.scaled.scaling.money


def _surer(first: Outcome, second: Outcome) -> Outcome:
    """Return the dispatch with the smaller gap. A time limit that ended the second is named."""
    assert first.certificate is not None
    if second.certificate is not None and second.certificate.gap <= first.certificate.gap:
        return second
    return replace(first, condition="time_limit") if second.condition == "time_limit" else first


def _mean_price(scaled: Scaled, point: Point) -> float:
    """Return what the dispatch pays for a unit of what costs anything, or else the least price."""
    program = scaled.problem.program
    prices = np.abs(program.cost) + program.curvature * np.abs(point.x)
    used = np.where((prices > 0) & (np.abs(point.x) > AT_BOUND), np.abs(point.x), 0.0)
    if used.any():
        return float(prices @ used / used.sum())
    return float(prices[prices > 0].min(initial=1.0))
