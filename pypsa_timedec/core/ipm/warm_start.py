"""Keep iterates for a later solve, and start from one.

An optimum is a poor start: it is so close to the bounds that any change blocks the steps. So an
iterate from the middle of the run is kept too. It is moved onto the central path of the new bounds
by a proximal step, which changes each value and reduced cost by about the root of `mu` at most.
"""

from __future__ import annotations

import zlib
from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.contract import Iterate
from pypsa_timedec.core.ipm.barrier import PrimalDual
from pypsa_timedec.core.ipm.standard_form import StandardForm
from pypsa_timedec.core.presolve.presolve import Presolve
from pypsa_timedec.core.problem.dispatch import Point

#: In a resumed iterate, a product `slack * z` may differ from `mu` by this factor.
OFF_CENTRE = 100.0
#: A smaller distance from a bound is rounding error.
LEAST_SLACK = 1e-13


class Iterates:
    """Converts between the points of the presolved problem, and iterates that can be stored."""

    def __init__(self, presolve: Presolve) -> None:
        self._presolve, program = presolve, presolve.problem.program
        self._checksum = 0
        for values in (*vars(program).values(), program.matrix.data):
            if isinstance(values, np.ndarray):
                self._checksum = zlib.crc32(np.ascontiguousarray(values).data, self._checksum)

    def stored(self, point: Point, mu: float) -> Iterate:
        presolve = self._presolve
        y, x = (np.full(size, np.nan) for size in presolve.original_shape)
        x[presolve.columns], y[presolve.rows] = point.x, point.y
        return Iterate(x, y, point.cuts.tags, point.cuts.dual, mu, self._checksum)

    def is_of_this_problem(self, iterate: Iterate) -> bool:
        return iterate.checksum == self._checksum

    def point(self, iterate: Iterate) -> Point:
        """A row without a dual keeps its NaN, as it may stay screened out."""
        presolve, problem = self._presolve, self._presolve.problem
        x = np.nan_to_num(iterate.x[presolve.columns])
        # A new capacity must not start at zero, with all that it bounds.
        x += problem.is_investment & np.isnan(iterate.x[presolve.columns])
        cuts, known = problem.cuts_tagged(iterate.tags), np.argsort(iterate.tags)
        dual = iterate.cut_duals[known[np.searchsorted(iterate.tags[known], cuts.tags)]]
        x = np.clip(x, problem.program.lower, problem.program.upper)
        return Point(x, iterate.y[presolve.rows], replace(cuts, dual=dual))


def centred_near(form: StandardForm, v: Floats, y: Floats, mu: float) -> PrimalDual:
    """Return the iterate with all products `slack * z` at `mu` that is nearest to `v` and `y`."""
    of, count = form.variables, form.columns.n_capacities
    target, bounds = mu * of.barrier_weight.astype(float), form.bounds_at(v[:count])
    moved = v - (of.cost + of.curvature * v - form.transposed @ y)
    inner, slack = inside(moved, bounds, target)
    is_free = np.isinf(bounds[0]) & np.isinf(bounds[1])
    is_free[:count], slack[:, :count] = True, np.abs(v - bounds)[:, :count]
    slack, z = np.where(np.isinf(slack), 1.0, slack), target / slack
    return PrimalDual(np.where(is_free, v, inner), y, slack, z)


def resumed(form: StandardForm, v: Floats, y: Floats, mu: float) -> PrimalDual:
    """Return an iterate of the same problem. Its values stay, and `y` gives the bounds' duals."""
    of, count, centred = form.variables, form.columns.n_capacities, centred_near(form, v, y, mu)
    lower, upper = form.bounds_at(v[:count])
    slack = np.array([v - lower, upper - v])
    z = mu * of.barrier_weight.astype(float) / slack
    reduced_cost = of.cost + of.curvature * v - form.transposed @ y
    feasible = np.array([z[1] + reduced_cost, z[0] - reduced_cost])
    is_nearer = np.array([slack[0] <= slack[1], slack[0] > slack[1]])
    is_nearer[:, :count] = False
    z = np.where(is_nearer, np.clip(feasible, z / OFF_CENTRE, z * OFF_CENTRE), z)
    # A row that is still violated has no slack of its own to go on from.
    stays = (slack > LEAST_SLACK).all(axis=0)
    slack = np.where(stays & np.isfinite(slack), slack, centred.slack)
    return PrimalDual(np.where(stays, v, centred.v), y, slack, np.where(stays, z, centred.z))


def inside(v: Floats, bounds: Floats, mu: Floats | float) -> tuple[Floats, Floats]:
    """Return where barriers of size `mu` balance a unit spring to `v`, and the two slacks there."""
    lower, upper = bounds
    width, is_low = upper - lower, v - lower <= upper - v
    distance = np.where(is_low, v - lower, upper - v) - mu / width
    root = np.hypot(distance, 2 * np.sqrt(mu))
    near = np.where(distance > 0, (distance + root) / 2, 2 * mu / (root - distance))
    near = np.minimum(near, width / 2)
    far = np.where(np.isinf(width), np.inf, width - near)
    inner = np.where(np.isinf(near), v, np.where(is_low, lower + near, upper - near))
    return inner, np.where(is_low, [near, far], [far, near])
