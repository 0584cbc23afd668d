"""The APP iteration, which makes the sub-horizons agree on their shared variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_timedec.core.app import tuning
from pypsa_timedec.core.app.acceleration import (
    Anderson,
    FixedPenalties,
    Nesterov,
    NoAcceleration,
    PenaltyRule,
    Predictor,
    ResidualBalancing,
)
from pypsa_timedec.core.app.decomposition import Decomposition
from pypsa_timedec.core.app.exchange import Exchange
from pypsa_timedec.core.app.partition import Partition
from pypsa_timedec.core.app.polish import Polish
from pypsa_timedec.core.app.principle import (
    AppIterate,
    advance,
    flat_start,
    independent_start,
    seam_price,
)
from pypsa_timedec.core.context import Context, ProgressOnlyObserver, SolveStatistics, Step
from pypsa_timedec.core.contract import Incumbent, Result, Start
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.repair import repair


@dataclass
class Stopping:
    """With `hands_over_early`, a polish follows and takes over as soon as APP slows down."""

    tolerances: Tolerances
    hands_over_early: bool
    _last: float = field(default=math.inf, init=False)
    _best: float = field(default=math.inf, init=False)
    _stalled_iterations: int = field(default=0, init=False)
    _checked: bool = field(default=False, init=False)

    def looks_converged(self, step: Step) -> bool:
        """Copies can agree on a dispatch that is too expensive, so the gap counts too."""
        return step.mismatch <= self.tolerances.violation and step.gap <= self.tolerances.gap

    def hands_over(self, step: Step) -> bool:
        slow, self._last = (
            step.mismatch > tuning.REQUIRED_MISMATCH_REDUCTION * self._last,
            step.mismatch,
        )
        return self.hands_over_early and slow

    def suspects_infeasibility(self, step: Step) -> bool:
        """True once at most, when the mismatch has stalled."""
        self._stalled_iterations += 1
        if step.mismatch < self._best / 2:
            self._best, self._stalled_iterations = step.mismatch, 0
        if (
            self._checked
            or self._stalled_iterations < tuning.STALL_ITERATIONS
            or step.mismatch <= self.tolerances.violation
        ):
            return False
        self._checked = True
        return True


@dataclass(frozen=True)
class AppSettings:
    """The user's arguments. The penalties and the multiplier are in the network's units."""

    name: str = "a-app"
    flat: bool = False
    #: Whether a polish follows, so that APP need not go to the end.
    polish: bool = True
    max_iterations: int = 0
    penalties: tuple[float | None, float | None, float | None] = (None, None, None)
    multiplier: float | None = None

    @property
    def has_penalties(self) -> bool:
        return any(value is not None for value in self.penalties)

    @property
    def is_tuned_by_user(self) -> bool:
        """Whether the user set one of APP's own arguments, and so expects APP to run."""
        return self.has_penalties or self.flat or self.multiplier is not None


@dataclass(frozen=True)
class App:
    partition: Partition
    settings: AppSettings

    def __call__(self, problem: Dispatch, start: Start, context: Context) -> Result:
        approach = f"{self.settings.name.upper()} at the seams"
        with Incumbent(start.applied_to(problem), context.tolerances, approach, start) as best:
            Consensus(self.partition, self.settings, best, context).run()
        is_cut_short, point = best.ending.status == "time_limit", best.start.point
        if point is not None and (
            is_cut_short or not (self.settings.polish and problem.is_coupled)
        ):
            best.offer(point)
        if is_cut_short:
            repair(best, point, context)
        best.tidy()
        return best.result()


