"""The iterate, and the kernels that pass over its variables from `start` to `stop`.

For `min cost @ v + curvature @ v**2 / 2` with `A v = b` and bounds, the central path is

    cost + curvature v + damping mu - A'y = z[0] - z[1]        slack * z = barrier_weight * mu

where `slack[0]` is the distance to the lower bound, and `slack[1]` that to the upper one. A bound
may move with a capacity. Its `z` then acts on that capacity too, which a kernel adds to `sums`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE

#: Products within this factor of `mu` count as centred.
CENTRED = 10.0
#: The lines of `sums`: by capacity, what the variables that it bounds add to these.
GRADIENT, SECOND_DERIVATIVE, REDUCED_COST = range(3)


class Rows(NamedTuple):
    """A compressed sparse matrix."""

    start: Ints
    places: Ints
    values: Floats


class Variables(NamedTuple):
    """The bounds move by `per_unit` times a `capacity`. The `n_capacities` come first.

    Each of those is its own `capacity`, and `n_capacities` stands for none.
    """

    cost: Floats
    curvature: Floats
    capacity: Ints
    per_unit: Floats
    n_capacities: int
    barrier_weight: NDArray[np.float32]
    damping: NDArray[np.float32]
    #: Whether it undoes another at a loss, as a store's charging does its discharging.
    is_wasteful: Mask


class Iterate(NamedTuple):
    """An infinite bound has a `slack` of 1 and a `z` of 0."""

    v: Floats
    y: Floats
    slack: Floats
    z: Floats


class Direction(NamedTuple):
    """A Newton direction that aims at `slack * z = target`; the change in `z` follows from it."""

    v: Floats
    y: Floats
    target: NDArray[np.float32]
    #: What it leaves of the capacities' dual residual.
    gradient: Floats


class Weights(NamedTuple):
    """By variable: Wright's `D**2`, and how far it `follows` a change in its capacity."""

    theta: Floats
    follows: Floats


class Aim(NamedTuple):
    """A corrector aims at this `mu`, after steps of these lengths along the last direction."""

    mu: float
    primal: float
    dual: float
    is_mehrotras: bool
    cost_of_waste: float = 0.0


@kernel
def product(
    start: int, stop: int, a: Rows, x: Floats, base: Floats, sign: float, out: Floats
) -> None:
    """Set `out = base + sign * (a @ x)`."""
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = base[i] + sign * _dot(a, i, x)


