"""Turn an iterate that violates some rows into a feasible dispatch, even after the deadline."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pypsa_timedec.core.arrays import Ints, grouped
from pypsa_timedec.core.context import Context
from pypsa_timedec.core.contract import Incumbent
from pypsa_timedec.core.failures import SolveError
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.windows import Windows, points, sweep

#: How many snapshots on each side of a violation are solved again, in each attempt.
RADII = 0, 2, 8
#: The approximate number of variables in one solve.
WINDOW_VARIABLES = 50_000


def repair(
    incumbent: Incumbent, point: Point | None, context: Context, max_share: float = 1.0
) -> None:
    """If the incumbent has no dispatch, solve the snapshots with violated rows again.

    It gives up if those are more than the share `max_share` of the horizon. The duals and the
    capacities stay fixed, so a failure here does not show that the problem is infeasible.
    """
    if incumbent.point is None and point is not None:
        with context.without_deadline() as untimed, contextlib.suppress(SolveError):
            _repair(incumbent, point, untimed, max_share)


def _repair(incumbent: Incumbent, point: Point, context: Context, max_share: float) -> None:
    problem = incumbent.problem.fixed(incumbent.problem.is_investment, point.x)
    for radius in RADII:
        violated = problem.excess(point) > incumbent.tolerances.violation / 2
        ends = [np.append(end, point.cuts.tags["snapshot"])[violated] for end in problem.span]
        to_solve = np.flatnonzero(
            maximum_filter1d(problem.mask(np.append(*ends))[:-1], 2 * radius + 1)
        )
        if not 0 < len(to_solve) <= max_share * problem.n_snapshots:
            return
        windows = Windows(problem, _batches(problem, to_solve, *ends))
        fixed_seams = windows.anchors(point.x), 0.0, windows.penalty(point)
        answers = points(sweep(windows, point, [fixed_seams], context), 0)
        point = replace(point, x=windows.values(point.x, {k: a.x for k, a in answers.items()}))
        incumbent.offer(point)


def _batches(problem: Dispatch, snapshots: Ints, first: Ints, last: Ints) -> list[Ints]:
    """Split `snapshots` into windows, but not within the rows that span from `first` to `last`."""
    # A row that closes a cycle spans all snapshots, and needs only its two ends together.
    is_cycle = last - first > problem.n_snapshots // 2
    is_crossed = np.cumsum(problem.count(first[~is_cycle]) - problem.count(last[~is_cycle])) > 0
    piece = np.append(0, np.cumsum(~is_crossed[snapshots[:-1]]))
    size = np.cumsum(np.bincount(piece, problem.columns_of.counts[snapshots]))
    batch = (size // WINDOW_VARIABLES)[piece]
    return grouped(snapshots, np.where((batch == batch[-1]) & is_cycle.any(), batch[0], batch))
