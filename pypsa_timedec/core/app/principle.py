"""The auxiliary problem principle, on plain vectors.

At a seam, `a` is the earlier side's copy of the shared variables and `b` the later
side's. With hats for predicted values, the two sides minimise, independently:

    f + rho/2 |a - â|² + (lambdâ + gamma (â - b̂)) a
    f + rho/2 |b - b̂|² - (lambdâ + gamma (â - b̂)) b
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats


class AppIterate(NamedTuple):
    a: Floats
    b: Floats
    multiplier: Floats


class Penalties(NamedTuple):
    rho: Floats
    gamma: Floats
    beta: Floats


def seam_price(hat: AppIterate, penalties: Penalties) -> Floats:
    """Return what the earlier side pays, and the later side earns, per unit of its copy."""
    return hat.multiplier + penalties.gamma * (hat.a - hat.b)


def advance(hat: AppIterate, a: Floats, b: Floats, penalties: Penalties) -> AppIterate:
    """Return the iterate that follows from the two sides' solutions."""
    return AppIterate(a, b, hat.multiplier + penalties.beta * (a - b))


def flat_start(lower: Floats, upper: Floats) -> AppIterate:
    """Put one side at its lower bounds and the other at its upper ones, where finite."""
    middle = np.clip(0.0, lower, upper)
    return AppIterate(
        np.where(np.isfinite(lower), lower, middle),
        np.where(np.isfinite(upper), upper, middle),
        np.zeros(len(lower)),
    )


def independent_start(copies: Floats, reduced_costs: Floats) -> AppIterate:
    """Start from uncoupled solutions, at the price that equalises both copies' reduced costs.

    A storage level then costs the later side about what it is worth to both.
    """
    return AppIterate(copies[0].copy(), copies[1].copy(), (reduced_costs[1] - reduced_costs[0]) / 2)
