"""Choose a solver for each program, check its answer, and try another if it fails."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import (
    Basis,
    IntegerProgram,
    MipSolution,
    Settings,
    Solution,
    Solver,
)
from pypsa_timedec.core.solvers.block_interior import BlockInterior, has_dense_blocks
from pypsa_timedec.core.solvers.clarabel import Clarabel
from pypsa_timedec.core.solvers.highs import Highs, Hipo
from pypsa_timedec.core.solvers.piqp import Piqp
from pypsa_timedec.core.solvers.simplifying import Presolved, in_segments

#: Beyond this many rows, an interior point beats a simplex that has no basis to start from.
SIMPLEX_LIMIT = 60_000
#: The same limit with all rows active, when no later round gains from a basis.
SIMPLEX_LIMIT_WITH_ALL_ROWS = 5_000
#: The same limit in nonzeros, for a program with dense blocks.
SIMPLEX_LIMIT_IN_ENTRIES = 3_000_000
#: If no answer is within the tolerance, one within this multiple of it is still accepted.
USABLE_VIOLATION_FACTOR = 1e3
BUILT_IN: dict[str, type[Solver]] = {
    "highs": Highs,
    "piqp": Piqp,
    "clarabel": Clarabel,
    "blocks": BlockInterior,
}


class InexactSolution(NamedTuple):
    gap: float
    violation: float
    solution: Solution


class SolverChain:
    """Solvers that live as long as their subproblem. `used` counts the answers that each gave."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._solvers: dict[str, Solver] = {}
        self.used: Counter[str] = Counter()

    def take_count(self) -> Counter[str]:
        """Return `used`, and start it anew."""
        used, self.used = self.used, Counter()
        return used

    def solve(self, program: Program, guess: Solution) -> Solution:
        if self._settings.approximate_quadratic and program.curvature.any():
            # The segments move with the point, so their basis is not kept.
            x, y, _ = self.solve(*in_segments(program, guess))
            return Solution(x[: program.n_columns], y[: program.n_rows])
        presolved = Presolved(program, guess, self._settings.tolerances.violation / 10)
        return presolved.restore(self._try_in_turn(presolved.program, presolved.guess))

    def search(self, task: IntegerProgram) -> MipSolution:
        """Branch and bound, by the user's solver. HiGHS does what that leaves undone.

        It finds a point or proves that there is none, and proves a bound if none was reported.
        """
        name, found = self._settings.name, MipSolution(None, -np.inf)
        ends = time.time() + self._settings.seconds_for_solve()
        if name != "highs":
            with contextlib.suppress(SolverError):
                found = self._search_by(name, task)
            is_done = found.bound > -np.inf or (task.is_heuristic and found.x is not None)
            if is_done or time.time() >= ends:
                return found
            task = replace(task, hint=task.hint if found.x is None else found.x)
        # HiGHS takes no quadratic cost with integers, but a tangent's bound holds for it too.
        program, at = task.program, np.zeros(task.program.n_columns)
        at = at if task.hint is None else task.hint
        tangent = replace(program, cost=program.cost + program.curvature * at, curvature=0 * at)
        offset = program.objective(at) - tangent.objective(at)
        # The tangent's own bounds lack the offset.
        linear = replace(task, report=None) if offset else task
        x, bound = self._search_by(
            "highs", replace(linear, program=tangent, cutoff=task.cutoff - offset)
        )
        points = [point for point in (found.x, x) if point is not None]
        return MipSolution(min(points, key=program.objective, default=None), bound + offset)

    def _search_by(self, name: str, task: IntegerProgram) -> MipSolution:
        found: MipSolution = self._solver(name).search(task)  # type: ignore[attr-defined]
        self.used[name] += 1
        return found

    def _try_in_turn(self, program: Program, guess: Solution) -> Solution:
        """Return the first answer that passes the optimality test, or else the nearest."""
        tolerances = self._settings.tolerances
        if not program.n_columns:
            if program.excess(np.empty(0)).max(initial=0.0) > tolerances.violation:
                raise InfeasibleError
            return Solution(np.empty(0), np.zeros(program.n_rows), Basis.of_rows(program))
        answers: list[InexactSolution] = []
        errors = []
        for name, warm in self._order(program, guess):
            try:
                x, y, basis = self._solver(name).solve(program, guess if warm else None)
            except SolverError as error:
                errors.append(str(error))
                continue
            except UnboundedError:
                if not np.isfinite([program.lower, program.upper]).all():
                    raise
                errors.append(f"{name} called a bounded program unbounded")
                continue
            except InfeasibleError:
                if not any(answer.violation <= tolerances.violation for answer in answers) and (
                    name == "highs" or self._is_infeasible(program)
                ):
                    raise
                errors.append(f"{name} called a feasible program infeasible")
                continue
            self.used["highs" if name == "hipo" else name] += 1
            # An inexact answer, such as one read from a file with few digits, warm-starts the next
            # solver.
            x, y = np.clip(x, program.lower, program.upper), program.valid_duals(y)
            guess, found = Solution(x, y, basis), program.certify(x, y)
            # The next solver would take tens of times as long on dense blocks, for one more digit.
            if replace(tolerances, gap=tolerances.gap * (10 if name == "blocks" else 1)).met_by(
                found
            ):
                return guess
            answers.append(InexactSolution(found.gap, found.violation, guess))
        usable = [
            answer
            for answer in answers
            if answer.violation <= USABLE_VIOLATION_FACTOR * tolerances.violation
        ]
        if not usable:
            raise SolverError("; ".join(errors) or "no solver found a feasible point")
        return min(
            usable, key=lambda a: max(a.gap / tolerances.gap, a.violation / tolerances.violation)
        ).solution

    def _is_infeasible(self, program: Program) -> bool:
        """Confirm another solver's claim of infeasibility with the simplex."""
        zero = np.zeros(program.n_columns)
        try:
            self._solver("highs").solve(replace(program, cost=zero, curvature=zero), None)
        except (InfeasibleError, SolverError):
            return True
        return False

    def _order(self, program: Program, guess: Solution) -> list[tuple[str, bool]]:
        """Return the solvers to try, and whether each starts from the guess."""
        settings = self._settings
        own = [] if settings.name == "highs" else [(settings.name, False)]
        interior = [("piqp", False), ("clarabel", False)]
        blocks = [("blocks", True), ("blocks", False)] if has_dense_blocks(program) else []
        if program.curvature.any():
            return [*own, *blocks, *interior, ("highs", False)]
        limit = SIMPLEX_LIMIT_WITH_ALL_ROWS if settings.all_rows else SIMPLEX_LIMIT
        is_cold_and_large = guess.basis is None and program.n_rows > limit
        first = [("hipo", False)] if is_cold_and_large and not settings.presolve else []
        if guess.basis is None and program.matrix.nnz > SIMPLEX_LIMIT_IN_ENTRIES:
            first = [*blocks, *first]
        # After many pivots, a fresh factorisation of the last basis can restore the accuracy. A
        # cold simplex on a large program is the slowest remedy.
        is_large = program.n_rows > SIMPLEX_LIMIT_WITH_ALL_ROWS and not settings.presolve
        again = [("highs", True), ("hipo", False)] if is_large and not first else []
        return [*own, *first, ("highs", True), *again, ("highs", False), *interior]

    def _solver(self, name: str) -> Solver:
        if name not in self._solvers:
            if name == "hipo":
                self._solvers[name] = Hipo(self._settings)
            elif name in BUILT_IN:
                self._solvers[name] = BUILT_IN[name](self._settings)
            else:
                assert self._settings.backend is not None
                self._solvers[name] = self._settings.backend(self._settings)
        return self._solvers[name]
