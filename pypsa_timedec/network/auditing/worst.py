"""Keep the highest loadings, out of more than fit in memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, rank_within

#: An infinite floor would hide the later rows that are infinite too.
LARGEST_FLOOR = 1e38
#: A floor from a trial pass must admit the same rows again, despite rounding.
JUST_BELOW = 1 - 1e-9
ROW = np.dtype(
    [
        *((name, np.int64) for name in ("snapshot", "scenario", "outage", "branch", "stage")),
        *((name, float) for name in ("flow", "limit", "loading")),
    ]
)


class Worst:
    """The highest loadings so far. `floor` is what a new one must exceed."""

    def __init__(self, floor: float, top: int | None) -> None:
        self.floor, self._top = floor, top
        self._parts = [np.empty(0, ROW)]

    def floor_of(self, branches: Ints) -> Floats:
        return np.array(self.floor)

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows[rows["loading"] > self.floor])
        if self._top is not None:
            self._parts = [self.rows()]
            if len(self._parts[0]) == self._top:
                self.floor = min(float(self._parts[0]["loading"][-1]), LARGEST_FLOOR)

    def raised_by(self, parts: Iterator[np.ndarray]) -> Worst:
        """Return a floor that the worst rows exceed, given some rows that will be added later."""
        trial = Worst(self.floor, self._top)
        for rows in parts if self._top is not None else ():
            trial.add(rows)
        return Worst(max(self.floor, trial.floor * JUST_BELOW), self._top)

    def rows(self) -> np.ndarray:
        return _worst_first(np.concatenate(self._parts))[: self._top]


class WorstByBranch:
    """Each branch's highest loading above `floor`, and the largest imbalance of an area."""

    def __init__(self, floor: float, top: int | None, n_branches: int) -> None:
        self._top, self._rows = top, np.empty(0, ROW)
        #: The last place is for the imbalances, which have the branch -1.
        self._floors = np.full(n_branches + 1, floor)

    def floor_of(self, branches: Ints) -> Floats:
        return self._floors[branches]

    def add(self, rows: np.ndarray) -> None:
        rows = rows[rows["loading"] > self._floors[rows["branch"]]]
        if len(rows):
            rows = _worst_first(np.append(self._rows, rows))
            self._rows = rows = rows[rank_within(rows["branch"], np.arange(len(rows))) == 0]
            self._floors[rows["branch"]] = rows["loading"].clip(max=LARGEST_FLOOR)

    def raised_by(self, parts: Iterator[np.ndarray]) -> WorstByBranch:
        for rows in parts:
            self.add(rows)
        return self

    def rows(self) -> np.ndarray:
        return self._rows[: self._top]


def _worst_first(rows: np.ndarray) -> np.ndarray:
    imbalance = np.where(rows["branch"] < 0, np.abs(rows["flow"]), 0.0)
    return np.asarray(rows[np.lexsort((-imbalance, -rows["loading"]))])
