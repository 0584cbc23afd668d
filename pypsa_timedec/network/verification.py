"""Verify a dispatch by putting its values into PyPSA's own model, in the user's units.

The check is independent of how the problem was scaled, reduced or solved.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import linopy
import numpy as np
import pandas as pd

from pypsa_timedec import versions
from pypsa_timedec.core import SolverError
from pypsa_timedec.core.arrays import Floats, Ints, Mask, Sparse, chunks, mask_of, reduce_rows
from pypsa_timedec.network.reading.labels import TIMELESS, snapshots_by_label
from pypsa_timedec.network.reading.matrices import quadratic_terms
from pypsa_timedec.versions import label_count

#: A sum of floats is exact only to this share of its terms: a store of 1e15 MWh, to 1 MWh.
ROW_ROUNDING = 4 * np.finfo(float).eps
#: The same for a cost, which has millions of terms.
COST_ROUNDING = 1e-9
#: The cap on the MW that a relaxed status switches; otherwise rounding would count as a violation.
MAX_SWITCHED_MW = 1e7
#: How the stretches' `_Sums` of one row combine.
JOINED_BY = {"activity": "sum", "abs_sum": "sum", "size": "max", "lower": "max", "upper": "min"}


class Outages(Protocol):
    def max_violation(self, x: Floats) -> float:
        """Return the worst overload after an outage, for values by label."""


class Violation(NamedTuple):
    """An amount in MW, and what is violated by it."""

    amount: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class Verification:
    """The cost and the worst violation. `abs_sum` sums the absolute values of the cost's terms."""

    cost: float
    abs_sum: float
    worst: Violation
    #: A stretch's contributions to the rows over the whole horizon, which `joined` verifies.
    sums: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)

    @classmethod
    def joined(cls, parts: Sequence[Verification]) -> Verification:
        """Combine the verifications of the stretches into one for the whole horizon."""
        found = [part.worst for part in parts]
        for name in {name for part in parts for name in part.sums}:
            rows = pd.concat([part.sums[name] for part in parts if name in part.sums])
            total = rows.groupby(level=0).agg(JOINED_BY)
            found.append(Violation(_Sums(**total).violation(), name))
        return cls(sum(p.cost for p in parts), sum(p.abs_sum for p in parts), max(found))

    def confirm(self, cost: float, tolerance: float) -> None:
        """Raise unless the dispatch is feasible, and costs what the solve claims."""
        if self.worst.amount > tolerance:
            raise SolverError(f"the dispatch violates {self.worst.name} by {self.worst.amount:.3g}")
        if not abs(self.cost - cost) <= COST_ROUNDING * (self.abs_sum + abs(cost) + 1):
            raise SolverError(f"the dispatch costs {self.cost:.10g}, and not {cost:.10g}")


class StretchScope(NamedTuple):
    """What a stretch verifies: its `own` snapshots, and if it is first, all without a snapshot."""

    horizon: pd.Index
    own: Mask
    is_first: bool