@kernel
def linearise(
    start: int, stop: int, sums: Floats, of: Variables, columns: Rows, it: Iterate,
    proximal: float, regularisation: float, weights: Weights, d: Direction,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Set the `weights`, and begin the predictor `d`.

    Return the objective, the complementarity, and, but for the capacities: what moving to the
    bounds would save, and the reduced costs that push towards an infinite bound.
    """
    objective = complementarity = saving = dual_residual = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        v, below, above, z0, z1 = it.v[j], it.slack[0, j], it.slack[1, j], it.z[0, j], it.z[1, j]
        reduced = of.cost[j] + of.curvature[j] * v - _dot(columns, j, it.y)
        low, high = z0 / below, z1 / above
        own = of.curvature[j] + proximal / (1 + v * v) + regularisation
        theta, follows, k = 1 / (low + high + own), 0.0, of.capacity[j]
        if j < of.n_capacities:
            theta, follows = 0.0, 1.0
            sums[GRADIENT, k] -= reduced
            sums[SECOND_DERIVATIVE, k] += low + high + own
            sums[REDUCED_COST, k] += reduced
        elif k < of.n_capacities:
            least, most = of.per_unit[0, j], of.per_unit[1, j]
            follows = (low * least + high * most) * theta
            spread = low * high * (most - least) ** 2 + own * (low * least**2 + high * most**2)
            sums[GRADIENT, k] -= follows * reduced
            sums[SECOND_DERIVATIVE, k] += spread * theta
            sums[REDUCED_COST, k] += reduced * (least if reduced > 0 else most)
        weights.theta[j], weights.follows[j] = theta, follows
        d.v[j], d.target[0, j], d.target[1, j] = -theta * reduced, 0.0, 0.0

        objective += (of.cost[j] + of.curvature[j] * v / 2) * v
        complementarity += below * z0 + above * z1
        size = abs(reduced) * (j >= of.n_capacities)
        is_bounded = (z0 if reduced > 0 else z1) > 0
        saving += size * ((below if reduced > 0 else above) if is_bounded else 1 + abs(v))
        dual_residual += 0.0 if is_bounded or size <= DUAL_NOISE else size
    return objective, complementarity, saving, dual_residual


@kernel
def retarget(
    start: int, stop: int, sums: Floats, of: Variables, it: Iterate, weights: Weights,
    old: Direction, new: Direction, aim: Aim,
) -> None:  # fmt: skip
    """Begin a corrector `new`, whose target mends what the `aim`'s steps along `old` would do.

    Mehrotra's takes off the predictor's second-order term. Gondzio's draws in only the products
    that would land far from `mu`.
    """
    for j in range(np.uint64(start), np.uint64(stop)):
        k, mu, dv = of.capacity[j], aim.mu * of.barrier_weight[j], old.v[j]
        is_tied = k < of.n_capacities
        d_capacity, push, on_capacity = old.v[k] if is_tied else 0.0, 0.0, 0.0
        if aim.is_mehrotras:
            push = -of.damping[j] * aim.mu - of.is_wasteful[j] * aim.cost_of_waste
        for side in range(2):
            slack, z, target = it.slack[side, j], it.z[side, j], np.float64(old.target[side, j])
            sign, inverse = 1.0 - 2 * side, 1 / slack
            per_unit = of.per_unit[side, j] if is_tied else 0.0
            d_slack = sign * (dv - per_unit * d_capacity)
            d_z = (target - z * d_slack) * inverse - z
            if aim.is_mehrotras:
                change = mu - d_slack * d_z
            else:
                landing = (slack + aim.primal * d_slack) * (z + aim.dual * d_z)
                change = max(min(max(landing, mu / CENTRED), mu * CENTRED) - landing, -mu * CENTRED)
            rounded = np.float32(target + change if z > 0 else 0.0)
            new.target[side, j] = rounded
            force = sign * (np.float64(rounded) - target) * inverse
            push, on_capacity = push + force, on_capacity - per_unit * force
        new.v[j] = dv + weights.theta[j] * push
        if is_tied:
            sums[GRADIENT, k] += weights.follows[j] * push + on_capacity


@kernel
def complete(
    start: int, stop: int, sums: Floats, of: Variables, columns: Rows, it: Iterate,
    weights: Weights, dy: Floats, d_capacities: Floats, d: Direction,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """Add to `d` what follows from a solution of the normal equations. Its capacities have it.

    Return the inverses of the primal and the dual step that reach a bound, and what a full
    primal step, a full dual step and their product add to the complementarity.
    """
    primal = dual = 1e-9
    by_primal = by_dual = by_both = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        paid, k = _dot(columns, j, dy), of.capacity[j]
        dv, is_tied, d_capacity = d.v[j] + weights.theta[j] * paid, k < of.n_capacities, 0.0
        if is_tied:
            sums[GRADIENT, k] += weights.follows[j] * paid
            dv += weights.follows[j] * d_capacities[k] * (j >= of.n_capacities)
            d_capacity = d.v[k]
        d.v[j] = dv
        for side in range(2):
            slack, z = it.slack[side, j], it.z[side, j]
            moved = of.per_unit[side, j] * d_capacity if is_tied else 0.0
            d_slack = (1.0 - 2 * side) * (dv - moved)
            d_z = (d.target[side, j] - z * d_slack) / slack - z
            if (z > 0) & (-d_slack > primal * slack):
                primal = -d_slack / slack
            if -d_z > dual * z:
                dual = -d_z / z
            by_primal += z * d_slack
            by_dual += slack * d_z
            by_both += d_slack * d_z
    return primal, dual, by_primal, by_dual, by_both


@kernel
def move(
    start: int, stop: int, of: Variables, it: Iterate, d: Direction, primal: float, dual: float
) -> None:
    for j in range(np.uint64(start), np.uint64(stop)):
        k = of.capacity[j]
        for side in range(2):
            slack, z = it.slack[side, j], it.z[side, j]
            moved = of.per_unit[side, j] * d.v[k] if k < of.n_capacities else 0.0
            d_slack = (1.0 - 2 * side) * (d.v[j] - moved)
            it.z[side, j] = z + dual * ((d.target[side, j] - z * d_slack) / slack - z)
            it.slack[side, j] = slack + primal * d_slack if z > 0 else slack
        it.v[j] += primal * d.v[j]


@kernel
def _dot(a: Rows, i: int, x: Floats) -> float:
    total, k = 0.0, a.start[i]
    while k < a.start[i + np.uint64(1)]:
        total += a.values[k] * x[a.places[k]]
        k += np.uint32(1)
    return total
