"""The communication between APP and the sub-horizons."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.app import tuning
from pypsa_timedec.core.app.decomposition import Decomposition
from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.context import Context, Step
from pypsa_timedec.core.failures import InfeasibleError
from pypsa_timedec.core.problem.dispatch import Point
from pypsa_timedec.core.problem.tolerances import Certificate
from pypsa_timedec.core.screening.seeds import Seed, Seeds, waves
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.subproblem import CouplingTerms, Reply, Subproblem, SubproblemRunner


class Exchange:
    """Sends terms to the sub-horizons whose inputs changed, and collects their copies."""

    def __init__(
        self,
        decomposition: Decomposition,
        context: Context,
        settings: Settings,
        keep_on_workers: bool,
        start: Point | None,
    ) -> None:
        self._decomposition, self._settings = decomposition, settings
        self._observer = context.observer
        self._runner = SubproblemRunner(context, self._build, keep_on_workers)
        self._seeds: Seeds | None = None
        self._start = start
        # By shared variable: the price, the weight, and each side's anchor.
        self._sent = np.full((4, len(decomposition.shared)), np.nan)
        self._replies: dict[int, Reply] = {}
        self.copies = np.zeros((2, len(decomposition.shared)))
        self.reduced_costs = np.zeros((2, len(decomposition.shared)))

    @property
    def unbounded(self) -> bool:
        return any(reply.unbounded_column is not None for reply in self._replies.values())

    def solve(self, stage: str, price: Floats, weight: Floats, a: Floats, b: Floats) -> Step:
        """Solve the sub-horizons on these terms, and update `copies` and their `reduced_costs`."""
        self._observer.begin(stage)
        wanted, copies = np.array([price, weight, a, b]), self._decomposition.copies
        unchanged = (np.abs(wanted - self._sent) <= self._settings.tolerances.violation / 10).all(0)
        self._sent[:, ~unchanged] = wanted[:, ~unchanged]
        due = [
            k
            for k in range(len(copies))
            if k not in self._replies or not unchanged[copies[k].shared].all()
        ]
        # The first pass returns whole solutions, so that a time limit still leaves a dispatch.
        if self._replies or self._start is not None or not self._decomposition.problem.flows:
            self._ask(due, with_point=not self._replies)
        else:
            self._ask_in_waves()
        return self._step(stage, due)

    def fetch(self) -> None:
        """Have the sub-horizons send their last solutions in full."""
        self._ask([k for k, reply in self._replies.items() if reply.point is None], with_point=True)

    def gather(self) -> Point:
        """Return the stitched solution."""
        self.fetch()
        point = self.last_known()
        assert point is not None
        return point

    def last_known(self) -> Point | None:
        """Return the stitched solution as it was last sent in full, if it ever was."""
        points, count = self._runner.points, len(self._decomposition.partition)
        return (
            self._decomposition.stitch([points[k] for k in range(count)])
            if len(points) == count
            else None
        )

    def close(self) -> None:
        self._runner.release()

    def _ask_in_waves(self) -> None:
        self._seeds = seeds = Seeds(self._decomposition.problem)
        for wave in waves(len(self._decomposition.partition)):
            self._ask(wave, with_point=True)
            for k in wave:
                seeds.add(self._replies[k].seeds)
                self._replies[k].seeds.clear()
        self._seeds = None

    def _ask(self, due: list[int], with_point: bool) -> None:
        partition = self._decomposition.partition
        answers = self._runner.ask({k: [self._terms(k)] for k in due}, with_point)
        if infeasible := [k for k in due if answers[k] is None][: tuning.MAX_DIAGNOSED]:
            held = (range(partition.starts[k], partition.ends[k]) for k in infeasible)
            raise InfeasibleError(sorted(set().union(*held)))
        for k, replies in answers.items():
            assert replies is not None
            reply = self._replies[k] = replies[0]
            self.copies[self._decomposition.copies[k]] = reply.values
            self.reduced_costs[self._decomposition.copies[k]] = reply.reduced_costs

    def _step(self, stage: str, due: list[int]) -> Step:
        problem, partition = self._decomposition.problem, self._decomposition.partition
        difference = np.abs(self.copies[0] - self.copies[1])
        cost = sum((reply.cost for reply in self._replies.values()), problem.constant)
        bound = sum((reply.bound for reply in self._replies.values()), problem.constant)
        mismatch = float(difference.max(initial=0.0))
        found = Certificate(cost, bound, abs(cost - bound), mismatch, problem.sunk)
        lengths = (partition.stops - partition.starts)[due].tolist()
        step = Step.of(stage, found, lengths, [self._replies[k].seconds for k in due])
        relative = difference / np.abs(self.copies).max(axis=0).clip(min=1.0)
        return step._replace(relative_mismatch=float(relative.max(initial=0.0)))

    def _terms(self, k: int) -> CouplingTerms:
        side, shared = self._decomposition.copies[k]
        price, weight = self._sent[:2, shared]
        return CouplingTerms((1 - 2 * side) * price, weight, self._sent[2 + side, shared])

    def _build(self, k: int, start: Point | None) -> Subproblem:
        partition, subproblem = self._decomposition.partition, self._decomposition.subproblem(k)
        held = range(partition.starts[k], partition.ends[k])
        if self._seeds is not None:
            return Subproblem(*subproblem, self._settings, self._seeds.nearest(held))
        if start is None and self._start is not None:
            own = {t: Seed.of(self._decomposition.problem, self._start, t) for t in held}
            return Subproblem(*subproblem, self._settings, own)
        return Subproblem(*subproblem, self._settings, start)
