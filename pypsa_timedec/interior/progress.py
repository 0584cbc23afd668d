"""When the interior-point method has arrived, and when it is lost."""

from __future__ import annotations

import math

from pypsa_timedec.interior.party import Standing
from pypsa_timedec.problem.tolerances import DUAL_NOISE, Tolerances

#: It aims at this share of the gap tolerance: the last digits are cheap, and sharpen the prices.
MARGIN = 1e-3
#: Below this gap rows are no longer dropped, and directions are refined.
SETTLED = 1e-4
#: It gives up after this many iterations without progress; fewer once the tolerances are met.
PATIENCE, PATIENCE_WHEN_MET = 20, 3
MOST_ITERATIONS = 300


class Progress:
    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        self._best = self._mark = (True, math.inf)
        self._iterations = self._waited = 0
        self.settled = False

    def improves(self, standing: Standing) -> bool:
        """Note an iterate, and tell whether it is the best so far. Feasible ones come first."""
        excess = standing.violation / self._tolerances.violation
        distance = max(standing.gap, standing.runaway / DUAL_NOISE * self._tolerances.gap * MARGIN)
        distance = max(
            distance,
            standing.violation * self._tolerances.gap * MARGIN / self._tolerances.violation * 10,
        )
        self._iterations += 1
        self._waited += 1
        self.settled |= standing.gap < SETTLED
        if distance < 0.7 * self._mark[1]:
            self._mark, self._waited = (excess > 1, distance), 0
        rank = (not excess <= 1, distance)
        if not rank < self._best:
            return False
        self._best = rank
        return True

    def ends(self, standing: Standing) -> bool:
        infeasible, distance = self._best
        met = not infeasible and distance <= self._tolerances.gap
        return (
            (met and distance <= MARGIN * self._tolerances.gap)
            or self._waited >= (PATIENCE_WHEN_MET if met else PATIENCE)
            or self._iterations >= MOST_ITERATIONS
            or not math.isfinite(standing.error)
        )