class Consensus:
    def __init__(
        self, partition: Partition, app: AppSettings, incumbent: Incumbent, context: Context
    ) -> None:
        self._app, self._incumbent, self._context = app, incumbent, context
        problem, self._window = incumbent.problem, partition.first_window
        if not problem.is_coupled:  # An overlap would only be solved twice.
            partition = replace(partition, overlap=0)
        decomposition = Decomposition(problem, partition)
        self._shared = shared = decomposition.shared
        self._rule: PenaltyRule = ResidualBalancing(shared.extent)
        if app.has_penalties:
            self._rule = FixedPenalties(*app.penalties, shared.unit**2 / problem.money)
        accelerated = Nesterov() if app.has_penalties else Anderson()
        self._predictor: Predictor = NoAcceleration() if app.name == "app" else accelerated
        self._stopping = Stopping(context.tolerances, app.polish and not app.has_penalties)
        approximate_quadratic = (
            self._stopping.hands_over_early and not problem.program.curvature.any()
        )
        settings, will_iterate = (
            replace(context.settings, approximate_quadratic=approximate_quadratic),
            len(shared) * app.max_iterations > 0,
        )
        self._exchange = Exchange(
            decomposition, context, settings, will_iterate, incumbent.start.point
        )

    def run(self) -> None:
        """Store the last iterate in the incumbent, unless a sub-horizon alone is unbounded."""
        incumbent, exchange = self._incumbent, self._exchange
        try:
            incumbent.ending = Result(self._iterate())
            exchange.fetch()
        finally:
            exchange.close()
            if (point := exchange.last_known()) is not None:
                incumbent.start = Start.at(point)
        if exchange.unbounded:
            incumbent.start, incumbent.ending = incumbent.start.without_point(), Result()

    def _iterate(self) -> str:
        app, exchange, zero = self._app, self._exchange, np.zeros(len(self._shared))
        if app.flat and len(self._shared):
            hat = flat_start(self._shared.lower, self._shared.upper)
        else:
            if status := self._ends_with(exchange.solve("start", zero, zero, zero, zero)):
                return status
            hat = independent_start(exchange.copies, exchange.reduced_costs)
        if app.multiplier is not None:
            hat = hat._replace(
                multiplier=app.multiplier * self._shared.unit / self._incumbent.problem.money
            )
        for _ in range(app.max_iterations):
            penalties = self._rule.penalties
            step = exchange.solve(app.name, seam_price(hat, penalties), penalties.rho, hat.a, hat.b)
            if status := self._ends_with(step):
                return status
            self._check_progress(step)
            hat = self._predict(hat)
        return "iteration_limit"

    def _predict(self, hat: AppIterate) -> AppIterate:
        penalties = self._rule.penalties
        a, b = self._exchange.copies.copy()
        iterate = advance(hat, a, b, penalties)
        self._rule.adapt(hat, iterate)
        return self._predictor.predict(hat, iterate, penalties)

    def _check_progress(self, step: Step) -> None:
        """Test a stalled mismatch for infeasibility; keep feasible iterates if time is short."""
        context = self._context
        if self._stopping.suspects_infeasibility(step):
            unrecorded = replace(
                context.unrecorded(), observer=ProgressOnlyObserver(), statistics=SolveStatistics()
            )
            start = Start.at(self._exchange.gather())
            if failure := Polish(self._window)(self._incumbent.problem, start, unrecorded).failure:
                raise failure
        elif step.mismatch <= context.tolerances.violation and context.has_spent(
            tuning.TIME_SHARE_BEFORE_FALLBACK
        ):
            self._incumbent.offer(self._exchange.gather())

    def _ends_with(self, step: Step) -> str | None:
        """Record a pass, and return a status if it is the last."""
        if self._context.observer.record(step):
            return "user_interrupt"
        self._context.checkpoints.offer(lambda: Start.at(self._exchange.gather()))
        converged = not len(self._shared) or self._converged(step)
        return "suboptimal" if converged or self._stopping.hands_over(step) else None

    def _converged(self, step: Step) -> bool:
        if not self._stopping.looks_converged(step):
            return False
        if not self._app.polish:
            self._incumbent.offer(self._exchange.gather())
        return self._app.polish or self._incumbent.is_optimal
