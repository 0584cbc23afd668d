"""Rewrite a convex quadratic cost with cross terms as a sum of squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pypsa_timedec.core.arrays import Floats, Sparse, renumber
from pypsa_timedec.core.problem.program import Program

LARGEST_DENSE_BLOCK = 3000
ROUNDING = 1e-10


def with_quadratic_cost(program: Program, hessian: Sparse) -> Program:
    """Add `x @ hessian @ x / 2` to the cost, with one new column for each mixed square."""
    diagonal, forms, weights = _sum_of_squares(hessian)
    count = len(weights)
    if count:
        free = np.full(count, np.inf)
        program = program.with_columns(np.zeros(count), -free, free).with_rows(
            sp.hstack([forms, -sp.eye_array(count)], format="csr"), np.zeros(count), np.zeros(count)
        )
    return replace(program, curvature=np.concatenate([diagonal, weights]))


def _sum_of_squares(hessian: Sparse) -> tuple[Floats, Sparse, Floats]:
    """Split the Hessian into `diag(diagonal) + forms.T @ diag(weights) @ forms`."""
    size = hessian.shape[0]
    cross = sp.triu(hessian, k=1, format="coo")
    cross.eliminate_zeros()
    strength = np.abs(cross.data)
    diagonal = hessian.diagonal() - np.bincount(
        np.concatenate([cross.row, cross.col]), np.tile(strength, 2), size
    )
    # Where the diagonal dominates, each cross term is its own sparse square.
    block = connected_components(cross, directed=False)[1]
    dense_blocks = np.unique(block[diagonal < -ROUNDING * np.abs(hessian.diagonal())])
    paired = ~np.isin(block[cross.row], dense_blocks)
    count = int(paired.sum())
    forms = [
        sp.csr_array(
            (
                np.concatenate([np.ones(count), np.sign(cross.data[paired])]),
                (
                    np.tile(np.arange(count), 2),
                    np.concatenate([cross.row[paired], cross.col[paired]]),
                ),
            ),
            shape=(count, size),
        )
    ]
    weights = [strength[paired]]
    for label in dense_blocks:
        columns = np.flatnonzero(block == label)
        values, vectors = _eigenpairs(hessian[columns][:, columns])
        forms.append(renumber(sp.csr_array(vectors.T), columns, size))
        weights.append(values)
        diagonal[columns] = 0.0
    return np.maximum(diagonal, 0.0), sp.vstack(forms, format="csr"), np.concatenate(weights)


def _eigenpairs(block: Sparse) -> tuple[Floats, Floats]:
    if block.shape[0] > LARGEST_DENSE_BLOCK:
        raise NotImplementedError(
            f"The objective's cross terms tie {block.shape[0]} variables together. Define a "
            "variable for each expression that is squared, and square that variable."
        )
    values, vectors = np.linalg.eigh(block.toarray())
    noise = ROUNDING * np.abs(values).max()
    if values[0] < -noise:
        raise ValueError(
            "The objective is not convex. Check the quadratic terms that "
            "`extra_functionality` adds, or use `n.optimize()` with a non-convex solver."
        )
    return values[values > noise], vectors[:, values > noise]
