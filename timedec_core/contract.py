"""What every method is given, and what it returns: `method(problem, start, context) -> Result`."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from timedec_core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from timedec_core.problem.dispatch import Dispatch, Point
from timedec_core.problem.scaling import Scaling
from timedec_core.problem.tidying import tidier_points
from timedec_core.problem.tolerances import Certificate, Tolerances
from timedec_core.solvers.base import Settings
from timedec_core.workers.pool import Pool

Method: TypeAlias = Callable[[Dispatch, Point | None, "Context"], "Result"]


@dataclass(frozen=True)
class Result:
    """The `status` is a condition in linopy's words, or "error". A `point` is feasible."""

    status: str = "suboptimal"
    point: Point | None = None
    #: The point's cost and violation, and a lower bound.
    certificate: Certificate | None = None
    #: In words, what was done, and why it ended as it did.
    approach: str = ""
    reason: str = ""
    #: Where the method stood at its end, feasible or not. Another can go on from there.
    iterate: Point | None = None
    #: If "infeasible": duals that prove it, or else the snapshots to look at.
    ray: Point | None = None
    suspects: Sequence[int] = ()
    #: If "unbounded": a column that runs away, if one is known.
    runaway: int | None = None

    @property
    def is_final(self) -> bool:
        """Whether no other method should go on from here."""
        return self.status in ("time_limit", "infeasible", "unbounded", "error")

    def then(self, later: Result) -> Result:
        """Return the result of both methods in turn: the later one's, with the better point."""
        later = replace(
            later, approach=", then ".join(filter(None, [self.approach, later.approach]))
        )
        if self.certificate is None or later.status == "optimal":
            return later
        if later.certificate is not None and later.certificate.gap <= self.certificate.gap:
            return later
        status = "optimal" if self.status == "optimal" else later.status
        return replace(later, status=status, point=self.point, certificate=self.certificate)

    def checked(self) -> Point:
        """Return the point of a method that was run to its end, or raise why there is none."""
        if self.status == "time_limit":
            raise TimeLimitError
        if self.status == "infeasible":
            raise InfeasibleError(self.suspects, self.ray)
        if self.status == "unbounded":
            raise UnboundedError(self.runaway)
        if self.point is None:
            raise SolverError(self.reason or "no feasible dispatch was found")
        return self.point


@dataclass
class Tally:
    """The answers of each solver, and the largest share of the free variables in one solve."""

    solvers: Counter[str] = field(default_factory=Counter)
    polish_share: float = 0.0


@dataclass(frozen=True)
class Context:
    """The `tolerances` of the whole, the `settings` of each solve, who works, and who watches.

    If `lean`, workers keep nothing between solves, which takes longer and much less memory.
    """

    tolerances: Tolerances
    settings: Settings
    pool: Pool
    observer: Observer
    lean: bool = False
    tally: Tally = field(default_factory=Tally)

    def has_spent(self, share: float) -> bool:
        """Tell whether this share of the time limit is gone. Until then it changes nothing."""
        started, deadline = self.settings.started, self.settings.deadline
        return time.time() - started > share * (deadline - started)

    def aside(self) -> Context:
        """Return the context for work that is no part of the history."""
        return replace(self, observer=Aside(self.observer), tally=Tally(self.tally.solvers))

    @contextmanager
    def unhurried(self) -> Iterator[Context]:
        """Yield the same workers without any time limit."""
        deadline, self.pool.deadline = self.pool.deadline, np.inf
        try:
            settings = replace(self.settings, deadline=np.inf, solve_seconds=np.inf)
            yield replace(self, settings=settings)
        finally:
            self.pool.deadline = deadline


class Step(NamedTuple):
    """What one pass did, in scaled units."""

    stage: str
    solves: int
    snapshots: int
    mismatch: float
    relative_mismatch: float
    cost: float
    lower_bound: float
    gap: float
    solve_seconds: float = math.nan
    slowest_solve: float = math.nan

    @classmethod
    def of(cls, stage: str, found: Certificate, lengths: list[int], seconds: list[float]) -> Step:
        """Describe a pass over windows of these `lengths`, by the certificate of its result."""
        figures = found.violation, math.nan, found.cost, found.lower_bound, found.gap
        return cls(
            stage, len(lengths), sum(lengths), *figures, sum(seconds), max(seconds, default=0.0)
        )


class Observer(Protocol):
    def measure_in(self, scaling: Scaling) -> None:
        """Note the units of the steps to come."""

    def begin(self, stage: str) -> None:
        """Note that a pass begins."""

    def progress(self, done: int, total: int) -> None:
        """Note how many solves of the current pass have finished."""

    def record(self, step: Step) -> bool:
        """Note a finished pass, and return whether the user asks to stop iterating."""


class Aside:
    """For work that is no part of the history, though an `observer` still sees it progress."""

    def __init__(self, observer: Observer | None = None) -> None:
        self._observer = observer

    def measure_in(self, scaling: Scaling) -> None:
        pass

    def begin(self, stage: str) -> None:
        pass

    def progress(self, done: int, total: int) -> None:
        if self._observer is not None:
            self._observer.progress(done, total)

    def record(self, step: Step) -> bool:
        return False


@dataclass
class Incumbent:
    """A method's best feasible point so far. As a context, it notes what ends the method early."""

    problem: Dispatch
    tolerances: Tolerances
    approach: str = ""
    point: Point | None = None
    certificate: Certificate | None = None
    iterate: Point | None = None
    #: Why the method ended, unless the point is optimal.
    ending: Result = field(default_factory=Result)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> bool:
        match error:
            case TimeLimitError():
                self.ending = Result("time_limit")
            case InfeasibleError():
                self.ending = Result("infeasible", ray=error.ray, suspects=error.snapshots)
            case UnboundedError():
                self.ending = Result("unbounded", runaway=error.column)
            case SolverError() | np.linalg.LinAlgError():
                self.ending = Result("error", reason=str(error))
            case _:
                return False
        return True

    def result(self) -> Result:
        return replace(
            self.ending,
            status="optimal" if self.is_optimal else self.ending.status,
            point=self.point,
            certificate=self.certificate,
            approach=self.approach,
            iterate=self.iterate,
        )

    @property
    def is_optimal(self) -> bool:
        return self.certificate is not None and self.tolerances.met_by(self.certificate)

    def offer(self, point: Point, certificate: Certificate | None = None) -> None:
        """Keep a feasible point, unless its gap is too wide and wider than the last one's."""
        found = certificate or self.problem.certify(point)
        widest = max(self.certificate.gap, self.tolerances.gap) if self.certificate else math.inf
        if (
            found.violation <= self.tolerances.violation
            and found.gap <= widest
            and self._is_secure(point)
        ):
            self.point, self.certificate = point, found

    def _is_secure(self, point: Point) -> bool:
        """Each solve checks its own outages, but perhaps at other capacities than these."""
        problem, allowed = self.problem, self.tolerances.violation
        if not (problem.has_capacities and math.isfinite(allowed)):
            return True
        return problem.is_secure(point.x, allowed)

    def tidy(self) -> None:
        """Clear as much noise from the point as leaves it no less feasible."""
        if self.point is None or self.certificate is None:
            return
        allowed = max(self.certificate.violation, self.tolerances.exact)
        for tidier in tidier_points(self.problem, self.point):
            if self.problem.excess(tidier).max(initial=0.0) <= allowed:
                self.offer(tidier)
            if self.point is tidier:
                return
