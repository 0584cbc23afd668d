"""The program that a solver sees: some rows and columns, with all other columns fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import Floats, Ints, Mask, entry_rows, mask_of
from pypsa_timedec.core.failures import SolverError, UnboundedError
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.problem.flows import Flows
from pypsa_timedec.core.problem.program import Program
from pypsa_timedec.core.screening import tuning
from pypsa_timedec.core.solvers.base import Solution
from pypsa_timedec.core.solvers.chain import SolverChain


@dataclass(frozen=True)
class Working:
    """A program, and where its columns and rows stand in the full one."""

    program: Program
    columns: Ints
    rows: Ints


def sparse_form(full: Program, x: Floats, columns: Mask, rows: Mask) -> Working:
    """Keep flows as variables; `columns` and `rows` include them and their Kirchhoff rows."""
    return _select(full, np.where(columns, 0.0, x), np.flatnonzero(columns), np.flatnonzero(rows))


def dense_form(
    full: Program, flows: tuple[Flows, ...], x: Floats, columns: Mask, rows: Mask
) -> Working:
    """Use distribution factors; `columns` and `rows` hold no flow or Kirchhoff row."""
    fixed = np.where(columns, 0.0, x)
    for part in flows:
        part.complete(full, fixed)
    working = _select(full, fixed, np.flatnonzero(columns), np.flatnonzero(rows))
    matrix, whole_rows = working.program.matrix, full.matrix[working.rows]
    for part in flows:
        matrix = matrix + part.substitute(full, whole_rows, working.columns)
    matrix.data[np.abs(matrix.data) < 1e-12] = 0.0
    matrix.eliminate_zeros()
    return replace(working, program=replace(working.program, matrix=matrix))


def _select(full: Program, fixed: Floats, columns: Ints, rows: Ints) -> Working:
    return Working(full.restrict(columns, rows, fixed), columns, rows)


def coupled_to(snapshots: Mask, problem: Dispatch, rows: Mask, columns: Mask) -> Mask:
    """Add to `snapshots` all that some of `rows` tie to them, through moving `columns`."""
    if snapshots[-1] or (columns & problem.is_investment).any():
        return np.ones_like(snapshots)
    if snapshots[problem.snapshot].all():
        return snapshots
    coupling = problem.coupling[rows[problem.coupling]]
    ties = problem.program.matrix[coupling]
    ends = np.array([problem.home[coupling][entry_rows(ties)], problem.snapshot[ties.indices]])
    ends = ends[:, columns[ties.indices]]
    graph = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(snapshots),) * 2)
    group = connected_components(graph, directed=False)[1]
    return mask_of(group[snapshots], len(group))[group]


class Box:
    """Artificial bounds on unbounded columns, which are infinite until a solve is unbounded."""

    def __init__(self) -> None:
        self._size = np.inf

    def solve(self, solvers: SolverChain, program: Program, guess: Solution) -> Solution:
        lower = np.where(np.isinf(program.lower), -self._size, program.lower)
        upper = np.where(np.isinf(program.upper), self._size, program.upper)
        try:
            return solvers.solve(replace(program, lower=lower, upper=upper), guess)
        except UnboundedError as error:
            if self._size < np.inf:
                raise SolverError("a bounded program was called unbounded") from error
        sizes = np.abs(
            np.concatenate([program.lower, program.upper, program.row_lower, program.row_upper])
        )
        self._size = tuning.BOX_SIZE + 10 * sizes[np.isfinite(sizes)].max(initial=0.0)
        return self.solve(solvers, program, guess)

    def unbounded_column(self, program: Program, x: Floats) -> int | None:
        """Return the cheapest of the columns that only the box limits, if there are any."""
        limit = np.where(x > 0, program.upper, program.lower)
        columns = np.flatnonzero(np.isinf(limit) & (np.abs(x) > self._size / 2))
        return int(columns[np.argmin((program.cost * x)[columns])]) if columns.size else None
