"""A dispatch problem in the network's own units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_timedec.arrays import Ints, Mask
from pypsa_timedec.problem.bounds import box_free_columns
from pypsa_timedec.problem.dispatch import Criterion, Dispatch
from pypsa_timedec.problem.flows import Flows, Kirchhoff
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.scaling import Scaling


@dataclass(frozen=True)
class Unscaled:
    """`snapshot` and `integer` are by column, and `balances` lists the nodal balance rows.

    A timeless column, such as a capacity, has the snapshot -1.
    """

    program: Program
    snapshot: Ints
    n_snapshots: int
    balances: Ints
    flows: tuple[Flows, ...]
    security: tuple[Criterion, ...]
    integer: Mask

    def scaled(self) -> tuple[Dispatch, Scaling]:
        """Return the scaled problem, which takes over this one's arrays."""
        scaling = Scaling.of(self.program, self.balances)
        not_flow = np.ones(self.program.n_columns, dtype=bool)
        for part in self.flows:
            not_flow[part.columns] = False
            # Every state must scale alike to share one factorisation.
            scaling.columns[part.columns] = scaling.power
            scaling.rows[part.rows] = (
                scaling.power * abs(part.kirchhoff.matrix).max(axis=1).toarray()
            )
        scaling.apply(self.program)
        program = box_free_columns(self.program, not_flow)
        flows = tuple(
            replace(
                part,
                kirchhoff=Kirchhoff(sp.csc_array(program.matrix[part.rows[0]][:, part.columns[0]])),
            )
            for part in self.flows
        )
        problem = Dispatch(
            program,
            np.maximum(self.snapshot, 0),  # A `Dispatch` has no timeless columns yet.
            self.n_snapshots,
            scaling.columns,
            scaling.power,
            flows,
            self.security,
        )
        return problem, scaling
