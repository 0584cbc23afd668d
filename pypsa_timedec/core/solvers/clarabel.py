"""Clarabel: slower than PIQP, more robust, and able to prove infeasibility."""

from __future__ import annotations

import threading

import clarabel
import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import sums
from pypsa_timedec.core.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import (
    QUICK_ENTRIES,
    Settings,
    Solution,
    interruptibly,
    receives_ctrl_c,
)
from pypsa_timedec.core.stopping import is_stopped

FAILURES = {
    "PrimalInfeasible": InfeasibleError,
    "DualInfeasible": UnboundedError,
    "MaxTime": TimeLimitError,
    "CallbackTerminated": TimeLimitError,
}


class Clarabel:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        rows = sp.vstack([program.matrix, sp.eye_array(program.n_columns)], format="csr")
        lower = np.concatenate([program.row_lower, program.lower])
        upper = np.concatenate([program.row_upper, program.upper])
        equal = np.flatnonzero(lower == upper)
        below = np.flatnonzero((lower < upper) & np.isfinite(upper))
        above = np.flatnonzero((lower < upper) & np.isfinite(lower))
        order = np.concatenate([equal, below, above])
        sign = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above)])

        options = clarabel.DefaultSettings()
        options.verbose = False
        options.max_threads = 1
        options.time_limit = self._settings.seconds_left()
        options.tol_feas = 1e-11
        options.tol_gap_abs = options.tol_gap_rel = self._settings.tolerances.gap / 100
        solver = clarabel.DefaultSolver(
            sp.csc_matrix(sp.diags_array(program.curvature)),
            program.cost,
            sp.csc_matrix(sp.diags_array(sign) @ rows[order]),
            np.concatenate([upper[equal], upper[below], -lower[above]]),
            [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))],
            options,
        )
        is_quick = program.matrix.nnz < QUICK_ENTRIES
        result = solver.solve() if is_quick else _solved(solver, self._settings.deadline)
        if str(result.status) in FAILURES:
            raise FAILURES[str(result.status)]
        x = np.array(result.x)
        y = sums(order, -sign * np.array(result.z), len(lower))[: program.n_rows]
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise SolverError(f"Clarabel ended with '{result.status}'")
        return Solution(x, y)


def _solved(solver: clarabel.DefaultSolver, deadline: float) -> clarabel.DefaultSolution:
    stop = threading.Event()
    if hasattr(solver, "set_termination_callback"):  # From version 0.11.
        solver.set_termination_callback(lambda _: stop.is_set() or is_stopped(deadline))
    return interruptibly(solver.solve, stop) if receives_ctrl_c() else solver.solve()
