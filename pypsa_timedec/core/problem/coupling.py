"""How strongly a problem's snapshots are coupled, as far as its structure tells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Mask, reduce_rows
from pypsa_timedec.core.problem.bounds import activity_range
from pypsa_timedec.core.problem.dispatch import Dispatch

#: A change travels one sub-horizon in each iteration of APP, and half a window in each sweep.
#: That suits coupling whose effect decays within this many snapshots.
SHORT_MEMORY = 24
#: With more stores than this, some are always between their bounds, so no seam decouples.
FEW_STORES = 3
#: From this many branches, distribution factors make a snapshot far smaller than its sparse form.
LARGE_GRID = 2500
#: On such a grid, one screened solve can handle one store per this many branches, and seasonal
#: storage over a horizon of up to this many snapshots.
BRANCHES_PER_STORE, SHORT_HORIZON = 25, 168


class Coupling(NamedTuple):
    """What ties the snapshots together. It can be read from a problem, or from PyPSA's tables."""

    has_capacities: bool
    has_budgets: bool
    n_stores: float
    #: The snapshots that the slowest store takes to fill.
    longest_filling: float
    n_branches: int
    n_snapshots: int

    @classmethod
    def of(cls, problem: Dispatch) -> Coupling:
        program, coupling = problem.program, problem.coupling
        is_equality = program.row_lower[coupling] == program.row_upper[coupling]
        filling = _filling_times(problem, coupling[is_equality])
        return cls(
            problem.has_capacities,
            len(budgets(problem)) > 0,
            len(filling) / problem.n_snapshots,
            filling.max(initial=0.0),
            max((flows.columns.shape[1] for flows in problem.flows), default=0),
            problem.n_snapshots,
        )

    @property
    def strong(self) -> list[str]:
        """The names of what couples the whole horizon."""
        most_stores, is_seasonal = FEW_STORES, self.longest_filling > SHORT_MEMORY
        if self.n_branches >= LARGE_GRID:
            most_stores = self.n_branches // BRANCHES_PER_STORE
            is_seasonal &= self.n_snapshots > SHORT_HORIZON
        found = {
            "capacities": self.has_capacities,
            "budgets": self.has_budgets,
            "storage": self.n_stores > most_stores or is_seasonal,
        }
        return [name for name, present in found.items() if present]


def strong_coupling(problem: Dispatch) -> list[str]:
    return Coupling.of(problem).strong


def budgets(problem: Dispatch, among: Mask | None = None) -> Ints:
    """Return the rows that sum over many snapshots, and can bind."""
    program, coupling = problem.program, problem.coupling
    coupling = coupling if among is None else coupling[among[coupling]]
    first, last = problem.span
    extent = np.minimum(np.diff(program.matrix.indptr), last - first + 1)[coupling]
    rows = coupling[extent >= max(SHORT_MEMORY, problem.n_snapshots // 4)]
    terms = program.matrix[rows]
    least, most = activity_range(terms, program.lower, program.upper)
    can_bind = (least < program.row_lower[rows]) | (most > program.row_upper[rows])
    # A minimum up time is a rolling sum, so each of its terms is in many such rows.
    uses = np.bincount(terms.indices, minlength=program.n_columns)[terms.indices]
    return rows[can_bind & (reduce_rows(np.maximum, terms, uses) < SHORT_MEMORY // 2)]


def _filling_times(problem: Dispatch, rows: Ints) -> Floats:
    """Return, for each storage balance, the snapshots that it takes to cross the level's range."""
    program, balances = problem.program, problem.program.matrix[rows]
    is_level = (np.bincount(balances.indices, minlength=program.n_columns) > 1)[balances.indices]
    reach = np.abs(balances.data) * (program.upper - program.lower)[balances.indices]
    size = reduce_rows(np.maximum, balances, np.where(is_level, reach, 0.0))
    rate = reduce_rows(np.maximum, balances, np.where(is_level, 0.0, reach))
    # A store's own power has no limit, or one as wide as its range: take a typical load then.
    rate[(rate > size) | np.isinf(rate) | (rate == 0)] = 1.0
    return np.asarray(size / rate)[size > 0]
