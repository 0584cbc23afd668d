"""What makes APP converge sooner: predicted iterates, and penalties that adapt."""

from __future__ import annotations

import math
from collections import deque
from typing import Protocol

import numpy as np

from pypsa_timedec.core.app import tuning
from pypsa_timedec.core.app.principle import AppIterate, Penalties
from pypsa_timedec.core.arrays import Floats, Ints


class Predictor(Protocol):
    def predict(self, hat: AppIterate, iterate: AppIterate, penalties: Penalties) -> AppIterate:
        """Return the next predicted values, given the `iterate` that followed from `hat`."""


class NoAcceleration:
    """Plain APP: the predicted values are the last iterate."""

    def predict(self, hat: AppIterate, iterate: AppIterate, penalties: Penalties) -> AppIterate:
        return iterate


class Nesterov:
    """The paper's A-APP. It restarts when the residual rises, since it would stall on LPs."""

    def __init__(self) -> None:
        self._alpha = 1.0
        self._previous: AppIterate | None = None
        self._residual = math.inf

    def predict(self, hat: AppIterate, iterate: AppIterate, penalties: Penalties) -> AppIterate:
        step = AppIterate(*(new - old for new, old in zip(iterate, hat, strict=True)))
        residual = float(
            np.sum(penalties.rho * (step.a**2 + step.b**2) + step.multiplier**2 / penalties.beta)
        )
        if residual > self._residual:
            self._alpha = 1.0
        alpha = (1 + math.sqrt(1 + 4 * self._alpha**2)) / 2
        momentum, previous = (self._alpha - 1) / alpha, self._previous or iterate
        self._alpha, self._previous, self._residual = alpha, iterate, residual
        return AppIterate(
            *(new + momentum * (new - old) for new, old in zip(iterate, previous, strict=True))
        )


class Anderson:
    """The default A-APP: over-relaxed steps, with momentum fitted to the last few of them.

    Nesterov's fixed schedule overshoots on these problems. This takes instead the mix of
    recent iterates whose steps best cancel, and drops it if the next step is longer.
    It relies on `rho = 2 gamma = 2 beta`, for which APP is an averaged fixed-point map.
    """

    RELAXATION, MEMORY, DAMPING, RESTART_GROWTH = 1.5, 10, 1e-3, 1.05

    def __init__(self) -> None:
        self._iterates: deque[Floats] = deque(maxlen=self.MEMORY + 1)
        self._steps: deque[Floats] = deque(maxlen=self.MEMORY + 1)
        self._rho: Floats = np.empty(0)

    def predict(self, hat: AppIterate, iterate: AppIterate, penalties: Penalties) -> AppIterate:
        if not np.array_equal(penalties.rho, self._rho):
            self._rho = penalties.rho
            self._reset()
        a, b, multiplier = change = self.RELAXATION * (np.array(iterate) - np.array(hat))
        weight = np.sqrt(self._rho)
        step = np.concatenate([weight * (a + b) / 2, multiplier / weight])
        if len(self._steps) > 1 and np.linalg.norm(step) > self.RESTART_GROWTH * np.linalg.norm(
            self._steps[-1]
        ):
            safe = self._iterates[-1]
            self._reset()
            return AppIterate(*safe)
        self._iterates.append(np.array(hat) + change)
        self._steps.append(step)
        differences = np.diff(self._steps, axis=0)
        gram = differences @ differences.T
        damping = self.DAMPING * (np.trace(gram) + step @ step) + np.finfo(float).tiny
        mix = np.linalg.solve(gram + damping * np.eye(len(gram)), differences @ step)
        return AppIterate(
            *(self._iterates[-1] - np.tensordot(mix, np.diff(self._iterates, axis=0), 1))
        )

    def _reset(self) -> None:
        self._iterates.clear()
        self._steps.clear()


class PenaltyRule(Protocol):
    penalties: Penalties

    def adapt(self, hat: AppIterate, iterate: AppIterate) -> None: ...


class FixedPenalties:
    """The user's values. Those left out keep `rho = 2 gamma = 2 beta`, which converges."""

    def __init__(
        self, rho: float | None, gamma: float | None, beta: float | None, to_scaled: Floats
    ) -> None:
        half = gamma or (rho / 2 if rho else beta)
        assert half is not None
        self.penalties = Penalties(
            (rho or 2 * half) * to_scaled,
            (half if gamma is None else gamma) * to_scaled,
            (beta or half) * to_scaled,
        )

    def adapt(self, hat: AppIterate, iterate: AppIterate) -> None:
        pass


class ResidualBalancing:
    """Raises the penalty where copies disagree, and lowers it where they move together."""

    def __init__(self, extent: Ints) -> None:
        self._first = tuning.INITIAL_RHO / extent
        self._set(self._first)
        self._calls = 0
        self._primal_residual, self._dual_residual = np.zeros(len(extent)), np.zeros(len(extent))

    def adapt(self, hat: AppIterate, iterate: AppIterate) -> None:
        self._calls += 1
        self._primal_residual += (iterate.a - iterate.b) ** 2
        self._dual_residual += (iterate.a + iterate.b - hat.a - hat.b) ** 2
        if self._calls % tuning.RHO_UPDATE_PERIOD or self._calls > tuning.LAST_RHO_UPDATE:
            return
        increase = self._primal_residual > tuning.IMBALANCE**2 * self._dual_residual + 1e-14
        decrease = self._dual_residual > tuning.IMBALANCE**2 * self._primal_residual + 1e-14
        rho = self.penalties.rho * tuning.RHO_FACTOR ** (increase.astype(int) - decrease)
        self._set(np.clip(rho, self._first / tuning.RHO_RANGE, self._first * tuning.RHO_RANGE))
        self._primal_residual[:] = self._dual_residual[:] = 0.0

    def _set(self, rho: Floats) -> None:
        self.penalties = Penalties(rho, rho / 2, rho / 2)
