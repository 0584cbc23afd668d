"""Read a linopy model as one sparse program."""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np
import scipy.sparse as sp

from pypsa_timedec import versions
from pypsa_timedec.core import Program, with_quadratic_cost
from pypsa_timedec.core.arrays import Floats, Ints, Mask, positions_of, sums
from pypsa_timedec.versions import label_count

#: linopy leaves coefficients up to this size out of every solve, such as a sine's 1e-16.
NEGLIGIBLE_COEFFICIENT = 1e-10


def sense(model: linopy.Model) -> float:
    return -1.0 if model.objective.sense == "max" else 1.0


def read(model: linopy.Model) -> tuple[Program, Ints, Ints]:
    """Return the model as a minimisation in its variables' own units, with its labels."""
    program, columns, rows = _linear_part(model)
    matrix = program.matrix
    faulty = ~np.isfinite(program.cost) | ~(program.lower <= program.upper)
    faulty[matrix.indices[~np.isfinite(matrix.data)]] = True
    if model.objective.is_quadratic:
        factors, coefficients = quadratic_terms(model)
        faulty |= np.isin(columns, factors[:, ~np.isfinite(coefficients)])
    if faulty.any():
        name, where = model.variables.get_label_position(int(columns[faulty][0]))
        raise ValueError(
            f"The variable {name} at {where} has a cost or a coefficient that is not finite, or "
            "bounds that cross. Check that component's data."
        )
    if model.objective.is_quadratic:
        program = _with_squares(program, model, columns)
    return program, columns, rows


def _linear_part(model: linopy.Model) -> tuple[Program, Ints, Ints]:
    """Take over the arrays that linopy assembles: a long horizon leaves no room for copies."""
    matrices = versions.matrices(model)
    size, cost = versions.column_scaling(matrices), matrices.c
    lower, upper = matrices.lb, matrices.ub
    matrix = sp.csr_array((0, len(size))) if matrices.A is None else matrices.A
    if (size != 1).any():
        matrix.data *= size[matrix.indices]
        cost, lower, upper = cost * size, lower / size, upper / size
    matrix.sum_duplicates()
    matrix.data[
        (matrix.data >= -NEGLIGIBLE_COEFFICIENT) & (matrix.data <= NEGLIGIBLE_COEFFICIENT)
    ] = 0.0
    matrix.eliminate_zeros()
    program = Program(
        cost * (sense(model) / versions.objective_scaling(model)),
        np.zeros(len(size)),
        lower.astype(float, copy=False),
        upper.astype(float, copy=False),
        matrix,
        np.where(matrices.sense == "<", -np.inf, matrices.b),
        np.where(matrices.sense == ">", np.inf, matrices.b),
    )
    return program, matrices.vlabels, matrices.clabels


def quadratic_terms(model: linopy.Model) -> tuple[Ints, Floats]:
    """Return the labels of both factors, and the coefficient, of the objective's products."""
    labels = model.objective.vars.transpose("_factor", ...).to_numpy().reshape(2, -1)
    coefficients = model.objective.coeffs.to_numpy().ravel()
    present = (labels >= 0).all(axis=0) & (coefficients != 0)
    return labels[:, present], coefficients[present]


def _with_squares(program: Program, model: linopy.Model, columns: Ints) -> Program:
    """linopy's own Hessian takes longer than all the rest, since it sorts the linear terms too."""
    labels, coefficients = quadratic_terms(model)
    (one, other), size = positions_of(columns, label_count(model.variables))[labels], len(columns)
    half = sense(model) * coefficients
    if (one == other).all() and (half > 0).all():
        return replace(program, curvature=sums(one, 2 * half, size))
    matrix = sp.csr_array((half, (one, other)), shape=(size, size))
    return with_quadratic_cost(program, matrix + matrix.T)


def integer_columns(model: linopy.Model, program: Program, labels: Ints) -> Mask:
    by_label = np.zeros(label_count(model.variables), dtype=bool)
    for name in [*model.binaries, *model.integers]:
        by_label[slice(*model.variables[name].range)] = True
    return np.pad(by_label[labels], (0, program.n_columns - len(labels)))
