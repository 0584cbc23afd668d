"""What counts as zero, as unlimited, and as optimal; all in scaled units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_timedec.core.arrays import Floats

#: A reduced cost or a dual below this is the solver's rounding.
DUAL_NOISE = 1e-7
#: A value this near to a bound counts as at the bound.
AT_BOUND = 1e-6
#: What one snapshot may add to the gap before its prices count as wrong.
SNAPSHOT_GAP_TOLERANCE = 1e-6
#: A bound beyond this many typical loads is a way to write "no limit".
HUGE = 1e6
#: A cost beyond this many typical prices is a way to write "never".
PROHIBITIVE_COST = 1e4


@dataclass(frozen=True)
class Certificate:
    """How good a point is.

    `error` bounds `cost - lower_bound`, and also counts what violated rows save.
    """

    cost: float
    lower_bound: float
    error: float
    violation: float
    #: What existing capacity costs, if PyPSA has taken that off the objective.
    sunk: float = 0.0
    #: Whether the bound holds for all schedules, and does not come from this point's duals.
    has_shared_bound: bool = False

    @classmethod
    def of(cls, cost: float, column_gap: float, row_gaps: Floats, excess: Floats) -> Certificate:
        """Apply weak duality: the columns and rows can save no more than their gaps."""
        bound, error = cost - column_gap - row_gaps.sum(), column_gap + np.abs(row_gaps).sum()
        return cls(cost, float(bound), float(error), float(excess.max(initial=0.0)))

    @property
    def size(self) -> float:
        """The total cost, or one scaled unit where that is near zero."""
        return max(abs(self.cost), abs(self.cost + self.sunk), 1.0)

    @property
    def gap(self) -> float:
        return self.error / self.size

    def with_bound(self, bound: float) -> Certificate:
        """Set a bound that something other than duals proved. It is never clipped to the cost."""
        return replace(
            self, lower_bound=bound, error=max(self.cost - bound, 0.0), has_shared_bound=True
        )


@dataclass(frozen=True)
class Tolerances:
    """The largest violation and relative gap that count as optimal."""

    violation: float
    gap: float
    #: An absolute error that is accepted whatever the cost.
    absolute_gap: float = 0.0
    #: Whether the solution must show which bounds bind, however wide the gap may be.
    needs_vertex: bool = False

    def met_by(self, certificate: Certificate) -> bool:
        is_near = certificate.gap <= self.gap or certificate.error <= self.absolute_gap
        return certificate.violation <= self.violation and is_near

    @property
    def exact(self) -> float:
        """A violation that other solvers do not notice: by default, 1e-7 MW."""
        return 1e-4 * self.violation

    def for_one_solve(self) -> Tolerances:
        """Each solve needs much tighter tolerances than the whole, as their errors add up."""
        return Tolerances(min(self.violation / 2, 1e-7), min(self.gap / 10, 1e-8))
