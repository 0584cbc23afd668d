"""Place windows over the snapshots that have not converged, with seams where the gap is small."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import Floats, Ints, Mask
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import SNAPSHOT_GAP_TOLERANCE, Certificate, Tolerances


@dataclass(frozen=True)
class LocalGaps:
    """Each snapshot's `amount` of the gap and violations, and whether it is `due` to be solved."""

    amount: Floats
    due: Mask
    certificate: Certificate

    @classmethod
    def at(cls, problem: Dispatch, point: Point, tolerances: Tolerances) -> LocalGaps:
        # To first order, since a small error in cost can hide a larger one in price.
        tangent = replace(problem.program, curvature=np.broadcast_to(0.0, point.x.shape))
        columns = np.minimum(tangent.column_gaps(point.x, problem.reduced_costs(point)), 1e30)
        excess = problem.excess(point)
        violated = excess > 2 * tolerances.violation
        rows = np.abs(problem.row_gaps(point)) + np.where(violated, excess, 0.0)

        home = np.append(problem.home, point.cuts.tags["snapshot"])
        amount = problem.count(problem.snapshot, columns) + problem.count(home, rows)
        due = problem.mask(home[violated | (rows > SNAPSHOT_GAP_TOLERANCE)])
        due |= problem.mask(problem.snapshot[columns > SNAPSHOT_GAP_TOLERANCE])
        # A gap on an investment variable concerns all snapshots.
        return cls(amount[:-1], due[:-1] | due[-1], problem.certify(point))


def place_windows(problem: Dispatch, gaps: Floats, due: Mask, length: int) -> list[Ints]:
    """Cover the `due` snapshots and their surroundings with windows of about `length`."""
    if length >= len(due):
        return [np.arange(len(due))]
    distant, due = _distant_pairs(problem), due.copy()
    distant = distant[:, due[distant].any(axis=0)]
    due[distant] = True
    covered = maximum_filter1d(due, length // 2 * 2 + 1, mode="constant")
    smoothed = _smoothed(gaps, length)
    edges = np.flatnonzero(np.diff(covered, prepend=False, append=False)).reshape(-1, 2)
    starts = [start for first, stop in edges for start in _starts(smoothed, first, stop, length)]
    label = np.cumsum(np.isin(np.arange(len(due)), starts))
    pairs = label[distant]
    graph = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(label[-1] + 1,) * 2)
    label = np.where(covered, connected_components(graph, directed=False)[1][label], -1)
    windows = [np.flatnonzero(label == k) for k in np.unique(label[covered])]
    return sorted(windows, key=len, reverse=True)


def _distant_pairs(problem: Dispatch) -> Ints:
    """Return the pairs of distant snapshots that one row makes neighbours, as in a cycle."""
    rows, (first, last) = problem.coupling, problem.span
    rows = rows[(last - first)[rows] >= np.diff(problem.program.matrix.indptr)[rows]]
    return np.array([first[rows], last[rows]])


def _smoothed(gaps: Floats, length: int) -> Floats:
    """Average the gaps over half a window to each side, in logarithms so that no peak dominates."""
    spread = np.log1p(gaps / max(float(gaps.mean()), np.finfo(float).tiny))
    for _ in range(2):
        spread = uniform_filter1d(spread, length // 2 + 1, mode="wrap")
    return np.asarray(spread)


def _starts(gaps: Floats, first: int, stop: int, length: int) -> list[int]:
    """Split a run of snapshots where the gaps are smallest, into lengths near `length`."""
    starts = [first]
    # At the start of the horizon, half a window may have to join its end.
    step = length // 2 if first == 0 and stop == len(gaps) else length
    while stop - starts[-1] > 1.25 * step:
        target = starts[-1] + max(step, 1)
        places = np.arange(
            max(target - step // 2, starts[-1] + 1), min(target + step // 4 + 1, stop)
        )
        if not places.size:
            break
        starts.append(int(places[np.lexsort((np.abs(places - target), gaps[places].round(3)))[0]]))
        step = length
    return starts
