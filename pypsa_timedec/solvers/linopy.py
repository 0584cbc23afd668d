"""Any solver that linopy drives."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import linopy
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy.solvers import SolverFeature, SolverName

from pypsa_timedec.arrays import Sparse, entry_rows, ranges
from pypsa_timedec.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.tolerances import Tolerances
from pypsa_timedec.quiet import quiet_libraries, quiet_stdout
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.solvers.solution import Solution

FAILURES = {
    "infeasible": InfeasibleError,
    "unbounded": UnboundedError,
    "time_limit": TimeLimitError,
}
GUROBI_TIME_LIMIT = 9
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
        name = self._settings.name
        solver = getattr(linopy.solvers, SolverName(name).name)
        if program.curvature.any() and not solver.supports(SolverFeature.QUADRATIC_OBJECTIVE):
            raise SolverError(f"{name} takes no quadratic costs")
        with tempfile.TemporaryDirectory() as folder, quiet_libraries(), quiet_stdout():
            model, blocks = _as_model(program, folder)
            condition = _solve(model, name, self._options())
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

    def _options(self) -> dict[str, Any]:
        name, options = self._settings.name, dict(self._settings.options)
        left = self._settings.seconds_left()
        if left < np.inf and (option := TIME_LIMITS.get(name)):
            users = [options.pop(key) for key in list(options) if key.lower() == option.lower()]
            options[option] = min([int(left) + 1, *users], key=float)
        if name == "gurobi" and isinstance(env := options.get("env", {}), Mapping):
            options["env"] = {"LogToConsole": 0, **env}
        return options


def _solve(model: linopy.Model, name: str, options: Mapping[str, Any]) -> str:
    try:
        return model.solve(name, progress=False, **options)[1]
    except Exception as error:  # Each solver has exception types of its own.
        # linopy fails to read a solution that Gurobi had no time to find.
        if name == "gurobi" and getattr(model.solver_model, "Status", None) == GUROBI_TIME_LIMIT:
            return "time_limit"
        complaint = without_values(str(error), options)
    finally:
        # Garbage collection would not close Gurobi's environment, which holds a licence token.
        if model.solver is not None:
            model.solver.close()
    # Outside the handler, so that the original message is not chained to it.
    raise SolverError(f"{name} failed: {complaint}")


def without_values(message: str, options: Mapping[str, Any]) -> str:
    """Blank out the options' values, which can be licence keys."""
    for value in sorted(filter(None, _as_texts(options)), key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", "***", message, flags=re.IGNORECASE)
    return message


def _as_texts(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            yield from _as_texts(part)
    else:
        yield from (str(value), repr(value))


def check_solver(name: str, options: Mapping[str, Any]) -> None:
    """Fail now on a bad option or licence, which later would only cause retries."""
    one = np.ones(1)
    program = Program(one, 0 * one, 0 * one, 2 * one, sp.csr_array([[1.0]]), one, np.inf * one)
    try:
        Linopy(Settings(Tolerances(0.0, 0.0), name, options)).solve(program, None)
    except TimeLimitError:
        pass
    except SolverError as error:
        raise ValueError(
            f"The solver does not work with the options {list(options)}: {error}"
        ) from None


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
