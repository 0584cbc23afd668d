"""Track the best iterate, and detect convergence and stalling."""

from __future__ import annotations

import math

from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.problem.tolerances import Certificate, Tolerances

WORST_RANK = True, True, math.inf


class Progress:
    """The rank of the best iterate is kept when the method restarts."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances, self._best, self._done = tolerances, WORST_RANK, 0.0

    def start(self, tuning: Tuning) -> None:
        self._tuning, self._least = tuning, [math.inf, math.inf]
        self.steps = self.steps_without_progress = 0
        gap = self._tolerances.gap
        self.is_loose = gap >= tuning.loose_gap and not self._tolerances.needs_vertex
        self._target = gap if self.is_loose else tuning.margin * gap

    def note(self, found: Certificate) -> None:
        """Count a step. It makes progress if the gap or a significant violation falls."""
        self.steps += 1
        self.steps_without_progress += 1
        for k, figure in enumerate([found.error, max(found.violation, self._tolerances.exact)]):
            if figure < 0.7 * self._least[k]:
                self._least[k], self.steps_without_progress = figure, 0

    def share_done(self, gap: float) -> float:
        """Return the share of the digits of the target that the gap has ever reached."""
        if 0 < gap < 1 and self._target < 1:
            self._done = min(max(self._done, math.log(gap) / math.log(self._target)), 1.0)
        return self._done

    def improves(self, found: Certificate, imbalance: float, violates_rows: bool) -> bool:
        """Return whether this is the best iterate so far.

        Iterates that can be repaired to a dispatch rank first, then those with a lower bound.
        """
        harmless = self._tolerances.violation / 2
        needs_repair = violates_rows or found.violation > harmless
        penalty = found.gap + 10 * self._tolerances.gap if needs_repair else 0.0
        # Even a violation within the tolerance lowers the cost, and can mislead a later study.
        distance = max(found.gap, self._tolerances.gap * min(found.violation / harmless, 1.0))
        rank = imbalance > harmless, math.isinf(found.lower_bound), distance + penalty
        is_better, self._best = rank < self._best, min(rank, self._best)
        return is_better

    @property
    def has_best(self) -> bool:
        return self._best < WORST_RANK

    @property
    def is_converged(self) -> bool:
        return bool(self._best <= (False, False, self._tolerances.gap))

    @property
    def has_ended(self) -> bool:
        is_close = self._best <= (False, False, self._tolerances.gap / 10)
        return (
            self._best <= (False, False, self._target)
            or self.steps_without_progress
            >= self._tuning.patience[self.is_converged + bool(is_close)]
            or self.steps >= self._tuning.max_steps
        )
