"""Rows that allow the same schedules as PyPSA's, but far fewer fractional ones.

If a row has slack whenever its unit starts, the start variable is added to it with that slack as
its coefficient, and likewise for the stop.

This gives the start-up and ramp inequalities that Knueven, Ostrowski and
Watson compare in "On mixed-integer programming formulations for the unit commitment problem"
(2020). A row that no schedule can violate is left out; PyPSA writes several for every unit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, mask_of, positions_of
from pypsa_timedec.core.mip.units import Inequalities, Units, at
from pypsa_timedec.core.problem.dispatch import Dispatch

ROUNDING = 1e-9


def tightened(problem: Dispatch, units: Units) -> tuple[Dispatch, Ints]:
    """Return the tight problem, and the rows that it keeps.

    Its schedules satisfy all original rows, once spurious starts and stops are removed.
    """
    program, rows = problem.program, Inequalities.of(problem.program)
    rows = rows[(np.isinf(program.row_lower) | np.isinf(program.row_upper))[rows.row]]
    if not len(units):
        return problem, np.arange(program.n_rows)
    steps, (limits, limited) = _Steps(problem, units, rows), _upper_limits(units, rows)

    # By how much the output stays below its maximum, at a start and before a stop.
    has_limit, next_stop = mask_of(limited, len(units)), at(units.stop, units.after, -1)
    at_start = _clean(units.most - steps.most_at_start()) * (has_limit & (units.start >= 0))
    at_stop = _clean(units.most - steps.most_before_stop()) * (has_limit & (next_stop >= 0))
    at_stop = _clean(at_stop - at_start * ~_has_min_up_time(problem, units, rows))
    on_output = limits.coefficient(units.output[limited])
    off, starting, stopping, running = steps.slack(units.most - at_start, units.most - at_stop)

    matrix = (
        program.matrix
        + _terms(problem, limits, units.start[limited], on_output * at_start[limited])
        + _terms(problem, limits, next_stop[limited], on_output * at_stop[limited])
        + _terms(problem, steps.rows, units.start[steps.entry], _clean(starting))
        + _terms(problem, steps.rows, units.stop[steps.entry], _clean(stopping))
    )
    upper, span = program.upper.copy(), np.maximum(units.most - units.least, 0.0) + ROUNDING
    upper[units.start[at_start > span]] = upper[next_stop[at_stop > span]] = 0.0
    # A limit that now reaches into the next snapshot may be screened, or priced.
    upper[units.output] = np.minimum(
        upper[units.output], np.where(at_stop > 0, np.maximum(units.most, 0.0), np.inf)
    )
    is_redundant = np.min([off, starting, stopping, running], axis=0) > -ROUNDING
    kept = np.flatnonzero(~mask_of(steps.rows.row[is_redundant], program.n_rows))
    tight = replace(problem, program=replace(program, matrix=matrix, upper=upper))
    return tight.select(np.arange(program.n_columns), kept), kept


class _Steps:
    """The rows that concern one unit's step into a snapshot, such as its ramps."""

    def __init__(self, problem: Dispatch, units: Units, rows: Inequalities) -> None:
        self._units, rows = units, rows[rows.lengths <= 4]
        entry_of = np.full(problem.program.n_columns + 1, -1)
        for columns in (units.output, units.status):
            entry_of[columns] = np.arange(len(units))
        is_own = rows.in_last_snapshot(problem.snapshot) & (entry_of[rows.matrix.indices] >= 0)
        entry = entry_of[rows.column(is_own)]
        is_linked = at(np.minimum(units.start, units.stop), entry, -1) >= 0
        rows, entry = rows[is_linked], entry[is_linked]

        now = units.output, units.status, units.start, units.stop
        own = [c[entry] for c in now] + [c[units.before[entry]] for c in now[:2]]
        terms = np.array([rows.coefficient(column) for column in own])
        _, _, on_start, on_stop, on_output_before, _ = terms
        is_step = (np.count_nonzero(terms, axis=0) == rows.lengths) & (terms[2:4] >= 0).all(axis=0)
        is_step &= (on_output_before != 0) | (on_start > 0) | (on_stop > 0)
        self.rows, self.entry = rows[is_step], entry[is_step]
        self._output, status, start, stop, self._output_before, status_before = terms[:, is_step]
        #: What each row leaves for the outputs while off, starting, stopping and running.
        self._left = self.rows.limit - np.array(
            [0 * status, status + start, status_before + stop, status + status_before]
        )

    def most_at_start(self) -> Floats:
        return self._most(self.entry, self._output, self._left[1])

    def most_before_stop(self) -> Floats:
        entry = self._units.before[self.entry]
        is_next = self._units.after[entry] == self.entry
        return self._most(entry, self._output_before * is_next, self._left[2])

    def slack(self, most_at_start: Floats, most_before_stop: Floats) -> Floats:
        """Return each row's minimum slack while its unit is off, starts, stops and runs."""
        units, now, before = self._units, self.entry, self._units.before[self.entry]
        most_before_stop = np.where(
            units.after[before] == now, most_before_stop[before], units.most[before]
        )

        def largest(coefficient: Floats, entry: Ints, most: Floats) -> Floats:
            return coefficient * np.where(coefficient > 0, most, units.least[entry])

        starting = largest(self._output, now, most_at_start[now])
        stopping = largest(self._output_before, before, most_before_stop)
        running = largest(self._output, now, units.most[now])
        running += largest(self._output_before, before, units.most[before])
        return np.asarray(self._left - [0 * running, starting, stopping, running])

    def _most(self, entry: Ints, coefficient: Floats, left: Floats) -> Floats:
        most, rising = self._units.most.copy(), coefficient > 0
        np.minimum.at(most, entry[rising], left[rising] / coefficient[rising])
        return most


def _upper_limits(units: Units, rows: Inequalities) -> tuple[Inequalities, Ints]:
    """Return the rows `output <= most * status`, and their entries."""
    rows = rows[(rows.lengths == 2) & (rows.limit == 0)]
    entry = positions_of(units.output, rows.matrix.shape[1])[rows.column(rows.matrix.data > 0)]
    rows, entry = rows[entry >= 0], entry[entry >= 0]
    ratio = -rows.coefficient(units.status[entry]) / rows.coefficient(units.output[entry])
    fits = (ratio == units.most[entry]) & (ratio > 0)
    return rows[fits], entry[fits]


def _has_min_up_time(problem: Dispatch, units: Units, rows: Inequalities) -> Mask:
    """Return the entries at which a start keeps the unit on for the next snapshot too."""
    size, rows = problem.program.n_columns, rows[rows.limit <= 0]
    never_negative = (rows.matrix.data > 0) & (problem.program.lower[rows.matrix.indices] >= 0)
    rows = rows[rows.count(~never_negative) == 1]
    entry = positions_of(units.status, size)[rows.column(rows.matrix.data < 0)]
    before = at(units.before, entry, -1)
    is_up_time = rows.coefficient(at(units.start, before, -1)) > 0
    return mask_of(before[is_up_time & (units.after[before] == entry)], len(units))


def _terms(problem: Dispatch, rows: Inequalities, columns: Ints, weights: Floats) -> Sparse:
    """Return what adds `weights` times its column to each of the inequalities."""
    used = weights > 0
    places = rows.row[used].astype(np.int32), columns[used].astype(np.int32)
    return sp.csr_array(((rows.sign * weights)[used], places), shape=problem.program.matrix.shape)


def _clean(slack: Floats) -> Floats:
    return np.where(slack > ROUNDING, slack, 0.0)
