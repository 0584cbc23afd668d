"""A program together with its snapshots, its grid and its security criteria."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    entry_rows,
    mask_of,
    positions_of,
    ranges,
    rank_within,
    row_spans,
    rows_touching,
)
from pypsa_timedec.core.problem.bounds import within_cost
from pypsa_timedec.core.problem.cuts import Cuts, no_tags
from pypsa_timedec.core.problem.flows import Flows
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import Certificate


class Criterion(Protocol):
    """A set of constraints too large to build in full, in the network's own units."""

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float) -> Cuts:
        """Return cuts that `x` violates in `snapshots`, or meets within a relative margin."""

    def cuts_tagged(self, tags: np.ndarray, width: int) -> Cuts:
        """Return the cuts with these tags, where they are its own and the tags define them."""

    def moved(self, snapshots: Ints, columns: Ints) -> Criterion:
        """Renumber snapshots and columns, and drop the snapshots that move to -1."""

    def columns(self) -> list[Ints]:
        """Return tables of all columns that it reads, where -1 means no column."""

    def __len__(self) -> int:
        """Return the number of grid states that it covers."""


@dataclass(frozen=True)
class Point:
    """Values, duals, and the security rows found so far."""

    x: Floats
    y: Floats
    cuts: Cuts

    def with_duals_in(self, unit: float) -> Point:
        return Point(self.x, self.y / unit, replace(self.cuts, dual=self.cuts.dual / unit))


