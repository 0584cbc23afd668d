"""Find where an infeasible problem fails, by letting its rows give way at a price."""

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

#: What the user can most easily relax is the cheapest, so that unserved load comes late.
#: Last come the rows that hold an asset within its own capacity.
CUT, BUDGET, LIMIT, RAMP, SIZE = 1.0, 2.0, 5.0, 30.0, 100.0
STORAGE, BALANCE, CAPACITY = 300.0, 1000.0, 10_000.0
#: Once infeasibility is proven, explaining it takes no longer than the run so far, or so long.
PATIENT_SECONDS = 5.0
#: The snapshots on which a ray weighs most, and the rows that it blames, at most.
SUSPECTS = 4
#: Rows may give way by this share of the tolerance. The rest is for the solve that follows.
SHARED_OUT = 0.95


class Shortfalls(NamedTuple):
    """How far rows, columns' limits and cuts must give way; a positive amount falls short."""

    rows: Floats
    columns: Floats
    cuts: Cuts
    cut_amounts: Floats

    @property
    def worst(self) -> float:
        amounts = np.concatenate([self.rows, self.columns, self.cut_amounts])
        return float(np.abs(amounts).max(initial=0.0))

    def beyond(self, noise: float) -> Shortfalls:
        rows, columns = (part * (np.abs(part) > noise) for part in (self.rows, self.columns))
        broken = self.cut_amounts > noise
        return Shortfalls(rows, columns, self.cuts[broken], self.cut_amounts[broken])

    def granted(self, problem: Dispatch) -> Dispatch:
        """Return the problem with its limits moved by what they lack."""
        program = replace(
            problem.program,
            row_lower=problem.program.row_lower - self.rows,
            row_upper=problem.program.row_upper - self.rows,
            lower=problem.program.lower - self.columns.clip(min=0.0),
            upper=problem.program.upper - self.columns.clip(max=0.0),
        )
        return replace(problem, program=program, leeway=float(self.cut_amounts.max(initial=0.0)))


def is_proof(ray: Point | None, tolerance: float) -> bool:
    """Tell whether a ray shows that some row lacks more than the tolerance."""
    return ray is not None and tolerance * np.abs(np.append(ray.y, ray.cuts.dual)).sum() < 1


def diagnose(
    scaled: Scaled, claim: InfeasibleError, context: Context, is_proven: bool
) -> Shortfalls:
    """Return what the rows lack, after a method has called the problem infeasible."""
    return _Diagnosis(scaled, context).of(claim, is_proven)


