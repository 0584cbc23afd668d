"""All blocks of time as one Newton system, whether they are on threads or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Concatenate, NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, sums
from pypsa_timedec.core.ipm.barrier import CorrectorTarget
from pypsa_timedec.core.ipm.block import Effort, TimeBlock
from pypsa_timedec.core.ipm.host import Answer, Host, P
from pypsa_timedec.core.ipm.hosts import Hosts
from pypsa_timedec.core.ipm.newton import Linearisation, MaxStep, PrimalResidual
from pypsa_timedec.core.ipm.standard_form import StartingPoint, capacity_weight
from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.ipm.warm_start import inside
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE, HUGE, PROHIBITIVE_COST


class Residuals(NamedTuple):
    """How far an iterate is from the optimum.

    `error` bounds `cost - lower_bound`. Both are valid only if the `dual` residual is zero.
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


class TimeBlocks:
    effort: Effort

    def __init__(self, problem: Dispatch, tolerance: float, hosts: Hosts) -> None:
        self._problem, self._hosts = problem, hosts
        self.partition = partition = hosts.set_up(problem, tolerance)
        self._nodes = partition.border.held
        program, rows = problem.program, partition.shared_rows
        self._is_equality = program.row_lower[rows] == program.row_upper[rows]
        self._capacity_bounds = np.array([program.lower, program.upper])[:, partition.capacities]
        held = np.where(program.lower < program.upper, 0.0, program.lower)
        self._fixed_cost = problem.constant + program.objective(held)
        self.is_quadratic = bool(program.curvature.any())
        self.has_inactive_rows = any(self.each(TimeBlock.has_inactive_rows))
        self._update_effort()

    def each(
        self,
        method: Callable[Concatenate[TimeBlock, P], Answer],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[Answer]:
        """Call an unbound method, such as `TimeBlock.move`, on every block."""
        return self._hosts.call(Host.each, method, *args, **kwargs)

    def start(self, tuning: Tuning) -> float:
        """Set the starting point, and return its `mu`.

        A trial point near the bounds shows how large a move the rows require. The starting point
        lies inside the bounds by a distance proportional to that move.
        """
        cost = np.abs(self._problem.snapshot_cost)
        highest_cost = cost[cost < PROHIBITIVE_COST].max(initial=1.0)
        self._start(StartingPoint(10.0, 10.0, max(highest_cost, 100.0)), tuning)
        self.linearise(max(highest_cost, 100.0), 0.0)
        self.factorise()
        self.each(TimeBlock.project_onto_rows)
        self.solve(0)
        needed = min(max(self.each(TimeBlock.largest_move)), HUGE)
        start = self._starting_point(
            max(tuning.min_distance, tuning.distance_share * needed), tuning
        )
        start = start._replace(mu=max(start.mu, highest_cost))
        self._start(start, tuning)
        return start.mu

    def start_near(self, point: Point, mu: float, tuning: Tuning, is_same: bool) -> None:
        """Start from an earlier iterate of the same problem, or of one that has changed."""
        x, capacities = point.x.copy(), self.partition.capacities
        push = tuning.capacity_push[not is_same] * mu
        x[capacities], _ = inside(x[capacities], self._capacity_bounds, push)
        self.each(TimeBlock.start_near, self.partition.split(replace(point, x=x)), mu, is_same)
        self._update_effort()
        if not is_same:
            start = self._starting_point(tuning.min_distance, tuning)
            self.each(TimeBlock.blend, start, self._capacities_of(start, tuning), tuning.cold_share)

    def iterate(self) -> Point:
        return self.partition.joined(self.each(TimeBlock.iterate))

    def linearise(
        self, mu: float, regularisation: float, ray_size: float | None = None
    ) -> Residuals:
        """Initialise the predictor in direction 0, and evaluate the iterate or its dual ray."""
        parts = self.each(TimeBlock.linearise, mu, regularisation, ray_size)
        total = Linearisation(*zip(*parts, strict=True))
        residual = self._on_shared_rows([part.residual.shared for part in parts])
        duals = np.empty(len(residual))
        for nodes, part in zip(self._nodes, parts, strict=True):
            duals[nodes[: len(part.shared_duals)]] = part.shared_duals
        saving, dual = self._of_capacities(parts[0].capacities, np.sum(total.reduced_costs, axis=0))
        cost = np.sum(total.objective) + (self._fixed_cost if ray_size is None else 0.0)
        saving += np.sum(total.saving)
        n_barriers = max(np.sum(total.n_barriers), 1.0)
        return Residuals(
            cost,
            lower_bound=cost - saving + np.sum(total.dual_times_residual) + duals @ residual,
            error=saving + np.sum(total.abs_dual_times_residual) + np.abs(duals) @ np.abs(residual),
            primal=self._largest_residual([part.residual for part in parts]),
            imbalance=np.abs(residual[self._is_equality]).max(initial=np.max(total.imbalance)),
            dual=np.sum(total.dual_residual) + dual,
            mu=np.sum(total.complementarity) / n_barriers,
            n_barriers=n_barriers,
            largest_dual=np.max(total.largest_dual),
        )

    def factorise(self) -> None:
        self._hosts.call(Host.factorise)
        self.effort = self.effort._replace(memory=0)

    def solve(self, k: int, target: CorrectorTarget | None = None) -> MaxStep:
        """Refine direction `k`, or with a `target`, compute it as a corrector of the other one."""
        return self._hosts.call(Host.solve, k, target)

    def residual_after(self, k: int) -> float:
        """Return the largest primal residual after a full step along direction `k`."""
        return self._largest_residual(self.each(TimeBlock.residual_after, k))

    def screen(self, mu: float) -> bool:
        """Add the rows that the iterate violates, and return whether there were any."""
        if has_grown := self.has_inactive_rows and any(self.each(TimeBlock.screen, mu)):
            self._update_effort()
        return has_grown

    def check_memory(self) -> None:
        if self.effort.memory:
            self._hosts.check_memory(self._efforts)

    def project(self, binding: float, rounds: int, allowed: float) -> bool:
        """Move variables onto their binding bounds; return whether the rows can still be met."""
        self.each(
            TimeBlock.direct_to_bounds,
            binding,
            self.each(TimeBlock.capacities_to_bounds, binding)[0],
        )
        for _ in range(rounds):
            self.solve(0)
            self.each(TimeBlock.reflect)
            if self.residual_after(0) <= allowed:
                return True
        return False

    def point(self, is_ray: bool = False, is_projected: bool = False) -> Point:
        return self.partition.joined(self._hosts.points(is_ray, is_projected))

    def _starting_point(self, distance: float, tuning: Tuning) -> StartingPoint:
        levels = distance * max(tuning.level_share * self._problem.n_snapshots, 1.0)
        return StartingPoint(distance, levels, tuning.first_dual * distance)

    def _start(self, start: StartingPoint, tuning: Tuning) -> None:
        self.each(TimeBlock.start, start, self._capacities_of(start, tuning), tuning)

    def _capacities_of(self, start: StartingPoint, tuning: Tuning) -> Floats:
        cost = self._problem.program.cost[self.partition.capacities]
        cost = cost / capacity_weight(self._problem.n_snapshots, tuning)
        is_store = np.any(self.each(TimeBlock.stores), axis=0)
        return start.inside(cost, self._capacity_bounds, is_store)

    def _update_effort(self) -> None:
        self._efforts = self._hosts.efforts()
        work, memory, size = np.sum(self._efforts, axis=0)
        self.effort = Effort(work, int(memory), int(size))

    def _on_shared_rows(self, parts: Sequence[Floats]) -> Floats:
        """Sum the blocks' terms in the shared rows, which come first among each block's nodes."""
        nodes = [nodes[: len(part)] for nodes, part in zip(self._nodes, parts, strict=True)]
        return sums(np.concatenate(nodes), np.concatenate(parts), self.partition.border.n_rows)

    def _largest_residual(self, parts: list[PrimalResidual]) -> float:
        shared = np.abs(self._on_shared_rows([part.shared for part in parts]))
        return float(shared.max(initial=np.max([part.worst for part in parts])))

    def _of_capacities(self, values: Floats, reduced_costs: Floats) -> tuple[float, float]:
        """Return the capacities' saving and dual residual, as defined in `barrier.linearise`."""
        slack = np.abs(values - np.where(reduced_costs > 0, *self._capacity_bounds))
        size, is_bounded = np.abs(reduced_costs), np.isfinite(slack)
        saving = size @ np.where(is_bounded, slack, 1 + np.abs(values))
        return float(saving), float(size[~is_bounded & (size > DUAL_NOISE)].sum())
