"""What the choice of method needs to know about a problem."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from pypsa_timedec.core.mip.events import are_events, counted_integers
from pypsa_timedec.core.mip.large_fleet import is_large_fleet
from pypsa_timedec.core.mip.units import Units
from pypsa_timedec.core.problem.coupling import strong_coupling
from pypsa_timedec.core.problem.dispatch import Dispatch

# Work is counted in multiplications.
#: The simplex takes a pivot for every few variables, and each pivot visits all that are coupled.
#: Capacity variables slow it down as much as multiplying the problem's size by this factor.
PIVOT_WORK, CAPACITY_FACTOR = 50.0, 5.0
#: The interior-point method loads its kernels, in about a second, and then takes this many steps.
START_UP_WORK, USUAL_STEPS = 2e10, 50
#: With fewer integer variables than this, one search is faster than windows.
FEW_INTEGERS = 1500


@dataclass(frozen=True)
class Structure:
    """Each property is computed only if the choice depends on it."""

    problem: Dispatch
    #: False for a relaxation, and for the dispatch of a fixed schedule.
    has_integers: bool
    solver_name: str

    @property
    def n_snapshots(self) -> int:
        return self.problem.n_snapshots

    @property
    def has_capacities(self) -> bool:
        return self.problem.has_capacities

    @cached_property
    def coupling(self) -> str:
        """What couples the whole horizon: capacities, budgets or storage. Empty if nothing does."""
        return "" if self.has_integers else " and ".join(strong_coupling(self.problem))

    @property
    def is_small(self) -> bool:
        """Whether the simplex would end before the interior-point method had started."""
        return self.work_per_step < 0

    @property
    def work_per_step(self) -> float:
        """The work of a step beyond which the interior-point method is slower than the simplex."""
        size = self.problem.n_movable * (CAPACITY_FACTOR if self.has_capacities else 1)
        return (PIVOT_WORK * size**2 - START_UP_WORK) / USUAL_STEPS

    @property
    def has_long_lived_choices(self) -> bool:
        """Whether capacities or events, such as maintenance, tie all snapshots together."""
        return self.has_capacities or bool(counted_integers(self.problem).any())

    @property
    def counts_statuses(self) -> bool:
        """Whether a row sums other integers than events over the horizon, such as all starts."""
        counted = counted_integers(self.problem)
        return bool(counted.any()) and not are_events(self.problem, counted)

    def is_one_search(self, day: int, is_users_day: bool) -> bool:
        """Tell whether a decomposition that schedules a `day` at a time would gain nothing."""
        problem, is_short = self.problem, self.n_snapshots <= day
        if is_users_day:
            return is_short
        if self.has_capacities:
            return self.is_small
        has_few = problem.integer.sum() < FEW_INTEGERS
        return bool(has_few or (is_short and not is_large_fleet(problem, Units.of(problem))))
