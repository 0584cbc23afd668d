"""What every solver is given and returns, and how Ctrl-C gets through while it runs."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.failures import TimeLimitError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import Tolerances
from pypsa_timedec.core.stopping import NEVER, is_stopped

SolveReturn = TypeVar("SolveReturn")

#: With fewer entries than this, a convex program is solved too quickly to need interrupting.
QUICK_ENTRIES = 5_000
#: The seconds that a solver gets to stop. After that, it is left to stop in the background.
GRACE_SECONDS = 1.0


class Basis(NamedTuple):
    """The basic columns and rows. It is only a hint, since HiGHS repairs its count and rank."""

    columns: Mask
    rows: Mask

    @classmethod
    def of_rows(cls, program: Program) -> Basis:
        return cls(np.zeros(program.n_columns, dtype=bool), np.ones(program.n_rows, dtype=bool))

    def with_part(self, columns: Ints, rows: Ints, part: Basis) -> Basis:
        """Return a copy with `part` in the place of these columns and rows."""
        basis = Basis(self.columns.copy(), self.rows.copy())
        basis.columns[columns], basis.rows[rows] = part
        return basis

    def fitted_to(self, program: Program) -> Basis:
        """Drop or append the last columns and rows: new columns are nonbasic, new rows basic."""
        return Basis(
            _fit(self.columns, program.n_columns, False), _fit(self.rows, program.n_rows, True)
        )


class Solution(NamedTuple):
    """Values and duals; only the simplex adds a basis."""

    x: Floats
    y: Floats
    basis: Basis | None = None

    def select(self, columns: Ints, rows: Ints) -> Solution:
        x, y, basis = self
        if basis is not None:
            basis = Basis(basis.columns[columns], basis.rows[rows])
        return Solution(x[columns], y[rows], basis)

    def fitted_to(self, program: Program) -> Solution:
        """Drop or append the last columns and rows; new values and duals are 0."""
        x, y, basis = self
        if basis is not None:
            basis = basis.fitted_to(program)
        return Solution(_fit(x, program.n_columns, 0.0), _fit(y, program.n_rows, 0.0), basis)


def _fit(values: NDArray[Any], size: int, filler: float) -> NDArray[Any]:
    return np.append(values[:size], np.full(max(size - len(values), 0), filler))


@dataclass(frozen=True)
class IntegerProgram:
    """A search may stop within `gap` of the optimum, in units of cost.

    Its relaxation has an optimum, so it is never unbounded.
    """

    program: Program
    integer: Mask
    gap: float
    #: About the size of the optimum, for solvers that take only a relative gap.
    size: float
    hint: Floats | None = None
    #: If finite, only a bound is wanted, and need not be higher than this.
    cutoff: float = math.inf
    #: Whether a good schedule will do, if the gap proves hard to close.
    is_heuristic: bool = False
    #: Is told of each better point, and of the bound, in the thread that asked for the search.
    report: Callable[[MipSolution], None] | None = None


class MipSolution(NamedTuple):
    """The best point, if the search had time to find one, and a lower bound that it proved."""

    x: Floats | None
    bound: float


@dataclass(frozen=True)
class Settings:
    """The user's solver, the accuracy that one solve must reach, and when to give up."""

    tolerances: Tolerances
    name: str = "highs"
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: The class that drives a solver which is not built in.
    backend: type[Solver] | None = None
    started: float = 0.0
    deadline: float = NEVER
    #: The time limit among the user's solver options, which is for each solve.
    solve_seconds: float = math.inf
    #: Whether curvature may be approximated, because a polish follows.
    approximate_quadratic: bool = False
    #: Whether so many columns are fixed that a simplex without a basis gains from presolve.
    presolve: bool = False
    #: Whether to start with all rows except cuts, because a re-solve costs as much as the first.
    all_rows: bool = False

    def seconds_left(self) -> float:
        """Return the time to the deadline, or raise once it has passed."""
        left = self.deadline - time.time()
        if left <= 0 or is_stopped(self.deadline):
            raise TimeLimitError
        return left

    def seconds_for_solve(self) -> float:
        return min(self.seconds_left(), self.solve_seconds)


class Solver(Protocol):
    """Solves one program after another, and may reuse its work on the previous one."""

    def __init__(self, settings: Settings) -> None: ...

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        """Return the best point found, or raise one of the package's failures."""


def same_constraints(one: Program, other: Program) -> bool:
    """Tell whether two programs differ in their objectives at most."""

    def arrays(p: Program) -> tuple[Any, ...]:
        m = p.matrix
        return p.lower, p.upper, p.row_lower, p.row_upper, m.indptr, m.indices, m.data

    return all(map(np.array_equal, arrays(one), arrays(other)))


def receives_ctrl_c() -> bool:
    """Tell whether this thread gets the signal; a worker ignores it."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and callable(signal.getsignal(signal.SIGINT))


def interruptibly(
    solve: Callable[[], SolveReturn], stop: threading.Event,
    while_waiting: Callable[[], None] = lambda: None,
) -> SolveReturn:  # fmt: skip
    """Run `solve` in another thread, and set `stop` if the wait for it is interrupted."""
    answer: Future[SolveReturn] = Future()

    def run() -> None:
        try:
            answer.set_result(solve())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        # On Windows, a wait without a timeout cannot be interrupted either.
        while not wait([answer], 0.1).done:
            while_waiting()
    finally:
        stop.set()
        wait([answer], GRACE_SECONDS)
    return answer.result()
