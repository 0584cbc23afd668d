"""Among the dispatches that cost as little as a solved one, find one that moves least.

The problem is solved again with a small penalty on the moves. The answer is taken only if its
cost without the penalty is still optimal, so the first solve's bound and duals hold for it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_timedec.core import Outcome, Scaled
from pypsa_timedec.core.arrays import Floats, Mask
from pypsa_timedec.network.writing.solution import Solved
from pypsa_timedec.options import CONTINUOUS_GAP

#: The penalties that are tried in turn, as shares of the mean price that the dispatch pays.
PENALTIES = (1e-3, 3e-5, 1e-6)
#: A penalised solve gets this share of the gap tolerance, so that it does not use all of it.
GAP_SHARE = 0.1
#: Moves that differ by less than this share of a typical power are equal.
ROUNDING = 1e-9

#: Solves a problem to a gap, or to the run's own; None if it finds no dispatch.
Solve = Callable[[Scaled, float | None], Solved | None]


class LeastMoves:
    """`weights` are those of `move_weights`, and `first` is the outcome of solving `scaled`."""

    def __init__(self, scaled: Scaled, weights: Floats, first: Outcome, solve: Solve) -> None:
        assert first.certificate is not None
        self._scaled, self._weights, self._solve = scaled.with_huge_bounds(), weights, solve
        self._integer = scaled.problem.integer
        money, self._gap = first.scaled.scaling.money, first.tolerances.gap
        self._price = first.mean_price * money / scaled.scaling.money
        # The gap of a schedule is too wide to say what is equally cheap.
        unused = self._gap - first.certificate.gap if first.status == "optimal" else self._gap
        if self._integer.any():
            self._gap, unused = CONTINUOUS_GAP, min(max(unused, 0.0), CONTINUOUS_GAP)
        self._highest_cost = first.cost + unused * first.certificate.size * money

    def find(self, solved: Solved) -> Solved | None:
        """Return `solved` with the values that move least, or None if the search fails."""
        if self._moved(solved) <= self._rounding:
            return solved
        if self._integer.any():
            solved = self._with_better_schedule(solved)
        # All optima agree on the columns with a quadratic cost, which a penalty would shift.
        fixed = self._integer | (self._scaled.problem.program.curvature > 0)
        for penalty in PENALTIES:
            found = self._solve(self._variant(solved, fixed, penalty), GAP_SHARE * self._gap)
            if found is None:
                return None
            cost = solved.cost + self._cost(found) - self._cost(solved)
            if cost <= self._highest_cost:
                is_better = self._moves_less(found, solved)
                return solved._replace(x=found.x, cost=cost) if is_better else solved
        return None

    def _with_better_schedule(self, solved: Solved) -> Solved:
        """Another schedule has other prices, which come from a solve without the penalty."""
        nothing, integer = np.zeros_like(self._integer), self._integer
        found = self._solve(self._variant(solved, nothing, PENALTIES[0]), None)
        if found is None or not self._moves_less(found, solved):
            return solved
        if np.allclose(found.x[integer], solved.x[integer], rtol=0, atol=0.1):
            return solved
        priced = self._solve(self._variant(found, integer, 0.0), GAP_SHARE * self._gap)
        if priced is None or priced.condition != "optimal" or priced.cost > self._highest_cost:
            return solved
        return priced._replace(condition=solved.condition)

    def _variant(self, at: Solved, fixed: Mask, penalty: float) -> Scaled:
        scaled, program, x = self._scaled, self._scaled.problem.program, self._in_scale(at)
        size = np.abs(self._weights) * scaled.scaling.columns
        variant = scaled.with_program(
            replace(
                program,
                cost=program.cost + penalty * self._price * size / size[size > 0].mean(),
                lower=np.where(fixed, x, program.lower),
                upper=np.where(fixed, x, program.upper),
            )
        )
        return replace(variant, problem=replace(variant.problem, integer=self._integer & ~fixed))

    def _in_scale(self, solved: Solved) -> Floats:
        return (solved.x - self._scaled.origin) / self._scaled.scaling.columns

    def _cost(self, solved: Solved) -> float:
        """Up to a constant."""
        scaled = self._scaled
        return scaled.problem.program.objective(self._in_scale(solved)) * scaled.scaling.money

    def _moves_less(self, one: Solved, other: Solved) -> bool:
        return self._moved(one) < self._moved(other) - self._rounding

    def _moved(self, solved: Solved) -> float:
        """The columns for up and for down are in the same order."""
        up, down = self._weights > 0, self._weights < 0
        return float(self._weights[up] @ np.abs(solved.x[up] - solved.x[down]))

    @property
    def _rounding(self) -> float:
        return float(ROUNDING * self._scaled.scaling.power * np.abs(self._weights).sum())
