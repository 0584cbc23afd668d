"""The part of presolve that guesses: no huge bound binds, a usual M will do, prices are typical.

A guess makes the numbers kinder to solvers. The answer shows whether it held.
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

#: A schedule's gap needs no duals, so it is solved again only if it pays less than this.
LOW_PRICE = 1e-3


class Revision(NamedTuple):
    """Why the problem must be solved again, and what still holds of the last outcome."""

    reason: str
    kept: Outcome


class Assumptions:
    """`scaled` is the problem under the guesses that still stand. Each falls at most once."""

    def __init__(
        self, scaled: Scaled, tolerances: Tolerances, violations: ConstraintViolations | None = None
    ) -> None:
        """With `violations`, the rows give way by those, and use up as much of the tolerance."""
        if violations is not None:
            scaled = replace(scaled, problem=violations.relax(scaled.problem))
            left = max(tolerances.violation - violations.worst, 1e-9)
            tolerances = replace(tolerances, violation=left)
        self._tolerances, self._big_m = tolerances, BigM(scaled)
        self._is_m_guessed, self._needs_huge_bounds = bool(self._big_m), False
        self._base = self._big_m.guessed() if self._big_m else scaled
        self._money = 1.0
        self.scaled = self._base

    @property
    def tolerances(self) -> Tolerances:
        return replace(self._tolerances, absolute_gap=self._tolerances.absolute_gap / self._money)

    def revise(self, outcome: Outcome, lower_bound: Callable[[Scaled], float]) -> Revision | None:
        """Give up a guess that the outcome leaves in doubt."""
        revision = self._of_money(outcome) or self._of_huge_bounds(outcome)
        if revision := revision or self._of_big_m(outcome, lower_bound):
            scaled = self._base.with_huge_bounds() if self._needs_huge_bounds else self._base
            self.scaled = scaled if self._money == 1 else scaled.in_money(self._money)
        return revision

    def _of_money(self, outcome: Outcome) -> Revision | None:
        if self._money != 1 or outcome.point is None or self._overruns(outcome):
            return None
        price = outcome.mean_price * outcome.scaled.scaling.money / self._base.scaling.money
        if outcome.scaled.problem.integer.any():
            is_spoilt = price <= LOW_PRICE and outcome.status == "optimal"
            outcome = outcome.with_bound(-float("inf"))
        else:
            is_spoilt = MAX_MONEY_SCALE_RATIO * price < 1 and outcome.status == "suboptimal"
        self._money = price if is_spoilt else 1.0
        return Revision("the prices paid are far below the typical", outcome) if is_spoilt else None

    def _of_huge_bounds(self, outcome: Outcome) -> Revision | None:
        if not (self._overruns(outcome) or (self.scaled.huge and outcome.status == "unbounded")):
            return None
        self._needs_huge_bounds = True
        return Revision(reason := "a huge bound matters", outcome.rejected(reason))

    def _of_big_m(
        self, outcome: Outcome, lower_bound: Callable[[Scaled], float]
    ) -> Revision | None:
        """The cost of a schedule proves how large an M must be. It bounds only its own problem."""
        if not self._is_m_guessed or (outcome.point is None and outcome.status != "infeasible"):
            return None
        self._is_m_guessed, big_m, guessed = False, self._big_m, self._base
        if outcome.point is None:
            self._base = big_m.proven()
            return Revision(reason := "no schedule has the usual sizes", outcome.rejected(reason))
        proven = big_m.proven(outcome.point.x, lower_bound(big_m.discounted()))
        if allows_all_of(guessed, proven):
            return None
        self._base = proven
        return Revision("a unit may be unusually large", outcome.with_bound(-float("inf")))

    def _overruns(self, outcome: Outcome) -> bool:
        point, scaled = outcome.point, self.scaled
        return point is not None and not scaled.huge.hold_at(scaled.problem.program, point.x)
