"""Join problems that were built for neighbouring stretches of time into one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core import Criterion, Flows, Program, Unscaled
from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    mask_of,
    rank_within,
    renumber,
)
from pypsa_timedec.network.reading.keys import ModelKeys
from pypsa_timedec.network.reading.labels import TIMELESS

COLUMN_FIELDS = ("cost", "curvature", "lower", "upper")


@dataclass(frozen=True)
class StretchProblem:
    """A problem on the snapshots `held`, with the rows of those that it owns.

    Its `timeless` rows are parts of rows over the whole horizon, which `keys` name.
    """

    problem: Unscaled
    held: Ints
    own: Mask
    timeless: Mask
    keys: list[tuple[str, str]]
    #: With a market result, the `move_weights`.
    moves: Floats | None = None
    #: For a start file.
    model_keys: ModelKeys | None = None

    @property
    def timeless_columns(self) -> Mask:
        return np.asarray(self.problem.snapshot == TIMELESS)

    def columns_per_snapshot(self) -> Ints:
        return np.bincount(self.problem.snapshot[~self.timeless_columns], minlength=len(self.held))


class Placement(NamedTuple):
    """The positions of a stretch's columns and rows in the whole problem, and two column masks."""

    columns: Ints
    rows: Ints
    own: Mask
    timeless: Mask


Placed: TypeAlias = list[tuple[StretchProblem, Placement]]


def join(stretches: list[StretchProblem], n_snapshots: int) -> tuple[Unscaled, list[Placement]]:
    """Order columns by snapshot, so that every stretch can find its neighbours'.

    The rows of snapshots come stretch by stretch. Timeless columns and rows come last.
    """
    _check_timeless_columns(stretches)
    counts = _columns_per_snapshot(stretches, n_snapshots)
    placements = [
        _placement(part, counts, rows, is_first=part is stretches[0])
        for part, rows in zip(stretches, _place_rows(stretches), strict=True)
    ]
    placed = list(zip(stretches, placements, strict=True))
    snapshot = np.repeat(
        np.array([*range(n_snapshots), TIMELESS], dtype=np.int32),
        [*counts, stretches[0].timeless_columns.sum()],
    )
    whole = Unscaled(
        _program(placed, len(snapshot)),
        snapshot,
        n_snapshots,
        np.concatenate([at.rows[part.problem.balances] for part, at in placed]),
        _flows(placed),
        _security(placed),
        mask_of(np.concatenate([at.columns[p.problem.integer] for p, at in placed]), len(snapshot)),
    )
    return whole, placements


def joined_moves(stretches: list[StretchProblem], placements: list[Placement]) -> Floats:
    weights = np.zeros(sum(int(at.own.sum()) for at in placements))
    for part, at in zip(stretches, placements, strict=True):
        assert part.moves is not None
        weights[at.columns[at.own]] = part.moves[at.own]
    return weights


def joined_keys(
    stretches: list[StretchProblem], placements: list[Placement], whole: Program
) -> ModelKeys:
    keys = ModelKeys(np.empty(whole.n_columns, np.uint64), np.empty(whole.n_rows, np.uint64))
    for part, at in zip(stretches, placements, strict=True):
        assert part.model_keys is not None
        keys.columns[at.columns], keys.rows[at.rows] = part.model_keys
    return keys


def _check_timeless_columns(stretches: list[StretchProblem]) -> None:
    for name in COLUMN_FIELDS:
        first, *others = (getattr(p.problem.program, name)[p.timeless_columns] for p in stretches)
        if not all(
            other.shape == first.shape and np.allclose(other, first, rtol=1e-12, atol=0)
            for other in others
        ):
            raise _disagreement("capacities")


def _columns_per_snapshot(stretches: list[StretchProblem], n_snapshots: int) -> Ints:
    counts = np.zeros(n_snapshots, dtype=np.int64)
    for part in stretches:
        counts[part.held[part.own]] = part.columns_per_snapshot()[part.own]
    if any((part.columns_per_snapshot() != counts[part.held]).any() for part in stretches):
        raise _disagreement("variables")
    return counts


