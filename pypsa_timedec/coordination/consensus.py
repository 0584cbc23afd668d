"""From independent pieces to one dispatch: start, iterate, polish."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_timedec.arrays import Floats
from pypsa_timedec.coordination.app import (
    advance,
    flat_start,
    independent_start,
    seam_price,
)
from pypsa_timedec.coordination.exchange import Exchange
from pypsa_timedec.coordination.momentum import Predictor
from pypsa_timedec.coordination.penalties import PenaltyRule
from pypsa_timedec.coordination.polish import Polish
from pypsa_timedec.coordination.steps import Observer, Step
from pypsa_timedec.coordination.stopping import Stopping
from pypsa_timedec.decomposition.decomposition import Decomposition
from pypsa_timedec.failures import TimeLimitError
from pypsa_timedec.problem.dispatch import Point
from pypsa_timedec.problem.program import Certificate
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.workers.pool import Pool


@dataclass(frozen=True)
class Method:
    """How to coordinate, in scaled units."""

    name: str
    predictor: Predictor
    rule: PenaltyRule
    stopping: Stopping
    flat: bool
    multiplier: Floats | None
    polish: bool
    lean: bool


@dataclass
class Outcome:
    """A condition in linopy's words, and the dispatch if there is a feasible one."""

    condition: str
    point: Point | None = None
    certificate: Certificate | None = None
    solvers: Counter[str] = field(default_factory=Counter)
    polish_share: float = 0.0


class Consensus:
    def __init__(
        self, cut: Decomposition, method: Method, pool: Pool, settings: Settings, observer: Observer
    ) -> None:
        self._decomposition, self._method, self._pool = cut, method, pool
        self._settings, self._observer = settings, observer
        self._tolerances = method.stopping.tolerances
        rough = method.stopping.impatient and not cut.problem.program.curvature.any()
        self._exchange = Exchange(cut, pool, replace(settings, rough=rough), observer, method.lean)
        self._polish: Polish | None = None
        self._point: Point | None = None
        self._unbounded = False

    def reach(self) -> Outcome:
        """Return the outcome, or raise if the problem is infeasible or unbounded."""
        method = self._method
        try:
            condition = self._iterate()
            self._gather()
            if method.polish or self._unbounded:
                self._polish = self._new_polish()
                self._polish.run(self._pool, self._observer, everywhere=self._unbounded)
                condition = "suboptimal"
        except TimeLimitError:
            condition = "time_limit"
        polish = self._polish
        point = self._point if polish is None else polish.point
        outcome = Outcome(condition, solvers=self._exchange.solvers)
        if polish is not None:
            outcome.solvers += polish.solvers
            outcome.polish_share = polish.largest_share
        if point is not None:
            found = self._decomposition.problem.certify(point)
            if found.violation <= self._tolerances.violation:
                outcome.point, outcome.certificate = point, found
                if self._tolerances.met_by(found):
                    outcome.condition = "optimal"
        return outcome

    def _iterate(self) -> str:
        """Run APP, and return the condition that holds unless the result proves optimal."""
        method, exchange, stopping = self._method, self._exchange, self._method.stopping
        seams, zero = self._decomposition.seams, np.zeros(len(self._decomposition.seams))
        if method.flat and len(seams):
            hat = flat_start(seams.lower, seams.upper)
        else:
            if condition := self._ends_with(exchange.solve("start", zero, zero, zero, zero)):
                return condition
            hat = independent_start(exchange.copies, exchange.slopes)
        if method.multiplier is not None:
            hat = hat._replace(multiplier=method.multiplier)
        for _ in range(stopping.max_iterations):
            penalties = method.rule.penalties
            step = exchange.solve(
                method.name, seam_price(hat, penalties), penalties.rho, hat.a, hat.b
            )
            if condition := self._ends_with(step):
                return condition
            if stopping.suspects_infeasibility(step):
                self._gather()
                self._new_polish().run(self._pool, _Unobserved())
            elif stopping.wants_checkpoint(step):
                self._gather()
            a, b = exchange.copies.copy()
            iterate = advance(hat, a, b, penalties)
            method.rule.adapt(hat, iterate)
            hat = method.predictor.predict(hat, iterate, penalties)
        return "iteration_limit"

    def _ends_with(self, step: Step) -> str | None:
        """Record a pass, and return a condition if it is the last."""
        if self._observer.record(step):
            return "user_interrupt"
        settled = not len(self._decomposition.seams) or self._converged(step)
        return "suboptimal" if settled or self._method.stopping.hands_over(step) else None

    def _converged(self, step: Step) -> bool:
        if not self._method.stopping.looks_converged(step):
            return False
        return self._method.polish or self._tolerances.met_by(
            self._decomposition.problem.certify(self._gather())
        )

    def _gather(self) -> Point:
        self._point, self._unbounded = self._exchange.gather()
        return self._point

    def _new_polish(self) -> Polish:
        assert self._point is not None
        partition = self._decomposition.partition
        batch = int((partition.stops - partition.starts).max())
        return Polish(
            self._decomposition.problem, self._point, self._settings, self._tolerances, batch
        )


class _Unobserved:
    """For a polish that only tests feasibility, and whose result is thrown away."""

    def begin(self, stage: str) -> None:
        pass

    def progress(self, done: int, total: int) -> None:
        pass

    def record(self, step: Step) -> bool:
        return False
