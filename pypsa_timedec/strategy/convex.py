"""Solve a convex problem in the way that suits its ties.

Loose ties go to APP and the polish. Tight ones go to the interior-point method, or to one screened
solve where that is less work. What one method leaves nearly settled, the next finishes.
"""

from __future__ import annotations

import contextlib
import importlib
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

from pypsa_timedec.decomposition.decomposition import Decomposition, SharedVariables
from pypsa_timedec.decomposition.incumbent import Incumbent
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.decomposition.residents import Tally, Workforce
from pypsa_timedec.decomposition.steps import Aside
from pypsa_timedec.failures import SolverError, TimeLimitError
from pypsa_timedec.methods.app.consensus import Consensus, Method
from pypsa_timedec.methods.polish.mending import mend
from pypsa_timedec.methods.polish.polish import Polish
from pypsa_timedec.problem.dispatch import Point
from pypsa_timedec.solvers.interrupting import interruptibly
from pypsa_timedec.strategy.ties import SHORT_MEMORY, slow_ties
from pypsa_timedec.strategy.undecomposed import Undecomposed
from pypsa_timedec.strategy.work import check_memory, interior_work, simplex_work

#: An iterate within this gap is a good start for another method.
NEARLY_OPTIMAL = 1e-2


@dataclass(frozen=True)
class Plan:
    """The user's wishes. With `app_first`, APP runs whatever the ties."""

    partition: Partition
    method: Callable[[SharedVariables], Method]
    app_first: bool
    own_horizon: bool
    #: Whether the user named a gap or a time limit, and so will wait for a long search.
    insistent: bool
    #: For a caller that needs only good duals: the lengths of the first and the longest windows.
    windows: tuple[int, int] | None = None


class Convex:
    """`approach` says in words what was done."""

    def __init__(self, incumbent: Incumbent, plan: Plan, workforce: Workforce) -> None:
        self._incumbent, self._problem = incumbent, incumbent.problem
        self._plan, self._workforce = plan, workforce
        self._ties = slow_ties(self._problem)
        self.approach = ""

    def solve(self) -> str:
        """Leave the result with the incumbent; return the condition unless that is optimal."""
        try:
            return self._by_best_method()
        finally:
            self._incumbent.tidy()

    def _by_best_method(self) -> str:
        plan = self._plan
        if plan.app_first or not self._ties or (self._is_small() and plan.own_horizon):
            return self._by_app()
        if obstacle := self._against_interior():
            self._at_once(obstacle)
        else:
            self._by_interior()
        return "suboptimal"

    def _against_interior(self) -> str:
        name = self._workforce.settings.name
        return "is small" if self._is_small() else "" if name == "highs" else f"goes to {name}"

    def _is_small(self) -> bool:
        return simplex_work(self._problem) < interior_work()

    def _by_interior(self) -> None:
        # Only now, since importing numba would slow every small run down.
        # An import that Ctrl-C cuts short would leave numba broken, so it runs in a thread.
        name = "pypsa_timedec.methods.interior.path"
        module = interruptibly(lambda: importlib.import_module(name), threading.Event())
        incumbent, problem = self._incumbent, self._problem
        self.approach = f"interior-point steps for the {' and '.join(self._ties or ['ties'])}"
        path = module.CentralPath(problem, self._workforce, incumbent.tolerances)
        try:
            has_ended = path.follow(self._is_worthwhile)
        except TimeLimitError:
            self._keep(path.best_point())
            raise
        self._keep(point := path.best_point())
        del path
        if incumbent.is_optimal:
            return
        start = point if point and problem.certify(point).gap < NEARLY_OPTIMAL else None
        if start is None or problem.has_capacities:  # No window can settle a capacity.
            reason = "stalled the interior-point method" if has_ended else "suits the simplex"
            self._at_once(reason, start)
        else:
            self._polish(Polish(incumbent, start, self._workforce, self._first_length()))

    def _is_worthwhile(self, factorisation: float, memory: int) -> bool:
        """Asked at the start, and again whenever rows have joined."""
        if interior_work(factorisation) > simplex_work(self._problem):
            return False
        check_memory(memory)
        return True

    def _keep(self, point: Point | None) -> None:
        """Offer an iterate; mend it, even after the deadline, if it breaks a few rows."""
        if point is not None:
            self._incumbent.offer(point)
        if point is not None and self._incumbent.point is None:
            with self._workforce.unhurried() as unhurried, contextlib.suppress(SolverError):
                mend(self._incumbent, point, unhurried)

    def _at_once(self, reason: str, start: Point | None = None) -> None:
        ties = " and ".join(self._ties or ["ties"])
        self.approach = f"one undecomposed solve with screening: the model has {ties}, and {reason}"
        # Only HiGHS restarts from a basis, and capacities leave it little to gain from that.
        all_rows = self._workforce.settings.name != "highs" or self._problem.has_capacities
        Undecomposed(self._incumbent, self._workforce, all_rows).solve(start)

    def _by_app(self) -> str:
        decomposition = Decomposition(self._problem, self._plan.partition)
        method = self._plan.method(decomposition.shared)
        self.approach = f"{method.name.upper()} at the seams"
        agreement = Consensus(
            decomposition, method, self._workforce, self._incumbent, self._check_feasibility
        ).reach()
        if agreement.unbounded:
            self._at_once("may be unbounded")
        elif not method.polish:
            self._incumbent.offer(agreement.point)
            return agreement.condition
        else:
            self._finish(agreement.point)
        return "suboptimal"

    def _finish(self, point: Point) -> None:
        """Polish, or change to the interior-point method if the ties prove tight after all."""
        may_change = not (self._ties or self._plan.windows)
        polish = Polish(self._incumbent, point, self._workforce, self._first_length())
        is_tight = may_change and not polish.run(patient=False)
        if is_tight and not self._against_interior():
            self._by_interior()
        else:
            self._polish(polish)

    def _polish(self, polish: Polish) -> None:
        workforce, lengths = self._workforce, self._plan.windows
        polish.run(longest=lengths[1] if lengths and not self._ties else math.inf)
        if workforce.tally.longest_window == self._problem.n_snapshots:
            self.approach += ", then one undecomposed solve with screening"
        elif workforce.tally.longest_window:
            self.approach += f", then windows of up to {workforce.tally.longest_window} snapshots"

    def _first_length(self) -> int:
        """Windows settle slow ties only by growing, so a small problem need not try them."""
        partition = self._plan.partition
        if self._ties and self._is_small():
            return self._problem.n_snapshots
        if self._plan.windows:
            return self._plan.windows[0]
        return min(SHORT_MEMORY, 2 * int((partition.stops - partition.starts).max()))

    def _check_feasibility(self, point: Point) -> None:
        """Polish on the side, which raises if the problem is infeasible."""
        aside = replace(self._workforce, observer=Aside(), tally=Tally())
        scratch = Incumbent(self._problem, self._incumbent.tolerances)
        Polish(scratch, point, aside, self._first_length()).run()
