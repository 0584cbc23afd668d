"""All blocks of time as one Newton system, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Concatenate, NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, sums
from pypsa_timedec.core.ipm.barrier import Aim
from pypsa_timedec.core.ipm.block import Block, Effort
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.hosts import Hosts
from pypsa_timedec.core.ipm.newton import Linearisation, Reach, Unmet
from pypsa_timedec.core.ipm.standard_form import Start, capacity_weight
from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import DEAR, DUAL_NOISE, HUGE


class Residuals(NamedTuple):
    """How far an iterate is from the optimum.

    `error` bounds `cost - lower_bound`. Both hold only while the `dual` residual is zero.
    """

    cost: float
    lower_bound: float
    error: float
    primal: float
    #: The primal residual of the equalities alone.
    imbalance: float
    dual: float
    mu: float
    n_barriers: float
    largest_dual: float


class Blocks:
    effort: Effort

    def __init__(self, problem: Dispatch, tolerance: float, hosts: Hosts) -> None:
        self._problem, self._hosts = problem, hosts
        self.cutting = cutting = hosts.set_up(problem, tolerance)
        self._nodes = cutting.border.held
        program, rows = problem.program, cutting.shared_rows
        self._is_equality = program.row_lower[rows] == program.row_upper[rows]
        self._capacity_bounds = np.array([program.lower, program.upper])[:, cutting.capacities]
        held = np.where(program.lower < program.upper, 0.0, program.lower)
        self._fixed_cost = problem.constant + program.objective(held)
        self.is_curved = bool(program.curvature.any())
        self.has_waiting_rows = any(self.each(Block.has_waiting_rows))
        self._weigh()

    def each(
        self, method: Callable[Concatenate[Block, P], Answer], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[Answer]:
        """Call a method of every block."""
        return self._hosts.call(Host.each, method, *args, **kwargs)

    def start(self, tuning: Tuning) -> float:
        """Start near the bounds, see how far the rows are from there, and start so far inside."""
        cost = np.abs(self._problem.snapshot_cost)
        dearest = cost[cost < DEAR].max(initial=1.0)
        self._start(Start(10.0, 10.0, max(dearest, 100.0)), tuning)
        self.linearise(max(dearest, 100.0), 0.0)
        self.factorise()
        self.each(Block.aim_at_rows)
        self.solve(0)
        needed = min(max(self.each(Block.largest_move)), HUGE)
        distance = max(tuning.least_distance, tuning.distance_share * needed)
        levels = distance * max(tuning.level_share * self._problem.n_snapshots, 1.0)
        start = Start(distance, levels, max(tuning.first_dual * distance, dearest))
        self._start(start, tuning)
        return start.mu

    def linearise(
        self, mu: float, regularisation: float, ray_size: float | None = None
    ) -> Residuals:
        """Begin the predictor in direction 0, and judge the iterate, or its duals as a ray."""
        parts = self.each(Block.linearise, mu, regularisation, ray_size)
        total = Linearisation(*zip(*parts, strict=True))  # type: ignore[arg-type]
        residual = self._on_shared_rows([part.unmet.shared for part in parts])
        duals = np.empty(len(residual))
        for nodes, part in zip(self._nodes, parts, strict=True):
            duals[nodes[: len(part.shared_duals)]] = part.shared_duals
        saving, dual = self._of_capacities(parts[0].capacities, np.sum(total.reduced_costs, axis=0))
        cost = np.sum(total.objective) + (self._fixed_cost if ray_size is None else 0.0)
        saving += np.sum(total.saving)
        n_barriers = max(np.sum(total.n_barriers), 1.0)
        return Residuals(
            cost,
            lower_bound=cost - saving + np.sum(total.priced) + duals @ residual,
            error=saving + np.sum(total.priced_size) + np.abs(duals) @ np.abs(residual),
            primal=self._worst([part.unmet for part in parts]),
            imbalance=np.abs(residual[self._is_equality]).max(initial=np.max(total.imbalance)),
            dual=np.sum(total.dual_residual) + dual,
            mu=np.sum(total.complementarity) / n_barriers,
            n_barriers=n_barriers,
            largest_dual=np.max(total.largest_dual),
        )

    def factorise(self) -> None:
        self._hosts.call(Host.factorise)
        self.effort = self.effort._replace(memory=0)

    def solve(self, k: int, aim: Aim | None = None) -> Reach:
        """Refine direction `k`; or with an `aim`, make it a correction of the other one."""
        return self._hosts.call(Host.solve, k, aim)

    def unmet(self, k: int) -> float:
        """Return what a full step along direction `k` would leave of the primal residual."""
        return self._worst(self.each(Block.unmet, k))

    def screen(self, mu: float) -> bool:
        """Let rows join if the iterate breaks some; return whether it does."""
        if has_grown := self.has_waiting_rows and any(self.each(Block.screen, mu)):
            self._weigh()
        return has_grown

    def check_memory(self) -> None:
        if self.effort.memory:
            self._hosts.check_memory(self._efforts)

    def project(self, binding: float, rounds: int, allowed: float) -> bool:
        """Put what clearly rests on a bound there; return if the rest can make up for it."""
        self.each(Block.aim_at_bounds, binding, self.each(Block.capacities_to_bounds, binding)[0])
        for _ in range(rounds):
            self.solve(0)
            self.each(Block.reflect)
            if self.unmet(0) <= allowed:
                return True
        return False

    def point(self, is_ray: bool = False, is_projected: bool = False) -> Point:
        return self.cutting.joined(self._hosts.points(is_ray, is_projected))

    def _start(self, start: Start, tuning: Tuning) -> None:
        cost = self._problem.program.cost[self.cutting.capacities]
        cost = cost / capacity_weight(self._problem.n_snapshots, tuning)
        capacities = start.inside(
            cost, self._capacity_bounds, np.any(self.each(Block.stores), axis=0)
        )
        self.each(Block.start, start, capacities, tuning)

    def _weigh(self) -> None:
        self._efforts = self._hosts.efforts()
        work, memory, size = np.sum(self._efforts, axis=0)
        self.effort = Effort(work, int(memory), int(size))

    def _on_shared_rows(self, parts: Sequence[Floats]) -> Floats:
        """Add up the blocks' terms. Rows come first among the nodes of each."""
        nodes = [nodes[: len(part)] for nodes, part in zip(self._nodes, parts, strict=True)]
        return sums(np.concatenate(nodes), np.concatenate(parts), self.cutting.border.n_rows)

    def _worst(self, parts: list[Unmet]) -> float:
        shared = np.abs(self._on_shared_rows([part.shared for part in parts]))
        return float(shared.max(initial=np.max([part.worst for part in parts])))

    def _of_capacities(self, values: Floats, reduced_costs: Floats) -> tuple[float, float]:
        """Return their terms of the saving and of the dual residual, as `barrier.linearise`."""
        slack = np.abs(values - np.where(reduced_costs > 0, *self._capacity_bounds))
        size, is_bounded = np.abs(reduced_costs), np.isfinite(slack)
        saving = size @ np.where(is_bounded, slack, 1 + np.abs(values))
        return float(saving), float(size[~is_bounded & (size > DUAL_NOISE)].sum())
