"""One solve's answer, which starts the next after rows and columns have come and gone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_timedec.arrays import Floats, Ints, Mask
from pypsa_timedec.problem.program import Program


class Basis(NamedTuple):
    """The basic columns and rows. It is only a hint, since HiGHS repairs its count and rank."""

    columns: Mask
    rows: Mask

    @classmethod
    def of_rows(cls, program: Program) -> Basis:
        return cls(np.zeros(program.n_columns, dtype=bool), np.ones(program.n_rows, dtype=bool))

    def with_part(self, columns: Ints, rows: Ints, part: Basis) -> Basis:
        """Return a copy with `part` in the place of these columns and rows."""
        basis = Basis(self.columns.copy(), self.rows.copy())
        basis.columns[columns], basis.rows[rows] = part
        return basis

    def fitted_to(self, program: Program) -> Basis:
        """Drop or append the last columns and rows: new columns rest, new rows are loose."""
        return Basis(
            _fit(self.columns, program.n_columns, False), _fit(self.rows, program.n_rows, True)
        )


class Solution(NamedTuple):
    """Values and duals; only the simplex adds a basis."""

    x: Floats
    y: Floats
    basis: Basis | None = None

    def select(self, columns: Ints, rows: Ints) -> Solution:
        x, y, basis = self
        if basis is not None:
            basis = Basis(basis.columns[columns], basis.rows[rows])
        return Solution(x[columns], y[rows], basis)

    def fitted_to(self, program: Program) -> Solution:
        """Drop or append the last columns and rows; new values and duals are 0."""
        x, y, basis = self
        if basis is not None:
            basis = basis.fitted_to(program)
        return Solution(_fit(x, program.n_columns, 0.0), _fit(y, program.n_rows, 0.0), basis)


def _fit(values: NDArray[Any], size: int, filler: float) -> NDArray[Any]:
    return np.append(values[:size], np.full(max(size - len(values), 0), filler))
