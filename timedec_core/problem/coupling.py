"""How strongly a problem's snapshots are coupled, as far as its structure tells."""

from __future__ import annotations

import numpy as np

from timedec_core.arrays import Floats, Ints, reduce_rows
from timedec_core.problem.bounds import activity_range
from timedec_core.problem.dispatch import Dispatch

#: A change travels one sub-horizon in each iteration of APP, and half a window in each sweep.
#: That suits what is forgotten within this many snapshots.
SHORT_MEMORY = 24
#: With more stores than this, some are always between their bounds, so no seam is ever calm.
FEW_STORES = 3
#: From this many branches, distribution factors make a snapshot far smaller than its sparse form.
LARGE_GRID = 2500
#: On such a grid, one screened solve takes a store for every so many branches, and a week.
BRANCHES_PER_STORE, SHORT_HORIZON = 25, 168


def strong_coupling(problem: Dispatch) -> list[str]:
    """Name what couples the whole horizon."""
    program, coupling = problem.program, problem.coupling
    is_equality = program.row_lower[coupling] == program.row_upper[coupling]
    found = {
        "capacities": problem.has_capacities,
        "budgets": len(budgets(problem)) > 0,
        "storage": _has_much_storage(problem, _filling_times(problem, coupling[is_equality])),
    }
    return [name for name, present in found.items() if present]


def in_words(problem: Dispatch) -> str:
    return " and ".join(strong_coupling(problem) or ["coupling constraints"])


def budgets(problem: Dispatch) -> Ints:
    """Return the rows that sum over many snapshots, and can bind."""
    program, coupling = problem.program, problem.coupling
    first, last = problem.span
    extent = np.minimum(np.diff(program.matrix.indptr), last - first + 1)[coupling]
    rows = coupling[extent >= max(SHORT_MEMORY, problem.n_snapshots // 4)]
    terms = program.matrix[rows]
    least, most = activity_range(terms, program.lower, program.upper)
    can_bind = (least < program.row_lower[rows]) | (most > program.row_upper[rows])
    # A minimum up time is a sum that rolls on, so each of its terms is in many such rows.
    uses = np.bincount(terms.indices, minlength=program.n_columns)[terms.indices]
    return rows[can_bind & (reduce_rows(np.maximum, terms, uses) < SHORT_MEMORY // 2)]


def _has_much_storage(problem: Dispatch, filling_times: Floats) -> bool:
    """Tell whether there are too many stores for windows, or any with too long a memory."""
    count, is_seasonal = len(filling_times), bool((filling_times > SHORT_MEMORY).any())
    if max((flows.columns.shape[1] for flows in problem.flows), default=0) < LARGE_GRID:
        return count > FEW_STORES * problem.n_snapshots or is_seasonal
    is_long = problem.n_snapshots > SHORT_HORIZON
    return count * BRANCHES_PER_STORE > int(problem.is_flow.sum()) or (is_seasonal and is_long)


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
