"""Duals that prove a problem infeasible, by Farkas's lemma."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.core.arrays import Floats
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.program import Program

#: A column's terms count as cancelled if their sum is below this share of their magnitudes.
CANCELLED = 1e-7
#: With the smallest coefficient that linopy keeps, this much of a column meets any load.
UNLIMITED = 1e13


def as_proof(problem: Dispatch, ray: Point) -> Point | None:
    """Return the ray if it is a proof, scaled so that any point's violations sum to 1 with it."""
    program, y = problem.with_cuts(ray)
    y = program.valid_duals(y)
    for noise in (0.0, 1e-10, 1e-7):
        denoised = np.where(np.abs(y) > noise * np.abs(y).max(initial=0.0), y, 0.0)
        if (violation := _least_violation(program, denoised)) > 0:
            rows, cuts = np.split(denoised / violation, [len(ray.y)])
            return Point(ray.x, rows, replace(ray.cuts, dual=cuts))
    return None


def _least_violation(program: Program, y: Floats) -> float:
    """Return the least violation of the weighted sum of the rows, within the column bounds."""
    dual_activity = y @ program.matrix
    best = np.where(dual_activity > 0, program.upper, program.lower)
    has_cancelled = np.abs(dual_activity) <= CANCELLED * (np.abs(y) @ abs(program.matrix))
    best = np.where(np.isinf(best) & has_cancelled, 0.0, best.clip(-UNLIMITED, UNLIMITED))
    limit = np.where(y > 0, program.row_lower, np.where(y < 0, program.row_upper, 0.0))
    return float(y @ limit - dual_activity @ best)
