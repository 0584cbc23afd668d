"""The Newton system, as normal equations with a border for the capacities.

With `W` the weights, `H` the capacities' second derivatives, and `B` what a unit of each adds
to the rows, through the variables that follow it too:

    | A W A' + delta    B |  | dy         |     | primal residual |
    | B'               -H |  | d_capacity |  =  | -pull           |

Primal regularisation bounds `W`, and `delta` regularises rows that depend on each other. Both are
proximal terms: they slow a step down, and leave the optimum where it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Sparse, positions_of
from pypsa_timedec.cholesky.dissection import Dissection, Pattern, best_dissection
from pypsa_timedec.cholesky.factor import Cholesky
from pypsa_timedec.cholesky.threads import Threads
from pypsa_timedec.methods.interior import barrier
from pypsa_timedec.methods.interior.barrier import Direction, Iterate, Rows
from pypsa_timedec.methods.interior.standard_form import StandardForm

#: Each row's diagonal grows by this much, and by this share of itself.
DELTA, ROUNDING = 1e-12, 1e-15
#: Each variable is at least as stiff as with a bound this many times its size away.
REACH = 30.0
#: The nodes are ordered afresh once new rows have multiplied the work by this.
REORDER = 1.2


class Residuals(NamedTuple):
    """How far an iterate is from the optimum.

    `error` bounds `cost - lower_bound`. Both hold only while the `dual` residual is zero.
    """

    cost: float
    lower_bound: float
    error: float
    primal: float
    #: The primal residual of the equalities alone.
    imbalance: float
    dual: float
    mu: float


class NewtonSystem:
    """`linearise`, `factorise`, and then `solve` for each direction."""

    _depth: int
    _ordered_work: float

    def __init__(self, form: StandardForm, threads: Threads, old: NewtonSystem | None) -> None:
        self.form, self.threads = form, threads
        self._analyse(form.pattern(), old)
        self._rows, self._columns = _compressed(form.matrix), _compressed(form.transposed)
        self._squares = self._rows._replace(values=self._rows.values**2)
        (n_rows, size), count = form.matrix.shape, form.columns.n_capacities
        self.weights, self._primal = np.empty((2, size)), np.empty(n_rows)
        self._diagonal, self._rhs = np.empty((2, n_rows + count))
        self.directions = [
            Direction(np.empty(size), np.empty(n_rows), np.empty((2, size)), np.empty(count))
            for _ in range(2)
        ]

    def _analyse(self, pattern: Pattern, old: NewtonSystem | None) -> None:
        """Ordering takes as long as several steps, so fit new rows into the `old` order."""
        if old is not None:
            self._depth, self._ordered_work = old._depth, old._ordered_work
            rank = positions_of(
                old._order, self.form.program.n_rows + self.form.columns.n_capacities
            )
            order = Dissection(pattern, self._depth).amended_order(rank[self.form.nodes])
            self.cholesky = Cholesky(pattern, order, self.threads)
        if old is None or self.cholesky.work > REORDER * self._ordered_work:
            dissection = best_dissection(pattern)
            order = dissection.order(self.threads)
            self.cholesky = Cholesky(pattern, order, self.threads)
            self._depth, self._ordered_work = dissection.depth, self.cholesky.work
        self._order: Ints = self.form.nodes[order]

    @property
    def bytes_to_take(self) -> int:
        """The memory that the first step will take, beyond what the analysis holds."""
        factor = self.cholesky.bytes_to_take
        return factor and factor + 8 * 8 * self.weights.shape[1]

    def linearise(self, it: Iterate, mu: float, floor: float, with_cost: bool = True) -> Residuals:
        """Begin the predictor in the first of `directions`, with a regularisation of `floor`."""
        form, predictor, count = self.form, self.directions[0], self.form.columns.n_capacities
        of = form.variables
        if not with_cost:
            of = of._replace(cost=0 * of.cost, curvature=0 * of.cost)
        args = of, self._columns, it, mu / REACH**2, floor, self.weights, predictor
        sums, parts = self.threads.summing(count, len(it.v), (3, count), barrier.linearise, *args)
        # A capacity's reduced cost is known only after those of all that it bounds.
        parts.append(barrier.linearise(0, count, sums, *args))
        cost, complementarity, saving, dual = np.sum(parts, axis=0)
        self._diagonal[len(it.y) :], predictor.pull[:], predictor.y[:] = -sums[0], sums[1], 0.0
        self._product(self._rows, it.v, form.rhs, -1.0, self._primal)
        unmet = np.abs(self._primal)
        return Residuals(
            cost,
            lower_bound=cost - saving + it.y @ self._primal,
            error=saving + np.abs(it.y) @ unmet,
            primal=unmet.max(initial=0.0),
            imbalance=unmet.max(initial=0.0, where=form.is_equality),
            dual=dual,
            mu=complementarity / form.n_barriers,
        )

    def factorise(self) -> None:
        diagonal = self._diagonal[: len(self._primal)]
        diagonal[:] = DELTA
        self._product(self._squares, self.weights[0], diagonal, 1 + ROUNDING, diagonal)
        self.cholesky.factorise(self.weights.ravel(), self._diagonal)

    def unmet(self, d: Direction) -> Floats:
        """Return what a full step along `d` would leave of the primal residual."""
        return self._product(self._rows, d.v, self._primal, -1.0, self._rhs[: len(d.y)])

    def solve(self, d: Direction) -> None:
        """Add to `d` the solution for what it leaves unmet. A second call refines it."""
        n_rows, count = len(self.unmet(d)), len(d.pull)
        self._rhs[n_rows:] = -d.pull
        dy, d_capacity = np.split(self.cholesky.solve(self._rhs), [n_rows])
        args = self.form.variables, self._columns, self.weights, dy, d_capacity, d.v
        sums, _ = self.threads.summing(0, len(d.v), (1, count), barrier.substitute, *args)
        d.y[:] += dy
        d.pull[:] += sums[0] + self._diagonal[n_rows:] * d_capacity

    def _product(self, a: Rows, x: Floats, base: Floats, sign: float, out: Floats) -> Floats:
        self.threads.over(len(out), barrier.product, a, x, base, sign, out)
        return out


def _compressed(matrix: Sparse) -> Rows:
    """Unsigned indices spare the kernels a test for negative ones."""
    return Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
