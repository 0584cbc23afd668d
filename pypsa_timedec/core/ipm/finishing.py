"""Move from the centre of the optimal face to the kind of solution that the simplex gives."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of
from pypsa_timedec.core.ipm.barrier import PrimalDual
from pypsa_timedec.core.ipm.standard_form import StandardForm
from pypsa_timedec.core.problem.dispatch import Dispatch, Point


class OpposedPairs(NamedTuple):
    """Pairs of zero-cost variables that cancel, such as a store's charging and discharging."""

    lossy: Ints
    lossless: Ints
    #: For each lossless pair, the amounts of its two variables that cancel exactly.
    amounts: Floats

    @classmethod
    def of(cls, form: StandardForm) -> OpposedPairs:
        """Find columns with opposite signs in the same equalities, by comparing random sums."""
        of, columns = form.variables, form.transposed
        is_free = (of.cost == 0) & (of.curvature == 0) & (form.limits[0] == 0)
        chosen = np.flatnonzero(is_free)
        chosen = chosen[(chosen >= of.n_capacities) & (chosen < len(form.columns.places))]
        columns, probe = columns[chosen], np.random.default_rng(0).random(columns.shape[1])
        probe *= form.is_equality
        signs = columns.sign() @ probe
        order = np.lexsort((signs, np.abs(signs)))
        first = np.flatnonzero((signs[order[:-1]] == -signs[order[1:]]) & (signs[order[1:]] > 0))
        pairs = order[np.array([first, first + 1])]
        size = (abs(columns) @ probe**2)[pairs]
        shape = (columns @ probe)[pairs] / size
        is_lossy = ~np.isclose(shape[0], -shape[1], rtol=1e-12, atol=0.0)
        pairs = chosen[pairs]
        is_limited = (abs(form.transposed) @ ~form.is_equality > 0) | (of.per_unit[0] != 0)
        is_lossless = ~is_lossy & ~is_limited[pairs].any(axis=0)
        return cls(pairs[:, ~is_lossless], pairs[:, is_lossless], 1 / size[:, is_lossless])

    def is_lesser(self, it: PrimalDual) -> Mask:
        """Return which of each lossy pair is the smaller. Only that one is penalised.

        It is zero at most optima, where a penalty changes no dual and so costs no step.
        """
        first, second = it.slack[0, self.lossy]
        return np.array([first < second, first >= second])

    def small(self, it: PrimalDual, binding: float) -> Ints:
        """Return the lesser variables that the penalty has brought near zero."""
        return self.lossy[self.is_lesser(it) & (it.slack[0, self.lossy] < 1 / binding)]

    def netted(self, v: Floats) -> Floats:
        """Remove circulating flows, such as those through two links in opposite directions."""
        v, both = v.copy(), v[self.lossless] / self.amounts
        v[self.lossless] = (both - both.min(axis=0)) * self.amounts
        return v


def to_bounds(it: PrimalDual, pairs: OpposedPairs, binding: float) -> tuple[Floats, Mask]:
    """Return each move to a clearly binding bound (or NaN), and whether that is an upper bound."""
    is_upper = it.z[1] * it.slack[0] > it.z[0] * it.slack[1]
    slack, z = (np.where(is_upper, side[1], side[0]) for side in (it.slack, it.z))
    move = np.where(z > binding * slack, np.where(is_upper, slack, -slack), np.nan)
    lesser = pairs.small(it, binding)
    move[lesser], is_upper[lesser] = -it.slack[0, lesser], False
    return move, is_upper


def padded(problem: Dispatch, point: Point, share: float) -> Point:
    """Return the point with slightly larger capacities, where that violates no row.

    An optimal capacity is only just sufficient, so a solver with different rounding errors could
    find it too small.
    """
    program, _ = problem.with_cuts(point)
    x = point.x
    grows = (
        problem.is_investment & (x > program.lower) & (x * (1 + share) < program.upper) & (x > 0)
    )
    if not grows.any():
        return point
    allowed = program.excess(x).clip(min=0.0) + 1e-13
    while grows.any():
        larger = np.where(grows, x * (1 + share), x)
        violated = np.flatnonzero(program.excess(larger) > allowed)
        involved = grows & mask_of(program.matrix[violated].indices, len(x))
        if not involved.any():
            return replace(point, x=larger)
        grows &= ~involved
    return point
