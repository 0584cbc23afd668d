"""Read a linopy model as one sparse program."""

from __future__ import annotations

import linopy
import numpy as np
import scipy.sparse as sp

from pypsa_timedec import versions
from pypsa_timedec.versions import label_count
from timedec_core.arrays import Ints, Mask
from timedec_core.problem.program import Program
from timedec_core.problem.squares import with_quadratic_cost

#: linopy leaves coefficients up to this size out of every solve, such as a sine's 1e-16.
TRACE = 1e-10


def sense(model: linopy.Model) -> float:
    return -1.0 if model.objective.sense == "max" else 1.0


def read(model: linopy.Model) -> tuple[Program, Ints, Ints]:
    """Return the model as a minimisation in its variables' own units, with its labels."""
    matrices = versions.matrices(model)
    size, weight = (
        versions.column_scaling(matrices),
        sense(model) / versions.objective_scaling(model),
    )
    matrix = sp.csr_array((0, len(size))) if matrices.A is None else matrices.A
    matrix.data *= size[matrix.indices]
    matrix.sum_duplicates()
    matrix.data[np.abs(matrix.data) <= TRACE] = 0.0
    matrix.eliminate_zeros()
    program = Program(
        matrices.c * size * weight,
        np.zeros(len(size)),
        matrices.lb / size,
        matrices.ub / size,
        matrix,
        np.where(matrices.sense == "<", -np.inf, matrices.b),
        np.where(matrices.sense == ">", np.inf, matrices.b),
    )
    faulty = ~np.isfinite(program.cost) | ~(program.lower <= program.upper)
    faulty[matrix.indices[~np.isfinite(matrix.data)]] = True
    if faulty.any():
        name, where = model.variables.get_label_position(int(matrices.vlabels[faulty][0]))
        raise ValueError(
            f"The variable {name} at {where} has a cost or a coefficient that is not finite, or "
            "bounds that cross. Check that component's data."
        )
    if matrices.Q is not None:
        scale = sp.diags_array(size)
        program = with_quadratic_cost(program, sp.csr_array(scale @ matrices.Q @ scale) * weight)
    return program, matrices.vlabels, matrices.clabels


def integer_columns(model: linopy.Model, program: Program, labels: Ints) -> Mask:
    by_label = np.zeros(label_count(model.variables), dtype=bool)
    for name in [*model.binaries, *model.integers]:
        by_label[slice(*model.variables[name].range)] = True
    return np.pad(by_label[labels], (0, program.n_columns - len(labels)))
