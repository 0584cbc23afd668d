"""Bring the sub-horizons to agree, by APP: start, and iterate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from timedec_core.app import tuning
from timedec_core.app.acceleration import (
    Anderson,
    Balanced,
    Fixed,
    Nesterov,
    PenaltyRule,
    Plain,
    Predictor,
)
from timedec_core.app.decomposition import Decomposition
from timedec_core.app.exchange import Exchange
from timedec_core.app.partition import Partition
from timedec_core.app.polish import Polish
from timedec_core.app.principle import (
    Iterate,
    advance,
    flat_start,
    independent_start,
    seam_price,
)
from timedec_core.contract import Aside, Context, Incumbent, Result, Step, Tally
from timedec_core.failures import TimeLimitError, UnboundedError
from timedec_core.problem.dispatch import Dispatch, Point
from timedec_core.problem.tolerances import Tolerances


@dataclass
class Stopping:
    """With `impatient`, a polish follows and takes over as soon as APP slows down."""

    tolerances: Tolerances
    impatient: bool
    _last: float = field(default=math.inf, init=False)
    _best: float = field(default=math.inf, init=False)
    _waited: int = field(default=0, init=False)
    _checked: bool = field(default=False, init=False)

    def looks_converged(self, step: Step) -> bool:
        """Copies can agree on a dispatch that is too dear, so the gap counts too."""
        return step.mismatch <= self.tolerances.violation and step.gap <= self.tolerances.gap

    def hands_over(self, step: Step) -> bool:
        slow, self._last = step.mismatch > tuning.WORTHWHILE * self._last, step.mismatch
        return self.impatient and slow

    def suspects_infeasibility(self, step: Step) -> bool:
        """True once at most, when the mismatch has stalled."""
        self._waited += 1
        if step.mismatch < self._best / 2:
            self._best, self._waited = step.mismatch, 0
        if (
            self._checked
            or self._waited < tuning.PATIENCE
            or step.mismatch <= self.tolerances.violation
        ):
            return False
        self._checked = True
        return True


@dataclass(frozen=True)
class App:
    """The user's wishes. The penalties and the multiplier are in the network's units."""

    partition: Partition
    name: str = "a-app"
    flat: bool = False
    #: Whether a polish follows, so that APP need not go to the end.
    polish: bool = True
    max_iterations: int = 0
    penalties: tuple[float | None, float | None, float | None] = (None, None, None)
    multiplier: float | None = None
    #: One scaled unit of cost.
    money: float = 1.0

    @property
    def has_penalties(self) -> bool:
        return any(value is not None for value in self.penalties)

    @property
    def is_steered(self) -> bool:
        """Whoever sets APP's own arguments wants to see it run."""
        return self.has_penalties or self.flat or self.multiplier is not None or not self.polish

    def __call__(self, problem: Dispatch, start: Point | None, context: Context) -> Result:
        with Incumbent(problem, context.tolerances, f"{self.name.upper()} at the seams") as best:
            Consensus(self, best, context).reach()
            if best.iterate is not None and not (self.polish and problem.is_coupled):
                best.offer(best.iterate)
        best.tidy()
        return best.result()


class Consensus:
    def __init__(self, app: App, incumbent: Incumbent, context: Context) -> None:
        self._app, self._incumbent, self._context = app, incumbent, context
        problem, partition = incumbent.problem, app.partition
        if not problem.is_coupled:  # An overlap would only be solved twice.
            partition = replace(partition, overlap=0)
        decomposition = Decomposition(problem, partition)
        self._shared = shared = decomposition.shared
        self._rule: PenaltyRule = Balanced(shared.extent)
        if app.has_penalties:
            self._rule = Fixed(*app.penalties, shared.unit**2 / app.money)
        accelerated = Nesterov() if app.has_penalties else Anderson()
        self._predictor: Predictor = Plain() if app.name == "app" else accelerated
        self._stopping = Stopping(context.tolerances, app.polish and not app.has_penalties)
        rough = self._stopping.impatient and not incumbent.problem.program.curvature.any()
        self._exchange = Exchange(
            decomposition,
            context,
            replace(context.settings, rough=rough),
            stay=len(shared) > 0 and app.max_iterations > 0,
        )

    def reach(self) -> None:
        """Leave the last iterate with the incumbent. A sub-horizon alone may be unbounded."""
        try:
            self._incumbent.ending = Result(self._iterate())
            self._incumbent.iterate = self._exchange.gather()
        except TimeLimitError:
            if (point := self._exchange.last_known()) is not None:
                self._incumbent.iterate = point
                self._incumbent.offer(point)
            raise
        finally:
            self._exchange.close()
        if self._exchange.unbounded:
            raise UnboundedError

    def _iterate(self) -> str:
        app, exchange, zero = self._app, self._exchange, np.zeros(len(self._shared))
        if app.flat and len(self._shared):
            hat = flat_start(self._shared.lower, self._shared.upper)
        else:
            if status := self._ends_with(exchange.solve("start", zero, zero, zero, zero)):
                return status
            hat = independent_start(exchange.copies, exchange.slopes)
        if app.multiplier is not None:
            hat = hat._replace(multiplier=app.multiplier * self._shared.unit / app.money)
        for _ in range(app.max_iterations):
            penalties = self._rule.penalties
            step = exchange.solve(app.name, seam_price(hat, penalties), penalties.rho, hat.a, hat.b)
            if status := self._ends_with(step):
                return status
            self._look_closer(step)
            hat = self._predict(hat)
        return "iteration_limit"

    def _predict(self, hat: Iterate) -> Iterate:
        penalties = self._rule.penalties
        a, b = self._exchange.copies.copy()
        iterate = advance(hat, a, b, penalties)
        self._rule.adapt(hat, iterate)
        return self._predictor.predict(hat, iterate, penalties)

    def _look_closer(self, step: Step) -> None:
        """A polish on the side tells why a mismatch stalls; a time limit needs a dispatch."""
        context = self._context
        if self._stopping.suspects_infeasibility(step):
            aside = replace(context, observer=Aside(), tally=Tally())
            polish = Polish(self._app.partition.first_window)
            if (found := polish(self._incumbent.problem, self._exchange.gather(), aside)).is_final:
                found.checked()
        elif step.mismatch <= context.tolerances.violation and context.has_spent(tuning.HURRY):
            self._incumbent.offer(self._exchange.gather())

    def _ends_with(self, step: Step) -> str | None:
        """Record a pass, and return a status if it is the last."""
        if self._context.observer.record(step):
            return "user_interrupt"
        settled = not len(self._shared) or self._converged(step)
        return "suboptimal" if settled or self._stopping.hands_over(step) else None

    def _converged(self, step: Step) -> bool:
        if not self._stopping.looks_converged(step):
            return False
        if not self._app.polish:
            self._incumbent.offer(self._exchange.gather())
        return self._app.polish or self._incumbent.is_optimal
