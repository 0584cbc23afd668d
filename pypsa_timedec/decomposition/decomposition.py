"""Cut a problem into pieces, and stitch their answers together again.

Pieces share two kinds of variable, each as a pair of copies:

- a variable in an overlap that appears in a row across snapshots (a ramp, a level);
- one piece's part of a row that no piece holds whole (a cycle, a delay, a budget).
  The row's home piece holds the other copy of each part, and enforces the row.

Every holder of a snapshot bears an equal share of its cost, so it is counted once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import Floats, Ints, entry_rows, mask_of, positions_of, ranges, renumber
from pypsa_timedec.decomposition.partition import Partition
from pypsa_timedec.problem.bounds import activity_range
from pypsa_timedec.problem.cuts import Cuts
from pypsa_timedec.problem.dispatch import Dispatch, Point


@dataclass(frozen=True)
class Seams:
    """The shared variables. `pieces` holds the side `a` in its first line, `b` in its second."""

    pieces: Ints
    lower: Floats
    upper: Floats
    unit: Floats
    #: The number of snapshots that the variable sums over.
    extent: Ints

    def __len__(self) -> int:
        return len(self.unit)


class Ports(NamedTuple):
    """A piece's copies: which side of which shared variable each is."""

    side: Ints
    shared: Ints


class Decomposition:
    """The pieces of a problem. Each is built on request, so that none is kept here."""

    def __init__(self, problem: Dispatch, partition: Partition) -> None:
        self.problem, self.partition = problem, partition
        program, coupling = problem.program, problem.coupling
        first, last = problem.span
        fits = last[coupling] < partition.ends[partition.owner[first[coupling]]]
        self._long_rows = coupling[~fits]

        coupled = mask_of(program.matrix[coupling].indices, program.n_columns)
        columns = np.flatnonzero(coupled & (program.lower < program.upper))
        holder = partition.first_holder[problem.snapshot[columns]]
        counts = partition.owner[problem.snapshot[columns]] - holder
        self._overlap_column, earlier = np.repeat(columns, counts), ranges(holder, counts)

        part_owner, extent = self._split_long_rows()
        lower, upper = activity_range(self._parts, program.lower, program.upper)
        home_owner = partition.owner[problem.home[self._part_row]]
        self.seams = Seams(
            np.concatenate([[earlier, earlier + 1], [part_owner, home_owner]], axis=1),
            np.concatenate([program.lower[self._overlap_column], lower]),
            np.concatenate([program.upper[self._overlap_column], upper]),
            np.concatenate(
                [problem.unit[self._overlap_column], np.full(len(lower), problem.power)]
            ),
            np.concatenate([np.ones(len(earlier), dtype=np.int64), extent]),
        )
        self.ports = [Ports(*np.nonzero(self.seams.pieces == k)) for k in range(len(partition))]

    def _split_long_rows(self) -> tuple[Ints, Ints]:
        """Find each long row's parts away from home; return their owners and extents."""
        problem, owner = self.problem, self.partition.owner
        rows = problem.program.matrix[self._long_rows]
        row, snapshot = self._long_rows[entry_rows(rows)], problem.snapshot[rows.indices]
        away = owner[snapshot] != owner[problem.home[row]]
        keys, part = np.unique(
            row[away] * len(self.partition) + owner[snapshot[away]], return_inverse=True
        )
        self._part_row, part_owner = np.divmod(keys, len(self.partition))
        self._parts = sp.csr_array(
            (rows.data[away], (part, rows.indices[away])), shape=(len(keys), rows.shape[1])
        )
        visits = np.unique(part * problem.n_snapshots + snapshot[away])
        return part_owner, np.bincount(visits // problem.n_snapshots, minlength=len(keys))

    def _contents(self, k: int) -> tuple[Ints, Ints]:
        """Return the problem's columns and rows that piece `k` has."""
        start, stop, end = self.partition.starts[k], self.partition.stops[k], self.partition.ends[k]
        first, last = self.problem.span
        rows = self.problem.rows_of(np.arange(start, end))
        whole = (first[rows] >= start) & (last[rows] < end)
        at_home = np.isin(rows, self._long_rows) & (self.problem.home[rows] < stop)
        return self.problem.columns_of(np.arange(start, end)), rows[whole | at_home]

    def piece(self, k: int) -> tuple[Dispatch, Ints]:
        """Return piece `k`, and the column of each of its ports."""
        partition, ports = self.partition, self.ports[k]
        columns, rows = self._contents(k)
        piece = self.problem.select(columns, rows)
        program, matrix = piece.program, piece.program.matrix
        share = 1 / (partition.owner - partition.first_holder + 1)[piece.snapshot]
        # A long row sees the overlap only through its neighbour's part.
        matrix.data[
            np.isin(rows, self._long_rows)[entry_rows(matrix)]
            & (piece.snapshot[matrix.indices] >= partition.stops[k])
        ] = 0.0
        matrix.eliminate_zeros()
        program = replace(program, cost=program.cost * share, curvature=program.curvature * share)

        is_part = ports.shared >= len(self._overlap_column)
        shared, at_home = ports.shared[is_part], ports.side[is_part] == 1
        part, count = shared - len(self._overlap_column), len(shared)
        entries = sp.csr_array(
            (
                np.ones(at_home.sum()),
                (np.searchsorted(rows, self._part_row[part[at_home]]), np.flatnonzero(at_home)),
            ),
            shape=(len(rows), count),
        )
        own_parts = renumber(
            self._parts[part[~at_home]],
            positions_of(columns, self.problem.program.n_columns),
            len(columns),
        )
        sums = sp.hstack(
            [own_parts, -sp.eye_array(count, format="csr")[np.flatnonzero(~at_home)]], format="csr"
        )
        zeros = np.zeros(sums.shape[0])
        program = program.with_columns(
            np.zeros(count), self.seams.lower[shared], self.seams.upper[shared], entries
        )
        snapshot = self.problem.home[self._part_row[part]]
        snapshot[~at_home] = piece.snapshot[own_parts.indices[own_parts.indptr[:-1]]]

        port_columns = np.empty(len(ports.shared), dtype=np.int64)
        port_columns[~is_part] = np.searchsorted(
            columns, self._overlap_column[ports.shared[~is_part]]
        )
        port_columns[is_part] = len(columns) + np.arange(count)
        return replace(
            piece,
            program=program.with_rows(sums, zeros, zeros),
            snapshot=np.concatenate([piece.snapshot, snapshot]),
            unit=np.concatenate([piece.unit, self.seams.unit[shared]]),
        ), port_columns

    def stitch(self, points: list[Point]) -> Point:
        """Take each value from its owner, and each dual as the sum over its row's copies."""
        problem, program = self.problem, self.problem.program
        x, y, cuts = np.empty(program.n_columns), np.zeros(program.n_rows), []
        for k, point in enumerate(points):
            columns, rows = self._contents(k)
            own = problem.snapshot[columns] < self.partition.stops[k]
            x[columns[own]] = point.x[: len(columns)][own]
            y[rows] += point.y[: len(rows)]
            cuts.append(point.cuts.renumbered(columns, len(x)))
        return Point(x, y, Cuts.join(cuts, len(x)).merged())
