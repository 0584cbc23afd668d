"""Scaling that makes a problem the same in kW or GW, in cents or millions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask, entry_rows, reduce_rows
from pypsa_timedec.problem.program import Program

#: A cost that only breaks ties is up to this many times smaller than those that count.
TIE_BREAKER = 1e3


@dataclass(frozen=True)
class Scaling:
    """The size, in the network's units, of one scaled unit of each quantity."""

    power: float
    money: float
    columns: Floats
    rows: Floats

    @classmethod
    def of(cls, program: Program, balances: Ints, timeless: Mask, n_snapshots: int) -> Scaling:
        """Measure power by the nodal `balances`, and all else by how it relates to power.

        Units are powers of two, so that scaling changes no digit of any bound.
        """
        power = float(power_of_two(_typical_power(program, balances)))
        columns = power_of_two(_column_units(program, balances, power))
        matrix = program.matrix
        rows = reduce_rows(np.maximum, matrix, np.abs(matrix.data) * columns[matrix.indices])
        rows[balances] = power
        rows[rows == 0] = 1.0
        prices = np.abs(program.cost) * columns + program.curvature * columns**2
        money = _typical_price(prices[~timeless], prices[timeless] / n_snapshots)
        return cls(power, money, columns, power_of_two(rows))

    def apply(self, program: Program) -> None:
        """Scale the program in place: a long horizon leaves no room for a copy."""
        matrix = program.matrix
        matrix.data *= self.columns[matrix.indices]
        matrix.data /= np.repeat(self.rows, np.diff(matrix.indptr))
        program.cost[:] *= self.columns / self.money
        program.curvature[:] *= self.columns**2 / self.money
        for bound in (program.lower, program.upper):
            bound /= self.columns
        for bound in (program.row_lower, program.row_upper):
            bound /= self.rows


def power_of_two(sizes: Floats | float) -> Floats:
    return np.asarray(np.exp2(np.round(np.log2(sizes))))


def _typical_price(running: Floats, capital: Floats) -> float:
    """Return a low one of the costs for a snapshot: load shedding must not set the scale.

    Capital costs can raise it, since expansions often have running costs only to break ties.
    """
    low_running, low_capital = _low_one(running), _low_one(capital)
    if not (low_running and low_capital):
        return low_running or low_capital or 1.0
    return float(np.clip(low_capital, low_running, TIE_BREAKER * low_running))


def _low_one(values: Floats) -> float:
    distinct = np.unique(values[values > 0])
    return float(np.quantile(distinct, 0.3, method="lower")) if distinct.size else 0.0


def _typical_power(program: Program, balances: Ints) -> float:
    """Return the mean load, or a low rating in a network without loads."""
    loads = np.abs(program.row_lower[balances])
    if loads.any():
        return float(loads[loads > 0].mean())
    ratings = np.abs(program.upper[program.matrix[balances].indices])
    ratings = ratings[np.isfinite(ratings) & (ratings > 0)]
    return float(np.quantile(ratings, 0.3, method="lower")) if ratings.size else 1.0


def _column_units(program: Program, balances: Ints, power: float) -> Floats:
    """Spread the unit of power from the balances, row by row, to every column it reaches."""
    matrix = program.matrix
    sizes, row = np.abs(matrix.data), entry_rows(matrix)
    row_unit = np.zeros(program.n_rows)
    row_unit[balances] = power
    unit = np.full(program.n_columns, np.inf)
    while True:
        reached = np.isinf(unit)[matrix.indices] & (row_unit > 0)[row]
        if not reached.any():
            return np.where(np.isinf(unit), 1.0, unit)
        np.minimum.at(unit, matrix.indices[reached], row_unit[row[reached]] / sizes[reached])
        known = np.where(np.isinf(unit), 0.0, unit)
        row_unit = reduce_rows(np.maximum, matrix, sizes * known[matrix.indices])
