"""Scaling that makes a problem the same in kW or GW, in cents or millions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, chunks, reduce_rows, rows_touching
from pypsa_timedec.core.problem.dispatch import Criterion
from pypsa_timedec.core.problem.flows import Flows
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import HUGE

#: A cost that only breaks ties is up to this many times smaller than those that count.
TIE_BREAKER = 1e3
#: A smaller coefficient is negligible, like solar output at dusk, and says nothing about units.
SMALLEST_COEFFICIENT = 2.0**-10


@dataclass(frozen=True)
class Unscaled:
    """`snapshot` and `integer` are by column, and `balances` lists the nodal balance rows.

    An investment column, such as a capacity, has the snapshot -1.
    """

    program: Program
    snapshot: Ints
    n_snapshots: int
    balances: Ints
    flows: tuple[Flows, ...]
    security: tuple[Criterion, ...]
    integer: Mask


@dataclass(frozen=True)
class Scaling:
    """The size, in the network's units, of one scaled unit of each quantity."""

    power: float
    money: float
    columns: Floats
    rows: Floats

    @classmethod
    def of(cls, unscaled: Unscaled) -> Scaling:
        """Measure power by the nodal balances, and all else by how it relates to power.

        Units are powers of two, so that scaling changes no digit of any bound.
        """
        program, balances = unscaled.program, unscaled.balances
        power = float(power_of_two(_typical_power(program, balances)))
        is_status = _statuses(unscaled)
        columns = power_of_two(_column_units(program, balances, power, is_status))
        for flows in unscaled.flows:
            columns[flows.columns] = power
        relaxed = is_status & ~unscaled.integer
        if (
            np.abs(program.matrix.data[relaxed[program.matrix.indices]])
            > power / SMALLEST_COEFFICIENT
        ).any():
            # The big M of a relaxed status cannot be reduced, so even a tiny status must exceed the
            # tolerances.
            columns[relaxed] = SMALLEST_COEFFICIENT
        rows = np.empty(program.n_rows)
        for chunk in chunks(program.n_rows):
            rows[chunk] = _row_units(program.matrix[chunk], columns, power, is_status)
        rows[balances] = power
        for flows in unscaled.flows:
            # Every state must scale alike to share one factorisation.
            unit = np.full(flows.columns.shape[1], power)
            rows[flows.rows] = _row_units(flows.kirchhoff.matrix.tocsr(), unit, power, unit == 0)
        prices = np.abs(program.cost) * columns + program.curvature * columns**2
        prices[relaxed] /= columns[relaxed]
        prices[unscaled.snapshot < 0] /= unscaled.n_snapshots
        is_running = (unscaled.snapshot >= 0) & ~is_status
        return cls(power, _typical_price(prices[is_running], prices[~is_running]), columns, rows)

    def apply(self, program: Program) -> None:
        """Scale the program in place: a long horizon leaves no room for a copy."""
        matrix = program.matrix
        for chunk in chunks(program.n_rows):
            starts = matrix.indptr[chunk.start : chunk.stop + 1]
            entries = slice(starts[0], starts[-1])
            matrix.data[entries] *= self.columns[matrix.indices[entries]]
            matrix.data[entries] /= np.repeat(self.rows[chunk], np.diff(starts))
        program.cost[:] *= self.columns / self.money
        program.curvature[:] *= self.columns**2 / self.money
        for bound in (program.lower, program.upper):
            bound /= self.columns
        for bound in (program.row_lower, program.row_upper):
            bound /= self.rows


def power_of_two(sizes: Floats | float) -> Floats:
    return np.asarray(np.exp2(np.round(np.log2(sizes))))


def _typical_price(running: Floats, capital: Floats) -> float:
    """Return a low quantile of the costs per snapshot: load shedding must not set the scale.

    The costs of capacities and statuses can raise it: running costs may only break ties.
    """
    low_running, low_capital = _low_quantile(running), _low_quantile(capital)
    if not (low_running and low_capital):
        return low_running or low_capital or 1.0
    return float(np.clip(low_capital, low_running, TIE_BREAKER * low_running))


def _low_quantile(values: Floats) -> float:
    if not (distinct := np.unique(values[values > 0])).size:
        return 0.0
    low, middle = np.quantile(distinct, [0.3, 0.5], method="lower")
    return float(max(low, middle / TIE_BREAKER))


def _typical_power(program: Program, balances: Ints) -> float:
    """Return the mean load, or a low rating in a network without loads."""
    loads = np.abs(program.row_lower[balances])
    if loads.any():
        return float(loads[loads > 0].mean())
    ratings = np.abs(program.upper[program.matrix[balances].indices])
    ratings = ratings[(ratings > 0) & (ratings < HUGE)]
    return float(np.quantile(ratings, 0.3, method="lower")) if ratings.size else 1.0


def _statuses(unscaled: Unscaled) -> Mask:
    """Return the integers and their relaxations. They are dimensionless."""
    program = unscaled.program
    is_share = np.isin(program.lower, (0, 1)) & np.isin(program.upper, (0, 1))
    is_share[program.matrix[unscaled.balances].indices] = False
    return np.asarray(unscaled.integer | is_share)


def _column_units(program: Program, balances: Ints, power: float, is_status: Mask) -> Floats:
    """Spread the unit of power from the balances, row by row, to every column it reaches.

    Statuses pass on their unit of 1 last: their coefficients range from tiny values to a big M.
    """
    unit = np.zeros(program.n_columns)
    _adopt(unit, program.matrix[balances], np.full(len(balances), power), ~is_status)
    rows = _spread(unit, program.matrix, ~is_status)
    unit[is_status] = 1.0
    _spread(unit, rows, ~is_status)
    return np.where(unit > 0, unit, power)


def _spread(unit: Floats, rows: Sparse, among: Mask) -> Sparse:
    """Fill in the zeros of `unit` as far as `rows` reach. Return the rows that are left open."""
    while True:
        rows = rows[np.flatnonzero(rows_touching(rows, among & (unit == 0)))]
        terms = np.abs(rows.data).clip(min=SMALLEST_COEFFICIENT) * unit[rows.indices]
        if not terms.any():
            return rows
        _adopt(unit, rows, reduce_rows(np.maximum, rows, terms), among)


def _adopt(unit: Floats, rows: Sparse, row_unit: Floats, among: Mask) -> None:
    """Give columns without a unit the largest one in which no term outgrows its row's."""
    offered = np.repeat(row_unit, np.diff(rows.indptr)) / np.abs(rows.data).clip(
        min=SMALLEST_COEFFICIENT
    )
    least = np.full(len(unit), np.inf)
    np.minimum.at(least, rows.indices, np.where(offered > 0, offered, np.inf))
    np.copyto(unit, least, where=among & (unit == 0) & np.isfinite(least))


def _row_units(matrix: Sparse, columns: Floats, power: float, is_status: Mask) -> Floats:
    """Return the size of each row's largest term, where a big M counts as a typical load.

    It is never so large that a violation seems smaller to a solver than it is in MW.
    """
    sizes, of_status = np.abs(matrix.data), is_status[matrix.indices]
    terms = sizes * columns[matrix.indices]
    np.minimum(terms, max(power, 1.0), out=terms, where=of_status)
    largest = reduce_rows(np.maximum, matrix, terms)
    per_mw = reduce_rows(np.maximum, matrix, np.where(of_status, 0.0, sizes))
    limit = np.where(per_mw > 0, power * np.exp2(np.floor(np.log2(per_mw.clip(min=1.0)))), np.inf)
    return np.minimum(power_of_two(np.where(largest > 0, largest, power)), limit)
