"""Duals that prove a problem infeasible, by Farkas's lemma."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program

#: What is left of a column's terms that cancel, as a share of them.
CANCELLED = 1e-7
#: With the faintest coefficient that linopy keeps, this much of a column meets any load.
UNLIMITED = 1e13


def as_proof(problem: Dispatch, ray: Point) -> Point | None:
    """Return the ray if it is a proof, scaled so that any point's violations sum to 1 with it."""
    program, y = problem.with_cuts(ray)
    y = program.valid_duals(y)
    for noise in (0.0, 1e-10, 1e-7):
        clear = np.where(np.abs(y) > noise * np.abs(y).max(initial=0.0), y, 0.0)
        if (lack := _least_lack(program, clear)) > 0:
            rows, cuts = np.split(clear / lack, [len(ray.y)])
            return Point(ray.x, rows, replace(ray.cuts, dual=cuts))
    return None


def _least_lack(program: Program, y: Floats) -> float:
    """Return by how much the sum of the rows misses its limit, wherever the columns are."""
    pressure = y @ program.matrix
    best = np.where(pressure > 0, program.upper, program.lower)
    has_cancelled = np.abs(pressure) <= CANCELLED * (np.abs(y) @ abs(program.matrix))
    best = np.where(np.isinf(best) & has_cancelled, 0.0, best.clip(-UNLIMITED, UNLIMITED))
    limit = np.where(y > 0, program.row_lower, np.where(y < 0, program.row_upper, 0.0))
    return float(y @ limit - pressure @ best)
