"""All blocks of time as one Newton system, which meet in the dense system of their border."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from timedec_core.arrays import Floats, sums
from timedec_core.cholesky.dissection import Dissection, Pattern
from timedec_core.cholesky.factor import Cholesky
from timedec_core.ipm.barrier import Aim
from timedec_core.ipm.block import Block, Effort
from timedec_core.ipm.cutting import Cutting
from timedec_core.ipm.newton import Linearisation, Reach, Unmet, joined
from timedec_core.ipm.standard_form import Start, capacity_weight
from timedec_core.ipm.tuning import Tuning
from timedec_core.problem.dispatch import Dispatch, Point
from timedec_core.problem.tolerances import DEAR, DUAL_NOISE, HUGE
from timedec_core.threads import Threads
from timedec_core.workers.resources import available_bytes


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
    def __init__(self, problem: Dispatch, tolerance: float, threads: Threads) -> None:
        self._problem, self._threads = problem, threads
        count = _count(problem, threads.lanes)
        self.cutting = cutting = Cutting(problem, count)
        self._blocks: list[Block] = threads.map(
            lambda k: Block(cutting.part(k), tolerance, threads.share(count)), range(count)
        )
        self._nodes = [cutting.border_nodes(k) for k in range(count)]
        self._border = self._analyse_border() if len(cutting.span[0]) else None
        program, rows = problem.program, cutting.shared_rows
        self._is_equality = program.row_lower[rows] == program.row_upper[rows]
        self._capacity_bounds = np.array([program.lower, program.upper])[:, cutting.capacities]
        held = np.where(program.lower < program.upper, 0.0, program.lower)
        self._fixed_cost = problem.constant + program.objective(held)
        self.is_curved = bool(program.curvature.any())
        self.has_waiting_rows = any(self.each("has_waiting_rows"))
        self.effort = self._effort()

    def each(self, method: str, *args: Any, own: Sequence[Any] | None = None) -> list[Any]:
        """Call a method of every block, with its `own` argument before the others."""

        def call(k: int) -> Any:
            return getattr(self._blocks[k], method)(*([] if own is None else [own[k]]), *args)

        return self._threads.map(call, range(len(self._blocks)))

    def start(self, tuning: Tuning) -> float:
        """Start near the bounds, see how far the rows are from there, and start so far inside."""
        cost = np.abs(self._problem.snapshot_cost)
        dearest = cost[cost < DEAR].max(initial=1.0)
        self._start(Start(10.0, 10.0, max(dearest, 100.0)), tuning)
        self.linearise(max(dearest, 100.0), 0.0)
        self.factorise()
        self.each("aim_at_rows")
        self.solve(0)
        needed = min(max(self.each("largest_move")), HUGE)
        distance = max(tuning.least_distance, tuning.distance_share * needed)
        levels = distance * max(tuning.level_share * self._problem.n_snapshots, 1.0)
        start = Start(distance, levels, max(tuning.first_dual * distance, dearest))
        self._start(start, tuning)
        return start.mu

    def linearise(
        self, mu: float, regularisation: float, ray_size: float | None = None
    ) -> Residuals:
        """Begin the predictor in direction 0, and judge the iterate, or its duals as a ray."""
        parts: list[Linearisation] = self.each("linearise", mu, regularisation, ray_size)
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
        complements, diagonals = zip(*self.each("factorise"), strict=True)
        if self._border is not None:
            entries = np.concatenate([complement.ravel() for complement in complements])
            self._border.factorise(entries, self._on_border(diagonals))
        self.effort = self.effort._replace(memory=0)

    def solve(self, k: int, aim: Aim | None = None) -> Reach:
        """Refine direction `k`; or with an `aim`, make it a correction of the other one."""
        solution = self._on_border(self.each("forward", k, aim))
        if self._border is not None:
            solution = self._border.backward(self._border.forward(solution))
        return joined(self.each("backward", k, own=[solution[nodes] for nodes in self._nodes]))

    def unmet(self, k: int) -> float:
        """Return what a full step along direction `k` would leave of the primal residual."""
        return self._worst(self.each("unmet", k))

    def screen(self, mu: float) -> bool:
        """Let rows join if the iterate breaks some; return whether it does."""
        if has_grown := self.has_waiting_rows and any(self.each("screen", mu)):
            self.effort = self._effort()
        return has_grown

    def check_memory(self) -> None:
        if (needed := self.effort.memory) and needed > (free := available_bytes()):
            raise MemoryError(
                f"The interior-point method needs about {needed / 1e9:.3g} GB more for this model, "
                f"and {free / 1e9:.3g} GB are free. Use a larger machine, or fewer snapshots, "
                "buses or stores. `polish=False` runs APP, with less memory and much more time."
            )

    def project(self, binding: float, rounds: int, allowed: float) -> bool:
        """Put what clearly rests on a bound there; return if the rest can make up for it."""
        self.each("aim_at_bounds", binding, self._blocks[0].capacities_to_bounds(binding))
        for _ in range(rounds):
            self.solve(0)
            self.each("reflect")
            if self.unmet(0) <= allowed:
                return True
        return False

    def point(self, is_ray: bool = False, is_projected: bool = False) -> Point:
        """This needs no threads, which a time limit may have stopped."""
        return self.cutting.joined([block.point(is_ray, is_projected) for block in self._blocks])

    def _start(self, start: Start, tuning: Tuning) -> None:
        cost = self._problem.program.cost[self.cutting.capacities]
        cost = cost / capacity_weight(self._problem.n_snapshots, tuning)
        capacities = start.inside(cost, self._capacity_bounds, np.any(self.each("stores"), axis=0))
        self.each("start", start, capacities, tuning)

    def _effort(self) -> Effort:
        work, memory, size = np.sum(self.each("effort"), axis=0)
        if self._border is not None:
            work, memory = work + self._border.work, memory + 2 * self._border.bytes_to_take
        return Effort(work, int(memory), int(size))

    def _analyse_border(self) -> Cholesky:
        (first, last), count = self.cutting.span, self.cutting.count
        lengths = np.array([len(nodes) for nodes in self._nodes])
        cliques = sp.csr_array(
            (np.ones(lengths.sum()), np.concatenate(self._nodes), np.append(0, np.cumsum(lengths))),
            shape=(count, len(first)),
        )[lengths > 0]
        pattern = Pattern(
            cliques, (np.cumsum(lengths**2) - lengths**2)[lengths > 0], first, last, count,
            negative=np.arange(len(first)) >= len(self.cutting.shared_rows),
            border=np.zeros(len(first), dtype=bool), is_dense=True,
        )  # fmt: skip
        order = Dissection(pattern, (count - 1).bit_length()).order(self._threads)
        return Cholesky(pattern, order, self._threads.share(1))

    def _on_border(self, parts: Sequence[Floats]) -> Floats:
        """Add up what the blocks have on the first so many of their border's nodes."""
        nodes = [nodes[: len(part)] for nodes, part in zip(self._nodes, parts, strict=True)]
        return sums(np.concatenate(nodes), np.concatenate(parts), len(self.cutting.span[0]))

    def _on_shared_rows(self, parts: Sequence[Floats]) -> Floats:
        return self._on_border(parts)[: len(self.cutting.shared_rows)]

    def _worst(self, parts: list[Unmet]) -> float:
        shared = np.abs(self._on_shared_rows([part.shared for part in parts]))
        return float(shared.max(initial=np.max([part.worst for part in parts])))

    def _of_capacities(self, values: Floats, reduced_costs: Floats) -> tuple[float, float]:
        """Return their terms of the saving and of the dual residual, as `barrier.linearise`."""
        slack = np.abs(values - np.where(reduced_costs > 0, *self._capacity_bounds))
        size, is_bounded = np.abs(reduced_costs), np.isfinite(slack)
        saving = size @ np.where(is_bounded, slack, 1 + np.abs(values))
        return float(saving), float(size[~is_bounded & (size > DUAL_NOISE)].sum())


def _count(problem: Dispatch, lanes: int) -> int:
    """Where a seam is wider than the horizon is long, one block has the better orders to choose."""
    width = len(problem.coupling) / problem.n_snapshots + problem.is_investment.sum()
    is_small = problem.program.n_columns < 30_000
    return 1 if is_small else int(np.clip(2 * problem.n_snapshots / max(width, 24), 1, lanes))
