"""Start each snapshot from the solution of the most similar one that has been solved.

That solution shows which limits and outages bind, and which units are near the margin. It is
copied entry by entry, in the order in which both snapshots have their variables and rows. If
those differ, the start is worse, but the optimum is the same.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, sums
from pypsa_timedec.core.problem.cuts import in_snapshots
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import DUAL_NOISE, HUGE
from pypsa_timedec.core.screening import tuning


class Seed(NamedTuple):
    """A snapshot's values, and the duals of its own rows relative to the size of its costs."""

    x: Floats
    equalities: Floats
    inequalities: Floats
    #: The tags of the cuts that bind.
    tags: np.ndarray

    @classmethod
    def of(cls, problem: Dispatch, point: Point, snapshot: int) -> Seed:
        columns, equalities, inequalities, level = _contents(problem, snapshot)
        tags = point.cuts.tags[np.abs(point.cuts.dual) > DUAL_NOISE]
        tags = tags[tags["snapshot"] == snapshot]
        return cls(
            point.x[columns], point.y[equalities] / level, point.y[inequalities] / level, tags
        )


def start_from(problem: Dispatch, seeds: Mapping[int, Seed]) -> Point:
    """Return the point that has these seeds in its snapshots."""
    x, y = np.zeros(problem.program.n_columns), np.zeros(problem.program.n_rows)
    tags = []
    for snapshot, seed in seeds.items():
        columns, equalities, inequalities, level = _contents(problem, snapshot)
        _copy(seed.x, x, columns)
        _copy(seed.equalities * level, y, equalities)
        _copy(seed.inequalities * level, y, inequalities)
        tags.append(in_snapshots(seed.tags, np.array([snapshot])))
    return Point(x, y, problem.cuts_tagged(np.concatenate(tags)))


class Seeds:
    """The seeds of the snapshots that are solved. Similar ones have similar loads and bounds."""

    def __init__(self, problem: Dispatch) -> None:
        self._features = np.array([_features(problem, t) for t in range(problem.n_snapshots)])
        self._known = self._features[:0]
        self._seeds: list[Seed] = []

    def add(self, seeds: Mapping[int, Seed]) -> None:
        self._seeds += seeds.values()
        self._known = np.vstack([self._known, self._features[list(seeds)]])

    def nearest(self, snapshots: range) -> dict[int, Seed]:
        if not self._seeds:
            return {}
        distances = {t: np.abs(self._known - self._features[t]).sum(axis=1) for t in snapshots}
        return {t: self._seeds[distance.argmin()] for t, distance in distances.items()}


def waves(count: int) -> Iterator[list[int]]:
    """Yield growing groups of sub-horizons, each spread evenly over the horizon.

    One wave starts from the earlier ones, so no result depends on which worker finishes first.
    """
    waiting, size = np.arange(count), tuning.FIRST_WAVE
    while len(waiting) > 2 * size:
        chosen = (2 * np.arange(size) + 1) * len(waiting) // (2 * size)
        yield waiting[chosen].tolist()
        waiting, size = np.delete(waiting, chosen), tuning.WAVE_GROWTH * size
    yield waiting.tolist()


def _contents(problem: Dispatch, snapshot: int) -> tuple[Ints, Ints, Ints, float]:
    """Return its columns, its own equalities and inequalities, and the size of its costs."""
    program, (first, last) = problem.program, problem.span
    columns, rows = (of(np.array([snapshot])) for of in (problem.columns_of, problem.rows_of))
    rows = rows[first[rows] == last[rows]]
    is_equality = program.row_lower[rows] == program.row_upper[rows]
    level = float(np.abs(program.cost[columns]).sum()) or 1.0
    return columns, rows[is_equality], rows[~is_equality], level


def _copy(values: Floats, target: Floats, places: Ints) -> None:
    target[places[: len(values)]] = values[: len(places)]


def _features(problem: Dispatch, snapshot: int) -> Floats:
    """Return a few partial sums of its loads, and of its upper bounds."""
    program, (columns, equalities, _, _) = problem.program, _contents(problem, snapshot)
    upper = program.upper[columns]
    return np.concatenate(
        [
            sums(np.arange(len(v)) * tuning.FEATURES // max(len(v), 1), v, tuning.FEATURES)
            for v in (program.row_lower[equalities], upper[np.abs(upper) < HUGE])
        ]
    )
