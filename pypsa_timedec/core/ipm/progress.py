"""Which iterate is the best so far, when the method has arrived, and when it is lost."""

from __future__ import annotations

import math

from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.problem.tolerances import Certificate, Tolerances

NOTHING = True, True, math.inf


class Progress:
    """The best iterate outlasts a new `start`."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances, self._best = tolerances, NOTHING

    def start(self, tuning: Tuning) -> None:
        self._tuning, self._least = tuning, [math.inf, math.inf]
        self.steps = self.waited = 0

    def note(self, found: Certificate) -> None:
        """Progress is a fall in the gap, or in a violation that still matters."""
        self.steps += 1
        self.waited += 1
        for k, figure in enumerate([found.error, max(found.violation, self._tolerances.exact)]):
            if figure < 0.7 * self._least[k]:
                self._least[k], self.waited = figure, 0

    def improves(self, found: Certificate, imbalance: float, breaks_rows: bool) -> bool:
        """Those come first that can be mended to a dispatch, then those with a bound."""
        harmless = self._tolerances.violation / 2
        needs_mending = breaks_rows or found.violation > harmless
        mending = found.gap + 10 * self._tolerances.gap if needs_mending else 0.0
        # A violation within the tolerance can still save money, and mislead the next study.
        distance = max(found.gap, self._tolerances.gap * min(found.violation / harmless, 1.0))
        rank = imbalance > harmless, math.isinf(found.lower_bound), distance + mending
        is_better, self._best = rank < self._best, min(rank, self._best)
        return is_better

    @property
    def has_best(self) -> bool:
        return self._best < NOTHING

    @property
    def is_met(self) -> bool:
        return bool(self._best <= (False, False, self._tolerances.gap))

    @property
    def has_ended(self) -> bool:
        is_close = self._best <= (False, False, self._tolerances.gap / 10)
        return (
            self._best <= (False, False, self._tuning.margin * self._tolerances.gap)
            or self.waited >= self._tuning.patience[self.is_met + bool(is_close)]
            or self.steps >= self._tuning.most_steps
        )
