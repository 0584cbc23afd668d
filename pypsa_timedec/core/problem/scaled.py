"""A problem as solvers need it, and the way back to the network's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.core.arrays import Floats, Ints
from pypsa_timedec.core.problem.bounds import box_free_columns
from pypsa_timedec.core.problem.cuts import Cuts
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.flows import Flows, Kirchhoff
from pypsa_timedec.core.problem.huge import SIDES, HugeBounds, find_origin, measured_from
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.problem.scaling import Scaling, Unscaled
from pypsa_timedec.core.problem.tolerances import HUGE


@dataclass(frozen=True)
class Scaled:
    """In the network's units, a column's value is `origin + x * scaling.columns`."""

    problem: Dispatch
    scaling: Scaling
    origin: Floats
    huge: HugeBounds
    balances: Ints

    @classmethod
    def of(cls, unscaled: Unscaled) -> Scaled:
        """Return the scaled problem, which takes over the arrays of `unscaled`."""
        program, balances, constant = unscaled.program, unscaled.balances, 0.0
        scaling = Scaling.of(unscaled)
        origin = find_origin(program, balances, HUGE * scaling.columns)
        if origin.any():
            program, constant = measured_from(program, origin), program.objective(origin)
        else:
            origin = np.broadcast_to(0.0, origin.shape)
        scaling.apply(program)
        huge = HugeBounds.taken_from(program)
        problem = Dispatch(
            program,
            np.where(unscaled.snapshot < 0, unscaled.n_snapshots, unscaled.snapshot),
            unscaled.n_snapshots,
            scaling.columns,
            unscaled.integer,
            scaling.power,
            tuple(_refactorised(flows, program) for flows in unscaled.flows),
            unscaled.security,
            constant / scaling.money,
            money=scaling.money,
        )
        problem = replace(problem, program=box_free_columns(program, ~problem.is_flow))
        return cls(problem, scaling, origin, huge, balances)

    def with_huge_bounds(self) -> Scaled:
        if not self.huge:
            return self
        program = self.huge.put_into(self.problem.program)
        none = HugeBounds((), ())
        return replace(self, problem=replace(self.problem, program=program), huge=none)

    def with_program(self, program: Program) -> Scaled:
        """Return the problem with a `program` in the same units, less its huge bounds."""
        program = replace(program, **{side: getattr(program, side).copy() for side in SIDES})
        huge = HugeBounds.taken_from(program)
        return replace(self, problem=replace(self.problem, program=program), huge=huge)

    def in_money(self, unit: float) -> Scaled:
        """Return the problem with costs measured in `unit` times the present money."""
        problem, program = self.problem, self.problem.program
        program = replace(program, cost=program.cost / unit, curvature=program.curvature / unit)
        return replace(
            self,
            problem=replace(
                problem,
                program=program,
                constant=problem.constant / unit,
                money=problem.money * unit,
            ),
            scaling=replace(self.scaling, money=self.scaling.money * unit),
        )

    def values(self, x: Floats) -> Floats:
        return self.origin + x * self.scaling.columns

    def cuts(self, cuts: Cuts) -> Cuts:
        """Return cuts in the network's units, in the order of their tags."""
        scaling, cuts = self.scaling, cuts[np.argsort(cuts.tags)]
        cuts.matrix.data *= scaling.power / scaling.columns[cuts.matrix.indices]
        dual = cuts.dual * scaling.money / scaling.power
        return replace(cuts, limit=cuts.limit * scaling.power, dual=dual)


def _refactorised(flows: Flows, program: Program) -> Flows:
    matrix = sp.csc_array(program.matrix[flows.rows[0]][:, flows.columns[0]])
    return replace(flows, kirchhoff=Kirchhoff(matrix))
