"""Finite stand-ins for infinite bounds: a part of a bounded problem may be unbounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.arrays import Floats
from pypsa_timedec.failures import SolverError, UnboundedError
from pypsa_timedec.problem.program import Program
from pypsa_timedec.solvers.routes import Routes
from pypsa_timedec.solvers.solution import Solution

#: The least size of the box, in scaled units.
SIZE = 1e6


class Box:
    """Infinite until a program proves unbounded, and finite from then on."""

    def __init__(self) -> None:
        self._size = np.inf

    def solve(self, routes: Routes, program: Program, guess: Solution) -> Solution:
        lower = np.where(np.isinf(program.lower), -self._size, program.lower)
        upper = np.where(np.isinf(program.upper), self._size, program.upper)
        try:
            return routes.solve(replace(program, lower=lower, upper=upper), guess)
        except UnboundedError as error:
            if self._size < np.inf:
                raise SolverError("a bounded program was called unbounded") from error
        sizes = np.abs(
            np.concatenate([program.lower, program.upper, program.row_lower, program.row_upper])
        )
        self._size = SIZE + 10 * sizes[np.isfinite(sizes)].max(initial=0.0)
        return self.solve(routes, program, guess)

    def runaway(self, program: Program, x: Floats) -> int | None:
        """Return the cheapest of the columns that only the box holds back, if there are any."""
        limit = np.where(x > 0, program.upper, program.lower)
        columns = np.flatnonzero(np.isinf(limit) & (np.abs(x) > self._size / 2))
        return int(columns[np.argmin((program.cost * x)[columns])]) if columns.size else None
