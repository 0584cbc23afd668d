"""Any solver that linopy drives."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy.solvers import SolverFeature, SolverName

from pypsa_timedec.arrays import Sparse, entry_rows, ranges
from pypsa_timedec.failures import InfeasibleError, SolverError, UnboundedError
from pypsa_timedec.problem.program import Program, Tolerances
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.solvers.solution import Solution

FAILURES = {"infeasible": InfeasibleError, "unbounded": UnboundedError}
#: The option that holds each solver's time limit, in seconds.
TIME_LIMITS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "timelimit",
    "copt": "TimeLimit",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
    "scip": "limits/time",
    "cbc": "sec",
    "glpk": "tmlim",
}


class Linopy:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        name, options = self._settings.name, dict(self._settings.options)
        solver = getattr(linopy.solvers, SolverName(name).name)
        if program.curvature.any() and not solver.supports(SolverFeature.QUADRATIC_OBJECTIVE):
            raise SolverError(f"{name} takes no quadratic costs")
        options.setdefault("progress", False)
        left = self._settings.seconds_left()
        if left < np.inf and name in TIME_LIMITS:
            options.setdefault(TIME_LIMITS[name], int(left) + 1)
        with tempfile.TemporaryDirectory() as folder, _silence():
            model, blocks = _as_model(program, folder)
            try:
                _, condition = model.solve(name, **options)
            except Exception as error:  # Each solver has exception types of its own.
                raise SolverError(f"{name} failed: {error}") from error
        if condition in FAILURES:
            raise FAILURES[condition]
        if condition != "optimal":
            raise SolverError(f"{name} ended with '{condition}'")
        y = np.zeros(program.n_rows)
        try:
            for block in blocks:
                y[block.indexes["row"]] += block.dual.to_numpy()
        except AttributeError as error:
            raise SolverError(f"{name} gave no duals") from error
        return Solution(np.nan_to_num(model["x"].solution.to_numpy()), np.nan_to_num(y))


def check_solver(name: str, options: Mapping[str, Any]) -> None:
    """Fail now on a bad option or licence, which later would only cause retries."""
    one = np.ones(1)
    program = Program(one, 0 * one, 0 * one, 2 * one, sp.csr_array([[1.0]]), one, np.inf * one)
    try:
        Linopy(Settings(Tolerances(0.0, 0.0), name, options)).solve(program, None)
    except SolverError as error:
        raise ValueError(
            f"The solver does not work with `solver_options={dict(options)}`: {error}"
        ) from error


def rows_as_expression(
    model: linopy.Model, rows: Sparse, like: xr.DataArray
) -> linopy.LinearExpression:
    """Return sparse rows, whose columns are variable labels, as an expression shaped `like`."""
    lengths = np.diff(rows.indptr)
    shape = (rows.shape[0], max(int(lengths.max(initial=0)), 1))
    coefficients, labels = np.zeros(shape), np.full(shape, -1, dtype=np.int32)
    slots = entry_rows(rows), ranges(np.zeros_like(lengths), lengths)
    coefficients[slots], labels[slots] = rows.data, rows.indices
    dims, full_shape = (*like.dims, "_term"), (*like.shape, shape[1])
    data = xr.Dataset(
        {
            "coeffs": (dims, coefficients.reshape(full_shape)),
            "vars": (dims, labels.reshape(full_shape)),
        },
        like.coords,
    )
    return linopy.LinearExpression(data, model)


def _as_model(program: Program, folder: str) -> tuple[linopy.Model, list[linopy.Constraint]]:
    model = linopy.Model(solver_dir=folder)
    columns = [pd.RangeIndex(program.n_columns, name="column")]
    x = model.add_variables(
        xr.DataArray(program.lower, columns), xr.DataArray(program.upper, columns), name="x"
    )
    objective = (x * xr.DataArray(program.cost, columns)).sum()
    if program.curvature.any():
        objective = (x * x * xr.DataArray(program.curvature / 2, columns)).sum() + objective
    model.add_objective(objective)

    lengths = np.diff(program.matrix.indptr)
    # linopy pads the rows of a block to one length, so alike ones go together.
    size_class = np.log2(np.maximum(lengths, 1)).astype(int) // 4
    equal = program.row_lower == program.row_upper
    blocks = []
    for sign, bound, wanted in [
        ("=", program.row_lower, equal),
        (">=", program.row_lower, ~equal),
        ("<=", program.row_upper, ~equal),
    ]:
        chosen = wanted & np.isfinite(bound) & (lengths > 0)
        for size in np.unique(size_class[chosen]):
            rows = np.flatnonzero(chosen & (size_class == size))
            rhs = xr.DataArray(bound[rows], {"row": rows})
            lhs = rows_as_expression(model, program.matrix[rows], rhs)
            blocks.append(model.add_constraints(lhs, sign, rhs))
    return model, blocks


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """Hide the solver's log, which it writes below Python, and linopy's lines per solve."""
    disabled = logging.root.manager.disable
    sys.stdout.flush()
    stdout = os.dup(1)
    with Path(os.devnull).open("w") as nowhere, contextlib.redirect_stdout(nowhere):
        os.dup2(nowhere.fileno(), 1)
        logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(disabled)
            os.dup2(stdout, 1)
            os.close(stdout)
