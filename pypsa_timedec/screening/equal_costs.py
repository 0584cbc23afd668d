"""Where many columns cost the same, any of them can absorb a change.

Each round of screening then lands on another optimum, and violates other rows. Slightly
different costs keep the rounds together, and the true ones need only a few more pivots.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.tolerances import DEAR

#: The least change of a cost, in typical prices: well above the solvers' tolerances.
NUDGE = 1e-6


def with_ties_broken(program: Program) -> Program:
    """Each column is drawn towards a finite bound, so a bounded program stays bounded."""
    size = np.abs(program.cost)
    nudge = NUDGE * (1 + np.random.default_rng(0).random(len(size))) * (1 + np.minimum(size, 1))
    return replace(program, cost=program.cost + nudge * np.isfinite(program.lower) * (size < DEAR))
