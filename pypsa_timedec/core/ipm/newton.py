"""One block's part of the Newton system: normal equations, with a border for the capacities.

`Theta` holds the weights and `H` the capacities' second derivatives. `B` is the effect of a unit
of capacity on the rows, directly and through the variables that it bounds:

    | A Theta A' + delta    B |  | dy         |     | primal residual |
    | B'                   -H |  | d_capacity |  =  | -gradient       |

Primal regularisation bounds `Theta`, and `delta` regularises linearly dependent rows. Both are
proximal terms: they shorten a step, but do not change the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.core.arrays import Floats, Ints, Sparse, positions_of
from pypsa_timedec.core.cholesky.dissection import Dissection, Pattern, best_dissection
from pypsa_timedec.core.ipm import barrier
from pypsa_timedec.core.ipm.barrier import CorrectorTarget, Direction, PrimalDual, Rows, Weights
from pypsa_timedec.core.ipm.linear_solver import linear_solver
from pypsa_timedec.core.ipm.standard_form import StandardForm
from pypsa_timedec.core.ipm.tuning import Tuning
from pypsa_timedec.core.threads import Threads


class PrimalResidual(NamedTuple):
    """The largest residual in the block's own rows, and its terms in the shared rows."""

    worst: float
    shared: Floats


class Linearisation(NamedTuple):
    """A block's contributions to the sums by which an iterate is evaluated."""

    objective: float
    complementarity: float
    n_barriers: float
    saving: float
    dual_residual: float
    #: The duals times the primal residuals of the block's own rows: signed, and in absolute value.
    dual_times_residual: float
    abs_dual_times_residual: float
    #: The largest primal residual of the block's own equalities.
    imbalance: float
    largest_dual: float
    residual: PrimalResidual
    shared_duals: Floats
    capacities: Floats
    reduced_costs: Floats


class MaxStep(NamedTuple):
    """The inverses of the longest steps, and the changes in complementarity due to full steps."""

    primal: float
    dual: float
    by_primal: float
    by_dual: float
    by_both: float


