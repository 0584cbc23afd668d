"""HiGHS, whose simplex restarts from the previous answer."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import highspy
import numpy as np
from highspy import HighsBasisStatus, HighsModelStatus

# The class under `highspy.Highs`, which prints a banner before it can be silenced.
from highspy._core import _Highs as Core

from pypsa_timedec.core.arrays import Floats, Mask, mask_of
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import (
    QUICK_ENTRIES,
    Basis,
    IntegerProgram,
    MipSolution,
    Settings,
    Solution,
    interruptibly,
    receives_ctrl_c,
)
from pypsa_timedec.core.stopping import is_stopped, stop_request

DEFAULTS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_scale_strategy": 0,
}
#: What presolve leaves is no longer scaled as it was.
WITH_PRESOLVE: dict[str, Any] = {"presolve": "on", "simplex_scale_strategy": 2}
#: Branch and bound needs HiGHS's own presolve, scaling and tolerances.
FOR_INTEGERS: dict[str, Any] = WITH_PRESOLVE | {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
    "small_matrix_value": 1e-9,
    "mip_rel_gap": 0.0,
    # These two take a fifth of the time on unit commitment, and find nothing of use.
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}
#: The schedule that HiGHS rounds from its cuts at the root is seldom improved later.
FOR_HEURISTIC: dict[str, Any] = {
    "mip_max_nodes": 1,
    "mip_allow_restart": False,
    "mip_pool_soft_limit": 100,
    "mip_pool_age_limit": 3,
    "mip_lp_age_limit": 3,
}
#: With a smaller coefficient, presolve may call a feasible MIP infeasible.
TINY_COEFFICIENT = 1e-5
#: A heuristic search may leave this many times the gap that was asked for.
HEURISTIC_GAP_FACTOR = 10.0
#: The cuts at the root give nearly all of a bound.
FOR_BOUNDS: dict[str, Any] = {
    "mip_max_nodes": 1,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
}
#: From a guess without a basis that violates a larger share of the rows, a cold start is faster.
MAX_VIOLATED_SHARE = 0.02
FAILURES = {
    HighsModelStatus.kInfeasible: InfeasibleError,
    HighsModelStatus.kUnbounded: UnboundedError,
    HighsModelStatus.kUnboundedOrInfeasible: UnboundedError,
    HighsModelStatus.kTimeLimit: TimeLimitError,
    HighsModelStatus.kInterrupt: TimeLimitError,
}
NO_POINT = (
    HighsModelStatus.kInfeasible,
    HighsModelStatus.kUnboundedOrInfeasible,
    HighsModelStatus.kObjectiveBound,
)
INTERRUPTS = ("kCallbackSimplexInterrupt", "kCallbackIpmInterrupt", "kCallbackMipInterrupt")
STATUSES = np.array(
    [HighsBasisStatus.kLower, HighsBasisStatus.kUpper, HighsBasisStatus.kBasic], dtype=object
)


def configured(options: dict[str, Any]) -> Core:
    """Return a silent HiGHS with `options`, or name the one that it rejects."""
    highs = Core()
    for name, value in (DEFAULTS | options).items():
        # HiGHS fixes its thread count once per process; `workers` takes that role.
        if name != "threads" and not _accepts(highs, name, value):
            # Never the value, which can be a licence key.
            raise ValueError(f"HiGHS does not accept the solver option `{name}`, or its value.")
    return highs


def has_option(name: str) -> bool:
    return configured({}).getOptionType(name)[0] == highspy.HighsStatus.kOk


def _accepts(highs: Core, name: str, value: Any) -> bool:
    try:
        return highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
    except TypeError:  # Its message quotes the value.
        return False


class Highs:
    #: Options that come before the user's.
    preset: ClassVar[dict[str, Any]] = {}

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        presolves = self._settings.presolve and (guess is None or guess.basis is None)
        highs = self._loaded(program, WITH_PRESOLVE if presolves else self.preset)
        if program.curvature.any():
            _pass_curvature(highs, program.curvature)
        elif guess and not presolves and (basis := guess.basis or _basis_near(program, guess)):
            _pass_basis(highs, program, guess.x, basis)
            # Devex pricing: exact steepest-edge weights would cost more than the solve.
            highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
            if guess.basis is None and _is_nearly_singular(highs):
                return self.solve(program, None)
        _run(highs, self._settings.deadline, is_quick=program.matrix.nnz < QUICK_ENTRIES)
        status = highs.getModelStatus()
        if status in FAILURES:
            raise FAILURES[status]
        solution = highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            raise SolverError(f"HiGHS ended with '{highs.modelStatusToString(status)}'")
        x, y = np.array(solution.col_value), np.array(solution.row_dual)
        return Solution(x, y, _final_basis(highs, program))

    def search(self, task: IntegerProgram) -> MipSolution:
        found, gap = self._branch(task), HEURISTIC_GAP_FACTOR * task.gap
        if not task.is_heuristic:
            return found
        # A first schedule must be reasonably good. Improving a known one does not justify an
        # unlimited search.
        cost = np.inf if found.x is None else task.program.objective(found.x)
        if found.x is None or (task.hint is None and cost > found.bound + gap):
            with contextlib.suppress(TimeLimitError):
                return self._branch(replace(task, is_heuristic=False, gap=gap, hint=found.x))
        return found

    def _branch(self, task: IntegerProgram, presolve: str = "on") -> MipSolution:
        preset = FOR_INTEGERS | {"mip_abs_gap": task.gap, "presolve": presolve}
        # Its own 1e-6 is several kW in scaled units, and lets in schedules without a dispatch.
        preset["mip_feasibility_tolerance"] = max(self._settings.tolerances.violation, 1e-9)
        preset |= FOR_BOUNDS | {"objective_bound": task.cutoff} if task.cutoff < np.inf else {}
        if task.is_heuristic:
            preset |= FOR_HEURISTIC | {"mip_heuristic_run_rins": task.hint is not None}
        preset = {name: value for name, value in preset.items() if has_option(name)}
        highs = self._loaded(task.program, preset)
        columns = np.flatnonzero(task.integer).astype(np.int32)
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        if task.hint is not None:
            highs.setSolution(len(task.hint), np.arange(len(task.hint), dtype=np.int32), task.hint)
        _run(highs, self._settings.deadline, is_quick=False, report=task.report)
        status, solution = highs.getModelStatus(), highs.getSolution()
        if status in NO_POINT:
            if task.cutoff < np.inf:
                return MipSolution(None, task.cutoff)
            has_tiny_coefficients = (np.abs(task.program.matrix.data) < TINY_COEFFICIENT).any()
            if has_tiny_coefficients and presolve == "on" and not task.is_heuristic:
                return self._branch(task, presolve="off")
            raise InfeasibleError
        is_feasible = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        if not is_feasible and status not in (
            HighsModelStatus.kTimeLimit,
            HighsModelStatus.kInterrupt,
            HighsModelStatus.kSolutionLimit,
        ):
            raise SolverError(f"HiGHS ended with '{highs.modelStatusToString(status)}'")
        x, info = np.array(solution.col_value) if is_feasible else None, highs.getInfo()
        if x is not None and task.hint is not None and status == HighsModelStatus.kOptimal:
            # Presolve can make a hint seem cheaper than it is, which cuts off the optimum.
            error = task.program.objective(x) - info.objective_function_value
            if error > task.gap + 1e-6 * task.size:
                return self._branch(replace(task, hint=None))
        return MipSolution(x, min(info.mip_dual_bound, task.cutoff))

    def _loaded(self, program: Program, preset: dict[str, Any]) -> Core:
        settings, matrix = self._settings, program.matrix
        highs = configured(preset | (dict(settings.options) if settings.name == "highs" else {}))
        highs.setOptionValue("time_limit", settings.seconds_for_solve())
        nothing = np.empty(0, dtype=np.int32)
        highs.addCols(
            program.n_columns, program.cost, program.lower, program.upper,
            0, nothing, nothing, np.empty(0),
        )  # fmt: skip
        highs.addRows(
            program.n_rows, program.row_lower, program.row_upper,
            matrix.nnz, matrix.indptr, matrix.indices, matrix.data,
        )  # fmt: skip
        if (highs.getNumRow(), highs.getNumCol()) != matrix.shape:
            raise SolverError("HiGHS refused a value as too large")
        return highs


class Hipo(Highs):
    """HiGHS's interior point, whose crossover leaves a basis. Older versions have only IPX."""

    preset: ClassVar = {
        "solver": "hipo" if _accepts(configured({}), "solver", "hipo") else "ipm",
        "presolve": "on",
    }


