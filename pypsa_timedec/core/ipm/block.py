"""A block of time: the variables and rows of one part, with their iterate and factorisation.

Apart from `point`, its methods exchange only scalars and values on the border.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Mask, mask_of
from pypsa_timedec.core.ipm.barrier import CorrectorTarget, PrimalDual
from pypsa_timedec.core.ipm.columns import Columns
from pypsa_timedec.core.ipm.finishing import OpposedPairs, to_bounds
from pypsa_timedec.core.ipm.newton import Linearisation, MaxStep, NewtonSystem, PrimalResidual
from pypsa_timedec.core.ipm.partition import Part
from pypsa_timedec.core.ipm.standard_form import StandardForm, StartingPoint
from pypsa_timedec.core.ipm.tuning import FAST, Tuning
from pypsa_timedec.core.ipm.warm_start import centred_near, resumed
from pypsa_timedec.core.problem.dispatch import Point
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.screening.rows import RowSet
from pypsa_timedec.core.threads import Threads


class Effort(NamedTuple):
    """The multiplications per factorisation, the bytes yet to be allocated, and the variables."""

    work: float
    memory: int
    size: int


class TimeBlock:
    """Ramp and security rows are left out until they are violated, since most never bind."""

    _it: PrimalDual

    def __init__(self, part: Part, tolerance: float, threads: Threads) -> None:
        self._part, self._tuning, self._threads = part, FAST, threads
        problem, program = part.problem, part.problem.program
        self._columns = Columns(problem, foldable=~part.is_shared)
        self._is_row = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        self._is_row &= ~mask_of(self._columns.folded.rows, program.n_rows + 1)[:-1]
        stays = ~mask_of(problem.coupling, program.n_rows) | problem.is_permanent
        stays |= part.is_shared | part.is_budget | ~self._is_row
        self._rows = RowSet(problem, stays, tolerance, keep_small=False)
        form = self._form(self._rows.take_binding(program))
        self._pairs = OpposedPairs.of(form)
        self._system = NewtonSystem(form, threads, FAST, None)
        self._saved: tuple[StandardForm, Floats, Floats] | None = None
        self._resumable: tuple[NewtonSystem, Floats, Floats] | None = None

    def effort(self) -> Effort:
        solver, size = self._system.solver, self._system.form.matrix.shape[1]
        factor = solver.bytes_to_allocate
        return Effort(solver.work, factor and factor + 8 * 12 * size, size)

    def has_inactive_rows(self) -> bool:
        return bool(self._part.problem.security) or not self._rows.active.all()

    def stores(self) -> Mask:
        """Return which capacities bound a storage level."""
        form = self._system.form
        return mask_of(form.variables.capacity[form.is_level], self._columns.n_capacities + 1)[:-1]

    def start(self, start: StartingPoint, capacities: Floats, tuning: Tuning) -> None:
        if tuning != self._tuning:
            self._tuning = self._system.tuning = tuning
            self._system.form = self._form(self._system.form.program)
        self._it = start.iterate(self._system.form, capacities)

    def start_near(
        self, parts: Mapping[int, tuple[Point, Floats]], mu: float, is_same: bool
    ) -> None:
        """Start from this block's part of an earlier iterate, with the rows that it had."""
        (point, activity), old = parts[self._part.start], self._system
        count = self._rows.active.sum()
        self._rows.keep(np.flatnonzero(~np.isnan(point.y)))
        program = self._rows.take_new(old.form.program, point.cuts)
        if self._rows.active.sum() > count:
            self._system = NewtonSystem(self._form(program), self._threads, self._tuning, old)
        form = self._system.form
        # A slack is its row's activity, less the fixed columns' terms.
        activity = np.append(activity, program.matrix[len(activity) :] @ point.x)
        slacks = (activity - program.matrix @ self._columns.held)[form.rows[~form.is_equality]]
        y = np.append(np.nan_to_num(point.y), self._rows.duals_of(point.cuts))[form.rows]
        v = np.append(point.x[self._columns.places], slacks)
        self._it = (resumed if is_same else centred_near)(form, v, y, mu)

    def blend(self, start: StartingPoint, capacities: Floats, share: float) -> None:
        """Mix in a share of a cold start, which takes every slack and dual away from zero."""
        cold = start.iterate(self._system.form, capacities)
        self._it = PrimalDual(*(a + share * (b - a) for a, b in zip(self._it, cold, strict=True)))

    def iterate(self) -> Point:
        """Return the current iterate, with NaN as the dual of each row that it does not have."""
        form = self._system.form
        y = np.full(form.program.n_rows, np.nan)
        y[form.rows] = self._it.y
        point = self._rows.point(form.program, self._x(self._it.v), y)
        return replace(point, cuts=point.cuts[~np.isnan(point.cuts.dual)])

    def project_onto_rows(self) -> None:
        self._system.begin(np.zeros(len(self._it.v)))

    def largest_move(self) -> float:
        return float(np.abs(self._system.directions[0].v).max(initial=0.0))

    def linearise(self, mu: float, regularisation: float, ray_size: float | None) -> Linearisation:
        return self._system.linearise(self._it, mu, regularisation, ray_size)

    def factorise(self) -> tuple[Floats, Floats]:
        pairs = self._pairs
        self._system.form.variables.is_simultaneous[pairs.lossy] = pairs.is_lesser(self._it)
        return self._system.factorise()

    def forward(self, k: int, target: CorrectorTarget | None) -> Floats:
        if target is not None:
            self._system.init_corrector(self._it, k, target)
        return self._system.forward(k)

    def backward(self, on_border: Floats, k: int) -> MaxStep:
        return self._system.backward(self._it, k, on_border)

    def residual_after(self, k: int) -> PrimalResidual:
        return self._system.residual_after(k)

    def move(self, k: int, primal: float, dual: float) -> None:
        self._system.move(self._it, k, primal, dual)

    def screen(self, mu: float) -> bool:
        """Add the rows that the iterate violates, and return whether there were any."""
        problem, old = self._part.problem, self._system
        everywhere, no_duals = problem.mask(problem.snapshot), np.zeros(old.form.program.n_rows)
        program, violated = self._rows.screen(
            old.form.program, self._x(self._it.v), no_duals, everywhere, everywhere=True
        )
        if violated.any():
            self._system = NewtonSystem(self._form(program), self._threads, self._tuning, old)
            self._it = self._system.form.iterate_from(old.form, self._it, mu)
        return bool(violated.any())

    def save_iterate(self, may_resume: bool) -> None:
        it = self._it
        self._saved = self._system.form, it.v.copy(), it.y.copy()
        self._resumable = (self._system, it.slack.copy(), it.z.copy()) if may_resume else None

    def resume(self) -> None:
        """Return to the iterate that was saved."""
        assert self._saved is not None and self._resumable is not None
        self._system, slack, z = self._resumable
        self._it = PrimalDual(*self._saved[1:], slack, z)

    def hold_simultaneous(self, binding: float) -> None:
        """Make the projection leave at zero what it moves there of the lossy pairs."""
        self._system.weights.theta[self._pairs.small(self._it, binding)] *= 1e-6

    def capacities_to_bounds(self, binding: float) -> Floats:
        """Return the capacities' moves to their binding bounds, which only the first block has."""
        return np.nan_to_num(self._to_bounds(binding)[0][: self._columns.n_capacities])

    def direct_to_bounds(self, binding: float, d_capacities: Floats) -> None:
        """Set direction 0 to the moves to the binding bounds, which shift with the capacities."""
        of, (move, is_upper) = self._system.form.variables, self._to_bounds(binding)
        with_bound = np.where(is_upper, of.per_unit[1], of.per_unit[0])
        follows = np.where(np.isnan(move), self._system.weights.follows, with_bound)
        dv = np.nan_to_num(move) + follows * np.append(d_capacities, 0.0)[of.capacity]
        dv[: len(d_capacities)] = d_capacities
        self._system.begin(dv)

    def reflect(self) -> None:
        """Reflect direction 0 at the bounds that it crosses. Clipping would converge slowly."""
        v, count = self._it.v + self._system.directions[0].v, self._columns.n_capacities
        v[:count] = _reflected(v[:count], self._columns.limits[:, :count])
        self._system.begin(_reflected(v, self._system.form.bounds_at(v[:count])) - self._it.v)

    def point(self, is_ray: bool, is_projected: bool) -> Point:
        """Return the saved iterate; if `is_projected`, with the primal values after direction 0.

        If `is_ray`, return the current iterate, with duals computed for a cost of zero.
        """
        kept = (self._system.form, self._it.v, self._it.y) if is_ray else self._saved
        assert kept is not None
        form, v, duals = kept
        v = self._it.v + self._system.directions[0].v if is_projected else v
        program, columns = form.program, self._columns
        x, y = self._x(self._pairs.netted(v)), np.zeros(program.n_rows)
        y[form.rows] = duals
        y = program.valid_duals(y)
        reduced = -(y @ program.matrix) if is_ray else program.reduced_costs(x, y)
        columns.folded.assign_duals(reduced[columns.places], y)
        return self._rows.point(program, x, y)

    def _to_bounds(self, binding: float) -> tuple[Floats, Mask]:
        return to_bounds(self._it, self._pairs, binding)

    def _form(self, program: Program) -> StandardForm:
        """Order the rows by time. The shared rows follow, in their order in the problem."""
        working = self._rows.active.copy()
        working[: len(self._is_row)] &= self._is_row
        shared = np.flatnonzero(self._part.is_shared)
        working[shared] = False
        rows, home = np.flatnonzero(working), self._rows.home
        rows = np.append(rows[np.argsort(home[rows], kind="stable")], shared)
        return StandardForm(self._part, self._columns, program, rows, home[rows], self._tuning)

    def _x(self, v: Floats) -> Floats:
        x, places, program = (
            self._columns.held.copy(),
            self._columns.places,
            self._part.problem.program,
        )
        x[places] = v[: len(places)]
        return np.clip(x, program.lower, program.upper)


def _reflected(v: Floats, bounds: Floats) -> Floats:
    return np.clip(2 * np.clip(v, *bounds) - v, *bounds)
