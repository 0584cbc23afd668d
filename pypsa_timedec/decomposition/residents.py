"""Subproblems that live on the workers."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pypsa_timedec.decomposition.steps import Observer
from pypsa_timedec.decomposition.subproblem import Reply, Subproblem, Terms
from pypsa_timedec.failures import InfeasibleError, UnboundedError
from pypsa_timedec.problem.dispatch import Dispatch, Point
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.workers.pool import Call, Pool


@dataclass
class Tally:
    """The answers of each solver, and the size of the largest solve after APP."""

    solvers: Counter[str] = field(default_factory=Counter)
    #: Its share of all free variables, and its snapshots.
    polish_share: float = 0.0
    longest_window: int = 0


@dataclass(frozen=True)
class Workforce:
    """Who solves a run's subproblems, and a tally of what they did.

    If `lean`, workers keep nothing between solves, which takes longer and much less memory.
    """

    pool: Pool
    settings: Settings
    lean: bool
    observer: Observer
    tally: Tally = field(default_factory=Tally)

    @property
    def threads(self) -> int:
        return len(self.pool)

    @contextmanager
    def unhurried(self) -> Iterator[Workforce]:
        """Yield the same workers without any time limit."""
        deadline, self.pool.deadline = self.pool.deadline, np.inf
        try:
            settings = replace(self.settings, deadline=np.inf, solve_seconds=np.inf)
            yield replace(self, settings=settings)
        finally:
            self.pool.deadline = deadline


class Residents:
    """`build` makes subproblem `k`, which starts from its last answer if there is one."""

    def __init__(
        self, workforce: Workforce, build: Callable[[int, Point | None], Subproblem], stay: bool
    ) -> None:
        self._workforce, self._build = workforce, build
        self._name = uuid.uuid4().hex if stay and not workforce.lean else None
        self._asked: set[int] = set()
        self.points: dict[int, Point] = {}

    def ask(
        self, terms: Mapping[int, list[Terms]], in_full: bool = True
    ) -> dict[int, list[Reply] | None]:
        """Return each subproblem's replies to its terms, or None if it is infeasible."""
        workforce, in_full = self._workforce, in_full or self._name is None
        calls = [
            Call(partial(self._make, k), "respond", (terms[k], in_full), self._key(k))
            for k in terms
        ]
        self._asked.update(terms)
        results = workforce.pool.run(
            calls, lambda done: workforce.observer.progress(done, len(calls))
        )
        for k, replies in zip(terms, results, strict=True):
            for reply in replies or []:
                workforce.tally.solvers.update(reply.solvers)
                if reply.point is not None:
                    self.points[k] = reply.point
        return dict(zip(terms, results, strict=True))

    def release(self) -> None:
        if self._name is not None:
            self._workforce.pool.release([self._key(k) for k in self._asked])

    def _key(self, k: int) -> tuple[str, int] | None:
        return None if self._name is None else (self._name, k)

    def _make(self, k: int) -> Subproblem:
        return self._build(k, self.points.get(k))


def solve_whole(problem: Dispatch, workforce: Workforce, start: Point | None) -> Reply:
    """Solve without seams, or raise if the problem is infeasible or unbounded."""
    none = np.empty(0)
    whole = Subproblem(problem, none.astype(int), workforce.settings, start)
    replies = Residents(workforce, lambda *_: whole, stay=False).ask(
        {0: [Terms(none, none, none)]}
    )[0]
    if replies is None:
        raise InfeasibleError
    if replies[0].runaway is not None:
        raise UnboundedError(replies[0].runaway)
    return replies[0]
