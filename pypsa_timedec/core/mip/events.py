"""Events, such as maintenance: integers that are counted over the horizon, and last for long.

Their rows span so many snapshots that no seam can cut them. So the relaxation is decomposed by the
method of Frank and Wolfe. With the events fixed, the rest is an ordinary dispatch. At its prices
each asset places its events where they cost least, which proves a lower bound. The next trial is a
mix of all these placements, and the mix also tells how to round it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import (
    Floats,
    Mask,
    column_blocks,
    mask_of,
    reduce_rows,
    rows_touching,
    sums,
)
from pypsa_timedec.core.contract import Result, Start
from pypsa_timedec.core.mip import tuning
from pypsa_timedec.core.problem.coupling import budgets
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.fixing import Fixed
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND
from pypsa_timedec.core.screening.rows import solve_screened
from pypsa_timedec.core.solvers.base import Settings
from pypsa_timedec.core.solvers.highs import Highs

ConvexSolve = Callable[[Dispatch, Start], Result]


def counted_integers(problem: Dispatch) -> Mask:
    """Return the columns of the rows that sum integers over much of the horizon."""
    counting = problem.program.matrix[budgets(problem, among=problem.is_integer_row)]
    return mask_of(counting.indices, problem.program.n_columns)


def are_events(problem: Dispatch, counted: Mask) -> bool:
    """Tell whether the `counted` integers act only through columns that they determine."""
    program = problem.program
    own = program.on_rows(np.flatnonzero(rows_touching(program.matrix, counted)))
    others = own.matrix.indices[~counted[own.matrix.indices]]
    count = reduce_rows(np.add, own.matrix, 1 * ~counted[own.matrix.indices])
    is_definition = (count == 1) & (own.row_lower == own.row_upper)
    is_linear = not (program.curvature[counted].any() or program.curvature[others].any())
    return (
        bool(((count == 0) | is_definition).all() and len(set(others)) == len(others)) and is_linear
    )


class Events:
    """`columns` are the starts of the events, and the outages that follow from them."""

    def __init__(self, problem: Dispatch, counted: Mask, settings: Settings) -> None:
        self._settings, self._starts, program = settings, np.flatnonzero(counted), problem.program
        is_own = rows_touching(program.matrix, counted)
        defines = is_own & rows_touching(program.matrix, ~counted)
        terms = program.matrix[np.flatnonzero(defines)]
        is_outage = ~counted[terms.indices]
        self._outages, pivots = terms.indices[is_outage], terms.data[is_outage]
        self.columns = counted | mask_of(self._outages, len(counted))
        self._other_rows, self._n_rows = np.flatnonzero(~is_own), program.n_rows
        #: The outages are `base + effect @ starts`.
        self._base = program.row_lower[defines] / pivots
        self._effect = sp.csr_array(sp.diags_array(-1 / pivots) @ terms[:, self._starts])
        counts = program.select(self._starts, np.flatnonzero(is_own & ~defines))
        limits = (bound[self._outages] - self._base for bound in (program.lower, program.upper))
        self._rules = counts.with_rows(self._effect, *limits)
        self._is_active = np.arange(self._rules.n_rows) < counts.n_rows
        self._asset = np.unique(column_blocks(self._rules.matrix), return_inverse=True)[1]
        self._random = np.random.default_rng(0)
        self._placements = np.empty((0, len(self._starts)))
        self._weights, self._steps = np.empty(0), 0
        self._last: Point | None = None
        self._size = np.zeros(self._asset.max() + 1)

    def relax(
        self, problem: Dispatch, solve: ConvexSolve, report: Callable[[float], None], gap: float
    ) -> tuple[Point, float]:
        """Return the best trial and a lower bound, which is also passed to `report` as it rises.

        Later calls are for a dive. They go on from the same mix, for a few steps.
        """
        rules = self._rules_within(problem.program)
        steps = tuning.EVENT_STEPS_IN_DIVE if self._steps else tuning.MAX_EVENT_STEPS
        if not self._steps:
            for k in range(tuning.RANDOM_PLACEMENTS):
                self._mix_in(
                    self._cheapest(rules, self._random.random(rules.n_columns)), 1 / (k + 1)
                )
        self._steps = min(self._steps, tuning.EVENT_STEPS_IN_DIVE)
        rest = problem.select(np.arange(problem.program.n_columns), self._other_rows)
        best, least, bound, mean = None, math.inf, -math.inf, np.zeros(rules.n_columns + 1)
        for k in range(steps):
            point, cost, cut = self._trial(rest, rules, solve)
            best, least = (point, cost) if cost < least else (best, least)
            # The mean of the cuts is far steadier than the last one.
            mean += 2 / (k + 2) * (cut - mean)
            placement = self._cheapest(rules, cut[1:])
            for terms, starts in [(cut, placement), (mean, self._cheapest(rules, mean[1:]))]:
                bound = max(bound, float(terms[0] + terms[1:] @ starts))
            report(bound)
            if least - bound <= gap * max(abs(least), 1.0):
                break
            self._mix_in(placement, 2 / (self._steps + tuning.RANDOM_PLACEMENTS))
            self._steps += 1
        assert best is not None
        self._steps = max(self._steps, 1)
        return best, bound

    def rounded(self, problem: Dispatch, share: float) -> Dispatch:
        """Place the events of this share of the open assets, the most valuable first.

        Each draws one placement from the mix. The likeliest ones would crowd into one season.
        """
        rules = self._rules_within(problem.program)
        assets = np.unique(self._asset[rules.lower < rules.upper])
        assets = assets[np.argsort(-self._size[assets])[: math.ceil(share * len(assets))]]
        drawn = self._random.choice(len(self._weights), len(self._size), p=self._weights)
        starts = np.round(self._placements[drawn[self._asset], np.arange(rules.n_columns)])
        chosen = mask_of(self._starts[np.isin(self._asset, assets)], len(self.columns))
        return problem.fixed(chosen, self._values(starts))

    def _trial(
        self, rest: Dispatch, rules: Program, solve: ConvexSolve
    ) -> tuple[Point, float, Floats]:
        """Dispatch the mix. Return the point, its cost, and a cut: `cost >= cut @ [1, *starts]`."""
        starts = np.clip(self._weights @ self._placements, rules.lower, rules.upper)
        fixed = Fixed(rest, self.columns, self._values(starts), self._settings.tolerances.exact)
        result = solve(fixed.problem, Start.at(fixed.reduce(self._last)) if self._last else Start())
        point, found = fixed.restore(result.point_or_raise()), result.certificate
        assert found is not None
        self._last, reduced_cost = point, rest.reduced_costs(point)
        slope = reduced_cost[self._starts] + self._effect.T @ reduced_cost[self._outages]
        self._size = sums(self._asset, np.abs(slope) * starts, len(self._size))
        y = np.zeros(self._n_rows)
        y[self._other_rows] = point.y
        return replace(point, y=y), found.cost, np.append(found.lower_bound - slope @ starts, slope)

    def _cheapest(self, rules: Program, cost: Floats) -> Floats:
        """Return the best starts. The limits of the outages are screened, as they seldom bind."""

        def solve() -> Floats:
            program = replace(rules.on_rows(np.flatnonzero(self._is_active)), cost=cost)
            return Highs(self._settings).solve(program, None).x

        def add_violated(starts: Floats) -> bool:
            violated = (rules.excess(starts) > AT_BOUND) & ~self._is_active
            self._is_active |= violated
            return bool(violated.any())

        return solve_screened(solve, add_violated)

    def _mix_in(self, placement: Floats, weight: float) -> None:
        self._placements = np.vstack([self._placements, placement])
        self._weights = np.append((1 - weight) * self._weights, weight)

    def _rules_within(self, program: Program) -> Program:
        starts = self._starts
        return replace(self._rules, lower=program.lower[starts], upper=program.upper[starts])

    def _values(self, starts: Floats) -> Floats:
        x = np.zeros(len(self.columns))
        x[self._starts], x[self._outages] = starts, self._base + self._effect @ starts
        return x
