"""Find where an infeasible problem fails, by relaxing its rows with penalised slack variables."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, renumber, rows_touching, sums
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError
from pypsa_timedec.core.problem.bounds import bounds_as_rows
from pypsa_timedec.core.problem.coupling import budgets
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.scaled import Scaled
from pypsa_timedec.core.screening.screened import Screened
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.workers.pool import Call

#: Penalties by kind of row. What the user can most easily relax is cheapest, so that unserved load
#: is reported only if nothing else helps.
#: The rows that keep an asset within its own capacity have the highest penalty.
CUT, BUDGET, LIMIT, RAMP, SIZE = 1.0, 2.0, 5.0, 30.0, 100.0
STORAGE, BALANCE, CAPACITY = 300.0, 1000.0, 10_000.0
#: Explaining a proven infeasibility may take as long as the run so far, and at least this long.
MIN_EXPLANATION_SECONDS = 5.0
#: The maximum number of snapshots, and of rows, that a ray marks as suspects.
MAX_SUSPECTS = 4
#: Rows may be relaxed by this share of the tolerance. The rest is for the solve that follows.
RELAXED_SHARE_OF_TOLERANCE = 0.95


class ConstraintViolations(NamedTuple):
    """By how much rows, column bounds and cuts are violated.

    A row or column with a positive amount is below its lower limit.
    """

    rows: Floats
    columns: Floats
    cuts: Cuts
    cut_amounts: Floats

    @property
    def worst(self) -> float:
        amounts = np.concatenate([self.rows, self.columns, self.cut_amounts])
        return float(np.abs(amounts).max(initial=0.0))

    def beyond(self, noise: float) -> ConstraintViolations:
        rows, columns = (part * (np.abs(part) > noise) for part in (self.rows, self.columns))
        violated = self.cut_amounts > noise
        return ConstraintViolations(rows, columns, self.cuts[violated], self.cut_amounts[violated])

    def relax(self, problem: Dispatch) -> Dispatch:
        """Return the problem with its limits relaxed by these violations."""
        program = replace(
            problem.program,
            row_lower=problem.program.row_lower - self.rows,
            row_upper=problem.program.row_upper - self.rows,
            lower=problem.program.lower - self.columns.clip(min=0.0),
            upper=problem.program.upper - self.columns.clip(max=0.0),
        )
        return replace(
            problem, program=program, allowed_excess=float(self.cut_amounts.max(initial=0.0))
        )


def is_proof(ray: Point | None, tolerance: float) -> bool:
    """Tell whether a ray shows that some row is violated by more than the tolerance."""
    return ray is not None and tolerance * np.abs(np.append(ray.y, ray.cuts.dual)).sum() < 1


def diagnose(
    scaled: Scaled, claim: InfeasibleError, context: Context, is_proven: bool
) -> ConstraintViolations:
    """Return the unavoidable violations, after a method has called the problem infeasible."""
    return _Diagnosis(scaled, context).of(claim, is_proven)


class _Diagnosis:
    def __init__(self, scaled: Scaled, context: Context) -> None:
        self._problem, self._tolerance = scaled.problem, context.tolerances.violation
        self._pool, self._settings = context.pool, context.settings
        allowed_seconds = max(time.time() - self._settings.started, MIN_EXPLANATION_SECONDS)
        deadline = min(self._settings.deadline, time.time() + allowed_seconds)
        self._time_limited = replace(self._settings, deadline=deadline)
        self._prices = _prices(scaled)
        program = self._problem.program
        is_limited = np.isfinite(program.upper) | (program.lower > 0)
        self._limited = is_limited & self._problem.is_investment & (program.lower < program.upper)

    def of(self, claim: InfeasibleError, is_proven: bool) -> ConstraintViolations:
        """Look for a cause beyond the tolerance in the suspected snapshots, and then in all."""
        if claim.ray is not None:
            return self._from_ray(claim.ray)
        suspects = np.array(claim.snapshots, dtype=int)
        settings = self._time_limited if is_proven else self._settings
        if 0 < len(suspects) < self._problem.n_snapshots:
            found = self._within(suspects, settings)
            if found.worst > self._tolerance:
                return found
        return self._within(np.arange(self._problem.n_snapshots), settings)

    def _within(self, snapshots: Ints, settings: Settings) -> ConstraintViolations:
        """Relax the bounds of capacities only if an energy balance is violated otherwise."""
        for columns in (np.zeros_like(self._limited), self._limited):
            make = partial(
                ElasticProblem.around, self._problem, snapshots, self._prices, columns, settings
            )
            found: ConstraintViolations = self._pool.run(
                [Call(make, "violations", (self._tolerance,))]
            )[0]
            if found.worst <= self._tolerance:
                return found
            found = found.beyond(settings.tolerances.violation)
            if not (self._limited.any() and found.rows[self._prices >= STORAGE].any()):
                break
        return found

    def _from_ray(self, ray: Point) -> ConstraintViolations:
        """Search the snapshots that the ray weights most, or else read the cause from the ray."""
        problem, suspected = self._problem, self._suspected_by(ray)
        with contextlib.suppress(TimeLimitError, SolverError, InfeasibleError):
            found = self._within(
                problem.largest_dual_snapshots(ray, MAX_SUSPECTS), self._time_limited
            )
            if found.worst > self._tolerance:
                return found
            if not is_proof(ray, self._tolerance):
                settings = (
                    self._time_limited if suspected.worst > self._tolerance else self._settings
                )
                return self._within(np.arange(problem.n_snapshots), settings)
        return suspected

    def _suspected_by(self, ray: Point) -> ConstraintViolations:
        """Pick the kind of row with the largest dual per penalty, and bound its violation below."""
        program, y = self._problem.with_cuts(ray)
        dual_activity = program.matrix.T @ y
        has_limit = np.where(dual_activity > 0, program.upper < np.inf, program.lower > 0)
        dual_activity *= self._limited & has_limit
        # As in `_within`, a capacity must not be chosen merely because it helps in every snapshot.
        size_price = SIZE * max(self._problem.n_snapshots / MAX_SUSPECTS, 1)
        duals = np.concatenate([ray.y, -dual_activity, ray.cuts.dual])
        prices = np.append(self._prices, np.repeat([size_price, CUT], [len(ray.x), len(ray.cuts)]))
        best = np.argmax(np.abs(duals) / prices)
        weight = np.abs(duals) * (prices == prices[best])
        suspected = np.argsort(-weight)[: min(MAX_SUSPECTS, (weight > weight[best] / 2).sum())]
        amounts = sums(suspected, np.sign(duals[suspected]) / weight.sum(), len(duals))
        rows, columns, cuts = np.split(amounts, np.cumsum([len(ray.y), len(ray.x)]))
        return ConstraintViolations(rows, columns, ray.cuts, -cuts).beyond(0.0)


def _prices(scaled: Scaled) -> Floats:
    """Return each row's penalty for being violated."""
    problem, program = scaled.problem, scaled.problem.program
    price = np.full(program.n_rows, LIMIT)
    is_timed = rows_touching(program.matrix, ~problem.is_investment)
    price[is_timed & rows_touching(program.matrix, problem.is_investment)] = CAPACITY
    price[problem.coupling] = RAMP
    price[(program.row_lower == program.row_upper) & (np.diff(program.matrix.indptr) > 1)] = STORAGE
    price[budgets(problem)] = BUDGET
    price[problem.is_kirchhoff] = np.inf
    price[scaled.balances] = BALANCE
    return price


