"""How the next hats are predicted from the iterates."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from pypsa_timedec.coordination.app import Iterate, Penalties


class Predictor(Protocol):
    def predict(self, hat: Iterate, iterate: Iterate, penalties: Penalties) -> Iterate:
        """Return the next hats, given the `iterate` that followed from `hat`."""


class Plain:
    """APP: the hats are the last iterates."""

    def predict(self, hat: Iterate, iterate: Iterate, penalties: Penalties) -> Iterate:
        return iterate


class Nesterov:
    """The paper's A-APP. It restarts when the residual rises, or it stalls on linear costs."""

    def __init__(self) -> None:
        self._alpha = 1.0
        self._previous: Iterate | None = None
        self._residual = math.inf

    def predict(self, hat: Iterate, iterate: Iterate, penalties: Penalties) -> Iterate:
        step = Iterate(*(new - old for new, old in zip(iterate, hat, strict=True)))
        residual = float(np.sum(penalties.rho * (step.a**2 + step.b**2) + step.multiplier**2 / penalties.beta))
        if residual > self._residual:
            self._alpha = 1.0
        alpha = (1 + math.sqrt(1 + 4 * self._alpha**2)) / 2
        momentum, previous = (self._alpha - 1) / alpha, self._previous or iterate
        self._alpha, self._previous, self._residual = alpha, iterate, residual
        return Iterate(*(new + momentum * (new - old) for new, old in zip(iterate, previous, strict=True)))
