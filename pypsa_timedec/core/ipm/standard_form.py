"""The active rows as `A v = b` with bounds on `v`: the unfixed columns, followed by slacks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pypsa_timedec.core.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    mask_of,
    placed,
    positions_of,
)
from pypsa_timedec.core.cholesky.dissection import Pattern
from pypsa_timedec.core.ipm.barrier import PrimalDual, Variables
from pypsa_timedec.core.ipm.columns import Columns
from pypsa_timedec.core.ipm.partition import Part
from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.problem.program import Program


class StandardForm:
    """`rows` index `program`, the part's program with its cuts. `home` is each row's snapshot."""

    def __init__(
        self, part: Part, columns: Columns, program: Program, rows: Ints, home: Ints, tuning: Tuning
    ) -> None:
        self._part, self.columns, self.program, self.rows = part, columns, program, rows
        self._home = home
        working = program.restrict(columns.places, rows, columns.held)
        self.is_equality = working.row_lower >= working.row_upper
        self.is_shared = self._by_row(part.is_shared, False)
        self._inequalities = inequalities = np.flatnonzero(~self.is_equality)
        slacks = placed(inequalities, np.arange(len(inequalities)), len(rows), len(inequalities))
        self.matrix: Sparse = sp.hstack([working.matrix, -slacks], format="csr")
        self.transposed: Sparse = self.matrix.T.tocsr()
        self.rhs = np.where(self.is_equality, working.row_lower, 0.0)
        self.limits = np.hstack(
            [columns.limits, [working.row_lower[inequalities], working.row_upper[inequalities]]]
        )
        count, zero = columns.n_capacities, np.zeros(len(inequalities))
        if part.start:
            self.limits[:, :count] = [[-np.inf], [np.inf]]
        is_across = mask_of(part.problem.coupling, len(part.is_shared)) | part.is_shared
        is_across = self._by_row(is_across & ~part.is_budget, False)
        weight = np.where(is_across[inequalities], tuning.ramp_weight, 1.0)
        weight = np.append(np.ones(working.n_columns), weight)
        weight[:count] = capacity_weight(part.problem.n_snapshots, tuning)
        is_near = np.abs(self.limits) < tuning.drift
        self.variables = Variables(
            np.append(working.cost, zero),
            np.append(working.curvature, zero),
            np.append(columns.capacity, zero + count).astype(np.uint32),
            np.hstack([columns.per_unit, [zero, zero]]),
            count,
            weight.astype(np.float32),
            ((1.0 * is_near[0] - is_near[1]) / tuning.drift).astype(np.float32),
            np.zeros(len(weight), dtype=bool),
        )
        #: A storage level is a variable that appears in two equalities across snapshots.
        balances = self.matrix[np.flatnonzero(is_across & self.is_equality)]
        self.is_level = np.bincount(balances.indices, minlength=len(weight)) > 1
        self.is_level[:count] = False
        self.n_barriers = float(
            np.isfinite(self.limits).sum(axis=0) @ self.variables.barrier_weight
        )
        #: Identifiers of the rows and then the capacities, which stay valid when rows are added.
        self.nodes = np.append(rows + count, np.arange(count))

    def bounds_at(self, capacities: Floats) -> Floats:
        of = self.variables
        return self.limits + of.per_unit * np.append(capacities, 0.0)[of.capacity]

    def iterate_from(self, old: StandardForm, it: PrimalDual, mu: float) -> PrimalDual:
        """Carry an iterate over from the `old` form. New slacks start interior and centred."""
        size, n_rows = len(self.columns.places), self.program.n_rows
        lower, upper = bounds = self.limits[:, size:]
        activity = (self.matrix @ np.append(it.v[:size], np.zeros(len(lower))))[self._inequalities]
        margin = np.minimum(np.sqrt(mu), (upper - lower) / 4)
        v = np.clip(activity, lower + margin, upper - margin)
        slack, z = centred(v, bounds, mu * self.variables.barrier_weight[size:].astype(float))
        y = np.zeros(n_rows)
        y[self.rows[self._inequalities]], y[old.rows] = z[0] - z[1], it.y
        place = positions_of(old.rows[old._inequalities], n_rows)[self.rows[self._inequalities]]
        for new, values in zip((v, slack, z), (it.v, it.slack, it.z), strict=True):
            new[..., place >= 0] = values[..., size + place[place >= 0]]
        v, slack, z = (
            np.hstack([kept[..., :size], new])
            for kept, new in zip((it.v, it.slack, it.z), (v, slack, z), strict=True)
        )
        return PrimalDual(v, y[self.rows], slack, z)

    def pattern(self) -> Pattern:
        """Return the pattern of the Newton system. Its weights are the flattened `Weights`.

        Its nodes are the rows, followed by the capacities, which would make the normal equations
        dense if eliminated. A variable connects its rows to each other and to its capacity.
        """
        columns, count, part = self.transposed, self.columns.n_capacities, self._part
        n_rows, size = self.matrix.shape
        joining = count + np.flatnonzero(np.diff(columns.indptr)[count:] > 1)
        following = np.flatnonzero(self.variables.capacity < count)
        among_rows, to_capacity = columns[joining], columns[following]
        follower = following[entry_rows(to_capacity)]
        capacity = (n_rows + self.variables.capacity[follower]).astype(np.int32)
        pairs = sp.csr_array(
            (
                np.column_stack([to_capacity.data, np.ones(len(follower))]).ravel(),
                np.column_stack([to_capacity.indices, capacity]).ravel(),
                2 * np.arange(len(follower) + 1, dtype=np.int32),
            ),
            shape=(len(follower), n_rows + count),
        )
        among_rows.resize(len(joining), n_rows + count)
        first, last = (np.append(e, np.full(count, part.stop - part.start)) for e in self._span())
        return Pattern(
            sp.vstack([among_rows, pairs], format="csr"),
            np.append(joining, size + follower),
            first,
            last,
            part.stop - part.start,
            negative=np.arange(n_rows + count) >= n_rows,
            border=np.append(self.is_shared, np.full(count, not part.is_whole)),
        )

    def _span(self) -> list[Ints]:
        """Return the rows' spans within the part. Inequalities on capacities alone come first."""
        part, none = self._part, self._part.problem.n_snapshots
        ends = [self._by_row(end, self._home) for end in part.problem.span]
        late = np.where(self.is_equality, part.stop, part.start)
        return [np.where(end == none, late, end) - part.start for end in ends]

    def _by_row(self, values: NDArray[Any], of_cuts: Ints | bool) -> NDArray[Any]:
        """Return the `values` of the active rows, with `of_cuts` for those that are cuts."""
        if not len(values):
            return np.full(len(self.rows), of_cuts)
        return np.where(self.rows < len(values), values.take(self.rows, mode="clip"), of_cuts)


