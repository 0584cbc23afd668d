"""A method's result together with its scaled problem, so that results can be compared."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_timedec.core.contract import Incumbent, Result
from pypsa_timedec.core.diagnosis import ConstraintViolations
from pypsa_timedec.core.failures import SolverError
from pypsa_timedec.core.problem.dispatch import Point
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.problem.tolerances import AT_BOUND, Certificate, Tolerances

#: The money scale may be this many times the mean price that a dispatch pays.
MAX_MONEY_SCALE_RATIO = 10.0
#: A solver's bound may be above the cost by this share of it, and by this much of a binding row.
BOUND_ROUNDING = 1e-6


@dataclass(frozen=True)
class Outcome:
    scaled: Scaled
    result: Result = field(default_factory=Result)
    tolerances: Tolerances = field(default_factory=lambda: Tolerances(0.0, 0.0))
    #: What each solve did, in words.
    approaches: tuple[str, ...] = ()
    #: If "infeasible": the violations, and whether they are proven to exceed the tolerance.
    violations: ConstraintViolations | None = None
    is_proven: bool = False

    @classmethod
    def certified(cls, scaled: Scaled, tolerances: Tolerances, result: Result) -> Outcome:
        """Check the bound, and verify a convex solution at the scale of the prices that it pays.

        The money scale is estimated from all costs, which unused expensive options can distort.
        """
        outcome = cls(scaled, result, tolerances, (result.approach,))
        point, found = result.point, result.certificate
        if point is None or found is None:
            return outcome
        rounding = BOUND_ROUNDING * (found.size + np.abs(point.y).max(initial=0.0))
        if found.lower_bound > found.cost + found.error + rounding:
            return outcome.rejected("the lower bound is above the cost of a feasible dispatch")
        unit = MAX_MONEY_SCALE_RATIO * outcome.mean_price
        return outcome if unit >= 1 or scaled.problem.integer.any() else outcome._in_money(unit)

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def point(self) -> Point | None:
        return self.result.point

    @property
    def certificate(self) -> Certificate | None:
        return self.result.certificate

    @property
    def approach(self) -> str:
        return "; then ".join(filter(None, dict.fromkeys(self.approaches)))

    @property
    def cost(self) -> float:
        """In the user's money, as is the `lower_bound`."""
        found = self.certificate
        return math.inf if found is None else found.cost * self.scaled.scaling.money

    @property
    def lower_bound(self) -> float:
        """A bound from duals also allows for what a violation within the tolerance saves."""
        if (found := self.certificate) is None:
            return -math.inf
        bound = found.lower_bound if self._has_integers else found.cost - found.error
        return bound * self.scaled.scaling.money

    @property
    def mean_price(self) -> float:
        """The mean unit cost of the used columns that have a cost, or else the lowest cost."""
        assert self.point is not None
        program, size = self.scaled.problem.program, np.abs(self.point.x)
        prices = np.abs(program.cost) + program.curvature * size
        if (used := np.where((prices > 0) & (size > AT_BOUND), size, 0.0)).any():
            return float(prices @ used / used.sum())
        return float(prices[prices > 0].min(initial=1.0))

    def with_status(self, status: str) -> Outcome:
        return replace(self, result=replace(self.result, status=status))

    def rejected(self, reason: str) -> Outcome:
        return replace(
            self, result=replace(Result.of_failure(SolverError(reason)), start=self.result.start)
        )

    def with_bound(self, bound: float) -> Outcome:
        """Set a bound in the user's money that branch and bound proved, or -inf for none."""
        assert self.certificate is not None
        found = self.certificate.with_bound(bound / self.scaled.scaling.money)
        unproven = "suboptimal" if self.status == "optimal" else self.status
        status = "optimal" if self.tolerances.met_by(found) else unproven
        return replace(self, result=replace(self.result, status=status, certificate=found))

    def then(self, later: Outcome) -> Outcome:
        """Apply `Result.then` to outcomes whose problems may differ in their units of money."""
        old, new = self, later
        if self.point is not None and later.point is not None and self._has_integers:
            bound = max(self.lower_bound, later.lower_bound)
            old, new = self.with_bound(bound), later.with_bound(bound)
        result = old._in_users_money().then(new._in_users_money())
        best = old if result.point is not None and result.point is old.point else new
        return replace(
            best,
            result=replace(result, certificate=best.certificate),
            approaches=self.approaches + later.approaches,
            violations=self.violations if result.point is None else None,
        )

    @property
    def _has_integers(self) -> bool:
        return bool(self.scaled.problem.integer.any())

    def _in_users_money(self) -> Result:
        """Only a schedule is compared by its cost; a gap has no unit."""
        if self.certificate is None or not self._has_integers:
            return self.result
        return replace(self.result, certificate=replace(self.certificate, cost=self.cost))

    def _in_money(self, unit: float) -> Outcome:
        assert self.point is not None
        rescaled = self.scaled.in_money(unit)
        ending = Result("suboptimal" if self.status == "optimal" else self.status)
        start = self.result.start.without_point()
        verified = Incumbent(rescaled.problem, self.tolerances, start=start, ending=ending)
        verified.offer(self.point.with_duals_in(unit))
        return replace(self, scaled=rescaled, result=verified.result())
