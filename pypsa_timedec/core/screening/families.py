"""Families: the same constraint of one asset in all snapshots, such as its upward ramp limits.

Where costs are equal, enforcing a ramp limit in one hour only moves the violation to the next. So
a family that is violated round after round is activated as a whole.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import Floats, Ints, Mask, entry_rows
from pypsa_timedec.core.problem.dispatch import Dispatch
from pypsa_timedec.core.screening import tuning


class Families:
    def __init__(self, problem: Dispatch, keep_small: bool) -> None:
        self._problem = problem
        self._rows = problem.coupling[~problem.is_permanent[problem.coupling]]
        self._violation_counts = np.zeros(len(self._rows), dtype=int)
        self._rounds_to_join = (
            tuning.VIOLATIONS_BEFORE_JOINING if keep_small and not problem.integer.any() else 1
        )

    def repeatedly_violated(self, violated: Mask) -> Mask:
        """Record a round's `violated` rows, and return all rows of the families to activate."""
        violated_rows, repeatedly_violated = (
            violated[self._rows],
            np.zeros(len(violated), dtype=bool),
        )
        if violated_rows.any():
            self._violation_counts[np.unique(self._family[violated_rows])] += 1
        if self._violation_counts.any():
            repeatedly_violated[self._rows] = (
                self._violation_counts[self._family] >= self._rounds_to_join
            )
        return repeatedly_violated

    @cached_property
    def _family(self) -> Ints:
        program, rows = self._problem.program, self._rows
        terms = program.matrix[rows]
        timed = ~self._problem.is_investment[terms.indices]
        ends = entry_rows(terms)[timed], len(rows) + terms.indices[timed]
        size = len(rows) + program.n_columns
        graph = sp.coo_array((np.ones(timed.sum()), ends), shape=(size, size))
        asset = connected_components(graph, directed=False)[1][: len(rows)]
        kind = [asset, np.diff(terms.indptr), np.isinf(program.row_lower[rows]), terms.sum(axis=1)]
        return _label(np.round(kind, 6))


def _label(keys: Floats) -> Ints:
    """Number the distinct columns of `keys`."""
    order = np.lexsort(keys)
    label = np.zeros(len(order), dtype=int)
    label[order[1:]] = np.cumsum(np.diff(keys[:, order]).any(axis=0))
    return label
