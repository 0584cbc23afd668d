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

from pypsa_timedec.arrays import Mask, Sparse, entry_rows, ranges
from pypsa_timedec.failures import InfeasibleError, SolverError, TimeLimitError, UnboundedError
from pypsa_timedec.problem.program import Program
from pypsa_timedec.problem.tolerances import Tolerances
from pypsa_timedec.quiet import quiet_libraries, quiet_stdout
from pypsa_timedec.solvers.base import Settings
from pypsa_timedec.solvers.integer import GAP_OPTIONS, Found, IntegerProgram
from pypsa_timedec.solvers.solution import Solution

FAILURES = {
    "infeasible": InfeasibleError,
    "unbounded": UnboundedError,
    "time_limit": TimeLimitError,
}
GUROBI_TIME_LIMIT = 9
#: The widest relative gap that a search is given, and that of a solver whose option is unknown.
WIDEST_GAP, USUAL_GAP = 1e-2, 1e-4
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
        if program.curvature.any() and not _supports(name, SolverFeature.QUADRATIC_OBJECTIVE):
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

    def search(self, task: IntegerProgram) -> Found:
        name, options = self._settings.name, self._options(task.seconds)
        gap = min(task.gap / max(task.size, 1.0), WIDEST_GAP) if name in GAP_OPTIONS else USUAL_GAP
        if name in GAP_OPTIONS:
            options[GAP_OPTIONS[name]] = gap
        with tempfile.TemporaryDirectory() as folder, quiet_libraries(), quiet_stdout():
            model, _ = _as_model(task.program, folder, task.integer)
            condition = _solve(model, name, options)
        if condition == "infeasible":
            raise InfeasibleError
        if condition not in ("optimal", "time_limit"):
            raise SolverError(f"{name} ended with '{condition}'")
        if model.status != "ok" or not np.isfinite(model.objective.value or 0.0):
            return Found(None, -np.inf)
        x = np.nan_to_num(model["x"].solution.to_numpy())
        cost = task.program.objective(x)
        bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
        if bound is None:
            bound = cost - gap * abs(cost) if condition == "optimal" else -np.inf
        return Found(x, min(bound, cost))

    def _options(self, seconds: float = np.inf) -> dict[str, Any]:
        name, options = self._settings.name, dict(self._settings.options)
        left = min(self._settings.seconds_left(), seconds)
        if left < np.inf and (option := TIME_LIMITS.get(name)):
            users = [options.pop(key) for key in list(options) if key.lower() == option.lower()]
            options[option] = min([int(left) + 1, *users], key=float)
        if name == "gurobi" and isinstance(env := options.get("env", {}), Mapping):
            options["env"] = {"LogToConsole": 0, **env}
        return options


def check_integers(name: str, is_quadratic: bool) -> None:
    """Refuse a solver that cannot take a model with integer variables."""
    if not _supports(name, SolverFeature.INTEGER_VARIABLES):
        raise NotImplementedError(
            f"The model has integer variables, which {name} cannot take. Choose another "
            "`solver_name`, or pass `linearized_unit_commitment=True`."
        )
    if is_quadratic and (name == "highs" or not _supports(name, SolverFeature.QUADRATIC_OBJECTIVE)):
        raise NotImplementedError(
            f"{name} cannot take quadratic costs (`marginal_cost_quadratic`) beside integer "
            "variables, such as those of committable units. Choose a `solver_name` that can, such "
            'as "gurobi" or "scip", or use piecewise costs or `linearized_unit_commitment=True`.'
        )


def _supports(name: str, feature: SolverFeature) -> bool:
    return bool(getattr(linopy.solvers, SolverName(name).name).supports(feature))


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


def _as_model(
    program: Program, folder: str, integer: Mask | None = None
) -> tuple[linopy.Model, list[linopy.Constraint]]:
    model = linopy.Model(solver_dir=folder)
    columns = [pd.RangeIndex(program.n_columns, name="column")]
    x = model.add_variables(
        xr.DataArray(program.lower, columns), xr.DataArray(program.upper, columns), name="x"
    )
    if integer is not None:
        chosen = [pd.Index(np.flatnonzero(integer), name="column")]
        lower, upper = (
            xr.DataArray(bound[integer], chosen) for bound in (program.lower, program.upper)
        )
        whole = model.add_variables(lower, upper, name="whole", integer=True)
        model.add_constraints(x.sel(column=chosen[0]) - whole == 0)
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
