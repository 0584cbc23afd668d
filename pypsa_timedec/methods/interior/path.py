"""Follow the central path from an infeasible start, and let rows join on the way.

Each Newton step covers the whole horizon, so news of a budget, a seasonal level or a capacity
reaches all snapshots at once. A row with room to spare hardly pushes, so ramps and security
limits can wait until the iterate comes near them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pypsa_timedec.arrays import Floats, mask_of
from pypsa_timedec.cholesky.threads import Threads
from pypsa_timedec.decomposition.residents import Workforce
from pypsa_timedec.decomposition.steps import Step
from pypsa_timedec.failures import InfeasibleError
from pypsa_timedec.methods.interior.columns import Columns
from pypsa_timedec.methods.interior.newton import NewtonSystem, Residuals
from pypsa_timedec.methods.interior.predictor_corrector import PredictorCorrector
from pypsa_timedec.methods.interior.presolve import Presolve
from pypsa_timedec.methods.interior.progress import Progress
from pypsa_timedec.methods.interior.standard_form import StandardForm
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.tolerances import DEAR, Certificate, Tolerances
from pypsa_timedec.screening.rows import RowSet

STAGE = "interior"
#: The least first `mu`, in typical prices times typical loads.
FIRST_MU = 100.0
#: The range of the primal regularisation, which grows when a direction proves inexact.
REGULARISATION = 1e-11, 1e-4
#: The waiting rows are screened whenever `mu` has fallen by this factor.
SCREENING_INTERVAL = 3.0


class CentralPath:
    """`system` has the working rows, and `best_point` the best iterate however `follow` ends."""

    def __init__(self, problem: Dispatch, workforce: Workforce, tolerances: Tolerances) -> None:
        self._workforce, self._tolerances = workforce, tolerances
        tolerance = workforce.settings.tolerances.violation
        self._presolve = Presolve(problem, tolerance)
        self._problem = problem = self._presolve.problem
        self._mu = self._screened_at = _first_mu(problem)
        self._columns = Columns(problem, self._mu)
        program = problem.program
        self._is_row = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        self._is_row &= ~mask_of(self._columns.folded.rows, program.n_rows + 1)[:-1]
        stays = ~mask_of(problem.coupling, program.n_rows) | problem.is_permanent | ~self._is_row
        self._has_waiting_rows = bool(problem.security) or not stays.all()
        # Each round of joining rows costs an analysis. But before a deadline they join in many
        # small rounds, which keep the iterate near enough to a dispatch to be written.
        self._has_deadline = math.isfinite(workforce.settings.deadline)
        self._rows = RowSet(problem, stays, tolerance, is_patient=self._has_deadline)
        self._threads, self._progress = Threads(len(workforce.pool)), Progress(tolerances)
        self.system = NewtonSystem(self._form(program), self._threads, None)
        self._it = self.system.form.first_iterate(self._mu)
        self._regularisation = REGULARISATION[0]
        self._best: tuple[StandardForm, Floats, Floats] | None = None

    def follow(self, is_worthwhile: Callable[[float, int], bool]) -> bool:
        """Iterate while the work and the memory of a step are worthwhile; return if they were."""
        try:
            with np.errstate(all="ignore"):
                while self._assess():
                    memory = self.system.bytes_to_take
                    if memory and not is_worthwhile(self.system.cholesky.work, memory):
                        return False
                    self._step()
        finally:
            self._threads.close()
        return True

    def best_point(self) -> Point | None:
        return self._best and self._point(*self._best)

    def _point(self, form: StandardForm, v: Floats, duals: Floats) -> Point:
        program, columns = form.program, self._columns
        x, y = self._x(v), np.zeros(program.n_rows)
        y[form.rows] = duals
        y = program.valid_duals(y)
        columns.folded.hand_back(program.reduced_costs(x, y)[columns.places], y)
        return self._presolve.restore(self._rows.point(program, x, y))

    def _assess(self) -> bool:
        """Screen, measure and record the iterate; return whether to go on from it."""
        self._workforce.observer.begin(STAGE)
        residuals = self._linearise()
        self._mu, found = residuals.mu, self._certificate(residuals)
        if not math.isfinite(found.error):
            return False
        self._progress.note(found)
        is_due = (
            self._mu < self._screened_at / SCREENING_INTERVAL or found.gap < self._tolerances.gap
        )
        form, it = self.system.form, self._it
        has_grown = self._has_waiting_rows and is_due and self._screen()
        is_screened = is_due or not self._has_waiting_rows
        if is_screened and self._progress.improves(found, residuals.imbalance, has_grown):
            self._best = form, it.v.copy(), it.y.copy()
        self._workforce.observer.record(self._as_step(found))
        if residuals.lower_bound > residuals.cost:
            self._check_feasibility()
        if has_grown or residuals.lower_bound > residuals.cost:
            self._linearise()
        return not self._progress.has_ended

    def _step(self) -> None:
        """Regularise as little as lets the direction be as exact as the residual needs."""
        self._workforce.settings.seconds_left()
        self._workforce.tally.solvers[STAGE] += 1
        least, most = REGULARISATION
        allowed = max(self._primal / 10, self._tolerances.violation / 20)
        while True:
            method = PredictorCorrector(self.system, self._it)
            method.aim(self._mu)
            unmet = method.refine(allowed)
            if unmet <= allowed or self._regularisation >= most:
                break
            self._regularisation *= 10
            if unmet <= 5 * allowed:
                break
            self._linearise()
        if unmet < allowed / 100:
            self._regularisation = max(self._regularisation / 2, least)
        method.step()

    def _linearise(self) -> Residuals:
        residuals = self.system.linearise(self._it, self._mu, self._regularisation)
        self._primal = residuals.primal
        return residuals

    def _screen(self) -> bool:
        """Let rows join if the iterate breaks some; return whether it does."""
        problem, old = self._problem, self.system
        everywhere, no_duals = problem.mask(problem.snapshot), np.zeros(old.form.program.n_rows)
        program, violated = self._rows.screen(
            old.form.program, self._x(self._it.v), no_duals, everywhere, everywhere=True
        )
        self._screened_at = math.inf if violated.any() and self._has_deadline else self._mu
        if violated.any():
            self.system = NewtonSystem(self._form(program), self._threads, old)
            self._it = self.system.form.iterate_from(old.form, self._it, self._mu)
        return bool(violated.any())

    def _check_feasibility(self) -> None:
        """Without a feasible point the duals grow along a ray that proves it (Farkas's lemma)."""
        it, size = self._it, np.abs(self._it.y).max()
        found = self.system.linearise(it._replace(y=it.y / size), self._mu, 1.0, with_cost=False)
        if found.lower_bound > self._tolerances.violation and not found.dual:
            point, total = self._point(self.system.form, it.v, it.y), found.lower_bound * size
            raise InfeasibleError(ray=point.with_duals_in(total))

    def _form(self, program: Program) -> StandardForm:
        working = self._rows.active | self._rows.kirchhoff
        working[: len(self._is_row)] &= self._is_row
        rows = np.flatnonzero(working)
        rows = rows[np.argsort(self._rows.home[rows], kind="stable")]
        return StandardForm(self._problem, self._columns, program, rows)

    def _x(self, v: Floats) -> Floats:
        x, places = self._columns.held.copy(), self._columns.places
        x[places] = v[: len(places)]
        return np.clip(x, self._problem.program.lower, self._problem.program.upper)

    def _certificate(self, found: Residuals) -> Certificate:
        problem = self._problem
        fixed = problem.constant + problem.program.objective(self._columns.held)
        bound = -math.inf if found.dual else found.lower_bound + fixed
        return Certificate(found.cost + fixed, bound, found.error, found.primal, problem.sunk)

    def _as_step(self, found: Certificate) -> Step:
        return Step.of(STAGE, found, [self._problem.n_snapshots], [math.nan])


def _first_mu(problem: Dispatch) -> float:
    """Start where the barriers outweigh every cost; too high loses less than too low."""
    cost = np.abs(problem.snapshot_cost)
    return float(max(FIRST_MU, cost[cost < DEAR].max(initial=0.0)))
