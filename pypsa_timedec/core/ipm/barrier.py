"""The iterate, and the kernels that loop over its variables from `start` to `stop`.

For `min cost @ v + curvature @ v**2 / 2` with `A v = b` and bounds, the central path is

    cost + curvature v + damping mu - A'y = z[0] - z[1]        slack * z = barrier_weight * mu

where `slack[0]` is the distance to the lower bound, and `slack[1]` that to the upper one. A bound
may depend on a capacity. Its dual `z` then acts on that capacity too, and the kernels add that
contribution to `sums`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE

#: Complementarity products from `mu` up to this many times `mu` count as centred. A short step
#: applies only part of a correction, so small products are aimed at `mu` itself.
CENTRED = 10.0
#: The rows of `sums`. Each holds, by capacity, the contribution of the variables that it bounds.
GRADIENT, SECOND_DERIVATIVE, REDUCED_COST = range(3)


class Rows(NamedTuple):
    """A sparse matrix in CSR format."""

    start: Ints
    places: Ints
    values: Floats


class Variables(NamedTuple):
    """The data of the variables. The first `n_capacities` of them are capacities.

    A variable's bounds shift by `per_unit` times its `capacity`. A capacity is its own `capacity`,
    and the index `n_capacities` means none.
    """

    cost: Floats
    curvature: Floats
    capacity: Ints
    per_unit: Floats
    n_capacities: int
    barrier_weight: NDArray[np.float32]
    damping: NDArray[np.float32]
    #: Whether it is the lesser of two that cancel at a loss, as charging and discharging do.
    is_simultaneous: Mask


class PrimalDual(NamedTuple):
    """A primal-dual iterate. An infinite bound has a `slack` of 1 and a `z` of 0."""

    v: Floats
    y: Floats
    slack: Floats
    z: Floats


class Direction(NamedTuple):
    """A Newton direction that aims at `slack * z = target`; the change in `z` follows from it."""

    v: Floats
    y: Floats
    target: NDArray[np.float32]
    #: The capacities' dual residual after a full step.
    gradient: Floats


class Weights(NamedTuple):
    """By variable: the scaling `theta` (Wright's `D**2`), and how far it `follows` its capacity."""

    theta: Floats
    follows: Floats


class CorrectorTarget(NamedTuple):
    """The `mu` that a corrector aims at, and the step lengths along the previous direction."""

    mu: float
    primal: float
    dual: float
    is_mehrotras: bool
    simultaneous_penalty: float = 0.0


@kernel
def product(
    start: int, stop: int, a: Rows, x: Floats, base: Floats, sign: float, out: Floats
) -> None:
    """Set `out = base + sign * (a @ x)`."""
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = base[i] + sign * _dot(a, i, x)


@kernel
def linearise(
    start: int, stop: int, sums: Floats, of: Variables, columns: Rows, it: PrimalDual,
    proximal: float, regularisation: float, weights: Weights, d: Direction,
) -> tuple[float, float, float, float]:  # fmt: skip
    """Set the `weights`, and initialise the predictor `d`.

    Return the objective, the complementarity, the cost saved by moving each variable to its better
    bound, and the dual residual: the reduced costs that point to an infinite bound. The last two
    leave out the capacities.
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
def init_corrector(
    start: int, stop: int, sums: Floats, of: Variables, it: PrimalDual, weights: Weights,
    old: Direction, new: Direction, goal: CorrectorTarget,
) -> None:  # fmt: skip
    """Initialise the corrector `new`, which corrects for the given steps along `old`.

    Mehrotra's corrector subtracts the predictor's second-order term. Gondzio's changes only the
    complementarity products that would end up far from `mu`.
    """
    for j in range(np.uint64(start), np.uint64(stop)):
        k, mu, dv = of.capacity[j], goal.mu * of.barrier_weight[j], old.v[j]
        has_capacity = k < of.n_capacities
        d_capacity, rhs, on_capacity = old.v[k] if has_capacity else 0.0, 0.0, 0.0
        if goal.is_mehrotras:
            rhs = -of.damping[j] * goal.mu - of.is_simultaneous[j] * goal.simultaneous_penalty
        for side in range(2):
            slack, z, target = it.slack[side, j], it.z[side, j], np.float64(old.target[side, j])
            sign, inverse = 1.0 - 2 * side, 1 / slack
            per_unit = of.per_unit[side, j] if has_capacity else 0.0
            d_slack = sign * (dv - per_unit * d_capacity)
            d_z = (target - z * d_slack) * inverse - z
            if goal.is_mehrotras:
                change = mu - d_slack * d_z
            else:
                trial = (slack + goal.primal * d_slack) * (z + goal.dual * d_z)
                change = max(min(max(trial, mu), mu * CENTRED) - trial, -mu * CENTRED)
            rounded = np.float32(target + change if z > 0 else 0.0)
            new.target[side, j] = rounded
            term = sign * (np.float64(rounded) - target) * inverse
            rhs, on_capacity = rhs + term, on_capacity - per_unit * term
        new.v[j] = dv + weights.theta[j] * rhs
        if has_capacity:
            sums[GRADIENT, k] += weights.follows[j] * rhs + on_capacity


@kernel
def complete(
    start: int, stop: int, sums: Floats, of: Variables, columns: Rows, it: PrimalDual,
    weights: Weights, dy: Floats, d_capacities: Floats, d: Direction,
) -> tuple[float, float, float, float, float]:  # fmt: skip
    """Complete `d` from a solution of the normal equations. Its capacities are already updated.

    Return the inverses of the longest primal and dual steps, and the changes in complementarity due
    to a full primal step, a full dual step and their product.
    """
    primal = dual = 1e-9
    by_primal = by_dual = by_both = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):
        dual_activity, k = _dot(columns, j, dy), of.capacity[j]
        dv, has_capacity, d_capacity = (
            d.v[j] + weights.theta[j] * dual_activity,
            k < of.n_capacities,
            0.0,
        )
        if has_capacity:
            sums[GRADIENT, k] += weights.follows[j] * dual_activity
            dv += weights.follows[j] * d_capacities[k] * (j >= of.n_capacities)
            d_capacity = d.v[k]
        d.v[j] = dv
        for side in range(2):
            slack, z = it.slack[side, j], it.z[side, j]
            moved = of.per_unit[side, j] * d_capacity if has_capacity else 0.0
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
    start: int, stop: int, of: Variables, it: PrimalDual, d: Direction, primal: float, dual: float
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