def centred(v: Floats, bounds: Floats, mu: float | Floats) -> tuple[Floats, Floats]:
    """Return the `slack` and the `z` of an iterate at `v`."""
    slack = np.abs(v - bounds)
    return np.where(np.isinf(slack), 1.0, slack), mu / slack


def capacity_weight(n_snapshots: int, tuning: Tuning) -> float:
    return max(tuning.capacity_weight * n_snapshots, 1.0)


class StartingPoint(NamedTuple):
    """The starting distance from the bounds, the same for storage levels, and the first `mu`."""

    distance: float
    level_distance: float
    mu: float

    def inside(self, cost: Floats, bounds: Floats, is_level: Mask) -> Floats:
        """Return where each variable's barriers balance its cost, within the starting distance."""
        lower, upper = bounds
        far = np.where(is_level, self.level_distance, self.distance)
        width = np.minimum(upper - lower, 2 * far)
        half = np.abs(cost) * width / 2
        inward = width * self.mu / (self.mu + half + np.hypot(self.mu, half))
        from_upper = (lower < -far) & (np.abs(upper) < np.abs(lower))
        from_upper |= (cost < 0) & (width < 2 * far)
        near_bound = np.where(from_upper, upper - inward, lower + inward)
        return np.where((lower < -far) & (upper > far), 0.0, near_bound)

    def iterate(self, form: StandardForm, capacities: Floats) -> PrimalDual:
        """Return a point on the central path of the bounds alone."""
        of, bounds = form.variables, form.bounds_at(capacities)
        v = self.inside(of.cost / of.barrier_weight, bounds, form.is_level)
        v[: len(capacities)] = capacities
        mu = self.mu * of.barrier_weight.astype(float)
        return PrimalDual(v, np.zeros(len(form.rows)), *centred(v, bounds, mu))
