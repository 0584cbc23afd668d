"""Many draws in one PyPSA model, taken apart again: a build takes seconds, whatever its size."""

import math
from dataclasses import dataclass, replace

import highspy
import numpy as np
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec.core.arrays import positions_of
from pypsa_timedec.core.problem.flows import Flows, Kirchhoff
from pypsa_timedec.core.problem.scaling import Unscaled
from pypsa_timedec.network.model import WholeModel
from pypsa_timedec.network.outages.arguments import Security
from pypsa_timedec.network.outages.contingencies import resolve
from pypsa_timedec.network.reading.recipe import Recipe
from tests.draws import network_of, ring_survives


@dataclass
class Rows:
    """A part of PyPSA's model as HiGHS gets it from `n.optimize()`."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    matrix: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray

    def violation(self, x):
        """Return the worst, in MW. PyPSA's voltage law has large coefficients."""
        x = np.where(self.integer, x.round(), x)
        level, sizes = self.matrix @ x, abs(self.matrix)
        excess = np.maximum(self.row_lower - level, level - self.row_upper) - 1e-15 * sizes @ abs(x)
        is_status = (self.lower == 0) & (self.upper == 1)
        excess /= (sizes * ~is_status).max(axis=1).toarray().ravel().clip(min=1)
        return max(excess.max(), (self.lower - x).max(), (x - self.upper).max())

    def optimum(self, big_m):
        """Return the cost of the best point that HiGHS finds: inf if none, and nan if it fails.

        It goes wrong on a huge M, so the search gets `big_m`, and the dispatch the true rows.
        """
        if not self.integer.any():
            return self._solve()[0]
        matrix = self.matrix.copy()
        is_big = self.integer[matrix.indices] & (abs(matrix.data) > big_m)
        matrix.data[is_big] = np.copysign(big_m, matrix.data[is_big])
        cut = (self.matrix - matrix).sum(axis=1)
        lower, upper = (
            side - cut * (abs(side) > big_m) for side in (self.row_lower, self.row_upper)
        )
        cost, x = replace(self, matrix=matrix, row_lower=lower, row_upper=upper)._solve()
        if not math.isfinite(cost):
            return cost
        lower, upper = (
            np.where(self.integer, x.round(), side) for side in (self.lower, self.upper)
        )
        cost, _ = replace(self, lower=lower, upper=upper, integer=self.integer & False)._solve()
        return cost if math.isfinite(cost) else math.nan

    def largest_price_and_value(self):
        """Return the largest dual of an equality, and the largest value, in HiGHS's vertex."""
        solution = self._run().getSolution()
        duals = np.array(solution.row_dual)[self.row_lower == self.row_upper]
        return np.abs(duals).max(), np.abs(solution.col_value).max()

    def _run(self):
        highs, matrix = highspy.Highs(), self.matrix
        highs.silent()
        highs.setOptionValue("mip_rel_gap", 1e-6)
        highs.setOptionValue("time_limit", 5.0)
        highs.addCols(len(self.cost), self.cost, self.lower, self.upper, 0, [], [], [])
        highs.addRows(
            matrix.shape[0], self.row_lower, self.row_upper,
            matrix.nnz, matrix.indptr, matrix.indices, matrix.data,
        )  # fmt: skip
        highs.changeColsIntegrality(len(self.cost), np.arange(len(self.cost)), 1 * self.integer)
        highs.run()
        return highs

    def _solve(self):
        highs = self._run()
        x, status = np.array(highs.getSolution().col_value), highs.getModelStatus().name
        if status == "kOptimal" and self.violation(x) < 1e-5:
            return float(self.cost @ x), x
        return {"kInfeasible": math.inf, "kUnbounded": -math.inf}.get(status, math.nan), x


@dataclass
class Island:
    """One draw, as the package reads it and as PyPSA wrote it, with the same columns."""

    seed: int
    problem: Unscaled
    rows: Rows
    optimum: float


def islands(draws, weights, secure, **arguments):
    """Yield an island for each draw; with `secure`, each line may fail."""
    n = network_of(draws, weights)
    whole, labels = read(n, arguments)
    if secure:
        ring_survives(n)
    theirs, seeds = _rows(n.model), _seeds_by_label(n.model)[labels.columns]
    assert (n.model.matrices.vlabels == labels.columns).all()
    ring = network_of(draws[:1])
    ring_outages = resolve(ring, ring.snapshots, Security()).grids[0]
    for draw in draws:
        own = seeds == draw.seed
        rows = _part_of_rows(theirs, own)
        problem = _part_of_problem(whole, own, ring_outages if secure else None)
        yield Island(draw.seed, problem, rows, rows.optimum(big_m=3e3 * draw.mw))


def read(n, arguments):
    recipe = Recipe(arguments, None, assign_all_duals=False)
    source = WholeModel(n, n.snapshots, resolve(n, n.snapshots, Security()), recipe)
    return source.build(), source.labels


def _seeds_by_label(model):
    seeds = np.full(model.shape[1], -1)
    for variable in model.variables.data.values():
        labels = variable.labels
        of_name = xr.DataArray([int(s.split(":")[0]) for s in labels["name"].values], dims="name")
        seeds[slice(*variable.range)] = of_name.variable.set_dims(dict(labels.sizes)).values.ravel()
    return seeds


def _rows(model):
    m = model.matrices
    lower, upper = np.where(m.sense == "<", -np.inf, m.b), np.where(m.sense == ">", np.inf, m.b)
    return Rows(m.c, m.lb, m.ub, m.vtypes != "C", sp.csr_array(m.A), lower, upper)


def _part_of_rows(whole, own):
    rows = np.flatnonzero(abs(whole.matrix) @ own)
    by_column = (values[own] for values in (whole.cost, whole.lower, whole.upper, whole.integer))
    matrix = whole.matrix[rows][:, np.flatnonzero(own)]
    return Rows(*by_column, matrix, whole.row_lower[rows], whole.row_upper[rows])


def _part_of_problem(whole, own, ring):
    columns, rows = np.flatnonzero(own), np.flatnonzero(abs(whole.program.matrix) @ own)
    program = whole.program.select(columns, rows)
    column_at, row_at = positions_of(columns, len(own)), positions_of(rows, whole.program.n_rows)
    (flows,), (criterion,) = whole.flows, whole.security
    lines, laws = (
        table[:, table[0] >= 0] for table in (column_at[flows.columns], row_at[flows.rows])
    )
    kirchhoff = Kirchhoff(sp.csc_array(program.matrix[laws[0]][:, lines[0]]))
    criterion = criterion.moved(np.arange(whole.n_snapshots), column_at)
    return Unscaled(
        program,
        whole.snapshot[columns],
        whole.n_snapshots,
        np.setdiff1d(row_at[whole.balances], -1),
        (Flows(kirchhoff, lines, laws),),
        ()
        if ring is None
        else (replace(criterion, monitored=_of_ring(criterion.monitored, ring)),),
        whole.integer[columns],
    )


def _of_ring(monitored, ring):
    """All rings have the same outage factors, whatever their reactances."""
    own = monitored.flows[0] >= 0
    by_branch = ("flows", "losses", "capacity", "limits", "overloads", "free")
    fields = {name: getattr(monitored, name)[..., own] for name in by_branch}
    return replace(
        monitored,
        outages=ring.outages,
        search=ring.search,
        outage_ids=ring.ids,
        branch_ids=ring.ids,
        **fields,
    )