class Verifier:
    """Checks bounds, integrality, every row and the `outages`; with a `scope`, only that part."""

    def __init__(
        self,
        model: linopy.Model,
        outages: Sequence[Outages] = (),
        scope: StretchScope | None = None,
    ) -> None:
        self._model, self._outages, self._scope = model, outages, scope
        self._columns = versions.column_labels(model)
        #: By label: the variables in scope, the integers, and the statuses, relaxed or not.
        self._counts = mask_of(self._columns, label_count(model.variables))
        self._integer, self._status = np.zeros((2, len(self._counts)), dtype=bool)
        whole = {*model.binaries, *model.integers}
        for name, variable in model.variables.items():
            lower, upper = _bounds(variable)
            self._integer[slice(*variable.range)] = name in whole
            self._status[slice(*variable.range)] = (name in whole) | ((lower == 0) & (upper == 1))
        if scope is not None:
            snapshot = snapshots_by_label(model.variables, scope.horizon)
            self._counts &= np.where(snapshot == TIMELESS, scope.is_first, scope.own[snapshot])
            self._row_snapshot = snapshots_by_label(model.constraints, scope.horizon)

    def verify(self, values: Floats) -> Verification:
        """Verify values by label. Integers are rounded: a status of 1e-7 switches nothing on."""
        if not np.isfinite(values[self._columns]).all():
            return Verification(
                math.nan, math.nan, Violation(math.inf, "the requirement of finite values")
            )
        whole = np.where(self._integer, np.round(values), values) if self._integer.any() else values
        found = [Violation(), *self._of_variables(values, whole)]
        found += [
            Violation(part.max_violation(values), "an outage's limit") for part in self._outages
        ]
        cost, abs_sum = self._cost(np.where(self._counts, whole, 0.0))
        x, switched, sums = whole[self._columns], self._switched(), {}
        for name, constraint in self._model.constraints.items():
            rows = _Rows.of(constraint, self._columns)
            if self._scope is None or "snapshot" in constraint.indexes:
                amounts = (part.sums(x, switched).violation() for part in self._violated(rows, x))
                found.append(Violation(max(amounts), name))
            else:
                terms = rows.sums(x * self._counts[self._columns], switched)._asdict()
                sums[name] = pd.DataFrame(terms, index=rows.labels - constraint.range[0])
        return Verification(cost, abs_sum, max(found), sums)

    def _switched(self) -> Floats:
        """Return by column the MW that a relaxed status switches; 1 if it is integer, else 0."""
        switched = np.zeros(len(self._columns))
        switched[self._status[self._columns]] = 1.0
        if (relaxed := (self._status & ~self._integer)[self._columns]).any():
            for constraint in self._model.constraints.data.values():
                terms = _Rows.of(constraint, self._columns).matrix
                np.maximum.at(switched, terms.indices, np.abs(terms.data) * relaxed[terms.indices])
        return switched

    def _of_variables(self, values: Floats, whole: Floats) -> Iterator[Violation]:
        for name, variable in self._model.variables.items():
            labels, (lower, upper) = slice(*variable.range), _bounds(variable)
            x = whole[labels]
            outside = np.maximum(lower - x, x - upper) - ROW_ROUNDING * np.abs(x)
            fraction = np.abs(values[labels] - x)
            for what, amounts in [("a bound", outside), ("the integrality", fraction)]:
                worst = amounts.max(where=self._counts[labels], initial=0.0)
                yield Violation(float(worst), f"{what} of {name}")

    def _violated(self, rows: _Rows, x: Floats) -> Iterator[_Rows]:
        activity = rows.matrix @ x
        violated = (activity < rows.lower) | (activity > rows.upper)
        if self._scope is not None:
            violated &= self._scope.own[self._row_snapshot[rows.labels]]
        chosen = np.flatnonzero(violated)
        for chunk in chunks(len(chosen)):
            yield _Rows._make(part[chosen[chunk]] for part in rows)

    def _cost(self, x: Floats) -> tuple[float, float]:
        """Return the cost, and the sum of the absolute values of its terms."""
        labels, coefficients = versions.linear_terms(self._model)
        terms = [coefficients * x[labels]]
        if self._model.objective.is_quadratic:
            labels, coefficients = quadratic_terms(self._model)
            terms.append(coefficients * x[labels].prod(axis=0))
        return float(sum(t.sum() for t in terms)), float(sum(np.abs(t).sum() for t in terms))


def _bounds(variable: linopy.Variable) -> tuple[Floats, Floats]:
    return variable.lower.to_numpy().ravel(), variable.upper.to_numpy().ravel()


class _Rows(NamedTuple):
    matrix: Sparse
    labels: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, constraint: Any, columns: Ints) -> _Rows:
        matrix, labels, limit, sense = versions.constraint_rows(constraint, columns)
        lower, upper = np.where(sense == "<", -np.inf, limit), np.where(sense == ">", np.inf, limit)
        return cls(matrix, labels, lower, upper)

    def sums(self, x: Floats, switched: Floats) -> _Sums:
        matrix, sizes = self.matrix, abs(self.matrix)
        switched = switched[sizes.indices]
        size = reduce_rows(np.maximum, sizes, sizes.data.clip(min=1.0) * (switched == 0))
        leverage = reduce_rows(np.maximum, sizes, switched / sizes.data.clip(min=1.0))
        size = np.where(size > 0, size, 1 / leverage.clip(1.0, MAX_SWITCHED_MW))
        abs_sum = reduce_rows(np.add, sizes, sizes.data * np.abs(x[sizes.indices]))
        return _Sums(matrix @ x, abs_sum, size, self.lower, self.upper)


class _Sums(NamedTuple):
    """Row activities. `size` is the activity per MW, since PyPSA scales its rows freely.

    It is the largest coefficient or, in a row of statuses only, the status change for one MW.
    """

    activity: Floats
    abs_sum: Floats
    size: Floats
    lower: Floats
    upper: Floats

    def violation(self) -> float:
        """Return the largest violation, in MW."""
        excess = np.maximum(self.lower - self.activity, self.activity - self.upper)
        amounts = (excess - ROW_ROUNDING * self.abs_sum) / self.size
        return float(np.asarray(amounts).max(initial=0.0))