class NewtonSystem:
    """Call `linearise` and `factorise`, then `forward` and `backward` for either direction."""

    _depth: int
    _across: int
    _ordered_work: float

    def __init__(
        self, form: StandardForm, threads: Threads, tuning: Tuning, old: NewtonSystem | None
    ) -> None:
        self.form, self._threads, self.tuning = form, threads, tuning
        pattern = form.pattern()
        self._analyse(pattern, old)
        self._rows, self._columns = _compressed(form.matrix), _compressed(form.transposed)
        self._squares = self._rows._replace(values=self._rows.values**2)
        (n_rows, size), count = form.matrix.shape, form.columns.n_capacities
        self._weights, self._residual = np.empty((2, size)), np.empty(n_rows)
        self._diagonal, self._rhs = np.empty((2, n_rows + count))
        self.directions = [
            Direction(np.empty(size), np.empty(n_rows), np.empty((2, size), "f4"), np.empty(count))
            for _ in range(2)
        ]
        border = np.flatnonzero(pattern.border)
        self._border, self._shared = border, border[border < n_rows]

    def _analyse(self, pattern: Pattern, old: NewtonSystem | None) -> None:
        """Ordering takes as long as several steps, so try to insert new rows into the `old` one."""
        form, threads = self.form, self._threads
        across = int((pattern.first < pattern.last).sum())
        if old is not None and across > self.tuning.reorder * old._across:
            old = None
        if old is None:
            dissection, self._across = best_dissection(pattern), across
        else:
            # Rows within a snapshot change the work of all dissections alike.
            dissection, self._across = Dissection(pattern, old._depth), old._across
        self._depth = dissection.depth
        is_amended = old is not None and len(form.rows) <= self.tuning.reorder * len(old.form.rows)
        if old is not None and is_amended:
            self._ordered_work = old._ordered_work
            rank = positions_of(old._order, form.program.n_rows + form.columns.n_capacities)
            order = dissection.amended_order(rank[form.nodes])
            self.solver = linear_solver(pattern, order, threads)
        if not is_amended or self.solver.work > self.tuning.reorder * self._ordered_work:
            order = dissection.order(threads)
            self.solver = linear_solver(pattern, order, threads)
            self._ordered_work = self.solver.work
        self._order: Ints = form.nodes[order]

    @property
    def weights(self) -> Weights:
        return Weights(*self._weights)

    def linearise(
        self, it: PrimalDual, mu: float, regularisation: float, ray_size: float | None
    ) -> Linearisation:
        """Initialise the predictor in direction 0. With a `ray_size`, treat the duals as a ray."""
        form, predictor, count = self.form, self.directions[0], self.form.columns.n_capacities
        of, proximal = form.variables, mu / self.tuning.proximal_distance**2
        if ray_size is not None:
            of = of._replace(cost=0 * of.cost, curvature=0 * of.cost)
            it = it._replace(y=it.y / ray_size)
        args = of, self._columns, it, proximal, regularisation, self.weights, predictor
        sums, parts = self._threads.summing(len(it.v), (3, count), barrier.linearise, *args)
        objective, complementarity, saving, dual_residual = np.sum(parts, axis=0).tolist()
        self._diagonal[len(it.y) :] = -sums[barrier.SECOND_DERIVATIVE]
        predictor.gradient[:], predictor.y[:] = sums[barrier.GRADIENT], 0.0
        residual = self._product(self._rows, it.v, form.rhs, -1.0, self._residual)
        size, duals = np.abs(residual), np.abs(it.y)
        size[self._shared] = 0.0
        return Linearisation(
            objective, complementarity, form.n_barriers, saving, dual_residual,
            dual_times_residual=it.y @ residual - it.y[self._shared] @ residual[self._shared],
            abs_dual_times_residual=float(duals @ size),
            imbalance=(size * form.is_equality).max(initial=0.0),
            largest_dual=duals.max(initial=0.0),
            residual=PrimalResidual(size.max(initial=0.0), residual[self._shared]),
            shared_duals=it.y[self._shared],
            capacities=it.v[:count].copy(),
            reduced_costs=sums[barrier.REDUCED_COST],
        )  # fmt: skip

    def factorise(self) -> tuple[Floats, Floats]:
        """Return the Schur complement on the border and, separately, the border's diagonal."""
        diagonal = self._diagonal[: len(self._residual)]
        diagonal[:], share = self.tuning.delta
        self._product(self._squares, self._weights[0], diagonal, 1 + share, diagonal)
        schur = self.solver.factorise(self._weights.ravel(), self._diagonal)
        return schur, self._diagonal[self._border]

    def init_corrector(self, it: PrimalDual, k: int, target: CorrectorTarget) -> None:
        """Initialise direction `k` as a corrector of the other direction."""
        old, new = self.directions[1 - k], self.directions[k]
        args = self.form.variables, it, self.weights, old, new, target
        sums, _ = self._threads.summing(
            len(it.v), (1, len(old.gradient)), barrier.init_corrector, *args
        )
        new.y[:], new.gradient[:] = old.y, old.gradient + sums[barrier.GRADIENT]

    def begin(self, dv: Floats) -> None:
        """Set direction 0 to the move `dv`, which the next solve projects onto the rows."""
        d = self.directions[0]
        d.v[:], d.y[:], d.target[:], d.gradient[:] = dv, 0.0, 0.0, 0.0

    def residual_after(self, k: int) -> PrimalResidual:
        """Return the primal residual after a full step along direction `k`."""
        size = np.abs(residual := self._residual_of(self.directions[k]))
        size[self._shared] = 0.0
        return PrimalResidual(size.max(initial=0.0), residual[self._shared])

    def forward(self, k: int) -> Floats:
        """Substitute forward for direction `k`'s residual; return the border's right-hand side."""
        d = self.directions[k]
        self._rhs[len(self._residual_of(d)) :] = -d.gradient
        return self.solver.forward(self._rhs)

    def backward(self, it: PrimalDual, k: int, on_border: Floats) -> MaxStep:
        """Substitute back, and add the solution to direction `k`."""
        d = self.directions[k]
        dy, d_capacities = np.split(self.solver.backward(on_border), [len(d.y)])
        d.y[:] += dy
        d.v[: len(d_capacities)] += d_capacities
        args = self.form.variables, self._columns, it, self.weights, dy, d_capacities, d
        sums, parts = self._threads.summing(len(d.v), (1, len(d.gradient)), barrier.complete, *args)
        d.gradient[:] += sums[barrier.GRADIENT] + self._diagonal[len(dy) :] * d_capacities
        return joined([MaxStep(*part) for part in parts])

    def move(self, it: PrimalDual, k: int, primal: float, dual: float) -> None:
        d = self.directions[k]
        self._threads.over(len(it.v), barrier.move, self.form.variables, it, d, primal, dual)
        it.y[:] += dual * d.y

    def _residual_of(self, d: Direction) -> Floats:
        return self._product(self._rows, d.v, self._residual, -1.0, self._rhs[: len(d.y)])

    def _product(self, a: Rows, x: Floats, base: Floats, sign: float, out: Floats) -> Floats:
        self._threads.over(len(out), barrier.product, a, x, base, sign, out)
        return out


def joined(parts: list[MaxStep]) -> MaxStep:
    return MaxStep(*np.max(parts, axis=0)[:2].tolist(), *np.sum(parts, axis=0)[2:].tolist())


def _compressed(matrix: Sparse) -> Rows:
    """Unsigned indices spare the kernels a test for negative ones."""
    start, places = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
    return Rows(start.view(np.uint32), places.view(np.uint32), matrix.data)
