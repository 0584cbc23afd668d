"""The traffic between the coordination and the pieces."""

from __future__ import annotations

from collections import Counter
from functools import partial

import numpy as np

from pypsa_timedec.arrays import Floats
from pypsa_timedec.coordination.steps import Observer, Step
from pypsa_timedec.decomposition.decomposition import Decomposition
from pypsa_timedec.decomposition.subproblem import Answer, Reply, Subproblem, Terms
from pypsa_timedec.failures import InfeasibleError
from pypsa_timedec.problem.dispatch import Point
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.workers.pool import Call, Pool

#: Of several infeasible pieces, this many are diagnosed.
DIAGNOSED_SUBHORIZONS = 3


class Exchange:
    """Sends seam terms to the pieces whose inputs moved, and collects their copies.

    Pieces stay on their workers. If `lean`, they are rebuilt for each solve from their
    last answer instead, which takes longer and much less memory.
    """

    def __init__(
        self, cut: Decomposition, pool: Pool, settings: Settings, observer: Observer, lean: bool
    ) -> None:
        self._lean = lean
        self._answers: dict[int, Answer] = {}
        self._decomposition, self._pool, self._settings, self._observer = (
            cut,
            pool,
            settings,
            observer,
        )
        # By shared variable: the price, the weight, and each side's anchor.
        self._sent = np.full((4, len(cut.seams)), np.nan)
        self._replies: dict[int, Reply] = {}
        self.copies = np.zeros((2, len(cut.seams)))
        self.slopes = np.zeros((2, len(cut.seams)))
        self.solvers: Counter[str] = Counter()

    def solve(self, stage: str, price: Floats, weight: Floats, a: Floats, b: Floats) -> Step:
        """Solve the pieces with these terms, and update `copies` and their `slopes`."""
        self._observer.begin(stage)
        wanted, partition = np.array([price, weight, a, b]), self._decomposition.partition
        moved = ~(np.abs(wanted - self._sent) <= self._settings.tolerances.violation / 10).all(
            axis=0
        )
        self._sent[:, moved] = wanted[:, moved]
        due = [
            k
            for k, ports in enumerate(self._decomposition.ports)
            if k not in self._replies or moved[ports.shared].any()
        ]
        replies = self._respond(due)
        infeasible = [k for k, reply in zip(due, replies, strict=True) if reply is None]
        if infeasible:
            held = (
                range(partition.starts[k], partition.ends[k])
                for k in infeasible[:DIAGNOSED_SUBHORIZONS]
            )
            raise InfeasibleError(sorted(set().union(*held)))
        for k, reply in zip(due, replies, strict=True):
            assert reply is not None
            self._replies[k] = reply
            self.copies[self._decomposition.ports[k]] = reply.values
            self.slopes[self._decomposition.ports[k]] = reply.slopes

        apart = np.abs(self.copies[0] - self.copies[1])
        cost = sum(reply.cost for reply in self._replies.values())
        bound = sum(reply.bound for reply in self._replies.values())
        seconds = [self._replies[k].seconds for k in due]
        return Step(
            stage,
            solves=len(due),
            snapshots=int((partition.stops - partition.starts)[due].sum()),
            mismatch=float(apart.max(initial=0.0)),
            relative_mismatch=float(
                (apart / np.maximum(np.abs(self.copies).max(axis=0), 1.0)).max(initial=0.0)
            ),
            cost=cost,
            lower_bound=bound,
            gap=abs(cost - bound) / max(abs(cost), 1.0),
            solve_seconds=sum(seconds),
            slowest_solve=max(seconds, default=0.0),
        )

    def gather(self) -> tuple[Point, bool]:
        """Return the stitched solution, and whether some piece was unbounded."""
        pieces = range(len(self._decomposition.partition))
        if self._lean:
            answers = [self._answers[k] for k in pieces]
        else:
            answers = self._pool.run([self._call(k, "answer") for k in pieces])
        self.solvers = sum((answer.solvers for answer in answers), Counter())
        return self._decomposition.stitch([answer.point for answer in answers]), any(
            a.unbounded for a in answers
        )

    def _respond(self, due: list[int]) -> list[Reply | None]:
        calls = [self._call(k, "respond_in_full" if self._lean else "respond") for k in due]
        results = self._pool.run(calls, partial(self._observer.progress, total=len(due)))
        if not self._lean:
            return results
        for k, (_, answer) in zip(due, results, strict=True):
            if answer is not None and k in self._answers:
                answer.solvers.update(self._answers[k].solvers)
            self._answers[k] = answer
        return [reply for reply, _ in results]

    def _call(self, k: int, method: str) -> Call:
        side, shared = self._decomposition.ports[k]
        terms = Terms(
            (1 - 2 * side) * self._sent[0, shared],
            self._sent[1, shared],
            self._sent[2 + side, shared],
        )
        return Call(partial(self._piece, k), method, (terms,), key=None if self._lean else k)

    def _piece(self, k: int) -> Subproblem:
        last = self._answers.get(k)
        return Subproblem(
            *self._decomposition.piece(k), self._settings, None if last is None else last.point
        )
