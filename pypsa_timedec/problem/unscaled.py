"""A dispatch problem in the network's own units."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_timedec.arrays import Ints, Mask
from pypsa_timedec.problem.dispatch import Criterion
from pypsa_timedec.problem.flows import Flows
from pypsa_timedec.problem.program import Program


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
