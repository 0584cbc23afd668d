"""One step of Mehrotra's predictor-corrector method, with Gondzio's centrality correctors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.ipm.barrier import CorrectorTarget
from pypsa_timedec.core.ipm.block import TimeBlock
from pypsa_timedec.core.ipm.blocks import Residuals, TimeBlocks
from pypsa_timedec.core.ipm.newton import MaxStep
from pypsa_timedec.core.ipm.tuning import Tuning


class StepLengths(NamedTuple):
    primal: float
    dual: float

    @classmethod
    def of(cls, max_step: MaxStep, share: float = 1.0) -> StepLengths:
        """Go this share of the way to the nearest bound, but at most a full step."""
        return cls(min(share / max_step.primal, 1.0), min(share / max_step.dual, 1.0))


class PredictorCorrector:
    """Finds a direction from the iterate at which the `blocks` were linearised."""

    def __init__(self, blocks: TimeBlocks, at: Residuals, tuning: Tuning) -> None:
        self._blocks, self._at, self._tuning = blocks, at, tuning
        blocks.factorise()
        self._max_step = blocks.solve(0)
        ratio = self._mu_after(StepLengths.of(self._max_step)) / max(at.mu, 1e-300)
        target = at.mu * float(np.clip(ratio * ratio, *tuning.centring))
        penalty = min(target / tuning.simultaneous_amount, tuning.max_simultaneous_penalty)
        self._direction, self._max_step = (
            1,
            blocks.solve(1, CorrectorTarget(target, 1.0, 1.0, True, penalty)),
        )
        self._recentre(target)

    def refine(self, allowed: float) -> float:
        """Refine the direction until its primal residual is `allowed`; return that residual."""
        before, residual = np.inf, self._blocks.residual_after(self._direction)
        for _ in range(self._tuning.refinements):
            if residual <= allowed or not residual < before / 2:
                break
            self._max_step = self._blocks.solve(self._direction)
            before, residual = residual, self._blocks.residual_after(self._direction)
        return residual

    def step(self) -> None:
        """Move the iterate. With quadratic costs, only equal steps reduce the dual residual."""
        lengths = StepLengths.of(self._max_step, self._tuning.to_boundary[self._is_long()])
        if self._blocks.is_quadratic:
            lengths = StepLengths(min(lengths), min(lengths))
        self._blocks.each(TimeBlock.move, self._direction, *lengths)

    def _recentre(self, target: float) -> None:
        """Apply Gondzio's correctors for as long as they lengthen the step.

        If factorising is expensive, a corrector that fails is retried with a smaller increase.
        """
        effort = self._blocks.effort
        relative_cost = effort.work / (self._tuning.cheap_factorisation * max(effort.size, 1))
        doublings, increase = int(np.log2(max(relative_cost, 1.0))), 1.0
        for _ in range(self._tuning.correctors + doublings):
            if self._is_long() or increase < 0.5**doublings:
                return
            now = StepLengths.of(self._max_step)
            primal, dual = (min(length + increase * (length / 2 + 0.3), 1.0) for length in now)
            max_step = self._blocks.solve(
                1 - self._direction, CorrectorTarget(target, primal, dual, False)
            )
            gain = np.prod(StepLengths.of(max_step)) / np.prod(now)
            if gain > 1.0:
                self._direction, self._max_step = 1 - self._direction, max_step
            if not gain > 1.01:
                increase /= 2

    def _is_long(self) -> bool:
        return bool(min(StepLengths.of(self._max_step)) > self._tuning.long_step)

    def _mu_after(self, lengths: StepLengths) -> float:
        max_step, (primal, dual) = self._max_step, lengths
        change = (
            primal * max_step.by_primal + dual * max_step.by_dual + primal * dual * max_step.by_both
        )
        return float(self._at.mu + change / self._at.n_barriers)
