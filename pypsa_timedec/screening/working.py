"""The program that a solver sees: some rows and columns, with all else held where it is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_timedec.arrays import Floats, Ints, Mask
from pypsa_timedec.problem.flows import Flows
from pypsa_timedec.problem.program import Program

#: Flows are eliminated until the dense rows hold this many times the entries of the
#: Kirchhoff rows. An interior point suffers from density sooner than the simplex.
DENSITY_SIMPLEX, DENSITY_INTERIOR = 40.0, 4.0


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
    held = np.where(columns, 0.0, x)
    for part in flows:
        part.complete(full, held)
    working = _select(full, held, np.flatnonzero(columns), np.flatnonzero(rows))
    matrix, whole_rows = working.program.matrix, full.matrix[working.rows]
    for part in flows:
        matrix = matrix + part.substitute(full, whole_rows, working.columns)
    matrix.data[np.abs(matrix.data) < 1e-12] = 0.0
    matrix.eliminate_zeros()
    return replace(working, program=replace(working.program, matrix=matrix))


def _select(full: Program, held: Floats, columns: Ints, rows: Ints) -> Working:
    return Working(full.restrict(columns, rows, held), columns, rows)
