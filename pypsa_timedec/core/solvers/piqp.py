"""PIQP, the fastest open interior-point method on these programs."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import piqp
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.failures import SolverError, TimeLimitError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import Settings, Solution, same_constraints

MAX_ITERATIONS = 80
#: With fewer entries than this, a solve is too short to overrun a time limit.
QUICK_ENTRIES = 100_000


class Piqp:
    """Keeps its ordering and symbolic factorisation while only the objective changes."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solver = piqp.SparseSolver()
        self._program: Program | None = None

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        # It stalls on columns with a tiny range, such as solar output at dusk.
        width = np.clip(program.upper - program.lower, 1e-12, 1.0)
        program = _in_units(program, width)
        equal = program.row_lower == program.row_upper
        size = program.n_columns
        hessian = sp.csc_matrix((program.curvature, np.arange(size), np.arange(size + 1)))
        if self._program is not None and same_constraints(program, self._program):
            self._solver.update(P=hessian, c=program.cost)
        else:
            self._solver = self._configured()
            self._solver.setup(
                hessian,
                program.cost,
                sp.csc_matrix(program.matrix[equal]),
                program.row_lower[equal],
                sp.csc_matrix(program.matrix[~equal]),
                program.row_lower[~equal],
                program.row_upper[~equal],
                program.lower,
                program.upper,
            )
        self._program = program
        iterations = self._affordable_iterations(program)
        self._solver.settings.max_iter = iterations
        status = self._solver.solve()
        if status == piqp.PIQP_MAX_ITER_REACHED and iterations < MAX_ITERATIONS:
            raise TimeLimitError
        result = self._solver.result
        y = np.empty(program.n_rows)
        y[equal], y[~equal] = -result.y, result.z_l - result.z_u
        if not (np.isfinite(result.x).all() and np.isfinite(y).all()):
            raise SolverError(f"PIQP ended with '{status.name}'")
        # Its detection of infeasibility is heuristic, so the caller verifies the point.
        return Solution(result.x * width, y)

    def _configured(self) -> piqp.SparseSolver:
        solver = piqp.SparseSolver()
        settings, tolerances = solver.settings, self._settings.tolerances
        settings.eps_abs = min(1e-8, tolerances.violation / 10)
        settings.eps_rel = 1e-11
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerances.gap / 100
        return solver

    def _affordable_iterations(self, program: Program) -> int:
        """Time one iteration to see how many fit: PIQP has no time limit of its own."""
        if self._settings.seconds_left() == np.inf or program.matrix.nnz < QUICK_ENTRIES:
            return MAX_ITERATIONS
        self._solver.settings.max_iter = 1
        start = time.perf_counter()
        self._solver.solve()
        each = (time.perf_counter() - start) / 2  # The starting point costs one more.
        return int(np.clip(self._settings.seconds_left() / each, 1, MAX_ITERATIONS))


def _in_units(program: Program, unit: Floats) -> Program:
    return replace(
        program,
        cost=program.cost * unit,
        curvature=program.curvature * unit**2,
        lower=program.lower / unit,
        upper=program.upper / unit,
        matrix=program.matrix @ sp.diags_array(unit),
    )