def _run(
    highs: Core,
    deadline: float,
    is_quick: bool,
    report: Callable[[MipSolution], None] | None = None,
) -> None:
    is_watched = report or receives_ctrl_c()
    if is_quick or not (is_watched or stop_request.file):
        highs.run()
        return
    stop, kinds = threading.Event(), highspy.cb.HighsCallbackType
    # HiGHS calls back from its own thread. Only the latest point and the latest bound are kept.
    points: deque[Floats] = deque(maxlen=1)
    bounds: deque[float] = deque(maxlen=1)

    def poll(kind: Any, _message: str, state: Any, reply: Any, _data: object) -> None:
        if int(kind) == int(kinds.kCallbackMipImprovingSolution):
            points.append(np.array(state.mip_solution))
            return
        if int(kind) == int(kinds.kCallbackMipInterrupt):
            bounds.append(state.mip_dual_bound)
        reply.user_interrupt = stop.is_set() or is_stopped(deadline)

    def pass_on() -> None:
        if report and (points or bounds):
            x = points.pop() if points else None
            report(MipSolution(x, bounds.pop() if bounds else -np.inf))

    def run() -> None:
        highs.run()
        # HiGHS's own threads belong to this one; on Windows they would block its end.
        getattr(Core, "resetThreadScheduler", Core.resetGlobalScheduler)(False)

    highs.setCallback(poll, None)
    for name in INTERRUPTS + ("kCallbackMipImprovingSolution",) * bool(report):
        highs.startCallback(getattr(kinds, name))
    if is_watched:
        interruptibly(run, stop, pass_on)
    else:
        highs.run()