def _placement(part: StretchProblem, counts: Ints, rows: Ints, is_first: bool) -> Placement:
    snapshot, timeless = part.problem.snapshot, part.timeless_columns
    first = np.where(timeless, counts.sum(), (np.cumsum(counts) - counts)[part.held[snapshot]])
    columns = first + rank_within(snapshot, np.arange(len(snapshot)))
    own = np.where(timeless, is_first, part.own[snapshot])
    return Placement(columns.astype(np.int32), rows, own, timeless)


def _place_rows(stretches: list[StretchProblem]) -> Iterator[Ints]:
    starts = np.cumsum([0, *((~part.timeless).sum() for part in stretches)])
    keys = dict.fromkeys(key for part in stretches for key in part.keys)
    timeless_row = {key: starts[-1] + k for k, key in enumerate(keys)}
    for part, (start, stop) in zip(stretches, pairwise(starts), strict=True):
        rows = np.empty(len(part.timeless), dtype=np.int32)
        rows[~part.timeless] = np.arange(start, stop)
        rows[part.timeless] = [timeless_row[key] for key in part.keys]
        yield rows


def _program(placed: Placed, width: int) -> Program:
    matrix = _matrix(placed, width)
    row_lower, row_upper = _row_limits(placed, matrix.shape[0])
    by_column = {name: _column_values(placed, name, width) for name in COLUMN_FIELDS}
    return Program(**by_column, matrix=matrix, row_lower=row_lower, row_upper=row_upper)


def _column_values(placed: Placed, name: str, width: int) -> Floats:
    """Take each column's value from the stretch that owns it."""
    values = np.empty(width)
    for part, at in placed:
        values[at.columns[at.own]] = getattr(part.problem.program, name)[at.own]
    return values


def _row_limits(placed: Placed, n_rows: int) -> Floats:
    """Return the lower and the upper limits, on which all stretches must agree."""
    limits = np.full((2, n_rows), np.nan)
    for part, at in placed:
        known = limits[:, at.rows]
        new = np.array([part.problem.program.row_lower, part.problem.program.row_upper])
        if not (np.isnan(known) | np.isclose(known, new, rtol=1e-12, atol=0)).all():
            raise _disagreement("global constraints")
        limits[:, at.rows] = new
    return limits


def _matrix(placed: Placed, width: int) -> Sparse:
    blocks = [
        renumber(part.problem.program.matrix[np.flatnonzero(~part.timeless)], at.columns, width)
        for part, at in placed
    ]
    first_timeless = sum(block.shape[0] for block in blocks)
    return sp.vstack([*blocks, _timeless_rows(placed, first_timeless, width)], format="csr")


def _timeless_rows(placed: Placed, first: int, width: int) -> Sparse:
    """Sum each stretch's terms on the columns that it owns."""
    total = sp.csr_array((len({key for part, _ in placed for key in part.keys}), width))
    for part, at in placed:
        rows = part.problem.program.matrix[np.flatnonzero(part.timeless)]
        terms = renumber(rows, np.where(at.own, at.columns, -1), width)
        row = at.rows[part.timeless][entry_rows(terms)] - first
        total += sp.csr_array((terms.data, (row, terms.indices)), shape=total.shape)
    return total


def _flows(placed: Placed) -> tuple[Flows, ...]:
    if not all(part.problem.flows for part, _ in placed):
        return ()
    return tuple(
        Flows(flows.kirchhoff, at.columns[flows.columns], at.rows[flows.rows])
        for part, at in placed
        for flows in part.problem.flows
    )


def _security(placed: Placed) -> tuple[Criterion, ...]:
    return tuple(
        criterion.moved(part.held, np.append(at.columns, -1))
        for part, at in placed
        for criterion in part.problem.security
    )


def _disagreement(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"The models of two stretches differ in their {what}. Pass `stretch=False`."
    )
