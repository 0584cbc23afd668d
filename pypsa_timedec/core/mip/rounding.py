"""Round a nearly integral solution to a schedule."""

from __future__ import annotations

import numpy as np

from pypsa_timedec.core.arrays import Floats, Mask, entry_rows, mask_of
from pypsa_timedec.core.mip.units import Inequalities, Units
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.tolerances import AT_BOUND


def rounded_up(problem: Dispatch, units: Units, x: Floats) -> Floats:
    """Turn on each unit that is partly on, and keep it on until its up and down times are met."""
    program, switches = problem.program, _switches(problem, units)
    rules = Inequalities.of(program.on_rows(np.flatnonzero(problem.is_integer_row)))
    relieved_by, tightened_by = rules.matrix < 0, rules.matrix > 0
    statuses = mask_of(units.status, len(x))
    has_no_relieving_status = ~(relieved_by @ statuses)
    x = np.where(statuses, np.ceil(x - AT_BOUND), np.where(problem.integer, np.round(x), x))
    while True:
        x = np.clip(np.where(switches, 0.0, x), program.lower, program.upper)
        forcing = rules.matrix @ x > rules.limit + AT_BOUND
        x = np.minimum(x + (switches & (forcing @ relieved_by)), program.upper)
        violated = rules.matrix @ x > rules.limit + AT_BOUND
        # A down time is repaired by postponing the stop.
        early_stops = switches & ((violated & has_no_relieving_status) @ tightened_by)
        to_relieve = violated | (forcing & (relieved_by @ early_stops))
        turned_on = statuses & (x < program.upper) & (to_relieve @ relieved_by)
        if not turned_on.any():
            return x
        x[turned_on] = 1.0


def without_false_switches(problem: Dispatch, units: Units, x: Floats) -> Floats:
    """Lower each start and stop as far as its rows allow. No violation grows, nor the cost.

    PyPSA's rows bound them only from below, so a solver may set one that costs nothing. That is a
    false entry in the tables, and its up or down time would bind later days.
    """
    program = problem.program
    drop = np.floor(_max_decrease(program, x) + AT_BOUND) * _switches(problem, units)
    allowed = np.maximum(program.excess(x), 0.0) + AT_BOUND
    while (violated := program.excess(x - drop) > allowed).any():
        drop[program.matrix[violated].indices] = 0.0
    return np.asarray(x - drop)


def _switches(problem: Dispatch, units: Units) -> Mask:
    """Return the integers other than statuses that have no negative cost and only bound others."""
    program, matrix = problem.program, problem.program.matrix
    tied = mask_of(matrix[problem.is_integer_row].indices, program.n_columns)
    tied[units.status] = False
    tied[matrix[np.flatnonzero(program.row_lower == program.row_upper)].indices] = False
    tied &= ~problem.is_investment
    return np.asarray(tied & (program.cost >= 0) & (program.lower >= 0))


def _max_decrease(program: Program, x: Floats) -> Floats:
    """Return how far each column can fall while the others stay."""
    matrix, activity = program.matrix, program.matrix @ x
    row = entry_rows(matrix)
    limit = np.where(matrix.data > 0, program.row_lower[row], program.row_upper[row])
    room = x - np.maximum(program.lower, 0.0)
    np.minimum.at(room, matrix.indices, (activity[row] - limit) / matrix.data)
    return np.maximum(room, 0.0)
