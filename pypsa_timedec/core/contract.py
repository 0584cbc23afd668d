"""What every method is given, and what it returns: `method(problem, start, context) -> Result`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import InfeasibleError, SolveError, SolverError
from pypsa_timedec.core.problem.cuts import no_tags
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tidying import denoised_points
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE, Certificate, Tolerances

Method: TypeAlias = Callable[[Dispatch, "Start", Context], "Result"]


@dataclass(frozen=True)
class Iterate:
    """An iterate of the interior-point method, by the problem's columns and rows, in scaled units.

    It is not postsolved: a column or a row that the method did not work on has NaN.
    """

    x: Floats
    y: Floats
    #: The security constraints that were rows, and their duals.
    tags: np.ndarray
    cut_duals: Floats
    #: The barrier parameter, in units of cost.
    mu: float
    #: A checksum of the problem, below 2**32.
    checksum: int


@dataclass(frozen=True)
class Start:
    """A warm start. It changes the solve time, and never the optimum."""

    #: Values and duals near the optimum, in the problem's scaled units. They may be infeasible.
    point: Point | None = None
    #: The tags of the security constraints that are known to bind. They hold in any units.
    binding: np.ndarray = field(default_factory=no_tags)
    #: First an iterate that is well inside the bounds, and then any later one.
    iterates: tuple[Iterate, ...] = ()

    @classmethod
    def at(cls, point: Point) -> Start:
        return cls(point, point.cuts.tags[np.abs(point.cuts.dual) > DUAL_NOISE])

    def without_point(self) -> Start:
        return Start(binding=self.binding)

    def applied_to(self, problem: Dispatch) -> Dispatch:
        """Return the problem whose screening begins with the binding constraints."""
        return replace(problem, binding=self.binding) if len(self.binding) else problem


@dataclass(frozen=True)
class Result:
    """The `status` is a termination condition as linopy names it, or "error"."""

    status: str = "suboptimal"
    #: The best feasible point, and its certificate: cost, violation and lower bound.
    point: Point | None = None
    certificate: Certificate | None = None
    #: What was done, in words.
    approach: str = ""
    #: The warm start for the next method.
    start: Start = field(default_factory=Start)
    #: What ended the method early, with the details that go with the status.
    failure: SolveError | None = None

    @classmethod
    def of_failure(cls, failure: SolveError) -> Result:
        # A traceback would keep all of the method's arrays alive.
        failure.__context__ = None
        return cls(failure.status, failure=failure.with_traceback(None))

    @property
    def is_final(self) -> bool:
        """Whether the status ends the solve, so that no further method is tried."""
        return self.status in ("optimal", "time_limit", "infeasible", "unbounded", "error")

    @property
    def infeasibility(self) -> InfeasibleError:
        """The infeasibility certificate or the suspected snapshots, if there are any."""
        return self.failure if isinstance(self.failure, InfeasibleError) else InfeasibleError()

    def then(self, later: Result) -> Result:
        """Combine this result with a later one. This is the one rule for which answer is kept.

        The later point is kept if it is optimal, or its gap is no wider. Schedules share their
        lower bound, so the cheaper one is kept. A feasible point overrides a later claim of
        infeasibility or an error, and one with a finite bound overrides a claim of unboundedness.
        """
        old, new = self.certificate, later.certificate
        if old is None or new is None:
            best = later if old is None else self
        elif new.has_shared_bound:
            best = later if new.cost <= old.cost else self
        else:
            best = later if later.status == "optimal" or new.gap <= old.gap else self
        status = "optimal" if best.status == "optimal" else later.status
        if (found := best.certificate) is not None:
            is_bounded = math.isfinite(found.error)
            if status in ("infeasible", "error") or (status == "unbounded" and is_bounded):
                status = "suboptimal"
            elif status == "optimal" and best.status != "optimal":
                status = best.status
            elif status == "unbounded":
                best = later
        approach = ", then ".join(filter(None, [self.approach, later.approach]))
        failure = later.failure if status == later.status else None
        return Result(status, best.point, best.certificate, approach, later.start, failure)

    def point_or_raise(self) -> Point:
        """Return the point, or raise the failure. For a method that calls another."""
        if self.failure is not None:
            raise self.failure
        if self.point is None:
            raise SolverError("no feasible dispatch was found")
        return self.point


def in_turn(methods: Iterable[Method], problem: Dispatch, start: Start, context: Context) -> Result:
    """Run each method from where the last one ended, until one ends the solve."""
    result = Result(start=start)
    for method in methods:
        result = result.then(method(problem, result.start, context))
        if result.is_final:
            break
    return result


@dataclass
class Incumbent:
    """A method's best feasible point so far. As a context manager, it catches a failure."""

    problem: Dispatch
    tolerances: Tolerances
    approach: str = ""
    #: The method's latest iterate, feasible or not.
    start: Start = field(default_factory=Start)
    #: How the method ended, unless the point is optimal.
    ending: Result = field(default_factory=Result)
    _best: Result = field(default_factory=Result)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> bool:
        if isinstance(error, np.linalg.LinAlgError):
            error = SolverError(str(error))
        if isinstance(error, SolveError):
            self.ending = Result.of_failure(error)
        return isinstance(error, SolveError)

    @property
    def point(self) -> Point | None:
        return self._best.point

    @property
    def certificate(self) -> Certificate | None:
        return self._best.certificate

    @property
    def is_optimal(self) -> bool:
        return self._best.status == "optimal"

    def result(self) -> Result:
        return self._best.then(replace(self.ending, approach=self.approach, start=self.start))

    def offer(self, point: Point, certificate: Certificate | None = None) -> None:
        """Keep a point if it is feasible, and the better answer."""
        found = certificate or self.problem.certify(point)
        best = self._best.then(self._as_result(point, found))
        if (
            best.point is point
            and found.violation <= self.tolerances.violation
            and self._is_secure(point)
        ):
            self._best = best

    def offer_if_optimal(self, point: Point) -> None:
        """Replace an optimal point by another, unless that violates the rows by clearly more."""
        found, old = self.problem.certify(point), self.certificate
        allowed = self.tolerances.exact + (0.0 if old is None else 2 * old.violation)
        if self.tolerances.met_by(found) and found.violation <= allowed:
            self.offer(point, found)

    def set_bound(self, bound: float) -> None:
        """Set a lower bound that holds for all schedules."""
        if self.point is not None and self.certificate is not None:
            self._best = self._as_result(self.point, self.certificate.with_bound(bound))

    def tidy(self) -> None:
        """Remove numerical noise from the point, as far as that does not increase its violation."""
        if self.point is None or self.certificate is None:
            return
        allowed = max(self.certificate.violation, self.tolerances.exact)
        for denoised in denoised_points(self.problem, self.point):
            if self.problem.excess(denoised).max(initial=0.0) <= allowed:
                self.offer(denoised)
            if self.point is denoised:
                return

    def _as_result(self, point: Point, found: Certificate) -> Result:
        return Result("optimal" if self.tolerances.met_by(found) else "suboptimal", point, found)

    def _is_secure(self, point: Point) -> bool:
        """Check the outages again: each solve may have checked them with other capacities."""
        problem, allowed = self.problem, self.tolerances.violation
        if not (problem.has_capacities and math.isfinite(allowed)):
            return True
        return problem.is_secure(point.x, allowed)