class _Diagnosis:
    def __init__(self, scaled: Scaled, context: Context) -> None:
        self._problem, self._tolerance = scaled.problem, context.tolerances.violation
        self._pool, self._settings = context.pool, context.settings
        patience = max(time.time() - self._settings.started, PATIENT_SECONDS)
        deadline = min(self._settings.deadline, time.time() + patience)
        self._hurried = replace(self._settings, deadline=deadline)
        self._prices = _prices(scaled)
        program = self._problem.program
        is_limited = np.isfinite(program.upper) | (program.lower > 0)
        self._limited = is_limited & self._problem.is_investment & (program.lower < program.upper)

    def of(self, claim: InfeasibleError, is_proven: bool) -> Shortfalls:
        """Look for a cause beyond the tolerance in the suspected snapshots, and then in all."""
        if claim.ray is not None:
            return self._along(claim.ray)
        suspects = np.array(claim.snapshots, dtype=int)
        settings = self._hurried if is_proven else self._settings
        if 0 < len(suspects) < self._problem.n_snapshots:
            found = self._within(suspects, settings)
            if found.worst > self._tolerance:
                return found
        return self._within(np.arange(self._problem.n_snapshots), settings)

    def _within(self, snapshots: Ints, settings: Settings) -> Shortfalls:
        """Let capacities leave their range only if energy would be out of balance otherwise."""
        for columns in (np.zeros_like(self._limited), self._limited):
            make = partial(
                Elastic.around, self._problem, snapshots, self._prices, columns, settings
            )
            found: Shortfalls = self._pool.run([Call(make, "shortfalls", (self._tolerance,))])[0]
            if found.worst <= self._tolerance:
                return found
            found = found.beyond(settings.tolerances.violation)
            if not (self._limited.any() and found.rows[self._prices >= STORAGE].any()):
                break
        return found

    def _along(self, ray: Point) -> Shortfalls:
        """A cause that a few snapshots do not show is cheap to find only from the ray."""
        problem, blamed = self._problem, self._blamed_by(ray)
        with contextlib.suppress(TimeLimitError, SolverError, InfeasibleError):
            found = self._within(problem.most_priced(ray, SUSPECTS), self._hurried)
            if found.worst > self._tolerance:
                return found
            if not is_proof(ray, self._tolerance):
                settings = self._hurried if blamed.worst > self._tolerance else self._settings
                return self._within(np.arange(problem.n_snapshots), settings)
        return blamed

    def _blamed_by(self, ray: Point) -> Shortfalls:
        """Blame the kind of row that helps most for its price, by the least that one must yield."""
        program, y = self._problem.with_cuts(ray)
        pressure = program.matrix.T @ y
        has_limit = np.where(pressure > 0, program.upper < np.inf, program.lower > 0)
        pressure *= self._limited & has_limit
        # As in `_within`, a size must not win merely because it helps in every snapshot.
        size_price = SIZE * max(self._problem.n_snapshots / SUSPECTS, 1)
        duals = np.concatenate([ray.y, -pressure, ray.cuts.dual])
        prices = np.append(self._prices, np.repeat([size_price, CUT], [len(ray.x), len(ray.cuts)]))
        best = np.argmax(np.abs(duals) / prices)
        weight = np.abs(duals) * (prices == prices[best])
        blamed = np.argsort(-weight)[: min(SUSPECTS, (weight > weight[best] / 2).sum())]
        amounts = sums(blamed, np.sign(duals[blamed]) / weight.sum(), len(duals))
        rows, columns, cuts = np.split(amounts, np.cumsum([len(ray.y), len(ray.x)]))
        return Shortfalls(rows, columns, ray.cuts, -cuts).beyond(0.0)


def _prices(scaled: Scaled) -> Floats:
    """Return each row's price of giving way."""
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
class Elastic:
    """Some snapshots of a problem, without cost, and with slack on its rows."""

    problem: Dispatch
    settings: Settings
    #: What each slack adds to the shortfalls of the whole problem's rows, and of its columns.
    of_rows: Sparse
    of_columns: Sparse
    is_soft: Mask

    @classmethod
    def around(
        cls, problem: Dispatch, snapshots: Ints, prices: Floats, limited: Mask, settings: Settings
    ) -> Elastic:
        """The limits of the `limited` columns give way too."""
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
        # A finite range keeps the rows lazy.
        elastic.upper[len(zero) :] = 10 * limits[np.isfinite(limits)].sum() + 1e4

        home = np.append(problem.home[rows], part.snapshot[sizes])[soft]
        slacks = elastic.matrix[:, len(zero) :]
        of_rows = renumber(slacks[: len(rows)].T.tocsr(), rows, whole.n_rows)
        of_columns = renumber(slacks[len(rows) :].T.tocsr(), columns[sizes], whole.n_columns)
        return cls(part.extended(elastic, home), settings, of_rows, of_columns, np.isfinite(prices))

    def shortfalls(self, tolerance: float) -> Shortfalls:
        """Return some beyond the tolerance only if no point is within it.

        The least sum of slacks may heap on one row what several could share.
        """
        solver = Screened(self.problem, self.settings, cut_price=CUT)
        found, point = self._solved(solver, 0.0), solver.point
        paid = self.problem.program.objective(point.x) + CUT * found.cut_amounts.sum()
        duals = np.abs(np.append(point.y[self.is_soft], point.cuts.dual)).sum()
        if found.worst <= tolerance or paid > tolerance * duals:
            return found
        program, most = self.problem.program, SHARED_OUT * tolerance
        upper = np.where(program.cost > 0, most, program.upper)
        shared = replace(self.problem, program=replace(program, upper=upper), leeway=most)
        with contextlib.suppress(InfeasibleError):
            return self._solved(Screened(shared, self.settings), most)
        return found

    def _solved(self, solver: Screened, leeway: float) -> Shortfalls:
        solver.solve()
        x, cuts = solver.point.x, solver.point.cuts
        slack, excess = x[len(x) - self.of_rows.shape[0] :], cuts.excess(x) + leeway
        return Shortfalls(slack @ self.of_rows, slack @ self.of_columns, cuts, excess).beyond(0.0)
