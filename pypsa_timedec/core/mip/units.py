"""Recognise committable units by their rows, so that whatever is derived is implied by them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    positions_of,
    reduce_rows,
)
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program


@dataclass(frozen=True)
class Units:
    """An entry for each unit in each snapshot. A column or an entry that is absent is -1.

    The rows say `least * status <= output <= most * status`, `start >= status - status before`
    and `stop >= status before - status`.
    """

    status: Ints
    output: Ints
    start: Ints
    stop: Ints
    least: Floats
    most: Floats
    #: The same unit's entry in the snapshot before.
    before: Ints

    @classmethod
    def of(cls, problem: Dispatch) -> Units:
        rows = Inequalities.of(problem.program)
        status, output, least, most = _output_limits(problem, rows)
        start, stop, before = _switches(problem, rows, status)
        return cls(status, output, start, stop, least, most, before)

    def __len__(self) -> int:
        return len(self.status)

    @cached_property
    def after(self) -> Ints:
        after = np.full(len(self) + 1, -1)
        after[self.before] = np.arange(len(self))
        return after[:-1]

    @cached_property
    def unit(self) -> Ints:
        """A number for each unit."""
        linked = np.flatnonzero(self.before >= 0)
        graph = sp.coo_array((linked, (linked, self.before[linked])), shape=(len(self),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1])

    def around(self, entries: Mask, reach: int) -> Mask:
        """Add the same units' entries within `reach` snapshots."""
        for _ in range(reach):
            entries = entries | at(entries, self.before, False) | at(entries, self.after, False)
        return entries

    def on(self, columns: Ints, n_columns: int) -> Units:
        """Return the entries of a part of the problem, which has these of its `columns`."""
        position = positions_of(columns, n_columns)
        kept = np.flatnonzero(position[self.status] >= 0)
        part = Units(*(getattr(self, field.name)[kept] for field in fields(self)))
        moved = {
            name: position[getattr(part, name)] for name in ("status", "output", "start", "stop")
        }
        return replace(part, before=positions_of(kept, len(self))[part.before], **moved)


def at(values: NDArray[Any], entries: Ints, absent: float) -> NDArray[Any]:
    """Return `values[entries]`, with `absent` for the entry -1."""
    return np.asarray(np.append(values, absent)[entries])


@dataclass(frozen=True)
class Inequalities:
    """All limits of a program's rows as `matrix @ x <= limit`: each is `sign` times its `row`."""

    matrix: Sparse
    limit: Floats
    row: Ints
    sign: Floats

    @classmethod
    def of(cls, program: Program) -> Inequalities:
        limits = np.array([program.row_upper, -program.row_lower])
        side, row = np.nonzero(np.isfinite(limits))
        matrix, sign = program.matrix[row], np.where(side, -1.0, 1.0)
        matrix.data *= sign[entry_rows(matrix)]
        return cls(matrix, limits[side, row], row, sign)

    def __getitem__(self, chosen: Ints | Mask) -> Inequalities:
        return Inequalities(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def lengths(self) -> Ints:
        return np.diff(self.matrix.indptr)

    def count(self, terms: Mask) -> Ints:
        """Count by row the terms that are marked."""
        return reduce_rows(np.add, self.matrix, terms.astype(int))

    def column(self, terms: Mask) -> Ints:
        """Return by row the column of a marked term, or -1."""
        return reduce_rows(np.maximum, self.matrix, (self.matrix.indices + 1) * terms) - 1

    def coefficient(self, column: Ints) -> Floats:
        """Return each row's coefficient of its own `column`."""
        is_wanted = self.matrix.indices == column[entry_rows(self.matrix)]
        return reduce_rows(np.add, self.matrix, self.matrix.data * is_wanted)

    def in_last_snapshot(self, snapshot: Ints) -> Mask:
        """Mark the terms in each row's last snapshot."""
        time = snapshot[self.matrix.indices]
        return np.asarray(
            time == reduce_rows(np.maximum, self.matrix, time)[entry_rows(self.matrix)]
        )


def _output_limits(problem: Dispatch, rows: Inequalities) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the binaries that limit another column from above, that column, and both limits."""
    rows = rows[(rows.lengths == 2) & (rows.limit == 0)]
    columns = rows.matrix.indices
    binary, other = rows.column(_binaries(problem)[columns]), rows.column(~problem.integer[columns])
    fits = (binary >= 0) & (other >= 0) & (problem.snapshot[binary] == problem.snapshot[other])
    rows, binary, other = rows[fits], binary[fits], other[fits]
    on_other = rows.coefficient(other)
    ratio = -rows.coefficient(binary) / on_other

    status, first = np.unique(binary[on_other > 0], return_index=True)
    output, entry = other[on_other > 0][first], positions_of(status, len(problem.integer))[binary]
    least = np.where(problem.program.lower[output] >= 0, 0.0, -np.inf)
    most = np.full(len(status), np.inf)
    for tighten, limit, side in [
        (np.maximum, least, on_other < 0),
        (np.minimum, most, on_other > 0),
    ]:
        chosen = side & (other == at(output, entry, -1))
        tighten.at(limit, entry[chosen], ratio[chosen])
    is_unit = np.isfinite(least) & (np.bincount(output, minlength=1)[output] == 1)
    return status[is_unit], output[is_unit], least[is_unit], most[is_unit]


def _switches(problem: Dispatch, rows: Inequalities, status: Ints) -> tuple[Ints, Ints, Ints]:
    """Return each status's start, its stop, and its entry before.

    A switch (a start or stop) is a binary of non-negative cost that only a status change forces up.
    """
    program, entry = problem.program, positions_of(status, len(problem.integer))
    forcing = np.bincount(rows.matrix.indices[rows.matrix.data < 0], minlength=program.n_columns)
    may_switch = _binaries(problem) & (forcing == 1) & (program.cost >= 0) & (program.lower == 0)

    rows = rows[(rows.lengths == 3) & (rows.limit == 0) & problem.is_integer_row[rows.row]]
    columns, is_now = rows.matrix.indices, rows.in_last_snapshot(problem.snapshot)
    is_status = entry[columns] >= 0
    now, before = rows.column(is_status & is_now), rows.column(is_status & ~is_now)
    switch = rows.column(may_switch[columns] & ~is_status & is_now)
    change, size = rows.coefficient(now), -rows.coefficient(switch)
    fits = (size > 0) & (np.abs(change) == size) & (rows.coefficient(before) == -change)

    starts, stops, befores = np.full((3, len(status)), -1)
    befores[entry[now[fits]]] = entry[before[fits]]
    fits &= at(befores, entry[now], -1) == entry[before]
    for switches, chosen in [(starts, fits & (change > 0)), (stops, fits & (change < 0))]:
        switches[entry[now[chosen]]] = switch[chosen]
    return starts, stops, befores


def _binaries(problem: Dispatch) -> Mask:
    return np.asarray(problem.integer & (problem.program.lower >= 0) & (problem.program.upper <= 1))
