"""Join problems that were built for neighbouring stretches of time into one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import Ints, Mask, entry_rows, rank_within, renumber
from pypsa_timedec.problem.flows import Flows
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.unscaled import Unscaled


@dataclass(frozen=True)
class Fragment:
    """A problem on the snapshots `held`, with the rows of those that it owns.

    Its `timeless` rows are parts of rows over the whole horizon, which `keys` name.
    """

    problem: Unscaled
    held: Ints
    own: Mask
    timeless: Mask
    keys: list[tuple[str, str]]


class Placement(NamedTuple):
    """Where a fragment's columns and rows stand in the whole, and which columns it owns."""

    columns: Ints
    rows: Ints
    own: Mask


def join(fragments: list[Fragment], n_snapshots: int) -> tuple[Unscaled, list[Placement]]:
    """Order columns by snapshot, so that every fragment can find its neighbours'."""
    counts = np.zeros(n_snapshots, dtype=np.int64)
    for part in fragments:
        counts[part.held[part.own]] = np.bincount(part.problem.snapshot, minlength=len(part.held))[
            part.own
        ]
    first, width = np.cumsum(counts) - counts, int(counts.sum())
    n_local = sum(int((~part.timeless).sum()) for part in fragments)
    keys = {
        key: n_local + k
        for k, key in enumerate(dict.fromkeys(key for part in fragments for key in part.keys))
    }

    by_column, by_row = np.empty((4, width)), np.full((2, n_local + len(keys)), np.nan)
    blocks, shared, placements, offset = [], sp.csr_array((len(keys), width)), [], 0
    for part in fragments:
        program, snapshot = part.problem.program, part.problem.snapshot
        if not np.array_equal(np.bincount(snapshot, minlength=len(part.held)), counts[part.held]):
            raise _disagreement("variables")
        columns = (
            first[part.held[snapshot]] + rank_within(snapshot, np.arange(len(snapshot)))
        ).astype(np.int32)
        own, local = part.own[snapshot], np.flatnonzero(~part.timeless)
        rows = np.empty(program.n_rows, dtype=np.int32)
        rows[local], rows[part.timeless] = (
            offset + np.arange(len(local)),
            [keys[key] for key in part.keys],
        )
        offset += len(local)
        by_column[:, columns[own]] = [
            values[own]
            for values in (program.cost, program.curvature, program.lower, program.upper)
        ]
        bounds = np.array([program.row_lower, program.row_upper])
        if not (
            np.isnan(by_row[:, rows]) | np.isclose(by_row[:, rows], bounds, rtol=1e-12, atol=0)
        ).all():
            raise _disagreement("global constraints")
        by_row[:, rows] = bounds
        blocks.append(renumber(program.matrix[local], columns, width))
        terms = renumber(
            program.matrix[np.flatnonzero(part.timeless)], np.where(own, columns, -1), width
        )
        shared += sp.csr_array(
            (terms.data, (rows[part.timeless][entry_rows(terms)] - n_local, terms.indices)),
            shape=shared.shape,
        )
        placements.append(Placement(columns, rows, own))

    pairs = list(zip(fragments, placements, strict=True))
    flows = [
        Flows(flows.kirchhoff, at.columns[flows.columns], at.rows[flows.rows])
        for part, at in pairs
        for flows in part.problem.flows
    ]
    cost, curvature, lower, upper = by_column
    whole = Unscaled(
        Program(
            cost,
            curvature,
            lower,
            upper,
            sp.vstack([*blocks, shared], format="csr"),
            by_row[0],
            by_row[1],
        ),
        np.repeat(np.arange(n_snapshots, dtype=np.int32), counts),
        n_snapshots,
        np.concatenate([at.rows[part.problem.balances] for part, at in pairs]),
        tuple(flows) if all(part.problem.flows for part in fragments) else (),
        tuple(
            criterion.moved(part.held, np.append(at.columns, -1))
            for part, at in pairs
            for criterion in part.problem.security
        ),
    )
    return whole, placements


def _disagreement(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"The models of two stretches differ in their {what}. Pass `stretch=False`."
    )
