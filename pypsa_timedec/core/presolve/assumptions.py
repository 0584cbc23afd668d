"""Presolve by assumption: no huge bound binds, a moderate big M suffices, prices are typical.

Each assumption improves the problem's numerics. The solution shows whether it was valid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pypsa_timedec.core.diagnosis import ConstraintViolations
from pypsa_timedec.core.outcome import MAX_MONEY_SCALE_RATIO, Outcome
from pypsa_timedec.core.presolve.big_m import BigM, allows_all_of
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.problem.tolerances import Tolerances

#: The gap of a MIP needs no duals, so it is solved again only if its mean price is below this.
LOW_PRICE = 1e-3


class Revision(NamedTuple):
    """Why the problem must be solved again, and what remains valid of the last outcome."""

    reason: str
    kept: Outcome


class Assumptions:
    """`scaled` is the problem under the current assumptions. Each is dropped at most once."""

    def __init__(
        self, scaled: Scaled, tolerances: Tolerances, violations: ConstraintViolations | None = None
    ) -> None:
        """The rows are relaxed by any `violations`, which are deducted from the tolerance."""
        if violations is not None:
            scaled = replace(scaled, problem=violations.relax(scaled.problem))
            remaining = max(tolerances.violation - violations.worst, 1e-9)
            tolerances = replace(tolerances, violation=remaining)
        self._tolerances, self._big_m = tolerances, BigM(scaled)
        self._is_m_guessed, self._needs_huge_bounds = bool(self._big_m), False
        self._base = self._big_m.guessed() if self._big_m else scaled
        self._money = 1.0
        self.scaled = self._base

    @property
    def tolerances(self) -> Tolerances:
        return replace(self._tolerances, absolute_gap=self._tolerances.absolute_gap / self._money)

    def revise(self, outcome: Outcome, lower_bound: Callable[[Scaled], float]) -> Revision | None:
        """Drop an assumption that the outcome does not confirm."""
        revision = self._revise_cost_scale(outcome) or self._revise_huge_bounds(outcome)
        if revision := revision or self._revise_big_m(outcome, lower_bound):
            scaled = self._base.with_huge_bounds() if self._needs_huge_bounds else self._base
            self.scaled = scaled if self._money == 1 else scaled.in_money(self._money)
        return revision

    def _revise_cost_scale(self, outcome: Outcome) -> Revision | None:
        if self._money != 1 or outcome.point is None or self._violates_huge_bounds(outcome):
            return None
        price = outcome.mean_price * outcome.scaled.scaling.money / self._base.scaling.money
        if outcome.scaled.problem.integer.any():
            needs_rescaling = price <= LOW_PRICE and outcome.status == "optimal"
            outcome = outcome.with_bound(-float("inf"))
        else:
            needs_rescaling = MAX_MONEY_SCALE_RATIO * price < 1 and outcome.status == "suboptimal"
        self._money = price if needs_rescaling else 1.0
        return (
            Revision("the prices are far below the assumed scale", outcome)
            if needs_rescaling
            else None
        )

    def _revise_huge_bounds(self, outcome: Outcome) -> Revision | None:
        if not (
            self._violates_huge_bounds(outcome)
            or (self.scaled.huge and outcome.status == "unbounded")
        ):
            return None
        self._needs_huge_bounds = True
        return Revision(reason := "a huge bound may be binding", outcome.rejected(reason))

    def _revise_big_m(
        self, outcome: Outcome, lower_bound: Callable[[Scaled], float]
    ) -> Revision | None:
        """Derive a valid M from a schedule's cost. Its lower bound holds only for the assumed M."""
        if not self._is_m_guessed or (outcome.point is None and outcome.status != "infeasible"):
            return None
        self._is_m_guessed, big_m, guessed = False, self._big_m, self._base
        if outcome.point is None:
            self._base = big_m.proven()
            return Revision(
                reason := "the reduced big M allows no schedule", outcome.rejected(reason)
            )
        proven = big_m.proven(outcome.point.x, lower_bound(big_m.discounted()))
        if allows_all_of(guessed, proven):
            return None
        self._base = proven
        return Revision("the reduced big M may be too small", outcome.with_bound(-float("inf")))

    def _violates_huge_bounds(self, outcome: Outcome) -> bool:
        point, scaled = outcome.point, self.scaled
        return point is not None and not scaled.huge.hold_at(scaled.problem.program, point.x)