def _among(tables: list[Ints], size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    for table in tables:
        mask[table] = True
    return mask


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
    """A scaled program in which every column belongs to a snapshot, or to none.

    Columns without a snapshot are *investment variables*, such as capacities. They have the
    snapshot `n_snapshots`.
    A column's value in the network's units is `x * unit`; for a flow, `unit` is `power`.
    """

    program: Program
    snapshot: Ints
    n_snapshots: int
    unit: Floats
    integer: Mask
    power: float
    flows: tuple[Flows, ...] = ()
    security: tuple[Criterion, ...] = ()
    #: The cost at `x = 0`.
    constant: float = 0.0
    #: How far the security criteria may be exceeded.
    allowed_excess: float = 0.0
    #: One scaled unit of cost.
    money: float = 1.0
    #: The tags of the security constraints with which screening begins.
    binding: np.ndarray = field(default_factory=no_tags)

    def mask(self, snapshots: Ints) -> Mask:
        """Return a mask by snapshot, with a last place for the investment variables."""
        return mask_of(snapshots, self.n_snapshots + 1)

    def count(self, snapshots: Ints, weights: Floats | None = None) -> NDArray[Any]:
        """Count or sum by snapshot, in the shape of `mask`."""
        return np.bincount(snapshots, weights, self.n_snapshots + 1)

    @cached_property
    def is_investment(self) -> Mask:
        return np.asarray(self.snapshot == self.n_snapshots)

    @cached_property
    def is_flow(self) -> Mask:
        return _among([flows.columns for flows in self.flows], self.program.n_columns)

    @cached_property
    def is_in_security_cuts(self) -> Mask:
        """The columns that security cuts may involve."""
        tables = [table for criterion in self.security for table in criterion.columns()]
        return _among(tables, self.program.n_columns + 1)[:-1]

    @cached_property
    def is_kirchhoff(self) -> Mask:
        """The rows that determine the flows."""
        return _among([flows.rows for flows in self.flows], self.program.n_rows)

    @cached_property
    def is_permanent(self) -> Mask:
        """The rows that screening must never leave out, apart from Kirchhoff's.

        These are the equalities, and the rows within a snapshot that limit an unbounded column.
        """
        program = self.program
        unlimited = (np.isinf(program.lower) | np.isinf(program.upper)) & ~self.is_flow
        unlimited &= ~self.is_investment | (program.cost < 0) | np.isinf(program.lower)
        has_limit = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
        needed = rows_touching(program.matrix, unlimited) & has_limit
        needed[self.coupling] = False
        return np.asarray((needed | (program.row_lower == program.row_upper)) & ~self.is_kirchhoff)

    @cached_property
    def is_integer_row(self) -> Mask:
        """The rows that involve integers alone, such as a minimum up time."""
        return ~rows_touching(self.program.matrix, ~self.integer)

    @cached_property
    def has_capacities(self) -> bool:
        """Whether some investment variable is free to move."""
        return bool((self.is_investment & (self.program.lower < self.program.upper)).any())

    @property
    def snapshot_cost(self) -> Floats:
        """The columns' costs, with those of investment variables spread over the snapshots."""
        return self.program.cost / np.where(self.is_investment, self.n_snapshots, 1)

    @cached_property
    def sunk(self) -> float:
        """The cost that fixed investment variables subtract, as PyPSA's objective constant does."""
        fixed = self.is_investment & (self.program.lower == self.program.upper)
        return max(-float(self.program.cost[fixed] @ self.program.lower[fixed]), 0.0)

    @cached_property
    def n_movable(self) -> int:
        """The number of columns that are not fixed, excluding flows."""
        return int(((self.program.lower < self.program.upper) & ~self.is_flow).sum())

    @cached_property
    def span(self) -> tuple[Ints, Ints]:
        """Each row's first and last snapshot; `n_snapshots` if it has only investment variables."""
        return row_spans(self.program.matrix, self.snapshot, self.n_snapshots)

    @cached_property
    def coupling(self) -> Ints:
        """The rows that involve more than one snapshot."""
        first, last = self.span
        return np.flatnonzero(first < last)

    @property
    def is_coupled(self) -> bool:
        """Whether any snapshot depends on another."""
        return len(self.coupling) > 0 or self.has_capacities

    @cached_property
    def home(self) -> Ints:
        """The snapshot with the most entries in each row; the later one in a tie."""
        rows = self.program.matrix[self.coupling]
        snapshot = self.snapshot[rows.indices]
        counts = sp.csr_array(
            (1.0 * (snapshot < self.n_snapshots), (entry_rows(rows), snapshot)),
            shape=(len(self.coupling), self.n_snapshots + 1),
        )
        preference = counts.data * self.n_snapshots + counts.indices
        home = self.span[1].copy()
        home[self.coupling] = counts.indices[rank_within(entry_rows(counts), -preference) == 0]
        return home

    @cached_property
    def columns_of(self) -> BySnapshot:
        return BySnapshot(self.snapshot, self.n_snapshots + 1)

    @cached_property
    def rows_of(self) -> BySnapshot:
        return BySnapshot(self.home, self.n_snapshots + 1)

    def cuts(self, x: Floats, snapshots: Mask, tolerance: float, margin: float = 0.0) -> Cuts:
        """Ask every criterion for its cuts, in scaled units."""
        allowed = (tolerance + self.allowed_excess) * self.power
        return self._scaled(
            [part.cuts(x * self.unit, snapshots, allowed, margin) for part in self.security]
        )

    def cuts_tagged(self, tags: np.ndarray) -> Cuts:
        """Return the cuts with these tags, such as those that bind in another snapshot."""
        return self._scaled([part.cuts_tagged(tags, len(self.unit)) for part in self.security])

    def _scaled(self, parts: list[Cuts]) -> Cuts:
        found = Cuts.join(parts, len(self.unit))
        found.matrix.data *= self.unit[found.matrix.indices] / self.power
        return replace(found, limit=found.limit / self.power + self.allowed_excess)

    def is_secure(self, x: Floats, tolerance: float) -> bool:
        """Check all outages. A certificate covers only the cuts stored with its point."""
        return not len(self.cuts(x, self.mask(self.snapshot), tolerance))

    def with_cuts(self, point: Point) -> tuple[Program, Floats]:
        """Return the program with the point's cuts as rows, and the duals of all rows."""
        if not len(point.cuts):
            return self.program, point.y
        return point.cuts.added_to(self.program), np.concatenate([point.y, point.cuts.dual])

    # The following methods avoid `with_cuts`, whose copy is too large for a long horizon.

    def reduced_costs(self, point: Point) -> Floats:
        reduced, cuts = self.program.reduced_costs(point.x, point.y), point.cuts
        if len(cuts):
            reduced[: cuts.matrix.shape[1]] -= cuts.matrix.T @ cuts.dual
        return reduced

    def excess(self, point: Point) -> Floats:
        """Return how far each row, and then each of the point's cuts, is outside its limits."""
        return np.append(self.program.excess(point.x), point.cuts.excess(point.x))

    def row_gaps(self, point: Point) -> Floats:
        """Return `Program.row_gaps` for the rows, and then the point's cuts."""
        return np.append(self.program.row_gaps(point.x, point.y), point.cuts.gaps(point.x))

    def certify(self, point: Point) -> Certificate:
        program, x = self.program, point.x
        columns = program.column_gaps(x, self.reduced_costs(point)).sum()
        if np.isinf(columns):
            bounded = within_cost(self.with_cuts(point)[0], x)
            columns = bounded.column_gaps(x, self.reduced_costs(point)).sum()
        cost = program.objective(x) + self.constant
        found = Certificate.of(cost, columns, self.row_gaps(point), self.excess(point))
        return replace(found, sunk=self.sunk)

    def largest_dual_snapshots(self, ray: Point, count: int = 4) -> Ints:
        """Return the snapshots whose own equalities and cuts have the largest duals."""
        program, (first, last) = self.program, self.span
        rows = np.flatnonzero((program.row_lower == program.row_upper) & (first == last))
        weight = self.count(first[rows], np.abs(ray.y[rows]))
        weight += self.count(ray.cuts.tags["snapshot"], np.abs(ray.cuts.dual))
        return np.sort(np.argsort(-weight[:-1])[:count])

    def fixed(self, columns: Mask, x: Floats) -> Dispatch:
        """Return the problem with `columns` held at `x`."""
        lower, upper = (np.where(columns, x, b) for b in (self.program.lower, self.program.upper))
        return replace(self, program=replace(self.program, lower=lower, upper=upper))

    def extended(self, program: Program, snapshot: Ints) -> Dispatch:
        """Return the problem with a `program` that has more columns, which are in `snapshot`."""
        return replace(
            self,
            program=program,
            snapshot=np.append(self.snapshot, snapshot.astype(self.snapshot.dtype)),
            unit=np.append(self.unit, np.ones(len(snapshot))),
            integer=np.append(self.integer, np.zeros(len(snapshot), dtype=bool)),
        )

    def select(self, columns: Ints, rows: Ints) -> Dispatch:
        """Return the problem on all columns of some snapshots, and on `rows`."""
        column_position = positions_of(columns, self.program.n_columns)
        row_position = positions_of(rows, self.program.n_rows)
        flows = (part.select(column_position, row_position) for part in self.flows)
        kept = self.mask(self.snapshot[columns])[:-1]
        snapshots = np.where(kept, np.arange(self.n_snapshots), -1)
        security = (criterion.moved(snapshots, column_position) for criterion in self.security)
        return replace(
            self,
            program=self.program.select(columns, rows),
            snapshot=self.snapshot[columns],
            unit=self.unit[columns],
            integer=self.integer[columns],
            binding=self.binding[kept[self.binding["snapshot"]]],
            flows=tuple(part for part in flows if part is not None),
            security=tuple(criterion for criterion in security if len(criterion)),
        )
