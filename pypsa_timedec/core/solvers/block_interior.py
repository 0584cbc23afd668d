"""Mehrotra's predictor-corrector method, for working programs with dense blocks of flow limits.

The general solvers factorise such rows entry by entry, which takes tens of times as long.
Each inequality has a slack, so that the rows are `A x - s = b`, and only `v = (x, s)` has bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.failures import SolverError
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.solvers.base import Settings, Solution
from pypsa_timedec.core.solvers.block_system import BlockStructure, BlockSystem

MAX_STEPS = 80
#: It aims at this share of the tolerances, since the last digits improve the prices.
MARGIN = 1e-2
#: The steps without progress after which it returns its best iterate.
MAX_STALLED_STEPS = 4
#: A start with a smaller complementarity would be too near to its bounds.
MIN_INITIAL_MU = 1e-4
#: A step goes this share of the way to the nearest bound.
TO_BOUNDARY = 0.995
#: Every variable has at least this curvature in the Newton system.
PRIMAL_REGULARISATION = 1e-10
#: The shares by which the diagonal of the normal equations grows, until they can be factorised.
DUAL_REGULARISATIONS = 1e-15, 1e-13, 1e-11, 1e-9
#: A sparse factorisation does one multiplication in the time of this many dense ones.
DENSE_SPEEDUP = 100.0
#: Below this many multiplications, a sparse factorisation beats the interpreter's overhead.
LEAST_SPARSE_WORK = 1e6
SIGN = np.array([[1.0], [-1.0]])


class DenseIterate(NamedTuple):
    """Row 0 of `slack` and `z` is for lower bounds. An infinite bound has slack 1 and dual 0."""

    v: Floats
    y: Floats
    slack: Floats
    z: Floats


def has_dense_blocks(program: Program) -> bool:
    """Tell whether this method is likely to beat a sparse one."""
    return _sparse_work(program) > LEAST_SPARSE_WORK


def _sparse_work(program: Program) -> float:
    """Return the multiplications that it takes just to form the normal equations."""
    height = np.bincount(program.matrix.indices).astype(float)
    return float(height @ height)


class BlockInterior:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        structure = BlockStructure(program.matrix)
        if structure.work > DENSE_SPEEDUP * max(_sparse_work(program), LEAST_SPARSE_WORK):
            raise SolverError("the dense rows do not form small blocks")
        path, tolerances = _Path(program, BlockSystem(structure)), self._settings.tolerances
        it = path.start(guess)
        best, best_error, stalled = it, np.inf, 0
        with np.errstate(all="ignore"):
            for _ in range(MAX_STEPS):
                self._settings.seconds_left()
                violation, gap = path.linearise(it)
                error = max(violation / tolerances.violation, gap / tolerances.gap)
                stalled = 0 if error < best_error / 2 or best_error > 1 else stalled + 1
                if error < best_error:
                    best, best_error = it, error
                if best_error < MARGIN or stalled >= MAX_STALLED_STEPS or not np.isfinite(error):
                    break
                if (following := path.step(it)) is None:
                    break
                it = following
        return Solution(best.v[: program.n_columns], best.y)


class _Path:
    def __init__(self, program: Program, system: BlockSystem) -> None:
        self._program, self._system, self._size = program, system, program.n_columns
        self._inequalities = inequalities = np.flatnonzero(program.row_lower < program.row_upper)
        self._rhs = np.where(program.row_lower < program.row_upper, 0.0, program.row_lower)
        self._cost = np.append(program.cost, np.zeros(len(inequalities)))
        self._curvature = np.append(program.curvature, np.zeros(len(inequalities)))
        self._bounds = np.hstack(
            [
                [program.lower, program.upper],
                [program.row_lower[inequalities], program.row_upper[inequalities]],
            ]
        )
        self._is_bound = np.isfinite(self._bounds)
        self._n_bounds = max(int(self._is_bound.sum()), 1)

    def start(self, guess: Solution | None) -> DenseIterate:
        """Move the guess inside its bounds, by a margin that grows with its error."""
        lower, upper = self._bounds
        x, y, _ = guess or Solution(np.zeros(self._size), np.zeros(len(self._rhs)))
        v = np.append(x, self._system.times(x)[self._inequalities])
        reduced = self._cost + self._curvature * v - self._transposed_times(y)
        mu = max(float(np.abs(reduced).max()) / 10, 1.0)
        if guess is not None:
            violation = np.abs(v - np.clip(v, lower, upper)).sum()
            violation += np.abs(self._rhs - self._times(v)).sum()
            distance = np.clip(np.where(reduced > 0, v - lower, upper - v), 0.0, 1 + np.abs(v))
            error = violation * (1 + np.abs(y).max()) + np.abs(reduced) @ distance
            mu = float(np.clip(2 * error / self._n_bounds, MIN_INITIAL_MU, mu))
        margin = np.minimum(mu / (np.abs(reduced) + np.sqrt(mu)), (upper - lower) / 2)
        v = np.clip(v, lower + margin, upper - margin)
        slack = np.where(self._is_bound, SIGN * (v - self._bounds), 1.0)
        return DenseIterate(v, y, slack, self._is_bound * mu / slack)

    def linearise(self, it: DenseIterate) -> tuple[float, float]:
        """Store the residuals, and return the violation and the relative gap."""
        self._residual = self._rhs - self._times(it.v)
        self._reduced = reduced = self._cost + self._curvature * it.v - self._transposed_times(it.y)
        # The gap as `Program.certify` counts it: what each variable could still save.
        distance = np.where(self._is_bound, it.slack, 1 + np.abs(it.v))
        error = np.abs(reduced) @ np.where(reduced > 0, *distance) + np.abs(it.y) @ np.abs(
            self._residual
        )
        cost = self._program.objective(it.v[: self._size])
        return float(np.abs(self._residual).max(initial=0.0)), float(error / max(abs(cost), 1.0))

    def step(self, it: DenseIterate) -> DenseIterate | None:
        """Return None if the Newton system cannot be factorised."""
        ratio = it.z / it.slack
        self._weights = 1 / (self._curvature + ratio[0] + ratio[1] + PRIMAL_REGULARISATION)
        if not self._factorise():
            return None
        mu = np.vdot(it.slack, it.z) / self._n_bounds
        affine = self._direction(it, np.zeros_like(it.z), refine=False)
        moved = _moved(it, affine, 1.0)
        centring = (np.vdot(moved.slack, moved.z) / self._n_bounds / mu) ** 3
        target = self._is_bound * (min(centring, 1.0) * mu - affine.slack * affine.z)
        return _moved(it, self._direction(it, target, refine=True), TO_BOUNDARY)

    def _factorise(self) -> bool:
        extra = np.full(len(self._rhs), 1e-14)
        extra[self._inequalities] += self._weights[self._size :]
        for share in DUAL_REGULARISATIONS:
            try:
                self._system.factorise(self._weights[: self._size], extra, share)
            except np.linalg.LinAlgError:
                continue
            return True
        return False

    def _direction(self, it: DenseIterate, target: Floats, refine: bool) -> DenseIterate:
        """Return the Newton direction towards `slack * z = target`."""
        push = target / it.slack
        dv, dy = self._weights * (push[0] - push[1] - self._reduced), np.zeros(len(it.y))
        for attempt in range(3 if refine else 1):
            unmet = self._residual - self._times(dv)
            if attempt and np.abs(unmet).max() < 1e-10 + np.abs(self._residual).max() / 100:
                break
            change = self._system.solve(unmet)
            dv, dy = dv + self._weights * self._transposed_times(change), dy + change
        d_slack = self._is_bound * SIGN * dv
        return DenseIterate(dv, dy, d_slack, push - it.z - it.z * d_slack / it.slack)

    def _times(self, v: Floats) -> Floats:
        result = self._system.times(v[: self._size])
        result[self._inequalities] -= v[self._size :]
        return result

    def _transposed_times(self, y: Floats) -> Floats:
        return np.append(self._system.transposed_times(y), -y[self._inequalities])


def _moved(it: DenseIterate, d: DenseIterate, share: float) -> DenseIterate:
    """Go this share of the way to the nearest bound, but no more than a full step."""
    primal = share / max(-float((d.slack / it.slack).min()), share)
    dual = share / max(-float(np.nanmin(d.z / it.z, initial=0.0)), share)
    return DenseIterate(
        it.v + primal * d.v, it.y + dual * d.y, it.slack + primal * d.slack, it.z + dual * d.z
    )
