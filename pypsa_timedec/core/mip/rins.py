"""RINS (Danna, Rothberg and Le Pape, 2005): search only near fractional or changed statuses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Mask, mask_of, rank_within, rows_touching
from pypsa_timedec.core.mip.units import Units, at
from pypsa_timedec.core.problem.dispatch import Dispatch, Point
from pypsa_timedec.core.problem.tolerances import AT_BOUND


class Rins(NamedTuple):
    """A status may change within `reach` snapshots of where the relaxation has another value.

    Of the units that are off, `spare_units` of each size may start: a small, expensive one is
    often cheaper than the large one of which the relaxation uses a fraction.
    """

    reach: int = 3
    spare_units: int = 4

    def fixed_statuses(
        self, problem: Dispatch, units: Units, relaxed: Point, hint: Floats | None, due: Mask
    ) -> Mask:
        """Return the statuses to fix, in a search in which the `due` integers must be integral."""
        statuses = np.array([relaxed.x, relaxed.x if hint is None else hint])[:, units.status]
        on = ~units.around(statuses.min(axis=0) < 1 - AT_BOUND, self.reach)
        off = ~units.around(statuses.max(axis=0) > AT_BOUND, self.reach)
        may_start = off & (due & (problem.program.upper > 0))[units.status]
        loss = _loss_by_starting(problem, units, relaxed)
        spare = units.around(_cheapest(units, may_start, loss, self.spare_units), self.reach)
        return mask_of(units.status[on | (off & ~spare)], len(due))


def _cheapest(units: Units, entries: Mask, loss: Floats, count: int) -> Mask:
    """Keep the entries of the `count` units with the least loss, for each power of two in size."""
    by_loss = np.flatnonzero(entries)[np.argsort(loss[entries], kind="stable")]
    unit, place = np.unique(units.unit[by_loss], return_index=True)
    octave = np.frexp(units.most[by_loss[place]])[1]
    return entries & np.isin(units.unit, unit[rank_within(octave, place) < count])


def _loss_by_starting(problem: Dispatch, units: Units, relaxed: Point) -> Floats:
    """Return the cost of a start and a snapshot's running, less what the output earns."""
    program = problem.program
    prices = relaxed.y * ~rows_touching(program.matrix, problem.integer)
    reduced_cost = program.reduced_costs(relaxed.x, prices)[units.output]
    fixed = at(program.cost, units.start, 0.0) + program.cost[units.status]
    return np.asarray(fixed + np.minimum(reduced_cost * units.least, reduced_cost * units.most))
