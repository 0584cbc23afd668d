"""Aggregate stores that only accumulate, such as a CO2 atmosphere or a year's biomass.

If no intermediate level can reach a bound, the sum of the balances is equivalent to all of them.
One budget row then replaces a row across every seam.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, mask_of, placed
from pypsa_timedec.core.kernels import kernel
from pypsa_timedec.core.presolve.reduced import Postsolved, ReducedProblem, split, tidied

NONE = -1
#: A shorter chain of rows is not treated as a store, unless it covers the horizon.
MIN_CHAIN_LENGTH = 8


class Chain(NamedTuple):
    """The balances of a store without losses. In the network's units, each says

        level that leaves = level that enters + (its other terms - its limit) / scale

    One of the `levels` leaves each of the `rows`; none leaves the last, unless it is a cycle.
    """

    rows: Ints
    levels: Ints
    scale: Floats

    @property
    def is_cycle(self) -> bool:
        return len(self.levels) == len(self.rows)


def aggregate_levels(reduced: ReducedProblem) -> None:
    if (chains := _chains(reduced)) and (summed := _within_bounds(reduced, chains)):
        _replace_by_sums(reduced, summed)


def _within_bounds(reduced: ReducedProblem, chains: list[Chain]) -> list[Chain]:
    is_level = mask_of(np.concatenate([chain.levels for chain in chains]), len(reduced.columns))
    p = reduced.program
    lower, upper = np.where(is_level, 0.0, p.lower), np.where(is_level, 0.0, p.upper)
    gains = np.array(reduced.activity_range(lower, upper))
    return [chain for chain in chains if _stays_within_bounds(reduced, chain, gains)]


def _stays_within_bounds(reduced: ReducedProblem, chain: Chain, gains: Floats) -> bool:
    p, unit = reduced.program, reduced.unit[chain.levels]
    least, most = (gains[:, chain.rows] - p.row_lower[chain.rows]) / chain.scale
    lower, upper = p.lower[chain.levels] * unit, p.upper[chain.levels] * unit
    if chain.is_cycle:
        return bool(most.clip(min=0.0).sum() <= upper.min() - lower.max())
    # A level is all that was gained before it, and all that will be lost after it.
    lowest = np.maximum(np.cumsum(least)[:-1], -np.cumsum(most[::-1])[-2::-1])
    highest = np.minimum(np.cumsum(most)[:-1], -np.cumsum(least[::-1])[-2::-1])
    margin = 1e-12 * (np.abs(p.row_lower[chain.rows] / chain.scale).sum() + unit)
    return bool(((lowest >= lower - margin) & (highest <= upper + margin)).all())


def _replace_by_sums(reduced: ReducedProblem, chains: list[Chain]) -> None:
    """Replace each chain by its sum, which takes the position and the scale of its last row."""
    p = reduced.program
    rows, levels = (np.concatenate(part) for part in list(zip(*chains, strict=True))[:2])
    sums = np.concatenate([np.full(len(chain.rows), chain.rows[-1]) for chain in chains])
    weights = np.concatenate([chain.scale[-1] / chain.scale for chain in chains])
    stays, others = ~mask_of(levels, p.n_columns), np.flatnonzero(~mask_of(rows, p.n_rows))
    adding = sp.csr_array((weights, (sums, rows)), shape=(p.n_rows, p.n_rows))
    for chain in chains:
        _accumulate_in_postsolve(reduced, chain)
    totals = (adding @ p.row_lower)[sums]
    reduced.drop_rows(rows)
    p.row_lower[sums] = p.row_upper[sums] = totals
    adding = tidied(adding + placed(others, others, p.n_rows, p.n_rows))
    p = reduced.program = replace(p, matrix=split(p.matrix, np.arange(p.n_rows), stays)[0])
    reduced.keep_columns(stays, tidied(adding @ p.matrix))


def _accumulate_in_postsolve(reduced: ReducedProblem, chain: Chain) -> None:
    terms = reduced.on_original_columns(reduced.program.matrix[chain.rows])
    limits = reduced.program.row_lower[chain.rows]
    rows, columns, unit = (
        reduced.rows[chain.rows],
        reduced.columns[chain.levels],
        reduced.unit[chain.levels],
    )
    bounds = np.array([reduced.program.lower[chain.levels], reduced.program.upper[chain.levels]])
    scale = chain.scale

    def undo(at: Postsolved) -> None:
        at.x[columns] = 0.0
        levels = np.cumsum((terms @ at.x - limits) / scale)[: len(columns)]
        if len(columns) == len(rows):
            # A cycle's levels can all shift, so they start from the value nearest to zero.
            levels[-1] = 0.0
            levels += np.clip(
                0.0, (bounds[0] * unit - levels).max(), (bounds[1] * unit - levels).min()
            )
        at.x[columns], at.reduced_cost[columns] = np.clip(levels / unit, *bounds), 0.0
        at.y[rows] = at.y[rows[-1]] * scale[-1] / scale

    reduced.undo.append(undo)


def _chains(reduced: ReducedProblem) -> list[Chain]:
    """Find the chains. A level has no cost, and is in exactly two equalities of different spans."""
    p, (first, last) = reduced.program, reduced.spans()
    ends, sizes = np.full((2, p.n_columns), NONE, dtype=np.int32), np.zeros((2, p.n_columns))
    is_level = reduced.is_removable & ~reduced.is_investment & (p.cost == 0)
    is_equality = p.row_lower == p.row_upper
    _find_ends(p.matrix.indptr, p.matrix.indices, p.matrix.data, is_equality, is_level, ends, sizes)
    levels = np.flatnonzero(is_level & (ends != NONE).all(axis=0))
    source, target = ends[:, levels]
    is_level = (first[source] != first[target]) | (last[source] != last[target])
    for rows in (source, target):
        is_level &= np.bincount(rows[is_level], minlength=p.n_rows)[rows] == 1
    levels, source, target = levels[is_level], source[is_level], target[is_level]
    if not levels.size:
        return []

    leaving, following = np.full((2, p.n_rows), NONE)
    leaving[source], following[source] = levels, target
    starts = np.concatenate([source[~mask_of(target, p.n_rows)[source]], source])
    order, lengths = (
        np.empty(2 * len(levels), dtype=np.int64),
        np.zeros(len(starts), dtype=np.int64),
    )
    _follow(starts, following, np.zeros(p.n_rows, dtype=bool), order, lengths)
    chains, ends = [], np.cumsum(lengths)
    for k in np.flatnonzero(lengths >= min(reduced.n_snapshots, MIN_CHAIN_LENGTH)):
        rows = order[ends[k] - lengths[k] : ends[k]]
        own = leaving[rows][leaving[rows] != NONE]
        out, into = sizes[:, own] / reduced.unit[own]
        scale = np.append(out, into[-1])[: len(rows)]
        if len(own) > 1 and (np.roll(scale, -1)[: len(own)] == into).all():
            chains.append(Chain(rows, own, scale))
    return chains


@kernel
def _find_ends(
    start: Ints, indices: Ints, data: Floats, is_equality: Mask, is_level: Mask,
    ends: Ints, sizes: Floats,
) -> None:  # fmt: skip
    """Note the row in which each column is negative, and that in which it is positive."""
    for row in range(len(is_equality)):
        for k in range(start[row], start[row + 1]):
            j, side = indices[k], int(data[k] > 0)
            is_level[j] &= is_equality[row] and ends[side, j] == NONE
            ends[side, j], sizes[side, j] = row, abs(data[k])


@kernel
def _follow(starts: Ints, following: Ints, seen: Mask, order: Ints, lengths: Ints) -> None:
    count = 0
    for k, row in enumerate(starts):
        while row != NONE and not seen[row]:
            order[count], seen[row], row = row, True, following[row]
            count += 1
            lengths[k] += 1
