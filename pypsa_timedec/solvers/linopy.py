"""Any solver that linopy drives."""

from __future__ import annotations

import contextlib
import math
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import linopy
import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp
import xarray as xr

from pypsa_timedec import versions
from pypsa_timedec.core import (
    InfeasibleError,
    IntegerProgram,
    MipSolution,
    Program,
    Settings,
    Solution,
    SolverError,
    TimeLimitError,
    Tolerances,
    UnboundedError,
)
from pypsa_timedec.core.arrays import Mask, Sparse, entry_rows, ranges
from pypsa_timedec.quiet import quiet_libraries, quiet_stdout
from pypsa_timedec.solvers.vocabulary import given, vocabulary

FAILURES = {
    "infeasible": InfeasibleError,
    "unbounded": UnboundedError,
    "time_limit": TimeLimitError,
}
GUROBI_TIME_LIMIT, GUROBI_INTERRUPTED = 9, 11
WHOLE_SECONDS = ("glpk",)
#: The widest relative gap that a search is given.
MAX_RELATIVE_GAP = 1e-2
#: How to read the dual bound from the solvers for which linopy does not report it.
BOUNDS: dict[str, Callable[[Any], float]] = {
    "gurobi": lambda model: model.ObjBound,
    "scip": lambda model: model.getDualbound(),
    "cplex": lambda model: model.solution.MIP.get_best_objective(),
}


class Linopy:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def solve(self, program: Program, guess: Solution | None) -> Solution:
        name = self._settings.name
        if program.curvature.any() and not versions.solver_supports(name, "QUADRATIC_OBJECTIVE"):
            raise SolverError(f"{name} takes no quadratic costs")
        with tempfile.TemporaryDirectory() as folder, quiet_libraries(), quiet_stdout():
            model, blocks = _as_model(program, folder)
            condition, _ = _solve(model, name, self._options())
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

    def search(self, task: IntegerProgram) -> MipSolution:
        name, options = self._settings.name, self._options()
        for option in vocabulary(name).relative_gap[:1]:
            options[option] = min(task.gap / max(task.size, 1.0), MAX_RELATIVE_GAP)
        with tempfile.TemporaryDirectory() as folder, quiet_libraries(), quiet_stdout():
            model, _ = _as_model(task.program, folder, task.integer)
            condition, bound = _solve(model, name, options)
        if condition == "infeasible":
            raise InfeasibleError
        if model.status == "ok" and np.isfinite(model.objective.value or 0.0):
            with contextlib.suppress(AttributeError):  # No values, if a limit came first.
                return MipSolution(np.nan_to_num(model["x"].solution.to_numpy()), bound)
        if condition == "time_limit":
            return MipSolution(None, -np.inf)
        raise SolverError(f"{name} ended with '{condition}'")

    def _options(self) -> dict[str, Any]:
        name, options = self._settings.name, dict(self._settings.options)
        if (left := self._settings.seconds_for_solve()) < np.inf:
            for option in vocabulary(name).time_limit[:1]:
                options[option] = math.ceil(left) if name in WHOLE_SECONDS else left
        if name == "gurobi" and isinstance(env := options.get("env", {}), Mapping):
            options["env"] = {"LogToConsole": 0, **env}
        return options


def check_integers(name: str, is_quadratic: bool) -> None:
    """Refuse a solver that cannot take a model with integer variables."""
    if not versions.solver_supports(name, "INTEGER_VARIABLES"):
        raise NotImplementedError(
            f"The model has integer variables, which {name} cannot take. Choose another "
            "`solver_name`, or pass `linearized_unit_commitment=True`."
        )
    if is_quadratic and (
        name == "highs" or not versions.solver_supports(name, "QUADRATIC_OBJECTIVE")
    ):
        raise NotImplementedError(
            f"{name} cannot take quadratic costs (`marginal_cost_quadratic`) beside integer "
            "variables, such as those of committable units. Choose a `solver_name` that can, such "
            'as "gurobi" or "scip", or use piecewise costs or `linearized_unit_commitment=True`.'
        )


def _solve(model: linopy.Model, name: str, options: Mapping[str, Any]) -> tuple[str, float]:
    """Return the condition, and the bound that the solver reports for a mixed-integer model."""
    try:
        condition = model.solve(name, progress=False, **options)[1]
        if condition == "user_interrupt":  # The solver has caught the signal itself.
            raise KeyboardInterrupt
        return condition, _bound(model, name)
    except KeyboardInterrupt:
        _end_programs_in(str(model.solver_dir))
        raise
    except Exception as error:  # Each solver has exception types of its own.
        # linopy fails to read a solution that Gurobi had no time to find.
        status = (
            getattr(getattr(model, "solver_model", None), "Status", None)
            if name == "gurobi"
            else None
        )
        if status == GUROBI_INTERRUPTED:
            raise KeyboardInterrupt from None
        # Version 0.6 keeps no model then, and leaves only Gurobi's message.
        is_late = (
            given(options, vocabulary(name).time_limit) and "attribute 'x'" in str(error).lower()
        )
        if status == GUROBI_TIME_LIMIT or (status is None and is_late):
            return "time_limit", -np.inf
        message = without_values(str(error), options)
    finally:
        versions.close_solver(model)
    # Outside the handler, so that the original message is not chained to it.
    raise SolverError(f"{name} failed: {message}")


def _bound(model: linopy.Model, name: str) -> float:
    bound = versions.reported_bound(model)
    if bound is None and name in BOUNDS and model.status == "ok" and len(model.integers):
        bound = BOUNDS[name](model.solver_model)
    return -np.inf if bound is None else float(bound)


def _end_programs_in(folder: str) -> None:
    """CBC and GLPK are programs of their own, which linopy would leave running."""
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):
                child.kill()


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
    # linopy pads the rows of a block to one length, so rows of similar length go together.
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
