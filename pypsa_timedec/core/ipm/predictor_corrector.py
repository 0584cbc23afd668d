"""One step of Mehrotra's predictor-corrector method, with Gondzio's centrality correctors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.ipm.barrier import Aim
from pypsa_timedec.core.ipm.block import Block
from pypsa_timedec.core.ipm.blocks import Blocks, Residuals
from pypsa_timedec.core.ipm.newton import Reach
from pypsa_timedec.core.ipm.tuning import Tuning


class StepLengths(NamedTuple):
    primal: float
    dual: float

    @classmethod
    def of(cls, reach: Reach, share: float = 1.0) -> StepLengths:
        """Go this share of the way to the nearest bound, but no more than a full step."""
        return cls(min(share / reach.primal, 1.0), min(share / reach.dual, 1.0))


class PredictorCorrector:
    """Finds a direction from the iterate at which the `blocks` were linearised."""

    def __init__(self, blocks: Blocks, at: Residuals, tuning: Tuning) -> None:
        self._blocks, self._at, self._tuning = blocks, at, tuning
        blocks.factorise()
        self._reach = blocks.solve(0)
        left = self._mu_after(StepLengths.of(self._reach)) / max(at.mu, 1e-300)
        target = at.mu * float(np.clip(left * left, *tuning.centring))
        waste = min(target / tuning.waste, tuning.most_cost_of_waste)
        self._direction, self._reach = 1, blocks.solve(1, Aim(target, 1.0, 1.0, True, waste))
        self._recentre(target)

    def refine(self, allowed: float) -> float:
        """Refine the direction until it leaves `allowed` of the residual; return what it leaves."""
        before, unmet = np.inf, self._blocks.unmet(self._direction)
        for _ in range(self._tuning.refinements):
            if unmet <= allowed or not unmet < before / 2:
                break
            self._reach = self._blocks.solve(self._direction)
            before, unmet = unmet, self._blocks.unmet(self._direction)
        return unmet

    def step(self) -> None:
        """Move the iterate. With curvature the dual residual needs equal steps to shrink."""
        lengths = StepLengths.of(self._reach, self._tuning.to_boundary[self._is_long()])
        if self._blocks.is_curved:
            lengths = StepLengths(min(lengths), min(lengths))
        self._blocks.each(Block.move, self._direction, *lengths)

    def _recentre(self, target: float) -> None:
        """Correct the direction while that pays. Beside a dear factorisation, aim lower then."""
        effort = self._blocks.effort
        dearness = effort.work / (self._tuning.cheap_factorisation * max(effort.size, 1))
        doublings, ambition = int(np.log2(max(dearness, 1.0))), 1.0
        for _ in range(self._tuning.correctors + doublings):
            if self._is_long() or ambition < 0.5**doublings:
                return
            now = StepLengths.of(self._reach)
            primal, dual = (min(length + ambition * (length / 2 + 0.1), 1.0) for length in now)
            reach = self._blocks.solve(1 - self._direction, Aim(target, primal, dual, False))
            gain = np.prod(StepLengths.of(reach)) / np.prod(now)
            if gain > 1.0:
                self._direction, self._reach = 1 - self._direction, reach
            if not gain > 1.01:
                ambition /= 2

    def _is_long(self) -> bool:
        return bool(min(StepLengths.of(self._reach)) > self._tuning.long_step)

    def _mu_after(self, lengths: StepLengths) -> float:
        reach, (primal, dual) = self._reach, lengths
        change = primal * reach.by_primal + dual * reach.by_dual + primal * dual * reach.by_both
        return float(self._at.mu + change / self._at.n_barriers)