def _pass_curvature(highs: Core, curvature: Floats) -> None:
    size = len(curvature)
    diagonal = np.arange(size, dtype=np.int32)
    highs.passHessian(
        size, size, int(highspy.HessianFormat.kTriangular), diagonal, diagonal, curvature
    )
    # Its active-set method can cycle without end.
    highs.setOptionValue("qp_iteration_limit", 100 * size + 1000)


def _basis_near(program: Program, guess: Solution) -> Basis | None:
    """Guess a basis from a point, unless that is too far off to help."""
    x, y, _ = guess
    if (program.excess(x) > 1e-6).sum() > MAX_VIOLATED_SHARE * program.n_rows:
        return None
    interior = (x > program.lower + 1e-9) & (x < program.upper - 1e-9)
    # Any basis among the columns without reduced cost gives the same duals again.
    interior |= np.abs(program.reduced_costs(x, y)) < 1e-9
    return Basis(interior, (np.abs(y) < 1e-9) & (program.row_lower < program.row_upper))


def _pass_basis(highs: Core, program: Program, x: Floats, basis: Basis) -> None:
    """Nonbasic columns and rows are set to the bound nearest to `x`."""

    def statuses(
        value: Floats, lower: Floats, upper: Floats, basic: Mask
    ) -> list[HighsBasisStatus]:
        return list(STATUSES[np.where(basic, 2, upper - value < value - lower)].tolist())

    start = highspy.HighsBasis()
    start.col_status = statuses(x, program.lower, program.upper, basis.columns)
    start.row_status = statuses(
        program.matrix @ x, program.row_lower, program.row_upper, basis.rows
    )
    # HiGHS repairs the count and the rank of an "alien" basis.
    start.alien = True
    highs.setBasis(start)


def _is_nearly_singular(highs: Core) -> bool:
    """A guessed basis can double a value at each ramp of a chain, until overflow crashes HiGHS."""
    no_step: dict[str, Any] = {"solver": "simplex", "simplex_iteration_limit": 0}
    usual = {name: highs.getOptionValue(name)[1] for name in no_step}
    _set(highs, no_step)
    highs.run()
    _set(highs, usual)
    info = highs.getInfo()
    return not info.sum_primal_infeasibilities + info.sum_dual_infeasibilities < 1e30


def _set(highs: Core, options: dict[str, Any]) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)


def _final_basis(highs: Core, program: Program) -> Basis | None:
    # An interior point without crossover, which users may ask for, leaves none.
    if program.curvature.any() or highs.getInfo().basis_validity != highspy.kBasisValidityValid:
        return None
    # Reading the simplex's own list is quicker, but crashes HiGHS 1.11 after another method.
    solver, presolve = (highs.getOptionValue(name)[1] for name in ("solver", "presolve"))
    if solver not in ("choose", "simplex") or presolve != "off":
        basis = highs.getBasis()
        both = basis.col_status, basis.row_status
        return Basis(*(np.array(part, dtype=object) == HighsBasisStatus.kBasic for part in both))
    status, basic = highs.getBasicVariables()  # type: ignore[attr-defined]
    if status != highspy.HighsStatus.kOk:
        return None
    columns, rows = basic[basic >= 0], -1 - basic[basic < 0]
    return Basis(mask_of(columns, program.n_columns), mask_of(rows, program.n_rows))
