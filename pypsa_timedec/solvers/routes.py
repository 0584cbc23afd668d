"""Choose a solver for each program, check its answer, and try another if it stumbles."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from pypsa_timedec.failures import InfeasibleError, SolverError
from pypsa_timedec.problem.program import Program
from pypsa_timedec.solvers.base import Settings, Solution, Solver
from pypsa_timedec.solvers.clarabel import Clarabel
from pypsa_timedec.solvers.highs import Highs
from pypsa_timedec.solvers.piqp import Piqp
from pypsa_timedec.solvers.presolve import Presolved
from pypsa_timedec.solvers.segments import in_segments

#: Beyond this many rows, an interior point beats the simplex.
SIMPLEX_LIMIT = 60_000
BUILT_IN: dict[str, type[Solver]] = {"highs": Highs, "piqp": Piqp, "clarabel": Clarabel}


class Routes:
    """Solvers that live as long as their piece. `used` counts the answers that each gave."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solvers: dict[str, Solver] = {}
        self.used: Counter[str] = Counter()

    def solve(self, program: Program, guess: Solution) -> Solution:
        if self._settings.rough and program.curvature.any():
            x, y = self.solve(*in_segments(program, guess))
            return Solution(x[: program.n_columns], y[: program.n_rows])
        presolved = Presolved(program, guess, self._settings.tolerances.violation / 10)
        return presolved.restore(self._try_in_turn(presolved.program, presolved.guess))

    def _try_in_turn(self, program: Program, guess: Solution) -> Solution:
        """Return the first answer that passes the optimality test, or else the nearest."""
        tolerances = self._settings.tolerances
        if not program.n_columns:
            if program.excess(np.empty(0)).max(initial=0.0) > tolerances.violation:
                raise InfeasibleError
            return Solution(np.empty(0), np.zeros(program.n_rows))
        attempts, complaints = [], []
        for name, warm in self._order(program):
            try:
                x, y = self._solver(name).solve(program, guess if warm else None)
            except SolverError as error:
                complaints.append(str(error))
                continue
            except InfeasibleError:
                if attempts and min(attempts)[1] <= tolerances.violation:
                    continue
                if name != "highs":
                    self._confirm_infeasible(program, complaints)
                    continue
                raise
            solution = Solution(np.clip(x, program.lower, program.upper), program.valid_duals(y))
            found = program.certify(*solution)
            miss = max(found.violation / tolerances.violation, found.gap / tolerances.gap)
            attempts.append((miss, found.violation, len(attempts), name, solution))
            if miss <= 1:
                break
        if not attempts or min(attempts)[1] > 1e3 * tolerances.violation:
            raise SolverError("; ".join(complaints) or "no solver found a feasible point")
        *_, name, solution = min(attempts)
        self.used[name] += 1
        return solution

    def _confirm_infeasible(self, program: Program, complaints: list[str]) -> None:
        """Raise unless simplex finds a feasible point after all."""
        zero = np.zeros(program.n_columns)
        try:
            self._solver("highs").solve(replace(program, cost=zero, curvature=zero), None)
        except SolverError as error:
            raise InfeasibleError from error
        complaints.append("a feasible program was called infeasible")

    def _order(self, program: Program) -> list[tuple[str, bool]]:
        """Return the solvers to try, and whether each starts from the guess."""
        settings = self._settings
        own = [] if settings.name == "highs" else [(settings.name, False)]
        interior = [("piqp", False), ("clarabel", False)]
        large = program.n_rows > SIMPLEX_LIMIT
        tuned = settings.name == "highs" and settings.options
        if program.curvature.any() or (large and not tuned):
            return [*own, *interior, ("highs", False)]
        return [*own, ("highs", True), ("highs", False), *interior]

    def _solver(self, name: str) -> Solver:
        if name not in self._solvers:
            if name in BUILT_IN:
                self._solvers[name] = BUILT_IN[name](self._settings)
            else:
                # Workers start faster without linopy, so it is imported only for this.
                from pypsa_timedec.solvers.linopy import Linopy

                self._solvers[name] = Linopy(self._settings)
        return self._solvers[name]