@dataclass(frozen=True)
class ElasticProblem:
    """Some snapshots of a problem, without cost, and with slack on its rows."""

    problem: Dispatch
    settings: Settings
    #: What each slack adds to the violations of the whole problem's rows, and of its columns.
    of_rows: Sparse
    of_columns: Sparse
    is_soft: Mask

    @classmethod
    def around(
        cls, problem: Dispatch, snapshots: Ints, prices: Floats, limited: Mask, settings: Settings
    ) -> ElasticProblem:
        """The bounds of the `limited` columns are relaxed too."""
        whole, snapshots = problem.program, np.append(snapshots, problem.n_snapshots)
        outside = ~problem.mask(snapshots)[problem.snapshot]
        rows, columns = problem.rows_of(snapshots), problem.columns_of(snapshots)
        rows = rows[~rows_touching(whole.matrix[rows], outside)]
        part = problem.select(columns, rows)
        program, sizes = bounds_as_rows(part.program, np.flatnonzero(limited[columns]))
        program.lower[sizes] = np.minimum(part.program.lower[sizes], 0.0)

        prices = np.append(prices[rows], np.full(len(sizes), SIZE))
        limits = np.abs([program.row_lower, program.row_upper])
        side, soft = np.nonzero(np.isfinite(limits) & np.isfinite(prices))
        signs, zero = 1.0 - 2.0 * side, np.zeros(len(columns))
        elastic = replace(program, cost=zero, curvature=zero).with_slacks(soft, signs, prices[soft])
        # With finite bounds on the slacks, their rows can still be screened.
        elastic.upper[len(zero) :] = 10 * limits[np.isfinite(limits)].sum() + 1e4

        home = np.append(problem.home[rows], part.snapshot[sizes])[soft]
        slacks = elastic.matrix[:, len(zero) :]
        of_rows = renumber(slacks[: len(rows)].T.tocsr(), rows, whole.n_rows)
        of_columns = renumber(slacks[len(rows) :].T.tocsr(), columns[sizes], whole.n_columns)
        return cls(part.extended(elastic, home), settings, of_rows, of_columns, np.isfinite(prices))

    def violations(self, tolerance: float) -> ConstraintViolations:
        """Return violations, which exceed the tolerance only if those of every point do.

        Minimising the sum of slacks may put on one row a violation that several could share.
        """
        solver = Screened(self.problem, self.settings, cut_price=CUT)
        found, point = self._solved(solver, 0.0), solver.point
        penalty_cost = self.problem.program.objective(point.x) + CUT * found.cut_amounts.sum()
        duals = np.abs(np.append(point.y[self.is_soft], point.cuts.dual)).sum()
        if found.worst <= tolerance or penalty_cost > tolerance * duals:
            return found
        program, most = self.problem.program, RELAXED_SHARE_OF_TOLERANCE * tolerance
        upper = np.where(program.cost > 0, most, program.upper)
        shared = replace(self.problem, program=replace(program, upper=upper), allowed_excess=most)
        with contextlib.suppress(InfeasibleError):
            return self._solved(Screened(shared, self.settings), most)
        return found

    def _solved(self, solver: Screened, allowed_excess: float) -> ConstraintViolations:
        solver.solve()
        x, cuts = solver.point.x, solver.point.cuts
        slack, excess = x[len(x) - self.of_rows.shape[0] :], cuts.excess(x) + allowed_excess
        return ConstraintViolations(
            slack @ self.of_rows, slack @ self.of_columns, cuts, excess
        ).beyond(0.0)
