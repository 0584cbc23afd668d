"""A program that knows its snapshots, its grid and its security criterion."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    mask_of,
    positions_of,
    ranges,
    rank_within,
    reduce_rows,
)
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.flows import Flows
from pypsa_timedec.problem.program import Certificate, Program


class Criterion(Protocol):
    """Constraints too many to write down, in the network's own units."""

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        """Return cuts that `x` violates in `snapshots`, or meets within a relative margin."""

    def moved(self, snapshots: Ints, columns: Ints) -> Criterion:
        """Renumber snapshots and columns, and drop the snapshots that move to -1."""

    def __len__(self) -> int:
        """Return the number of grid states that it covers."""


@dataclass(frozen=True)
class Point:
    """Values, duals, and the security rows found so far."""

    x: Floats
    y: Floats
    cuts: Cuts


class BySnapshot:
    """Finds the items of some snapshots without looking at the others."""

    def __init__(self, snapshot: Ints, n_snapshots: int) -> None:
        self._order = np.argsort(snapshot, kind="stable").astype(np.int32)
        self.counts = np.bincount(snapshot, minlength=n_snapshots)
        self._first = np.cumsum(self.counts) - self.counts

    def __call__(self, snapshots: Ints) -> Ints:
        return np.sort(self._order[ranges(self._first[snapshots], self.counts[snapshots])])


@dataclass(frozen=True)
class Dispatch:
    """A scaled program in which every column belongs to one snapshot.

    A column's value in the network's units is `x * unit`; for a flow, `unit` is `power`.
    """

    program: Program
    snapshot: Ints
    n_snapshots: int
    unit: Floats
    power: float
    flows: tuple[Flows, ...] = ()
    security: tuple[Criterion, ...] = ()

    @cached_property
    def span(self) -> tuple[Ints, Ints]:
        """The first and the last snapshot in each row."""
        matrix = self.program.matrix
        snapshots = self.snapshot[matrix.indices]
        return reduce_rows(np.minimum, matrix, snapshots), reduce_rows(
            np.maximum, matrix, snapshots
        )

    @cached_property
    def coupling(self) -> Ints:
        """The rows that involve more than one snapshot."""
        first, last = self.span
        return np.flatnonzero(first < last)

    @cached_property
    def home(self) -> Ints:
        """The snapshot with the most entries in each row; the later one in a tie."""
        rows = self.program.matrix[self.coupling]
        counts = sp.csr_array(
            (np.ones(rows.nnz), (entry_rows(rows), self.snapshot[rows.indices])),
            shape=(len(self.coupling), self.n_snapshots),
        )
        preference = counts.data * self.n_snapshots + counts.indices
        home = self.span[1].copy()
        home[self.coupling] = counts.indices[rank_within(entry_rows(counts), -preference) == 0]
        return home

    @cached_property
    def columns_of(self) -> BySnapshot:
        return BySnapshot(self.snapshot, self.n_snapshots)

    @cached_property
    def rows_of(self) -> BySnapshot:
        return BySnapshot(self.home, self.n_snapshots)

    def groups(self, rows: Ints, ignored: Mask | None = None) -> Ints:
        """Label the sets of snapshots that `rows` tie together, other than by `ignored` columns."""
        ties = self.program.matrix[rows]
        ends = np.array([self.home[rows][entry_rows(ties)], self.snapshot[ties.indices]])
        if ignored is not None:
            ends = ends[:, ~ignored[ties.indices]]
        graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(self.n_snapshots,) * 2)
        labels: Ints = connected_components(graph, directed=False)[1]
        return labels

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float = 0.0) -> Cuts:
        """Ask every criterion for its cuts, in scaled units."""
        found = Cuts.join(
            [
                criterion.cuts(x * self.unit, snapshots, tolerance * self.power, margin)
                for criterion in self.security
            ],
            len(x),
        )
        found.matrix.data *= self.unit[found.matrix.indices] / self.power
        return replace(found, limit=found.limit / self.power)

    def with_cuts(self, point: Point) -> tuple[Program, Floats]:
        """Return the program with the point's cuts as rows, and the duals of all rows."""
        cuts = point.cuts
        if not len(cuts):
            return self.program, point.y
        program = self.program.with_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.limit)
        return program, np.concatenate([point.y, cuts.dual])

    def certify(self, point: Point) -> Certificate:
        program, y = self.with_cuts(point)
        return program.certify(point.x, y)

    def select(self, columns: Ints, rows: Ints) -> Dispatch:
        """Return the problem on all columns of some snapshots, and on `rows`."""
        column_position = positions_of(columns, self.program.n_columns)
        row_position = positions_of(rows, self.program.n_rows)
        flows = (part.select(column_position, row_position) for part in self.flows)
        kept = mask_of(self.snapshot[columns], self.n_snapshots)
        snapshots = np.where(kept, np.arange(self.n_snapshots), -1)
        security = (criterion.moved(snapshots, column_position) for criterion in self.security)
        return replace(
            self,
            program=self.program.select(columns, rows),
            snapshot=self.snapshot[columns],
            unit=self.unit[columns],
            flows=tuple(part for part in flows if part is not None),
            security=tuple(criterion for criterion in security if len(criterion)),
        )
